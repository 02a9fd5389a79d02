"""The kernel of a delay that a signal controls."""

from __future__ import annotations

import functools
import math
import operator

from blocks.model import MovingTap
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.math.floats import is_nan
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.net import Node

_FIELDS = ("lanes", "signal_lanes", "delay_lanes", "shortest", "longest")


def tap_kernel(node: Node[MovingTap], real: type) -> Kernel:
    op, (x, delay), (y,) = node.item, node.reads, node.writes
    data = pack(
        _FIELDS,
        lanes=y.lanes,
        signal_lanes=x.lanes,
        delay_lanes=delay.lanes,
        shortest=op.shortest,
        longest=op.longest,
    )
    return Kernel(compile_emitted(_emit, real, x.complex, op.order), data, about="variable delay")


def _emit(real: type, is_complex: bool, order: int) -> str:
    code, kind, parts = Code(), kind_of(real), 1 + is_complex
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        x, delays, y = (step.samples(port, kind) for port in range(3))
        lanes, x_lanes, delay_lanes, shortest, longest = (step[field] for field in _FIELDS)
        low, high = shortest.to(DOUBLE), longest.to(DOUBLE)
        with code.loop(0, step.count(2)) as time, code.loop(0, lanes) as lane:
            given = delays[time * delay_lanes + lane.minimum(delay_lanes - 1)].to(DOUBLE)
            delay = (given > low).choose((given < high).choose(given, high), low)
            newest = (delay - (order - 1) / 2).apply("floor").to(INT).maximum(shortest)
            at = x + ((time - newest) * x_lanes + lane.minimum(x_lanes - 1)) * parts
            offset, terms = delay - newest.to(DOUBLE), []
            for k in range(order + 1):
                others = [j for j in range(order + 1) if j != k]
                weight = functools.reduce(
                    operator.mul, (offset - j for j in others), code.constant(1, DOUBLE)
                )
                weight = is_nan(given).choose(given, weight / float(math.prod(k - j for j in others)))
                sample = numbers.load(at + x_lanes * (-k * parts), is_complex, 0).to(DOUBLE)
                terms.append([weight.differs(0).choose(weight * part, 0) for part in numbers.parts(sample)])
            total = [functools.reduce(operator.add, part) for part in zip(*terms, strict=True)]
            numbers.store(y + (time * lanes + lane) * parts, numbers.assemble(total))
    return str(code)
