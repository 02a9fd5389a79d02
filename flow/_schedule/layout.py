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
from flow._ir.net import Node, Wire
from flow._limits import MAX_BUFFER_BYTES
from flow._schedule.program import Program

_NEAR = 64 << 10  # bytes of live samples to aim for, so that each step's share fits the first-level cache
_FAR = 4 << 20  # and the most to accept for the sake of full batches
_LEAST = 256  # samples of the fastest wire, so that the cost of a step is spread
_MOST = 8192
_MANY = 256  # channels, past which the tile shrinks further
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

    def tile_bytes(wire: Wire) -> int:
        return -(-layout.tile // program.spacing[wire.rate]) * program.sample_bytes(wire)

    offsets: dict[Wire, int] = {}
    for wire, slot in slots.items():
        if slot not in offsets:
            offsets[slot] = layout.shared_bytes
            layout.shared_bytes += aligned(tile_bytes(slot)) + GUARD
            layout.guards.append((False, layout.shared_bytes - GUARD))
        layout.shared[wire] = offsets[slot]
    for wire in net.wires():
        if wire not in own:
            continue
        past = program.history.get(wire, 0) * program.sample_bytes(wire)
        if wire in net.registers:
            layout.own[wire], size = layout.own_bytes, past
        else:
            # A long past is moved seldom. A short one is moved after every whole tile, and stays in cache.
            slack = min(4 * past, max(past // 4, 1 << 16))
            if past > tile_bytes(wire) // 4:
                layout.long.add(wire)
            else:
                slack = min(slack, tile_bytes(wire) - 1)
            layout.own[wire], layout.slides[wire] = layout.own_bytes + aligned(past), slack
            size = aligned(past) + slack + tile_bytes(wire)
        layout.own_bytes += aligned(size) + GUARD
        layout.guards.append((True, layout.own_bytes - GUARD))
    for node, kernel in program.kernels.items():
        if kernel.memory:
            layout.memories[node] = layout.own_bytes
            layout.own_bytes += aligned(kernel.memory) + GUARD
            layout.guards.append((True, layout.own_bytes - GUARD))
    layout.own_bytes |= ALIGNMENT  # an odd number of lines, so that channels fall in different cache sets
    total = layout.shared_bytes + layout.own_bytes * channels
    if total > 2 * MAX_BUFFER_BYTES:
        raise GraphError(
            f"the buffers would take {total / 2**30:.1f} GiB, above the limit of "
            f"{2 * MAX_BUFFER_BYTES >> 30} GiB; use shorter delays, or fewer lanes or channels"
        )
    return layout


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
    def per_tick(wires: set[Wire]) -> float:
        return sum(program.sample_bytes(wire) / program.spacing[wire.rate] for wire in wires)

    live = per_tick(set(slots.values())) + per_tick(own)
    widest = max(per_tick({wire}) for wire in (*slots, *own))
    fastest = min(program.spacing[wire.rate] for wire in program.net.wires())
    batch = max((k.batch * program.spacing[n.outputs[0].rate] for n, k in program.kernels.items()), default=1)
    least = min(_LEAST * fastest, _NEAR / widest)
    # A long filter earns a tile of some multiple of its past.
    past = sum(program.history.get(wire, 0) * program.sample_bytes(wire) for wire in own)
    far = max(_FAR, min(128 * past, 4 * _FAR), min(12 * past, 32 * _FAR))
    most = max(far / (live + (channels - 1) * per_tick(own) / 4), least / max(channels / _MANY, 1))
    tile = max(min(max(_NEAR / live, least, batch), most, max(_MOST * fastest, batch)), 1)
    # Whole periods leave no ragged ends, and whole batches no part-filled vectors.
    unit = math.lcm(program.period, batch)
    if unit > most:
        unit = program.period
        if unit > 2 * most:
            return int(tile)
        while 2 * unit <= tile:
            unit *= 2
    return unit * max(1, round(tile / unit))
