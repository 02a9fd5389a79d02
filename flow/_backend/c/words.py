"""Quantizers, each with the sum before it: in doubles where those are exact, and otherwise in integers."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocks.model import Array, Term, Terms, WeightedSum
from flow._backend.c import text
from flow._backend.c.arithmetic import WIDE, Accumulator, integer_kind, largest_sum, signed
from flow._backend.c.linear import sparse, weighted_sum
from flow._backend.c.module import Kernel, Module
from flow._backend.c.text import BYTES
from flow._ir.fused import Quantize, RoundedProducts
from flow._ir.net import Node
from flow._passes.words.products import HEADROOM

_IN_DOUBLES = {"nearest": "rint", "away": "round", "floor": "floor", "zero": "trunc"}
_ROUNDED = {"nearest": "half to even", "away": "half away from zero", "floor": "down", "zero": "towards zero"}


def _in_integers(op: Quantize) -> WeightedSum:
    parts = [Term(read, lag, weight * 2.0**op.shift) for read, lag, weight in op.total.parts]
    return WeightedSum(parts)


def _setting(module: Module, node: Node[Quantize], role: str, values: Array, kind: str, place: str) -> str:
    """A parameter of the word, for the number at some `place` in the sample."""
    y = node.writes[0]
    return module.per_lane(
        node, role, np.repeat(np.broadcast_to(values, y.lanes), 1 + y.complex), kind, place
    )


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
        raise ValueError(
            "it adds words of more than 44 bits to numbers that are not words; put a Quantizer on every "
            "signal that goes into its sum, and round the coefficients with rewrite.round_coefficients"
        )
    low, high = int(op.word.bits.min()), int(op.word.bits.max())
    bits = f"{low} to " * (low < high) + f"{high} bits"
    limit = {"saturate": [f"saturated at {bits}"], "wrap": [f"wrapped at {bits}"], "none": []}
    rounding = [f"rounded {_ROUNDED[op.word.rounding]}"] * bool(op.shift or not all(op.exact))
    kernel.about = ", ".join(["words", *rounding, *limit[op.word.overflow]])
    return kernel


def _double_sums(module: Module, node: Node[Quantize]) -> Accumulator:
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


def _kind(module: Module, node: Node[Quantize], terms: Terms) -> str:
    """The narrowest sum that gives the exact word."""
    op, word = node.item, node.item.word
    bound, sure = largest_sum(module, node, terms.row, terms.read, terms.weight)
    if len(node.inputs) == 1 and (terms.weight == 1).all() and len(terms.row) == terms.rows:  # no sum at all
        held = 2.0 ** (8 * BYTES[module.kind(node.inputs[0])] - 1) * (1 - 2.0**-40)
        bound, sure = min(bound, held) if sure else held, True
    # Whatever wraps off the top of a sum would be wrapped off the word, unless rounding needs its sign.
    modular = word.overflow == "wrap" and (not op.shift or word.rounding in ("floor", "nearest"))
    for width in 32, 64:
        if op.shift < width - 1 and sure and bound < 2.0 ** (width - 1):
            return f"int{width}_t"
        if op.shift < width - 1 and modular and word.bits.max() + op.shift <= width:
            return f"uint{width}_t"
    if op.shift < 63 and bound * HEADROOM < 2.0**63:
        return "uint64_t"
    if np.abs(terms.weight).max(initial=0) >= 2.0**63 or op.shift > 120 or np.inf > bound >= 2.0**122:
        raise ValueError(
            "the sum before it is too wide: a coefficient may span 63 bits once all are lined up, and the "
            "sum 120; shorten the words, or the coefficients with rewrite.round_coefficients"
        )
    return WIDE


def _integer_sums(module: Module, node: Node[Quantize]) -> Accumulator:
    op, word = node.item, node.item.word
    kind = _kind(module, node, _in_integers(op).terms(node.reads, node.writes))

    def finish(total: str, place: str) -> str:
        width, value, now = 8 * BYTES.get(kind, 8), total, kind
        if kind == WIDE:
            value = f"wide_{word.rounding}({value}, {op.shift})" if op.shift else value
            value, now = (
                (f"{value}.low", "uint64_t")
                if word.overflow == "wrap"
                else (f"wide_clamp({value})", "int64_t")
            )
        elif op.shift:
            value, now = f"round_{word.rounding}_{width}({signed(value, now)}, {op.shift})", f"int{width}_t"
        bits = np.minimum(word.bits, width)
        if word.overflow == "none" or (bits == width).all():
            value = signed(value, now)
        else:
            value = text.cast(value, now, f"uint{width}_t") if word.overflow == "wrap" else signed(value, now)
            value = f"{word.overflow}_{width}({value}, {_setting(module, node, 'bits', bits, 'int', place)})"
        return _scaled(module, node, value, f"int{width}_t", place)

    return Accumulator(kind, "", finish)


def products_kernel(module: Module, node: Node[RoundedProducts]) -> Kernel:
    op, kind, integers = node.item, "double", all(node.item.exact)
    terms = (_in_integers(op) if integers else op.total).terms(node.reads, node.writes)
    terms = dataclasses.replace(terms, down=(op.down,) * len(terms.down))
    if integers:
        bound, sure = largest_sum(module, node, terms.row, terms.read, terms.weight)
        kind = integer_kind(max(bound + len(terms.row), 2.0 ** (op.shift + 1)), sure)

    def each(product: str) -> str:
        if not integers:
            return f"{_IN_DOUBLES[op.word.rounding]}({product})"
        rounded = f"round_{op.word.rounding}_{8 * BYTES[kind]}({signed(product, kind)}, {op.shift})"
        return text.cast(rounded, kind.lstrip("u"), kind)

    kernel = sparse(module, node, terms, Accumulator(kind, module.kind(node.outputs[0]), each=each))
    kernel.about += f", each rounded {_ROUNDED[op.word.rounding]}"
    return kernel
