"""Delays and rate changers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks._arithmetic import Gain
from blocks._block import Block
from blocks.model import (
    MAX_DELAY,
    Array,
    Equation,
    Expression,
    Formula,
    Linear,
    MovingTap,
    Op,
    Shape,
    Term,
    Terms,
    WeightedSum,
    coefficients,
    common_lanes,
    equation,
    lanes_of,
    short,
    whole,
)
from blocks.model._terms import check_size

_SUPERSCRIPT = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Delay(Block):
    """y[n] = x[n − samples], counted at the wire's own rate.

    Parameters
    ----------
    samples : int, or one per lane
        The delay.
    initial : number, or one per lane
        What it gives until the first sample arrives. With any but 0 its output for silence is not
        silent, so it counts as nonlinear.
    name : str, optional
    """

    def __init__(
        self, samples: int | Sequence[int] = 1, initial: ArrayLike = 0, *, name: str | None = None
    ) -> None:
        self.samples: int | tuple[int, ...]
        if isinstance(samples, list | tuple | range | np.ndarray) and np.ndim(samples):
            self.samples = tuple(whole(k, "Delay samples", 0, MAX_DELAY) for k in samples)
            self.coefficient_lanes = whole(len(self.samples), "Delay's number of lanes")
        else:
            self.samples = whole(samples, "Delay samples", 0, MAX_DELAY)
        self.initial: Any = 0
        if not (isinstance(initial, int) and initial == 0):  # graphs have many delays, so this is quick
            self._start_from(coefficients(initial, "Delay initial", (0, 1)))
        super().__init__(name=name)

    def _start_from(self, initial: Array) -> None:
        what = "Delay samples and initial"
        lanes = common_lanes(what, self.coefficient_lanes, lanes_of(initial))
        is_zero = isinstance(initial, np.ndarray) and not initial.any()
        # A row of zeros makes a plain delay, which still gives its output that many lanes.
        if lanes is not None and (is_zero or isinstance(self.samples, tuple)):
            self.samples = tuple(np.broadcast_to(self.samples, lanes).tolist())
        self.coefficient_lanes = lanes
        if not is_zero:
            self.initial, self.makes_complex = initial, initial.dtype.kind == "c"

    @property
    def _starts_silent(self) -> bool:
        return isinstance(self.initial, int)

    def parameters(self) -> dict[str, Any]:
        # Stored checkpoints know a plain delay by its samples alone.
        return {"samples": self.samples} if self._starts_silent else super().parameters()

    def label(self) -> str:
        if not isinstance(self.samples, int):
            delay = "z⁻ᵏ"
        else:
            delay = "z" + (f"⁻{self.samples}" if self.samples else "0").translate(_SUPERSCRIPT)
        if self._starts_silent:
            return delay
        return f"{delay} from {'y₀[k]' if self.initial.ndim else short(self.initial)}"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        (x,), (y,) = inputs, self.shapes(inputs)
        if self._starts_silent:
            return equation(self._delay(x, y))
        # A constant 1 goes through the same delay, and so tells when the first sample has arrived.
        lanes = None if isinstance(self.samples, int) else y.width
        late = Shape(lanes or x.width, x.complex)
        shapes = {"late": late, "clock": Shape(), "one": Shape(), "arrived": Shape(lanes)}
        leaves = Expression("input", position=0), Expression("input", position=1), Expression("parameter")
        steps: list[tuple[Op, tuple[str, ...], str]] = [
            (self._delay(x, late), ("x0",), "late"),
            (Linear(Terms.of([x], Shape(), 0, 0, 0)), ("x0",), "clock"),
            (Formula(Expression("integer", position=1)), ("clock",), "one"),
            (self._delay(Shape(), Shape(lanes)), ("one",), "arrived"),
            (Formula(Expression("where", leaves), [self.initial]), ("arrived", "late"), "y0"),
        ]
        return [Equation(op, reads, (written,), shapes) for op, reads, written in steps]

    def _delay(self, x: Shape, y: Shape) -> Op:
        if isinstance(self.samples, int):
            return WeightedSum([Term(0, self.samples, 1.0)], copies=True, tunable=False)
        lane = np.arange(y.lanes)
        return Linear(Terms.of([x], y, lane, -np.array(self.samples), lane % x.lanes))

    def stretched(self, ratio: Fraction) -> Block:
        return self.replace(samples=(np.array(self.samples) * ratio.numerator // ratio.denominator).tolist())

    def expanded(self, graph: Any, *signals: Any) -> Any:
        """The lanes that pass at once, beside those that are delayed."""
        (x,), late = signals, np.array(self.samples) > 0
        delay = Delay(np.maximum(self.samples, 1).tolist(), self.initial)
        return (x >> Gain(~late)) + (x >> delay >> Gain(late))


class _RateChanger(Block):
    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        up, down = self.rate.as_integer_ratio()
        number = np.arange(inputs[0].elements)
        check_size(up * len(number))
        sizes = (len(number),)
        return equation(Linear(Terms(number, number * 0, number, np.ones(sizes), up, (down,), sizes, sizes)))


class VariableDelay(Block):
    """y[n] = x[n − d[n]], wired as `[x, d] >> VariableDelay(longest)`. The delay d is in samples.

    Between samples it takes the Lagrange polynomial through the nearest ones. A delay out of range
    is clamped, and a NaN gives a NaN.

    Parameters
    ----------
    longest : number
        The greatest delay, which is rounded up to a whole number.
    order : int
        Of the polynomial, up to 15: 0 takes the nearest sample and 1 a straight line.
    shortest : int
        The least delay. From 1 up, x has no feedthrough, so the block can close a loop on its own.
    name : str, optional
    """

    inputs = 2

    def __init__(self, longest: float, order: int = 3, *, shortest: int = 0, name: str | None = None) -> None:
        finite = isinstance(longest, float) and math.isfinite(longest)
        self.longest = whole(math.ceil(longest) if finite else longest, "VariableDelay longest", 0, MAX_DELAY)
        self.order = whole(order, "VariableDelay order", 0, 15)
        self.shortest = whole(shortest, "VariableDelay shortest", 0, self.longest)
        super().__init__(name=name)

    def label(self) -> str:
        return "z⁻ᵈ"

    def check(self, inputs: Sequence[Shape]) -> None:
        if inputs[1].complex:
            raise ValueError("its second input, the delay, is complex; wire it as [signal, delay] >> block")
        super().check(inputs)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(MovingTap(self.shortest, self.longest, self.order), 2)


class Decimator(_RateChanger):
    """↓M: y[m] = x[m·factor]. It does not filter.

    Parameters
    ----------
    factor : int
        M.
    name : str, optional
    """

    def __init__(self, factor: int, *, name: str | None = None) -> None:
        self.factor = whole(factor, "Decimator factor")
        self.rate = Fraction(1, self.factor)
        super().__init__(name=name)

    def label(self) -> str:
        return f"↓{self.factor}"


class Interpolator(_RateChanger):
    """↑L: each sample, followed by factor − 1 zeros. It does not filter.

    Parameters
    ----------
    factor : int
        L.
    name : str, optional
    """

    def __init__(self, factor: int, *, name: str | None = None) -> None:
        self.factor = whole(factor, "Interpolator factor")
        self.rate = Fraction(self.factor)
        super().__init__(name=name)

    def label(self) -> str:
        return f"↑{self.factor}"
