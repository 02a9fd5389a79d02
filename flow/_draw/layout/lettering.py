"""Lettering that has no room set aside for it, and goes where the finished drawing leaves some."""

from __future__ import annotations

import itertools
import math

import numpy as np

from flow._draw.scene import FAINT, Point, Scene, Shape, measure
from flow._draw.symbols import LABEL

_FAR = 99  # points; more room than any lettering needs
_MINUS_SPOTS = (17.5, 0.5), (20, 0.36), (24, 0.36)
"""Where a minus sign may go: points from the center of its summer, and radians to either side of its wire."""


class Lettering:
    """Writes on a scene, clear of its ink."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        boxes: list[tuple[float, ...]] = [
            shape.bounds for shape in scene.shapes if shape.kind not in ("frame", "circle")
        ]
        pieces = [piece for stroke in scene.strokes for piece in itertools.pairwise(stroke.points)]
        for left, top, right, bottom in (shape.bounds for shape in scene.shapes if shape.kind == "frame"):
            pieces += itertools.pairwise(
                [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
            )
        for (x0, y0), (x1, y1) in pieces:  # a diagonal is a row of small boxes
            count = 1 if x0 == x1 or y0 == y1 else int(math.hypot(x1 - x0, y1 - y0) / 2) + 1
            points = [(x0 + (x1 - x0) * k / count, y0 + (y1 - y0) * k / count) for k in range(count + 1)]
            boxes += [(*map(min, a, b), *map(max, a, b)) for a, b in itertools.pairwise(points)]
        self._boxes = np.array(boxes, float).reshape(-1, 4)

    def _room(self, x: float, y: float, width: float, height: float) -> float:
        """How far a box with this center is from the nearest ink; negative if it covers some."""
        left, top, right, bottom = self._boxes.T
        across, down = (
            np.maximum(left - x, x - right) - width / 2,
            np.maximum(top - y, y - bottom) - height / 2,
        )
        return float(np.maximum(across, down).min(initial=_FAR))

    def _write(self, text: str, x: float, y: float, size: float, color: str) -> None:
        self.scene.write(text, x, y, 0, size, color=color)
        self._boxes = np.vstack([self._boxes, self.scene.shapes[-1].bounds])

    def minus(self, circle: Shape, point: Point) -> None:
        """Put a minus sign beside the arrow that meets a circle at this point."""
        angle = math.atan2(point[1] - circle.y, point[0] - circle.x)
        spots = [
            (circle.x + reach * math.cos(angle + turn), circle.y + reach * math.sin(angle + turn))
            for reach, swing in _MINUS_SPOTS
            for turn in (swing, -swing)
        ]
        spots[:2] = sorted(spots[:2], key=lambda spot: (round(spot[1]), spot[0]))
        wires = [stroke.points[-1] for stroke in self.scene.strokes if stroke.arrow]
        rivals = [
            end for end in wires if end != point and math.dist(end, (circle.x, circle.y)) < circle.width
        ]

        def merit(spot: Point) -> tuple[bool, float]:
            """Best is a clear spot that is plainly nearer to its own arrow than to any other."""
            apart = min((math.dist(spot, rival) - math.dist(spot, point) for rival in rivals), default=_FAR)
            return self._room(*spot, *measure("−", LABEL)) > 0.2 and apart > 0.5, round(min(apart, 12))

        self._write("−", *max(spots, key=merit), LABEL, circle.color)

    def heading(self, name: str, frame: Shape) -> None:
        """Write a frame's name at its top, as far left as no wire runs through it."""
        (left, top, right, _), (width, height) = frame.bounds, measure(name, LABEL)
        xs, y = np.arange(left + 6 + width / 2, right - width / 2, 4).tolist(), top + 4 + height / 2
        spots = [(x, level) for level in (y, top - 3 - height / 2) for x in xs]
        if name and (spot := next((s for s in spots if self._room(*s, width, height) > 1), None)):
            self._write(name, *spot, LABEL, FAINT)

    def dots(self, x: float, y: float) -> None:
        """Put ⋮ here, unless something is in the way."""
        if self._room(x, y, 40, 12) > 0:
            self._write("⋮", x, y, 12, "black")
