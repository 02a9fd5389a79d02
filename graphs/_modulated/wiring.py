"""Small wiring patterns that the banks of this package share."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from blocks import Block, Chain, Join, Split
from flow import Graph


def series(name: str, blocks: Sequence[Block], ports: tuple[str, str], width: int | None = None) -> Graph:
    """A graph of `blocks` in series, from an input of that `width` to an output, named as in `ports`."""
    graph = Graph(name)
    graph.output(ports[1], graph.input(ports[0], width=width) >> Chain(blocks))
    return graph


def side_by_side(name: str, block: Block, count: int, width: int) -> Block | Graph:
    """`block` applied to each of `count` runs of `width` lanes, with the results joined again."""
    if count == 1:
        return block.replace(name=name)
    graph = Graph(name)
    runs = graph.input("x", width=count * width) >> Split(count if width == 1 else [width] * count)
    graph.output("y", [run >> block for run in runs] >> Join(count))
    return graph


def flag(bank: str, reason: str) -> str:
    """Warn the caller of a factory that its bank will not reconstruct, and return the reason."""
    warnings.warn(f"{bank} does not reconstruct: {reason}", stacklevel=3)
    return reason
