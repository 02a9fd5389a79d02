"""The kernel of a tunable mixer or oscillator.

During a ramp it works out the sine and cosine of every sample. At rest, a scalar carrier is a table of one
span of samples, turned to the angle at which each span starts. The table is made again when the frequency
has changed. Spans are counted from the start of the stream, so the chunking changes no bit.
"""

from __future__ import annotations

import math

import numpy as np

from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, kind_of
from flow._backend.native.emit.numbers import Complex
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.linear.tunable import samples_left
from flow._backend.native.math.trigonometry import sin_and_cos
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import TunedCarrier
from flow._ir.net import Node

_FIELDS = ("control", "lanes", "in_lanes", "table_step", "real", "imag")
_SPAN = 256  # samples; a power of two
_RADIANS = 2 * math.pi / 2**64  # in one count of a step


def tuned_carrier_kernel(node: Node[TunedCarrier], real: type) -> Kernel:
    op, (x,), (y,) = node.item, node.reads, node.writes
    size = _SPAN + vector_lanes(real)
    data = pack(
        _FIELDS,
        control=op.control.ctypes.data,
        lanes=y.lanes,
        in_lanes=x.lanes,
        table_step=0,
        real=np.ones(size, real),
        imag=np.zeros(size, real),
    )
    address = compile_emitted(_emit, real, x.complex, op.mixes, y.lanes > 1)
    return Kernel(address, data, about="tunable oscillator")


def _emit(real: type, complex_input: bool, mixes: bool, wide: bool) -> str:
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        emitter, count = _Emitter(step, real, complex_input, mixes), step.count(1)
        if wide:
            emitter.sample_by_sample(count, 0)
        else:
            moving = (emitter.control[0].to(INT) - step.first(1)).maximum(0).minimum(count)
            emitter.sample_by_sample(moving, vector_lanes(np.float64))
            with code.when(moving < count):
                emitter.renew_table()
                emitter.from_table(moving, count)
    return str(code)


def _phasor(angle: Value) -> Complex:
    sine, cosine = sin_and_cos(angle)
    return Complex(cosine, sine)


class _Emitter:
    """Times count from the call's first sample. `TunedCarrier` describes the `control`."""

    def __init__(self, step: StepView, real: type, complex_input: bool, mixes: bool) -> None:
        self._step, self._code, self._real, self._kind = step, step.address.code, real, kind_of(real)
        self._complex_input, self._mixes = complex_input, mixes
        self.control = step["control"].array(DOUBLE)
        self._table: list[Pointer] = [step.array(part, self._kind) for part in ("real", "imag")]

    def _write(self, carrier: Complex, source: Value, target: Value, room: Value | None) -> None:
        """Store a carrier at one place of the output, times the input at another if it mixes."""
        step, lanes = self._step, carrier.real.lanes
        if self._mixes:
            x = step.samples(0, self._kind) + source * (1 + self._complex_input)
            carrier = carrier * numbers.load(x, self._complex_input, lanes, room).to(carrier.real.kind)
        numbers.store(step.samples(1, self._kind) + target * 2, carrier, room)

    def sample_by_sample(self, count: Value, vector: int) -> None:
        """Write the first `count` samples, a `vector` of them at a time or else one."""
        step, code = self._step, self._code
        lanes, in_lanes = step["lanes"], step["in_lanes"]
        with code.loop(0, lanes) as lane, code.loop(0, count, vector or 1) as time:
            own = self.control + (lane * 4 + 1)  # the lane's step, phase, a and b
            sample = step.first(1) + time + (code.constants(range(vector), INT) if vector else 0)
            left, turns = samples_left(self.control, sample), (sample * own.of(INT)[0]).to(DOUBLE)
            angle = turns * _RADIANS + own[1] + left * (own[2] - own[3] * (left + 1))
            room = count - time if vector else None
            self._write(_phasor(angle), time * in_lanes + lane % in_lanes, time * lanes + lane, room)

    def renew_table(self) -> None:
        step, code, vector = self._step, self._code, vector_lanes(np.float64)
        per_sample = self.control.of(INT)[1]
        with code.when(step["table_step"].differs(per_sample), rarely=True):
            step["table_step"] = per_sample
            with code.loop(0, _SPAN, vector) as k:
                value = _phasor(((code.constants(range(vector), INT) + k) * per_sample).to(DOUBLE) * _RADIANS)
                for table, part in zip(self._table, numbers.parts(value), strict=True):
                    (table + k).store(part.to(self._kind))

    def from_table(self, start: Value, stop: Value) -> None:
        """Write the samples from `start` to `stop`, which come after any ramp."""
        code, first, vector = self._code, self._step.first(1), vector_lanes(self._real)
        with code.loop(((first + start) & -_SPAN) - first, stop, _SPAN) as origin:
            turns = ((first + origin) * self.control.of(INT)[1]).to(DOUBLE)
            turned = _phasor(turns * _RADIANS + self.control[2]).to(self._kind)

            def piece(time: Value, room: Value | None) -> None:
                carrier = Complex(*((table + (time - origin)).load(vector) for table in self._table))
                self._write(carrier * turned, time, time, room)

            low, high = origin.maximum(start), (origin + _SPAN).minimum(stop)
            whole = low + ((high - low) & -vector)
            with code.loop(low, whole, vector) as time:
                piece(time, None)
            with code.when(whole < high):
                piece(whole, high - whole)
