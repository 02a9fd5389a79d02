"""Quantizers, each with the sum before it: in doubles where those are exact, and otherwise in integers."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocks.model import BOUND_MARGIN, INT64_BOUND, Array, Format, Term, Terms, WeightedSum
from flow._backend.c import text
from flow._backend.c.arithmetic import (
    WIDE,
    Accumulator,
    integer_kind,
    partial_sums,
    signed,
    signed_kind,
    width_of,
)
from flow._backend.c.linear import sparse, weighted_sum
from flow._backend.c.module import Kernel, Module, parts_of
from flow._ir.fused import Quantize, RoundedProducts
from flow._ir.net import Node
from flow._passes.words.accumulators import LONGEST_SHIFT, WIDEST_SUM
from flow._passes.words.products import HEADROOM

_IN_DOUBLES = {"nearest": "rint", "away": "round", "half_up": "half_up", "floor": "floor", "zero": "trunc"}
_ROUNDED = {
    "nearest": "half to even",
    "away": "half away from zero",
    "half_up": "half up",
    "floor": "down",
    "zero": "towards zero",
}
_LIMITED = {"saturate": "saturated", "wrap": "wrapped"}


def _in_integers(op: Quantize) -> WeightedSum:
    """The total of a quantizer, with whole weights that count 2^−shift of a step."""
    parts = [Term(read, lag, weight * 2.0**op.shift) for read, lag, weight in op.total.parts]
    return WeightedSum(parts)


def _setting(module: Module, node: Node[Quantize], role: str, values: Array, kind: str, place: str) -> str:
    """A parameter of the word, for the number at some `place` in the sample."""
    y = node.writes[0]
    return module.per_lane(node, role, np.repeat(np.broadcast_to(values, y.lanes), parts_of(y)), kind, place)


def _scaled(module: Module, node: Node[Quantize], word: str, kind: str, place: str) -> str:
    """A word as it is stored, in the steps of the finest lane."""
    stored, scale = module.kind(node.outputs[0]), node.item.scale
    if (scale == 1).all():
        return text.cast(word, kind, stored)
    if kind == "double" or stored in text.REALS:  # a step may then be a fraction
        factor = _setting(module, node, "steps", scale, "double", place)
        return text.cast(f"{text.cast(word, kind, 'double')} * {factor}", "double", stored)
    factor = _setting(module, node, "steps", scale, "uint64_t", place)
    return text.cast(f"signed_64({text.cast(word, kind, 'uint64_t')} * {factor})", "int64_t", stored)


def quantize_kernel(module: Module, node: Node[Quantize]) -> Kernel:
    op = node.item
    if not any(op.exact):
        kernel = weighted_sum(module, node, op.total, _double_sums(module, node))
    elif all(op.exact):
        kernel = weighted_sum(module, node, _in_integers(op), _integer_sums(module, node))
    else:
        raise ValueError(_why_not_exact(node))
    kernel.about = _described(op)
    return kernel


def _why_not_exact(node: Node[Quantize]) -> str:
    """Say what keeps a sum that is too long for a double from being added up in integers."""
    op = node.item
    x = next(
        node.inputs[part.read] for part, exact in zip(op.total.parts, op.exact, strict=True) if not exact
    )
    if x.format.exact:
        fault = f"a coefficient of '{x.name}' is not a word; use rewrite.round_coefficients"
    elif not x.format.fixed:
        fault = f"'{x.name}' depends on a tunable block; put a Quantizer straight after it"
    elif x.format.whole:
        fault = (
            f"the words of '{x.name}' have {x.format.bits} bits, which is too wide to store; "
            "shorten the words or the coefficients, or put a Quantizer straight after it"
        )
    else:
        fault = (
            f"'{x.name}' does not give words; put a Quantizer straight after it, or round the coefficients "
            "before it with rewrite.round_coefficients"
        )
    return f"its sum has words of more than 44 bits, so it must be added up in integers, but {fault}"


def _described(op: Quantize) -> str:
    shortest, longest = int(op.word.bits.min()), int(op.word.bits.max())
    bits = f"{shortest} to {longest} bits" if shortest < longest else f"{longest} bits"
    phrases = ["words"]
    if op.shift or not all(op.exact):
        phrases.append(f"rounded {_ROUNDED[op.word.rounding]}")
    if op.word.overflow != "none":
        phrases.append(f"{_LIMITED[op.word.overflow]} at {bits}")
    return ", ".join(phrases)


def _double_sums(module: Module, node: Node[Quantize]) -> Accumulator:
    """Add up in doubles, and round the total."""
    op, word = node.item, node.item.word

    def finish(total: str, place: str) -> str:
        if op.slack is not None:
            total = f"snapped({total}, {_setting(module, node, 'slack', op.slack, 'double', place)})"
        value = f"{_IN_DOUBLES[word.rounding]}({total})"
        integer = module.kind(node.outputs[0]) == "int64_t"
        if word.overflow == "wrap" or (word.overflow == "saturate" and not integer):
            levels = _setting(module, node, "levels", 2.0 ** (word.bits - 1), "double", place)
            value = f"{word.overflow}_double({value}, {levels})"
        if integer:
            value = f"whole_of({value})"
            if word.overflow == "saturate":
                value = f"saturate_64({value}, {_setting(module, node, 'bits', word.bits, 'int', place)})"
        return _scaled(module, node, value, "int64_t" if integer else "double", place)

    return Accumulator("double", "", finish)


def _sum_kind(module: Module, node: Node[Quantize], terms: Terms) -> str:
    """The narrowest type of sum that gives the exact word."""
    op, word, total = node.item, node.item.word, partial_sums(module, node, terms)
    if len(node.inputs) == 1 and (terms.weight == 1).all() and len(terms.row) == terms.rows:
        # With nothing to add, the total fits the type that its wire has.
        held = 2.0 ** (width_of(module.kind(node.inputs[0])) - 1) / BOUND_MARGIN
        total = Format(bound=min(total.bound, held) if total.sure else held)
    # Whatever wraps off the top of a sum would be wrapped off the word, unless rounding needs its sign.
    modular = word.overflow == "wrap" and (not op.shift or word.rounding in ("floor", "nearest", "half_up"))
    for width in 32, 64:
        if op.shift >= width - 1:
            continue
        if total.sure and total.bound < 2.0 ** (width - 1):
            return f"int{width}_t"
        if modular and word.bits.max() + op.shift <= width:
            return f"uint{width}_t"
        if width == 64 and total.bound * HEADROOM < INT64_BOUND:
            return "uint64_t"
    long_weights = np.abs(terms.weight).max(initial=0) >= INT64_BOUND
    if long_weights or op.shift > LONGEST_SHIFT or (total.whole and total.bound >= WIDEST_SUM):
        raise ValueError(
            "the sum before it is too wide: a coefficient may span 63 bits once all are lined up, and the "
            "sum 120; shorten the words, or the coefficients with rewrite.round_coefficients"
        )
    return WIDE


def _rounded(total: str, kind: str, op: Quantize) -> tuple[str, str]:
    """A total of the type `kind`, shifted down to steps; and the type of that, which has at most 64 bits."""
    rounding, width = op.word.rounding, width_of(kind)
    if kind == WIDE:
        steps = f"wide_{rounding}({total}, {op.shift})" if op.shift else total
        return (
            (f"{steps}.low", "uint64_t")
            if op.word.overflow == "wrap"
            else (f"wide_clamp({steps})", "int64_t")
        )
    if op.shift:
        return f"round_{rounding}_{width}({signed(total, kind)}, {op.shift})", f"int{width}_t"
    return total, kind


def _integer_sums(module: Module, node: Node[Quantize]) -> Accumulator:
    """Add up in integers, shift the total, and bring that into range."""
    op, overflow = node.item, node.item.word.overflow
    sum_kind = _sum_kind(module, node, _in_integers(op).terms(node.reads, node.writes))
    width = width_of(sum_kind)
    bits = np.minimum(op.word.bits, width)

    def finish(total: str, place: str) -> str:
        steps, kind = _rounded(total, sum_kind, op)
        if overflow == "none" or (bits == width).all():
            word = signed(steps, kind)
        else:
            operand = text.cast(steps, kind, f"uint{width}_t") if overflow == "wrap" else signed(steps, kind)
            word = f"{overflow}_{width}({operand}, {_setting(module, node, 'bits', bits, 'int', place)})"
        return _scaled(module, node, word, f"int{width}_t", place)

    return Accumulator(sum_kind, "", finish)


def products_kernel(module: Module, node: Node[RoundedProducts]) -> Kernel:
    op, in_integers = node.item, all(node.item.exact)
    terms = (_in_integers(op) if in_integers else op.total).terms(node.reads, node.writes)
    terms = dataclasses.replace(terms, down=(op.down,) * len(terms.down))
    kind = "double"
    if in_integers:
        total = partial_sums(module, node, terms)
        # Each rounding can add 1, and the type must be wider than the shift.
        kind = integer_kind(total._replace(bound=max(total.bound + len(terms.row), 2.0 ** (op.shift + 1))))

    def each(product: str) -> str:
        if not in_integers:
            return f"{_IN_DOUBLES[op.word.rounding]}({product})"
        rounded = f"round_{op.word.rounding}_{width_of(kind)}({signed(product, kind)}, {op.shift})"
        return text.cast(rounded, signed_kind(kind), kind)

    kernel = sparse(module, node, terms, Accumulator(kind, module.kind(node.outputs[0]), each=each))
    kernel.about += f", each rounded {_ROUNDED[op.word.rounding]}"
    return kernel
