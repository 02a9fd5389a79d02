"""What numba kernels use to reach their step. Importing this imports numba."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from flow._backend.native.emit.step import COUNT, DATA, FIRST, PORTS

Function = TypeVar("Function", bound=Callable[..., Any])
_WORD, _HALF_WORD, _POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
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
    """The signature of a function from so many int64s to an int64."""
    return numba.int64(*[numba.int64] * count)


def _word_pointer(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _POINTER), [index], source_etype=_WORD)


def _llvm_function(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


@_primitive
def word(typing: Any, address: Any, index: Any) -> Any:
    """The 64-bit word number `index` from `address`."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.load(_word_pointer(builder, args[0], args[1]), typ=_WORD)

    return _words(2), code


@_primitive
def put(typing: Any, address: Any, index: Any, value: Any) -> Any:
    """Set the 64-bit word number `index` from `address`."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        builder.store(args[2], _word_pointer(builder, args[0], args[1]))
        return args[2]

    return _words(3), code


@_primitive
def move(typing: Any, target: Any, source: Any, size: Any) -> Any:
    """Copy `size` bytes from `source` to `target`, which may overlap."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        cgutils.raw_memmove(
            builder, builder.inttoptr(args[0], _POINTER), builder.inttoptr(args[1], _POINTER), args[2], 1
        )
        return args[2]

    return _words(3), code


@_primitive
def stack(typing: Any, size: Any) -> Any:
    """The address of `size` bytes on the stack, which LLVM may keep in registers. The size is a constant."""
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.ptrtoint(
            cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), size.literal_value // 8)), _WORD
        )

    return numba.int64(size), code


@_primitive
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call native code with a tuple of int64s."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        callee = builder.inttoptr(args[0], _POINTER)
        # An opaque pointer does not say what it points at, and llvmlite asks the callee for its type.
        callee = SimpleNamespace(
            type=_POINTER,
            function_type=ir.FunctionType(_WORD, [_WORD] * len(arguments)),
            get_reference=callee.get_reference,
        )
        return builder.call(callee, cgutils.unpack_tuple(builder, args[1]))

    return numba.int64(numba.int64, numba.types.UniTuple(numba.int64, len(arguments))), code


@_primitive
def swap_float_mode(typing: Any, keep: Any, bits: Any) -> Any:
    """Set the floating-point control register to (old & keep) | bits and return the old value."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        def changed(old: Any) -> Any:
            return builder.or_(builder.and_(old, args[0]), args[1])

        if _ARM:
            old = builder.call(_llvm_function(builder, "llvm.aarch64.get.fpcr", _WORD), [])
            builder.call(
                _llvm_function(builder, "llvm.aarch64.set.fpcr", ir.VoidType(), _WORD), [changed(old)]
            )
            return old
        if _PROCESSOR != "x86_64":
            return args[1]
        slot = cgutils.alloca_once(builder, _HALF_WORD)
        builder.call(_llvm_function(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), _POINTER), [slot])
        old = builder.zext(builder.load(slot, typ=_HALF_WORD), _WORD)
        builder.store(builder.trunc(changed(old), _HALF_WORD), slot)
        builder.call(_llvm_function(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), _POINTER), [slot])
        return old

    return _words(2), code


@_primitive
def frozen(typing: Any, values: Any) -> Any:
    """The same array, typed as read-only."""
    return values.copy(readonly=True)(values), lambda _, builder, __, args: args[0]


@_primitive
def array(typing: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """Like `numba.carray`, which cannot be used without numba's run-time library."""
    several = isinstance(shape, numba.types.BaseTuple)
    kind = numba.types.Array(dtype.dtype, len(shape) if several else 1, "C")

    def code(context: Any, builder: Any, _: Any, args: Any) -> Any:
        result = context.make_array(kind)(context, builder)
        sizes = cgutils.unpack_tuple(builder, args[1]) if several else [args[1]]
        strides = [_WORD(kind.dtype.bitwidth // 8)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        start = builder.inttoptr(args[0], result.data.type)
        context.populate_array(
            result, data=start, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return result._getvalue()

    shape_type = numba.types.UniTuple(numba.int64, kind.ndim) if several else numba.int64
    return kind(numba.int64, shape_type, dtype), code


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
