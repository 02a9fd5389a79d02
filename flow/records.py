"""What `Graph.run` shares with the banks' `analyze` and `synthesize`. None of it is for other programs."""

from __future__ import annotations

from typing import Any

import numpy as np

from flow._graph import Graph
from flow._run.extension import beyond, checked_mode, extended, sources
from flow._run.kept import Loan

INTERNAL = ("beyond", "borrow", "checked_mode", "extended", "sources")
__all__ = ["beyond", "borrow", "checked_mode", "extended", "sources"]


def borrow(graph: Graph, dtypes: tuple[np.dtype[Any], ...], channels: int | None = None) -> Loan:
    """Lend one of a graph's kept streams, with these input types, for the length of a `with` statement."""
    return graph._shelf.lend(
        graph._diagram, (dtypes, channels), lambda: (graph.compile(dtypes, channels=channels), None)
    )
