"""Lay a linear map out as data for the kernels in this folder, choosing the cheapest."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Linear, Pattern, Terms, WeightedSum, by_pattern, ranges
from flow._backend.native.emit.step import ALIGNMENT, Kernel, aligned, pack
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.linear import picks
from flow._backend.native.linear.dense import dense_kernel
from flow._backend.native.linear.dot_products import dot_kernel
from flow._backend.native.linear.periodic import FIELDS, FORMS, STENCILS, emit_periodic, lane_orders
from flow._backend.native.linear.row_groups import row_groups
from flow._backend.native.linear.small_blocks import small_blocks_kernel
from flow._backend.native.linear.weighted_sum import along_wire_kernel, diagonal_kernel
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import ceil_div
from flow._ir.fused import DecimatedSum
from flow._ir.net import Node, matrix

_LONG = 24  # terms per output from which loads, not passes over memory, bound the speed
_GAP = 64  # periods of unused history past which two stretches of a wire are gathered apart
_SCRATCH = 20 << 10  # bytes that a batch of periods should fit in
_MOST_SCRATCH = 16 << 20  # bytes, past which the vector does not run across periods
_NEVER = 1 << 62  # more periods than any call has
_PASTS_IN_TILE = 4  # so that the input of a sum over time can be read where it lies
# Costs, in multiplications.
_TRANSPOSE_COST = 2.5  # of moving one number
_DIAGONAL_COST = 1.25  # of one diagonal, with its load
_GROUPED_COST = 0.6  # of a product whose load is shared by a group of rows


class _Plan(NamedTuple):
    """One way to compute a map: the `fields` of the kernel's data, and what it needs."""

    fields: dict[str, Any]
    cost: float  # vector operations per period
    about: str  # what the vector runs across: "periods", "lanes", "rows" or "scalar"
    periods: int = 1  # per efficient call
    scratch: int = 0
    margin: int = 0
    order: Array | slice = slice(None)  # in which the terms are added


def sum_kernel(node: Node[WeightedSum], real: type) -> Kernel:
    parts, (y,), reads = node.item.parts, node.writes, len(node.inputs)
    shared = all(isinstance(part.weight, float) for part in parts) and all(x == y for x in node.reads)
    if not shared:
        return linear_kernel(matrix(node), real)
    diagonals = np.array([(read, -lag * y.elements) for read, lag, weight in parts if weight], np.int64)
    weights = np.array([part.weight for part in parts if part.weight])
    return along_wire_kernel(diagonals, weights, y.elements, np.full((reads, 2), y.elements), real)


def decimated_sum_kernel(node: Node[DecimatedSum], real: type) -> Kernel:
    op = node.item
    kernel = lanewise_kernel(op.one_lane(), node.writes[0].elements, real)
    return kernel._replace(batch=_PASTS_IN_TILE * ceil_div(len(op.lags), op.down))


def lanewise_kernel(terms: Terms, elements: int, real: type) -> Kernel:
    """The kernel that applies the map of one real number, which may decimate, to so many side by side."""
    terms, (down,) = terms.select(terms.weight != 0), terms.down
    diagonals = np.column_stack([terms.read, terms.column * elements])
    ports = np.array([[elements, elements * down]])
    return along_wire_kernel(diagonals, terms.weight, elements, ports, real, up=1 if down > 1 else 0)


def matrix_kernel(node: Node[Linear], real: type) -> Kernel:
    # A map of words is never tuned in place, so it can afford code of its own.
    on_words = node.outputs[0].format.exact and real is np.float64
    own = small_blocks_kernel(node.item.matrix, real) if on_words else None
    return own or linear_kernel(node.item.matrix, real)


def linear_kernel(terms: Terms, real: type) -> Kernel:
    """The kernel of any map."""
    if dense := dense_kernel(terms, real):
        return dense
    terms = terms.merged()
    # Terms are numbered from 1, so that 0 can stand for no weight.
    table: Array = np.concatenate([[0], terms.weight]).astype(real)
    with_zeros = terms
    if not table[1:].all():
        terms, table = terms.select(table[1:] != 0), np.concatenate([table[:1], table[table != 0]])
    if along_wire := diagonal_kernel(terms, real):
        return along_wire
    # Which weights are zero decides among the other kernels. Compile them all now, so that no retune has to.
    compile_emitted(emit_periodic, real)
    if terms.rows > 2:
        compile_emitted(picks.emit, real, FIELDS)
    if with_zeros is not terms:
        dot_kernel(with_zeros.weighted(np.ones(len(with_zeros.row))), real)
    if dots := dot_kernel(terms, real):
        return dots
    kernel, fields = _laid_out(terms.pattern, real)
    filled = {name: table[value] if "weights" in name else value for name, value in fields.items()}
    return kernel._replace(data=pack(FIELDS, **filled))


@by_pattern
def _laid_out(pattern: Pattern, real: type) -> tuple[Kernel, dict[str, Any]]:
    """Return a kernel without data, and its fields, in which each weight is the number of its term."""
    terms = pattern.terms.weighted(np.arange(1, len(pattern.terms.row) + 1))
    if terms.up == 1 and terms.rows == terms.out_elements[0] <= 2 and len(terms.row) >= _LONG * terms.rows:
        # Over a longer period, successive outputs of a filter can share their loads.
        overlap = len(terms.row) / terms.rows / sum(terms.down)
        terms = terms.repeated(4 if overlap >= 6 else 2 if overlap >= 2 else 1)
    vector, reads, writes = vector_lanes(real), len(terms.down), len(terms.out_elements)
    starts = np.searchsorted(terms.row, np.arange(terms.rows + 1))
    head = aligned(16 * (reads + writes))
    plan = _by_periods(terms, starts, real, head)
    across = writes == 1 and terms.rows > 2
    if across and (lanes := _by_lanes(terms, real, plan.cost)):
        plan = lanes
    elif plan.scratch > _MOST_SCRATCH:
        plan = _Plan({"fewest": _NEVER}, len(terms.row), "scalar")
    fewest_picks = (picks.step_cost() * len(terms.row) + terms.rows) / vector  # if every lane were at work
    if across and plan.cost > (fewest_picks if plan.about == "lanes" else 0):
        plan = _with_picks(terms, real, plan)
    ports = [
        *zip(terms.in_elements, terms.strides, strict=True),
        *((n, n * terms.up) for n in terms.out_elements),
    ]
    fields = plan.fields | {
        "up": terms.up,
        "reads": reads,
        "writes": writes,
        "ports": np.array(ports, np.int64),
        "row_starts": starts.astype(np.int32),
        "row_terms": np.column_stack([terms.read, terms.column])[plan.order],
        "row_weights": terms.weight[plan.order],
    }
    ratio = Fraction(terms.up, terms.down[0])
    about = f"polyphase ×{ratio}, {len(terms.row) / terms.rows:.3g} products per output"
    return Kernel(
        compile_emitted(emit_periodic, real),
        scratch=max(head, plan.scratch),
        batch=plan.periods * terms.up,
        about=f"{about}, {vector} {plan.about} at a time",
        margin=plan.margin + 2 * ALIGNMENT,
    ), fields


def _with_picks(terms: Terms, real: type, plan: _Plan) -> _Plan:
    """Hand short calls to `picks`, or all calls if that is cheaper."""
    fields = picks.plan(terms, real) if len(terms.row) else None
    if fields is None:
        return plan
    vector, steps = vector_lanes(real), len(fields["pick_loads"])
    cost = picks.step_cost() * steps + fields["pick_count"]
    if cost > plan.cost and plan.about == "lanes":  # which adds the terms in another order
        return plan
    fields["picks"] = compile_emitted(picks.emit, real, FIELDS)
    if cost <= plan.cost or plan.about == "scalar":
        return _Plan(fields | {"fewest": _NEVER}, cost, "rows", periods=4)
    # Short of a whole vector, periods are transposed a number at a time and multiplied at full cost.
    moved = terms.rows + int(terms.strides.sum())
    fewest = min(vector * plan.cost / max(1.5 * cost - moved, 1), vector)
    return plan._replace(fields=plan.fields | fields | {"fewest": max(int(fewest), 2)})


def _by_lanes(terms: Terms, real: type, budget: float) -> _Plan | None:
    """Cut a period into vector-sized chunks of rows, and each chunk into diagonals.

    Return None if that costs more than `budget`.
    """
    vector = vector_lanes(real)
    chunks = ceil_div(terms.rows, vector)
    if len(terms.row) / vector + chunks > budget:
        return None
    chunk, row = np.divmod(terms.row, vector)
    low = int(terms.column.min(initial=0)) - vector
    span = int(terms.column.max(initial=0)) - low + 1
    if chunks * len(terms.down) * span >= 1 << 62:
        return None
    place = (chunk * len(terms.down) + terms.read) * span + terms.column - low
    # Each chunk takes the order of lanes that gives it the fewest diagonals.
    lanes = np.array(lane_orders(vector))[:, row]
    counts = np.array(
        [np.bincount(_distinct(place - lane) // (span * len(terms.down)), minlength=chunks) for lane in lanes]
    )
    order, sizes = counts.argmin(axis=0), counts.min(axis=0)
    cost = _DIAGONAL_COST * sizes.sum() + chunks
    if cost > budget:
        return None
    lane = lanes[order[chunk], np.arange(len(row))]
    diagonals, which = np.unique(place - lane, return_inverse=True)
    owner, read = np.divmod(diagonals // span, len(terms.down))
    full = np.bincount(which) == np.minimum(terms.rows - vector * owner, vector)
    kind, leader = _stencils(diagonals, full, terms.strides[read], span)
    turns = np.lexsort((diagonals, leader, kind, owner))
    turn = np.argsort(turns)[which]
    weights = np.zeros((len(diagonals), vector), np.int32)
    weights[turn, lane] = terms.weight
    edges = np.arange(chunks)[:, None] * len(STENCILS) + np.arange(len(STENCILS) + 1)
    bounds = np.searchsorted((owner * len(STENCILS) + kind)[turns], edges)
    fields = {
        "fewest": 1,
        "chunk_count": chunks,
        "chunks": np.column_stack([bounds, order]),
        "chunk_terms": np.column_stack([read, diagonals % span + low])[turns],
        "chunk_weights": weights,
    }
    return _Plan(fields, cost, "lanes", periods=8, order=np.lexsort((turn, terms.row)))


def _distinct(numbers: Array) -> Array:
    """`np.unique` by sorting. Newer releases of NumPy hash instead, which is far slower on millions."""
    ordered = np.sort(numbers)
    return np.concatenate([ordered[:1], ordered[1:][np.diff(ordered) != 0]])


def _stencils(diagonals: Array, full: Array, stride: Array, span: int) -> tuple[Array, Array]:
    """For each diagonal, the number of its stencil and the first diagonal in that."""
    kind, leader = np.full(len(diagonals), len(STENCILS) - 1), np.arange(len(diagonals))
    for number, (periods, _) in enumerate(STENCILS[:-1]):
        free = np.flatnonzero(full & (kind > number))
        step = stride[free] * (periods[1] if len(periods) > 1 else 0)
        line, column = np.divmod(diagonals[free], span)
        order = np.lexsort((column, column % np.maximum(step, 1), line))
        free, step, line, column = free[order], step[order], line[order], column[order]
        # Cut them into chains of evenly spaced diagonals, and each chain into whole stencils.
        first = (np.diff(line, prepend=-1) != 0) | (np.diff(column, prepend=0) != step)
        chain = np.cumsum(first) - 1
        place = np.arange(len(free)) - np.flatnonzero(first)[chain]
        taken = np.flatnonzero(place < np.bincount(chain)[chain] // len(periods) * len(periods))
        kind[free[taken]], leader[free[taken]] = number, free[taken - place[taken] % len(periods)]
    return kind, leader


def _by_periods(terms: Terms, starts: Array, real: type, head: int) -> _Plan:
    """Plan to run the vector across periods. The first `head` bytes of scratch are in use already."""
    vector, size = vector_lanes(real), np.dtype(real).itemsize
    sources, source, column, shift = _sources(terms)
    read, _, columns, extra = sources.T
    strides = terms.strides[read]
    gathered = np.where(strides > 1, columns, 0)  # a wire with one number per period is used where it lies
    rows = np.array(terms.out_elements) * terms.up
    moved = int(gathered.sum() + rows[rows > 1].sum())
    least, block = FORMS[0].lengths[0], max(form.lengths[0] for form in FORMS)
    batch = vector * max(min(_SCRATCH // (max(moved, 1) * size * vector), 256) // block * block, least)
    if moved * batch * size > 16 * _SCRATCH:
        batch = vector
    # An odd number of vectors from column to column spreads them over the cache.
    pitch = (ceil_div(batch + extra, vector) | 1) * vector
    out_pitch = (batch // vector | 1) * vector
    sizes = np.concatenate([gathered * pitch, np.where(rows > 1, rows, 0) * out_pitch])
    places = (head + aligned(8 * len(sources))) // size + np.cumsum(sizes) - sizes
    scratch = int(places[-1] + sizes[-1]) * size
    cost = _TRANSPOSE_COST * moved + terms.rows
    if scratch > _MOST_SCRATCH:  # it will not be used, so spare the work of grouping so many rows
        return _Plan({}, (cost + len(terms.row)) / vector, "periods", scratch=scratch)
    fields: dict[str, Any] = {
        "fewest": 3,
        "batch": batch,
        "source_count": len(sources),
        "sources": np.column_stack([sources, places[: len(sources)], pitch]),
        "targets": np.column_stack([places[len(sources) :], np.full(len(rows), out_pitch)]),
    }
    addresses = np.column_stack([source, column * pitch[source] + shift]).astype(np.int32)
    write = np.repeat(np.arange(len(rows)), rows)
    targets = np.column_stack([len(sources) + write, ranges(np.zeros_like(rows), rows) * out_pitch])
    for form, group in row_groups(terms, starts).items():
        places = targets[group.members].reshape(-1, 2 * form.size)
        fields[f"count{form}"], fields[f"groups{form}"] = (
            len(places),
            np.column_stack([group.bounds, places]),
        )
        fields[f"runs{form}"], fields[f"terms{form}"] = group.runs, addresses[group.terms]
        fields[f"weights{form}"] = group.weights
        cost += group.weights.size * (1 if form.size == 1 else _GROUPED_COST)
    margin = int(columns[extra > 0].max(initial=0)) * size
    return _Plan(fields, cost / vector, "periods", min(batch, block * vector), scratch, margin)


def _sources(terms: Terms) -> tuple[Array, Array, Array, Array]:
    """The stretches of input to gather, as rows of (read, first column, columns, extra periods).

    Also gives, for each term, its stretch, its column there and its shift in periods.
    """
    order = np.lexsort((terms.column, terms.read))
    read, column = terms.read[order], terms.column[order]
    new = np.ones(len(read), bool)
    new[1:] = (read[1:] != read[:-1]) | (np.diff(column) > _GAP * terms.strides[read[1:]])
    firsts = np.flatnonzero(new)
    which = np.cumsum(new) - 1
    stride = terms.strides[read[firsts]]
    newest = np.maximum.reduceat(column, firsts) if len(firsts) else firsts
    span = newest - column[firsts] + 1
    # A stretch not much longer than a period is taken whole, so that no load is shifted.
    window = np.where((span <= stride + stride // 4) & (stride > 1), span, stride)
    back, from_end = np.divmod(newest[which] - column, window[which])
    extra = (span - 1) // window
    columns = np.maximum.reduceat(from_end, firsts) + 1 if len(firsts) else firsts
    sources = np.column_stack([read[firsts], newest - extra * stride - columns + 1, columns, extra])
    unsorted = np.empty((3, len(read)), np.int64)
    unsorted[:, order] = which, columns[which] - 1 - from_end, extra[which] - back
    return sources, unsorted[0], unsorted[1], unsorted[2]
