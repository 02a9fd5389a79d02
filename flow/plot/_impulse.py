"""Impulse responses."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import Array, sample_rate, whole
from flow._analysis.model.memory import require_room
from flow._analysis.model.probe import Probe
from flow._analysis.model.view import Names
from flow._analysis.poles.stability import loop_modes
from flow._analysis.response import impulse
from flow.plot._axes import FAINT, axes, color, legend, remark, shortened, time_unit
from flow.plot._channels import Channels, Chosen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIMPLER = "shorten the period by ratios and frequencies that are simple fractions, or plot it in parts"

_TRACES = 6
_FADED = 1e-3
_PIECE, _MOST_KEPT = 4096, 1 << 24
_STEMS = 80  # longer responses are drawn as lines
_ENDLESS = 64  # samples shown of a response that never dies away


def impulse_response(
    graph: Any,
    ax: Axes | None = None,
    fs: float = 1,
    *,
    length: int | None = None,
    channels: Chosen = None,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Axes:
    """Plot the impulse response of a filter, or of the channels of a bank one above another.

    A decimated channel shows its filter h_k[n] before the decimator, not one phase of it. Several
    channels are each scaled to their own peak; of more than eight, six are picked.

    Parameters
    ----------
    graph : Graph, Block or Bank
    ax, fs, channels, input, output, dtype
        As for `responses`.
    length : int, optional
        In input samples. By default an FIR response is whole, and a recursive one ends 60 dB below its
        peak.
    """
    fs, bank = sample_rate(fs, "the sample rate"), Channels(graph, input, output, dtype)
    chosen = bank.chosen(channels)
    if channels is None and bank.count > _TRACES + 2:
        # The upper channels of a modulated bank oscillate too fast to be seen.
        modulated = bank.view.period > 1 or (bank.view.finite and bank.view.window[1] < 2 * bank.count)
        last = _TRACES if modulated else bank.count
        chosen = np.linspace(0, last - 1, _TRACES).round().astype(int)
    length = None if length is None else whole(length, "length")
    if length is None and any(loop.exceeds(1 - 1e-9) for loop in loop_modes(bank.linear)):
        length = _ENDLESS * bank.view.period
    # A lone output that drops no samples is shown as it comes, with any aliasing.
    direct = bank.count == 1 and bank.rates[0] % 1 == 0
    traces = (not length and _until_faded(bank, chosen)) or filters(bank, chosen, length, direct=direct)
    if length is None:
        least = 1e-12 if bank.view.finite else _FADED
        length = max(math.ceil(extent(h, least)[1] / rate) for h, rate in traces)

    ax, stacked = axes(ax), len(chosen) > 1
    parts = {}
    for row, (h, rate) in enumerate(traces):
        h = np.pad(h, (0, length * rate))[: length * rate]
        time, base, peak = np.arange(len(h)) / (rate * fs), -row, np.abs(h).max() or 1
        h = h * (0.42 / peak) if stacked else h
        ax.axhline(base, color=FAINT, linewidth=0.5)
        if np.abs(h.imag).max() > 1e-9 * np.abs(h).max():
            parts["imaginary part"] = _trace(ax, time, h.imag + base, base, color(1))
        parts["real part"] = _trace(ax, time, h.real + base, base, color(0))
    entries = [(line, label) for label, line in sorted(parts.items(), reverse=True)] if len(parts) > 1 else []
    if stacked:
        ax.set_yticks(
            -np.arange(len(chosen)), [shortened(bank.labels[k], 20) for k in chosen], parse_math=False
        )
        ax.set_ylim(0.4 - len(chosen), 0.6)
        entries.insert(0, remark("each scaled to its peak"))
    else:
        ax.set_ylabel("Amplitude")
    ax.set_xmargin(max(0.02, 0.3 / length))
    if fs == 1:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlabel(f"Time ({time_unit(fs)})")
    legend(ax, entries)
    return ax


def _until_faded(bank: Channels, chosen: Array) -> list[tuple[Array, int]] | None:
    """What `filters` gives for recursive channels at one rate, until they have stayed faded for a while.

    Following them until rounding takes over would be four times the work.
    """
    view = bank.linear
    if view.finite or view.period > 1 or view.source.shape.lanes > 1 or np.any(bank.rates != 1):
        return None
    probe, peaks, loud = Probe(view, alone=True), np.zeros(len(chosen)), 0
    kept = []
    for outputs in probe.pieces(_MOST_KEPT // len(chosen), probe.impulse(view.input, 0, 0), _PIECE):
        kept.append(np.hstack(outputs)[:, chosen])
        sizes = np.abs(kept[-1]).max(axis=0)
        peaks = np.maximum(peaks, sizes)
        loud = loud if np.all(sizes <= _FADED * peaks) else probe.time
        if probe.time > 1.5 * loud + 2 * view.window[1] and peaks.all():
            return [(h, 1) for h in np.concatenate(kept).T]
    return None


def _trace(ax: Axes, time: Array, values: Array, base: float, shade: str) -> Any:
    if len(values) > _STEMS:
        return ax.plot(time, values, color=shade, linewidth=0.9)[0]
    ax.vlines(time, base, values, color=shade, linewidth=0.9)
    return ax.plot(time, values, "o", color=shade, markersize=3)[0]


def extent(h: Array, least: float) -> tuple[int, int]:
    """The start and stop of the samples that are over `least` times the largest."""
    used = np.flatnonzero(np.abs(h) > least * np.abs(h).max())
    return (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 1)


def filters(
    bank: Channels, chosen: Array, length: int | None, *, direct: bool = False
) -> list[tuple[Array, int]]:
    """For each channel, its filter's impulse response, and its samples per input sample."""
    view = bank.linear
    wires = list(view.targets.values())
    counts = [wire.shape.lanes * view.source.shape.lanes for wire in wires]
    rates = np.repeat([view.rate(wire).numerator for wire in wires], counts)[chosen].tolist()

    def simulated(samples: int | None) -> list[Array]:
        found = impulse.impulse_response(
            view.graph, samples, input=view.input, output=list(view.targets), dtype=view.dtype
        )
        return [y.reshape(len(y), -1) for y in (found if isinstance(found, tuple) else [found])]

    if view.period == 1 or direct:
        columns = [h for y in simulated(length and length * max(rates)) for h in y.T]
        return [(columns[k], rate) for k, rate in zip(chosen, rates, strict=True)]
    # Decimators and mixers hide the filter from any one impulse, so invert the frequency response.
    duration = view.window[1] + 1
    if not view.finite:
        duration = max(math.ceil(len(y) / view.rate(w)) for y, w in zip(simulated(None), wires, strict=True))
    size, found = duration + 2 * view.period, {}
    require_room(view, size * max(rates) * len(chosen), SIMPLER)
    for rate in set(rates):
        found[rate] = rate * np.fft.ifft(bank.gains(np.arange(size * rate) / size, chosen), axis=0)
    return [(found[rate][:, column], rate) for column, rate in enumerate(rates)]
