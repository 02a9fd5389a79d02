"""One arena and its step table: a program made ready for the driver."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Sequence

import numpy as np

from blocks.model import Array, Op
from flow._backend.native.emit import transpose
from flow._backend.native.emit.step import (
    ALIGNMENT,
    CLOCK_WORDS,
    DATA,
    DUE,
    FIRST,
    KERNEL,
    MEMORY,
    PORTS,
    SCRATCH,
    SPACING,
    UPCOMING,
    Kernel,
    aligned,
    record,
)
from flow._backend.native.runtime import driver as d
from flow._backend.native.runtime.jit import compile_emitted, compile_numba
from flow._ir.net import Node, Wire
from flow._schedule.layout import Layout
from flow._schedule.program import Program

_PAUSE = 0.02  # seconds between returns to Python, which is when Ctrl-C is noticed
_FIRST_BUDGET = 8  # tiles before the first such return
_Driver = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


def _aligned_zeros(size: int) -> Array:
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size]


class Machine:
    """Runs some `bundles` of the channels of a stream that has `total`. It trusts the arrays it is given."""

    def __init__(self, program: Program, layout: Layout, bundles: range, total: int) -> None:
        self.program, self.layout, self.bundles, self.total = program, layout, bundles, total
        kernels = program.kernels.values()
        self.margin = aligned(max([2 * ALIGNMENT, *(kernel.margin for kernel in kernels)]))
        data_bytes = sum(aligned(len(kernel.data)) for kernel in kernels)
        scratch = aligned(max((kernel.scratch for kernel in kernels), default=0))
        # The arena: coefficients, kernel scratch, shared buffers, then a block for each bundle.
        self.shared_start = self.margin + data_bytes + scratch
        self.own_start = self.shared_start + layout.shared_bytes
        self.arena = _aligned_zeros(self.own_start + len(bundles) * layout.own_bytes + self.margin)
        arena, at = self.arena.data, self.margin
        for kernel in kernels:
            arena[at : at + len(kernel.data)] = kernel.data
            at += aligned(len(kernel.data))
        self._base = self.arena.ctypes.data
        self._blocks = self.arena[self.own_start : -self.margin].reshape(len(bundles), -1)
        self._build_table(self._base + self.margin, self._base + self.margin + data_bytes)
        self._start = self._table.copy()
        self._swapped: dict[Node[Op], Array] = {}
        self.words = memoryview(self._table)  # type: ignore[arg-type]
        self.driver, self.table = compile_numba(d.driver), self._table.ctypes.data

    def _build_table(self, data: int, scratch: int) -> None:
        program, layout, net = self.program, self.layout, self.program.net
        home = {wire: self._base + self.own_start + offset for wire, offset in layout.own.items()}
        home |= {wire: self._base + self.shared_start + offset for wire, offset in layout.shared.items()}
        rates = dict.fromkeys(wire.rate for wire in home)
        ports = [*net.inputs.values(), *net.outputs.values()]
        slides = dict(layout.slides) | {wire: 0 for wire in net.inputs.values() if wire in layout.shared}
        memories = {node: self._base + self.own_start + offset for node, offset in layout.memories.items()}
        size = (
            d.HEADER_WORDS
            + len(home)
            + len(memories)
            + CLOCK_WORDS * len(rates)
            + d.SLIDE_WORDS * len(slides)
        )
        size += d.PORT_WORDS * len(ports) + sum(PORTS + 1 + 2 * len(n.inputs + n.outputs) for n in net.nodes)
        self._table = np.zeros(size, np.int64)
        words, origin = [0] * d.HEADER_WORDS, self._table.ctypes.data

        def add(*values: int) -> int:
            words.extend(values)
            return origin + 8 * (len(words) - len(values))

        def section(which: int, records: Sequence[Sequence[int]]) -> list[int]:
            words[which] = add()
            places = [add(*values) for values in records]
            words[which + 1] = add()
            return places

        clocks = section(d.CLOCKS, [record(CLOCK_WORDS, {SPACING: program.spacing[rate]}) for rate in rates])
        clock = dict(zip(rates, clocks, strict=True))
        owned: dict[object, int] = {wire: home[wire] for wire in layout.own}
        owned.update(memories.items())
        cell = dict(zip(owned, section(d.OWNED, [(at,) for at in owned.values()]), strict=True))
        cell |= {wire: add(home[wire]) for wire in layout.shared}
        self._cell = {wire: (cell[wire] - origin) // 8 for wire in home}
        steps = []
        for node, kernel in program.kernels.items():
            head = {KERNEL: kernel.address, DATA: data, SCRATCH: scratch, UPCOMING: origin + 8 * d.NEXT_INPUT}
            head[MEMORY] = cell.get(node, origin)  # one that has none may still read the cell
            links = (word for wire in node.inputs + node.outputs for word in (cell[wire], clock[wire.rate]))
            steps.append(add(*record(PORTS, head), *links))
            data += aligned(len(kernel.data))
        section(d.STEPS, [(step,) for step in steps])
        self._steps = {node: (step - origin) // 8 for node, step in zip(program.kernels, steps, strict=True)}

        def buffer(wire: Wire) -> dict[int, int]:
            size = program.sample_bytes(wire)
            place = {d.CELL: cell[wire], d.CLOCK: clock[wire.rate], d.HOME: home[wire]}
            return place | {d.BYTES: size, d.PAST: program.history.get(wire, 0) * size}

        def slide(wire: Wire) -> list[int]:
            return record(d.SLIDE_WORDS, buffer(wire) | {d.LIMIT: home[wire] + slides[wire]})

        def port(wire: Wire, inward: bool) -> list[int]:
            item, size = program.sample_bytes(wire) // wire.shape.lanes, program.bundle
            first, stop = self.bundles.start * size, min(self.bundles.stop * size, self.total)
            fields = {d.ITEM: item, d.OFFSET: item * first, d.COLUMNS: stop - first}
            fields[d.STRIDE] = program.sample_bytes(wire) // size * self.total
            if self.total == size:
                fields[d.IN_PLACE] = wire not in layout.long if inward else wire in layout.direct
            elif size == 1 and item < 16:
                real = np.float32 if item == 4 else np.float64
                fields[d.TRANSPOSE] = compile_emitted(transpose.emit, real, inward)
            else:
                fields[d.TRANSPOSE] = compile_emitted(transpose.emit_bundles, item, size, inward)
            return record(d.PORT_WORDS, buffer(wire) | fields)

        section(d.SLIDES, list(map(slide, slides)))
        places = section(d.INPUTS, [port(wire, True) for wire in net.inputs.values()])
        places += section(d.OUTPUTS, [port(wire, False) for wire in net.outputs.values()])
        self.ports = [(place - origin) // 8 for place in places]
        self._clocks = {rate: (place - origin) // 8 for rate, place in clock.items()}
        # Tiles start on a whole period, or on several where they can: a kernel may take four at a time.
        align = next(n for n in (4 * program.period, program.period, layout.tile) if layout.tile % n == 0)
        header = {d.TILE: layout.tile, d.ALIGN: align, d.BUDGET: _FIRST_BUDGET, d.MARGIN: self.margin}
        header |= {d.CHANNELS: self.total, d.BUNDLES: len(self.bundles), d.PITCH: layout.own_bytes}
        words[: d.CLOCKS] = record(d.CLOCKS, header)
        self._table[:] = words

    def seek(self, ticks: int) -> None:
        """Forget everything, and stand at `ticks`."""
        budget = self.words[d.BUDGET]
        self._table[:] = self._start
        self._blocks[:] = 0
        self.words[d.BUDGET], self.words[d.PHASE] = budget, ticks % self.words[d.ALIGN]
        for rate, at in self._clocks.items():
            spacing = self.program.spacing[rate]
            self.words[at + FIRST], self.words[at + DUE] = -(-ticks // spacing), -ticks % spacing

    def swap(self, node: Node[Op], kernel: Kernel) -> None:
        data = _aligned_zeros(len(kernel.data) + 2 * self.margin)[self.margin :]
        data[: len(kernel.data)] = np.frombuffer(kernel.data, np.uint8)
        for table in self._table, self._start:
            table[self._steps[node] + KERNEL], table[self._steps[node] + DATA] = (
                kernel.address,
                data.ctypes.data,
            )
        self._swapped[node] = data
        self._blocks[:, self.layout.memories.get(node, 0) :][:, : kernel.memory] = 0

    def past(self, wire: Wire) -> Array | None:
        """A view of what is kept of a wire, as (bundles, numbers), oldest first."""
        size = self.program.history.get(wire, 0) * self.program.sample_bytes(wire)
        if not size or wire not in self._cell:
            return None
        at = self.words[self._cell[wire]] - self._base - self.own_start
        at += size if wire in self.program.net.registers else 0
        return self._blocks[:, at - size : at].view(self.program.number(wire))

    def run(self, arrays: Sequence[Array], ticks: int, stop: threading.Event | None = None) -> None:
        """Advance by `ticks`, with a contiguous array of the right size for each input and output."""
        for at, array in zip(self.ports, arrays, strict=True):
            self.words[at + d.START], self.words[at + d.LENGTH] = array.ctypes.data, len(array)
        advance = _Driver(self.driver)
        while ticks > 0 and not (stop and stop.is_set()):
            started = time.perf_counter()
            ticks = advance(self.table, ticks)
            if ticks > 0:
                pace = _PAUSE / (time.perf_counter() - started + 1e-9)
                self.words[d.BUDGET] = max(1, int(self.words[d.BUDGET] * min(pace, 16)))
        if ticks < 0:
            raise self.fault()

    def fault(self) -> RuntimeError:
        """What to raise when the driver reports that a kernel failed."""
        node, kernel = list(self.program.kernels.items())[self.words[d.FAILED]]
        return RuntimeError(f"block '{node.name}' failed: {kernel.faults[self.words[d.STATUS] - 1]}")

    @property
    def ticks(self) -> int:
        """Where it stands."""
        rate, at = next(iter(self._clocks.items()))
        return self.words[at + FIRST] * self.program.spacing[rate] - self.words[at + DUE]
