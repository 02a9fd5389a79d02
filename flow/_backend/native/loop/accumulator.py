"""One sample of a quantizer together with the sum before it, for the code of a loop."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from blocks.model import Term
from flow._backend.native.emit.code import DOUBLE, INT, Value
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._backend.native.loop import samples as vectors
from flow._backend.native.loop.samples import Constants, Sample, each
from flow._backend.native.math import rounding
from flow._backend.native.math.floats import is_nan
from flow._ir.fused import Quantize
from flow._ir.net import Wire


def quantized(
    op: Quantize,
    terms: Sequence[tuple[Term, Sample, int]],
    y: Wire,
    constants: Constants,
    fail: Callable[[Value, str], None],
) -> Sample:
    """`terms` has each part of the total, what it reads and the lanes of that, in the order to add them."""
    size, chunks = vectors.chunking(y.shape.lanes)

    def pick(sample: Sample, k: int) -> Value:
        return parts(sample[k % len(sample)])[0].spread(size)

    def in_doubles(chosen: Sequence[tuple[Term, Sample, int]]) -> Sample:
        weighted = [
            (constants.sample(part.weight), [chunk.to(DOUBLE) for chunk in x], lanes)
            for part, x, lanes in chosen
        ]
        return list(vectors.weighted_sum(weighted, y.shape))

    parameters = list(map(constants.sample, rounding.word_parameters(op)))
    word, total = rounding.word_function(op.word), in_doubles(terms)
    words = [each(lambda t, k=k: word(t, *(pick(p, k) for p in parameters)), total[k]) for k in range(chunks)]
    integer = y.number is np.int64
    if integer or any(op.exact):
        is_exact = {id(part): exact for part, exact in zip(op.total.parts, op.exact, strict=True)}
        exact, whole = _exact_sum([t for t in terms if is_exact[id(t[0])]], op.shift, y, constants)
        loose = [term for term in terms if not is_exact[id(term[0])]]
        rest, widths = in_doubles(loose) if loose else None, constants.sample(op.word.bits.astype(int), INT)
        for k in range(chunks):
            bits, planes = pick(widths, k), []
            for j, value in enumerate(parts(words[k])):
                result, unusable = value, is_nan(value - value)
                if integer:
                    result = value.to(INT)
                    if op.word.overflow == "saturate":
                        result = result.minimum(rounding.largest(bits))
                if exact is not None:
                    slack = pick(parameters[1], k) if parameters[1:] else None
                    fraction = rest and rounding.snapped(parts(rest[k])[j], slack)
                    wide, good = rounding.wide_word(op, parts(exact[k])[j], fraction or None, bits)
                    result = (good & whole[k]).choose(wide.to(result.kind), result)
                if integer:
                    used = unusable.code.mask(size, y.shape.lanes - k * size)
                    fail((unusable if used is None else unusable & used).any(), rounding.NO_WORD)
                planes.append(result)
            words[k] = assemble(planes)
    if (op.scale == 1).all():
        return words
    scale = constants.sample(op.scale, INT if integer else DOUBLE)
    return [each(functools.partial(operator.mul, pick(scale, k)), words[k]) for k in range(chunks)]


def _exact_sum(
    terms: Sequence[tuple[Term, Sample, int]], shift: int, y: Wire, constants: Constants
) -> tuple[Sample | None, list[Value]]:
    """The sum in 128 bits, and for each chunk whether all that went into it were whole numbers."""
    if not terms:
        return None, []
    chunks = vectors.chunking(y.shape.lanes)[1]
    weighted, checks = [], [list[Value]() for _ in range(chunks)]
    for part, x, lanes in terms:
        wide: list[Number] = []
        for k, chunk in enumerate(x):
            values, good = zip(*map(rounding.widened, parts(chunk)), strict=True)
            wide.append(assemble(list(values)))
            for found in checks if len(x) < chunks else checks[k : k + 1]:
                found += good
        weighted.append((constants.wide(np.asarray(part.weight) * 2.0**shift), wide, lanes))
    total = list(vectors.weighted_sum(weighted, y.shape))
    return total, [functools.reduce(operator.and_, found) for found in checks]
