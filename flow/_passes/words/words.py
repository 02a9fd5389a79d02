"""Run the quantized parts of a graph on whole numbers, so that they give what integer arithmetic does.

A wire holds its count of units: as a double while that is exact, which is the faster and can carry a
NaN, and otherwise as an int64. A quantizer takes in the sum before it where that is wider still.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from blocks.model import Array, Linear, Op, Rounding, Term, WeightedSum
from flow._ir.cycles import loop_numbers, tight_loops
from flow._ir.fused import COPY, OrderedSum, Quantize, Recode
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.sums import Tap, sum_of, taps
from flow._passes.words.formats import (
    Format,
    formats_of,
    is_linear,
    is_product,
    lowest_bits,
    scale_of,
    step_of,
)

_DOUBLE = 2.0**53
_BESIDE_FRACTIONS = 2.0**44  # a larger word leaves a double too few bits for a fraction that is added to it
_MOST_PRODUCTS = 1024  # that a quantizer takes in
_MOST_ORDERED = 16  # terms


def hold_words(net: Lowered, real: type) -> None:
    """Give wires their units and types, and make each `Rounding` a `Quantize`."""
    quantizers = [node for node in net.nodes if isinstance(node.item, Rounding)]
    if not quantizers:
        return
    formats, digits = formats_of(net), np.finfo(real).nmant + 1
    for wire in _counted(net, quantizers, formats, 2.0**digits):
        unit, bound, sure, _ = formats[wire]
        wide = sure and _DOUBLE < bound <= 2.0**63
        wire.unit, wire.whole = unit, wide or bound <= _DOUBLE
        wire.number = np.int64 if wide else np.float64 if real is np.float32 else wire.number
    _check_outputs(net, formats, digits)
    loop_of = loop_numbers(tight_loops(net))
    for node in quantizers:
        _quantize(net, node, formats, loop_of)
    net.prune()
    for node in quantizers:
        _keep_order(node, loop_of)
    feeding = _upstream(wire for node in quantizers for wire in node.inputs)
    twins = _Twins(net)
    spilled = {wire for wire, found in formats.items() if found.whole and not wire.whole}
    for node in list(net.nodes):
        first_to_spill = spilled.isdisjoint(node.inputs) and not spilled.isdisjoint(node.outputs)
        _adapt(net, node, twins)
        rounded = [w for w in node.inputs if w.number is not np.int64 and w in twins.narrowed]
        if feeding.intersection(node.outputs) and (rounded or first_to_spill):
            _caution_between(net, node)
    for name, wire in net.outputs.items():
        if wire.unit != 1 or wire.number is np.int64:
            wire.exported = wire in net.kept
            net.export(name, twins.ordinary(wire))


def _upstream(wires: Iterable[Wire]) -> set[Wire]:
    """These wires and all that they are made from."""
    found = set(wires)
    todo = list(found)
    while todo:
        source = todo.pop().source
        new = set(source.inputs + source.outputs) - found if source else set()
        found |= new
        todo += new
    return found


def _counted(net: Lowered, quantizers: list[Node[Op]], formats: dict[Wire, Format], most: float) -> set[Wire]:
    """The wires that lead to a quantizer, or to a word that the stream's own numbers cannot hold."""
    wide = {y for node in quantizers for y in node.outputs if most < formats[y].bound < np.inf}
    todo = list(wide)
    while todo:
        new = {y for node in todo.pop().readers for y in node.outputs if formats[y].whole} - wide
        wide |= new
        todo += new
    return {wire for wire in _upstream([*wide, *(node.inputs[0] for node in quantizers)]) if wire.source}


def _check_outputs(net: Lowered, formats: dict[Wire, Format], digits: int) -> None:
    for name, wire in net.outputs.items():
        (_, bound, _, origin), source = formats[wire], wire.source
        if source is None or wire.plain or not 2.0**digits < bound < np.inf:
            continue
        if isinstance(source.item, Rounding) and source.inputs[0].source is None:
            continue  # rounding an input gives it no more digits than it had
        cure = (
            "compile for float64" if bound <= _DOUBLE else "round them to 54 bits or fewer before the output"
        )
        net.cautions.append(
            f"output '{name}' cannot hold the largest words from '{origin}': they have "
            f"{np.ceil(np.log2(bound)) + 1:.0f} bits, and are exact only up to {digits + 1}; {cure}"
        )


def _caution_between(net: Lowered, node: Node[Op]) -> None:
    net.cautions.append(
        f"'{node.name}' works on words too long for it to be exact, and rounds them to 53 bits; "
        "shorten the words or the coefficients, or put a Quantizer straight after each sum of words"
    )


def _quantize(
    net: Lowered, node: Node[Op], formats: dict[Wire, Format], loop_of: dict[Node[Op], int]
) -> None:
    op, (x,), (y,) = node.item, node.inputs, node.outputs
    assert isinstance(op, Rounding)
    step = step_of(op)

    def in_steps(parts: list[Tap]) -> list[Tap]:
        return [(wire, lag, plainly(weight * (wire.unit / step))) for wire, lag, weight in parts]

    parts, opened = sum_before(net, node, None)
    exact, shift = _integer_parts(in_steps(parts), formats)
    if not any(exact):
        parts, opened = sum_before(net, node, loop_of) if node in loop_of else ([(x, 0, 1.0)], [])
        exact, shift = _integer_parts(in_steps(parts), formats)
    for source in opened:
        node.absorb(source)
        if (
            isinstance(source.item, WeightedSum)
            and source.item.copies
            and source.outputs[0] not in net.images
        ):
            net.note_image(source.outputs[0], source.item, source.inputs)
    total, inputs = sum_of(in_steps(parts))
    # In a full scale such as 3.3, a value that should be a word, or a tie, misses it by a rounding error.
    snaps = any(scale_of(s) != scale_of(wire.unit) for s in step.flat for wire in inputs)
    slack = np.minimum(2.0 ** (op.bits - 49), 2.0**-8) * any(formats[wire].origin for wire in inputs)
    node.item = Quantize(op, total, np.asarray(step / y.unit), slack if snaps else None, exact, shift)
    net.rewire(node, inputs)


def _keep_order(quantizer: Node[Op], loop_of: dict[Node[Op], int]) -> None:
    """Have a short inexact sum before a quantizer rounded as drawn.

    Its two copies in a lossless lifting bank then give the same word, even where it is nearly a tie.
    """
    sums, todo, inexact = list[tuple[Node[Op], WeightedSum]](), list(quantizer.inputs), False
    while todo and sum(len(op.parts) for _, op in sums) <= _MOST_ORDERED:
        source = todo.pop().source
        if source and type(op := source.item) is WeightedSum and not op.copies and source not in loop_of:
            sums.append((source, op))
            if all(lowest_bits(np.array([np.real(w), np.imag(w)])).all() for _, _, w in op.parts):
                todo += source.inputs
            else:
                inexact = True
    for source, op in sums if inexact and sum(len(op.parts) for _, op in sums) <= _MOST_ORDERED else ():
        source.item = OrderedSum(op.parts, False, op.tunable, op.kept)


def plainly(weight: Any) -> Any:
    array = np.asarray(weight)
    return array.item() if array.size == 1 else array


def sum_before(
    net: Lowered, node: Node[Op], loop_of: dict[Node[Op], int] | None
) -> tuple[list[Tap], list[Node[Op]]]:
    """A quantizer's input as one sum, and the nodes that do it; only those in its loop, given `loop_of`."""
    (x,), parts, opened = node.inputs, list[Tap](), list[Node[Op]]()
    todo: list[Tap] = [(x, 0, 1.0)]
    while todo:
        wire, lag, weight = todo.pop()
        source = wire.source
        if source and isinstance(op := source.item, WeightedSum) and wire not in source.inputs:
            alone = len(wire.readers) == 1 and not wire.exported and not lag and source not in opened
            alone = alone and np.ndim(weight) == 0 and weight in (1, -1) and wire.shape == x.shape
            alone = alone and all(w.shape.lanes <= x.shape.lanes for w in source.inputs)
            alone = alone and not any(r.item.history(r.inputs.index(wire)) for r in wire.readers)
            small = (len(parts) + len(todo) + len(op.parts)) * x.shape.lanes <= _MOST_PRODUCTS
            near = loop_of is None or loop_of.get(source) == loop_of[node]
            if near and ((op.copies and len(opened) < _MOST_PRODUCTS) or (alone and small)):
                opened.append(source)
                todo += [(w, lag + k, weight * g) for w, k, g in reversed(taps(source))]
                continue
        parts.append((wire, lag, weight))
    total, inputs = sum_of(parts)
    return [(inputs[read], lag, weight) for read, lag, weight in total.parts], opened


def _integer_parts(parts: list[Tap], formats: dict[Wire, Format]) -> tuple[list[bool], int]:
    """Which parts of a sum, in steps, to add up as integers in units of 2^−shift; none if doubles will do."""

    def planes(weight: Any) -> Array:
        return np.abs([np.real(weight), np.imag(weight)])

    last = [float(lowest_bits(planes(weight)).min()) if wire.whole else 0.0 for wire, _, weight in parts]
    exact = [bit > 0 for bit in last]
    unit = min([1.0, *filter(None, last)])
    sizes = [(planes(weight).sum(axis=0).max() / unit, formats[wire].bound) for wire, _, weight in parts]
    sizes = [size for size, is_exact in zip(sizes, exact, strict=True) if is_exact]
    bound = sum(weight * most for weight, most in sizes)
    enough = _DOUBLE if all(exact) else _BESIDE_FRACTIONS
    if not enough < bound < 2.0**122 or unit < 2.0**-120 or max(weight for weight, _ in sizes) > 2.0**120:
        return [False] * len(parts), 0
    return exact, round(-np.log2(unit))


class _Twins:
    """The same wire in another type or unit, made once for all who need it."""

    def __init__(self, net: Lowered) -> None:
        self._net, self._typed, self._ordinary = net, dict[Wire, Wire](), dict[Wire, Wire]()
        self.narrowed: set[Wire] = set()  # doubles made from words too long for them

    def typed(self, wire: Wire, integer: bool) -> Wire:
        if (wire.number is np.int64) == integer:
            return wire
        if wire not in self._typed:
            self._typed[wire] = twin = wire.twin(number=np.int64 if integer else np.float64)
            self._net.add(wire.source.name if wire.source else wire.name, Recode(), [wire], [twin])
            self._net.note_image(wire, COPY, [twin])
            self.narrowed.update([] if integer else [twin])
        return self._typed[wire]

    def ordinary(self, wire: Wire) -> Wire:
        x = self.typed(wire, False)
        if x.unit != 1 and x not in self._ordinary:
            self._ordinary[x] = twin = x.twin(unit=1.0, whole=False)
            self._net.add(wire.name, WeightedSum([Term(0, 0, x.unit)], tunable=False), [x], [twin])
            self.narrowed.update([twin] if x in self.narrowed else [])
        return self._ordinary.get(x, x)


def _adapt(net: Lowered, node: Node[Op], twins: _Twins) -> None:
    """Let a node read each wire in a type and a unit that it can work with."""
    op, y = node.item, node.outputs[0]
    if isinstance(op, Quantize):
        loose = {part.read for part, exact in zip(op.total.parts, op.exact, strict=True) if not exact}
        if any(node.inputs[read].number is np.int64 for read in loose):
            _caution_between(net, node)
    elif is_linear(node) or (is_product(node) and (not y.plain or y.number is np.int64)):
        net.rewire(node, [twins.typed(wire, y.number is np.int64) for wire in node.inputs])
        ratios = np.array([wire.unit / y.unit for wire in node.inputs])
        if isinstance(op, WeightedSum) and (ratios != 1).any():
            parts = [Term(read, lag, plainly(weight * ratios[read])) for read, lag, weight in op.parts]
            node.item = dataclasses.replace(op, parts=parts, copies=False)
        elif isinstance(op, Linear) and (ratios != 1).any():
            weight = op.matrix.weight * ratios[op.matrix.read]
            node.item = Linear(dataclasses.replace(op.matrix, weight=weight))
    else:
        net.rewire(node, map(twins.ordinary, node.inputs))
