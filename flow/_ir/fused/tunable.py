"""Operations whose numbers may be changed between calls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from blocks.model import (
    NEVER,
    NO_INTEGER_FORM,
    Array,
    Format,
    Function,
    Linear,
    NotWordsError,
    Op,
    Restated,
    Samples,
    Shape,
    Terms,
)


@dataclass(eq=False)
class Tuned(Op):
    """A linear map whose weights may be changed in `control` between calls.

    That holds a sample index `last`, then every weight of a block, then a slope for each. This map's
    begin at `first`. At sample n, each is its weight plus its slope times max(last − n, 0).

    Whoever changes the weights adds 1 to the first of the two `editions`, and for the slopes to the second.
    """

    matrix: Terms  # in the order of its rows
    control: Array
    first: int
    late: Sequence[bool]  # for each input, whether the weights on its present sample stay zero
    editions: Array
    is_parameter: bool = False  # whether it makes a parameter of a formula, which may be infinite
    alike: Array | None = None  # for each term, the first one whose weight is always the same as its own

    linear = True
    time_invariant = False

    @property
    def present(self) -> Array:
        """Its weights at the end of any ramp, as a view of `control`."""
        return self.control[1 + self.first :][: len(self.matrix.row)]

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return Linear(self.matrix).lanewise(reads, writes)

    def lead(self, read: int) -> Fraction | int:
        at_once = self.matrix.memory[read].lead == 0 and not self.late[read]
        return 0 if at_once else Fraction(1, self.matrix.up)

    def history(self, read: int) -> int:
        return self.matrix.memory[read].history

    def reach(self, read: int) -> Fraction:
        return self.matrix.memory[read].reach

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> None:
        return None  # its weights are not fixed

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        """That for its present weights. If those are not words, the next may be, so ones stand in."""
        try:
            found = Linear(self.matrix.weighted(self.present)).word_format(given, reads, writes)
        except NotWordsError:
            found = Linear(self.matrix.weighted(np.ones_like(self.present))).word_format(given, reads, writes)
        return found._replace(fixed=False)

    def on_counts(self, given: Sequence[Format], result: Format, reads: Sequence[Shape]) -> Restated:
        return Restated(self, [result.unit] * len(given))  # its weights are not ours to scale

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        Linear(self.matrix).checked(reads, writes, ratios)
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return self.movable().evaluate(inputs, outputs, times)

    def movable(self) -> TunedLinear:
        """The same map, in the form that rewrites work on."""
        terms = np.arange(len(self.matrix.row)) if self.alike is None else self.alike
        return TunedLinear(self.matrix, self.first + terms, 1, self)


@dataclass(eq=False)
class TunedLinear(Op):
    """The weights of a `drawn` map, in a `matrix` that rewrites may have given another pattern.

    Each term takes the weight at one of the `places` among those of the block, and like terms are not
    added up. Output sample n is at the time of sample n·`pace` of the drawn map, which sets its ramp.
    """

    matrix: Terms
    places: Array
    pace: int
    drawn: Tuned

    linear = True
    time_invariant = False

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return Linear(self.matrix).lanewise(reads, writes)

    def lead(self, read: int) -> Fraction | int:
        return self.drawn.lead(read) if self.matrix is self.drawn.matrix else self.matrix.memory[read].lead

    def history(self, read: int) -> int:
        return self.matrix.memory[read].history

    def reach(self, read: int) -> Fraction:
        return self.matrix.memory[read].reach

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> None:
        return None  # its weights are not fixed

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        Linear(self.matrix).checked(reads, writes, ratios)
        if len(self.places) != len(self.matrix.row):
            raise ValueError("each term needs the place of its weight")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        control = self.drawn.control
        settled, change = (
            Linear(self.matrix.weighted(numbers[self.places])).evaluate(inputs, outputs, times)[0]
            for numbers in control[1:].reshape(2, -1)
        )
        return [settled + change * np.maximum(control[0] - times * self.pace, 0)[:, None]]


class TunedConvolution(TunedLinear):
    """The same map, computed by FFT."""


@dataclass(eq=False)
class TunedCarrier(Op):
    """A `Carrier` whose `control` holds a sample index `last`, and then (step, phase, a, b) for each lane.

    With r = max(last − n, 0), its angle is 2π·step·n/2⁶⁴ + phase + a·r − b·r·(r + 1). The step is an int64.
    """

    control: Array
    mixes: bool

    time_invariant = False

    @property
    def linear(self) -> bool:
        return self.mixes

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True

    def lead(self, read: int) -> int:
        return 0 if self.mixes else NEVER

    def history(self, read: int) -> int:
        return 0

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> None:
        return None  # its frequency is not fixed

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(NO_INTEGER_FORM)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if len(self.control) != 1 + 4 * writes[0].lanes:
            raise ValueError(f"its control does not have four numbers for each lane of {writes[0]}")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        _, phase, a, b = self.control[1:].reshape(-1, 4).T
        step = self.control.view(np.uint64)[1::4]
        turns = step * times.astype(np.uint64)[:, None] / 2.0**64  # the product wraps, as the angle does
        left = np.maximum(self.control[0] - times, 0)[:, None]
        carrier = np.exp(1j * (2 * np.pi * turns + phase + a * left - b * left * (left + 1)))
        return [carrier * inputs[0].at(times) if self.mixes else carrier]


class TunedFunction(Function):
    """A `Function` whose `parameters` may be overwritten between calls."""
