"""What a textbook draws differently from how it has to be wired."""

from __future__ import annotations

from dataclasses import replace

import networkx as nx

from flow._draw.figure import Figure, Symbol


def use_idioms(figure: Figure) -> None:
    """Let oscillators run free, draw a matrix between single wires as one box, and number the terminals.

    A closed graph may also get a port on its top or bottom.
    """
    _free_sources(figure)
    _absorb_bars(figure)
    _find_side_ports(figure)
    for kind in "input", "output":
        ends = [s for s in figure.symbols if s.kind == kind and (s.port >= 0 or not s.fault)]
        for port, symbol in enumerate(ends):
            symbol.port = port


def _free_sources(figure: Figure) -> None:
    """An oscillator takes only its rate from its input. That wire shows only if it would dangle otherwise."""
    readers = figure.readers()
    for symbol in figure.symbols:
        if symbol.kind == "source" and any(s.kind != "source" for s, _ in readers[symbol.inputs[0]]):
            symbol.inputs = []
        elif symbol.kind == "source":
            symbol.inputs[0].is_clock = True


def _find_side_ports(figure: Figure) -> None:
    """Let feedback, or a further input, enter a closed graph of two inputs by its top or bottom."""
    boxes = [s for s in figure.symbols if len(s.input_names) == len(s.inputs) == 2 and len(s.outputs) == 1]
    if not boxes:
        return
    sources = figure.sources()
    graph = nx.DiGraph((sources[line], symbol) for symbol in figure.symbols for line in symbol.inputs)
    loop = {symbol: k for k, group in enumerate(nx.strongly_connected_components(graph)) for symbol in group}
    for box in (box for box in boxes if box.kind == "box" and not (box.ghost or box.turns)):
        feeds = [sources[line] for line in box.inputs]
        fed_back = [loop[feed] == loop[box] for feed in feeds]
        direct = [feed.kind == "input" for feed in feeds]
        if sum(fed_back) == 1:
            box.side_port = fed_back.index(True)
        elif sum(direct) == 1 and feeds[direct.index(True)].port > 0:
            box.side_port = direct.index(True)


def _absorb_bars(figure: Figure) -> None:
    """Draw a `Join`, a box and a `Split` in series as one box with all their ports."""
    sources, readers = figure.sources(), figure.readers()
    swaps: dict[Symbol, Symbol | None] = {}
    for symbol in figure.symbols:
        if symbol.kind != "box" or not len(symbol.inputs) == len(symbol.outputs) == 1:
            continue
        (fed,), (given,) = symbol.inputs, symbol.outputs
        if len(readers[fed]) != 1 or len(readers[given]) != 1 or fed.name or given.name or given.rate:
            continue
        join, split = sources[fed], readers[given][0].symbol
        plain = all(not (bar.caption or bar.fault) and bar.frame is symbol.frame for bar in (join, split))
        if plain and (join.family, split.family) == ("Join", "Split") and join.kind == split.kind == "bar":
            merged = replace(symbol, inputs=join.inputs, outputs=split.outputs)
            swaps |= {join: None, symbol: merged, split: None}
    figure.symbols = [kept for symbol in figure.symbols if (kept := swaps.get(symbol, symbol))]
