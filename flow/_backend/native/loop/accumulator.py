"""One sample of a quantizer together with the sum before it, for the code of a loop."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Shape, Term
from flow._backend.native.emit.code import DOUBLE, INT, Value
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._backend.native.loop import samples
from flow._backend.native.loop.samples import Constants, Product, Sample, each
from flow._backend.native.math import rounding
from flow._backend.native.math.floats import is_nan
from flow._ir.fused import Quantize


class Addend(NamedTuple):
    """A `part` of a quantizer's total, with the sample `x` that it reads and the `lanes` of that."""

    part: Term
    x: Sample
    lanes: int


class _ExactSum(NamedTuple):
    total: Sample  # in 128 bits
    valid: list[Value]  # for each chunk, whether only whole numbers went into it


def quantized(
    op: Quantize,
    addends: Sequence[Addend],
    y: Shape,
    kind: str,
    constants: Constants,
    fail: Callable[[Value, str], None],
) -> Sample:
    """The quantizer's output, as numbers of this `kind`. The `addends` are added in the order given.

    The word is first worked out in doubles. Where there is an exact sum, its word takes the place of that.
    """
    size, chunks = samples.chunking(y.lanes)

    def lanes_of(parameter: Sample, k: int) -> Value:
        return parts(samples.chunk_of(parameter, k))[0].spread(size)

    parameters = list(map(constants.sample, rounding.word_parameters(op)))
    word, total = rounding.word_function(op.word), _double_sum(addends, y, constants)
    words = [
        each(lambda steps, k=k: word(steps, *(lanes_of(p, k) for p in parameters)), total[k])
        for k in range(chunks)
    ]
    if kind == INT or any(op.exact):
        is_exact = {id(part): exact for part, exact in zip(op.total.parts, op.exact, strict=True)}
        exact = _exact_sum([a for a in addends if is_exact[id(a.part)]], op.shift, y, constants)
        inexact = [a for a in addends if not is_exact[id(a.part)]]
        rest = _double_sum(inexact, y, constants) if inexact else None
        widths = constants.sample(op.word.bits.astype(int), INT)
        for k in range(chunks):
            bits, results = lanes_of(widths, k), []
            for j, value in enumerate(parts(words[k])):
                result, not_finite = value.to(kind), is_nan(value - value)
                if kind == INT and op.word.overflow == "saturate":
                    result = result.minimum(rounding.largest(bits))
                if exact is not None:
                    slack = None if op.slack is None else lanes_of(parameters[-1], k)
                    fraction = None if rest is None else rounding.snapped(parts(rest[k])[j], slack)
                    wide, good = rounding.wide_word(op, parts(exact.total[k])[j], fraction, bits)
                    result = (good & exact.valid[k]).choose(wide.to(kind), result)
                if kind == INT:
                    used = value.code.mask(size, y.lanes - k * size)
                    fail((not_finite if used is None else not_finite & used).any(), rounding.NO_WORD)
                results.append(result)
            words[k] = assemble(results)
    if (op.scale == 1).all():
        return words
    scale = constants.sample(op.scale, kind)
    return [each(functools.partial(operator.mul, lanes_of(scale, k)), words[k]) for k in range(chunks)]


def _double_sum(addends: Sequence[Addend], y: Shape, constants: Constants) -> Sample:
    products = [
        Product(constants.sample(part.weight), [chunk.to(DOUBLE) for chunk in x], lanes)
        for part, x, lanes in addends
    ]
    return list(samples.weighted_sum(products, y))


def _exact_sum(addends: Sequence[Addend], shift: int, y: Shape, constants: Constants) -> _ExactSum | None:
    """The sum in units of 2^−`shift`, or None if there is nothing to add."""
    if not addends:
        return None
    chunks = samples.chunking(y.lanes).chunks
    products, checks = [], [list[Value]() for _ in range(chunks)]
    for part, x, lanes in addends:
        wide: list[Number] = []
        for k, chunk in enumerate(x):
            values, are_whole = zip(*map(rounding.widened, parts(chunk)), strict=True)
            wide.append(assemble(list(values)))
            is_spread = len(x) < chunks  # a scalar goes into every chunk
            for found in checks if is_spread else checks[k : k + 1]:
                found += are_whole
        products.append(Product(constants.wide(np.asarray(part.weight) * 2.0**shift), wide, lanes))
    total = list(samples.weighted_sum(products, y))
    return _ExactSum(total, [functools.reduce(operator.and_, found) for found in checks])
