"""Sum the few outputs of a transform that are read, instead of computing them all."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocks.model import Array, Carrier, Linear, Op, Shape, Terms, Transform
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, matrix
from flow._ir.queries import remembers
from flow._ir.sums import fusable_matrix
from flow._passes.optimize.compose import fuse_linear
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.pipeline import Settings

_PRODUCTS_PER_WEIGHT = 4  # real ones, for a complex weight on a complex sample


def prune_transforms(net: Lowered, settings: Settings) -> None:
    """Make a matrix of each such transform, and fuse it with its neighbors."""

    def prune(node: Node[Op]) -> str | None:
        op = node.item
        if not isinstance(op, Transform) or (lanes := _lanes_read(net, node.outputs[0])) is None:
            return None
        most = min(settings.costs.outputs_worth(op), MOST_TERMS // (_PRODUCTS_PER_WEIGHT * op.size))
        if not 0 < len(lanes) <= most:
            return None
        _narrow(net, node, lanes)
        rows, columns = np.ogrid[: len(lanes), : node.reads[0].lanes]
        weights = _weights(op, lanes[:, None], columns)
        node.item = Linear(Terms.of(node.reads, node.writes[0], rows, 0, columns, weights))
        return node.name

    apply_rule(net, lambda node: _select_before_mixing(net, node))
    if apply_rule(net, prune):
        fuse_linear(net, settings)


def _select_before_mixing(net: Lowered, node: Node[Op]) -> None:
    """Let a mixer after a transform take only the lanes that are read, which shows the rest to be unused."""
    op = node.item
    if not isinstance(op, Carrier) or not op.mixes:
        return
    (x,), (y,) = node.inputs, node.outputs
    if x.source is None or not isinstance(x.source.item, Transform):
        return
    lanes = _lanes_read(net, y)
    if lanes is None or not 0 < len(lanes) < x.shape.lanes:
        return
    chosen = x.twin(name=f"{x.name}, in part", shape=Shape(len(lanes), x.shape.complex))
    net.add(node.name, Linear(Terms.of([x.shape], chosen.shape, range(len(lanes)), 0, lanes)), [x], [chosen])
    net.rewire(node, [chosen])
    node.item = Carrier([op.cycles[k] for k in lanes], [op.phases[k] for k in lanes], mixes=True)
    _narrow(net, node, lanes)


def _lanes_read(net: Lowered, wire: Wire) -> Array | None:
    """The lanes of a wire that are read; None if all may be needed, as they are for a checkpoint."""
    if wire.exported or wire in net.kept or not wire.readers:
        return None
    elements = []
    for node in wire.readers:
        terms = fusable_matrix(node)
        if terms is None or remembers(node, wire):
            return None
        elements.append(terms.column[_reading(node, terms, wire)] % wire.shape.elements)
    return np.flatnonzero(np.bincount(np.concatenate(elements) // (1 + wire.shape.complex)))


def _reading(node: Node[Op], terms: Terms, wire: Wire) -> Array:
    """For each of a node's terms, whether it reads this wire."""
    return np.asarray(np.array([other is wire for other in node.inputs])[terms.read])


def _narrow(net: Lowered, node: Node[Op], lanes: Array) -> None:
    """Give a node an output of only these lanes, and let its readers find them there."""
    (wide,) = node.outputs
    narrow = wide.twin(shape=Shape(len(lanes), wide.shape.complex))
    node.outputs, narrow.source = [narrow], node
    parts = 1 + wide.shape.complex
    for reader in list(wide.readers):
        terms = matrix(reader)
        sample, element = np.divmod(terms.column, wide.shape.elements)
        lane, part = np.divmod(element, parts)
        moved = sample * narrow.shape.elements + np.searchsorted(lanes, lane) * parts + part
        column = np.where(_reading(reader, terms, wide), moved, terms.column)
        net.rewire(reader, [narrow if other is wide else other for other in reader.inputs])
        in_elements = tuple(x.elements for x in reader.reads)
        reader.item = Linear(dataclasses.replace(terms, column=column, in_elements=in_elements))


def _weights(op: Transform, k: Array, n: Array) -> Array:
    """The weight of input n in output k."""
    if op.kind == "dct4":
        eighths = (2 * k + 1) * (2 * n + 1) % (8 * op.size)
        return np.asarray(2 * op.scale * np.cos(np.pi / 4 / op.size * eighths))
    # Whole quarter turns are taken out, so that weights of 0 and ±1 are exact.
    quarters, rest = np.divmod(4 * (k * n % op.size), op.size)
    turn = np.exp(0.5j * np.pi / op.size * rest) * np.array([1, 1j, -1, -1j])[quarters]
    stands_for_two_bins = (op.kind == "irfft") & (2 * n % op.size != 0)
    is_inverse = op.kind.startswith("i")
    return np.asarray(op.scale * np.where(stands_for_two_bins, 2, 1) * (turn if is_inverse else turn.conj()))
