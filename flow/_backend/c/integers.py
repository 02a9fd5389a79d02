"""What an export in integers asks beyond the lowering of words: ports that count steps, and no finding."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from blocks.model import INT64_BOUND, Array, Format, Rounding, Term, WeightedSum
from flow._backend.c.text import quoted
from flow._errors import GraphError
from flow._ir.findings import Finding, Kind
from flow._ir.fused import Quantize
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import reachable
from flow._measure.side_streams import index_inputs
from flow._passes.pipeline import Settings
from flow._passes.words.accumulators import plain_weight

_INDEX_BOUND = 2.0**31
_MOST_NAMES = 3  # in a note

# If there are findings of several kinds, the earliest kind here is the cause of the others.
_REFUSALS = {
    Kind.NOT_WORDS: "{reason}, or export with a floating-point dtype",
    Kind.UNROUNDED_LOOP: "it is in a feedback loop that no Quantizer rounds, so its words would grow for "
    "ever; put one in the loop, or use rewrite.quantize on the graph",
    Kind.OTHER_UNIT: "its index must count in steps of 1, as from Quantizer(8, 128)",
    Kind.OTHER_SCALE: "its full scale must be a power of two times that of the words before it",
    Kind.TOO_LONG: "its words are too wide to be exact; shorten the words or the coefficients, "
    "or put a Quantizer straight after each sum of words",
}


def _refuse(name: str, reason: str) -> NoReturn:
    raise GraphError(f"block '{name}' cannot be exported in integers: {reason}", [name])


def refuse_findings(net: Lowered, settings: Settings) -> None:
    """Refuse the graph by the name of the first block that does not make exact words."""
    order = list(_REFUSALS)
    refused = [finding for finding in net.findings if finding.kind is not Kind.UNLIMITED]
    if refused:
        first = min(refused, key=lambda finding: order.index(finding.kind))
        _refuse(first.block, first.worded(_REFUSALS[first.kind]))


def refuse_wide_wires(net: Lowered, settings: Settings) -> None:
    """Refuse a sum that is longer than any integer, unless a quantizer has taken it in."""
    for wire in net.wires():
        if wire.source and wire.format.bound > INT64_BOUND:
            _refuse(
                wire.name,
                f"its words have {wire.format.bits} bits, which is too wide to store; "
                "put a Quantizer straight after it, or shorten the words to keep within 64",
            )


def header_notes(findings: Iterable[Finding]) -> list[str]:
    """What the header should say of findings that are no reason to refuse."""
    unlimited = sorted({finding.block for finding in findings if finding.kind is Kind.UNLIMITED})
    if not unlimited:
        return []
    names = ", ".join(map(quoted, unlimited[:_MOST_NAMES]))
    if len(unlimited) > _MOST_NAMES:
        names += " and others"
    return [
        f"Nothing limits the words of {names}. They are exact for as long as every sum fits 64 bits, "
        "and every output its type."
    ]


class IntegerPorts:
    """The ports of a net as integers of so many `bits`. Its two passes go either side of `lower_words`.

    Attributes
    ----------
    steps : dict
        What 1 stands for in each lane of each port, by ("in" or "out", name).
    """

    def __init__(self, bits: int) -> None:
        self._bits, self._bound = bits, 2.0 ** (bits - 1)
        self.steps: dict[tuple[str, str], Array] = {}
        self._quantizers: list[Node[Any]] = []  # those that read an input

    def check_inputs(self, net: Lowered, settings: Settings) -> None:
        """Each input must be an index, or go only to quantizers that agree on its step."""
        indices = index_inputs(net)
        for name, wire in net.inputs.items():
            if name in indices and not any(isinstance(node.item, Rounding) for node in wire.readers):
                wire.format = Format(1.0, min(_INDEX_BOUND, self._bound), origin=name)
                self.steps["in", name] = np.ones(1)
            else:
                self._quantizers += wire.readers
                self.steps["in", name] = self._input_step(name, wire)

    def count_in_steps(self, net: Lowered, settings: Settings) -> None:
        """Let every port hold a count of its own steps."""
        for name, wire in net.inputs.items():
            wire.format = Format(1.0, self._bound, origin=name, number=int)
        for node in self._quantizers:
            node.item = Quantize(node.item.word, _gain(1.0), node.item.scale, None, [True], 0)
        for name, wire in net.outputs.items():
            self.steps["out", name] = self._output_step(name, wire)
        for name, wire in net.outputs.items():
            net.export(name, _in_steps(net, name, wire, self.steps["out", name]))

    def _input_step(self, name: str, wire: Wire) -> Array:
        if wire.exported:
            raise GraphError(f"input '{name}' goes straight to an output; put a Quantizer between them")
        steps: list[Array] = []
        for node in wire.readers:
            if not isinstance(node.item, Rounding):
                _refuse(
                    node.name,
                    f"it reads input '{name}', which is not quantized; put a Quantizer straight after the "
                    "input, or use rewrite.quantize on the graph",
                )
            bits, step = int(node.item.bits.max()), np.broadcast_to(node.item.step, node.writes[0].lanes)
            if bits > self._bits:
                _refuse(node.name, f"input '{name}' cannot hold its {bits}-bit words; {_wider_port(bits)}")
            steps.append(step[: wire.shape.lanes])
            if (step != steps[0]).any():
                _refuse(
                    node.name, f"input '{name}' would have two different steps; give it one Quantizer first"
                )
        return steps[0] if steps else np.ones(1)

    def _output_step(self, name: str, wire: Wire) -> Array:
        """That of its own quantizer, or else the finest of the last ones on the way to it."""
        found, source = wire.format, wire.source
        if source is None:  # an index
            return np.ones(1)
        if word := _word_of(wire):
            step = np.atleast_1d(word.step)
            bound = found.bound if word.overflow == "none" else 2.0 ** (word.bits.max() - 1)
        else:
            before = reachable([wire], lambda x: x.source.inputs if x.source and not _word_of(x) else ())
            finest = min(
                (float(word.step.min()) for word in map(_word_of, before) if word), default=found.unit
            )
            if found.unit < finest or found.scale != Format(finest).scale:
                _refuse(
                    source.name,
                    f"it makes output '{name}', which is not quantized; put a Quantizer before the output",
                )
            step, bound = np.array([finest]), found.bound * found.unit / finest
        if bound > self._bound:
            wider_port = f"{_wider_port(Format(bound=bound).bits)}, or " if bound <= INT64_BOUND else ""
            _refuse(
                source.name,
                f"output '{name}' cannot hold its words, which are {Format(bound=bound).bits} bits wide; "
                f"{wider_port}end with a shorter Quantizer",
            )
        return step


def _wider_port(bits: int) -> str:
    return f"export with dtype=np.int{32 if bits <= 32 else 64}"


def _word_of(wire: Wire) -> Rounding | None:
    """The word of the quantizer that writes a wire, if one does."""
    return wire.source.item.word if wire.source and isinstance(wire.source.item, Quantize) else None


def _gain(weight: float | Array) -> WeightedSum:
    return WeightedSum([Term(0, 0, plain_weight(weight))])


def _in_steps(net: Lowered, name: str, wire: Wire, step: Array) -> Wire:
    """A wire's words, shifted to count a port's steps. They are whole numbers of those, so no bit is lost."""
    weight = wire.format.unit / step
    if (weight == 1).all():
        return wire
    port = wire.twin(format=wire.format._replace(bound=wire.format.bound * weight.max()))
    word, shift = Rounding(np.array(64), np.ones(1), "floor", "none"), max(0, round(-np.log2(weight.min())))
    net.add(name, Quantize(word, _gain(weight), np.ones(1), None, [True], shift), [wire], [port])
    return port
