"""Fold a wide scene into strips, one under another, as text is broken into lines."""

from __future__ import annotations

import bisect
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

from flow._draw.scene import ARROW, Point, Scene, Shape

_TRACK = 10.0  # points between the wires that are led back
_ENDS = 110.0  # points beside a part that cannot be cut, for what is too little to get a strip of its own
_CLEAR = 3.0  # points between a cut and the nearest symbol

# The cost of a strip that is too wide, and of each further page width of it. A strip that fits costs about 1.
_OVERFLOW, _PER_PAGE_OVER = 20, 200


class _Cut(NamedTuple):
    x: float
    wires: list[float]  # the heights at which they pass, from the top

    @property
    def room(self) -> float:
        """What its wires need to turn round in, on each side of the page."""
        return _TRACK * len(self.wires)


def wrap(scene: Scene, width: float) -> Scene:
    """Cut where one wire passes, or the two rails of a lattice, and lead them back to the next strip.

    So the branches of a bank, and a loop, stay whole. A part that offers no such place stays too wide.
    """
    left, _, right, _ = scene.bounds
    if right - left <= width:
        return scene
    cuts = [_Cut(left, []), *_possible_cuts(scene), _Cut(right, [])]
    # The page must shrink to hold the widest part that cannot be cut, and then has that room on every strip.
    widest = max(b.x - a.x for a, b in itertools.pairwise(cuts))
    cuts = _choose(cuts, max(width, widest + _ENDS))
    edges = [cut.x for cut in cuts[1:-1]]
    if not edges:
        return scene
    strips: list[list[Shape]] = [[] for _ in cuts[1:]]
    heights: list[list[float]] = [a.wires + b.wires for a, b in itertools.pairwise(cuts)]
    for shape in scene.shapes:
        start, _, stop, _ = shape.bounds
        for k in range(bisect.bisect(edges, start), bisect.bisect(edges, stop) + 1):
            a, b = max(start, cuts[k].x), min(stop, cuts[k + 1].x)
            strips[k].append(replace(shape, x=(a + b) / 2, width=b - a) if shape.kind == "frame" else shape)
            heights[k] += shape.bounds[1::2]
    for x, y in (point for stroke in scene.strokes for point in stroke.points):
        heights[bisect.bisect(edges, x)].append(y)
    shifts: list[Point] = []
    feet = [0.0]
    for cut, ys in zip(cuts, heights, strict=False):
        shifts.append((cut.room - cut.x, feet[-1] + cut.room + 2 * _TRACK - min(ys, default=0)))
        feet.append(max(ys, default=0) + shifts[-1][1])

    def moved(point: Point, k: int) -> Point:
        return point[0] + shifts[k][0], point[1] + shifts[k][1]

    def turn(y: float, k: int) -> list[Point]:
        """The corners from the end of strip k − 1 to the start of strip k. The wires nest, so none cross."""
        cut, out = cuts[k], _TRACK * (len(cuts[k].wires) - cuts[k].wires.index(y))
        first, last = moved((cut.x + out, y), k - 1), moved((cut.x - cut.room - _TRACK + out, y), k)
        level = feet[k] + out + _TRACK / 2
        return [first, (first[0], level), (last[0], level), last]

    page = replace(scene, shapes=[], strokes=[])
    for k, shapes in enumerate(strips):
        page.shapes += [replace(s, x=s.x + shifts[k][0], y=s.y + shifts[k][1]) for s in shapes]
    for stroke in scene.strokes:
        points: list[Point] = []
        before = bisect.bisect(edges, stroke.points[0][0])
        for point in stroke.points:
            now = bisect.bisect(edges, point[0])
            for k in range(before + 1, now + 1):
                points += turn(point[1], k)
            for k in range(before, now, -1):
                points += reversed(turn(point[1], k))
            points.append(moved(point, now))
            before = now
        page.strokes.append(replace(stroke, points=tuple(points)))
    return page


def _possible_cuts(scene: Scene) -> list[_Cut]:
    barred, level, slanted = [], [], []
    for shape in scene.shapes:
        start, _, stop, _ = shape.bounds
        barred += [(start, start), (stop, stop)] if shape.kind == "frame" else [(start, stop)]
    for stroke in scene.strokes:
        for (x0, y0), (x1, y1) in itertools.pairwise(stroke.points):
            if y0 == y1:
                level.append((min(x0, x1), max(x0, x1), y0, x0 < x1))
            else:
                barred.append((min(x0, x1), max(x0, x1)))
                if x0 != x1:
                    slanted.append(x0)
        if stroke.arrow:
            tip = stroke.points[-1][0]
            barred.append((tip - ARROW, tip + ARROW / 2))
    cuts, reached = [], min(barred)[0]
    for start, stop in sorted(barred):
        if start - reached > 2 * _CLEAR:
            x = (start + reached) / 2
            forward = {y: runs_right for a, b, y, runs_right in level if a < x < b}
            in_a_lattice = min(slanted, default=x) < x < max(slanted, default=x)
            if len(forward) <= (2 if in_a_lattice else 1) and all(forward.values()):
                cuts.append(_Cut(x, sorted(forward)))
        reached = max(reached, stop)
    return cuts


def _choose(cuts: list[_Cut], width: float) -> list[_Cut]:
    """The cuts that overflow least, and then sever the fewest wires and leave the strips most even."""

    def cost(a: _Cut, b: _Cut) -> float:
        spare = (width - (b.x - a.x + a.room + b.room)) / width
        return (
            1 + math.pow(len(b.wires), 1.5) + (spare**2 if spare >= 0 else _OVERFLOW - _PER_PAGE_OVER * spare)
        )

    best = [(0.0, 0)]
    for cut in cuts[1:]:
        best.append(min((total + cost(cuts[k], cut), k) for k, (total, _) in enumerate(best)))
    chosen = [len(cuts) - 1]
    while chosen[-1]:
        chosen.append(best[chosen[-1]][1])
    return [cuts[k] for k in reversed(chosen)]
