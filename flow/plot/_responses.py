"""Channel responses and group delays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import Array, sample_rate
from flow._analysis.model.view import Names
from flow.plot._axes import INK, at_least, axes, color, frequency_axis, legend, level, remark, time_unit
from flow.plot._channels import Band, Channels, Chosen, checked_range

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_FEW = 8  # channels that get a color and a legend entry of their own
_MAIN_LOBE_POINTS = 2000  # enough for the curves of many channels, if their side lobes are left out
_TOTALS = {"power": "Σ|Hₖ|²", "amplitude": "|ΣHₖ|", "energy": "Σ|Hₖ|²/Mₖ"}


def responses(
    graph: Any,
    ax: Axes | None = None,
    fs: float = 1,
    *,
    log: bool | None = None,
    band: Band | None = None,
    channels: Chosen = None,
    total: str | None = "auto",
    db: bool = True,
    range_db: float | None = None,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Axes:
    """Overlay the magnitude responses of the channels of a block, graph or bank, with their sum.

    Parameters
    ----------
    graph : Graph, Block or Bank
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.
    fs : float
        The input's sample rate in hertz; 1 gives cycles per sample.
    log : bool, optional
        A logarithmic frequency axis. By default, if the channels are spaced that way.
    band : (low, high), optional
        The frequencies to show. By default all, or those of 16 channels if there are over 100.
    channels : int or sequence of int, optional
        Which to draw, counting the lanes of each output in turn. The sum is always of all.
    total : {"auto", "power", "amplitude", "energy", None}
        Σ|H_k|², |ΣH_k|, or Σ|H_k|²/M_k for decimation by M_k; "auto" takes the flattest. In a
        one-sided complex bank it includes the mirror images of the channels.
    db : bool
        False gives a linear magnitude axis.
    range_db : float, optional
        How far below the peak the axis ends. By default, a little past the side lobes.
    input, output, dtype
        As in `flow.frequency_response`.
    """
    fs = sample_rate(fs, "the sample rate")
    if total not in ("auto", None, *_TOTALS):
        raise ValueError(f"total must be 'auto', 'power', 'amplitude', 'energy' or None, not {total!r}")
    range_db = None if range_db is None else checked_range(range_db)
    bank = Channels(graph, input, output, dtype)
    log = bank.logarithmic(log, band)
    chosen, band = bank.shown(channels, band, fs, log)
    f = bank.frequencies(band, log)
    size, sums = _magnitudes(bank, f, chosen, total is not None and bank.count > 1)
    scale = level if db else np.asarray

    ax = axes(ax)
    entries = _curves(ax, bank, chosen, f * fs, size, scale(size))
    peak = top = float(size[np.isfinite(size)].max(initial=0)) or 1.0
    if sums:
        kind = _flattest(bank, f, sums) if total == "auto" else str(total)
        label = _TOTALS[kind] if db or kind == "amplitude" else f"√({_TOTALS[kind]})"
        entries.append((ax.plot(f * fs, scale(sums[kind]), "--", color=INK, lw=1.1, label=label)[0], label))
        top = float(sums[kind][np.isfinite(sums[kind])].max(initial=peak))
    if db:
        floor = 20 * np.log10(peak) - (range_db or _depth(level(size / peak)))
        ax.set_ylim(floor, 1.06 * 20 * np.log10(top) - 0.06 * floor)
    else:
        ax.set_ylim(0, 1.06 * top)
    ax.set_ylabel("Magnitude (dB)" if db else "Magnitude")
    frequency_axis(ax, band, fs, log)
    legend(ax, entries)
    return ax


def _magnitudes(bank: Channels, f: Array, chosen: Array, summed: bool) -> tuple[Array, dict[str, Array]]:
    """|H| of the chosen channels, and each kind of sum of all of them as an amplitude."""
    absent = ~bank.passbands.mirrored & bank.one_sided & summed
    images = bank.pieces(-f) if absent.any() else None
    sizes, sums = [], []
    with np.errstate(invalid="ignore"):  # infinite at a pole on the unit circle
        for h in bank.pieces(f):
            sizes.append(np.abs(h[:, chosen]))
            image = np.zeros_like(h) if images is None else next(images).conj() * absent
            power = np.abs(h) ** 2 + np.abs(image) ** 2
            sums.append([power.sum(axis=1) ** 0.5, abs((h + image).sum(axis=1)), (power @ bank.rates) ** 0.5])
    return np.concatenate(sizes), dict(zip(_TOTALS, np.hstack(sums), strict=True)) if summed else {}


def _flattest(bank: Channels, f: Array, sums: dict[str, Array]) -> str:
    center = bank.passbands.center
    covered = (f >= center.min()) & (f <= center.max())
    covered = covered if covered.sum() > 10 else np.ones(len(f), bool)

    def ripple(kind: str) -> float:
        low, high = np.percentile(level(np.nan_to_num(sums[kind][covered])), [5, 95])
        return round(high - low, 3) if high > -200 else np.inf

    return min(sums, key=ripple)


def _depth(levels: Array) -> float:
    """The range in dB that shows the highest side lobes of a typical channel."""
    middle = levels[1:-1]
    lobes = (middle > levels[:-2]) & (middle >= levels[2:]) & (middle < levels.max(axis=0) - 6)
    highest = np.where(lobes, middle, -np.inf).max(axis=0)
    highest = highest[highest > -200]
    depth = 30 - np.median(highest) if len(highest) else 60
    lowest = np.median(levels.min(axis=0))
    return float(max(min(depth if depth < 155 else 100, 10 - lowest), 10))


def _curves(ax: Axes, bank: Channels, chosen: Array, f: Array, size: Array, y: Array) -> list[Any]:
    """A line per channel. Among many, all but one fade outside their main lobes."""
    from matplotlib.collections import LineCollection

    if len(chosen) <= _FEW:
        return _lines(ax, bank, chosen, f, y, linewidth=1.3 if len(chosen) <= 4 else 1.0)
    entries = _lines(ax, bank, chosen, f, y, linewidth=0.5, alpha=min(0.3, 4 / len(chosen)))
    rank = _ranks(bank, chosen)
    # A lobe is drawn in full down to the level at which it meets the other channels' skirts.
    relative = np.nan_to_num(size / np.maximum(bank.passbands.peak[chosen], 1e-300))
    lobes = [
        np.column_stack([f, np.where(_main(r), v, np.nan)]) for r, v in zip(relative.T, y.T, strict=True)
    ]
    width = 1.0 if len(chosen) <= 40 else 0.6
    ax.add_collection(LineCollection(lobes, colors=[color(k) for k in rank], linewidths=width, zorder=2.1))
    k = int(np.flatnonzero(rank == len(rank) * 5 // 8)[0])
    line = ax.lines[k - len(chosen)]
    line.set(color=INK, alpha=1, linewidth=1.0, zorder=2.2)
    return [*entries, (line, bank.labels[chosen[k]])]


def _main(relative: Array) -> Array:
    """A mask of the main lobes: from the half-power band down to the first minimum on each side."""
    rising = np.diff(relative) > 0
    lobe = np.concatenate([[0], np.cumsum(rising & ~np.roll(rising, 1))])
    return np.isin(lobe, lobe[relative >= 0.5**0.5])


def _ranks(bank: Channels, chosen: Array) -> Array:
    return np.argsort(np.argsort(bank.passbands.center[chosen], kind="stable"))


def _lines(ax: Axes, bank: Channels, chosen: Array, f: Array, y: Array, **style: Any) -> list[Any]:
    """Draw the columns of `y`, and give their legend entries."""
    many = len(chosen) > _FEW
    entries: list[tuple[Artist, str]] = []
    # A lone curve takes the next color of the axes, so that several graphs can be compared.
    for k, rank, values in zip(chosen, _ranks(bank, chosen) if many else range(_FEW), y.T, strict=False):
        shade = color(rank) if bank.count > 1 else color(len(ax.lines))
        entries.append((ax.plot(f, values, color=shade, label=bank.labels[k], **style)[0], bank.labels[k]))
    if not many:
        return entries if bank.count > 1 else []
    return [remark(f"{len(chosen)} of " * (len(chosen) < bank.count) + f"{bank.count} channels")]


def group_delay(
    graph: Any,
    ax: Axes | None = None,
    fs: float = 1,
    *,
    log: bool | None = None,
    band: Band | None = None,
    channels: Chosen = None,
    range_db: float | None = None,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Axes:
    """Plot the group delay of each channel, in input samples, or in seconds if `fs` is given.

    Parameters
    ----------
    graph : Graph, Block or Bank
    ax, fs, log, band, channels, input, output, dtype
        As for `responses`.
    range_db : float, optional
        A curve is drawn where its channel is within this of its peak: by default 6 dB, or 60 dB for a lone
        filter.
    """
    fs, bank = sample_rate(fs, "the sample rate"), Channels(graph, input, output, dtype)
    range_db = None if range_db is None else checked_range(range_db)
    log = bank.logarithmic(log, band)
    chosen, band = bank.shown(channels, band, fs, log)
    f = bank.frequencies(band, log, lobes=bank.count == 1 or not bank.view.finite)
    if len(chosen) > _FEW and range_db is None and len(f) > _MAIN_LOBE_POINTS:
        f = f[np.linspace(0, len(f) - 1, max(_MAIN_LOBE_POINTS, len(f) // 4)).round().astype(int)]
    h, delay = bank.delays(f, chosen)
    least = bank.passbands.peak[chosen] * 10 ** (-(range_db or (6 if bank.count > 1 else 60)) / 20)
    delay = np.where(np.abs(h) > least, delay, np.nan)

    ax = axes(ax)
    legend(ax, _lines(ax, bank, chosen, f * fs, delay / fs, linewidth=1.3))
    at_least(ax, max(2, 0.02 * np.abs(delay[np.isfinite(delay)]).max(initial=0)) / fs)
    ax.set_ylabel(f"Group delay ({time_unit(fs)})")
    frequency_axis(ax, band, fs, log)
    return ax
