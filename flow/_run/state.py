"""Read and write a graph's state, as drawn, in machines that run an optimized form of it.

The state is the past of some of the drawn wires. A wire that was optimized away is a rearranged
copy of others (`Lowered.images`), so each of its numbers is followed to wherever it is kept.
One that has no copy is derived from the earlier past of others, which is then part of the state too.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._integers import ceil_div
from flow._ir.net import Wire
from flow._passes.words.past import format_holding
from flow._run.derived import derive
from flow._run.machine import Machine
from flow._schedule.program import Program

State = dict[str, Array]
"""For each wire's name, its past as float64 of shape (channels, samples, real numbers per sample)."""

LOW_BITS = " (low bits)"  # after a name: what float64 lost of the past of a quantized wire

_AT_ONCE = 1 << 18  # numbers that are moved together, so that the indices of a long past take little memory
_LARGEST_INT64 = 2.0**63 - 1024  # that a double can hold
_NEARLY_WHOLE = 2.0**-20  # a count of steps that misses a whole number by less has only been rounded


class _Copy(NamedTuple):
    """A `store` that holds, at some `places`, `gain` times those of a wire's numbers that `which` lists."""

    store: Array
    places: Array
    which: Array
    gain: float


def _copies(machine: Machine, wire: Wire, numbers: int, ticks: int) -> Iterator[_Copy]:
    """Yield every store that has some of a wire's last `numbers`, for one stretch of those after another.

    A word's copies in another unit or in floating point may have lost digits, so they come first.
    """
    stretch = max(_AT_ONCE // len(machine.bundles), wire.shape.elements)
    for start in range(0, numbers, stretch):
        found = _followed(machine, wire, numbers, np.arange(start, min(start + stretch, numbers)), ticks)
        yield from sorted(found, key=lambda copy: (copy.gain == 1, copy.store.dtype.kind == "i"))


def _followed(machine: Machine, wire: Wire, numbers: int, which: Array, ticks: int) -> Iterator[_Copy]:
    """Follow some of a wire's last `numbers` through its images, and yield the stores that have them."""
    program = machine.program

    def end(wire: Wire) -> int:
        return ceil_div(ticks, program.spacing[wire.rate]) * wire.shape.elements

    todo = [(wire, which + (end(wire) - numbers), which, 1.0)]
    while todo:
        wire, index, which, gain = todo.pop()
        if (store := machine.past(wire)) is not None:
            place = index - end(wire) + store.shape[1]
            held = (place >= 0) & (place < store.shape[1])
            yield _Copy(store, place[held], which[held], gain)
        for op, sources, further in program.net.images.get(wire, ()):
            terms = op.terms([source.shape for source in sources], [wire.shape])
            assert terms is not None
            term_of = np.full(terms.rows, -1)
            term_of[terms.row] = np.arange(len(terms.row))
            period, row = np.divmod(index, terms.rows)
            found = np.flatnonzero(term_of[row] >= 0)
            term = term_of[row[found]]
            for read in np.unique(terms.read[term]).tolist():
                mine = terms.read[term] == read
                moved = period[found[mine]] * terms.strides[read] + terms.column[term[mine]]
                todo.append((sources[read], moved, which[found[mine]], gain * further))


def _held(machines: Sequence[Machine], wire: Wire, depth: int, ticks: int) -> Array:
    """Read a wire's last `depth` samples, as an array of shape (bundles, numbers)."""
    size = machines[-1].bundles.stop, depth * wire.shape.elements
    counts = np.zeros(size, np.int64 if wire.number is np.int64 else float)
    for machine in machines:
        for copy in _copies(machine, wire, size[1], ticks):
            numbers = copy.store[:, copy.places]
            if copy.gain != 1:
                numbers = np.rint(numbers / copy.gain) if wire.format.exact else numbers / copy.gain
            counts[machine.bundles.start : machine.bundles.stop, copy.which] = numbers
    return counts


def _by_channel(counts: Array, wire: Wire, machine: Machine) -> Array:
    """Rearrange a wire's past from shape (bundles, numbers) to (channels, samples, numbers)."""
    size, parts = machine.program.bundle, 1 + wire.shape.complex
    split = counts.reshape(len(counts), -1, wire.shape.lanes // size, size, parts).transpose(0, 3, 1, 2, 4)
    return split.reshape(len(counts) * size, -1, wire.shape.elements // size)[: machine.total]


def _by_bundle(counts: Array, wire: Wire, machine: Machine) -> Array:
    """The inverse of `_by_channel`. Channels that only fill up the last bundle get zeros."""
    size, parts = machine.program.bundle, 1 + wire.shape.complex
    if len(counts) % size:
        counts = np.pad(counts, [(0, -len(counts) % size), (0, 0), (0, 0)])
    split = counts.reshape(len(counts) // size, size, counts[0].size // parts, parts)
    return split.transpose(0, 2, 1, 3).reshape(len(split), -1)


def _derived(machines: Sequence[Machine], ticks: int) -> dict[Wire, Array]:
    """The past of the drawn wires that the machines do not hold, as `_held` would give it."""
    program = machines[0].program
    earlier = program.earlier.values() if program.recipes else ()
    return derive(program, ticks, {wire: _held(machines, wire, depth, ticks) for wire, depth in earlier})


def read_state(machines: Sequence[Machine], ticks: int) -> State:
    state, program, derived = {}, machines[0].program, _derived(machines, ticks)
    for name, (wire, depth) in (program.state | program.earlier).items():
        counts = derived[wire] if wire in derived else _held(machines, wire, depth, ticks)
        counts = _by_channel(counts, wire, machines[0])
        state[name] = counts if wire.format.plain else counts * wire.format.unit
        if not wire.format.plain:
            with np.errstate(invalid="ignore"):
                rest = np.nan_to_num(counts - _counts(state[name], wire), nan=0.0)
            if rest.any():
                state[name + LOW_BITS] = rest * wire.format.unit
    return state


def holds(machines: Sequence[Machine], ticks: int, state: Mapping[str, Array]) -> bool:
    """Whether machines that were just given a state have all of it, the part that they derive included."""
    derived = _derived(machines, ticks) if state else {}
    for name, (wire, depth) in machines[0].program.state.items():
        if wire in derived:
            found = _by_channel(derived[wire], wire, machines[0])
            given = state.get(name, found[:, :0])[:, -depth:]
            older, newer = np.split(found, [depth - given.shape[1]], axis=1)
            if older.any() or not np.array_equal(newer, given, equal_nan=True):
                return False
    return True


def misfits(program: Program, state: Mapping[str, Array]) -> dict[str, Array]:
    """The past of each wire of words that its format cannot hold, as other coefficients may have left it."""
    found = {}
    for name, (wire, _) in program.state.items():
        if wire.format.exact and name in state:
            past = np.array([state[key].ravel() for key in (name, name + LOW_BITS) if key in state])
            if format_holding(wire.format, past) != wire.format:
                found[name] = past
    return found


def _counts(values: Array, wire: Wire) -> Array:
    """Convert values to the unit and the type in which a wire holds them."""
    counts = values / wire.format.unit
    if wire.number is np.int64:
        return np.asarray(
            np.clip(np.nan_to_num(np.rint(counts)), -(2.0**63), _LARGEST_INT64).astype(np.int64)
        )
    with np.errstate(invalid="ignore"):
        meant = wire.format.exact & (np.abs(counts - np.rint(counts)) < _NEARLY_WHOLE)
    return np.where(meant, np.rint(counts), counts)


def write_state(machines: Sequence[Machine], ticks: int, state: Mapping[str, Array]) -> None:
    """Stand at `ticks` with this state. Whatever it does not cover starts from zero."""
    program = machines[0].program

    def put(wire: Wire, counts: Array) -> None:
        counts = _by_bundle(counts, wire, machines[0])
        for machine in machines:
            for copy in _copies(machine, wire, counts.shape[1], ticks):
                numbers = counts[machine.bundles.start : machine.bundles.stop, copy.which]
                copy.store[:, copy.places] = numbers if copy.gain == 1 else numbers * copy.gain

    def put_all(wires: Mapping[str, tuple[Wire, int]]) -> None:
        for name, (wire, depth) in wires.items():
            channels, _, numbers = program.past_shape(wire, machines[0].total)
            if name in state and (len(state[name]), state[name].shape[-1]) == (channels, numbers):
                counts = state[name] if wire.format.plain else _counts(state[name], wire)
                if name + LOW_BITS in state:
                    counts = counts + _counts(state[name + LOW_BITS], wire)
                put(wire, counts[:, -depth:])

    for machine in machines:
        machine.seek(ticks)
    if state and program.earlier:
        put_all(program.earlier)
        for wire, depth in program.state.values():  # a delay that was made longer starts with zeros
            put(wire, np.zeros(program.past_shape(wire, machines[0].total, depth)))
    put_all(program.state)
