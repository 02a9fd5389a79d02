"""Filters for two-channel banks."""

from __future__ import annotations

import numpy as np

from blocks.model import Array, sample_rate, whole
from graphs.design._multirate.lowpass import kaiser_sinc, number

# The first half of each symmetric filter. Johnston's (ICASSP 1980) are as listed by pyrtools,
# without its factor of √2, and for "johnston_12b" by SubbandAdaptiveX. ITU-T G.722 is as in FFmpeg
# and spandsp, and Speex is from libspeex/sb_celp.c.
# fmt: off
_QMF_HALVES = {
    "johnston_8": [0.00938715, -0.07065183, 0.06942827, 0.4899808],
    "johnston_12": [-0.003809699, 0.01885659, -0.002710326, -0.08469594, 0.08846992, 0.4843894],
    "johnston_12b": [-0.006443977, 0.02745539, -0.00758164, -0.0913825, 0.09808522, 0.4807962],
    "johnston_16": [
        0.001050167, -0.005054526, -0.002589756, 0.0276414, -0.009666376, -0.09039223, 0.09779817, 0.4810284,
    ],
    "g722_24": [tap / 8192 for tap in (3, -11, -11, 53, 12, -156, 32, 362, -210, -805, 951, 3876)],
    "speex_64": [
        3.596189e-05, -0.0001123515, -0.0001104587, 0.0002790277, 0.0002298438, -0.0005953563,
        -0.0003823631, 0.00113826, 0.0005308539, -0.001986177, -0.0006243724, 0.003235877,
        0.0005743159, -0.004989147, -0.0002584767, 0.007367171, -0.0004857935, -0.01050689,
        0.001894714, 0.01459396, -0.004313674, -0.01994365, 0.00828756, 0.02716055,
        -0.01485397, -0.03764973, 0.026447, 0.05543245, -0.05095487, -0.09779096, 0.1382363, 0.4600981,
    ],
}
# fmt: on

_LONGEST_FACTOR = 512


def alternate(taps: Array) -> Array:
    """(−1)^n · taps[n]: H(−z)."""
    return np.asarray(taps * (-1.0) ** np.arange(len(taps)))


def flip(taps: Array) -> Array:
    """The taps reversed and conjugated."""
    return taps[::-1].conj()


def qmf_filter(name: str) -> Array:
    """A published linear-phase QMF low-pass, with dc gain close to 1.

    Parameters
    ----------
    name : str
        "johnston_8", "johnston_12", "johnston_12b", "johnston_16", "g722_24" or "speex_64".
    """
    if not isinstance(name, str) or name not in _QMF_HALVES:
        raise ValueError(
            f"there is no QMF table {name!r}; choose from {', '.join(_QMF_HALVES)}, or give taps"
        )
    return np.array(_QMF_HALVES[name] + _QMF_HALVES[name][::-1])


def halfband_allpass(order: int = 9, passband: float | None = 0.2, *, fs: float = 1.0) -> Array:
    """The ascending coefficients a of the sections (a + z⁻¹)/(1 + a·z⁻¹) of a half-band IIR filter.

    Parameters
    ----------
    order : int
        Of the filter; odd.
    passband : float or None
        The design is elliptic, with its pass band ending here and its stop band starting at fs/2 −
        passband. None gives a Butterworth filter.
    fs : float
        The sample rate, which is the unit of every frequency.

    Examples
    --------
    >>> halfband_allpass(9, 0.2).round(4).tolist()
    [0.0799, 0.2838, 0.5453, 0.8344]
    """
    from scipy import special

    order = whole(order, "order", 1, 255)
    if order % 2 == 0:
        raise ValueError(f"a sum of two real allpass filters has odd order; use {order - 1} or {order + 1}")
    k = 0.0
    if passband is not None:
        fs = sample_rate(fs, "the filter's")
        k = np.tan(np.pi * number(passband, "passband (below fs/4)", 0, 0.249999 * fs) / fs) ** 2
    argument = 2 * np.arange(1, order // 2 + 1) * special.ellipk(k**2) / order
    sn, cn, dn, _ = special.ellipj(argument, k**2)  # at k = 0 this is the Butterworth tan²(iπ/2n)
    r = cn * dn / (1 + k * sn**2)
    return np.asarray((1 - r) / (1 + r))


def autocorrelation(taps: Array) -> tuple[Array, Array]:
    """Its values at lags 0, 1, ..., and their derivatives with respect to the taps."""
    from scipy.linalg import hankel, toeplitz

    jacobian = hankel(taps) + np.triu(toeplitz(taps))
    return jacobian @ taps / 2, jacobian


def depth_below_zero(product: Array) -> float:
    """How far the zero-phase response of symmetric taps goes below zero."""
    half = product[len(product) // 2 :]
    return max(0.0, -float((2 * np.fft.rfft(half, 1 << 18).real - half[0]).min()))


def minimum_phase(lags: Array) -> Array:
    """The filter with this autocorrelation at lags 0, 1, ...; zeros on the unit circle cost it digits."""
    # Wilson's method: from a minimum-phase start, Newton's steps stay minimum phase and converge.
    # Unlike multiplying out polynomial roots, it loses no accuracy on long filters.
    taps = np.sqrt(lags[0]) * np.eye(1, len(lags))[0]
    best, least = taps, np.inf
    for _ in range(100):
        found, jacobian = autocorrelation(taps)
        error = abs(found - lags).max()
        if error < least:
            best, least = taps, error
        if error < 1e-15 * lags[0]:
            break
        taps = taps + np.linalg.solve(jacobian, lags - found)
    return np.asarray(best)


def cqf_filter(length: int = 32, beta: float = 8.0) -> Array:
    """The low-pass of an orthogonal two-channel bank: minimum phase, unit energy, even `length`.

    It is the spectral factor of the half-band filter sinc(n/2)·kaiser(2·length − 1, β), lifted
    until its response is positive. Its stop band is about half as many dB down as that filter's.

    Parameters
    ----------
    length : int
        The number of taps; even, and at most 512.
    beta : float
        β of the Kaiser window.
    """
    length = whole(length, "length", 2, _LONGEST_FACTOR)
    if length % 2:
        raise ValueError(f"an orthogonal two-channel bank has even length; use {length - 1} or {length + 1}")
    product = kaiser_sinc(2 * length - 1, 2, number(beta, "beta", 0, 100))
    lags = product[length - 1 :].copy()
    lags[0] += 1.01 * depth_below_zero(product) + 1e-13
    taps = minimum_phase(lags / lags[0])
    # Reconstruction needs only the even lags, and those can be met to rounding even when zeros
    # crowd the unit circle and the rest cannot.
    found, jacobian = autocorrelation(taps)
    return np.asarray(taps + np.linalg.lstsq(jacobian[::2], np.eye(1, length // 2)[0] - found[::2])[0])
