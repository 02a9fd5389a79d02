"""The kernel of a very large matrix with few zeros. It keeps nothing but the weights.

The other kernels keep where each term reads, and planning them takes about 200 bytes a term. Here the
vector runs across the rows. A panel of rows stays in the cache while it meets every sample of the call.
Each row adds its terms in the order of their columns, however many samples there are.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Terms
from flow._backend.native.emit.code import POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import ceil_div

_FEWEST_TERMS = 1 << 23  # from here on, planning another kernel would take gigabytes
_PANEL = 2  # vectors of rows that are summed at once
_BATCH = 64  # samples in a call, enough to spread the cost of fetching the weights
_FIELDS = ("rows", "columns", "oldest", "stride", "elements", "has_zeros", "weights")


def dense_kernel(terms: Terms, real: type) -> Kernel | None:
    """The kernel of a map, if this one suits it."""
    if len(terms.row) < _FEWEST_TERMS or terms.up > 1 or len(terms.down) > 1 or len(terms.out_elements) > 1:
        return None
    height, oldest = _PANEL * vector_lanes(real), int(terms.column.min())
    columns = int(terms.column.max()) - oldest + 1
    if terms.rows < height or 2 * len(terms.row) < terms.rows * columns:
        return None
    weights: Array = np.zeros(ceil_div(terms.rows, height) * columns * height, real)
    for piece in terms.pieces():
        panel, row = np.divmod(piece.row, height)
        np.add.at(
            weights, (panel * columns + piece.column - oldest) * height + row, piece.weight.astype(real)
        )
    data = pack(
        _FIELDS,
        rows=terms.rows,
        columns=columns,
        oldest=oldest,
        stride=terms.strides[0],
        elements=terms.in_elements[0],
        has_zeros=int(np.count_nonzero(weights) < terms.rows * columns),
        weights=weights,
    )
    about = f"dense matrix, {columns} products per output, {height} rows at a time"
    return Kernel(compile_emitted(_emit, real), data, batch=_BATCH, about=about)


def _emit(real: type) -> str:
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    at_once = (8, 4, 1) if target().registers > 16 else (4, 1)  # samples
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        rows, stride, has_zeros = step["rows"], step["stride"], step["has_zeros"].differs(0)
        x = step.samples(0, kind) + (
            step.first(1) * stride - step.first(0) * step["elements"] + step["oldest"]
        )
        with code.loop(0, rows, _PANEL * vector) as row:
            weights = step.array("weights", kind) + row * step["columns"]
            for start, count in code.sweep(step.count(1), at_once):
                sums = [
                    [Variable(code.constant(0, kind, vector)) for _ in range(_PANEL)] for _ in range(count)
                ]
                inputs = [x + (start + n) * stride for n in range(count)]
                for condition, masked in (has_zeros, True), (~has_zeros, False):
                    with code.when(condition):
                        _multiply(weights, inputs, step["columns"], sums, masked)
                for n, totals in enumerate(sums):
                    y = step.samples(1, kind) + ((start + n) * rows + row)
                    for k, total in enumerate(totals):
                        (y + k * vector).store(total.value, rows - row - k * vector)
    return str(code)


def _multiply(
    weights: Pointer, inputs: list[Pointer], columns: Value, sums: list[list[Variable]], masked: bool
) -> None:
    """Add a panel's products to the `sums` of each sample. If `masked`, a zero weight blocks a NaN."""
    vector = sums[0][0].value.lanes
    with weights.code.loop(0, columns) as column:
        factors = [(weights + (column * _PANEL + k) * vector).load(vector) for k in range(_PANEL)]
        for x, totals in zip(inputs, sums, strict=True):
            value = x[column].spread(vector)
            for factor, total in zip(factors, totals, strict=True):
                added = factor.fma(value, total.value)
                total.value = factor.differs(0).choose(added, total.value) if masked else added
