"""Which wires of a round trip are its channels.

The rate changers settle most of it: what leads to a decimator is analysis, and what follows an interpolator
is synthesis. Between them a polyphase, lifted or transform bank has blocks of both halves. There the
channels are the wires at which the analysis has mixed the most input samples into each sample, while the
synthesis has yet to spread it over as many. That is a minimum cut, with a wire the cheaper the better it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import networkx as nx

from blocks import Block, Gain
from blocks.model import Op
from flow._check.flatten import Flat
from flow._check.lower import lower
from flow._errors import GraphError, quoted, warn
from flow._ir.net import Net, Node, Wire
from flow._ir.queries import reachable, upstream
from flow._wire.diagram import Diagram

# What a wire's cost is multiplied by. These only choose between cuts that mix equally.
_NAMED, _BORDER, _SCALED = 0.97, 0.98, 0.99
_COST_UNITS = 1 << 48  # in a cost of 1, since the search for a cut is only right on whole numbers
_VAST = 1e9  # samples, for the span of a loop and as a limit on counts


def find_channels(net: Flat, source: Wire) -> list[Wire]:
    """Return the wires at which a pruned round trip is cut, in the order of the channels."""
    border = nested_border(net)
    if border is not None:
        return border
    early, late = _settled(net, source)
    costs = _costs(net, source)
    # A block on the side of "analysis" runs before the cut. An edge with no capacity cannot be cut.
    graph = nx.DiGraph()
    graph.add_nodes_from(["analysis", "synthesis"])

    def vertex(node: Node[Any] | None) -> object:
        if node is None or node.outputs[0] in early:
            return "analysis"
        return "synthesis" if node.outputs[0] in late else node

    signals = downstream([source])
    for wire in net.wires():
        writer, readers = vertex(wire.source), {vertex(node) for node in wire.readers}
        if wire in signals and readers - {writer}:
            graph.add_edge(writer, wire, capacity=math.ceil(costs[wire] * _COST_UNITS))
            graph.add_edges_from((wire, reader) for reader in readers)
            graph.add_edges_from((reader, writer) for reader in readers - {writer})
    # Of equal cuts, networkx gives the one nearest to its target, and the earliest is wanted.
    _, (_, before) = nx.minimum_cut(graph.reverse(), "synthesis", "analysis")
    channels = [
        wire
        for wire in net.wires()
        if wire in signals
        and vertex(wire.source) in before
        and any(vertex(node) not in before for node in wire.readers)
    ]
    undecimated = all(wire.rate >= source.rate for wire in channels)
    if undecimated and _lanes(channels) < 2:
        raise GraphError(
            f"{net.diagram} has neither a lower rate nor parallel branches, so it has no channels to find; "
            "name their wires with channels="
        )
    if undecimated and _lanes(channels) > len(channels) and not set(channels) <= set(net.labels.values()):
        warn(
            f"{net.diagram} has no lower rate to show where its channels are, so "
            f"{quoted(wire.name for wire in channels)} is a guess; name their wires with channels="
        )
    return _in_order(net, channels)


def nested_border(net: Flat) -> list[Wire] | None:
    """Return the wires between the halves, if the graph is just an analysis graph and a synthesis graph."""
    parts = list(enumerate(net.diagram.parts))[len(net.diagram.inputs) :]
    if len(parts) != 2:
        return None
    (index, (first, _)), (_, (second, sources)) = parts
    if not isinstance(first, Diagram) or not isinstance(second, Diagram):
        return None
    if list(sources) != [(index, k) for k in range(len(first.outputs))]:
        return None
    wires = [net.wire_at[(), port] for port in sources]
    lowest = min(wire.rate for wire in upstream(wires))
    if _lanes(wires) < 2 or any(wire.rate < lowest for wire in downstream(wires)):
        return None
    return list(dict.fromkeys(wire for wire in wires if wire not in list(net.inputs.values())[1:]))


def downstream(wires: Iterable[Wire]) -> set[Wire]:
    """Return the `wires` and all that are made from them."""
    return reachable(wires, lambda wire: [y for node in wire.readers for y in node.outputs])


def _lanes(wires: Iterable[Wire]) -> int:
    return sum(wire.shape.lanes for wire in wires)


def _settled(net: Flat, source: Wire) -> tuple[set[Wire], set[Wire]]:
    """Return the wires that must be made by the analysis, and those that must be made by the synthesis.

    Where rate changers disagree, as those of two banks in series do, the lowest rate decides.
    """
    early = set(net.inputs.values())
    late = downstream(y for wire in net.outputs.values() if wire.source for y in wire.source.outputs)
    changers = [node for node in net.nodes if node.item.rate != 1 and _low_rate(node) < source.rate]
    for node in sorted(changers, key=_low_rate):
        if node.item.rate < 1 and late.isdisjoint(node.outputs):
            early |= _with_siblings(upstream(node.outputs))
        elif node.item.rate > 1 and early.isdisjoint(node.outputs):
            late |= downstream(node.outputs)
    lowering = [node for node in changers if node.item.rate < 1]
    if lowering and all(node.outputs[0] in late for node in lowering):
        names = [node.name for node in lowering]
        raise GraphError(
            f"{net.diagram} cannot be cut into two halves, because its output is fed back to "
            f"{quoted(names)}; take the loop off the bank",
            names,
        )
    if not lowering:  # then nothing else keeps the cut from falling where there is only one signal
        late |= downstream(_with_siblings({_merged(wire) for wire in net.outputs.values()})) - early
        early |= _with_siblings(upstream(y for node in _forking(source).readers for y in node.outputs)) - late
    return early, late


def _merged(wire: Wire) -> Wire:
    """Return the first wire of the plain chain of blocks that ends in this one."""
    while wire.source and [x.shape.lanes for x in wire.source.inputs] == [wire.shape.lanes]:
        wire = wire.source.inputs[0]
    return wire


def _forking(wire: Wire) -> Wire:
    """Return the last wire of the plain chain of blocks that starts with this one."""
    while len(wire.readers) == 1:
        (node,) = wire.readers
        if len(node.inputs) > 1 or _lanes(node.outputs) != wire.shape.lanes:
            break
        wire = node.outputs[0]
    return wire


def _low_rate(node: Node[Block]) -> Any:
    return min(node.inputs[0].rate, node.outputs[0].rate)


def _with_siblings(wires: set[Wire]) -> set[Wire]:
    return wires | {y for wire in wires if wire.source for y in wire.source.outputs}


def _costs(net: Flat, source: Wire) -> dict[Wire, float]:
    """Return what it costs to cut each wire: its samples, over how much mixing there is on both sides."""
    given = [net.wire_at[(), port] for port in net.diagram.labels.values()]
    outermost = {wire for (scope, _), wire in net.wire_at.items() if not scope}
    labels, net.labels = net.labels, {str(k): wire for k, wire in enumerate(net.wires())}
    operations = lower(net)  # which keeps the labels, and so pairs its wires with these
    wires, net.labels = net.labels, labels
    components = operations.components()
    gathered, spread = _gathered(operations, components), _spread(operations, components)
    costs = {}
    for label, wire in wires.items():
        twin = operations.labels[label]
        mixing = min(gathered[twin].linked(source), spread.get(twin, _ONE).linked(source))
        cost = float(wire.rate / source.rate) * wire.shape.lanes / mixing
        cost *= _NAMED if wire in given else _BORDER if wire in outermost else 1
        costs[wire] = cost * _SCALED if _ends_in_scaling(wire) else cost
    return costs


def _ends_in_scaling(wire: Wire) -> bool:
    """Whether a wire comes from a gain that normalizes what was worked out at the low rate."""
    node = wire.source
    if node is None or not isinstance(node.item, Gain):
        return False
    before = node.inputs[0].source
    if before is None or before.item.rate != 1 or isinstance(before.item, Gain):
        return False
    # A gain on the lanes of a transform is more likely an equalizer, unless the synthesis undoes it.
    return wire.shape.lanes <= 2 or any(isinstance(reader.item, Gain) for reader in wire.readers)


class _Mixing(NamedTuple):
    """The paths between one sample of a wire and an end of the graph, and their least and greatest lag."""

    paths: float
    soonest: float
    latest: float

    def linked(self, source: Wire) -> float:
        """Return about how many samples at that end it is linked with."""
        return max(1.0, min(self.paths, (self.latest - self.soonest) * float(source.rate) + 1))

    def through(self, node: Node[Op], read: int, share: float) -> _Mixing:
        """Return it as it is on the other side of an operation."""
        step, memory = 1 / float(node.inputs[read].rate), node.item.reach(read)
        reach = _VAST if memory is None else float(memory)
        lead = min(float(node.item.lead(read)), reach)
        return _Mixing(self.paths * share, self.soonest + step * lead, self.latest + step * reach)


_ONE = _Mixing(1.0, 0.0, 0.0)


def _joined(ways: Sequence[_Mixing]) -> _Mixing:
    paths = min(sum(way.paths for way in ways), _VAST)
    return _Mixing(paths, min(way.soonest for way in ways), max(way.latest for way in ways))


def _samples(wires: Iterable[Wire]) -> float:
    return sum(float(wire.rate) * wire.shape.elements for wire in wires)


def _additions(node: Node[Op]) -> float:
    """Return the additions that an operation makes in a unit of time."""
    work = node.item.cost(node.reads, node.writes)
    return 0.0 if work is None else work.additions * float(node.outputs[0].rate)


def _gathered(net: Net[Op], components: list[list[Node[Op]]]) -> dict[Wire, _Mixing]:
    """Return how each wire mixes the input."""
    found = dict.fromkeys(net.inputs.values(), _ONE)
    for component in components:
        terms = 1 + sum(_additions(node) / _samples(node.outputs) for node in component)
        reads = [(node, k, x) for node in component for k, x in enumerate(node.inputs) if x in found]
        total = _samples(x for _, _, x in reads)
        ways = [found[x].through(node, k, terms * _samples([x]) / total) for node, k, x in reads]
        mixing = _joined(ways or [_ONE])
        if len(reads) < sum(len(node.inputs) for node in component):  # it is a loop
            mixing = mixing._replace(latest=mixing.latest + _VAST)
        found.update({y: mixing for node in component for y in node.outputs})
    return found


def _spread(net: Net[Op], components: list[list[Node[Op]]]) -> dict[Wire, _Mixing]:
    """Return how each wire is spread over the output."""
    ways = {wire: [_ONE] for wire in net.outputs.values()}
    for component in reversed(components):
        written = [y for node in component for y in node.outputs]
        leaving = [y for y in written if y in ways]
        if not leaving:
            continue
        mixing = _joined([way for y in leaving for way in ways[y]])
        mixing = mixing._replace(paths=mixing.paths / len(leaving))
        reads = [(node, k, x) for node in component for k, x in enumerate(node.inputs) if x not in written]
        if len(reads) < sum(len(node.inputs) for node in component):  # it is a loop
            mixing = mixing._replace(latest=mixing.latest + _VAST)
        total = _samples(x for _, _, x in reads)
        uses = min(total, _samples(leaving)) + sum(map(_additions, component))
        for node, k, x in reads:
            ways.setdefault(x, []).append(mixing.through(node, k, uses / total))
    return {wire: _joined(own) for wire, own in ways.items()}


def _in_order(net: Flat, channels: Sequence[Wire]) -> list[Wire]:
    """Sort channels by the decimators that they come from, so that a lifted bank's even line is first."""
    position = {wire: k for k, wire in enumerate(net.wires())}

    def line(wire: Wire) -> list[int]:
        trail = [position[wire]]
        while wire.source is not None and wire.source.item.rate >= 1:
            # In a sum, the line goes on through the term that has been worked on least.
            wire = min(wire.source.inputs, key=distance.__getitem__)
            trail.append(position[wire])
        return trail[::-1]

    starts = [wire for wire in net.wires() if wire.source is None or wire.source.item.rate < 1]
    distance = dict.fromkeys(starts, 0)
    for wire in starts:  # the list grows, breadth first
        for y in (y for node in wire.readers for y in node.outputs if y not in distance):
            distance[y] = distance[wire] + 1
            starts.append(y)
    return sorted(channels, key=line)
