"""Order each column from top to bottom: as wired, unless another order has fewer crossings."""

from __future__ import annotations

import bisect
import heapq
import itertools
from collections import defaultdict
from collections.abc import Hashable
from statistics import fmean

from flow._draw.figure import Symbol, around
from flow._draw.grid import LEFT, RIGHT, Cell, Grid, Net, Node

_SWEEPS = 4
_EFFORT = 30_000
"""How many cells the search by swaps may visit, which bounds its time."""

_Key = tuple[float, float]


def order_cells(grid: Grid) -> None:
    """Sort by the mean place of each cell's neighbors, then try swapping neighbors in a column."""
    wired = {node: k for k, node in enumerate(grid.nodes)}
    as_wired = _copy(grid)
    _sweep(grid, LEFT, 1)
    best, least = _copy(grid), _cost(grid, wired)

    def improved() -> bool:
        nonlocal best, least
        cost = _cost(grid, wired)
        if cost >= least:
            return False
        best, least = _copy(grid), cost
        return True

    if least:  # start again from the outputs, which settles the order of several inputs
        _restore(grid, as_wired)
    for _ in range(_SWEEPS if least else 0):
        _sweep(grid, RIGHT, len(grid.columns) - 2)
        improved()
        _sweep(grid, LEFT, 1)
        improved()
    _restore(grid, best)
    trials, again = _EFFORT // max(sum(map(len, best)), 1), True
    while again:
        again = False
        for index, rank in [(cell.column, cell.rank) for column in best for cell in column[1:]]:
            if not least or trials <= 0:
                return
            if _swap(grid.columns[index], rank):
                trials -= 1
                if not improved():
                    _sweep(grid, LEFT, index + 1)
                    if not improved():
                        _restore(grid, best)
                        continue
                again = True


def _copy(grid: Grid) -> list[list[Cell]]:
    return [list(column) for column in grid.columns]


def _restore(grid: Grid, columns: list[list[Cell]]) -> None:
    for column, saved in zip(grid.columns, columns, strict=True):
        if column != saved:
            _set(column, saved)


def _set(column: list[Cell], cells: list[Cell]) -> None:
    column[:] = cells
    for rank, cell in enumerate(column):
        cell.rank = rank
    for node in {cell.node for cell in column}:
        if node is not None and node.is_adder:
            node.arrange(sorted(node.cells, key=lambda cell: cell.rank))


def _swap(column: list[Cell], rank: int) -> bool:
    """Exchange whatever ends just above `rank` with whatever starts there, in every lane alike."""
    upper, lower = column[rank - 1], column[rank]
    if (upper.node is not None and upper.node is lower.node) or upper.is_ghost or lower.is_ghost:
        return False
    pairs = [(upper, lower)]
    if None not in (origins := _origins(upper, lower)) and origins[0] is not origins[1]:
        pairs = [pair for pair in itertools.pairwise(column) if _origins(*pair) == origins]
    for upper, lower in pairs:
        start = upper.node.cells[0].rank if upper.node else upper.rank
        stop = 1 + (lower.node.cells[-1].rank if lower.node else lower.rank)
        _set(
            column, [*column[:start], *column[lower.rank : stop], *column[start : lower.rank], *column[stop:]]
        )
    return True


def _origins(*cells: Cell) -> list[Symbol | None]:
    return [cell.node.symbol.origin if cell.node else None for cell in cells]


def _sweep(grid: Grid, side: int, first: int) -> None:
    """Sort columns from `first` onwards, each by its neighbors on `side`."""
    for index in range(first, len(grid.columns)) if side == LEFT else range(first, -1, -1):
        column, channel = grid.columns[index], grid.channel(index + side)
        pull = {}
        for ends in channel.values():
            if ends[side]:
                pull.update(dict.fromkeys(ends[1 - side], fmean(cell.rank for cell in ends[side])))
        keys: dict[Cell, _Key] = {}
        solids: dict[Node, _Key] = {}
        above = -1.0
        for cell in column:
            if cell.node is None:
                keys[cell] = pull.get(cell, above), cell.rank
            elif cell.node not in solids:
                pulls = [pull[c] for c in cell.node.cells if c in pull]
                solids[cell.node] = fmean(pulls) if pulls else above, cell.rank
            above = (keys[cell] if cell.node is None else solids[cell.node])[0]
        for cell in [cell for cell in keys if cell not in pull]:
            # A wire that turns round here goes just under the symbol it serves.
            net = cell.nets[side]
            served = [c.node for c in channel[net][1 - side] if c.node] if net else []
            if served:
                keys[cell] = max(solids[node][0] for node in served), len(column) + cell.rank
        placed: list[tuple[_Key, Cell]] = []
        for node in sorted(solids, key=solids.__getitem__):
            for key, cell in _rungs(node, pull, solids[node], side):
                placed.append((max(key, placed[-1][0]) if placed else key, cell))
        passing = sorted(((key, cell) for cell, key in keys.items()), key=lambda pair: pair[0])
        _set(column, [cell for _, cell in heapq.merge(placed, passing, key=lambda pair: pair[0])])


def _rungs(node: Node, pull: dict[Cell, float], key: _Key, side: int) -> list[tuple[_Key, Cell]]:
    """A node's cells in their best order, each with its sort key."""
    cells = node.cells
    if node.is_adder and side == int(node.flipped):
        pulled = [cell for cell in cells if cell in pull]
        if not node.is_open:
            cells = cells[::-1] if pulled and pull[pulled[0]] > pull[pulled[-1]] else cells
        elif pulled:
            facing = [cell for cell in cells if cell.nets[side] is not None]
            keyed = sorted(((pull.get(c, key[0]), c.rank), k, c) for k, c in enumerate(facing))
            rest = [(keyed[-1][0], cell) for cell in cells if cell.nets[side] is None]
            return [*((own, cell) for own, _, cell in keyed), *rest]
    return [(key, cell) for cell in cells]


def _cost(grid: Grid, wired: dict[Node, int]) -> float:
    """Crossings, and penalties for like branches out of order and for feedback on top."""
    cost = 0.0
    for channel in grid.channels():
        passed: list[int] = []
        seen = {
            net: [[c for c in cells if not c.is_ghost] for cells in ends]
            for net, ends in channel.items()
            if not net.line.ghost
        }
        pairs = sorted((a.rank, b.rank) for lefts, rights in seen.values() for a in lefts for b in rights)
        for _, rank in pairs:
            cost += len(passed) - bisect.bisect_right(passed, rank)
            bisect.insort(passed, rank)
        for net, ends in seen.items():
            for side, cells in enumerate(ends):
                if len(cells) < 2:
                    continue
                if not ends[1 - side]:
                    between = grid.columns[cells[0].column][cells[0].rank : cells[-1].rank]
                    cost += sum(
                        cell.nets[1 - side] not in (None, net) and not cell.is_ghost for cell in between
                    )
                above = net.side == RIGHT and side == LEFT and net.source in cells[1:]
                if above and not _ends_ladder(net.whole.source):
                    cost += 2.5
    return cost + sum(_disorder(column, wired) for column in grid.columns)


def _disorder(column: list[Cell], wired: dict[Node, int]) -> float:
    cost = 0.0
    groups: dict[Hashable, list[Node]] = defaultdict(list)
    for node in dict.fromkeys(cell.node for cell in column if cell.node):
        # Outputs are expected to cross the sum that feeds them back; other sums are best kept clear.
        passing = sum(not (c.node or c.is_ghost) for c in column[node.cells[0].rank : node.cells[-1].rank])
        cost += passing * (0.7 if node.outlet == -1 else 1.1)
        for group in node.groups:
            groups[group].append(node)
    for nodes in groups.values():
        falls = sum(wired[a] > wired[b] for a, b in itertools.pairwise(nodes))
        symbol = nodes[0].symbol
        # Like branches must not be shuffled, and should not be upside down.
        cost += 20 * min(falls, len(nodes) - 1 - falls)
        cost += falls * (20 if symbol.origin else 1.5 if symbol.kind == "box" and not nodes[0].flipped else 0)
    frames = [frame for frame, _ in itertools.groupby(cell.frame for cell in column if not cell.is_ghost)]
    for a, b, c in zip(frames, frames[1:], frames[2:], strict=False):
        cost += 2 * (a is c and a is not None and a not in around(b))
    return cost


def _ends_ladder(cell: Cell) -> bool:
    """Whether a ladder runs down to this cell, so that its feedback has to climb."""
    return cell.node is not None and cell is not cell.node.cells[0] and any(cell.node.symbol.links)


def open_butterflies(grid: Grid) -> None:
    """Where two summers share both inputs, let the lower one run on from its lower input."""
    for column in grid.columns:
        seen: set[Net | None] = set()
        for node in dict.fromkeys(cell.node for cell in column if cell.node):
            fed = {cell.nets[LEFT] for cell in node.cells}
            if node.outlet == 0 and len(fed) == 2 and None not in fed and fed <= seen and not node.flipped:
                node.outlet = -1
                node.arrange(node.cells)
            seen |= fed
