"""Impulse responses of graphs with poles on the unit circle, such as CIC filters.

A simulation cannot tell whether zeros cancel such poles: they keep its rounding errors for ever, and
an integrator makes them grow. So the response is transformed back from the frequency response,
whose errors are checked.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from blocks.model import Array
from flow._analysis.model.demodulation import demodulate, seldom_repeating
from flow._analysis.model.view import View
from flow._analysis.poles.stability import ON_CIRCLE, lasting, loop_modes
from flow._analysis.response.sweep import Sweep
from flow._analysis.response.tones import Tones
from flow._errors import GraphError, quoted

_BUDGET = 1 << 30  # products
_MOST_VALUES = 1 << 24
_LONGEST_SIMULATED = 1 << 20  # samples in a period, past which an envelope stands in for a real wire
_OFFSET = 0.40625  # of a step: keeps the frequencies clear of poles at simple fractions
_ACCURACY = 1e-11  # of the peak
_FADED = 1e-13  # of its first size, at which a damped pole's part is over


class Cancelled:
    """The responses of each target, and which of them `ends`, within `length` input samples.

    `_taps[lane][target][d, m, k]` is sample m of the target's own period, on its lane k, for an impulse
    d input samples before that sample's time, rounded down.
    """

    def __init__(self, tones: Tones) -> None:
        self._tones, view = tones, tones.view
        self._rates = [view.rate(wire) for wire in view.targets.values()]
        self._sweeps = [Sweep(tones, lane, accuracy=_ACCURACY) for lane in range(view.source.shape.lanes)]
        self._held = sum(tones.wire_rows[wire].size for wire in view.targets.values())
        poles = np.unique(tones.images(tones.poles.imag == 0, 1).real)
        self._afford(len(poles))
        self.ends = np.ones(len(view.targets), bool)
        for sweep in self._sweeps if len(poles) else ():
            self.ends &= [np.isfinite(y).all() for y in sweep.samples(poles)]
        self.length = 0
        self._taps: list[list[Array]] = []
        self._noise = np.zeros(len(self.ends))
        if self.ends.any():
            self._follow()

    def _afford(self, count: int) -> None:
        count *= len(self._sweeps)
        if count * self._tones.effort > _BUDGET or count * self._held > _MOST_VALUES:
            raise too_lasting(self._tones.view)

    def _follow(self) -> None:
        """Transform back from enough frequencies that the last third of every response is only noise."""
        tones = self._tones
        damping = 2 * np.pi * tones.poles.imag
        fading = -math.log(_FADED) / damping[damping > 0].min(initial=math.inf)
        count = 1 << math.ceil(math.log2(1.5 * (tones.view.window[1] + fading) + 16))
        while True:
            self._afford(count)
            self._taps = [self._transformed(sweep, count) for sweep in self._sweeps]
            sizes = np.max([[np.abs(g).max(axis=(1, 2)) for g in own] for own in self._taps], axis=0)
            tail, peak = sizes[:, -count // 3 :].max(axis=1), sizes.max(axis=1)
            if (tail <= _ACCURACY * peak).all():
                break
            count *= 2
        self._noise = 8 * np.maximum(tail, 1e-16 * peak)
        loud = np.flatnonzero((sizes > self._noise[:, None]).any(axis=0))
        self.length = int(loud.max(initial=0)) + 1
        for own in self._taps:
            for g, noise in zip(own, self._noise, strict=True):
                g[np.abs(g) <= noise] = 0

    def _transformed(self, sweep: Sweep, count: int) -> list[Array]:
        """The taps of each target, from the response at `count` even frequencies."""
        steps, taps = np.arange(count), []
        f = (steps + _OFFSET) / count
        for y, rate, ends in zip(sweep.samples(f), self._rates, self.ends, strict=True):
            late = np.arange(y.shape[1]) * rate.denominator % rate.numerator / rate.numerator
            y = y * np.exp(2j * np.pi * f[:, None] * late)[..., None] if ends else np.zeros_like(y)
            taps.append(np.fft.ifft(y, axis=0) * np.exp(2j * np.pi * _OFFSET * steps / count)[:, None, None])
        return taps

    def sums(self) -> list[Array]:
        """Σ|h[n]| of each target, for each of its samples in a period and each lane."""
        return [
            np.abs(own).sum(axis=(0, 1)) + (0 if ends else np.inf)
            for ends, *own in zip(self.ends, *self._taps, strict=True)
        ]

    def corrected(self, runs: Sequence[Array], phase: int, lane: int) -> list[Array]:
        """Simulated responses to an impulse, put right where they have drifted.

        The rest is kept, because whole numbers go through a simulation exactly.
        """
        results = list(runs)
        for k in np.flatnonzero(self.ends).tolist():
            y, g, rate = runs[k], self._taps[lane][k], self._rates[k]
            m = np.arange(len(y))
            age = m * rate.denominator // rate.numerator - phase
            right = g[age.clip(0, len(g) - 1), m % g.shape[1]] * ((age >= 0) & (age < len(g)))[:, None]
            right = (right if y.dtype.kind == "c" else right.real).astype(y.dtype)
            close = (np.abs(y - right) <= self._noise[k]) & (age < self.length)[:, None]
            results[k] = np.where(close, y, right)
        return results


def too_lasting(view: View) -> GraphError:
    """The error for a response that cannot be followed until it has died away."""
    blocks = [name for loop in loop_modes(view) for name in loop.blocks] or view.heaviest
    return GraphError(
        f"the response through {quoted(blocks)} lasts for too many samples to be followed to its end; "
        "ask impulse_response for a length, or use frequency_response",
        blocks,
    )


def without_mixers(view: View) -> Cancelled | None:
    """The model of the sizes of a view's responses, if it has mixers that are best not unrolled."""
    plain = View(view.graph, view.input, list(view.targets)).linear() if seldom_repeating(view) else None
    if plain is None or not demodulate(plain, envelopes=view.period > _LONGEST_SIMULATED):
        return None
    try:
        return Cancelled(Tones(plain))
    except GraphError:
        return None


def cancelled(view: View) -> Cancelled | None:
    """The model of a view that has poles on the circle. None if it has none, or is too large for one."""
    if view.finite or not any(loop.listed and loop.exceeds(1 - ON_CIRCLE) for loop in loop_modes(view)):
        return None
    if not all(loop.listed for loop in lasting(view).undamped):
        return None
    try:
        return Cancelled(Tones(view))
    except GraphError:
        return None
