"""Fuse finite linear maps by multiplying their sparse matrices.

This one rule turns ↑L, filter, ↓M into a polyphase kernel, drawn polyphase branches back into one
filter, and framer, window and fold into a single pass.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blocks.model import Linear, Op, Terms, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, is_loop, matrix
from flow._ir.queries import private
from flow._passes.optimize.product import MOST_TERMS, product
from flow._passes.optimize.sums import crossable
from flow._passes.pipeline import Settings

_SMALL_PAST = 1024  # numbers
_MOST_DERIVED = 1 << 22  # products that it may take to work out the past of a wire that is gone
_PASS_COST = 2  # of writing a number to a wire and reading it back, in multiplications


def size_of(node: Node[Op] | None) -> int:
    """About how many terms a node's matrix has; more than the limit if it cannot be fused."""
    if node is None or node.outputs[0].number is np.int64:  # a product of weights might not be exact
        return MOST_TERMS + 1
    if isinstance(node.item, Linear):
        return len(node.item.matrix.row)
    if type(node.item) is WeightedSum:
        return len(node.item.parts) * max(shape.elements for shape in (*node.reads, *node.writes))
    return MOST_TERMS + 1


def _routes(node: Node[Op]) -> bool:
    op = node.item
    if isinstance(op, WeightedSum):
        return op.copies and size_of(node) <= MOST_TERMS
    return isinstance(op, Linear) and op.matrix.routes


def _period(node: Node[Op]) -> int:
    return node.item.matrix.up if isinstance(node.item, Linear) else 1


def _flow(wire: Wire) -> float:
    return float(wire.rate) * wire.shape.elements


def _skips(node: Node[Op], wire: Wire) -> bool:
    """Whether a node is alone in reading a wire, and has no use for some of it."""
    if type(node.item) is not Linear or len(wire.readers) > 1 or node.inputs.count(wire) > 1:
        return False
    terms, read = node.item.matrix, node.inputs.index(wire)
    return bool(np.count_nonzero(terms.read == read) < terms.strides[read])


def fuse_linear(net: Lowered, settings: Settings) -> None:
    def discarding(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
        return _routes(node) and _flow(node.outputs[0]) < _flow(wire) and private(node, wire)

    def across(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
        if not crossable(wire) or wire in source.inputs or not _skips(node, wire):
            return False
        past = node.item.history(node.inputs.index(wire))
        return _routes(source) or past * size_of(source) <= _MOST_DERIVED * _period(source)

    def discard(node: Node[Op]) -> None:
        """Take in what comes before a decimator, and go on through any delays to the filters behind them."""
        rule(discarding)(node)
        item = None
        while settings.cross_delays and node.item is not item:
            item = node.item
            rule(across)(node)

    def moving(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
        return _routes(source)

    def adjacent(node: Node[Op], wire: Wire, source: Node[Op]) -> bool:
        return Linear in (type(node.item), type(source.item)) and private(node, wire)

    def rule(wanted: Callable[[Node[Op], Wire, Node[Op]], bool]) -> Callable[[Node[Op]], str | None]:
        def fuse(node: Node[Op]) -> None:
            sources = {wire: wire.source for wire in node.inputs if wire.source and wire.source is not node}
            chosen = {w: s for w, s in sources.items() if wanted(node, w, s) and size_of(s) <= MOST_TERMS}
            if not chosen or size_of(node) > MOST_TERMS:
                return None
            # Like branches go in together or not at all: apart, they could not share their loads.
            left = {(*source.inputs, size_of(source)) for w, source in sources.items() if w not in chosen}
            chosen = {w: s for w, s in chosen.items() if _routes(s) or (*s.inputs, size_of(s)) not in left}
            if chosen and not _fuse(net, node, chosen) and 1 < len(chosen) <= 8:
                for wire, source in chosen.items():
                    _fuse(net, node, {wire: source})

        return fuse

    def drop_copy(node: Node[Op]) -> None:
        if not isinstance(node.item, Linear) or node.reads != node.writes or not _routes(node):
            return None
        terms, (x,), (y,) = node.item.matrix, node.inputs, node.outputs
        if (
            x.rate != y.rate
            or y in net.kept
            or len(terms.row) != terms.rows
            or (terms.row != terms.column).any()
        ):
            return None
        net.note_image(y, node.item, [x])
        net.redirect(y, x)
        net.remove(node)

    # A decimator must go into the filter before it, and an interpolator into the one after it,
    # before either is swallowed by its other neighbor.
    net.sort()
    apply_rule(net, discard)
    for wanted in moving, adjacent:
        apply_rule(net, rule(wanted))
    apply_rule(net, drop_copy)
    net.prune()


def _past(terms: Terms) -> int:
    return sum(memory.history * size for memory, size in zip(terms.memory, terms.in_elements, strict=True))


def _fuse(net: Lowered, node: Node[Op], sources: dict[Wire, Node[Op]]) -> bool:
    """Replace the wires in `sources` by their definitions, if that makes less work."""
    outer = matrix(node)
    inner = {wire: matrix(source) for wire, source in sources.items()}
    fused = product(outer, node.inputs, {w: (inner[w], s.inputs) for w, s in sources.items()})
    if fused is None:
        return False
    terms, inputs = fused

    def work(terms: Terms, wire: Wire) -> float:
        return float(wire.rate) * len(terms.row) / terms.up

    saved = sum(work(inner[wire], wire) + _PASS_COST * _flow(wire) for wire in inner)
    if work(terms, node.outputs[0]) > 1.000001 * (work(outer, node.outputs[0]) + saved):
        return False
    # A decimator fused into a long filter after it would keep that filter's past at the high rate.
    if _past(terms) > 4 * sum(map(_past, (outer, *inner.values()))) + _SMALL_PAST:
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


def share_inputs(net: Lowered, settings: Settings) -> None:
    """Make one node of scalar branches that filter the same wires at the same rates."""
    families: dict[tuple[object, ...], list[Node[Op]]] = {}
    family_of = {}
    for node in (group[0] for group in net.components() if not is_loop(group)):
        op, y = node.item, node.outputs[0]
        if size_of(node) > MOST_TERMS or y.shape.lanes > 1 or not node.inputs or len(node.outputs) > 1:
            continue
        if type(op) is Linear or (isinstance(op, WeightedSum) and 4 <= len(op.parts) <= 128):
            period = (op.matrix.up, op.matrix.down) if isinstance(op, Linear) else None
            family_of[node] = families.setdefault((*node.inputs, y.rate, y.number, period), [])
            family_of[node].append(node)

    def merge(node: Node[Op]) -> None:
        family = family_of.get(node, [])
        if len(family) < 2:
            return None
        maps = [matrix(member) for member in family]
        starts = np.cumsum([0] + [terms.rows for terms in maps])
        fields = [(t.row + start, t.read, t.column, t.weight) for t, start in zip(maps, starts, strict=False)]
        row, read, column, weight = map(np.concatenate, zip(*fields, strict=True))
        layout = maps[0].up, maps[0].down, tuple(t.out_elements[0] for t in maps), maps[0].in_elements
        node.item = Linear(Terms(row, read, column, weight, *layout))
        for member in family[1:]:
            node.outputs += member.outputs
            member.outputs[0].source = node
            node.absorb(member)
            net.remove(member)

    apply_rule(net, merge)
