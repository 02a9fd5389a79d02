"""Recognize what an operation on wide wires does to each of their frames."""

from __future__ import annotations

import numpy as np

from blocks.model import Formula, Op, OrderStatistic, Term, Terms, WeightedSum
from flow._ir.fused import FrameOp, Grid, Sliding
from flow._ir.net import Node
from flow._ir.sums import fusable_matrix
from flow._passes.optimize.formulas import CONJUGATE, conjugates

_MOST_PARTS = 16  # of a sum, each of which is written out in the code of a sweep


def frame_op(node: Node[Op], grid: Grid) -> FrameOp | None:
    """What a node does to each frame, or None if a sweep over the lanes cannot do it."""
    op, wires = node.item, (*node.inputs, *node.outputs)
    if len(node.outputs) > 1 or not op.time_invariant or any(wire.number is np.int64 for wire in wires):
        return None
    if not {wire.shape.lanes for wire in wires} <= {1, grid.frames, grid.lanes}:
        return None
    if node.writes[0].lanes not in (grid.frames, grid.lanes):  # it adds up the lanes of all frames
        return None
    if isinstance(op, Formula):
        return op
    if isinstance(op, OrderStatistic):
        return op if op.extreme and op.size == grid.size and grid.is_wide(node.inputs[0]) else None
    if isinstance(op, WeightedSum):
        return op if len(op.parts) <= _MOST_PARTS else None
    terms = fusable_matrix(node)
    if terms is None or not 0 < len(terms.row) <= 2 * _MOST_PARTS * grid.lanes:
        return None
    if conjugates(terms, node):
        return CONJUGATE
    return _as_sliding(terms, node, grid) or _as_sum(terms, node)


def _as_sliding(terms: Terms, node: Node[Op], grid: Grid) -> Sliding | None:
    x, y = node.reads[0], node.writes[0]
    if len(node.inputs) > 1 or (x.lanes, y.lanes) != (grid.frames, grid.lanes) or not terms.routes:
        return None
    ages, lane = terms.places().age, np.arange(y.lanes)
    frame, place = np.divmod(lane, grid.size)
    for found in Sliding(int(ages.max()), -1), Sliding(int(ages.min()), 1):
        if _same(terms, Terms.of([x], y, lane, -(found.lag + place * found.step), frame)):
            return found
    return None


def _as_sum(terms: Terms, node: Node[Op]) -> WeightedSum | None:
    """The matrix as a sum with real weights, which may spread a number over its frame or add a frame up."""
    y, where = node.writes[0], terms.places()
    in_parts = np.array([1 + x.complex for x in node.reads])[terms.read]
    out_lane, out_part = np.divmod(where.out_element, 1 + y.complex)
    in_lane, in_part = np.divmod(where.in_element, in_parts)
    is_real = (out_part == 0) & (in_part == 0)
    samples = np.unique((where.age * len(node.inputs) + terms.read)[is_real])
    if not 0 < len(samples) <= _MOST_PARTS:
        return None
    parts, products = [], []
    for sample in samples.tolist():
        lag, read = divmod(sample, len(node.inputs))
        x, chosen = node.reads[read], is_real & (terms.read == read) & (where.age == lag)
        count = max(x.lanes, y.lanes)
        lane, weight = np.arange(count), np.zeros(count)
        weight[(out_lane if y.lanes == count else in_lane)[chosen]] = terms.weight[chosen]
        parts.append(Term(read, lag, weight if np.ptp(weight) else float(weight[0])))
        ends = lane * y.lanes // count, lane * x.lanes // count
        products.append(np.broadcast_arrays(*ends, lag, read, weight))
    written, taken, lags, reads, weights = map(np.concatenate, zip(*products, strict=True))
    rebuilt = Terms.of(node.reads, y, written, -lags, taken, weights, read=reads)
    is_fixed = not terms.tunable or bool((terms.weight == 1).all())  # as for the conjugate of a real wire
    return WeightedSum(parts, tunable=not is_fixed) if _same(terms, rebuilt) else None


def _same(a: Terms, b: Terms) -> bool:
    """Whether two maps between the same wires have the same terms."""
    if len(a.row) != len(b.row):
        return False
    a, b = a.merged(), b.merged()
    return all(map(np.array_equal, (a.row, a.read, a.column, a.weight), (b.row, b.read, b.column, b.weight)))
