"""The non-uniform FFT bank with window-method channel filters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import FFT, FIR, IFFT, Decimator, Fold, Gain, Interpolator, Join, Mixer, Real, Split
from blocks._checks import Array, coefficients, sample_rate, whole
from flow import Graph, Signal
from graphs._bank import Bank
from graphs._modulated.fast_convolution import band_frames, decimate, interpolate, overlap_add, spectra, total
from graphs._modulated.wiring import flag
from graphs.design._modulated.partition import (
    LARGEST_FFT,
    Band,
    bands_from_edges,
    coverage_fault,
    fft_bands,
    fractional_octave_edges,
    read_bands,
)
from graphs.design._modulated.window_method import (
    WindowLike,
    centered_window,
    channel_filter,
    channel_size,
    interpolator,
    slope_bins,
)

_FORMS = ("prompt", "blocks", "frames")


def fft_bank(
    bands: ArrayLike | str = "octave",
    size: int = 256,
    window: WindowLike = None,
    *,
    real: bool = False,
    form: str = "prompt",
    synthesis_window: WindowLike = None,
    guard: int | None = None,
    hop: int | None = None,
    baseband: bool = False,
    fs: float = 1.0,
) -> Bank:
    """A non-uniform bank: one large FFT, cut into bands, and a small inverse FFT for each.

    Channel k is the filter h_k of `design.fft_bank_filters` followed by ↓(size/K), where K is the
    smallest divisor of `size` that holds the band and `guard` bins on either side. The synthesis
    interpolates each channel and adds. The gain is 1, and the error is set by the window's stop band.
    Bands that do not cover each bin once draw a warning.

    Parameters
    ----------
    bands : sequence or str
        Inclusive (low, high) pairs of bins, modulo `size`; a layout of `design.fft_bands`; a flat list
        of edge frequencies; or one row of weights per band, adding up to 1 in every bin.
    size : int
        Of the large FFT.
    window : array of odd length M = 2c + 1, optional
        Or a length, for a Kaiser window with β = 10; or a name or tuple for `scipy.signal.get_window`.
        The default length is size/2 − 1.
    real : bool
        For real input: the bands cover dc to Nyquist only. Those at either end give real channels,
        and the others analytic ones.
    form : {"prompt", "blocks", "frames"}
        "blocks" is plain overlap-add convolution. Each side waits for a block, which delays the channels
        by `hop` input samples and the round trip by 2·hop. "prompt" avoids the wait by computing the
        first `hop` taps of each filter directly, so its delay is c + (Ms − 1)/2. "frames" hands over the
        K values of each frame without adding them, and puts them back by bin; its delay is c + hop − 1.
    synthesis_window : optional
        The interpolators' window, of length Ms; by default `window`.
    guard : int, optional
        By default half the window's main lobe. 0 samples critically, and lets the slopes alias.
    hop : int, optional
        The block length: a multiple of every channel's decimation factor.
    baseband : bool
        Shift each complex channel down so that the first of its K bins is at dc.
    fs : float
        The sample rate, for edge frequencies and `centers`.

    Examples
    --------
    >>> bank = fft_bank([(0, 15), (16, 63), (64, 128)], 256, real=True)
    >>> bank.delay, bank.analysis.outputs
    (126, ('band0', 'band1', 'band2'))
    """
    if not isinstance(form, str) or form not in _FORMS:
        raise ValueError(f"fft_bank form must be one of {list(_FORMS)}, not {form!r}")
    if form == "frames" and (baseband or synthesis_window is not None):
        raise ValueError("baseband and synthesis_window apply to streams; use form='prompt' or 'blocks'")
    plan = Plan.of(bands, size, window, real, guard, fs)
    if fault := plan.fault:
        flag("fft_bank", fault)
    hop, c = _hop(plan, form, hop), len(plan.window) // 2
    if form == "frames":
        analysis, synthesis, delay = _frame_analysis(plan, hop), _frame_synthesis(plan, hop), c + hop - 1
    else:
        v = plan.window
        if synthesis_window is not None:
            v = centered_window(synthesis_window, plan.size, "synthesis_window")
        analysis = _stream_analysis(plan, hop, form == "prompt", baseband)
        synthesis = _stream_synthesis(plan, v, hop, form == "prompt", baseband)
        delay = c + len(v) // 2 + (0 if form == "prompt" else 2 * hop)
    note = fault or plan.aliasing(plan.factors)
    centers = band_centers(plan.bands, real, fs)
    return Bank(analysis, synthesis, delay, 1.0, centers, exact=not note, note=note)


def octave_fft_bank(
    fraction: int = 3,
    fs: float = 48000.0,
    low: float = 100.0,
    high: float = 20000.0,
    *,
    size: int | None = None,
    **options: Any,
) -> Bank:
    """A real `fft_bank` with bands 1/`fraction` of an octave wide, centered on 1000·2^(i/fraction) Hz.

    The bands run from the one holding `low` to the one holding `high`, or to the last below Nyquist.
    The first and last channels hold what is left about dc and Nyquist. By default `size` is the least
    power of two that gives the lowest band 7 bins. Other options are passed to `fft_bank`.
    """
    fs = sample_rate(fs, "octave_fft_bank")
    edges = fractional_octave_edges(fraction, low, high)
    edges = edges[edges < fs / 2]
    if len(edges) < 2:
        raise ValueError(f"the band at low = {low} Hz does not fit below Nyquist, {fs / 2:g} Hz; check fs")
    if size is None:
        size = 1 << math.ceil(math.log2(7 * fs / (edges[1] - edges[0])))
        if size > LARGEST_FFT:
            raise ValueError(f"such narrow bands need an FFT of {size:,}, above {LARGEST_FFT:,}; raise low")
    return fft_bank(edges, size, real=True, fs=fs, **options)


@dataclass(frozen=True, eq=False)
class Plan:
    """The checked parameters of a window-method bank, with each band's decimation factor."""

    bands: list[Band]
    size: int
    window: Array
    real: bool
    guard: int
    factors: list[int]

    @classmethod
    def of(
        cls, bands: ArrayLike | str, size: int, window: WindowLike, real: bool, guard: int | None, fs: float
    ) -> Plan:
        size = whole(size, "size", 4, LARGEST_FFT)
        w = centered_window(window, size, "window")
        slope = slope_bins(w, size)
        if guard is None:
            guard = 0 if isinstance(bands, str) and bands == "critical" else slope
        guard = whole(guard, "guard", 0)
        if isinstance(bands, str):
            bands = fft_bands(bands, size, real=real, guard=guard if bands == "tight" else slope)
        elif coefficients(bands, "bands", (0, 1, 2), real=True).ndim < 2:
            bands = bands_from_edges(bands, size, fs=fs, real=real)
        parts = read_bands(bands, size, real)
        return cls(parts, size, w, real, guard, [size // channel_size(band, guard) for band in parts])

    @property
    def fault(self) -> str | None:
        """Why the channel filters do not add up to a delay, or None if they do."""
        c = len(self.window) // 2
        if np.count_nonzero(self.window[c % self.size :: self.size]) > 1:
            return f"its window is too long; use fewer than 2·size = {2 * self.size} values"
        return coverage_fault(self.bands)

    def aliasing(self, factors: Sequence[int]) -> str:
        """What is lost by decimating the bands by `factors`; empty if nothing is."""
        if max(factors) == 1:
            return ""
        slopes = 2 * slope_bins(self.window, self.size)
        if any(
            d > 1 and (b.width + slopes) * d > self.size for b, d in zip(self.bands, factors, strict=True)
        ):
            return f"the slopes of its bands alias; they need a guard of {slopes // 2} bins"
        return "decimation aliases what the window leaves in the stop bands"

    def start(self, k: int) -> int:
        """The first of the bins that channel k can hold."""
        band = self.bands[k]
        return band.low - (self.size // self.factors[k] - band.width + 1) // 2


def band_centers(bands: Sequence[Band], real: bool, fs: float) -> Array:
    """The middle of each band, from −fs/2 up to fs/2, which a real bank includes."""
    centers = (np.array([band.center for band in bands]) + 0.5) % 1 - 0.5
    return np.asarray((abs(centers) if real else centers) * sample_rate(fs, "the bank's"))


def _hop(plan: Plan, form: str, hop: int | None) -> int:
    step, room = math.lcm(*plan.factors), plan.size - len(plan.window) + 1
    if form == "frames":
        if room < 1:
            raise ValueError(f"form='frames' needs a window of at most size = {plan.size} values")
        if hop is None:
            return room // step * step or room
        if whole(hop, "hop") > room:
            raise ValueError(
                f"hop {hop} wraps the convolution round; it can be size − M + 1 = {room} at most"
            )
        return int(hop)
    if hop is not None:
        if whole(hop, "hop") % step:
            raise ValueError(f"hop must be a multiple of {step}, for every decimation factor to divide it")
        return int(hop)
    if form == "prompt":
        # Direct taps cost in proportion to the hop, and transforms in inverse proportion.
        rate = sum(1 / factor for factor in plan.factors)
        balanced = math.sqrt(plan.size * (len(plan.bands) + math.log2(plan.size)) / rate)
        room = min(round(2 * balanced), len(plan.window) // 2 + 1)
    return max(room // step, 1) * step


def _stream_analysis(plan: Plan, hop: int, prompt: bool, baseband: bool) -> Graph:
    graph = Graph("FFT bank analysis")
    x = graph.input("x", real=plan.real)
    heads, tails = _partitioned([channel_filter(band, plan.window) for band in plan.bands], hop, prompt)
    channels = decimate(x, tails, plan.factors, hop, plan.size, plan.real)
    for k, taps in enumerate(heads):
        channels[k] += x >> FIR(taps, name=f"first taps {k}") >> Decimator(plan.factors[k])
    if baseband:
        channels = _shifted(channels, plan, -1)
    if _uniform(plan):
        graph.output("bands", channels >> Join(len(channels)))
    else:
        for k, channel in enumerate(channels):
            graph.output(f"band{k}", channel)
    return graph


def _stream_synthesis(plan: Plan, window: Array, hop: int, prompt: bool, baseband: bool) -> Graph:
    graph = Graph("FFT bank synthesis")
    if _uniform(plan):
        vector = graph.input("bands", width=len(plan.bands), rate=Fraction(1, plan.factors[0]))
        channels = list(vector >> Split(len(plan.bands)))
    else:
        channels = [graph.input(f"band{k}", rate=Fraction(1, d)) for k, d in enumerate(plan.factors)]
    if baseband:
        channels = _shifted(channels, plan, 1)
    filters = [interpolator(band, d, window) for band, d in zip(plan.bands, plan.factors, strict=True)]
    heads, tails = _partitioned(filters, hop, prompt)
    y = interpolate(channels, tails, plan.factors, hop, plan.size, plan.real)
    if heads:
        direct = total(
            [
                channels[k] >> Interpolator(plan.factors[k]) >> FIR(taps, name=f"first taps {k}")
                for k, taps in enumerate(heads)
            ]
        )
        y += direct >> Real() if plan.real else direct
    graph.output("y", y)
    return graph


def _partitioned(filters: list[Array], hop: int, prompt: bool) -> tuple[list[Array], list[Array]]:
    """The taps to compute directly, and those for the FFT, which delivers them a hop late."""
    if not prompt:
        return [], filters
    return [taps[:hop] for taps in filters], [
        np.append(taps[hop:], [0] * (len(taps) <= hop)) for taps in filters
    ]


def _uniform(plan: Plan) -> bool:
    return len(plan.factors) > 1 == len(set(plan.factors))


def _shifted(channels: Sequence[Signal], plan: Plan, sign: int) -> list[Signal]:
    shifted = list(channels)
    for k, band in enumerate(plan.bands):
        if band.mirrored or not plan.real:
            mixer = Mixer(sign * plan.start(k) * plan.factors[k], fs=plan.size, name=f"shift {k}")
            shifted[k] = channels[k] >> mixer
    return shifted


def _frame_analysis(plan: Plan, hop: int) -> Graph:
    graph = Graph("FFT bank analysis")
    spectrum = spectra(graph.input("x", real=plan.real), hop, plan.size, plan.real)
    for k, band in enumerate(plan.bands):
        taps = channel_filter(band, plan.window)
        zero_phase = np.fft.fft(np.roll(np.pad(taps, (0, plan.size - len(taps))), -(len(taps) // 2)))
        frames = band_frames(spectrum, zero_phase, plan.factors[k], k)
        graph.output(f"band{k}", frames >> Real() if plan.real and not band.mirrored else frames)
    return graph


def _frame_synthesis(plan: Plan, hop: int) -> Graph:
    graph = Graph("FFT bank synthesis")
    parts = []
    for k, (band, factor) in enumerate(zip(plan.bands, plan.factors, strict=True)):
        slots, start = plan.size // factor, plan.start(k)
        spectrum = graph.input(f"band{k}", width=slots) >> FFT(slots, name=f"FFT {k}")
        ordered = spectrum >> Gain(factor * (1 + band.mirrored)) >> Fold(slots, -start, name=f"unfold {k}")
        parts.append(ordered >> Fold(plan.size, start, name=f"place {k}"))
    rotation = Fold(plan.size, len(plan.window) // 2, name="rotate")
    frames = total(parts) >> IFFT(plan.size, name="IFFT") >> rotation
    graph.output("y", overlap_add(frames, plan.size, hop, plan.real))
    return graph
