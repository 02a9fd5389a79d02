"""Operations on the words of a quantized graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from blocks.model import Array, Elementwise, Rounding, Samples, Shape, WeightedSum

_SUM_ERROR = 2.0**-50  # relative; a few roundings of a double


class OrderedSum(WeightedSum):
    """A sum that is to be rounded just as it was drawn, and so is fused with nothing."""

    fusable = False


class Recode(Elementwise):
    """The same numbers, in the type of the wire that it writes."""

    linear = True

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if list(reads) != list(writes) or list(ratios) != [1]:
            raise ValueError("it must write the shape and the rate that it reads")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return [inputs[0].at(times)]


@dataclass(eq=False)
class Quantize(Elementwise):
    """`scale` times the `word` that a `total`, counted in steps, rounds to.

    With `slack`, a total is first moved to a whole or half number that it misses by no more than that
    and a rounding error. The parts marked `exact` are added up as integers, in units of 2^−`shift`.
    """

    word: Rounding
    total: WeightedSum
    scale: Array
    slack: Array | None
    exact: Sequence[bool]
    shift: int

    linear = False

    def lead(self, read: int) -> int:
        return self.total.lead(read)

    def history(self, read: int) -> int:
        return self.total.history(read)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        self.total.checked(reads, writes, ratios)
        if len(self.exact) != len(self.total.parts):
            raise ValueError("it must say of each part of its total whether that is exact")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        (total,) = self.total.evaluate(inputs, outputs, times)
        return [self.rounded(total)]

    def rounded(self, steps: Array) -> Array:
        """What it writes for these totals."""
        if np.iscomplexobj(steps):
            return self.rounded(steps.real) + 1j * self.rounded(steps.imag)
        if self.slack is not None:
            half = np.rint(2 * steps) / 2
            steps = np.where(np.abs(steps - half) <= np.abs(steps) * _SUM_ERROR + self.slack, half, steps)
        return np.asarray(self.word.count(steps) * self.scale)


@dataclass(eq=False)
class RoundedProducts(Quantize):
    """The sum of the products of `total`, each rounded on its own; and of that every `down`th sample."""

    down: int = 1

    def __post_init__(self) -> None:
        self.time_invariant = self.down == 1

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        return super().checked(reads, writes, [ratio * self.down for ratio in ratios])

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        kept = times * self.down
        products = [weight * inputs[read].at(kept - lag) for read, lag, weight in self.total.parts]
        return [np.sum([self.rounded(product) for product in products], axis=0)]
