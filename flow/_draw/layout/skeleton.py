"""A figure as hubs, where wires fork or merge, and edges, which carry the symbols in series between them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from flow._draw.figure import Figure, Frame, Line, Symbol

HubKind = Literal["fork", "merge", "port", "end"]


@dataclass(eq=False, repr=False)
class Hub:
    """A fan-out, a sum or product, one port of a box, or the loose end of an edge.

    A closed graph with a side port is a merge too, since its wires meet it as they meet a summer.
    """

    kind: HubKind
    frame: Frame | None
    symbol: Symbol | None = None  # of a merge
    box: Box | None = None  # of a port
    ins: list[Edge] = field(default_factory=list)
    outs: list[Edge] = field(default_factory=list)

    @property
    def owner(self) -> Symbol | None:
        """The summer or box that it belongs to."""
        return self.box.symbol if self.box else self.symbol

    @property
    def vertex(self) -> Hub | Box:
        """The hub as the flow of signals sees it: all the ports of a box are one."""
        return self.box or self


@dataclass(eq=False, repr=False)
class Box:
    """A symbol with several rows of ports, or one that the author has placed."""

    symbol: Symbol
    ins: list[Hub] = field(default_factory=list)
    outs: list[Hub] = field(default_factory=list)

    @property
    def heights(self) -> dict[Hub, float]:
        """For an inset, the height of each port in its own drawing. Other boxes can have any."""
        inset = self.symbol.inset
        return dict(zip(self.ins + self.outs, inset.inputs + inset.outputs, strict=True)) if inset else {}

    @property
    def is_a_graph(self) -> bool:
        """Whether it is a nested graph, as an inset or closed with named ports."""
        return bool(self.symbol.inset or self.symbol.output_names)

    @property
    def edges(self) -> list[Edge]:
        """The edges at its ports."""
        return [edge for hub in self.ins + self.outs for edge in hub.ins + hub.outs]


@dataclass(eq=False, repr=False)
class Edge:
    """Symbols in series. `lines[k]` runs into `items[k]`, and the last line into the target."""

    source: Hub
    target: Hub
    items: list[Symbol]
    lines: list[Line]
    sign: str = ""  # with which it enters a sum
    rank: tuple[int, ...] = ()  # its place in the figure's order

    @cached_property
    def blocks(self) -> list[Symbol]:
        """The items that do something to the signal."""
        return [item for item in self.items if item.kind not in ("note", "gate", "input", "output")]

    @cached_property
    def families(self) -> tuple[str, ...]:
        """What kinds of block it carries."""
        return tuple(block.family for block in self.blocks)

    @cached_property
    def is_ghost(self) -> bool:
        """Whether it stands for the branches left out."""
        return any(line.ghost for line in self.lines) or any(item.ghost for item in self.items)

    @cached_property
    def terminal(self) -> Symbol | None:
        """The input or output that it starts or ends in."""
        return next((item for item in self.items if item.kind in ("input", "output")), None)

    @cached_property
    def can_stand(self) -> bool:
        """Whether it can be upright. Terminals lie at the sides, but a further input may drop into a sum."""
        if self.is_ghost or self.target.kind == "end" or any(i.border or i.at_margin for i in self.items):
            return False
        if any(item.turns for item in self.items) and not self.is_link:  # lanes lie one under another
            return False
        if self.terminal is None or self.terminal.drops_from:
            return True
        return self.terminal.port != 0 and self.target.kind == "merge"

    @cached_property
    def can_slant(self) -> bool:
        """Whether it can be a part of a cross: it is bare, or just a gain."""
        if any(hub.symbol and hub.symbol.kind == "box" for hub in (self.source, self.target)):
            return False
        return [item.kind for item in self.items] in ([], ["gain"]) and not self.is_ghost

    @property
    def enters_a_side_port(self) -> bool:
        """Whether it leads into the top or bottom of a closed graph."""
        box = self.target.symbol
        return box is not None and box.side_port is not None and self.lines[-1] is box.inputs[box.side_port]

    @property
    def at_fault(self) -> bool:
        """Whether it leads a faulty signal to a symbol that is at fault."""
        reader = next(iter(self.blocks), self.terminal or self.target.owner)
        return self.lines[0].fault and (reader is None or reader.fault)

    @property
    def is_tie(self) -> bool:
        """Whether it is just a wire from one fork of a signal to another."""
        return not self.items and self.source.kind == self.target.kind == "fork"

    @property
    def is_link(self) -> bool:
        """Whether it is just a delay from one tap to the next, or from one summer to the next."""
        alone = self.families == ("Delay",) and self.terminal is None
        return alone and self.source.kind == self.target.kind != "port" and self.source is not self.target

    @property
    def likeness(self) -> tuple[str, tuple[str, ...], str]:
        """A key that is equal for edges that play the same part."""
        return self.source.kind, self.families, self.target.kind


class Skeleton:
    """The hubs, boxes and edges of a figure. Placed symbols become boxes, so that edges can reach them."""

    def __init__(self, figure: Figure, placed: Collection[Symbol] = ()) -> None:
        self.hubs: list[Hub] = []
        self.boxes: list[Box] = []
        self.edges: list[Edge] = []
        self._readers, self._sources = figure.readers(), figure.sources()
        self._number = {symbol: k for k, symbol in enumerate(figure.symbols)}
        self._entries: dict[Symbol, list[Hub]] = {}
        self._seen: set[Line] = set()
        starts: list[tuple[Hub, Line, list[Symbol]]] = []
        for symbol in figure.symbols:
            has_side_port = symbol.side_port is not None and symbol not in placed
            if has_side_port or (symbol.kind in ("sum", "product") and len(symbol.inputs) > 1):
                hub = self.hub("merge", symbol.frame, symbol=symbol)
                self._entries[symbol] = [hub] * len(symbol.inputs)
                starts.append((hub, symbol.outputs[0], []))
            elif max(len(symbol.inputs), len(symbol.outputs)) > 1 or symbol in placed or symbol.inset:
                self.boxes.append(box := Box(symbol))
                box.ins = self._entries[symbol] = [
                    self.hub("port", symbol.frame, box=box) for _ in symbol.inputs
                ]
                box.outs = [self.hub("port", symbol.frame, box=box) for _ in symbol.outputs]
                starts += [(hub, line, []) for hub, line in zip(box.outs, symbol.outputs, strict=True)]
            elif symbol.outputs and not symbol.inputs:
                starts.append((self.hub("end", symbol.frame), symbol.outputs[0], [symbol]))
        for hub, line, items in starts:
            self._trace(hub, line, items)
        for line, source in self._sources.items():
            if line not in self._seen:  # a loop that nothing feeds
                self._entries[source] = [hub := self.hub("fork", source.frame)]
                self._trace(hub, line, [source])
        self.edges.sort(key=lambda edge: edge.rank)
        for edge in self.edges[:]:
            if edge.source.kind == edge.target.kind == "end":  # its ends may need different rows
                count = len(edge.items) - 1 if edge.items[-1].kind == "output" else len(edge.items)
                self.split(edge, count, "fork")

    def hub(
        self, kind: HubKind, frame: Frame | None, symbol: Symbol | None = None, box: Box | None = None
    ) -> Hub:
        """Add a hub."""
        self.hubs.append(Hub(kind, frame, symbol, box))
        return self.hubs[-1]

    def join(self, edge: Edge, after: Edge | None = None) -> Edge:
        """Add an edge."""
        edge.source.outs.append(edge)
        edge.target.ins.append(edge)
        self.edges.insert(len(self.edges) if after is None else self.edges.index(after) + 1, edge)
        return edge

    def split(self, edge: Edge, count: int, kind: HubKind) -> None:
        """Put a hub after the first `count` items of an edge."""
        inside = [item for item in (edge.items[count - 1 : count] or edge.items) if item.border != "out"]
        hub = self.hub(kind, inside[0].frame if inside else None)
        head = Edge(edge.source, hub, edge.items[:count], edge.lines[: count + 1], "", edge.rank)
        tail = Edge(hub, edge.target, edge.items[count:], edge.lines[count:], edge.sign, edge.rank)
        hub.ins, hub.outs = [head], [tail]
        edge.source.outs[edge.source.outs.index(edge)] = head
        edge.target.ins[edge.target.ins.index(edge)] = tail
        at = self.edges.index(edge)
        self.edges[at : at + 1] = head, tail

    def _trace(self, start: Hub, first: Line, items: list[Symbol]) -> None:
        """Follow a line through symbols in series, and on along every branch where it forks."""
        # The last of each entry is which reader of the line to follow, or −1 if the line is newly reached.
        todo = [(start, first, items, -1)]
        while todo:
            source, line, items, branch = todo.pop()
            lines, sign, reader = [line] * (len(items) + 1), "", (-1, 0)
            while True:
                driver, readers = self._sources[line], self._readers[line]
                if branch < 0:
                    self._seen.add(line)
                    notes = _notes(driver, line)
                    items, lines = items + notes, lines + [line] * len(notes)
                    if len(readers) != 1:
                        target = self.hub("fork" if readers else "end", driver.place_of_output)
                        todo += [(target, line, [], k) for k in reversed(range(len(readers)))]
                        break
                (symbol, port), branch = readers[max(branch, 0)], -1
                reader = self._number[symbol], port
                if symbol in self._entries:
                    target, sign = self._entries[symbol][port], "".join(symbol.signs[port : port + 1])
                    break
                items, lines = [*items, symbol], [*lines, *(symbol.outputs or [line])]
                if not symbol.outputs:
                    target = self.hub("end", symbol.frame)
                    break
                line = symbol.outputs[0]
            rank = next(((self._number[s], 0) for s in items if s in self._number and s.inputs), reader)
            shows_dots = any(item.ghost and not item.border for item in items)
            if line.ghost and not shows_dots:  # add something that is drawn as ⋮
                frame = items[-1].place_of_output if items else source.frame
                items = [*items, Symbol("gate", "", [line], [line], frame=frame, ghost=True)]
                lines = [*lines, line]
            self.join(Edge(source, target, items, lines, sign, rank))


def _notes(driver: Symbol, line: Line) -> list[Symbol]:
    """What is written on a line where it starts. The name of a summer is written there too."""
    notes = []
    if driver.kind in ("sum", "product") and driver.caption:
        label = Line(name=driver.caption, fault=driver.fault)
        notes.append(Symbol("note", outputs=[label], frame=driver.frame, tip=driver.tip))
    if (line.name or line.rate or line.shows_width) and not line.ghost:
        notes.append(Symbol("note", outputs=[line], frame=driver.place_of_output))
    return notes
