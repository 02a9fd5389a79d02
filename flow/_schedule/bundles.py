"""Run several channels as the lanes of one vector, where recursion leaves nothing else to do at once."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from blocks.model import Array, Formula, Linear, Op, Rounding, Shape, Term, Terms, WeightedSum
from flow._ir.cycles import tight_loops
from flow._ir.lowered import Lowered
from flow._ir.net import Node, matrix
from flow._passes.costs import Costs
from flow._passes.optimize.compose import size_of

_OUTSIDE = 16  # products outside the loops for each operation in them, past which loops matter little
_MOST_TERMS, _MOST_LANES = 1 << 12, 256  # in one operation as drawn, and in a loop
_LONG_WORD = 53


def bundle_size(net: Lowered, channels: int, workers: int, costs: Costs) -> int:
    """How many channels to run side by side."""
    inside = {node for loop in (tight_loops(net) if channels > 1 else ()) for node in loop}
    if not inside or not all(
        _lanewise(n) or (n not in inside and size_of(n) <= _MOST_TERMS) for n in net.nodes
    ):
        return 1
    work = [0.0, 0.0]
    for node in net.nodes:
        op, rate = node.item, float(node.outputs[0].rate)
        if isinstance(op, Rounding) and op.bits.max() > _LONG_WORD:
            return 1
        if node in inside:
            work[1] += rate * node.writes[0].elements
        elif isinstance(op, WeightedSum | Linear):
            work[0] += rate * size_of(node) / (op.matrix.up if isinstance(op, Linear) else 1)
    lanes = max(node.writes[0].lanes for node in inside)
    if lanes >= costs.strip() or work[0] > _OUTSIDE * work[1]:
        return 1
    # One bundle of all the channels is the caller's array as it is, and needs no copying.
    bundles = max(-(-channels * lanes // _MOST_LANES), min(workers, channels * lanes // costs.strip()), 1)
    return -(-channels // bundles)


def widen(net: Lowered, size: int) -> None:
    """Make `size` lanes of each lane, one for each channel of a bundle."""
    if size > 1:
        for node in net.nodes:
            node.item = _widened(node, size)
        for wire in net.wires():
            wire.shape = Shape(wire.shape.lanes * size, wire.shape.complex)


def _lanewise(node: Node[Op]) -> bool:
    alike = len({shape.lanes for shape in (*node.reads, *node.writes)}) == 1
    return alike and isinstance(node.item, WeightedSum | Formula | Rounding)


def _widened(node: Node[Op], size: int) -> Op:
    def each(values: Any) -> Any:
        return np.repeat(values, size) if np.size(values) > 1 else values

    op = node.item
    if not _lanewise(node):
        return Linear(_widened_terms(matrix(node), node, size))
    if isinstance(op, WeightedSum):
        return dataclasses.replace(
            op, parts=[Term(read, lag, each(weight)) for read, lag, weight in op.parts]
        )
    if isinstance(op, Formula):
        return dataclasses.replace(op, parameters=list(map(each, op.parameters)))
    assert isinstance(op, Rounding)
    return dataclasses.replace(op, bits=each(op.bits), full_scale=each(op.full_scale))


def _widened_terms(terms: Terms, node: Node[Op], size: int) -> Terms:
    def spread(numbers: Array, parts: Array | int) -> Array:
        """Where each real number goes, for each channel; a complex lane has two `parts`."""
        lane, part = np.divmod(numbers, parts)
        return np.asarray(((lane * size + np.arange(size)[:, None]) * parts + part).ravel())

    parts = np.array([1 + shape.complex for shape in node.reads])[terms.read]
    return Terms(
        spread(terms.row, 1 + node.writes[0].complex),
        np.tile(terms.read, size),
        spread(terms.column, parts),
        np.tile(terms.weight, size),
        terms.up,
        terms.down,
        tuple(n * size for n in terms.out_elements),
        tuple(n * size for n in terms.in_elements),
        terms.tunable,
    )
