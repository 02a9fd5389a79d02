"""The kernel of a decimating filter, or of a few long rows, with the vector along the taps.

Nothing is transposed. Each output is a vector of partial sums, whose lanes are added up for several
outputs at once. The two parts of a complex sample, or a few lanes, are filtered abreast. Vectors of
taps that meet the same samples a few outputs apart form a chain, in which each load serves them all.

Rows that mix the lanes, as complex taps or a wide matrix do, have a set of taps each. They go in
pairs, which share their loads instead.
"""

from __future__ import annotations

import itertools
import math
from fractions import Fraction

import numpy as np

from blocks.model import Array, Terms
from flow._backend.native.emit.code import POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.shuffles import split
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.linear.weighted_sum import CHAINS, chain_kinds
from flow._backend.native.runtime.jit import compile_emitted

_CHAINS = (*((length, False) for length in CHAINS), (1, True))  # length, and whether some taps are zero
_MOST_ROWS = 16  # that have a set of taps each
_FIELDS = ("stride", "elements", "rows", "bounds", "columns", "weights")


def _sizes() -> tuple[int, ...]:
    """How many sums are worked on at once."""
    return (16, 4, 1) if target().registers > 16 else (8, 4, 1)


def dot_kernel(terms: Terms, real: type) -> Kernel | None:
    """The kernel of a merged map without zero weights, if this one is the cheapest for it."""
    vector, rows, most = vector_lanes(real), terms.rows, _sizes()[0]
    if terms.up > 1 or len(terms.down) + len(terms.out_elements) > 2 or len(terms.row) < 2 * vector:
        return None
    stride, oldest = int(terms.strides[0]), int((terms.column - terms.row).min())
    # Rows are filtered abreast if they fill a vector evenly, and each reads only its own lane of the wire.
    abreast = 2 * rows <= vector and vector % rows == 0
    abreast = abreast and not ((terms.column - terms.row - oldest) % rows).any()
    if not abreast and (rows % 2 or rows > _MOST_ROWS):
        return None
    oldest, sets = (oldest, 1) if abreast else (int(terms.column.min()), rows)
    used, which = np.unique((terms.column - oldest) // vector, return_inverse=True)
    weights: Array = np.zeros((sets, len(used), vector), real)
    weights[terms.row % sets, which, (terms.column - oldest) % vector] = terms.weight
    # Taps `apart` vectors on meet the same samples `lag` outputs later.
    apart, lag = (n // math.gcd(stride, vector) for n in (stride, vector))
    if not abreast or lag >= most:
        lag = 0
    full = np.asarray(weights.all(axis=(0, 2)))  # which vectors of taps have no zero
    order = np.lexsort((used, used % apart, ~full))
    new = (np.diff(used[order], prepend=-apart - 1) != apart) | ~full[order] | (lag == 0)
    kind = chain_kinds(new) + ~full[order]
    counts = np.bincount(kind, minlength=len(_CHAINS))
    # Costs are in cycles, each of which does two products or one unaligned load. The alternative is
    # to transpose the wire and run the vector across periods.
    each = [max(0.5, (most + (chain - 1) * lag) / (most * chain)) for chain, _ in _CHAINS]
    cost = counts @ each + 1.3 if abreast else rows * (0.65 * len(used) + 2)
    if cost > (6 * (stride + rows) + 0.6 * len(terms.row)) / vector:
        return None
    order = order[np.argsort(kind, kind="stable")]
    data = pack(
        _FIELDS,
        stride=stride,
        elements=terms.in_elements[0],
        rows=rows,
        bounds=np.cumsum([0, *counts]),
        columns=oldest + used[order] * vector,
        weights=weights.reshape(-1, 1 if abreast else 2, len(used), vector).swapaxes(1, 2)[:, order],
    )
    about = f"polyphase ×{Fraction(1, terms.down[0])}, {len(terms.row) / rows:.3g} products per output"
    address = compile_emitted(_emit, real, *((rows, 1) if abreast else (1, 2)), lag)
    return Kernel(address, data, batch=most, about=f"{about}, {vector} taps at a time")


def _added_up(sums: list[Value], rows: int, size: int) -> list[Value]:
    """Add up the lanes of each vector into `rows` totals, and lay those end to end.

    A number takes `size` bytes. The order of adding is the same however many vectors there are.
    """
    vector, near, left = sums[0].lanes, 16 // size, sums[0].lanes // rows
    while left > 1:
        within = left > vector // near  # shuffles inside 16 bytes are the cheapest, so they come first
        reach, unit = (near, rows) if within else (vector, max(near, rows))
        pairs = zip(sums[::2], sums[1::2] or sums, strict=True)
        sums, left = [even + odd for even, odd in (split(a, b, reach, unit) for a, b in pairs)], left // 2
    return sums


def _emit(real: type, abreast: int, sets: int, lag: int) -> str:
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    with code.function("kernel", POINTER) as (address,):
        step, width = StepView(address, _FIELDS), abreast * sets
        stride, rows, length = step["stride"], step["rows"], step.array("bounds")[len(_CHAINS)]
        wire = step.samples(0, kind) + (step.first(1) * stride - step.first(0) * step["elements"])
        sizes = sorted({max(size // sets, 1) for size in _sizes()}, reverse=True)
        for start, size in code.sweep(step.count(1), sizes):
            if size == sizes[0]:
                step.fetch_ahead(stride * (size * 4))
            with code.loop(0, rows, width) as row:
                weights = step.array("weights", kind) + row * length * vector
                sums = [[Variable(code.constant(0, kind, vector)) for _ in range(sets)] for _ in range(size)]
                _multiply(step, wire + start * stride, weights, sums, lag)
                y = step.samples(1, kind) + (start * rows + row)
                totals = _added_up([total.value for line in sums for total in line], abreast, y.size)
                with code.when(rows.equals(width)):
                    for k, total in enumerate(totals):
                        (y + k * vector).store(total, size * width - k * vector)
                with code.when(rows > width):
                    for n in range(size if sets > 1 else 0):
                        k, lane = divmod(n * sets, vector)
                        (y + rows * n).store(totals[k].shuffle(range(lane, lane + sets)))
    return str(code)


def _multiply(step: StepView, wire: Pointer, weights: Pointer, sums: list[list[Variable]], lag: int) -> None:
    """Add all the products to `sums`, which has a line for each output and a sum in that for each set."""
    code, bounds, stride = wire.code, step.array("bounds"), step["stride"]
    sets, vector = len(sums[0]), sums[0][0].value.lanes
    for number, (chain, gaps) in enumerate(_CHAINS):
        if chain > 1 and not lag:
            continue
        with code.loop(bounds[number], bounds[number + 1], chain) as term:
            x = wire + step.array("columns")[term]
            taps = [(weights + (term * sets + k) * vector).load(vector) for k in range(chain * sets)]
            places = sorted({n + k * lag for n in range(len(sums)) for k in range(chain)})
            for last, place in itertools.pairwise([0, *places]):
                x += stride * (place - last)  # stepping spares the registers of many offsets
                value = x.load(vector)
                for k, tap in enumerate(taps):
                    n = place - k // sets * lag  # the output for which this tap meets these samples
                    if not 0 <= n < len(sums):
                        continue
                    total = sums[n][k % sets]
                    if gaps and target().vector_bytes == 64:  # where a product can be masked for nothing
                        total.value = tap.differs(0).choose(tap.fma(value, total.value), total.value)
                    else:
                        total.value = tap.fma(tap.differs(0).choose(value, 0) if gaps else value, total.value)
