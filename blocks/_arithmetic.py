"""Memoryless arithmetic."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks.model import (
    Array,
    Equation,
    Expression,
    Formula,
    Linear,
    Shape,
    Term,
    Terms,
    WeightedSum,
    coefficients,
    equation,
    short,
    whole,
)
from blocks.model._symbol_text import written_matrix

_PLAIN_SHIFTS = range(-4, 11)  # the powers of two that read better as numbers, from 0.0625 to 1024
_RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")


_FIRST, _SECOND = Expression("input"), Expression("input", position=1)


def weight(values: Array) -> Any:
    """Coefficients as a `Term` holds them: a Python number if shared, else one per lane."""
    return values.item() if values.size == 1 else values


class Summer(Block):
    """Adds its inputs, one per character of `signs`: "+-" gives x0 − x1.

    Parameters
    ----------
    signs : str
        A + or a - for each input.
    name : str, optional
    """

    symbol = "summer"

    def __init__(self, signs: str = "++", *, name: str | None = None) -> None:
        if not isinstance(signs, str) or not signs or set(signs) - {"+", "-"}:
            raise ValueError(f"Summer signs must be a string with a + or - for each input, not {signs!r}")
        self.signs = signs
        self.inputs = len(signs)
        super().__init__(name=name)

    def label(self) -> str:
        return "+"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        parts = [Term(i, 0, 1.0 if sign == "+" else -1.0) for i, sign in enumerate(self.signs)]
        return equation(WeightedSum(parts, tunable=False), self.inputs)


class LaneSum(Block):
    """Adds the lanes of a vector wire to give a scalar.

    Parameters
    ----------
    name : str, optional
    """

    symbol = "summer"
    lanewise, wants_lanes = False, True

    def label(self) -> str:
        return "Σ"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(None, inputs),)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(WeightedSum([Term(0, 0, 1.0)]))


class Gain(Block):
    """y = gain · x.

    Parameters
    ----------
    gain : number, or one per lane
        It may be complex.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"gain": 0}
    symbol = "gain"

    def __init__(self, gain: ArrayLike, *, name: str | None = None) -> None:
        self.gain = coefficients(gain, "Gain", (0, 1))
        super().__init__(name=name)

    def label(self) -> str:
        if self.gain.ndim:
            return "gₖ"
        if self.gain.dtype.kind == "f":
            mantissa, exponent = math.frexp(self.gain.item())
            if abs(mantissa) == 0.5 and exponent - 1 not in _PLAIN_SHIFTS:
                return ("−2" if mantissa < 0 else "2") + str(exponent - 1).translate(_RAISED)
        return short(self.gain)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(WeightedSum([Term(0, 0, weight(self.gain))]))

    def rounded(self, rounding: Callable[[Array], Array]) -> Block:
        return self.replace(gain=rounding(self.gain))  # as a trace would find, but graphs have many gains


class Multiplier(Block):
    """The product of two signals, lane by lane.

    Parameters
    ----------
    name : str, optional
    """

    inputs = 2
    symbol = "multiplier"

    def label(self) -> str:
        return "×"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(Formula(Expression("multiply", (_FIRST, _SECOND))), 2)


class Matrix(Block):
    """y = matrix @ x on a vector wire.

    Parameters
    ----------
    matrix : array of shape (output lanes, input lanes)
        It may be complex.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"matrix": 2}
    lanewise = False

    def __init__(self, matrix: ArrayLike, *, name: str | None = None) -> None:
        self.matrix = coefficients(matrix, "Matrix", (2,))
        self.input_width = self.matrix.shape[1]
        super().__init__(name=name)

    def label(self) -> str:
        return "{}×{} matrix".format(*self.matrix.shape)

    def _spelled_out(self) -> str | None:
        return written_matrix(self.matrix)

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(len(self.matrix), inputs),)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        row, column = np.ix_(*map(range, self.matrix.shape))
        return equation(Linear(Terms.of(inputs, self.shapes(inputs)[0], row, 0, column, self.matrix)))


class WindowingCombiner(Block):
    """Output lane k is Σ (−1)^m · weights[m] · lane[k·step + m], for every k that fits.

    After a resonator bank this windows each channel in the frequency domain
    (G. Zhang, *Non-Uniform-Band Digital Filter Banks*, 1992).

    Parameters
    ----------
    weights : sequence
        The window's weights, without their alternating signs.
    step : int
        Input lanes from one output lane to the next.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"weights": 1}
    lanewise = False

    def __init__(self, weights: ArrayLike, step: int = 1, *, name: str | None = None) -> None:
        self.weights = coefficients(weights, "WindowingCombiner weights", (1,))
        self.step = whole(step, "WindowingCombiner step")
        super().__init__(name=name)

    def label(self) -> str:
        return "weighted sums\nof neighbors"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(max(inputs[0].lanes - len(self.weights), 0) // self.step + 1, inputs),)

    def check(self, inputs: Sequence[Shape]) -> None:
        if inputs[0].lanes < len(self.weights):
            raise ValueError(f"its {len(self.weights)} weights need as many lanes, but it is fed {inputs[0]}")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        (y,) = self.shapes(inputs)
        k, m = np.arange(y.lanes)[:, None], np.arange(len(self.weights))
        return equation(Linear(Terms.of(inputs, y, k, 0, k * self.step + m, (-1.0) ** m * self.weights)))


class _RealValued(Block):
    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (Shape(inputs[0].width),)


class Real(_RealValued):
    """The real part.

    Parameters
    ----------
    name : str, optional
    """

    def label(self) -> str:
        return "Re"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(WeightedSum([Term(0, 0, 1.0)]))


class Imaginary(_RealValued):
    """The imaginary part, as a real signal.

    Parameters
    ----------
    name : str, optional
    """

    def label(self) -> str:
        return "Im"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(WeightedSum([Term(0, 0, -1j)]))


class Magnitude(_RealValued):
    """The absolute value.

    Parameters
    ----------
    name : str, optional
    """

    def label(self) -> str:
        return "|·|"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(Formula(Expression("abs", (_FIRST,))))


class Conjugate(Block):
    """The complex conjugate.

    Parameters
    ----------
    name : str, optional
    """

    def label(self) -> str:
        return "(·)*"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        flat = Shape(inputs[0].elements)
        element = np.arange(flat.lanes)
        sign = np.where(inputs[0].complex & (element % 2 == 1), -1.0, 1.0)
        return equation(Linear(Terms.of([flat], flat, element, 0, element, sign)))
