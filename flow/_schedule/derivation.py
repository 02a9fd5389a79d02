"""Plan how to work out the past of the drawn wires that were lost when arithmetic crossed a delay.

The drawn operations are applied again, to a longer past of the wires that are still held.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from blocks.model import Carrier, Formula, LinearMap, Op
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, components, is_loop
from flow._ir.queries import reachable


class Recipe(NamedTuple):
    """The last `depth` samples of `wire` follow from `op`, as drawn."""

    wire: Wire
    depth: int
    op: Op
    inputs: tuple[Wire, ...]


Drawn = Mapping[Wire, Node[Op]]


def as_drawn(net: Lowered) -> Drawn:
    """The operations that could be applied again, noted before the optimizer changes them."""
    return {
        node.outputs[0]: Node(node.name, node.item, list(node.inputs), list(node.outputs))
        for node in net.nodes
        if isinstance(node.item, LinearMap | Carrier | Formula) and len(node.outputs) == 1
    }


def plan(net: Lowered, drawn: Drawn, state: Mapping[Wire, int]) -> tuple[list[Recipe], dict[Wire, int]]:
    """Plan for the `state` of the drawn wires, and have `net` keep the past that the plan starts from.

    Returns the recipes in signal order, and how many samples they need of each wire that is held.
    """
    if not net.crossed:
        return [], {}
    live = set(net.wires())
    copied: dict[Wire, list[Wire]] = {}
    for wire, images in net.images.items():
        for source in (source for image in images for source in image.sources if wire not in live):
            copied.setdefault(source, []).append(wire)
    lost = reachable(net.crossed, lambda wire: copied.get(wire, ()))

    def derived(wire: Wire) -> bool:
        """Whether to work a wire out from its drawn operation, rather than look for a copy of it."""
        if wire in live or wire not in drawn:
            return False
        op = drawn[wire].item
        routes = isinstance(op, LinearMap) and op.routes
        return wire in lost or routes or wire not in net.images

    depth = {wire: n for wire, n in state.items() if n and wire in lost and derived(wire)}
    needed = reachable(depth, lambda wire: drawn[wire].inputs if derived(wire) else ())
    nodes = [node for wire, node in drawn.items() if wire in needed and derived(wire)]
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


def _in_order(nodes: list[Node[Op]]) -> list[Node[Op]]:
    """Those that are on no cycle, each after the ones that it reads."""
    return [group[0] for group in components(nodes, lambda node: node.inputs) if not is_loop(group)]


def _needed(op: Op, read: int, x: Wire, y: Wire, depth: int) -> int:
    """The past of `x` that goes into the last `depth` samples of `y`."""
    out_of_step = 1 if x.rate != y.rate else 0  # the last samples of the two may not be at one time
    return math.ceil(depth * x.rate / y.rate) + op.history(read) + out_of_step


def _keep(net: Lowered, live: set[Wire], depths: Mapping[Wire, int]) -> None:
    """Have the net keep so much of each wire's past, on the wire itself or on those that hold its copies."""
    todo = list(depths.items())
    while todo:
        wire, depth = todo.pop()
        if wire in live and wire not in net.registers:
            net.kept[wire] = max(depth, net.kept.get(wire, 0))
            continue
        for op, sources, _ in net.images.get(wire, ()):
            todo += [(x, _needed(op, read, x, wire, depth)) for read, x in enumerate(sources)]
