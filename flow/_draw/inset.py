"""A finished drawing in an outline, which stands in a larger drawing as one symbol."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from flow._draw.scene import FAINT, SMALL, Point, Scene, Shape, Stroke, measure

_PADDING = 9  # points between the outline and the ink within
_CLOSE = 5  # the most points between a label and what it describes
_MINUS = "−"
_HEADING = SMALL + 1  # the type of its name
_TERMINAL = 3.01  # points from the center of a terminal without text to the end of its wire


@dataclass(frozen=True, eq=False)
class Inset:
    """A scene whose first shape is its outline, with the heights at which wires enter and leave that.

    Between each two of those heights is one of the `seams`, where the scene can be pulled apart.
    """

    scene: Scene
    inputs: list[float]
    outputs: list[float]
    seams: list[float]

    @property
    def outline(self) -> Shape:
        """The dashed box round it."""
        return self.scene.shapes[0]

    @property
    def heights(self) -> list[float]:
        """The heights of its rows of ports, from the top."""
        return sorted({*self.inputs, *self.outputs})

    def placed(self, x: float, rows: Mapping[float, float]) -> Scene:
        """The scene centered on `x`, with each of its `heights` moved to where `rows` says."""
        shifts = [rows[height] - height for height in self.heights]

        def moved(point: Point) -> Point:
            below = sum(seam < point[1] for seam in self.seams)
            return point[0] + x - self.outline.x, round(point[1] + shifts[below], 3)

        _, top, _, bottom = self.outline.bounds
        top, bottom = top + shifts[0], bottom + shifts[-1]
        shapes = [replace(self.outline, x=x, y=(top + bottom) / 2, height=bottom - top)]
        circles = [shape for shape in self.scene.shapes if shape.kind == "circle"]
        for shape in self.scene.shapes[1:]:
            anchor = shape
            if shape.text == _MINUS:  # it stays with its summer
                anchor = min(circles, key=lambda c: math.hypot(c.x - shape.x, c.y - shape.y), default=shape)
            across, down = moved((anchor.x, anchor.y))
            shapes.append(replace(shape, x=across + shape.x - anchor.x, y=down + shape.y - anchor.y))
        strokes = [replace(s, points=tuple(map(moved, s.points))) for s in self.scene.strokes]
        return Scene(self.scene.name, shapes, strokes)


def framed(scenes: Sequence[Scene], inputs: Sequence[Point], outputs: Sequence[Point]) -> list[Inset]:
    """Put one size of outline round scenes whose terminals lie at these points, and lead wires out to it.

    The list is empty if the scenes could not be pulled apart between their ports.
    """
    lefts, tops, rights, bottoms = zip(*(scene.bounds for scene in scenes), strict=True)
    names = [measure(scene.name, _HEADING) for scene in scenes]
    left, bottom = min(lefts) - _CLOSE, max(bottoms) + _PADDING
    right = max(max(rights) + _CLOSE, left + max(width for width, _ in names) + 2 * _PADDING)
    top = min(tops) - _PADDING - max(height for _, height in names)
    outline = Shape("frame", (left + right) / 2, (top + bottom) / 2, right - left, bottom - top, color=FAINT)
    heights = sorted({y for _, y in (*inputs, *outputs)})
    seams = [_seam(scenes, upper, lower) for upper, lower in itertools.pairwise(heights)]
    if None in seams:
        return []

    def led_out(stroke: Stroke) -> Stroke:
        first, *middle, last = stroke.points
        if any(math.dist(first, port) < _TERMINAL for port in inputs):
            first = left, first[1]
        if leaves := any(math.dist(last, port) < _TERMINAL for port in outputs):
            last = right, last[1]
        return replace(stroke, points=(first, *middle, last), arrow=stroke.arrow and not leaves)

    insets = []
    for scene, (_, height) in zip(scenes, names, strict=True):
        whole = Scene(scene.name, [outline, *scene.shapes], list(map(led_out, scene.strokes)))
        whole.write(scene.name, left + 6, top + 4 + height / 2, 1, _HEADING, color=FAINT)
        rows = [y for _, y in inputs], [y for _, y in outputs]
        insets.append(Inset(whole, *rows, [seam for seam in seams if seam is not None]))
    return insets


def _seam(scenes: Sequence[Scene], upper: float, lower: float) -> float | None:
    """A height between two rows at which only upright wires and bare diagonals pass, if there is one."""
    taken = [_held(shape) for scene in scenes for shape in scene.shapes if shape.text != _MINUS]
    for stroke in (stroke for scene in scenes for stroke in scene.strokes):
        taken += [(y, y) for _, y in stroke.points]
    reached = upper
    for start, stop in sorted([*taken, (lower, lower)]):
        if reached < start <= lower:
            return (reached + start) / 2
        reached = max(reached, stop)
    return None


def _held(shape: Shape) -> tuple[float, float]:
    """The heights between which a seam would cut a shape, or part a label from what it describes."""
    _, top, _, bottom = shape.bounds
    if shape.kind != "text":
        return top, bottom
    hangs_under = shape.size <= SMALL  # as captions and rates do; names stand above
    return (top - _CLOSE, shape.y) if hangs_under else (shape.y, bottom + _CLOSE)


def spliced(strokes: Sequence[Stroke], ports: Sequence[Point]) -> list[Stroke]:
    """Make one stroke of each two that meet at one of these points on the outline of an inset."""
    found = list(strokes)
    for port in ports:
        arriving = [k for k, stroke in enumerate(found) if math.dist(stroke.points[-1], port) < 0.01]
        leaving = [k for k, stroke in enumerate(found) if math.dist(stroke.points[0], port) < 0.01]
        if arriving and leaving and arriving != leaving:
            before, after = found[arriving[0]], found[leaving[0]]
            found[arriving[0]] = replace(after, points=before.points[:-1] + after.points[1:])
            del found[leaving[0]]
    return found
