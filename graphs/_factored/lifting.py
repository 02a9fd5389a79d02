"""Lifting steps by Euclid's algorithm (Daubechies and Sweldens, 1998), kept causal with no added delay."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks import FIR, Decimator, Delay, Gain, Interpolator, Join, Split
from blocks.model import Array
from flow import Signal
from graphs._common import label
from graphs._factored.matrix import made_invertible, negligible, rounded

_CANCELLED = 1e-10  # of the terms of a difference: a smaller result would be zero, were the taps exact
_MILD_GROWTH = 30  # the `_growth` up to which the symmetric order of the steps is kept


class Step(NamedTuple):
    """Delay one of the two lines, and add the other to it through a filter, if there are `taps`."""

    line: int
    delay: int
    taps: Array


class Lifting(NamedTuple):
    """The steps in signal order, and the gain on each line after them.

    Line 0 starts as x[2m] and line 1 as x[2m − 1], or the other way round if they are `crossed`.
    The line `low` ends as the low-pass channel.
    """

    crossed: bool
    steps: list[Step]
    gains: Array
    low: int

    @property
    def lag(self) -> int:
        return sum(step.delay for step in self.steps)

    def described(self) -> list[str]:
        """Return the coefficients in words."""
        named = zip(self._names(), self.steps, strict=True)
        lines = [f"{name} has the taps {step.taps.tolist()}" for name, step in named if len(step.taps)]
        return [*lines, f"the channels are scaled by {self.gains.tolist()}"]

    def _names(self) -> list[str]:
        """Return a name for each step: P predicts the high-pass line, and U updates the low-pass one."""
        counts, names = [0, 0], []
        for step in self.steps:
            counts[step.line] += bool(len(step.taps))
            names.append(label("U" if step.line == self.low else "P", counts[step.line]))
        return names

    def analyze(self, x: Signal) -> Signal:
        """Wire the analysis, and return its two channels."""
        lines = [_delayed(x, int(self.crossed != line)) >> Decimator(2) for line in (0, 1)]
        for name, (line, delay, taps) in zip(self._names(), self.steps, strict=True):
            lines[line] = _delayed(lines[line], delay)
            if len(taps):
                lines[line] = lines[line] + (lines[1 - line] >> FIR(taps, name=name))
        channels: Signal = [_scaled(*pair) for pair in zip(lines, self.gains, strict=True)] >> Join(2)
        return channels

    def synthesize(self, channels: Signal) -> Signal:
        """Wire the steps backwards, which gives the input 2·lag + 1 samples late."""
        lines = [_scaled(line, 1 / gain) for line, gain in zip(channels >> Split(2), self.gains, strict=True)]
        for name, (line, delay, taps) in zip(self._names()[::-1], self.steps[::-1], strict=True):
            if len(taps):
                lines[line] = lines[line] - (lines[1 - line] >> FIR(taps, name=name))
            lines[1 - line] = _delayed(lines[1 - line], delay)
        first, second = (_delayed(lines[k] >> Interpolator(2), int(self.crossed == k)) for k in (0, 1))
        y: Signal = first + second
        return y


def _delayed(x: Signal, samples: int) -> Signal:
    return x >> Delay(samples) if samples else x


def _scaled(x: Signal, gain: complex) -> Signal:
    return x if gain == 1 else x >> Gain(gain)


@np.errstate(all="ignore")  # steps that are passed over may overflow
def lifting(matrices: Array, lag: int) -> Lifting:
    """Factor E(z), in long numbers, whose determinant is a constant times z^−lag.

    There are many factorizations. Shortening each filter from both ends in turn gives the symmetric steps
    of a linear-phase bank. If those are ill-conditioned, the smallest coefficient is taken each time.
    """
    symmetric = _Euclid(matrices, lag).factored(symmetric=True)
    if _growth(symmetric) <= _MILD_GROWTH:
        return symmetric
    return min(symmetric, _Euclid(matrices, lag).factored(symmetric=False), key=_growth)


def _growth(form: Lifting) -> float:
    """Return about how much the steps magnify rounding: the worst condition number of the first few."""
    z = np.exp(-1j * np.pi * np.linspace(-1, 1, 33))
    rows, worst = np.tile(np.eye(2, dtype=complex), (len(z), 1, 1)), 1.0
    for line, delay, taps in form.steps:
        through = np.polyval(taps[::-1], z)[:, None] * rows[:, 1 - line]
        rows[:, line] = z[:, None] ** delay * rows[:, line] + through
        # The determinant has size 1, and the scale of each line does not matter in floating point.
        worst = max(worst, np.nan_to_num(np.linalg.norm(rows, axis=2).max(axis=0).prod(), nan=np.inf))
    return worst


class _Move(NamedTuple):
    """Take a multiple of the other row, delayed by `shift`, from the row `line`, to cancel one end of it."""

    line: int
    shift: int
    factor: complex
    at_start: bool


class _Euclid:
    """What is left of E(z), as two rows of shape (order + 1, 2), and the steps taken off it."""

    def __init__(self, matrices: Array, lag: int) -> None:
        self.rows, self.lag = [matrices[:, 0], matrices[:, 1]], lag
        passed = [abs(row.sum()) / abs(row).sum() for row in self.rows]
        self.low = int(passed[1] > passed[0])
        self.steps: list[Step] = []  # the last first
        for line in 0, 1:
            if delay := self._trim(line):
                self.steps.append(Step(line, delay, np.zeros(0, object)))

    def factored(self, *, symmetric: bool) -> Lifting:
        last = _Move(self.low, 0, 0, at_start=True)
        while moves := self._moves():
            if symmetric:
                last = min(moves, key=lambda m: (m.line != last.line, m.at_start == last.at_start))
            else:
                last = min(moves, key=self._size)
            self._take(last)
        return self._finished(last.line)

    def _size(self, move: _Move) -> float:
        own, other = (np.linalg.norm(rounded(self.rows[k])) for k in (move.line, 1 - move.line))
        return float(abs(move.factor) * other / own)

    def _moves(self) -> list[_Move]:
        """Return the ways to shorten a row that is no shorter than the other."""
        moves = []
        for line in 0, 1:
            own, other = self.rows[line], self.rows[1 - line]
            # Where the determinant has no term, the coefficients of the rows at that end are parallel.
            if len(own) >= len(other) and len(own) + len(other) - 2 > self.lag:
                moves.append(_Move(line, len(own) - len(other), _ratio(own[-1], other[-1]), at_start=False))
            if len(own) >= len(other) and self.lag > 0:
                moves.append(_Move(line, 0, _ratio(own[0], other[0]), at_start=True))
        return moves

    def _take(self, move: _Move) -> None:
        own, other = self.rows[move.line].copy(), self.rows[1 - move.line]
        overlap = own[move.shift : move.shift + len(other)]
        sizes = abs(overlap)
        overlap -= move.factor * other
        cancelled = abs(overlap) <= _CANCELLED * sizes
        inexact = (abs(overlap) > negligible(own) * sizes)[cancelled].any()
        overlap[cancelled] *= 0
        own[0 if move.at_start else -1] *= 0
        self.rows[move.line] = own
        taps = np.array([0] * move.shift + [move.factor], object)
        self._note(Step(move.line, self._trim(move.line), taps))
        if inexact:
            self._mend()

    def _trim(self, line: int) -> int:
        """Drop the zeros at both ends of a row, and return the delay that those at its start were."""
        used = np.flatnonzero((self.rows[line] != 0).any(axis=1))
        self.rows[line] = self.rows[line][used[0] : used[-1] + 1]
        self.lag -= int(used[0])
        return int(used[0])

    def _mend(self) -> None:
        """Make the determinant right again, after what was nearly zero has been dropped."""
        matrices = np.full((max(map(len, self.rows)), 2, 2), 0 * self.rows[0][0, 0])
        for line, row in enumerate(self.rows):
            matrices[: len(row), line] = row
        matrices = made_invertible(matrices, self.lag)
        self.rows = [matrices[: len(row), line] for line, row in enumerate(self.rows)]

    def _note(self, step: Step) -> None:
        """Record a step, as part of the one after it if that lifts the same line."""
        if self.steps and self.steps[-1].line == step.line and len(self.steps[-1].taps):
            later = self.steps.pop()
            taps = np.zeros(max(len(later.taps), later.delay + len(step.taps)), object)
            taps[: len(later.taps)] += later.taps
            taps[later.delay : later.delay + len(step.taps)] += step.taps
            step = Step(step.line, later.delay + step.delay, taps)
        self.steps.append(step)

    def _finished(self, line: int) -> Lifting:
        """Factor the constant matrix that is left, and move its scaling to the channels."""
        (a, b), (c, d) = rows = [row[0] for row in self.rows]
        crossed = bool(abs(b * c) > (1 + _CANCELLED) * abs(a * d))
        for own, other in (line, 1 - line), (1 - line, line):
            column = int(crossed != other)
            if factor := rows[own][column] / rows[other][column]:
                rows[own] = rows[own] - factor * rows[other]
                self._note(Step(own, 0, np.array([factor], object)))
        gains = [rows[k][int(crossed != k)] for k in (0, 1)]
        steps = [
            step._replace(taps=_tidy(step.taps * gains[1 - step.line] / gains[step.line]))
            for step in reversed(self.steps)
        ]
        return Lifting(crossed, steps, _tidy(gains), self.low)


def _ratio(own: Array, other: Array) -> complex:
    """Return the multiple of one pair of numbers that a parallel pair is."""
    column = int(abs(other[1]) > abs(other[0]))
    ratio: complex = own[column] / other[column]
    return ratio


def _tidy(values: Sequence[complex] | Array) -> Array:
    """Return doubles, with those that only rounding keeps from a short binary fraction set to it."""
    numbers = rounded(np.asarray(values))
    short = np.round(numbers * 1024) / 1024
    return np.where(abs(numbers - short) <= 1e-14 * abs(short), short, numbers)
