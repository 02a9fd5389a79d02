"""A chain of like recursive sections, one section per vector lane.

Section k works `_SKEW`·k samples behind the first, so all of them step at once. The skew is
taken up at the start of each call and let out at the end, so it never shows.
"""

from __future__ import annotations

from blocks.model import Shape
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, kind_of
from flow._backend.native.emit.step import Kernel
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.loop import samples
from flow._backend.native.loop.samples import Constants, Product, Register, Sample, each
from flow._backend.native.runtime.jit import compile_text
from flow._ir.fused import INPUT, Cascade
from flow._ir.net import Node, Wire

_SKEW = 2  # with one, the move from lane to lane would lengthen every step
_BATCH = 512  # samples in a call, enough to spread the cost of taking up the skew


def cascade_kernel(node: Node[Cascade], real: type) -> Kernel:
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        emitter = _Emitter(node.item, StepView(address), node.inputs[0], node.outputs[0], real)
        emitter.emit()
    about = f"cascade of {node.item.sections} recursive sections, one per lane"
    compiled = compile_text(str(code))
    data = bytes(emitter.constants.content)
    return Kernel(compiled.address, data, batch=_BATCH, about=about, generated=(compiled,))


class _Emitter:
    def __init__(self, op: Cascade, step: StepView, x: Wire, y: Wire, real: type) -> None:
        self.op, self.step, self.code, self.x, self.y = op, step, step.address.code, x.shape, y.shape
        self.constants, self.wide = Constants(step.data), Shape(op.sections * y.shape.lanes, y.shape.complex)
        self.size, self.chunks = samples.chunking(self.wide.lanes)
        self.source = step.samples(0, kind_of(x.number or real))
        self.target = step.samples(1 + op.sections * len(op.recurrences), kind_of(y.number or real))
        self.count = step.count(0)

    def _stored(self, section: int, wire: int, lag: int) -> tuple[Pointer, Shape]:
        """Where a past sample is kept between calls."""
        if wire == INPUT:
            if section == 0:
                return self.source + -lag * self.x.elements, self.x
            section, wire = section - 1, self.op.result
        port = 1 + section * len(self.op.recurrences) + wire
        return self.step.samples(port, DOUBLE) + (self.op.depth - lag) * self.y.elements, self.y

    def _filled(self, sample: Sample, section: int, at: Pointer, shape: Shape) -> Sample:
        """A copy of `sample` in which one section's lanes are loaded from `at`, a sample of this shape."""
        planes = [numbers.parts(chunk) for chunk in sample]
        for lane in range(self.y.lanes):
            chunk, place = divmod(section * self.y.lanes + lane, self.size)
            for part in range(1 + self.y.complex):
                if part and not shape.complex:
                    value = self.code.constant(0, DOUBLE)
                else:
                    value = at[lane % shape.lanes * (1 + shape.complex) + part]
                planes[chunk][part] = planes[chunk][part].with_lane(place, value.to(DOUBLE))
        return [numbers.assemble(chunk) for chunk in planes]

    def _save(self, sample: Sample, section: int, at: Pointer) -> None:
        """Store one section's lanes of a sample."""
        for lane in range(self.y.lanes):
            chunk, place = divmod(section * self.y.lanes + lane, self.size)
            numbers.store(at + lane * (1 + self.y.complex), each(lambda v, k=place: v.lane(k), sample[chunk]))

    def emit(self) -> None:
        op, code, count = self.op, self.code, self.count
        with code.when(count.equals(0)):
            code.leave()
        zero = [numbers.assemble([code.constant(0, DOUBLE, self.size)] * (1 + self.y.complex))] * self.chunks
        self.past = {}
        for wire in range(INPUT, len(op.recurrences)):
            for lag in range(1, op.depth + 1):
                sample: Sample = zero
                for section in range(op.sections):
                    sample = self._filled(sample, section, *self._stored(section, wire, lag))
                self.past[wire, lag] = Register(sample)
        # The sections' results from the last few turns, on their way to the next sections.
        self.pipe = [Register(zero) for _ in range(_SKEW)]
        self.weights = [{key: list(self.constants.sample(w)) for key, w in r.items()} for r in op.recurrences]
        ramp = _SKEW * (op.sections - 1)
        # The sections start one by one, then all work, and then they finish one by one.
        for start, stop, ragged in (
            (0, ramp, True),
            (ramp, count, False),
            (count.maximum(ramp), count + ramp, True),
        ):
            with code.loop(start, stop) as turn:
                self._turn(turn, ramp, ragged)
        for (wire, lag), register in self.past.items():
            if wire == INPUT:  # its past is that of the section before
                continue
            for section in range(op.sections):
                self._save(register.get(), section, self._stored(section, wire, lag)[0])

    def _turn(self, turn: Value, ramp: int, ragged: bool) -> None:
        """Work out one sample in every section, or if `ragged`, only in those that have one due."""
        op, code, size, lanes = self.op, self.code, self.size, self.y.lanes
        handed, order = self.pipe[-1].get(), range(size - lanes, 2 * size - lanes)
        moved = [
            each(lambda a, b: a.shuffle(order, b), a, b)
            for a, b in zip([handed[0], *handed], handed, strict=False)
        ]
        at = self.source + (turn.minimum(self.count - 1) if ragged else turn) * self.x.elements
        known = {key: register.get() for key, register in self.past.items()}
        known[INPUT, 0] = self._filled(moved, 0, at, self.x)
        for wire, weights in enumerate(self.weights):
            # A wire's own last sample is on the tightest cycle, so it is added last.
            keys = sorted(weights, key=lambda key: (key == (wire, 1), key == (INPUT, 0), -key[1], key[0]))
            late = samples.late_lanes(op.recurrences[wire])
            given = {
                k: samples.unless_zero(weights[k], known[k]) if k in late and k[0] == INPUT else known[k]
                for k in keys
            }
            terms = [Product(weights[k], given[k], self.wide.lanes) for k in keys]
            known[wire, 0] = list(samples.weighted_sum(terms, self.wide))
        due = []
        for chunk in range(self.chunks if ragged else 0):
            index = turn - code.constants([(chunk * size + k) // lanes * _SKEW for k in range(size)], INT)
            due.append((index >= 0) & (index < self.count))
        for (wire, lag), register in self.past.items():
            new, old = known[wire, lag - 1], known[wire, lag]
            register.set(
                [each(mask.choose, a, b) for mask, a, b in zip(due, new, old, strict=True)] if due else new
            )
        result = known[op.result, 0]
        for register, sample in zip(self.pipe, [result, *(r.get() for r in self.pipe[:-1])], strict=True):
            register.set(sample)
        with code.when(turn >= ramp):
            self._save(result, op.sections - 1, self.target + (turn - ramp) * self.y.elements)
