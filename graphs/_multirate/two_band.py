"""Two-channel banks. Each gives one vector output of width 2 at half rate."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from blocks import IIR, Decimator, Delay, Interpolator, Join, PolyphaseBranch, Split
from blocks.model import Array, coefficients
from flow import Graph, Signal
from graphs._bank import Bank, at_rate
from graphs._multirate.parts import (
    analysis_graph,
    analyze,
    flagged,
    measured_filters,
    synthesis_graph,
    synthesize,
)
from graphs.design._multirate.halfband import alternate, cqf_filter, flip, halfband_allpass, qmf_filter
from graphs.design._multirate.polyphase import centroids
from graphs.design._multirate.wavelets import biorthogonal_pair

_CENTERS = (0.125, 0.375)


def _direct(name: str, h: Sequence[Array], f: Sequence[Array]) -> tuple[Graph, Graph]:
    analysis, x = analysis_graph(name)
    analysis.output("channels", analyze(x, h, (2, 2)) >> Join(2))
    synthesis, channels = synthesis_graph(name, 2, 2)
    synthesis.output("y", synthesize(channels >> Split(2), f, (2, 2)))
    return analysis, synthesis


def _phases(x: Signal) -> tuple[Signal, Signal]:
    return x >> Decimator(2), x >> Delay(1) >> Decimator(2)


def _interleaved(later: Signal, sooner: Signal) -> Signal:
    result: Signal = (later >> Interpolator(2) >> Delay(1)) + (sooner >> Interpolator(2))
    return result


def _polyphase_qmf(h0: Array) -> tuple[Graph, Graph]:
    e0, e1 = (PolyphaseBranch(h0, 2, index) for index in (0, 1))
    analysis, x = analysis_graph("polyphase QMF")
    even, odd = _phases(x)
    even, odd = even >> e0, odd >> e1
    analysis.output("channels", [even + odd, even - odd] >> Join(2))
    synthesis, channels = synthesis_graph("polyphase QMF", 2, 2)
    low, high = channels >> Split(2)
    synthesis.output("y", 2 * _interleaved((low + high) >> e1, (low - high) >> e0))
    return analysis, synthesis


def _bank(
    name: str, h0: Array, h1: Array, reason: str, fs: float, scale: float = 1.0, polyphase: bool = False
) -> Bank:
    """The bank with the alias-cancelling synthesis filters, times `scale`."""
    h, f = (h0, h1), (scale * alternate(h1), -scale * alternate(h0))
    fit = measured_filters(h, (2, 2), f)
    if fit.delay is None:
        raise ValueError(
            "these filters give no output at all, as H0(z)·H1(-z) = H1(z)·H0(-z); "
            "h0 and h1 must pass different bands"
        )
    first, second = centroids(h)
    centers = np.array(_CENTERS[:: 1 if first <= second else -1])
    if np.iscomplexobj(h0) or np.iscomplexobj(h1):
        centers = np.array([first, second])
    graphs = _polyphase_qmf(h0) if polyphase else _direct(name, h, f)
    note = flagged(name, fit, reason, 2)
    return at_rate(Bank(*graphs, fit.delay, fit.gain, centers, exact=fit.exact, note=note), fs)


def two_channel(h0: ArrayLike, h1: ArrayLike, *, fs: float = 1.0) -> Bank:
    """The bank of any two FIR filters, with F0(z) = H1(−z) and F1(z) = −H0(−z), so aliasing cancels.

    The round trip is T(z) = (H0(z)·H1(−z) − H1(z)·H0(−z)) / 2. The bank is exact if T has one
    tap; its delay and gain are those of T's largest tap.

    Parameters
    ----------
    h0, h1 : array
        The taps of the two analysis filters.
    fs : float
        The sample rate, for `centers`.

    Examples
    --------
    >>> bank = two_channel([0.5, 0.5], [0.5, -0.5])
    >>> bank.delay, bank.gain, bank.exact
    (1, 0.5, True)
    """
    reason = "aliasing cancels, but H0(z)·H1(−z) − H1(z)·H0(−z) is not a single delay"
    return _bank("two-channel", coefficients(h0, "h0", (1,)), coefficients(h1, "h1", (1,)), reason, fs)


def haar(*, fs: float = 1.0) -> Bank:
    """The bank of h0 = [1, 1]/2 and h1 = [1, −1]/2, which has gain 1/2 and delay 1.

    Parameters
    ----------
    fs : float
        The sample rate, for `centers`.
    """
    return _bank("Haar", np.array([0.5, 0.5]), np.array([0.5, -0.5]), "", fs)


def amplitude_complementary(
    h0: ArrayLike = (-1 / 32, 0, 9 / 32, 1 / 2, 9 / 32, 0, -1 / 32), *, fs: float = 1.0
) -> Bank:
    """The bank with H1 = 1 − H0. It is exact if h0 has one nonzero odd-index tap, h0[q].

    The gain is then h0[q] and the delay q. H1 is a poor high-pass, since the 1 is not delayed.

    Parameters
    ----------
    h0 : array
        The taps of the low-pass filter.
    fs : float
        The sample rate, for `centers`.
    """
    low = coefficients(h0, "h0", (1,))
    reason = "the round trip is the odd-index taps of h0, and more than one of them is nonzero"
    return _bank("amplitude-complementary", low, np.eye(1, len(low))[0] - low, reason, fs)


def qmf(h0: ArrayLike | str = "johnston_16", *, polyphase: bool = False, fs: float = 1.0) -> Bank:
    """The quadrature mirror bank: H1(z) = H0(−z), F0 = 2·H0 and F1 = −2·H1.

    Aliasing cancels, leaving H0(z)² − H0(−z)². A symmetric h0 of even length L and dc gain 1
    gives delay L − 1 and gain about 1, with some ripple.

    Parameters
    ----------
    h0 : array or str
        Low-pass taps, or the name of a table in `design.qmf_filter`.
    polyphase : bool
        Draw it as the two phases of h0 at the low rate, with their sum and difference.
    fs : float
        The sample rate, for `centers`.
    """
    low = qmf_filter(h0) if isinstance(h0, str) else coefficients(h0, "h0", (1,))
    core = np.trim_zeros(low)
    if len(core) % 2 and abs(core - core[::-1]).max() <= 1e-12 * abs(core).max():
        raise ValueError(
            f"a symmetric QMF of odd length ({len(core)}) cannot reconstruct: its round trip is zero "
            "at a quarter of the sample rate; use an even length"
        )
    reason = "aliasing cancels, but an FIR QMF with more than two taps has amplitude ripple"
    return _bank("QMF", low, alternate(low), reason, fs, 2.0, polyphase)


def cqf(h0: ArrayLike = 32, *, fs: float = 1.0) -> Bank:
    """The orthogonal (conjugate quadrature) bank: h1[n] = (−1)^n·h0*[L − 1 − n], f_k = h_k flipped.

    The delay is L − 1, and the gain is the energy of h0.

    Parameters
    ----------
    h0 : array or int
        Low-pass taps of even length L, or a length for `design.cqf_filter`.
    fs : float
        The sample rate, for `centers`.
    """
    low = cqf_filter(int(h0)) if isinstance(h0, numbers.Integral) else coefficients(h0, "h0", (1,))
    if len(low) % 2:
        raise ValueError(f"a CQF needs an even number of taps, not {len(low)}; see design.cqf_filter")
    return _bank("CQF", low, alternate(flip(low)), "h0 is not orthogonal to its own even shifts", fs)


def biorthogonal(pair: str = "9/7", *, fs: float = 1.0) -> Bank:
    """The linear-phase "5/3" (delay 3) or "9/7" (delay 7) bank; h0 has dc gain 1.

    Parameters
    ----------
    pair : {"5/3", "9/7"}
        The lengths of the low-pass and the high-pass filter.
    fs : float
        The sample rate, for `centers`.
    """
    return _bank(str(pair), *biorthogonal_pair(pair), "", fs)


def iir_qmf(
    order: int = 9,
    passband: float | Literal["auto"] | None = "auto",
    *,
    allpass: ArrayLike | None = None,
    fs: float = 1.0,
) -> Bank:
    """The QMF bank H0, H1 = (A0(z²) ± z⁻¹·A1(z²)) / 2 of two allpass cascades.

    The round trip is the allpass z⁻¹·A0(z²)·A1(z²): no aliasing and no ripple, but no fixed delay.

    Parameters
    ----------
    order : int
        Odd. It is the order of H0.
    passband : float, "auto" or None
        The pass-band edge of an elliptic design, below fs/4; "auto" is 0.2·fs. None gives Butterworth.
    allpass : sequence, optional
        Your own a for each section (a + z⁻¹)/(1 + a·z⁻¹), going to A0, A1, A0, ... in turn.
    fs : float
        The sample rate, for `passband` and `centers`.
    """
    if allpass is not None:
        a = coefficients(allpass, "allpass", (1,), real=True)
    elif passband == "auto":
        a = halfband_allpass(order)
    else:
        a = halfband_allpass(order, passband, fs=fs)
    if (abs(a) >= 1).any():
        raise ValueError(f"allpass coefficients must lie between -1 and 1 to be stable, not {a.tolist()}")

    def through(signal: Signal, branch: int) -> Signal:
        if not len(a[branch::2]):
            return signal
        cascade = Graph(("A₀(z)", "A₁(z)")[branch])
        y = cascade.input("x")
        for value in a[branch::2]:
            y = y >> IIR([value, 1], [1, value])
        cascade.output("y", y)
        result: Signal = signal >> cascade
        return result

    analysis, x = analysis_graph("IIR QMF")
    even, odd = (through(phase, branch) for branch, phase in enumerate(_phases(x)))
    analysis.output("channels", [0.5 * (even + odd), 0.5 * (even - odd)] >> Join(2))
    synthesis, channels = synthesis_graph("IIR QMF", 2, 2)
    low, high = channels >> Split(2)
    synthesis.output("y", _interleaved(through(low + high, 1), through(low - high, 0)))
    if not len(a):
        return at_rate(Bank(analysis, synthesis, 1, 1.0, np.array(_CENTERS), exact=True), fs)
    note = "the round trip is allpass: it has no aliasing or ripple, but its delay varies with frequency"
    return at_rate(Bank(analysis, synthesis, centers=np.array(_CENTERS), note=note), fs)
