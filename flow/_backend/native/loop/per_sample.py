"""A feedback loop as one kernel that goes round it once per sample.

Sums, formulas and small linear maps are written inline. Anything else is its usual kernel, called
for one sample. At a single rate, short memories stay in registers. Where no lane depends on another,
a wide loop is run a strip of lanes at a time, so that they still do.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Op
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable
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
from flow._backend.native.loop import integrators, samples
from flow._backend.native.loop.inline import InlineForm
from flow._backend.native.loop.samples import Register, Sample, Stacked
from flow._backend.native.loop.turn import Turn
from flow._backend.native.math.pointwise import rounding_kernel
from flow._backend.native.runtime.jit import compile_text
from flow._ir.fused import Loop, Quantize, acts_pointwise, lanes_apart
from flow._ir.net import Node, Wire

_MOST_LONG_WORDS = 1024  # lanes, each of which has code of its own


class MemberCode(NamedTuple):
    """How a loop finds the code of its members: their inline form if they have one, or else a kernel."""

    inline_form: Callable[[Node[Op]], InlineForm | None]
    kernel_of: Callable[[Node[Op], type], Kernel]


def quantize_kernel(node: Node[Quantize], real: type, member_code: MemberCode) -> Kernel:
    """A quantizer that takes in a sum, or long words, works sample by sample, as a loop of one member."""
    if acts_pointwise(node):
        return rounding_kernel(node)
    if node.writes[0].lanes > _MOST_LONG_WORDS:
        raise ValueError(f"words of more than 54 bits can have at most {_MOST_LONG_WORDS} lanes")
    loop = Loop([Node[Op](node.name, node.item, node.inputs, node.outputs)], set(), set(), set())
    loop.inputs = node.inputs
    return loop_kernel(loop, real, member_code)._replace(about="quantizer, in integer arithmetic")


def loop_kernel(
    loop: Loop, real: type, member_code: MemberCode, make_emitter: Callable[..., LoopEmitter] | None = None
) -> Kernel:
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        emitter = (make_emitter or LoopEmitter)(loop, StepView(address), real, member_code)
        emitter.emit()
    called, compiled = emitter.called, compile_text(str(code))
    calls = "; ".join(dict.fromkeys(kernel.about for kernel in called))
    return Kernel(
        compiled.address,
        bytes(emitter.turn.constants.content),
        scratch=emitter.scratch_used + max((kernel.scratch for kernel in called), default=0),
        about=f"feedback loop of {len(loop.members)} operations, "
        + (f"calling {calls}" if called else "all inline"),
        margin=max((kernel.margin for kernel in called), default=0),
        faults=tuple(emitter.turn.faults),
        generated=(compiled, *(kernel.generated for kernel in called)),
    )


class LoopEmitter:
    """Writes the code of one loop."""

    def __init__(self, loop: Loop, step: StepView, real: type, member_code: MemberCode) -> None:
        self.loop, self.step, self.code, self.member_code = loop, step, step.address.code, member_code
        self.turn = Turn(loop, step, real)
        self.called: list[Kernel] = []
        self.due: dict[Fraction, Value] = {}  # with several rates, whether each has a sample in this turn
        self.stacked: dict[Wire, Stacked] = {}
        self.in_registers = loop.carried
        self.scratch_used = 0  # bytes, after which comes the scratch of the kernels that it calls

    def emit(self) -> None:
        loop = self.loop
        remembered = sum(loop.depth.get(wire, 0) * (1 + wire.shape.complex) for wire in loop.carried)
        lanes, strip = loop.outputs[0].shape.lanes, samples.strip(remembered)
        if len(loop.rates) > 1:
            self._several_rates()
        elif (
            lanes > strip
            and lanes_apart(loop.members)
            and all(map(self.member_code.inline_form, loop.members))
        ):
            for _ in self.strips(lanes, strip):
                self.one_rate()
        else:
            self.one_rate()

    def strips(self, lanes: int, strip: int) -> Iterator[None]:
        """Set the turn to work on `strip` lanes at a time, and then on the lanes that are left."""
        turn, start, left = self.turn, self.turn.start, lanes % strip
        for low, high, width in (0, lanes - left, strip), (lanes - left, lanes, left):
            if low == high:
                continue
            with self.code.loop(low, high, width) as first:
                turn.start = {
                    wire: at + first * (wire.shape.elements // lanes) if wire.shape.lanes > 1 else at
                    for wire, at in start.items()
                }
                turn.strip, turn.constants.strip = width, samples.Strip(first, width)
                yield
        turn.start, turn.strip, turn.constants.strip = start, 0, None

    def one_rate(self) -> None:
        loop, turn = self.loop, self.turn
        (rate,) = loop.rates
        count = turn.clock[rate][COUNT]
        in_integers = not turn.strip and integrators.only_integrates(loop)
        done = integrators.integrate(loop, turn.start, count) if in_integers else 0
        homes, self.stacked = self.homes(self.in_registers), {}
        past: dict[tuple[Wire, int], Register | Stacked] = {}
        for (wire, lag), home in homes.items():
            sample = samples.load(home, turn.shape(wire))
            if loop.depth[wire] == 1 and samples.room(turn.shape(wire)) > 1:
                past[wire, lag] = self.stacked[wire] = Stacked(sample)
            else:
                past[wire, lag] = Register(sample)
        for index in self.turns(done, count):
            turn.index[rate] = index
            turn.known = {key: register.get() for key, register in past.items()}
            self.go_round()
            # All are worked out before any is set, since one may be a copy of another's past.
            latest = {(wire, lag): list(turn.known[wire, lag - 1]) for wire, lag in past}
            for key, register in past.items():
                register.set(latest[key])
        for (wire, lag), home in homes.items():
            samples.store(home, turn.shape(wire), past[wire, lag].get())

    def homes(self, carried: set[Wire]) -> dict[tuple[Wire, int], Pointer]:
        """Where these wires keep the sample of each lag between calls: just their past, oldest first."""
        depth = self.loop.depth
        return {
            (wire, lag): self.turn.start[wire] + (depth[wire] - lag) * wire.shape.elements
            for wire in self.loop.inputs
            if wire in carried
            for lag in range(1, depth[wire] + 1)
        }

    def turns(self, start: Value | int, stop: Value) -> Iterator[Value]:
        """Yield the index of the turn, from inside the loop that counts them."""
        with self.code.loop(start, stop) as index:
            yield index

    def go_round(self) -> None:
        """Emit the members, for one turn at a single rate."""
        members = self.loop.members
        for k, member in enumerate(members):
            self.member(member)
            if k:
                # A chunk is emitted when it is first used. Use those that are left of the member
                # before, so that no long chain of them builds up.
                list(self.turn.known.get((members[k - 1].outputs[0], 0), ()))

    def _several_rates(self) -> None:
        """Jump from one tick on which some wire has a sample to the next."""
        code, turn, clocks = self.code, self.turn, self.turn.clock
        done = {rate: Variable(code.constant(0)) for rate in clocks}
        next_tick = {rate: Variable(clock[DUE]) for rate, clock in clocks.items()}
        counts = {rate: clock[COUNT] for rate, clock in clocks.items()}
        with code.repeat(lambda: functools.reduce(operator.or_, [done[r].value < counts[r] for r in clocks])):
            now = functools.reduce(Value.minimum, [tick.value for tick in next_tick.values()])
            turn.index = {rate: done[rate].value for rate in clocks}
            self.due = {rate: next_tick[rate].value.equals(now) for rate in clocks}
            for member in self.loop.members:
                turn.known = {}
                with code.when(self.due[member.outputs[0].rate]):
                    self.member(member)
            for rate, clock in clocks.items():
                with code.when(self.due[rate]):
                    done[rate].value += 1
                    next_tick[rate].value += clock[SPACING]

    def member(self, node: Node[Op]) -> None:
        form = self.member_code.inline_form(node)
        if form is None:
            self._call(node)
        else:
            self.note(node.outputs[0], form.write(self.turn, node))

    def note(self, y: Wire, sample: Sample) -> None:
        """Make this the present sample of a wire."""
        turn = self.turn
        turn.known[y, 0] = self.stacked[y].passing(sample) if y in self.stacked else sample
        if y not in self.loop.carried:
            samples.store(turn.place(y), turn.shape(y), sample)

    def _call(self, node: Node[Op]) -> None:
        """Run a member's own kernel on a step that is built on the stack."""
        code, turn, wires = self.code, self.turn, (*node.inputs, *node.outputs)
        kernel = self.member_code.kernel_of(node, np.float64)
        assert not kernel.memory, "a loop has no memory to lend its members"
        self.called.append(kernel)
        step, cells = code.stack(POINTER, PORTS + 2 * len(wires)), code.stack(POINTER, len(wires))
        step[KERNEL] = turn.constants.place(np.int64(kernel.address).tobytes()).of(POINTER)[0]
        step[DATA] = turn.constants.place(kernel.data).address
        step[SCRATCH] = (self.step.scratch + self.scratch_used).address
        step[UPCOMING] = self.step.upcoming.address
        clocks = {rate: code.stack(INT, CLOCK_WORDS) for rate in dict.fromkeys(wire.rate for wire in wires)}
        for rate, clock in clocks.items():
            clock[FIRST] = turn.first[rate] + turn.index[rate]
            clock[COUNT] = self.due[rate].choose(code.constant(1), 0) if self.due else 1
        for k, wire in enumerate(wires):
            cells[k] = turn.place(wire).address
            step[PORTS + 2 * k], step[PORTS + 2 * k + 1] = (cells + k).address, clocks[wire.rate].address
        status = code.call(step[KERNEL], step)
        with code.when(status.differs(0)):
            code.leave(status + len(turn.faults))
        turn.faults += [f"in its loop, '{node.name}': {fault}" for fault in kernel.faults]
