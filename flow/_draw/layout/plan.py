"""Give every edge a shape, keeping track of what must then lie left of what, and above what.

Each hub is a stretch of one row. An edge leaves it along that row, to the left or right, or by a
post: an upright wire to another row. An edge with a row of its own and a post at each end always
fits, so every graph has a plan; the better shapes are tried first.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flow._draw.figure import Cell, Symbol
from flow._draw.layout.forms import LEFT, RIGHT, Choice, Cross, Form, Post, Route
from flow._draw.layout.precedence import Precedence
from flow._draw.layout.reading import Reading
from flow._draw.layout.skeleton import Box, Edge, Hub


@dataclass(eq=False, repr=False)
class Run:
    """An unbroken part of a row, between two nodes of `x`. Only placed symbols put several on one row."""

    row: int
    ends: list[int]
    hubs: list[Hub] = field(default_factory=list)
    beside: list[Run | None] = field(default_factory=lambda: [None, None])


class _Side(NamedTuple):
    """The side of a hub by which an edge leaves or enters it."""

    hub: Hub
    side: int


class Plan:
    """The routes that result from a choice.

    `loose` holds the boxes that must not share their rows, and the edges that must have one of their own.

    Attributes
    ----------
    x, y : Precedence
        What lies left of what, and which rows lie above which.
    span : dict
        For each hub, the nodes of `x` at its left and right end.
    row : dict
        For each hub, its node of `y`.
    node : dict
        For each box and placed summer, its node of `x`.
    """

    def __init__(
        self, reading: Reading, pins: Mapping[Symbol, Cell], choice: Choice, loose: Collection[Box | Edge]
    ) -> None:
        skeleton, self.reading, self.choice, self.loose = reading.skeleton, reading, choice, loose
        self.x, self.y, self.pins = Precedence(), Precedence(), pins
        self.span: dict[Hub, tuple[int, int]] = {}
        for hub in skeleton.hubs:
            left = self.x.new()
            self.span[hub] = left, (left if hub.kind == "end" else self.x.new(left))
        self.row = {hub: self.y.new() for hub in skeleton.hubs}
        self._run = {hub: Run(self.row[hub], list(self.span[hub]), [hub]) for hub in skeleton.hubs}
        self._asides: list[Run] = []
        self.routes: dict[Edge, Route] = {}
        self.posts: list[Post] = []
        self.crosses: list[Cross] = []
        self.node: dict[Symbol, int] = {}
        self.facing_west: set[Box] = set()
        self.pinned_rows: dict[int, int] = {}
        self.impossible: set[Edge] = set()
        self._taken: set[tuple[Hub, int]] = set()  # the sides of hubs that a wire already leaves by
        self._trunks: dict[tuple[Hub, bool], Post] = {}  # by hub, and by whether their edges run west
        self._free_pins: dict[Hub, int] = {}  # the nodes of the placed summers that have no post yet
        for box in skeleton.boxes:
            self._stand(box)
        self._pin()
        for ends in reading.terminals:
            for upper, lower in itertools.pairwise(hub for hub in ends if hub not in reading.dropped):
                self.y.attempt(self.row[upper], self.row[lower])
        for hub, edge in reading.dropped.items():
            is_above = edge.terminal is not None and edge.terminal.drops_from == "above"
            upper, lower = (hub, edge.target) if is_above else (edge.target, hub)
            self.y.attempt(self.row[upper], self.row[lower])
        for upper, lower in choice.tiers:
            self.y.attempt(self.row[upper], self.row[lower])
        self._route_all()

    def _route_all(self) -> None:
        """Route the edges that are wished upright, then the rails, then the crosses, and then the rest."""
        reading, choice = self.reading, self.choice
        wishes: dict[Edge, Form] = {
            **choice.wishes,
            **{e: "aside" for e in self.loose if isinstance(e, Edge)},
        }
        for edge in reading.skeleton.edges:
            if wishes.get(edge) == "upright" or (edge.is_tie and edge in choice.back and edge not in wishes):
                self._upright(edge)
        for edge in sorted(reading.preference, key=lambda edge: wishes.get(edge) != "rail"):
            may_be_a_rail = wishes.get(edge) in (None, "rail", "upright") and edge not in reading.gathered
            if may_be_a_rail and edge not in self.routes:
                self._rail(edge)
        self._find_crosses(wishes)
        for edge in reading.preference:
            if edge not in self.routes:
                self._route(edge, wishes.get(edge))

    @property
    def runs(self) -> list[Run]:
        """All the parts of all the rows."""
        return [*dict.fromkeys(self._run.values()), *self._asides]

    def _stand(self, box: Box) -> None:
        """Put a box between its ports, and these in order. Named ports turn round on the way back."""
        edges = [edge for hub in box.outs for edge in hub.outs] or box.edges
        heights = box.heights  # of an inset, which always faces the same way
        west = not heights and 2 * sum(edge in self.choice.back for edge in edges) > len(edges)
        if west:
            self.facing_west.add(box)
        node = self.node[box.symbol] = self.x.new()
        for hubs, on_the_right in (box.ins, west), (box.outs, not west):
            toward_box, away = (LEFT, RIGHT) if on_the_right else (RIGHT, LEFT)
            for hub in hubs:
                if on_the_right:
                    self.x.add(node, self.span[hub][LEFT])
                else:
                    self.x.add(self.span[hub][RIGHT], node)
                self._run[hub].ends[toward_box] = node
                self._taken.add((hub, toward_box))
                if box in self.loose:
                    self._taken.add((hub, away))
            from_the_top = hubs[::-1] if west and box.symbol.input_names else hubs
            for upper, lower in itertools.pairwise(
                sorted(hubs, key=heights.__getitem__) if heights else from_the_top
            ):
                self.y.add(self.row[upper], self.row[lower])
        level = list(zip(box.ins, box.outs, strict=False))
        if heights:
            level = [(a, b) for a in box.ins for b in box.outs if heights[a] == heights[b]]
            for upper, lower in itertools.pairwise(sorted(heights, key=heights.__getitem__)):
                if heights[upper] < heights[lower]:
                    self.y.add(self.row[upper], self.row[lower])
        for a, b in level:
            self.y.unite(self.row[a], self.row[b])
            left, right = (b, a) if west else (a, b)
            self._splice(self._run[left], self._run[right])

    def _pin(self) -> None:
        """Line up and order what the author has placed."""
        hubs = {box.symbol: (box.ins + box.outs)[0] for box in self.reading.skeleton.boxes}
        for hub in self.reading.skeleton.hubs:
            if hub.symbol is not None and hub.symbol in self.pins:
                hubs[hub.symbol] = hub
                self.node[hub.symbol] = self._free_pins[hub] = self._node_within(hub)
        columns, rows = defaultdict(list), defaultdict(list)
        for symbol, (column, row) in sorted(self.pins.items(), key=lambda pair: pair[1]):
            columns[column].append(self.node[symbol])
            rows[row].append(self._run[hubs[symbol]])
        for first, *rest in columns.values():
            for node in rest:
                self.x.unite(first, node)
        for left, right in itertools.pairwise(columns.values()):
            self.x.add(left[0], right[0])
        for row in sorted(rows):
            for a, b in itertools.pairwise(rows[row]):
                self.y.unite(a.row, b.row)
                self.x.add(a.ends[RIGHT], b.ends[LEFT])
                a.beside[RIGHT], b.beside[LEFT] = b, a
            self.pinned_rows[row] = rows[row][0].row
        for upper, lower in itertools.pairwise(self.pinned_rows.values()):
            self.y.add(upper, lower)

    def _node_within(self, *hubs: Hub) -> int:
        node = self.x.new()
        for hub in hubs:
            if hub.kind == "end":
                self.x.unite(node, self.span[hub][LEFT])
            else:
                self.x.add(self.span[hub][LEFT], node)
                self.x.add(node, self.span[hub][RIGHT])
        return node

    def _room(self, hub: Hub) -> tuple[int, int]:
        """The nodes between which a hub's next post can stand. A placed summer's first is at its circle."""
        return (self._free_pins[hub],) * 2 if hub in self._free_pins else self.span[hub]

    def _post(self, hub: Hub, edge: Edge | None = None) -> Post:
        hubs = (hub,) if edge is None else (edge.source, edge.target)
        self.posts.append(post := Post(self._node_within(*hubs), hub, edge))
        for hub in hubs:
            if hub in self._free_pins and self.x.unite(self._free_pins[hub], post.node):
                del self._free_pins[hub]
        return post

    def _upright(self, edge: Edge) -> bool:
        """Stand an edge upright if its hubs can lie one above the other, and return whether they can."""
        if edge.source is edge.target or not edge.can_stand:
            return False
        a, b = self._room(edge.source), self._room(edge.target)
        same_column = self.x.find(a[LEFT]) == self.x.find(b[RIGHT])
        if not (same_column or (self.x.allows(a[LEFT], b[RIGHT]) and self.x.allows(b[LEFT], a[RIGHT]))):
            return False
        post = self._post(edge.source, edge)
        self.routes[edge] = Route("upright", start=post, end=post)
        return True

    def _splice(self, left: Run, right: Run) -> Run:
        """Make one run of two."""
        ends = [left.ends[LEFT], right.ends[RIGHT]]
        beside = [left.beside[LEFT] or right.beside[LEFT], right.beside[RIGHT] or left.beside[RIGHT]]
        kept, gone = (left, right) if len(left.hubs) >= len(right.hubs) else (right, left)
        kept.ends, kept.beside = ends, [None if run in (left, right) else run for run in beside]
        kept.hubs += gone.hubs
        self._run.update(dict.fromkeys(gone.hubs, kept))
        for side, run in enumerate(kept.beside):
            if run is not None:
                run.beside[1 - side] = kept
        return kept

    def _fence(self, run: Run, side: int, node: int) -> list[tuple[int, int]]:
        """The pairs of nodes that must be in order for a run to reach `node` clear of the next on its row."""
        other = run.beside[side]
        if other is None:
            return []
        return [(node, other.ends[LEFT]) if side == RIGHT else (other.ends[RIGHT], node)]

    def _rail(self, edge: Edge) -> None:
        """Run an edge straight along one row with both of its hubs, if they can share one."""
        west = edge in self.choice.back
        left, right = (edge.target, edge.source) if west else (edge.source, edge.target)
        if (left, RIGHT) in self._taken or (right, LEFT) in self._taken:
            return
        a, b = self._run[left], self._run[right]
        needs = [(self.span[left][RIGHT], self.span[right][LEFT])]
        if a.beside[RIGHT] is not b:
            needs += self._fence(a, RIGHT, b.ends[RIGHT]) + self._fence(b, LEFT, a.ends[LEFT])
        if all(self.x.allows(*need) for need in needs) and self.y.unite(a.row, b.row):
            for need in needs:
                self.x.add(*need)
            self._splice(a, b)
            self._taken |= {(left, RIGHT), (right, LEFT)}
            self.routes[edge] = Route("rail", west, a.row)

    def ends(self, edge: Edge) -> tuple[Hub, Hub]:
        """The hubs at the left and right of an edge that runs along a row."""
        return (edge.target, edge.source) if self.routes[edge].west else (edge.source, edge.target)

    def _find_crosses(self, wishes: Mapping[Edge, Form]) -> None:
        """Look for two rails, each from a fork to a sum, whose forks also feed each other's sums."""
        rails: dict[tuple[Hub, Hub], Edge] = {}
        beside: dict[Hub, list[Hub]] = defaultdict(list)
        for edge, route in self.routes.items():
            hubs = {edge.source.kind: edge.source, edge.target.kind: edge.target}
            if route.form == "rail" and hubs.keys() == {"fork", "merge"} and edge.can_slant:
                rails[hubs["fork"], hubs["merge"]] = edge
                beside[hubs["fork"]].append(hubs["merge"])
                beside[hubs["merge"]].append(hubs["fork"])
        slants = {
            (edge.source, edge.target): edge
            for edge in self.reading.skeleton.edges
            if edge not in self.routes and edge not in wishes and edge.can_slant
            if edge.target not in self._free_pins and not any(item in self.pins for item in edge.items)
        }
        for (fork, merge), first in slants.items():
            for near, far in itertools.product(beside[fork], beside[merge]):
                second, a, b = slants.get((far, near)), rails.get((fork, near)), rails.get((far, merge))
                free = first not in self.routes and second not in self.routes
                if free and second and a and b and a is not b and self._cross((first, second), (a, b)):
                    del rails[fork, near], rails[far, merge]

    def _cross(self, diagonals: tuple[Edge, Edge], rails: tuple[Edge, Edge]) -> bool:
        (a, b), (c, d) = map(self.ends, rails)
        if (diagonals[0].source is a) == (diagonals[0].target is c):
            return False  # each has both ends on one side, so they can stand upright
        lefts, rights = (self.span[a][RIGHT], self.span[c][RIGHT]), (self.span[b][LEFT], self.span[d][LEFT])
        if not (self.x.allows(lefts[0], rights[1]) and self.x.allows(lefts[1], rights[0])):
            return False
        node = self.x.new(*lefts)
        for right in rights:
            self.x.add(node, right)
        self.crosses.append(Cross(node, diagonals, rails))
        self.routes.update({edge: Route("diagonal", diagonals[0].source is b) for edge in diagonals})
        return True

    def _route(self, edge: Edge, wish: Form | None) -> None:
        """Give an edge that is no rail the best form that is left."""
        wanted, hook = edge in self.choice.back, wish == "hook" and edge.can_stand
        gathered = edge in self.reading.gathered
        # Each way says whether the edge runs along the row of its source, and along that of its target.
        if "end" in (edge.source.kind, edge.target.kind):
            ways = [(edge.source.kind == "end", edge.target.kind == "end")]
        elif wish == "aside":
            ways = []
        else:
            ways = [(True, False)] if gathered else [(True, False), (False, True)]
        while True:
            for west in wanted, not wanted:
                if any(self._bend(edge, west, *along, hook) for along in ways):
                    return
                if wish not in ("aside", "bent") and not gathered and self._upright(edge):
                    return
                if self._bend(edge, west, along_source=False, along_target=False, hook=False):
                    return
            # Two summers placed in one column, and no way straight from one to the other.
            del self._free_pins[edge.source if edge.source in self._free_pins else edge.target]
            self.impossible.add(edge)

    def _bend(self, edge: Edge, west: bool, along_source: bool, along_target: bool, hook: bool) -> bool:
        """Route an edge along the row of one of its hubs, or else along a new one. Return whether it fits."""
        source = _Side(edge.source, LEFT if west else RIGHT)
        target = _Side(edge.target, RIGHT if west else LEFT)
        along, far = (source, target) if along_source else (target, source) if along_target else (None, None)
        if along in self._taken:
            return False
        starts = self._joints(*source, west, along_source, hook)
        ends = self._joints(*target, west, along_target, hook)
        for (first, start), (last, end) in itertools.product(starts, ends):
            needs = [(last, first) if west else (first, last)]
            if along and far:
                trunk = start or end
                reach = trunk.node if trunk else self._room(far.hub)[far.side]
                needs += self._fence(self._run[along.hub], along.side, reach)
            if all(self.x.allows(*need) for need in needs):
                break
        else:
            return False
        form: Form = "aside" if along is None else "hook" if hook else "bent"
        route = self.routes[edge] = Route(form, west, self.row[along.hub] if along else self.y.new())
        route.start = None if along_source else self._arm(edge, edge.source, start)
        route.end = None if along_target else self._arm(edge, edge.target, end)
        stretch = self.stretch(edge)
        self.x.add(*stretch)
        if along is None:
            self._asides.append(Run(route.row, list(stretch)))
        else:
            self._taken.add(along)
            run, side = self._run[along.hub], along.side
            run.ends[side] = stretch[side]
            for need in self._fence(run, side, stretch[side]):
                self.x.add(*need)
        return True

    def _joints(
        self, hub: Hub, side: int, west: bool, along: bool, alone: bool
    ) -> Iterator[tuple[int, Post | None]]:
        """Yield the ways in which an edge can leave a hub towards one side, best first.

        Each is the node that the edge must lie beyond, and the trunk that it would share, if any.
        """
        if not (along or alone) and (hub, west) in self._trunks:
            yield self._trunks[hub, west].node, self._trunks[hub, west]
        yield self.span[hub][side] if along else self._room(hub)[1 - side], None

    def _arm(self, edge: Edge, hub: Hub, post: Post | None) -> Post:
        post, route = post or self._post(hub), self.routes[edge]
        if route.form != "hook":
            self._trunks.setdefault((hub, route.west), post)
        post.arms.append(edge)
        return post

    def stretch(self, edge: Edge) -> tuple[int, int]:
        """The nodes of `x` at the left and right of an edge that runs along a row."""
        route = self.routes[edge]
        first = route.start.node if route.start else self.span[edge.source][LEFT if route.west else RIGHT]
        last = route.end.node if route.end else self.span[edge.target][RIGHT if route.west else LEFT]
        return (last, first) if route.west else (first, last)
