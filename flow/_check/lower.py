"""Replace each checked block by its equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from blocks import Block
from blocks.model import Equation, Shape
from flow._errors import blaming
from flow._ir.lowered import Lowered
from flow._ir.net import Net, Wire


def lower(blocks: Net[Block], instead: Mapping[str, list[Equation]] | None = None) -> Lowered:
    """One node per equation, named after its block, whose own may be given `instead`. Nothing is pruned."""
    net = Lowered(blocks.name)
    twin = {wire: Wire(wire.name, wire.rate, wire.shape) for wire in blocks.wires()}
    for node in blocks.nodes:
        local = {f"x{k}": twin[wire] for k, wire in enumerate(node.inputs)}
        local.update({f"y{k}": twin[wire] for k, wire in enumerate(node.outputs)})
        model = node.outputs[0]
        with blaming(node.name):
            equations = (instead or {}).get(node.name) or node.item.equations(node.reads)
        for op, reads, writes, shapes in equations:
            for name in (*reads, *writes):
                if name not in local:
                    local[name] = Wire(f"{node.name}:{name}", model.rate, shapes.get(name, model.shape))
            net.add(node.name, op, [local[name] for name in reads], [local[name] for name in writes])
        if len(equations) > 1 and _recursive(equations):
            for wire in list(local.values())[len(node.inputs) + len(node.outputs) :]:
                wire.number = np.float64
        if "state" in local:
            local["state"].number = np.float64
            net.states.add(local["state"])
    net.registers = set(net.states)
    net.inputs = {name: twin[wire] for name, wire in blocks.inputs.items()}
    net.labels = {name: twin[wire] for name, wire in blocks.labels.items()}
    for name, wire in blocks.outputs.items():
        net.export(name, twin[wire])
    return net


def wire_shapes(
    equations: Sequence[Equation], inputs: Sequence[Shape], outputs: Sequence[Shape]
) -> dict[str, Shape]:
    """Return the shape that `lower` gives each wire of a block that has such `inputs` and `outputs`."""
    shapes = {f"x{k}": shape for k, shape in enumerate(inputs)}
    shapes |= {f"y{k}": shape for k, shape in enumerate(outputs)}
    for equation in equations:
        for wire in (*equation.reads, *equation.writes):
            shapes.setdefault(wire, equation.shapes.get(wire, outputs[0]))
    return shapes


def _recursive(equations: Sequence[Equation]) -> bool:
    """Whether some equation reads a wire that is written only by itself or by a later one."""
    ahead: set[str] = set()
    for _, reads, writes, _ in reversed(equations):
        ahead.update(writes)
        if ahead.intersection(reads):
            return True
    return False
