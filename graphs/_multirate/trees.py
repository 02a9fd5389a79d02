"""Dyadic and packet trees of two-channel banks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks import Delay, Join, Split
from blocks.model import sample_rate, whole
from flow import Graph, Signal
from graphs._bank import Bank
from graphs._multirate.parts import analysis_graph, analyze, measured_filters, synthesis_graph, synthesize
from graphs._records.wavelets import Filters, Wavelet
from graphs.design._multirate.wavelets import wavelet_filters


class _Stage(NamedTuple):
    """One fork of a tree: into a low and a high band, and back at gain 1."""

    split: Callable[[Signal], Sequence[Signal]]
    merge: Callable[[Sequence[Signal]], Signal]
    delay: int | None
    exact: bool
    note: str
    filters: Filters | None = None  # None for a nested bank


def _stage(wavelet: Any) -> _Stage:
    if isinstance(wavelet, Bank):
        return _nested(wavelet)
    h0, h1, f0, f1 = wavelet_filters(wavelet)
    fit = measured_filters((h0, h1), (2, 2), (f0, f1))
    if fit.delay is None:
        raise ValueError("the wavelet's four filters give no output at all; check their order and signs")
    f = (f0, f1) if abs(fit.gain - 1) < 1e-9 else (f0 / fit.gain, f1 / fit.gain)
    return _Stage(
        lambda x: analyze(x, (h0, h1), (2, 2)),
        lambda bands: synthesize(bands, f, (2, 2)),
        fit.delay,
        fit.exact,
        fit.note("at each level the wavelet's tabulated filters reconstruct only approximately"),
        Filters((h0, h1), f, fit.delay),
    )


def _nested(bank: Bank) -> _Stage:
    analysis, synthesis = bank.analysis, bank.synthesis
    stream = analysis.compile()
    rates = [port.rate / stream.inputs[0].rate for port in stream.outputs for _ in range(port.width or 1)]
    if rates != [Fraction(1, 2)] * 2 or len(stream.inputs) > 1 or synthesis is None:
        raise ValueError(
            f"a tree needs a bank of two channels at half rate with a synthesis, not {analysis!r}"
        )
    vector = len(analysis.outputs) == 1
    order = -1 if bank.centers is not None and abs(bank.centers[0]) > abs(bank.centers[1]) else 1

    def split(x: Signal) -> Sequence[Signal]:
        return tuple(x >> analysis >> Split(2) if vector else x >> analysis)[::order]

    def merge(bands: Sequence[Signal]) -> Signal:
        bands = bands[::order]
        y: Signal = (bands >> Join(2) if vector else bands) >> synthesis
        return y if bank.gain in (None, 1) else y / bank.gain

    return _Stage(split, merge, bank.delay, bank.exact, bank.note and f"at each level {bank.note}")


def wavelet_tree(wavelet: Any, levels: int, *, fs: float = 1.0) -> Bank:
    """The discrete wavelet transform: split the low band again, `levels` times.

    The outputs are "detail1" (the finest, at rate 1/2) to "detailJ", then "approximation". With a
    two-channel delay of d, synthesis holds detail j back by d·(2^(J−j) − 1) of its own samples, so
    the round trip has gain 1 and delay d·(2^J − 1).

    Parameters
    ----------
    wavelet : a name, a PyWavelets wavelet or a two-channel `Bank`
        See `design.wavelet_filters` for the names. A bank's own gain is divided out.
    levels : int
        J, the depth of the tree.
    fs : float
        The sample rate, for `centers`.

    Examples
    --------
    >>> bank = wavelet_tree("db4", 3)
    >>> bank.analysis.outputs, bank.delay
    (('detail1', 'detail2', 'detail3', 'approximation'), 49)
    """
    levels = whole(levels, "levels", 1, 20)
    stage = _stage(wavelet)
    if stage.delay is None:
        raise ValueError(
            "that bank's round trip is not a delay, so no delay can line up the branches of a dyadic tree; "
            "use an FIR bank, or wavelet_packets, whose branches are all alike"
        )
    analysis, low = analysis_graph("wavelet tree")
    synthesis, details = Graph("wavelet tree synthesis"), []
    for level in range(1, levels + 1):
        low, high = stage.split(low)
        analysis.output(f"detail{level}", high)
        details.append(synthesis.input(f"detail{level}", rate=Fraction(1, 2**level)))
    analysis.output("approximation", low)
    y = synthesis.input("approximation", rate=Fraction(1, 2**levels))
    for below, detail in enumerate(reversed(details)):
        y = stage.merge([y, detail >> Delay(stage.delay * (2**below - 1)) if below else detail])
    synthesis.output("y", y)
    centers = np.append(0.75 / 2 ** np.arange(1, levels + 1), 0.25 / 2**levels) * sample_rate(
        fs, "the tree's"
    )
    delay = stage.delay * (2**levels - 1)
    known = None if stage.filters is None else Wavelet(analysis, synthesis, stage.filters)
    return Bank(
        analysis, synthesis, delay, 1.0, centers, exact=stage.exact, note=stage.note, fs=fs, _wavelet=known
    )


def wavelet_packets(wavelet: Any, levels: int, *, order: str = "natural", fs: float = 1.0) -> Bank:
    """Split both bands, `levels` times, into one vector of 2^levels equal bands.

    The gain and the delay are as for `wavelet_tree`. Decimation mirrors each high band,
    so rising frequency visits the leaves 0, 1, 3, 2, 6, 7, 5, 4; `order="frequency"` sorts them.

    Parameters
    ----------
    wavelet : a name, a PyWavelets wavelet or a two-channel `Bank`
        As for `wavelet_tree`.
    levels : int
        J, the depth of the tree.
    order : {"natural", "frequency"}
        The order of the lanes.
    fs : float
        The sample rate, for `centers`.
    """
    levels = whole(levels, "levels", 1, 12)
    if order not in ("natural", "frequency"):
        raise ValueError(f"order must be 'natural' or 'frequency', not {order!r}")
    stage, count = _stage(wavelet), 2**levels
    rising = np.arange(count) ^ (np.arange(count) >> 1)  # the Gray code
    leaves = rising if order == "frequency" else np.arange(count)

    analysis, x = analysis_graph("wavelet packets")
    bands = [x]
    for _ in range(levels):
        bands = [half for band in bands for half in stage.split(band)]
    analysis.output("channels", [bands[leaf] for leaf in leaves] >> Join(count))

    synthesis, channels = synthesis_graph("wavelet packets", count, count)
    lanes = channels >> Split(count)
    bands = [lanes[lane] for lane in np.argsort(leaves)]
    while len(bands) > 1:
        bands = [stage.merge(bands[k : k + 2]) for k in range(0, len(bands), 2)]
    synthesis.output("y", bands[0])

    centers = (np.argsort(rising)[leaves] + 0.5) / (2 * count) * sample_rate(fs, "the tree's")
    delay, gain = (None, None) if stage.delay is None else (stage.delay * (count - 1), 1.0)
    return Bank(analysis, synthesis, delay, gain, centers, exact=stage.exact, note=stage.note, fs=fs)
