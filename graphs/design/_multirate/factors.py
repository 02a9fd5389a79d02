"""Factoring a product filter: into its minimum-phase factor, or into pairs with linear phase."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, coefficients, whole
from graphs.design._multirate.circle_zeros import Moments, Zero, polynomials
from graphs.design._multirate.halfband import autocorrelation, depth_below_zero, minimum_phase
from graphs.design._multirate.products import LONGEST_PRODUCT, halfband
from graphs.design._multirate.wavelets import daubechies

_EPSILON = float(np.finfo(float).eps)
_ACCURATE = 1e-7  # of the norm of a factor: an error that may be larger draws a warning
_SAME = 1e-14  # of the largest tap: filters that differ by less are one filter, rounded in two ways
_START_LIFT = 1e-12  # of the middle tap, which moves the zeros of a first guess off the circle
_NEWTON_STEPS = 60
_MOST_SPLITS = 10_000


class _Factor(NamedTuple):
    """A spectral factor, how far its autocorrelation is off, and how far the factor itself may be."""

    taps: Array
    residual: float
    error: float


def spectral_factor(product: ArrayLike) -> Array:
    """The minimum-phase h whose autocorrelation is `product`, real and symmetric with 2L − 1 taps.

    Zeros that `product` has on the unit circle, to within rounding, are kept there, whatever their order.
    It warns if the taps may be wrong by more than 1e-7 of their norm.

    Parameters
    ----------
    product : array
        The autocorrelation, from lag 1 − L to L − 1, for L up to 1024.

    Raises
    ------
    ValueError
        If the response of `product` goes negative, since |H|² cannot.

    Examples
    --------
    >>> spectral_factor(halfband(7)).round(6).tolist()
    [0.482963, 0.836516, 0.224144, -0.12941]
    """
    p = coefficients(product, "product", (1,), real=True)
    whole(len(p), "the length of product", 1, LONGEST_PRODUCT)
    middle = len(p) // 2
    if len(p) % 2 == 0 or p[middle] <= 0 or abs(p - p[::-1]).max() > 1e-12 * p[middle]:
        raise ValueError("an autocorrelation is symmetric, of odd length and positive in the middle")
    if (depth := depth_below_zero(p)) > 1e-13 * p[middle]:
        raise ValueError(
            f"the response of product falls to {-depth:.2g}, so it has no spectral factor; "
            "add a little more than that depth to its middle tap"
        )
    unit = np.trim_zeros((p + p[::-1]) / (2 * p[middle]))
    if len(unit) % 4 == 3 and len(unit) < 2000 and abs(unit - halfband(len(unit))).max() < _SAME:
        # Rounded taps cannot pin down a zero of very high order, but this family has a closed form.
        taps = daubechies((len(unit) + 1) // 4)
    else:
        taps, residual, error = _factor(unit)
        if error > _ACCURATE:
            warnings.warn(
                f"the spectral factor is not accurate: its taps may be off by {min(error, 1):.0e} of their "
                f"norm, and its autocorrelation is off by {residual:.0e}. The response of product is too "
                "near zero, or below it, over part of the band; add a little to its middle tap",
                stacklevel=2,
            )
    return np.asarray(np.pad(taps, (0, middle + 1 - len(taps))) * np.sqrt(p[middle]))


def _factor(product: Array) -> _Factor:
    """Return the best factor that can be found of a product whose middle tap is 1."""
    lags, moments = product[len(product) // 2 :], Moments(product)
    doubled = moments.real_zeros() + moments.touching_zeros(dips=True)
    zeros = [Zero(omega, order // 2) for omega, order in doubled if order > 1]
    lifted, found = minimum_phase(lags + _START_LIFT * np.eye(1, len(lags))[0]), []
    if zeros and (basis := _filters_with(zeros, len(lags))).size:
        found.append(_refined(lifted, lags, basis))
        if found[0].error <= _ACCURATE and max(zero.order for zero in zeros) == 1:
            return found[0]
        # A zero of high order puts the lifted factor far off, but Newton's steps from any minimum-phase
        # filter with the right zeros stay minimum phase.
        bare = _multiplied(zero.section for zero in zeros for _ in range(zero.order))
        found.append(_refined(np.pad(bare / np.linalg.norm(bare), (0, len(lags) - len(bare))), lags, basis))
        # Of all factors, the one of minimum phase has the largest first tap.
        if accurate := [factor for factor in found if factor.error <= _ACCURATE]:
            return max(accurate, key=lambda factor: factor.taps[0])
    found += [_judged(taps, lags, np.eye(len(lags))) for taps in (minimum_phase(lags), lifted)]
    best = min(found, key=lambda factor: factor.error)
    return best if best.error <= _ACCURATE else min(found, key=lambda factor: factor.residual)


def _filters_with(zeros: Sequence[Zero], length: int) -> Array:
    """Return orthonormal columns that span the real filters of this length that have the zeros."""
    n, rows = np.arange(length), polynomials(length, max(zero.order for zero in zeros))
    conditions = [rows[: zero.order] * np.cos(zero.omega * n) for zero in zeros]
    conditions += [rows[: zero.order] * np.sin(zero.omega * n) for zero in zeros if not zero.real]
    matrix = np.concatenate(conditions)
    return np.asarray(np.linalg.qr(matrix.T, "complete").Q[:, len(matrix) :])


def _refined(start: Array, lags: Array, basis: Array) -> _Factor:
    """Return the factor that Newton's method finds among the filters that `basis` spans."""
    taps = basis @ (start @ basis)
    best, least = taps, np.inf
    for _ in range(_NEWTON_STEPS):
        found, jacobian = autocorrelation(taps)
        residual = np.linalg.norm(lags - found)
        settled = least < _START_LIFT and residual > least / 2
        if residual < least:
            best, least = taps, float(residual)
        if settled or not np.isfinite(residual):
            break
        taps = taps + basis @ np.linalg.lstsq(jacobian @ basis, lags - found, _EPSILON)[0]
    return _judged(best if best[0] >= 0 else -best, lags, basis)


def _judged(taps: Array, lags: Array, basis: Array) -> _Factor:
    found, jacobian = autocorrelation(taps)
    residual = float(np.linalg.norm(lags - found))
    slope = float(np.linalg.svd(jacobian @ basis, compute_uv=False)[-1])
    return _Factor(taps, residual, (residual + _EPSILON) / max(slope, _EPSILON**2))


def _multiplied(filters: Iterable[Array]) -> Array:
    return functools.reduce(np.convolve, filters, np.ones(1))


class _Group(NamedTuple):
    """Zeros that a real linear-phase filter has all of or none of, and how often the product has them."""

    section: Array
    times: int


def linear_phase_splits(product: ArrayLike) -> list[tuple[Array, Array]]:
    """Every pair (h0, f0) of real linear-phase filters whose convolution is `product`.

    For a half-band product they are the two low-pass filters of a biorthogonal bank, whose analysis
    high-pass is h1[n] = (−1)ⁿ·f0[n]. Each h0 has a dc gain of 1, or if it passes no dc, unit energy.
    First come the pairs that share the zeros at z = −1 most evenly, and of those, the closest in length.

    Parameters
    ----------
    product : array
        Symmetric taps. More than 10,000 pairs are refused.

    Examples
    --------
    >>> h0, f0 = linear_phase_splits(halfband(7))[0]
    >>> (8 * h0).round(12).tolist(), (2 * f0).round(12).tolist()
    ([-1.0, 2.0, 6.0, 2.0, -1.0], [1.0, 2.0, 1.0])
    >>> [len(taps) for taps in linear_phase_splits(halfband(15))[0]]
    [9, 7]
    """
    p = coefficients(product, "product", (1,), real=True)
    whole(len(p), "the length of product", 1, LONGEST_PRODUCT)
    if not p.any():
        raise ValueError("product is all zeros, so it has no factors")
    p = np.trim_zeros(p)
    while len(p) > 2 and max(abs(p[0]), abs(p[-1])) < _SAME * abs(p[1]):  # a zero of a sinc, but for rounding
        p = p[1:-1]
    if abs(p - p[::-1]).max() > 1e-12 * abs(p).max():
        raise ValueError("product must be symmetric, as the product of two linear-phase low-pass filters is")
    groups = _groups(p)
    if math.prod(group.times + 1 for group in groups) > _MOST_SPLITS:
        raise ValueError(
            f"the {len(p) - 1} zeros of product can be shared out in more than {_MOST_SPLITS:,} ways; "
            "use a shorter product"
        )
    splits, error = [], 0.0
    for shares in itertools.product(*(range(group.times + 1) for group in groups)):
        pairs = list(zip(groups, shares, strict=True))
        h0 = _multiplied(group.section for group, share in pairs for _ in range(share))
        f0 = _multiplied(group.section for group, share in pairs for _ in range(group.times - share))
        h0 = h0 / (h0.sum() if abs(h0.sum()) > _SAME * abs(h0).sum() else np.linalg.norm(h0))
        both = np.convolve(h0, f0)
        scale = (p @ both) / (both @ both)
        error = max(error, abs(scale * both - p).max() / abs(p).max())
        rank = abs(2 * shares[0] - groups[0].times), abs(len(h0) - len(f0)), -len(h0)
        splits.append((rank, (h0, scale * f0)))
    if error > _ACCURATE:
        warnings.warn(
            f"the splits are not accurate: some pairs miss product by {error:.0e} of its largest tap, "
            "since its zeros crowd together; use a shorter product",
            stacklevel=2,
        )
    return [pair for _, pair in sorted(splits, key=lambda split: split[0])]


def _groups(product: Array) -> list[_Group]:
    """Return the zeros of a symmetric filter in groups, starting with that of z = −1."""
    moments = Moments(product)
    orders = dict(moments.real_zeros())
    zeros = [Zero(omega, orders.get(omega, 0)) for omega in (np.pi, 0.0)]
    zeros += moments.touching_zeros(dips=False) if len(product) % 2 else []
    known = _multiplied(zero.section for zero in zeros for _ in range(zero.order))
    length = len(product) - len(known) + 1
    if length < 1 or length % 2 == 0:
        raise ValueError("the zeros of product on the unit circle are lost in rounding; use a shorter one")
    # Long division gathers rounding as it goes, so only the first half of the symmetric quotient is used.
    half = np.polydiv(product, known)[0][length // 2 :: -1]
    # What is left is a polynomial in x = (z + 1/z)/2, and each of its roots stands for a z and its 1/z.
    series = np.append(half[0], 2 * half[1:])
    groups = [_Group(zero.section, zero.order) for zero in zeros]
    for x in np.polynomial.chebyshev.chebroots(series):
        section = np.array([1, -2 * x, 1])
        if x.imag == 0:
            groups.append(_Group(section.real, 1))
        elif x.imag > 0:
            groups.append(_Group(np.convolve(section, section.conj()).real, 1))
    return groups
