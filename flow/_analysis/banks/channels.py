"""Which wires of a round trip are its channels.

The rate changers settle most of it: what leads to a decimator is analysis, and what follows an interpolator
is synthesis. Between them a polyphase, lifted or transform bank has blocks of both halves. There the
channels are the wires at which the analysis has mixed the most input samples into each sample, while the
synthesis has yet to spread it over as many. That is a minimum cut, with a wire the cheaper the better it is.
Where the wiring allows other readings, the cut comes with a doubt.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx

from blocks import Block, Gain, Mixer
from flow._analysis.banks.mixing import Mixing, mixing_of
from flow._check.flatten import Flat
from flow._errors import GraphError, quoted
from flow._ir.net import Node, Wire
from flow._ir.queries import reachable, upstream
from flow._wire.diagram import Diagram

# What a wire's cost is multiplied by. These only choose between cuts that mix equally.
_NAMED, _BORDER, _SCALED = 0.97, 0.98, 0.99
_FAR_MORE = 2  # times the channels' mixing, above which another wire casts doubt on them
_COST_UNITS = 1 << 48  # in a cost of 1, since the search for a cut is only right on whole numbers


class Cut(NamedTuple):
    """The wires of the channels in their order, and the reason if they are only a guess."""

    wires: list[Wire]
    doubt: str | None = None


def find_channels(net: Flat, source: Wire) -> Cut:
    """Return where a pruned round trip is cut."""
    border = nested_border(net)
    if border is not None:
        return Cut(border)
    search = _Search(net, source)
    gathered, spread = mixing_of(net)
    mixing = {y: min(gathered[y].linked(source), spread[y].linked(source)) for y in net.wires()}
    # A wire costs its samples, over how much mixing there is on both sides of it.
    costs = {y: float(y.rate / source.rate) * y.shape.lanes / mixing[y] for y in net.wires()}
    named = {net.wire_at[(), port] for port in net.diagram.labels.values()}
    preferences = _preferences(net, named)
    channels = search.cheapest({wire: cost * preferences[wire] for wire, cost in costs.items()})
    undecimated = all(wire.rate >= source.rate for wire in channels)
    if undecimated and _lanes(channels) < 2:
        raise GraphError(
            f"{net.diagram} has neither a lower rate nor parallel branches, so it has no channels to find; "
            "name their wires with channels=, or wire its two halves in series"
        )
    if named.issuperset(channels):  # the user has marked them all
        doubt = None
    elif undecimated:
        doubt = "it has no lower rate to show where its channels are"
    else:
        doubt = (
            _doubt_from_rates(net, source, channels)
            or _doubt_from_width(channels, mixing)
            or _doubt_from_ties(channels, search.cheapest(costs, latest=True), gathered)
        )
    return Cut(_in_order(net, channels), doubt)


class _Search:
    """The cuts of a round trip that agree with its rate changers."""

    def __init__(self, net: Flat, source: Wire) -> None:
        self._early, self._late = _settled(net, source)
        signals = downstream([source])
        self._wires = [wire for wire in net.wires() if wire in signals]

    def _vertex(self, node: Node[Any] | None) -> object:
        if node is None or node.outputs[0] in self._early:
            return "analysis"
        return "synthesis" if node.outputs[0] in self._late else node

    def cheapest(self, costs: Mapping[Wire, float], *, latest: bool = False) -> list[Wire]:
        """Return the wires of the cheapest cut. Of equal ones that is the earliest, or else the `latest`."""
        # A block on the side of "analysis" runs before the cut. An edge with no capacity cannot be cut.
        graph = nx.DiGraph()
        graph.add_nodes_from(["analysis", "synthesis"])
        for wire in self._wires:
            writer, readers = self._vertex(wire.source), {self._vertex(node) for node in wire.readers}
            if readers - {writer}:
                graph.add_edge(writer, wire, capacity=math.ceil(costs[wire] * _COST_UNITS))
                graph.add_edges_from((wire, reader) for reader in readers)
                graph.add_edges_from((reader, writer) for reader in readers - {writer})
        # Of equal cuts, networkx gives the one nearest to its target.
        if latest:
            _, (before, _) = nx.minimum_cut(graph, "analysis", "synthesis")
        else:
            _, (_, before) = nx.minimum_cut(graph.reverse(), "synthesis", "analysis")
        return [
            wire
            for wire in self._wires
            if self._vertex(wire.source) in before
            and any(self._vertex(node) not in before for node in wire.readers)
        ]


def _doubt_from_rates(net: Flat, source: Wire, channels: Sequence[Wire]) -> str | None:
    """Return why the rate changers do not settle the halves, unless the rate only falls and then rises."""
    raising = [node for node in net.nodes if node.item.rate > 1 and _low_rate(node) < source.rate]
    raised = downstream(y for node in raising for y in node.outputs)
    for node in net.nodes:
        if node.item.rate < 1 and _low_rate(node) < source.rate and node.outputs[0] in raised:
            return f"its rate falls again at '{node.name}' after it has risen"
    restoring = [node for node in raising if node.outputs[0].rate >= source.rate]
    frames = {node.inputs[0] for node in restoring if node.inputs[0].shape.lanes > 1}
    for wire in channels:
        fed = downstream([wire])
        if wire.rate >= source.rate:
            return f"'{wire.name}' has no lower rate to show where that channel is"
        if any(other.rate < wire.rate for other in fed.intersection(channels)):
            return f"slower channels are made from '{wire.name}', as in a pyramid"
        if len(fed & frames) > 1:
            return f"several signals are put together from '{wire.name}', and those may be the channels"
    return None


def _doubt_from_width(channels: Sequence[Wire], mixing: Mapping[Wire, float]) -> str | None:
    """Return a wire at the channels' rate that mixes far more than they do, and lost only by its width."""
    rates = {wire.rate for wire in channels}
    best = max((wire for wire in mixing if wire.rate in rates), key=mixing.__getitem__)
    if mixing[best] > _FAR_MORE * max(mixing[wire] for wire in channels):
        return f"'{best.name}' mixes more of the signal"
    return None


def _doubt_from_ties(
    channels: Sequence[Wire], latest: Sequence[Wire], gathered: Mapping[Wire, Mixing]
) -> str | None:
    """Return why the cut may be too early, given the `latest` one that is as cheap.

    A step of the analysis that was missed lies between the two, and so does its inverse. One step alone
    proves nothing: it undoes the last of the analysis, which counting paths cannot tell from more mixing.
    """
    between = upstream(latest) - upstream(channels)
    steps = [wire for wire in gathered if wire in between and _adds_lanes(wire, gathered)]
    for wire in steps:
        if wire.source and not downstream([wire]).isdisjoint(set(steps) - set(wire.source.outputs)):
            return f"'{wire.source.name}' could as well belong to the analysis"
    return None


def _adds_lanes(wire: Wire, gathered: Mapping[Wire, Mixing]) -> bool:
    """Whether a wire comes from a block that adds up different lanes or wires."""
    node = wire.source
    if node is None or (node.item.lanewise and len(node.inputs) == 1):
        return False
    return gathered[wire].paths > max(gathered[x].paths for x in node.inputs)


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


def _preferences(net: Flat, named: set[Wire]) -> dict[Wire, float]:
    """Return the factor on each wire's cost that chooses between cuts which mix equally."""
    outermost = {wire for (scope, _), wire in net.wire_at.items() if not scope}
    factors = {}
    for wire in net.wires():
        factor = _NAMED if wire in named else _BORDER if wire in outermost else 1
        factors[wire] = factor * _SCALED if _ends_in_scaling(wire) else factor
    return factors


def _ends_in_scaling(wire: Wire) -> bool:
    """Whether a wire comes from a gain or mixer that normalizes what was worked out at the low rate."""
    node = wire.source
    if node is not None and isinstance(node.item, Mixer):
        return any(isinstance(reader.item, Mixer) for reader in wire.readers)
    if node is None or not isinstance(node.item, Gain):
        return False
    before = node.inputs[0].source
    if before is None or before.item.rate != 1 or isinstance(before.item, Gain):
        return False
    # A gain on the lanes of a transform is more likely an equalizer, unless the synthesis undoes it.
    return wire.shape.lanes <= 2 or any(isinstance(reader.item, Gain) for reader in wire.readers)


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
