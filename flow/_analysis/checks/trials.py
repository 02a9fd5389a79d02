"""Long test signals for a round trip, which show what its impulse responses cannot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.checks.distortion import Distortion, measure
from flow._analysis.model.probe import Probe, peak, tolerance, unit_of

_WORD_RANGES = (1 << 31, 1 << 23, 1 << 15, 1 << 11, 1 << 7, 8, 1)  # the magnitudes of whole numbers to try


class Outcome(NamedTuple):
    """What the long signals showed."""

    worst: float  # peak error over peak output, at the worst amplitude
    gain: complex  # the best fit
    error: float  # rms error of that fit, over rms output
    bent_at: float | None  # an amplitude at which superposition fails


class _Trials:
    """Long test signals, each of shape (`time`, lanes), against the delay and gain that impulses showed."""

    def __init__(self, probe: Probe, found: Distortion) -> None:
        self._probe, self._gain, view = probe, found.gain, probe.view
        self._skip = skip = view.window[0]  # a long delay need not be stored
        self.time = probe.noise_time(probe.decay.length - skip, view.period)
        self._delay = found.delay - skip
        self._indices = probe.indices(skip + self.time)

    def through(self, x: Array, size: float = 1.0) -> Array:
        """The output for size · x, over size."""
        signals = self._indices | {self._probe.view.input: size * x}
        return self._probe.run(self._skip + self.time, signals, self._skip)[0] / np.float64(size)

    def _delayed(self, x: Array) -> Array:
        return np.concatenate([np.zeros((self._delay, x.shape[1])), x[: self.time - self._delay]])

    def miss(self, x: Array, y: Array) -> float:
        """How far the output `y` is from the delayed, scaled input `x`."""
        return _gap(y, self._gain * self._delayed(x))

    def fit(self, x: Array, y: Array) -> tuple[complex, float]:
        """The best gain, and the rms error that it leaves."""
        unit = unit_of(y)
        wanted, y = self._delayed(x), y / unit
        gain = complex(np.vdot(wanted, y) / np.vdot(wanted, wanted))
        error = float(np.linalg.norm(y - gain * wanted) / np.linalg.norm(y))
        return gain * unit, error if math.isfinite(error) else 1.0


def _gap(y: Array, wanted: Array) -> float:
    """The largest difference, over the peak of what is wanted."""
    return peak(y - wanted) / (peak(wanted) or 1.0) if peak(wanted) < math.inf else math.inf


@np.errstate(all="ignore")
def on_noise(probe: Probe, found: Distortion, sizes: Sequence[float], tol: float) -> Outcome:
    """Noise and, if the graph may be nonlinear, steps and sums at each of the `sizes`."""
    view, trials = probe.view, _Trials(probe, found)
    x, other = (probe.noise(trials.time, [view.input], seed)[view.input] for seed in (0, 1))
    y = trials.through(x, sizes[0])
    worst, bent_at = trials.miss(x, y), None
    if view.nonlinear:
        both, step = y + trials.through(other, sizes[0]), np.ones_like(x)
        rounding = max(tol, tolerance(None, view.dtype))
        for size in sizes:
            mixed, steady = trials.through(x + other, size), trials.through(step, size)
            worst = max(worst, trials.miss(x + other, mixed), trials.miss(step, steady))
            if bent_at is None:
                bend = max(_gap(mixed, both), _gap(trials.through(x + step, size) - y, steady))
                bent_at = size if bend > rounding else None
    return Outcome(worst, *trials.fit(x, y), bent_at)


@np.errstate(all="ignore")
def on_integers(
    probe: Probe, dtype: np.dtype[Any], sizes: Sequence[float] | None, tol: float
) -> tuple[Distortion, Outcome]:
    """Impulses, and then whole numbers: spread evenly, at random between the extremes, and steady."""
    view, random, limits = probe.view, np.random.default_rng(0), np.iinfo(dtype)
    least, most = max(int(limits.min), -(1 << 31)), min(int(limits.max), (1 << 31) - 1)
    tops = [math.ceil(size) for size in sizes or _WORD_RANGES]
    ranges = list(dict.fromkeys((max(-top, least), min(top, most)) for top in tops))
    found = measure(probe, float(max(ranges[0][1] // 2, 1)))
    trials, fits = _Trials(probe, found), []
    worst, bent_at = 0.0, None
    shape = trials.time, view.source.shape.lanes
    for low, high in ranges:
        x, extremes = random.integers(low, high + 1, shape), random.choice([low, high], shape)
        y, half = trials.through(x), x // 2
        others = extremes, np.full(shape, low), np.full(shape, high)
        miss = max(trials.miss(x, y), *(trials.miss(other, trials.through(other)) for other in others))
        worst = max(worst, miss)
        fits.append(trials.fit(x, y))
        if view.nonlinear and bent_at is None and miss > tol:
            parts = trials.through(half) + trials.through(x - half)
            bent_at = high if _gap(y, parts) > max(tol, tolerance(None, view.dtype)) else None
    return found, Outcome(worst, *max(fits, key=lambda fit: fit[1]), bent_at)
