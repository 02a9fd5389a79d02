"""The kernel round a user's step function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.model import Function, Shape
from flow._backend.native.emit.step import Kernel, aligned, pack
from flow._backend.native.runtime.custom_source import FEW, FIELDS, LANE_BYTES, Call, source
from flow._backend.native.runtime.frozen_function import FrozenFunction
from flow._backend.native.runtime.jit import cfunc, compile_user
from flow._ir.fused import FunctionPart, TunedFunction
from flow._ir.net import Node

# Compiled code is looked up by the identities of what it reads but cannot look into, so those must live on.
_opaque: dict[int, object] = {}


def function_kernel(node: Node[Function], real: type) -> Kernel:
    return _kernel(node.item, _call_of(node.item, node.reads, node.writes), real)


def function_part_kernel(node: Node[FunctionPart], real: type) -> Kernel:
    part = node.item
    call = _call_of(part.function, part.reads, part.writes)
    if part.output is None:
        call = call._replace(wanted=(), waits=call.outputs)
    else:
        call = call._replace(given=tuple(part.given), wanted=(part.output,))
    return _kernel(part.function, call, real)


def _call_of(op: Function, reads: Sequence[Shape], writes: Sequence[Shape]) -> Call:
    params = op.parameters
    return Call(
        inputs=tuple(Shape(*x) for x in reads),
        output=Shape(*writes[0]),
        outputs=len(op.direct),
        frames=op.frames,
        complex_state=writes[-1].complex,
        complex_params=params.dtype.kind == "c",
        state_size=len(op.initial) if len(op.initial) <= FEW else None,
        param_count=params.shape[-1] if params.shape[-1] <= FEW else None,
        param_rows=len(params) if params.ndim == 2 else None,
    )


def _kernel(op: Function, call: Call, real: type) -> Kernel:
    state = op.initial.astype(complex if call.complex_state else float)
    widest = LANE_BYTES * max(shape.lanes for shape in (*call.inputs, call.output))
    data = pack(
        FIELDS,
        state_size=len(state),
        initial=state,
        param_count=op.parameters.shape[-1],
        params=op.parameters,
        zeros=np.zeros(widest, np.uint8),
        params_elsewhere=op.parameters.ctypes.data if isinstance(op, TunedFunction) else 0,
    )
    name, function = getattr(op.step, "__name__", "custom"), FrozenFunction(op.step)
    _opaque.update((id(item), item) for item in function.opaque)
    identity = f"{call} {real.__name__} {function.digest}"
    return Kernel(
        compile_user(identity, lambda: _compile(function, name, call, real), function.portable),
        data,
        scratch=aligned(state.nbytes) + call.outputs * widest,
        about="user function",
        faults=(f"{name}() raised an exception, or indexed outside an array",),
    )


def _compile(function: FrozenFunction, name: str, call: Call, real: type) -> Any:
    import numba

    from flow._backend.native.emit import step
    from flow._backend.native.runtime import numba_access

    scope = vars(numba_access) | vars(step) | {"np": np, "Real": real}
    scope["Params"] = np.complex128 if call.complex_params else np.float64
    scope["State"] = np.complex128 if call.complex_state else np.float64
    scope["Pair"] = np.complex64 if real is np.float32 else np.complex128
    try:
        scope["function"] = function.jitted()
        exec(source(call, function.places_read()), scope)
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
