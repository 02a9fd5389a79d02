"""Explicit vectors: ordinary Python that, when run, writes LLVM IR.

Python's own loops unroll; `Code.loop` and `Code.when` become control flow in the kernel. Sums are
never reordered, so a result has the same bits however its stream was cut into calls.
"""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

INT, WIDE, BOOL, POINTER, DOUBLE = "i64", "i128", "i1", "ptr", "double"
_KINDS: dict[type, str] = {np.float32: "float", np.float64: DOUBLE, np.int64: INT}
_FLOATS = {"float": "f32", "double": "f64"}  # with their spelling in the names of intrinsics
_SIZES = {"i8": 1, "i32": 4, "float": 4, INT: 8, POINTER: 8, DOUBLE: 8}  # bytes

Operand: TypeAlias = "Value | float"


def kind_of(real: type) -> str:
    """LLVM's name for one of NumPy's types."""
    return _KINDS[real]


def _binary(on_ints: str, on_floats: str = "", swap: bool = False) -> Callable[[Value, Operand], Value]:
    """An operator of `Value`, made of one instruction for integers and another for floating point."""

    def method(self: Value, other: Operand) -> Value:
        a, b = self.matched(other)
        if swap:
            a, b = b, a
        operation = on_floats if a.kind in _FLOATS else on_ints
        return a.code.emit(f"{operation} {a}, {b.name}", BOOL if "cmp" in operation else a.kind, a.lanes)

    return method


class Value:
    """A scalar (`lanes` is 0) or a vector in a register."""

    def __init__(self, code: Code, name: str, kind: str, lanes: int = 0) -> None:
        self.code, self.name, self.kind, self.lanes = code, name, kind, lanes
        self.type = f"<{lanes} x {kind}>" if lanes else kind

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    __add__ = __radd__ = _binary("add", "fadd")
    __mul__ = __rmul__ = _binary("mul", "fmul")
    __sub__, __rsub__ = _binary("sub", "fsub"), _binary("sub", "fsub", swap=True)
    __truediv__, __floordiv__, __mod__ = _binary("", "fdiv"), _binary("sdiv"), _binary("srem")
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("lshr")  # >> brings in zeros
    shifted_right = _binary("ashr")  # this one keeps the sign
    __lt__, __le__ = _binary("icmp slt", "fcmp olt"), _binary("icmp sle", "fcmp ole")
    __gt__, __ge__ = _binary("icmp sgt", "fcmp ogt"), _binary("icmp sge", "fcmp oge")
    equals, differs = _binary("icmp eq", "fcmp oeq"), _binary("icmp ne", "fcmp une")

    def __neg__(self) -> Value:
        return self.code.emit(f"fneg {self}", self.kind, self.lanes) if self.kind in _FLOATS else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def __abs__(self) -> Value:
        return self.apply("fabs")

    def matched(self, *others: Operand) -> list[Value]:
        """This and `others` as values of one type, scalars spread over the lanes."""
        values = [self, *(v if isinstance(v, Value) else self.code.constant(v, self.kind) for v in others)]
        lanes = max(value.lanes for value in values)
        return [value.spread(lanes) for value in values]

    def apply(self, intrinsic: str, *others: Operand) -> Value:
        """Call an intrinsic of LLVM, such as "sqrt", whose arguments and result are all of one type."""
        values = self.matched(*others)
        like = values[0]
        return self.code.intrinsic(f"{intrinsic}.{like.mangled}", like.kind, like.lanes, values)

    @property
    def mangled(self) -> str:
        """Its type, as the name of an intrinsic spells it."""
        return (f"v{self.lanes}" if self.lanes else "") + _FLOATS.get(self.kind, self.kind)

    def fma(self, factor: Operand, addend: Operand) -> Value:
        """self · factor + addend, fused wherever the CPU can."""
        return self.apply("fmuladd", factor, addend) if self.kind in _FLOATS else self * factor + addend

    def minimum(self, other: Operand) -> Value:
        return self.apply("smin", other)

    def maximum(self, other: Operand) -> Value:
        return self.apply("smax", other)

    def choose(self, yes: Value, no: Operand) -> Value:
        """In each lane, `yes` if this condition holds, and otherwise `no`."""
        a, b = yes.spread(max(self.lanes, yes.lanes)).matched(no)
        return self.code.emit(f"select {self}, {a}, {b}", a.kind, a.lanes)

    def to(self, kind: str) -> Value:
        """The same number or address in another type."""
        if kind == self.kind:
            return self
        if POINTER in (kind, self.kind):
            return self.cast("inttoptr" if kind == POINTER else "ptrtoint", kind)
        if kind in _FLOATS:
            between_floats = "fpext" if kind == DOUBLE else "fptrunc"
            return self.cast(between_floats if self.kind in _FLOATS else "sitofp", kind)
        if self.kind in _FLOATS:  # out of range it gives the nearest number, and for NaN zero
            result = Value(self.code, "", kind, self.lanes).mangled
            return self.code.intrinsic(f"fptosi.sat.{result}.{self.mangled}", kind, self.lanes, [self])
        return self.cast("trunc" if int(kind[1:]) < int(self.kind[1:]) else "sext", kind)

    def cast(self, operation: str, kind: str) -> Value:
        """Convert each lane by one of LLVM's casts, such as "bitcast" or "zext"."""
        target = Value(self.code, "", kind, self.lanes).type
        return self.code.emit(f"{operation} {self} to {target}", kind, self.lanes)

    def any(self) -> Value:
        """Whether a condition holds in any lane."""
        if not self.lanes:
            return self
        return self.code.intrinsic(f"vector.reduce.or.{self.mangled}", BOOL, 0, [self])

    def spread(self, lanes: int) -> Value:
        """This scalar in each of so many lanes."""
        if self.lanes == lanes:
            return self
        return Value(self.code, "poison", self.kind, lanes).with_lane(0, self).shuffle([0] * lanes)

    def shuffle(self, lanes: Sequence[int], other: Value | None = None) -> Value:
        """Pick lanes by index from this vector followed by `other`. A single lane comes as a scalar."""
        other = other or self
        if len(lanes) == 1:  # LLVM 22's optimizer can abort the process on a shuffle to a vector of one lane
            return (self if lanes[0] < self.lanes else other).lane(lanes[0] % self.lanes)
        mask = self.code.constants(lanes, "i32")
        return self.code.emit(f"shufflevector {self}, {other}, {mask}", self.kind, len(lanes))

    def lane(self, index: int) -> Value:
        return self.code.emit(f"extractelement {self}, i64 {index}", self.kind) if self.lanes else self

    def with_lane(self, index: int, value: Value) -> Value:
        if not self.lanes:
            return value
        return self.code.emit(f"insertelement {self}, {value}, i64 {index}", self.kind, self.lanes)

    def total(self) -> Value:
        """The sum of the lanes, whose number is a power of two."""
        value = self
        while (half := value.lanes // 2) > 0:
            value = value.shuffle(range(half)) + value.shuffle(range(half, 2 * half))
        return value.lane(0)

    def array(self, kind: str) -> Pointer:
        """This address as an array."""
        return Pointer(self.to(POINTER), kind)


class Pointer:
    """An array in memory; offsets count elements."""

    def __init__(self, address: Value, kind: str, exact: bool = False) -> None:
        """With `exact`, an access at this very address is never merged with its neighbors'."""
        self.address, self.kind, self.code = address, kind, address.code
        self._mode = "volatile " if exact else ""

    @property
    def size(self) -> int:
        """The bytes in one element."""
        return _SIZES[self.kind]

    def __add__(self, offset: Value | int) -> Pointer:
        index = offset if isinstance(offset, Value) else self.code.constant(offset)
        return Pointer(
            self.code.emit(f"getelementptr {self.kind}, {self.address}, {index}", POINTER), self.kind
        )

    def __getitem__(self, offset: Value | int) -> Value:
        return (self + offset).load()

    def __setitem__(self, offset: Value | int, value: Operand) -> None:
        (self + offset).store(value if isinstance(value, Value) else self.code.constant(value, self.kind))

    def of(self, kind: str) -> Pointer:
        """The same memory as an array of another type."""
        return Pointer(self.address, kind)

    def load(self, lanes: int = 0, count: Value | int | None = None) -> Value:
        """A scalar or a vector. With `count`, later lanes are zero and their memory is not touched."""
        zero = self.code.constant(0, self.kind, lanes)
        if (mask := self.code.mask(lanes, count)) is None:
            return self.code.emit(f"load {self._mode}{zero.type}, {self.address}, align 1", self.kind, lanes)
        arguments = [self.address, self.code.constant(1, "i32"), mask, zero]
        return self.code.intrinsic(f"masked.load.{zero.mangled}.p0", self.kind, lanes, arguments)

    def prefetch(self) -> None:
        """Ask for this line in the second-level cache. It cannot fault."""
        to_write, locality, is_data = 0, 2, 1
        hints = [self.code.constant(hint, "i32") for hint in (to_write, locality, is_data)]
        self.code.intrinsic("prefetch.p0", "void", 0, [self.address, *hints])

    def store(self, value: Value, count: Value | int | None = None) -> None:
        """Store a value, or only its first `count` lanes."""
        if isinstance(count, int) and count < value.lanes:  # masked stores are slow before AVX-512
            done = 0
            while done < count:
                size = 1 << ((count - done).bit_length() - 1)  # the largest power of two that fits
                (self + done).store(value.shuffle(range(done, done + size)))
                done += size
        elif (mask := self.code.mask(value.lanes, count)) is None:
            self.code.line(f"store {self._mode}{value}, {self.address}, align 1")
        else:
            arguments = [value, self.address, self.code.constant(1, "i32"), mask]
            self.code.intrinsic(f"masked.store.{value.mangled}.p0", "void", 0, arguments)


class Variable:
    """A value that can change inside a loop."""

    def __init__(self, initial: Value) -> None:
        self._slot, self._lanes = initial.code.stack(initial.kind, 1, initial.lanes), initial.lanes
        self.value = initial

    @property
    def value(self) -> Value:
        return self._slot.load(self._lanes)

    @value.setter
    def value(self, value: Value) -> None:
        self._slot.store(value)


class Code:
    """A module under construction. Its entry point is the function called "kernel"."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._declared: dict[str, None] = {}
        self._entry = 0  # the line at which the present function's stack space is set aside
        self._names = 0  # how many have been used

    def __str__(self) -> str:
        attributes = 'attributes #0 = { nounwind noinline alignstack=64 "prefer-vector-width"="512" }'
        return "\n".join([*self._lines, *self._declared, attributes])

    @contextlib.contextmanager
    def function(self, name: str, *kinds: str) -> Iterator[list[Value]]:
        """Define a function of these argument kinds. It returns 0 unless `leave` says otherwise."""
        arguments = [Value(self, f"%a{k}", kind) for k, kind in enumerate(kinds)]
        self._lines += [f"define i64 @{name}({', '.join(map(str, arguments))}) #0 {{", "entry:"]
        self._entry = len(self._lines) - 1
        yield arguments
        self.line("ret i64 0\n}")

    def include(self, other: Code) -> None:
        """Take in the functions of another module, once however often it is asked."""
        self._declared |= {"\n".join(other._lines): None, **other._declared}

    def line(self, text: str) -> None:
        self._lines.append(text)

    def _name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def emit(self, instruction: str, kind: str, lanes: int = 0) -> Value:
        """Append an instruction whose result has this type."""
        value = Value(self, "%" + self._name(), kind, lanes)
        self.line(instruction if kind == "void" else f"{value.name} = {instruction}")
        return value

    def constant(self, number: float, kind: str = INT, lanes: int = 0) -> Value:
        if number == 0:
            return Value(self, "zeroinitializer", kind, lanes)
        if kind not in _FLOATS:
            return Value(self, str(number), kind).spread(lanes)
        rounded = float(np.float32(number)) if kind == "float" else number
        return Value(self, "0x" + struct.pack(">d", rounded).hex(), kind).spread(lanes)

    def constants(self, numbers: Sequence[float], kind: str) -> Value:
        return Value(self, f"<{', '.join(str(self.constant(n, kind)) for n in numbers)}>", kind, len(numbers))

    def mask(self, lanes: int, count: Value | int | None) -> Value | None:
        """Which lanes come before `count`; None if all are known to."""
        if isinstance(count, Value) and lanes:
            return self.constants(range(lanes), "i32") < count.minimum(lanes).to("i32")
        if not isinstance(count, int) or count >= lanes:
            return None
        return self.constants([int(k < count) for k in range(lanes)], BOOL)

    def intrinsic(self, name: str, kind: str, lanes: int, arguments: Sequence[Value]) -> Value:
        result = Value(self, "", kind, lanes).type
        self._declared[f"declare {result} @llvm.{name}({', '.join(a.type for a in arguments)})"] = None
        return self.emit(f"call {result} @llvm.{name}({', '.join(map(str, arguments))})", kind, lanes)

    def call(self, function: str | Value, *arguments: Value | Pointer | int) -> Value:
        """Call a function of this module by name, or any by address."""
        given = [self.constant(a) if isinstance(a, int) else getattr(a, "address", a) for a in arguments]
        callee = f"@{function}" if isinstance(function, str) else function.name
        return self.emit(f"call i64 {callee}({', '.join(map(str, given))})", INT)

    def stack(self, kind: str, count: int, lanes: int = 0) -> Pointer:
        """Set aside room for `count` values, once for each call of the function."""
        address = Value(self, "%" + self._name(), POINTER)
        self._lines[self._entry] += (
            f"\n{address.name} = alloca {Value(self, '', kind, lanes).type}, i64 {count}"
        )
        return Pointer(address, kind)

    def leave(self, status: Value | int = 0) -> None:
        """Return from the function."""
        self.line(f"ret {status if isinstance(status, Value) else self.constant(status)}\n{self._name()}:")

    @contextlib.contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        """An if statement."""
        if rarely:
            condition = self.intrinsic("expect.i1", BOOL, 0, [condition, self.constant(0, BOOL)])
        body, after = self._name(), self._name()
        self.line(f"br {condition}, label %{body}, label %{after}\n{body}:")
        yield
        self.line(f"br label %{after}\n{after}:")

    @contextlib.contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A while loop."""
        head = self._name()
        self.line(f"br label %{head}\n{head}:")
        with self.when(condition()):
            yield
            self.line(f"br label %{head}\n{self._name()}:")

    @contextlib.contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        """``for index in range(start, stop, step)``."""
        index = Variable(start if isinstance(start, Value) else self.constant(start))
        with self.repeat(lambda: index.value < stop):
            current = index.value
            yield current
            index.value = current + step

    def sweep(self, count: Value, sizes: Sequence[int]) -> Iterator[tuple[Value, int]]:
        """Cover range(count) in steps of the first size, then what is left in steps of the next, and so on.

        Each size gets a loop of its own, inside which this yields the step's start and the size.
        """
        done = self.constant(0)
        for size in sizes:
            stop = done + (count - done) // size * size
            with self.loop(done, stop, size) as start:
                yield start, size
            done = stop
