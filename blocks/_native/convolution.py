"""Long linear maps by overlap-save: one FFT per polyphase component of the inputs and outputs.

Short calls, the ends of periods and blocks with a NaN or infinity in them go to the direct kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks._checks import Array
from blocks._native.fourier import transform_kernel
from blocks._native.jit import compile_numba
from blocks._native.linear_plan import linear_kernel
from blocks._native.step import CLOCK_WORDS, COUNT, DATA, FIRST, KERNEL, PORTS, SCRATCH, Kernel, aligned, pack
from blocks._native.stockham import LARGEST
from blocks._native.target import vector_lanes
from blocks._terms import Terms

_FIELDS = (
    *("reads", "up", "rows", "size", "block", "blocks", "fewest", "phase_count", "pair_count"),
    *("phases", "pairs", "spectra", "frames", "bins", "products", "lent"),
    *("direct", "direct_data", "forward", "forward_data", "inverse", "inverse_data"),
)
_READS, _UP, _ROWS, _SIZE, _BLOCK, _BLOCKS, _FEWEST, _PHASE_COUNT, _PAIR_COUNT = range(9)
_PHASES, _PAIRS, _SPECTRA, _FRAMES, _BINS, _PRODUCTS, _LENT = range(9, 16)
_DIRECT, _FORWARD, _INVERSE = range(16, 22, 2)
_MOST_BYTES = 1 << 28
_MOST_BATCHED = 1 << 19  # samples in the frames of one batch


class Blocks(NamedTuple):
    """How a map would be cut up, and from how many periods in a call that beats computing directly."""

    size: int
    block: int  # periods that each transform yields
    blocks: int  # transformed together
    fewest: int
    phases: Array  # read, newest column, stride, elements per sample, taps
    pairs: Array  # row, phase
    pair: Array  # of each term
    lag: Array

    @property
    def worthwhile(self) -> bool:
        gains = 1.3 * self.fewest < self.block * (self.blocks if self.size <= 2 * LARGEST else 1)
        return gains and self.size >= 1024 and len(self.pairs) * self.size * 8 <= _MOST_BYTES


def plan_blocks(terms: Terms, real: type) -> Blocks:
    newest = np.full(len(terms.down), terms.column.min())
    np.maximum.at(newest, terms.read, terms.column)
    lag, back = np.divmod(newest[terms.read] - terms.column, terms.strides[terms.read])
    used, phase = np.unique(back * len(terms.down) + terms.read, return_inverse=True)
    (back, read), taps = np.divmod(used, len(terms.down)), np.zeros(len(used), np.int64)
    np.maximum.at(taps, phase, lag + 1)
    elements = np.array(terms.in_elements)[read]
    phases = np.column_stack([read, newest[read] - back, terms.strides[read], elements, taps])
    pairs, pair = np.unique(terms.row * len(used) + phase, return_inverse=True)
    longest, vector = 1 << int(taps.max() - 1).bit_length(), vector_lanes(real)
    size = longest * (2 if longest == LARGEST else 4)
    blocks = max(1, min(-(-vector // max(len(used), terms.rows)), _MOST_BATCHED // size))
    # Measured costs, in the time that the direct kernel takes over one vector of products. The
    # lane FFT takes as long over a part-filled batch as over a full one.
    if size <= 2 * LARGEST:
        batches = sum(-(-blocks * count // vector) for count in (len(used), terms.rows))
        cost = size * (4.5 * np.log2(size) * batches + blocks * len(pairs))
    else:
        cost = size * (0.7 * np.log2(size) * (len(used) + terms.rows) + len(pairs))
    fewest = int(cost * vector / np.count_nonzero(terms.weight)) + 1
    return Blocks(
        size, size - longest, blocks, fewest, phases, np.column_stack(np.divmod(pairs, len(used))), pair, lag
    )


def convolution_kernel(terms: Terms, plan: Blocks, real: type) -> Kernel:
    called = {
        "direct": linear_kernel(terms, real),
        "forward": transform_kernel("rfft", plan.size, 1.0, False, real),
        "inverse": transform_kernel("irfft", plan.size, 1 / plan.size, True, real),
    }
    taps = np.zeros((len(plan.pairs), plan.size))
    np.add.at(taps, (plan.pair, plan.lag), terms.weight)
    # Scratch: a step for the kernels it calls, frames, their bins, the products, and what it lends.
    line = plan.blocks * (plan.size + 2) * np.dtype(real).itemsize
    sizes = [8 * (PORTS + 2 * len(terms.down) + 6 + CLOCK_WORDS)]
    sizes += [line * count for count in (max(len(plan.phases), terms.rows), len(plan.phases), terms.rows)]
    frames, bins, products, lent = np.cumsum([aligned(size) for size in sizes]).tolist()
    data = pack(
        _FIELDS,
        reads=len(terms.down),
        up=terms.up,
        rows=terms.rows,
        size=plan.size,
        block=plan.block,
        blocks=plan.blocks,
        fewest=plan.fewest,
        phase_count=len(plan.phases),
        pair_count=len(plan.pairs),
        phases=plan.phases,
        pairs=plan.pairs,
        spectra=np.fft.rfft(taps).view(float).astype(real),
        frames=frames,
        bins=bins,
        products=products,
        lent=lent,
        **{name: kernel.address for name, kernel in called.items()},
        **{f"{name}_data": np.frombuffer(kernel.data, np.uint8) for name, kernel in called.items()},
    )
    return Kernel(
        compile_numba(_overlap_save, real),
        data,
        lent + max(kernel.scratch for kernel in called.values()),
        plan.blocks * plan.block * terms.up,
        f"FFT convolution of size {plan.size}, for {len(terms.row) / terms.rows:.0f} products per output",
        called["direct"].margin,
    )


def _overlap_save(real: type) -> Callable[[int], int]:
    from blocks._native.access import array, call, count, data, first, inline, move, put, samples, word

    item = np.dtype(real).itemsize

    @inline
    def run(step: int, kernel: int, port: int, output: int, start: int, n: int) -> None:
        """Call one of the other kernels on the step in scratch, whose inputs are already set."""
        at, copy = data(step), word(step, SCRATCH)
        cell = copy + 8 * (PORTS + 2 * port + 2)
        put(copy, KERNEL, word(at, kernel))
        put(copy, DATA, at + word(at, kernel + 1))
        put(copy, SCRATCH, copy + word(at, _LENT))
        put(copy, PORTS + 2 * port, cell)
        put(copy, PORTS + 2 * port + 1, cell + 16)
        put(cell, 0, output)
        put(cell + 16, FIRST, start)
        put(cell + 16, COUNT, n)
        call(word(copy, KERNEL), (copy,))

    @inline
    def place(step: int, sample: int) -> int:
        at = data(step)
        reads, elements = word(at, _READS), word(at, _ROWS) // word(at, _UP)
        address: int = samples(step, reads) + (sample - first(step, reads)) * elements * item
        return address

    @inline
    def directly(step: int, start: int, stop: int) -> None:
        reads = word(data(step), _READS)
        move(word(step, SCRATCH) + 8 * PORTS, step + 8 * PORTS, 16 * reads)
        run(step, _DIRECT, reads, place(step, start), start, stop - start)

    @inline
    def transform(step: int, kernel: int, source: int, target: int, frames: int) -> None:
        copy = word(step, SCRATCH)
        put(copy, PORTS, copy + 8 * (PORTS + 5))
        put(copy, PORTS + 5, copy + word(data(step), source))
        run(step, kernel, 1, copy + word(data(step), target), 0, frames)

    @inline
    def copy(target: int, target_stride: int, source: int, source_stride: int, n: int) -> None:
        if target_stride == source_stride == 1:
            move(target, source, n * item)
        else:
            y, x = array(target, (n, target_stride), real), array(source, (n, source_stride), real)
            for t in range(n):
                y[t, 0] = x[t, 0]

    @inline
    def by_fft(step: int, period: int, n: int) -> bool:
        at, spare = data(step), word(step, SCRATCH)
        rows, size, block, used = word(at, _ROWS), word(at, _SIZE), word(at, _BLOCK), word(at, _PHASE_COUNT)
        blocks, lead, frames = (n + block - 1) // block, size - block, spare + word(at, _FRAMES)
        phases, pairs = array(at + word(at, _PHASES), (used, 5), np.int64), at + word(at, _PAIRS)
        for frame in range(blocks * used):
            (read, column, stride, elements, taps), start = phases[frame % used], frame // used * block
            oldest = (period + start - taps + 1) * stride + column - first(step, read) * elements
            x, begin, end = (
                array(frames + frame * size * item, size, real),
                lead - taps + 1,
                lead + min(block, n - start),
            )
            for t in range(begin):
                x[t] = 0
            copy(
                frames + (frame * size + begin) * item,
                1,
                samples(step, read) + oldest * item,
                stride,
                end - begin,
            )
            for t in range(end, size):
                x[t] = 0
        transform(step, _FORWARD, _FRAMES, _BINS, blocks * used)
        bins = array(spare + word(at, _BINS), (blocks, used, size + 2), real)
        products = array(spare + word(at, _PRODUCTS), (blocks, rows, size + 2), real)
        spectra = array(at + word(at, _SPECTRA), (word(at, _PAIR_COUNT), size + 2), real)
        for b in range(blocks):
            everything = array(products[b].ctypes.data, rows * (size + 2), real)
            for j in range(len(everything)):
                everything[j] = 0
            for k in range(len(spectra)):
                y, h, x = products[b, word(pairs, 2 * k)], spectra[k], bins[b, word(pairs, 2 * k + 1)]
                if not np.isfinite(x[0]):  # the sum of the block
                    return False
                for j in range(size // 2 + 1):
                    y[2 * j] += h[2 * j] * x[2 * j] - h[2 * j + 1] * x[2 * j + 1]
                    y[2 * j + 1] += h[2 * j] * x[2 * j + 1] + h[2 * j + 1] * x[2 * j]
        transform(step, _INVERSE, _PRODUCTS, _FRAMES, blocks * rows)
        # A few hundred periods at a time, so that the output being woven together stays in cache.
        for b in range(blocks):
            length = min(block, n - b * block)
            for start in range(0, length, length if rows == 1 else 256):
                out = place(step, (period + b * block + start) * word(at, _UP))
                for row in range(rows):
                    source = frames + ((b * rows + row) * size + lead + start) * item
                    copy(out + row * item, rows, source, 1, length if rows == 1 else min(256, length - start))
        return True

    def kernel(step: int) -> int:
        at = data(step)
        reads, up, batch = word(at, _READS), word(at, _UP), word(at, _BLOCKS) * word(at, _BLOCK)
        done = first(step, reads)
        stop = done + count(step, reads)
        for period in range((done + up - 1) // up, stop // up, batch):
            n = min(batch, stop // up - period)
            if n >= word(at, _FEWEST) and by_fft(step, period, n):
                directly(step, done, period * up)
                done = (period + n) * up
        directly(step, done, stop)
        return 0

    return kernel
