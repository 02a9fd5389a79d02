"""Fixed-point rounding and overflow."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from blocks._block import Block
from blocks.model import Equation, Rounding, Shape, common_lanes, equation, lanes_of


class Quantizer(Block):
    """Rounds to a two's-complement word of `bits` bits, sign included, spanning ±`full_scale`.

    The step is full_scale / 2^(bits − 1). Real and imaginary parts are rounded separately.

    Parameters
    ----------
    bits, full_scale : number or one per lane
        Up to 64 bits.
    rounding : {"nearest", "away", "half_up", "floor", "zero"}
        To nearest with ties to even, away from zero, or upwards; down; or towards zero.
    overflow : {"saturate", "wrap", "none"}
        What happens outside −full_scale ≤ y < full_scale.
    name : str, optional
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
        word = Rounding(bits, full_scale, rounding, overflow).validated("Quantizer")  # type: ignore[arg-type]
        self.bits, self.full_scale = word.bits, word.full_scale
        self.rounding, self.overflow = rounding, overflow
        self.coefficient_lanes = common_lanes(
            "Quantizer bits and full_scale", *map(lanes_of, (self.bits, self.full_scale))
        )
        super().__init__(name=name)

    def label(self) -> str:
        return "Q"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(Rounding(self.bits, self.full_scale, self.rounding, self.overflow))
