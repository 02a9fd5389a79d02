"""Restate a wholly quantized graph on the whole numbers that count its steps, or say why it is not one."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np

from blocks.model import Array, Linear, Op, Rounding, Table, Term, WeightedSum
from flow._errors import GraphError
from flow._ir.fused import COPY, Loop, Quantize
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, is_loop, matrix
from flow._passes.optimize.compose import fuse_linear
from flow._passes.optimize.sums import collect_sums
from flow._passes.pipeline import Pass, Settings
from flow._passes.words import exact
from flow._passes.words.accumulators import gather_products, lift_decimators, take_sums
from flow._passes.words.formats import Format, formats_of, is_linear, is_product, scale_of, step_of
from flow._passes.words.words import hold_words, plainly

_LONGEST = 2.0**63


def _refuse(name: str, reason: str) -> NoReturn:
    raise GraphError(f"block '{name}' cannot be exported in integers: {reason}", [name])


def indexed(wire: Wire) -> list[Table] | None:
    """The tables that a wire indexes, if it is only moved about on its way to those."""
    found, todo, seen = list[Table](), [wire], {wire}
    while todo:
        for node in todo.pop().readers:
            if isinstance(node.item, Table):
                found.append(node.item)
            elif not (is_linear(node) and matrix(node).routes):
                return None
            elif node.outputs[0] not in seen:
                seen.add(node.outputs[0])
                todo.append(node.outputs[0])
    return found or None


def _quantizer(word: Rounding, weight: Array, scale: Array) -> Quantize:
    """The word for `weight`, a power of two, times a count."""
    shift = max(0, round(-math.log2(weight.min())))
    return Quantize(word, WeightedSum([Term(0, 0, plainly(weight))]), scale, None, [True], shift)


class Integers:
    """Edits `net`, whose ports have so many `bits`. `twin` is a copy of it, to try the stream's way on.

    Attributes
    ----------
    formats : dict
        The bound of every wire's count.
    steps : dict
        What 1 stands for at each port, by ("in" or "out", name).
    """

    def __init__(self, net: Lowered, twin: Lowered, bits: int) -> None:
        self.net, self._bits = net, bits
        self.steps = {("in", name): self._input_step(name, wire) for name, wire in net.inputs.items()}
        self._restated: dict[Node[Op], Op] = {}
        given = {x: Format(1.0, 2.0**31, origin=name) for name, x in net.inputs.items() if indexed(x)}
        self.formats = formats_of(net, given, self._exact_format)
        self._check_whole()
        self._check_stream(twin)
        for name, wire in net.inputs.items():
            self.formats[wire] = Format(1.0, 2.0 ** (self._bits - 1), origin=name)
        self.steps |= {("out", name): self._output_step(name, wire) for name, wire in net.outputs.items()}
        outputs = {name: self._in_port_steps(name, wire) for name, wire in net.outputs.items()}
        for node in net.nodes:
            node.item = self._restated.get(node) or self._on_counts(node)
        for name, wire in outputs.items():
            net.export(name, wire)

    def _input_step(self, name: str, wire: Wire) -> Array:
        if wire.exported and not indexed(wire):
            raise GraphError(f"input '{name}' goes straight to an output; put a Quantizer between them")
        if not wire.readers or indexed(wire):
            return np.ones(1)
        steps = []
        for node in wire.readers:
            if not isinstance(node.item, Rounding):
                _refuse(
                    node.name,
                    f"it reads input '{name}', which is not quantized; put a Quantizer straight after the "
                    "input, or use rewrite.quantize on the whole graph",
                )
            if (bits := int(node.item.bits.max())) > self._bits:
                _refuse(
                    node.name, f"input '{name}' cannot hold its {bits}-bit words; export with dtype=np.int64"
                )
            steps.append(np.broadcast_to(step_of(node.item), node.writes[0].lanes))
            if {*steps[-1]} != {*steps[0]} or (wire.shape.lanes == 1 and np.ptp(steps[-1])):
                _refuse(
                    node.name, f"input '{name}' would have two different steps; give it one Quantizer first"
                )
        return steps[0][: wire.shape.lanes]

    def _exact_format(self, node: Node[Op], given: Sequence[Format]) -> Format:
        if all(x.whole for x in given):
            with contextlib.suppress(ValueError):  # it is refused in signal order, with the rest
                self._restated[node], found = exact.counted(node.item, given, [x.complex for x in node.reads])
                return found
        return Format()

    def _check_whole(self) -> None:
        """Refuse the first block that is given words and does not give any."""
        formats, inputs = self.formats, set(self.net.inputs.values())
        loose = [
            node for group in self.net.components() for node in group if not formats[node.outputs[0]].whole
        ]
        for node in loose:
            given = [formats[wire] for wire in node.inputs]
            if isinstance(node.item, Rounding):
                _refuse(node.name, "the full scales of its lanes must differ by powers of two")
            if not all(x.whole for x in given):
                continue
            if is_linear(node) and len({scale_of(x.unit) for x in given}) > 1:
                _refuse(
                    node.name, "it adds words whose full scales do not differ by a power of two; make them do"
                )
            if is_linear(node):
                _refuse(node.name, exact.LONG_COEFFICIENT)
            try:
                exact.counted(node.item, given, [x.complex for x in node.reads])
            except ValueError as error:
                _refuse(node.name, str(error))
        for group in filter(is_loop, self.net.components()):
            for node in (node for node in group if node in loose):
                _refuse(
                    node.name,
                    "it is in a feedback loop that no Quantizer rounds, so its words would grow for ever; "
                    "put one in the loop, or use rewrite.quantize on the whole graph",
                )
        for node in self.net.nodes:
            scales = {scale_of(formats[wire].unit) for wire in (*node.inputs, *node.outputs)}
            if isinstance(node.item, Rounding) and node.inputs[0] not in inputs and len(scales) > 1:
                _refuse(node.name, "its full scale must be a power of two times that of the words before it")

    def _check_stream(self, twin: Lowered) -> None:
        """Refuse what the stream itself does not work out exactly, since there would be no words to match."""
        cure = "shorten the words or the coefficients, or put a Quantizer straight after each sum of words"
        theirs = formats_of(twin)
        for wire, same in zip(self.net.wires(), twin.wires(), strict=True):
            if wire.source and self.formats[wire].bound > exact.DOUBLE and not theirs[same].whole:
                _refuse(wire.source.name, f"after a formula or a look-up, a word may have 53 bits; {cure}")
        hold_words(twin, np.float64)
        for node in self.net.nodes if twin.cautions else ():
            if any(caution.startswith(f"'{node.name}' works on") for caution in twin.cautions):
                _refuse(node.name, f"its words are too wide to be exact; {cure}")

    def _output_step(self, name: str, wire: Wire) -> Array:
        """That of its own quantizer, or else the finest of the last ones on the way to it."""
        if wire.source is None:  # an index
            return np.ones(1)
        unit, bound, _, origin = self.formats[wire]
        if isinstance(word := wire.source.item, Rounding):
            step = np.atleast_1d(step_of(word))
            bound = 2.0 ** (word.bits.max() - 1) if word.overflow != "none" else bound
        else:
            last, todo, seen = list[float](), [wire], {wire}
            while todo:
                source = todo.pop().source
                if source and isinstance(source.item, Rounding):
                    last.append(float(step_of(source.item).min()))
                elif source:
                    todo += [x for x in source.inputs if x not in seen]
                    seen.update(source.inputs)
            step = np.array([min(last, default=unit)])
            if unit < step[0] or scale_of(unit) != scale_of(step[0]):
                _refuse(
                    wire.source.name,
                    f"it makes output '{name}', which is not quantized; put a Quantizer before the output",
                )
            bound, origin = bound * unit / step[0], wire.source.name
        if bound > 2.0 ** (self._bits - 1):
            cure = (
                "export with dtype=np.int64, or " * bool(bound <= _LONGEST) + "end with a shorter Quantizer"
            )
            bits = math.ceil(math.log2(bound)) + 1
            _refuse(origin, f"output '{name}' cannot hold its words, which are {bits} bits wide; {cure}")
        return step

    def _in_port_steps(self, name: str, wire: Wire) -> Wire:
        found = self.formats[wire]
        weight = found.unit / self.steps["out", name]
        if (weight == 1).all():
            return wire
        word, port = Rounding(np.array(64), np.ones(1), "floor", "none"), wire.twin()
        node = self.net.add(name, _quantizer(word, weight, np.ones(1)), [wire], [port])
        self._restated[node], self.formats[port] = node.item, found._replace(bound=found.bound * weight.max())
        return port

    def _on_counts(self, node: Node[Op]) -> Op:
        op, unit = node.item, self.formats[node.outputs[0]].unit
        units = np.array([self.formats[wire].unit for wire in node.inputs])
        if isinstance(op, Rounding):
            step = np.asarray(step_of(op))
            return _quantizer(op, units[0] / step if node.inputs[0].source else np.ones(1), step / unit)
        if (units == unit).all() or is_product(node):
            return op
        if isinstance(op, WeightedSum):
            return WeightedSum(
                [Term(k, lag, plainly(weight * (units[k] / unit))) for k, lag, weight in op.parts]
            )
        assert isinstance(op, Linear)
        return Linear(
            dataclasses.replace(op.matrix, weight=op.matrix.weight * (units / unit)[op.matrix.read])
        )

    def optimize(self, close_loops: Pass, settings: Settings) -> None:
        """The linear rewrites are exact on whole numbers, as long as a double holds each new weight."""
        net, formats = self.net, self.formats
        smallest = min(
            formats[wire].bound for wire in net.wires() if not (wire.source and is_linear(wire.source))
        )
        for wire in net.wires():
            wire.number = np.int64 if formats[wire].bound > exact.DOUBLE * smallest else None
        collect_sums(net, settings)
        gather_products(net, formats)
        lift_decimators(net, formats)
        looping = {node for group in filter(is_loop, net.components()) for node in group}
        take_sums(net, [n for n in net.nodes if n in looping or formats[n.inputs[0]].bound > _LONGEST])
        close_loops(net, settings)
        for member in (m for node in net.nodes if isinstance(node.item, Loop) for m in node.item.members):
            if member.item is COPY:
                formats[member.inputs[0]] = formats[member.outputs[0]]
        fuse_linear(net, settings)
        take_sums(net, list(net.nodes))
        for wire in net.wires():
            if wire.source and formats[wire].bound > _LONGEST:
                _refuse(
                    wire.name,
                    f"its words have {math.ceil(math.log2(formats[wire].bound)) + 1} bits, which is too wide "
                    "to store; put a Quantizer straight after it, or shorten the words to keep within 64",
                )

    def notes(self, quoted: Callable[[str], str]) -> list[str]:
        """What the header should say."""
        loose = sorted({found.origin for found in self.formats.values() if not found.sure})
        if not loose:
            return []
        names = ", ".join(map(quoted, loose[:3])) + " and others" * (len(loose) > 3)
        return [
            f"Nothing limits the words of {names}. They are exact for as long as every sum fits 64 bits, "
            "and every output its type."
        ]
