"""The normal equations of a fitted synthesis, and their solution at one price of noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from graphs._derive.lanes import Lane, coupling

_MOST_VALUES = 1 << 25
_OUTSIDE = 10.0  # the price of error outside the band, over that of noise
_STRAY = 100.0  # and that of what a single channel adds as aliasing, or far from its own frequencies
_NEAR = 0.01  # the share of its peak power down to which a channel has frequencies of its own
_CEILING, _CEILING_MET = 10 ** (0.5 / 20), 10 ** (0.7 / 20)  # on the round trip's gain at any frequency
_MOST_CUTS = 30


class TooLargeError(ValueError):
    """The equations would not fit in memory, or take many minutes."""


class Goal(NamedTuple):
    """What is to come back: x[n − `delay`], through filters of at most `taps`.

    `bands` are pairs of edges in cycles per sample. If `real`, the input is real and so is the output.
    The fit aims no lower than an error of `enough_db`, and spends the rest on being robust.
    Unless that error is `required`, it stops short where the noise gain would be high.
    """

    delay: int
    taps: int
    bands: Sequence[tuple[float, float]]
    real: bool
    enough_db: float
    required: bool = False


class Equations:
    """The error for the weights w is 1 − 2·cross @ w + w @ gram @ w.

    There is one `gram` and one `cross` for noise in the band, and one of each for white noise.
    """

    def __init__(self, lanes: list[Lane], goal: Goal) -> None:
        from scipy import fft

        self._lanes, self._real = lanes, goal.real
        reach = max(goal.delay, *(lane.start + len(lane.basis) for lane in lanes))
        size = fft.next_fast_len(2 * (max(len(lane.taps) for lane in lanes) + reach) + 256)
        if size * len(lanes) > _MOST_VALUES:
            raise TooLargeError(
                f"its {len(lanes)} channels would have to be followed for {size // 2:,} samples"
            )
        f = np.fft.fftfreq(size)
        inside = np.any([(f > low - 1 / size) & (f < high + 1 / size) for low, high in goal.bands], axis=0)
        inputs = np.array([np.ones(size)] if inside.all() else [inside / inside.mean(), np.ones(size)])
        self._spectra = [fft.fft(lane.taps, size) for lane in lanes]
        ends = np.cumsum([0, *(lane.unknowns for lane in lanes)])
        self._places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._grams, self._cross = (
            np.zeros((len(inputs), ends[-1], ends[-1])),
            np.zeros((len(inputs), ends[-1])),
        )
        self._noise = np.zeros(ends[-1])
        order = sorted(range(len(lanes)), key=lambda k: len(lanes[k].taps))
        for rank, k in enumerate(order):
            lane, here = lanes[k], self._places[k]
            heard = [self._heard(lane, power * self._spectra[k]) for power in inputs]
            lags = goal.delay - lane.start - np.arange(len(lane.basis))
            for cross, own in zip(self._cross, heard, strict=True):
                cross[here] = np.kron(lane.units, own[lags % size] @ lane.basis / lane.factor).real
            halved = 2 if goal.real and lane.complex else 1  # the real part has half of complex noise
            self._noise[here] = np.sum(abs(lane.taps) ** 2) / (lane.factor * halved)
            for j in order[: rank + 1]:
                for gram, own in zip(self._grams, heard, strict=True):
                    block, there = self._block(lane, own, lanes[j]), self._places[j]
                    gram[here, there], gram[there, here] = block, block.T
        self._strays = [self._stray(*pair) for pair in zip(lanes, self._spectra, strict=True)]

    @staticmethod
    def _heard(lane: Lane, spectrum: Array) -> Array:
        """The lane's filter, after its spectrum was weighted by the power of the input."""
        from scipy import fft

        taps = np.asarray(fft.ifft(spectrum))
        return taps if lane.complex else taps.real

    def _stray(self, lane: Lane, spectrum: Array) -> Array:
        """The `gram` of all that one lane adds to the output, less what belongs at its own frequencies."""
        power = abs(spectrum) ** 2
        power = power + _mirrored(power) if self._real else power
        near, undecimated = power / (power + _NEAR * power.max()), lane._replace(factor=1)
        wanted = self._block(undecimated, self._heard(lane, near * spectrum), undecimated) / lane.factor**2
        return self._block(lane, self._heard(lane, spectrum), lane) - wanted

    def _block(self, first: Lane, heard: Array, second: Lane) -> Array:
        """The part of a `gram` between two lanes."""

        def part(conjugate: bool) -> Array:
            products = coupling(first, heard, second, conjugate)
            units = np.outer(first.units, second.units.conj() if conjugate else second.units)
            return np.vstack([np.hstack([(unit * products).real for unit in row]) for row in units])

        if self._real and first.complex and second.complex:  # Re a · Re b = Re(a·b* + a·b) / 2
            return np.asarray((part(True) + part(False)) / 2)
        return part(True)

    def solve(self, price: float) -> Array:
        """The weights of least cost, when noise has this price against error in the band.

        Wherever the gain peaks above the ceiling, a linear limit cuts it.
        """
        from scipy.linalg import cho_factor, cho_solve, solve_triangular
        from scipy.optimize import nnls

        system = self._grams[0] + price * _OUTSIDE * self._grams[-1]
        system[np.diag_indices(len(system))] += price * self._noise
        for here, stray in zip(self._places, self._strays, strict=True):
            system[here, here] += price * _STRAY * stray
        factors = cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        weights = free = cho_solve(
            factors, self._cross[0] + price * _OUTSIDE * self._cross[-1], check_finite=False
        )
        cuts, excess = np.zeros((len(free), 0)), np.zeros(0)
        for _ in range(_MOST_CUTS):
            gains = self._gains(weights)
            sizes = abs(gains)
            tops = (sizes > _CEILING_MET) & (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
            peaks = np.flatnonzero(tops[: len(tops) // 2 + 1] if self._real else tops)
            if not len(peaks):
                break
            peaks = peaks[np.argsort(-sizes[peaks])[:_MOST_CUTS]]
            rows = (self._slopes(peaks) * np.exp(-1j * np.angle(gains[peaks]))).real
            cuts = np.hstack([cuts, solve_triangular(factors[0], rows, lower=True, check_finite=False)])
            excess = np.r_[excess, free @ rows - _CEILING]
            # The nearest point within linear limits, by Lawson and Hanson's least-distance programming.
            norms = np.linalg.norm(cuts, axis=0)
            scale = abs(excess / norms).max()
            table = np.vstack([-cuts, excess / scale]) / norms
            missing = table @ nnls(table, np.eye(1, len(table), len(free))[0], maxiter=30 * len(excess))[0]
            step = scale * missing[:-1] / (1 - missing[-1])
            weights = free + solve_triangular(factors[0], step, lower=True, trans="T", check_finite=False)
        return np.asarray(weights)

    def _gains(self, weights: Array) -> Array:
        """The alias-free response of the round trip, at the frequencies of the spectra."""
        from scipy import fft

        parts = zip(self.filters(weights), self._spectra, self._lanes, strict=True)
        total = np.asarray(sum(fft.fft(taps, len(h)) * h / lane.factor for taps, h, lane in parts))
        return (total + _mirrored(total).conj()) / 2 if self._real else total

    def _slopes(self, bins: Array) -> Array:
        """What each unknown adds to `_gains` at these bins."""
        rows = []
        for lane, spectrum in zip(self._lanes, self._spectra, strict=True):
            waves = np.exp(
                -2j * np.pi * np.outer(lane.start + np.arange(len(lane.basis)), bins) / len(spectrum)
            )
            own = np.kron(lane.units[:, None], lane.basis.T @ waves * spectrum[bins])
            if self._real:
                opposite = np.kron(lane.units[:, None], lane.basis.T @ waves.conj() * spectrum[-bins])
                own = (own + opposite.conj()) / 2
            rows.append(own / lane.factor)
        return np.vstack(rows)

    def filters(self, weights: Array) -> list[Array]:
        return [lane.synthesis(weights[here]) for lane, here in zip(self._lanes, self._places, strict=True)]

    def error_db(self, weights: Array) -> float:
        error = 1 - 2 * self._cross[0] @ weights + weights @ self._grams[0] @ weights
        return 10 * math.log10(max(error, 1e-14))  # less than that is lost in the rounding of this sum

    def noise_db(self, weights: Array) -> float:
        return 10 * math.log10(max(self._noise @ weights**2, 1e-30))


def _mirrored(spectrum: Array) -> Array:
    """The spectrum at −f."""
    return np.roll(spectrum[::-1], 1)
