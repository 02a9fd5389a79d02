"""The zeros that a symmetric filter has on the unit circle, with their orders.

A root finder scatters a zero of order m over a ring of radius ε^(1/m). Here a zero is recognized instead by
how many moments of the taps vanish at its frequency, which rounding hardly disturbs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array

_ROUNDING = 2e-15  # of the norm of the taps: a smaller moment counts as zero
_HIGHEST_ORDER = 128
_POINTS_PER_TAP = 64  # of the grid on which minima are looked for
_NEWTON_STEPS = 30


class Zero(NamedTuple):
    """A zero at exp(jω) for ω from 0 to π, together with its conjugate."""

    omega: float
    order: int

    @property
    def real(self) -> bool:
        return self.omega in (0, np.pi)

    @property
    def section(self) -> Array:
        """The shortest real filter that has this zero once."""
        cosine = np.cos(self.omega)
        return np.array([1, -cosine] if self.real else [1, -2 * cosine, 1])


def polynomials(length: int, count: int) -> Array:
    """Return rows that are orthonormal polynomials in the tap's index, of the degrees below `count`."""
    n = np.arange(length) - (length - 1) / 2
    rows = np.full((min(count, length), length), length**-0.5)
    for degree in range(1, len(rows)):
        row = n * rows[degree - 1]
        for _ in range(2):  # the second pass removes what rounding left of the lower degrees
            row = row - rows[:degree] @ row @ rows[:degree]
        rows[degree] = row / np.linalg.norm(row)
    return rows


class Moments:
    """The moments of symmetric taps about any frequency. The first m vanish at a zero of order m."""

    def __init__(self, taps: Array) -> None:
        self._taps = taps / np.linalg.norm(taps)
        self._n = np.arange(len(taps)) - (len(taps) - 1) / 2
        self._rows = polynomials(len(taps), _HIGHEST_ORDER + 1) * self._taps

    def real_zeros(self) -> list[Zero]:
        """Return the zeros at z = 1 and z = −1."""
        zeros = []
        for omega, sign in (0.0, 1.0), (np.pi, -1.0):
            vanishing = abs(self._rows @ sign ** np.arange(len(self._n))) <= _ROUNDING
            zeros.append(Zero(omega, int(np.argmin(np.append(vanishing, False)))))
        return [zero for zero in zeros if zero.order]

    def touching_zeros(self, *, dips: bool) -> list[Zero]:
        """Return the zeros between 0 and π at which the response comes down to zero and goes up again.

        With `dips`, a minimum below zero counts as a double zero. The number of taps must be odd.
        """
        from scipy.signal import find_peaks

        size = 1 << (_POINTS_PER_TAP * len(self._n)).bit_length()
        half = self._taps[len(self._n) // 2 :]
        response = 2 * np.fft.rfft(half, size).real - half[0]
        # Where only rounding is left the response is made flat, so that it has one minimum, in the middle.
        floor = _ROUNDING * len(self._n) ** 0.5
        minima = find_peaks(-np.where(abs(response) < floor, 0, response), prominence=floor)[0]
        zeros = [self._zero_near(2 * np.pi * k / size, dips) for k in minima]
        return [zero for zero in zeros if zero.order]

    def _zero_near(self, omega: float, dips: bool) -> Zero:
        zero = Zero(omega, 0)
        for order in range(2, len(self._rows), 2):
            omega = self._root(order - 1, zero.omega)
            moments = self._rows[:order] @ np.exp(1j * omega * self._n)
            dipping = dips and order == 2 and moments[0].real < 0
            if not 0 < omega < np.pi or not (dipping or abs(moments).max() <= _ROUNDING):
                break
            zero = Zero(omega, order)
        return zero

    def _root(self, degree: int, omega: float) -> float:
        """Return the nearby frequency at which the moment of an odd degree vanishes, by Newton's method."""
        row, reach = self._rows[degree], 1 / len(self._n)
        for _ in range(_NEWTON_STEPS):
            value, slope = row @ np.sin(omega * self._n), row @ (self._n * np.cos(omega * self._n))
            if abs(value) < _ROUNDING / 16 or not slope:
                break
            omega -= float(np.clip(value / slope, -reach, reach))
        return omega
