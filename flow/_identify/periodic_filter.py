"""The block for a response that no one filter between rate changers has."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block, register
from blocks.model import Equation, Linear, Shape, Terms, coefficients, equation, whole


@register
class PeriodicFilter(Block):
    """y[m] = Σ_k taps[m mod up, :, :, k] · x[⌊m·down/up⌋ − k], where `up` is the length of `taps`.

    The taps have the shape (up, output lanes, input lanes, lags).
    """

    coefficient_axes: ClassVar = {"taps": 4}
    lanewise = False

    def __init__(self, taps: ArrayLike, down: int, *, name: str | None = None) -> None:
        self.taps = coefficients(taps, "PeriodicFilter taps", (4,))
        self.down = whole(down, "PeriodicFilter down")
        up, _, lanes, _ = self.taps.shape
        self.rate, self.input_width = Fraction(up, self.down), lanes if lanes > 1 else None
        super().__init__(name=name)

    def label(self) -> str:
        return f"H(z, n mod {len(self.taps)})"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        lanes = self.taps.shape[1]
        return (Shape(lanes if lanes > 1 else None, self.makes_complex or inputs[0].complex),)

    def check(self, inputs: Sequence[Shape]) -> None:
        if inputs[0].lanes != self.taps.shape[2]:
            raise ValueError(f"it takes {self.taps.shape[2]} lane(s) but is fed {inputs[0]}")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        (y,), up = self.shapes(inputs), len(self.taps)
        phase, row, column, lag = np.ix_(*map(np.arange, self.taps.shape))
        index = phase * self.down // up - lag
        matrix = Terms.of(inputs, y, row, index, column, self.taps, phase=phase, up=up, down=self.down)
        return equation(Linear(matrix))
