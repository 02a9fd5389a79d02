"""Show many like branches as the first few, ⋮ and the last.

A hub is a line with many readers or a symbol with many ports. Without its hubs a bank falls apart
into branches, and those made of the same families and hung on the same hubs are alike.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import networkx as nx

from flow._draw.figure import Figure, Limit, Line, Symbol

_MOST_ROUNDS = 8  # each leaves out the branches of one size of hub


def elide(figure: Figure, limit: Limit) -> None:
    """Replace the middle of each large set of like branches by one ghost, largest hubs first."""
    _merge_ghosts(figure)
    _pad_direct_lines(figure, limit)
    ceiling = len(figure.symbols) + sum(map(_degree, figure.symbols)) + 1  # at first nothing is a hub
    for _ in range(_MOST_ROUNDS):
        groups = [group for group in _like_branches(figure, ceiling) if len(group) > limit.most]
        for group in groups:
            for alike in zip(*group, strict=True):
                for turn, symbol in enumerate(alike):
                    symbol.turns = symbol.turns | {alike[0]: turn} if symbol.origin is None else symbol.turns
        _cut(figure, [group[limit.first : -1] for group in groups])
        degrees = [*map(len, figure.readers().values()), *map(_degree, figure.symbols)]
        left = [degree for degree in degrees if limit.most < degree < ceiling]
        if not left:
            return
        # Hubs of one bank differ a little in size: the input also feeds a summer, say.
        largest = max(left)
        ceiling = min(degree for degree in left if 4 * degree >= 3 * largest)


def _merge_ghosts(figure: Figure) -> None:
    """Make one ghost of each branching set of them, so that it takes a single row."""
    sources = figure.sources()
    ghosts = nx.Graph()
    for symbol in figure.symbols:
        for source in (sources[line] for line in symbol.inputs):
            if symbol.ghost and source.ghost and not (symbol.border or source.border):
                ghosts.add_edge(source, symbol)
    readers = figure.readers()
    forks = {source for line, source in sources.items() if len(readers[line]) > 1}
    tangled = [group for group in nx.connected_components(ghosts) if group & forks]
    _cut(figure, [[[symbol for symbol in figure.symbols if symbol in group]] for group in tangled])


def _degree(symbol: Symbol) -> int:
    return max(len(symbol.inputs), len(symbol.outputs))


def _pad_direct_lines(figure: Figure, limit: Limit) -> None:
    """Put a gate on each of many lines that run straight from hub to hub, to make a branch of it."""
    sources, symbols = figure.sources(), []
    for symbol in figure.symbols:
        if len(symbol.inputs) > limit.most:
            counts = Counter(sources[line] for line in symbol.inputs if not line.ghost)
            for port, line in enumerate(symbol.inputs):
                if counts[sources[line]] > limit.most:
                    symbol.inputs[port] = Line(line.width, is_complex=line.is_complex, ghost=line.ghost)
                    symbols.append(Symbol("gate", "", [line], [symbol.inputs[port]], frame=symbol.frame))
        symbols.append(symbol)
    figure.symbols = symbols


def _like_branches(figure: Figure, degree: int) -> list[list[list[Symbol]]]:
    """The sets of like branches that hang on hubs with at least `degree` wires. A branch is its symbols."""
    sources, readers = figure.sources(), figure.readers()
    hubs = {symbol for symbol in figure.symbols if _degree(symbol) >= degree}
    joined = nx.utils.UnionFind()
    hung: dict[Symbol, set[Hashable]] = {symbol: set() for symbol in figure.symbols}
    for line, fed in readers.items():
        source = sources[line]
        if len(fed) >= degree:
            hung[source].add((line, "drives"))
        for symbol, _ in fed:
            if len(fed) >= degree:
                hung[symbol].add(line)
            elif source in hubs or symbol in hubs:
                hung[symbol].add((source, "from"))
                hung[source].add((symbol, "to"))
            else:
                joined.union(source, symbol)
    branches: dict[Symbol, list[Symbol]] = {}
    for symbol in figure.symbols:
        if symbol not in hubs:
            branches.setdefault(joined[symbol], []).append(symbol)
    groups: dict[Hashable, list[list[Symbol]]] = {}
    for branch in branches.values():
        if not any(symbol.fault for symbol in branch) and not all(symbol.ghost for symbol in branch):
            families = tuple(sorted(symbol.family for symbol in branch))
            groups.setdefault((families, frozenset().union(*(hung[s] for s in branch))), []).append(branch)
    return list(groups.values())


def _cut(figure: Figure, runs: list[list[list[Symbol]]]) -> None:
    """Remove each run of branches, leaving a ghost wired where its first branch was."""
    sources, readers = figure.sources(), figure.readers()
    wired = {symbol: k for k, symbol in enumerate(figure.symbols)}
    swaps: dict[Symbol, list[Symbol]] = {symbol: [] for run in runs for branch in run for symbol in branch}
    for run in runs:
        first = run[0]
        inside = set(first)
        fed = [x for symbol in first for x in symbol.inputs if sources[x] not in inside]
        fed = sorted(fed, key=lambda line: wired[sources[line]])[-1:]
        ghost = Symbol("box" if fed else "input", "", fed, [Line(ghost=True)], ghost=True)
        ghost.tip = "" if first[0].ghost else f"{len(run):,} more like these"
        ghost.turns = {origin: turn for symbol in first for origin, turn in symbol.turns.items()}
        ghost.frame = first[0].frame if len({symbol.frame for symbol in first}) == 1 else None
        swaps[first[0]] = [ghost]
        for end in [symbol for symbol in first if symbol.kind == "output"][:1]:
            swaps[end].append(replace(end, inputs=ghost.outputs[:], tip=ghost.tip, ghost=True))
        for line in (line for symbol in first for line in symbol.outputs):
            for reader, port in readers[line]:
                if reader not in inside:
                    reader.inputs[port] = ghost.outputs[0]
    figure.symbols = [kept for symbol in figure.symbols for kept in swaps.get(symbol, [symbol])]
    alive = figure.sources()
    for symbol in figure.symbols:
        keep = [k for k, line in enumerate(symbol.inputs) if line in alive]
        if len(keep) < len(symbol.inputs):
            _keep(keep, symbol.inputs, symbol.input_names)
            if symbol.kind == "sum":
                _keep(keep, symbol.signs, symbol.links)
    remaining = figure.readers()
    for symbol in figure.symbols:
        if len(symbol.outputs) > 1 and not symbol.ghost:
            keep = []
            for k, line in enumerate(symbol.outputs):
                if readers.get(line) and all(reader.ghost for reader, _ in remaining[line]):
                    line.ghost = True
                    if not remaining[line] and keep and symbol.outputs[keep[-1]].ghost:
                        continue
                keep.append(k)
            _keep(keep, symbol.outputs, symbol.output_names, symbol.links)


def _keep(indices: list[int], *lists: list[Any]) -> None:
    """Cut each list that is not empty down to the items at `indices`, in place."""
    for items in filter(None, lists):
        items[:] = [items[k] for k in indices]
