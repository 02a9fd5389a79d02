"""Half-band filters: the products H0(z)·F0(z) from which two-channel banks are factored."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from blocks.model import Array, sample_rate, whole
from graphs.design._multirate.lowpass import halfband_filter, number

LONGEST_PRODUCT = 2047

_EXCHANGES = 12  # Remez's method starts close to the answer, and needs about five
_POINTS_PER_RIPPLE = 16
_LEAST_RIPPLE = 1e-13  # below this, the extremes of the error are lost in rounding


def halfband(
    taps: int, passband: float | None = None, *, nonnegative: bool = False, fs: float = 1.0
) -> Array:
    """A linear-phase half-band low-pass P, with a middle tap of 1 and every second tap from there 0.

    So P(f) + P(fs/2 − f) = 2, as the product H0·F0 of a two-channel bank of gain 1 needs. Halve it for
    a filter with a pass-band gain of 1. `spectral_factor` and `linear_phase_splits` factor it.

    Parameters
    ----------
    taps : int
        The length, 4K − 1: one of 3, 7, 11, ... 2047.
    passband : float, optional
        The filter is equiripple up to this frequency, and from fs/2 − passband on. By default it is
        maximally flat instead, with 2K zeros at z = −1.
    nonnegative : bool
        Raise an equiripple response until it only touches zero, so that it has a spectral factor.
    fs : float
        The sample rate, which is the unit of `passband`.

    Examples
    --------
    >>> (16 * halfband(7)).tolist()
    [-1.0, 0.0, 9.0, 16.0, 9.0, 0.0, -1.0]
    """
    taps, fs = whole(taps, "taps", 3, LONGEST_PRODUCT), sample_rate(fs, "the filter's")
    if taps % 4 != 3:
        shorter = taps - (taps + 1) % 4
        raise ValueError(f"a half-band filter has 4K − 1 taps, not {taps}; use {shorter} or {shorter + 4}")
    count = (taps + 1) // 4
    if passband is None:
        side = _maximally_flat(count)
    else:
        edge = number(passband, "passband (below fs/4)", 1e-6 * fs, 0.249999 * fs) / fs
        side, ripple = _equiripple(count, edge)
        if nonnegative:
            side = side / (1 + ripple)
    product = np.zeros(taps)
    product[::2] = np.concatenate([side[::-1], side])
    product[taps // 2] = 1
    return product


def _maximally_flat(count: int) -> Array:
    """Return the taps 1, 3, 5, ... from the middle, which are Lagrange's weights for a point half way."""
    scale = Fraction(count * math.comb(2 * count, count), 16**count) * 4
    weights = (scale * (-1) ** k * math.comb(2 * count - 1, count + k) / (2 * k + 1) for k in range(count))
    return np.array([float(weight) for weight in weights])


def _equiripple(count: int, edge: float) -> tuple[Array, float]:
    """Return the taps 1, 3, 5, ... from the middle, and the ripple, by Remez's exchange.

    `scipy.signal.remez` levels the ripples only on its grid. A raised response must touch zero at every one.
    """
    offsets = np.arange(1, 2 * count, 2)
    angles = np.linspace(0, np.pi / 2, _POINTS_PER_RIPPLE * count + 1)
    grid = np.arcsin(math.sin(2 * np.pi * edge) * np.sin(angles))  # on which the ripples are about even
    on_grid = 2 * np.cos(np.outer(grid, offsets))
    side = 2 * halfband_filter(count, edge)[2 * count :: 2]
    for _ in range(_EXCHANGES):
        error = on_grid @ side - 1
        turns = np.flatnonzero(np.diff(np.sign(np.diff(error)))) + 1
        if abs(error).max() < _LEAST_RIPPLE or len(turns) != count - 1:
            break
        inner = grid[turns]
        for _ in range(3):  # Newton's steps to where the slope is zero
            phases = np.outer(inner, offsets)
            inner = inner - np.sin(phases) @ (offsets * side) / (np.cos(phases) @ (offsets**2 * side))
        inner = np.clip(inner, grid[turns - 1], grid[turns + 1])
        at_extremes = 2 * np.cos(np.outer([0, *inner, grid[-1]], offsets))
        equations = np.column_stack([at_extremes, (-1.0) ** np.arange(count + 1)])
        side = np.linalg.solve(equations, np.ones(count + 1))[:-1]
    return side, float(abs(on_grid @ side - 1).max())
