"""A synthesis fitted over a band: the choice of its delay and length, its wiring, and its figures."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, coefficients
from flow import Graph
from graphs._derive import wiring
from graphs._derive.analysis import Analysis, Channels, Filtering, as_filters
from graphs._derive.equations import Goal, TooLargeError
from graphs._derive.fitted import UNKNOWNS, Fitted, fitted
from graphs._derive.lanes import time_of_energy

_GOOD_DB = -100.0  # below this error, nothing more elaborate is tried
_LEAST_DB = -135.0  # the normal equations cannot vouch for much less error than this
_WORTH_DB = 6.0  # what a filter for each phase must gain over one for each channel
_MOST_PHASES = 48  # of all channels together, that are given a filter each


class Options(NamedTuple):
    """The arguments of `derive_synthesis` that have these names."""

    real: bool | None
    delay: int | None
    taps: int | None
    error: float | None


class Band(NamedTuple):
    """Two edges in the units of `fs`."""

    low: float
    high: float
    fs: float

    def edges(self, mirrored: bool) -> list[tuple[float, float]]:
        """In cycles per sample, with the same at negative frequencies if `mirrored`."""
        low, high = self.low / self.fs, self.high / self.fs
        return [(low, high), (-high, -low)] if mirrored else [(low, high)]

    def __str__(self) -> str:
        return f"from {self.low:g} to {self.high:g} {'cycles per sample' if self.fs == 1 else 'Hz'}"


def checked_band(band: tuple[float, float], fs: float) -> Band:
    edges = coefficients(band, "band", (1,), real=True)
    if len(edges) != 2 or edges[0] >= edges[1]:
        raise ValueError(f"band must be (low, high), with low under high, not {band}")
    if abs(edges).max() > fs / 2:
        cure = "give it in cycles per sample, or give the sample rate with fs=" if fs == 1 else "lower it"
        raise ValueError(f"the band {band} goes past half the sample rate, {fs / 2:g}; {cure}")
    return Band(float(edges[0]), float(edges[1]), fs)


def fitted_synthesis(
    system: Analysis, band: Band | None, options: Options, name: str
) -> tuple[Graph, int, Fitted]:
    """The synthesis, its delay, and what it achieves."""
    parts, real, delay, taps, error = system.filters, options.real, options.delay, options.taps, options.error
    real_filters = not any(np.iscomplexobj(part.taps) for part in parts)
    if real is None:
        real = not system.takes_complex or (not real_filters and _one_sided(parts))
        mirrored = real or band is None or band.low >= 0
    else:
        mirrored = real
    bands = [(-0.5, 0.5)] if band is None else band.edges(mirrored)
    delay = _ample_delay(parts, bands) if delay is None else delay
    period = max(part.factor for part in parts)
    lanes = sum(len(part.taps) for part in parts)
    taps = max(3 * delay + 2 * period, min(UNKNOWNS // lanes, 512), 64) if taps is None else taps
    # Real filters that give back real input give back complex input too.
    real_fit = real or (real_filters and (mirrored or band is None))
    enough_db = _LEAST_DB if error is None else error
    goal = Goal(delay, taps, bands, real_fit, enough_db, required=error is not None)
    fit = fitted(parts, goal)
    if fit.error_db > max(_GOOD_DB, goal.enough_db) and lanes < system.rows <= _MOST_PHASES and system.small:
        # Where the rates differ, aliasing may cancel only if a filter changes from sample to sample.
        phases = as_filters(system.channels, system.matrices, merge=False)
        with contextlib.suppress(TooLargeError):
            if (finer := fitted(phases, goal)).error_db < fit.error_db - _WORTH_DB:
                parts, fit = phases, finer
    graph = wired(system.channels, parts, fit, real and system.complex_channels, name)
    graph.steps = ("the synthesis is FIR, fitted by least squares", wiring.gives_back(real))
    return graph, delay, fit


def wired(ports: Sequence[Channels], parts: Sequence[Filtering], fit: Fitted, real: bool, name: str) -> Graph:
    """The graph of a fitted synthesis, in polyphase form."""
    pairs = zip(parts, fit.taps, strict=True)
    branches = [wiring.Branch(part.channels, part.phase, part.factor, taps) for part, taps in pairs]
    used = [branch for branch in branches if branch.taps.any()] or branches
    return wiring.fir_graph(ports, used, wait=0, real=real, name=name, polyphase=True)


def figures(fit: Fitted, band: Band | None) -> str:
    """The note of a bank with a fitted synthesis."""
    gain = f"a noise gain of {fit.noise_db:.1f} dB"
    if band is None:
        return f"this approximation has {gain} and an error of {fit.error_db:.1f} dB"
    return f"it gives back what lies {band}, with {gain} (error {fit.error_db:.1f} dB)"


def noise_gain_db(matrices: Array, taps: Array, real_parts: bool) -> float:
    """The output's noise over the input's power, if each row of E has white noise as strong as itself."""
    powers = (abs(matrices) ** 2).sum(axis=(0, 2))
    if real_parts:  # the real part has half of complex noise
        powers = np.where(abs(matrices.imag).max(axis=(0, 2)) > 1e-14 * np.sqrt(powers), powers / 2, powers)
    return 10 * math.log10(max(powers @ (abs(taps) ** 2).sum(axis=0) / matrices.shape[2], 1e-30))


def _powers(taps: Array) -> tuple[Array, Array]:
    """Frequencies, and the share of a filter's energy at each."""
    power = abs(np.fft.fft(taps, 1 << max(len(taps), 512).bit_length())) ** 2
    return np.fft.fftfreq(len(power)), power / power.sum()


def _rows(parts: Sequence[Filtering]) -> list[Array]:
    return [taps for part in parts for taps in part.taps if taps.any()]


def _one_sided(parts: Sequence[Filtering]) -> bool:
    """Whether the channels lie mostly at positive frequencies, or mostly at negative ones."""
    sides = [power @ np.sign(f) for f, power in map(_powers, _rows(parts))]
    return bool(abs(np.mean(sides)) > 0.3)


def _ample_delay(parts: Sequence[Filtering], bands: Sequence[tuple[float, float]]) -> int:
    """A delay by which the channels in the band have given up nearly all that they will."""
    rows, shares = _rows(parts), []
    for f, power in map(_powers, rows):
        shares.append(sum(power[(f >= low) & (f <= high)].sum() for low, high in bands))
    inside = [taps for taps, share in zip(rows, shares, strict=True) if share >= 0.1 * max(shares)]
    return max(32, max(part.factor for part in parts) + max(time_of_energy(taps, 1e-4) for taps in inside))
