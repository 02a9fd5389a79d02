"""Draw the symbols and wires of a placed sheet."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from flow._draw.figure import Frame, Line, Symbol, around
from flow._draw.layout.lettering import Lettering
from flow._draw.layout.place import Places
from flow._draw.layout.plan import Post
from flow._draw.layout.skeleton import Box, Edge, Hub
from flow._draw.scene import FAINT, INK, RED, SMALL, Point, Scene, Shape, Stroke, Style
from flow._draw.symbols import DOT, paint

_ALONG = 0.3
"""How far along its diagonal a gain stands."""


class _Spot(NamedTuple):
    """A point on a wire. Those of different owners are not joined, even if they lie at the same place."""

    owner: Hashable
    at: Point


class _Link(NamedTuple):
    to: _Spot
    line: Line
    fault: bool
    minus: bool = False


def ink(scene: Scene, places: Places) -> Scene:
    """Add everything to the scene."""
    _Ink(scene, places)
    return scene


class _Ink:
    def __init__(self, scene: Scene, places: Places) -> None:
        self.scene, self.places, self.sheet, self.plan = scene, places, places.sheet, places.plan
        self.links: dict[_Spot, list[_Link]] = defaultdict(list)
        self.stops: dict[_Spot, Shape | None] = {}  # where strokes end, and at what outline
        self.joints: dict[tuple[Edge, bool], Point] = {}  # where each edge meets its source and its target
        self.where: dict[Symbol, Point] = {}
        self.solids: list[tuple[Symbol, Shape]] = []
        self.minuses: list[tuple[Shape, Point]] = []
        self.crosses = {edge: cross for cross in self.plan.crosses for edge in cross.diagonals}
        self._thin_out_rates()
        ports = {hub: spot for box in self.sheet.skeleton.boxes for hub, spot in self._box(box).items()}
        for hub in self.sheet.skeleton.hubs:
            self._find_joints(hub, ports.get(hub))
        for edge in self.sheet.skeleton.edges:
            self._edge(edge)
        for hub in self.sheet.skeleton.hubs:
            self._hub(hub, ports.get(hub))
        self._strokes()
        self._frames()

    def _y(self, thing: Hub | Edge) -> float:
        return self.places.y[self.sheet.row_of(thing)]

    def _thin_out_rates(self) -> None:
        """Where parallel branches change to the same rate, say so once, on the lowest."""
        columns: dict[Hashable, list[Line]] = defaultdict(list)
        for item, _ in sorted(self.sheet.row.items(), key=lambda pair: self.places.y[pair[1]]):
            if item.kind == "note" and (line := item.outputs[0]).rate and not line.fault:
                columns[round(self.places.center(item)), line.rate].append(line)
        for lines in columns.values():
            for line in lines[:-1]:
                line.rate = ""

    def _paint(self, symbol: Symbol, at: Point, heading: Point, length: float = 0) -> Shape | None:
        self.where[symbol] = at
        if (shape := paint(self.scene, symbol, at, heading, length)) is not None:
            self.solids.append((symbol, shape))
        return shape

    def _box(self, box: Box) -> dict[Hub, _Spot]:
        symbol, way = box.symbol, -1 if box in self.plan.facing_west else 1
        x, ys = self.places.center(symbol), [self._y(hub) for hub in box.ins + box.outs]
        shape = self._paint(symbol, (x, (min(ys) + max(ys)) / 2), (way, 0), max(ys) - min(ys))
        spots = {hub: _Spot(symbol, (x, y)) for hub, y in zip(box.ins + box.outs, ys, strict=True)}
        self.stops.update(dict.fromkeys(spots.values(), shape))
        for align, names, hubs in (way, symbol.input_names, box.ins), (-way, symbol.output_names, box.outs):
            for name, hub in zip(names, hubs, strict=False):
                if shape is not None and not all(edge.is_ghost for edge in hub.ins + hub.outs):
                    edge = x - align * (shape.width / 2 - 4)
                    self.scene.write(name, edge, self._y(hub), align, SMALL, color=FAINT, inside=True)
        return spots

    def _post(self, edge: Edge, arrives: bool) -> Post | None:
        route = self.plan.routes[edge]
        return route.end if arrives else route.start

    def _find_joints(self, hub: Hub, port: _Spot | None) -> None:
        places, y = self.places, self._y(hub)
        ends = [*((edge, True) for edge in hub.ins), *((edge, False) for edge in hub.outs)]
        for edge, arrives in ends:
            route = self.plan.routes[edge]
            if (post := self._post(edge, arrives)) is not None:
                self.joints[edge, arrives] = places.at(post.node), y if route.carrier else self._y(edge)
            elif (cross := self.crosses.get(edge)) is not None:
                way = 1 if arrives != route.west else -1
                self.joints[edge, arrives] = places.at(cross.node) + way * places.reach[cross], y
        xs = [self.joints[end][0] for end in ends if end in self.joints] + ([port.at[0]] if port else [])
        xs = xs or [places.at(self.plan.span[hub][0])]
        for edge, arrives in ends:
            if (edge, arrives) not in self.joints:
                self.joints[edge, arrives] = (min if arrives != self.plan.routes[edge].west else max)(xs), y

    def _edge(self, edge: Edge) -> None:
        """Paint an edge's symbols, and link them from its source to its target."""
        route, places = self.plan.routes[edge], self.places
        first, last = self.joints[edge, False], self.joints[edge, True]
        heading: Point = (-1 if route.west else 1, 0)
        before: list[_Spot] = []
        after: list[_Spot] = []
        if route.carrier:
            heading = 0, last[1] - first[1]
            if route.form == "hook":
                corner = _Spot(edge, (places.at(route.carrier.node), self._y(edge)))
                (after if route.start else before).append(corner)
        elif route.form == "diagonal":
            heading = last[0] - first[0], last[1] - first[1]
        start, line = _Spot(edge.source, first), edge.lines[0]
        steps: list[tuple[_Spot, Line, Symbol | None]] = [(spot, line, None) for spot in before]
        items = [
            item
            for item in edge.items
            if item.kind not in ("gate", "gap") or (item.ghost and not item.border)
        ]
        for item, line in zip(edge.items, edge.lines, strict=False):
            if item not in items or (item.kind == "gate" and len(items) > 1):
                continue
            if route.carrier:
                at = places.center(item), places.y[item]
            elif route.form == "diagonal":
                at = first[0] + _ALONG * heading[0], first[1] + _ALONG * heading[1]
            else:
                at = places.center(item), self._y(edge)
            if item.ghost or not edge.is_ghost or item.kind != "note":
                shape = self._paint(item, at, heading)
                if shape is not None:
                    self.stops[spot := _Spot(item, at)] = shape
                    steps.append((spot, line, item))
        if edge.is_ghost:
            return
        if edge.source.kind == "end":
            start = steps.pop(len(before))[0]
        steps += [(spot, edge.lines[-1], None) for spot in after]
        if not (edge.items and not edge.items[-1].outputs):
            steps.append((_Spot(edge.target, last), edge.lines[-1], None))
        for k, (spot, line, own) in enumerate(steps):
            reader = next((item for _, _, item in steps[k:] if item), edge.target.owner)
            minus = (edge.sign == "-" and k == len(steps) - 1) or (own is not None and own.signs == ["-"])
            self.links[start].append(_Link(spot, line, line.fault and (not reader or reader.fault), minus))
            start = spot

    def _hub(self, hub: Hub, port: _Spot | None) -> None:
        """Link a hub's points, from its one input or towards its one output, and mark the junctions."""
        ends = [*((edge, True) for edge in hub.ins), *((edge, False) for edge in hub.outs)]
        shown = [end for end in ends if not end[0].is_ghost]
        if not shown or hub.kind == "end":
            return
        y, gathers = self._y(hub), hub.kind == "merge" or (port is not None and bool(hub.ins))
        points = [self.joints[end] for end in shown] + ([port.at] if port else [])
        gaps = {self.joints[end] for end in ends} - {self.joints[end] for end in shown if not end[0].is_link}
        if hub.kind != "merge" and not any(edge.is_link for edge, _ in ends):
            gaps = set()
        gaps &= {self.joints[end] for end in ends if end[0].is_ghost}
        beside: dict[Point, list[Point]] = defaultdict(list)
        columns = sorted({x for x, _ in points})
        lines = [[(x, y) for x in columns]]
        for x in columns:
            ys = {y, *(b for a, b in points if a == x)}
            ys |= {b for a, b in gaps if a == x and min(ys) < b < max(ys)}
            lines.append([(x, b) for b in sorted(ys)])
        for a, b in itertools.chain(*map(itertools.pairwise, lines)):
            beside[a].append(b)
            beside[b].append(a)
        main = [end for end in shown if end[1] != gathers]
        root = port.at if port else self.joints[(main or shown)[0]]
        edge = (main or shown)[0][0]
        line = edge.lines[0] if edge.source is hub else edge.lines[-1]
        if port is not None:
            own = _Spot(hub, root)
            self.links[own if gathers else port].append(_Link(port if gathers else own, line, line.fault))
        tree, inward = [root], {root: root}
        for point in tree:
            for other in beside[point]:
                if other not in inward:
                    inward[other] = point
                    tree.append(other)
        # What each piece carries follows from the edges beyond it.
        beyond: dict[Point, list[Line]] = defaultdict(list)
        faulty: dict[Point, bool] = defaultdict(bool)
        for edge, arrives in shown:
            if arrives == gathers:
                point = self.joints[edge, arrives]
                beyond[point].append(edge.lines[-1] if arrives else edge.lines[0])
                faulty[point] |= edge.at_fault
        for point in reversed(tree[1:]):
            carried = max(beyond[point], key=lambda line: line.width or 0, default=line)
            beyond[inward[point]] += beyond[point]
            faulty[inward[point]] |= faulty[point]
            tail, head = [_Spot(hub, point), _Spot(hub, inward[point])][:: 1 if gathers else -1]
            self.links[tail].append(_Link(head, carried, faulty[point]))
        pin = (self.places.center(hub.symbol), y) if hub.symbol and hub.symbol in self.plan.pins else None
        for point in tree:
            spot = _Spot(hub, point)
            if len(beside[point]) + points.count(point) > 2 or point == pin:
                self.stops[spot] = self._junction(hub, point, line)
            elif point in gaps:
                self.scene.write("⋮", *point)
                self.stops[spot] = Shape("text", *point, 12, 20, "⋮")

    def _junction(self, hub: Hub, point: Point, line: Line) -> Shape | None:
        if hub.symbol is not None:
            return self._paint(hub.symbol, point, (1, 0))
        size = DOT + 1.5 * (line.width is not None)
        self.scene.shapes.append(Shape("dot", *point, size, size))
        return None

    def _strokes(self) -> None:
        """Follow the links from each stop to the next."""
        for start, outline in self.stops.items():
            for link in self.links[start]:
                points, minus, line, fault = [start.at, link.to.at], link.minus, link.line, link.fault
                while link.to not in self.stops and self.links[link.to]:
                    link = self.links[link.to][0]
                    points.append(link.to.at)
                    minus, fault = minus or link.minus, fault and link.fault
                points = _corners(points)
                if len(points) < 2:
                    continue
                end = self.stops.get(link.to)
                points[0], points[-1] = _rim(outline, *points[:2]), _rim(end, points[-1], points[-2])
                style: Style = "clock" if line.is_clock else "wire" if line.width is None else "vector"
                arrow = end is not None and end.text != "⋮"
                self.scene.strokes.append(Stroke(tuple(points), arrow, style, RED if fault else INK))
                if minus and end is not None:
                    self.minuses.append((end, points[-1]))

    def _frames(self) -> None:
        """Outline each frame that holds nothing foreign, then add the lettering that has to find room."""
        places, drawn = self.places, list[tuple[Frame, Shape]]()
        for frame, (left, right) in self.sheet.sides.items():
            a, b, top, bottom = (
                *map(places.at, (left.node, right.node)),
                *(places.y[frame, edge] for edge in ("top", "bottom")),
            )
            outline = Shape("frame", (a + b) / 2, (top + bottom) / 2, b - a, bottom - top, color=FAINT)
            held = [(frame in around(symbol.frame), shape) for symbol, shape in self.solids]
            held += [(frame in around(other), shape) for other, shape in drawn]
            if all(outline.holds(shape) if own else not outline.overlaps(shape) for own, shape in held):
                drawn.append((frame, outline))
        self.scene.shapes += [outline for _, outline in drawn]
        lettering = Lettering(self.scene)
        for circle, point in self.minuses:
            lettering.minus(circle, point)
        for frame, outline in drawn:
            lettering.heading(frame.name, outline)
        for stack in self.plan.reading.likes.stacks:
            for above, ghost in itertools.pairwise(stack):
                if (
                    ghost.ghost
                    and ghost.origin is None
                    and above in self.where
                    and ghost in self.where
                    and not above.ghost
                ):
                    lettering.dots(self.where[above][0], self.where[ghost][1])


def _corners(points: list[Point]) -> list[Point]:
    """The points without those that repeat or lie in line."""
    kept: list[Point] = []
    for point in points:
        if kept and math.dist(kept[-1], point) < 1e-6:
            continue
        if len(kept) > 1:
            (x0, y0), (x1, y1) = kept[-2:]
            if abs((x1 - x0) * (point[1] - y1) - (y1 - y0) * (point[0] - x1)) < 1e-6:
                kept.pop()
        kept.append(point)
    return kept


def _rim(shape: Shape | None, point: Point, toward: Point) -> Point:
    """Where a wire from a point of a shape, heading for another, leaves it."""
    if shape is None:
        return point
    dx, dy = toward[0] - point[0], toward[1] - point[1]
    reach = shape.height / 2 if dx == 0 else shape.width / 2
    return point[0] + reach * dx / math.hypot(dx, dy), point[1] + reach * dy / math.hypot(dx, dy)
