"""sin, cos, tan and arctan2 of real numbers in registers."""

from __future__ import annotations

import functools
import math
from fractions import Fraction

from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Value, Variable
from flow._backend.native.math import floats
from flow._backend.native.math.floats import format_of, like

_FAR = 2.0**20  # quarter turns up to here can be counted, and taken off, in double precision
_TABLE, _WINDOW = 1280, 192  # bits of 2/π that the largest double needs, and that any one does


@functools.cache
def _pi() -> Fraction:
    """π to more than `_TABLE` bits, by Machin's formula."""
    unit = 1 << _TABLE + 64

    def arccot(n: int) -> int:
        return sum((-1) ** k * (unit // n ** (2 * k + 1) // (2 * k + 1)) for k in range(_TABLE // 4))

    return Fraction(16 * arccot(5) - 4 * arccot(239), unit)


def _sin_term(k: int) -> Fraction:
    """Term k of the series of (sin(r) − r) / r³, in powers of r²."""
    return Fraction(-((-1) ** k), math.factorial(2 * k + 3))


def _cos_term(k: int) -> Fraction:
    """Term k of the series of (cos(r) − 1) / r²."""
    return Fraction(-((-1) ** k), math.factorial(2 * k + 2))


def _arctan_term(k: int) -> Fraction:
    """Term k of the series of (arctan(t) − t) / t³."""
    return Fraction(-((-1) ** k), 2 * k + 3)


@functools.cache
def _far_reduction() -> Code:
    """A function that takes whole quarter turns off those of its angles that are too large to count.

    It multiplies each by just those bits of 2/π that reach the last two bits of the count and the
    fraction after them (Payne and Hanek, 1983).
    """
    code, wide = Code(), f"i{_WINDOW}"
    with code.function("far_reduction", POINTER, POINTER, POINTER, INT) as (*arrays, lanes):
        angles, counts, rests = (array.array(DOUBLE) for array in arrays)
        with code.loop(0, lanes) as lane, code.when(_is_far(x := angles[lane])):
            word = floats.bits(abs(x))
            mantissa, exponent = word & (1 << 52) - 1 | 1 << 52, (word >> 52) - 1075
            table = code.constant(int(2 / _pi() * 2 ** (_TABLE - 1)), f"i{_TABLE}")
            window = table >> (_TABLE - 1 - (_WINDOW - 2) - exponent).cast("zext", table.kind)
            turns = window.cast("trunc", wide) * mantissa.cast("zext", wide) + (1 << _WINDOW - 3)

            def field(end: int, size: int) -> Value:
                """So many bits of `turns`, as the number of quarter turns that they stand for."""
                digits = (turns >> _WINDOW - end).cast("trunc", INT) & (1 << size) - 1
                return digits.cast("sitofp", DOUBLE) * 2.0 ** (2 - end)

            fraction, lost = floats.exact_sum(field(50, 48) - 0.5, field(98, 48))
            high, low = floats.pieces(_pi() / 2, 53, 53)
            rest = fraction.fma(high, (lost + field(146, 48)).fma(high, fraction * low))
            sign = floats.with_sign(like(x, 1), x)
            counts[lane], rests[lane] = field(2, 2) * sign, rest * sign
    return code


def _is_far(x: Value) -> Value:
    return (abs(x) > _FAR) & (abs(x) < math.inf)


def _quarter_turns(x: Value) -> tuple[Value, Value]:
    """A whole n, right modulo 4, and r with x = n·π/2 + r and |r| ≤ π/4."""
    code, angle = x.code, x.to(DOUBLE)
    n, r = floats.nearest(angle, 2 / math.pi), angle
    for piece in floats.pieces(_pi() / 2, *((33, 33, 33, 53) if x.kind == DOUBLE else (33, 53))):
        r = n.fma(-piece, r)
    # Only the rare branch goes through memory: the optimizer keeps `results` in registers.
    results = Variable(n), Variable(r)
    with code.when((abs(x) > _FAR).any(), rarely=True):
        arrays = [code.stack(DOUBLE, 1, x.lanes) for _ in range(3)]
        for array, value in zip(arrays, (angle, n, r), strict=True):
            array.store(value)
        code.include(_far_reduction())
        code.call("far_reduction", *arrays, x.lanes or 1)
        for result, array in zip(results, arrays[1:], strict=True):
            result.value = array.load(x.lanes)
    return results[0].value.to(x.kind), results[1].value.to(x.kind)


def sin_and_cos(x: Value) -> tuple[Value, Value]:
    (n, r), form = _quarter_turns(x), format_of(x)
    square = r * r
    sine = (r * square).fma(floats.series(square, _sin_term, 0, 0.62, form.fraction + 2), r)
    sine = floats.with_sign(sine, r)  # for the sake of −0
    cosine = square.fma(floats.series(square, _cos_term, 0, 0.62, form.fraction + 2), 1)
    count, top = floats.bits(n + form.rounder), 63 if x.kind == DOUBLE else 31
    odd = count << top < 0

    def flipped(value: Value, quarter: Value) -> Value:
        """The value, negated in the second half of each turn."""
        return (floats.bits(value) ^ quarter >> 1 << top).cast("bitcast", x.kind)

    return flipped(odd.choose(cosine, sine), count), flipped(odd.choose(sine, cosine), count + 1)


def tan(x: Value) -> Value:
    sine, cosine = sin_and_cos(x)
    return sine / cosine


def arctan2(y: Value, x: Value) -> Value:
    """The angle is folded into the first eighth of a turn, and measured from whichever end is nearer."""
    form, across, up = format_of(x), abs(x), abs(y)
    steep = up > across
    ratio = steep.choose(across, up) / steep.choose(up, across)
    ratio = up.equals(across).choose((up > 0).choose(like(x, 1), 0), ratio)  # 0/0 and ∞/∞
    far = ratio > 0.5
    t = far.choose((ratio - 1) / (ratio + 1), ratio)
    square = t * t
    rest = (t * square).fma(floats.series(square, _arctan_term, 0, 0.25, form.fraction), t)
    eighths, behind = far.choose(like(x, 1), 0), floats.has_minus(x)
    eighths = steep.choose(2 - eighths, eighths)
    eighths = behind.choose(4 - eighths, eighths)
    high, low = floats.pieces(_pi() / 4, form.fraction - 1, form.fraction)
    angle = eighths.fma(high, eighths.fma(low, (steep ^ behind).choose(-rest, rest)))
    return floats.with_sign(angle, y)
