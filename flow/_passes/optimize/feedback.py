"""Make each tight feedback loop one node, computed sample by sample in double precision."""

from __future__ import annotations

import itertools

import networkx as nx
import numpy as np

from blocks.model import Function, Linear, Op, Shape
from flow._ir.cycles import tight_loops
from flow._ir.fused import COPY, FunctionPart, Loop, Tuned, lanes_apart
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, histories, is_loop
from flow._passes.costs import Costs
from flow._passes.pipeline import Settings

_MOST_JOINED = 32  # operations


def gather_drawn_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop, however long its delays are."""
    gather_loops(net, list(filter(is_loop, net.components())), settings.costs)


def gather_tight_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop that has no long delay, or of several small ones in series."""
    gather_loops(net, _joined(tight_loops(net), settings.costs), settings.costs)


def _joined(loops: list[list[Node[Op]]], costs: Costs) -> list[list[Node[Op]]]:
    """Put small loops in series together. Each is bound by its own latency, so several cost no more."""

    def room(group: list[Node[Op]]) -> float:
        depth = histories(group)
        wires = [wire for node in group for wire in node.outputs]
        if len(group) > _MOST_JOINED or len({wire.rate for wire in (*wires, *depth)}) > 1:
            return np.inf
        if not all(map(costs.inlines, group)):
            return np.inf
        most = costs.strip() if lanes_apart(group) else max(wire.shape.lanes for wire in wires)
        return sum(
            depth.get(w, 0) * costs.room(Shape(min(w.shape.lanes, most), w.shape.complex)) for w in wires
        )

    joined: list[list[Node[Op]]] = []
    maker: dict[Wire, list[Node[Op]]] = {}
    for group in loops:
        made = [wire for node in group for wire in node.outputs]
        # With no other way in, nothing can lie between the two.
        before, *others = [maker.get(w) for node in group for w in node.inputs if w.source not in group] or [
            None
        ]
        if before and all(other is before for other in others) and room(before + group) <= 0.75:
            before += group
        else:
            joined.append(before := list(group))
        maker.update(dict.fromkeys(made, before))
    return joined


def gather_loops(net: Lowered, loops: list[list[Node[Op]]], costs: Costs) -> None:
    for group in loops:
        members, private = _enclosed(net, [part for node in group for part in _split(net, node)], costs)
        members = ordered(net, members)
        stored = {w for m in members if not costs.inlines(m) for w in (*m.inputs, *m.outputs)}
        stored |= {w for m in members if isinstance(m.item, Linear | Tuned) for w in m.inputs}
        loop = Loop(members, net.states, private, stored)
        net.registers |= loop.carried
        replace_all(net, members, loop, loop.inputs, loop.outputs)


def replace_all(
    net: Lowered, members: list[Node[Op]], op: Op, inputs: list[Wire], outputs: list[Wire]
) -> None:
    """Put one node in the place of `members`."""
    node = net.add(members[0].name, op, inputs, outputs)
    for member in members:
        node.absorb(member)
        net.remove(member)


def _split(net: Lowered, node: Node[Op]) -> list[Node[Op]]:
    """A stateful operation as parts that give its outputs before all of its inputs are there."""
    op = node.item
    if not isinstance(op, Function) or op.direct.all():
        return [node]
    inputs, (*outputs, state), shapes = node.inputs, node.outputs, (node.reads, node.writes)
    net.remove(node)
    parts = [
        net.add(
            node.name,
            FunctionPart(op, *shapes, k),
            [*itertools.compress(inputs, direct), state],
            [outputs[k]],
        )
        for k, direct in enumerate(op.direct)
    ]
    return [*parts, net.add(node.name, FunctionPart(op, *shapes), inputs + outputs, [state])]


def _enclosed(net: Lowered, members: list[Node[Op]], costs: Costs) -> tuple[list[Node[Op]], set[Wire]]:
    """Give the loop wires of its own, with copies to and from the stream's precision; and list them."""
    inside, copies = set(members), []
    written = {wire: member for member in members for wire in member.outputs}
    twins: dict[Wire, Wire] = {}
    for wire, member in written.items():
        if wire.exported or not inside.issuperset(wire.readers):
            twins[wire] = wire.twin()
            twins[wire].source = member
            copies.append(net.add(member.name, COPY, [twins[wire]], [wire]))
    # A called kernel works in one precision, so what it reads from outside is copied in.
    for wire in dict.fromkeys(w for member in members if not costs.inlines(member) for w in member.inputs):
        if wire not in written:
            twins[wire] = wire.twin()
            copies.append(net.add(members[0].name, COPY, [wire], [twins[wire]]))
    for member in members:
        member.outputs = [twins.get(wire, wire) for wire in member.outputs]
        net.rewire(member, [twins.get(wire, wire) for wire in member.inputs])
    for wire, own in twins.items():
        net.note_image(wire, COPY, [own])
    private = {twins.get(wire, wire) for wire in (*written, *twins)}
    for wire in private:
        wire.number = wire.number or np.float64
    return members + copies, private


def ordered(net: Lowered, members: list[Node[Op]]) -> list[Node[Op]]:
    """Each member after those whose present sample it uses."""
    position = {member: k for k, member in enumerate(members)}
    graph = nx.DiGraph()
    graph.add_nodes_from(members)
    for member in members:
        for read, wire in enumerate(member.inputs):
            if wire.source in position and wire not in net.states and member.item.instant(read):
                graph.add_edge(wire.source, member)
    return list(nx.lexicographical_topological_sort(graph, key=position.__getitem__))
