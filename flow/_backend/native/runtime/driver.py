"""The numba loop that walks a step table, tile by tile. It is the same for every graph.

The table is 64-bit words: a header, then runs of records whose addresses the header holds.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

from flow._backend.native.emit.step import CLOCK_WORDS, COUNT, DUE, FIRST, KERNEL, SPACING

# The header starts with single words:
#   TILE      ticks in a tile
#   ALIGN     tiles start on a multiple of so many ticks, and PHASE is how far past one the stream stands
#   BUDGET    tiles to run before returning to Python, and RESUMING is 1 if the last call used that up
#   FAILED    the number of a step that failed, and STATUS is what its kernel returned
#   CHANNELS  in the caller's arrays, of which this table runs BUNDLES bundles, each PITCH bytes apart
#   MARGIN    bytes that a kernel may read on either side of a wire
TILE, ALIGN, PHASE, BUDGET, RESUMING, FAILED, STATUS, CHANNELS, BUNDLES, PITCH, MARGIN = range(11)
# Then come pairs of a start and an end: of each kind of record, and of the next tile's input and output.
# OWNED are the cells of the wires and memories that each bundle has for itself.
CLOCKS, STEPS, SLIDES, OWNED, INPUTS, OUTPUTS, NEXT_INPUT, NEXT_OUTPUT, HEADER_WORDS = range(11, 29, 2)
# A wire that slides along its buffer by BYTES a sample. Beyond LIMIT it goes back HOME with its PAST bytes.
CELL, CLOCK, BYTES, HOME, LIMIT, PAST, SLIDE_WORDS = range(7)
# An input or output starts as a slide does, and goes on with:
#   ARRAY      the caller's array object, which only the quick entry looks into
#   START      the address of its data, which is LENGTH samples, of which DONE are done
#   ITEM       bytes in a number, and STRIDE in a sample
#   COLUMNS    how many channels this table runs, which start OFFSET bytes into a sample
#   TRANSPOSE  the kernel that parts or joins the channels, or 0 if a plain copy will do
#   IN_PLACE   1 if kernels may use the array where it lies
ARRAY, START, LENGTH, DONE, ITEM, STRIDE, COLUMNS, OFFSET, TRANSPOSE, IN_PLACE, PORT_WORDS = range(
    SLIDE_WORDS, SLIDE_WORDS + 11
)

if sys.implementation.name != "cpython" or sys.maxsize < 1 << 32:
    raise ImportError("bandflow needs a 64-bit CPython")

_MOST_AHEAD = 128 << 10  # bytes to prefetch, which the second-level cache can spare
_MOST_GUESSED = 4 << 10  # bytes to prefetch beyond the end of a chunk, where there may be nothing


def driver() -> Callable[[int, int], int]:
    """`run(table, ticks)` returns the ticks left when its budget of tiles ran out, or −1 on a fault."""
    from flow._backend.native.runtime.numba_access import (
        FLUSH_DENORMALS,
        call,
        inline,
        move,
        put,
        swap_float_mode,
        word,
    )

    @inline
    def records(table: int, which: int, words: int) -> range:
        return range(word(table, which), word(table, which + 1), 8 * words)

    @inline
    def transfer(table: int, port: int, at: int, count: int, inward: int) -> None:
        """Copy a tile between the caller's array and the wire of each bundle of channels."""
        wire, item, channels = word(word(port, CELL), 0), word(port, ITEM), word(table, CHANNELS)
        size = count * word(port, STRIDE)
        if word(port, TRANSPOSE):
            rows, pitch = size // (item * channels), word(table, PITCH) // item
            call(word(port, TRANSPOSE), (at, channels, word(port, COLUMNS), rows, wire, pitch))
        else:
            move(wire if inward else at, at if inward else wire, size)

    @inline
    def position(table: int, port: int) -> int:
        """The address in the caller's array of a port's next sample."""
        done = word(port, DONE) * word(port, STRIDE)
        return word(port, START) + word(port, OFFSET) + done  # type: ignore[no-any-return]

    @inline
    def announce(table: int, which: int, port: int, ahead: int) -> None:
        """Tell the kernels where a port's next tile lies, `ahead` tiles on from where it stands."""
        size, count = word(port, STRIDE), word(word(port, CLOCK), COUNT)
        left = min(count, word(port, LENGTH) - word(port, DONE) - ahead * count)
        start = position(table, port) + ahead * count * size
        put(table, which, start)
        put(table, which + 1, start + min(left * size, _MOST_AHEAD))

    @inline
    def guess_next_chunk(table: int, port: int) -> None:
        """Announce what follows a short chunk, since that is mostly cut from a longer array."""
        size = word(port, LENGTH) * word(port, STRIDE)
        if size <= _MOST_GUESSED and word(port, DONE) == word(port, LENGTH):
            put(table, NEXT_INPUT + 1, word(table, NEXT_INPUT) + size)

    @inline
    def tile(table: int) -> int:
        """Take the inputs in, run every step for every bundle, give the outputs, and slide the wires on."""
        bundles, pitch, margin = word(table, BUNDLES), word(table, PITCH), word(table, MARGIN)
        for port in records(table, INPUTS, PORT_WORDS):
            done, count, size = word(port, DONE), word(word(port, CLOCK), COUNT), word(port, BYTES)
            # In the caller's array, the wire's past and the margins must be there to be read.
            inside = (
                done * size >= word(port, PAST) + margin
                and (word(port, LENGTH) - done - count) * size >= margin
            )
            if word(port, IN_PLACE) and inside:
                put(word(port, CELL), 0, position(table, port))
            else:
                transfer(table, port, position(table, port), count, 1)
            put(port, DONE, done + count)
        for port in records(table, OUTPUTS, PORT_WORDS):
            if word(port, IN_PLACE):
                put(word(port, CELL), 0, position(table, port))
        announce(table, NEXT_INPUT, word(table, INPUTS), 0)
        guess_next_chunk(table, word(table, INPUTS))
        announce(table, NEXT_OUTPUT, word(table, OUTPUTS), 1)
        for bundle in range(bundles):
            for entry in records(table, STEPS, 1):
                step = word(entry, 0)
                status = call(word(step, KERNEL), (step,))
                if status:
                    put(table, FAILED, (entry - word(table, STEPS)) // 8)
                    put(table, STATUS, status)
                    return -1
            if bundles > 1:  # point the cells at the next bundle, or back at the first
                for cell in records(table, OWNED, 1):
                    put(cell, 0, word(cell, 0) + (pitch if bundle + 1 < bundles else -bundle * pitch))
        for port in records(table, OUTPUTS, PORT_WORDS):
            count = word(word(port, CLOCK), COUNT)
            if not word(port, IN_PLACE):
                transfer(table, port, position(table, port), count, 0)
            put(port, DONE, word(port, DONE) + count)
        for slide in records(table, SLIDES, SLIDE_WORDS):
            cell, home, past = word(slide, CELL), word(slide, HOME), word(slide, PAST)
            at = word(cell, 0) + word(word(slide, CLOCK), COUNT) * word(slide, BYTES)
            if not home <= at <= word(slide, LIMIT):
                for bundle in range(bundles if past else 0):
                    move(home - past + bundle * pitch, at - past + bundle * pitch, past)
                at = home
            put(cell, 0, at)
        return 0

    def run(table: int, ticks: int) -> int:
        if not word(table, RESUMING):
            for port in range(word(table, INPUTS), word(table, OUTPUTS + 1), 8 * PORT_WORDS):
                put(port, DONE, 0)
        mode = swap_float_mode(-1, FLUSH_DENORMALS)
        budget = word(table, BUDGET)
        while ticks > 0 and budget > 0:
            length = min(ticks, word(table, TILE) - word(table, PHASE))
            for clock in records(table, CLOCKS, CLOCK_WORDS):
                spacing = word(clock, SPACING)
                put(
                    clock,
                    COUNT,
                    length if spacing == 1 else (length - word(clock, DUE) + spacing - 1) // spacing,
                )
            if tile(table):
                ticks = -1
                break
            for clock in records(table, CLOCKS, CLOCK_WORDS):
                put(clock, FIRST, word(clock, FIRST) + word(clock, COUNT))
                put(clock, DUE, word(clock, DUE) + word(clock, COUNT) * word(clock, SPACING) - length)
            put(table, PHASE, (word(table, PHASE) + length) % word(table, ALIGN))
            ticks, budget = ticks - length, budget - 1
        swap_float_mode(0, mode)
        put(table, RESUMING, ticks > 0)
        return ticks

    return run
