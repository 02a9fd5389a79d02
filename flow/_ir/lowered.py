"""A net of operations, with what the passes record about it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from blocks.model import Op
from flow._ir.net import Net, Wire


class Image(NamedTuple):
    op: Op
    sources: tuple[Wire, ...]


class Lowered(Net[Op]):
    """A net of operations. Its wires are new, but keep the names of the blocks' wires."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self.states: set[Wire] = set()  # wires that hold a kernel's own state
        self.registers: set[Wire] = set()  # wires stored only as their last few samples, in place
        self.images: dict[Wire, list[Image]] = {}
        self.crossed: set[Wire] = set()  # wires whose past a rewrite did away with, leaving no copy
        self.cautions: list[str] = []  # where its results may not be what the user expects

    def note_image(self, wire: Wire, op: Op, sources: Sequence[Wire]) -> None:
        """Record that a rewrite keeps the past of `wire` in `sources`, of which it is the copy `op`."""
        self.images.setdefault(wire, []).append(Image(op, tuple(sources)))
