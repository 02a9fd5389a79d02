"""Formulas and tables of words, restated on the whole numbers that count their steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Expression, Formula, Op, Table
from flow._passes.words.formats import Format, lowest_bits, scale_of

DOUBLE = 2.0**53
LONG_COEFFICIENT = (
    "it has a coefficient that is not a word, such as 0.3; round the coefficients with "
    "rewrite.round_coefficients"
)
_LONG_CONSTANT = "it has a constant that is not a word, such as 0.3; use a fraction such as 77/256"
_MARGIN = 1 + 2.0**-40
_TESTS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_ALIKE = ("add", "subtract", "minimum", "maximum", "clip", "where", *_TESTS)  # in one unit


class _Counted(NamedTuple):
    tree: Expression
    unit: float
    bound: float


def _in_steps(values: Array, otherwise: str = _LONG_CONSTANT) -> tuple[Array, float, float]:
    """Constants as counts, with the unit and the bound of those."""
    planes = np.abs([np.real(values), np.imag(values)])
    unit = float(lowest_bits(planes).min()) if np.isfinite(planes).all() else 0.0
    if not unit:
        raise ValueError(otherwise)
    unit = unit if unit < math.inf else 1.0
    return values / unit, unit, float(planes.max()) / unit * _MARGIN


def counted(op: Op, given: Sequence[Format], paired: Sequence[bool]) -> tuple[Op, Format]:
    """The same operation on counts, and their format; or ValueError. The `paired` inputs are complex."""
    origin, sure = next(x.origin for x in given if x.origin), all(x.sure for x in given)
    if isinstance(op, Table):
        if given[0].unit != 1:
            raise ValueError("its index must count in steps of 1, as from Quantizer(8, 128)")
        rows, unit, bound = _in_steps(
            op.rows, "its table has a value that is not a word; round the table first"
        )
        return Table(rows, op.follows), Format(unit, bound, True, origin)
    if not isinstance(op, Formula):
        raise ValueError(
            "it has no integer form, as only sums, products, look-ups and the simplest formulas do; "
            "draw it from those, or export with a floating-point dtype"
        )
    if any(scale_of(x.unit) != 1 for x in given):
        raise ValueError("a formula is exact only on words whose full scale is a power of two")
    restating = _Restating(op, given, paired)
    tree, unit, bound = restating.counted(op.expression)
    return Formula(tree, restating.parameters), Format(unit, bound, sure, origin)


class _Restating:
    def __init__(self, op: Formula, given: Sequence[Format], paired: Sequence[bool]) -> None:
        self.op, self.given, self.paired = op, given, paired
        self.parameters: list[Array] = []

    def _constant(self, counts: Array, unit: float, bound: float) -> _Counted:
        self.parameters.append(counts)
        return _Counted(Expression("parameter", position=len(self.parameters) - 1), unit, bound)

    def _in_unit(self, x: _Counted, unit: float) -> _Counted:
        ratio = x.unit / unit
        if x.bound * ratio > DOUBLE:
            raise ValueError("its formula works on words of more than 53 bits; put a Quantizer before it")
        if x.tree.function == "parameter":
            return self._constant(self.parameters[x.tree.position] * ratio, unit, x.bound * ratio)
        scaled = Expression("multiply", (Expression("integer", position=int(ratio)), x.tree))
        return _Counted(x.tree if ratio == 1 else scaled, unit, x.bound * ratio)

    def counted(self, tree: Expression) -> _Counted:
        found = self._counted(tree)
        return self._in_unit(found, found.unit)

    def _counted(self, tree: Expression) -> _Counted:
        function, arguments, position = tree
        if function == "input":
            return _Counted(tree, *self.given[position][:2])
        if not any(part.function == "input" for part in tree.walk()):
            return self._constant(*_in_steps(tree.evaluate([], self.op.parameters)))
        if function == "divide" and arguments[1].function in ("parameter", "integer"):
            divisor = arguments[1].evaluate([], self.op.parameters)
            if not np.iscomplexobj(divisor) and (np.abs(np.frexp(divisor)[0]) == 0.5).all():
                function, values = (
                    "multiply",
                    [self.counted(arguments[0]), self._constant(*_in_steps(1 / divisor))],
                )
                return self._applied(function, values, False)
        if function == "power" and arguments[1].function == "integer" and 0 < arguments[1].position <= 4:
            lower = Expression(
                "power", (arguments[0], arguments[1]._replace(position=arguments[1].position - 1))
            )
            return self.counted(
                Expression("multiply", (lower, arguments[0])) if arguments[1].position > 1 else arguments[0]
            )
        paired = any(argument.is_complex(self.paired, self.op.parameters) for argument in arguments)
        return self._applied(function, list(map(self.counted, arguments)), paired)

    def _applied(self, function: str, values: list[_Counted], paired: bool) -> _Counted:
        first = int(function == "where")  # of the arguments that are values, and not a condition
        if function in _ALIKE:
            values[first:] = [self._in_unit(x, min(x.unit for x in values[first:])) for x in values[first:]]
        tree, (_, unit, bound) = Expression(function, tuple(x.tree for x in values)), values[first]
        if function in ("add", "subtract"):
            return _Counted(tree, unit, (bound + values[1].bound) * _MARGIN)
        if function in ("multiply", "gain"):
            return _Counted(tree, unit * values[1].unit, bound * values[1].bound * (1 + paired) * _MARGIN)
        if function in _TESTS or function.startswith("logical") or (function == "sign" and not paired):
            return _Counted(tree, 1.0, _MARGIN)
        if function in (*_ALIKE, "negative", "real", "imag", "conj") or (function == "abs" and not paired):
            return _Counted(tree, unit, max(x.bound for x in values[first:]) * _MARGIN)
        if function in ("floor", "round"):
            shift = min(round(-math.log2(unit)), 62)
            shifted = Expression("shift", tree.arguments, shift if function == "floor" else -shift)
            return _Counted(shifted, 1.0, bound * unit + 2) if shift > 0 else values[0]
        what = f"{function} of a complex number" if function in ("abs", "sign") else function
        raise ValueError(
            f"{what} has no exact value in integers; use a Lookup of words, or a floating-point dtype"
        )
