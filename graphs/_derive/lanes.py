"""The synthesis filters that are worth trying for each channel, and how the channels correlate.

A channel tells about the input only near its own frequencies, and for about as long as its filter
rings. So its synthesis filter is a sum of a few dozen sinusoids over that time, however long that is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blocks.model import Array

_OVERSAMPLING = 1.25  # sinusoids this much closer than a DFT's can also follow a filter that starts abruptly
_DENSE = 600  # a Toeplitz matrix with a side this short is quicker written out than through an FFT


class Lane(NamedTuple):
    """One channel: the filter `taps`, then ↓`factor`.

    Its synthesis filter is `start` zeros and then `basis` @ weights. The columns are orthonormal.
    The weights are complex if `complex`, and each then counts as two unknowns.
    """

    taps: Array
    factor: int
    start: int
    basis: Array
    complex: bool

    @property
    def units(self) -> Array:
        """What each part of a weight is multiplied by."""
        return np.array([1, 1j] if self.complex else [1])

    @property
    def unknowns(self) -> int:
        return len(self.units) * int(self.basis.shape[1])

    def synthesis(self, unknowns: Array) -> Array:
        weights = self.units @ unknowns.reshape(len(self.units), -1)
        return np.pad(self.basis @ weights, (self.start, 0))


def time_of_energy(taps: Array, share: float) -> int:
    """The tap by which all but that share of the energy has passed."""
    left = np.cumsum(abs(taps[::-1]) ** 2)[::-1]
    return max(int(np.count_nonzero(left > share * left[0])) - 1, 0)


def lane_for(taps: Array, factor: int, delay: int, length: int, unknowns: int, complex_: bool) -> Lane:
    """A lane whose synthesis filter ends within `length` taps, and has at most so many unknowns."""
    columns = unknowns // (1 + complex_)
    power = abs(np.fft.fft(taps, 1 << max(2 * len(taps), 256).bit_length())) ** 2
    bandwidth = power.mean() ** 2 / (power**2).mean()
    # The columns are shared evenly between following the filter for longer and over more frequencies.
    wanted = max(columns, math.sqrt(columns * (1 if complex_ else 2)) / bandwidth)
    span = factor * max(int(min(wanted, length)) // factor, 1)
    # The filter matched to the channel is `taps` reversed, and ends at the delay.
    start = min(delay - time_of_energy(taps, 0.5) - span // 2, length - span)
    start = factor * (max(start, 0) // factor)
    if span <= columns:
        return Lane(taps, factor, start, np.eye(span), complex_)
    grid = np.arange(size := math.ceil(_OVERSAMPLING * span)) / size
    grid = grid if complex_ else grid[grid <= 0.5]
    heights = np.interp(grid, np.arange(len(power)) / len(power), power)
    strongest = grid[np.argsort(-heights, kind="stable")[: columns if complex_ else columns // 2]]
    waves = np.exp(2j * np.pi * np.outer(np.arange(span), strongest))
    basis, sizes, _ = np.linalg.svd(waves if complex_ else np.hstack([waves.real, waves.imag]), False)
    return Lane(taps, factor, start, basis[:, sizes > 1e-8 * sizes[0]], complex_)


def _correlation(heard: Array, taps: Array, lags: Array) -> Array:
    """Σ heard[m − d]·taps[m] for each of the rising `lags` d, with `heard` counted round the circle."""
    from scipy import fft

    stretch = heard.take(np.arange(-lags[-1], len(taps) - lags[0]), mode="wrap")
    real = not (np.iscomplexobj(stretch) or np.iscomplexobj(taps))
    size = fft.next_fast_len(len(stretch), real=real)
    forward, back = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
    products = back(forward(stretch, size) * forward(taps.conj(), size).conj(), size)
    return np.asarray(products[lags[-1] - lags])


def coupling(first: Lane, heard: Array, second: Lane, conjugate: bool) -> Array:
    """The mean product of what each column of one lane and each of another adds to the output.

    `heard` is the first lane's filter convolved with the input's autocorrelation. If `conjugate`, what
    the second lane adds is conjugated. The work is least if the second has the shorter filter.
    """
    from scipy.linalg import matmul_toeplitz

    # Decimated samples meet only at lags that are multiples of `step`, and then once in `lcm` samples.
    step = math.gcd(first.factor, second.factor)
    rows, columns = len(first.basis) // step, len(second.basis) // step
    lags = first.start - second.start + step * np.arange(1 - columns, rows)
    values = _correlation(heard, second.taps.conj() if conjugate else second.taps, lags)
    values = values / math.lcm(first.factor, second.factor)
    right = (second.basis.conj() if conjugate else second.basis).reshape(columns, -1)
    if min(rows, columns) <= _DENSE:
        toeplitz = np.lib.stride_tricks.sliding_window_view(values, columns)[:, ::-1].copy()
        product = toeplitz @ right
    else:
        product = matmul_toeplitz((values[columns - 1 :], values[columns - 1 :: -1]), right)
    return np.asarray(first.basis.T @ product.reshape(len(first.basis), -1))
