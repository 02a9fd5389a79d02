"""The shape of each channel of a bank: width, side lobes, stop band and crossover."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, printable, sample_rate
from flow._analysis.banks.halves import warn_of_round_trip
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.view import Names, Subject, View, decibels
from flow._analysis.response.frequency import channel_gains, cycles
from flow._analysis.response.grid import channel_count, circle_grid
from flow._analysis.response.tones import Tones

_FINE, _COARSE = 32, 8  # points on every lobe
_FINE_LIMIT = 1 << 18  # channels times length, below which the fine grid is used
_HALF_POWER = 0.5**0.5
_MIRRORED = 1e-5  # of the peak: how nearly a response must equal its mirror image to count as real
_MOST_RISE = 1.05  # of a crest above the nearest point of the grid; a parabola that says more is misled
_SHOWN = 20  # rows at either end of a long table


@dataclass(frozen=True, repr=False, eq=False)
class ChannelShapes:
    """What `channel_shapes` measured: arrays with one value per channel, NaN where there is none.

    Attenuations are positive dB below the channel's own peak.

    Attributes
    ----------
    center, bandwidth
        The middle and the width of the band within 3 dB (half power) of the peak.
    peak_db
        The largest gain.
    sidelobe_db
        The least attenuation outside the main lobe, which ends at the first minima past 6 dB.
    stopband_db
        The least attenuation at `stopband` or more from the center.
    crossover, crossover_db
        Where the next channel up in frequency becomes the stronger, and the attenuation there.
    """

    center: Array
    bandwidth: Array
    peak_db: Array
    sidelobe_db: Array
    stopband_db: Array
    crossover: Array
    crossover_db: Array

    @printable
    def __repr__(self) -> str:
        rows = ["channel" + "".join(f"{name:>14}" for name in vars(self))]
        for k, values in enumerate(zip(*vars(self).values(), strict=True)):
            rows.append(f"{k:7}" + "".join(f"{round(value, 10) + 0.0:14.5g}" for value in values))
        return "\n".join(
            rows if len(rows) <= 2 * _SHOWN + 1 else [*rows[: _SHOWN + 1], "...", *rows[-_SHOWN:]]
        )


@blaming_size
def channel_shapes(
    graph: Subject,
    *,
    stopband: ArrayLike | None = None,
    centers: ArrayLike | None = None,
    fs: float = 1,
    input: str | None = None,
    output: Names = None,
) -> ChannelShapes:
    """Measure every channel of a filter, analysis graph or bank: the lanes of each output in turn.

    A real channel is measured at positive frequencies; its mirror image is no side lobe.

    Parameters
    ----------
    graph : Graph, Block or Bank
    stopband : float or one per channel, optional
        How far from the center the stop band begins, in the units of `fs`.
    centers : float or one per channel, optional
        What to count `stopband` from. By default, the measured centers.
    fs, input, output
        As for `frequency_response`.

    Examples
    --------
    >>> from blocks import FIR
    >>> channel_shapes(FIR(np.ones(240))).sidelobe_db.round(1).tolist()
    [13.3]
    """
    fs = sample_rate(fs, "the sample rate")
    tones = Tones.following(View(getattr(graph, "analysis", graph), input, output).scalar_input())
    warn_of_round_trip(tones.view, output, "channel_shapes")
    count = channel_count(tones.view)
    f, pieces = circle_grid(tones, _FINE if count * tones.view.window[1] < _FINE_LIMIT else _COARSE)
    lobes = [_Lobe(f, magnitude) for magnitude in np.concatenate([np.abs(piece) for piece in pieces]).T]
    center, stop = np.array([lobe.center for lobe in lobes]), np.full(count, np.nan)
    if stopband is not None:
        offsets = _per_channel(stopband, fs, count, "stopband")
        middles = center if centers is None else _per_channel(centers, fs, count, "centers")
        edges = np.abs(channel_gains(tones, np.nan_to_num(np.stack([middles - offsets, middles + offsets]))))
        for k, lobe in enumerate(lobes):
            stop[k] = lobe.stopband(middles[k], offsets[k], edges[:, k, k])
    crossings, order = np.full((count, 2), np.nan), np.argsort(center, kind="stable")
    for low, high in itertools.pairwise(order):
        crossings[low] = lobes[low].crossing(lobes[high])
    widths, peaks, sides = np.array([(x.width, decibels(x.top), x.sidelobe_db) for x in lobes]).T
    return ChannelShapes(center * fs, widths * fs, peaks, sides, stop, crossings[:, 0] * fs, crossings[:, 1])


def _per_channel(values: ArrayLike, fs: float, count: int, what: str) -> Array:
    given = cycles(values, fs)
    if given.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"{what} needs one value, or one for each of {count} channels; got shape {given.shape}"
        )
    return np.broadcast_to(given, count)


@np.errstate(all="ignore")
def _crests(f: Array, magnitude: Array) -> tuple[Array, Array]:
    """The frequency and the height of each local peak, from a parabola through the three nearest points."""
    left, right = np.roll(magnitude, 1), np.roll(magnitude, -1)
    k = np.flatnonzero((magnitude > left) & (magnitude >= right))
    steps = np.diff(f, append=-f[0])
    before, after = steps[k - 1], steps[k]
    rise, fall = (magnitude[k] - left[k]) / before, (magnitude[k] - right[k]) / after
    bend = (rise + fall) / (before + after)
    offset = (rise - bend * before) / (2 * bend)
    heights = magnitude[k] + bend * offset**2
    credible = heights <= _MOST_RISE * magnitude[k]
    return (f[k] + offset)[credible], heights[credible]


class _Lobe:
    """The main lobe of one magnitude response, given round the circle from f[0] = −span/2."""

    def __init__(self, f: Array, magnitude: Array) -> None:
        self.f, self.magnitude, self.span = f, magnitude, -2 * f[0]
        self._crests, self._heights = _crests(f, magnitude)
        self.top = float(max(magnitude.max(), self._heights.max(initial=0.0)))
        self.center = self.width = self.sidelobe_db = math.nan
        mirror = np.interp(-f[1:], f, magnitude)
        with np.errstate(invalid="ignore"):  # a pole on the circle has an infinite gain on both sides
            self.real = bool(np.abs(mirror - magnitude[1:]).max() <= _MIRRORED * self.top)
        if not 0 < self.top < math.inf:
            return
        positive = (f >= 0) | (f == f[0])
        peak = int((np.where(positive, magnitude, 0) if self.real else magnitude).argmax())
        (below, first), (above, last) = self._flank(peak, -1), self._flank(peak, 1)
        self.width = min(above + below, self.span)
        if self.width < self.span:
            center = round(float(self._wrapped(f[peak] + (above - below) / 2)), 9)
            self.center = abs(center) if self.real else center
        sides = self._beyond(f[peak] + (last - first) / 2, (last + first) / 2 + 1e-13)
        if len(sides):
            self.sidelobe_db = -decibels(sides.max() / self.top)

    def _wrapped(self, f: Array) -> Array:
        return np.asarray((f + self.span / 2) % self.span - self.span / 2)

    def _flank(self, peak: int, way: int) -> tuple[float, float]:
        """How far from the peak, going one way, the half-power point and the end of the lobe are."""
        order = (peak + way * np.arange(len(self.f))) % len(self.f)
        level, distance = self.magnitude[order] / self.top, way * (self.f[order] - self.f[peak]) % self.span
        down = np.flatnonzero(level < _HALF_POWER)
        if not len(down):
            return self.span, self.span
        pair = [down[0], down[0] - 1]
        rising = np.flatnonzero((level[:-1] < 0.5) & (level[1:] > level[:-1] * (1 + 1e-6)))
        end = distance[rising[0]] if len(rising) else self.span
        return float(np.interp(_HALF_POWER, level[pair], distance[pair])), float(end)

    def _outside(self, f: Array, center: float, offset: float) -> Array:
        images = [center, -center] if self.real else [center]
        return np.asarray(np.all([np.abs(self._wrapped(f - image)) >= offset for image in images], axis=0))

    def _beyond(self, center: float, offset: float) -> Array:
        """The magnitudes at `offset` or more from the center, on the grid and at the crests between."""
        on_grid = self.magnitude[self._outside(self.f, center, offset)]
        return np.append(on_grid, self._heights[self._outside(self._crests, center, offset)])

    def stopband(self, center: float, offset: float, at_edges: Array) -> float:
        """The least attenuation at `offset` or more from the center, given the magnitudes at just that."""
        edges = at_edges[self._outside(center + np.array([-offset, offset]), center, offset - 1e-12)]
        levels = np.concatenate([self._beyond(center, offset), edges])
        return -decibels(levels.max() / self.top) if len(levels) else math.nan

    def crossing(self, upper: _Lobe) -> tuple[float, float]:
        """Where the `upper` channel becomes the stronger, and the attenuation there."""
        between = np.flatnonzero((self.f >= self.center) & (self.f <= upper.center))
        own = self.magnitude[between]
        lead = own - upper.magnitude[between]
        changes = np.flatnonzero((lead[:-1] > 0) & (lead[1:] <= 0))
        if not len(changes):
            return math.nan, math.nan
        k = changes[own[changes].argmax()]
        f, level = (np.interp(0, -lead[k : k + 2], values[k : k + 2]) for values in (self.f[between], own))
        return float(f), -decibels(float(level) / self.top)
