"""Rounding up, and common multiples, in exact arithmetic."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import TypeVar

from blocks.model import Array

Whole = TypeVar("Whole", int, Array)


def ceil_div(dividend: Whole, divisor: int) -> Whole:
    """⌈dividend / divisor⌉, exact however large the numbers are."""
    return -(-dividend // divisor)


def round_up(number: int, unit: int) -> int:
    """The smallest multiple of `unit` that is no less than `number`."""
    return ceil_div(number, unit) * unit


def common_multiple(times: Iterable[Fraction]) -> Fraction:
    """The shortest time that each of `times` divides; 1 if there are none."""
    times = list(times) or [Fraction(1)]
    return Fraction(math.lcm(*(t.numerator for t in times)), math.gcd(*(t.denominator for t in times)))
