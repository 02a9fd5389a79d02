"""Class 1 fractional-octave bands: Butterworth filters along a ladder of half-band decimators."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from blocks import FIR, SOS, Decimator
from blocks.model import MAX_SIZE, Array, sample_rate, whole
from flow import Graph
from graphs._bank import Bank
from graphs._octaves import standard
from graphs.design._multirate.lowpass import halfband_filter
from graphs.design._resonators.centers import between

_HIGHEST_EDGE = 0.25  # of a band after a decimator, in cycles per sample
_HALFBAND_SECTIONS = 6  # 23 taps, which put 100 dB between a band and whatever aliases into it
_ORDERS = range(4, 25)  # order 3 is class 1 too, but reads noise 0.2 dB high where order 4 reads 0.1
_SPARE_DB = 0.25
_SUM_DB = 0.45  # by how much the powers of two neighbors may miss that of a tone between them


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OctaveBank(Bank):
    """A `Bank` of the standard's fractional-octave bands.

    Attributes
    ----------
    nominal : array
        The label of each band in hertz, such as 31.5 for the one centered on 31.62.
    per_octave : int
        The number of bands in an octave.
    factors : array
        By how much each band's signal is decimated.
    """

    nominal: Array
    per_octave: int
    factors: Array = field()  # type: ignore[assignment]  # stored, in place of what `Bank` works out


def iec_octave_bank(fs: float, low: float = 20, high: float = 20000, per_octave: int = 3) -> OctaveBank:
    """Fractional-octave bands with gain 1, within the class 1 limits of IEC 61260-1:2014.

    Each octave runs at half the rate of the one above. The analysis has one vector output for each
    rate, and outputs and lanes are in the order of `centers`, rising. The limits are those of
    `check_octave_bands`, which were taken from transcriptions and not from the standard itself.

    Parameters
    ----------
    fs : float
        The sample rate in hertz.
    low, high : float
        The bands that contain these frequencies are the first and the last. A band whose center is
        not below fs/2 is left out, with a warning. One that only reaches past fs/2 is a high-pass.
    per_octave : int
        The number of bands in an octave, up to 48.

    Examples
    --------
    >>> iec_octave_bank(48000, 30, 500, per_octave=1).nominal.tolist()
    [31.5, 63.0, 125.0, 250.0, 500.0]
    """
    fs = sample_rate(fs, "iec_octave_bank")
    per_octave = whole(per_octave, "per_octave", high=standard.MOST_PER_OCTAVE)
    bands = _bands(fs, between(low, "low"), between(high, "high"), per_octave)
    lower, centers, upper = (standard.frequency_at(bands + side, per_octave) for side in (-0.5, 0, 0.5))
    levels = np.maximum(np.floor(np.log2(_HIGHEST_EDGE * fs / upper)), 0).astype(int)
    labels = standard.nominal(centers, per_octave)
    filters = list(_band_filters(lower / fs, upper / fs, 2**levels, per_octave))

    graph = Graph("IEC octave bank analysis")
    rungs = [graph.input("x")]
    halfband = FIR(halfband_filter(_HALFBAND_SECTIONS, _HIGHEST_EDGE / 2), name="half-band")
    for _ in range(levels[0]):
        rungs.append(rungs[-1] >> halfband >> Decimator(2))
    for number, level in enumerate(np.unique(levels)[::-1]):
        group = np.flatnonzero(levels == level)
        span = "–".join(f"{label:g}" for label in np.unique(labels[group[[0, -1]]]))
        graph.output(f"bands{number}", rungs[level] >> SOS([filters[k] for k in group], name=f"{span} Hz"))
    note = "it only analyzes"
    if upper[-1] > fs / 2:
        note += f"; the {labels[-1]:g} Hz band ends at fs/2, short of {upper[-1]:.0f} Hz"
    return OctaveBank(
        graph, centers=centers, note=note, fs=fs, nominal=labels, per_octave=per_octave, factors=2**levels
    )


def _bands(fs: float, low: float, high: float, per_octave: int) -> Array:
    """The numbers of the bands. A frequency on an edge picks the band that lies within the range."""
    if low > high:
        raise ValueError(f"low, {low:g} Hz, is above high, {high:g} Hz")
    if low * MAX_SIZE < fs:
        raise ValueError(
            f"low must be at least {fs / MAX_SIZE:.3g} Hz at this rate; raise it, or decimate first"
        )
    first = math.floor(standard.position(low, per_octave) + 0.5 + 1e-9)
    last = max(first, math.ceil(standard.position(high, per_octave) - 0.5 - 1e-9))
    highest = math.ceil(standard.position(fs / 2, per_octave) - 1e-9) - 1
    if first > highest:
        raise ValueError(
            f"no band from {low:g} Hz up has its center below fs/2 = {fs / 2:g} Hz; lower low, or raise fs"
        )
    if last > highest:
        top = standard.frequency_at(highest, per_octave)
        warnings.warn(
            f"the bands above {top:.5g} Hz are left out, because fs/2 is {fs / 2:g} Hz; lower high",
            stacklevel=3,
        )
    return np.arange(first, min(last, highest) + 1)


def _band_filters(lower: Array, upper: Array, factors: Array, per_octave: int) -> Iterator[Array]:
    """The sections of each band, rising. The edges are in cycles per input sample.

    Near Nyquist the bilinear transform flattens a band's lower skirt. So each band takes the first
    order whose power adds up well with that of the band below, or else the best.
    """
    centers, below = np.sqrt(lower * upper), None
    for k, factor in enumerate(factors):
        f = np.geomspace(centers[max(k - 1, 0)], centers[k], 64)
        tried = []
        for sos in _class_1_filters(lower[k] * factor, upper[k] * factor, per_octave):
            total = (
                1 if below is None else _gains(below, f * factors[k - 1]) ** 2 + _gains(sos, f * factor) ** 2
            )
            tried.append((abs(10 * np.log10(total)).max(), sos))
            if tried[-1][0] <= _SUM_DB:
                break
        if not tried:
            raise ValueError("the highest band is too close to fs/2 for class 1; lower high")
        below = min(tried, key=lambda pair: pair[0])[1]
        yield below


def _class_1_filters(lower: float, upper: float, per_octave: int) -> Iterator[Array]:
    """The Butterworth filters between two edges that are well within class 1, by rising order."""
    from scipy import signal

    center, ratios = math.sqrt(lower * upper), standard.breakpoints(per_octave, 8)
    ratios = ratios[ratios * center <= 0.5]
    edges, kind = (lower, "highpass") if upper > 0.5 - 1e-9 else ([lower, upper], "bandpass")
    for order in _ORDERS:
        sos: Array = signal.butter(order, edges, kind, fs=1, output="sos")
        if standard.margins(_gains(sos, ratios * center), ratios, per_octave, 1).min() >= _SPARE_DB:
            yield sos


def _gains(sos: Array, f: Array) -> Array:
    powers = np.exp(-2j * np.pi * np.outer(range(3), f))
    return np.asarray(abs(sos[:, :3] @ powers / (sos[:, 3:] @ powers)).prod(axis=0))
