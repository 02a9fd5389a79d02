"""A net of operations, with what the passes record about it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from blocks.model import Array, Op
from flow._ir.findings import Finding
from flow._ir.net import Net, Node, Wire


class Image(NamedTuple):
    """A wire is the copy `op` of its `sources`, which hold `gain` times its numbers."""

    op: Op
    sources: tuple[Wire, ...]
    gain: float


class Lowered(Net[Op]):
    """A net of operations. Its wires are new, but keep the names of the blocks' wires."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self.states: set[Wire] = set()  # wires that hold a kernel's own state
        self.registers: set[Wire] = set()  # wires stored only as their last few samples, in place
        self.images: dict[Wire, list[Image]] = {}
        self._read_through: set[Wire] = set()  # the outputs of the delays given to `note_delay`
        self.crossed: set[Wire] = set()  # wires whose past a rewrite did away with, leaving no copy
        self.past: dict[Wire, Array] = {}  # values that a wire must have room for, besides its own
        self.findings: list[Finding] = []  # where its results may not be what the user expects
        self.rechecks: list[Callable[[], list[Finding]]] = []  # give the findings that a retune can change

    def present_findings(self) -> list[Finding]:
        """All that holds with the weights that its tunable blocks have now."""
        return [*self.findings, *(finding for recheck in self.rechecks for finding in recheck())]

    def note_image(self, wire: Wire, op: Op, sources: Sequence[Wire], gain: float = 1.0) -> None:
        """Record that a rewrite keeps the past of `wire` in `sources`, of which it is the copy `op`."""
        self.images.setdefault(wire, []).append(Image(op, tuple(sources), gain))

    def note_delay(self, delay: Node[Op]) -> None:
        """Record, once, that the past of a delay's output is now kept in its input."""
        (wire,) = delay.outputs
        if wire not in self._read_through:
            self._read_through.add(wire)
            self.note_image(wire, delay.item, delay.inputs)
