"""Write the table of 64-bit words that tells the driver where everything lies and which kernels to call.

`driver` and `step` of the native back end name the words of each kind of record.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Op
from flow._backend.native.emit import transpose
from flow._backend.native.emit.step import (
    CLOCK_WORDS,
    DATA,
    KERNEL,
    MEMORY,
    PORTS,
    SCRATCH,
    SPACING,
    UPCOMING,
    aligned,
    record,
)
from flow._backend.native.runtime import driver
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.net import Node, Wire
from flow._schedule.layout import Layout
from flow._schedule.program import Program

_FIRST_BUDGET = 8  # tiles before the driver first returns to Python


class Regions(NamedTuple):
    """The address at which each part of an arena starts."""

    data: int  # the kernels' coefficients, in the order of the steps
    scratch: int
    shared: int  # buffers that all channels use in turn
    own: int  # the first bundle's block


class StepTable:
    """The table for some `bundles` of the channels of a stream that has `total`.

    Attributes
    ----------
    words : array of int64
        The table itself. It holds addresses of its own words, so it cannot be moved.
    clocks, cells, steps, ports
        Which word starts the clock of each rate, holds the address of each wire, starts the step of
        each operation, and starts the record of each input and output.
    """

    def __init__(
        self, program: Program, layout: Layout, regions: Regions, bundles: range, total: int, margin: int
    ) -> None:
        self._program, self._layout, self._bundles, self._total = program, layout, bundles, total
        net = program.net
        owned: dict[Wire | Node[Op], int] = {wire: regions.own + at for wire, at in layout.own.items()}
        owned.update((node, regions.own + at) for node, at in layout.memories.items())
        shared: dict[Wire | Node[Op], int] = {wire: regions.shared + at for wire, at in layout.shared.items()}
        self._home = owned | shared
        rates = dict.fromkeys(wire.rate for wire in (*layout.own, *layout.shared))
        # An input in a shared buffer slides by 0, which takes it back from the caller's array after a tile.
        slides = layout.slides | {wire: 0 for wire in net.inputs.values() if wire in layout.shared}

        size = driver.HEADER_WORDS + len(self._home) + CLOCK_WORDS * len(rates)
        size += driver.SLIDE_WORDS * len(slides) + driver.PORT_WORDS * (len(net.inputs) + len(net.outputs))
        size += sum(1 + PORTS + 2 * (len(node.inputs) + len(node.outputs)) for node in net.nodes)
        self.words = np.zeros(size, np.int64)
        self._origin, self._written = self.words.ctypes.data, self._header(margin)

        clocks = [record(CLOCK_WORDS, {SPACING: program.spacing[rate]}) for rate in rates]
        self.clocks = dict(zip(rates, self._section(driver.CLOCKS, clocks), strict=True))
        self.cells = dict(
            zip(owned, self._section(driver.OWNED, ([at] for at in owned.values())), strict=True)
        )
        self.cells.update((wire, self._add([at])) for wire, at in shared.items())
        self.steps = self._add_steps(regions)
        self._section(driver.STEPS, ([self._address(step)] for step in self.steps.values()))
        self._section(driver.SLIDES, (self._slide(wire, room) for wire, room in slides.items()))
        self.ports = self._section(driver.INPUTS, (self._port(x, True) for x in net.inputs.values()))
        self.ports += self._section(driver.OUTPUTS, (self._port(y, False) for y in net.outputs.values()))
        self.words[:] = self._written
        self._written = []

    def _address(self, word: int) -> int:
        return self._origin + 8 * word

    def _add(self, values: Sequence[int]) -> int:
        """Append a record, and return which word starts it."""
        self._written += values
        return len(self._written) - len(values)

    def _section(self, which: int, records: Iterable[Sequence[int]]) -> list[int]:
        """Append some records, and note in the header where they start and end."""
        self._written[which] = self._address(len(self._written))
        starts = [self._add(values) for values in records]
        self._written[which + 1] = self._address(len(self._written))
        return starts

    def _header(self, margin: int) -> list[int]:
        tile, period = self._layout.tile, self._program.period
        fields = {
            driver.TILE: tile,
            # Tiles start on a whole period, or on several where they can: a kernel may take four at a time.
            driver.ALIGN: next(ticks for ticks in (4 * period, period, tile) if tile % ticks == 0),
            driver.BUDGET: _FIRST_BUDGET,
            driver.MARGIN: margin,
            driver.CHANNELS: self._total,
            driver.BUNDLES: len(self._bundles),
            driver.PITCH: self._layout.own_bytes,
        }
        return record(driver.HEADER_WORDS, fields)

    def _add_steps(self, regions: Regions) -> dict[Node[Op], int]:
        steps, data = {}, regions.data
        for node, kernel in self._program.kernels.items():
            fields = {
                KERNEL: kernel.address,
                DATA: data,
                SCRATCH: regions.scratch,
                UPCOMING: self._address(driver.NEXT_INPUT),
                MEMORY: self._address(self.cells.get(node, 0)),  # one that has none may still read the cell
            }
            words = record(PORTS, fields)
            for wire in node.inputs + node.outputs:
                words += self._address(self.cells[wire]), self._address(self.clocks[wire.rate])
            steps[node] = self._add(words)
            data += aligned(len(kernel.data))
        return steps

    def _buffer(self, wire: Wire) -> dict[int, int]:
        """The words that the records of slides and ports have in common."""
        size = self._program.sample_bytes(wire)
        return {
            driver.CELL: self._address(self.cells[wire]),
            driver.CLOCK: self._address(self.clocks[wire.rate]),
            driver.HOME: self._home[wire],
            driver.BYTES: size,
            driver.PAST: self._program.history.get(wire, 0) * size,
        }

    def _slide(self, wire: Wire, room: int) -> list[int]:
        return record(driver.SLIDE_WORDS, self._buffer(wire) | {driver.LIMIT: self._home[wire] + room})

    def _port(self, wire: Wire, inward: bool) -> list[int]:
        sample, bundle = self._program.sample_bytes(wire), self._program.bundle
        item = sample // wire.shape.lanes
        first, stop = self._bundles.start * bundle, min(self._bundles.stop * bundle, self._total)
        fields = {
            driver.ITEM: item,
            driver.OFFSET: item * first,
            driver.COLUMNS: stop - first,
            driver.STRIDE: sample // bundle * self._total,
        }
        if self._total == bundle:  # the caller's array is laid out as the wire is
            fields[driver.IN_PLACE] = wire not in self._layout.long if inward else wire in self._layout.direct
        elif bundle == 1 and item <= 8:  # a complex64 is moved as one float64
            real = np.float32 if item == 4 else np.float64
            fields[driver.TRANSPOSE] = compile_emitted(transpose.emit, real, inward)
        else:
            fields[driver.TRANSPOSE] = compile_emitted(transpose.emit_bundles, item, bundle, inward)
        return record(driver.PORT_WORDS, self._buffer(wire) | fields)
