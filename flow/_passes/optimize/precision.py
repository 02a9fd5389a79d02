"""Let each kernel work in one number type, by converting the wires that hold another."""

from __future__ import annotations

import numpy as np

from blocks.model import Op
from flow._ir.fused import COPY, Cascade, Loop, Quantize, Recode
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._passes.pipeline import Settings


def convert_types(net: Lowered, settings: Settings) -> None:
    """In a single-precision stream, widen every wire of a step that has one in double precision."""

    def mixed(node: Node[Op]) -> bool:
        if isinstance(node.item, Loop | Cascade | Recode | Quantize):
            return isinstance(node.item, Quantize)
        return any(wire.number and wire not in net.states for wire in (*node.inputs, *node.outputs))

    narrowed = {wire: wire.twin(number=None) for wire in net.outputs.values() if wire.number}
    for wire, output in narrowed.items():
        net.add(wire.name, Recode(), [wire], [output])
    for name, wire in net.outputs.items():
        net.export(name, narrowed.get(wire, wire))
    nodes = list(filter(mixed, net.nodes))
    wide: dict[Wire, Wire] = {}
    for node in nodes:
        for k, wire in enumerate(node.outputs):
            if wire.number is None:
                node.outputs[k] = wide[wire] = wire.twin(number=np.float64)
                wide[wire].source = node
                net.add(node.name, Recode(), [wide[wire]], [wire])
    for node in nodes:
        for wire in node.inputs:
            if wire.number is None and wire not in wide:
                wide[wire] = wire.twin(number=np.float64)
                net.add(node.name, Recode(), [wire], [wide[wire]])
        net.rewire(node, [wide.get(wire, wire) for wire in node.inputs])
    for wire, twin in wide.items():
        net.note_image(wire, COPY, [twin])
    if wide:
        net.prune()
