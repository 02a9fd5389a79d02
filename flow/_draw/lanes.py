"""Open vector wires into one branch per lane."""

from __future__ import annotations

import re
from dataclasses import replace

import networkx as nx
import numpy as np

from blocks import (
    CommutatorIn,
    CommutatorOut,
    Delay,
    Gain,
    Join,
    LaneSum,
    Mixer,
    Oscillator,
    Select,
    Split,
    Window,
)
from blocks.model import short
from flow._draw.coefficients import label_of, lane_text
from flow._draw.figure import Figure, Limit, Line, Symbol, TooLarge, subscript

_MAX_LINES = 200_000
_Lanes = dict[int, Line]


def open_lanes(figure: Figure, limit: Limit) -> Figure:
    """A figure of scalar lines only. Of a wide wire it has the first lanes, a ghost and the last."""
    # Lanes that were wired one by one are all opened; `elide` then leaves out whole branches.
    bars = [symbol for symbol in figure.symbols if symbol.kind == "bar"]
    wired = {max(len(bar.inputs), len(bar.outputs)) for bar in bars}
    sources, lanes, count = figure.sources(), dict[Line, _Lanes](), 0
    for line in sources:
        cut = line.width is not None and line.width > limit.most and line.width not in wired
        count += limit.first + 2 if cut else line.width or 1
        if count > _MAX_LINES:
            raise TooLarge
        lanes[line] = _lanes(line, limit.first if cut else None)
    same: dict[Line, Line] = {}
    opened: dict[Symbol, list[Symbol]] = {}
    for symbol in figure.symbols:
        if all(line.width is None for line in (*symbol.inputs, *symbol.outputs)):
            opened[symbol] = [symbol]
        elif (pairs := _rewiring(symbol, lanes)) is not None:
            same.update(pairs)
        else:
            opened[symbol] = _opened(
                symbol, [lanes[x] for x in symbol.inputs], [lanes[y] for y in symbol.outputs]
            )
    symbols = _lane_by_lane(opened, sources)
    for symbol in symbols:
        for port, line in enumerate(symbol.inputs):
            while line in same:
                line, name = same[line], line.name
                line.name = line.name or name
            symbol.inputs[port] = line
    return replace(figure, symbols=symbols)


def _lane_by_lane(opened: dict[Symbol, list[Symbol]], sources: dict[Line, Symbol]) -> list[Symbol]:
    """The symbols in the order of someone who wires one whole branch after another."""
    copied = {symbol for symbol, parts in opened.items() if all(part.origin is symbol for part in parts)}
    together = nx.utils.UnionFind()
    for symbol in copied:
        together.union(symbol, *(sources[x] for x in symbol.inputs if x.width and sources[x] in copied))
    runs: dict[Symbol, list[tuple[int, Symbol]]] = {}
    for symbol, parts in opened.items():
        runs.setdefault(together[symbol], []).extend(enumerate(parts))
    return [part for run in runs.values() for _, part in sorted(run, key=lambda pair: pair[0])]


def _lanes(line: Line, ghost: int | None) -> _Lanes:
    """A scalar line for each lane. The lane `ghost` stands for itself and all later ones but the last."""
    if line.width is None:
        return {0: line}
    shown = range(line.width) if ghost is None else [*range(ghost + 1), line.width - 1]
    names = {k: line.name and _indexed(line.name, k) for k in shown}
    return {
        k: Line(name=name, rate=line.rate, is_complex=line.is_complex, fault=line.fault, ghost=k == ghost)
        for k, name in names.items()
    }


def _indexed(text: str, lane: int) -> str:
    """The name of one lane: "Eₖ(z)" and "E(z)" give "E₂(z)", "y" gives "y₂", "band" gives "band[2]"."""
    if text.count("$") > 1 and (marked := re.sub(r"_(k\b|\{k\})", f"_{{{lane}}}", text)) != text:
        return marked
    for mark in "ₖₗᵢ":
        if mark in text:
            return text.replace(mark, subscript(lane))
    if text.endswith("(z)") and text[:-3].isalpha():
        return f"{text[:-3]}{subscript(lane)}(z)"
    return text + subscript(lane) if len(text) == 1 else f"{text.removesuffix('[n]')}[{lane}]"


def _rewiring(symbol: Symbol, lanes: dict[Line, _Lanes]) -> dict[Line, Line] | None:
    """For a block that only passes lanes on in order, the input lane behind each output lane."""
    block = symbol.block
    if not isinstance(block, Select | Split | Join) or block.name is not None or symbol.fault:
        return None

    def spread(lines: list[Line]) -> _Lanes:
        starts = np.cumsum([0, *(line.width or 1 for line in lines)]).tolist()
        return {
            start + k: lane
            for line, start in zip(lines, starts, strict=False)
            for k, lane in lanes[line].items()
        }

    fed, given = spread(symbol.inputs), spread(symbol.outputs)
    if not set(fed.values()).isdisjoint(given.values()):
        return None
    if isinstance(block, Select):
        width = symbol.inputs[0].width or 1
        picked = block.picked(width)
        if not len(picked) or (np.diff(picked) <= 0).any():
            return None
        given = {int(picked[k]): line for k, line in given.items()}
    if any(k not in fed or fed[k].ghost != line.ghost for k, line in given.items()):
        return None
    return {line: fed[k] for k, line in given.items()}


def _opened(symbol: Symbol, inputs: list[_Lanes], outputs: list[_Lanes]) -> list[Symbol]:
    """The symbols that stand for one whose lines have been opened into these lanes."""
    block = symbol.block
    if not symbol.fault:
        if isinstance(block, CommutatorIn):
            return _delay_chain(symbol, block.hop, inputs[0][0], outputs[0])
        if isinstance(block, CommutatorOut) and len(inputs[0]) > 1:
            return _summing_chain(symbol, block.hop, inputs[0], outputs[0][0])
    widest = max([*inputs, *outputs], key=len)
    if symbol.kind in ("input", "output", "gate") or (block is not None and block.lanewise):
        fitting = all(row.keys() == widest.keys() for row in outputs)
        if fitting and all(len(row) == 1 or row.keys() == widest.keys() for row in inputs):
            return [_lane(symbol, k, line.ghost, inputs, outputs) for k, line in widest.items()]
    unopened = replace(symbol, inputs=_flat(inputs), outputs=_flat(outputs))
    if isinstance(block, LaneSum):
        unopened.signs = ["+"] * len(unopened.inputs)
    elif symbol.kind != "bar":
        unopened.kind, unopened.signs = "box", []
    unopened.input_names = _port_names(symbol.input_names, inputs)
    unopened.output_names = _port_names(symbol.output_names, outputs)
    return [unopened]


def _flat(rows: list[_Lanes]) -> list[Line]:
    return [line for row in rows for line in row.values()]


def _port_names(names: list[str], rows: list[_Lanes]) -> list[str]:
    pairs = zip(names, rows, strict=False)
    return [_indexed(name, k) if len(row) > 1 else name for name, row in pairs for k in row]


def _lane(symbol: Symbol, k: int, ghost: bool, inputs: list[_Lanes], outputs: list[_Lanes]) -> Symbol:
    """The part of a lane-by-lane symbol that serves lane k."""
    one = replace(
        symbol,
        inputs=[row[k if len(row) > 1 else 0] for row in inputs],
        outputs=[row[k] for row in outputs],
        tip=f"lane {k} of {symbol.tip}",
        origin=symbol,
        turns={symbol: k},
        ghost=ghost,
    )
    block = symbol.block
    if block is None:
        one.text = symbol.text and _indexed(symbol.text, k)
    elif block.coefficient_lanes is not None:
        own = k % block.coefficient_lanes
        if isinstance(block, Delay):
            samples, initial = np.broadcast_arrays(block.samples, block.initial)
            one.text = Delay(samples[own], initial[own]).label()
            if not samples[own] and samples.any():
                one.kind, one.family, one.text, one.caption = "gate", "", "", ""
        elif isinstance(block, Window):
            one.kind, one.text = "gain", _indexed(block._shown or block.name or "w", k)
        elif isinstance(block, Gain) and block.name is None:
            one.text = short(block.gain[own]) if block.gain.dtype.kind != "c" else _indexed("g", k)
        elif isinstance(block, Mixer | Oscillator) and symbol.text == block.label():
            frequency, phase = np.broadcast_arrays(block.frequency, block.phase)
            one.text = block.replace(frequency=frequency[own], phase=phase[own]).label()
        elif block.name is None and "ₖ" not in symbol.text:
            marked = symbol.text.translate({ord(c): f"{c}ₖ" for c in "KBAωQ"})
            one.text = (marked.replace("p", "pₖ") if "K" in marked else marked).replace("ₖ", subscript(k))
        elif symbol.text:
            one.text = _indexed(symbol.text, k)
        if block.free_symbols:
            one.text = lane_text(block, own, _indexed(block._shown or block.name or label_of(block), k))
    return one


def _piece(origin: Symbol, family: str, text: str, inputs: list[Line], output: Line, ghost: bool) -> Symbol:
    piece = Symbol("box", text, inputs, [output], family, tip=origin.tip, frame=origin.frame, ghost=ghost)
    if family == "Summer":
        piece.kind, piece.signs = "sum", ["+", "+"]
    return piece


def _delay_chain(origin: Symbol, hop: int, line: Line, lanes: _Lanes) -> list[Symbol]:
    """A `CommutatorIn` as a chain of delays with a decimator on each tap."""
    pieces = []
    for k, lane in lanes.items():
        tap = lane if hop == 1 else Line(is_complex=lane.is_complex, ghost=lane.ghost)
        if k:
            pieces.append(_piece(origin, "Delay", "z⁻¹", [line], tap, lane.ghost))
            line = tap
        if hop > 1:
            pieces.append(_piece(origin, "Decimator", f"↓{hop}", [line], lane, lane.ghost))
            pieces[-1].origin, pieces[-1].turns = origin, {origin: k}
        elif not k:
            pieces.append(Symbol("gate", inputs=[line], outputs=[lane], frame=origin.frame))
    return pieces


def _summing_chain(origin: Symbol, hop: int, lanes: _Lanes, output: Line) -> list[Symbol]:
    """A `CommutatorOut` as an interpolator on each lane, into a chain of delays and summers."""
    pieces: list[Symbol] = []
    total = None
    for k, lane in lanes.items():
        line = lane
        if hop > 1:
            line = Line(rate=output.rate, is_complex=output.is_complex, ghost=lane.ghost)
            pieces.append(_piece(origin, "Interpolator", f"↑{hop}", [lane], line, lane.ghost))
            pieces[-1].origin, pieces[-1].turns = origin, {origin: k}
        if total is not None:
            late, both = Line(is_complex=output.is_complex), Line(is_complex=output.is_complex)
            pieces.append(_piece(origin, "Delay", "z⁻¹", [total], late, lane.ghost))
            pieces.append(_piece(origin, "Summer", "Σ", [late, line], both, lane.ghost))
            line = both
        total = line
    pieces[-1].outputs, output.rate = [output], ""
    return pieces
