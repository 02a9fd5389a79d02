"""How a wide loop cuts its frames into registers, and lays them out in working memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, Code, Pointer, Value
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.loop import samples
from flow._backend.native.loop.samples import Register, each
from flow._integers import ceil_div
from flow._ir.fused import Grid, Sliding

_FRAME_COST = 12  # chunks of work that it takes to start a frame's sweeps and to add up their lanes
_LONGEST_ACROSS = 128  # lanes in a frame, past which a register of frames overflows the nearest cache


class Chunk(NamedTuple):
    """One register of a wide sample: its number, and how many of its lanes are in use."""

    number: Value
    used: int


class Cut(NamedTuple):
    """How the `frames` that are being worked on are cut into chunks.

    Along a frame, there is one frame, and a chunk is a run of its lanes. Across frames, a chunk is
    the same lane of each, so that adding up a frame's lanes takes no shuffles.
    """

    size: int  # lanes in a frame
    frames: int

    @classmethod
    def best(cls, grid: Grid) -> Cut:
        """The cut that gets through all the frames sooner."""
        vector = vector_lanes(np.float64)
        along = grid.frames * (ceil_div(grid.size, vector) + _FRAME_COST)
        across = ceil_div(grid.frames, vector) * (grid.size + _FRAME_COST)
        is_across = across < along and grid.size <= _LONGEST_ACROSS
        return cls(grid.size, min(grid.frames, vector) if is_across else 1)

    @property
    def across(self) -> bool:
        return self.frames > 1

    @property
    def vector(self) -> int:
        """Lanes in a register."""
        return samples.chunking(self.frames if self.across else self.size).size

    @property
    def chunks(self) -> int:
        return self.size if self.across else ceil_div(self.size, self.vector)

    def used(self, chunk: int) -> int:
        """How many lanes of this chunk hold something."""
        return self.frames if self.across else min(self.size - chunk * self.vector, self.vector)

    def all_chunks(self, code: Code, chains: int) -> Iterator[tuple[Chunk, int]]:
        """Yield every chunk in order, so many in each round of a loop, with the number of its chain."""
        alike = self.chunks if self.used(self.chunks - 1) == self.used(0) else self.chunks - 1
        looped = alike - alike % chains
        if looped:
            with code.loop(0, looped, chains) as first:
                for chain in range(chains):
                    yield Chunk(first + chain, self.used(0)), chain
        for index in range(looped, self.chunks):
            yield Chunk(code.constant(index), self.used(index)), index % chains

    def load(self, at: Pointer, is_complex: bool, chunk: Chunk) -> Number:
        """Read a chunk from a wire, given where its first frame in hand starts."""
        if not self.across:
            start = at + chunk.number * (self.vector * (1 + is_complex))
            return numbers.load(start, is_complex, self.vector, chunk.used).to(DOUBLE)
        found = [at.code.constant(0, DOUBLE, self.vector)] * (1 + is_complex)
        for frame, place in enumerate(self._places(at, is_complex, chunk)):
            found = [value.with_lane(frame, place[part].to(DOUBLE)) for part, value in enumerate(found)]
        return assemble(found)

    def store(self, at: Pointer, number: Number, chunk: Chunk) -> None:
        """The inverse of `load`."""
        values = parts(number)
        if not self.across:
            numbers.store(at + chunk.number * (self.vector * len(values)), number, chunk.used)
            return
        for frame, place in enumerate(self._places(at, len(values) > 1, chunk)):
            numbers.store(place, assemble([value.lane(frame) for value in values]))

    def _places(self, at: Pointer, is_complex: bool, chunk: Chunk) -> list[Pointer]:
        first = at + chunk.number * (1 + is_complex)
        return [first + frame * self.size * (1 + is_complex) for frame in range(self.frames)]

    def arranged(self, values: Array) -> Array:
        """Numbers for the lanes of some whole strips of frames, as (strip, chunk, lane of the register)."""
        strips = values.reshape(-1, self.frames, self.size)
        rows = strips.transpose(0, 2, 1) if self.across else strips
        width = self.vector if self.across else self.chunks * self.vector
        padded = np.pad(rows, [(0, 0), (0, 0), (0, width - rows.shape[2])])
        return padded.reshape(len(strips), self.chunks, self.vector)


class Planes:
    """Doubles in working memory, with real and imaginary parts apart so that they need no shuffles."""

    def __init__(self, reserve: Callable[[int], Pointer], length: int, is_complex: bool) -> None:
        self._parts = [reserve(length) for _ in range(1 + is_complex)]

    def load(self, offset: Value, lanes: int) -> Number:
        return assemble([(plane + offset).load(lanes) for plane in self._parts])

    def store(self, offset: Value, number: Number) -> None:
        for plane, value in zip(self._parts, parts(number), strict=True):
            (plane + offset).store(value)


class Line:
    """The samples of a narrow wire over a `stretch` of turns, in which a sliding frame is read where it lies.

    Time counts from the start of the stretch. It runs backwards in memory if the frame is newest first.
    """

    def __init__(
        self, reserve: Callable[[int], Pointer], cut: Cut, frame: Sliding, is_complex: bool, stretch: int
    ) -> None:
        self._cut, self._frame, self._stretch = cut, frame, stretch
        self.oldest = max(frame.lag, frame.lag + frame.step * (cut.size - 1))
        self._pitch = cut.vector if cut.across else 1
        # There is room to read the frame after the last, and a chunk past the end of that.
        self._planes = Planes(reserve, (self.oldest + stretch + 1) * self._pitch + 2 * cut.vector, is_complex)

    def _offset(self, time: Value) -> Value:
        return (time + self.oldest if self._frame.step < 0 else self._stretch - time) * self._pitch

    def put(self, time: Value, sample: Number) -> None:
        self._planes.store(self._offset(time), sample)

    def chunk(self, time: Value, chunk: Chunk) -> Number:
        """A chunk of the frame of this time."""
        vector = self._cut.vector
        return self._planes.load(self._offset(time - self._frame.lag) + chunk.number * vector, vector)

    def with_next(self, time: Value) -> Callable[[Chunk], tuple[Number, Number]]:
        """Return a function that gives a chunk of the frames of this time and the next. Call it in order.

        The two lie one sample apart, so each load serves both.
        """
        vector, oldest_first = self._cut.vector, self._frame.step < 0
        start = self._offset((time if oldest_first else time + 1) - self._frame.lag)
        loaded = Register([self._planes.load(start, vector)])

        def moved_on(low: Value, high: Value) -> Value:
            return low.shuffle(range(self._pitch, self._pitch + vector), high)

        def pair(chunk: Chunk) -> tuple[Number, Number]:
            (low,), high = loaded.get(), self._planes.load(start + (chunk.number + 1) * vector, vector)
            loaded.set([high])
            shifted = each(moved_on, low, high)
            return (low, shifted) if oldest_first else (shifted, low)

        return pair
