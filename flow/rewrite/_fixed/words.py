"""The words whose lengths are to be chosen: of a wire, of a block's coefficients, or of a mixer's tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from blocks import Block, Formula, Quantizer
from blocks.model import Array
from flow._ir.net import Node, Wire
from flow.rewrite._labels import marked_as_rounded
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


class Parameter(NamedTuple):
    """The argument called `key` of a `node`'s block."""

    node: Node[Block]
    key: str


Numbers = Mapping[Parameter, Array]
"""A value for each coefficient in some parameters."""


def merged(parts: Iterable[Numbers]) -> Numbers:
    return {place: values for part in parts for place, values in part.items()}


def put_in(numbers: Numbers, nodes: Mapping[Node[Block], Node[Block]]) -> None:
    """Give some coefficients to the `nodes` that stand for their own in a copy of the net."""
    for (node, key), values in numbers.items():
        block = nodes[node].item
        nodes[node].item = marked_as_rounded(block, block.replace(**{key: values}))


@dataclass(eq=False)
class CoefficientWord(Word):
    """Some coefficients of one block, or the gains of one delay line, with their `full_scales`."""

    full_scales: Numbers
    _errors: dict[int, float] = field(default_factory=dict)

    @property
    def node(self) -> Node[Block]:
        """The first of its blocks."""
        return next(iter(self.full_scales)).node

    def exact_values(self) -> Numbers:
        return {place: place.node.item.parameters()[place.key] for place in self.full_scales}

    def steps(self, bits: int) -> Numbers:
        return {place: np.ldexp(size, 1 - bits) for place, size in self.full_scales.items()}

    def rounded(self, bits: int) -> Numbers:
        """Return the nearest words. They reach as far up as down, so that antisymmetric taps stay so."""
        steps, largest = self.steps(bits), 2.0 ** (bits - 1) - 1
        # A formula's small constant may be what keeps it from dividing by zero, so that never vanishes.
        least = 1 if isinstance(self.node.item, Formula) else 0

        def counts(part: Array) -> Array:
            return np.asarray(np.sign(part) * np.clip(np.rint(np.abs(part)), least, largest) + 0.0)

        return {
            place: by_parts(counts, x / steps[place]) * steps[place]
            for place, x in self.exact_values().items()
        }

    def distance(self, values: Numbers) -> float:
        """Return the sum of the squares of the differences from the exact values, over their full scales."""
        return sum(
            float(np.sum(np.abs((values[place] - exact) / self.full_scales[place]) ** 2))
            for place, exact in self.exact_values().items()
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
