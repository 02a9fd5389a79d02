"""The channels of a graph: their names, where they lie in frequency, and the axis that suits them."""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import Array
from flow._analysis.model.demodulation import seldom_repeating
from flow._analysis.model.view import Names, View
from flow._analysis.response.frequency import cycles, delays, gains
from flow._analysis.response.tones import Tones
from flow._errors import GraphError, quoted
from flow.plot._axes import subscript

Band = tuple[float, float]
Chosen = int | Sequence[int] | None

_CROWD = 100  # more channels than this cannot be told apart across a page
_CLOSE_UP = 16
_MOST_KEPT = 1 << 21  # gains
_LONGEST_DELAY = 1 << 22  # samples
_SMALL_STEP = 0.01  # of a band, or of the frequency step over which the longest path turns once
_MOST_PRODUCTS = 1 << 29  # for the gains on a whole grid, which then take about a second
_LONG_PERIOD = 64  # samples of an output that is put together from a low rate
_FEWEST_POINTS, _POINTS_PER_BAND = 256, 6  # in a grid that has had to be thinned


class Passbands(NamedTuple):
    """Per channel: the peak gain, and the half-power band round it, in cycles per sample."""

    peak: Array
    low: Array
    high: Array
    mirrored: Array  # whether the magnitude is the same at −f

    @property
    def center(self) -> Array:
        return np.asarray((self.low + self.high) / 2)


class _Split(NamedTuple):
    """Channels that are measured in two parts: the quick ones, and the costly ones."""

    parts: list[Channels]
    costly: Array  # for each channel, whether it is in the second part

    def joined(self, values: Sequence[Array]) -> Array:
        """Return the values of both parts in the order of the channels."""
        result = np.concatenate(values)
        result[~self.costly], result[self.costly] = values
        return result


@dataclass
class _Known:
    """What has been measured of some channels. Several plots of one graph need much the same."""

    grid: Array | None = None
    passbands: Passbands | None = None
    gains: tuple[Array, Array] | None = None  # rising frequencies, and every channel's gain at each


_KNOWN: weakref.WeakKeyDictionary[object, dict[object, _Known]] = weakref.WeakKeyDictionary()
"""For the graph that was plotted last, by input, outputs and type."""


class Channels:
    """The lanes of every output in turn, of a graph or of a bank's analysis.

    With a vector input there is a channel from each input lane to each output lane.
    """

    def __init__(self, subject: Any, input: str | None, output: Names, dtype: DTypeLike) -> None:
        graph = getattr(subject, "analysis", subject)
        self.view = view = View(graph, input, output, dtype)
        signals = [name for name in view.targets if name not in view.sides]
        if output is None and 0 < len(signals) < len(view.targets):
            self.view = view = View(graph, input, signals, dtype)
        self.labels: list[str] = []
        rates, sources = [], view.source.shape.lanes
        for name, wire in view.targets.items():
            for lane, source in np.ndindex(wire.shape.lanes, sources):
                label = name if wire.shape.width is None else f"{name}[{lane}]"
                self.labels.append(label + f" from {view.input}[{source}]" * (sources > 1))
                rates.append(float(view.rate(wire)))
        if len(view.targets) == 1 < len(rates) and sources == 1:
            self.labels = [f"H{subscript(k)}" for k in range(len(rates))]
        self.rates, self.count = np.array(rates), len(rates)
        self.nyquist = max(1.0, *rates) / 2
        if (diagram := view.blocks.diagram) not in _KNOWN:
            _KNOWN.clear()
        key = view.input, tuple(view.targets), view.dtype
        self._known = _KNOWN.setdefault(diagram, {}).setdefault(key, _Known())
        self.real = not any(wire.shape.complex for wire in view.targets.values())

    @cached_property
    def linear(self) -> View:
        if self.view.sides and self.view.nonlinear:
            raise GraphError(
                f"{self.view.graph!r} changes with its input '{next(iter(self.view.sides))}', so it has no "
                f"one response: {quoted(self.view.nonlinear)} may be nonlinear. "
                "Plot the bank without switching",
                self.view.nonlinear,
            )
        return self.view.one_input().linear()

    @cached_property
    def tones(self) -> Tones:
        view = self.linear
        if seldom_repeating(view):  # taking those out changes a view, so it gets one of its own
            return Tones.following(View(view.graph, view.input, list(view.targets), view.dtype))
        return Tones(view)

    def chosen(self, channels: Chosen) -> Array:
        """The indices asked for, checked; all of them for None."""
        if channels is None:
            return np.arange(self.count)
        try:
            indices = [operator.index(k) for k in np.ravel(channels)]
        except TypeError:
            indices = []
        if not indices or not all(-self.count <= k < self.count for k in indices):
            raise ValueError(f"channels are numbered from 0 to {self.count - 1}; got {channels!r}")
        return np.asarray(np.array(indices) % self.count)

    def pieces(self, f: Array) -> Iterator[Array]:
        """The complex gains (frequencies, channels), a few frequencies at a time to bound memory."""
        for part in self._parts(f):
            known, values = self._known.gains or (np.zeros(0), np.zeros((0, self.count), complex))
            if len(new := np.setdiff1d(part, known)):
                order = np.argsort(known := np.concatenate([known, new]))
                known, values = known[order], np.concatenate([values, self._measure(gains, new)])[order]
                self._known.gains = (known, values) if values.size <= _MOST_KEPT else None
            yield values[np.searchsorted(known, part)]

    def _parts(self, f: Array) -> list[Array]:
        return np.array_split(f, 1 + (len(f) * self.count >> 20))

    def _measure(self, measure: Callable[[Tones, Array], list[Array]], f: Array) -> Array:
        return np.hstack([h.reshape(len(f), -1) for h in measure(self.tones, f)])

    def gains(self, f: Array, chosen: Array) -> Array:
        return np.concatenate([h[:, chosen] for h in self.pieces(f)])

    def delays(self, f: Array, chosen: Array) -> tuple[Array, Array]:
        """The gains of some channels, and their group delays in input samples."""
        found = [self._measure(delays, part)[:, chosen] for part in self._parts(f)]
        return self.gains(f, chosen), np.concatenate(found)

    def center_delays(self) -> Array:
        """Each channel's group delay at its own center, from its phase just on either side.

        `delays` would also work out every other channel's there, which is slow at their zeros.
        """
        if self._split is not None:
            return self._split.joined([part.center_delays() for part in self._split.parts])
        bands = self.passbands
        step = _SMALL_STEP * np.minimum(bands.high - bands.low, 1 / (1 + self.view.window[1]))
        with np.errstate(all="ignore"):
            below, above = (np.diag(self.gains(bands.center + d, self.chosen(None))) for d in (-step, step))
            found = np.angle(below / above) / (4 * np.pi * step)
        return np.asarray(np.clip(np.nan_to_num(found, posinf=0), 0, _LONGEST_DELAY))

    @property
    def grid(self) -> Array:
        """Frequencies from 0 to Nyquist that show every band, and if affordable every lobe and resonance."""
        if self._known.grid is None:
            self._known.grid = self._affordable(self._full_grid)
        return self._known.grid

    @cached_property
    def _full_grid(self) -> Array:
        work = self.count * self.view.window[1]
        density = 16 if work < 1 << 12 else 6 if work < 1 << 18 else 2
        return np.unique(np.abs(self.tones.grid(density)))

    @cached_property
    def _costly(self) -> list[str]:
        """The outputs whose long periods make a full grid too slow, in a graph without resonances."""
        if not self.view.finite or len(self._full_grid) * self.tones.effort <= _MOST_PRODUCTS:
            return []
        repeats = zip(self.tones.periods, self.view.targets.items(), strict=True)
        return [name for period, (name, y) in repeats if period * self.view.rate(y) >= _LONG_PERIOD]

    @cached_property
    def _split(self) -> _Split | None:
        """The quick and the costly outputs, if there are both, so that the costly need fewer frequencies."""
        view = self.view
        quick = [name for name in view.targets if name not in self._costly]
        if not quick or not self._costly or self.rates.max() > 1:
            return None
        parts = [Channels(view.graph, view.input, names, view.dtype) for names in (quick, self._costly)]
        parts[0]._known.grid = self.grid
        lanes = [y.shape.lanes * view.source.shape.lanes for y in view.targets.values()]
        return _Split(parts, np.repeat([name in self._costly for name in view.targets], lanes))

    def _affordable(self, grid: Array) -> Array:
        """Thin the grid if some outputs are costly.

        Enough points are left for the channels, whether they are spread evenly in hertz or in octaves.
        """
        if not self._costly:
            return grid
        count = _FEWEST_POINTS + _POINTS_PER_BAND * self.count
        kept = np.append(np.linspace(0, len(grid) - 1, count), np.geomspace(1, len(grid) - 1, 2 * count))
        return np.asarray(grid[np.unique(kept.round().astype(int))])

    @property
    def passbands(self) -> Passbands:
        self._known.passbands = self._known.passbands or self._passbands()
        return self._known.passbands

    def _passbands(self) -> Passbands:
        if self._split is not None:
            fields = zip(*(part.passbands for part in self._split.parts), strict=True)
            return Passbands(*map(self._split.joined, fields))
        f = np.concatenate([-self.grid[:0:-1], self.grid])
        with np.errstate(all="ignore"):
            size = np.concatenate([np.abs(h) for h in self.pieces(self.grid if self.real else f)])
        size[~np.isfinite(size)] = 0  # at a pole on the unit circle
        size = np.concatenate([size[:0:-1], size]) if self.real else size
        rows = [_passband(f, np.ascontiguousarray(column)) for column in size.T]
        return Passbands(*map(np.array, zip(*rows, strict=True)))

    @cached_property
    def one_sided(self) -> bool:
        """Whether the negative frequencies hold no channel of their own, as in a bank for real input."""
        bands = self.passbands
        slack = 0.1 * (bands.high - bands.low)
        positive = bands.mirrored | (bands.center > -slack) | (bands.center < slack - self.nyquist)
        return bool(positive.all() and (self.count > 1 or bands.mirrored.all()))

    @cached_property
    def _inner(self) -> Array:
        """The distinct centers strictly between 0 and Nyquist, rising."""
        center = np.unique(self.passbands.center.round(9))
        return np.asarray(center[(center > 1e-8) & (center < self.nyquist * 0.999)])

    def logarithmic(self, log: bool | None, band: Band | None) -> bool:
        """`log`, or else whether the channels are spread more evenly in octaves than in hertz."""
        if log is not None:
            return log
        if band is not None and np.min(band) <= 0:
            return False
        center = self._inner
        if not self.one_sided or len(center) < 4 or center[-1] < 6 * center[0]:
            return False
        steps, ratios = np.diff(center), np.diff(np.log(center))
        return bool(ratios.std() / ratios.mean() < 0.7 * steps.std() / steps.mean())

    def whole(self, log: bool) -> Band:
        """The frequency axis that holds every channel."""
        if not log:
            return 0.0 if self.one_sided else -self.nyquist, self.nyquist
        inner = self._inner
        return inner[0] / 2.5 if len(inner) > 1 else min([self.nyquist / 500, *inner / 10]), self.nyquist

    def shown(self, channels: Chosen, band: Band | None, fs: float, log: bool) -> tuple[Array, Band]:
        """The channels to draw and the band to draw them over: a close-up if there is a crowd."""
        chosen, bands = self.chosen(channels), self.passbands
        center = bands.center
        if band is not None:
            low, high = checked_band(band, fs, log)
        elif self.count <= _CROWD:
            return chosen, self.whole(log)
        else:
            close = chosen
            if channels is None:
                order = np.flatnonzero(center > -1e-9)
                order = order[np.argsort(center[order], kind="stable")] if len(order) else chosen
                close = order[max(0, len(order) - _CLOSE_UP) // 2 * log :][:_CLOSE_UP]
            margin = (bands.high - bands.low)[close].max() * (0 if channels is None else 6)
            least, most = self.whole(log)
            low, high = (
                max(bands.low[close].min() - margin, least),
                min(bands.high[close].max() + margin, most),
            )
            low, high = (low, high) if low < high else (least, most)
            if channels is None:
                return np.sort(close), (low, high)
        if channels is None and self.count > _CLOSE_UP:
            images = center, np.where(bands.mirrored, -center, center), center - 2 * self.nyquist
            reach = (bands.high - bands.low) / 2
            inside = np.any([(c + reach >= low) & (c - reach <= high) for c in images], axis=0)
            chosen = chosen[inside] if inside.any() else chosen
        return chosen, (low, high)

    def frequencies(self, band: Band, log: bool, *, lobes: bool = True) -> Array:
        """Enough points for smooth curves over `band`, with or without every side lobe."""
        even = np.geomspace(*band, 1201) if log else np.linspace(*band, 1201)
        fine = np.concatenate([-self.grid, self.grid]) if lobes else self.passbands.center
        return np.unique(np.concatenate([even, fine[(fine > band[0]) & (fine < band[1])]]))


def checked_band(band: Band, fs: float, log: bool) -> Band:
    """The user's `band` in cycles per sample."""
    edges = cycles(band, fs)
    if edges.shape != (2,) or edges[0] >= edges[1] or (log and edges[0] <= 0):
        rule = "0 < low < high on a log axis" if log else "low < high"
        raise ValueError(f"band must be (low, high) with {rule}; got {band!r}")
    return float(edges[0]), float(edges[1])


def checked_range(range_db: float) -> float:
    """The user's `range_db`."""
    if not 0 < range_db < np.inf:
        raise ValueError(f"range_db must be a positive number of dB, not {range_db!r}")
    return range_db


def _passband(f: Array, size: Array) -> tuple[float, float, float, bool]:
    """One entry of `Passbands`, from magnitudes at `f`, which runs from −Nyquist to Nyquist."""
    peak, nyquist = float(size.max()), f[-1]
    mirrored = bool(np.abs(size - size[::-1]).max() <= 1e-6 * peak)
    top = int((size * (f >= 0) if mirrored else size).argmax())
    edge = peak * 0.5**0.5
    if size.min() >= edge:
        return peak, -nyquist, nyquist, mirrored
    # A band may reach round past Nyquist.
    f = np.concatenate([f[:-1] - 2 * nyquist, f[:-1], f + 2 * nyquist])
    top, size = top + len(size) - 1, np.concatenate([size[:-1], size[:-1], size])
    below, above = top - int((size[top::-1] < edge).argmax()), top + int((size[top:] < edge).argmax())
    low = np.interp(edge, size[[below, below + 1]], f[[below, below + 1]])
    high = np.interp(edge, size[[above, above - 1]], f[[above, above - 1]])
    turn = -2 * nyquist * np.round((low + high) / (4 * nyquist) - 1e-6)  # Nyquist counts as positive
    return peak, float(low + turn), float(high + turn), mirrored
