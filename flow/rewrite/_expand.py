"""Opening filters and matrices into the delays, gains and summers they compute with."""

from __future__ import annotations

import numpy as np

from blocks import Block, Gain, Select
from blocks.model import Array
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, apply_rule
from flow.rewrite._edit import as_width, delay_chain, finished, given_name, opened, through
from flow.rewrite._equations import gain_of, is_filter, runs_own_code
from flow.rewrite._paths import Path, is_one, paths
from flow.rewrite._rebuild import rebuild, splice


def expand(graph: Graph | Block) -> Graph:
    """Open every filter, resonator and matrix into delays, gains and summers.

    Each product becomes one `Gain`. `FIR` is a tapped delay line, `IIR` and each section of `SOS`
    are in direct form I, and a `Resonator` is s ← p·s + (K·p)·x. Per-lane coefficients stay per lane.

    Parameters
    ----------
    graph : Graph or Block
        What to open.

    Examples
    --------
    >>> from blocks import FIR
    >>> expand(FIR([1, 0.5], name="h")).steps
    ("opened 'h' into delays, gains and summers",)
    """
    net = opened(graph, loops=False, symbols=True)
    steps = apply_rule(net, lambda node: open_block(net, node))
    return finished(net, steps, left_closed(net))


def left_closed(net: Net[Block]) -> list[str]:
    """A note for each block whose arithmetic `open_block` could not bring out."""
    return [
        f"left '{node.name}' closed: its equations are not made of filters alone"
        for node in net.nodes
        if _worth_opening(node) or runs_own_code(node)
    ]


def _worth_opening(node: Node[Block]) -> bool:
    """Whether a block holds arithmetic, and is more than a gain or a window, which are drawn as they are."""
    drawn_as_product = node.item.symbol == "gain" or node.item.input_width is not None
    return is_filter(node) and not (drawn_as_product and gain_of(node) is not None)


def open_block(net: Net[Block], node: Node[Block]) -> str | None:
    """Replace one block by its products and sums, if it has any."""

    def products(x: Wire, path: Path, suffix: str) -> list[Wire]:
        def times(wire: Wire, gain: Array, name: str) -> Wire:
            return wire if is_one(gain) else through(net, wire, Gain(gain), name=given_name(node, name))

        used = {
            lag: path.weights[..., k]
            for k, lag in enumerate(path.lags.tolist())
            if path.weights[..., k].any()
        }
        used = used or {int(path.lags[-1]): path.weights[..., -1]}
        if path.weights.ndim < 3:
            return [times(tap, used[lag], f"{suffix}{lag}") for lag, tap in delay_chain(net, x, used).items()]
        return [
            times(through(net, tap, Select(lanes)), gain, f"{suffix[:-1]}{lag}.{k}")
            for lag, tap in delay_chain(net, as_width(net, x, x.shape.lanes), used).items()
            for k, lanes, gain in _columns(used[lag])
        ]

    if not _worth_opening(node):
        return None
    before = set(net.nodes) if type(node.item).expanded is not Block.expanded else None
    if before is not None and splice(net, node):
        for part in [part for part in net.nodes if part not in before]:
            if type(part.item) is not type(node.item):
                open_block(net, part)
    elif found := paths(node):
        rebuild(net, node, found, products)
    else:
        return None
    return f"opened '{node.name}' into delays, gains and summers"


def _columns(matrix: Array) -> list[tuple[int, int | Array, Array]]:
    """A product with a matrix as a sum of (number, lanes to pick, their gains), with few zeros in it."""
    columns = np.flatnonzero(matrix.any(axis=0)).tolist() or [0]
    most = np.count_nonzero(matrix, axis=1).max()  # weights in one row
    if not 0 < most < len(columns):
        return [(k, k, matrix[:, k]) for k in columns]
    picks = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most]  # a banded matrix goes by diagonals
    return [(k, lanes, matrix[np.arange(len(matrix)), lanes]) for k, lanes in enumerate(picks.T)]
