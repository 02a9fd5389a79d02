"""Three kinds of complex arithmetic behind one interface, so that one solver serves them all.

`Doubles` gives an answer. `Shaken` gives it again with a few roundings' worth of noise put into every
step, and the gap between the two estimates the error. Where that gap is too wide, `Balls` gives the
answer in any precision, with a proved bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from blocks.model import Array
from flow._analysis.model.interruptible import interruptibly
from flow._analysis.model.lifted import Sparse, sparse
from flow._analysis.model.precision import determinant, load_flint, precision, solution

EPSILON = 2.0**-52
_LEAST_BITS, _MOST_BITS = 1 << 7, 1 << 14
_EXACT_BITS = 512  # enough for a product of three doubles
_LEADING = 2.0**22  # a frequency rounded to this many steps gives an exact product with any lag
_MOST_MULTIPLE = 1 << 24  # of a row's least tap, for the ratio to be taken as meant


def fractional_turns(counts: Array, f: Array) -> Array:
    """counts · f less some whole turns, as accurate for large counts as for small ones."""
    # The leading bits of f make an exact product, so whole turns come off it with no error.
    leading = np.round(f.real * _LEADING) / _LEADING
    cycles = counts * (leading - np.round(leading))
    return np.asarray(cycles - np.round(cycles) + counts * (f - leading))


class SparseMatrix:
    """A sparse matrix that any arithmetic can apply to the first axis of an array."""

    def __init__(self, weight: Array, row: Array, column: Array, shape: tuple[int, int]) -> None:
        self.matrix = sparse(weight, row, column, shape)
        self.size = int(self.matrix.nnz)

    @cached_property
    def fastest(self) -> Sparse:
        """The matrix, dense if that is quicker to multiply by."""
        rows, columns = self.matrix.shape
        return self.matrix.toarray() if 8 * self.size > rows * columns > 1024 else self.matrix


class Doubles:
    """Double precision."""

    def array(self, values: Array) -> Array:
        return np.asarray(values, complex)

    def zeros(self, *shape: int) -> Array:
        return np.zeros(shape, complex)

    def ratios(self, counts: Array, unit: Fraction) -> Array:
        """counts · unit."""
        return counts * float(unit)

    def shaken(self, values: Array, roundings: Array | float = 1.0) -> Array:
        """`values`, whose rows have been through this many roundings."""
        return values

    def times(self, weights: SparseMatrix, rows: Array) -> Array:
        flat = np.ascontiguousarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
        # A real matrix takes the real and imaginary parts as columns, at the cost of real products.
        product = weights.fastest @ (flat if weights.matrix.dtype.kind == "c" else flat.view(float))
        return np.asarray(product).view(complex).reshape(len(product), *rows.shape[1:])

    def filtered(self, taps: SparseMatrix, rows: Array) -> Array:
        """`times`, for weights that are the taps of a feed-forward path."""
        return self.times(taps, rows)

    def turns(self, counts: Array, unit: Fraction, f: Array) -> Array:
        """exp(j2π·counts·unit·f), shape (counts, f), as accurate for long delays as for short ones."""
        ticks = counts[:, None] * unit.numerator
        part = np.fmod(ticks, unit.denominator)
        samples = (ticks - part) // unit.denominator
        cycles = fractional_turns(samples, f) + part / unit.denominator * f
        return self.shaken(np.exp(2j * np.pi * cycles), 1 + 2 * np.abs(samples[:, 0]) / _LEADING)

    def powers(self, z: Array, exponents: Array) -> Array:
        """z^exponents, shape (exponents, z)."""
        return self.shaken(z ** exponents[:, None], np.maximum(np.abs(exponents) / 2, 1))

    def dft(self, rows: Array, *, inverse: bool = False) -> Array:
        """The DFT along the first axis, scaled as NumPy's."""
        return (np.fft.ifft if inverse else np.fft.fft)(self.shaken(rows), axis=0)

    def divisors(self, values: Array) -> Array:
        """`values` with exact zeros moved by less than a rounding error."""
        return np.where(values == 0, EPSILON / 64, values)

    def solve(self, matrices: Array, rows: Array) -> Array:
        """Solve (F, n, n) matrices for (n, F) right-hand sides."""
        products, columns = matrices.size * len(rows), rows.T[:, :, None]
        try:
            return interruptibly(products, np.linalg.solve, matrices, columns)[:, :, 0].T
        except np.linalg.LinAlgError:  # on a pole to the last bit: step off it by one
            step = 2j * EPSILON * np.abs(matrices).max(axis=(1, 2), initial=1.0, keepdims=True)
            moved = matrices + step * np.eye(len(rows))
            return interruptibly(products, np.linalg.solve, moved, columns)[:, :, 0].T

    def log_product(self, factors: Array, matrices: Array) -> Array:
        """The logarithm of the product of (k, F) factors and the determinants of (F, n, n) matrices."""
        sign, size = interruptibly(matrices.size * matrices.shape[-1], np.linalg.slogdet, matrices)
        sizes = np.abs(factors)
        phase = np.angle(sign * (factors / sizes).prod(axis=0))
        return np.asarray(size + np.log(sizes).sum(axis=0) + 1j * phase)


class Shaken(Doubles):
    """Double precision with seeded noise of about four times the rounding error."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(0)

    def shaken(self, values: Array, roundings: Array | float = 1.0) -> Array:
        noise = 2 * EPSILON * roundings * self._random.standard_normal(2 * len(values)).view(complex)
        return np.asarray(values * (1 + noise).reshape(-1, *[1] * (values.ndim - 1)))


class Balls(Doubles):
    """Object arrays of `flint.acb`: a midpoint of any precision, and a radius that holds the true value.

    Arithmetic on them belongs within `with precision(bits)`.

    With `tidy`, feed-forward taps that are whole multiples of one number, but for rounding, are made
    exactly so. With `nudged`, such taps as may have been rounded are moved by their last bit.
    """

    def __init__(self, *, tidy: bool = False, nudged: bool = False) -> None:
        self._flint, self._tidy, self._nudged = load_flint(), tidy, nudged
        self._taps: dict[SparseMatrix, Array] = {}

    def precisions(self) -> Iterator[int]:
        """The numbers of bits to try, in order."""
        return (1 << k for k in range(_LEAST_BITS.bit_length() - 1, _MOST_BITS.bit_length()))

    def rounded(self, values: Array) -> tuple[Array, Array]:
        """The midpoints in double precision, and the radii."""
        return values.astype(complex), _each(lambda x: float(x.rad()), values).astype(float)

    def array(self, values: Array) -> Array:
        return _each(self._flint.acb, np.asarray(values))

    def zeros(self, *shape: int) -> Array:
        return np.full(shape, self._flint.acb(0), object)

    def ratios(self, counts: Array, unit: Fraction) -> Array:
        return np.asarray(self.array(counts * unit.numerator) / unit.denominator)

    def times(self, weights: SparseMatrix, rows: Array) -> Array:
        return self._product(weights.matrix, weights.matrix.data.astype(object), rows)

    def filtered(self, taps: SparseMatrix, rows: Array) -> Array:
        if taps not in self._taps:
            matrix = taps.matrix
            base, multiple = _multiples(matrix) if self._tidy else (abs(matrix.data), np.sign(matrix.data))
            # Taps of one size move together, so that a symmetric filter stays symmetric.
            scatter = np.sin(1e9 * np.frexp(base)[0])
            nudge = np.where(self._nudged & ~_short(base), EPSILON * scatter, 0.0)
            with precision(_EXACT_BITS):  # exactly, since they serve every precision
                self._taps[taps] = self.array(base) * self.array(multiple) * (1 + self.array(nudge))
        return self._product(taps.matrix, self._taps[taps], rows)

    def _product(self, matrix: Sparse, weights: Array, rows: Array) -> Array:
        result, used = self.zeros(matrix.shape[0], *rows.shape[1:]), np.diff(matrix.indptr) > 0
        if used.any():
            products = rows[matrix.indices] * weights.reshape(-1, *[1] * (rows.ndim - 1))
            result[used] = np.add.reduceat(products, matrix.indptr[:-1][used])
        return result

    def turns(self, counts: Array, unit: Fraction, f: Array) -> Array:
        return _each(self._flint.acb.exp_pi_i, self.ratios(2 * counts, unit)[:, None] * f)

    def powers(self, z: Array, exponents: Array) -> Array:
        return np.asarray(z ** exponents.astype(object)[:, None])

    def dft(self, rows: Array, *, inverse: bool = False) -> Array:
        columns = [self._flint.acb.dft(list(column), inverse) for column in rows.reshape(len(rows), -1).T]
        return np.array(columns, object).T.reshape(rows.shape)

    def divisors(self, values: Array) -> Array:
        return values

    def solve(self, matrices: Array, rows: Array) -> Array:
        matrix = self._flint.acb_mat
        solutions = [
            solution(matrix(a.tolist()), matrix(b[:, None].tolist())).entries()
            for a, b in zip(matrices, rows.T, strict=True)
        ]
        return np.array(solutions, object).T

    def log_product(self, factors: Array, matrices: Array) -> Array:
        product = np.array([determinant(self._flint.acb_mat(a.tolist())) for a in matrices], object)
        product = product * factors.prod(axis=0)
        # Taken about the midpoint, so that a ball on the negative real axis is not cut in two.
        return _each(lambda x: x.mid().log() + (x / x.mid()).log(), product)


def _each(function: Callable[[Any], Any], values: Array) -> Array:
    return np.asarray(np.frompyfunc(function, 1, 1)(values), object)


def _short(values: Array) -> Array:
    """Whether numbers have so few bits that they are surely meant exactly."""
    return np.asarray(np.frexp(values)[0] * 2.0**32 % 1 == 0)


def _multiples(matrix: Sparse) -> tuple[Array, Array]:
    """Each weight as a size times a whole number, with one size for a whole row if rounding allows.

    The comb of a CIC filter with its gain folded in is such a row. Its zeros cancel the integrators'
    poles only if the binomial ratios are exact.
    """
    weights, counts = matrix.data, np.diff(matrix.indptr)
    row, sizes = np.repeat(np.arange(len(counts)), counts), np.abs(weights)
    least = np.full(len(counts), np.inf)
    np.minimum.at(least, row, sizes)
    base = least[row]
    multiple = np.round(weights / base)
    allowed = np.where((np.abs(multiple) == 1) | _short(base), 0.0, 8 * EPSILON * sizes)
    misfit = ~(np.abs(weights - multiple * base) <= allowed) | (np.abs(multiple) > _MOST_MULTIPLE)
    tidy = np.bincount(row, misfit, len(counts))[row] == 0
    return np.where(tidy, base, sizes), np.where(tidy, multiple, np.sign(weights))
