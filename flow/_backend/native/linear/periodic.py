"""The kernels of any finite linear map that no simpler kernel suits. The map reaches them as data.

`by_lanes`
    The vector runs across the outputs of one period, for maps made of diagonals, such as
    framers, windows and per-lane filters.
`by_periods`
    The vector runs across periods, after the input is split into its polyphase components.
    No product is wasted, whatever the rates.
`picks`
    The vector runs across the outputs of one period, whatever the map. It is for calls of a few
    periods, unless it is the cheapest anyway.
`by_rows`
    One output at a time, for what is left at either end of a call.

All four add the same products in the same order, so they agree to the bit, and none
multiplies by a zero weight, so a NaN goes only where it belongs.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from flow._backend.native.emit import transpose
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.linear import picks
from flow._backend.native.linear.weighted_sum import store_sums


class Form(NamedTuple):
    """How many rows `by_periods` computes together, and whether they form a band or read alike."""

    size: int
    banded: bool

    @property
    def runs(self) -> list[range]:
        """The rows at work along a band: they join one by one, then leave one by one."""
        return [range(max(0, k - self.size), min(k, self.size)) for k in range(1, 2 * self.size)]

    @property
    def lengths(self) -> tuple[int, ...]:
        """How many vectors of periods it may take at once; the first fills the registers."""
        if target().registers > 16:
            return (8, 4, 2, 1) if self.size < 4 else (4, 2, 1)
        return (6, 4, 2, 1) if self.size < 4 else (3, 2, 1)

    def __str__(self) -> str:
        return f"{self.size}_banded" if self.banded else str(self.size)


class Stencil(NamedTuple):
    """Diagonals that read the same lanes of several `periods`, so that `by_lanes` can share their loads."""

    periods: Sequence[int]
    gaps: bool = False  # whether some lanes have no weight

    def add(self, sums: list[Variable], x: Pointer, stride: Value, weights: Pointer) -> None:
        """Add its products to the sums of consecutive periods, which lie `stride` numbers apart in x."""
        vector = sums[0].value.lanes
        taps = {period: (weights + k * vector).load(vector) for k, period in enumerate(self.periods)}
        for row in range(len(sums) + self.periods[-1]):
            value = (x + stride * row).load(vector)
            for period, weight in taps.items():
                if 0 <= row - period < len(sums):
                    total = sums[row - period]
                    added = weight.fma(value, total.value)
                    total.value = weight.differs(0).choose(added, total.value) if self.gaps else added


STENCILS = (Stencil((0, 1, 2, 3)), Stencil((0, 2, 4, 6)), Stencil((0,)), Stencil((0,), gaps=True))
FORMS = (Form(4, False), Form(2, False), Form(1, False), Form(4, True), Form(2, True))
FIELDS = (
    *("up", "reads", "writes", "ports", "fewest"),
    *("row_starts", "row_terms", "row_weights"),
    *("chunk_count", "chunks", "chunk_terms", "chunk_weights"),
    *("picks", *picks.FIELDS),
    *("batch", "source_count", "sources", "targets"),
    *(f"{field}{form}" for form in FORMS for field in ("count", "groups", "runs", "terms", "weights")),
)


def lane_orders(vector: int) -> list[list[int]]:
    """How `by_lanes` may store a sum: as it is, reversed, or reversed in complex pairs."""
    lanes = list(range(vector))
    return [lanes, lanes[::-1], [lane ^ 1 for lane in lanes[::-1]]]


def _columns(table: Pointer, row: Value, count: int) -> list[Value]:
    """Load one row of a table that has `count` columns."""
    return [table[row * count + k] for k in range(count)]


def _sums(code: Code, kind: str, vector: int, count: int) -> list[Variable]:
    return [Variable(code.constant(0, kind, vector)) for _ in range(count)]


class _Emitter:
    """Writes the kernel's functions.

    Scratch memory starts with the address that each wire's sample 0 would have. After those come the
    addresses that the running function works from.
    """

    def __init__(self, real: type) -> None:
        self.code, self.real, self.kind, self.vector = Code(), real, kind_of(real), vector_lanes(real)

    def wire(self, step: StepView, port: Value, period: Value) -> tuple[Pointer, Value]:
        """Where a period starts on a wire, and the length of one."""
        stride = step.array("ports")[port * 2 + 1]
        return step.scratch.of(POINTER)[port].array(self.kind) + period * stride, stride

    def entry(self) -> None:
        """Hand the part periods at either end to `by_rows`, and the whole ones to the planned function."""
        code = self.code
        with code.function("kernel", POINTER) as (address,):
            step = StepView(address, FIELDS)
            reads, up = step["reads"], step["up"]
            first, count = step.first(reads), step.count(reads)
            with code.when(count.equals(0)):
                code.leave()
            with code.loop(0, reads + step["writes"]) as port:
                origin = step.samples(port, self.kind) + -(step.first(port) * step.array("ports")[port * 2])
                step.scratch.of(POINTER)[port] = origin.address
            start, stop = (first + up - 1) // up, (first + count) // up
            few = stop - start < step["fewest"]
            with code.when(few & (step["picks"].equals(0) | (stop <= start))):
                code.leave(code.call("by_rows", address, first, first + count))
            with code.when(first < start * up):
                code.call("by_rows", address, first, start * up)
            with code.when(stop * up < first + count):
                code.call("by_rows", address, stop * up, first + count)
            with code.when(few):
                code.leave(
                    code.call(step["picks"].to(POINTER), address, start, stop - start, 0, step["pick_count"])
                )
            with code.when(step["chunk_count"] > 0):
                code.leave(code.call("by_lanes", address, start, stop - start))
            with code.loop(start, stop, step["batch"]) as period:
                code.call("by_periods", address, period, (stop - period).minimum(step["batch"]))

    def by_rows(self) -> None:
        code, kind, vector = self.code, self.kind, self.vector
        with code.function("by_rows", POINTER, INT, INT) as (address, first, stop):
            step = StepView(address, FIELDS)
            reads, up, ports = step["reads"], step["up"], step.array("ports")
            terms, weights = step.array("row_terms"), step.array("row_weights", kind)
            wires = step.scratch.of(POINTER) + (reads + step["writes"])
            with code.loop(first // up, (stop + up - 1) // up) as period:
                with code.loop(0, reads) as port:
                    wires[port] = self.wire(step, port, period)[0].address
                low, high = -(period * up - first).minimum(0), (stop - period * up).minimum(up)
                rows_before = Variable(code.constant(0))
                with code.loop(reads, reads + step["writes"]) as port:
                    (y, rows), elements = self.wire(step, port, period), ports[port * 2]
                    starts = step.array("row_starts", "i32") + rows_before.value
                    row, end = Variable(low * elements), high * elements
                    chunks = (end + end.equals(rows).choose(code.constant(vector - 1), 0)) // vector
                    with code.repeat(lambda: row.value < end):
                        whole = (row.value % vector).equals(0) & (row.value // vector < chunks)
                        with code.when(whole & step["picks"].differs(0)):
                            code.call(
                                step["picks"].to(POINTER), address, period, 1, row.value // vector, chunks
                            )
                            row.value = chunks * vector
                        with code.when(row.value < end):
                            k, total = row.value, Variable(code.constant(0, kind))
                            with code.loop(starts[k].to(INT), starts[k + 1].to(INT)) as term:
                                read, column = _columns(terms, term, 2)
                                total.value = weights[term].fma(wires[read].array(kind)[column], total.value)
                            y[k], row.value = total.value, k + 1
                    rows_before.value += rows

    def by_lanes(self) -> None:
        code, kind, vector = self.code, self.kind, self.vector
        with code.function("by_lanes", POINTER, INT, INT) as (address, first, count):
            step = StepView(address, FIELDS)
            chunks, terms, weights = (
                step.array("chunks"),
                step.array("chunk_terms"),
                step.array("chunk_weights", kind),
            )
            reads, chunk_count, ports = step["reads"], step["chunk_count"], step.array("ports")
            wires = step.scratch.of(POINTER) + (reads + 1)
            for start, size in code.sweep(count, (8, 4, 1)):
                with code.loop(0, reads) as port:
                    wires[port] = self.wire(step, port, first + start)[0].address
                y, rows = self.wire(step, reads, first + start)
                with code.loop(0, chunk_count) as chunk:
                    *bounds, order = _columns(chunks, chunk, len(STENCILS) + 2)
                    sums = _sums(code, kind, vector, size)
                    step.fetch_ahead((bounds[-1] - bounds[0]) * size)
                    for stencil, (low, high) in zip(STENCILS, itertools.pairwise(bounds), strict=True):
                        with code.loop(low, high, len(stencil.periods)) as term:
                            read, column = _columns(terms, term, 2)
                            x, stride = wires[read].array(kind) + column, ports[read * 2 + 1]
                            stencil.add(sums, x, stride, weights + term * vector)
                    for k, lanes in enumerate(lane_orders(vector)[1:], 1):
                        with code.when(order.equals(k)):
                            for total in sums:
                                total.value = total.value.shuffle(lanes)
                    room = rows - chunk * vector
                    for condition, limit in (room >= vector, None), (room < vector, room):
                        with code.when(condition):
                            for k, total in enumerate(sums):
                                (y + (rows * k + chunk * vector)).store(total.value, limit)

    def by_periods(self) -> None:
        code, kind = self.code, self.kind
        with code.function("by_periods", POINTER, INT, INT) as (address, first, count):
            step = StepView(address, FIELDS)
            reads, writes, sources = step["reads"], step["writes"], step["source_count"]
            bases, scratch = step.scratch.of(POINTER) + (reads + writes), step.scratch.of(kind)
            # A wire with one number per period is used where it lies.
            with code.loop(0, sources) as source:
                read, column, columns, extra, place, pitch = _columns(step.array("sources"), source, 6)
                x, stride = self.wire(step, read, first)
                bases[source] = stride.equals(1).choose((x + column).address, (scratch + place).address)
                with code.when(stride > 1):
                    code.call("gather", x + column, stride, columns, count + extra, scratch + place, pitch)
            with code.loop(0, writes) as write:
                place, _ = _columns(step.array("targets"), write, 2)
                y, rows = self.wire(step, reads + write, first)
                bases[sources + write] = rows.equals(1).choose(y.address, (scratch + place).address)
            for form in FORMS:
                with code.when(step[f"count{form}"] > 0):
                    code.call(f"multiply{form}", address, bases, count)
            with code.loop(0, writes) as write:
                place, pitch = _columns(step.array("targets"), write, 2)
                y, rows = self.wire(step, reads + write, first)
                with code.when(rows > 1):
                    code.call("scatter", y, rows, rows, count, scratch + place, pitch)

    def multiply(self, form: Form) -> None:
        """Define the function that computes all groups of rows of one form, for `by_periods`."""
        code, kind, vector, size = self.code, self.kind, self.vector, form.size
        with code.function(f"multiply{form}", POINTER, POINTER, INT) as (address, table, count):
            step, bases = StepView(address, FIELDS), table.array(POINTER)
            groups, runs, group_count = (
                step.array(f"groups{form}"),
                step.array(f"runs{form}"),
                step[f"count{form}"],
            )
            terms, weights = step.array(f"terms{form}", "i32"), step.array(f"weights{form}", kind)

            def add(low: Value, high: Value, at: Value, sums: dict[int, list[Variable]]) -> None:
                with code.loop(low, high) as term:
                    source, offset = (value.to(INT) for value in _columns(terms, term, 2))
                    x, length = bases[source].array(kind) + (at + offset), len(next(iter(sums.values())))
                    # Whichever are fewer, samples or weights, stay in registers while the others pass.
                    value = functools.cache(lambda k: (x + k * vector).load(vector))
                    weight = functools.cache(lambda row: weights[term * size + row].spread(vector))
                    pairs = sorted(itertools.product(sums, range(length)))
                    if length > size:
                        pairs.sort(key=lambda pair: pair[1])
                    for row, k in pairs:
                        sums[row][k].value = weight(row).fma(value(k), sums[row][k].value)

            for start, length in code.sweep((count + (vector - 1)) // vector, form.lengths):
                at = start * vector
                with code.loop(0, group_count) as group:
                    first, stop, *places = _columns(groups, group, 2 + 2 * size)
                    sums = {row: _sums(code, kind, vector, length) for row in range(size)}
                    step.fetch_ahead(
                        (runs[stop] - runs[first] if form.banded else stop - first) * (size * length)
                    )
                    if not form.banded:
                        add(first, stop, at, sums)
                    else:
                        with code.loop(first, stop, len(form.runs)) as run:
                            for k, rows in enumerate(form.runs):
                                add(runs[run + k], runs[run + (k + 1)], at, {row: sums[row] for row in rows})
                    for totals, base, offset in zip(sums.values(), places[::2], places[1::2], strict=True):
                        store_sums(bases[base].array(kind) + (at + offset), totals, count - at)


def emit_periodic(real: type) -> str:
    emitter = _Emitter(real)
    emitter.entry()
    emitter.by_rows()
    emitter.by_lanes()
    emitter.by_periods()
    for form in FORMS:
        emitter.multiply(form)
    transpose.define(emitter.code, "gather", real, True)
    transpose.define(emitter.code, "scatter", real, False)
    return str(emitter.code)
