"""Sums over time on wide wires, which a matrix would repeat for every lane."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from blocks.model import Array, Op, Role, Samples, Shape, Term, Terms, WeightedSum


@dataclass(eq=False)
class DecimatedSum(Op):
    """y[m] = Σ weights[k] · x[m·down − lags[k]], with the same real weights in every lane."""

    lags: Array
    weights: Array
    down: int

    linear = True
    time_invariant = False
    period = 1

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True

    def lead(self, read: int) -> int:
        return int(self.lags.min())

    def history(self, read: int) -> int:
        return int(self.lags.max())

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        return dataclasses.replace(self._undecimated().terms(reads, writes), down=(self.down,))

    def one_lane(self) -> Terms:
        """Its matrix for a real scalar."""
        return self.terms([Shape()], [Shape()])

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if list(reads) != list(writes) or list(ratios) != [Fraction(1, self.down)]:
            raise ValueError(f"it must write the shape that it reads, at 1/{self.down} of the rate")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return self._undecimated().evaluate(inputs, outputs, times * self.down)

    def _undecimated(self) -> WeightedSum:
        return WeightedSum([Term(0, *tap) for tap in zip(self.lags.tolist(), self.weights, strict=True)])


class ConvolvedSum(DecimatedSum):
    """The same sum, computed by overlap-save. Its `down` may be 1."""


class Products(NamedTuple):
    """Real number `row` of a sample is the sum of sign · u[left] · v[right], over one or two entries.

    `left` and `right` count real numbers from the start of the present sample of two wires, u and v.
    Those that are negative lie in earlier samples.
    """

    row: Array
    left: Array
    right: Array
    sign: Array


@dataclass(eq=False)
class Correlation(Op):
    """The `total` over time of some `products` of the numbers on two wires, which are never written out.

    Samples of those wires have so many real numbers as `elements` says.
    """

    total: DecimatedSum
    products: Products
    elements: tuple[int, int]

    linear = False
    time_invariant = False
    period = 1

    def role(self, read: int) -> Role:
        return Role.SIGNAL

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return False

    def _ages(self, read: int) -> Array:
        return -((self.products.right if read else self.products.left) // self.elements[read])

    def lead(self, read: int) -> int:
        return self.total.lead(0) + int(self._ages(read).min())

    def history(self, read: int) -> int:
        return self.total.history(0) + int(self._ages(read).max())

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if tuple(x.elements for x in reads) != self.elements or set(ratios) != {Fraction(1, self.total.down)}:
            raise ValueError("it was made for other wires")
        counts = np.bincount(self.products.row, minlength=writes[0].elements)
        if len(counts) > writes[0].elements or counts.max() > 2:
            raise ValueError("each number that it writes must have at most two products")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        row, left, right, sign = self.products
        y = outputs[0].shape

        def numbers(read: int, places: Array, when: Array) -> Array:
            ages, x = self._ages(read), inputs[read]
            found = np.zeros((len(when), len(places)))
            for age in np.unique(ages):
                sample = x.at(when - age).astype(complex if x.shape.complex else float).view(float)
                found[:, ages == age] = sample[:, places[ages == age] % self.elements[read]]
            return found

        sums = np.zeros((len(times), len(row)))
        for lag, weight in zip(self.total.lags, self.total.weights, strict=True):
            when = times * self.total.down - lag
            if weight:
                sums += weight * numbers(0, left, when) * numbers(1, right, when)
        result = np.zeros((len(times), y.elements))
        np.add.at(result.T, row, (sums * sign).T)
        return [result.view(complex) if y.complex else result]
