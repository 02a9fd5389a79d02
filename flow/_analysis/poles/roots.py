"""Every pole of a loop, each with a bound on its error.

Eigenvalues of the state matrix are only a first guess, for clustered poles scatter far more than
rounding. The guesses z_i are judged by their residuals, W_i = P(z_i) / Π(z_i − z_j) over j ≠ i, with P
the characteristic polynomial. The true poles are the eigenvalues of diag(z) − W·1ᵀ, so the W_i bound
the errors. That matrix is also a better-conditioned realization, whose eigenvalues are the next
guesses (S. Fortune's iterated eigenvalue method).
"""

from __future__ import annotations

import cmath
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.arithmetic import EPSILON
from flow._analysis.model.interruptible import eigen_products, interruptibly
from flow._analysis.model.lifted import System, selector
from flow._analysis.poles.characteristic import Characteristic, TooHardError

_ACCURACY = 2e-12  # relative
_ORIGIN = 1e-30  # poles closer to it than this are not told from it
_MOST_PASSES = 100
_PIECE = 1 << 20  # pairs of poles handled at a time
_PLAIN = 1024  # a multiple of one over this is taken as exact if the error allows


class Roots(NamedTuple):
    """Each true pole is within `errors` of one of the `values`."""

    values: Array
    errors: Array


def section_roots(system: System) -> Roots:
    """The poles of one unknown that feeds itself at lags 1 and 2."""
    a, b = (complex(system.weight[system.lag == lag].sum()) for lag in (1, 2))
    values = [a]
    if b:
        # z² = az + b. Only the discriminant can cancel, so it is formed exactly.
        scale = 2.0 ** np.frexp(max(abs(a), abs(b) ** 0.5))[1]
        a, b = a / scale, b / scale / scale
        x, y = Fraction(a.real), Fraction(a.imag)
        root = cmath.sqrt(complex(x * x - y * y + 4 * Fraction(b.real), 2 * x * y + 4 * Fraction(b.imag)))
        larger = max(a + root, a - root, key=abs) / 2
        mirrored = larger.imag and not (a.imag or b.imag)
        values = [scale * larger, scale * (larger.conjugate() if mirrored else -b / larger)]
    return Roots(np.array(values), 4 * EPSILON * np.abs(values))


def eigenvalues(system: System) -> Array:
    """The poles as the state matrix gives them, unchecked."""
    nothing = selector(np.zeros(0, int), system.size)
    return _eigenvalues(system.realize(nothing.T, nothing).a.toarray())


def _eigenvalues(matrix: Array) -> Array:
    try:
        return interruptibly(eigen_products(matrix), np.linalg.eigvals, matrix).astype(complex)
    except np.linalg.LinAlgError:  # it overflows
        raise TooHardError from None


@np.errstate(all="ignore")
def settled(p: Characteristic, guesses: Array) -> Roots:
    """The poles to 12 digits, from guesses at them."""
    random = np.random.default_rng(0)
    z = _apart(guesses, 1e-8, random)
    logs, noise = p.estimate(z)
    # Until a residual has been found precisely, only its size is known.
    logs, precise = np.logaddexp(logs.real, noise).astype(complex), np.zeros(len(z), bool)
    residuals = _residuals(z, logs)
    errors = _errors(z, np.abs(residuals))
    if not _good(z, errors).all():
        kept = np.argsort(np.abs(z))[len(z) - p.degree() :]
        z, logs, precise = z[kept], logs[kept], precise[kept]
        residuals = _residuals(z, logs)
        errors = _errors(z, np.abs(residuals))
    for _ in range(_MOST_PASSES):
        bad = ~_good(z, errors)
        if not bad.any():
            values, errors = _tidied(z, np.where(precise, residuals, 0), errors, p.real)
            origin = len(guesses) - len(z)
            return Roots(np.pad(values, (0, origin)), np.pad(errors, (0, origin), constant_values=_ORIGIN))
        if precise[bad].all() and (errors <= 2 * np.abs(residuals))[bad].all():
            # Each is alone in its disc. Unlike eigenvalues, this step keeps the digits of a tiny pole.
            z[bad], precise[bad] = _apart(z[bad] - residuals[bad], 1e-14, random), False
        if precise[bad].all():
            # Neighbours that were good enough may be what is in the way.
            bad |= np.abs(residuals) > 0.1 * np.abs(residuals[bad]).min()
        if precise[bad].all():
            p.spend(bad.sum() ** 3 // 2)
            z[bad] = _improved(z[bad], residuals[bad], random)
            precise[bad] = False
        stale = bad & ~precise
        logs[stale], precise[stale] = p.precise(z[stale]), True
        p.spend(5 * len(z) ** 2)
        residuals = _residuals(z, logs)
        errors = _errors(z, np.abs(residuals))
    raise TooHardError


def _good(z: Array, errors: Array) -> Array:
    """A mask of the guesses that are accurate enough."""
    return np.asarray(errors <= _ACCURACY * np.abs(z) + _ORIGIN)


def _gaps(z: Array) -> Iterator[tuple[Array, Array]]:
    """Rows of z_i − z_j a block at a time, with the i of each block. The diagonal is infinite."""
    for rows in np.array_split(np.arange(len(z)), 1 + len(z) ** 2 // _PIECE):
        gaps = z[rows, None] - z
        gaps[np.arange(len(rows)), rows] = np.inf
        yield rows, gaps


def _residuals(z: Array, logs: Array) -> Array:
    """The W_i, from log p(z_i). P(z) is z^n·p(z)."""
    totals = logs + len(z) * np.log(z)
    for rows, gaps in _gaps(z):
        gaps[np.isinf(gaps)] = 1
        totals[rows] -= np.log(np.abs(gaps)).sum(axis=1) + 1j * np.angle(gaps).sum(axis=1)
    return np.asarray(np.exp(totals))


def _errors(z: Array, sizes: Array) -> Array:
    """Radii about the guesses that hold the poles, given the sizes of the residuals.

    At a pole, Σ W_i/(z − z_i) = −1, so some term is large: that gives the wider radius. If the others
    add up to little near z_i, Rouché's theorem puts exactly one pole within 2|W_i| of it.
    """
    sizes = np.where(np.isnan(sizes), np.inf, sizes)
    errors = 2 * np.minimum(len(z) * sizes, sizes.sum())
    for rows, gaps in _gaps(z):
        others = (sizes / np.maximum(np.abs(gaps) - 2 * sizes[rows, None], 0)).sum(axis=1)
        errors[rows] = np.where(others < 0.5, 2 * sizes[rows], errors[rows])
    return np.asarray(errors)


def _improved(z: Array, residuals: Array, random: np.random.Generator) -> Array:
    """The next guesses: the eigenvalues of diag(z) − W·1ᵀ, taken about the middle of a cluster."""
    center = z.mean() if np.abs(z - z.mean()).max() < abs(z.mean()) / 2 else 0
    root = np.sqrt(residuals)  # the symmetric form is balanced
    better = center + _eigenvalues(np.diag(z - center) - np.outer(root, root))
    return _apart(better, 1e-14, random)


def _apart(z: Array, step: float, random: np.random.Generator) -> Array:
    """The guesses, with those that coincide or are zero moved by a small step."""
    apart, floor = z.copy(), _ORIGIN + EPSILON * np.abs(z).max(initial=0.0) * (z == 0)
    for rows, gaps in _gaps(z):
        moved = rows[(np.abs(gaps).min(axis=1) <= 4 * EPSILON * np.abs(z[rows])) | (z[rows] == 0)]
        turn = np.exp(2j * np.pi * random.random(len(moved)))
        apart[moved] += (step * np.abs(z) + floor)[moved] * turn
    return apart


def _tidied(z: Array, residuals: Array, errors: Array, real: bool) -> Roots:
    """Multiple poles put together, and values such as 1 or 0.5 made exact where the errors allow."""
    corrected, values, errors = z - residuals, z.copy(), errors + EPSILON * np.abs(z)
    for rows, gaps in _gaps(z):
        near = (np.abs(gaps) <= errors[rows, None] + errors) | np.isinf(gaps)
        values[rows] = near @ corrected / near.sum(axis=1)
    plain = np.round(values * _PLAIN) / _PLAIN
    values = np.where(np.abs(values - plain) <= errors, plain, values)
    if real:
        values = np.where(np.abs(values.imag) <= errors, values.real, values)
    return Roots(values + 0.0, errors + np.abs(values - z))
