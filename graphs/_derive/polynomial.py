"""Polynomial matrices E(z) = Σ E[k]·z^−k, held as arrays of shape (order + 1, rows, phases).

Column l stands for x[m·phases − l], and the rows are the channel samples of frame m.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array
from graphs.design._multirate.polyphase import evaluate

RANK = 1e-12
"""A singular value below this share of the largest counts as zero."""

MOST_STATES = 1200
"""Largest eigenvalue problem that is attempted."""


class Zero(NamedTuple):
    """A point where E(z) loses rank, with its radius in the input's own z-plane."""

    radius: float
    z: complex


class Part(NamedTuple):
    """`matrices` is `mix` times the `columns` of E(z), and `mix` is blind to the other columns."""

    columns: Array
    mix: Array
    matrices: Array


def independent_rows(matrices: Array) -> Array:
    """Orthonormal rows W for which W·E(z) keeps all that E(z) does, with no row to spare."""
    u, s, _ = np.linalg.svd(np.hstack(list(matrices)), full_matrices=False)
    return np.asarray(u[:, s > 1e-14 * s[0]].conj().T)


def coupled(wide: Array, phases: int) -> Array:
    """A label for each column modulo `phases`, such that columns with different labels are orthogonal."""
    from scipy.sparse.csgraph import connected_components

    length = wide.shape[1] // phases
    overlap = np.abs(wide.conj().T @ wide).reshape(length, phases, length, phases).max(axis=(0, 2))
    sizes = np.sqrt(np.diag(overlap))
    return np.asarray(connected_components(overlap > 1e-13 * np.outer(sizes, sizes), directed=False)[1])


def decoupled(matrices: Array) -> list[Part]:
    """E(z) as independent smaller problems. A modulated bank falls apart into one or two phases each."""
    group = coupled(np.hstack(list(matrices)), matrices.shape[2])
    parts = []
    for columns in (np.flatnonzero(group == k) for k in range(group.max() + 1)):
        mix = independent_rows(matrices[:, :, columns])
        parts.append(Part(columns, mix, mix @ matrices[:, :, columns]))
    return parts


def companion(matrices: Array) -> Array:
    """The state matrix of x[m] = −Σ matrices[k]·x[m − 1 − k]."""
    order, size, _ = matrices.shape
    return np.vstack([-np.hstack(list(matrices)), np.eye(order * size - size, order * size)])


def zeros(matrices: Array) -> list[Zero]:
    """Where E(z) loses rank, other than at 0 and ∞. Those on the unit circle have radius exactly 1."""
    root = 1 / matrices.shape[2]
    return [Zero(radius**root, z) for part in decoupled(matrices) for radius, z in _zeros(part.matrices)]


def _zeros(matrices: Array) -> list[Zero]:
    from scipy import linalg

    length, rows, phases = matrices.shape
    if length == 1 or rows < phases or (length - 1) * phases > MOST_STATES:
        return []
    # Mixing the rows down to a square matrix keeps every zero, and adds some that are sifted out below.
    square = np.linalg.qr(np.random.default_rng(0).standard_normal((rows, phases)))[0].T @ matrices
    leading = linalg.block_diag(square[0], np.eye((length - 2) * phases))
    candidates = linalg.eigvals(companion(square[1:]), leading)
    scale = np.linalg.norm(matrices)

    def least(z: complex) -> float:
        return float(np.linalg.svd(evaluate(matrices, z), compute_uv=False)[-1] / scale)

    found = []
    for z in candidates[np.isfinite(candidates) & (np.abs(candidates) > 1e-12)]:
        if abs(np.log(abs(z))) < 0.3 and least(z / abs(z)) < 1e-11:
            found.append(Zero(1.0, z / abs(z)))
        # Rounding scatters a multiple zero at 0 or ∞ over a flat region; a true zero is a sharp dip.
        elif least(z * (1.05 + 0.05j)) > max(1e5 * least(z), 1e-11):
            found.append(Zero(abs(z), z))
    return found


def frequency(matrices: Array, z: complex) -> float:
    """Of the input frequencies that alias to `z` at the frame rate, the one that E(z) loses most of."""
    phases, turn = matrices.shape[2], float(np.angle(z)) / (2 * np.pi)
    lost = np.linalg.svd(evaluate(matrices, z), full_matrices=False)[2][-1].conj()
    spectrum = np.fft.ifft(lost * z ** (np.arange(phases) / phases))
    return float(((turn + np.argmax(np.abs(spectrum))) / phases + 0.5) % 1 - 0.5)


def null_on_circle(matrices: Array) -> complex | None:
    """A point of the unit circle where E(z) loses rank, if a search finds one. E may be of any order."""
    from scipy.optimize import minimize_scalar

    size = 1 << (2 * len(matrices)).bit_length()
    sizes = np.linalg.svd(np.fft.fft(matrices, size, axis=0), compute_uv=False)
    lowest = int(np.argmin(sizes[:, -1]))

    def point(shift: float) -> complex:
        return complex(np.exp(2j * np.pi * (lowest + shift) / size))

    def least(shift: float) -> float:
        return float(np.linalg.svd(evaluate(matrices, point(shift)), compute_uv=False)[-1] / sizes.max())

    shift = min(0.0, minimize_scalar(least, bounds=(-1, 1), options={"xatol": 1e-10}).x, key=least)
    return point(shift) if least(shift) < 1e-9 else None
