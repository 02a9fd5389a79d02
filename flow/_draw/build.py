"""From a diagram to a figure: open nested graphs, and mark widths, rates and faults."""

from __future__ import annotations

import contextlib
import itertools
import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks import Block, Delay, Join, Oscillator, Select, Split, Summer
from flow._check.flatten import Flat, flatten
from flow._check.loops import check_loops
from flow._check.rates import solve_rates
from flow._check.shapes import solve_shapes
from flow._draw.coefficients import label_of, with_symbols
from flow._draw.figure import Figure, Frame, Kind, Line, Symbol
from flow._draw.naming import name_arguments, name_filters
from flow._draw.order import put_in_order
from flow._errors import DelayFreeLoopError, GraphError, RateError
from flow._ir.net import Wire
from flow._wire.diagram import Diagram, Input, Unclosed, ports

MAX_CHECKED = 50_000
"""Larger graphs are drawn without widths, rates and faults, which would take many seconds to find."""

_KINDS: dict[str, Kind] = {"gain": "gain", "summer": "sum", "multiplier": "product"}
_MOST_LISTED = 16  # values of one parameter in a tooltip
_LEAST_HERTZ = 50  # a lower declared rate is taken for a ratio between inputs, and has no unit
_PREFIXES = (10**9, "G"), (10**6, "M"), (10**3, "k")
_UNNAMED_GRAPHS = re.compile(r"(?<![^/])(Graph\d+/)+")
_Scope = tuple[int, ...]


class _Opened(NamedTuple):
    """A graph that is being drawn open, and how far that has got."""

    scope: _Scope  # the index of each part on the way down to it
    prefix: str  # the same way, by names
    diagram: Diagram
    lines: list[list[Line]]  # for each of its parts, the line of each output
    frame: Frame | None
    fed: list[Line]  # the lines outside that feed its inputs
    feeds: list[Line]  # the lines outside that its outputs drive
    next_part: int = 0
    level: int = 0  # how many of the graphs on the way down to it count towards the depth


class Findings:
    """What the checks say about a diagram, as far as they get."""

    def __init__(self, diagram: Diagram) -> None:
        self.net = Flat(diagram)
        self.errors: list[GraphError] = []
        if 0 < diagram.size <= MAX_CHECKED:
            try:
                self.net = flatten(diagram, partial=True)
            except GraphError as error:
                self.errors.append(error)
            else:
                self._check()
        self.blamed = {name for error in self.errors for name in error.blocks}
        places = [at for at, node in self.net.node_at.items() if node.name in self.blamed]
        self.at_fault = {at[:k] for at in places for k in range(1, len(at) + 1)}
        self.clashing: set[Wire] = set()
        self.looping: set[Wire] = set()
        nodes = {node.name: node for node in self.net.nodes}
        for found in self.errors:
            named = [nodes[name] for name in found.blocks if name in nodes]
            if isinstance(found, RateError):
                self.clashing.update(wire for node in named for wire in node.inputs)
            elif isinstance(found, DelayFreeLoopError):
                for node, after in itertools.pairwise([*named, *named[:1]]):
                    self.looping.update(wire for wire in node.outputs if after in wire.readers)

    def _check(self) -> None:
        net = self.net
        for check in solve_rates, lambda net: solve_shapes(net, [False] * len(net.inputs)), check_loops:
            try:
                check(net)
            except GraphError as error:
                self.errors.append(error)

    def rate_text(self, rate: Fraction) -> str:
        """A rate as a multiple of the first input's, or in hertz if that one was declared."""
        first = next(iter(self.net.diagram.inputs.values()), None)
        if first is not None and first.rate not in (None, 1) and first.rate.denominator == 1:
            return _in_hertz(rate) if first.rate >= _LEAST_HERTZ else f"{float(rate):.6g}"
        return relative(rate)


def _in_hertz(rate: Fraction) -> str:
    size, prefix = next(((size, prefix) for size, prefix in _PREFIXES if rate >= size), (1, ""))
    return f"{float(rate / size):.6g} {prefix}Hz"


def relative(rate: Fraction) -> str:
    """A rate as a multiple of fₛ."""
    up, down = rate.as_integer_ratio()
    return f"{up if up > 1 else ''}fₛ{f'/{down}' if down > 1 else ''}"


def build(
    diagram: Diagram, findings: Findings, depth: int, *, chains: bool = True, formats: bool = False
) -> Figure:
    """The figure with graphs opened `depth` levels down; named chains too, if `chains`.

    Without `chains`, a long run of `>>` counts as one level. Complex lines are marked as such if `formats`.
    """
    figure = Figure(diagram.name or "", [], "\n".join(map(str, findings.errors)))
    wires: dict[Line, Wire] = {}

    def lines_of(scope: _Scope, current: Diagram) -> list[list[Line]]:
        lines = [[Line() for _ in range(ports(part.item)[1])] for part in current.parts]
        for index, row in enumerate(lines):
            for k, line in enumerate(row):
                with contextlib.suppress(KeyError):
                    wires[line] = findings.net.wire_at[scope, (index, k)]
        for name, (index, k) in current.labels.items():
            lines[index][k].name = (
                "" if current.outputs.get(name) == (index, k) and not scope else shown_name(name)
            )
        return lines

    stack = [_Opened((), "", diagram, lines_of((), diagram), frame=None, fed=[], feeds=[])]
    while stack:
        opened = stack.pop()
        scope, prefix, current, lines, frame, fed, feeds, start, level = opened
        outside = dict(zip(current.inputs, fed, strict=False))
        turns = {index: turn for turn, index in enumerate(current.inputs)}
        for index in range(start, len(current.parts)):
            (item, sources), path, at = current.parts[index], prefix + current.names[index], (*scope, index)
            inputs = [lines[part][k] for part, k in sources]
            goes_on = not chains and diagram.size <= MAX_CHECKED and _is_a_link(item) and _is_a_link(current)
            if isinstance(item, Diagram) and (goes_on or level < depth) and (chains or not _is_chain(item)):
                inner = frame if item.name is None else Frame(item.name, frame)
                stack.append(opened._replace(next_part=index + 1))
                within = _Opened(at, path + "/", item, lines_of(at, item), inner, inputs, lines[index])
                stack.append(within._replace(level=level if goes_on else level + 1))
                break
            if index in outside:
                symbol = Symbol("gate", inputs=[outside[index]], border="in" if current.name else "")
            else:
                symbol = _symbol(item, path)
                symbol.inputs, symbol.path = inputs, path
                symbol.fault |= at in findings.at_fault or path in findings.blamed
            symbol.outputs, symbol.frame = lines[index], frame
            symbol.port = turns.get(index, -1)
            figure.symbols.append(symbol)
        else:
            for k, (name, (part, port)) in enumerate(current.outputs.items()):
                end = Symbol("output", name, family="output", tip=f"output {name}", path=name)
                if scope:
                    end = Symbol(
                        "gate", outputs=[feeds[k]], frame=frame, border="out" if current.name else ""
                    )
                end.inputs, end.port = [lines[part][port]], k
                figure.symbols.append(end)
    _annotate(figure, findings, wires)
    for line, wire in wires.items():
        line.is_complex = formats and wire.shape.complex
    _dissolve_gates(figure)
    put_in_order(figure)
    name_filters(figure)
    name_arguments(figure)
    return figure


def texts_of_blocks(diagram: Diagram) -> dict[str, str]:
    """What a picture with every graph opened calls each block, on one line, by the block's path."""
    symbols = build(diagram, Findings(diagram), diagram.depth).symbols
    return {symbol.path: " ".join(symbol.text.split()) for symbol in symbols if symbol.block is not None}


def shown_name(name: str) -> str:
    """A name without the unnamed graphs on its path, which a rewrite has opened and no reader has seen."""
    return _UNNAMED_GRAPHS.sub("", name)


def _is_a_link(item: object) -> bool:
    """Whether it is what `graph >> block` makes. Each further `>>` nests that again, which is no depth."""
    if not isinstance(item, Diagram) or item.name is not None or item.depth == 1:
        return False
    return len(item.parts) - len(item.inputs) == 2


def _is_chain(diagram: Diagram) -> bool:
    return diagram.name is not None and all(port.adaptive for port in diagram.inputs.values())


def _symbol(item: Block | Diagram | Input | Unclosed, path: str) -> Symbol:
    if isinstance(item, Input):
        return Symbol("input", item.name, family="input", tip=f"input {item.name}")
    if isinstance(item, Unclosed):
        return Symbol("input", item.name, tip=f"{path} is never closed", fault=True)
    if isinstance(item, Diagram):
        symbol = Symbol("box", item.name or "graph", family=f"graph of {item.size}")
        symbol.tip = f"{path}: a graph of {item.size - len(item.inputs):,} parts"
        if max(ports(item)) > 1:
            symbol.input_names = [port.name for port in item.inputs.values()]
            symbol.output_names = list(item.outputs)
        return symbol
    kind = _KINDS.get(item.symbol, "box")
    symbol = Symbol(kind, label_of(item), family=type(item).__name__, block=item)
    symbol.tip = describe(item, path if item.name is None else shown_name(path))
    if kind == "sum":
        symbol.text, symbol.signs = "Σ", list(item.signs) if isinstance(item, Summer) else [""]
    if isinstance(item, Split | Join):
        symbol.kind, symbol.text = "bar", ""
    if isinstance(item, Select):
        symbol.text = "select"
    if isinstance(item, Oscillator):
        symbol.kind = "source"
    if name := shown_name(item.name or "") if item._shown is None else item._shown:
        # A name must not hide what a delay, a summer or a rate changer does.
        if symbol.kind not in ("box", "gain", "source") or item.rate != 1 or isinstance(item, Delay):
            symbol.caption = "" if name in (symbol.text, symbol.text.partition(" ")[0]) else name
        else:
            symbol.text = name
    if item.free_symbols:
        symbol.text = with_symbols(symbol.text, item)
    return symbol


def _selection(lanes: list[int]) -> str:
    """The lanes that a `Select` picks, in words."""
    steps = {b - a for a, b in itertools.pairwise(lanes)}
    if len(lanes) < 2:
        return f"lane {lanes[0]}"
    if steps in ({1}, {-1}) and len(lanes) > 2:
        return f"lanes {lanes[0]} to {lanes[-1]}"
    if len(lanes) < 5:
        return "lanes " + ", ".join(map(str, lanes))
    return (
        f"lanes {lanes[0]}, {lanes[1]}, …, {lanes[-1]}" if len(steps) == 1 else f"select {len(lanes)} lanes"
    )


def describe(block: Block, path: str) -> str:
    """A block's name, type and parameters, one a line."""
    return "\n".join(
        [
            f"{path}: {type(block).__name__}",
            *(f"{key} = {_value(v)}" for key, v in block.parameters().items()),
        ]
    )


def _value(value: object) -> str:
    numbers = isinstance(value, tuple) and all(isinstance(item, int | float) for item in value)
    if numbers or (isinstance(value, np.ndarray) and value.dtype.kind in "iufc"):
        array = np.asarray(value)
        text = ", ".join(f"{number:.6g}" for number in array.flat[:_MOST_LISTED].tolist())
        if array.ndim == 0:
            return text
        needs_size = array.size > _MOST_LISTED or array.ndim > 1
        size = f" ({'×'.join(map(str, array.shape))} values)" if needs_size else ""
        return f"[{text}, …]{size}" if array.size > _MOST_LISTED else f"[{text}]{size}"
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.tolist()
    return f"{getattr(value, '__name__', value)!s:.200}"


def _annotate(figure: Figure, findings: Findings, wires: dict[Line, Wire]) -> None:
    """Give each line its width and its fault, and have a width or rate written wherever it changes."""
    for line, wire in wires.items():
        line.width, line.fault = wire.shape.width, wire in findings.looping or wire in findings.clashing
    rates = {wire.rate for wire in findings.net.inputs.values()}
    for symbol in figure.symbols:
        before = [wires[line] for line in symbol.inputs if line in wires]
        if isinstance(block := symbol.block, Select) and block.name is None and before:
            with contextlib.suppress(ValueError, IndexError):
                symbol.text = _selection(block.picked(before[0].shape.lanes).tolist())
        for line in symbol.outputs:
            if symbol.kind == "gate" or line not in wires:
                continue
            wire = wires[line]
            line.shows_width = line.width is not None and all(w.shape.width != line.width for w in before)
            known = [w.rate for w in before]
            if not before and len(rates) < 2:  # the rate that all inputs share goes without saying
                known = [Fraction(1)]
            if wire in findings.clashing or wire.rate not in known:
                line.rate = findings.rate_text(wire.rate)


def _dissolve_gates(figure: Figure) -> None:
    """Remove the gates of unnamed graphs. These have no outline, so their wires run straight in and out."""
    same: dict[Line, Line] = {}

    def root(line: Line) -> Line:
        while line in same:
            line = same[line]
        return line

    for gate in (symbol for symbol in figure.symbols if symbol.kind == "gate" and not symbol.border):
        before, after = root(gate.inputs[0]), gate.outputs[0]
        if before is not after and not (before.name and after.name):
            same[after], before.name = before, before.name or after.name
    figure.symbols = [s for s in figure.symbols if s.kind != "gate" or s.outputs[0] not in same]
    for symbol in figure.symbols:
        symbol.inputs = list(map(root, symbol.inputs))
