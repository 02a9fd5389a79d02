"""Low-pass prototypes as points of a small space, and the size of their stop bands there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blocks.model import Array

_MOST_COORDINATES = 320
_PIECE_TERMS = 10  # polynomials of lower degree than this follow a prototype over one hop to −140 dB
_POINTS_PER_LOBE = 8
_WATCHED_BANDS = 24  # side lobes are followed up to this multiple of the stop band's edge
_FAINT = 1e-5  # a frequency with less than this share of the largest weight is left out of a step

_STOP_SHARE = 1e-2  # how much a change in the stop band, over its level, counts towards a step's length


def attenuation_db(taps: Array, hop: int) -> float:
    """How far a real low-pass is below its dc gain, from 1/(2·hop) cycles per sample up."""
    size = 2 * hop * (1 << math.ceil(math.log2(64 * len(taps) / hop)))
    gains = abs(np.fft.rfft(taps, size))
    return 20 * math.log10(gains[0] / max(gains[size // (2 * hop) :].max(), 1e-300))


def most_attenuation(taps: int, hop: int) -> float:
    """The `attenuation_db` of the Dolph-Chebyshev window, which no filter of that length exceeds."""
    growth = (taps - 1) * math.acosh(1 / math.cos(math.pi / (2 * hop)))
    return 20 * float(np.logaddexp(growth, -growth) - math.log(2)) / math.log(10)


def _basis(taps: int, hop: int, delay: int) -> Array:
    """Orthonormal columns that span the prototypes worth trying.

    The best prototypes are smooth but for small jumps a whole number of hops from either end, or from
    a tap that the delay pairs with an end. So they are polynomials between those places.
    """
    from scipy.linalg import block_diag
    from scipy.signal.windows import dpss

    for jumps in (0, taps, delay + 1, delay + 1 - taps), (0, taps), (0,):
        inner = np.flatnonzero(np.isin(np.arange(taps) % hop, np.mod(jumps, hop)))
        sizes = np.diff([*inner, taps])
        counts = [min(size, math.ceil(_PIECE_TERMS * math.sqrt(size / hop))) for size in sizes]
        if sum(counts) <= _MOST_COORDINATES:
            pieces = [
                np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, size), count - 1))[0]
                for size, count in zip(sizes, counts, strict=True)
            ]
            return np.asarray(block_diag(*pieces))
    count = min(taps, max(_MOST_COORDINATES, taps // hop + 40))
    return np.asarray(dpss(taps, min(count, taps - 1) / 2, count).T)


class Band(NamedTuple):
    """The response P(f) = origin + slopes @ x on a grid, with real and imaginary parts along axis 0."""

    origin: Array
    slopes: Array

    def penalty(self, x: Array, level: float, power: int) -> float:
        """Σ (|P(f)|/level)^(2·power) / power over the band, counting one point for each lobe."""
        squares = ((self.origin + self.slopes @ x) ** 2).sum(axis=0) / level**2
        return float((squares**power).sum()) / (power * _POINTS_PER_LOBE)

    def model(self, x: Array, level: float, power: int) -> tuple[Array, Array]:
        """The gradient and the Hessian of `penalty`."""
        gains = (self.origin + self.slopes @ x) / level
        squares = (gains**2).sum(axis=0)
        weights = 2 * squares ** (power - 1) / _POINTS_PER_LOBE
        used = weights >= _FAINT * weights.max()
        sizes, roots = np.sqrt(squares[used]), np.sqrt(weights[used])
        cos, sin = (gains[:, used] * roots / (level * np.maximum(sizes, 1e-300)))[:, :, None]
        real, imaginary = self.slopes[:, used]
        outward, sideways = cos * real + sin * imaginary, cos * imaginary - sin * real
        return (sizes * roots) @ outward, (2 * power - 1) * (outward.T @ outward) + sideways.T @ sideways


class Space:
    """The prototypes `origin + basis @ x`, which all have dc gain 1.

    The basis is turned so that each coordinate adds its own energy to the stop band. That keeps the
    normal equations accurate when the stop band is a million times weaker than the pass band.
    """

    def __init__(self, taps: int, hop: int, delay: int, symmetric: bool) -> None:
        from scipy.linalg import null_space, orth

        basis = _basis(taps, hop, delay)
        if symmetric:
            basis = orth(basis + basis[::-1], 1e-6)
        sums = basis.sum(axis=0)
        columns = np.column_stack([basis @ sums / (sums @ sums), basis @ null_space(sums[None])])
        edge = math.ceil(_POINTS_PER_LOBE * taps / (2 * hop))
        size = 2 * hop * edge
        watched = min(size // 2, _WATCHED_BANDS * edge) + 1
        spectra = np.column_stack([np.fft.rfft(column, size)[:watched].copy() for column in columns.T])
        # The lobes next to the edge are the narrowest, so they get further points.
        close = 0.5 / hop + np.linspace(0, 1.5, 32)[1:] ** 2 / taps
        near = np.exp(-2j * np.pi * np.outer(close[close < 0.5], np.arange(taps))) @ columns
        stop = np.vstack([near, spectra[edge:]])
        _, sizes, turn = np.linalg.svd(np.linalg.qr(np.vstack([stop.real, stop.imag])[:, 1:], mode="r"))

        def band(values: Array) -> Band:
            parts = np.stack([values.real, values.imag])
            return Band(parts[:, :, 0], parts[:, :, 1:] @ turn.T)

        self.origin, self.basis = columns[:, 0], columns[:, 1:] @ turn.T
        self.passband, self.stopband = band(spectra[:edge]), band(stop)
        self._leaks = np.pad(sizes**2 / _POINTS_PER_LOBE, (0, len(turn) - len(sizes)))
        self._pass_frequencies, self._hop = np.arange(edge) / size, hop

    def taps(self, x: Array) -> Array:
        return np.asarray(self.origin + self.basis @ x)

    def metric(self, level: float) -> Array:
        """The squared length of a unit step in each coordinate, by its effect on either band."""
        return np.asarray(len(self.origin) + _STOP_SHARE * self._leaks / level**2)

    def start(self, channels: int, delay: float, exponent: float, level: float) -> Array:
        """A low-pass with that delay, near the root of a raised cosine to the power `exponent`."""
        f, middle = self._pass_frequencies, 0.5 / channels
        slope = np.clip((f - middle) / min(0.5 / self._hop - middle, middle), -1, 1)
        wanted = np.cos(np.pi / 4 * (1 + slope)) ** exponent * np.exp(-2j * np.pi * f * delay)
        weight = 0.03 / level  # a miss of 3% in the pass band counts as much as a side lobe at the level
        rows = np.vstack([*self.passband.slopes, *(weight * self.stopband.slopes)])
        target = np.r_[
            wanted.real - self.passband.origin[0],
            wanted.imag - self.passband.origin[1],
            -weight * self.stopband.origin.ravel(),
        ]
        return np.linalg.solve(rows.T @ rows + np.diag(1e-6 * self.metric(level)), target @ rows)
