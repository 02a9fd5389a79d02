"""What a picture holds before anything is placed: symbols, and the lines between them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from blocks import Block
from flow._draw.inset import Inset
from flow._draw.mathematics import marked

Kind = Literal[
    "input", "output", "source", "box", "bar", "gain", "sum", "product", "taps", "gate", "gap", "note", "dots"
]
"""A "gate" is a bare piece of wire, such as where a line enters an opened graph. A "gap" stands for the
delays left out of a delay line, "dots" for the stages left out of a chain, and a "note" for what is
written on its line."""

Cell = tuple[int, int]
"""The column and row at which the author has placed a symbol."""

_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class TooLarge(Exception):
    """The picture would be too big to read, or to lay out quickly."""


@dataclass(eq=False)
class Frame:
    """The outline of an opened graph."""

    name: str
    parent: Frame | None


@dataclass(eq=False)
class Line:
    """One signal. A `ghost` stands for those left out: it takes up a row but is not drawn."""

    width: int | None = None
    name: str = ""
    rate: str = ""  # set only where the rate is worth showing
    shows_width: bool = False
    is_complex: bool = False  # set only if formats are shown
    is_clock: bool = False  # only oscillators read it, for its rate
    fault: bool = False
    ghost: bool = False


@dataclass(eq=False)
class Symbol:
    """A block, a terminal, a closed graph, or a whole ladder of delays or summers.

    A ladder has one rung per input (a "sum") or output ("taps"). `links[k]` is the delay just
    before rung k. Symbols of one `family` count as alike.
    """

    kind: Kind
    text: str = ""
    inputs: list[Line] = field(default_factory=list)
    outputs: list[Line] = field(default_factory=list)
    family: str = ""
    caption: str = ""
    tip: str = ""
    path: str = ""  # by which the author can place it
    breadth: float = 0  # the least width of its box, so that those in a column match
    port: int = -1  # of a terminal or gate, its turn among its graph's inputs or outputs
    at_margin: bool = False  # of a terminal, that it may not drop into a sum from above or below
    drops_from: Literal["", "above", "below"] = ""  # of an input that the author has placed so
    side_port: int | None = None  # of a closed graph, the input that enters by its top or bottom
    block: Block | None = None
    inset: Inset | None = None  # of a box that shows an opened graph
    origin: Symbol | None = None  # shared by the same symbol in each of several like branches
    turns: dict[Symbol, int] = field(default_factory=dict)  # by origin, which of those branches it is in
    frame: Frame | None = None
    border: Literal["", "in", "out"] = ""  # the side of its frame on which a gate stands
    signs: list[str] = field(default_factory=list)
    input_names: list[str] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)
    links: list[Symbol | None] = field(default_factory=list)
    fault: bool = False
    ghost: bool = False

    @property
    def place_of_output(self) -> Frame | None:
        """The frame in which its output lines lie."""
        return self.frame.parent if self.frame and self.border == "out" else self.frame


class Reader(NamedTuple):
    """One input of a symbol."""

    symbol: Symbol
    port: int


@dataclass
class Figure:
    """Symbols in an order that follows from the wiring, and why the graph is refused, if it is."""

    name: str
    symbols: list[Symbol]
    error: str = ""

    def sources(self) -> dict[Line, Symbol]:
        """The symbol that drives each line."""
        return {line: symbol for symbol in self.symbols for line in symbol.outputs}

    def readers(self) -> dict[Line, list[Reader]]:
        """The inputs that each line feeds."""
        found: dict[Line, list[Reader]] = {line: [] for symbol in self.symbols for line in symbol.outputs}
        for symbol in self.symbols:
            for port, line in enumerate(symbol.inputs):
                found[line].append(Reader(symbol, port))
        return found


class Limit(NamedTuple):
    """More than `most` like branches are shown as the `first` few, ⋮ and the last."""

    most: int
    first: int


def subscript(number: int) -> str:
    """The digits of `number`, lowered."""
    return str(number).translate(_SUBSCRIPT)


def superscript(number: int) -> str:
    """The sign and the digits of `number`, raised."""
    return str(number).translate(_SUPERSCRIPT)


def around(frame: Frame | None) -> list[Frame]:
    """`frame` and the frames that hold it, innermost first."""
    found = []
    while frame is not None:
        found.append(frame)
        frame = frame.parent
    return found


def set_as_math(figure: Figure) -> None:
    """Mark each name that holds mathematics, and refuse any that cannot be set."""
    for symbol in figure.symbols:
        symbol.text, symbol.caption = marked(symbol.text), marked(symbol.caption)
        symbol.input_names = list(map(marked, symbol.input_names))
        symbol.output_names = list(map(marked, symbol.output_names))
        for line in symbol.outputs:
            line.name = marked(line.name)
        if symbol.frame is not None:
            symbol.frame.name = marked(symbol.frame.name)
