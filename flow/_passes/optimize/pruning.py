"""Sum the few outputs of a transform that are read, instead of computing them all."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocks.model import Array, Carrier, Linear, Op, Shape, Terms, Transform
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule
from flow._passes.optimize.compose import fuse_linear
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.pipeline import Settings


def prune_transforms(net: Lowered, settings: Settings) -> None:
    """Make a matrix of each such transform, and fuse it with its neighbors."""
    pruned = []

    def select_before_mixing(node: Node[Op]) -> None:
        op, x, y = node.item, next(iter(node.inputs), None), node.outputs[0]
        if not (
            isinstance(op, Carrier) and op.mixes and x and x.source and isinstance(x.source.item, Transform)
        ):
            return None
        lanes = _lanes_read(net, y)
        if lanes is None or not 0 < len(lanes) < x.shape.lanes:
            return None
        chosen = x.twin(name=f"{x.name}, in part", shape=Shape(len(lanes), x.shape.complex))
        net.add(
            node.name, Linear(Terms.of([x.shape], chosen.shape, range(len(lanes)), 0, lanes)), [x], [chosen]
        )
        net.rewire(node, [chosen])
        cycles, phases = ([values[k % len(values)] for k in lanes] for values in (op.cycles, op.phases))
        node.item = Carrier(cycles, phases, True)
        _narrow(net, node, lanes)

    def prune(node: Node[Op]) -> None:
        op = node.item
        if not isinstance(op, Transform) or (lanes := _lanes_read(net, node.outputs[0])) is None:
            return None
        if not 0 < len(lanes) <= min(settings.costs.outputs_worth(op), MOST_TERMS // (4 * op.size)):
            return None
        _narrow(net, node, lanes)
        rows, columns = np.ogrid[: len(lanes), : node.reads[0].lanes]
        weights = _weights(op, lanes[:, None], columns)
        node.item = Linear(Terms.of(node.reads, node.writes[0], rows, 0, columns, weights))
        pruned.append(node)

    apply_rule(net, select_before_mixing)
    apply_rule(net, prune)
    if pruned:
        fuse_linear(net, settings)


def _narrow(net: Lowered, node: Node[Op], lanes: Array) -> None:
    """Give a node an output of only these lanes."""
    (y,) = node.outputs
    few = y.twin(name=y.name, shape=Shape(len(lanes), y.shape.complex))
    node.outputs, few.source = [few], node
    for reader in list(y.readers):
        _read_instead(net, reader, y, few, lanes)


def _lanes_read(net: Lowered, wire: Wire) -> Array | None:
    """None if they may all be needed, which includes being remembered for a checkpoint."""
    if wire.exported or wire in net.kept or not wire.readers:
        return None
    read = []
    for node in wire.readers:
        reads = [k for k, other in enumerate(node.inputs) if other is wire]
        if type(node.item) is not Linear or any(map(node.item.history, reads)):
            return None
        terms = node.item.matrix
        read.append(terms.column[np.isin(terms.read, reads)] % wire.shape.elements)
    return np.unique(np.concatenate(read) // (1 + wire.shape.complex))


def _weights(op: Transform, k: Array, n: Array) -> Array:
    """The weight of input n in output k."""
    if op.kind == "dct4":
        return np.asarray(
            2 * op.scale * np.cos(np.pi / 4 / op.size * ((2 * k + 1) * (2 * n + 1) % (8 * op.size)))
        )
    quarters, rest = np.divmod(4 * (k * n % op.size), op.size)
    turn = np.exp(0.5j * np.pi / op.size * rest) * np.array([1, 1j, -1, -1j])[quarters]
    twice = (op.kind == "irfft") & (2 * n % op.size != 0)
    return np.asarray(op.scale * (1 + twice) * (turn if op.kind.startswith("i") else turn.conj()))


def _read_instead(net: Lowered, node: Node[Op], wire: Wire, few: Wire, lanes: Array) -> None:
    assert isinstance(node.item, Linear)
    terms, parts = node.item.matrix, 1 + wire.shape.complex
    index, element = np.divmod(terms.column, wire.shape.elements)
    moved = index * few.shape.elements + np.searchsorted(lanes, element // parts) * parts + element % parts
    column = np.where(np.array([other is wire for other in node.inputs])[terms.read], moved, terms.column)
    net.rewire(node, [few if other is wire else other for other in node.inputs])
    elements = tuple(other.shape.elements for other in node.inputs)
    node.item = Linear(dataclasses.replace(terms, column=column, in_elements=elements))
