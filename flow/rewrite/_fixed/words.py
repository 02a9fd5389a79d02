"""The words whose lengths are to be chosen: of a wire, of a block's coefficients, or of a mixer's tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from blocks import Block, Formula, Quantizer
from blocks.model import Array
from flow._ir.net import Node, Wire
from flow.rewrite._oscillators import carrier_error

WIDEST_WRAP = 62
"""The bits of a word that must lose nothing. Two of them still add up within 64."""


@dataclass(eq=False)
class Word:
    """Something that is rounded to between `least` and `most` bits. Messages call it `name`."""

    name: str
    least: int
    most: int

    def error(self, bits: int) -> float:
        """Return a figure to which the power of its error at any output is proportional."""
        raise NotImplementedError


@dataclass(eq=False)
class WireWord(Word):
    """The quantizer on a `wire`.

    Attributes
    ----------
    wraps : bool
        Whether it is part of a CIC, and must overflow by wrapping.
    exact : bool
        Whether it must round nothing, and so is as long as the words before it call for.
    stated : bool
        Whether the user has fixed it.
    """

    wire: Wire
    full_scale: float
    wraps: bool = False
    exact: bool = False
    stated: bool = False

    def step(self, bits: int) -> float:
        return math.ldexp(self.full_scale, 1 - bits)

    def error(self, bits: int) -> float:
        return self.step(bits) ** 2 / 12

    def quantizer(self, bits: int) -> Quantizer:
        return Quantizer(bits, self.full_scale, overflow="wrap" if self.wraps else "saturate")


@dataclass(eq=False)
class CoefficientWord(Word):
    """The coefficients of a block, with the full scale of each of its parameters that is to be rounded."""

    node: Node[Block]
    full_scales: Mapping[str, Array]
    _errors: dict[int, float] = field(default_factory=dict)

    @property
    def is_linear(self) -> bool:
        """Whether they are the weights of a sum, and not a table or the constants of a formula."""
        return self.node.item.linear

    def exact_values(self) -> dict[str, Array]:
        return {key: self.node.item.parameters()[key] for key in self.full_scales}

    def steps(self, bits: int) -> dict[str, Array]:
        return {key: np.ldexp(size, 1 - bits) for key, size in self.full_scales.items()}

    def rounded(self, bits: int) -> dict[str, Array]:
        """Return the nearest words. They reach as far up as down, so that antisymmetric taps stay so."""
        steps, largest = self.steps(bits), 2.0 ** (bits - 1) - 1
        # A formula's small constant may be what keeps it from dividing by zero, so that never vanishes.
        least = 1 if isinstance(self.node.item, Formula) else 0

        def counts(part: Array) -> Array:
            return np.asarray(np.sign(part) * np.clip(np.rint(np.abs(part)), least, largest) + 0.0)

        return {key: by_parts(counts, x / steps[key]) * steps[key] for key, x in self.exact_values().items()}

    def distance(self, values: Mapping[str, Array]) -> float:
        """Return the sum of the squares of the differences from the exact values, over their full scales."""
        return sum(
            float(np.sum(np.abs((values[key] - exact) / self.full_scales[key]) ** 2))
            for key, exact in self.exact_values().items()
        )

    def error(self, bits: int) -> float:
        if bits not in self._errors:
            self._errors[bits] = self.distance(self.rounded(bits))
        return self._errors[bits]


@dataclass(eq=False)
class CarrierWord(Word):
    """The tables of a mixer or an oscillator."""

    node: Node[Block]

    def error(self, bits: int) -> float:
        return carrier_error(bits)


Plan = dict[Word, int]
"""The length of some words. Those that it leaves out are not rounded."""


def by_parts(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a function to the real and the imaginary parts apart."""
    return function(values.real) + 1j * function(values.imag) if np.iscomplexobj(values) else function(values)
