"""Give each symbol a column, with like blocks of parallel branches in the same one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

from flow._draw.feedback import Directions, depth_first
from flow._draw.figure import Figure, Symbol


def assign_columns(figure: Figure, ways: Directions) -> dict[Symbol, int]:
    """Columns counted from the left. Inputs share the first and outputs the last."""
    # The gates on one side of a frame move as one.
    unit: dict[Symbol, Hashable] = {s: (s.frame, s.border) if s.border else s for s in figure.symbols}
    after: dict[Hashable, dict[Hashable, None]] = {vertex: {} for vertex in unit.values()}
    for left, right in _precedences(figure, ways):
        after[unit[left]][unit[right]] = None
    for symbol in figure.symbols:
        if symbol.frame is not None and not symbol.border and (symbol.frame, "out") in after:
            after[unit[symbol]][symbol.frame, "out"] = None
            after.get((symbol.frame, "in"), {})[unit[symbol]] = None
    order = depth_first(after, after.__getitem__)
    onward = {vertex: [v for v in after[vertex] if order[v] > order[vertex]] for vertex in order}
    column = dict.fromkeys(order, 0)
    for symbol in figure.symbols:
        column[unit[symbol]] = int(bool(symbol.inputs))
    for vertex in order:
        for later in onward[vertex]:
            column[later] = max(column[later], column[vertex] + 1)
    last = max((column[unit[s]] + (s.kind != "output") for s in figure.symbols), default=0)
    column.update({symbol: last for symbol in figure.symbols if symbol.kind == "output"})

    peers = _peers(figure, ways)
    for vertex in reversed(order):
        room = min((column[later] for later in onward[vertex]), default=last)
        if isinstance(vertex, Symbol):
            taken = [column[unit[peer]] for group in peers[vertex] for peer in group]
            column[vertex] = max((c for c in taken if column[vertex] < c < room), default=column[vertex])
    return {symbol: column[unit[symbol]] for symbol in figure.symbols}


def _precedences(figure: Figure, ways: Directions) -> list[tuple[Symbol, Symbol]]:
    """Pairs of which the first should stand to the left of the second."""
    pairs = []
    for symbol in figure.symbols:
        for port, line in enumerate(symbol.outputs):
            ahead, turning = [], []
            for reader in ways.readers[line]:
                if ways.leaves_left(symbol, port, reader):
                    if ways.enters_right(reader):
                        pairs.append((reader.symbol, symbol))
                elif reader.symbol in ways.flipped:
                    turning.append(reader.symbol)
                elif reader.symbol.kind == "taps" and reader.symbol in ways.looping:
                    pairs.append((symbol, reader.symbol))
                    turning.append(reader.symbol)
                elif reader not in ways.back:
                    ahead.append(reader.symbol)
            pairs += [(left, right) for left in (symbol, *turning) for right in ahead]
    return pairs


def _peers(figure: Figure, ways: Directions) -> dict[Symbol, list[list[Symbol]]]:
    """For each symbol in a plain series, its like in the series that start or end at the same place."""
    groups: dict[Hashable, list[list[Symbol]]] = defaultdict(list)
    for line, readers in ways.readers.items():
        source = ways.sources[line]
        if not len(source.inputs) == len(source.outputs) == 1:
            continue
        if len(readers) == 1 and len(readers[0].symbol.inputs) == len(readers[0].symbol.outputs) == 1:
            continue
        chain, root = ways.series(source.inputs[0])
        chain = [symbol for symbol in (*chain, source) if symbol.kind != "gate"]
        groups["from", ways.sources[root]].append(chain)
        for symbol, _ in readers:
            groups["to", symbol].append(chain)
    peers: dict[Symbol, list[list[Symbol]]] = defaultdict(list)
    for key, chains in groups.items():
        alike: dict[Hashable, list[Symbol]] = defaultdict(list)
        for chain in chains:
            seen: dict[str, int] = defaultdict(int)
            for symbol in chain if isinstance(key, tuple) and key[0] == "from" else reversed(chain):
                seen[symbol.family] += 1
                group = alike[symbol.family, seen[symbol.family], symbol in ways.flipped]
                group.append(symbol)
                peers[symbol].append(group)
    return peers
