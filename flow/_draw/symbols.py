"""How much room each symbol needs, and how it is drawn."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from flow._draw.figure import Line, Symbol
from flow._draw.grid import LEFT, RIGHT, Cell, Node
from flow._draw.scene import FAINT, INK, RED, SMALL, Point, Scene, Shape, Stroke, measure

RADIUS = 10
TRIANGLE = 22
DOT = 4.5
_GAP = 12
_GHOST = 10  # half the height of ⋮


class Pin(NamedTuple):
    """Where a wire meets a cell, and whether it ends there in an arrow."""

    x: float
    arrow: bool = True


def color_of(thing: Symbol | Line) -> str:
    """Red for what is at fault."""
    return RED if thing.fault else INK


def stroke(line: Line, points: list[Point], arrow: bool, fault: bool = False) -> Stroke:
    """A run of `line`, bold if it is a vector."""
    return Stroke(tuple(points), arrow, "wire" if line.width is None else "vector", RED if fault else INK)


def _box(symbol: Symbol) -> tuple[float, float]:
    """The size of a box with one row of ports."""
    if symbol.kind == "bar":
        return 4, 16
    width, height = measure(symbol.text)
    names = max((measure(name, SMALL)[0] + 4 for name in symbol.input_names + symbol.output_names), default=0)
    tallest = max((measure(name, SMALL)[1] for name in symbol.input_names + symbol.output_names), default=0)
    return max(width + 14, 32) + 2 * names, max(height, tallest, 12) + 14


def breadth(node: Node) -> float:
    """The width that a symbol needs in its column."""
    symbol = node.symbol
    caption = measure(symbol.caption, SMALL)[0]
    if symbol.kind == "gate":
        return 0
    if symbol.ghost:
        return 12
    if symbol.kind in ("input", "output"):
        return measure(symbol.text)[0] + 4
    if symbol.kind == "gain":
        return max(TRIANGLE, measure(symbol.text, SMALL + 1)[0])
    if symbol.kind in ("box", "bar"):
        return max(_box(symbol)[0], caption)
    links = [_box(link)[0] for link in symbol.links if link]
    return max([2 * RADIUS + 24 if node.is_adder else 12, caption, *links])


def reach(cell: Cell) -> tuple[float, float]:
    """How far above and below its row a cell's ink extends."""
    up = down = 3.0
    if cell.node is not None:
        symbol, cells = cell.node.symbol, cell.node.cells
        caption = measure(symbol.caption, SMALL)[1] + 4 if symbol.caption else 0
        if symbol.ghost or (symbol.kind != "box" and cell.is_ghost):
            up = down = _GHOST
        elif symbol.kind in ("input", "output"):
            up = down = measure(symbol.text)[1] / 2
        elif symbol.kind == "gain":
            up, down = TRIANGLE / 2 + 2 + measure(symbol.text, SMALL + 1)[1], TRIANGLE / 2
        elif symbol.kind in ("box", "bar"):
            up = down = _box(symbol)[1] / 2
            down += caption * (cell is cells[-1])
        elif cell.node.is_adder and (cell is cell.node.total or len(cells) > 2):
            up = RADIUS + (12 if cell is not cells[0] else 3 + caption)
            down = RADIUS + (12 if cell is not cells[-1] else caption)
    elif cell.is_ghost:
        up = down = _GHOST
    for net in cell.nets:
        if net is not None and net.source is cell and net.noted:
            line = net.line
            up = max(up, 5 + measure(line.name, SMALL + 1)[1], 15 * line.shows_width)
            down = max(down, 14 * bool(line.rate))
    return up, down


def clearance(upper: Cell, lower: Cell) -> float:
    """The least distance between the rows of two neighbors in a column."""
    room = reach(upper)[1] + reach(lower)[0] + _GAP
    node = upper.node
    if node is not None and node is lower.node and not node.symbol.ghost:
        if node.symbol.kind in ("box", "bar"):
            return max(room - 14, 24)
        if node.symbol.links and node.symbol.links[max(upper.port, lower.port)]:
            later = max(upper, lower, key=lambda cell: cell.port)
            return room if later.is_ghost else max(room, 84 if node.is_adder else 60)
        return room - 8
    return room


def paint(
    scene: Scene, node: Node, x: float, column_width: float, others: list[Node]
) -> dict[tuple[Cell, int], Pin]:
    """Draw a symbol in the column centered on `x`, and say where wires meet each side of its cells."""
    symbol, top, bottom = node.symbol, node.cells[0].y, node.cells[-1].y
    color, half, arrow = color_of(symbol), 0.0, True
    if symbol.kind == "gate":
        arrow = False
    elif symbol.ghost:
        scene.write("⋮", x, (top + bottom) / 2, tip=symbol.tip)
    elif symbol.kind in ("input", "output"):
        align, half = 1 if symbol.kind == "output" else -1, column_width / 2
        scene.write(symbol.text, x - align * (half - 4), top, align, tip=symbol.tip, color=color)
    elif symbol.kind == "gain":
        half, size = TRIANGLE / 2, SMALL + 1
        scene.shapes.append(
            Shape("left" if node.flipped else "right", x, top, TRIANGLE, TRIANGLE, "", symbol.tip, color)
        )
        scene.write(
            symbol.text,
            x,
            top - half - 2 - measure(symbol.text, size)[1] / 2,
            0,
            size,
            tip=symbol.tip,
            color=color,
        )
    elif symbol.kind in ("box", "bar"):
        alike = [n.symbol for n in others if (n.symbol.kind, n.symbol.family) == (symbol.kind, symbol.family)]
        half = max(_box(other)[0] for other in [symbol, *alike] if not other.ghost) / 2
        _paint_box(scene, symbol, x, top, bottom, 2 * half)
        for align, names, lines in (
            (1, symbol.input_names, symbol.inputs),
            (-1, symbol.output_names, symbol.outputs),
        ):
            for name, cell, line in zip(names, node.cells, lines, strict=False):
                if not line.ghost:
                    scene.write(name, x - align * (half - 4), cell.y, align, SMALL, color=FAINT, inside=True)
    else:
        return _paint_adder(scene, node, x) if node.is_adder else _paint_taps(scene, node, x)
    return {
        (cell, side): Pin(x + (2 * side - 1) * half, arrow) for cell in node.cells for side in (LEFT, RIGHT)
    }


def _paint_box(scene: Scene, symbol: Symbol, x: float, top: float, bottom: float, width: float) -> None:
    height, color = _box(symbol)[1], color_of(symbol)
    shape = Shape(
        "bar" if symbol.kind == "bar" else "box",
        x,
        (top + bottom) / 2,
        width,
        height + bottom - top,
        symbol.text,
        symbol.tip,
        color,
    )
    scene.shapes.append(shape)
    _caption(scene, symbol, x, bottom + height / 2, 1)


def _caption(scene: Scene, symbol: Symbol, x: float, edge: float, way: int) -> None:
    y = edge + way * (3 + measure(symbol.caption, SMALL)[1] / 2)
    scene.write(symbol.caption, x, y, 0, SMALL, tip=symbol.tip, color=color_of(symbol))


def _upright(
    scene: Scene,
    line: Line,
    link: Symbol | None,
    x: float,
    start: float,
    stop: float,
    arrow: bool,
    fault: bool,
) -> None:
    """The wire from one rung to the next, through the delay if there is one."""
    if link is not None:
        middle, half = (start + stop) / 2, _box(link)[1] / 2 * (1 if stop > start else -1)
        _paint_box(scene, link, x, middle, middle, _box(link)[0])
        scene.strokes.append(stroke(line, [(x, start), (x, middle - half)], True, link.fault))
        start, fault = middle + half, link.fault
    scene.strokes.append(stroke(line, [(x, start), (x, stop)], arrow, fault))


def _paint_taps(scene: Scene, node: Node, x: float) -> dict[tuple[Cell, int], Pin]:
    symbol = node.symbol
    for upper, lower in itertools.pairwise(node.cells):
        link = None if lower.is_ghost else symbol.links[lower.port]
        start, stop = upper.y + _GHOST * upper.is_ghost, lower.y - _GHOST * lower.is_ghost
        _upright(scene, symbol.outputs[lower.port], link, x, start, stop, False, False)
    for cell in node.cells:
        if cell.is_ghost:
            scene.write("⋮", x, cell.y)
        elif sum(net is not None for net in cell.nets) + (cell.port > 0) + (cell is not node.cells[-1]) > 2:
            scene.shapes.append(Shape("dot", x, cell.y, DOT, DOT))
    return {(cell, side): Pin(x, False) for cell in node.cells for side in (LEFT, RIGHT)}


def _paint_adder(scene: Scene, node: Node, x: float) -> dict[tuple[Cell, int], Pin]:
    """Circles on an upright wire. The rung at the far end has none: its wire just turns the corner."""
    symbol, total = node.symbol, node.total
    way = 1 if total is not node.cells[0] else -1
    cells = node.cells[::way]
    line = symbol.outputs[0]
    radii = [_GHOST if c.is_ghost else 0 if c is cells[0] and c is not total else RADIUS for c in cells]
    pins = {}
    for k, (cell, radius) in enumerate(zip(cells, radii, strict=True)):
        joint, circle = symbol.joints[k], bool(radius) and not cell.is_ghost
        color = color_of(joint)
        pins.update({(cell, side): Pin(x + (2 * side - 1) * radius, circle) for side in (LEFT, RIGHT)})
        if k:
            first = symbol.inputs[cells[0].port]
            link = symbol.links[k] if circle else None
            start, stop = cells[k - 1].y + way * radii[k - 1], cell.y - way * radius
            _upright(
                scene,
                first if k == 1 else line,
                link,
                x,
                start,
                stop,
                circle,
                joint.fault and (k > 1 or first.fault),
            )
        if cell.is_ghost:
            scene.write("⋮", x, cell.y)
        if not circle:
            continue
        scene.shapes.append(
            Shape("circle", x, cell.y, 2 * RADIUS, 2 * RADIUS, symbol.text, joint.tip, color, 11)
        )
        if symbol.signs:
            side = int(node.flipped) if cell.nets[int(node.flipped)] else 1 - int(node.flipped)
            marks = [(symbol.signs[cell.port], (2 * side - 1) * (RADIUS + 6), -9)]
            if k:
                marks.append(
                    (symbol.signs[cells[0].port] if k == 1 else "+", 8 - 16 * side, -way * (RADIUS + 6))
                )
            for sign, dx, dy in marks:
                scene.write(sign.replace("-", "−"), x + dx, cell.y + dy, 0, SMALL, color=color)
    _caption(scene, symbol, x, total.y + way * (RADIUS + 3 * (way < 0)), way)
    return pins
