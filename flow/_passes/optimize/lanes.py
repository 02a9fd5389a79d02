"""Keep the lanes of a wire apart where they are read with different long delays.

Side by side in memory, each lane would have to be picked out of a stretch of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from blocks.model import Linear, Op, Shape, Terms
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, matrix
from flow._ir.sums import fusable_matrix
from flow._passes.optimize.compose import is_fusable
from flow._passes.pipeline import Settings

_MOST_LANES = 128
_FAR = 16  # samples between the delays of two lanes


def split_lanes(net: Lowered, settings: Settings) -> None:
    """Make a scalar wire of each lane of such a wire, if only linear maps write and read it."""
    for wire in net.wires():
        source = wire.source
        if source is None or wire.exported or not 1 < wire.shape.lanes <= _MOST_LANES:
            continue
        linear = all(is_fusable(node) for node in (source, *wire.readers))
        if linear and len(source.outputs) == 1 and any(_staggered(node, wire) for node in wire.readers):
            _split(net, wire, source)


def _staggered(node: Node[Op], wire: Wire) -> bool:
    """Whether the newest samples that a node reads of a wire's lanes lie far apart."""
    terms = fusable_matrix(node)
    if terms is None:
        return False
    sample, element = np.divmod(terms.column[terms.read == node.inputs.index(wire)], wire.shape.elements)
    newest = np.full(wire.shape.elements, sample.min(initial=0) - 1)
    np.maximum.at(newest, element, sample)
    return bool(len(sample) and np.ptp(newest[np.unique(element)]) > _FAR)


def _split(net: Lowered, wire: Wire, source: Node[Op]) -> None:
    scalar, count = Shape(None, wire.shape.complex), wire.shape.lanes
    lanes = [wire.twin(name=f"{wire.name}[{k}]", shape=scalar) for k in range(count)]
    for node in list(wire.readers):
        _read_lanes(net, node, wire, lanes)
    terms = matrix(source)
    phase, element = np.divmod(terms.row, wire.shape.elements)
    lane, part = np.divmod(element, scalar.elements)
    row = (lane * terms.up + phase) * scalar.elements + part
    source.item = Linear(dataclasses.replace(terms, row=row, out_elements=(scalar.elements,) * count))
    source.outputs = lanes
    for output in lanes:
        output.source = source
    each = np.arange(count)
    net.note_image(wire, Linear(Terms.of([scalar] * count, wire.shape, each, 0, 0, read=each)), lanes)


def _read_lanes(net: Lowered, node: Node[Op], wire: Wire, lanes: Sequence[Wire]) -> None:
    """Let a node read those of the scalar `lanes` that it needs, in place of `wire`."""
    terms, parts = matrix(node), lanes[0].shape.elements
    others = [other for other in dict.fromkeys(node.inputs) if other is not wire]
    down = dict(zip(node.inputs, terms.down, strict=True))
    down |= dict.fromkeys(lanes, down[wire])
    reads_wire = np.array([other is wire for other in node.inputs])[terms.read]
    sample, element = np.divmod(terms.column, wire.shape.elements)
    lane, part = np.divmod(element, parts)
    # Number the candidates: first the other inputs, then the lanes.
    other_number = np.array([0 if other is wire else others.index(other) for other in node.inputs])
    candidate = np.where(reads_wire, len(others) + lane, other_number[terms.read])
    used, read = np.unique(candidate, return_inverse=True)
    inputs = [[*others, *lanes][k] for k in used]
    node.item = Linear(
        dataclasses.replace(
            terms,
            read=read,
            column=np.where(reads_wire, sample * parts + part, terms.column),
            down=tuple(down[x] for x in inputs),
            in_elements=tuple(x.shape.elements for x in inputs),
        )
    )
    net.rewire(node, inputs)
