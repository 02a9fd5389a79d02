"""Let each kernel work in one number type, by converting the wires that hold another."""

from __future__ import annotations

import numpy as np

from blocks.model import Op
from flow._ir.fused import COPY, Quantize, Recode, Recursion
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._passes.pipeline import Settings


def convert_types(net: Lowered, settings: Settings) -> None:
    """In a single-precision stream, widen every wire of a step that has one in double precision."""
    _narrow_outputs(net)
    nodes = [node for node in net.nodes if _works_in_doubles(net, node)]
    widened: dict[Wire, Wire] = {}
    for node in nodes:
        for k, wire in enumerate(node.outputs):
            if wire.number is None:
                node.outputs[k] = widened[wire] = wire.twin(number=np.float64)
                widened[wire].source = node
                net.add(node.name, Recode(), [widened[wire]], [wire])
    for node in nodes:
        for wire in node.inputs:
            if wire.number is None and wire not in widened:
                widened[wire] = wire.twin(number=np.float64)
                net.add(node.name, Recode(), [wire], [widened[wire]])
        net.rewire(node, [widened.get(wire, wire) for wire in node.inputs])
    for wire, twin in widened.items():
        net.note_image(wire, COPY, [twin])
    if widened:
        net.prune()


def _narrow_outputs(net: Lowered) -> None:
    """The graph's outputs are in the stream's precision."""
    narrowed = {wire: wire.twin(number=None) for wire in net.outputs.values() if wire.number}
    for wire, output in narrowed.items():
        net.add(wire.name, Recode(), [wire], [output])
    for name, wire in net.outputs.items():
        net.export(name, narrowed.get(wire, wire))


def _works_in_doubles(net: Lowered, node: Node[Op]) -> bool:
    if isinstance(node.item, Quantize):
        return True
    if isinstance(node.item, Recursion | Recode):  # these convert for themselves
        return False
    return any(wire.number and wire not in net.states for wire in (*node.inputs, *node.outputs))
