"""Complex oscillators whose phase is worked out from the sample index, so it cannot drift."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks._slips import check_frequency
from blocks.model import (
    Carrier,
    Equation,
    Shape,
    Traced,
    coefficients,
    equation,
    sample_rate,
    short,
)

_SIMPLEST = 1 << 24  # the largest denominator of a fraction that a frequency is taken to mean
_ROUNDING_ERROR = Fraction(1, 1 << 51)  # relative; how far from such a fraction it may be
_LEAST_IN_HERTZ = 100  # a label gives a frequency over its sample rate only if that is so high
_FINEST = 1 << 61  # the denominator of any other frequency, which the kernels can count in


def _exact(frequency: float, fs: float) -> Fraction:
    """Cycles per sample modulo 1, reading 0.1 as 1/10 and 1/3 as a third."""
    value = Fraction(frequency) / Fraction(fs)
    simple = value.limit_denominator(_SIMPLEST)
    if abs(simple - value) > abs(value) * _ROUNDING_ERROR:
        simple = Fraction(round(value * _FINEST), _FINEST)
    return simple % 1


def _times_j(factor: str, value: Any, digits: int = 4) -> str:
    """Write j·factor·value with its sign in front, and in brackets if it is an expression."""
    if np.asarray(value).dtype.kind == "O":
        return f"j{factor}({short(value)})"
    return f"{'−' if value < 0 else ''}j{factor}{abs(float(value)):.{digits}g}".replace("-", "−")


class _Periodic(Block):
    coefficient_axes: ClassVar = {"frequency": 0, "phase": 0}
    makes_complex = True

    def __init__(
        self, frequency: ArrayLike, phase: ArrayLike = 0.0, *, fs: float = 1.0, name: str | None = None
    ) -> None:
        kind = type(self).__name__
        self.frequency = coefficients(frequency, f"{kind} frequency", (0, 1), real=True)
        self.phase = coefficients(phase, f"{kind} phase", (0, 1), real=True)
        self.fs = sample_rate(fs, kind)
        check_frequency(self.frequency, self.fs, kind)
        super().__init__(name=name)

    def _carrier_text(self) -> str:
        """The carrier as a formula. With a frequency for each lane, the first but 0 sets the sign."""
        if self.frequency.ndim:
            signs = [short(f).startswith("−") for f in self.frequency if f != 0]
            turning = "−jωₖn" if signs and signs[0] else "jωₖn"
        elif self.fs < _LEAST_IN_HERTZ:
            turning = _times_j("2π·", self.frequency / self.fs) + "n"
        else:
            turning = _times_j("2π·", self.frequency, digits=7) + f"n/{self.fs:.10g}"
        if not np.any(self.phase != 0):
            return f"exp({turning})"
        phase = "jφₖ" if self.phase.ndim else _times_j("", self.phase)
        return f"exp({turning} + {phase})".replace("+ −", "− ")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        lanes = self.shapes(inputs)[0].lanes
        frequency = np.broadcast_to(self.frequency, lanes)
        traced = isinstance(frequency, Traced)
        cycles: Any = frequency / self.fs if traced else [_exact(f, self.fs) for f in frequency.tolist()]
        return equation(Carrier(cycles, np.broadcast_to(self.phase, lanes).tolist(), isinstance(self, Mixer)))


class Oscillator(_Periodic):
    """y[n] = exp(j2π·frequency·n/fs + j·phase). The input only sets the rate.

    Parameters
    ----------
    frequency : number, or one per lane
        In the units of `fs`.
    phase : number, or one per lane
        At sample 0, in radians.
    fs : float
        The sample rate.
    name : str, optional
    """

    lanewise = False

    def label(self) -> str:
        return self._carrier_text()

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (Shape(self.coefficient_lanes, True),)


class Mixer(_Periodic):
    """y[n] = x[n] · exp(j2π·frequency·n/fs + j·phase).

    Parameters
    ----------
    frequency : number, or one per lane
        In the units of `fs`.
    phase : number, or one per lane
        At sample 0, in radians.
    fs : float
        The sample rate.
    name : str, optional
    """

    def label(self) -> str:
        return f"× {self._carrier_text()}"

    def transposed(self, inputs: Sequence[Shape], conjugate: bool) -> list[Block]:
        # Transposition reverses time, so the carrier turns the other way; conjugation turns it back.
        return [self.replace(phase=-self.phase) if conjugate else self.replace(frequency=-self.frequency)]

    def stretched(self, ratio: Fraction) -> Block:
        return self.replace(fs=self.fs * ratio.numerator / ratio.denominator)
