"""One arena and its step table: a program made ready for the driver."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Sequence

import numpy as np

from blocks.model import Array, Op
from flow._backend.native.emit.step import ALIGNMENT, DATA, DUE, FIRST, KERNEL, Kernel, aligned
from flow._backend.native.runtime import driver
from flow._backend.native.runtime.jit import compile_numba
from flow._integers import ceil_div
from flow._ir.net import Node, Wire
from flow._run.step_table import Regions, StepTable
from flow._schedule.layout import Layout
from flow._schedule.program import Program

_PAUSE = 0.02  # seconds between returns to Python, which is when Ctrl-C is noticed
_MOST_GROWTH = 16  # of the number of tiles from one such return to the next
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
        starts = self.margin, self.margin + data_bytes, self.shared_start, self.own_start
        regions = Regions(*(self._base + start for start in starts))
        self._table = StepTable(program, layout, regions, bundles, total, self.margin)
        self._at_start = self._table.words.copy()
        self._clocks = [(at, program.spacing[rate]) for rate, at in self._table.clocks.items()]
        self._swapped: dict[Node[Op], Array] = {}  # the data of kernels that have replaced others
        self.ports = self._table.ports
        self.words = memoryview(self._table.words)  # type: ignore[arg-type]
        self.driver, self.table = compile_numba(driver.driver), self._table.words.ctypes.data

    def seek(self, ticks: int) -> None:
        """Forget everything, and stand at `ticks`."""
        budget = self.words[driver.BUDGET]
        self._table.words[:] = self._at_start
        self._blocks.fill(0)
        self.words[driver.BUDGET], self.words[driver.PHASE] = budget, ticks % self.words[driver.ALIGN]
        for at, spacing in self._clocks if ticks else ():
            self.words[at + FIRST], self.words[at + DUE] = ceil_div(ticks, spacing), -ticks % spacing

    def swap(self, node: Node[Op], kernel: Kernel) -> None:
        """Give one step another kernel, and clear that step's memory. The program must keep the kernel."""
        data = _aligned_zeros(len(kernel.data) + 2 * self.margin)[self.margin :]
        data[: len(kernel.data)] = np.frombuffer(kernel.data, np.uint8)
        step = self._table.steps[node]
        for words in self._table.words, self._at_start:
            words[step + KERNEL], words[step + DATA] = kernel.address, data.ctypes.data
        self._swapped[node] = data
        self._blocks[:, self.layout.memories.get(node, 0) :][:, : kernel.memory] = 0

    def past(self, wire: Wire) -> Array | None:
        """A view of what is kept of a wire, as (bundles, numbers), oldest first."""
        size = self.program.history.get(wire, 0) * self.program.sample_bytes(wire)
        if not size or wire not in self._table.cells:
            return None
        at = self.words[self._table.cells[wire]] - self._base - self.own_start
        if wire in self.program.net.registers:  # its cell points at its past, not beyond it
            at += size
        return self._blocks[:, at - size : at].view(self.program.number(wire))

    def run(self, arrays: Sequence[Array], ticks: int, stop: threading.Event | None = None) -> None:
        """Advance by `ticks`, with a contiguous array of the right size for each input and output."""
        for at, array in zip(self.ports, arrays, strict=True):
            self.words[at + driver.START], self.words[at + driver.LENGTH] = array.ctypes.data, len(array)
        advance = _Driver(self.driver)
        tiles, first_started = ticks // self.layout.tile, time.perf_counter()
        while ticks > 0 and not (stop and stop.is_set()):
            started = time.perf_counter()
            ticks = advance(self.table, ticks)
            if ticks > 0:
                pace = _PAUSE / (time.perf_counter() - started + 1e-9)
                self.words[driver.BUDGET] = max(1, int(self.words[driver.BUDGET] * min(pace, _MOST_GROWTH)))
        if ticks < 0:
            raise self.fault()
        if time.perf_counter() - first_started < _PAUSE / 2:  # let the quick entry take the next such call
            self.words[driver.BUDGET] = max(self.words[driver.BUDGET], 2 * tiles)

    def fault(self) -> RuntimeError:
        """What to raise when the driver reports that a kernel failed."""
        node, kernel = list(self.program.kernels.items())[self.words[driver.FAILED]]
        return RuntimeError(f"block '{node.name}' failed: {kernel.faults[self.words[driver.STATUS] - 1]}")

    @property
    def ticks(self) -> int:
        """The time that it has reached."""
        at, spacing = self._clocks[0]
        return self.words[at + FIRST] * spacing - self.words[at + DUE]
