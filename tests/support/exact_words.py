"""Words by exact arithmetic, for the tests of quantized streams and of their C."""

import math
from fractions import Fraction

from blocks import Quantizer

ROUNDINGS = {
    "nearest": round,
    "away": lambda v: math.floor(abs(v) + Fraction(1, 2)) * (1 if v > 0 else -1),
    "half_up": lambda v: math.floor(v + Fraction(1, 2)),
    "floor": math.floor,
    "zero": math.trunc,
}


def word(steps, bits, rounding="nearest", overflow="wrap"):
    whole, half = ROUNDINGS[rounding](steps), 1 << bits - 1
    if overflow == "saturate":
        return max(-half, min(half - 1, whole))
    return (whole + half) % (2 * half) - half if overflow == "wrap" else whole


def whole_numbers(bits, **modes):
    return Quantizer(bits, 2.0 ** (bits - 1), **{"overflow": "wrap"} | modes)
