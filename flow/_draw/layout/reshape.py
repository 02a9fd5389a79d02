"""Turn the hubs of a skeleton into those that a textbook shows."""

from __future__ import annotations

from collections.abc import Collection

import networkx as nx

from flow._draw.figure import Symbol
from flow._draw.layout.directions import Directions
from flow._draw.layout.skeleton import Edge, Hub, Skeleton

_MANY_LOOPS = 4
"""A chain of summers that closes this many loops is one sum over a bank, and not a stage for each."""


def reshape(skeleton: Skeleton, placed: Collection[Symbol]) -> None:
    """Complete delay lines, merge summers that make one sum, and give what returns together one rail."""
    _free_last_delays(skeleton)
    _merge_sums(skeleton, Directions(skeleton).returns(), placed)
    _bundle_returns(skeleton, Directions(skeleton).returns())


def _free_last_delays(skeleton: Skeleton) -> None:
    """The last delay of a line has no fork after it. Give it one, so that it is drawn like the others."""
    for edge in skeleton.edges[:]:
        if edge.is_link or not edge.items:
            continue
        first, last = edge.items[0], edge.items[-1]
        taps = first.family == "Delay" and edge.source.kind == "fork"
        sums = last.family == "Delay" and edge.target.kind == "merge"
        if taps and (edge.source.ins[0].is_link or edge.families[1:2] == ("Decimator",)):
            skeleton.split(edge, 1, "fork")
        elif sums and (edge.target.outs[0].is_link or edge.families[-2:-1] == ("Interpolator",)):
            skeleton.split(edge, len(edge.items) - 1, "merge")
        elif edge.source.kind == "fork" and edge.source.ins[0].source.kind == "fork":
            # Likewise a tapped chain of other blocks, such as the allpass sections of a warped filter.
            link = edge.source.ins[0]
            tapped = [link.families + rung.families for rung in edge.source.outs if rung.blocks]
            if link.blocks and edge.families in tapped:
                skeleton.split(edge, edge.items.index(edge.blocks[len(link.blocks)]), "fork")


def _merge_sums(skeleton: Skeleton, back: frozenset[Edge], placed: Collection[Symbol]) -> None:
    """Make one sum of summers in series, unless they belong to different branches or different loops."""

    def is_summer(hub: Hub) -> bool:
        symbol = hub.symbol
        return symbol is not None and symbol.family == "Summer" and symbol not in placed and not symbol.fault

    def totals(hub: Hub) -> list[Edge]:
        """The bare wires into a summer from other summers."""
        return [
            edge for edge in hub.ins if not edge.items and is_summer(edge.source) and edge.source is not hub
        ]

    def loops(*hubs: Hub) -> set[Hub]:
        """The signals that are fed back into these summers. The taps of one delay line count as one."""
        found = set()
        for edge in (edge for hub in hubs for edge in hub.ins if edge in back and edge not in running):
            tap, seen = edge.source, set()
            if tap.box and tap.box.symbol in placed and len(tap.box.ins) == 1:
                tap = tap.box.ins[0].ins[0].source
            while tap.kind == "fork" and tap.ins[0].is_link and tap not in seen:
                seen.add(tap)
                tap = tap.ins[0].source
            found.add(tap)
        return found

    running: dict[Edge, None] = {}
    for hub in filter(is_summer, skeleton.hubs):
        found = totals(hub)  # where branches end in summers, each keeps its own
        carried = [e for e in found if e.sign == "+" and (len(found) == 1 or len(totals(e.source)) > 1)]
        running.update(dict.fromkeys(carried[:1]))
    chains = nx.Graph((edge.source, edge.target) for edge in running)
    banks = {
        h for chain in nx.connected_components(chains) if len(loops(*chain)) >= _MANY_LOOPS for h in chain
    }
    for edge in running:
        inner, outer = edge.source, edge.target
        if inner is outer or not (outer in banks or outer.outs[0] in back or len(loops(inner, outer)) < 2):
            continue
        at = outer.ins.index(edge)
        outer.ins[at : at + 1] = inner.ins
        for term in inner.ins:
            term.target = outer
        skeleton.edges.remove(edge)
        skeleton.hubs.remove(inner)


def _bundle_returns(skeleton: Skeleton, back: frozenset[Edge]) -> None:
    """Let the edges that return from one fork start from a fork of their own, so that they share a rail."""
    for hub in skeleton.hubs[:]:
        returning = [edge for edge in hub.outs if edge in back and not edge.is_link]
        if 1 < len(returning) < len(hub.outs) and hub.ins[0] not in back:
            rail = skeleton.hub("fork", hub.frame)
            hub.outs, rail.outs = [edge for edge in hub.outs if edge not in returning], returning
            for edge in returning:
                edge.source = rail
            skeleton.join(Edge(hub, rail, [], returning[0].lines[:1], "", returning[0].rank), returning[0])
