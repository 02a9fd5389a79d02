"""Real and complex numbers in registers, and moving them to and from wires."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

from flow._backend.native.emit.code import DOUBLE, Pointer, Value
from flow._backend.native.emit.shuffles import load_columns, split, store_columns, weave

Number: TypeAlias = "Value | Complex"


@dataclass
class Complex:
    """Real and imaginary parts in separate registers, so that products need no shuffles."""

    real: Value
    imag: Value

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Number | float) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real.fma(other.real, -(self.imag * other.imag)),
            self.real.fma(other.imag, self.imag * other.real),
        )

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Value:
        # Scaling by a power of two keeps the squares of very large or small numbers in range.
        real, imag = abs(self.real), abs(self.imag)
        limit, factor = (2.0**480, 2.0**600) if real.kind == DOUBLE else (2.0**48, 2.0**90)
        large, small, one = real + imag > limit, real + imag < 1 / limit, real.code.constant(1, real.kind)
        down, up = (large.choose(one * f, small.choose(one / f, 1)) for f in (1 / factor, factor))
        a, b = real * down, imag * down
        size = a.fma(a, b * b).apply("sqrt") * up
        return (real.equals(math.inf) | imag.equals(math.inf)).choose(one * math.inf, size)

    def to(self, kind: str) -> Complex:
        return Complex(self.real.to(kind), self.imag.to(kind))


def parts(number: Number) -> list[Value]:
    """The real part, and the imaginary part if there is one."""
    return [number.real, number.imag] if isinstance(number, Complex) else [number]


def assemble(values: list[Value]) -> Number:
    """The inverse of `parts`."""
    return Complex(*values) if len(values) == 2 else values[0]


def product(a: Number, b: Number) -> Number:
    return a * b if isinstance(a, Complex) else b * a


def accumulate(total: list[Value | None], weight: Number, x: Number) -> None:
    """Add weight · x to the parts in `total`, where None is zero. A real total takes the real part."""
    for i, w in enumerate(parts(weight)):
        for j, value in enumerate(parts(x)):
            k = (i + j) % 2  # two imaginary parts make a real one, with a minus sign
            if k < len(total):
                factor, so_far = -w if i and j else w, total[k]
                total[k] = factor * value if so_far is None else factor.fma(value, so_far)


def load(at: Pointer, is_complex: bool, lanes: int, count: Value | int | None = None) -> Number:
    """Read `lanes` numbers (0 for a scalar), or just the first `count` of them."""
    if not is_complex:
        return at.load(lanes, count)
    if not lanes:
        return Complex(at[0], at[1])
    if count is None or (isinstance(count, int) and count >= lanes):
        return Complex(*load_columns(at, None, 2, lanes))
    return Complex(*split(at.load(lanes, count * 2), (at + lanes).load(lanes, count * 2 - lanes), lanes))


def store(at: Pointer, number: Number, count: Value | int | None = None) -> None:
    """Write the numbers in a register in the type of `at`, or just the first `count` of them."""
    values = [value.to(at.kind) for value in parts(number)]
    lanes = values[0].lanes
    if len(values) == 1 or not lanes:
        for k, value in enumerate(values):
            (at + k).store(value, count)
    elif count is None or (isinstance(count, int) and count >= lanes):
        store_columns(at, None, values)
    else:
        for k, value in enumerate(weave(values[0], values[1], lanes)):
            (at + k * lanes).store(value, count * 2 - k * lanes)
