"""Run a filter and a decimator on a wide wire, such as a correlator's averaging, without a matrix.

If the wire holds products of the lanes of narrower wires, the sum takes those in too. It then
remembers its factors, and the products' past is worked out from theirs when it is asked for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array, Expression, Formula, Op, Terms
from flow._ir.fused import Correlation, DecimatedSum, Products
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, matrix
from flow._ir.queries import private, reachable
from flow._ir.sums import as_map, fusable_matrix, fusable_sum
from flow._passes.optimize.compose import is_fusable, size_of
from flow._passes.optimize.product import product
from flow._passes.optimize.sums import crossable
from flow._passes.pipeline import Settings

_LARGE = 1 << 17  # terms, from which a matrix is slow to build
_FEWEST_NUMBERS = 16  # in a sample of such a sum; with fewer, the vector does better to run along time


class _Factor(NamedTuple):
    """Real number k of a sample is `sign`[k] times the one at `column`[k] of a `wire`.

    `through` are the nodes that made it so.
    """

    wire: Wire
    column: Array
    sign: Array
    through: list[Node[Op]]


def sum_over_time(net: Lowered, settings: Settings) -> None:
    """Make a `Correlation` or a `DecimatedSum` of each pair of maps that gains by it."""

    def rule(node: Node[Op]) -> None:
        source = node.inputs[0].source if len(node.inputs) == 1 else None
        if source is None or len(source.inputs) != 1 or source.inputs[0].rate <= node.outputs[0].rate:
            return
        (x,), (y,) = source.inputs, node.outputs[:1]
        if x.shape != y.shape or x.shape.lanes == 1 or not private(node, node.inputs[0]):
            return
        if not (as_map(node) and as_map(source)) or not all(w.format.plain for w in (x, *node.inputs, y)):
            return
        factors = _factors(x) if settings.cross_delays and len(x.readers) == 1 and y.number is None else None
        total = _filter_and_decimator(source, node) or (_as_one_sum(source, node) if factors else None)
        if total is None:
            return
        if factors and total.history(0):
            u, v = (factor.wire.shape.elements for factor in factors)
            op = Correlation(total, _products(x, *factors), (u, v))
            if settings.costs.correlates(op, settings.real):
                return _correlate(net, node, op, factors)
        if _is_large(total, x) and not _is_interpolated(x):
            node.item = total
            node.absorb(source)
            net.rewire(node, [x])
            net.remove(source)

    apply_rule(net, rule)


def _is_large(total: DecimatedSum, x: Wire) -> bool:
    """Whether a sum over time of the wire `x` is better kept as it is than written out as a matrix."""
    return len(total.lags) * x.shape.elements >= _LARGE and x.shape.elements >= _FEWEST_NUMBERS


def _is_interpolated(wire: Wire) -> bool:
    """Whether linear maps make a wire of a slower one. Only a matrix can skip the zeros that they put in."""
    earlier = reachable([wire], lambda x: x.source.inputs if x.source and as_map(x.source) else [])
    return any(x.rate < wire.rate for x in earlier)


def large_sum(node: Node[Op]) -> DecimatedSum | None:
    """What a node does, if it is a large sum over time, in whichever form the other passes have left it."""
    if node.reads != node.writes or len(node.inputs) > 1:
        return None
    total = node.item if isinstance(node.item, DecimatedSum) else _filter_of_all_lanes(node, 1)
    if (terms := fusable_matrix(node)) and len(terms.row) >= _LARGE:
        total = _of_matrix(terms)
    return total if total and _is_large(total, node.inputs[0]) else None


def _filter_of_all_lanes(node: Node[Op], down: int) -> DecimatedSum | None:
    """What a node and a decimator by `down` do, if the node filters all lanes alike with real taps."""
    total = fusable_sum(node)
    if total is None or node.reads != node.writes:
        return None
    if not all(isinstance(part.weight, float) for part in total.parts):
        return None
    _, lags, weights = map(np.array, zip(*total.parts, strict=True))
    return DecimatedSum(lags, weights, down)


def _filter_and_decimator(source: Node[Op], node: Node[Op]) -> DecimatedSum | None:
    """What two nodes do, if the first filters all lanes alike and the second only decimates."""
    terms = fusable_matrix(node)
    if terms is None or not terms.routes or terms.up > 1:
        return None
    if len(terms.row) < terms.rows or (terms.row != terms.column).any():
        return None
    return _filter_of_all_lanes(source, terms.down[0])


def _as_one_sum(source: Node[Op], node: Node[Op]) -> DecimatedSum | None:
    """The same for any two maps whose product is such a sum, as with a framer and a sum of its lanes."""
    if not (is_fusable(source) and is_fusable(node)) or len(node.outputs) + len(source.outputs) > 2:
        return None
    fused = product(matrix(node), node.inputs, {node.inputs[0]: (matrix(source), source.inputs)})
    return None if fused is None else _of_matrix(fused[0])


def _of_matrix(terms: Terms) -> DecimatedSum | None:
    """The sum that a map between two wires of one shape is, if it treats all their numbers alike."""
    if terms.up > 1 or not len(terms.row):
        return None
    terms = terms.merged()
    taps, rest = divmod(len(terms.row), terms.rows)
    if rest or (terms.row != np.arange(terms.rows).repeat(taps)).any():
        return None
    back, weights = (values.reshape(-1, taps) for values in (terms.row - terms.column, terms.weight))
    if (back != back[0]).any() or (weights != weights[0]).any() or (back[0] % terms.rows).any():
        return None
    return DecimatedSum(back[0] // terms.rows, weights[0], terms.down[0])


def _factors(wire: Wire) -> tuple[_Factor, _Factor] | None:
    """The factors of which a wire is the product, if it can be done away with."""
    node = wire.source
    if node is None or not isinstance(node.item, Formula) or not crossable(wire):
        return None
    function, arguments, _ = node.item.expression
    if function != "multiply":
        return None
    left, right = (_factor(node, node.item, argument) for argument in arguments)
    return (left, right) if left and right else None


def _factor(node: Node[Op], op: Formula, tree: Expression) -> _Factor | None:
    """One side of a product, followed back through whatever only picks, delays or conjugates lanes."""
    is_conjugated = tree.function == "conj"
    leaf = tree.arguments[0] if is_conjugated else tree
    if leaf.function != "input" or op.history(leaf.position):
        return None
    wire, through = node.inputs[leaf.position], []
    parts, lanes = 1 + wire.shape.complex, node.writes[0].lanes
    column = np.arange(lanes * parts) % wire.shape.elements  # a scalar is spread over the lanes
    sign = np.where(is_conjugated & (column % parts == 1), -1.0, 1.0)
    while wire.source and wire.source not in through and crossable(wire) and (terms := _picks(wire.source)):
        sample, row = np.divmod(column, terms.rows)
        column, sign = terms.column[row] + sample * terms.in_elements[0], sign * terms.weight[row]
        through.append(wire.source)
        (wire,) = wire.source.inputs
    return _Factor(wire, column, sign, through) if wire.format.plain and wire.number is None else None


def _picks(node: Node[Op]) -> Terms | None:
    """A node's matrix in the order of its rows, if each number that it writes is ± one that it reads."""
    if len(node.inputs) + len(node.outputs) > 2 or size_of(node) > 2 * node.writes[0].elements:
        return None
    terms, x = matrix(node).merged(), node.inputs[0]
    if x.shape.elements > terms.rows:  # the numbers that are wanted lie closer together after it
        return None
    one_each = np.array_equal(terms.row, np.arange(terms.rows)) and (np.abs(terms.weight) == 1).all()
    return terms if one_each and node.item.time_invariant and x.format.plain and x.number is None else None


def _products(wire: Wire, left: _Factor, right: _Factor) -> Products:
    """The real products that make up each lane of a wire: up to four, if both factors are complex."""
    lanes, pieces = wire.shape.lanes, []
    left_parts, right_parts = (len(factor.column) // lanes for factor in (left, right))
    for i, j in np.ndindex(left_parts, right_parts):
        row = np.arange(lanes) * (1 + wire.shape.complex) + (i + j) % 2
        a, b = slice(i, None, left_parts), slice(j, None, right_parts)
        sign = left.sign[a] * right.sign[b] * (-1 if i and j else 1)
        pieces.append((row, left.column[a], right.column[b], sign))
    return Products(*map(np.concatenate, zip(*pieces, strict=True)))


def _correlate(net: Lowered, node: Node[Op], op: Correlation, factors: tuple[_Factor, _Factor]) -> None:
    """Let the last node of a sum over time do the work of all those from the factors on."""
    first = node.inputs[0].source
    assert first is not None
    multiplier = first.inputs[0].source
    assert multiplier is not None
    node.item = op
    net.rewire(node, [factor.wire for factor in factors])
    replaced = dict.fromkeys([first, multiplier, *factors[0].through, *factors[1].through])
    for other in replaced:
        node.absorb(other)
        net.crossed.update(other.outputs)
    while unread := [other for other in replaced if other in net.nodes and not other.outputs[0].readers]:
        for other in unread:
            net.remove(other)
