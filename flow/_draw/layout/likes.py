"""Find what repeats in a skeleton, so that it can be drawn alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import TypeVar

import networkx as nx

from flow._draw.figure import Figure, Symbol
from flow._draw.layout.directions import Directions
from flow._draw.layout.skeleton import Edge, Hub, Skeleton
from flow._draw.symbols import box_size

_Item = TypeVar("_Item")
_MOST_WIDENING = 30  # points by which a box may grow to match the others in its column


class Likes:
    """The sets of edges and symbols that belong together.

    Attributes
    ----------
    branches : list of list of Edge
        The edges that leave one bus, or arrive at one.
    banks, fans : list of list of Edge
        Those of them that are alike, where there are three or more; and of these, the ones that leave a fork.
    stages : list of list of Edge
        The edges that play the same part between different buses, and should look alike.
    groups : list of list of Edge
        The sets of edges that are worth trying in another form together, largest first.
    units : list of list of list of Edge
        Sets of parallel branches that have forks or summers of their own, with their edges in like order.
    abreast : list of list of Edge
        Like edges in parallel parts of the system, though they hang from different buses.
    insets : list of list of Symbol
        Likewise, the copies of a nested graph, opened or closed, that are wired alike.
    stacks, columns : list of list of Symbol
        The symbols that must lie in this order from the top, and those that should lie one under another.
    """

    def __init__(
        self,
        skeleton: Skeleton,
        figure: Figure,
        back: frozenset[Edge],
        bus: Mapping[Hub, Hashable],
        lines: Collection[Hashable],
        flow: Directions,
    ) -> None:
        self.skeleton, self.back, self.bus = skeleton, back, bus
        self._find_branches(lines)
        self.units = self._find_units()
        twins = (edges for units in self.units for edges in zip(*units, strict=True))
        kin = {edge: edges for edges in (*self.banks, *twins) for edge in edges}
        self.groups: list[list[Edge]] = [  # only those that leave no edge's kin behind
            group for group in self.groups if all(map(set(group).issuperset, (kin.get(e, ()) for e in group)))
        ]
        self.stacks = _stacks(figure)
        self._find_abreast(flow)
        self.columns = self._find_columns()
        for column in self.columns:
            breadth = max((box_size(symbol)[0] for symbol in column if not symbol.ghost), default=0)
            for symbol in column:
                plain = not (symbol.input_names or symbol.output_names)
                if plain and breadth < box_size(symbol)[0] + _MOST_WIDENING:
                    symbol.breadth = breadth

    def _find_branches(self, lines: Collection[Hashable]) -> None:
        back, bus = self.back, self.bus
        edges = [edge for edge in self.skeleton.edges if bus[edge.source] is not bus[edge.target]]
        leaving = grouped(((bus[edge.source], edge in back), edge) for edge in edges)
        arriving = grouped(((bus[edge.target], edge in back), edge) for edge in edges)
        for hub in self.skeleton.hubs:  # a sum has an order of its own
            if hub.kind == "merge" and bus[hub] not in lines:
                for way in False, True:
                    arriving[bus[hub], way] = [edge for edge in hub.ins if (edge in back) == way]
        self.branches = [group for group in (*leaving.values(), *arriving.values()) if len(group) > 1]
        alike_branches = (grouped((e.likeness, e) for e in group).values() for group in self.branches)
        self.banks = [group for groups in alike_branches for group in groups if len(group) > 2]
        self.fans = [
            sorted(group, key=lambda edge: _depth(edge.source))
            for group in self.banks
            if group[0].source.kind == "fork" and len({bus[edge.source] for edge in group}) == 1
        ]
        between = grouped(((bus[e.source], bus[e.target], e in back, e.families), e) for e in edges)
        parts = grouped(
            ((edge.likeness, edge in back, len(group), k), edge)
            for group in between.values()
            for k, edge in enumerate(group)
            if len(edge.source.outs) + len(edge.target.ins) > 2
        )
        self.stages = [group for group in parts.values() if len(group) > 1]
        alike = grouped(((edge.likeness, edge in back), edge) for edge in edges)
        groups = [*alike.values(), *self.branches, *self.banks, *between.values(), *parts.values()]
        for group in self.branches:
            groups += grouped((edge.families, edge) for edge in group).values()
        distinct = {frozenset(group): group for group in groups}
        self.groups = sorted(distinct.values(), key=lambda group: -len(group))

    def _find_units(self) -> list[list[list[Edge]]]:
        """Take out the buses that like branches hang from, and see which like parts are left."""
        shared: dict[Hashable, None] = {}
        for group in self.branches:
            for alike in grouped((edge.likeness, edge) for edge in group).values():
                for hubs in [e.source for e in alike], [e.target for e in alike]:
                    if len(alike) > 1 and len({self.bus[hub] for hub in hubs}) == 1:
                        shared[self.bus[hubs[0]]] = None
        # A bus that has a twin may itself lie within a branch.
        met = grouped((self.bus[h], e.likeness) for e in self.skeleton.edges for h in (e.source, e.target))
        twins = grouped((tuple(sorted(met[bus])), bus) for bus in shared)
        single = [buses[0] for buses in twins.values() if len(buses) == 1]
        found = self._between(set(single))
        return found + [units for units in self._between(shared) if units not in found]

    def _between(self, shared: Collection[Hashable]) -> list[list[list[Edge]]]:
        """The like parts into which the skeleton falls without these buses."""
        joined = nx.utils.UnionFind()
        for edge in self.skeleton.edges:
            own = [hub.vertex for hub in (edge.source, edge.target) if self.bus[hub] not in shared]
            joined.union(edge, *own)
        parts = grouped((joined[edge], edge) for edge in self.skeleton.edges)
        found = []
        for edges in (edges for edges in parts.values() if len(edges) > 2):
            edges.sort(key=lambda edge: (edge.likeness, edge in self.back))
            buses = [self.bus[hub] for edge in edges for hub in (edge.source, edge.target)]
            hung_on = [bus if bus in shared else False for bus in buses]
            found.append(((*(edge.likeness for edge in edges), *hung_on), edges))
        return [units for units in grouped(found).values() if len(units) > 1]

    def _find_abreast(self, flow: Directions) -> None:
        """Find the like edges, and the like insets, that lie in parallel parts of the system."""
        closure = flow.forward(self.back).closure()
        edges = [
            (edge.families, flow.ends[edge][0], edge)
            for edge in self.skeleton.edges
            if edge.blocks and not (edge.terminal or edge.is_link or edge.is_ghost or edge in self.back)
        ]
        sets = _parallel(edges, *closure)
        self.abreast = [edges for edges in sets if len({self.bus[edge.source] for edge in edges}) > 1]
        insets = [
            ((box.symbol.family, *(edge.families for edge in box.edges)), flow.number[box], box.symbol)
            for box in self.skeleton.boxes
            if box.is_a_graph
        ]
        self.insets = _parallel(insets, *closure)

    def _find_columns(self) -> list[list[Symbol]]:
        columns = [stack for stack in self.stacks if not stack[0].border]
        for edges in self.abreast:
            columns += map(list, zip(*(edge.blocks for edge in edges), strict=True))
        for units in self.units:
            blocks = ([block for edge in unit for block in edge.blocks] for unit in units)
            columns += map(list, zip(*blocks, strict=True))
        for edges in self.branches:
            step = 1 if len({self.bus[edge.source] for edge in edges}) == 1 else -1
            found = []
            for edge in edges:
                counts = Counter[str]()
                for block in edge.blocks[::step]:
                    counts[block.family] += 1
                    found.append(((block.family, counts[block.family]), block))
            columns += [column for column in grouped(found).values() if len(column) > 1]
        return columns


def _parallel(
    things: Iterable[tuple[Hashable, int, _Item]], before: list[int], after: list[int]
) -> list[list[_Item]]:
    """Gather things of one key, from the inputs on, into sets in which none lies downstream of another.

    Each comes as (key, vertex, thing). `before` and `after` are the closure of the order of the vertices.
    """
    in_order = sorted(things, key=lambda entry: before[entry[1]].bit_count())
    found: list[list[_Item]] = []
    for alike in grouped((key, (vertex, thing)) for key, vertex, thing in in_order).values():
        sets: list[list[_Item]] = []
        downstream: list[int] = []  # for each set, a bit for every vertex that follows one of its members
        for vertex, thing in alike:
            k = next((k for k, bits in enumerate(downstream) if not bits >> vertex & 1), len(sets))
            if k == len(sets):
                sets.append([])
                downstream.append(0)
            sets[k].append(thing)
            downstream[k] |= after[vertex]
        found += sets
    return found


def _depth(tap: Hub) -> int:
    """How far down its delay line a fork lies."""
    seen = {tap}
    while tap.ins[0].is_link and tap.ins[0].source not in seen:
        seen.add(tap := tap.ins[0].source)
    return len(seen)


def grouped(pairs: Iterable[tuple[Hashable, _Item]]) -> dict[Hashable, list[_Item]]:
    """The items of (key, item) pairs, gathered by key."""
    found: dict[Hashable, list[_Item]] = {}
    for key, item in pairs:
        found.setdefault(key, []).append(item)
    return found


def _stacks(figure: Figure) -> list[list[Symbol]]:
    """The same symbol in each of several lanes or like branches, and the gates on each side of a frame."""
    turns = grouped((origin, (turn, s)) for s in figure.symbols for origin, turn in s.turns.items())
    turns |= grouped(((s.frame, s.border), (s.port, s)) for s in figure.symbols if s.border)
    return [[symbol for _, symbol in sorted(stack, key=lambda pair: pair[0])] for stack in turns.values()]
