"""A linear map with the vector across its rows, each of which picks its own lane of what is loaded.

Unlike diagonals this suits dense matrices and folds, and unlike vectors across periods it needs only
one period to fill them. Each row still adds its terms in their own order.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from blocks.model import Terms
from flow._backend.native.emit.code import INT, POINTER, Code, Value, Variable, kind_of
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._integers import ceil_div

FIELDS = ("pick_count", "pick_bounds", "pick_loads", "pick_lanes", "pick_weights")
_LEAST_FILL = 2.5  # rows at work in the average step, below which one row at a time is as quick


def step_cost() -> float:
    """The cost of one step, in vector multiplications. Older processors are slow to move lanes about."""
    return {64: 2.0, 32: 3.0}.get(target().vector_bytes, 6.0)


def plan(terms: Terms, real: type) -> dict[str, Any] | None:
    """The fields of a merged map of one output, or None if it has too little for a vector to do.

    The columns that a chunk of rows reads are cut into windows a vector long. Each window takes as
    many steps as the most terms that a row has in it.
    """
    vector = vector_lanes(real)
    chunk, lane = np.divmod(terms.row, vector)
    order = np.lexsort((terms.column, terms.read, chunk))
    line, column = (chunk * len(terms.down) + terms.read)[order], terms.column[order]
    apart = (np.diff(line, prepend=-1) != 0) | (np.diff(column, prepend=0) >= vector)
    start = column - (column - column[apart][np.cumsum(apart) - 1]) % vector
    new = apart | (np.diff(start, prepend=0) != 0)
    window = np.empty_like(order)
    window[order] = np.cumsum(new) - 1
    first = (np.diff(terms.row, prepend=-1) != 0) | (np.diff(window, prepend=-1) != 0)
    rank = np.arange(len(first)) - np.flatnonzero(first)[np.cumsum(first) - 1]
    steps = np.maximum.reduceat(rank[order], np.flatnonzero(new)) + 1
    if _LEAST_FILL * steps.sum() > len(order):
        return None
    step, (owner, read) = (np.cumsum(steps) - steps)[window] + rank, np.divmod(line[new], len(terms.down))
    lanes, weights = np.zeros((2, steps.sum(), vector), np.int32)
    lanes[step, lane], weights[step, lane] = terms.column - start[new][window], terms.weight
    chunks = ceil_div(terms.rows, vector)
    return {
        "pick_count": chunks,
        "pick_bounds": np.searchsorted(owner.repeat(steps), np.arange(chunks + 1)),
        "pick_loads": np.column_stack([read, start[new]]).repeat(steps, axis=0),
        "pick_lanes": lanes,
        "pick_weights": weights,
    }


def _picked(value: Value, lanes: Value) -> Value:
    """Pick lanes by indices known only at run time. LLVM makes one instruction of it where it can."""
    result = value
    for k in range(value.lanes):
        result = result.with_lane(k, value.code.emit(f"extractelement {value}, {lanes.lane(k)}", value.kind))
    return result


def emit(real: type, fields: tuple[str, ...]) -> str:
    """Compute the chunks from `low` to `high` of `count` periods. `periodic` calls it, with its scratch."""
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    with code.function("kernel", POINTER, INT, INT, INT, INT) as (address, first, count, low, high):
        step = StepView(address, fields)
        reads, ports, origins = step["reads"], step.array("ports"), step.scratch.of(POINTER)
        bounds, loads, rows = step.array("pick_bounds"), step.array("pick_loads"), ports[reads * 2 + 1]
        lanes, weights = step.array("pick_lanes", "i32"), step.array("pick_weights", kind)
        for start, size in code.sweep(count, (4, 1)):
            period = first + start
            y = origins[reads].array(kind) + period * rows
            with code.loop(low, high) as chunk:
                sums = [Variable(code.constant(0, kind, vector)) for _ in range(size)]
                with code.loop(bounds[chunk], bounds[chunk + 1]) as turn:
                    read, column = loads[turn * 2], loads[turn * 2 + 1]
                    stride = ports[read * 2 + 1]
                    x = origins[read].array(kind) + (period * stride + column)
                    which, weight = ((table + turn * vector).load(vector) for table in (lanes, weights))
                    for k, total in enumerate(sums):
                        added = weight.fma(_picked((x + stride * k).load(vector), which), total.value)
                        total.value = weight.differs(0).choose(added, total.value)
                room = rows - chunk * vector
                for condition, limit in (room >= vector, None), (room < vector, room):
                    with code.when(condition):
                        for k, total in enumerate(sums):
                            (y + (rows * k + chunk * vector)).store(total.value, limit)
    return str(code)
