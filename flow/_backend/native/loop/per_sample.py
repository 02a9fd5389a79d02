"""A feedback loop as one kernel that goes round it once per sample.

Sums, formulas and small linear maps are written inline. Anything else is its usual kernel, called
for one sample. At a single rate, short memories stay in registers. Where no lane depends on another,
a wide loop is run a strip of lanes at a time, so that they still do.
"""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from blocks.model import Formula, Linear, Op, Shape, Term, Terms, WeightedSum
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import (
    CLOCK_WORDS,
    COUNT,
    DATA,
    DUE,
    FIRST,
    KERNEL,
    PORTS,
    SCRATCH,
    SPACING,
    UPCOMING,
    Kernel,
)
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.linear.tunable import ramped, samples_left
from flow._backend.native.loop import integrators as counters
from flow._backend.native.loop import samples as vectors
from flow._backend.native.loop.accumulator import quantized
from flow._backend.native.loop.samples import Constants, Register, Sample, Stacked, each
from flow._backend.native.math.formulas import formula_of
from flow._backend.native.math.pointwise import is_pointwise, pointwise_kernel
from flow._backend.native.math.recode import recoded
from flow._backend.native.runtime.jit import compile_text
from flow._ir.fused import Loop, Quantize, Recode, Tuned, lanes_apart
from flow._ir.net import Node, Wire

_MOST_PRODUCTS = 640  # in one inlined operation
_MOST_LONG_WORDS = 1024


def inlined(node: Node[Op]) -> bool:
    """Whether an operation is written into a loop's code rather than called from it."""
    op, chunks = node.item, vectors.chunking(max(shape.lanes for shape in (*node.reads, *node.writes)))[1]
    if isinstance(op, WeightedSum):
        return op.copies or len(op.parts) * chunks <= _MOST_PRODUCTS
    if isinstance(op, Linear | Tuned):
        return max(len(op.matrix.row), op.matrix.rows) <= _MOST_PRODUCTS // 2
    if isinstance(op, Quantize) and not is_pointwise(node):
        return True
    return isinstance(op, Formula | Quantize | Recode) and chunks <= _MOST_PRODUCTS // 8


def quantize_kernel(node: Node[Op], real: type, kernel_of: Callable[[Node[Op], type], Kernel]) -> Kernel:
    """A quantizer that takes in a sum, or long words, works sample by sample."""
    if is_pointwise(node):
        return pointwise_kernel(node, np.float64)
    if node.writes[0].lanes > _MOST_LONG_WORDS:
        raise ValueError(f"words of more than 54 bits can have at most {_MOST_LONG_WORDS} lanes")
    loop = Loop([node], set(), set(), set())
    loop.inputs = node.inputs
    return loop_kernel(loop, real, kernel_of)._replace(about="quantizer, in integer arithmetic")


def loop_kernel(loop: Loop, real: type, kernel_of: Callable[[Node[Op], type], Kernel]) -> Kernel:
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        emitter = _Emitter(loop, StepView(address), real, kernel_of)
        emitter.emit()
    called, compiled = emitter.called, compile_text(str(code))
    return Kernel(
        compiled.address,
        bytes(emitter.constants.content),
        max((kernel.scratch for kernel in called), default=0),
        about=f"feedback loop of {len(loop.members)} operations, "
        + (f"calling {'; '.join(dict.fromkeys(k.about for k in called))}" if called else "all inline"),
        margin=max((kernel.margin for kernel in called), default=0),
        faults=tuple(emitter.faults),
        generated=(compiled, *(kernel.generated for kernel in called)),
    )


class _Emitter:
    def __init__(
        self, loop: Loop, step: StepView, real: type, kernel_of: Callable[[Node[Op], type], Kernel]
    ) -> None:
        self.kernel_of = kernel_of
        self.faults: list[str] = []
        self.loop, self.step, self.code = loop, step, step.address.code
        self.constants = Constants(step.data)
        self.called: list[Kernel] = []
        port = {wire: k for k, wire in enumerate((*loop.inputs, *loop.outputs))}
        self.start = {w: step.samples(k, kind_of(w.number or real)) for w, k in port.items()}
        self.clock = {rate: step.clock(k) for rate, k in {wire.rate: k for wire, k in port.items()}.items()}
        self.first = {rate: clock[FIRST] for rate, clock in self.clock.items()}
        self.made = {wire: k for k, wire in enumerate(loop.outputs)}
        self.index: dict[Fraction, Value] = {}  # of the sample that is due, or else next, in this tile
        self.due: dict[Fraction, Value] = {}
        self.known: dict[tuple[Wire, int], Sample] = {}
        self.stacked: dict[Wire, Stacked] = {}
        self.strip = 0  # how many lanes are being worked on, if not all

    def emit(self) -> None:
        loop, lanes = self.loop, self.loop.outputs[0].shape.lanes
        if len(loop.rates) > 1:
            return self._several_rates()
        size = vectors.strip(sum(loop.depth.get(wire, 0) * (1 + wire.shape.complex) for wire in loop.carried))
        if lanes <= size or not lanes_apart(loop.members) or not all(map(inlined, loop.members)):
            return self._one_rate()
        start = self.start
        for low, high, self.strip in (
            (0, lanes - lanes % size, size),
            (lanes - lanes % size, lanes, lanes % size),
        ):
            if low < high:
                with self.code.loop(low, high, self.strip) as first:
                    self.start = {
                        wire: at + first * (1 + wire.shape.complex) if wire.shape.lanes > 1 else at
                        for wire, at in start.items()
                    }
                    self.constants.strip, self.stacked = (first, self.strip), {}
                    self._one_rate()

    def _shape(self, wire: Wire) -> Shape:
        return Shape(min(self.strip, wire.shape.lanes), wire.shape.complex) if self.strip else wire.shape

    def _one_rate(self) -> None:
        (rate,), loop = self.loop.rates, self.loop
        count = self.clock[rate][COUNT]
        done = counters.count_up(loop, self.start, count) if not self.strip and counters.counts(loop) else 0
        # A carried wire's memory is just its past, oldest first.
        slots = {
            (wire, lag): self.start[wire] + (loop.depth[wire] - lag) * wire.shape.elements
            for wire in loop.inputs
            if wire in loop.carried
            for lag in range(1, loop.depth[wire] + 1)
        }
        past: dict[tuple[Wire, int], Register | Stacked] = {}
        for (wire, lag), at in slots.items():
            sample = vectors.load(at, self._shape(wire))
            if loop.depth[wire] == 1 and vectors.room(self._shape(wire)) > 1:
                past[wire, lag] = self.stacked[wire] = Stacked(sample)
            else:
                past[wire, lag] = Register(sample)
        with self.code.loop(done, count) as self.index[rate]:
            self.known = {key: register.get() for key, register in past.items()}
            for k, member in enumerate(loop.members):
                self._member(member)
                # What this member did not ask of the one before is worked out now, so no chain builds up.
                list(self.known.get((loop.members[k - 1].outputs[0], 0), ()) if k else ())
            # All are worked out before any is set, since one may be a copy of another's past.
            latest = {(wire, lag): list(self.known[wire, lag - 1]) for wire, lag in past}
            for key, register in past.items():
                register.set(latest[key])
        for (wire, lag), at in slots.items():
            vectors.store(at, self._shape(wire), past[wire, lag].get())

    def _several_rates(self) -> None:
        """Jump from one tick on which some wire has a sample to the next."""
        code, clocks = self.code, self.clock
        done = {rate: Variable(code.constant(0)) for rate in clocks}
        next_tick = {rate: Variable(clock[DUE]) for rate, clock in clocks.items()}
        counts = {rate: clock[COUNT] for rate, clock in clocks.items()}
        with code.repeat(lambda: functools.reduce(operator.or_, [done[r].value < counts[r] for r in clocks])):
            now = functools.reduce(Value.minimum, [tick.value for tick in next_tick.values()])
            self.index = {rate: done[rate].value for rate in clocks}
            self.due = {rate: next_tick[rate].value.equals(now) for rate in clocks}
            for member in self.loop.members:
                self.known = {}
                with code.when(self.due[member.outputs[0].rate]):
                    self._member(member)
            for rate, clock in clocks.items():
                with code.when(self.due[rate]):
                    done[rate].value += 1
                    next_tick[rate].value += clock[SPACING]

    def _at(self, wire: Wire, lag: int = 0) -> Pointer:
        if wire in self.loop.states:
            return self.start[wire]
        return self.start[wire] + (self.index[wire.rate] - lag) * wire.shape.elements

    def _read(self, wire: Wire, lag: int = 0) -> Sample:
        if (wire, lag) not in self.known:
            self.known[wire, lag] = vectors.load(self._at(wire, lag), self._shape(wire))
        return self.known[wire, lag]

    def _member(self, node: Node[Op]) -> None:
        op, y = node.item, node.outputs[0]
        if not inlined(node):
            return self._call(node)
        kind, shape = INT if y.number is np.int64 else DOUBLE, self._shape(y)

        def turn(part: Term) -> tuple[int, int]:
            # What is ready last is added last: that is the path that bounds the loop's speed.
            return -part.lag, self.made.get(node.inputs[part.read], -1)

        def fail(condition: Value, reason: str) -> None:
            self.faults.append(
                reason if len(self.loop.members) == 1 else f"in its loop, '{node.name}': {reason}"
            )
            with self.code.when(condition, rarely=True):
                self.code.leave(len(self.faults))

        if isinstance(op, Quantize):
            wires = [(part, node.inputs[part.read]) for part in sorted(op.total.parts, key=turn)]
            read = [(part, list(self._read(wire, part.lag)), self._shape(wire).lanes) for part, wire in wires]
            sample = quantized(op, read, y.twin(shape=shape), self.constants, fail)
        elif isinstance(op, Recode):
            sample = [each(lambda v: recoded(v, kind, fail), chunk) for chunk in self._read(node.inputs[0])]
        elif isinstance(op, WeightedSum):
            parts = sorted(op.parts, key=turn)
            late, terms = vectors.late_lanes({(k, lag): w for k, lag, w in parts}), []
            for k, lag, w in parts:
                weight, x = (
                    None if op.copies else self.constants.sample(w, kind),
                    self._read(node.inputs[k], lag),
                )
                x = vectors.unless_zero(weight, x) if weight and (k, lag) in late else x
                terms.append((weight, x, self._shape(node.inputs[k]).lanes))
            sample = vectors.weighted_sum(terms, shape)
        elif isinstance(op, Formula):
            size, chunks = vectors.chunking(shape.lanes)
            formula, parameters = formula_of(op)
            given = [*map(self._read, node.inputs), *map(self.constants.sample, parameters)]
            sample = [
                formula(*(each(lambda v: v.spread(size), x[k % len(x)]) for x in given))
                for k in range(chunks)
            ]
        else:
            assert isinstance(op, Linear | Tuned)
            sample = self._linear(node, op.matrix, kind)
        self.known[y, 0] = self.stacked[y].passing(sample) if y in self.stacked else sample
        if y not in self.loop.carried:
            vectors.store(self._at(y), shape, sample)
        return None

    def _linear(self, node: Node[Op], terms: Terms, kind: str) -> Sample:
        code, y = self.code, node.outputs[0]
        absolute = {rate: self.first[rate] + index for rate, index in self.index.items()}
        period, phase = absolute[y.rate] // terms.up, absolute[y.rate] % terms.up
        wires = [
            self.start[wire] + (period * down - self.first[wire.rate]) * wire.shape.elements
            for wire, down in zip(node.inputs, terms.down, strict=True)
        ]
        if isinstance(op := node.item, Tuned):
            control = (
                self.constants.place(np.int64(op.control.ctypes.data).tobytes()).of(INT)[0].array(DOUBLE)
            )
            left = samples_left(control, absolute[y.rate])
        else:
            weights = self.constants.place(terms.weight.astype(np.int64 if kind == INT else float).tobytes())
        sums = [Variable(code.constant(0, kind)) for _ in range(y.shape.elements)]
        phases, elements = np.divmod(terms.row, y.shape.elements)
        for when in np.unique(phases).tolist():
            with code.when(phase.equals(when)) if terms.up > 1 else contextlib.nullcontext():
                for k in np.flatnonzero(phases == when).tolist():
                    x, total = wires[terms.read[k]][int(terms.column[k])].to(kind), sums[elements[k]]
                    if isinstance(op, Tuned):
                        weight = ramped(control, len(op.control) // 2, op.first + k, left)
                    else:
                        weight = weights.of(kind)[k]
                    total.value = weight.fma(weight.differs(0).choose(x, 0), total.value)
        size, chunks = vectors.chunking(y.shape.lanes)
        planes = [[code.constant(0, kind, size)] * (1 + y.shape.complex) for _ in range(chunks)]
        for k, total in enumerate(sums):
            lane, part = divmod(k, 1 + y.shape.complex)
            chunk, place = divmod(lane, size or 1)
            planes[chunk][part] = planes[chunk][part].with_lane(place, total.value)
        return [numbers.assemble(chunk) for chunk in planes]

    def _call(self, node: Node[Op]) -> None:
        """Run a member's own kernel on a step built on the stack."""
        code, wires = self.code, (*node.inputs, *node.outputs)
        kernel = self.kernel_of(node, np.float64)
        self.called.append(kernel)
        step, cells = code.stack(POINTER, PORTS + 2 * len(wires)), code.stack(POINTER, len(wires))
        step[KERNEL] = self.constants.place(np.int64(kernel.address).tobytes()).of(POINTER)[0]
        step[DATA], step[SCRATCH] = self.constants.place(kernel.data).address, self.step.scratch.address
        step[UPCOMING] = self.step.upcoming.address
        assert not kernel.memory
        clocks = {rate: code.stack(INT, CLOCK_WORDS) for rate in dict.fromkeys(wire.rate for wire in wires)}
        for rate, clock in clocks.items():
            clock[FIRST] = self.first[rate] + self.index[rate]
            clock[COUNT] = self.due[rate].choose(code.constant(1), 0) if self.due else 1
        for k, wire in enumerate(wires):
            cells[k] = self._at(wire).address
            step[PORTS + 2 * k], step[PORTS + 2 * k + 1] = (cells + k).address, clocks[wire.rate].address
        status = code.call(step[KERNEL], step)
        with code.when(status.differs(0)):
            code.leave(status + len(self.faults))
        self.faults += [f"in its loop, '{node.name}': {fault}" for fault in kernel.faults]
