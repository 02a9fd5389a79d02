"""What a bank's round trip does, and the closed form of that for DFT banks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, coefficients

_EXACT_DB = -200.0  # the tolerance of `flow.check_reconstruction`
_CLEARLY_DB = 10.0  # by how much another delay must beat the obvious one


class Fidelity(NamedTuple):
    """The figures of `flow.Reconstruction` that a `Bank` keeps. A silent bank has no delay or gain."""

    delay: int | None
    gain: Any
    error_db: float
    exact: bool

    @classmethod
    def of(cls, delay: int, gain: complex, error_db: float, exact: bool) -> Fidelity:
        if abs(gain) == 0:
            return cls(None, None, 0.0, False)
        # An exact bank should report the gain 1, not 0.9999999999999998.
        tidy = float(f"{gain.real:.12g}")
        value = tidy if abs(gain - tidy) < 1e-14 * abs(gain) else gain
        return cls(delay, value.real if abs(value.imag) < 1e-14 * abs(gain) else value, error_db, exact)

    def note(self, reason: str) -> str:
        """Why the round trip is not exact and by how much; empty if it is exact."""
        return "" if self.exact else f"{reason} (error {self.error_db:.1f} dB)"


def checked_error(error: float | None) -> float | None:
    """The error that a user allows a round trip."""
    if error is None:
        return None
    level = float(coefficients(error, "error", (0,), real=True))
    if not _EXACT_DB <= level <= -10:
        raise ValueError(f"error is a level in dB from {_EXACT_DB:g} to -10, such as error=-80, not {error}")
    return level


def _energy(values: Array) -> float:
    return float(np.vdot(values, values).real)


def overlapped(values: Array, hop: int) -> Array:
    """The sum of the values at each residue modulo `hop`."""
    return np.asarray(np.pad(values, (0, -len(values) % hop)).reshape(-1, hop).sum(axis=0))


def _echoes(p: Array, q: Array, lags: range, hop: int) -> Array:
    """Σ q[b]·p[lag − b] over the b of each residue modulo `hop`, one row per lag."""
    if len(lags) > 32 * hop:  # then a fast convolution per residue beats a product per lag
        from scipy.signal import fftconvolve

        residue = np.arange(len(q)) % hop
        return np.stack([fftconvolve(p, q * (residue == r))[lags.start :: lags.step] for r in range(hop)], 1)
    q = np.pad(q, (0, -len(q) % hop))
    padded = np.pad(p[::-1], len(q))  # from index len(q) + len(p) − 1 − lag, it holds p[lag − b]
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(q))
    partners = windows[len(q) + len(p) - 1 - lags.start :: -lags.step][: len(lags)]
    return np.asarray(np.einsum("lmr,mr->lr", partners.reshape(len(lags), -1, hop), q.reshape(-1, hop)))


def of_prototypes(p: Array, q: Array, channels: int, hop: int, delay: int) -> Fidelity:
    """The fidelity of a DFT bank with analysis prototype p, whose carriers line up at `delay`.

    The sum over channels cancels every product p[a]·q[b] except those with a + b ≡ delay modulo
    `channels`, so the round trip is a row of echoes, each with a gain of period `hop`. This is what
    `flow.check_reconstruction` would find, quickly enough to choose between prototypes of any size.
    """
    echoes = channels * _echoes(p, q, range(delay % channels, len(p) + len(q) - 1, channels), hop)
    gain = complex(echoes[delay // channels].mean())
    echoes[delay // channels] -= gain if np.iscomplexobj(echoes) else gain.real
    # A synthesis window that divides by almost nothing magnifies the transform's rounding.
    rounding = np.finfo(float).eps ** 2 * _energy(p) * _energy(q) * channels
    wrong = float(_energy(echoes) + rounding) / hop
    error_db = 10 * math.log10(wrong / (wrong + abs(gain) ** 2)) if wrong else -math.inf
    worst = (abs(echoes) ** 2).sum(axis=0).max() + rounding / hop
    return Fidelity.of(delay, gain, error_db, bool(worst <= 10 ** (_EXACT_DB / 10) * abs(gain) ** 2))


def delay_of_prototypes(p: Array, q: Array, channels: int, hop: int) -> int:
    """The delay at which the carriers of a DFT bank should line up.

    That is the peak of p * q, unless the pair is lopsided and reconstructs far better elsewhere.
    """
    from scipy.signal import convolve, fftconvolve

    response = abs(convolve(p, q))
    peaks = np.flatnonzero(response >= (1 - 1e-9) * response.max())
    peak = int(peaks[len(peaks) // 2])
    at_peak = of_prototypes(p, q, channels, hop, peak)
    if at_peak.exact or all(np.allclose(abs(h), abs(h[::-1]), 0, 1e-9 * abs(h).max()) for h in (p, q)):
        return peak
    # The energy of the echo at each lag, over all phases, is a sum over pairs of taps whole hops apart.
    energy = np.zeros(len(response))
    for gap in range(0, min(len(p), len(q)), hop):
        pairs = fftconvolve(p[: len(p) - gap].conj() * p[gap:], q[: len(q) - gap] * q[gap:].conj())
        energy[gap : gap + len(pairs)] += (2 if gap else 1) * pairs.real
    total = np.resize(overlapped(energy, channels), len(energy))
    best = int(np.argmax(response**2 / (total + 1e-13 * total.max())))
    clear = min(at_peak.error_db - _CLEARLY_DB, -2 * _CLEARLY_DB)
    return best if of_prototypes(p, q, channels, hop, best).error_db < clear else peak
