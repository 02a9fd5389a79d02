"""Plan how to work out the past of the drawn wires that were lost when arithmetic crossed a delay.

The drawn operations are applied again, to a longer past of the wires that are still held.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import networkx as nx

from blocks.model import Carrier, Linear, Op, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire


class Recipe(NamedTuple):
    """The last `depth` samples of `wire` follow from `op`, as drawn."""

    wire: Wire
    depth: int
    op: Op
    inputs: tuple[Wire, ...]


Drawn = Mapping[Wire, tuple[Op, tuple[Wire, ...]]]


def as_drawn(net: Lowered) -> Drawn:
    """The operations that could be applied again, noted before the optimizer changes them."""
    return {
        node.outputs[0]: (node.item, tuple(node.inputs))
        for node in net.nodes
        if isinstance(node.item, WeightedSum | Linear | Carrier) and len(node.outputs) == 1
    }


def plan(net: Lowered, drawn: Drawn, state: Mapping[Wire, int]) -> tuple[list[Recipe], dict[Wire, int]]:
    """The recipes in signal order, and the past that they need of wires that are held; `net` now keeps it."""
    if not net.crossed:
        return [], {}
    live = set(net.wires())
    copied: dict[Wire, list[Wire]] = {}
    for wire, images in net.images.items():
        for source in (source for image in images for source in image.sources if wire not in live):
            copied.setdefault(source, []).append(wire)
    lost = _closure(net.crossed, copied)

    def derived(wire: Wire) -> bool:
        if wire in live or wire not in drawn:
            return False
        op = drawn[wire][0]
        routes = op.copies if isinstance(op, WeightedSum) else isinstance(op, Linear) and op.matrix.routes
        return wire in lost or routes or wire not in net.images

    depth = {wire: n for wire, n in state.items() if n and wire in lost and derived(wire)}
    found = _closure(depth, {wire: inputs for wire, (_, inputs) in drawn.items() if derived(wire)})
    nodes = [
        Node(w.name, op, list(inputs), [w]) for w, (op, inputs) in drawn.items() if w in found and derived(w)
    ]
    recipes = []
    for node in reversed(_in_order(nodes)):
        (y,) = node.outputs
        if y in depth:
            recipes.append(Recipe(y, depth[y], node.item, tuple(node.inputs)))
            for read, x in enumerate(node.inputs):
                depth[x] = max(depth.get(x, 0), _needed(node.item, read, x, y, depth[y]))
    for recipe in recipes:
        del depth[recipe.wire]
    _keep(net, live, depth)
    return recipes[::-1], depth


def _closure(start: Iterable[Wire], after: Mapping[Wire, Iterable[Wire]]) -> set[Wire]:
    found = set(start)
    todo = list(found)
    while todo:
        new = set(after.get(todo.pop(), ())) - found
        found |= new
        todo += new
    return found


def _in_order(nodes: list[Node[Op]]) -> list[Node[Op]]:
    """Those that are on no cycle, each after the ones that it reads."""
    maker = {node.outputs[0]: node for node in nodes}
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from((maker[x], node) for node in nodes for x in node.inputs if x in maker)
    condensed = nx.condensation(graph)
    groups = [condensed.nodes[k]["members"] for k in nx.topological_sort(condensed)]
    return [node for group in groups for node in group if len(group) == 1 and not graph.has_edge(node, node)]


def _needed(op: Op, read: int, x: Wire, y: Wire, depth: int) -> int:
    """The past of `x` that goes into the last `depth` samples of `y`."""
    return math.ceil(depth * x.rate / y.rate) + op.history(read) + (x.rate != y.rate)


def _keep(net: Lowered, live: set[Wire], depths: Mapping[Wire, int]) -> None:
    todo = list(depths.items())
    while todo:
        wire, depth = todo.pop()
        if wire in live and wire not in net.registers:
            net.kept[wire] = max(depth, net.kept.get(wire, 0))
            continue
        for op, sources in net.images.get(wire, ()):
            todo += [(x, _needed(op, read, x, wire, depth)) for read, x in enumerate(sources)]
