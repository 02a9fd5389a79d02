"""The ways to add up products: in floating point, in integers, modulo a power of two, and in 128 bits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blocks.model import BOUND_MARGIN, Array
from flow._backend.c import text
from flow._backend.c.module import Module
from flow._backend.c.text import BYTES, REALS, Lines
from flow._ir.net import Node

WIDE = "wide_sum"

Product = tuple[float | str, str, str]
"""A weight, as a number or as C; what it multiplies; and the type of that."""


class Accumulator:
    """Sums of the C type `kind`. `finish` gives what to store, from a sum and its place in the sample.

    If `each` is given, every product goes through that before it is added.
    """

    def __init__(
        self,
        kind: str,
        stored: str,
        finish: Callable[[str, str], str] | None = None,
        each: Callable[[str], str] | None = None,
    ) -> None:
        self.kind, self.each = kind, each
        self._copies = "" if finish or each else stored  # the type that a lone number can be cast straight to
        self.zero = "wide_of(0)" if kind == WIDE else "0"
        self.in_place = finish is None and kind == stored  # whether sums can be formed where they are stored
        self.finish = finish or (lambda total, _: text.cast(signed(total, kind), kind.lstrip("u"), stored))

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
            weights = np.array([self._whole(w) for w in weights.flat], np.int64).reshape(weights.shape)
            kind = text.narrowest(weights)
        return module.table(node, role, weights, kind, about) + "".join(f"[{index}]" for index in indices)

    def _whole(self, weight: float) -> int:
        """Modular sums need only the low bits of a weight."""
        half = 1 << 8 * BYTES.get(self.kind, 8) - 1
        return (int(weight) + half) % (2 * half) - half

    def _operand(self, x: str, given: str, kind: str) -> str:
        if given in REALS and kind not in REALS:
            x, given = f"whole_of({x})", "int64_t"
        return x if kind == "int32_t" and given == "int16_t" else text.cast(x, given, kind)

    def _product(self, weight: float | str, x: str, given: str) -> str:
        x = self._operand(x, given, self.kind)
        if isinstance(weight, str):
            minus, weight = "-" * weight.startswith("-"), weight.removeprefix("-")
            product = minus + f"({self.kind})" * self.kind.startswith("u") + f"{weight} * {x}"
        else:
            value = weight if self.kind in REALS else self._whole(weight)
            # An unsigned constant would be negated before it was widened.
            fits = abs(value) < 2 ** (8 * BYTES[self.kind] - 1)
            spelled = text.literal(abs(value), self.kind.lstrip("u") if fits else self.kind)
            factor = "" if abs(value) == 1 else f"{spelled} * "
            product = "-" * bool(value < 0) + factor + x
        return self.each(product) if self.each else product

    def add(self, total: str, product: Product) -> str:
        """The statement that adds one product."""
        if self.kind == WIDE:
            weight, x, given = product
            factor = weight if isinstance(weight, str) else text.literal(weight, "int64_t")
            return f"{total} = wide_add({total}, {factor}, {self._operand(x, given, 'int64_t')});"
        term = self._product(*product)
        return f"{total} -= {term[1:]};" if term[0] == "-" else f"{total} += {term};"

    def assign(self, target: str, place: str, products: Sequence[Product]) -> Lines:
        """Store a short sum."""
        if self._copies and len(products) == 1 and products[0][0] == 1:
            return [f"{target} = {text.cast(*products[0][1:], self._copies)};"]
        if self.kind == WIDE:
            adding = [self.add("sum", product) for product in products]
            lines = [f"{WIDE} sum = {self.zero};", *adding, f"{target} = {self.finish('sum', place)};"]
            return text.braced("", lines)
        return [f"{target} = {self.finish(text.added(self._product(*p) for p in products), place)};"]


def signed(value: str, kind: str) -> str:
    return f"signed_{8 * BYTES[kind]}({value})" if kind.startswith("u") else value


def integer_kind(bound: float, sure: bool) -> str:
    """The type for sums up to a `bound`. If that may be exceeded, it is one whose overflow is defined."""
    if not sure:
        return "uint64_t"
    return "int32_t" if bound < 2.0**31 else "int64_t" if bound < 2.0**63 else "uint64_t"


def largest_sum(
    module: Module, node: Node[Any], row: Array, read: Array, weight: Array
) -> tuple[float, bool]:
    """How large a partial sum of words can be, and whether that is sure."""
    if not module.in_integers:
        return np.inf, False
    given = [wire.format for wire in node.inputs]
    sums = np.bincount(row, np.abs(weight) * np.array([x.bound for x in given])[read], 1)
    return max(float(sums.max()) * BOUND_MARGIN, *(x.bound for x in given)), all(x.sure for x in given)
