"""Make each tight feedback loop one node, computed sample by sample in double precision."""

from __future__ import annotations

from collections.abc import Callable

import networkx as nx
import numpy as np

from blocks.model import Function, Linear, Op, Shape, WeightedSum
from flow._ir.cycles import tight_loops
from flow._ir.fused import COPY, FunctionPart, Loop, Tuned, lanes_apart
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, histories, is_loop
from flow._passes.costs import Costs
from flow._passes.pipeline import Settings

_MOST_JOINED = 32  # operations
_MOST_ROOM = 0.75  # of the registers that joined loops may fill with their past; the rest is for working

_Inlines = Callable[[Node[Op]], bool]
"""Says whether a loop has a member written into its code, rather than calling it."""


def gather_drawn_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop, however long its delays are."""
    gather_loops(net, list(filter(is_loop, net.components())), settings.costs)


def gather_tight_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop that has no long delay, or of several small ones in series."""
    gather_loops(net, _joined(tight_loops(net), settings.costs), settings.costs)


def _joined(loops: list[list[Node[Op]]], costs: Costs) -> list[list[Node[Op]]]:
    """Put small loops in series together. Each is bound by its own latency, so several cost no more."""
    joined: list[list[Node[Op]]] = []
    loop_writing: dict[Wire, list[Node[Op]]] = {}
    in_loops = {node for group in loops for node in group}
    for group in loops:
        feeders = [loop_writing.get(x) for node in group for x in node.inputs if x.source not in group]
        members = group + _readouts(group, in_loops, costs)
        in_loops.update(members)
        target = feeders[0] if feeders else None
        # With no other way in, nothing can lie between the two.
        only_feeder = all(feeder is target for feeder in feeders)
        if target is None or not only_feeder or _room(target + members, costs) > _MOST_ROOM:
            target = []
            joined.append(target)
        target += members
        loop_writing.update({wire: target for node in members for wire in node.outputs})
    return joined


def _readouts(group: list[Node[Op]], taken: set[Node[Op]], costs: Costs) -> list[Node[Op]]:
    """Return the sums that make a small loop's output of its state, as y = C·s + D·x does.

    They read several of its wires, and nothing that the loop does not read itself. Inside the loop they
    cost nothing, spare the copies of the state, and let the next loop in series be joined to it.
    """
    written = {wire for node in group for wire in node.outputs}
    depth = histories(group)
    found = [
        node
        for node in dict.fromkeys(reader for member in group for y in member.outputs for reader in y.readers)
        if node not in taken
        and isinstance(node.item, WeightedSum)
        and len(written.intersection(node.inputs)) > 1
        and all(node.item.history(k) <= depth.get(x, -1) for k, x in enumerate(node.inputs))
    ]
    return found if found and _room(group + found, costs) <= _MOST_ROOM else []


def _room(group: list[Node[Op]], costs: Costs) -> float:
    """The share of the registers that the past of one loop of these nodes takes; inf if they make none."""
    depth = histories(group)
    wires = [wire for node in group for wire in node.outputs]
    one_rate = len({wire.rate for wire in (*wires, *depth)}) == 1
    if len(group) > _MOST_JOINED or not one_rate or not all(map(costs.inlines, group)):
        return np.inf
    at_once = costs.strip() if lanes_apart(group) else max(wire.shape.lanes for wire in wires)
    return sum(
        depth.get(wire, 0) * costs.room(Shape(min(wire.shape.lanes, at_once), wire.shape.complex))
        for wire in wires
    )


def gather_loops(net: Lowered, loops: list[list[Node[Op]]], costs: Costs) -> None:
    """Make a `Loop` of each of these groups of nodes."""
    for group in loops:
        parts = [part for node in group for part in split_function(net, node)]
        members, private = enclosed(net, parts, costs.inlines)
        members = ordered(net, members)
        loop = Loop(members, net.states, private, in_memory(members, costs.inlines))
        net.registers |= loop.carried
        replace_all(net, members, loop, loop.inputs, loop.outputs)


def in_memory(members: list[Node[Op]], inlines: _Inlines) -> set[Wire]:
    """The wires that cannot be kept in registers: those of called kernels, and those that matrices index."""
    wires: set[Wire] = set()
    for member in members:
        if not inlines(member):
            wires.update(member.inputs, member.outputs)
        elif isinstance(member.item, Linear | Tuned):
            wires.update(member.inputs)
    return wires


def replace_all(
    net: Lowered, members: list[Node[Op]], op: Op, inputs: list[Wire], outputs: list[Wire]
) -> None:
    """Put one node in the place of `members`."""
    node = net.add(members[0].name, op, inputs, outputs)
    for member in members:
        node.absorb(member)
        net.remove(member)


def split_function(net: Lowered, node: Node[Op]) -> list[Node[Op]]:
    """A user's function as parts that give its outputs before all of its inputs are there."""
    op = node.item
    if not isinstance(op, Function) or op.direct.all():
        return [node]
    inputs, (*outputs, state) = node.inputs, node.outputs
    reads = node.reads
    net.remove(node)
    parts = []
    for k, output in enumerate(outputs):
        part = FunctionPart(op, reads, node.writes, k)
        parts.append(net.add(node.name, part, [*(inputs[read] for read in part.given), state], [output]))
    return [*parts, net.add(node.name, FunctionPart(op, reads, node.writes), inputs + outputs, [state])]


def enclosed(net: Lowered, members: list[Node[Op]], inlines: _Inlines) -> tuple[list[Node[Op]], set[Wire]]:
    """Give a loop wires of its own in double precision, with copies to and from those outside it.

    Returns its members, the copies included, and its own wires.
    """
    inside, copies = set(members), []
    written = {wire: member for member in members for wire in member.outputs}
    twins: dict[Wire, Wire] = {}
    for wire, member in written.items():
        if wire.exported or not inside.issuperset(wire.readers):
            twins[wire] = wire.twin()
            twins[wire].source = member
            copies.append(net.add(member.name, COPY, [twins[wire]], [wire]))
    # A called kernel works in one precision, so what it reads from outside is copied in.
    for wire in dict.fromkeys(w for member in members if not inlines(member) for w in member.inputs):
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
            if wire.source in position and member.item.instant(read):
                graph.add_edge(wire.source, member)
    return list(nx.lexicographical_topological_sort(graph, key=position.__getitem__))
