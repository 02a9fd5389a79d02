"""Make each quantizer the end of an accumulator, which adds up the sum before it and rounds that once."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import DOUBLE_BOUND, Array, Format, Op, Rounding, WeightedSum, lowest_bits
from flow._ir.cycles import loop_numbers, tight_loops
from flow._ir.fused import OrderedSum, Quantize
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import in_loops, private
from flow._ir.sums import Tap, fusable_sum, is_delay, sum_of, taps
from flow._passes.pipeline import Settings

LONGEST_SHIFT = 120
"""The most bits that an accumulator can have below the step of its word."""

WIDEST_SUM = 2.0**122
"""The bound of an accumulator of 128 bits, which keeps a few for rounding."""

_BESIDE_FRACTIONS = 2.0**44  # a larger word leaves a double too few bits for a fraction that is added to it
_MOST_PRODUCTS = 1024  # that a quantizer takes in
_MOST_ORDERED = 16  # terms of an inexact sum that is kept in the order in which it was drawn
_TRUSTED_BITS = 49  # of a double that has been through a few roundings
_MOST_SLACK = 2.0**-8  # steps


class _Sum(NamedTuple):
    """The input of a quantizer as one sum of `parts`, and the nodes that were `opened` to find those."""

    parts: list[Tap]
    opened: list[Node[Op]]


class _Integers(NamedTuple):
    """Which parts of a sum are `words`, and the `bound` of their total, in 2^−`shift` of a step."""

    words: list[bool]
    shift: int
    bound: float


def make_accumulators(net: Lowered, quantizers: Sequence[Node[Op]], floating: bool) -> None:
    """Make a `Quantize` of each `Rounding`. Given `floating` point, it adds in doubles if they will do."""
    loop_of = loop_numbers(tight_loops(net)) if floating else {}
    for node in quantizers:
        (x,) = node.inputs
        total = _sum_before(node)
        integers = _as_integers(_in_steps(node, total))
        if floating:
            needs_wide_sum = _beyond_doubles(integers)
        else:
            needs_wide_sum = not x.format.exact and integers.bound < WIDEST_SUM
        if not needs_wide_sum:
            # The sum can stay on its wire. In a loop it is taken in all the same, to save a step.
            total = _sum_before(node, loop_of) if node in loop_of else _Sum([(x, 0, 1.0)], [])
            integers = _as_integers(_in_steps(node, total))
            if floating and not _beyond_doubles(integers):
                integers = _Integers([False] * len(total.parts), 0, 0.0)
        _accumulate(net, node, total, integers)
    net.prune()
    for node in quantizers:
        _keep_order(node, loop_of)


def _in_steps(quantizer: Node[Op], total: _Sum) -> list[Tap]:
    """The parts, weighted to take the counts of their wires to steps of the quantizer."""
    assert isinstance(quantizer.item, Rounding)
    step = quantizer.item.step
    return [(x, lag, plain_weight(weight * (x.format.unit / step))) for x, lag, weight in total.parts]


def _planes(weight: Any) -> Array:
    return np.abs([np.real(weight), np.imag(weight)])


def _as_integers(parts: Sequence[Tap]) -> _Integers:
    last_bits = [
        float(lowest_bits(_planes(weight)).min()) if x.format.exact else 0.0 for x, _, weight in parts
    ]
    words = [bit > 0 for bit in last_bits]
    unit = min([1.0, *(bit for bit in last_bits if bit > 0)])
    shift, bound = round(-np.log2(unit)), 0.0
    for (x, _, weight), is_word in zip(parts, words, strict=True):
        if is_word:
            size = _planes(weight).sum(axis=0).max() / unit
            bound += size * x.format.bound if size <= 2.0**LONGEST_SHIFT else np.inf
    return _Integers(words, shift, bound if shift <= LONGEST_SHIFT else np.inf)


def _beyond_doubles(integers: _Integers) -> bool:
    """Whether a double would lose bits of this sum, and 128 bits would not."""
    enough = DOUBLE_BOUND if all(integers.words) else _BESIDE_FRACTIONS
    return enough < integers.bound < WIDEST_SUM


def _accumulate(net: Lowered, node: Node[Op], total: _Sum, integers: _Integers) -> None:
    word, (y,) = node.item, node.outputs
    assert isinstance(word, Rounding)
    for source in total.opened:
        node.absorb(source)
        if is_delay(source):
            net.note_delay(source)
    op, inputs = sum_of(_in_steps(node, total))
    scale = np.asarray(word.step / y.format.unit)
    node.item = Quantize(word, op, scale, _slack(word, inputs), integers.words, integers.shift)
    net.rewire(node, inputs)


def _slack(word: Rounding, inputs: Sequence[Wire]) -> Array | None:
    """In a full scale such as 3.3, a value that should be a word, or a tie, misses it by a rounding error."""
    if all(Format(step).scale == x.format.scale for step in word.step.flat for x in inputs):
        return None
    if not any(x.format.origin for x in inputs):
        return np.zeros(word.bits.shape)
    return np.asarray(np.minimum(2.0 ** (word.bits - _TRUSTED_BITS), _MOST_SLACK))


def plain_weight(weight: Any) -> Any:
    """A weight as a `Term` has it: a Python number, unless it differs from lane to lane."""
    array = np.asarray(weight)
    return array.item() if array.size == 1 else array


def _sum_before(quantizer: Node[Op], loop_of: dict[Node[Op], int] | None = None) -> _Sum:
    """Open the delays and sums before a quantizer; given `loop_of`, only those in its own loop."""
    (x,), parts, opened = quantizer.inputs, list[Tap](), list[Node[Op]]()
    todo: list[Tap] = [(x, 0, 1.0)]

    def can_open(source: Node[Op], tap: Tap) -> bool:
        op, (wire, lag, weight) = source.item, tap
        if not isinstance(op, WeightedSum) or wire in source.inputs:
            return False
        if loop_of is not None and loop_of.get(source) != loop_of[quantizer]:
            return False
        if op.copies and len(opened) < _MOST_PRODUCTS:
            return True
        is_addend = not lag and np.ndim(weight) == 0 and weight in (1, -1) and wire.shape == x.shape
        adds_lanes = any(shape.lanes > x.shape.lanes for shape in source.reads)
        products = (len(parts) + len(todo) + len(op.parts)) * x.shape.lanes
        fits = is_addend and not adds_lanes and products <= _MOST_PRODUCTS
        return fits and private(next(iter(wire.readers)), wire) and source not in opened

    while todo:
        wire, lag, weight = tap = todo.pop()
        if wire.source and can_open(wire.source, tap):
            opened.append(wire.source)
            todo += [(given, lag + late, weight * gain) for given, late, gain in reversed(taps(wire.source))]
        else:
            parts.append(tap)
    total, inputs = sum_of(parts)
    return _Sum([(inputs[read], lag, weight) for read, lag, weight in total.parts], opened)


def _keep_order(quantizer: Node[Op], loop_of: dict[Node[Op], int]) -> None:
    """Have a short inexact sum before a quantizer rounded as it was drawn.

    Its two copies in a lossless lifting bank then give the same word, even where it is nearly a tie.
    """
    sums, terms, inexact = dict[Node[Op], WeightedSum](), 0, False
    todo = list(quantizer.inputs)
    while todo:
        source = todo.pop().source
        op = fusable_sum(source)
        if source is None or op is None or op.copies or source in loop_of:
            continue
        sums[source] = op
        terms += len(op.parts)
        if terms > _MOST_ORDERED:
            return
        if lowest_bits(op.weights).all():
            todo += source.inputs
        else:
            inexact = True
    if inexact:
        for source, op in sums.items():
            source.item = OrderedSum(op.parts, False, op.tunable, op.kept)


def bare_quantizer(node: Node[Op] | None) -> Quantize | None:
    """The operation of a node, if that is a quantizer that has taken in no sum."""
    if node is None or type(node.item) is not Quantize:
        return None
    first, *others = node.item.total.parts
    return None if others or first.lag else node.item


def take_sums_in_loops(net: Lowered, settings: Settings) -> None:
    """Before loops are closed, let their quantizers take in sums, and any whose sum no wire can hold."""
    looping = in_loops(net)
    _take_sums(net, [node for node in net.nodes if node in looping or not node.inputs[0].format.exact])


def take_all_sums(net: Lowered, settings: Settings) -> None:
    _take_sums(net, list(net.nodes))


def _take_sums(net: Lowered, nodes: Iterable[Node[Op]]) -> None:
    """Let each quantizer of integers among `nodes` add up its own input, which then needs no wire."""
    for node in nodes:
        op = bare_quantizer(node)
        if op is None or node.reads != node.writes:
            continue
        found, in_steps = _sum_before(node), op.total.parts[0].weight
        total, inputs = sum_of((x, lag, plain_weight(weight * in_steps)) for x, lag, weight in found.parts)
        node.item = dataclasses.replace(op, total=total, exact=[True] * len(total.parts))
        net.rewire(node, inputs)
        for source in found.opened:
            node.absorb(source)
    net.prune()
