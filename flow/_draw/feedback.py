"""Decide which wires run backwards, and which symbols lie on the way back and so face left."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from flow._draw.figure import Figure, Line, Reader, Symbol

Vertex = TypeVar("Vertex", bound=Hashable)


def depth_first(roots: Iterable[Vertex], after: Callable[[Vertex], Iterable[Vertex]]) -> dict[Vertex, int]:
    """Vertices numbered in order, such that only an edge that closes a cycle fails to go upwards."""
    seen: set[Vertex] = set()
    finished: list[Vertex] = []
    for root in roots:
        stack = [] if root in seen else [(root, iter(after(root)))]
        seen.add(root)
        while stack:
            vertex = next((v for v in stack[-1][1] if v not in seen), None)
            if vertex is None:
                finished.append(stack.pop()[0])
            else:
                seen.add(vertex)
                stack.append((vertex, iter(after(vertex))))
    return {vertex: k for k, vertex in enumerate(reversed(finished))}


class Directions:
    """Which way everything faces.

    Attributes
    ----------
    back : set of Reader
        The inputs at which loops close.
    looping : set of Symbol
        Symbols that lead nowhere but to those inputs.
    flipped : set of Symbol
        Those of them that are drawn from right to left.
    aside : set of Symbol
        Symbols on a side step from one row to another, as in a lattice.
    """

    def __init__(self, figure: Figure) -> None:
        self.sources, self.readers = figure.sources(), figure.readers()
        roots = sorted(figure.symbols, key=lambda symbol: bool(symbol.inputs))
        order = depth_first(roots, lambda symbol: (reader.symbol for reader in self._fed(symbol)))
        self.back = {r for symbol in order for r in self._fed(symbol) if order[r.symbol] <= order[symbol]}
        self.looping: set[Symbol] = set()
        self.flipped: set[Symbol] = set()
        for symbol in reversed(order):
            onward = [reader.symbol for reader in self._fed(symbol) if reader not in self.back]
            if self._fed(symbol) and self.looping.issuperset(onward):
                self.looping.add(symbol)
                if self.flipped.issuperset(onward) and self._can_flip(symbol):
                    self.flipped.add(symbol)
        self.aside = {
            step
            for symbol in order
            if symbol.kind == "sum" and (main := self.main_input(symbol)) is not None
            for step in self.series(symbol.inputs[1 - main])[0]
        }

    def _fed(self, symbol: Symbol) -> list[Reader]:
        return [reader for line in symbol.outputs for reader in self.readers[line]]

    def _can_flip(self, symbol: Symbol) -> bool:
        if any(Reader(symbol, port) in self.back for port in range(len(symbol.inputs))):
            return False
        if len(symbol.inputs) == len(symbol.outputs) == 1:
            return symbol.kind in ("box", "gain", "sum")
        # The feedback half of a direct form: a sum of the taps of one delay line.
        roots = {self.sources[self.series(line)[1]] for line in symbol.inputs}
        return symbol.kind == "sum" and [root.kind for root in roots] == ["taps"]

    def series(self, line: Line) -> tuple[list[Symbol], Line]:
        """The symbols in plain series that end in `line`, in signal order, and what feeds them."""
        found: dict[Symbol, None] = {}
        while len(self.readers[line]) == 1 and (symbol := self.sources[line]) not in found:
            if not len(symbol.inputs) == len(symbol.outputs) == 1:
                break
            found[symbol] = None
            line = symbol.inputs[0]
        return list(reversed(found)), line

    def enters_right(self, reader: Reader) -> bool:
        """Whether the wire comes to this input from the right."""
        symbol, port = reader
        if symbol in self.flipped:
            return True
        if reader not in self.back or symbol.kind not in ("sum", "product"):
            return False
        if any(symbol.links):
            return port < len(symbol.inputs) - 1  # the total leaves from the last rung
        return any(Reader(symbol, k) not in self.back for k in range(len(symbol.inputs)))

    def leaves_left(self, symbol: Symbol, port: int, reader: Reader) -> bool:
        """Whether the wire from this output to `reader` sets off to the left."""
        returning = reader in self.back or reader.symbol in self.flipped
        return symbol in self.flipped or (symbol.kind == "taps" and port > 0 and returning)

    def main_input(self, symbol: Symbol) -> int | None:
        """The input of a two-input sum that runs straight on, if the other is a side step, as in lifting."""
        if len(symbol.inputs) != 2 or any(self.enters_right(Reader(symbol, port)) for port in (0, 1)):
            return None
        aside = []
        for line in symbol.inputs:
            chain, root = self.series(line)
            aside.append(
                bool(chain) and len(self.readers[root]) > 1 and not any(s.outputs[0].rate for s in chain)
            )
        return aside.index(False) if sum(aside) == 1 else None
