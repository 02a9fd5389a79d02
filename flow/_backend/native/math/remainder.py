"""The exact remainder of real numbers in registers."""

from __future__ import annotations

import math

from flow._backend.native.emit.code import Value, Variable
from flow._backend.native.math import floats
from flow._backend.native.math.floats import format_of, like, with_sign

_SPARE_BITS = 3  # by which a quotient is shorter than the fraction, so that it is at most one too large


def remainder(a: Value, b: Value) -> Value:
    """a % b, with the sign of b as in NumPy."""
    size = abs(b)
    defined = (abs(a) < math.inf) & (size > 0)
    rest = Variable(defined.choose(abs(a), math.nan))
    with a.code.repeat(lambda: (rest.value >= size).any()):  # once, unless a quotient is vast
        rest.value = (rest.value >= size).choose(_reduced(rest.value, size), rest.value)
    left = with_sign(rest.value, a)
    wrong_side = left.differs(0) & ((left < 0) ^ (b < 0))
    return with_sign(wrong_side.choose(left + b, left), b)


def _reduced(x: Value, divisor: Value) -> Value:
    """The remainder of x by the least power of two times the divisor that leaves a short enough quotient."""
    fraction = format_of(x).fraction
    octaves = (floats.bits(x) >> fraction) - (floats.bits(divisor) >> fraction)
    shift = (octaves - (fraction - _SPARE_BITS)).maximum(0)
    step = (floats.bits(divisor) + (shift << fraction)).cast("bitcast", x.kind)
    product, lost = floats.exact_product((x / step).apply("floor"), step)
    left = (x - product) - lost
    return left + (left < like(x, 0)).choose(step, 0)
