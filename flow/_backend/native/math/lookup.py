"""The kernel of a table look-up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blocks.model import Table
from flow._backend.native.emit.step import Kernel
from flow._backend.native.runtime.jit import compile_numba
from flow._ir.net import Node

_FAULTS = ("an index is not a row of its table", "its indices came in an illegal order")
# The data: the rows, the width of one and the numbers in an input sample; then `follows`; then the table.
_HEADER_BYTES = 3 * 8


def table_kernel(node: Node[Table], real: type) -> Kernel:
    op = node.item
    rows = np.ascontiguousarray(op.rows).view(float).reshape(len(op.rows), -1)
    header = np.array([*rows.shape, node.reads[0].elements, *op.follows.ravel()], np.int64)
    data = header.tobytes() + rows.tobytes()
    return Kernel(compile_numba(_lookup, real), data, about="table look-up", faults=_FAULTS)


def _lookup(real: type) -> Callable[[int], int]:
    from flow._backend.native.runtime.numba_access import array, count, data, first, samples

    size = np.dtype(real).itemsize

    def kernel(step: int) -> int:
        rows, width, stride = array(data(step), 3, np.int64)
        follows = array(data(step) + _HEADER_BYTES, (rows, rows), np.int64)
        table = array(data(step) + _HEADER_BYTES + 8 * rows * rows, (rows, width), np.float64)
        n = count(step, 1)
        x = array(samples(step, 0) - stride * size, (n + 1, stride), real)
        y = array(samples(step, 1), (n, width), real)
        for t in range(n):
            before, now = x[t, 0], x[t + 1, 0]
            if not (0 <= now < rows and now == int(now) and 0 <= before < rows):
                return 1
            if first(step, 1) + t > 0 and not follows[int(before), int(now)]:
                return 2
            for j in range(width):
                y[t, j] = table[int(now), j]
        return 0

    return kernel
