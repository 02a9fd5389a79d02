"""Run a tunable map on the kernel of a fixed one.

That kernel is planned with each weight's number in place of its value, which shows where its data holds
each. The first call after a retune writes the new weights there. During a ramp the kernel runs twice,
since the output is the map with the final weights, plus the map with their slopes for each sample to go.

A kernel that was planned without zeros may let a NaN through a weight that has become zero. If there are
such weights, each output that is not finite is summed again, term by term.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Terms
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import DATA, MEMORY, PORTS, SCRATCH, Kernel, aligned, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.linear.plan import linear_kernel
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import ceil_div, round_up
from flow._ir.fused import TunedLinear
from flow._ir.net import Node

_FIELDS = (
    *("control", "editions", "size", "pace", "reads", "up", "elements", "kernel", "memory", "piece"),
    *("seen", "has_zeros", "inner", "inner_bytes", "edition_word", "lent", "slopes"),
    *("weight_count", "weights", "runs", "places", "slot_count", "slots", "inputs", "starts", "terms"),
)
_WEIGHTS, _SLOPES = 0, 1  # the two sides of a ramp; each has its own edition, and its own copy of the data
_PIECE = 4096  # numbers, at least, whose slopes are worked out at a time


class _Numbered(NamedTuple):
    """A merged map whose weights are their own numbers, from 1, and how each is made.

    Weight k + 1 is the sum of the block's weights at `places[runs[k]:runs[k + 1]]`.
    """

    terms: Terms
    runs: Array
    places: Array


def tuned_linear_kernel(node: Node[TunedLinear], real: type) -> Kernel:
    return retunable(node.item, linear_kernel, real)


def retunable(
    op: TunedLinear, plan: Callable[[Terms, type], Kernel], real: type, edition_word: int = -1
) -> Kernel:
    """Wrap the kernel that `plan` gives for a fixed map. That must copy weights, and not compute with them.

    If it needs to know when they change, `edition_word` says where in its data to tell it.
    """
    terms, runs, places = _numbered(op)
    inner = plan(terms, real)
    # The numbers that change sign with the weights are the weights.
    data: Array = np.frombuffer(inner.data, real)
    negated = plan(terms.weighted(-terms.weight), real).data
    bits = f"u{data.itemsize}"
    slots = np.flatnonzero(data.view(bits) != np.frombuffer(negated, bits))
    elements, lent = terms.out_elements[0], aligned(8 * (PORTS + 2 * len(terms.down) + 2))
    piece, slopes = round_up(ceil_div(_PIECE, elements), inner.batch), lent + aligned(inner.scratch)
    packed = pack(
        _FIELDS,
        control=op.drawn.control.ctypes.data,
        editions=op.drawn.editions.ctypes.data,
        size=len(op.drawn.control) // 2,
        pace=op.pace,
        reads=len(terms.down),
        up=terms.up,
        elements=elements,
        kernel=inner.address,
        memory=aligned(inner.memory),
        piece=piece,
        seen=np.zeros(2, np.int64),
        inner=np.tile(data, 2),
        inner_bytes=data.nbytes,
        edition_word=edition_word,
        lent=lent,
        slopes=slopes,
        weight_count=len(runs) - 1,
        weights=np.zeros((2, len(runs) - 1)),
        runs=runs.astype(np.int32),
        places=places.astype(np.int32),
        slot_count=len(slots),
        slots=np.column_stack([slots, data[slots].astype(int) - 1]).astype(np.int32),
        inputs=np.column_stack([terms.strides, terms.in_elements]).astype(np.int64),
        starts=np.searchsorted(terms.row, np.arange(terms.rows + 1)).astype(np.int64),
        terms=np.column_stack([terms.read, terms.column, terms.weight.astype(int) - 1]).astype(np.int64),
    )
    return inner._replace(
        address=compile_emitted(_emit, real),
        data=packed,
        scratch=slopes + aligned(piece * elements * data.itemsize),
        about=f"tunable {inner.about}",
        memory=2 * aligned(inner.memory),
    )


def _numbered(op: TunedLinear) -> _Numbered:
    order, starts = op.matrix.like_terms()
    merged = op.matrix.select(order[starts])
    if len(starts) < len(order):
        numbers = np.arange(1.0, len(starts) + 1)
        return _Numbered(merged.weighted(numbers), np.append(starts, len(order)), op.places[order])
    # Terms with the same weight get the same number, so that lanes can share their taps.
    places, which = np.unique(op.places[order], return_inverse=True)
    return _Numbered(merged.weighted(which + 1.0), np.arange(len(places) + 1), places)


def _emit(real: type) -> str:
    emitter = _Emitter(real)
    emitter.entry()
    emitter.run()
    emitter.renew()
    emitter.add_slopes()
    emitter.mend()
    emitter.summed()
    return str(emitter.code)


class _Emitter:
    def __init__(self, real: type) -> None:
        self.code, self.kind, self.vector = Code(), kind_of(real), vector_lanes(np.float64)

    def inner_data(self, step: StepView, side: Value) -> Pointer:
        return step.array("inner", "i8") + side * step["inner_bytes"]

    def left(self, step: StepView, sample: Value) -> Value:
        """Count the samples of the ramp that come after this one, which is given as a double."""
        left = step["control"].array(DOUBLE)[0] - sample * step["pace"].to(DOUBLE)
        return (left > 0).choose(left, 0)

    def entry(self) -> None:
        code = self.code
        with code.function("kernel", POINTER) as (address,):
            step = StepView(address, _FIELDS)
            port, pace, elements = step["reads"], step["pace"], step["elements"]
            y, first, count = step.samples(port, self.kind), step.first(port), step.count(port)
            with code.when(count.equals(0)):
                code.leave()
            code.call("run", address, _WEIGHTS, y, first, first + count)
            last = step["control"].array(DOUBLE)[0].to(INT)
            ramps = last > first * pace
            with code.when(ramps):
                settled = ((last + pace - 1) // pace).minimum(first + count)
                slopes = (step.scratch + step["slopes"]).of(self.kind)
                with code.loop(first, settled, step["piece"]) as start:
                    stop = settled.minimum(start + step["piece"])
                    code.call("run", address, _SLOPES, slopes, start, stop)
                    code.call("add_slopes", address, y + (start - first) * elements, slopes, start, stop)
            with code.when(ramps | step["has_zeros"].differs(0)):
                code.call("mend", address)

    def run(self) -> None:
        """Run the inner kernel with the weights or the slopes, for the samples from `start` to `stop`."""
        code = self.code
        with code.function("run", POINTER, INT, POINTER, INT, INT) as (address, side, y, start, stop):
            step = StepView(address, _FIELDS)
            with code.when(step["editions"].array(INT)[side].differs(step.array("seen")[side]), rarely=True):
                code.call("renew", address, side)
            words, cell = step.part(step["reads"], y.array(self.kind), start, stop), code.stack(POINTER, 1)
            cell[0] = (step.memory + side * step["memory"]).address
            words[DATA], words[MEMORY] = self.inner_data(step, side).address, cell.address
            words[SCRATCH] = (step.scratch + step["lent"]).address
            code.call(step["kernel"].to(POINTER), words)

    def renew(self) -> None:
        """Copy the block's weights, or their slopes, into the data of the inner kernel."""
        code = self.code
        with code.function("renew", POINTER, INT) as (address, side):
            step = StepView(address, _FIELDS)
            given = step["control"].array(DOUBLE) + (side * step["size"] + 1)
            weights = step.array("weights", DOUBLE) + side * step["weight_count"]
            runs, places, slots = (step.array(field, "i32") for field in ("runs", "places", "slots"))
            zeros = Variable(code.constant(0))
            with code.loop(0, step["weight_count"]) as number:
                start = runs[number].to(INT)
                total = Variable(given[places[start].to(INT)])
                with code.loop(start + 1, runs[number + 1].to(INT)) as k:
                    total.value += given[places[k].to(INT)]
                weights[number] = total.value
                zeros.value += total.value.to(self.kind).equals(0).cast("zext", INT)
            data, edition = self.inner_data(step, side).of(self.kind), step["editions"].array(INT)[side]
            with code.loop(0, step["slot_count"]) as k:
                data[slots[k * 2].to(INT)] = weights[slots[k * 2 + 1].to(INT)].to(self.kind)
            with code.when(step["edition_word"] >= 0):
                data.of(INT)[step["edition_word"]] = edition
            with code.when(side.equals(_WEIGHTS)):
                step["has_zeros"] = zeros.value
            step.array("seen")[side] = edition

    def add_slopes(self) -> None:
        """Add to each output its sum with the slopes, once for each sample of the ramp that is left."""
        code, kind, vector = self.code, self.kind, self.vector
        arguments = POINTER, POINTER, POINTER, INT, INT
        with code.function("add_slopes", *arguments) as (address, y, slopes, start, stop):
            step = StepView(address, _FIELDS)
            count, share = (
                (stop - start) * step["elements"],
                code.constant(1, DOUBLE) / step["elements"].to(DOUBLE),
            )
            # The half keeps a rounding error from moving a number into the sample before.
            middles, origin = code.constants([k + 0.5 for k in range(vector)], DOUBLE), start.to(DOUBLE)

            def add(at: Value, room: Value | None) -> None:
                left = self.left(step, ((middles + at.to(DOUBLE)) * share).apply("floor") + origin)
                total, slope = ((x.array(kind) + at).load(vector, room).to(DOUBLE) for x in (y, slopes))
                (y.array(kind) + at).store(slope.fma(left, total).to(kind), room)

            whole = count & -vector
            with code.loop(0, whole, vector) as at:
                add(at, None)
            with code.when(whole < count):
                add(whole, count - whole)

    def mend(self) -> None:
        """Sum again each output that is not finite."""
        code, vector = self.code, 4 * self.vector
        with code.function("mend", POINTER) as (address,):
            step = StepView(address, _FIELDS)
            port, elements = step["reads"], step["elements"]
            y, count = step.samples(port, self.kind), step.count(port) * elements

            def check(at: Value, room: Value | None) -> None:
                with (
                    code.when(((y + at).load(vector, room) * 0).differs(0).any(), rarely=True),
                    code.loop(at, count.minimum(at + vector)) as k,
                    code.when((y[k] * 0).differs(0)),
                ):
                    code.call("summed", address, y + k, step.first(port) + k // elements, k % elements)

            whole = count & -vector
            with code.loop(0, whole, vector) as at:
                check(at, None)
            with code.when(whole < count):
                check(whole, count - whole)

    def summed(self) -> None:
        """Store one number of one output sample, leaving out the terms whose weight is zero."""
        code, kind = self.code, self.kind
        with code.function("summed", POINTER, POINTER, INT, INT) as (address, y, sample, element):
            step = StepView(address, _FIELDS)
            period, row = sample // step["up"], sample % step["up"] * step["elements"] + element
            left, total = self.left(step, sample.to(DOUBLE)), Variable(code.constant(0, DOUBLE))
            weights, starts = step.array("weights", DOUBLE), step.array("starts")
            term = Variable(starts[row])
            with code.repeat(lambda: (term.value < starts[row + 1]) & total.value.equals(total.value)):
                read, column, number = step.row("terms", term.value, 3)
                settled, slope = weights[number], weights[number + step["weight_count"]]
                weight = (left > 0).choose(slope.fma(left, settled), settled)
                with code.when(weight.differs(0)):
                    stride, elements = step.row("inputs", read, 2)
                    x = step.samples(read, kind)[period * stride + column - step.first(read) * elements]
                    total.value = weight.fma(x.to(DOUBLE), total.value)
                term.value += 1
            y.array(kind)[0] = total.value.to(kind)
