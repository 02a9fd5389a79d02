"""The forms in which operations are written into a loop's own code. `kernels` says which has which."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Formula, Linear, Term, Terms, WeightedSum
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, Pointer, Value, Variable
from flow._backend.native.linear.tunable import ramped, samples_left
from flow._backend.native.loop import samples
from flow._backend.native.loop.accumulator import Addend, quantized
from flow._backend.native.loop.samples import Product, Sample, each
from flow._backend.native.loop.turn import Turn
from flow._backend.native.math.formulas import formula_of
from flow._backend.native.math.recode import recoded
from flow._ir.fused import Quantize, Recode, Tuned, acts_pointwise
from flow._ir.net import Node

# An operation that is larger than these takes too long to compile, and its own kernel is called instead.
_MOST_VECTOR_PRODUCTS = 640  # of a weighted sum
_MOST_SCALAR_PRODUCTS = 320  # of a matrix
_MOST_CHUNKS = 80  # registers to a sample of a formula


class InlineForm(NamedTuple):
    """`write` emits the code for one sample of an operation, if that is small enough that it `fits`."""

    fits: Callable[[Node[Any]], bool]
    write: Callable[[Turn, Node[Any]], Sample]


def _chunks(node: Node[Any]) -> int:
    """How many registers the widest of an operation's samples takes."""
    return samples.chunking(max(shape.lanes for shape in (*node.reads, *node.writes))).chunks


def _sum_fits(node: Node[WeightedSum]) -> bool:
    return len(node.item.parts) * _chunks(node) <= _MOST_VECTOR_PRODUCTS


def _matrix_fits(node: Node[Linear] | Node[Tuned]) -> bool:
    terms = node.item.matrix
    return max(len(terms.row), terms.rows) <= _MOST_SCALAR_PRODUCTS


def _is_narrow(node: Node[Any]) -> bool:
    return _chunks(node) <= _MOST_CHUNKS


def _quantizer_fits(node: Node[Quantize]) -> bool:
    return not acts_pointwise(node) or _is_narrow(node)  # only a pointwise one has another kernel to call


def _kind(node: Node[Any]) -> str:
    """The type in which an operation's result is worked out."""
    return INT if node.outputs[0].number is np.int64 else DOUBLE


def _in_order(turn: Turn, node: Node[Any], parts: Sequence[Term]) -> list[Term]:
    """The order in which to add up terms. What is ready last bounds the loop's speed, so it comes last."""
    return sorted(parts, key=lambda part: turn.readiness(node.inputs[part.read], part.lag))


def _weighted_sum(turn: Turn, node: Node[WeightedSum]) -> Sample:
    parts = _in_order(turn, node, node.item.parts)
    if node.item.copies:
        return turn.read(node.inputs[parts[0].read], parts[0].lag)
    late = samples.late_lanes({(part.read, part.lag): part.weight for part in parts})
    products = []
    for part in parts:
        wire, weight = node.inputs[part.read], turn.constants.sample(part.weight, _kind(node))
        x = turn.read(wire, part.lag)
        if (part.read, part.lag) in late:
            x = samples.unless_zero(weight, x)
        products.append(Product(weight, x, turn.shape(wire).lanes))
    return samples.weighted_sum(products, turn.shape(node.outputs[0]))


def _quantize(turn: Turn, node: Node[Quantize]) -> Sample:
    addends = []
    for part in _in_order(turn, node, node.item.total.parts):
        wire = node.inputs[part.read]
        addends.append(Addend(part, list(turn.read(wire, part.lag)), turn.shape(wire).lanes))
    shape, fail = turn.shape(node.outputs[0]), functools.partial(turn.fail, node)
    return quantized(node.item, addends, shape, _kind(node), turn.constants, fail)


def _recode(turn: Turn, node: Node[Recode]) -> Sample:
    convert = functools.partial(recoded, kind=_kind(node), fail=functools.partial(turn.fail, node))
    lanes = turn.shape(node.inputs[0]).lanes
    size, _ = samples.chunking(lanes)
    return [
        each(functools.partial(convert, used=lanes - k * size), chunk)
        for k, chunk in enumerate(turn.read(node.inputs[0]))
    ]


def _formula(turn: Turn, node: Node[Formula]) -> Sample:
    size, chunks = samples.chunking(turn.shape(node.outputs[0]).lanes)
    formula = formula_of(node.item)
    given = [*map(turn.read, node.inputs), *map(turn.constants.sample, node.item.parameters)]
    return [
        formula(*(each(lambda value: value.spread(size), samples.chunk_of(x, k)) for x in given))
        for k in range(chunks)
    ]


def _fixed_matrix(turn: Turn, node: Node[Linear]) -> Sample:
    terms, kind = node.item.matrix, _kind(node)
    period = _Period(turn, node, terms)
    weights = turn.constants.place(terms.weight.astype(np.int64 if kind == INT else float).tobytes()).of(kind)
    return period.multiply(weights.__getitem__)


def _tuned_matrix(turn: Turn, node: Node[Tuned]) -> Sample:
    op = node.item
    period = _Period(turn, node, op.matrix)
    control = turn.constants.place(np.int64(op.control.ctypes.data).tobytes()).of(INT)[0].array(DOUBLE)
    left = samples_left(control, period.sample)
    return period.multiply(lambda term: ramped(control, len(op.control) // 2, op.first + term, left))


class _Period:
    """The period of a linear map in which the sample that is due lies."""

    def __init__(self, turn: Turn, node: Node[Any], terms: Terms) -> None:
        self._terms, self._shape, self._kind = terms, node.writes[0], _kind(node)
        rate = node.outputs[0].rate
        self.sample = turn.first[rate] + turn.index[rate]  # counted from the start of the stream
        number, self._phase = self.sample // terms.up, self.sample % terms.up
        self._inputs: list[Pointer] = [
            turn.start[wire] + (number * down - turn.first[wire.rate]) * wire.shape.elements
            for wire, down in zip(node.inputs, terms.down, strict=True)
        ]

    def multiply(self, weight_of: Callable[[int], Value]) -> Sample:
        """The sample that is due, one product at a time. `weight_of` gives the weight of each term."""
        terms, code = self._terms, self.sample.code
        sums = [Variable(code.constant(0, self._kind)) for _ in range(self._shape.elements)]
        places = terms.places()
        for phase in np.unique(places.phase).tolist():
            with code.when(self._phase.equals(phase)) if terms.up > 1 else contextlib.nullcontext():
                for k in np.flatnonzero(places.phase == phase).tolist():
                    x = self._inputs[terms.read[k]][int(terms.column[k])].to(self._kind)
                    weight, total = weight_of(k), sums[places.out_element[k]]
                    total.value = weight.fma(weight.differs(0).choose(x, 0), total.value)
        return self._gathered(sums)

    def _gathered(self, sums: list[Variable]) -> Sample:
        """Put the real numbers of a sample into the lanes of its registers."""
        size, chunks = samples.chunking(self._shape.lanes)
        parts = 1 + self._shape.complex
        registers = [[self.sample.code.constant(0, self._kind, size)] * parts for _ in range(chunks)]
        for element, total in enumerate(sums):
            lane, part = divmod(element, parts)
            chunk, place = divmod(lane, size or 1)
            registers[chunk][part] = registers[chunk][part].with_lane(place, total.value)
        return [numbers.assemble(chunk) for chunk in registers]


SUM = InlineForm(_sum_fits, _weighted_sum)
MATRIX = InlineForm(_matrix_fits, _fixed_matrix)
TUNED_MATRIX = InlineForm(_matrix_fits, _tuned_matrix)
FORMULA = InlineForm(_is_narrow, _formula)
QUANTIZER = InlineForm(_quantizer_fits, _quantize)
RECODING = InlineForm(_is_narrow, _recode)
