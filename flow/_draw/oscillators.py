"""Draw the counters and tables that a rewrite has made of an oscillator as one oscillator again."""

from __future__ import annotations

import networkx as nx

from blocks import FIR, Decimator, Delay, Lookup, Quantizer, Select
from flow._draw.figure import Figure, Symbol
from flow._wire.clock import clock_of


def close_oscillators(figure: Figure, formats: bool) -> None:
    """Replace the parts of each oscillator by one symbol, which with `formats` gives their sizes too."""
    for start in list(figure.symbols):
        if (clock := clock_of(start.block)) is None:
            continue
        sources, readers = figure.sources(), figure.readers()
        graph = nx.DiGraph((sources[line], symbol) for symbol in figure.symbols for line in symbol.inputs)
        driven = nx.descendants(graph, start)
        parts = {s for s in driven if s.block and (s.block.name or "").startswith(clock.owner + "/")}
        todo = list(parts)
        for part in todo:  # the list grows by the unnamed blocks that lie between the named ones
            before = [s for s in graph.pred[part] if s in driven and s not in parts and s is not start]
            parts.update(before)
            todo += before
        parts.add(start)
        while _only_sets_the_rate(feed := sources[start.inputs[0]]) and len(readers[start.inputs[0]]) == 1:
            parts.add(start := feed)
        given = [line for s in parts for line in s.outputs if any(r not in parts for r, _ in readers[line])]
        is_sealed = all(sources[line] in parts for s in parts - {start} for line in s.inputs)
        if len(given) != 1 or not is_sealed or any(symbol.fault for symbol in parts):
            continue
        lines = clock.carrier.split(", ")
        if formats:
            lines += _sizes([symbol for symbol in figure.symbols if symbol in parts])
        closed = Symbol("source", "\n".join(lines), start.inputs, given, "Oscillator", frame=start.frame)
        closed.tip, given[0].rate = f"the oscillator of {clock.owner}; depth=1 shows its parts", ""
        figure.symbols = [closed if s is start else s for s in figure.symbols if s is start or s not in parts]


def _only_sets_the_rate(symbol: Symbol) -> bool:
    return isinstance(symbol.block, Decimator | Delay | Select) and symbol.block.name is None


def _sizes(parts: list[Symbol]) -> list[str]:
    """The length of the phase accumulator, if there is one, and of each table."""
    blocks = [symbol.block for symbol in parts]
    phases = [int(b.bits.max()) for b in blocks if isinstance(b, Quantizer) and b.overflow == "wrap"]
    tables = [b.taps.shape[-1] for b in blocks if isinstance(b, FIR)]
    tables += [len(b.table) for b in blocks if isinstance(b, Lookup)]
    accumulator = [f"{max(phases)}-bit phase"] if phases else []
    return [*accumulator, " + ".join(map(str, tables)) + " entries"]
