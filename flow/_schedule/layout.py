"""Choose the tile, and give every wire its place.

A wire with no past to keep borrows a shared buffer while it is live. One with a past has a buffer
of its own in each channel, along which it slides; at the end its past is moved back to the start.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

from blocks.model import Op
from flow._backend.native.emit.step import ALIGNMENT, aligned
from flow._errors import GraphError
from flow._integers import ceil_div
from flow._ir.net import Node, Wire
from flow._limits import MAX_BUFFER_BYTES
from flow._schedule.program import Program

_NEAR = 64 << 10  # bytes of live samples to aim for, so that each step's share fits the first-level cache
_FAR = 4 << 20  # and the most to accept for the sake of full batches
_SHORTEST_TILE = 256  # samples of the fastest wire, so that the cost of a step is spread
_LONGEST_TILE = 8192
_MANY_CHANNELS = 256  # past which the tile shrinks further
_USUAL_SLIDE = 1 << 16  # bytes that a wire with a long past moves on before that is moved back
GUARD = 0
"""Bytes left untouched after every buffer, for tests to watch."""


@dataclass
class Layout:
    """Offsets are in bytes. `own` and `slides` are within a channel's block, `shared` is not."""

    tile: int  # ticks
    direct: set[Wire]  # outputs written straight into the caller's array, which need no buffer
    shared: dict[Wire, int] = field(default_factory=dict)
    own: dict[Wire, int] = field(default_factory=dict)  # of the first new sample
    slides: dict[Wire, int] = field(default_factory=dict)  # how far that may move on
    long: set[Wire] = field(default_factory=set)  # whose past is too long to move after each tile
    memories: dict[Node[Op], int] = field(default_factory=dict)  # kernels' own, in a channel's block
    shared_bytes: int = 0
    own_bytes: int = 0
    guards: list[tuple[bool, int]] = field(default_factory=list)  # (own, offset)

    def reserve_shared(self, size: int) -> int:
        """The offset of `size` new bytes that all channels share."""
        offset = self.shared_bytes
        self.shared_bytes += aligned(size) + GUARD
        self.guards.append((False, self.shared_bytes - GUARD))
        return offset

    def reserve_own(self, size: int) -> int:
        """The offset of `size` new bytes in each channel's block."""
        offset = self.own_bytes
        self.own_bytes += aligned(size) + GUARD
        self.guards.append((True, self.own_bytes - GUARD))
        return offset


def lay_out(program: Program, channels: int) -> Layout:
    net = program.net
    own = {wire for wire, depth in program.history.items() if depth} | net.registers
    if channels > 1:  # all channels are split and joined in one pass
        own |= {*net.inputs.values(), *net.outputs.values()}
    uses = Counter(net.outputs.values())
    direct = {w for w, n in uses.items() if n == 1 and w.source and not w.readers and w not in own}
    slots = _slots(program, own | direct)
    layout = Layout(_tile(program, slots, own - net.registers, channels), direct)
    layout.shared = dict.fromkeys(direct, 0)

    offsets: dict[Wire, int] = {}
    for wire, slot in slots.items():
        if slot not in offsets:
            offsets[slot] = layout.reserve_shared(_tile_bytes(program, layout, slot))
        layout.shared[wire] = offsets[slot]
    for wire in net.wires():
        if wire in own:
            _give_own_buffer(program, layout, wire)
    for node, kernel in program.kernels.items():
        if kernel.memory:
            layout.memories[node] = layout.reserve_own(kernel.memory)
    layout.own_bytes |= ALIGNMENT  # an odd number of lines, so that channels fall in different cache sets
    total = layout.shared_bytes + layout.own_bytes * channels
    if total > 2 * MAX_BUFFER_BYTES:
        raise GraphError(
            f"the buffers would take {total / 2**30:.1f} GiB, above the limit of "
            f"{2 * MAX_BUFFER_BYTES >> 30} GiB; use shorter delays, or fewer lanes or channels"
        )
    return layout


def _tile_bytes(program: Program, layout: Layout, wire: Wire) -> int:
    return ceil_div(layout.tile, program.spacing[wire.rate]) * program.sample_bytes(wire)


def _give_own_buffer(program: Program, layout: Layout, wire: Wire) -> None:
    """Make room for a wire's past, for one tile, and for the distance that it slides."""
    past = program.history.get(wire, 0) * program.sample_bytes(wire)
    if wire in program.net.registers:
        layout.own[wire] = layout.reserve_own(past)
        return
    tile = _tile_bytes(program, layout, wire)
    # A long past is moved seldom. A short one is moved after every full tile, and stays in the cache.
    slide = min(4 * past, max(past // 4, _USUAL_SLIDE))
    if past > tile // 4:
        layout.long.add(wire)
    else:
        slide = min(slide, tile - 1)
    layout.own[wire] = layout.reserve_own(aligned(past) + slide + tile) + aligned(past)
    layout.slides[wire] = slide


def _slots(program: Program, own: set[Wire]) -> dict[Wire, Wire]:
    """For each shared wire, the first wire to use the same buffer."""
    net = program.net
    readers = Counter(wire for node in net.nodes for wire in set(node.inputs))
    slots = {wire: wire for wire in net.inputs.values() if wire not in own}
    free: dict[tuple[int, int], list[Wire]] = {}

    def spare(wire: Wire) -> list[Wire]:
        return free.setdefault((program.spacing[wire.rate], program.sample_bytes(wire)), [])

    for node in net.nodes:
        for wire in node.outputs:
            if wire not in own:
                slots[wire] = pool.pop() if (pool := spare(wire)) else wire
        readers.subtract(set(node.inputs))
        for wire in dict.fromkeys((*node.inputs, *node.outputs)):
            if wire in slots and not readers[wire] and not wire.exported:
                spare(wire).append(slots[wire])
    return slots


def _tile(program: Program, slots: dict[Wire, Wire], own: set[Wire], channels: int) -> int:
    """The length of a tile in ticks: short enough for the cache, and long enough for the kernels."""

    def per_tick(wires: set[Wire]) -> float:
        return sum(program.sample_bytes(wire) / program.spacing[wire.rate] for wire in wires)

    live = per_tick(set(slots.values())) + per_tick(own)
    widest = max(per_tick({wire}) for wire in (*slots, *own))
    fastest = min(program.spacing[wire.rate] for wire in program.net.wires())
    batches = [
        kernel.batch * program.spacing[node.outputs[0].rate] for node, kernel in program.kernels.items()
    ]
    batch = max(batches, default=1)
    shortest = min(_SHORTEST_TILE * fastest, _NEAR / widest)
    wanted = min(max(_NEAR / live, shortest, batch), max(_LONGEST_TILE * fastest, batch))
    # The buffers of the other channels lie idle during a step, so they count for less.
    fitting = _room(program, own) / (live + (channels - 1) * per_tick(own) / 4)
    longest = max(fitting, shortest / max(channels / _MANY_CHANNELS, 1))
    return _in_periods(max(min(wanted, longest), 1), longest, program.period, batch)


def _room(program: Program, own: set[Wire]) -> int:
    """The bytes that one tile may take. A long filter earns a multiple of its past."""
    past = sum(program.history.get(wire, 0) * program.sample_bytes(wire) for wire in own)
    return max(_FAR, min(128 * past, 4 * _FAR), min(12 * past, 32 * _FAR))


def _in_periods(tile: float, longest: float, period: int, batch: int) -> int:
    """Round a tile so that it leaves no ragged ends of periods, and if it can no part-filled batches."""
    unit = math.lcm(period, batch)
    if unit > longest:
        unit = period
        if unit > 2 * longest:
            return int(tile)
        while 2 * unit <= tile:
            unit *= 2
    return unit * max(1, round(tile / unit))
