"""Turn the orders of a draft into coordinates: first from left to right, then from top to bottom."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from flow._draw.figure import Frame, Symbol, around
from flow._draw.layout.alignment import CENTERED, line_up, match_insets
from flow._draw.layout.draft import Draft, Pillar
from flow._draw.layout.forms import Cross, Post
from flow._draw.layout.skeleton import Box, Edge, Hub
from flow._draw.layout.solve import Axis
from flow._draw.scene import measure
from flow._draw.symbols import LABEL, RADIUS, Extent, extent, lip

_ARROW = 20.0
"""The room beside a symbol, in which a wire and its arrowhead show."""
# Other distances, in points.
_PITCH = 44.0  # between rows that hold blocks
_BARE_PITCH = 28.0  # between rows of bare wires
_TERMINAL_PITCH = 20
_CELL = 48.0  # between the columns, and the rows, that the author gives
_FRAME_MARGIN = 12
_CLEARANCE = 10  # between the ink of one row and that of the next
_WIRE = Extent(0, 0, 4, 4)

_CROSS_ASPECT = 0.42
"""The least half-width of a cross, over its height."""
_WIDEST_CROSS = 80  # the half-width beyond which a tall cross gets steeper instead

# How hard each wish pulls. Shortening a wire by one point counts 1.
_INSETS_WHOLE = 2
_COMPACT_HUBS = 0.3
_SNUG_FRAMES = 0.2


class _Mark(NamedTuple):
    """Ink at a node, and the gap that it wants beside it. A negative gap overrules its neighbor's."""

    node: int
    size: Extent
    gap: float


class _Piece(NamedTuple):
    """Ink from `left` to `right` on the page, which reaches so far `up` and `down` from its own height."""

    left: float
    right: float
    up: float
    down: float


class Places:
    """The coordinates of a draft. Unless the `best` are asked for, they are rough ones to compare drafts by.

    Attributes
    ----------
    x : dict
        By node. A symbol's own is in `center`.
    y : dict
        By row, by symbol that stands on a post, and by (frame, "top") and (frame, "bottom").
    reach : dict
        For each cross, half its width.
    length : float
        The length of all wires together.
    """

    def __init__(self, draft: Draft, best: bool) -> None:
        self.draft, self.plan, self._best = draft, draft.plan, best
        self._size, self._find = draft.plan.reading.size, draft.x.find
        self._crosses = [p for p in draft.pillars if isinstance(p.owner, Cross)]
        self._standing = {
            edge: (route.carrier, items)
            for edge, route in self.plan.routes.items()
            if route.carrier and (items := [item for item in edge.items if any(self._size(item, True))])
        }
        self._offset: dict[Symbol, float] = {}
        self._solve({pillar: _PITCH * (pillar.bottom - pillar.top) for pillar in self._crosses})
        if best and self._crosses:  # now that their heights are known
            self._solve({p: abs(self.y[p.rows[0]] - self.y[p.rows[1]]) for p in self._crosses})

    def _solve(self, heights: dict[Pillar, float]) -> None:
        widest: dict[int, float] = defaultdict(float)
        for pillar, height in heights.items():
            cross = pillar.owner
            assert isinstance(cross, Cross)
            rails = [self._size(item, False).left + 26 for edge in cross.rails for item in edge.items]
            least = 48 if any(edge.items for edge in cross.diagonals) else 24
            node = self._find(pillar.node)
            widest[node] = max(widest[node], least, min(_CROSS_ASPECT * height, _WIDEST_CROSS), *rails)
        self.reach = {p.owner: widest[self._find(p.node)] for p in self._crosses}
        self._marks = self._mark()
        self.x = self._across()
        self.y = self._down()
        self.length = sum(
            self.y[self.draft.order[p.bottom]] - self.y[self.draft.order[p.top]] for p in self.draft.pillars
        ) + sum(abs(self.at(b) - self.at(a)) for a, b in (run.ends for run in self.plan.runs))

    def at(self, node: int) -> float:
        """Where a node lies."""
        return self.x[self._find(node)]

    def center(self, symbol: Symbol) -> float:
        """Where a symbol lies from left to right."""
        return self.at(self.draft.node[symbol]) + self._offset.get(symbol, 0)

    def _mark(self) -> dict[int, list[_Mark]]:
        """The ink on each layer. Layer 2k is the row at level k, and 2k + 1 lies between it and the next."""
        draft, marks = self.draft, defaultdict(list)
        for edge, route in self.plan.routes.items():
            for item in edge.items:
                if item in draft.row and any(size := self._size(item, False)):
                    if item.kind in ("input", "output"):  # flush with the others at its margin
                        shift = size.left if (item.kind == "output") != route.west else -size.left
                        self._offset[item] = shift
                        size = size._replace(left=size.left - shift, right=size.right + shift)
                    mark = _Mark(draft.node[item], size, -5 if item.kind == "note" else _ARROW)
                    marks[2 * draft.level[draft.row[item]]].append(mark)
            if edge.target.kind == "end" and route.carrier is None:
                stub = _Mark(self.plan.span[edge.target][0], _WIRE, 14)
                marks[2 * draft.level[draft.row_of(edge.target)]].append(stub)
        wide = dict(self._standing.values())
        for pillar in draft.pillars:
            owner, node, first, last = pillar.owner, pillar.node, 2 * pillar.top, 2 * pillar.bottom
            passing = between = _Mark(node, _WIRE, 12)
            if isinstance(owner, Box):
                size = self._size(owner.symbol, False)
                if first < last and owner.heights:
                    marks[first].append(_Mark(node, size._replace(down=0), _ARROW))
                    marks[last].append(_Mark(node, size._replace(up=0), _ARROW))
                    size = size._replace(up=0, down=0)
                elif first < last:  # its caption hangs under its last row
                    rim = lip(owner.symbol)
                    marks[last].append(
                        _Mark(node, size._replace(up=rim, down=rim + size.down - size.up), _ARROW)
                    )
                    size = size._replace(up=rim, down=rim)
                passing = between = _Mark(node, size, _ARROW)
            elif isinstance(owner, Cross):
                passing = between = self._mark_cross(owner)
            elif isinstance(owner, Post):
                if owner in wide:
                    sizes = [self._size(item, True) for item in wide[owner]]
                    between = _Mark(
                        node, Extent(max(s.left for s in sizes), max(s.right for s in sizes), 0, 0), 10
                    )
                hubs = [owner.hub, owner.edge.target] if owner.edge else [owner.hub] * len(pillar.rows)
                for k, (hub, row) in enumerate(zip(hubs, pillar.rows, strict=True)):
                    corner = k and not owner.edge and draft.level[row] in (pillar.top, pillar.bottom)
                    marks[2 * draft.level[row]].append(passing if corner else _joint(hub, node))
            for layer in range(first, last + 1):
                marks[layer].append(between if layer % 2 else passing)
        for pillar in itertools.chain(*draft.sides.values()):
            for layer in range(2 * pillar.top, 2 * pillar.bottom + 1):
                marks[layer].append(_Mark(pillar.node, Extent(0, 0, 0, 0), -12))
        return marks

    def _mark_cross(self, cross: Cross) -> _Mark:
        reach, west = self.reach[cross], self.plan.routes[cross.diagonals[0]].west
        labels = [measure(item.text, LABEL)[0] for edge in cross.diagonals for item in edge.items]
        behind, ahead = max([reach, *(0.4 * reach + 8 + width for width in labels)]), reach + RADIUS
        high = RADIUS + 4
        return _Mark(cross.node, Extent(*((ahead, behind) if west else (behind, ahead)), high, high), _ARROW)

    def _across(self) -> dict[Hashable, float]:
        """Find the coordinate of each node, so that no two marks on one layer overlap."""
        draft, find, x = self.draft, self._find, self.draft.x
        layers: list[dict[int, tuple[float, float, float]]] = []
        half: dict[int, float] = defaultdict(float)
        for layer, marks in self._marks.items():
            merged: dict[int, tuple[float, float, float]] = {}
            layers.append(merged)
            for node, (left, right, _, _), gap in marks:
                if (node := find(node)) in merged:
                    left, right, gap = map(max, merged[node], (left, right, gap))
                merged[node] = left, right, gap
                if not layer % 2:
                    half[node] = max(half[node], (left + right + abs(gap)) / 2)
        # What the plan leaves open is settled by where things would lie if nothing were in their way.
        rough = Axis(nodes := x.sorted())
        for node in nodes:
            rough.rules[node] = {later: half[node] + half[later] + 0.01 for later in x.later[node]}
        self._pull(rough)
        nodes.sort(key=rough.estimate().__getitem__)
        axis, turn = Axis(nodes), {node: k for k, node in enumerate(nodes)}
        for node in nodes:
            axis.rules[node] = dict.fromkeys(x.later[node], 0.0)
        for merged in layers:
            for a, b in itertools.pairwise(sorted(merged, key=turn.__getitem__)):
                (_, right, first), (left, _, second) = merged[a], merged[b]
                axis.keep(a, b, right + left + _gap(first, second))
        for frame, (start, stop) in draft.sides.items():
            axis.keep(find(start.node), find(stop.node), measure(frame.name, LABEL)[0] + _FRAME_MARGIN)
            axis.shorten(find(start.node), find(stop.node), _SNUG_FRAMES)
        columns = sorted(
            {cell[0]: find(draft.node[symbol]) for symbol, cell in self.plan.pins.items()}.items()
        )
        for (before, a), (after, b) in itertools.pairwise(columns):
            axis.keep(a, b, _CELL * (after - before))
        self._pull(axis)
        if not self._best:
            return axis.estimate()
        line_up(draft, axis)
        return axis.solve()

    def _pull(self, axis: Axis) -> None:
        """Wish for short wires."""
        for run in self.plan.runs:
            axis.shorten(self._find(run.ends[0]), self._find(run.ends[1]))
        for left, right in self.plan.span.values():
            axis.shorten(self._find(left), self._find(right), _COMPACT_HUBS)

    def _down(self) -> dict[Hashable, float]:
        """Find the height of each row, of each symbol on a post, and of each frame's top and bottom."""
        draft, level = self.draft, self.draft.level
        under: dict[int, list[tuple[Hashable, list[_Piece]]]] = defaultdict(list)
        over: dict[int, list[tuple[Hashable, list[_Piece]]]] = defaultdict(list)
        for frame, (left, right) in draft.sides.items():  # from the innermost
            a, b = self.at(left.node) - 4, self.at(right.node) + 4
            over[left.top].insert(0, ((frame, "top"), [_Piece(a, b, 0, measure(frame.name, LABEL)[1] - 2)]))
            under[left.bottom].append(((frame, "bottom"), [_Piece(a, b, 0, 0)]))
        strings: list[list[Hashable]] = []  # for each post with symbols: its top row, those, its bottom row
        for edge, (post, items) in self._standing.items():
            source, target = draft.row_of(edge.source), draft.row_of(edge.target)
            down, x = level[source] < level[target], self.at(post.node)
            sizes = [(item, self._size(item, True)) for item in (items if down else items[::-1])]
            pieces: list[tuple[Hashable, list[_Piece]]] = [
                (item, [_Piece(x - s.left - 2, x + s.right + 2, s.up, s.down)]) for item, s in sizes
            ]
            # They stand next to the target, unless they start at a source that must stay near.
            if down:
                over[level[target]][:0] = pieces
            else:
                under[level[target]] += pieces
            upper, lower = (source, target) if down else (target, source)
            strings.append([upper, *(item for item, _ in sizes), lower])
        steps: list[tuple[Hashable, list[_Piece]]] = []
        wires = self._wires()
        for k, row in enumerate(draft.order):
            own = [
                _Piece(x - size.left - 3, x + size.right + 3, size.up, size.down)
                for node, size, _ in self._marks.get(2 * k, [])
                if (k, self._find(node)) in self._touching
                for x in [self.at(node)]
            ]
            steps += [*over[k], (row, wires[row] + sorted(own, key=lambda piece: piece.down)), *under[k]]
        axis = Axis(name for name, _ in steps)
        _stack(axis, steps)
        self._space(axis, strings)
        match_insets(draft, axis)
        return axis.solve() if self._best else axis.estimate()

    def _wires(self) -> dict[int, list[_Piece]]:
        """The runs of each row, from their first ink to their last."""
        draft, find = self.draft, self._find
        self._touching = {(draft.level[row], find(p.node)) for p in draft.pillars for row in p.rows}
        self._touching |= {(draft.level[row], find(draft.node[item])) for item, row in draft.row.items()}
        found = defaultdict(list)
        for run in self.plan.runs:
            left, right = map(self.at, run.ends)
            found[self.plan.y.find(run.row)].append(_Piece(left - 4, right + 4, 4, 4))
        return found

    def _space(self, axis: Axis, strings: list[list[Hashable]]) -> None:
        """Keep branches evenly apart, posts short and their symbols centered."""
        draft = self.draft
        for pillar in draft.pillars:
            owner, rows = pillar.owner, sorted(set(pillar.rows), key=draft.level.__getitem__)
            pitch = _BARE_PITCH
            if isinstance(owner, Box) and owner.heights:
                heights = {draft.row_of(hub): height for hub, height in owner.heights.items()}
                for upper, lower in itertools.pairwise(rows):
                    axis.keep(upper, lower, heights[lower] - heights[upper])
                axis.shorten(rows[0], rows[-1], _INSETS_WHOLE)
                continue
            if isinstance(owner, Cross):
                on_diagonals = any(edge.items for edge in owner.diagonals)
                on_rails = any(edge.items for edge in owner.rails)
                pitch = _PITCH + (32 if on_diagonals else 0) + (28 if on_rails else 0)  # room for the gains
                if pillar.is_bare_cross and not any(box.is_a_graph for box in draft.skeleton.boxes):
                    rows = draft.order[pillar.top : pillar.bottom + 1]
            elif isinstance(owner, Post) and any(_has_blocks(edge) for edge in owner.arms):
                pitch = _PITCH
            for upper, lower in itertools.pairwise(rows):
                axis.keep(upper, lower, pitch)
            if isinstance(owner, Box):
                axis.keep(rows[0], rows[-1], 2 * (self._size(owner.symbol, False).up - lip(owner.symbol)))
            axis.shorten(rows[0], rows[-1])
        for string in strings:
            for pair in itertools.pairwise(string):
                sizes = [self._size(s, True).up if isinstance(s, Symbol) else 0 for s in pair]
                notes = any(isinstance(s, Symbol) and s.kind == "note" for s in pair)
                axis.keep(*pair, sum(sizes) + (12 if notes else 16) + (0 if all(sizes) else 8))
            axis.align([string[1], string[-2]], [string[0], string[-1]], 0.02)
            axis.shorten(string[1], string[-2], 0.05)
        abreast: dict[tuple[Frame | None, int], list[Frame]] = defaultdict(list)
        for frame, (left, _) in draft.sides.items():
            axis.shorten((frame, "top"), (frame, "bottom"), 0.05 / len(around(frame)))
            abreast[frame.parent, left.top].append(frame)
            for row in left.rows:
                axis.keep((frame, "top"), row, _FRAME_MARGIN)
                axis.keep(row, (frame, "bottom"), _FRAME_MARGIN)
        for a, b in itertools.chain(*map(itertools.pairwise, abreast.values())):
            axis.align([(a, "top")], [(b, "top")], _SNUG_FRAMES)
            counts = [len(draft.sides[frame][0].rows) for frame in (a, b)]
            if max(counts) < 2 * min(counts):
                axis.align([(a, "bottom")], [(b, "bottom")], _SNUG_FRAMES)
        for (before, upper), (after, lower) in itertools.pairwise(self.plan.pinned_rows.items()):
            axis.keep(self.plan.y.find(upper), self.plan.y.find(lower), _CELL * (after - before))
        for edges in self.plan.reading.likes.stages if self._best else []:
            rows = [draft.row_of(edge) for edge in edges if self.plan.routes[edge].form == "aside"]
            for upper, lower in itertools.pairwise(rows):
                axis.align([upper], [lower], CENTERED)
        for ends in self.plan.reading.terminals:
            rows = sorted({draft.row_of(hub) for hub in ends}, key=draft.level.__getitem__)
            for upper, lower in itertools.pairwise(rows):
                axis.keep(upper, lower, _TERMINAL_PITCH)


def _gap(first: float, second: float) -> float:
    """The room between two marks side by side, from the gap that each wants."""
    if min(first, second) > 0:
        return max(first, second)
    gap = -max(wanted for wanted in (first, second) if wanted < 0)
    return gap + 5 if gap < 6 and second >= _ARROW else gap  # an arrowhead must still show after a note


def _has_blocks(edge: Edge) -> bool:
    return bool(edge.blocks) and not edge.is_ghost


def _joint(hub: Hub, node: int) -> _Mark:
    """The room for a dot, a circle or a box where a post meets a row."""
    if hub.symbol is not None and hub.symbol.kind == "box":
        return _Mark(node, extent(hub.symbol), _ARROW)
    if hub.kind == "merge" and len(hub.ins) > 1:
        high = RADIUS + 4
        return _Mark(node, Extent(RADIUS, RADIUS, high, high), _ARROW)
    return _Mark(node, _WIRE, 14)


def _stack(axis: Axis, steps: list[tuple[Hashable, list[_Piece]]]) -> None:
    """Drop each step under the earlier ones that it would overlap."""
    starts: list[float] = [-1e9]  # the lower outline of all that has been placed, piece by piece
    owners: list[tuple[Hashable, float] | None] = [None]
    for name, pieces in steps:
        for left, right, up, _ in pieces:
            for owner in owners[bisect.bisect_right(starts, left) - 1 : bisect.bisect_left(starts, right)]:
                if owner is not None:
                    axis.keep(owner[0], name, owner[1] + up + _CLEARANCE)
        for left, right, _, down in sorted(pieces, key=lambda piece: piece.down):
            first, last = bisect.bisect_left(starts, left), bisect.bisect_right(starts, right)
            starts[first:last], owners[first:last] = [left, right], [(name, down), owners[last - 1]]
