"""What a block's equations say about it. This is all that the rewrites know of a block."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Carrier,
    Equation,
    Function,
    Linear,
    LinearMap,
    Op,
    Samples,
    Shape,
    Terms,
    WeightedSum,
)
from flow._check.lower import wire_shapes
from flow._errors import blaming
from flow._ir.net import Node


def equations(node: Node[Block]) -> list[Equation]:
    """Its equations, for their structure. Any symbols have numbers in their place; `paths` keeps them."""
    with blaming(node.name):
        return (node.item._specimen or node.item).equations(node.reads)


def operations(node: Node[Block]) -> list[Op]:
    return [equation.op for equation in equations(node)]


def has_memory(node: Node[Block]) -> bool:
    return any(op.history(k) for op, reads, *_ in equations(node) for k in range(len(reads)))


def has_carrier(node: Node[Block]) -> bool:
    """Whether it holds a mixer or an oscillator."""
    return any(isinstance(op, Carrier) for op in operations(node))


def runs_own_code(node: Node[Block]) -> bool:
    """Whether it calls a user's function, into which no rewrite can see."""
    return any(isinstance(op, Function) for op in operations(node))


def maps(node: Node[Block]) -> list[LinearMap]:
    """Its sums and matrices."""
    return [op for op in operations(node) if isinstance(op, LinearMap)]


def is_filter(node: Node[Block]) -> bool:
    """Whether it holds products or a delay line, and does more than move, negate and add up lanes."""
    has_coefficients = bool(node.item.coefficients() or node.item.free_symbols)
    for op in maps(node):
        multiplies = len(op.weights) and (has_coefficients or not np.isin(op.weights, (-1, 0, 1)).all())
        if multiplies or _adds_its_past(op, node.item):
            return True
    return False


def _adds_its_past(op: LinearMap, block: Block) -> bool:
    if isinstance(op, WeightedSum):
        return len(op.parts) > 1 and any(part.lag for part in op.parts)
    rows = _matrix(op).row
    return block.lanewise and op.history(0) > 0 and len(np.unique(rows)) < len(rows)


def _matrix(op: LinearMap) -> Terms:
    assert isinstance(op, Linear)
    return op.matrix


def gain_of(node: Node[Block]) -> Array | None:
    """g, if all that the block does is y = g·x."""
    op, *others = operations(node)
    if others or not isinstance(op, WeightedSum) or len(op.parts) > 1 or op.parts[0].lag:
        return None
    (part,), x, y = op.parts, node.reads[0], node.writes[0]
    takes_real_part = (x.complex or part.complex) and not y.complex
    if x.lanes > y.lanes or takes_real_part or not is_filter(node):
        return None
    return np.broadcast_to(part.weight, node.item.coefficient_lanes or np.shape(part.weight))


def stride(node: Node[Block], *, zero_stuffed: bool) -> int | str:
    """The largest N for which the block is a function of z^N, or 0 if any will do; or else why none is.

    To cross an interpolator, which is `zero_stuffed`, it must also map zero to zero.
    """
    if runs_own_code(node):
        return "its equations do not show it to be time-invariant"
    found, lags = equations(node), [0]
    shapes = wire_shapes(found, node.reads, node.writes)
    for op, reads, (y, *_), _ in found:
        if isinstance(op, WeightedSum):
            lags += [lag for _, lag, weight in op.parts if np.any(weight)]
        elif isinstance(op, Linear) and op.period == 1:
            terms = op.matrix
            lags += np.unique((terms.column // terms.strides[terms.read])[terms.weight != 0]).tolist()
        elif isinstance(op, Linear) or any(map(op.history, range(len(reads)))):
            return "its equations do not show it to be a function of z"
        elif not op.linear and not op.time_invariant:
            return "it is not time-invariant"
        elif zero_stuffed and not op.linear and not _keeps_zero(op, [shapes[x] for x in reads], shapes[y]):
            return "it does not map 0 to 0"
    return math.gcd(*lags)


def _keeps_zero(op: Op, reads: Sequence[Shape], y: Shape) -> bool:
    (values,) = op.evaluate([Samples.silent(x) for x in reads], [Samples.silent(y)], np.zeros(1, int))
    return not values.any()
