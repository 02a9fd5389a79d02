"""The kernel of a table look-up."""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Table, is_any_order
from flow._backend.native.emit.code import INT, POINTER, Code, Value, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.net import Node

_FAULTS = ("an index is not a row of its table", "its indices came in an illegal order")
_FIELDS = ("rows", "width", "stride", "ordered", "follows", "table")


def table_kernel(node: Node[Table], real: type) -> Kernel:
    op, ordered = node.item, not is_any_order(node.item.follows)
    with np.errstate(over="ignore"):
        table: Array = np.ascontiguousarray(op.rows).view(float).astype(real)
    data = pack(
        _FIELDS,
        rows=len(op.rows),
        width=node.writes[0].elements,
        stride=node.reads[0].elements,
        ordered=int(ordered),
        follows=np.array(op.follows if ordered else [], np.int64),
        table=table,
    )
    return Kernel(compile_emitted(_emit, real), data, about="table look-up", faults=_FAULTS)


def _emit(real: type) -> str:
    code, kind = Code(), kind_of(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        x, y, count = step.samples(0, kind), step.samples(1, kind), step.count(1)
        rows, width, stride, table = step["rows"], step["width"], step["stride"], step.array("table", kind)

        def row_of(index: Value) -> Value:
            """Convert some indices to integers, and leave with a fault unless each is a row."""
            is_row = (index >= 0) & (index < rows.to(kind)) & index.apply("floor").equals(index)
            with code.when((~is_row).any(), rarely=True):
                code.leave(1)
            return index.cast("fptosi", INT)

        with code.when(step["ordered"] > 0), code.loop(0, count) as t:
            before, now = row_of(x[(t - 1) * stride]), row_of(x[t * stride])
            is_refused = step.array("follows")[before * rows + now].equals(0)
            with code.when(is_refused & (step.first(1) + t > 0), rarely=True):
                code.leave(2)
        for numbers in 1, 2:  # in a row of one real or complex value, as the table of an oscillator has
            with code.when(width.equals(numbers) & stride.equals(1)):
                for t, size in code.sweep(count, (vector_lanes(real), 1)):
                    found = row_of((x + t).load(size if size > 1 else 0)) * numbers
                    for k in range(size):
                        value = (table + found.lane(k)).load(numbers if numbers > 1 else 0)
                        (y + (t + k) * numbers).store(value)
                code.leave()
        with code.loop(0, count) as t:
            row = table + row_of(x[t * stride]) * width
            for j, size in code.sweep(width, (vector_lanes(real), 1)):
                (y + (t * width + j)).store((row + j).load(size if size > 1 else 0))
    return str(code)
