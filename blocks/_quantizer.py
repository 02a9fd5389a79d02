"""Fixed-point rounding and overflow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks._checks import coefficients, common_lanes, lanes_of
from blocks._native.emit import Value
from blocks._native.numbers import Complex, Number
from blocks._ops import Equation, Pointwise, equation
from blocks._terms import Shape

_ROUNDING = {"nearest": "rint", "away": "round", "floor": "floor", "zero": "trunc"}
_OVERFLOW = ("saturate", "wrap", "none")


class Quantizer(Block):
    """Rounds to a two's-complement word of `bits` bits, sign included, spanning ±`full_scale`.

    The step is full_scale / 2^(bits − 1). Real and imaginary parts are rounded separately.

    Parameters
    ----------
    bits, full_scale : number or one per lane
    rounding : {"nearest", "away", "floor", "zero"}
        To nearest with ties to even, or with ties away from zero; down; or towards zero.
    overflow : {"saturate", "wrap", "none"}
        What happens outside −full_scale ≤ y < full_scale.
    """

    linear = False

    def __init__(
        self,
        bits: ArrayLike,
        full_scale: ArrayLike = 1.0,
        *,
        rounding: str = "nearest",
        overflow: str = "saturate",
        name: str | None = None,
    ) -> None:
        self.bits = coefficients(bits, "Quantizer bits", (0, 1), real=True)
        self.full_scale = coefficients(full_scale, "Quantizer full_scale", (0, 1), real=True)
        if not np.isin(self.bits, np.arange(1, 54)).all():
            raise ValueError(f"Quantizer bits must be whole numbers from 1 to 53, not {self.bits}")
        if (self.full_scale <= 0).any():
            raise ValueError(f"Quantizer full_scale must be positive, not {self.full_scale}")
        for what, value, allowed in (
            ("rounding", rounding, [*_ROUNDING]),
            ("overflow", overflow, [*_OVERFLOW]),
        ):
            if not isinstance(value, str) or value not in allowed:
                raise ValueError(f"Quantizer {what} must be one of {allowed}, not {value!r}")
        self.rounding, self.overflow = rounding, overflow
        self._lanes = common_lanes(
            "Quantizer bits and full_scale", *map(lanes_of, (self.bits, self.full_scale))
        )
        super().__init__(name=name)

    def _label(self) -> str:
        return "Q"

    def _quantize(self, x: Number, step: Value, levels: Value) -> Number:
        if isinstance(x, Complex):
            return Complex(self._word(x.real, step, levels), self._word(x.imag, step, levels))
        return self._word(x, step, levels)

    def _word(self, x: Value, step: Value, levels: Value) -> Value:
        word = (x / step).apply(_ROUNDING[self.rounding])
        if self.overflow == "saturate":
            word = (word < -levels).choose(-levels, (word > levels - 1).choose(levels - 1, word))
        elif self.overflow == "wrap":
            word = word - (word / (levels * 2) + 0.5).apply("floor") * (levels * 2)
        return word * step

    def _equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        levels = np.asarray(2.0 ** (self.bits - 1))
        return equation(Pointwise(self._quantize, [np.asarray(self.full_scale / levels), levels]))
