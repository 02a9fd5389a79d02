"""An opened net with a full scale for each of its words, from which any choice of lengths can be built."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from blocks import Block, Gain
from blocks.model import Array, Carrier, Format, LinearMap, NotWordsError, Rounding, Table, lowest_bits
from flow._ir.net import Net, Node, Wire, components
from flow.rewrite._edit import substitute
from flow.rewrite._fixed.error_feedback import feed_error_back
from flow.rewrite._fixed.simulation import Copy, Level, Simulation, copied, levels
from flow.rewrite._fixed.wires import operation
from flow.rewrite._fixed.words import (
    WIDEST_WRAP,
    CarrierWord,
    CoefficientWord,
    Numbers,
    Plan,
    WireWord,
    Word,
    merged,
    put_in,
)
from flow.rewrite._oscillators import open_mixers

LONGEST_WORD = 44
"""The most bits that are ever chosen for a wire. A formula needs a few more, and has 53."""

PASSING = Gain(1.0)
"""A block that only sets one wire apart from another, and is left out of what is built."""

_SHORTEST_TABLE, _LONGEST_TABLE = 4, 30  # bits in a mixer's tables; the product of two must fit 64


class Built(NamedTuple):
    """A `net` in words, and the `steps` that say how its mixers and loops were made."""

    net: Net[Block]
    steps: list[str]


class Design:
    """A `net` in floating point, with the words of its `wires`, `coefficients` and `carriers`."""

    def __init__(self, net: Net[Block], wires: list[WireWord], coefficients: list[CoefficientWord]) -> None:
        self.net, self.wires, self.coefficients = net, wires, coefficients
        ops = {node: operation(node) for node in net.nodes}
        self._indices = {node.inputs[0] for node, op in ops.items() if isinstance(op, Table)}
        self.carriers = [
            CarrierWord(node.name, _SHORTEST_TABLE, _LONGEST_TABLE, node)
            for node, op in ops.items()
            if isinstance(op, Carrier)
        ]
        self.words: list[Word] = [*self.wires, *self.coefficients, *self.carriers]

    def copy(self, plan: Plan, values: Numbers | None = None) -> Copy:
        """Return a copy with the coefficients of a plan, or other `values`, and no quantizers yet."""
        copy = copied(self.net)
        nearest = [word.rounded(plan[word]) for word in self.coefficients if word in plan]
        put_in(merged([*nearest, values or {}]), copy.nodes)
        return copy

    def build(self, plan: Plan, values: Numbers | None = None, *, error_feedback: bool = False) -> Built:
        """Return the net with the words of a plan. A CIC wraps even if the plan leaves it out."""
        copy = self.copy(plan, values)
        net, steps = self.quantized(copy, plan)
        for word in self.wires if error_feedback else ():
            (quantizer,) = copy.wires[word.wire].readers
            if not (word.wraps or word.exact) and feed_error_back(net, quantizer, word.name):
                steps.append(f"fed the round-off of '{word.name}' back")
        for node in list(net.nodes):
            if node.item == PASSING and node.reads == node.writes:
                substitute(net, node, node.inputs[0])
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
