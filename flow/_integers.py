"""Rounding up in whole numbers."""

from __future__ import annotations

from typing import TypeVar

from blocks.model import Array

Whole = TypeVar("Whole", int, Array)


def ceil_div(dividend: Whole, divisor: int) -> Whole:
    """⌈dividend / divisor⌉, exact however large the numbers are."""
    return -(-dividend // divisor)


def round_up(number: int, unit: int) -> int:
    """The smallest multiple of `unit` that is no less than `number`."""
    return ceil_div(number, unit) * unit
