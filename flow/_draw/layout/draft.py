"""A plan with every symbol and frame given a place, in orders that are still to be completed."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from flow._draw.figure import Frame, Symbol, around
from flow._draw.layout.forms import LEFT, RIGHT, Cross, Post
from flow._draw.layout.plan import Plan
from flow._draw.layout.skeleton import Box, Edge, Hub

OUT_OF_TURN = 2
"""The cost, in crossings, of two parallel branches that cannot lie in their order."""


@dataclass(eq=False, repr=False)
class Pillar:
    """Something that stands across rows: a post, a cross, a box, or one side of a frame.

    `top` and `bottom` are the levels of the highest and the lowest of its `rows`.
    """

    owner: Post | Cross | Box | Frame
    node: int
    rows: list[int]
    frame: Frame | None
    top: int = 0
    bottom: int = 0

    @property
    def is_bare_cross(self) -> bool:
        """Whether it is a cross of plain wires, which other wires may pass through."""
        owner = self.owner
        return isinstance(owner, Cross) and not any(edge.items for edge in owner.diagonals + owner.rails)

    def shares_levels_with(self, other: Pillar) -> bool:
        return self.top <= other.bottom and other.top <= self.bottom


class Draft:
    """A drawing without coordinates. `stack_rows` and then `clear_the_way` finish it.

    Attributes
    ----------
    order : list of int
        The rows from the top. `level` gives each one's place in it.
    node, row : dict
        For each symbol on an edge its node of `plan.x`, and its row unless it stands on a post.
    sides : dict
        For each frame, its left and right side.
    runs : dict
        For each row, the nodes at the two ends of each unbroken wire along it.
    units : list
        The sets of parallel branches that lie one under another.
    unseen : set
        The rows that only stand for branches which are left out.
    blocked : set
        The boxes and edges that leave no clear way for a wire, and must be planned loosely.
    crossings, strangers, disorder : float
        How often wires cross, how much lies in a frame not its own, and what the unmet wishes cost.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.x, self.skeleton = plan, plan.x, plan.reading.skeleton
        self.node, self.row = dict(plan.node), dict[Symbol, int]()
        self.blocked: set[Box | Edge] = set(plan.impossible)
        self.crossings = self.strangers = self.disorder = 0.0
        self._string_items()
        self._shorten_hooks()
        self._place_combs()
        self.units = [units for units in plan.reading.likes.units if self._stack(units)]
        self.pillars = list(self._pillars())
        self.sides = self._frame()
        self._fix_margins()
        self.runs: dict[int, list[list[int]]] = defaultdict(list)
        for run in plan.runs:
            self.runs[plan.y.find(run.row)].append(run.ends)
        self.unseen = self._ghost_rows()
        self.order: list[int] = []
        self.level: dict[int, int] = {}

    def row_of(self, thing: Hub | Edge) -> int:
        """The row of a hub, or the one along which an edge runs."""
        plan = self.plan
        return plan.y.find(plan.row[thing] if isinstance(thing, Hub) else plan.routes[thing].row)

    def pillars_in_one_column(self) -> Iterator[tuple[Pillar, Pillar]]:
        """The pairs of pillars that share a column because the author has placed them so."""
        for node in dict.fromkeys(self.x.find(self.node[symbol]) for symbol in self.plan.pins):
            yield from itertools.combinations([p for p in self.pillars if self.x.find(p.node) == node], 2)

    def _string_items(self) -> None:
        """Give each symbol on an edge its node, and its row if it lies on one."""
        plan = self.plan
        crossed = {edge: cross for cross in plan.crosses for edge in cross.rails + cross.diagonals}
        for edge, route in plan.routes.items():
            if (holder := crossed.get(edge) or route.carrier) is not None:
                self.node.update(dict.fromkeys(edge.items, holder.node))
                if route.form == "rail":
                    self.row.update(dict.fromkeys(edge.items, self.row_of(edge)))
            elif edge.items:
                left, right = plan.stretch(edge)
                row = self.row_of(edge)
                for item in edge.items[::-1] if route.west else edge.items:
                    if (item.inputs and item.outputs) or item.kind == "note":
                        left = self.node[item] = self.x.new(left)
                    else:
                        self.node[item] = plan.span[edge.target if item.inputs else edge.source][LEFT]
                    self.row[item] = row
                self.x.add(left, right)

    def _shorten_hooks(self) -> None:
        """A hook from a summer between two rails turns before the next symbol on either of them."""
        plan = self.plan
        for edge, route in plan.routes.items():
            if route.form == "hook" and route.end:
                for rung in (rung for rung in edge.source.ins if plan.routes[rung].form == "upright"):
                    for node in list(self.x.later[self.x.find(plan.span[rung.source][RIGHT])]):
                        self.x.attempt(route.end.node, node)

    def _place_combs(self) -> None:
        """A comb's trunk passes each branch just before a bare tooth joins it, or else before its blocks."""
        for tooth in itertools.chain(*self.plan.reading.combs):
            if (trunk := self.plan.routes[tooth].start) is None:
                continue
            if tooth.blocks:
                branch = self.row_of(tooth.target)
                for item in (item for item, row in self.row.items() if row == branch and item.block):
                    self.x.attempt(trunk.node, self.node[item])
            else:
                for block in (edge.blocks[-1] for edge in tooth.target.ins if edge.blocks):
                    self.x.attempt(self.node[block], trunk.node)

    def _stack(self, units: list[list[Edge]]) -> bool:
        """Put parallel branches one under another, and in line, unless they hang from a flat delay line."""
        plan, reading = self.plan, self.plan.reading
        hubs = [[hub for edge in unit for hub in (edge.source, edge.target)] for unit in units]
        shared = [reading.bus[a] is reading.bus[b] for a, b in zip(*hubs[:2], strict=True)]
        links = [
            e for hub in itertools.compress(hubs[0], shared) for e in reading.lines.get(reading.bus[hub], [])
        ]
        if any(plan.routes[link].form == "rail" for link in links):
            return False
        own = [[hub for hub, common in zip(row, shared, strict=True) if not common] for row in hubs]
        rows = [
            dict.fromkeys(
                [*map(self.row_of, mine), *(self.row_of(e) for e in unit if plan.routes[e].has_row)]
            )
            for unit, mine in zip(units, own, strict=True)
        ]
        for uppers, lowers in itertools.pairwise(rows):
            kept = [plan.y.attempt(a, b) for a in uppers for b in lowers]
            if not all(kept):
                self.disorder += OUT_OF_TURN
        for hub in itertools.compress(hubs[0], shared):  # what comes back to all of them passes underneath
            if hub.kind == "fork" and hub.ins[0] in plan.choice.back:
                for row in rows[-1]:
                    plan.y.attempt(row, self.row_of(hub))
        for first, *rest in zip(*own, strict=True):
            for hub, side in itertools.product(rest, (LEFT, RIGHT)):
                if hub.kind != "end":
                    self.x.unite(plan.span[first][side], plan.span[hub][side])
        return True

    def _pillars(self) -> Iterator[Pillar]:
        for post in self.plan.posts:
            far = [post.edge.target] if post.edge else post.arms
            yield Pillar(post, post.node, [self.row_of(end) for end in (post.hub, *far)], post.hub.frame)
        for cross in self.plan.crosses:
            yield Pillar(cross, cross.node, list(map(self.row_of, cross.rails)), cross.rails[0].source.frame)
        for box in self.skeleton.boxes:
            rows = list(dict.fromkeys(map(self.row_of, box.ins + box.outs)))
            yield Pillar(box, self.node[box.symbol], rows, box.symbol.frame)

    def _frame(self) -> dict[Frame, tuple[Pillar, Pillar]]:
        """Put the sides of each frame round what it holds, and through its gates where they can be."""
        nodes: dict[Frame, list[int]] = defaultdict(list)
        rows: dict[Frame, list[int]] = defaultdict(list)
        gates: dict[Frame, list[tuple[Symbol, bool]]] = defaultdict(list)
        for pillar in self.pillars:
            for frame in around(pillar.frame):
                nodes[frame].append(pillar.node)
        for hub in self.skeleton.hubs:
            for frame in around(hub.frame):
                rows[frame].append(self.row_of(hub))
        for edge, route in self.plan.routes.items():
            for item in edge.items:
                if item.border and item.frame:
                    gates[item.frame].append((item, route.west))
                # A gate stands on the border of its own frame, so it is inside only the outer ones.
                for frame in around(item.frame)[1 if item.border else 0 :]:
                    nodes[frame].append(self.node[item])
                    if item in self.row:
                        rows[frame].append(self.row[item])
            if route.form == "aside" and not any(item.border for item in edge.items):
                for frame in around(edge.source.frame):
                    rows[frame].append(self.row_of(edge))
        sides: dict[Frame, tuple[Pillar, Pillar]] = {}
        for frame in sorted(nodes, key=lambda frame: -len(around(frame))):
            left = self.x.new()
            right = self.x.new(left)
            for node in nodes[frame]:
                self.x.attempt(left, node)
                self.x.attempt(node, right)
            turned = all(west for _, west in gates[frame])
            for gate, west in gates[frame]:
                side = left if (gate.border == "in") != west else right
                if west == turned and self.x.unite(side, self.node[gate]):
                    rows[frame].append(self.row[gate])
            if frame.parent is not None and frame.parent in nodes:
                nodes[frame.parent] += [left, right]
                rows[frame.parent] += rows[frame]
            if held := list(dict.fromkeys(rows[frame])):
                sides[frame] = Pillar(frame, left, held, frame), Pillar(frame, right, held, frame)
        return sides

    def _fix_margins(self) -> None:
        """Inputs and outputs stand at the sides of the page, beyond all else."""
        x, margins = self.x, dict[bool, int]()
        for edge, route in self.plan.routes.items():
            if (end := edge.terminal) and end.port >= 0 and route.carrier is None:
                is_right = (end.kind == "output") != route.west
                x.unite(margins.setdefault(is_right, self.node[end]), self.node[end])
        for is_right, margin in margins.items():
            outward = x.later if is_right else x.earlier
            for node in [node for node in x.nodes() if not outward[node] and node != x.find(margin)]:
                if is_right:
                    x.attempt(node, margin)
                else:
                    x.attempt(margin, node)

    def _ghost_rows(self) -> set[int]:
        seen = {self.row_of(e) for e, route in self.plan.routes.items() if route.has_row and not e.is_ghost}
        ghosts = {self.row_of(e) for e, route in self.plan.routes.items() if route.has_row and e.is_ghost}
        return ghosts - seen
