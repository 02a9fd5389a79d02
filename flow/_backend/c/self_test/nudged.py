"""Copies of a graph with a slight error at the input of every block that rounds.

Correct code rounds otherwise than the stream. These errors are tens of times larger than such rounding. So
wherever a graph magnifies rounding, at a threshold, in a cancellation or in chaos, its copies show it first.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocks import FIR, Block, Gain
from blocks.model import LinearMap, Role, Rounding, WeightedSum
from flow._check.flatten import Flat
from flow._check.lower import lower
from flow._ir.net import Node, Wire, is_loop
from flow._ir.queries import upstream
from flow._measure.side_streams import side_streams_of_blocks
from flow._passes.words.inference import infer_formats
from flow._wire.diagram import Diagram, Input, Part
from flow._wire.edit import replaced_at

_ERRORS = {"float": 2.0**-19, "double": 2.0**-40}  # relative; each is from one to two times this
_FLOAT_BOUND = 2.0**24  # up to here a float holds every whole number
_PATTERNS = 2  # of random errors, as those of one pattern may happen to cancel


class _Nudge(NamedTuple):
    """The `size` of the error in a gain. If it `leaks`, as much of the sample before is added too.

    A leak moves the times at which a sum crosses zero, which no error in a real gain could do. An error
    that `turns` the phase does the same for the parts of a complex number.
    """

    size: float
    leaks: bool
    turns: bool


def nudged(flat: Flat, kind: str, wide: str) -> Iterator[Diagram]:
    """Yield the copies, for code of the C type `kind` with feedback in `wide`; none if all is exact."""
    nudges = _nudges(flat, kind, wide) if kind in _ERRORS else {}
    # A threshold that is nearly crossed shows up only if it is pushed from both sides.
    signs = [1] if all(node.item.linear for node in flat.nodes) else [1, -1]
    for pattern in range(_PATTERNS if nudges else 0):
        for sign in signs:
            random = np.random.default_rng(pattern)
            changes = {
                address: _behind_errors(node.item, nudges[node], sign, random)
                for address, node in flat.node_at.items()
                if node in nudges
            }
            yield replaced_at(flat.diagram, changes)


def _behind_errors(
    block: Block, nudges: dict[int, _Nudge], sign: int, random: np.random.Generator
) -> Diagram:
    """A nested graph of a block, with errors before some of its inputs."""
    parts = [Part(Input(f"x{k}")) for k in range(block.inputs)]
    sources = [(k, 0) for k in range(block.inputs)]
    for k, nudge in nudges.items():
        own, leak, turn = sign * nudge.size * random.uniform(1, 2, 3) * random.choice([-1, 1], 3)
        gain = complex(1 + own, turn) if nudge.turns else 1 + own
        parts.append(Part(FIR([gain, leak]) if nudge.leaks else Gain(gain), (sources[k],)))
        sources[k] = len(parts) - 1, 0
    outputs = {f"y{k}": (len(parts), k) for k in range(block.outputs)}
    return Diagram(None, (*parts, Part(block, tuple(sources))), outputs)


def _nudges(flat: Flat, kind: str, wide: str) -> dict[Node[Block], dict[int, _Nudge]]:
    """The errors that go before each block, by the number of the input."""
    exact, before_quantizers = _words(flat)
    if wide == "float":
        exact = {wire: bound for wire, bound in exact.items() if bound <= _FLOAT_BOUND}
    sides = side_streams_of_blocks(flat)
    loop_of = {node: k for k, group in enumerate(flat.components()) if is_loop(group) for node in group}
    found = {}
    for node in flat.nodes:
        ops = [equation.op for equation in node.item.equations(node.reads)]
        rounds = all(isinstance(op, Rounding) for op in ops)
        takes_part = node.reads[0].complex and not node.writes[0].complex
        if all(isinstance(op, LinearMap) and op.routes for op in ops) and not takes_part:
            continue
        if exact.keys() >= {*node.inputs, *node.outputs} or (rounds and node.inputs[0].source is None):
            continue
        scales = not node.writes[0].complex and all(
            isinstance(op, WeightedSum) and len(op.parts) == 1 for op in ops
        )
        leaks = node.item.linear and len(node.inputs) == 1 and not (scales or takes_part)
        feeds_words = rounds or before_quantizers.issuperset(node.outputs)
        nudges = {}
        for k, x in enumerate(node.inputs):
            # Feedback, and all that goes into a quantizer, is worked out in the wide type.
            is_feedback = node in loop_of and x.source in loop_of and loop_of[x.source] == loop_of[node]
            if sides.get(x) is not Role.INDEX:
                size = _ERRORS[wide if feeds_words or is_feedback else kind]
                nudges[k] = _Nudge(size, leaks, turns=x.shape.complex)
        if nudges:
            found[node] = nudges
    return found


def _words(flat: Flat) -> tuple[dict[Wire, float], set[Wire]]:
    """The bound on each wire between blocks that holds exact words, and the wires that feed a quantizer."""
    labeled = copy.copy(flat)  # lowering keeps the labels, which pair its wires with these
    labeled.labels = {str(k): wire for k, wire in enumerate(flat.wires())}
    net = lower(labeled)
    infer_formats(net)
    before = upstream(node.inputs[0] for node in net.nodes if isinstance(node.item, Rounding))
    drawn = [(labeled.labels[label], wire) for label, wire in net.labels.items()]
    bounds = {own: wire.format.bound for own, wire in drawn if wire.format.exact}
    return bounds, {own for own, wire in drawn if wire in before}
