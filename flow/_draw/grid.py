"""Cut a figure into cells, and the lines into nets that join them.

Every symbol stands in one column and has one cell for each row of ports. A net that passes a
column has a cell of its own there, so no wire can run through a symbol. Between two columns lies
a channel, which holds the upright parts of the nets. Signals may run either way along a net.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from flow._draw.columns import assign_columns
from flow._draw.feedback import Directions
from flow._draw.figure import Figure, Frame, Line, Reader, Symbol, TooLarge, around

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


@dataclass(eq=False)
class Net:
    """A line, from the cell and side where it starts."""

    line: Line
    source: Cell
    side: int
    noted: bool = True  # whether the line's name, width and rate are written on this net


@dataclass(eq=False)
class Node:
    """A symbol and its cells, from the top."""

    symbol: Symbol
    flipped: bool
    cells: list[Cell] = field(default_factory=list)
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
        return next(c for c in self.cells if (net := c.nets[side]) and net.source is c and net.side == side)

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
    ways = Directions(figure)
    column = assign_columns(figure, ways)
    nodes = {symbol: _node(symbol, column[symbol], ways) for symbol in figure.symbols}
    turn = {symbol: (symbol in ways.looping, k) for k, symbol in enumerate(figure.symbols)}
    order = {cell: turn[symbol] for symbol, node in nodes.items() for cell in node.cells}
    for symbol, node in nodes.items():
        for port, line in enumerate(symbol.outputs):
            cell = node.cells[_total_port(node, ways) if node.is_adder else port]
            sides: dict[int, list[Reader]] = {} if ways.readers[line] else {int(not node.flipped): []}
            for reader in ways.readers[line]:
                sides.setdefault(LEFT if ways.leaves_left(symbol, port, reader) else RIGHT, []).append(reader)
            for side, readers in sides.items():
                net = cell.nets[side] = Net(line, cell, side, side == max(sides))
                ends = []
                for reader in readers:
                    end, at = nodes[reader.symbol].cells[reader.port], int(ways.enters_right(reader))
                    end.nets[at] = net
                    ends.append((end.column + at, (reader in ways.back or order[end][0], order[end][1]), end))
                start = cell.column + side
                reach = [start, *(channel for channel, _, _ in ends)]
                for passed in range(min(reach), max(reach)):
                    beyond = [end for end in ends if (end[0] > passed) == (passed >= start)]
                    frame = _shared(symbol.frame, [end.frame for _, _, end in beyond])
                    order[Cell(None, passed, frame, [net, net])] = min(key for _, key, _ in beyond)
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


def _node(symbol: Symbol, column: int, ways: Directions) -> Node:
    node = Node(symbol, symbol in ways.flipped)
    rows = max(len(symbol.inputs), len(symbol.outputs), 1)
    node.cells = [Cell(node, column, symbol.frame, port=port) for port in range(rows)]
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


def _shared(frame: Frame | None, others: list[Frame | None]) -> Frame | None:
    """The innermost frame that holds them all."""
    return next((f for f in around(frame) if all(f in around(other) for other in others)), None)
