"""An opened net with a full scale for each of its words, from which any choice of lengths can be built."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block, Formula, Lookup
from blocks.model import Array, Carrier, Format, LinearMap, NotWordsError, Rounding, Table, lowest_bits
from flow._ir.net import Net, Node, Wire, components
from flow._measure.side_streams import side_streams_of_blocks
from flow.rewrite._fixed.error_feedback import feed_error_back
from flow.rewrite._fixed.simulation import Copy, Level, Simulation, copied, largest_part, levels
from flow.rewrite._fixed.wires import are_shifts, function_of, operation, power_of_two_above
from flow.rewrite._fixed.words import WIDEST_WRAP, CarrierWord, CoefficientWord, Plan, WireWord, Word
from flow.rewrite._oscillators import open_mixers

LONGEST_WORD = 44
"""The most bits that are ever chosen for a wire. A formula needs a few more, and has 53."""

_LONGEST_COEFFICIENT = 38  # bits; much more would not be taken for a word
_SHORTEST_COEFFICIENT = 3
_SHORT_ENOUGH = 7  # bits; coefficients that are exact in so few are left as they are
_SHORTEST_TABLE, _LONGEST_TABLE = 4, 30  # bits in a mixer's tables; the product of two must fit 64
_SMALLEST_KEPT = 2.0**-20  # of the numbers beside it; a smaller power of two is rounded like any other number
_LANE_SPREAD = 2.0**-12  # the least full scale of one lane's coefficients, over that of the largest lane

Values = Mapping[CoefficientWord, Mapping[str, Array]]
"""Coefficients to use in place of the nearest words."""


class Built(NamedTuple):
    """A `net` in words, and the `steps` that say how its mixers and loops were made."""

    net: Net[Block]
    steps: list[str]


class Design:
    """A `net` in floating point, and all its `words`.

    `bounds` has a bound for each wire that a formula reads. The coefficients of the blocks that write the
    wires `unrounded` are left as they are.
    """

    def __init__(
        self, net: Net[Block], wires: list[WireWord], bounds: Mapping[Wire, float], unrounded: set[Wire]
    ) -> None:
        self.net, self.wires = net, wires
        self._ops = {node: operation(node) for node in net.nodes}
        self._indices = {node.inputs[0] for node, op in self._ops.items() if isinstance(op, Table)}
        sides = side_streams_of_blocks(net)
        self.coefficients = [
            CoefficientWord(node.name, _SHORTEST_COEFFICIENT, _LONGEST_COEFFICIENT, node, scales)
            for node in net.nodes
            if node.outputs[0] not in unrounded and (scales := _full_scales(node, bounds))
        ]
        self.coefficients = [
            word
            for word in self.coefficients
            if word.error(_LONGEST_COEFFICIENT if word.node.outputs[0] in sides else _SHORT_ENOUGH)
        ]
        self.carriers = [
            CarrierWord(node.name, _SHORTEST_TABLE, _LONGEST_TABLE, node)
            for node, op in self._ops.items()
            if isinstance(op, Carrier)
        ]
        self.words: list[Word] = [*self.wires, *self.coefficients, *self.carriers]

    def copy(self, plan: Plan, values: Values | None = None) -> Copy:
        """Return a copy of the net with the coefficients of a plan, and no quantizers yet."""
        copy = copied(self.net)
        given = {word: word.rounded(plan[word]) for word in self.coefficients if word in plan}
        for word, numbers in {**given, **(values or {})}.items():
            copy.nodes[word.node].item = word.node.item.replace(**numbers)
        return copy

    def build(self, plan: Plan, values: Values | None = None, *, error_feedback: bool = False) -> Built:
        """Return the net with the words of a plan. A CIC wraps even if the plan leaves it out."""
        copy = self.copy(plan, values)
        net, steps = self.quantized(copy, plan)
        for word in self.wires if error_feedback else ():
            (quantizer,) = copy.wires[word.wire].readers
            if not (word.wraps or word.exact) and feed_error_back(net, quantizer, word.name):
                steps.append(f"fed the round-off of '{word.name}' back")
        return Built(net, steps)

    def levels(self, words: Sequence[WireWord], inputs: Sequence[Array]) -> list[Level]:
        """Return the level on the wire of each of some words, when nothing is rounded."""
        if not words:
            return []
        copy = self.copy({})
        watched = [copy.wires[word.wire] for word in words]
        return levels(Simulation(self.quantized(copy, {}).net, watched), inputs)

    def quantized(self, copy: Copy, plan: Plan) -> Built:
        """Put the quantizers and the mixers of a plan into a `copy` of the net."""
        lengths = {word: plan.get(word, WIDEST_WRAP) for word in self.wires if word in plan or word.wraps}
        if len(plan) == len(self.words):
            lengths = self._without_idle_bits(copy, lengths)
        for word, bits in lengths.items():
            wire = copy.wires[word.wire]
            rounded = wire.twin()
            copy.net.redirect(wire, rounded)
            copy.net.add("Quantizer", word.quantizer(bits), [wire], [rounded])
        if not any(word in plan for word in self.carriers):
            return Built(copy.net, [])
        tables = {word.name: plan.get(word, word.most) for word in self.carriers}
        return Built(copy.net, open_mixers(copy.net, tables))

    def _without_idle_bits(self, copy: Copy, lengths: Mapping[WireWord, int]) -> dict[WireWord, int]:
        """Shorten each word whose last bits would always be zero."""
        words = {word.wire: word for word in lengths}
        units = {wire: word.full_scale for wire, word in words.items()}  # they fall until they settle
        units |= {wire: 1.0 for wire in self.net.inputs.values() if wire not in words}
        ops = {node: operation(copy.nodes[node]) for node in self.net.nodes}
        weights = {
            node: float(lowest_bits(op.weights).min(initial=math.inf))
            for node, op in ops.items()
            if isinstance(op, LinearMap)
        }
        for node, op in ops.items():
            if isinstance(op, Rounding) and node.outputs[0] not in words:
                units[node.outputs[0]] = float(op.step.min())
        order = components(list(ops), lambda node: [x for x in node.inputs if x not in units])

        def unit_after(node: Node[Block]) -> float:
            op, given = ops[node], [units.get(x, 0.0) for x in node.inputs]
            if isinstance(op, Rounding):
                return float(op.step.min())
            if node in weights:
                return min(given) * weights[node] if weights[node] < math.inf else min(given)
            try:
                formats = [Format(unit, 1.0) for unit in given]
                return op.word_format(formats, node.reads, node.writes).unit if all(given) else 0.0
            except NotWordsError:
                return 0.0

        def settle(wire: Wire, unit: float) -> None:
            if word := words.get(wire):
                coarsest = word.step(lengths[word] if word.stated else 2)
                unit = max(
                    min(unit, coarsest, 1.0 if wire in self._indices else unit), word.step(lengths[word])
                )
            units[wire] = unit

        for wire in self.net.inputs.values():
            settle(wire, 0.0 if wire in words else 1.0)
        before = None
        while units != before:
            before = dict(units)
            for node in (node for group in order for node in group):
                for y in node.outputs:
                    settle(y, unit_after(node))
        return {word: 1 + round(math.log2(word.full_scale / units[word.wire])) for word in lengths}


def _full_scales(node: Node[Block], bounds: Mapping[Wire, float]) -> dict[str, Array]:
    """Return the full scale of each parameter of a block that may need rounding. Shifts need none."""
    block = node.item
    if isinstance(block, Lookup):
        return {"table": np.array(power_of_two_above(largest_part(block.table + 0j)))}
    if isinstance(block, Formula):
        # A constant is added to its other operands, or compared with them, and so needs no finer steps.
        operands = node.inputs[function_of(node) == "where" :]
        size = max((bounds[x] for x in operands), default=0.0)
        return {
            key: np.array(power_of_two_above(max(size, largest_part(values + 0j))))
            for key, values in block.coefficients().items()
            if (np.abs(values[values != 0]) < size * _SMALLEST_KEPT).any()
            or not are_shifts(np.array([values.real, values.imag]))
        }
    op = operation(node)
    if not isinstance(op, LinearMap):
        return {}
    sizes = np.abs(op.weights[op.weights != 0])
    if are_shifts(sizes) and sizes.min(initial=1) >= sizes.max(initial=0) * _SMALLEST_KEPT:
        return {}
    return {key: _by_lane(block, values) for key, values in block.coefficients().items()}


def _by_lane(block: Block, values: Array) -> Array:
    """Return one full scale for some coefficients, or one for each lane if each has a filter of its own."""
    top = power_of_two_above(largest_part(values + 0j))
    if not block.coefficient_lanes or values.ndim != 2:
        return np.array(top)
    lanes = [power_of_two_above(largest_part(lane + 0j) or top / 2) for lane in values]
    return np.asarray(np.maximum(lanes, top * _LANE_SPREAD)[:, None])
