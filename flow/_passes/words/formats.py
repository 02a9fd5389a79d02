"""Work out which wires carry whole numbers of some unit, and how large those can get."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Formula, Linear, Op, Rounding, WeightedSum
from flow._ir.net import Net, Node, Wire, components, is_loop, matrix

_LONGEST_COEFFICIENT = 40  # bits from its first 1 to its last; a longer one is not meant as a word
_MARGIN = 1 + 2.0**-40  # for the rounding of bounds, and because −2^63 fits a word but 2^63 does not


class Format(NamedTuple):
    """A wire's values, counted in multiples of `unit`."""

    unit: float = 1.0
    bound: float = math.inf  # of the count's magnitude, if it is a whole number
    sure: bool = True  # False if the bound only holds while some quantizer stays within its full scale
    origin: str = ""  # the name of the last quantizer on the way here

    @property
    def whole(self) -> bool:
        return self.bound < math.inf


def scale_of(unit: float) -> float:
    """What is left of a unit, from 1 up to 2, when powers of two are taken out."""
    return 2 * math.frexp(unit)[0]


def lowest_bits(weights: Array) -> Array:
    """The value of the last 1 in each real weight: inf for zero, and 0 if it is too long to be a word."""
    mantissa, exponent = np.frexp(weights)
    digits = np.abs(mantissa * 2.0**53).astype(np.int64)
    last = digits & -digits
    short = last >= 1 << 53 - _LONGEST_COEFFICIENT
    return np.where(weights == 0, np.inf, np.ldexp(last * short * 1.0, exponent - 53))


def step_of(op: Rounding) -> Array:
    return np.asarray(op.full_scale / 2.0 ** (op.bits - 1))


def is_product(node: Node[Op]) -> bool:
    """Whether a node multiplies two signals and does nothing else."""
    op = node.item
    if not isinstance(op, Formula) or op.expression.function != "multiply":
        return False
    return all(factor.function == "input" for factor in op.expression.arguments)


def is_linear(node: Node[Op]) -> bool:
    return isinstance(node.item, WeightedSum | Linear)


def formats_of(
    net: Net[Op],
    inputs: Mapping[Wire, Format] | None = None,
    exact: Callable[[Node[Op], Sequence[Format]], Format] | None = None,
) -> dict[Wire, Format]:
    """The format of every wire of a net that has not been optimized.

    A back end that can do more than add and multiply words gives the format of the rest as `exact`.
    """
    found = dict.fromkeys(net.wires(), Format()) | dict(inputs or {})

    def needs(node: Node[Op]) -> Sequence[Wire]:
        limited = isinstance(node.item, Rounding) and node.item.overflow != "none"
        return () if limited else node.inputs

    def settle(group: list[Node[Op]]) -> None:
        (y, *_), node = group[0].outputs, group[0]
        if is_loop(group) and not isinstance(node.item, Rounding):
            return
        # Other operations take ordinary numbers, and one that remembers them must find them so.
        if not exact and any(not is_linear(r) and r.item.history(r.inputs.index(y)) for r in y.readers):
            return
        given = [found[wire] for wire in node.inputs]
        if isinstance(node.item, Rounding):
            found[y] = _rounded(node.name, node.item, given[0])
        elif exact and not (is_linear(node) or is_product(node)):
            found[y] = exact(node, given)
        elif any(x.origin for x in given) and len(node.outputs) == 1:
            found[y] = _summed(node, given) if is_linear(node) else _multiplied(node, given)

    for group in components(list(net.nodes), needs):
        for part in components(group, lambda node: () if isinstance(node.item, Rounding) else node.inputs):
            settle(part)
    return found


def _rounded(name: str, op: Rounding, x: Format) -> Format:
    steps = step_of(op)
    unit = float(steps.min())
    if len({scale_of(step) for step in steps.flat}) > 1:
        return Format(origin=name)
    bound = float(op.full_scale.max()) / unit
    if op.overflow != "none":
        return Format(unit, bound, origin=name)
    if op.bits.max() > 53:
        return Format(unit, 2.0**63 * float(steps.max()) / unit, origin=name)
    reach = x.bound * x.unit / unit + float(steps.max()) / unit
    return Format(unit, reach, x.sure, name) if reach <= 2**53 else Format(unit, bound, False, name)


def _summed(node: Node[Op], given: Sequence[Format]) -> Format:
    op, origin = node.item, next(x.origin for x in given if x.origin)
    if isinstance(op, WeightedSum) and op.copies:
        return given[0]
    scales = {scale_of(x.unit) for x in given}
    scale = scales.pop() if len(scales) == 1 else 1.0
    if not all(x.whole for x in given):
        return Format(scale, origin=origin)
    terms = matrix(node)
    if terms.routes and len(set(given)) == 1:
        return given[0]
    weights = terms.weight * np.array([x.unit / scale for x in given])[terms.read]
    bounds = np.array([x.bound for x in given])
    last = float(lowest_bits(weights).min(initial=np.inf))
    if last == np.inf:
        return given[0]._replace(bound=bounds.max())
    if np.abs(weights).max() > 2.0**62 * last:
        return Format(scale, origin=origin)
    bound = np.bincount(terms.row, np.abs(weights) / last * bounds[terms.read]).max()
    moves = np.isin(weights, (0, last)).all() and np.bincount(terms.row[weights != 0]).max() == 1
    bound *= 1 if moves else _MARGIN
    return Format(scale * last, float(max(bound, bounds.max())), all(x.sure for x in given), origin)


def _multiplied(node: Node[Op], given: Sequence[Format]) -> Format:
    origin = next(x.origin for x in given if x.origin)
    if not is_product(node) or not all(x.whole for x in given):
        return Format(origin=origin)
    assert isinstance(node.item, Formula)
    a, b = (given[factor.position] for factor in node.item.expression.arguments)
    bound = a.bound * b.bound * (1 + all(x.complex for x in node.reads)) * _MARGIN
    return Format(a.unit * b.unit, bound, a.sure and b.sure, origin)
