"""The kernel that moves samples from one number type to another."""

from __future__ import annotations

from collections.abc import Callable

from flow._backend.native.emit.code import INT, POINTER, Code, Value, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.math.floats import is_nan
from flow._backend.native.math.rounding import NO_WORD
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import Recode
from flow._ir.net import Node


def recode_kernel(node: Node[Recode], real: type) -> Kernel:
    (x,), (y,) = node.inputs, node.outputs
    address = compile_emitted(_emit, x.number or real, y.number or real)
    return Kernel(
        address, pack(["elements"], elements=y.shape.elements), about="change of precision", faults=(NO_WORD,)
    )


def recoded(x: Value, kind: str, fail: Callable[[Value, str], None], used: int | None = None) -> Value:
    """Convert a number, calling `fail` for what an integer cannot hold.

    If only the first so many lanes are `used`, the others may hold anything.
    """
    if kind == INT and x.kind != INT:
        not_finite, mask = is_nan(x - x), x.code.mask(x.lanes, used)
        fail((not_finite if mask is None else not_finite & mask).any(), NO_WORD)
    return x.to(kind)


def _emit(source: type, target: type) -> str:
    code, vector = Code(), vector_lanes(source)

    def fail(condition: Value, reason: str) -> None:
        with code.when(condition, rarely=True):
            code.leave(1)

    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, ["elements"])
        x, y = step.samples(0, kind_of(source)), step.samples(1, kind_of(target))
        for k, size in code.sweep(step.count(1) * step["elements"], (vector, 1)):
            (y + k).store(recoded((x + k).load(size if size > 1 else 0), y.kind, fail))
    return str(code)
