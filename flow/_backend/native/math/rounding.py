"""A quantizer's arithmetic, on numbers in registers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from blocks.model import Array, Rounding
from flow._backend.native.emit.code import DOUBLE, INT, WIDE, Value
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._ir.fused import Quantize

_INTRINSICS = {"nearest": "rint", "away": "round", "floor": "floor", "zero": "trunc"}
_LARGEST = 2.0**94  # that `widened` takes

NO_WORD = "a NaN or an infinity came to words of more than 54 bits, which cannot hold one"


def word_parameters(op: Quantize) -> list[Array]:
    """The arguments after the first of `word_function`."""
    return [np.asarray(2.0 ** (op.word.bits - 1)), *([] if op.slack is None else [op.slack])]


def word_function(word: Rounding) -> Callable[..., Value]:
    """From a number of steps to the word, as doubles. Above 54 bits, the top word is one too large."""
    return functools.partial(_word, word.rounding, word.overflow)


def _word(rounding: str, overflow: str, steps: Value, levels: Value, slack: Value | None = None) -> Value:
    word = snapped(steps, slack).apply(_INTRINSICS[rounding])
    if overflow == "saturate":
        word = (word < -levels).choose(-levels, word)
        return (word > levels - 1).choose(levels - 1, word)
    if overflow == "wrap":
        word = word - (word * (levels.code.constant(0.5, DOUBLE) / levels)).apply("rint") * (levels * 2)
        return word.equals(levels).choose(-levels, word)
    return word


def snapped(steps: Value, slack: Value | None) -> Value:
    if slack is None:
        return steps
    near = (steps * 2).apply("rint") * 0.5
    return (abs(steps - near) <= abs(steps).fma(2.0**-50, slack)).choose(near, steps)


def rounding_of(op: Quantize) -> tuple[Callable[..., Number], Sequence[Array]]:
    """The formula of a quantizer whose total is just its input, weighted; and its parameters."""
    weight = np.asarray(op.total.parts[0].weight)
    return _formula(op.word.rounding, op.word.overflow), [weight, op.scale, *word_parameters(op)]


@functools.cache
def _formula(rounding: str, overflow: str) -> Callable[..., Number]:
    def formula(x: Number, weight: Value, scale: Value, *rest: Value) -> Number:
        return assemble([_word(rounding, overflow, part * weight, *rest) * scale for part in parts(x)])

    return formula


def widened(x: Value) -> tuple[Value, Value]:
    """A number as a 128-bit integer, and whether that is just what it is."""
    if x.kind == INT:
        return x.to(WIDE), x.equals(x)
    high = (x * 2.0**-32).apply("trunc")
    value = (high.to(INT).to(WIDE) << 32) + (x - high * 2.0**32).to(INT).to(WIDE)
    return value, (abs(x) < _LARGEST) & x.apply("rint").equals(x)


def wide_word(op: Quantize, exact: Value, loose: Value | None, bits: Value) -> tuple[Value, Value]:
    """The word for `exact`·2^−shift + `loose` steps as an int64, and whether it could be worked out so."""
    shift, good = op.shift, exact.equals(exact)
    if loose is not None:
        # Two more bits tell a fraction's sign, and whether it is a half.
        scaled = loose * 2.0**shift
        near = scaled.apply("rint")
        (whole, good), rest = widened(near), scaled - near
        quarters = (rest > 0).cast("zext", INT) + rest.equals(0.5).cast("zext", INT)
        quarters -= (rest < 0).cast("zext", INT) + rest.equals(-0.5).cast("zext", INT)
        exact, shift = ((exact + whole) << 2) + quarters.to(WIDE), shift + 2
    word, negative = exact, (exact < 0).cast("zext", WIDE)
    if shift:
        half = 1 << shift - 1
        addends = {
            "nearest": (exact.halved(shift) & 1) + (half - 1),
            "away": half - negative,
            "floor": negative * 0,
            "zero": negative * (2 * half - 1),
        }
        word = (exact + addends[op.word.rounding]).halved(shift)
    if op.word.overflow == "wrap":
        return wrapped(word.to(INT), bits), good
    top = largest(bits if op.word.overflow == "saturate" else bits * 0 + 64).to(WIDE)
    limited = word.minimum(top).maximum(~top)
    return limited.to(INT), good if op.word.overflow == "saturate" else good & limited.equals(word)


def wrapped(word: Value, bits: Value | int) -> Value:
    return (word << 64 - bits).halved(64 - bits)


def largest(bits: Value) -> Value:
    return bits.code.constant((1 << 63) - 1) >> 64 - bits
