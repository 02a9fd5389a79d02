"""Where a wide loop keeps the frames in hand while it runs, and the sums of their lanes."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from blocks.model import Op, Shape
from flow._backend.native.emit.code import INT, Pointer, Value
from flow._backend.native.emit.numbers import Number
from flow._backend.native.loop import samples
from flow._backend.native.loop.samples import Register, Sample
from flow._backend.native.loop.turn import Turn
from flow._backend.native.loop.wide.chunks import constants_of
from flow._backend.native.loop.wide.cuts import Chunk, Cut, Line, Planes
from flow._backend.native.loop.wide.order import Key, Order
from flow._integers import round_up
from flow._ir.fused import Sliding
from flow._ir.net import Node

Reserve = Callable[[Hashable, int], Pointer]
"""Gives room for so many doubles in working memory, and the same room whenever it is given the same name."""

_STRETCH_ALONG, _STRETCH_ACROSS = 256, 64  # the fewest turns that a line is filled for
_LINE = 8  # doubles in a cache line


def stretch_of(order: Order) -> int:
    """For how many turns the lines are filled at a time."""
    cut = Cut.best(order.loop.grid)
    return max(_STRETCH_ACROSS if cut.across else _STRETCH_ALONG, cut.size)


class InHand:
    """The strip of frames that the `turn` is working on: its planes, its lines and its constants."""

    def __init__(self, order: Order, turn: Turn, reserve: Reserve) -> None:
        loop = order.loop
        self._order, self._turn, self._reserve, self._reserved = order, turn, reserve, 0
        cut = self.cut = Cut(loop.grid.size, turn.strip or 1)
        self.planes: dict[Key, Planes] = {
            (wire, lag): Planes(self._room, cut.chunks * cut.vector, wire.shape.complex)
            for wire in order.kept
            if wire in loop.carried
            for lag in range(1, loop.depth[wire] + 1)
        }
        self.lines: dict[Node[Op], Line] = {
            member: Line(self._room, cut, op, member.writes[0].complex, stretch_of(order))
            for member, op in order.frame_ops.items()
            if isinstance(op, Sliding)
        }
        self.constants = constants_of(order, turn, cut)

    def _room(self, doubles: int) -> Pointer:
        """Strips that run one after another share their room. Those that take turns have one each."""
        self._reserved += 1
        grid, strip, pitch = self._order.loop.grid, self._turn.constants.strip, round_up(doubles, _LINE)
        name = self.cut, self._reserved
        if strip is None or self._order.loop.frames_apart or self.cut != Cut.best(grid):
            return self._reserve(name, pitch)
        return self._reserve(name, pitch * (grid.frames // strip.lanes)) + strip.first // strip.lanes * pitch

    def fetch(self, time: Value, chunk: Chunk, key: Key) -> Number:
        """Load a chunk of a sample from its plane, its line or its wire. `time` counts within the stretch."""
        wire, lag = key
        if key in self.planes:
            return self.planes[key].load(chunk.number * self.cut.vector, self.cut.vector)
        if not lag and wire in self._order.writer:
            return self.lines[self._order.writer[wire]].chunk(time, chunk)
        return self.cut.load(self._turn.place(wire, lag), wire.shape.complex, chunk)

    def fetch_next(self, has_next: Value, chunk: Chunk, key: Key) -> Number:
        """Load a chunk of an input for the next turn. If there is none, this turn's stands in."""
        wire, lag = key
        ahead = has_next.choose(has_next.code.constant(wire.shape.elements, INT), 0)
        return self.cut.load(self._turn.place(wire, lag) + ahead, wire.shape.complex, chunk)

    def remember(self, key: Key, chunk: Chunk, number: Number) -> None:
        self.planes[key].store(chunk.number * self.cut.vector, number)


class Total:
    """The sum of each frame's lanes, on its way from a sweep to the narrow members.

    It stays in a register, unless the sweep takes one strip after another. It then needs `room` in memory.
    """

    def __init__(self, turn: Turn, shape: Shape, room: Pointer | None) -> None:
        self._turn, self._shape, self._room = turn, shape, room
        self._register: Register | None = None

    def set(self, number: Number) -> None:
        """Note the sums of the frames in hand."""
        if self._room and (strip := self._turn.constants.strip):
            at = self._room + strip.first * (1 + self._shape.complex)
            samples.store(at, Shape(strip.lanes, self._shape.complex), [number])
        elif self._register:
            self._register.set([number])
        else:
            self._register = Register([number])

    def get(self) -> Sample:
        if self._room:
            return samples.load(self._room, self._shape)
        assert self._register is not None
        return self._register.get()
