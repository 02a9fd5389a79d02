"""The kernel round a user's step function."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blocks.model import Function, Shape
from flow._backend.native.emit.step import Kernel, aligned, pack
from flow._backend.native.runtime.frozen_function import FrozenFunction
from flow._backend.native.runtime.jit import cfunc, compile_user
from flow._ir.fused import FunctionPart, TunedFunction
from flow._ir.net import Node

_FIELDS = ("state_size", "initial", "param_count", "params", "zeros", "params_elsewhere")
_FEW = 32  # so many numbers of state or parameters are counted in the code, and may be held in registers
_opaque: list[object] = []  # kept alive, since compiled code is looked up by their identities


class Call(NamedTuple):
    """How to call a step function. The ports are the inputs, the outputs and then the state.

    With `given`, only those inputs are wired, the state comes next, and it is left unchanged.
    """

    inputs: tuple[Shape, ...]
    output: Shape
    outputs: int
    frames: bool
    complex_state: bool
    complex_params: bool
    state_size: int | None  # None where it is too large to be worth code of its own
    param_count: int | None
    param_rows: int | None  # None if there is one plain row
    given: tuple[int, ...] | None = None
    wanted: tuple[int, ...] | None = None  # the outputs that are wired; None for all
    waits: int = 0  # further reads, which only hold it back until they are ready


def user_kernel(node: Node[Function] | Node[FunctionPart], real: type) -> Kernel:
    part = node.item
    op, reads, writes = (
        (part, node.reads, node.writes)
        if isinstance(part, Function)
        else (part.function, part.reads, part.writes)
    )
    initial, params = op.initial, op.parameters
    call = Call(
        tuple(Shape(*x) for x in reads),
        Shape(*writes[0]),
        len(op.direct),
        op.frames,
        writes[-1].complex,
        params.dtype.kind == "c",
        len(initial) if len(initial) <= _FEW else None,
        params.shape[-1] if params.shape[-1] <= _FEW else None,
        len(params) if params.ndim == 2 else None,
    )
    if isinstance(part, FunctionPart):
        if part.output is None:
            call = call._replace(wanted=(), waits=call.outputs)
        else:
            call = call._replace(
                given=tuple(np.flatnonzero(op.direct[part.output]).tolist()), wanted=(part.output,)
            )
    state = initial.astype(complex if call.complex_state else float)
    widest = 16 * max(shape.lanes for shape in (*call.inputs, call.output))
    zeros = np.zeros(widest, np.uint8)
    data = pack(
        _FIELDS,
        state_size=len(state),
        initial=state,
        param_count=params.shape[-1],
        params=params,
        zeros=zeros,
        params_elsewhere=params.ctypes.data if isinstance(op, TunedFunction) else 0,
    )
    name, function = getattr(op.step, "__name__", "custom"), FrozenFunction(op.step)
    _opaque.extend(item for item in function.opaque if not any(item is kept for kept in _opaque))
    return Kernel(
        compile_user(
            f"{call} {real.__name__} {function.digest}",
            lambda: _compile(function, name, call, real),
            function.portable,
        ),
        data,
        aligned(state.nbytes) + call.outputs * widest,
        about="user function",
        faults=(f"{name}() raised an exception, or indexed outside an array",),
    )


def _source(call: Call, places: set[int] | None) -> str:
    given = range(len(call.inputs)) if call.given is None else call.given
    wanted = range(call.outputs) if call.wanted is None else call.wanted
    ports = [f"x{i}" for i in given] + ["state"] * (call.given is not None) + [""] * call.waits
    ports += [f"y{i}" for i in wanted] + ["state"] * (call.given is None)
    clock, lanes = ports.index("state"), 1 if call.frames else call.output.lanes
    lines = [
        f"n, at, spare = count(step, {clock}), data(step), word(step, SCRATCH)",
        f"size = {'word(at, 0)' if call.state_size is None else call.state_size}",
        f"width = {'word(at, 2)' if call.param_count is None else call.param_count}",
        "initial = array(at + word(at, 1), size, State)",
        f"rows = array(word(at, 5) or at + word(at, 3), ({call.param_rows or 1}, width), Params)",
        f"states = array(samples(step, {clock}), ({lanes}, size), State)",
        f"bits = array(samples(step, {clock}), states.nbytes // 8, np.int64)",
        f"if first(step, {clock}) == 0 and not bits.any():",  # a settled stream has a state already
        f"    for j in range({lanes} * size):",
        "        states[j // size, j % size] = initial[j % size]",
    ]
    # A store through `states` might change anything, for all that LLVM knows; one to the stack cannot.
    held = 0 if call.state_size is None else lanes * call.state_size * (16 if call.complex_state else 8)
    held *= call.given is None and held <= 8 * _FEW
    if held:
        lines += [
            f"home, near = states.ctypes.data, stack({held})",
            f"move(near, home, {held})",
            f"states = array(near, ({lanes}, size), State)",
        ]
    values = {}
    shapes = {f"x{i}": x for i, x in enumerate(call.inputs)} | {
        f"y{i}": call.output for i in range(call.outputs)
    }
    for name, shape in shapes.items():
        if name in ports:
            address, rows, row = f"samples(step, {ports.index(name)})", "n", "t"
        elif name[0] == "x":
            address, rows, row = "at + word(at, 4)", "1", "0"
        else:
            address, rows, row = (
                f"spare + size * initial.itemsize + {int(name[1:]) * 16 * shape.lanes}",
                "1",
                "0",
            )
        lines.append(
            f"{name} = array({address}, ({rows}, {shape.lanes}), {'Pair' if shape.complex else 'Real'})"
        )
        whole = call.frames and (shape.width is not None)
        values[name] = f"{name}[{row}]" if whole else f"{name}[{row}, {'lane' if shape.lanes > 1 else 0}]"
    inputs = [f"frozen({v})" if v.count(",") == 0 else v for name, v in values.items() if name[0] == "x"]
    outputs = [v for name, v in values.items() if name[0] == "y"]
    which = "[0]" if call.param_rows is None else "" if call.frames else f"[lane % {call.param_rows}]"
    params, count = f"frozen(rows{which})", call.param_count or 0
    if places and which and all(-count <= place < count for place in places):
        # Given an array, LLVM turns a choice between two parameters into a load that waits for the choice.
        params = "".join(f"rows{which}[{place}], " for place in range(count))
    lines += [f"params = {params}"] * ("lane" not in which)
    lines += [
        "for t in range(np.uint64(n)):",
        f"    for lane in range({lanes}):",
        "        state = states[lane]",
    ]
    lines += [f"        params = {params}"] * ("lane" in which)
    if call.given is not None:
        lines += [
            "        move(spare, state.ctypes.data, state.nbytes)",
            "        state = array(spare, size, State)",
        ]
    if call.frames:
        lines += [f"        {y}[:] = 0" for y in outputs]
        lines.append(f"        function({', '.join(inputs + outputs)}, state, params)")
    else:
        lines.append(f"        {', '.join(outputs)} = function({', '.join(inputs)}, state, params)")
    lines += [f"move(home, near, {held})"] * bool(held)
    return "def run(step):\n" + "".join(f"    {line}\n" for line in lines)


def _compile(function: FrozenFunction, name: str, call: Call, real: type) -> Any:
    import numba

    from flow._backend.native.emit import step
    from flow._backend.native.runtime import numba_access as access

    scope = vars(access) | vars(step) | {"np": np, "Real": real}
    scope["Params"] = np.complex128 if call.complex_params else np.float64
    scope["State"] = np.complex128 if call.complex_state else np.float64
    scope["Pair"] = np.complex64 if real is np.float32 else np.complex128
    try:
        scope["function"] = function.jitted()
        exec(_source(call, function.places_read()), scope)
        run = numba.njit(scope["run"], error_model="numpy", no_cpython_wrapper=True)

        def kernel(step: int) -> int:
            try:
                run(step)
            except Exception:
                return 1
            return 0

        return cfunc(kernel, allocates=True)
    except Exception as error:  # numba lets through whatever it meets while typing the function
        form = "(x, y, state, params) fills y" if call.frames else "(x, state, params) returns the output"
        raise ValueError(
            f"numba cannot compile {name}(). Check that step{form}, "
            "that complex=True is set if that is complex, that complex state has complex initial "
            "values, and that it writes only to its state. "
            f"numba says: {error}"
        ) from None
