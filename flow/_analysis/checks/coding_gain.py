"""The coding gain of a bank."""

from __future__ import annotations

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from blocks.model import Array
from flow._analysis.banks.filters import analysis_taps, channel_factors, halves_of, synthesis_taps
from flow._analysis.checks.properties import is_paraunitary
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.view import View
from flow._analysis.response.impulse import polyphase_of
from flow._errors import GraphError, warn
from flow._graph import Graph

_NEARLY_ORTHOGONAL = 1e-2  # the error within which an analysis is taken to be undone by its own transpose
_ONE_SIDED = 0.25  # the mean of sin ω is 0 over a whole spectrum, and 2/π over half of one
_POOR_ROUND_TRIP = 0.1  # relative ripple above which the result is in doubt


@blaming_size
def coding_gain(bank: Any, rho: float = 0.95) -> float:
    """How many dB less noise a bank leaves than quantizing the input itself, for the same bit rate.

    It is −10·log₁₀ Π (σ_k²·‖f_k‖²)^(1/M_k), where channel k has the variance σ_k², the synthesis filter
    f_k and the factor M_k. That holds for fine quantizers with the bits best shared out, and for
    biorthogonal and nonuniform banks too. The bank's own gain is divided out.

    Parameters
    ----------
    bank : Bank, Graph or Block
        A critically sampled bank or wired round trip. An orthogonal analysis needs no synthesis.
    rho : float
        The input is first-order autoregressive with unit variance, and this is the correlation of
        neighboring samples.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> round(coding_gain(FIR([[1, 1], [1, -1]]) >> Decimator(2)), 3)
    5.055
    """
    if isinstance(rho, bool) or not isinstance(rho, numbers.Real) or not -1 < float(rho) < 1:
        raise ValueError(f"rho is a correlation between -1 and 1, such as 0.95, not {rho!r}")
    analysis, synthesis = halves_of(bank)
    h, factors = analysis_taps(analysis), [Fraction(factor) for factor in channel_factors(analysis)]
    # Of a real input, a complex channel may stand for its absent mirror image too, as in a real FFT.
    half_spectrum = sum(1 / factor for factor in factors) < 1 or _is_one_sided(h, factors)
    twins = [2 if half_spectrum and np.iscomplexobj(taps) else 1 for taps in h]
    shares = np.array([count / factor for count, factor in zip(twins, factors, strict=True)])
    if shares.sum() != 1:
        raise GraphError(
            f"coding gain needs a critically sampled bank, but {analysis!r} gives {shares.sum()} samples "
            "for each of its input's"
        )
    if synthesis is not None:
        f = [taps / count for taps, count in zip(synthesis_taps(analysis, synthesis), twins, strict=True)]
        power = _round_trip_power(h, f, factors, twins)
        spreads = [
            _energy(taps) / factor.denominator / power for taps, factor in zip(f, factors, strict=True)
        ]
    else:
        spreads = [factor.denominator / _energy(taps) for taps, factor in zip(h, factors, strict=True)]
        _require_orthogonal(analysis, spreads)
    variances = [_variance(taps, float(rho), n.denominator) for taps, n in zip(h, factors, strict=True)]
    noises = np.multiply(variances, spreads)
    if not (noises > 0).all():
        raise GraphError(
            f"channel {int(np.argmin(noises > 0))} of {analysis!r} carries nothing to the output"
        )
    return float(-10 * shares.astype(float) @ np.log10(noises)) + 0.0


def _energy(taps: Array) -> float:
    return float(np.vdot(taps, taps).real) or math.nan


def _is_one_sided(h: list[Array], factors: list[Fraction]) -> bool:
    """Whether the channels lie at frequencies of one sign, as the mean of sin ω over their power shows."""
    sines = [np.vdot(taps[:-1], taps[1:]).imag / _energy(taps) for taps in h]
    return bool(abs(np.average(sines, weights=[float(1 / factor) for factor in factors])) > _ONE_SIDED)


def _require_orthogonal(analysis: Graph, scales: list[float]) -> None:
    """Refuse an analysis whose channels are not orthogonal, once their powers are multiplied by `scales`."""
    view = View(analysis)
    if view.nonlinear:
        view.bypass_quantizers()
    rows: list[float] = []  # those of E(z): each output's samples in a period, with lanes counting fastest
    for wire in view.targets.values():
        own, scales = scales[: wire.shape.lanes], scales[wire.shape.lanes :]
        rows += own * int(view.period * view.rate(wire))
    matrices = polyphase_of(view) * np.sqrt(np.nan_to_num(rows))[:, None]
    if matrices.shape[1] < matrices.shape[2]:
        matrices = np.concatenate(
            [matrices, matrices[:, abs(matrices.imag).max(axis=(0, 2)) > 1e-13].conj()], 1
        )
    if not is_paraunitary(matrices, tol=_NEARLY_ORTHOGONAL):
        raise GraphError(
            f"{analysis!r} is not orthogonal, so its coding gain depends on the synthesis; "
            "pass the round trip, or graphs.derive_synthesis(graph)"
        )


def _variance(taps: Array, rho: float, phases: int) -> float:
    """Return the mean power of the autoregressive input after ↑`phases` and a filter."""
    from scipy.signal import lfilter

    parts = [taps[phase::phases] for phase in range(min(phases, len(taps)))]
    return sum(np.vdot(h, 2 * lfilter([1], [1, -rho], h) - h).real for h in parts) / phases


def _round_trip_power(h: list[Array], f: list[Array], factors: list[Fraction], twins: list[int]) -> float:
    """Return the mean of |T|², the square of the bank's gain. It warns if |T| is far from constant."""
    from scipy.signal import fftconvolve

    total = np.zeros(max(map(len, h)) + max(map(len, f)), complex)
    for analysis, synthesis, factor, count in zip(h, f, factors, twins, strict=True):
        path = fftconvolve(analysis, synthesis)[:: factor.denominator] / factor.numerator
        total[: len(path)] += path if count == 1 else 2 * path.real
    power = _energy(total)
    if np.abs(np.abs(np.fft.fft(total)) / math.sqrt(power) - 1).max() > _POOR_ROUND_TRIP:
        warn("the bank is far from reconstructing, and its coding gain counts only the quantizers' noise")
    return power
