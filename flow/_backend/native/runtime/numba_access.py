"""What numba kernels use to reach their step. Importing this imports numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from flow._backend.native.emit.step import COUNT, DATA, FIRST, PORTS

Function = TypeVar("Function", bound=Callable[..., Any])
_WORD, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
_PROCESSOR = binding.get_process_triple().partition("-")[0]
_ARM = _PROCESSOR in ("aarch64", "arm64")

FLUSH_DENORMALS = 1 << 24 if _ARM else 0x8040
"""The bits of the control register that make denormal operands and results zero: FZ, or FTZ and DAZ."""


def inline(function: Function) -> Function:
    """Make a helper callable from kernels."""
    kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
    # Left to itself, numba compiles a helper again for every constant that it is called with.
    signature = (numba.int64,) * len(kinds) if set(kinds) == {"int"} else None
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True, "_nrt": False}
    return cast(Function, numba.njit(signature, error_model="numpy", **options)(function))


def _primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


def _words(count: int) -> Any:
    return numba.int64(*[numba.int64] * count)


@_primitive
def word(typing: Any, address: Any, index: Any) -> Any:
    """The 64-bit word number `index` from `address`."""

    def code(_: Any, b: Any, __: Any, args: Any) -> Any:
        return b.load(b.gep(b.inttoptr(args[0], _WORD.as_pointer()), [args[1]]))

    return _words(2), code


@_primitive
def put(typing: Any, address: Any, index: Any, value: Any) -> Any:
    """Set the 64-bit word number `index` from `address`."""

    def code(_: Any, b: Any, __: Any, args: Any) -> Any:
        b.store(args[2], b.gep(b.inttoptr(args[0], _WORD.as_pointer()), [args[1]]))
        return args[2]

    return _words(3), code


@_primitive
def move(typing: Any, target: Any, source: Any, size: Any) -> Any:
    """memmove."""

    def code(_: Any, b: Any, __: Any, args: Any) -> Any:
        cgutils.raw_memmove(b, b.inttoptr(args[0], _BYTES), b.inttoptr(args[1], _BYTES), args[2], 1)
        return args[2]

    return _words(3), code


@_primitive
def stack(typing: Any, size: Any) -> Any:
    """The address of `size` bytes, a constant, that nothing else can alias, so they may live in registers."""
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def code(_: Any, b: Any, __: Any, args: Any) -> Any:
        return b.ptrtoint(
            cgutils.alloca_once(b, ir.ArrayType(ir.DoubleType(), size.literal_value // 8)), _WORD
        )

    return numba.int64(size), code


@_primitive
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call native code with a tuple of int64s."""

    def code(_: Any, b: Any, __: Any, args: Any) -> Any:
        kind = ir.FunctionType(_WORD, [_WORD] * len(arguments))
        return b.call(b.inttoptr(args[0], kind.as_pointer()), cgutils.unpack_tuple(b, args[1]))

    return numba.int64(numba.int64, numba.types.UniTuple(numba.int64, len(arguments))), code


@_primitive
def swap_float_mode(typing: Any, keep: Any, bits: Any) -> Any:
    """Set the floating-point control register to (old & keep) | bits and return the old value."""

    def code(_: Any, b: Any, __: Any, args: Any) -> Any:
        if _ARM:
            get, set_ = (
                cgutils.get_or_insert_function(b.module, kind, f"llvm.aarch64.{op}.fpcr")
                for op, kind in (
                    ("get", ir.FunctionType(_WORD, [])),
                    ("set", ir.FunctionType(ir.VoidType(), [_WORD])),
                )
            )
            old = b.call(get, [])
            b.call(set_, [b.or_(b.and_(old, args[0]), args[1])])
            return old
        if _PROCESSOR != "x86_64":
            return args[1]
        slot, kind = cgutils.alloca_once(b, ir.IntType(32)), ir.FunctionType(ir.VoidType(), [_BYTES])
        get, set_ = (
            cgutils.get_or_insert_function(b.module, kind, f"llvm.x86.sse.{op}mxcsr") for op in ("st", "ld")
        )
        b.call(get, [b.bitcast(slot, _BYTES)])
        old = b.zext(b.load(slot), _WORD)
        b.store(b.trunc(b.or_(b.and_(old, args[0]), args[1]), ir.IntType(32)), slot)
        b.call(set_, [b.bitcast(slot, _BYTES)])
        return old

    return _words(2), code


@_primitive
def frozen(typing: Any, values: Any) -> Any:
    """The same array, typed as read-only."""
    return values.copy(readonly=True)(values), lambda _, b, __, args: args[0]


@_primitive
def array(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """Like `numba.carray`, which cannot be used without numba's run-time library."""
    several = isinstance(shape, numba.types.BaseTuple)
    kind = numba.types.Array(dtype.dtype, len(shape) if several else 1, "C")

    def code(context: Any, b: Any, _: Any, args: Any) -> Any:
        result = context.make_array(kind)(context, b)
        sizes = cgutils.unpack_tuple(b, args[1]) if several else [args[1]]
        strides = [_WORD(kind.dtype.bitwidth // 8)]
        for size in sizes[:0:-1]:
            strides.insert(0, b.mul(strides[0], size))
        start = b.inttoptr(args[0], result.data.type)
        context.populate_array(
            result, data=start, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return result._getvalue()

    return kind(
        numba.int64, numba.types.UniTuple(numba.int64, kind.ndim) if several else numba.int64, dtype
    ), code


@inline
def data(step: int) -> Any:
    return word(step, DATA)


@inline
def samples(step: int, port: int) -> Any:
    """The address of a wire's first new sample."""
    return word(word(step, PORTS + 2 * port), 0)


@inline
def first(step: int, port: int) -> Any:
    return word(word(step, PORTS + 2 * port + 1), FIRST)


@inline
def count(step: int, port: int) -> Any:
    return word(word(step, PORTS + 2 * port + 1), COUNT)
