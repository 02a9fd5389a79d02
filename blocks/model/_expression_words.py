"""Restate a formula of words as a formula of the whole numbers that count their units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model._checks import Array
from blocks.model._expressions import Expression
from blocks.model._format import BOUND_MARGIN, DOUBLE_BOUND, Format, NotWordsError, constants_format, too_long

_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
_IN_ONE_UNIT = ("add", "subtract", "minimum", "maximum", "clip", "where", *_COMPARISONS)
_NO_LARGER = ("minimum", "maximum", "clip", "where", "negative", "real", "imag", "conj", "abs")
_HIGHEST_POWER = 4  # that is multiplied out
_LONGEST_SHIFT = 62  # bits; a longer one would leave just as little of a word


class Counted(NamedTuple):
    """A `tree` whose value is a whole number of `unit`s, no larger than `bound`."""

    tree: Expression
    unit: float
    bound: float


class Restating:
    """Restates the parts of one formula. The new trees read the inputs' counts and the new `parameters`."""

    def __init__(
        self, parameters: Sequence[Array], given: Sequence[Format], is_complex: Sequence[bool]
    ) -> None:
        if any(x.scale != 1 for x in given):
            raise NotWordsError("a formula is exact only on words whose full scale is a power of two")
        self._drawn_parameters, self._given, self._is_complex = parameters, given, is_complex
        self.parameters: list[Array] = []

    def counted(self, tree: Expression) -> Counted:
        """The tree on counts. Raises `NotWordsError` unless a double holds every part of it exactly."""
        found = self._restated(tree)
        return self._in_unit(found, found.unit)

    def _restated(self, tree: Expression) -> Counted:
        function, arguments, position = tree
        if function == "input":
            return Counted(tree, self._given[position].unit, self._given[position].bound)
        if not any(part.function == "input" for part in tree.walk()):
            return self._constant(tree.evaluate([], self._drawn_parameters))
        if function == "divide" and arguments[1].function in ("parameter", "integer"):
            divisor = arguments[1].evaluate([], self._drawn_parameters)
            if _are_powers_of_two(divisor):
                return self._applied(
                    "multiply", [self.counted(arguments[0]), self._constant(1 / divisor)], False
                )
        if function == "power" and arguments[1].function == "integer":
            base, exponent = arguments[0], arguments[1].position
            if 0 < exponent <= _HIGHEST_POWER:
                product = base
                for _ in range(exponent - 1):
                    product = Expression("multiply", (product, base))
                return self.counted(product)
        if function == "remainder":
            return self._remainder(*arguments)
        is_complex = any(part.is_complex(self._is_complex, self._drawn_parameters) for part in arguments)
        return self._applied(function, [self.counted(part) for part in arguments], is_complex)

    def _remainder(self, dividend: Expression, divisor: Expression) -> Counted:
        varies = any(part.function == "input" for part in divisor.walk())
        if varies or not divisor.evaluate([], self._drawn_parameters).all():
            raise NotWordsError("in integers, what follows % must be a constant other than 0")
        a, b = self.counted(dividend), self.counted(divisor)
        a, b = (self._in_unit(x, min(a.unit, b.unit)) for x in (a, b))
        return Counted(Expression("remainder", (a.tree, b.tree)), b.unit, b.bound * BOUND_MARGIN)

    def _applied(self, function: str, arguments: list[Counted], is_complex: bool) -> Counted:
        conditions, values = (arguments[:1], arguments[1:]) if function == "where" else ([], arguments)
        if function in _IN_ONE_UNIT:
            finest = min(x.unit for x in values)
            values = [self._in_unit(x, finest) for x in values]
        tree, first = Expression(function, tuple(x.tree for x in conditions + values)), values[0]
        if function in ("abs", "sign") and is_complex:
            function += " of a complex number"
        if function in ("add", "subtract"):
            return Counted(tree, first.unit, (first.bound + values[1].bound) * BOUND_MARGIN)
        if function in ("multiply", "gain"):
            products = 2 if is_complex else 1
            bound = products * first.bound * values[1].bound
            unit = first.unit * values[1].unit if bound else 1.0  # zero is whole in any unit
            return Counted(tree, unit, bound * BOUND_MARGIN)
        if function in (*_COMPARISONS, "sign") or function.startswith("logical"):
            return Counted(tree, 1.0, BOUND_MARGIN)
        if function in _NO_LARGER:
            return Counted(tree, first.unit, max(x.bound for x in values) * BOUND_MARGIN)
        if function in ("floor", "round"):
            return _rounded(function, first)
        raise NotWordsError(f"{function} has no exact value in integers; use a Lookup of words")

    def _constant(self, values: Array) -> Counted:
        found = constants_format(values)
        if found is None:
            raise NotWordsError(
                f"it has a constant that is not a word: {too_long(values)}; use a fraction such as 77/256"
            )
        return Counted(self._parameter(values / found.unit), found.unit, found.bound)

    def _parameter(self, counts: Array) -> Expression:
        self.parameters.append(counts)
        return Expression("parameter", position=len(self.parameters) - 1)

    def _in_unit(self, x: Counted, unit: float) -> Counted:
        """The same value, counted in a unit that is no coarser."""
        tree, ratio = x.tree, x.unit / unit
        if x.bound * ratio > DOUBLE_BOUND:
            raise NotWordsError("its formula works on words of more than 53 bits; put a Quantizer before it")
        if ratio != 1 and tree.function == "parameter":
            tree = self._parameter(self.parameters[tree.position] * ratio)
        elif ratio != 1:
            tree = Expression("multiply", (Expression("integer", position=int(ratio)), tree))
        return Counted(tree, unit, x.bound * ratio)


def _are_powers_of_two(values: Array) -> bool:
    return not np.iscomplexobj(values) and bool((np.abs(np.frexp(values)[0]) == 0.5).all())


def _rounded(function: str, x: Counted) -> Counted:
    """The floor of x, or x rounded. The quotient inside is the one part of a tree that is not whole."""
    shift = min(round(-math.log2(x.unit)), _LONGEST_SHIFT)
    if shift <= 0:
        return x
    quotient = Expression("divide", (x.tree, Expression("integer", position=1 << shift)))
    return Counted(Expression(function, (quotient,)), 1.0, x.bound * x.unit + 2)
