"""What a burst of noise shows of some code: whether it is linear, how far it reaches, and its period.

The burst lies in the middle of a silent record, so nothing that the code does at the edges can touch it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.view import decibels
from flow._errors import GraphError
from flow._identify.subject import Subject, mismatch

LONGEST_RECORD = 1 << 20
_BURST_SHARE = 16  # the record is so many times as long as the burst
_SHIFT_SHARE = 8  # and as the longest shift
_EVERY_PERIOD_TO = 1024  # longer ones are tried only if they have no prime factor above 7
_LEVELS = (1e-3, 1e3)
_WORST_ROUNDING = 1e-4  # an error of superposition above this is a nonlinearity
_SAME = 30  # times the rounding, within which two outputs count as equal
_FLOOR = 2  # times the rounding and the peak, below which a sample counts as zero


class Survey(NamedTuple):
    """The findings, for records of `length` samples.

    Attributes
    ----------
    rounding : float
        The relative size of the code's own rounding errors.
    period : int
        In input samples.
    rates : list of Fraction
        Of each output, over the input's.
    first, last : int
        All the response to an impulse comes between these times after it, in input samples.
    """

    length: int
    rounding: float
    period: int
    rates: list[Fraction]
    first: int
    last: int


def significant(y: Array, rounding: float) -> Array:
    """Which values stand above the rounding errors."""
    return np.asarray(np.abs(y) > _FLOOR * rounding * np.abs(y).max(initial=0))


def survey(subject: Subject, length: int, period: int | None) -> Survey:
    """Probe with records of at least this `length`, and longer ones until the whole response fits."""
    length = max(length, _SHIFT_SHARE * (period or 1))
    while True:
        burst = _Burst(subject, subject.length(length))
        rounding = burst.rounding()
        reach = burst.reach(rounding)
        if reach is not None and max(map(abs, reach)) <= burst.length // _SHIFT_SHARE:
            break
        if length >= LONGEST_RECORD and reach is None:
            raise GraphError(f"'{subject.name}' gives only silence for a burst of noise")
        if length >= LONGEST_RECORD:
            raise GraphError(
                f"'{subject.name}' has a response that does not die away within "
                f"{burst.length // _SHIFT_SHARE:,} samples, so no finite filter matches it. "
                "An integrator, an unstable filter or an FFT of the whole record does that"
            )
        length = min(4 * length, LONGEST_RECORD)
    period, rates = burst.period(max(_SAME * rounding, subject.resolution), period)
    first, last = burst.extent(rounding, [float(rate) for rate in rates])
    return Survey(burst.length, rounding, period, rates, min(first, last) - period, max(first, last) + period)


class _Burst:
    def __init__(self, subject: Subject, length: int) -> None:
        self.subject, self.length = subject, length
        self.start, self.stop = length // 2 - length // _BURST_SHARE, length // 2
        self.x = self._noise(0)
        self.y = subject(self.x)

    def _noise(self, seed: int) -> Array:
        x = np.zeros((self.length, self.subject.elements))
        x[self.start : self.stop] = np.random.default_rng(seed).standard_normal(
            x[self.start : self.stop].shape
        )
        return x

    def _refuse(self, evidence: str) -> GraphError:
        return GraphError(f"'{self.subject.name}' is not linear: {evidence}")

    def rounding(self) -> float:
        """How far it is from superposition. More than rounding could explain is refused."""
        subject, other = self.subject, self._noise(1)
        if not all(np.isfinite(y).all() for y in self.y):
            raise GraphError(f"'{subject.name}' gives NaN or infinity for a burst of noise in silence")
        subject(0 * self.x)  # which lets code that keeps a state forget the burst
        if (offset := max(float(np.abs(y).max()) for y in subject(0 * self.x))) > _WORST_ROUNDING**2:
            raise self._refuse(f"for silence it gives up to {offset:.3g}; take out its offset or bias")
        if not (error := mismatch(subject(self.x), self.y)) <= _WORST_ROUNDING:
            raise GraphError(
                f"'{subject.name}' gives two answers for one input, {decibels(error):.0f} dB apart; "
                "make it start afresh at each call, with nothing random in it"
            )
        wanted = [0.7 * a - b for a, b in zip(self.y, subject(other), strict=True)]
        errors = [mismatch(subject(0.7 * self.x - other), wanted)]
        if not errors[0] <= _WORST_ROUNDING:
            raise self._refuse(
                f"f(0.7a − b) differs from 0.7f(a) − f(b) by {decibels(errors[0]):.0f} dB on noise"
            )
        for level in _LEVELS:
            errors.append(mismatch(subject(level * self.x), [level * y for y in self.y]))
            if not errors[-1] <= _WORST_ROUNDING:
                raise self._refuse(
                    f"f({level:g}x) differs from {level:g}f(x) by {decibels(errors[-1]):.0f} dB on unit noise"
                )
        return max(*errors, float(np.finfo(float).eps))

    def reach(self, rounding: float) -> tuple[int, int] | None:
        """The `extent` by the rough rates, or None if nothing came out."""
        return self.extent(rounding, self.subject.rates) if any(y.any() for y in self.y) else None

    def extent(self, rounding: float, rates: list[float]) -> tuple[int, int]:
        """How long after the burst's start the response starts, and how long after its end it ends."""
        rows = [np.flatnonzero(significant(y, rounding).any(axis=1)) for y in self.y]
        times = np.concatenate([own / rate for own, rate in zip(rows, rates, strict=True)])
        return math.floor(times.min()) - self.start, math.ceil(times.max()) - self.stop + 1

    def period(self, tolerance: float, given: int | None) -> tuple[int, list[Fraction]]:
        """The least shift of the input that only shifts the outputs, and the rates that this shows."""
        longest, best = self.length // _SHIFT_SHARE, (math.inf, 1)
        for shift in [given] if given else _likely_periods(longest):
            error, rates = self._shifted(shift)
            if error <= tolerance:
                divisors = (d for d in range(1, shift) if shift % d == 0)
                return next((d for d in divisors if self._shifted(d)[0] <= tolerance), shift), rates
            best = min(best, (error, shift))
        tried = (
            f"{given}"
            if given
            else f"any number of samples up to {_EVERY_PERIOD_TO:,}, or a round one to {longest:,},"
        )
        raise GraphError(
            f"'{self.subject.name}' is not periodic: delaying its input by {tried} does more than delay its "
            f"output. The nearest is {best[1]}, which leaves a difference of {decibels(best[0]):.0f} dB. "
            "If it has a longer period, give that as period="
        )

    def _shifted(self, shift: int) -> tuple[float, list[Fraction]]:
        """How far the answer to a later burst is from a later answer, and the rates if it is just that."""
        later = self.subject(np.roll(self.x, shift, axis=0))
        moves = [
            round(_center(b) - _center(a)) if a.any() else round(shift * rate)
            for a, b, rate in zip(self.y, later, self.subject.rates, strict=True)
        ]
        moved = [np.roll(y, move, axis=0) for y, move in zip(self.y, moves, strict=True)]
        return mismatch(later, moved) if min(moves) > 0 else 1.0, [Fraction(move, shift) for move in moves]


def _center(y: Array) -> float:
    """The middle of the energy, in samples."""
    power = np.einsum("ij,ij->i", y, y.conj()).real
    return float(power @ np.arange(len(y)) / (power.sum() or 1))


def _likely_periods(longest: int) -> Iterator[int]:
    """Powers of two, then other numbers with no prime factor above 7, then the rest of the short ones."""
    shifts = range(1, longest + 1)
    yield from (shift for shift in shifts if shift.bit_count() == 1)
    is_round = {shift: pow(2 * 3 * 5 * 7, shift.bit_length(), shift) == 0 for shift in shifts}
    yield from (shift for shift in shifts if is_round[shift] and shift.bit_count() > 1)
    yield from (shift for shift in shifts[:_EVERY_PERIOD_TO] if not is_round[shift])
