"""What a picture holds before anything is placed: symbols, and the lines between them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from blocks import Block

Kind = Literal["input", "output", "box", "bar", "gain", "sum", "product", "taps", "gate"]
"""A "gate" is a bare piece of wire, such as where a line enters an opened graph."""

_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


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
    fault: bool = False
    ghost: bool = False


@dataclass(eq=False)
class Symbol:
    """A block, a terminal, a closed graph, or a ladder of delays or summers that stands upright.

    A ladder has one rung per input (a "sum") or output ("taps"). `links[k]` is the delay just
    before rung k, and `joints[k]` the summer on it. Symbols of one `family` count as alike.
    """

    kind: Kind
    text: str = ""
    inputs: list[Line] = field(default_factory=list)
    outputs: list[Line] = field(default_factory=list)
    family: str = ""
    caption: str = ""
    tip: str = ""
    block: Block | None = None
    origin: Symbol | None = None  # shared by the same symbol in each of several like branches
    frame: Frame | None = None
    border: Literal["", "in", "out"] = ""  # the side of its frame on which a gate stands
    signs: list[str] = field(default_factory=list)
    input_names: list[str] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)
    links: list[Symbol | None] = field(default_factory=list)
    joints: list[Symbol] = field(default_factory=list)
    fault: bool = False
    ghost: bool = False


class Reader(NamedTuple):
    """One input of a symbol."""

    symbol: Symbol
    port: int


@dataclass
class Figure:
    """Symbols in the order they were wired, and why the graph is refused, if it is."""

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


def around(frame: Frame | None) -> list[Frame]:
    """`frame` and the frames that hold it, innermost first."""
    found = []
    while frame is not None:
        found.append(frame)
        frame = frame.parent
    return found


def shared(frame: Frame | None, other: Frame | None) -> Frame | None:
    """The innermost frame that holds both."""
    holders = around(other)
    return next((f for f in around(frame) if f in holders), None)
