"""Lay a nested graph out once, and use that drawing for each of its copies.

Each copy becomes one symbol with an `Inset`, round which the rest of the figure is laid out as round a box.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from flow._draw.figure import Cell, Figure, Frame, Line, Symbol, around
from flow._draw.inset import Inset, framed
from flow._draw.layout import add_wiring, arrange
from flow._draw.layout.likes import grouped
from flow._draw.layout.place import Places
from flow._draw.order import put_in_order
from flow._draw.scene import Scene, measure
from flow._draw.symbols import box_size

_LEAST_MERGES = 2  # a graph with fewer summers and multipliers has too few forms for its copies to differ


class _Copy(NamedTuple):
    """An opened graph: the `symbols` of the whole figure that lie in it, and a `figure` of it alone."""

    frame: Frame
    symbols: list[Symbol]
    figure: Figure


def arrange_with_copies(figure: Figure, pins: Mapping[Symbol, Cell]) -> Places:
    """Lay out a figure with an inset for each copy. Their ports run upwards if that crosses less."""
    upright = _with_insets(figure, pins, upside_down=False)
    best = arrange(upright, pins)
    if _tangles(best) and any(symbol.inset and len(symbol.outputs) > 1 for symbol in upright.symbols):
        return min(best, arrange(_with_insets(figure, pins, upside_down=True), pins), key=_tangles)
    return best


def _tangles(places: Places) -> float:
    return places.draft.crossings + len(places.plan.loose)


def _with_insets(figure: Figure, placed: Collection[Symbol], upside_down: bool) -> Figure:
    """The figure with an inset for each of the outermost opened graphs that occur more than once."""
    held = grouped((frame, symbol) for symbol in figure.symbols for frame in around(symbol.frame))
    copies = [
        _Copy(frame, symbols, _alone(frame, symbols))
        for frame, symbols in held.items()
        if isinstance(frame, Frame) and len(held) > 1 and _stands_alone(frame, symbols, placed)
    ]
    swaps: dict[Symbol, Symbol | None] = {}
    kinds = grouped((_wiring(copy.figure), copy) for copy in copies).values()
    for number, kind in enumerate(sorted(kinds, key=lambda kind: -len(kind[0].symbols))):
        alike = [copy for copy in kind if copy.symbols[0] not in swaps]
        if len(alike) > 1 and (insets := _insets(alike, upside_down)):
            for copy, inset in zip(alike, insets, strict=True):
                swaps |= dict.fromkeys(copy.symbols)
                swaps[copy.symbols[0]] = _symbol(copy, inset, family=f"copy of kind {number}")
    if swaps:
        figure = replace(figure, symbols=[kept for s in figure.symbols if (kept := swaps.get(s, s))])
        put_in_order(figure)
    return figure


def _stands_alone(frame: Frame, symbols: list[Symbol], placed: Collection[Symbol]) -> bool:
    """Whether a graph is worth an inset, and nothing in it depends on the rest of the picture."""
    merges = sum(symbol.kind in ("sum", "product") and len(symbol.inputs) > 1 for symbol in symbols)
    if merges < _LEAST_MERGES or any(s.ghost or s.fault or s.turns or s in placed for s in symbols):
        return False
    driven = {line for symbol in symbols for line in symbol.outputs}
    entries = _gates(frame, symbols, "in")
    sealed = all(driven.issuperset(symbol.inputs) for symbol in symbols if symbol not in entries)
    return sealed and bool(entries and _gates(frame, symbols, "out"))


def _gates(frame: Frame, symbols: list[Symbol], border: str) -> list[Symbol]:
    return sorted((s for s in symbols if s.frame is frame and s.border == border), key=lambda s: s.port)


def _alone(frame: Frame, symbols: list[Symbol]) -> Figure:
    """A figure of one opened graph, with new symbols, lines and frames, and a terminal for each gate."""
    lines = {line: replace(line) for symbol in symbols for line in symbol.outputs}
    frames: dict[Frame | None, Frame | None] = {frame: None}
    figure = Figure(frame.name, [])
    for symbol in symbols:
        within = around(symbol.frame)
        for inner in reversed(within[: within.index(frame)]):
            frames.setdefault(inner, Frame(inner.name, frames[inner.parent]))
        inputs = [lines[line] for line in symbol.inputs if line in lines]
        outputs = [lines[line] for line in symbol.outputs]
        if symbol.frame is not frame or not symbol.border:
            own = replace(symbol, inputs=inputs, outputs=outputs, frame=frames[symbol.frame])
        elif symbol.border == "in":
            own = Symbol("input", outputs=outputs, port=symbol.port, at_margin=True)
        else:
            own = Symbol("output", inputs=inputs, port=symbol.port, at_margin=True)
        figure.symbols.append(own)
    put_in_order(figure)
    return figure


def _wiring(figure: Figure) -> Hashable:
    """A key that is equal for figures which differ only in their lettering."""
    number = {line: k for k, line in enumerate(figure.sources())}
    frames = list(dict.fromkeys(frame for symbol in figure.symbols for frame in around(symbol.frame)))
    return tuple(
        (
            (s.kind, s.family, s.border, s.port, len(s.outputs)),
            tuple(map(frames.index, around(s.frame))),
            (*s.signs, *s.input_names, *s.output_names),
            tuple(number[line] for line in s.inputs),
        )
        for s in figure.symbols
    )


def _insets(copies: Sequence[_Copy], upside_down: bool) -> list[Inset]:
    """Lay out the copies with room for the widest lettering of any, and draw each with its own.

    The list is empty if that layout does not lead every wire to the side of the outline.
    """
    model = _alone(copies[0].frame, copies[0].symbols)
    _letter(model, [copy.figure for copy in copies])
    for symbol in model.symbols:
        if symbol.kind == "box" and not (symbol.input_names or symbol.output_names):
            symbol.breadth = box_size(symbol)[0]
    terminals = [
        sorted((symbol for symbol in model.symbols if symbol.kind == kind), key=lambda symbol: symbol.port)
        for kind in ("input", "output")
    ]
    for ends in terminals if upside_down else []:
        for port, symbol in enumerate(reversed(ends)):
            symbol.port = port
    places = arrange(model, {})
    if any(route.west for edge, route in places.plan.routes.items() if edge.terminal):
        return []
    ports = [[(places.center(s), places.y[places.draft.row[s]]) for s in ends] for ends in terminals]
    scenes = []
    for copy in copies:
        _letter(model, [copy.figure])
        scenes.append(add_wiring(Scene(copy.frame.name), places))
    return framed(scenes, *ports)


def _letter(model: Figure, figures: Sequence[Figure]) -> None:
    """Give each symbol, line and frame of the model the widest lettering that it has in these figures."""

    def take(own: object, alike: Sequence[object], *fields: str) -> None:
        for field in fields:
            setattr(own, field, max((getattr(other, field) for other in alike), key=measure))

    for symbol, *alike in zip(model.symbols, *(figure.symbols for figure in figures), strict=True):
        take(symbol, alike, "text", "caption")
        symbol.tip = alike[0].tip
        for frame, *frames in zip(*(around(s.frame) for s in (symbol, *alike)), strict=True):
            take(frame, frames, "name")
        for line, *lines in zip(*(s.outputs for s in (symbol, *alike)), strict=True):
            take(line, lines, "name", "rate")
            _take_style(line, lines)


def _take_style(line: Line, alike: Sequence[Line]) -> None:
    widest = max(alike, key=lambda other: (other.shows_width, other.width or 0))
    line.width, line.shows_width = widest.width, widest.shows_width
    line.is_complex, line.is_clock, line.fault = widest.is_complex, widest.is_clock, widest.fault


def _symbol(copy: _Copy, inset: Inset, family: str) -> Symbol:
    """The one symbol that stands for a copy in the whole figure."""
    return Symbol(
        "box",
        inputs=[gate.inputs[0] for gate in _gates(copy.frame, copy.symbols, "in")],
        outputs=[gate.outputs[0] for gate in _gates(copy.frame, copy.symbols, "out")],
        family=family,
        frame=copy.frame.parent,
        inset=inset,
    )
