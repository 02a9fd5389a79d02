"""The kernel of oscillators and mixers.

The carrier is a table of `span` samples, turned by one phasor for each such stretch. That phasor's
angle is counted in whole numbers, so it never drifts.
"""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Carrier
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Value, Variable, kind_of
from flow._backend.native.emit.numbers import Complex
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.linear.plan import linear_kernel
from flow._backend.native.math.trigonometry import sin_and_cos
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.net import Node, matrix

_FIELDS = ("lanes", "span", "steps", "periods", "real", "imag")
_LONGEST_MATRIX = 16  # samples in a period, up to which a wide mixer is just a few sets of gains
_TABLE_SIZE = 16384  # complex numbers to aim for, over all lanes
_SHORTEST_SPAN, _LONGEST_SPAN = 8, 512


def carrier_kernel(node: Node[Carrier], real: type) -> Kernel:
    op, (x,), (y,) = node.item, node.reads, node.writes
    if op.mixes and y.lanes > 1 and op.period <= _LONGEST_MATRIX:  # as in a channelizer
        return linear_kernel(matrix(node), real)
    span, vector = min(_LONGEST_SPAN, max(_SHORTEST_SPAN, _TABLE_SIZE // y.lanes)), vector_lanes(real)
    ratios = [f.as_integer_ratio() for f in op.cycles]
    turns = [[p * n % q / q for p, q in ratios] for n in range(span)]
    carrier = np.exp(2j * np.pi * np.array(turns)) * np.exp(1j * np.array(op.phases))
    table = np.pad(carrier.ravel(), (0, vector))
    data = pack(
        _FIELDS,
        lanes=y.lanes,
        span=span,
        steps=np.array([p * span % q for p, q in ratios], np.int64),
        periods=np.array([q for _, q in ratios], np.int64),
        real=table.real.astype(real),
        imag=table.imag.astype(real),
    )
    address = compile_emitted(_emit, real, x.complex, op.mixes, y.lanes > 1, x.lanes < y.lanes)
    # Scratch holds three rows of words: each lane's angle, and the two parts of its phasor.
    return Kernel(address, data, scratch=3 * 8 * (y.lanes + vector), about="oscillator")


def _times(a: Value, b: Value, modulus: Value) -> Value:
    """a·b modulo a number, by doubling so that nothing overflows."""
    total, addend, bits = Variable(a * 0), Variable(a), Variable(b % modulus)
    with a.code.repeat(lambda: bits.value > 0):
        total.value = _plus(total.value, (bits.value & 1) * addend.value, modulus)
        addend.value, bits.value = _plus(addend.value, addend.value, modulus), bits.value >> 1
    return total.value


def _plus(a: Value, b: Value, modulus: Value) -> Value:
    return (a + b < modulus).choose(a + b, a + b - modulus)


def _emit(real: type, complex_input: bool, mixes: bool, wide: bool, spreads: bool) -> str:
    """A vector holds successive samples, or the lanes of one if the output is `wide`."""
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        lanes, span, steps, periods = step["lanes"], step["span"], step.array("steps"), step.array("periods")
        x, y, count, first = step.samples(0, kind), step.samples(1, kind), step.count(1), step.first(1)
        table, turns = [step.array(part, kind) for part in ("real", "imag")], step.scratch.of(INT)
        phasors = [(turns + (lanes + vector) * k).of(kind) for k in (1, 2)]
        with code.loop(0, lanes) as lane:
            turns[lane] = _times(steps[lane], first // span, periods[lane])

        def run(length: Value, start: Value, row: Value, time: Value) -> None:
            """Write so many numbers from `start` on, with the table from `row` on."""
            fixed = None if wide else Complex(*(at[0].spread(vector) for at in phasors))

            def piece(k: Value, left: Value | None) -> None:
                phasor = fixed or Complex(*((at + k).load(vector) for at in phasors))
                value = phasor * Complex(*((at + (row + k)).load(vector) for at in table))
                if mixes:
                    at = x + (time if spreads else start + k) * (1 + complex_input)
                    value = value * numbers.load(at, complex_input, 0 if spreads else vector, left)
                numbers.store(y + (start + k) * 2, value, left)

            whole = length // vector * vector
            with code.loop(0, whole, vector) as k:
                piece(k, None)
            with code.when(whole < length):
                piece(whole, length - whole)

        with code.loop(-(first % span), count, span) as origin:
            with code.loop(0, lanes) as lane:
                angle = turns[lane].to(DOUBLE) / periods[lane].to(DOUBLE) * (2 * math.pi)
                phasors[1][lane], phasors[0][lane] = (part.to(kind) for part in sin_and_cos(angle))
                turns[lane] = _plus(turns[lane], steps[lane], periods[lane])
            low, high = origin.maximum(0), (origin + span).minimum(count)
            if wide:
                with code.loop(low, high) as time:
                    run(lanes, time * lanes, (time - origin) * lanes, time)
            else:
                run(high - low, low, low - origin, low)
    return str(code)
