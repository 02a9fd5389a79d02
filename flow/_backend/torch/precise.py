"""Matrices in about 23 digits, each held as the sum of two arrays or tensors of doubles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

_SPLITTER = 2.0**29  # adding so many times a number, and taking that away, keeps about 24 bits of it


def _leading_bits(x: Any, axis: int) -> Any:
    """Round the rows or columns of a matrix so coarsely that sums of their products are exact."""
    large = abs(x).sum(axis, keepdims=True) * _SPLITTER
    return (x + large) - large


@dataclass(frozen=True)
class Precise:
    """The matrices `high` + `low`, where `high` alone is the nearest in double precision.

    Products are split as by Ozaki, Ogita, Oishi and Rump, so that each takes three ordinary ones.
    """

    high: Any
    low: Any

    @staticmethod
    def of(x: Any) -> Precise:
        return Precise(x, x * 0)

    @staticmethod
    def concat(parts: Sequence[Precise], axis: int, library: Any) -> Precise:
        high, low = [part.high for part in parts], [part.low for part in parts]
        return Precise(library.concat(high, axis), library.concat(low, axis))

    @property
    def shape(self) -> Any:
        return self.high.shape

    def __getitem__(self, index: Any) -> Precise:
        return Precise(self.high[index], self.low[index])

    def swapaxes(self, first: int, second: int) -> Precise:
        return Precise(self.high.swapaxes(first, second), self.low.swapaxes(first, second))

    def __add__(self, other: Precise) -> Precise:
        total = self.high + other.high
        taken = total - self.high
        lost = (self.high - (total - taken)) + (other.high - taken)
        return _normalized(total, lost + self.low + other.low)

    def __matmul__(self, other: Precise) -> Precise:
        left, right = _leading_bits(self.high, -1), _leading_bits(other.high, -2)
        rest = left @ (other.high - right + other.low) + (self.high - left + self.low) @ other.high
        return _normalized(left @ right, rest)


def times(a: Any, b: Any) -> Any:
    """Return `a @ b`. PyTorch's compiler cannot follow that operator into a class such as `Precise`."""
    return a.__matmul__(b)


def _normalized(large: Any, small: Any) -> Precise:
    high = large + small
    return Precise(high, small - (high - large))
