"""Run several channels as the lanes of one vector, where recursion leaves nothing else to do at once."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from blocks.model import Array, Elementwise, Linear, Op, Rounding, Shape, Terms
from flow._ir.cycles import tight_loops
from flow._ir.fused import Tuned
from flow._ir.lowered import Lowered
from flow._ir.net import Node, matrix
from flow._ir.sums import as_map
from flow._passes.costs import Costs
from flow._passes.optimize.compose import size_of

_OUTSIDE = 16  # products outside the loops for each operation in them, past which loops matter little
_MOST_TERMS = 1 << 12  # in a matrix as drawn, which is repeated for each channel
_MOST_LANES = 256  # in a loop
_LONG_WORD = 53  # bits; longer words are not held in vectors of doubles


def bundle_size(net: Lowered, channels: int, workers: int, costs: Costs) -> int:
    """How many channels to run side by side."""
    if channels == 1:
        return 1
    inside = {node for loop in tight_loops(net) for node in loop}
    if not inside or not all(_can_widen(node, node in inside) for node in net.nodes):
        return 1
    if all(any(isinstance(node.item, kind) for node in net.nodes) for kind in (Tuned, Rounding)):
        return 1  # words are worked out from tuned maps as they were drawn
    work_inside = work_outside = 0.0
    for node in net.nodes:
        rate = float(node.outputs[0].rate)
        if node in inside:
            work_inside += rate * node.writes[0].elements
        elif op := as_map(node):
            work_outside += rate * size_of(node) / op.period
        elif isinstance(node.item, Tuned):
            work_outside += rate * len(node.item.matrix.row) / node.item.matrix.up
    lanes = max(node.writes[0].lanes for node in inside)
    if lanes >= costs.strip() or work_outside > _OUTSIDE * work_inside:
        return 1
    # One bundle of all the channels is the caller's array as it is, and needs no copying.
    fewest = math.ceil(channels * lanes / _MOST_LANES)
    one_for_each_worker = min(workers, channels * lanes // costs.strip())
    return math.ceil(channels / max(fewest, one_for_each_worker))


def widen(net: Lowered, size: int) -> None:
    """Make `size` lanes of each lane, one for each channel of a bundle."""
    if size == 1:
        return
    for node in net.nodes:
        if op := _elementwise(node):
            node.item = op.for_lanes(np.arange(node.writes[0].lanes).repeat(size))
        elif isinstance(node.item, Tuned):
            tuned = node.item.movable()
            terms = _widened_terms(tuned.matrix, node, size)
            node.item = dataclasses.replace(tuned, matrix=terms, places=np.tile(tuned.places, size))
        else:
            node.item = Linear(_widened_terms(matrix(node), node, size))
    for wire in net.wires():
        wire.shape = Shape(wire.shape.lanes * size, wire.shape.complex)


def _can_widen(node: Node[Op], in_loop: bool) -> bool:
    if isinstance(node.item, Rounding) and node.item.bits.max() > _LONG_WORD:
        return False
    if isinstance(op := node.item, Tuned):
        return not (in_loop or op.is_parameter or any(op.late)) and len(op.matrix.row) <= _MOST_TERMS
    return _elementwise(node) is not None or (not in_loop and size_of(node) <= _MOST_TERMS)


def _elementwise(node: Node[Op]) -> Elementwise | None:
    """The node's operation, if it treats each lane alone and spreads no scalar over several."""
    one_width = len({shape.lanes for shape in (*node.reads, *node.writes)}) == 1
    return node.item if one_width and isinstance(node.item, Elementwise) else None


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
