"""A filter and a change of rate in one block."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks.model import (
    MAX_SIZE,
    Array,
    Equation,
    Interpolation,
    Linear,
    Shape,
    Terms,
    coefficients,
    equation,
    whole,
)
from blocks.model._equations import leading_zeros

_LARGEST_TERM = 1 << 40

# Row j gives the coefficient of μ^j in the cubic through four taps, which stand at μ = −1, 0, 1 and 2.
_CUBIC = np.array([[0, 6, 0, 0], [-2, -3, 6, -1], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Resampler(Block):
    """y[m] = Σ_k h(m·down/up − k)·x[k]: a filter that computes only the samples that are kept.

    By default it equals `Interpolator(up) >> FIR(taps) >> Decimator(down)`. With fewer `phases`
    than `up`, the ratio may have huge terms and the filter stays short. `graphs.resampler` designs
    cascades of these.

    Parameters
    ----------
    taps : array
        The real impulse response: taps[n] = h(n/phases), with time in input samples.
    up, down : int
        The output's rate is up/down times the input's.
    phases : int, optional
        Taps to an input sample; by default `up`. Between two taps, h is the cubic through the four
        nearest, so the taps should start with two zeros.
    name : str, optional
        Shown in diagrams and errors.
    """

    def __init__(
        self,
        taps: ArrayLike,
        up: int = 1,
        down: int = 1,
        *,
        phases: int | None = None,
        name: str | None = None,
    ) -> None:
        self.taps = coefficients(taps, "Resampler taps", (1,), real=True)
        self.phases = None if phases is None else whole(phases, "Resampler phases", high=1 << 14)
        most = MAX_SIZE if self.phases is None else _LARGEST_TERM
        self.up, self.down = whole(up, "Resampler up", high=most), whole(down, "Resampler down", high=most)
        self.rate = Fraction(self.up, self.down)
        if not 1 / MAX_SIZE <= self.rate <= MAX_SIZE:
            raise ValueError(f"Resampler changes the rate by more than {MAX_SIZE:,} times; use several")
        super().__init__(name=name)

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        return bool(self.taps[0])

    def label(self) -> str:
        if max(self.up, self.down) > 9999:
            return f"H(z) ×{float(self.rate):.8g}"
        up, down = f"↑{self.up}" if self.up > 1 else "", f"↓{self.down}" if self.down > 1 else ""
        return f"{up} H(z) {down}".strip()

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        if self.phases is not None:
            return equation(Interpolation(_pieces(self.taps, self.phases), *self.rate.as_integer_ratio()))
        (y,), (up, down) = self.shapes(inputs), self.rate.as_integer_ratio()
        taps = self.taps[:: self.up // up]  # with a common factor, the others never meet a sample
        # Tap n serves the one output phase m for which m·down − n is a multiple of up. Leading zeros
        # are a delay, which can break a loop.
        first = leading_zeros(taps)
        n = np.arange(first, len(taps))[:, None] if first < len(taps) else np.ones((1, 1), int)
        phase, lane = n * pow(down, -1, up) % up, np.arange(y.lanes)
        index, weight = (phase * down - n) // up, np.append(taps, 0)[n]
        return equation(Linear(Terms.of(inputs, y, lane, index, lane, weight, phase=phase, up=up, down=down)))


def _pieces(taps: Array, phases: int) -> Array:
    """Return the cubic through each four neighboring taps, indexed by phase, power and lag."""
    lags = len(taps) // phases + 1
    padded = np.pad(taps, (1, lags * phases + 2 - len(taps)))
    # A sum of four shifted copies, since a matrix product of so many taps could not be traced.
    first, *others = (padded[k : k + lags * phases, None] * _CUBIC[:, k] for k in range(4))
    cubics: Array = sum(others, first)
    return cubics.reshape(lags, phases, 4).transpose(1, 2, 0)
