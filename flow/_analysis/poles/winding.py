"""The outermost pole of a loop that has too many to list.

The argument principle counts the poles outside a circle from how p(z) turns along it. Newton's method
finds poles near that circle. The search ends when a circle just beyond the best of them has none outside.
Points are written s = log z, so a circle is a `level`, Re s.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.poles.characteristic import Characteristic, TooHardError

_MOST_ORDER = 1 << 21  # poles that can be counted
_TABLED_ORDER = 1 << 18  # the most for which p is expanded as a polynomial
_NEWTON_STEPS = 16
_MOST_SURVEYS = 80
_TERMS = 12  # of a Taylor series that spans an eighth of a turn of the fastest term
_GUESSES = 6  # of each kind, for each halving of the step
_TRUST = 0.02  # a relative error of p that cannot upset a count
_FINEST = 1e-15  # radians


class Arcs(NamedTuple):
    """Arcs of a circle, in radians."""

    starts: Array
    widths: Array


class Survey(NamedTuple):
    """How many poles lie outside a circle, and `guesses` at poles, each good to about its `reach`.

    `halved` holds the arcs that were made shorter than the rest because p changes quickly there.
    """

    outside: int
    guesses: Array
    reaches: Array
    halved: Arcs


class _Expansion:
    """p as a polynomial in 1/z, which is far quicker to evaluate than a large determinant.

    Its values on a circle come from Taylor series about an even grid. They are not used where p is
    so small that the polynomial's error would matter.
    """

    def __init__(self, p: Characteristic, level: float) -> None:
        from scipy import fft

        self.p, self.level = p, level
        size = fft.next_fast_len(p.order + p.order // 8 + 16, real=True)
        logs = p.rough(np.exp(level + 2j * np.pi * np.arange(size // 2 + 1 if p.real else size) / size))
        self._scale = logs.real.max()
        values = np.exp(logs - self._scale)
        series = fft.irfft(values, size) if p.real else fft.ifft(values)
        self._series, surplus = np.split(series, [p.order + 1])
        # The terms past the order should be zero, so they measure the error of the others.
        self._error = np.abs(fft.fft(surplus, size)).max() * size / len(surplus) + 1e-13

    def move(self, level: float, points: int) -> None:
        """Make ready for the circle at `level`."""
        from scipy import fft

        power = np.arange(len(self._series))
        weights = np.exp((self.level - level) * power)
        term, self._table = self._series * weights, []
        for k in range(_TERMS):
            self._table.append((fft.rfft if self.p.real else fft.fft)(term, points))
            term = term * (power - self.p.order / 2) / (k + 1)
        self._step, self._floor = 2 * np.pi / points, self._error * weights.max() / _TRUST

    def __call__(self, angles: Array) -> Array:
        """log p at these angles; NaN where it cannot be trusted."""
        nearest = np.round(angles / self._step).astype(int)
        offset, total = -1j * (angles - nearest * self._step), np.zeros(len(angles), complex)
        nearest %= len(self._table[0])
        for row in reversed(self._table):
            total = total * offset + row[nearest]
        sizes = np.abs(total)
        logs = self._scale + np.log(sizes) + 1j * np.angle(total) + offset * self.p.order / 2
        return np.where(sizes > self._floor, logs, np.nan)


class Counter:
    """Counts and finds the poles of one loop."""

    def __init__(self, p: Characteristic) -> None:
        if p.order > _MOST_ORDER:
            raise TooHardError
        self.p, self._points = p, 1 << (4 * p.order + 31).bit_length()
        self._expansion: _Expansion | None = None

    def _prepare(self, level: float) -> None:
        """Expand p about a circle, if its determinant is slow enough for that to pay."""
        p = self.p
        if p.plan.effort > 100 and 256 < p.order <= _TABLED_ORDER:
            if self._expansion is None or abs(level - self._expansion.level) * p.order > 2:
                self._expansion = _Expansion(p, level)
            self._expansion.move(level, self._points)

    def _values(self, level: float, angles: Array) -> Array:
        """log p at these angles, from the expansion wherever that can be trusted."""
        self.p.spend(30 * len(angles))
        logs = self._expansion(angles) if self._expansion else np.full(len(angles), np.nan, complex)
        missing = ~np.isfinite(logs)
        logs[missing] = self.p(np.exp(level + 1j * angles[missing]), _TRUST / 10)
        return logs

    @np.errstate(all="ignore")
    def survey(self, level: float) -> Survey:
        """Follow p round a circle, halving each step over which it changes much.

        Poles that hide within one step show in the size of p on either side, so the steps next to
        a large one are halved too.
        """
        self._prepare(level)
        width, turns = 2 * np.pi / self._points, 1 if self.p.real else 2
        angles = np.arange(turns * self._points // 2 + 1) * width
        logs = self._values(level, angles)
        starts, first, last = angles[:-1], logs[:-1], logs[1:]
        total, found, finished = 0.0, [], []
        while len(starts):
            change = last - first
            change.imag -= 2 * np.pi * np.round(change.imag / (2 * np.pi))
            large = np.abs(change) > 1
            split = large | np.roll(large, 1) | np.roll(large, -1)
            total += change.imag[~split].sum()
            found.append(_likely(starts[~split], change[~split], width))
            finished.append(Arcs(starts[~split], np.full((~split).sum(), width)))
            width /= 2
            if width < _FINEST:
                raise TooHardError
            starts, first, last = starts[split], first[split], last[split]
            middle = self._values(level, starts + width)
            starts, first, last = (
                np.stack(pair, axis=1).ravel()
                for pair in ((starts, starts + width), (first, middle), (middle, last))
            )
        steps, reaches = map(np.concatenate, zip(*found, strict=True))
        halved = Arcs(*map(np.concatenate, zip(Arcs(angles[:0], angles[:0]), *finished[1:], strict=True)))
        return Survey(round(-total / (turns * np.pi)), level + steps, reaches, halved)

    @np.errstate(all="ignore")
    def _polished(self, s: Array, reaches: Array, finest: float) -> Array:
        """The poles near `s`, by Newton's method on p/p′, whose zeros are all simple."""
        ring, found, thirds = reaches / 100, [s[:0]], np.exp(2j * np.pi * np.arange(3) / 3)[:, None]
        for _ in range(_NEWTON_STEPS):
            inside = s.real * self.p.plan.lags[-1] > -700  # further in, z^−lag overflows
            s, ring = s[inside], np.maximum(ring[inside], finest / 8)
            if not len(s):
                break
            logs = self.p(np.exp(s + ring * thirds).ravel(), 1e-4).reshape(3, -1)
            value, slope, curve = np.fft.fft(np.exp(logs - logs[0]), axis=0)
            step = -ring * value * slope / (slope**2 - 2 * value * curve)
            arrived = np.maximum(np.abs(step), ring * np.abs(value / slope)) <= finest
            found.append((s + step)[arrived])
            going = ~arrived & (np.abs(step) < 1)
            s, ring = (s + step)[going], np.abs(step[going]) / 100
        return np.concatenate(found)

    def _encloses(self, s: complex, radius: float) -> bool:
        """Whether a pole lies within `radius`. One must if |p| is less at the center than all round."""
        ring = np.append(s + radius * np.exp(2j * np.pi * np.arange(16) / 16), s)
        sizes = self.p(np.exp(ring), _TRUST).real
        return bool(sizes[-1] < sizes[:-1].min() - 1)

    def _best(self, survey: Survey, beyond: float, error: float, borders: Sequence[float]) -> complex | None:
        """The outermost pole that the guesses lead to and that residuals place on one side of each border."""
        crowd = self._polished(survey.guesses, survey.reaches, error / 16)
        crowd = crowd[crowd.real > beyond]
        for start in crowd[np.argsort(-crowd.real)[:8]]:
            for s in [*self._polished(np.array([start]), np.array([error]), 2e-13), start]:
                if self._encloses(s, max(min(error, *(abs(s.real - b) for b in borders)), 1e-12)):
                    return complex(s)
        return None

    def outermost(self, borders: Sequence[float]) -> tuple[complex, float]:
        """log z of a pole, and how far beyond it another may lie. None lies across one of the `borders`."""
        error = min(max(1e-5 / self.p.order, 2.5e-12), 1e-9)
        low, high, best = -math.inf, math.inf, complex(-math.inf)
        level = leap = 0.25 / self.p.order
        for _ in range(_MOST_SURVEYS):
            survey = self.survey(level)
            low, high = (level, high) if survey.outside else (low, level)
            if survey.outside or high - best.real > 1.01 * error:
                best = self._best(survey, max(low - error, best.real + 1e-12), error, borders) or best
            ahead = [b for b in borders if best.real + 1e-12 < b < high]
            if high - best.real <= 1.01 * error and not ahead:
                return best, error
            if best.real + error > low and (level := min([best.real + error, *ahead])) > low:
                continue
            # No guess led further, so close in on the outermost pole until one does.
            leap *= 4
            level = high - leap if low == -math.inf else min(low + leap, (low + high) / 2)
            if high - low < error / 4 or abs(level) * self.p.plan.lags[-1] > 1e9:
                break
        raise TooHardError


def _likely(starts: Array, change: Array, width: float) -> tuple[Array, Array]:
    """Guess at poles by secant steps from the arcs over which p turns most. Give the steps' lengths too.

    p turns forward next to a pole inside the circle, and backward next to one outside.
    """
    chosen = np.arange(len(starts))
    if len(chosen) > 2 * _GUESSES:
        order = np.argpartition(change.imag, [_GUESSES, -_GUESSES])
        chosen = np.append(order[:_GUESSES], order[-_GUESSES:])
    chosen = chosen[np.abs(change[chosen]) > 0.2 * np.abs(change[chosen]).max(initial=0.0)]
    steps = 1j * width / (1 - np.exp(change[chosen]))
    near = np.abs(steps) < 1
    return (1j * starts[chosen] + steps)[near], np.abs(steps)[near]
