"""How the C program tells time.

A rate of p/q times that of the first input has one counter, its *wait*: how long it is from the start
of the tile to its next sample, in pths of an input sample. No counter grows, so none overflows.
"""

from __future__ import annotations

import math
from fractions import Fraction

from flow._backend.c.text import Lines, affine, cast, grouped
from flow._errors import RateError

_INT_LIMIT = 1 << 31


class Clock:
    """Spells the counts of samples for one tile, which has `count` of the first input."""

    def __init__(self, base: Fraction, tile: int) -> None:
        self.base, self.tile = base, tile
        self._asked: set[Fraction] = set()

    def ratio(self, rate: Fraction) -> tuple[int, int]:
        """p and q, for a rate of p/q times that of the first input."""
        return (rate / self.base).as_integer_ratio()

    def suffix(self, rate: Fraction) -> str:
        """What ends the names that belong to a rate."""
        p, q = self.ratio(rate)
        return (f"_up{p}" if p > 1 else "") + (f"_down{q}" if q > 1 else "")

    def most(self, rate: Fraction) -> int:
        """The most samples that a tile can have."""
        return math.ceil(self.tile * rate / self.base)

    def count(self, rate: Fraction) -> str:
        """The variable that holds the number of samples in this tile."""
        self._asked.add(rate)
        return "count" + self.suffix(rate)

    def wait(self, rate: Fraction) -> str:
        """A rate's counter. It needs none if it has a sample whenever the first input does."""
        self._asked.add(rate)
        return "state->wait" + self.suffix(rate) if self.ratio(rate)[1] > 1 else "0"

    def lead(self, rate: Fraction, samples: int) -> str:
        """How many samples of the tile come before the next period, which has so many `samples`."""
        share = Fraction(samples, self.ratio(rate)[1])
        if samples == 1 or self.wait(rate) == "0":
            return "0"
        largest = share.numerator * self.ratio(rate)[1]
        if largest >= 1 << 63:
            raise RateError("the rates repeat too seldom for a 64-bit counter; use smaller rate factors")
        kind = "int64_t" if largest >= _INT_LIMIT else self._kind(rate)
        scaled = affine((share.numerator, cast(self.wait(rate), self._kind(rate), kind)))
        return cast(f"{scaled} / {share.denominator}" if share.denominator > 1 else scaled, kind, "int")

    def due(self, rate: Fraction, count: str) -> str:
        """The samples that fall in the time of any `count`, a size_t, of the first input."""
        p, q = self.ratio(rate)
        if q == 1:
            return affine((p, count))
        if p == 1:
            return f"{count} / {q} + (({self._kind(rate)})({count} % {q}) > {self.wait(rate)})"
        ticks = affine((p, f"(uint64_t){count}"), q - 1)
        return f"(size_t)(({ticks} - (uint64_t){self.wait(rate)}) / {q})"

    def _kind(self, rate: Fraction) -> str:
        p, q = self.ratio(rate)
        return "int" if self.tile * p + 2 * q < _INT_LIMIT else "int64_t"

    def _waiting(self) -> list[Fraction]:
        return [rate for rate in sorted(self._asked, reverse=True) if self.ratio(rate)[1] > 1]

    def fields(self) -> list[tuple[str, str, Fraction]]:
        """The type, name and relative rate of each counter."""
        return [(self._kind(r), "wait" + self.suffix(r), r / self.base) for r in self._waiting()]

    def counts(self) -> dict[str, str]:
        """The declaration of each count."""
        found = {}
        for rate in sorted(self._asked - {self.base}, reverse=True):
            (p, q), kind = self.ratio(rate), self._kind(rate)
            ticks = affine((p, cast("count", "int", kind)), q - 1)
            value = ticks if q == 1 else f"({ticks} - {self.wait(rate)}) / {q}"
            found[self.count(rate)] = f"const int {self.count(rate)} = {cast(value, kind, 'int')};"
        return found

    def advance(self) -> Lines:
        """The statements that move each counter on to the next tile."""
        lines = []
        for rate in self._waiting():
            (p, q), kind = self.ratio(rate), self._kind(rate)
            own, given = (grouped(cast(name, "int", kind)) for name in (self.count(rate), "count"))
            lines.append(f"{self.wait(rate)} += {affine((q, own), (-p, given))};")
        return lines
