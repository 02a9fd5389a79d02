"""The bits of floating-point numbers in registers, and sums and products that lose nothing."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from flow._backend.native.emit.code import DOUBLE, INT, Operand, Value
from flow._backend.native.emit.target import target


class Format(NamedTuple):
    """An IEEE 754 binary format."""

    word: str  # the integer of the same size
    fraction: int  # bits after the point
    bias: int

    @property
    def rounder(self) -> float:
        """Adding this rounds a smaller number to a whole one, which the low bits of the sum then hold."""
        return 1.5 * 2.0**self.fraction


def format_of(x: Value) -> Format:
    return Format(INT, 52, 1023) if x.kind == DOUBLE else Format("i32", 23, 127)


def like(x: Value, number: float) -> Value:
    """A constant with the type and the lanes of x."""
    return x.code.constant(number, x.kind, x.lanes)


def bits(x: Value) -> Value:
    return x.cast("bitcast", format_of(x).word)


def is_nan(x: Value) -> Value:
    return x.differs(x)


def is_infinite(x: Value) -> Value:
    return abs(x).equals(math.inf)


def has_minus(x: Value) -> Value:
    """Whether the sign bit is set, as it is for −0."""
    return bits(x) < 0


def with_sign(x: Value, sign: Value) -> Value:
    return x.apply("copysign", sign)


def clamped(x: Value, low: float, high: float) -> Value:
    """x within the limits. A NaN stays."""
    x = (x < low).choose(like(x, low), x)
    return (x > high).choose(like(x, high), x)


def nearest(x: Value, factor: float) -> Value:
    """The whole number nearest to x · factor, for a product well below 2 to the number of fraction bits."""
    rounder = format_of(x).rounder
    return x.fma(factor, rounder) - rounder


def power_of_two(n: Value) -> Value:
    """2ⁿ, for a whole n that gives a normal number."""
    form = format_of(n)
    return (bits(n + (form.rounder + form.bias)) << form.fraction).cast("bitcast", n.kind)


def pieces(number: Fraction, *sizes: int) -> list[float]:
    """Positive numbers of so many bits each that add up to a positive `number`, the largest first."""
    found = []
    for size in sizes:
        unit = Fraction(2) ** (math.frexp(number)[1] - size)
        found.append(float(number // unit * unit))
        number %= unit
    return found


def exact_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """a + b as rounded, and what the rounding lost (Knuth)."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def exact_product(a: Value, other: Operand) -> tuple[Value, Value]:
    """a · b as rounded, and what the rounding lost (Dekker)."""
    a, b = a.matched(other)
    product = a * b
    if "+fma" in target().features.split(","):
        return product, a.apply("fma", b, -product)
    mask = -1 << (format_of(a).fraction + 2) // 2
    a_high, b_high = ((bits(x) & mask).cast("bitcast", a.kind) for x in (a, b))
    a_low, b_low = a - a_high, b - b_high
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def series(x: Value, term: Callable[[int], Fraction], low: float, high: float, digits: int) -> Value:
    """Σ term(k) · xᵏ for `low` ≤ x ≤ `high`, to within 2^−digits."""
    return _polynomial(x, _economized(term, low, high, digits))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule in x², on pairs of terms, which halves the wait for the result."""
    square, total = x * x, None
    for k in reversed(range(0, len(coefficients), 2)):
        first, *second = coefficients[k : k + 2]
        pair = x.fma(second[0], first) if second else like(x, first)
        total = pair if total is None else total.fma(square, pair)
    assert total is not None
    return total


@functools.cache
def _economized(term: Callable[[int], Fraction], low: float, high: float, digits: int) -> list[float]:
    """A Taylor series with its last terms traded for Chebyshev polynomials on the interval (Lanczos)."""
    allowed, reach = 2.0**-digits, max(-low, high)
    terms = [term(0)]
    while abs(term(len(terms))) * reach ** len(terms) > allowed / 64:
        terms.append(term(len(terms)))
    middle, radius = (Fraction(x).limit_denominator(1000) / 2 for x in (high + low, high - low))
    # Each is scaled to a leading coefficient of 1, so that number n stays within 2·(radius / 2)ⁿ.
    chebyshev, zero = [[Fraction(2)], [-middle, Fraction(1)]], Fraction(0)
    while len(chebyshev) < len(terms):
        before, last = chebyshev[-2:]
        columns = zip([zero, *last], [*last, zero], [*before, zero, zero], strict=True)
        chebyshev.append([a - middle * b - radius**2 / 4 * c for a, b, c in columns])
    while True:
        allowed -= float(abs(terms[-1]) * 2 * (radius / 2) ** (len(terms) - 1))
        if allowed <= 0:
            break
        terms = [a - terms[-1] * b for a, b in zip(terms[:-1], chebyshev[len(terms) - 1], strict=False)]
    return [float(coefficient) for coefficient in terms]
