"""The operation behind a minimum, a median or a maximum across lanes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from blocks.model._checks import Array, whole
from blocks.model._format import DOUBLE_BOUND, Format, NotWordsError, require_words
from blocks.model._operations.base import Op, Restated, Role, Samples, Work, check_one_rate, check_wires
from blocks.model._terms import Shape


@dataclass(eq=False)
class OrderStatistic(Op):
    """Sorts each run of `size` real lanes, and gives the values at the places `ranks`, counted from 0.

    A run that holds a NaN gives NaN for every rank.
    """

    size: int
    ranks: Sequence[int]

    linear = False
    time_invariant = True

    @property
    def extreme(self) -> str | None:
        """The name "minimum" or "maximum" if that is all that it gives, which needs no sorting."""
        return {0: "minimum", self.size - 1: "maximum"}.get(self.ranks[0]) if len(self.ranks) == 1 else None

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return reads[0].lanes == 1

    def role(self, read: int) -> Role:
        return Role.SIGNAL

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        runs = reads[0].lanes // self.size
        return Work(functions={self.extreme: runs * (self.size - 1)} if self.extreme else {"sort": runs})

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        require_words(given)
        if given[0].bound > DOUBLE_BOUND:
            raise NotWordsError("it compares words of more than 53 bits; put a Quantizer before it")
        return given[0]

    def on_counts(self, given: Sequence[Format], result: Format, reads: Sequence[Shape]) -> Restated:
        return Restated(self, [result.unit])

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y, size = check_wires(reads, writes, 1), whole(self.size, "the size of a run")
        ranks = tuple(whole(rank, "a rank", 0, size - 1) for rank in self.ranks)
        runs, rest = divmod(reads[0].lanes, size)
        if reads[0].complex or y.complex:
            raise ValueError("only real numbers have an order")
        if rest or y.lanes != runs * len(ranks):
            raise ValueError(f"it gives {len(ranks)} lane(s) for every {size}, not {y} for {reads[0]}")
        return dataclasses.replace(self, size=size, ranks=ranks)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        ordered = np.sort(inputs[0].at(times).reshape(-1, self.size))  # a NaN comes last
        found = np.where(np.isnan(ordered[:, -1:]), np.nan, ordered[:, list(self.ranks)])
        return [found.reshape(len(times), outputs[0].shape.lanes)]
