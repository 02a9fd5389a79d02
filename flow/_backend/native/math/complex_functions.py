"""Functions of complex numbers in registers, with the branch cuts and special values of C and NumPy."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from fractions import Fraction

from flow._backend.native.emit.code import DOUBLE, Value
from flow._backend.native.emit.numbers import Complex, Number, parts
from flow._backend.native.math import exponentials, floats
from flow._backend.native.math.floats import is_infinite, is_nan, like, with_sign
from flow._backend.native.math.trigonometry import arctan2, sin_and_cos

_LARGEST_GROWTH = 1460  # exp of this overflows even times the smallest double
_VAST = 1e100  # beside which 1 is nothing, though it can still be squared


def as_complex(x: Number) -> Complex:
    return x if isinstance(x, Complex) else Complex(x, like(x, 0))


def choose(condition: Value, yes: Number, no: Number) -> Number:
    if isinstance(yes, Value) and isinstance(no, Value):
        return condition.choose(yes, no)
    return Complex(*map(condition.choose, parts(as_complex(yes)), parts(as_complex(no))))


def _in_double(function: Callable[..., Complex]) -> Callable[..., Complex]:
    """Work in double precision, so that the roundings of several real functions do not add up."""

    @functools.wraps(function)
    def widened(z: Number, *others: Number | Fraction | int) -> Complex:
        given = [as_complex(x).to(DOUBLE) if isinstance(x, Value | Complex) else x for x in (z, *others)]
        return function(*given).to(parts(z)[0].kind)

    return widened


def _rescaled(z: Complex) -> tuple[Complex, Value]:
    """z · 2⁻ⁿ, whose parts can be squared, and the even number n."""
    size = abs(z.real) + abs(z.imag)
    n = (size > 1e120).choose(like(size, 600), (size < 1e-120).choose(like(size, -600), 0))
    return z * floats.power_of_two(-n), n


def divide(a: Number, b: Number) -> Complex:
    """Smith's method, which never squares the divisor."""
    a = as_complex(a)
    if isinstance(b, Value):
        return Complex(a.real / b, a.imag / b)
    flat = abs(b.real) >= abs(b.imag)
    large, small = flat.choose(b.real, b.imag), flat.choose(b.imag, b.real)
    first, second = flat.choose(a.real, a.imag), flat.choose(a.imag, a.real)
    ratio, zero = small / large, large.equals(0) & flat
    below = large + small * ratio
    # The products are not fused, so that z / z has no imaginary part.
    real, turned = first + second * ratio, first * ratio
    above = choose(zero, a, Complex(real, flat.choose(second - turned, turned - second)))
    return divide(above, zero.choose(like(below, 0), below))


def sign(z: Complex) -> Number:
    size, wide, tall = abs(z), is_infinite(z.real), is_infinite(z.imag)
    axis = Complex(
        wide.choose(with_sign(like(size, 1), z.real), 0), tall.choose(with_sign(like(size, 1), z.imag), 0)
    )
    return choose(size.equals(0), size, choose(wide ^ tall, axis, divide(z, size)))


def _grown(x: Value, factors: Complex) -> Complex:
    """exp(x) times each part of `factors`, where exp(x) alone might overflow."""
    n, p = exponentials.exp_parts(floats.clamped(x, -_LARGEST_GROWTH, _LARGEST_GROWTH))
    return Complex(*(exponentials.scaled(f.fma(p, f), n, 3) for f in parts(factors)))


@_in_double
def exp(z: Complex) -> Complex:
    sine, cosine = sin_and_cos(z.imag)
    w, aimless = _grown(z.real, Complex(cosine, sine)), is_infinite(z.real) & is_nan(sine)
    limit = (z.real > 0).choose(z.real, 0)
    imag = (aimless & (z.real < 0)).choose(limit, w.imag)
    return Complex(aimless.choose(limit, w.real), z.imag.equals(0).choose(z.imag, imag))


@_in_double
def log(z: Complex, log_of_base: Fraction = Fraction(1)) -> Complex:
    """|z|² is kept as the sum of two doubles, since its logarithm is tiny near the unit circle."""
    w, n = _rescaled(z)
    (a, a_rest), (b, b_rest) = (floats.exact_product(part, part) for part in parts(w))
    square, rest = floats.exact_sum(a, b)
    correction = (rest + (a_rest + b_rest)) / square
    size = exponentials.log(square) + is_nan(correction).choose(like(n, 0), correction)
    size = (is_infinite(z.real) | is_infinite(z.imag)).choose(
        like(n, math.inf), n.fma(math.log(2), size * 0.5)
    )
    return Complex(size, arctan2(z.imag, z.real)) * float(1 / log_of_base)


@_in_double
def log1p(z: Complex) -> Complex:
    """log(1 + z), corrected for what rounding took from the sum."""
    real, lost = floats.exact_sum(z.real, like(z.real, 1))
    total = Complex(real, z.imag)
    w, correction = log(total), divide(lost, total)
    return as_complex(choose(lost.equals(0) | is_nan(correction.real), w, w + correction))


@_in_double
def sqrt(z: Complex) -> Complex:
    w, n = _rescaled(z)
    large = ((abs(w.real) + abs(w)) * 0.5).apply("sqrt") * floats.power_of_two(n * 0.5)
    small = large.equals(0).choose(large, abs(z.imag) / (large + large))
    tall, left = is_infinite(z.imag), z.real < 0
    real, imag = (tall.choose(abs(z.imag), left.choose(*pair)) for pair in ((small, large), (large, small)))
    return Complex(real, with_sign(imag, z.imag))


def _hyperbolic(x: Value, even: Value, odd: Value) -> Complex:
    """cosh(x) · even + j · sinh(x) · odd. An exact zero among the factors gives zero, whatever the other."""
    size, odd = abs(x), odd * with_sign(like(x, 1), x)
    t = exponentials.expm1(floats.clamped(size, 0, 20))
    half = t / (t + 1) * 0.5
    near = Complex(t.fma(half, 1) * even, t.fma(0.5, half) * odd)
    w = as_complex(choose(size > 20, _grown(size, Complex(even, odd) * 0.5), near))
    imag = (x.equals(0) & is_nan(odd)).choose(x, w.imag)
    return Complex(even.equals(0).choose(even, w.real), odd.equals(0).choose(odd, imag))


@_in_double
def sin(z: Complex) -> Complex:
    w = _hyperbolic(z.imag, *sin_and_cos(z.real))
    return Complex(w.real, (is_infinite(z.imag) & is_nan(w.imag)).choose(abs(z.imag), w.imag))


@_in_double
def cos(z: Complex) -> Complex:
    sine, cosine = sin_and_cos(z.real)
    w = _hyperbolic(z.imag, cosine, -sine)
    return Complex((is_infinite(z.imag) & is_nan(w.real)).choose(abs(z.imag), w.real), w.imag)


@_in_double
def tanh(z: Complex) -> Complex:
    """tanh(a + jb) = (sinh a · cosh a + j · sin b · cos b) / (sinh² a + cos² b), where nothing cancels."""
    size, (sine, cosine) = abs(z.real), sin_and_cos(z.imag)
    t = exponentials.expm1(floats.clamped(size + size, 0, 44))
    share = t / (t + 1)
    below = cosine.fma(cosine, t * share * 0.25)
    real, imag = (t + share) * 0.25 / below, sine * cosine
    imag = (size > 22).choose(exponentials.exp(size * -2) * 4 * imag, imag / below)
    # Far out the result is ±1, even if b is not known.
    lost = is_nan(sine)
    real = (is_infinite(size) | (size > 22) & ~lost).choose(like(t, 1), size.equals(0).choose(size, real))
    imag = (z.imag.equals(0) | is_infinite(size) & lost).choose(with_sign(like(t, 0), z.imag), imag)
    return Complex(with_sign(real, z.real), imag)


def tan(z: Complex) -> Complex:
    w = tanh(Complex(-z.imag, z.real))
    return Complex(w.imag, -w.real)


@_in_double
def arctan(z: Complex) -> Complex:
    """Worked out in the first quadrant, where nothing cancels. Far out it is π/2 − 1/z."""
    x, y = abs(z.real), abs(z.imag)
    real = arctan2(x + x, (1 - y) * (y + 1) - x * x) * 0.5
    gap = abs(Complex(x, 1 - y))  # from the branch point
    near = (exponentials.log(y * 4) * 0.5 - exponentials.log(gap)) * 0.5
    imag = (gap < 1 / _VAST).choose(near, exponentials.log1p(y * 4 / (gap * gap)) * 0.25)
    endless = is_infinite(x) | is_infinite(y)
    far = endless | (x + y > _VAST)
    real = (far & ~is_nan(x)).choose(like(x, math.pi / 2), real)
    imag = (endless | y.equals(0)).choose(like(y, 0), far.choose(y / gap / gap, imag))
    return Complex(with_sign(real, z.real), with_sign(imag, z.imag))


@_in_double
def power(z: Complex, w: Complex) -> Complex:
    one = like(z.real, 1)
    at_zero = (w.real > 0).choose(like(one, 0), math.nan)
    result = choose(z.real.equals(0) & z.imag.equals(0), Complex(at_zero, at_zero), exp(w * log(z)))
    return as_complex(choose(w.real.equals(0) & w.imag.equals(0), one, result))
