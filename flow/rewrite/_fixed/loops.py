"""For how long the feedback loops of an opened net ring."""

from __future__ import annotations

import math
import warnings
from fractions import Fraction
from typing import NamedTuple

from blocks import Block
from flow._analysis.poles.stability import Stability, stability
from flow._errors import GraphError
from flow._ir.net import Net, is_loop
from flow.rewrite._fixed.simulation import graph_of, part_of
from flow.rewrite._fixed.wires import integrates

_FORGOTTEN = 1e-2  # of its first size, when a response is over


class Ringing(NamedTuple):
    """The `verdict` on a linear loop, and the `time` that it takes to forget, which may be infinite."""

    verdict: Stability
    time: Fraction | float


def slowest_loop(net: Net[Block]) -> Ringing | None:
    """Return the linear loop that rings longest, integrators apart. One that is too large is passed over."""
    found = []
    for group in filter(is_loop, net.components()):
        if not all(node.item.linear for node in group) or integrates(group):
            continue
        part, wires = part_of(group)
        try:
            with warnings.catch_warnings(action="ignore"):
                verdict = stability(graph_of(part, [wires[y] for node in group for y in node.outputs]))
        except GraphError:
            continue
        samples = math.log(_FORGOTTEN) / math.log(verdict.radius or _FORGOTTEN) if verdict else math.inf
        found.append(Ringing(verdict, samples / next(iter(part.inputs.values())).rate))
    return max(found, key=lambda loop: (loop.time, loop.verdict.radius), default=None)
