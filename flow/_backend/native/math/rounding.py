"""A quantizer's arithmetic, on numbers in registers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from blocks.model import Array, Rounding
from flow._backend.native.emit.code import DOUBLE, INT, WIDE, Value
from flow._backend.native.emit.numbers import Complex, Number, assemble, parts
from flow._backend.native.math.floats import is_nan, like
from flow._ir.fused import Quantize

_INTRINSICS = {"nearest": "rint", "away": "round", "half_up": "floor", "floor": "floor", "zero": "trunc"}
_LARGEST = 2.0**94  # the largest double that `widened` can convert, as 62 high bits and 32 low ones
_SUM_ERROR = 2.0**-50  # relative; a few roundings of a double

NO_WORD = "a NaN or an infinity came to words of more than 54 bits, which cannot hold one"


def word_parameters(op: Quantize) -> list[Array]:
    """The arguments that `word_function` takes after the steps: the levels each side of 0, and any slack."""
    return [np.asarray(2.0 ** (op.word.bits - 1)), *([] if op.slack is None else [op.slack])]


def word_function(word: Rounding) -> Callable[..., Value]:
    """Return the function that rounds a number of steps to a word, both as doubles.

    Above 54 bits, a double cannot hold the top word, which comes out one too large.
    """
    return functools.partial(_word, word.rounding, word.overflow)


def _word(rounding: str, overflow: str, steps: Value, levels: Value, slack: Value | None = None) -> Value:
    word = rounded(rounding, snapped(steps, slack))
    if overflow == "saturate":
        word = (word < -levels).choose(-levels, word)
        return (word > levels - 1).choose(levels - 1, word)
    if overflow == "wrap":
        word = word - (word * (levels.code.constant(0.5, DOUBLE) / levels)).apply("rint") * (levels * 2)
        return word.equals(levels).choose(-levels, word)
    return word


def rounded(rounding: str, steps: Value) -> Value:
    """The whole number that a double comes to in one of a quantizer's modes of rounding."""
    word = steps.apply(_INTRINSICS[rounding])
    if rounding == "half_up":  # adding a half first would carry the largest number under a half up to 1
        return (steps - word >= 0.5).choose(word + 1, word)
    return word


def snapped(steps: Value, slack: Value | None) -> Value:
    """Move steps to a whole or half number that they miss by no more than `slack` and a rounding error."""
    if slack is None:
        return steps
    near = (steps * 2).apply("rint") * 0.5
    return (abs(steps - near) <= abs(steps).fma(_SUM_ERROR, slack)).choose(near, steps)


def rounding_of(op: Quantize) -> tuple[Callable[..., Number], Sequence[Array]]:
    """Return the formula and the parameters of a quantizer whose total is just its input, weighted."""
    weight = np.asarray(op.total.parts[0].weight)
    if any(op.exact):
        formula = _integer_formula(op.word.rounding, op.word.overflow, op.shift)
        return formula, [weight * 2.0**op.shift, op.scale, op.word.bits]
    return _formula(op.word.rounding, op.word.overflow), [weight, op.scale, *word_parameters(op)]


@functools.cache
def _formula(rounding: str, overflow: str) -> Callable[..., Number]:
    def formula(x: Number, weight: Value, scale: Value, *rest: Value) -> Number:
        return assemble([_word(rounding, overflow, part * weight, *rest) * scale for part in parts(x)])

    return formula


@functools.cache
def _integer_formula(rounding: str, overflow: str, shift: int) -> Callable[..., Number]:
    """Return the formula for a product of words that is too long for a double, but fits an int64."""

    def whole(x: Value) -> Value:
        return x if x.kind == INT else is_nan(x - x).choose(like(x, 0), x).cast("fptosi", INT)

    def formula(x: Number, weight: Number, scale: Value, bits: Value) -> Number:
        totals = [whole(part) * whole(parts(weight)[0]) for part in parts(x)]
        if isinstance(weight, Complex):
            turned = [whole(part) * whole(weight.imag) for part in parts(x)]
            totals = [totals[0] - turned[1], totals[1] + turned[0]] if totals[1:] else [*totals, *turned]
        length, words = whole(bits), []
        for total in totals:
            word = _shifted(total, shift, rounding)
            top = largest(length)
            word = wrapped(word, length) if overflow == "wrap" else word.minimum(top).maximum(~top)
            words.append(word.to(DOUBLE) * scale)
        for part in parts(x):  # a NaN passes, as it does in doubles
            words = words if part.kind == INT else [word + (part - part) for word in words]
        return assemble(words)

    return formula


def _shifted(total: Value, shift: int, rounding: str) -> Value:
    """Round an integer of any width to a multiple of 2^`shift`, and count in those. It cannot overflow."""
    if not shift:
        return total
    below, half = total.shifted_right(shift), 1 << (shift - 1)
    negative = (total < 0).cast("zext", total.kind)
    addends = {
        "nearest": (below & 1) + (half - 1),
        "away": half - negative,
        "half_up": negative * 0 + half,
        "floor": negative * 0,
        "zero": negative * (2 * half - 1),
    }
    return below + ((total & (2 * half - 1)) + addends[rounding]).shifted_right(shift)


def widened(x: Value) -> tuple[Value, Value]:
    """Convert a number to a 128-bit integer. Also return whether the conversion is exact."""
    if x.kind == INT:
        return x.to(WIDE), x.equals(x)
    high = (x * 2.0**-32).apply("trunc")
    value = (high.to(INT).to(WIDE) << 32) + (x - high * 2.0**32).to(INT).to(WIDE)
    return value, (abs(x) < _LARGEST) & x.apply("rint").equals(x)


def wide_word(op: Quantize, exact: Value, loose: Value | None, bits: Value) -> tuple[Value, Value]:
    """Round `exact`·2^−shift + `loose` steps to a word, as an int64. Also return whether that is valid."""
    shift, good = op.shift, exact.equals(exact)
    if loose is not None:
        # Two more bits tell a fraction's sign, and whether it is a half.
        scaled = loose * 2.0**shift
        near = scaled.apply("rint")
        (whole, good), rest = widened(near), scaled - near
        quarters = (rest > 0).cast("zext", INT) + rest.equals(0.5).cast("zext", INT)
        quarters -= (rest < 0).cast("zext", INT) + rest.equals(-0.5).cast("zext", INT)
        exact, shift = ((exact + whole) << 2) + quarters.to(WIDE), shift + 2
    word = _shifted(exact, shift, op.word.rounding)
    if op.word.overflow == "wrap":
        return wrapped(word.to(INT), bits), good
    top = largest(bits if op.word.overflow == "saturate" else bits * 0 + 64).to(WIDE)
    limited = word.minimum(top).maximum(~top)
    return limited.to(INT), good if op.word.overflow == "saturate" else good & limited.equals(word)


def wrapped(word: Value, bits: Value | int) -> Value:
    """The low bits of an int64, as a two's-complement number."""
    return (word << (64 - bits)).shifted_right(64 - bits)


def largest(bits: Value) -> Value:
    """The largest word of so many bits."""
    return bits.code.constant((1 << 63) - 1) >> (64 - bits)
