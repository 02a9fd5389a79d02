"""Polyphase matrices, held as arrays of shape (order + 1, rows, columns) in powers of z⁻¹."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, coefficients

# Frequencies that no bank singles out, at which E has the rank it has almost everywhere.
_PROBES = np.arange(1, 9) * (np.sqrt(5) - 1) / 2 % 1


def stacked(filters: Sequence[Array], multiple: int = 1) -> Array:
    """The filters as rows, zero-padded to one length that is a multiple of `multiple`."""
    length = -(-max(map(len, filters)) // multiple) * multiple
    return np.array([np.pad(taps, (0, length - len(taps))) for taps in filters])


def filter_list(filters: Any, what: str) -> list[Array]:
    """Checked taps for each of several filters, which may differ in length."""
    filters = list(filters) if np.iterable(filters) else []
    if not filters or np.isscalar(filters[0]):
        raise ValueError(f"{what} must be a sequence of filters, each a sequence of taps")
    return [coefficients(taps, f"{what} filter {k}", (1,)) for k, taps in enumerate(filters)]


def polynomial(matrices: ArrayLike, what: str) -> Array:
    """A checked polynomial matrix; a plain matrix is one of order 0."""
    values = coefficients(matrices, what, (2, 3))
    return values[None] if values.ndim == 2 else values


def product(left: Array, right: Array) -> Array:
    """left(z) · right(z)."""
    shape = len(left) + len(right) - 1, left.shape[1], right.shape[2]
    result = np.zeros(shape, np.result_type(left, right))
    for lag, matrix in enumerate(left):
        result[lag : lag + len(right)] += matrix @ right
    return result


def paraconjugate(matrices: Array) -> Array:
    """z^−K · Ẽ(z) for order K: reversed, transposed and conjugated."""
    return matrices[::-1].conj().transpose(0, 2, 1)


def analysis_filters(matrices: Array) -> list[Array]:
    """H_k(z) = Σ_l z^−l · E_kl(z^N)."""
    return list(matrices.transpose(1, 0, 2).reshape(matrices.shape[1], -1))


def synthesis_filters(matrices: Array) -> list[Array]:
    """F_k(z) = Σ_l z^−(N−1−l) · R_lk(z^N)."""
    return analysis_filters(matrices[:, ::-1].transpose(0, 2, 1))


def analysis_matrices(filters: Sequence[Array], branches: int) -> Array:
    """The E(z) whose `analysis_filters` these are."""
    rows = stacked(filters, branches)
    return rows.reshape(len(rows), -1, branches).transpose(1, 0, 2)


def evaluate(matrices: Array, z: complex) -> Array:
    """E(z), divided by its largest power of z so that it cannot overflow."""
    k = np.arange(len(matrices))
    powers = (1 / z) ** k if abs(z) >= 1 else z ** k[::-1]
    return np.asarray(np.einsum("k,kij->ij", powers, matrices))


def singular_values(matrices: Array) -> Array:
    """The singular values of E at a few points of the unit circle, one row of `phases` for each."""
    phases = matrices.shape[2]
    points = np.exp(2j * np.pi * _PROBES[: 8 if phases <= 128 else 3])
    values = np.array([np.linalg.svd(evaluate(matrices, z), compute_uv=False) for z in points])
    return np.pad(values, [(0, 0), (0, phases - values.shape[1])])


def centroids(filters: Sequence[Array]) -> Array:
    """Where each filter's energy lies: its mean frequency in 0..0.5, or round the circle if complex."""
    centers: list[float] = []
    for taps in filters:
        if np.iscomplexobj(taps):
            centers.append(np.angle(np.vdot(taps[:-1], taps[1:])) / (2 * np.pi))
        else:
            power = abs(np.fft.rfft(taps, 8 * len(taps) + 256)) ** 2
            centers.append(np.average(np.linspace(0, 0.5, len(power)), weights=power) if taps.any() else 0.25)
    return np.array(centers)
