"""What a reader would object to in a picture, found from its coordinates alone."""

import itertools
import math
import unicodedata

import numpy as np


def segments(scene):
    """Each straight piece of wire as its two ends."""
    found = [p for s in scene.strokes if s.style != "slash" for p in itertools.pairwise(s.points)]
    return np.array(found, float).reshape(-1, 2, 2)


def outline(shape):
    """The corners of a convex polygon round the shape's ink."""
    if shape.kind == "triangle":
        return np.array(shape.corners)
    if shape.kind == "circle":
        turns = np.arange(16) * np.pi / 8
        return (shape.x, shape.y) + shape.width / 2 * np.c_[np.cos(turns), np.sin(turns)]
    left, top, right, bottom = shape.bounds
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)])


def depth(a, b):
    """How far two convex polygons, or pieces of wire, reach into each other; negative if apart."""
    sides = np.concatenate([np.roll(p, 1, axis=0) - p for p in (a, b)])
    axes = np.concatenate([sides[:, ::-1] * (1, -1), sides]) / np.tile(np.hypot(*sides.T), 2)[:, None]
    p, q = a @ axes.T, b @ axes.T
    return np.minimum(p.max(axis=0) - q.min(axis=0), q.max(axis=0) - p.min(axis=0)).min()


def near(some, others, reach=0):
    """The pairs of polygons whose bounds come within `reach` of each other."""
    a, b = (np.array([(*p.min(axis=0), *p.max(axis=0)) for p in ps]).reshape(-1, 4) for ps in (some, others))
    common = np.minimum(a[:, None, 2:], b[None, :, 2:]) - np.maximum(a[:, None, :2], b[None, :, :2])
    return np.argwhere(common.min(axis=2) >= -reach)


def cross(u, v):
    return u[0] * v[1] - u[1] * v[0]


def distance(point, piece):
    along = piece[1] - piece[0]
    return math.dist(point, piece[0] + along * np.clip((point - piece[0]) @ along / (along @ along), 0, 1))


def flaws(scene):
    """Overlapping shapes or labels, wires through either, and wires that run together or nearly straight."""
    found = []
    shapes = [shape for shape in scene.shapes if shape.kind not in ("frame", "dot")]
    outlines, pieces = list(map(outline, shapes)), segments(scene)
    for i, j in near(outlines, outlines):
        a, b = shapes[i], shapes[j]
        if i < j and not (a.kind == "box" and b.inside) and depth(outlines[i], outlines[j]) > 0.01:
            found.append(f"{a} overlaps {b}")
    for piece in pieces:
        size = np.abs(piece[1] - piece[0])
        if 1e-6 < size.min() < 0.1 * size.max():
            found.append(f"{piece.tolist()} is askew")
    for i, j in near(pieces, outlines):
        if depth(pieces[i], outlines[j]) > 0.1:
            found.append(f"wire {pieces[i].tolist()} runs through {shapes[j]}")
    for i, j in near(pieces, pieces, 3):
        (a, b), (c, d) = pieces[i], pieces[j]
        way = (b - a) / math.dist(a, b)
        if i < j and max(abs(cross(way, c - a)), abs(cross(way, d - a))) < 3:
            start, stop = sorted([way @ (c - a), way @ (d - a)])
            if min(stop, math.dist(a, b)) - max(start, 0) > 0.01:
                found.append(f"wires {pieces[i].tolist()} and {pieces[j].tolist()} run together")
    for frame in (shape for shape in scene.shapes if shape.kind == "frame"):
        for _, j in near([outline(frame)], outlines, -0.01):
            if not frame.holds(shapes[j]):
                found.append(f"{shapes[j]} straddles a frame")
    return found


def crossings(scene):
    """How many times one wire passes over another."""
    pieces, count = segments(scene), 0
    for i, j in near(pieces, pieces):
        (a, b), (c, d) = pieces[i], pieces[j]
        if i < j and cross(b - a, c - a) * cross(b - a, d - a) < -1e-3:
            count += cross(d - c, a - c) * cross(d - c, b - c) < -1e-3
    return count


def labelled(scene, text):
    """The shapes that carry exactly this text, from the top."""
    return sorted(
        (shape for shape in scene.shapes if shape.text == text), key=lambda shape: (shape.y, shape.x)
    )


def read_back(scene, z, source="x", target="y"):
    """The gain from an input to an output at the point z, worked out from nothing but the ink.

    The picture may hold gains, delays, summers and frames. A wire is joined to whatever its ends touch.
    """
    texts = [s for s in scene.shapes if s.kind == "text"]
    parts = [s for s in scene.shapes if s.kind in ("box", "circle", "triangle", "dot")]
    parts += [s for s in texts if s.text[0] in "xyX"]
    rims = [np.stack([o, np.roll(o, 1, axis=0)], axis=1) for o in map(outline, parts)]

    def touched(point):
        def gap(k):
            shape = parts[k]
            if shape.kind in ("dot", "circle"):
                return abs(math.dist(point, (shape.x, shape.y)) - shape.width / 2 * (shape.kind == "circle"))
            return min(distance(np.array(point), side) for side in rims[k]) - 3.1 * (shape.kind == "text")

        close = [k for k, s in enumerate(parts) if math.dist(point, (s.x, s.y)) < s.width + s.height + 4]
        return next((k for k in close if gap(k) < 0.02), None)

    def nearest(point, shapes):
        def gap(shape):
            left, top, right, bottom = shape.bounds
            return math.hypot(
                max(left - point[0], point[0] - right, 0), max(top - point[1], point[1] - bottom, 0)
            )

        return min(shapes, key=gap)

    tips = [stroke.points[-1] for stroke in scene.strokes if stroke.arrow]
    negated = {min(tips, key=lambda tip: math.dist(tip, (s.x, s.y))) for s in texts if s.text == "−"}
    numbers = [s for s in texts if s.text.lstrip("−-")[:1].isdigit()]
    matrix = np.zeros((len(parts), len(parts)))
    for stroke in scene.strokes:
        start, end = touched(stroke.points[0]), touched(stroke.points[-1])
        if end is None:  # nothing reads it
            continue
        shape, weight = parts[end], -1.0 if stroke.points[-1] in negated else 1.0
        assert start is not None and stroke.arrow == (shape.kind != "dot")
        if shape.kind == "box":
            weight = z ** -int(unicodedata.normalize("NFKC", shape.text[2:]))
        elif shape.kind == "triangle":
            assert math.dist(stroke.points[-1], shape.corners[0]) > shape.width - 0.1, (
                "it faces the wrong way"
            )
            weight = float(nearest((shape.x, shape.y), numbers).text.replace("−", "-"))
        matrix[end, start] += weight
    names = [shape.text for shape in parts]
    return np.linalg.inv(np.eye(len(parts)) - matrix)[names.index(target), names.index(source)]
