"""Keep the lanes of a wire apart where they are read with different long delays.

Side by side in memory, each lane would have to be picked out of a stretch of its own.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Linear, Op, Shape, Terms
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, matrix
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.pipeline import Settings

_MOST_LANES = 128
_FAR = 16  # samples between the delays of two lanes


def split_lanes(net: Lowered, settings: Settings) -> None:
    for wire in net.wires():
        source = wire.source
        if source is None or wire.exported or not 1 < wire.shape.lanes <= _MOST_LANES:
            continue
        linear = all(size_of(node) <= MOST_TERMS for node in (source, *wire.readers))
        if linear and len(source.outputs) == 1 and any(_staggered(node, wire) for node in wire.readers):
            _split(net, wire, source)


def _staggered(node: Node[Op], wire: Wire) -> bool:
    if not isinstance(node.item, Linear):
        return False
    terms = node.item.matrix
    index, element = np.divmod(terms.column[terms.read == node.inputs.index(wire)], wire.shape.elements)
    newest = np.full(wire.shape.elements, index.min(initial=0) - 1)
    np.maximum.at(newest, element, index)
    return bool(len(index) and np.ptp(newest[np.unique(element)]) > _FAR)


def _split(net: Lowered, wire: Wire, source: Node[Op]) -> None:
    parts, count = 1 + wire.shape.complex, wire.shape.lanes
    lanes = [wire.twin(name=f"{wire.name}[{k}]", shape=Shape(None, wire.shape.complex)) for k in range(count)]
    for node in list(wire.readers):
        terms = matrix(node)
        inputs = [other for other in dict.fromkeys(node.inputs) if other is not wire]
        mine = np.array([other is wire for other in node.inputs])[terms.read]
        index, element = np.divmod(terms.column, wire.shape.elements)
        place = np.array([0 if other is wire else inputs.index(other) for other in node.inputs])
        used, read = np.unique(
            np.where(mine, len(inputs) + element // parts, place[terms.read]), return_inverse=True
        )
        column = np.where(mine, index * parts + element % parts, terms.column)
        down = [terms.down[node.inputs.index(other)] for other in (*inputs, *[wire] * count)]
        inputs = [(inputs + lanes)[k] for k in used]
        layout = tuple(down[k] for k in used), terms.out_elements, tuple(w.shape.elements for w in inputs)
        node.item = Linear(Terms(terms.row, read, column, terms.weight, terms.up, *layout, terms.tunable))
        net.rewire(node, inputs)
    terms = matrix(source)
    phase, element = np.divmod(terms.row, wire.shape.elements)
    row = (element // parts * terms.up + phase) * parts + element % parts
    layout = terms.down, (parts,) * count, terms.in_elements
    source.item = Linear(Terms(row, terms.read, terms.column, terms.weight, terms.up, *layout, terms.tunable))
    source.outputs = lanes
    for lane in lanes:
        lane.source = source
    each = np.arange(count)
    net.note_image(
        wire, Linear(Terms.of([lane.shape for lane in lanes], wire.shape, each, 0, 0, read=each)), lanes
    )
