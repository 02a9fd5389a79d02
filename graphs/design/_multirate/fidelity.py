"""What a bank's round trip does, worked out from its coefficients without running it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks._checks import Array

EXACT = 1e-10
"""The largest relative rms error that is put down to rounding, as in `flow.check_reconstruction`."""


class Fidelity(NamedTuple):
    """The best-fitting delay and gain, and the rms error over the rms output for white noise."""

    delay: int | None
    gain: Any
    error: float

    @property
    def exact(self) -> bool:
        return self.error <= EXACT

    def note(self, reason: str) -> str:
        """Why the round trip is not exact and by how much; empty if it is exact."""
        return "" if self.exact else f"{reason} (error {20 * math.log10(self.error):.1f} dB)"


def _fit(delay: int, gain: complex, error_energy: float) -> Fidelity:
    if abs(gain) == 0:
        return Fidelity(None, None, 1.0)
    # An exact bank should report the gain 1, not 0.9999999999999998.
    tidy = float(f"{gain.real:.12g}")
    value = tidy if abs(gain - tidy) < 1e-14 * abs(gain) else gain
    value = value.real if abs(value.imag) < 1e-14 * abs(gain) else value
    return Fidelity(delay, value, math.sqrt(error_energy / (error_energy + abs(gain) ** 2)))


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


def stacked(filters: Sequence[Array], multiple: int = 1) -> Array:
    """The filters as rows, zero-padded to one length that is a multiple of `multiple`."""
    length = -(-max(map(len, filters)) // multiple) * multiple
    return np.array([np.pad(taps, (0, length - len(taps))) for taps in filters])


def of_filters(analysis: Sequence[Array], factors: Sequence[int], synthesis: Sequence[Array]) -> Fidelity:
    """The fidelity of the sum over k of h_k, ↓n_k, ↑n_k, f_k."""
    length = max(map(len, analysis)) + max(map(len, synthesis)) - 1
    terms: dict[Fraction, Array] = {}  # by the frequency shift that they apply
    for factor in set(factors):
        chosen = [k for k, n in enumerate(factors) if n == factor]
        h, f = (stacked([filters[k] for k in chosen]) for filters in (analysis, synthesis))
        # An impulse meets only the analysis taps of one residue modulo the factor.
        responses = np.zeros((factor, length), np.result_type(h, f))
        for tap in np.flatnonzero(h.any(axis=0)):
            responses[tap % factor, tap : tap + f.shape[1]] += h[:, tap] @ f
        for index, term in enumerate(np.fft.fft(responses, axis=0, norm="forward")):
            shift = Fraction(index, factor)
            terms[shift] = terms.get(shift, 0) + term
    direct = terms[Fraction(0)]
    delay = int(np.argmax(abs(direct)))
    gain, direct[delay] = complex(direct[delay]), 0
    most = sum(math.sqrt(_energy(h) * _energy(f)) for h, f in zip(analysis, synthesis, strict=True))
    return _fit(delay, gain if abs(gain) > 1e-15 * most else 0, sum(map(_energy, terms.values())))


def of_prototypes(analysis: Array, synthesis: Array, channels: int, hop: int, delay: int) -> Fidelity:
    """The fidelity of a DFT bank whose carriers line up at `delay`.

    The sum over channels cancels every product p[a]·q[b] except those with a + b ≡ delay modulo
    `channels`, so the round trip is a row of echoes, each with a gain of period `hop`.
    """
    p, q = analysis, synthesis
    gain, error = 0j, 0.0
    for lag in range(delay % channels, len(p) + len(q) - 1, channels):
        b = np.arange(max(0, lag - len(p) + 1), min(len(q), lag + 1))
        echo = channels * stacked([q[b] * p[lag - b]], hop).reshape(-1, hop).sum(axis=0)
        if lag == delay:
            gain = complex(echo.mean())
            echo = echo - gain
        error += _energy(echo) / hop
    # A synthesis window that divides by almost nothing magnifies the transform's rounding.
    rounding = np.finfo(float).eps ** 2 * _energy(p) * _energy(q) * channels / hop
    return _fit(delay, gain, error + float(rounding))
