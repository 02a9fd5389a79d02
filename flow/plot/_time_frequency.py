"""A bank's output as a picture in time and frequency."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, sample_rate
from flow._analysis.response.frequency import cycles
from flow._errors import GraphError
from flow._graph import Graph
from flow.plot._axes import axes, frequency_axis, short, shortened, time_unit
from flow.plot._channels import Band, Channels, checked_band, checked_range
from flow.plot._features import as_amplitude, places

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNEVEN = 2  # how much higher the top rows must be than the bottom ones for the axis to be warped
_OUTSIDE = 100  # how many times its own height a warped axis carries on beyond each end
_MOST_TICKS = 14


def time_frequency(
    graph: Any,
    x: ArrayLike | tuple[ArrayLike, ...],
    ax: Axes | None = None,
    fs: float = 1,
    *,
    log: bool | None = None,
    band: Band | None = None,
    range_db: float = 80,
    align: bool = True,
    centers: ArrayLike | None = None,
    colorbar: bool = True,
) -> Axes:
    """Run a bank's analysis, or a graph, on `x` and show the level of every channel over time.

    Each channel is a row that covers its measured band, and each of its samples a tile as long
    as its own sample period, so channels may differ in rate. Where tiles are smaller than pixels,
    power is averaged along time and the strongest channel is kept along frequency.

    A nonlinear graph, such as a mel spectrogram, has its rows where the filters before its detectors lie.
    Powers and logarithms are recognized by how they grow with the input, and shown in true decibels.

    Parameters
    ----------
    graph : Graph, Block or Bank
    x : array of shape (n,), or a tuple of one array per input
        The signal.
    ax, fs, log, band
        As in `responses`.
    range_db, colorbar
        The span of the colors below the peak, and whether to draw their key.
    align : bool
        Take out each channel's group delay at its center, so that a click is a vertical line.
    centers : array, optional
        Where to put the rows, in the units of `fs`, if that cannot be told from the graph.
        The rows are otherwise numbered.
    """
    fs, range_db = sample_rate(fs, "the sample rate"), checked_range(range_db)
    several = len(Graph.of(getattr(graph, "analysis", graph)).inputs) > 1
    signals = [np.asarray(signal) for signal in (x if isinstance(x, tuple) and several else [x])]
    if signals[0].ndim != 1 or not signals[0].size or not np.isfinite(signals[0]).all():
        raise ValueError(
            f"x must be one channel of finite samples, of shape (n,); got shape {signals[0].shape}"
        )
    complex_input = np.iscomplexobj(signals[0])
    bank = Channels(graph, None, None, complex if complex_input else float)
    length, delays = len(signals[0]), np.zeros(bank.count)
    rows, even_rows = None, False
    if centers is None:
        try:
            rows = _measured(bank)
        except GraphError:  # nonlinear or switched
            centers = getattr(graph, "centers", None)
            if centers is not None and np.abs(centers).max() <= 0.5:  # the bank was built without fs
                centers = centers * fs
            if centers is None and (found := places(bank)) is not None:
                centers = found.centers * fs
                delays = found.delays if align and len(signals) == 1 else delays
                even_rows = log is None
    numbered = rows is None and centers is None
    if rows is not None:
        log = bank.logarithmic(log, band)
        lowest = bank.whole(log)[0] if log else -bank.nyquist * complex_input
        limits = max(lowest, rows[1][0]), min(bank.nyquist, rows[1][-1])
        limits = limits if limits[0] < limits[1] else (rows[1][0], rows[1][-1])
        if align and len(signals) == 1:
            delays = bank.center_delays()
    else:
        rows = _given(bank, np.arange(bank.count) if centers is None else cycles(centers, fs))
        log = bool(log) and centers is not None
        limits = rows[1][rows[1] > 0][0] if log else rows[1][0], rows[1][-1]
    limits = limits if band is None else checked_band(band, fs, log)

    padded = np.pad(signals[0], (0, math.ceil(delays.max() + 1 / bank.rates.min()) if delays.any() else 0))
    lanes = _lanes(bank, [padded, *signals[1:]])
    if bank.view.nonlinear and len(signals) == 1:
        lanes = list(map(as_amplitude(lambda noise: _lanes(bank, [noise]), signals[0]), lanes))
    if not all(np.abs(lane).max() < 1e150 for lane in lanes):
        raise GraphError(f"the output of {bank.view.graph!r} overflows; see flow.stability")
    ax = axes(ax, (7, 3.6))
    times = np.linspace(0, length, min(length, max(256, int(ax.bbox.width))) + 1)
    power = np.array([_resampled(y, times + d, r) for y, d, r in zip(lanes, delays, bank.rates, strict=True)])
    order, edges = rows
    power, edges = _pooled(power[order], edges, limits, log, max(128, int(0.8 * ax.bbox.height)))
    levels = 10 * np.log10(np.maximum(power, 1e-300))
    top = float(levels[np.isfinite(levels)].max()) if (power > 0).any() else 0

    scale = 1 if numbered else fs
    ax.grid(False)
    mesh = ax.pcolormesh(
        times / fs, edges * scale, levels, vmin=top - range_db, vmax=top, cmap="magma", rasterized=True
    )
    if numbered:
        ticks = np.unique(np.linspace(0, bank.count - 1, 9).round().astype(int))
        ax.set_yticks(ticks, [shortened(bank.labels[k], 20) for k in ticks], parse_math=False)
    else:
        frequency_axis(ax, limits, fs, log, "y")
        if even_rows:
            _even_out(ax, edges * fs)
    ax.set_xlabel(f"Time ({time_unit(fs)})")
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="Level (dB)", pad=0.02)
    return ax


def _measured(bank: Channels) -> tuple[Array, Array] | None:
    """The channel in each row, and the edges of the rows, from the half-power bands.

    A real channel has a row at negative frequencies too, and one at Nyquist has a row at each end.
    None if frequency does not tell the channels apart, as in a delay chain.
    """
    bands, turn = bank.passbands, 2 * bank.nyquist
    index = np.flatnonzero(bands.peak > 0)
    if not len(index):
        return None
    center, half = bands.center[index], (bands.high - bands.low)[index] / 2
    wraps = np.abs(center) + half > bank.nyquist
    twin = (wraps | bands.mirrored[index]) & (np.abs(center) > 1e-6 * half)
    image = np.where(wraps, center - np.sign(center) * turn, -center)
    index, half = np.append(index, index[twin]), np.append(half, half[twin])
    center = np.append(center, image[twin])
    order = np.argsort(center, kind="stable")
    index, center, half = index[order], center[order], half[order]
    between = ((center + half)[:-1] + (center - half)[1:]) / 2
    middle, step = (center[:-1] + center[1:]) / 2, np.diff(center)
    if len(step) and step.max() < 1e-6 * half.min():
        return None
    between = np.clip(between, middle - 0.4 * step, middle + 0.4 * step)
    # An outer row is at least half as deep outwards as inwards, however narrow its resonance.
    below, above = (max(half[k], abs(between[k] - center[k]) / 2 if len(step) else 0) for k in (0, -1))
    return index, np.concatenate([[center[0] - below], between, [center[-1] + above]])


def _given(bank: Channels, centers: Array) -> tuple[Array, Array]:
    if centers.shape != (bank.count,):
        raise ValueError(
            f"centers needs a value for each of {bank.count} channels; got shape {centers.shape}"
        )
    order = np.argsort(centers, kind="stable")
    c = centers[order] if bank.count > 1 else centers + np.array([-0.5, 0.5])
    if bank.count == 1:
        return order, c
    return order, np.concatenate([[1.5 * c[0] - c[1] / 2], (c[:-1] + c[1:]) / 2, [1.5 * c[-1] - c[-2] / 2]])


def _even_out(ax: Axes, edges: Array) -> None:
    """If the rows between these edges grow upwards, as on the mel scale, warp the axis to make them alike."""
    heights = np.diff(edges)
    if len(heights) < 4 or heights.min() <= 0 or edges[1] <= 0 or heights[-2] < _UNEVEN * heights[1]:
        return
    places, margin = np.arange(len(edges), dtype=float), _OUTSIDE * len(edges)
    known = np.concatenate([[edges[0] - margin * heights[0]], edges, [edges[-1] + margin * heights[-1]]])
    at = np.concatenate([[-margin], places, [places[-1] + margin]])
    ax.set_yscale(
        "function", functions=(lambda f: np.interp(f, known, at), lambda y: np.interp(y, at, known))
    )
    decades = np.arange(np.floor(np.log10(edges[1])), np.log10(edges[-1]))
    ticks: list[float] = []
    for tick in np.outer(10**decades, [1, 2, 5]).ravel()[::-1]:
        room = np.ptp(np.interp([tick, ticks[-1]], edges, places)) if ticks else np.inf
        if edges[0] <= tick <= edges[-1] and room > len(edges) / _MOST_TICKS:
            ticks.append(tick)
    ax.set_yticks(ticks[::-1], [short(tick) for tick in ticks[::-1]])
    ax.set_ylim(edges[0], edges[-1])


def _lanes(bank: Channels, signals: list[Array]) -> list[Array]:
    """The samples of each channel."""
    graph = bank.view.graph
    outputs = graph.run(*signals)
    named = dict(zip(graph.outputs, outputs if isinstance(outputs, tuple) else [outputs], strict=True))
    return [lane for name in bank.view.targets for lane in named[name].reshape(len(named[name]), -1).T]


def _resampled(y: Array, times: Array, rate: float) -> Array:
    """The mean power between `times`, where sample m covers a period centered on m/rate."""
    power = np.append(np.abs(y).astype(float) ** 2, 0)
    at = np.clip(times * rate + 0.5 * (1 - min(rate, 1)), 0, len(y))
    if np.diff(at).max() <= 1:
        return np.asarray(power[np.minimum(((at[:-1] + at[1:]) / 2).astype(int), len(y) - 1)])
    cuts = at.round().astype(int)
    return np.asarray(np.add.reduceat(power, cuts)[:-1] / np.maximum(np.diff(cuts), 1))


def _pooled(power: Array, edges: Array, limits: Band, log: bool, pixels: int) -> tuple[Array, Array]:
    """The rows within `limits`, merged where they are thinner than a pixel and could vanish."""
    inside = np.flatnonzero((edges[1:] > limits[0]) & (edges[:-1] < limits[1]))
    if not len(inside):
        raise ValueError("no channel lies within the band to be shown")
    power, edges = power[inside], np.clip(edges[inside[0] : inside[-1] + 2], *limits)
    scale = np.log if log else np.asarray
    pixel = (scale(edges) - scale(limits[0])) / np.ptp(scale(limits)) * pixels
    starts = np.unique(pixel[:-1].astype(int), return_index=True)[1]
    if len(power) <= pixels:
        return power, edges
    return np.maximum.reduceat(power, starts), np.append(edges[starts], edges[-1])
