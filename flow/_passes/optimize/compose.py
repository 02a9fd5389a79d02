"""Fuse finite linear maps by multiplying their sparse matrices.

This one rule turns ↑L, filter, ↓M into a polyphase kernel, drawn polyphase branches back into one
filter, and framer, window and fold into a single pass.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blocks.model import Linear, Op, Terms
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, matrix
from flow._ir.queries import private
from flow._ir.sums import as_map, fusable_matrix
from flow._passes.optimize.product import MOST_TERMS, product
from flow._passes.optimize.sums import SMALL_PAST, crossable
from flow._passes.pipeline import Settings

_MOST_DERIVED = 1 << 22  # products that it may take to work out the past of a wire that is gone
_PASS_COST = 2  # of writing a number to a wire and reading it back, in multiplications
_MOST_TRIED_SINGLY = 8  # inputs that are tried one by one when they cannot all be fused together
_PAST_GROWTH = 4  # how many times as much as its factors a product may remember
_TIE = 1.000001  # equal amounts of work may differ by a rounding error

_Wanted = Callable[[Node[Op], Wire, Node[Op]], bool]
"""Says whether a node should take in one of its inputs, given the node that writes that."""


def size_of(node: Node[Op] | None) -> int:
    """About how many terms a node's matrix has; more than `MOST_TERMS` if it cannot be fused."""
    op = as_map(node)
    if node is None or op is None or not op.fusable:
        return MOST_TERMS + 1
    if node.outputs[0].number is np.int64:  # a product of weights might not be exact
        return MOST_TERMS + 1
    return op.size(node.reads, node.writes)


def is_fusable(node: Node[Op] | None) -> bool:
    """Whether a node is a linear map that may be multiplied with others, and small enough for that."""
    return size_of(node) <= MOST_TERMS


def fuse_linear(net: Lowered, settings: Settings) -> None:
    """Multiply neighboring maps together wherever that makes less work."""

    def fuse_into_decimator(node: Node[Op]) -> None:
        """Take in what comes before a decimator, and go on through any delays to the filters behind them."""
        _fuse_sources(net, node, _is_discarded)
        before = None
        while settings.cross_delays and node.item is not before:
            before = node.item
            _fuse_sources(net, node, _is_skipped_across_delay)

    # A decimator must go into the filter before it, and an interpolator into the one after it,
    # before either is swallowed by its other neighbor.
    net.sort()
    apply_rule(net, fuse_into_decimator)
    apply_rule(net, lambda node: _fuse_sources(net, node, _is_only_moved))
    apply_rule(net, lambda node: _fuse_sources(net, node, _is_beside_matrix))
    apply_rule(net, lambda node: drop_identity(net, node))
    net.prune()


def _is_discarded(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
    """Whether the node only picks some of the wire's numbers, and the rest are never needed."""
    return routes(node) and flow_of(node.outputs[0]) < flow_of(wire) and private(node, wire)


def _is_skipped_across_delay(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
    """Whether the node has no use for some of the wire, whose past could be worked out if it were gone."""
    terms, op = fusable_matrix(node), as_map(source)
    if terms is None or op is None or not crossable(wire) or wire in source.inputs:
        return False
    if len(wire.readers) > 1 or node.inputs.count(wire) > 1:
        return False
    read = node.inputs.index(wire)
    if np.count_nonzero(terms.read == read) >= terms.strides[read]:
        return False
    return routes(source) or node.item.history(read) * size_of(source) <= _MOST_DERIVED * op.period


def _is_only_moved(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
    return routes(source)


def _is_beside_matrix(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
    """Two plain sums are left alone, since `collect_sums` has already joined those that gain by it."""
    return bool(fusable_matrix(node) or fusable_matrix(source)) and private(node, wire)


def routes(node: Node[Op]) -> bool:
    """Whether a node only moves samples about, and may be fused."""
    op = as_map(node)
    return op is not None and op.routes and is_fusable(node)


def flow_of(wire: Wire) -> float:
    """Real numbers per unit of time."""
    return float(wire.rate) * wire.shape.elements


def _fuse_sources(net: Lowered, node: Node[Op], wanted: _Wanted) -> None:
    """Let a node take in those of its inputs that are `wanted`."""
    sources = {wire: wire.source for wire in node.inputs if wire.source and wire.source is not node}
    chosen = {wire: source for wire, source in sources.items() if wanted(node, wire, source)}
    chosen = {wire: source for wire, source in chosen.items() if is_fusable(source)}
    if not chosen or not is_fusable(node):
        return

    def likeness(source: Node[Op]) -> tuple[object, ...]:
        return *source.inputs, size_of(source)

    # Like branches go in together or not at all: apart, they could not share their loads.
    left_out = {likeness(source) for wire, source in sources.items() if wire not in chosen}
    chosen = {x: source for x, source in chosen.items() if routes(source) or likeness(source) not in left_out}
    if chosen and not _fuse(net, node, chosen) and 1 < len(chosen) <= _MOST_TRIED_SINGLY:
        for wire, source in chosen.items():
            _fuse(net, node, {wire: source})


def _fuse(net: Lowered, node: Node[Op], sources: dict[Wire, Node[Op]]) -> bool:
    """Replace the wires in `sources` by their definitions, if that makes less work. Say whether it did."""
    outer = matrix(node)
    inner = {wire: matrix(source) for wire, source in sources.items()}
    fused = product(outer, node.inputs, {x: (inner[x], source.inputs) for x, source in sources.items()})
    if fused is None:
        return False
    terms, inputs = fused
    saved = sum(_work(inner[wire], wire) + _PASS_COST * flow_of(wire) for wire in inner)
    if _work(terms, node.outputs[0]) > _TIE * (_work(outer, node.outputs[0]) + saved):
        return False
    # A decimator fused into a long filter after it would keep that filter's past at the high rate.
    if _past(terms) > _PAST_GROWTH * sum(map(_past, (outer, *inner.values()))) + SMALL_PAST:
        return False
    remembered = {wire for wire, memory in zip(node.inputs, outer.memory, strict=True) if memory.history}
    node.item = Linear(terms)
    net.rewire(node, inputs)
    for wire, source in sources.items():
        if inner[wire].routes:
            net.note_image(wire, Linear(inner[wire]), source.inputs)
        elif wire in remembered:
            net.crossed.add(wire)
        node.absorb(source)
        if not wire.readers and not wire.exported:
            net.remove(source)
    return True


def _work(terms: Terms, output: Wire) -> float:
    """Products per unit of time."""
    return float(output.rate) * len(terms.row) / terms.up


def _past(terms: Terms) -> int:
    """Real numbers remembered."""
    return sum(memory.history * size for memory, size in zip(terms.memory, terms.in_elements, strict=True))


def drop_identity(net: Lowered, node: Node[Op]) -> None:
    """Remove a matrix that gives just what it is given."""
    terms = fusable_matrix(node)
    if terms is None or node.reads != node.writes or not routes(node):
        return
    (x,), (y,) = node.inputs, node.outputs
    is_identity = x.rate == y.rate and len(terms.row) == terms.rows and (terms.row == terms.column).all()
    if is_identity and y not in net.kept:
        net.note_image(y, node.item, [x])
        net.redirect(y, x)
        net.remove(node)
