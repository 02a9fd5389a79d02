"""What a reader would object to in a picture, found from its coordinates alone."""

import itertools
import unicodedata

import numpy as np


def segments(scene):
    """Each straight piece of wire as (left, top, right, bottom), and the stroke it is part of."""
    found = [
        (min(a[0], b[0]), min(a[1], b[1]), max(a[0], b[0]), max(a[1], b[1]), k)
        for k, stroke in enumerate(scene.strokes)
        if stroke.style != "slash"
        for a, b in itertools.pairwise(stroke.points)
    ]
    table = np.array(found).reshape(-1, 5)
    return table[:, :4], table[:, 4]


def common(a, b):
    """Width and height of the overlap of every box in `a` with every box in `b`; negative if apart."""
    a, b = a[:, None], b[None]
    return np.moveaxis(np.minimum(a[..., 2:], b[..., 2:]) - np.maximum(a[..., :2], b[..., :2]), -1, 0)


def flaws(scene):
    """Overlapping shapes or labels, wires through either, wires that run together or at a slant."""
    found = []
    shapes = [shape for shape in scene.shapes if shape.kind not in ("frame", "dot")]
    boxes = np.array([shape.bounds for shape in shapes]).reshape(-1, 4)
    wide, high = common(boxes, boxes)
    for i, j in np.argwhere(np.triu((wide > 0.01) & (high > 0.01), 1)):
        a, b = shapes[i], shapes[j]
        if not (a.kind == "box" and b.inside):
            found.append(f"{a} overlaps {b}")
    pieces, _ = segments(scene)
    size = pieces[:, 2:] - pieces[:, :2]
    found += [f"{piece} is slanted" for piece in pieces[size.min(axis=1) > 1e-6]]
    wide, high = common(pieces, boxes + np.array([0.1, 0.1, -0.1, -0.1]))
    found += [f"wire {pieces[i]} runs through {shapes[j]}" for i, j in np.argwhere((wide >= 0) & (high >= 0))]
    wide, high = common(pieces, pieces)
    together = ((wide > 0.01) & (high > -3)) | ((high > 0.01) & (wide > -3))
    found += [f"wires {pieces[i]} and {pieces[j]} run together" for i, j in np.argwhere(np.triu(together, 1))]
    for frame in (shape for shape in scene.shapes if shape.kind == "frame"):
        wide, high = common(np.array([frame.bounds]), boxes)
        for shape, w, h in zip(shapes, wide[0], high[0], strict=True):
            if min(w, h) > 0.01 and (w < shape.width - 0.01 or h < shape.height - 0.01):
                found.append(f"{shape} straddles a frame")
    return found


def crossings(scene):
    """How many times one wire passes over another."""
    pieces, _ = segments(scene)
    level, upright = pieces[pieces[:, 1] == pieces[:, 3]], pieces[pieces[:, 1] != pieces[:, 3]]
    dots = {(round(s.x, 3), round(s.y, 3)) for s in scene.shapes if s.kind == "dot"}
    return sum(
        left + 0.01 < x < right - 0.01 and top < y < bottom and (round(x, 3), round(y, 3)) not in dots
        for left, y, right, _ in level.tolist()
        for x, top, _, bottom in upright.tolist()
    )


def labelled(scene, text):
    """The shapes that carry exactly this text, from the top."""
    return sorted(
        (shape for shape in scene.shapes if shape.text == text), key=lambda shape: (shape.y, shape.x)
    )


def read_back(scene, z):
    """The gain from "x" to "y" at the point z, worked out from nothing but the ink.

    The picture may hold gains, delays, summers and frames.
    """
    parts = [s for s in scene.shapes if s.kind in ("box", "circle", "left", "right") or s.text in ("x", "y")]
    labels = [s for s in scene.shapes if s.kind == "text"]

    def touched(point):
        near = [k for k, s in enumerate(parts) if distance(s, point) < (4.5 if s.kind == "text" else 0.01)]
        return near[0] if near else None

    def distance(shape, point):
        left, top, right, bottom = shape.bounds
        return np.hypot(max(left - point[0], point[0] - right, 0), max(top - point[1], point[1] - bottom, 0))

    def nearest_label(point):
        return min(labels, key=lambda s: np.hypot(s.x - point[0], s.y - point[1])).text.replace("−", "-")

    pieces, owners = segments(scene)

    def source(stroke):
        while (part := touched(start := stroke.points[0])) is None:
            here = ((pieces[:, :2] <= np.add(start, 1e-6)) & (np.subtract(start, 1e-6) <= pieces[:, 2:])).all(
                axis=1
            )
            (stroke,) = {s for k in owners[here] if (s := scene.strokes[int(k)]).points[0] != start}
        return part

    matrix = np.zeros((len(parts), len(parts)))
    for stroke in (stroke for stroke in scene.strokes if stroke.arrow):
        target = touched(stroke.points[-1])
        shape, weight = parts[target], 1.0
        if shape.kind == "circle":
            weight = float(nearest_label(stroke.points[-1]) + "1")
        elif shape.kind == "box":
            weight = z ** -int(unicodedata.normalize("NFKC", shape.text[2:]))
        elif shape.kind != "text":
            weight = float(nearest_label((shape.x, shape.y - 18)))
        matrix[target, source(stroke)] += weight
    names = [shape.text for shape in parts]
    return np.linalg.inv(np.eye(len(parts)) - matrix)[names.index("y"), names.index("x")]
