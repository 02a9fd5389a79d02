"""The polyphase matrix of a two-channel bank, in enough digits to be taken apart.

Each step of a factorization cancels two taps with one coefficient, which works because det E(z) is a single
power of z. Rounded taps miss that a little, and every step magnifies the miss. So the taps are first moved,
by about their rounding, until the determinant is right to many digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.model import Array
from graphs.design._multirate.polyphase import analysis_matrices

_SPARE_DIGITS, _DIGITS_PER_ORDER = 40, 4
_MOST_STEPS = 100
_WEIGHTING = 0.25  # a tap moves in proportion to this power of its size


def determinant(matrices: Array) -> Array:
    """Return the coefficients of det E(z), for E of shape (order + 1, 2, 2)."""
    e = matrices.transpose(1, 2, 0)
    return np.asarray(np.convolve(e[0, 0], e[1, 1]) - np.convolve(e[0, 1], e[1, 0]))


def rounded(values: Array) -> Array:
    """Return long numbers as doubles, which are real if they can be."""
    numbers = np.asarray(values).astype(complex)
    return numbers if numbers.imag.any() else numbers.real


def lengthened(filters: Sequence[Array]) -> Array:
    """Return E(z) of two filters as an array of mpmath's numbers."""
    import mpmath

    matrices = analysis_matrices(filters, 2)
    context = mpmath.MPContext()  # the precision of the global one is the user's
    context.dps = _SPARE_DIGITS + _DIGITS_PER_ORDER * len(matrices)
    return np.array([context.convert(value) for value in matrices.ravel().tolist()]).reshape(matrices.shape)


def negligible(matrices: Array) -> Any:
    """Return the relative size that counts as zero in these long numbers. It is half of their digits."""
    return matrices.flat[0].context.eps ** 0.5


def made_invertible(matrices: Array, lag: int) -> Array:
    """Return a nearby E(z), with the same zero entries, whose determinant has only the power z^−lag.

    It is Newton's method, with the residuals in long numbers and the corrections in doubles.
    """
    from scipy.linalg import convolution_matrix

    count = len(matrices)
    for _ in range(_MOST_STEPS):
        e = rounded(matrices)
        cofactors = e[:, 1, 1], -e[:, 1, 0], -e[:, 0, 1], e[:, 0, 0]
        slopes = np.stack([convolution_matrix(taps, count) for taps in cofactors], axis=-1)
        # Small taps are moved less than large ones, or the equations for the ends would be singular.
        weights = abs(e).ravel() ** _WEIGHTING
        slopes = slopes.reshape(len(slopes), -1) * weights
        norms = np.linalg.norm(slopes, axis=1)
        used = (norms > 0) & (np.arange(len(norms)) != lag)
        residual = determinant(matrices)[used] / norms[used]
        size = max(map(abs, residual), default=0)
        if size <= negligible(matrices) ** 1.8:
            break
        step = np.linalg.lstsq(slopes[used] / norms[used, None], rounded(residual / size))[0]
        matrices = matrices - (weights * step).reshape(matrices.shape).astype(object) * size
    return matrices
