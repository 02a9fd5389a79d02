"""The ways to add up products: in floating point, in integers, modulo a power of two, and in 128 bits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import BOUND_MARGIN, INT64_BOUND, Array, Format, Terms
from flow._backend.c import text
from flow._backend.c.module import Module
from flow._backend.c.text import BYTES, REALS, Lines
from flow._ir.net import Node

WIDE = "wide_sum"


class Product(NamedTuple):
    """A `weight`, as a number or as C, times a `sample` of the C type `kind`."""

    weight: float | str
    sample: str
    kind: str


class Accumulator:
    """Spells sums of the C type `kind`, whose results are `stored` as another.

    Parameters
    ----------
    finish : callable, optional
        Gives what to store, from a sum and its place in the sample. By default the sum is just cast.
    each : callable, optional
        What every product goes through before it is added.
    """

    def __init__(
        self,
        kind: str,
        stored: str,
        finish: Callable[[str, str], str] | None = None,
        each: Callable[[str], str] | None = None,
    ) -> None:
        self.kind, self.each, self._stored = kind, each, stored
        self.finish = finish or self._cast
        self.zero = "wide_of(0)" if kind == WIDE else "0"
        self.in_place = finish is None and kind == stored  # whether sums can be formed where they are stored
        self._only_adds = finish is None and each is None

    def _cast(self, total: str, place: str) -> str:
        return text.cast(signed(total, self.kind), signed_kind(self.kind), self._stored)

    def weight(
        self,
        module: Module,
        node: Node[Any],
        role: str,
        weights: Array,
        indices: Sequence[str],
        about: str = "",
    ) -> float | str:
        """One of some weights, which have an axis for each of the `indices`."""
        if not indices:
            return float(weights)
        kind = self.kind
        if kind not in REALS:
            weights = np.array([self._low_bits(w) for w in weights.flat], np.int64).reshape(weights.shape)
            kind = text.narrowest(weights)
        return module.table(node, role, weights, kind, about) + "".join(f"[{index}]" for index in indices)

    def _low_bits(self, weight: float) -> int:
        """A weight wrapped to the width of the sum, since a modular sum needs no more of it."""
        assert weight == int(weight), f"a sum in integers cannot have the weight {weight}"
        half = 1 << (width_of(self.kind) - 1)
        return (int(weight) + half) % (2 * half) - half

    def _operand(self, product: Product, kind: str) -> str:
        """The sample of a product, as it is multiplied in the type `kind`."""
        sample, given = product.sample, product.kind
        if given in REALS and kind not in REALS:
            sample, given = f"whole_of({sample})", "int64_t"
        return sample if kind == "int32_t" and given == "int16_t" else text.cast(sample, given, kind)

    def _spelled(self, product: Product) -> str:
        """A product as C. If its weight is negative, that starts with a minus sign."""
        weight, spelled = product.weight, self._operand(product, self.kind)
        if isinstance(weight, str):
            is_negative = weight.startswith("-")
            cast = f"({self.kind})" if is_unsigned(self.kind) else ""
            spelled = f"{cast}{weight.removeprefix('-')} * {spelled}"
        else:
            value = weight if self.kind in REALS else self._low_bits(weight)
            is_negative, size = value < 0, abs(value)
            # An unsigned constant would be negated before it was widened, so it is signed if it can be.
            kind = signed_kind(self.kind) if size < 2 ** (width_of(self.kind) - 1) else self.kind
            spelled = spelled if size == 1 else f"{text.literal(size, kind)} * {spelled}"
        spelled = f"-{spelled}" if is_negative else spelled
        return self.each(spelled) if self.each else spelled

    def add(self, total: str, product: Product) -> str:
        """The statement that adds one product."""
        if self.kind == WIDE:
            weight = product.weight
            factor = weight if isinstance(weight, str) else text.literal(weight, "int64_t")
            return f"{total} = wide_add({total}, {factor}, {self._operand(product, 'int64_t')});"
        term = self._spelled(product)
        return f"{total} -= {term[1:]};" if term[0] == "-" else f"{total} += {term};"

    def assign(self, target: str, place: str, products: Sequence[Product]) -> Lines:
        """Store a short sum."""
        if self._only_adds and len(products) == 1 and products[0].weight == 1:
            return [f"{target} = {text.cast(products[0].sample, products[0].kind, self._stored)};"]
        if self.kind == WIDE:
            adding = [self.add("sum", product) for product in products]
            lines = [f"{WIDE} sum = {self.zero};", *adding, f"{target} = {self.finish('sum', place)};"]
            return text.braced("", lines)
        return [f"{target} = {self.finish(text.added(map(self._spelled, products)), place)};"]


def width_of(kind: str) -> int:
    """The bits in a type. A wide sum takes and gives 64 at a time."""
    return 64 if kind == WIDE else 8 * BYTES[kind]


def is_unsigned(kind: str) -> bool:
    return kind.startswith("u")


def signed_kind(kind: str) -> str:
    return kind.removeprefix("u")


def signed(value: str, kind: str) -> str:
    """A value of the type `kind` as a signed one, by a conversion that C defines."""
    return f"signed_{width_of(kind)}({value})" if is_unsigned(kind) else value


def integer_kind(total: Format) -> str:
    """The type for a sum. If its bound may be exceeded, that is one whose overflow is defined."""
    if not total.sure or total.bound >= INT64_BOUND:
        return "uint64_t"
    return "int32_t" if total.bound < 2.0**31 else "int64_t"


def partial_sums(module: Module, node: Node[Any], terms: Terms) -> Format:
    """How large a sum of words can get on its way. Between floating-point ports, that is not known."""
    if not module.in_integers:
        return Format(sure=False)
    bounds = np.array([x.format.bound for x in node.inputs])
    sums = np.bincount(terms.row, np.abs(terms.weight) * bounds[terms.read], 1)
    bound = max(float(sums.max()) * BOUND_MARGIN, float(bounds.max()))
    return Format(bound=bound, sure=all(x.format.sure for x in node.inputs))
