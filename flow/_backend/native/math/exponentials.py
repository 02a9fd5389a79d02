"""exp, log, powers and tanh of real numbers in registers, with no branches and no tables."""

from __future__ import annotations

import decimal
import math
from fractions import Fraction

from flow._backend.native.emit.code import DOUBLE, Value
from flow._backend.native.math import floats
from flow._backend.native.math.floats import exact_product, exact_sum, format_of, like

_LN2, _LN10 = (Fraction(decimal.Context(50).ln(base)) for base in (2, 10))
LOG_OF_BASE = {"log": Fraction(1), "log2": _LN2, "log10": _LN10}


def _exp_term(k: int) -> Fraction:
    """Term k of the series of (exp(r) − 1 − r) / r²."""
    return Fraction(1, math.factorial(k + 2))


def _log_term(k: int) -> Fraction:
    """Term k of the series of (log((1 + s) / (1 − s)) − 2s) / s³, in powers of s²."""
    return Fraction(2, 2 * k + 3)


def _later_log_term(k: int) -> Fraction:
    return _log_term(k + 1)


def _in_two(x: Value, number: Fraction) -> list[float]:
    """A constant as two parts. Any exponent times the first is exact."""
    fraction = format_of(x).fraction
    return floats.pieces(number, fraction - (11 if x.kind == DOUBLE else 8), fraction)


def exp_parts(x: Value, rest: Value | None = None, digits: int | None = None) -> tuple[Value, Value]:
    """A whole n and a small p with exp(x + rest) = 2ⁿ · (1 + p), for an x that has been clamped."""
    n, (high, low) = floats.nearest(x, 1 / math.log(2)), _in_two(x, _LN2)
    r = n.fma(-high, x)
    r = n.fma(-low, r) if rest is None else r + n.fma(-low, rest)
    return n, (r * r).fma(floats.series(r, _exp_term, -0.35, 0.35, digits or format_of(x).fraction), r)


def scaled(x: Value, n: Value, steps: int = 2) -> Value:
    """x · 2ⁿ, in steps, since 2ⁿ itself may be out of range."""
    share = floats.nearest(n, 1 / steps)
    for _ in range(steps - 1):
        x, n = x * floats.power_of_two(share), n - share
    return x * floats.power_of_two(n)


def exp(x: Value, rest: Value | None = None, digits: int | None = None) -> Value:
    """exp(x + rest), where `rest` is what rounding took from x."""
    limit = format_of(x).bias
    n, p = exp_parts(floats.clamped(x, -limit, limit), rest, digits)
    return scaled(p + 1, n)


def expm1(x: Value) -> Value:
    """exp(x) − 1, for 0 ≤ x ≤ 80."""
    n, p = exp_parts(x)
    scale = floats.power_of_two(n)
    return scale.fma(p, scale - 1)


def tanh(x: Value) -> Value:
    size = abs(x)
    grown = expm1((size > 20).choose(like(x, 40), size + size))
    return floats.with_sign(grown / (grown + 2), x)


def _log_parts(x: Value) -> tuple[Value, Value]:
    """A whole n and an f with x = 2ⁿ · (1 + f) and √½ ≤ 1 + f < √2, for a finite x above zero."""
    form = format_of(x)
    tiny, lift = x < 2.0 ** (1 - form.bias), form.fraction + 1
    least = floats.bits(like(x, math.sqrt(0.5)))
    word = floats.bits(tiny.choose(x * 2.0**lift, x)) + (floats.bits(like(x, 1)) - least)
    mantissa = ((word & (1 << form.fraction) - 1) + least).cast("bitcast", x.kind)
    exponent = (word >> form.fraction | floats.bits(like(x, form.rounder))).cast("bitcast", x.kind)
    offset = form.rounder + form.bias
    return exponent - tiny.choose(like(x, offset + lift), offset), mantissa - 1


def _log_of_any(x: Value, ordinary: Value) -> Value:
    """Return `ordinary`, or the logarithm's special value if x is zero, negative, infinite or NaN."""
    special = x.equals(0).choose(like(x, -math.inf), (x < 0).choose(like(x, math.nan), x))
    return ((x > 0) & (x < math.inf)).choose(ordinary, special)


def log(x: Value, log_of_base: Fraction = Fraction(1), digits: int | None = None) -> Value:
    n, f = _log_parts(x)
    # With s = f / (2 + f), log(1 + f) is 2s + s³·(...), and 2s is f − s·f, which keeps f exact.
    s = f / (f + 2)
    square = s * s
    tail = floats.series(square, _log_term, 0, 0.03, (digits or format_of(x).fraction) - 3)
    small = s.fma(square.fma(tail, -f), f)
    if log_of_base == _LN2:
        return _log_of_any(x, small.fma(float(1 / _LN2), n))
    high, low = _in_two(x, _LN2 / log_of_base)
    return _log_of_any(x, n.fma(high, small.fma(float(1 / log_of_base), n * low)))


def log1p(x: Value) -> Value:
    """log(1 + x), corrected for what rounding took from the sum."""
    total = x + 1
    correction = (x - (total - 1)) / total
    return floats.with_sign(log(total) + floats.is_nan(correction).choose(like(x, 0), correction), x)


def _long_log(x: Value) -> tuple[Value, Value]:
    """log(x) as the sum of two doubles. A power multiplies its error by up to 710, so it needs 63 bits."""
    n, f = _log_parts(x)
    below, below_rest = exact_sum(f, like(x, 2))
    inverse = like(x, 1) / below
    s = f * inverse
    back, back_rest = exact_product(s, below)
    s_rest = ((f - back) - back_rest - s * below_rest) * inverse
    square, square_rest = exact_product(s, s)
    cube, cube_rest = exact_product(square, s)
    two_thirds, two_thirds_rest = floats.pieces(_log_term(0), 53, 53)
    cubic, rest = exact_product(cube, two_thirds)
    rest += square_rest.fma(s, cube_rest).fma(two_thirds, cube * two_thirds_rest)
    rest += (s_rest + s_rest) * square.fma(square + 1, 1)  # times the slope of the series
    rest = (cube * square).fma(floats.series(square, _later_log_term, 0, 0.03, 54), rest)
    high, low = _in_two(x, _LN2)
    total, first_loss = exact_sum(s + s, cubic)
    total, second_loss = exact_sum(n * high, total)
    total, rest = exact_sum(total, n.fma(low, rest + first_loss + second_loss))
    return _log_of_any(x, total), rest


def power(x: Value, y: Value) -> Value:
    """xʸ, with the special cases of C's pow."""
    size = abs(x)
    if x.kind == DOUBLE:
        high, low = _long_log(size)
        product, rest = exact_product(y, high)
        result = exp(product, (abs(product) < 1000).choose(y.fma(low, rest), 0))
    else:
        result = exp(y.to(DOUBLE) * log(size.to(DOUBLE), digits=34), digits=26).to(x.kind)
    whole = y.apply("floor").equals(y)
    odd = whole & (y * 0.5).apply("floor").differs(y * 0.5)
    result = (y.equals(0) | size.equals(1) & (whole | (x > 0))).choose(like(x, 1), result)
    result = odd.choose(floats.with_sign(result, x), result)
    return ((x < 0) & (x > -math.inf) & ~whole).choose(like(x, math.nan), result)
