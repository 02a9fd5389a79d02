"""Cut a figure into cells, and the lines into nets that join them.

Every symbol stands in one column and has one cell for each row of ports. A net that passes a
column has a cell of its own there, so no wire can run through a symbol. Between two columns lies
a channel, which holds the upright parts of the nets. Signals may run either way along a net.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from flow._draw.columns import assign_columns
from flow._draw.feedback import Directions
from flow._draw.figure import Figure, Frame, Line, Reader, Symbol, TooLarge, shared

LEFT, RIGHT = 0, 1
_MAX_CELLS = 8000


@dataclass(eq=False)
class Cell:
    """One row of a symbol, or a wire passing by. `nets` are those on its left and right."""

    node: Node | None
    column: int
    frame: Frame | None
    nets: list[Net | None] = field(default_factory=lambda: [None, None])
    port: int = 0
    rank: int = 0  # its place in the column, from the top
    y: float = 0.0
    aside: bool = False  # it starts, or leads to, a side step from one row to another
    branch: bool = False  # it leads to a block with one input
    is_ghost: bool = False  # it lies on the row that stands for the branches left out


@dataclass(eq=False)
class Net:
    """A line, from the cell and side where it starts."""

    line: Line
    source: Cell
    side: int
    noted: bool = True  # whether the line's name, width and rate are written on this net
    stem: Net | None = None  # the net that this one carries on from

    @property
    def whole(self) -> Net:
        """The net that starts at the symbol."""
        return self.stem or self


@dataclass(eq=False)
class Node:
    """A symbol and its cells, from the top."""

    symbol: Symbol
    flipped: bool
    cells: list[Cell] = field(default_factory=list)
    groups: list[Hashable] = field(default_factory=list)  # sets of like branches, to be kept in order
    outlet: int | None = None  # of a sum whose rungs may be reordered: the end that gives the total

    @property
    def is_adder(self) -> bool:
        """Whether it is drawn as circles on an upright wire."""
        return self.symbol.kind in ("sum", "product")

    @property
    def is_open(self) -> bool:
        """Whether its cells may come in any order, with other wires passing between them."""
        return self.is_adder and not any(self.symbol.links)

    @property
    def total(self) -> Cell:
        """The cell of an adder from which the result leaves."""
        side = LEFT if self.flipped else RIGHT
        return next(
            c for c in self.cells if (net := c.nets[side]) and net.whole.source is c and net.side == side
        )

    def arrange(self, cells: list[Cell]) -> None:
        """Put the cells in this order, keeping the total of a sum at its end."""
        if self.outlet is not None:
            old, new = self.total, cells[self.outlet]
            side = LEFT if self.flipped else RIGHT
            net, old.nets[side] = old.nets[side], None
            assert net is not None
            new.nets[side], net.source = net, new
        self.cells = cells


Channel = dict[Net, tuple[list[Cell], list[Cell]]]
"""For each net in a channel, its cells in the columns to the left and to the right."""


@dataclass
class Grid:
    """Columns of cells, each from the top."""

    nodes: list[Node]
    columns: list[list[Cell]]

    def channel(self, index: int) -> Channel:
        """The channel on the left of column `index`."""
        found: Channel = {}
        for side, column in (LEFT, index - 1), (RIGHT, index):
            for cell in self.columns[column] if 0 <= column < len(self.columns) else []:
                if (net := cell.nets[1 - side]) is not None:
                    found.setdefault(net, ([], []))[side].append(cell)
        return found

    def channels(self) -> Iterator[Channel]:
        """Every channel, the outer two included."""
        return map(self.channel, range(len(self.columns) + 1))


def make_grid(figure: Figure) -> Grid:
    """The cells, each column in wiring order with whatever feeds back last."""
    if sum(len(symbol.inputs) + len(symbol.outputs) for symbol in figure.symbols) > _MAX_CELLS // 2:
        raise TooLarge
    ways = Directions(figure)
    column = assign_columns(figure, ways)
    nodes = {symbol: _node(symbol, column[symbol], ways) for symbol in figure.symbols}
    turn = {symbol: (symbol in ways.looping, k) for k, symbol in enumerate(figure.symbols)}
    order = {cell: turn[symbol] for symbol, node in nodes.items() for cell in node.cells}
    for symbol, node in nodes.items():
        for port, line in enumerate(symbol.outputs):
            cell = node.cells[_total_port(node, ways) if node.is_adder else port]
            sides: dict[int, list[Reader]] = {}
            if not ways.readers[line] and (port or symbol.kind != "taps"):
                sides[int(not node.flipped)] = []  # a stub
            for reader in ways.readers[line]:
                sides.setdefault(LEFT if ways.leaves_left(symbol, port, reader) else RIGHT, []).append(reader)
            for side, readers in sides.items():
                net = cell.nets[side] = Net(line, cell, side, side == max(sides))
                behind: dict[int, Cell] = {}
                for reader in readers:
                    end, at = nodes[reader.symbol].cells[reader.port], int(ways.enters_right(reader))
                    end.aside = reader.symbol in ways.aside
                    for passing in _lead(net, end, at, behind):
                        order[passing] = reader in ways.back or order[end][0], order[end][1]
                    if len(order) > _MAX_CELLS:
                        raise TooLarge
    columns: list[list[Cell]] = [[] for _ in range(max(column.values(), default=-1) + 1)]
    for node in nodes.values():
        if node.is_open:
            node.arrange(sorted(node.cells, key=lambda cell: cell.nets[int(node.flipped)] is None))
    for cell in sorted(order, key=lambda c: (order[c], c.node.cells.index(c) if c.node else -1)):
        cell.rank = len(columns[cell.column])
        columns[cell.column].append(cell)
    return Grid(list(nodes.values()), columns)


def _lead(net: Net, end: Cell, side: int, behind: dict[int, Cell]) -> list[Cell]:
    """Carry a net to one side of `end`, and return the new cells that it passes through.

    Each wire that runs ahead gets cells of its own, so that it can take its place among other
    branches. Wires that run back share the cells in `behind`.
    """
    start, stop = net.source.column + net.side, end.column + side
    frame = shared(net.source.frame, end.frame)
    cells = []
    for column in range(stop, start):
        if column not in behind:
            behind[column] = Cell(None, column, frame, [net, net], is_ghost=net.line.ghost)
            cells.append(behind[column])
    for column in range(start, stop):
        cells.append(
            Cell(None, column, frame, [net, None], aside=end.aside, is_ghost=net.line.ghost or end.is_ghost)
        )
        cells[-1].branch = side == LEFT and end.node is not None and len(end.node.cells) == 1
        net = cells[-1].nets[RIGHT] = Net(net.line, cells[-1], RIGHT, False, net.whole)
    end.nets[side] = net
    return cells


def bundle(grid: Grid) -> None:
    """Make one wire of those that carry the same signal side by side."""
    for column, following in itertools.pairwise([*grid.columns, []]):
        kept: list[Cell] = []
        for cell in column:
            if not kept or not _fold(kept[-1], cell, column, following):
                kept.append(cell)
            elif cell.node:
                kept[-1] = cell
        column[:] = kept
        for rank, cell in enumerate(column):
            cell.rank = rank


def _fold(upper: Cell, lower: Cell, column: list[Cell], following: list[Cell]) -> bool:
    """Let one of two neighbors carry the wire that passes through the other, if it can."""
    kept, gone = (lower, upper) if lower.node else (upper, lower)
    fed, onward = gone.nets
    if gone.node or onward is None or fed is onward or kept.nets[LEFT] is not fed or kept.nets[RIGHT] is fed:
        return False
    if kept.is_ghost != gone.is_ghost:
        return False
    if kept.node is None:
        # Branches that merely lack their neighbors' first block stay on the common bus.
        if kept.branch and gone.branch and any(cell.node and cell.nets[LEFT] is fed for cell in column):
            return False
        kept.frame, kept.aside = shared(kept.frame, gone.frame), kept.aside and gone.aside
        for side, cells in (RIGHT, column), (LEFT, following):
            for cell in cells:
                if cell.nets[side] is onward:
                    cell.nets[side] = kept.nets[RIGHT]
        return True
    # A delay line, or the side input of a summer, can hang straight from a wire that passes it.
    node = kept.node
    corner = (node.is_open and len(node.cells) == 2) or node.symbol.kind == "taps"
    if not corner or kept.nets[RIGHT] or node.flipped or node.symbol.ghost:
        return False
    kept.nets[RIGHT], onward.source = onward, kept
    return True


def _node(symbol: Symbol, column: int, ways: Directions) -> Node:
    node = Node(symbol, symbol in ways.flipped)
    rows = max(len(symbol.inputs), len(symbol.outputs), 1)
    node.cells = [Cell(node, column, symbol.frame, port=port, is_ghost=symbol.ghost) for port in range(rows)]
    rungs = symbol.inputs if node.is_adder else symbol.outputs if symbol.kind == "taps" else []
    for cell, line in zip(node.cells, rungs, strict=False):
        cell.is_ghost |= line.ghost
    if symbol.origin is not None:
        node.groups.append(symbol.origin)
    if symbol.kind in ("input", "output"):
        node.groups.append(re.sub(r"\d+", "", symbol.text))
    elif (
        symbol.kind in ("box", "gain") and len(symbol.inputs) == len(symbol.outputs) == 1 and not symbol.ghost
    ):
        root = ways.sources[ways.series(symbol.inputs[0])[1]]
        node.groups.append((symbol.family, node.flipped, root))
    if node.is_open and ways.main_input(symbol) is None:
        turned = any(ways.enters_right(Reader(symbol, port)) for port in range(rows))
        node.outlet = -1 if symbol in ways.looping and not turned else 0
    return node


def _total_port(node: Node, ways: Directions) -> int:
    symbol = node.symbol
    if not node.is_open:
        return -1
    facing = [k for k in range(len(symbol.inputs)) if ways.enters_right(Reader(symbol, k)) == node.flipped]
    main = ways.main_input(symbol)
    return facing[0] if main is None else main
