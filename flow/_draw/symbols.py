"""How much room each symbol needs, and how it is drawn."""

from __future__ import annotations

import math
from typing import NamedTuple

from flow._draw.figure import Line, Symbol
from flow._draw.scene import FAINT, INK, RED, SMALL, Point, Scene, Shape, Stroke, measure

# Sizes, in points.
RADIUS = 10  # of a summer or multiplier
TRIANGLE = 20  # the side of a gain
DOT = 4.5  # where a wire forks
LABEL = SMALL + 1  # the type of the names beside gains and wires
_SOURCE = 12  # the radius of an oscillator


class Extent(NamedTuple):
    """How far ink reaches from a point."""

    left: float
    right: float
    up: float
    down: float


def color_of(thing: Symbol | Line) -> str:
    """Red for what is at fault."""
    return RED if thing.fault else INK


def box_size(symbol: Symbol) -> Point:
    """The width and height of a box with one row of ports."""
    if symbol.kind == "bar":
        return 4, 16
    width, height = measure(symbol.text)
    names = [measure(name, SMALL) for name in symbol.input_names + symbol.output_names]
    widest, tallest = max((w + 4 for w, _ in names), default=0), max((h for _, h in names), default=0)
    if symbol.side_port is not None:  # the name of a port may stand over or under its own
        height += 2 * tallest - 4
    return max(width + 14, 32, symbol.breadth) + 2 * widest, max(height, tallest, 12) + 14


def lip(symbol: Symbol) -> float:
    """How far a box with several rows of ports reaches past the first and the last."""
    names = [measure(name, SMALL)[1] for name in symbol.input_names + symbol.output_names]
    return 8 if symbol.kind == "bar" else max([12, *names]) / 2 + 7


def extent(symbol: Symbol, upright: bool = False) -> Extent:
    """The room that a symbol takes on a row, or on an upright wire, with all its lettering."""
    if symbol.border or (symbol.kind in ("gate", "gap") and not symbol.ghost):
        return Extent(0, 0, 0, 0)
    if symbol.ghost:
        return Extent(6, 6, 9, 9)
    if symbol.kind == "note":
        return _note_extent(symbol.outputs[0], upright)
    if symbol.inset is not None:  # from its first row of ports up, and from its last down
        (left, top, right, bottom), heights = symbol.inset.outline.bounds, symbol.inset.heights
        return Extent((right - left) / 2, (right - left) / 2, heights[0] - top, bottom - heights[-1])
    if symbol.kind in ("input", "output", "dots"):
        width, height = measure(symbol.text)
        return Extent(width / 2 + 3, width / 2 + 3, height / 2 + 3, height / 2 + 3)
    wide, high = (size / 2 for size in _body(symbol))
    width, height = measure(*_label(symbol))
    if not width:
        return Extent(wide, wide, high, high)
    if upright:
        return Extent(wide, wide + 3 + width, max(high, height / 2), max(high, height / 2))
    if symbol.kind == "gain":  # its label is above it, and may overhang the wires a little
        wide = max(wide, width / 2 - 6)
        return Extent(wide, wide, high + 2 + height, high)
    wide = max(wide, width / 2)
    return Extent(wide, wide, high, high + 3 + height)


def _body(symbol: Symbol) -> Point:
    """The width and height of a symbol without the lettering beside it."""
    sizes = {"gain": TRIANGLE, "source": 2 * _SOURCE, "sum": 2 * RADIUS, "product": 2 * RADIUS}
    return (sizes[symbol.kind], sizes[symbol.kind]) if symbol.kind in sizes else box_size(symbol)


def _label(symbol: Symbol) -> tuple[str, float]:
    """What is written beside a symbol, and how large."""
    if symbol.kind in ("gain", "source"):
        return symbol.text, LABEL
    return "" if symbol.kind in ("sum", "product") else symbol.caption, SMALL


def _slash(line: Line) -> float:
    """The room taken by the slash and the number that give a vector wire's width."""
    return max(measure(str(line.width), SMALL)[0], 8) + 4 if line.shows_width else 0


def _note_extent(line: Line, upright: bool) -> Extent:
    (named, high), rated = measure(line.name, LABEL), measure(line.rate, SMALL)[0]
    if upright:
        half = max(high, SMALL) / 2
        return Extent(rated + 5, 6 + _slash(line) + named, half, half)
    half = (_slash(line) + max(named, rated)) / 2
    return Extent(half, half, max(4 + high, 15 if line.shows_width else 0), 14 if line.rate else 5)


def paint(scene: Scene, symbol: Symbol, at: Point, heading: Point, length: float = 0) -> Shape | None:
    """Draw a symbol on a wire that runs this way, and return the outline at which wires end, if any.

    `length` is the distance from a box's first row of ports to its last.
    """
    (x, y), color, upright = at, color_of(symbol), heading[0] == 0
    if symbol.ghost:
        scene.write("⋮", x, y, tip=symbol.tip)
    if symbol.ghost or symbol.kind in ("gate", "gap"):
        return None
    if symbol.kind == "note":
        _paint_note(scene, symbol.outputs[0], x, y, upright)
        return None
    if symbol.kind in ("input", "output", "dots"):
        scene.write(symbol.text, x, y, tip=symbol.tip, color=color)
        left, _, up, _ = extent(symbol)
        return Shape("text", x, y, 2 * left, 2 * up)
    width, height = _body(symbol)
    if symbol.kind == "gain":
        width = height = 16 if all(heading) else width
        angle = math.degrees(math.atan2(heading[1], heading[0]))
        shape = Shape("triangle", x, y, width, height, "", symbol.tip, color, angle=angle)
    elif symbol.kind == "source":
        shape = Shape("circle", x, y, width, height, "∼", symbol.tip, color, 16)
    elif symbol.kind in ("sum", "product"):
        shape = Shape("circle", x, y, width, height, symbol.text, symbol.tip, color, 11)
    else:
        shape = Shape(
            "bar" if symbol.kind == "bar" else "box",
            x,
            y,
            width,
            length + 2 * lip(symbol) if length else height,
            symbol.text,
            symbol.tip,
            color,
        )
    scene.shapes.append(shape)
    text, size = _label(symbol)
    lift = shape.height / 2 + measure(text, size)[1] / 2
    if upright:
        place = x + width / 2 + 3, y, 1
    elif heading[1]:  # on a diagonal, behind it and towards the middle of the cross
        place = (
            x - math.copysign(13, heading[0]),
            y + math.copysign(7, heading[1]),
            -1 if heading[0] > 0 else 1,
        )
    else:
        place = x, y - lift - 2 if symbol.kind == "gain" else y + lift + 3, 0
    scene.write(text, *place, size, tip=symbol.tip, color=color)
    return shape


def _paint_note(scene: Scene, line: Line, x: float, y: float, upright: bool) -> None:
    start = x + 6 if upright else x - _note_extent(line, False).left
    if line.shows_width:
        middle = x if upright else start + _slash(line) / 2
        scene.strokes.append(Stroke(((middle - 3.5, y + 4), (middle + 3.5, y - 4)), style="slash"))
        scene.write(str(line.width), start + _slash(line) / 2, y if upright else y - 10.5, 0, SMALL)
    start += _slash(line)
    lift = 0 if upright else 4 + measure(line.name, LABEL)[1] / 2
    scene.write(line.name, start, y - lift, 1, LABEL, color=color_of(line))
    place = (x - 5, y, -1) if upright else (start, y + 9, 1)
    scene.write(line.rate, *place, SMALL, color=RED if line.fault else FAINT)
