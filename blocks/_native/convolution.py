"""Long linear maps by overlap-save: one FFT per polyphase component of the inputs and outputs.

Short calls, the ends of periods and blocks with a NaN or infinity in them go to the direct kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks._checks import Array
from blocks._native.jit import compile_numba
from blocks._native.linear_plan import linear_kernel
from blocks._native.step import CLOCK_WORDS, COUNT, DATA, FIRST, KERNEL, PORTS, SCRATCH, Kernel, aligned, pack
from blocks._native.target import vector_lanes
from blocks._terms import Terms

_FIELDS = (
    *("reads", "up", "rows", "size", "block", "fewest", "phase_count", "pair_count", "axis"),
    *("phases", "pairs", "spectra", "direct", "direct_data", "direct_scratch"),
)
_MOST_BYTES = 1 << 28


class Blocks(NamedTuple):
    """How a map would be cut up, and from how many periods a call on that beats computing directly."""

    size: int
    block: int
    fewest: int
    phases: Array  # read, newest column, stride, elements per sample, taps
    pairs: Array  # row, phase
    pair: Array  # of each term
    lag: Array

    @property
    def worthwhile(self) -> bool:
        return 1.3 * self.fewest < self.block and len(self.pairs) * self.size * 8 <= _MOST_BYTES


def plan_blocks(terms: Terms, real: type) -> Blocks:
    newest = np.full(len(terms.down), terms.column.min())
    np.maximum.at(newest, terms.read, terms.column)
    lag, back = np.divmod(newest[terms.read] - terms.column, terms.strides[terms.read])
    used, phase = np.unique(back * len(terms.down) + terms.read, return_inverse=True)
    (back, read), taps = np.divmod(used, len(terms.down)), np.zeros(len(used), np.int64)
    np.maximum.at(taps, phase, lag + 1)
    phases = np.column_stack(
        [read, newest[read] - back, terms.strides[read], np.array(terms.in_elements)[read], taps]
    )
    pairs, pair = np.unique(terms.row * len(used) + phase, return_inverse=True)
    longest = 1 << int(taps.max() - 1).bit_length()
    size = 4 * longest
    # In cycles, as measured: the direct kernel does about a vector of products in each.
    cost = size * (
        (len(used) + terms.rows) * (0.33 if real is np.float32 else 0.45) * np.log2(size) + len(pairs)
    )
    fewest = int(cost * vector_lanes(real) / np.count_nonzero(terms.weight)) + 1
    return Blocks(
        size, size - longest, fewest, phases, np.column_stack(np.divmod(pairs, len(used))), pair, lag
    )


def convolution_kernel(terms: Terms, plan: Blocks, real: type) -> Kernel:
    direct, item = linear_kernel(terms, real), np.dtype(real).itemsize
    taps = np.zeros((len(plan.pairs), plan.size))
    np.add.at(taps, (plan.pair, plan.lag), terms.weight)
    direct_scratch = aligned(8 * (PORTS + 2 * len(terms.down) + 3 + CLOCK_WORDS))
    direct_scratch += aligned((2 * len(plan.phases) + 2) * (plan.size + 2) * item)
    data = pack(
        _FIELDS,
        reads=len(terms.down),
        up=terms.up,
        rows=terms.rows,
        size=plan.size,
        block=plan.block,
        fewest=plan.fewest,
        phase_count=len(plan.phases),
        pair_count=len(plan.pairs),
        axis=1,
        phases=plan.phases,
        pairs=plan.pairs,
        spectra=(np.fft.rfft(taps) / plan.size).view(float).astype(real),
        direct=direct.address,
        direct_data=np.frombuffer(direct.data, np.uint8),
        direct_scratch=direct_scratch,
    )
    about = f"FFT convolution {terms.up}/{terms.down[0]}, {len(terms.row)} terms, size {plan.size}"
    address = compile_numba(_overlap_save, real)
    return Kernel(address, data, direct_scratch + direct.scratch, plan.block * terms.up, about, direct.margin)


def _overlap_save(real: type) -> Callable[[int], int]:
    from rocket_fft import c2r, r2c

    from blocks._native.access import array, call, count, data, first, inline, put, samples, word

    pair, item = np.complex64 if real is np.float32 else np.complex128, np.dtype(real).itemsize
    reads_, up_, rows_, size_, block_, fewest_, phase_count, pair_count, axis = range(9)
    phases_, pairs_, spectra_, direct_, direct_data, direct_scratch = range(9, 15)

    @inline
    def directly(step: int, start: int, stop: int) -> None:
        """Run the direct kernel on a copy of the step whose output is just these samples."""
        at, copy = data(step), word(step, SCRATCH)
        reads = word(at, reads_)
        out = PORTS + 2 * reads
        for k in range(PORTS, out):
            put(copy, k, word(step, k))
        cell, clock = copy + 8 * (out + 2), copy + 8 * (out + 3)
        put(copy, KERNEL, word(at, direct_))
        put(copy, DATA, at + word(at, direct_data))
        put(copy, SCRATCH, copy + word(at, direct_scratch))
        put(copy, out, cell)
        put(copy, out + 1, clock)
        put(
            cell,
            0,
            samples(step, reads) + (start - first(step, reads)) * (word(at, rows_) // word(at, up_)) * item,
        )
        put(clock, FIRST, start)
        put(clock, COUNT, stop - start)
        call(word(copy, KERNEL), (copy,))

    @inline
    def by_fft(step: int, period: int, n: int) -> bool:
        at = data(step)
        reads, rows, size, used = word(at, reads_), word(at, rows_), word(at, size_), word(at, phase_count)
        bins, lead = size // 2 + 1, size - word(at, block_)
        phases, pairs = (
            array(at + word(at, phases_), (used, 5), np.int64),
            array(at + word(at, pairs_), (word(at, pair_count), 2), np.int64),
        )
        spectra, axes = (
            array(at + word(at, spectra_), (len(pairs), bins), pair),
            array(at + 8 * axis, 1, np.int64),
        )
        spare = word(step, SCRATCH) + (8 * (PORTS + 2 * reads + 3 + CLOCK_WORDS) + 63) // 64 * 64
        line = 2 * bins * item
        x, x_bins = array(spare, (used, size), real), array(spare + used * line, (used, bins), pair)
        y, y_bins = (
            array(spare + 2 * used * line, (1, size), real),
            array(spare + (2 * used + 1) * line, (1, bins), pair),
        )
        finite = True
        for p in range(used):
            read, column, stride, elements, taps = phases[p]
            oldest = (period - taps + 1) * stride + column - first(step, read) * elements
            wire = array(samples(step, read) + oldest * item, (n + taps - 1, stride), real)
            x[p, : lead - taps + 1] = 0
            x[p, lead + n :] = 0
            row = x[p, lead - taps + 1 :]
            for t in range(n + taps - 1):
                row[t] = wire[t, 0]
        r2c(x, x_bins, axes, True, 1.0, 1)
        for p in range(used):
            finite &= np.isfinite(x_bins[p, 0].real)  # the sum of the block
        if not finite:
            return False
        out = array(
            samples(step, reads) + (period * rows - first(step, reads) * (rows // word(at, up_))) * item,
            (n, rows),
            real,
        )
        k = 0
        for r in range(rows):
            y_bins[0, :] = 0
            while k < len(pairs) and pairs[k, 0] == r:
                total, h, z = y_bins[0], spectra[k], x_bins[pairs[k, 1]]
                for j in range(bins):
                    total[j] += h[j] * z[j]
                k += 1
            c2r(y_bins, y, axes, False, 1.0, 1)
            row = y[0, lead:]
            for t in range(n):
                out[t, r] = row[t]
        return True

    def kernel(step: int) -> int:
        at = data(step)
        reads, up = word(at, reads_), word(at, up_)
        done = first(step, reads)
        stop = done + count(step, reads)
        for period in range((done + up - 1) // up, stop // up, word(at, block_)):
            n = min(word(at, block_), stop // up - period)
            if n >= word(at, fewest_) and by_fft(step, period, n):
                directly(step, done, period * up)
                done = (period + n) * up
        directly(step, done, stop)
        return 0

    return kernel
