"""Draw the symbols and wires of a placed draft."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from flow._draw.figure import Frame, Line, Symbol, around
from flow._draw.inset import Inset, spliced
from flow._draw.layout.forms import Post
from flow._draw.layout.lettering import Lettering
from flow._draw.layout.place import Places
from flow._draw.layout.skeleton import Box, Edge, Hub
from flow._draw.scene import FAINT, INK, RED, SMALL, Point, Scene, Shape, Stroke, Style, measure
from flow._draw.symbols import DOT, paint

_ALONG = 0.3
"""How far along its diagonal a gain stands."""
_VECTOR_DOT = DOT + 1.5


class _Spot(NamedTuple):
    """A point on a wire. Those of different owners are not joined, even if they lie at the same place."""

    owner: Hashable
    at: Point


class _End(NamedTuple):
    """The end of an edge at which it `arrives` at a hub, or else leaves one."""

    edge: Edge
    arrives: bool


class _Link(NamedTuple):
    """A straight piece of wire from one spot `to` the next."""

    to: _Spot
    line: Line
    fault: bool
    minus: bool = False


def add_wiring(scene: Scene, places: Places) -> Scene:
    """Add every symbol and wire to the scene, and return it."""
    _Router(scene, places)
    return scene


class _Router:
    def __init__(self, scene: Scene, places: Places) -> None:
        self.scene, self.places, self.draft, self.plan = scene, places, places.draft, places.plan
        self.links: dict[_Spot, list[_Link]] = defaultdict(list)
        self.stops: dict[_Spot, Shape | None] = {}  # where strokes end, and at what outline
        self.joints: dict[tuple[Edge, bool], Point] = {}  # where each edge meets its source and its target
        self.where: dict[Symbol, Point] = {}
        self.solids: list[tuple[Symbol, Shape]] = []
        self.minuses: list[tuple[Shape, Point]] = []
        self.inset_ports: list[Point] = []
        self.crosses = {edge: cross for cross in self.plan.crosses for edge in cross.diagonals}
        self._thin_out_rates()
        ports = {hub: spot for box in self.draft.skeleton.boxes for hub, spot in self._box(box).items()}
        for hub in self.draft.skeleton.hubs:
            self._find_joints(hub, ports.get(hub))
        for edge in self.draft.skeleton.edges:
            self._edge(edge)
        for hub in self.draft.skeleton.hubs:
            self._hub(hub, ports.get(hub))
        self._strokes()
        scene.strokes = spliced(scene.strokes, self.inset_ports)
        self._frames()

    def _y(self, thing: Hub | Edge) -> float:
        return self.places.y[self.draft.row_of(thing)]

    def _thin_out_rates(self) -> None:
        """Where parallel branches change to the same rate, say so once, on the lowest."""
        columns: dict[Hashable, list[Line]] = defaultdict(list)
        for item, _ in sorted(self.draft.row.items(), key=lambda pair: self.places.y[pair[1]]):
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
        if symbol.inset is None:
            shape = self._paint(symbol, (x, (min(ys) + max(ys)) / 2), (way, 0), max(ys) - min(ys))
        else:
            shape = self._paste(box, symbol.inset, x)
        spots = {hub: _Spot(symbol, (x, y)) for hub, y in zip(box.ins + box.outs, ys, strict=True)}
        self.stops.update(dict.fromkeys(spots.values(), shape))
        for align, names, hubs in (way, symbol.input_names, box.ins), (-way, symbol.output_names, box.outs):
            for name, hub in zip(names, hubs, strict=False):
                if shape is not None and not all(edge.is_ghost for edge in hub.ins + hub.outs):
                    edge = x - align * (shape.width / 2 - 4)
                    self.scene.write(name, edge, self._y(hub), align, SMALL, color=FAINT, inside=True)
        return spots

    def _paste(self, box: Box, inset: Inset, x: float) -> Shape:
        """Copy an inset's drawing into the scene, and return its outline."""
        drawn = inset.placed(x, {height: self._y(hub) for hub, height in box.heights.items()})
        self.scene.shapes += drawn.shapes
        self.scene.strokes += drawn.strokes
        outline = drawn.shapes[0]
        self.solids.append((box.symbol, outline))
        left, _, right, _ = outline.bounds
        self.inset_ports += [(left if hub in box.ins else right, self._y(hub)) for hub in box.heights]
        return outline

    def _post(self, edge: Edge, arrives: bool) -> Post | None:
        route = self.plan.routes[edge]
        return route.end if arrives else route.start

    def _find_joints(self, hub: Hub, port: _Spot | None) -> None:
        """Note the point at which each of a hub's edges meets it."""
        places, y = self.places, self._y(hub)
        ends = _ends(hub)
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
                on_the_left = arrives != self.plan.routes[edge].west
                self.joints[edge, arrives] = (min(xs) if on_the_left else max(xs)), y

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
        ends = _ends(hub)
        shown = [end for end in ends if not end.edge.is_ghost]
        if not shown or hub.kind == "end":
            return
        y, gathers = self._y(hub), hub.kind == "merge" or (port is not None and bool(hub.ins))
        points = [self.joints[end] for end in shown] + ([port.at] if port else [])
        gaps = set[Point]()  # where a branch that is left out would join, and ⋮ is written
        if hub.kind == "merge" or any(end.edge.is_link for end in ends):
            gaps = {self.joints[end] for end in ends if end.edge.is_ghost}
            gaps -= {self.joints[end] for end in shown if not end.edge.is_link}
        beside = _neighbors(points, gaps, y)
        main = next((end for end in shown if end.arrives != gathers), shown[0])
        root = port.at if port else self.joints[main]
        line = main.edge.lines[0] if main.edge.source is hub else main.edge.lines[-1]
        if port is not None:
            tail, head = (_Spot(hub, root), port) if gathers else (port, _Spot(hub, root))
            self.links[tail].append(_Link(head, line, line.fault))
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
            outer, inner = _Spot(hub, point), _Spot(hub, inward[point])
            tail, head = (outer, inner) if gathers else (inner, outer)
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
        size = DOT if line.width is None and not line.is_complex else _VECTOR_DOT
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
                color = RED if fault else INK
                self.scene.strokes.append(Stroke(tuple(points), arrow, style, color, line.is_complex))
                self._name_port(start, outline, points[0], None)
                self._name_port(link.to, end, points[-1], link.line)
                if minus and end is not None:
                    self.minuses.append((end, points[-1]))

    def _name_port(self, spot: _Spot, shape: Shape | None, point: Point, fed: Line | None) -> None:
        """If the spot is a box with a side port, name the input for the line `fed`, or else the output."""
        symbol = spot.owner.symbol if isinstance(spot.owner, Hub) else None
        if symbol is None or shape is None or symbol.side_port is None:
            return
        name = symbol.output_names[0] if fed is None else symbol.input_names[symbol.inputs.index(fed)]
        x, y = point
        if abs(x - shape.x) > 1:
            align = 1 if x < shape.x else -1
            self.scene.write(name, x + 4 * align, y, align, SMALL, color=FAINT, inside=True)
        else:
            inward = math.copysign(measure(name, SMALL)[1] / 2 + 2.5, shape.y - y)
            self.scene.write(name, x, y + inward, 0, SMALL, color=FAINT, inside=True)

    def _frames(self) -> None:
        """Outline each frame that holds nothing foreign, then add the lettering that has to find room."""
        places, drawn = self.places, list[tuple[Frame, Shape]]()
        for frame, (left, right) in self.draft.sides.items():
            a, b = places.at(left.node), places.at(right.node)
            top, bottom = places.y[frame, "top"], places.y[frame, "bottom"]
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
                first_left_out = ghost.ghost and ghost.origin is None and not above.ghost
                if first_left_out and above in self.where and ghost in self.where:
                    lettering.dots(self.where[above][0], self.where[ghost][1])


def _ends(hub: Hub) -> list[_End]:
    return [_End(edge, arrives=True) for edge in hub.ins] + [_End(edge, arrives=False) for edge in hub.outs]


def _neighbors(points: list[Point], gaps: set[Point], y: float) -> dict[Point, list[Point]]:
    """Join a hub's points by a level wire at `y` and upright ones from it, and return who is next to whom.

    The `gaps` that lie on an upright wire become points of it.
    """
    columns = sorted({x for x, _ in points})
    wires = [[(x, y) for x in columns]]
    for column in columns:
        heights = {y, *(height for x, height in points if x == column)}
        heights |= {height for x, height in gaps if x == column and min(heights) < height < max(heights)}
        wires.append([(column, height) for height in sorted(heights)])
    beside: dict[Point, list[Point]] = defaultdict(list)
    for wire in wires:
        for one, other in itertools.pairwise(wire):
            beside[one].append(other)
            beside[other].append(one)
    return beside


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
