"""The slopes of the weights of a block that cannot be traced, found by building it at nearby values.

Only the weights are differenced. They are smooth in a coefficient however sharp the response is.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array, Carrier, Equation
from flow._check.lower import wire_shapes
from flow._ir.net import Node
from flow._passes.tunable.matrices import Reading, combination, matrix_of, union

Matrices = dict[str, Reading]
"""A matrix for each equation of a block, by the wire that it writes."""

_RELATIVE_STEP = 2e-4  # at which the stencil's error and the rounding error are about equal
_SMALL = 1e-2  # a step in proportion to a smaller coefficient may be lost in a weight such as exp(θ)
_NOISE = 32 * np.finfo(float).eps  # of the sum of a stencil, relative to the weight


class _Difference(NamedTuple):
    """A `factor` times the change from so many steps `below` to so many `above`."""

    factor: float
    above: int
    below: int


# Each is of the fourth order.
_CENTRAL = [_Difference(8 / 12, 1, -1), _Difference(-1 / 12, 2, -2)]
_FORWARD = [_Difference(factor, steps, 0) for steps, factor in enumerate([4, -3, 4 / 3, -1 / 4], 1)]


def differenced_slopes(node: Node[Block], parameter: str, direction: Array) -> Matrices:
    """Return the derivative of each equation's matrix, as `parameter` moves in some `direction`."""
    values = node.item.parameters()[parameter]
    outline = _outline(node.item.equations(node.reads))

    @functools.cache
    def matrices(distance: float) -> Matrices:
        block = node.item.replace(**{parameter: values + distance * direction})
        equations = block.equations(node.reads)
        if _outline(equations) != outline:
            raise ValueError(
                f"its {parameter} moves the output in frequency, or changes its equations, "
                "so the gain has no derivative by it"
            )
        shapes = wire_shapes(equations, node.reads, block.shapes(node.reads))
        return {each.writes[0]: Reading(matrix_of(each, shapes), each.reads) for each in equations}

    size = float(np.abs(values).max()) or 1.0
    fine = _slopes(matrices, _step(size))
    if size < _SMALL:
        with contextlib.suppress(ValueError):  # the block takes no such values
            coarse, now = _slopes(matrices, _step(1.0)), matrices(0)
            return {wire: _better(fine[wire], coarse[wire], now[wire], _step(size)) for wire in fine}
    return fine


def _outline(equations: Sequence[Equation]) -> list[object]:
    """Return the wire that each equation writes, and the frequencies of any carrier."""
    return [(writes, op.cycles if isinstance(op, Carrier) else None) for op, _, writes, _ in equations]


def _step(size: float) -> float:
    """Return a power of two, so that adding it to a coefficient of this size rounds nothing."""
    return float(2.0 ** np.floor(np.log2(_RELATIVE_STEP * size)))


def _slopes(matrices: Callable[[float], Matrices], step: float) -> Matrices:
    """Look to both sides, or to one if the coefficient is at an end of the range that the block takes."""
    for stencil in _CENTRAL, _FORWARD:
        with contextlib.suppress(ValueError):
            return _summed(matrices, stencil, step)
    return _summed(matrices, _FORWARD, -step)


def _summed(matrices: Callable[[float], Matrices], stencil: Sequence[_Difference], step: float) -> Matrices:
    parts: dict[str, list[tuple[float, Reading]]] = {}
    for factor, above, below in stencil:
        for wire, matrix in matrices(above * step).items():
            # Subtracted first, so that weights that do not depend on θ cancel exactly.
            change = combination([(1, matrix), (-1, matrices(below * step)[wire])])
            parts.setdefault(wire, []).append((factor / step, change))
    return {wire: combination(changes) for wire, changes in parts.items()}


def _better(fine: Reading, coarse: Reading, now: Reading, step: float) -> Reading:
    """Take the coarse slope of each weight for which only rounding errors part it from the fine one."""
    terms, wires = union([(1, fine), (0, coarse), (0, now)])
    far = union([(0, fine), (1, coarse), (0, now)]).terms.weight
    weights = union([(0, fine), (0, coarse), (1, now)]).terms.weight
    agree = np.abs(far - terms.weight) <= _NOISE * np.abs(weights) / step
    slopes = terms.weighted(np.where(agree, far, terms.weight))
    return Reading(slopes.select(slopes.weight != 0), wires)
