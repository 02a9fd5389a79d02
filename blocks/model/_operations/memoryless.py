"""Nonlinear operations on one sample at a time: formulas, rounding and tables."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from blocks.model._checks import MAX_DELAY, Array, coefficients, whole
from blocks.model._expression_cost import count_operations
from blocks.model._expression_words import Restating
from blocks.model._expressions import FUNCTIONS, Expression
from blocks.model._format import (
    BOUND_MARGIN,
    DOUBLE_BOUND,
    INT64_BOUND,
    Format,
    NotWordsError,
    constants_format,
    made_from,
    require_words,
)
from blocks.model._operations.base import (
    Elementwise,
    Op,
    Restated,
    Role,
    Samples,
    Work,
    check_complex,
    check_lanes,
    check_one_rate,
    check_wires,
    picked,
)
from blocks.model._terms import Shape

ROUNDING_MODES = ("nearest", "away", "floor", "zero", "half_up")
OVERFLOW_MODES = ("saturate", "wrap", "none")

_DIVISION_ERROR = 2.0**-50  # relative; a few roundings of a double


@dataclass(eq=False)
class Formula(Elementwise):
    """y = expression(inputs, parameters), lane by lane with no memory.

    Attributes
    ----------
    expression : Expression
    parameters : sequence of array
        Each is a number, or has one for each lane.
    lags : sequence of int
        How long ago each input is read; by default, now.
    """

    expression: Expression
    parameters: Sequence[Array] = ()
    lags: Sequence[int] = ()

    linear = False

    def role(self, read: int) -> Role:
        return Role.SIGNAL

    def lead(self, read: int) -> int:
        return self.history(read)

    def history(self, read: int) -> int:
        return self.lags[read] if self.lags else 0

    def for_lanes(self, lanes: Array) -> Self:
        return dataclasses.replace(self, parameters=[picked(value, lanes) for value in self.parameters])

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        counts = count_operations(self.expression, self.parameters, reads)
        return Work(counts.pop("multiply", 0), counts.pop("add", 0), functions=counts)

    @property
    def factors(self) -> list[int]:
        """Which two wires it multiplies, if that is all that it does; and otherwise none."""
        function, arguments, _ = self.expression
        if function == "multiply" and all(factor.function == "input" for factor in arguments):
            return [factor.position for factor in arguments]
        return []

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        require_words(given)
        if self.factors:  # a product needs no double, so it may be longer, and in any full scale
            a, b = (given[read] for read in self.factors)
            products = 2 if all(x.complex for x in reads) else 1
            return made_from(given, a.unit * b.unit, products * a.bound * b.bound * BOUND_MARGIN)
        found = Restating(self.parameters, given, [x.complex for x in reads]).counted(self.expression)
        return made_from(given, found.unit, found.bound)

    def on_counts(self, given: Sequence[Format], result: Format, reads: Sequence[Shape]) -> Restated:
        units = [x.unit for x in given]
        if self.factors and math.prod(units[read] for read in self.factors) == result.unit:
            return Restated(self, units)
        if result.exact:
            restating = Restating(self.parameters, given, [x.complex for x in reads])
            tree = restating.counted(self.expression).tree
            return Restated(Formula(tree, restating.parameters, self.lags), units)
        if result.unit == 1:
            return Restated(self, [1.0] * len(given))
        factor = Expression("parameter", position=len(self.parameters))
        tree, parameters = (
            Expression("multiply", (factor, self.expression)),
            [*self.parameters, np.array(1 / result.unit)],
        )
        return Restated(Formula(tree, parameters, self.lags), [1.0] * len(given))

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes, len(self.lags) or None)
        values = [coefficients(value, "a parameter", (0, 1), finite=False) for value in self.parameters]
        check_lanes([*(x.lanes for x in reads), *(value.size for value in values)], y.lanes)
        expression = _well_formed(self.expression, {"input": len(reads), "parameter": len(values)})
        expression.check([x.complex for x in reads], values)
        zeros = [np.zeros(1, complex if x.complex else float) for x in reads]
        examples = [np.zeros(1, value.dtype) for value in values]
        check_complex(np.iscomplexobj(expression.evaluate(zeros, examples)), y)
        lags = tuple(whole(lag, "a lag", 0, MAX_DELAY) for lag in self.lags)
        return dataclasses.replace(self, expression=expression, parameters=values, lags=lags)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        values = [x.at(times - self.history(read)) for read, x in enumerate(inputs)]
        result = self.expression.evaluate(values, self.parameters)
        return [np.broadcast_to(result, (len(times), outputs[0].shape.lanes))]


def _well_formed(tree: Expression, counts: Mapping[str, int]) -> Expression:
    """Return a user's tree, checked, with its positions counted from the first.

    `counts` says how many there are of each kind of leaf that has a position.
    """
    if not isinstance(tree, Expression):
        raise ValueError(f"a formula is made of Expressions, not {tree!r:.60}")
    function, arguments, position = tree
    if function not in FUNCTIONS and function not in (*counts, "integer"):
        raise ValueError(f"a formula has no function {function!r}; see blocks.model.FUNCTIONS")
    if len(arguments) != FUNCTIONS.get(function, 0):
        raise ValueError(f"{function} takes {FUNCTIONS.get(function, 0)} argument(s), not {len(arguments)}")
    if function in counts:
        if position not in range(-counts[function], counts[function]):
            raise ValueError(f"the formula uses {function} number {position}, but has {counts[function]}")
        position = int(position) % counts[function]
    return Expression(function, tuple(_well_formed(argument, counts) for argument in arguments), position)


@dataclass(eq=False)
class Rounding(Elementwise):
    """The nearest two's-complement word, in the sense of `Quantizer`, lane by lane.

    Attributes
    ----------
    bits, full_scale, rounding, overflow
        As for `Quantizer`.
    """

    bits: Array
    full_scale: Array
    rounding: str
    overflow: str

    linear = False

    @property
    def step(self) -> Array:
        """The difference between two neighboring words."""
        return np.asarray(self.full_scale / 2.0 ** (self.bits - 1))

    def role(self, read: int) -> Role:
        return Role.SIGNAL

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0

    def for_lanes(self, lanes: Array) -> Self:
        bits, full_scale = picked(self.bits, lanes), picked(self.full_scale, lanes)
        return dataclasses.replace(self, bits=bits, full_scale=full_scale)

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        return Work()

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        (x,), unit, coarsest = given, float(self.step.min()), float(self.step.max())
        if len({Format(step).scale for step in self.step.flat}) > 1:
            raise NotWordsError("the full scales of its lanes must differ by powers of two")
        within_full_scale = float(self.full_scale.max()) / unit
        if self.overflow != "none":
            return Format(unit, within_full_scale)
        if 2.0 ** self.bits.max() > DOUBLE_BOUND:  # it is held in an int64, which is then its limit
            return Format(unit, INT64_BOUND * coarsest / unit)
        reach = x.bound * x.unit / unit + coarsest / unit
        if x.fixed and reach <= DOUBLE_BOUND:
            return Format(unit, reach, x.sure)
        return Format(unit, within_full_scale, sure=False)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes, 1)
        op = self.validated("its")
        check_lanes([reads[0].lanes, op.bits.size, op.full_scale.size], y.lanes)
        check_complex(reads[0].complex, y)
        return op

    def validated(self, owner: str) -> Self:
        """Itself with its numbers as arrays, or a ValueError that names their `owner`."""
        bits = coefficients(self.bits, f"{owner} bits", (0, 1), real=True)
        full_scale = coefficients(self.full_scale, f"{owner} full_scale", (0, 1), real=True)
        if not np.isin(bits, np.arange(1, 65)).all():
            raise ValueError(f"{owner} bits must be whole numbers from 1 to 64, not {bits}")
        if (full_scale <= 0).any():
            raise ValueError(f"{owner} full_scale must be positive, not {full_scale}")
        for what, mode, modes in (
            ("rounding", self.rounding, ROUNDING_MODES),
            ("overflow", self.overflow, OVERFLOW_MODES),
        ):
            if not isinstance(mode, str) or mode not in modes:
                raise ValueError(f"{owner} {what} must be one of {list(modes)}, not {mode!r}")
        return dataclasses.replace(self, bits=bits, full_scale=full_scale)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return [np.broadcast_to(self.apply(inputs[0].at(times)), (len(times), outputs[0].shape.lanes))]

    def apply(self, values: ArrayLike) -> Array:
        """The word for each of the `values`, which have lanes along their last axis."""
        x, step = np.asarray(values), self.step
        if np.iscomplexobj(x):
            words = self.apply(x.real).astype(complex)
            words.imag = self.apply(x.imag)
            return words
        with np.errstate(invalid="ignore", over="ignore"):
            steps = x / step
            # Dividing by a step that is no power of two can miss a word, or a tie, by a rounding error.
            half = np.rint(2 * steps) / 2
            missed = (np.frexp(step)[0] != 0.5) & (np.abs(steps - half) <= np.abs(steps) * _DIVISION_ERROR)
            return np.asarray(self.count(np.where(missed, half, steps)) * step)

    def count(self, steps: Array) -> Array:
        """The whole number that each real number of `steps` is rounded to, and brought into range as."""
        if self.rounding == "away":
            # Adding a half first would carry the largest number under a half up to 1.
            toward_zero = np.trunc(steps)
            counts = toward_zero + np.sign(steps) * (np.abs(steps - toward_zero) >= 0.5)
        elif self.rounding == "half_up":
            counts = np.floor(steps) + (steps - np.floor(steps) >= 0.5)
        else:
            counts = {"nearest": np.rint, "floor": np.floor, "zero": np.trunc}[self.rounding](steps)
        levels = 2.0 ** (self.bits - 1)
        if self.overflow == "saturate":
            counts = np.clip(counts, -levels, levels - 1)
        elif self.overflow == "wrap":
            counts = counts - 2 * levels * np.rint(counts / (2 * levels))
            counts = np.where(counts == levels, -levels, counts)
        return np.asarray(counts + 0.0)  # with no negative zeros


def any_order(rows: int) -> Array:
    """The `follows` of a table whose `rows` may be read in any order. It takes no memory."""
    return np.broadcast_to(True, (rows, rows))


def is_any_order(follows: Array) -> bool:
    """Whether `follows` lets every index follow every other. It is quick for what `any_order` gives."""
    return bool(follows.all() if any(follows.strides) else follows[0, 0])


@dataclass(eq=False)
class Table(Op):
    """y[n] = `rows[x[n]]`, where `follows[a, b]` says whether index b may come straight after a."""

    rows: Array
    follows: Array

    linear = False
    time_invariant = True

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True  # every lane depends on the one scalar index

    def role(self, read: int) -> Role:
        return Role.INDEX

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 1  # to check the order of the indices

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        return Work()

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        found = constants_format(self.rows)
        if found is None or found.bound > DOUBLE_BOUND:
            raise NotWordsError("its table has a value that is not a word of up to 53 bits; round the table")
        return found

    def on_counts(self, given: Sequence[Format], result: Format, reads: Sequence[Shape]) -> Restated:
        return Restated(Table(self.rows / result.unit, self.follows), [1.0])

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes, 1)
        rows, follows = coefficients(self.rows, "its rows", (1, 2)), np.asarray(self.follows, bool)
        if reads[0].lanes != 1:
            raise ValueError(f"it takes a scalar index but is fed {reads[0]}")
        if follows.shape != (len(rows), len(rows)):
            raise ValueError(f"it has {len(rows)} rows, so follows must be {len(rows)}×{len(rows)}")
        if rows[0].size != y.lanes:
            raise ValueError(f"its rows have {rows[0].size} value(s) but it writes {y}; say so in shapes()")
        check_complex(np.iscomplexobj(rows), y)
        return dataclasses.replace(self, rows=rows, follows=follows)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        now, before = (inputs[0].at(times - lag)[:, 0].real for lag in (0, 1))
        if not np.isin([now, before], np.arange(len(self.rows))).all():
            raise ValueError("an index is not a row of its table")
        index = now.astype(int)
        if not self.follows[before.astype(int), index][times > 0].all():
            raise ValueError("its indices came in an illegal order")
        return [self.rows.reshape(len(self.rows), -1)[index]]
