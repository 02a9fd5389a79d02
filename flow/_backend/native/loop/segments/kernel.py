"""Run a small linear recursion on eight consecutive segments of time at once, one in each lane.

Sample by sample, such a recursion waits on its own last result. Here a block of eight segments takes
three steps:

1. The inputs are transposed, and what each segment's inputs add to the state is summed.
2. The state jumps from the start of one segment to the start of the next.
3. Each lane runs the recursion as it was drawn, from the state at the start of its segment.

The jumps round differently, so the last bits depend on the chunking. The recursion's usual kernel takes
what is left of a call, and all of it from the first block in which the state is not finite.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping

import numpy as np

from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.shuffles import load_columns, store_columns
from flow._backend.native.emit.step import CLOCK_WORDS, COUNT, FIRST, PORTS, Kernel, aligned, pack
from flow._backend.native.emit.step_view import Packed, StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.loop.segments.recursion import (
    LENGTH,
    Outline,
    Place,
    connections,
    jump,
    written_out,
)
from flow._backend.native.runtime.jit import compile_text
from flow._backend.native.runtime.machine_code import MachineCode
from flow._ir.fused import Cascade, Loop
from flow._ir.net import Node

_FIELDS = ("usual", "is_accurate", "weights", "carry", "intake")
_LANES = 8
_BLOCK = _LANES * LENGTH
_FETCHING = 8 * _BLOCK  # operations, as `fetch_ahead` counts them, that fetch a block of doubles
_FEW_NUMBERS = 4  # of state, whose sums need two chains each to keep the machine busy
_PRODUCT_COST, _TRANSPOSE_COST = 0.5, 2.5  # cycles for a whole register
_MOST_COST = 5.5  # for a sample, from which the usual kernel was measured to be as fast

# Writing the IR takes longer than all the rest of a retune, so it is not done again while its code is loaded.
_loaded: weakref.WeakValueDictionary[object, MachineCode] = weakref.WeakValueDictionary()


def in_segments(node: Node[Loop] | Node[Cascade], real: type, usual: Kernel) -> Kernel:
    """Return a kernel that takes long calls off the `usual` one, if that is allowed and gains anything."""
    found = written_out(node, real) if node.item.may_jump else None
    if found is None:
        return usual
    outline, weights = found
    carried, taken_in = connections(outline)
    moved = sum(port.elements for k, port in enumerate(outline.ports) if _is_streamed(outline, k))
    products = len(weights) + taken_in.sum() + carried.sum() * vector_lanes(np.float64) / LENGTH
    cost = (_PRODUCT_COST * products + _TRANSPOSE_COST * moved) / vector_lanes(np.float64)
    if cost >= _MOST_COST:
        return usual
    carry, intake, is_accurate = jump(outline, weights)
    # The usual kernel's data come first, so that it can be handed the step as it is.
    start = aligned(len(usual.data))
    own = pack(
        _FIELDS,
        usual=usual.address,
        is_accurate=int(is_accurate),
        weights=weights,
        carry=carry[carried],
        intake=intake[:, taken_in],
    )
    compiled = _loaded[outline, start] = _loaded.get((outline, start)) or compile_text(_emit(outline, start))
    return usual._replace(
        address=compiled.address,
        data=usual.data.ljust(start, b"\0") + own,
        batch=max(usual.batch, _BLOCK),
        about=usual.about + (f", and in long calls {_LANES} segments at a time" if is_accurate else ""),
        generated=(compiled, *usual.generated),
    )


def _is_streamed(outline: Outline, port: int) -> bool:
    """Whether every sample of a port is read from its wire or written to it."""
    used = (*outline.inputs, *(total.result for total in outline.sums))
    return outline.ports[port].depth is None and any(place.port == port for place in used)


def _emit(outline: Outline, start: int) -> str:
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address)
        data, count, done = Packed(step.data + start, _FIELDS), step.count(0), Variable(code.constant(0))
        going = Variable(data["is_accurate"])
        with code.repeat(lambda: going.value.differs(0) & (done.value + _BLOCK <= count)):
            going.value = code.call("block", address, done.value)
            done.value += going.value * _BLOCK
        with code.when(done.value.equals(0)):
            code.leave(code.call(data["usual"].to(POINTER), address))
        with code.when(done.value < count):
            code.leave(code.call(data["usual"].to(POINTER), _rest_of_step(step, outline, done.value)))
    with code.function("block", POINTER, INT) as (address, first):
        _Block(outline, StepView(address), start, first).emit()
    return str(code)


def _rest_of_step(step: StepView, outline: Outline, done: Value) -> Pointer:
    """Build on the stack a step for the samples after those that are `done`."""
    code, ports = done.code, outline.ports
    words, cells = code.stack(POINTER, PORTS + 2 * len(ports)), code.stack(POINTER, len(ports))
    clock = code.stack(INT, CLOCK_WORDS)
    clock[FIRST], clock[COUNT] = step.first(0) + done, step.count(0) - done
    for word in range(PORTS):
        words[word] = step.address.array(POINTER)[word]
    for k, port in enumerate(ports):
        wire = step.samples(k, kind_of(port.number))
        cells[k] = (wire + done * port.elements if port.depth is None else wire).address
        words[PORTS + 2 * k], words[PORTS + 2 * k + 1] = (cells + k).address, clock.address
    return words


class _Block:
    """Emits the block that starts at sample `first` of a call. It returns 0, having written nothing, or 1."""

    def __init__(self, outline: Outline, step: StepView, start: int, first: Value) -> None:
        self.outline, self.step, self.code, self.first = outline, step, first.code, first
        data = Packed(step.data + start, _FIELDS)
        self.weights, self.carry, self.intake = (
            data.array(x, DOUBLE) for x in ("weights", "carry", "intake")
        )
        self.carried, self.taken_in = (np.argwhere(mask).tolist() for mask in connections(outline))
        self.wires = [step.samples(k, kind_of(port.number)) for k, port in enumerate(outline.ports)]
        self.transposed = self.code.stack(DOUBLE, LENGTH * len(outline.inputs), _LANES)
        self.zero = self.code.constant(0, DOUBLE, _LANES)

    def emit(self) -> None:
        self.step.fetch_ahead(self.code.constant(_FETCHING))
        self._run(self._starting_states(self._take_in()))
        self.code.leave(1)

    def _past(self, place: Place) -> Pointer:
        """Where a number lies that came before the block."""
        port = self.outline.ports[place.port]
        end = self.first if port.depth is None else self.code.constant(port.depth)
        return self.wires[place.port] + ((end - place.lag) * port.elements + place.element)

    def _input(self, time: Value, number: int) -> Pointer:
        return self.transposed + (time * len(self.outline.inputs) + number) * _LANES

    def _squares(self, port: int, time: Value) -> Iterator[tuple[Pointer, Value, list[tuple[int, Place]]]]:
        """Cut the eight samples from `time` on, in every segment, into squares that can be transposed.

        Yield where each starts, its stride, and for each column the sample and the place in that.
        """
        elements = self.outline.ports[port].elements
        for start in range(0, _LANES * elements, _LANES):
            columns = [(k // elements, Place(port, k % elements)) for k in range(start, start + _LANES)]
            corner = self.wires[port] + ((self.first + time) * elements + start)
            yield corner, self.code.constant(LENGTH * elements), columns

    def _take_in(self) -> list[Value]:
        """Transpose the inputs, and return the state that each segment's inputs alone would leave."""
        state, inputs = self.outline.state, self.outline.inputs
        chains = 2 if len(state) <= _FEW_NUMBERS else 1
        sums = [[Variable(self.zero) for _ in range(chains)] for _ in state]
        with self.code.loop(0, LENGTH, _LANES) as time:
            for port in dict.fromkeys(place.port for place in inputs):
                for corner, stride, columns in self._squares(port, time):
                    values = load_columns(corner, stride, _LANES, _LANES)
                    for (n, place), value in zip(columns, values, strict=True):
                        number, x = inputs.index(place), value.to(DOUBLE)
                        self._input(time + n, number).store(x)
                        weights = self.intake + (time + n) * len(self.taken_in)
                        for k, (row, column) in enumerate(self.taken_in):
                            if column == number:
                                total = sums[row][n % chains]
                                total.value = weights[k].fma(x, total.value)
        return [sum((other.value for other in others), first.value) for first, *others in sums]

    def _starting_states(self, added: list[Value]) -> list[Value]:
        """Jump from segment to segment, and return each number of the state at the start of each."""
        code = self.code
        table, starts = (code.stack(DOUBLE, len(added), _LANES) for _ in range(2))
        for row, value in enumerate(added):
            (table + row * _LANES).store(value)
        state = [Variable(self._past(place).load().to(DOUBLE)) for place in self.outline.state]
        with code.loop(0, _LANES) as lane:
            old, new = [x.value for x in state], [table[lane + row * _LANES] for row in range(len(state))]
            for k, (row, column) in enumerate(self.carried):
                new[row] = self.carry[k].fma(old[column], new[row])
            for row, x in enumerate(state):
                starts[lane + row * _LANES], x.value = old[row], new[row]
        with code.when((sum((x.value for x in state[1:]), state[0].value) * 0).differs(0), rarely=True):
            code.leave(0)
        return [(starts + row * _LANES).load(_LANES) for row in range(len(state))]

    def _run(self, starts: list[Value]) -> None:
        """Run every segment, write the outputs, and leave the last lane's past in the registers."""
        outline = self.outline
        registers = [
            result._replace(lag=lag)
            for result, _ in outline.sums
            for lag in range(1, (outline.ports[result.port].depth or 0) + 1)
        ]
        initial = dict.fromkeys(registers, self.zero) | dict(zip(outline.state, starts, strict=True))
        past = {place: Variable(value) for place, value in initial.items()}
        outputs = [k for k, port in enumerate(outline.ports) if port.written and _is_streamed(outline, k)]
        with self.code.loop(0, LENGTH, _LANES) as time:
            samples = [self._sample(time + n, past) for n in range(_LANES)]
            for port in outputs:
                for corner, stride, columns in self._squares(port, time):
                    store_columns(corner, stride, [samples[n][place].to(corner.kind) for n, place in columns])
        for place in registers:
            self._past(place).store(past[place].value.lane(_LANES - 1))

    def _sample(self, time: Value, past: Mapping[Place, Variable]) -> dict[Place, Value]:
        """Work out one sample of every segment, move the `past` on, and return all the numbers."""
        known = {place: x.value for place, x in past.items()}
        known |= {place: self._input(time, k).load(_LANES) for k, place in enumerate(self.outline.inputs)}
        weight = 0
        for result, terms in self.outline.sums:
            total = self.zero
            for k, term in enumerate(terms):
                factor = self.weights[weight + k]
                total = factor.fma(known[term], total) if k else factor * known[term]
            known[result], weight = total, weight + len(terms)
        for place, x in past.items():
            x.value = known[place._replace(lag=place.lag - 1)]
        return known
