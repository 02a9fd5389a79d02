"""Uniform DFT banks whose channels are mixed down to zero frequency, and the sliding DFT."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks import (
    FFT,
    FIR,
    IFFT,
    CommutatorIn,
    CommutatorOut,
    Fold,
    Framer,
    Gain,
    LaneSum,
    Mixer,
    OverlapAdd,
    Select,
    Window,
)
from blocks.model import Array, coefficients, sample_rate, whole
from flow import Graph, Signal
from graphs._bank import Bank
from graphs._common import superscript
from graphs._multirate.parts import analysis_graph, flagged, synthesis_graph
from graphs._multirate.rate_change import phases
from graphs.design._multirate.duals import dual_prototype
from graphs.design._multirate.fidelity import delay_of_prototypes, of_prototypes
from graphs.design._multirate.lowpass import portnoff_window
from graphs.design._multirate.prototypes import Request, checked_delay, described, designed_pair
from graphs.design._multirate.windows import window_values


def mixed(signal: Signal, bins: int, size: int, step: int, start: int = 0, name: str | None = None) -> Signal:
    """Lane k times exp(j2πk·(start + m·step)/size) at its sample m; no block if that is always 1."""
    k = np.arange(bins)
    phase = 2 * np.pi * (k * start % size) / size
    if step % size:
        signal = signal >> Mixer(k * step % size / size, phase, name=name)
    elif start % size:
        signal = signal >> Gain(np.exp(1j * phase), name=name)
    return signal


def _centers(size: int, fs: float) -> Array:
    return np.fft.fftfreq(size) * sample_rate(fs, "the bank's")


def channelizer(
    prototype: ArrayLike | None = None,
    channels: int | None = None,
    hop: int | None = None,
    *,
    taps: int | None = None,
    attenuation: float | None = None,
    error: float | None = None,
    delay: int | None = None,
    linear_phase: bool = False,
    synthesis: ArrayLike | str | None = "dual",
    fs: float = 1.0,
) -> Bank:
    """The polyphase DFT bank. Channel k is: mix by exp(−j2πkn/channels), filter, ↓hop.

    The synthesizer is: ↑hop, filter, mix by exp(j2πk(n − delay)/channels), add. Channels are in
    FFT order. At a hop equal to `channels`, a prototype with more taps than that cannot
    reconstruct; at half that hop it comes about as close as its stop band is deep.

    Given `attenuation` or `error`, or a `delay` without a prototype of your own, both prototypes are
    designed together. The `steps` of the two graphs then give their attenuation, phase and peak.

    Parameters
    ----------
    prototype : taps, a length or None
        The low-pass. `design.portnoff_window` makes one if no taps are given.
    channels, hop : int
        `hop` may be any number, and defaults to `channels`.
    taps : int, optional
        The length, by name. It is 8·channels + 1 by default.
    attenuation : float, optional
        Both prototypes are this many dB below their dc gain from 1/(2·hop) cycles per sample up,
        and their round trip has the least error that was found. By default it is −`error`.
    error : float, optional
        The largest error of the round trip, in dB, such as −80. Without a length, the prototypes
        are the shortest that reach it.
    delay : int, optional
        Of the round trip, in input samples. By default it is the length less one.
    linear_phase : bool
        Keep designed prototypes symmetric, even where others would have a smaller error.
    synthesis : "dual", taps or None
        The synthesizer's prototype. "dual" fits a low-pass for gain 1; None leaves synthesis out.
    fs : float
        The sample rate, for `centers`.

    Raises
    ------
    ValueError
        If the specification cannot be met. The message says what to relax.

    Examples
    --------
    >>> channelizer(96, 16, 8, attenuation=60, delay=63).delay
    63
    >>> bank = channelizer(channels=4)
    >>> tone = np.exp(-2j * np.pi * 0.25 * np.arange(64))
    >>> abs(bank.analysis.run(tone)[-1]).round(3).tolist(), bank.centers.tolist()
    ([0.0, 0.0, 0.0, 1.0], [0.0, 0.25, -0.5, -0.25])
    """
    channels = whole(channels, "channels")
    hop = channels if hop is None else whole(hop, "hop")
    request = Request(
        bank="channelizer",
        channels=channels,
        hop=hop,
        shared=False,
        attenuation=attenuation,
        error=error,
        delay=delay,
        linear_phase=bool(linear_phase),
    )
    p, q = _prototypes(request, prototype, taps, synthesis)
    designed = q is not None

    analysis, x = analysis_graph("channelizer")
    if hop == channels:
        y = x >> CommutatorIn(channels) >> FIR(phases(p, channels), name="Eₗ(z)")
    else:  # the same sums, in the form that suits any hop
        y = x >> CommutatorIn(len(p), hop) >> Window(p, name="p[n]") >> Fold(channels)
    y = y >> IFFT(channels, norm="forward")
    analysis.output("channels", mixed(y, channels, channels, -hop, name="exp(−jωₖmR)"))
    centers = _centers(channels, fs)
    if designed:
        analysis.steps = (described(p, "analysis", hop),)
    if synthesis is None:
        return Bank(analysis, centers=centers, note="it was built with synthesis=None", fs=fs)

    if q is None:
        q, delay = _synthesis_prototype(p, synthesis, channels, hop, delay)
    else:
        delay = request.delay_at(len(p))
    fit = of_prototypes(p, q, channels, hop, delay)
    if hop > min(channels, len(p)):
        reason = f"hop {hop} skips input: it is more than the {channels} channels or the {len(p)} taps"
    elif hop == channels < len(p):
        reason = f"at hop {hop} a prototype of more than {channels} taps leaves aliasing; use a smaller hop"
    else:
        reason = "the two prototypes are not exact duals at this hop"
    # A given prototype draws no warning: most are critically sampled on purpose, and never resynthesized.
    if designed and error is None:
        flagged("channelizer", fit, "it needs less attenuation, more taps or more delay")
    graph = _synthesizer(q, channels, hop, delay)
    if designed:
        graph.steps = (described(q, "synthesis", hop),)
    return Bank(analysis, graph, fit.delay, fit.gain, centers, exact=fit.exact, note=fit.note(reason), fs=fs)


def _prototypes(
    request: Request, prototype: Any, taps: int | None, synthesis: Any
) -> tuple[Array, Array | None]:
    """The analysis prototype and, if the two are designed together, the synthesis prototype."""
    if taps is not None and prototype is not None:
        raise ValueError("channelizer takes a prototype or its length first, or taps=, but not both")
    if isinstance(synthesis, str) and synthesis != "dual":
        raise ValueError(f"synthesis must be 'dual', taps or None, not {synthesis!r}")
    prototype = taps if prototype is None else prototype
    own_analysis = not (prototype is None or isinstance(prototype, numbers.Integral))
    own_synthesis = not (synthesis is None or isinstance(synthesis, str))
    if request.specified and (own_analysis or own_synthesis):
        raise ValueError(
            "attenuation and error have both prototypes designed, so give a length in place of taps; "
            "or leave those two out, to use taps of your own"
        )
    if own_analysis:
        return window_values(coefficients(prototype, "prototype", (1,)), None, "prototype"), None
    length, channels = None if prototype is None else int(prototype), request.channels
    if not request.specified and (request.delay is None or own_synthesis):
        return portnoff_window(channels, length), None
    pair = designed_pair(request, length, 8 * channels + 1)
    p, q = pair.analysis, pair.synthesis
    return p, q / of_prototypes(p, q, channels, request.hop, request.delay_at(len(p))).gain


def _synthesis_prototype(
    p: Array, given: Any, channels: int, hop: int, delay: int | None
) -> tuple[Array, int]:
    """The prototype, and the delay at which the carriers are to line up."""
    if not isinstance(given, str):
        q = window_values(given, None, "synthesis prototype")
        if delay is None:
            return q, delay_of_prototypes(p, q, channels, hop)
        return q, checked_delay(delay, "channelizer", hop, len(p) + len(q) - 2)
    if delay is not None:
        delay = checked_delay(delay, "channelizer", hop, 2 * len(p) - 2)
    peak = int(np.argmax(abs(p)))
    if hop == 1 and delay in (None, peak):
        # Undecimated channels need no filter if they already add up to a delay.
        q = np.array([1 / (channels * p[peak])])
        if of_prototypes(p, q, channels, 1, peak).exact:
            return q, peak
    delay = len(p) - 1 if delay is None else delay
    return dual_prototype(p, channels, hop, delay), delay


def _synthesizer(q: Array, channels: int, hop: int, delay: int) -> Graph:
    graph, y = synthesis_graph("channelizer", channels, hop)
    y = mixed(y, channels, channels, hop, name="exp(jωₖmR)")
    if channels in (hop, 2 * hop, 3 * hop, 4 * hop):  # beyond that, the zeros in R_l cost more than they save
        # The commutator takes its lanes newest first, which turns the inverse DFT into a forward one.
        y = y >> FFT(channels)
        if shift := -(delay + 1) % channels:
            y = y >> Fold(channels, shift, name="rotate")
        stretch = channels // hop
        taps = np.kron(phases(q, channels)[::-1], np.eye(1, stretch))
        name = f"Rₗ(z{superscript(stretch)})"
        y = y >> FIR(taps[:, : taps.shape[1] - stretch + 1], name=name) >> CommutatorOut(channels, hop)
    else:
        y = (
            y
            >> IFFT(channels, norm="forward")
            >> Select((np.arange(len(q)) - delay) % channels, name="unfold")
        )
        y = y >> Window(q, name="q[n]") >> OverlapAdd(len(q), hop)
    graph.output("y", y)
    return graph


def _remodulated(name: str, size: int, step: int, start: int, carrier: str) -> Graph:
    graph, y = synthesis_graph(name, size, 1)
    graph.output("y", mixed(y, size, size, step, start, carrier) >> LaneSum() >> Gain(1 / size, name="1/N"))
    return graph


def running_sum_bank(size: int, delay: int = 0, *, fs: float = 1.0) -> Bank:
    """Channel k is the sum of the last `size` values of x[n]·exp(−jω_k·n), with ω_k = 2πk/size.

    Synthesis remodulates by exp(jω_k(n − delay)), adds and divides by `size`, which gives
    x[n − delay] for any delay below `size`. `channelizer(np.ones(size), size, 1)` has the same
    channels at the cost of an FFT.

    Parameters
    ----------
    size : int
        The number of channels, and of samples in each sum.
    delay : int
        Of the round trip.
    fs : float
        The sample rate, for `centers`.
    """
    size = whole(size, "size", high=4096)
    delay = whole(delay, "delay", 0, size - 1)
    analysis, x = analysis_graph("running-sum bank")
    y = x >> Mixer(-np.arange(size) / size, name="exp(−jωₖn)") >> FIR(np.ones(size), name="running sum")
    analysis.output("channels", y)
    synthesis = _remodulated("running-sum bank", size, 1, -delay, "exp(jωₖn)")
    return Bank(analysis, synthesis, delay, 1.0, _centers(size, fs), exact=True, fs=fs)


def sliding_dft(size: int, delay: int = 0, *, fs: float = 1.0) -> Bank:
    """The DFT of the last `size` samples, at every sample.

    Each spectrum is worked out afresh. The usual recursion, S[n] = exp(jω)(S[n−1] + x[n] − x[n−N]),
    remembers every rounding error for good; this cannot drift, and forgets a burst after `size`
    samples. Synthesis is one row of the inverse DFT, giving x[n − delay] for any delay below `size`.
    `dft_fifb` is a recursive form that costs one resonator per bin.

    Parameters
    ----------
    size : int
        Of the DFT.
    delay : int
        Of the round trip.
    fs : float
        The sample rate, for `centers`.
    """
    size = whole(size, "size")
    delay = whole(delay, "delay", 0, size - 1)
    analysis, x = analysis_graph("sliding DFT")
    analysis.output("channels", x >> Framer(size, 1) >> FFT(size))
    synthesis = _remodulated("sliding DFT", size, 0, -1 - delay, "exp(−jωₖ(d+1))")
    return Bank(analysis, synthesis, delay, 1.0, _centers(size, fs), exact=True, fs=fs)
