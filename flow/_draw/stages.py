"""Show a long chain of like stages as the first few, dots and the last."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Hashable
from typing import NamedTuple

import networkx as nx

from flow._draw.figure import Figure, Limit, Line, Symbol, around

_LONGEST_PERIOD = 6  # parts that repeat together, such as a filter and its decimator
_MOST_SYMBOLS = 5000  # a larger figure would take too long to search
_NUMBERS = re.compile(r"[-−+.\d⁰¹²³⁴⁵⁶⁷⁸⁹⁻₀-₉]+")


class _Part(NamedTuple):
    """Symbols that meet the rest of the figure only by the line that they are `fed` and the one `given`."""

    symbols: list[Symbol]
    fed: Line
    given: Line


def shorten_chains(figure: Figure, limit: Limit, kept: Collection[str]) -> None:
    """Replace the middle of each long chain by dots, unless it is at fault or holds a name in `kept`."""
    commonest = max(Counter(symbol.family for symbol in figure.symbols).values(), default=0)
    if commonest <= limit.most or len(figure.symbols) > _MOST_SYMBOLS:
        return
    swaps: dict[Symbol, Symbol | None] = {}
    for chain in _chains(figure):
        keys = [_likeness(part, kept) for part in chain]
        start = 0
        while start < len(chain):
            runs = ((_repeats(keys, start, period), period) for period in range(1, _LONGEST_PERIOD + 1))
            count, period = next((run for run in runs if run[0] > limit.most), (1, 1))
            if gone := chain[start + limit.first * period : start + (count - 1) * period]:
                swaps |= _dots(gone, count - limit.first - 1)
            start += count * period
    figure.symbols = [shown for symbol in figure.symbols if (shown := swaps.get(symbol, symbol))]


def _chains(figure: Figure) -> list[list[_Part]]:
    """The runs of parts in series, each feeding only the next."""
    graph = nx.Graph((s, line) for s in figure.symbols for line in s.inputs + s.outputs)
    joined = nx.utils.UnionFind()
    for component in nx.biconnected_components(graph):
        joined.union(*(node for node in component if isinstance(node, Symbol)))
    for symbol in figure.symbols:  # an opened graph is left out whole or not at all
        joined.union(symbol, *around(symbol.frame))
    groups: dict[Hashable, list[Symbol]] = {}
    for symbol in figure.symbols:
        groups.setdefault(joined[symbol], []).append(symbol)
    readers, parts = figure.readers(), dict[Line, _Part]()
    for group, symbols in groups.items():
        driven = {line for symbol in symbols for line in symbol.outputs}
        fed = {line for symbol in symbols for line in symbol.inputs} - driven
        given = [(line, joined[s]) for line in driven for s, _ in readers[line] if joined[s] != group]
        if len(fed) == len(set(given)) == 1:
            (line,) = fed
            parts[line] = _Part(symbols, line, given[0][0])
    inner = {part.given for part in parts.values()}
    chains = [[part] for part in parts.values() if part.fed not in inner]
    for chain in chains:
        while chain[-1].given in parts:
            chain.append(parts[chain[-1].given])
    return chains


def _likeness(part: _Part, kept: Collection[str]) -> Hashable:
    """A key that is equal for parts which differ only in their numbers."""
    if any(s.fault or s.ghost or any(f"/{name}/" in f"/{s.path}/" for name in kept) for s in part.symbols):
        return object()
    texts = Counter(
        (s.family, _NUMBERS.sub("", text))
        for s in part.symbols
        for text in (s.text, s.caption, s.frame.name if s.frame else "", *(line.name for line in s.outputs))
    )
    return frozenset(texts.items())


def _repeats(keys: list[Hashable], start: int, period: int) -> int:
    """How many times in a row the `period` keys from `start` occur."""
    stop = start + period
    while stop < len(keys) and keys[stop] == keys[stop - period]:
        stop += 1
    return (stop - start) // period


def _dots(gone: list[_Part], stages: int) -> dict[Symbol, Symbol | None]:
    """What takes the place of each symbol in these parts."""
    swaps: dict[Symbol, Symbol | None] = dict.fromkeys(symbol for part in gone for symbol in part.symbols)
    tip = f"{stages:,} more like these"
    swaps[gone[0].symbols[0]] = Symbol("dots", "⋯", [gone[0].fed], [gone[-1].given], "dots", tip=tip)
    return swaps
