"""The kernel of a table look-up."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blocks.model import Table, is_any_order
from flow._backend.native.emit.step import Kernel
from flow._backend.native.runtime.jit import compile_numba
from flow._ir.net import Node

_FAULTS = ("an index is not a row of its table", "its indices came in an illegal order")
# The data: the rows, the width of one, the numbers in an input sample and the rows of `follows`, which has
# none if any order will do; then `follows`; then the table.
_HEADER_BYTES = 4 * 8


def table_kernel(node: Node[Table], real: type) -> Kernel:
    op = node.item
    rows = np.ascontiguousarray(op.rows).view(float).reshape(len(op.rows), -1)
    follows = np.zeros(0) if is_any_order(op.follows) else op.follows
    header = np.array([*rows.shape, node.reads[0].elements, len(follows)], np.int64)
    data = header.tobytes() + follows.astype(np.int64).tobytes() + rows.tobytes()
    return Kernel(compile_numba(_lookup, real), data, about="table look-up", faults=_FAULTS)


def _lookup(real: type) -> Callable[[int], int]:
    from flow._backend.native.runtime.numba_access import array, count, data, first, samples

    size = np.dtype(real).itemsize

    def kernel(step: int) -> int:
        rows, width, stride, ordered = array(data(step), 4, np.int64)
        follows = array(data(step) + _HEADER_BYTES, (ordered, ordered), np.int64)
        table = array(data(step) + _HEADER_BYTES + 8 * ordered * ordered, (rows, width), np.float64)
        n = count(step, 1)
        x = array(samples(step, 0) - stride * size, (n + 1, stride), real)
        y = array(samples(step, 1), (n, width), real)
        for t in range(n):
            before, now = x[t, 0], x[t + 1, 0]
            if not (0 <= now < rows and now == int(now) and 0 <= before < rows):
                return 1
            if ordered and first(step, 1) + t > 0 and not follows[int(before), int(now)]:
                return 2
            for j in range(width):
                y[t, j] = table[int(now), j]
        return 0

    return kernel
