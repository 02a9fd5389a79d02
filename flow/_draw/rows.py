"""Give each cell its height on the page, keeping as many wires straight as can be."""

from __future__ import annotations

import bisect
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator

import networkx as nx
import numpy as np

from flow._draw.figure import Frame, around
from flow._draw.grid import RIGHT, Cell, Channel, Grid
from flow._draw.symbols import clearance, reach

UNIT = 12
"""Every row is a multiple of this many points, so two wires are either level or clearly apart."""

_MOST_TRIES = 16

_Rule = tuple[Hashable, Hashable, float]
"""The second must lie at least this many points below the first."""


def place_rows(grid: Grid) -> dict[Frame, tuple[float, float]]:
    """Set each cell's `y`, and return the top and bottom of the framesthat can be drawn."""
    level = nx.utils.UnionFind()
    cost: dict[Hashable, float] = defaultdict(float)
    rules: list[_Rule] = []
    channels = list(grid.channels())
    for channel in channels:
        for left, right in _straight(channel):
            level.union(left, right)
    for index, channel in enumerate(channels):
        for net, (lefts, rights) in channel.items():
            cells = lefts + rights
            if len({level[cell] for cell in cells}) > 1:
                top, bottom = (index, net, "top"), (index, net, "bottom")
                rules += [rule for cell in cells for rule in ((top, cell, 0), (cell, bottom, 0))]
                cost[top], cost[bottom] = -1, 1
    for node in grid.nodes:
        cost[node.cells[0]] -= 1
        cost[node.cells[-1]] += 1
    for column in grid.columns:
        rules += [(upper, lower, clearance(upper, lower)) for upper, lower in itertools.pairwise(column)]
        cost.update({cell: cost[cell] + 1e-3 for cell in column})

    def solved(frames: list[Frame]) -> dict[Hashable, float] | None:
        framing, pulls = _frame_rules(grid, frames), dict(cost)
        for frame in frames:
            pulls[frame, "top"], pulls[frame, "bottom"] = -0.1, 0.1
        for a, b, edge in _abreast(grid, frames, level):
            low, high = (a, b, edge, "low"), (a, b, edge, "high")
            framing += [rule for f in (a, b) for rule in ((low, (f, edge), 0), ((f, edge), high, 0))]
            pulls[low], pulls[high] = -0.3, 0.3
        return _solve(rules + framing, pulls, level)

    frames = list(dict.fromkeys(f for node in grid.nodes for f in around(node.symbol.frame)))
    y = solved(frames)
    if y is None:  # some frame would have to take in a stranger: keep those that need not
        tried, frames, y = frames[:_MOST_TRIES], [], solved([])
        for frame in tried:
            if (better := solved([*frames, frame])) is not None:
                frames, y = [*frames, frame], better
    assert y is not None  # straight wires never cross, so they cannot contradict the order
    for cell in itertools.chain(*grid.columns):
        cell.y = y[level[cell]]
    return {frame: (y[frame, "top"], y[frame, "bottom"]) for frame in frames}


def _abreast(
    grid: Grid, frames: list[Frame], level: nx.utils.UnionFind
) -> Iterator[tuple[Frame, Frame, str]]:
    """Frames that follow each other on one row, and an edge that looks best at the same height."""
    entries: dict[Frame | None, Cell] = {}
    depth: Counter[Frame | None] = Counter()
    for column in grid.columns:
        depth |= Counter(cell.frame for cell in column)
        for cell in column:
            entries.setdefault(cell.frame, cell)
    rows: dict[Hashable, list[Frame]] = defaultdict(list)
    for frame in frames:
        if frame in entries:
            rows[frame.parent, level[entries[frame]]].append(frame)
    for a, b in itertools.chain(*map(itertools.pairwise, rows.values())):
        yield a, b, "top"
        if max(depth[a], depth[b]) < 2 * min(depth[a], depth[b]):
            yield a, b, "bottom"


def _straight(channel: Channel) -> list[tuple[Cell, Cell]]:
    """Pairs of cells to put level with each other, none crossing another."""
    offers = []
    for net, (lefts, rights) in channel.items():
        for left, right in itertools.product(lefts, rights):
            returns = net.side == RIGHT and net.source in lefts and left is not net.source
            forks = len(lefts) + len(rights) > 2
            drawback = (
                right.aside + 2 * _is_side_input(right) if forks else bool(left.node) + bool(right.node)
            )
            offers.append(((returns, net.line.ghost, forks, drawback), left.rank, right.rank, left, right))
    chosen: list[tuple[int, int]] = []
    pairs = []
    for _, a, b, left, right in sorted(offers, key=lambda offer: offer[:3]):
        k = bisect.bisect(chosen, (a, b))
        if all(p < a and q < b for p, q in chosen[max(k - 1, 0) : k]) and all(
            p > a and q > b for p, q in chosen[k : k + 1]
        ):
            chosen.insert(k, (a, b))
            pairs.append((left, right))
    return pairs


def _is_side_input(cell: Cell) -> bool:
    return cell.node is not None and cell.node.is_adder and cell.nets[RIGHT] is None


def _frame_rules(grid: Grid, frames: list[Frame]) -> list[_Rule]:
    """Each of `frames` holds its own cells and frames, and keeps clear of all others."""
    wanted = set(frames)

    def holders(frame: Frame | None) -> list[Frame]:
        return [f for f in around(frame) if f in wanted]

    rules: list[_Rule] = []
    for frame in frames:
        for parent in holders(frame.parent)[:1]:
            rules.append(((parent, "top"), (frame, "top"), _heading(parent)))
            rules.append(((frame, "bottom"), (parent, "bottom"), UNIT))
    for column in grid.columns if frames else []:
        held = {cell: holders(cell.frame) for cell in column}
        for cell in column:
            for frame in held[cell][:1]:
                up, down = reach(cell)
                rules.append(((frame, "top"), cell, up + _heading(frame) - 2))
                rules.append((cell, (frame, "bottom"), down + 6))
        for upper, lower in itertools.pairwise(column):
            ended = [(f, "bottom") for f in held[upper] if f not in held[lower]]
            begun = [(f, "top") for f in held[lower] if f not in held[upper]]
            if ended or begun:
                room = 8 + (0 if ended else reach(upper)[1]) + (0 if begun else reach(lower)[0])
                rules.append((ended[-1] if ended else upper, begun[-1] if begun else lower, room))
    return rules


def _heading(frame: Frame) -> float:
    return 10 + 13 * (frame.name.count("\n") + 1 if frame.name else 0)


def _solve(
    rules: list[_Rule], cost: dict[Hashable, float], level: nx.utils.UnionFind
) -> dict[Hashable, float] | None:
    """Minimize Σ cost·y. Every rule bounds a difference, so the optimum is in whole units."""
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    keys = [*cost, *(key for rule in rules for key in rule[:2])]
    index = {key: k for k, key in enumerate(dict.fromkeys(level[key] for key in keys))}
    if not rules:
        return dict.fromkeys(index, 0.0)
    weights = np.zeros(len(index))
    for key, weight in cost.items():
        weights[index[level[key]]] += weight
    rows = np.arange(len(rules)).repeat(2)
    columns = [index[level[key]] for rule in rules for key in rule[:2]]
    matrix = coo_array((np.tile([1.0, -1.0], len(rules)), (rows, columns)), (len(rules), len(index)))
    result = linprog(weights, matrix, [-math.ceil(room / UNIT) for _, _, room in rules], method="highs-ds")
    return {key: float(UNIT * round(result.x[k])) for key, k in index.items()} if result.success else None
