"""From a figure to a scene: order, rows, then widths, symbols and wires."""

from __future__ import annotations

import itertools
import textwrap
from collections import defaultdict
from dataclasses import replace

import networkx as nx

from flow._draw.figure import Figure, Frame, Line, around, shared
from flow._draw.grid import LEFT, RIGHT, Cell, Channel, Grid, Net, bundle, make_grid
from flow._draw.order import open_butterflies, order_cells
from flow._draw.rows import place_rows
from flow._draw.scene import FAINT, RED, SMALL, Point, Scene, Shape, Stroke, measure
from flow._draw.symbols import DOT, Pin, breadth, color_of, paint, stroke
from flow._draw.tracks import Trunk, assign_tracks

_TRACK = 12
_MARGIN = 12
_SLASH = 8

_Pins = dict[tuple[Cell, int], Pin]


def lay_out(figure: Figure) -> Scene:
    """Place and wire the symbols, with the reason for a refusal underneath."""
    grid = make_grid(figure)
    order_cells(grid)
    open_butterflies(grid)
    bundle(grid)
    _thin_out_rates(grid)
    _house_ghosts(grid)
    frames = place_rows(grid)
    scene = Scene(figure.name)
    pins: _Pins = {}
    paths: dict[Net, nx.Graph] = defaultdict(nx.Graph)
    centers: list[float] = []
    x = 0.0
    for index, channel in enumerate(grid.channels()):
        trunks = assign_tracks(channel)
        tracks = max((trunk.track + 1 for trunk in trunks), default=0)
        start = x + _notes(scene, grid, index - 1, RIGHT, x)
        first_track = start + _MARGIN
        x = (
            first_track + (tracks - 1) * _TRACK + _MARGIN + 4
            if tracks
            else start + _bare_width(channel, start > x)
        )
        x += 10 * bool(_ghosts_between_boxes(channel))
        x += max([0, *(_note_width(net.line) for net, _ in _noted(grid, index, LEFT))])
        _notes(scene, grid, index, LEFT, x)
        if index < len(grid.columns):
            column = grid.columns[index]
            nodes = [node for node in dict.fromkeys(cell.node for cell in column) if node is not None]
            width = max(map(breadth, nodes), default=0)
            x = max(
                [
                    x,
                    *(
                        _frame_end(n.symbol.frame, grid, centers)
                        for n in nodes
                        if n.symbol.border == "out" and n.symbol.frame in frames
                    ),
                ]
            )
            centers.append(x + width / 2)
            for node in nodes:
                pins.update(paint(scene, node, centers[-1], width, nodes))
            pins.update(
                {(c, side): Pin(centers[-1], False) for c in column if not c.node for side in (LEFT, RIGHT)}
            )
            _mark_gaps(scene, column, channel, x, centers[-1])
            x += width
        _connect(paths, channel, trunks, first_track, pins)
    for net, ends in _ends(grid, pins).items():
        _draw_net(scene, net, paths[net], (pins[net.source, net.side].x, net.source.y), ends)
    _draw_frames(scene, grid, frames, centers)
    if figure.error:
        left, _, right, _ = scene.bounds
        scene.append(paragraph(figure.error, max(right - left, 360), RED), 18)
    return scene


def paragraph(text: str, width: float, color: str) -> Scene:
    """Text broken into lines about `width` points long."""
    scene = Scene()
    lines = [
        part for line in text.split("\n") for part in textwrap.wrap(line, int(width / 5.4), max_lines=12)
    ]
    for k, line in enumerate(lines):
        scene.write(line, 0, 14 * k, 1, SMALL + 1, color=color)
    return scene


def _bare_width(channel: Channel, after_notes: bool) -> float:
    """Room for an arrow, of which less is needed beside a ladder or a frame."""
    nodes = [cell.node for ends in channel.values() for cells in ends for cell in cells if cell.node]
    return 12 if after_notes else 14 if any(node.is_adder or node.symbol.border for node in nodes) else 22


def _house_ghosts(grid: Grid) -> None:
    """A ghost row belongs to whichever frame holds the rows on both sides of it."""
    for column in grid.columns:
        solid = [cell for cell in column if not cell.is_ghost]
        for upper, lower in itertools.pairwise(solid):
            for cell in column[upper.rank + 1 : lower.rank]:
                cell.frame = shared(upper.frame, lower.frame)


def _thin_out_rates(grid: Grid) -> None:
    """Where parallel branches change to the same rate, say so once, on the lowest."""
    for index in range(len(grid.columns)):
        lines = [net.line for net, _ in _noted(grid, index, RIGHT) if net.line.rate]
        if len({line.rate for line in lines}) == 1:
            for line in lines[:-1]:
                line.rate *= line.fault


def _noted(grid: Grid, index: int, side: int) -> list[tuple[Net, Cell]]:
    column = grid.columns[index] if 0 <= index < len(grid.columns) else []
    nets = [
        (net, cell) for cell in column if (net := cell.nets[side]) and net.source is cell and net.side == side
    ]
    return [(net, cell) for net, cell in nets if net.noted and not net.line.ghost]


def _note_width(line: Line) -> float:
    above = measure(line.name, SMALL + 1)[0] + 4 * bool(line.name) + _slash_width(line)
    widest = max(above, measure(line.rate, SMALL)[0] + _slash_width(line) * bool(line.rate))
    return widest and widest + 4


def _slash_width(line: Line) -> float:
    return max(measure(str(line.width), SMALL)[0], _SLASH) + 4 if line.shows_width else 0


def _notes(scene: Scene, grid: Grid, index: int, side: int, edge: float) -> float:
    """Write widths, names and rates on the wires that leave a column; return the room they take."""
    way, room = 2 * side - 1, 0.0
    for net, cell in _noted(grid, index, side):
        line, x, y = net.line, edge + 4 * way, cell.y
        room = max(room, _note_width(line))
        if line.shows_width:
            middle = x + way * _slash_width(line) / 2
            scene.strokes.append(Stroke(((middle - 3, y + 4.5), (middle + 3, y - 4.5)), style="slash"))
            scene.write(str(line.width), middle, y - 10.5, 0, SMALL)
            x += way * _slash_width(line)
        scene.write(
            line.name, x, y - 5 - measure(line.name, SMALL + 1)[1] / 2, way, SMALL + 1, color=color_of(line)
        )
        scene.write(line.rate, x, y + 9, way, SMALL, color=RED if line.fault else FAINT)
    return room


def _mark_gaps(scene: Scene, column: list[Cell], channel: Channel, edge: float, center: float) -> None:
    """Put ⋮ where a ghost passes under a block, or runs from one tall box straight to the next."""
    for upper, cell in itertools.pairwise(column):
        if cell.node is None and cell.is_ghost and upper.node and upper.node.symbol.kind in ("box", "gain"):
            scene.write("⋮", center, cell.y)
    for y in _ghosts_between_boxes(channel):
        scene.write("⋮", edge - 13, y)


def _ghosts_between_boxes(channel: Channel) -> list[float]:
    def is_box(cell: Cell) -> bool:
        return cell.node is not None and cell.node.symbol.kind in ("box", "bar") and not cell.is_ghost

    ghosts = [ends for net, ends in channel.items() if net.line.ghost]
    return [
        b.y
        for lefts, rights in ghosts
        for a in lefts
        for b in rights
        if a.y == b.y and is_box(a) and is_box(b)
    ]


def _connect(
    paths: dict[Net, nx.Graph], channel: Channel, trunks: list[Trunk], first: float, pins: _Pins
) -> None:
    """Add a channel's pieces of wire to each net's tree of points."""
    for net, ends in channel.items():
        own = [(first + trunk.track * _TRACK, trunk) for trunk in trunks if trunk.net is net]
        points = [[(pins[cell, 1 - side].x, cell.y) for cell in cells] for side, cells in enumerate(ends)]
        path = paths[net.whole]
        if not own:
            nx.add_path(path, points[LEFT] + points[RIGHT])
            continue
        for x, trunk in own:
            nx.add_path(path, [(x, y) for y in sorted({*trunk.lefts, *trunk.rights})])
        path.add_edges_from((point, (own[0][0], point[1])) for point in points[LEFT])
        path.add_edges_from((point, (own[-1][0], point[1])) for point in points[RIGHT])
        if len(own) > 1:
            nx.add_path(path, [(x, own[0][1].rights[0]) for x, _ in own])


def _ends(grid: Grid, pins: _Pins) -> dict[Net, list[tuple[Point, bool, bool]]]:
    """For each visible net, where it ends, whether in an arrow, and whether that run is at fault."""
    found: dict[Net, list[tuple[Point, bool, bool]]] = {}
    for node in grid.nodes:
        symbol = node.symbol
        for cell, side in itertools.product(node.cells, (LEFT, RIGHT)):
            net = cell.nets[side]
            if net is None or net.line.ghost:
                continue
            ends = found.setdefault(net.whole, [])
            if not (net.source is cell and net.side == side) and not symbol.ghost:
                passes = symbol.kind in ("gate", "taps") and any(line.fault for line in symbol.outputs)
                pin = pins[cell, side]
                ends.append(((pin.x, cell.y), pin.arrow, net.line.fault and (symbol.fault or passes)))
    return found


def _draw_net(
    scene: Scene, net: Net, path: nx.Graph, start: Point, ends: list[tuple[Point, bool, bool]]
) -> None:
    """Run a wire back from each end until it meets one already drawn, and put a dot there."""
    if not ends:  # nothing reads it
        stub = 10 + _note_width(net.line)
        scene.strokes.append(
            stroke(net.line, [start, (start[0] + (2 * net.side - 1) * stub, start[1])], False)
        )
        return
    previous, drawn = dict(nx.bfs_predecessors(path, start)), {start}
    dots = set()
    for end, arrow, fault in sorted(ends, key=lambda end: not end[2]):
        points = [end]
        while points[-1] not in drawn:
            drawn.add(points[-1])
            points.append(previous[points[-1]])
        if points[-1] != start and points[-1] not in dots:
            dots.add(points[-1])
            size = DOT + 1.5 * (net.line.width is not None)
            scene.shapes.append(Shape("dot", *points[-1], size, size))
        if len(points) == 1:
            continue
        triples = zip(points, points[1:], points[2:], strict=False)
        corners = [b for a, b, c in triples if a[0] != c[0] and a[1] != c[1]]
        scene.strokes.append(stroke(net.line, [points[-1], *corners[::-1], end], arrow, fault))


def _span(frame: Frame, grid: Grid) -> tuple[int, int]:
    columns = [node.cells[0].column for node in grid.nodes if frame in around(node.symbol.frame)]
    return min(columns), max(columns)


def _frame_end(frame: Frame | None, grid: Grid, centers: list[float]) -> float:
    """Where a frame may end at the earliest, if its name is to fit."""
    if frame is None or (first := _span(frame, grid)[0]) >= len(centers):
        return 0
    return centers[first] + measure(frame.name, SMALL + 1)[0] + 12


def _draw_frames(
    scene: Scene, grid: Grid, frames: dict[Frame, tuple[float, float]], centers: list[float]
) -> None:
    pieces = [piece for run in scene.strokes for piece in itertools.pairwise(run.points)]
    for frame, (top, bottom) in frames.items():
        left, right = (centers[index] for index in _span(frame, grid))
        for k, shape in enumerate(scene.shapes):
            if shape.text == "⋮" and shape.x in (left, right) and top < shape.y < bottom:
                scene.shapes[k] = replace(shape, x=shape.x + 7)  # off the outline
        scene.shapes.append(
            Shape("frame", (left + right) / 2, (top + bottom) / 2, right - left, bottom - top, color=FAINT)
        )
        width, height = measure(frame.name, SMALL + 1)
        x = left + 6
        for wire in sorted(
            a[0] for a, b in pieces if min(a[1], b[1]) < top + height + 4 and max(a[1], b[1]) > top
        ):
            if x - 3 < wire < x + width + 3:  # a wire from outside crosses the heading
                x = wire + 6
        scene.write(frame.name, x, top + 4 + height / 2, 1, SMALL + 1, color=FAINT)
