"""How a kernel written with `emit` reads its step and its packed data."""

from __future__ import annotations

from collections.abc import Sequence

from flow._backend.native.emit.code import INT, POINTER, Pointer, Value
from flow._backend.native.emit.step import (
    ALIGNMENT,
    CLOCK_WORDS,
    COUNT,
    DATA,
    FIRST,
    MEMORY,
    PORTS,
    SCRATCH,
    UPCOMING,
)

_WORK_PER_LINE = 48  # vector operations that take as long as fetching one cache line


class Packed:
    """Data laid out by `pack(fields, ...)`."""

    def __init__(self, data: Pointer, fields: Sequence[str]) -> None:
        self.data, self._fields = data.of("i8"), list(fields)

    def __getitem__(self, field: str) -> Value:
        return self.data.of(INT)[self._fields.index(field)]

    def __setitem__(self, field: str, value: Value) -> None:
        self.data.of(INT)[self._fields.index(field)] = value

    def array(self, field: str, kind: str = INT) -> Pointer:
        return (self.data + self[field]).of(kind)

    def row(self, field: str, index: Value, length: int) -> list[Value]:
        """One row of a table of integers."""
        return [self.array(field)[index * length + k] for k in range(length)]


class StepView(Packed):
    """A step, and its packed data."""

    def __init__(self, address: Value, fields: Sequence[str] = ()) -> None:
        self.address, self._words = address, address.array(POINTER)
        super().__init__(self._words[DATA].array("i8"), fields)
        self.scratch = self._words[SCRATCH].array("i8")

    @property
    def upcoming(self) -> Pointer:
        return self._words[UPCOMING].array(INT)

    @property
    def memory(self) -> Pointer:
        """The running channel's share of `Kernel.memory`."""
        return self._words[MEMORY].array(POINTER)[0].array("i8")

    def fetch_ahead(self, work: Value) -> None:
        """Start loading as much upcoming memory as `work` vector operations will hide."""
        code, upcoming = self.address.code, self.upcoming
        size = (work // _WORK_PER_LINE + 1) * ALIGNMENT
        for k in 0, 2:
            start, end = upcoming[k], upcoming[k + 1]
            with code.when(start < end):
                upcoming[k] = start + size
                with code.loop(start, end.minimum(start + size), ALIGNMENT) as line:
                    line.array("i8").prefetch()

    def samples(self, port: Value | int, kind: str) -> Pointer:
        """A wire, from its first new sample on."""
        return self._words[port * 2 + PORTS].array(POINTER)[0].array(kind)

    def part(self, reads: Value, y: Pointer, start: Value, stop: Value) -> Pointer:
        """Lay out, at the start of scratch, a step with the same inputs for another kernel to run.

        That is to write only the samples from `start` to `stop` of the one output, and to put them at `y`.
        The caller sets its data and its scratch.
        """
        code, words, port = self.address.code, self.scratch.of(POINTER), reads * 2 + PORTS
        with code.loop(PORTS, port) as word:
            words[word] = self._words[word]
        cell, clock = code.stack(POINTER, 1), code.stack(INT, CLOCK_WORDS)
        cell[0], clock[FIRST], clock[COUNT] = y.address, start, stop - start
        words[UPCOMING], words[port], words[port + 1] = self.upcoming.address, cell.address, clock.address
        return words

    def clock(self, port: Value | int) -> Pointer:
        return self._words[port * 2 + PORTS + 1].array(INT)

    def first(self, port: Value | int) -> Value:
        """The index of a wire's first new sample."""
        return self.clock(port)[FIRST]

    def count(self, port: Value | int) -> Value:
        """How many new samples a wire has."""
        return self.clock(port)[COUNT]
