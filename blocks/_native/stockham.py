"""An FFT with one frame in each vector lane, for sizes with small prime factors.

Frames are transposed into scratch memory, where the butterflies need no shuffles. Real transforms
and the DCT-IV use a complex FFT of half the size, with bins mixed in mirror pairs before or after.
Every frame takes the same steps whichever lane it is in, so its bits do not depend on chunking.
"""

from __future__ import annotations

import cmath
from collections.abc import Callable, Sequence

import numpy as np

from blocks._checks import Array
from blocks._native import transpose
from blocks._native.emit import INT, POINTER, Code, Pointer, Value, Variable, kind_of
from blocks._native.jit import compile_emitted
from blocks._native.numbers import Complex
from blocks._native.step import ALIGNMENT, Kernel, pack
from blocks._native.target import vector_lanes
from blocks._native.view import StepView

_RADICES = (8, 4, 2, 3, 5, 7)
LARGEST = 4096
_FIELDS = (
    *("in_columns", "out_columns", "buffer", "inverse", "pass_count", "passes", "twiddles", "scale"),
    *(f"{when}_{field}" for when in ("before", "after") for field in ("count", "slots", "matrices")),
)


def _factors(size: int) -> list[int] | None:
    factors = []
    for radix in _RADICES:
        while size % radix == 0:
            factors.append(radix)
            size //= radix
    return factors if size == 1 else None


def lane_kernel(kind: str, size: int, scale: float, real: type) -> Kernel | None:
    """The kernel of a transform (a real one for "dct4"), or None if its size does not suit."""
    halved = kind not in ("fft", "ifft")
    n = size // 2 if halved else size
    factors = _factors(n) if n > 1 else None
    if not factors or n > LARGEST or (halved and size % 2):
        return None
    twiddles: list[Array] = []
    passes, length = [], n
    for radix in factors:
        passes.append((radix, length // radix, n // length, 2 * sum(map(len, twiddles))))
        twiddles.append(
            np.exp(-2j * np.pi * np.outer(np.arange(length // radix), np.arange(1, radix)) / length).ravel()
        )
        length //= radix
    mixes: dict[str, int | Array] = {}
    for when, (slots, matrices) in _mirror_steps(kind, n).items():
        mixes |= {
            f"{when}_count": len(slots),
            f"{when}_slots": slots,
            f"{when}_matrices": matrices.astype(real),
        }
    vector = vector_lanes(real)
    buffer = (2 * n + 2) * vector + 9 * ALIGNMENT // np.dtype(real).itemsize
    data = pack(
        _FIELDS,
        in_columns=2 * n + 2 * (kind == "irfft"),
        out_columns=2 * n + 2 * (kind == "rfft"),
        buffer=buffer,
        inverse=kind.startswith("i"),
        pass_count=len(passes),
        passes=np.array(passes, np.int64),
        twiddles=np.concatenate(twiddles).view(float).astype(real),
        scale=np.array([scale], real),
        **mixes,
    )
    about = f"{kind} {size}, {vector} frames at a time"
    return Kernel(compile_emitted(_emit, real), data, 2 * buffer * np.dtype(real).itemsize, vector, about)


def _mirror_steps(kind: str, n: int) -> dict[str, tuple[Array, Array]]:
    """For before and after the FFT: slots (two read, two written) and the 4×4 map between them."""
    Pair = Callable[[Array, Array, Array], Array]

    def step(k: Array, mirror: Array, formula: Pair, wrap: int) -> tuple[Array, Array]:
        a, b = np.array([1, 1j, 0, 0]), np.array([0, 0, 1, 1j])
        first, second = formula(k[:, None], a, b), formula(mirror[:, None], b, a)
        matrices = np.stack([first.real, first.imag, second.real, second.imag], axis=1)
        return np.column_stack([k, mirror % wrap, k, mirror]), matrices

    def turn(k: Array) -> Array:
        return np.where(k % n == 0, np.where(k, -1, 1), np.exp(-1j * np.pi * k / n))

    def unzip(k: Array, z: Array, other: Array) -> Array:
        return np.asarray((z + other.conj()) / 2 - 0.5j * turn(k) * (z - other.conj()))

    def rezip(k: Array, x: Array, other: Array) -> Array:
        x, other = (np.where(k % n == 0, v.real, v) for v in (x, other))  # dc and Nyquist are real
        return np.asarray(x + other.conj() + 1j * turn(k).conj() * (x - other.conj()))

    def twist(k: Array, x: Array, other: Array) -> Array:
        return np.asarray((x.real + 1j * other.imag) * np.exp(-1j * np.pi * (4 * k + 1) / (8 * n)))

    def untwist(k: Array, z: Array, other: Array) -> Array:
        return np.asarray(2 * (z * turn(k / 2)).real - 2j * (other * turn((n - 1 - k) / 2)).imag)

    if kind == "dct4":
        k = np.arange((n + 1) // 2)
        return {"before": step(k, n - 1 - k, twist, n), "after": step(k, n - 1 - k, untwist, n)}
    k = np.arange(n // 2 + 1)
    if kind == "rfft":
        return {"after": step(k, n - k, unzip, n)}
    return {"before": step(k, n - k, rezip, n + 1)} if kind == "irfft" else {}


def _dft(x: Sequence[Complex]) -> list[Complex]:
    """A small DFT, written out."""
    n = len(x)
    if n == 1:
        return list(x)
    if n % 2 == 0:
        even = _dft(x[::2])
        odd = [_turned(value, k, n) for k, value in enumerate(_dft(x[1::2]))]
        return [a + b for a, b in zip(even, odd, strict=True)] + [
            a - b for a, b in zip(even, odd, strict=True)
        ]
    half = range(1, (n + 1) // 2)
    sums, differences = [x[j] + x[n - j] for j in half], [x[j] - x[n - j] for j in half]
    y = [sum(sums, x[0])] * n
    for k in half:
        turns = [cmath.exp(-2j * cmath.pi * j * k / n) for j in half]
        even_part, odd_part = x[0], differences[0] * turns[0].imag
        for value, w in zip(sums, turns, strict=True):
            even_part = _plus(even_part, value, w.real)
        for value, w in zip(differences[1:], turns[1:], strict=True):
            odd_part = _plus(odd_part, value, w.imag)
        rotated = Complex(-odd_part.imag, odd_part.real)
        y[k], y[n - k] = even_part + rotated, even_part - rotated
    return y


def _plus(total: Complex, value: Complex, weight: float) -> Complex:
    return Complex(value.real.fma(weight, total.real), value.imag.fma(weight, total.imag))


def _turned(value: Complex, k: int, n: int) -> Complex:
    """value · exp(−j2πk/n)."""
    if k == 0 or 4 * k == n:
        return Complex(value.imag, -value.real) if k else value
    w = cmath.exp(-2j * cmath.pi * k / n)
    return _plus(value * w.real, Complex(-value.imag, value.real), w.imag)


def _define_pass(code: Code, radix: int, kind: str, vector: int) -> None:
    """One Stockham pass. The inverse is the same with real and imaginary parts exchanged."""
    with code.function(f"pass{radix}", *[POINTER] * 4, INT, INT, INT) as (*addresses, groups, run, swap):
        x, y, twiddles, scale = (address.array(kind) for address in addresses)
        sides = swap * vector, vector - swap * vector
        stride = run * (2 * vector)

        def butterflies(group: Value, factors: Sequence[Complex | Value | None]) -> None:
            with code.loop(0, stride, 2 * vector) as offset:
                at = [x + (offset + stride * group + side) for side in sides]
                to = [y + (offset + stride * (group * radix) + side) for side in sides]
                values = [
                    Complex(*((p + stride * groups * j).load(vector) for p in at)) for j in range(radix)
                ]
                for k, (value, factor) in enumerate(zip(_dft(values), factors, strict=True)):
                    value = value if factor is None else value * factor
                    (to[0] + stride * k).store(value.real)
                    (to[1] + stride * k).store(value.imag)

        with code.when(groups.equals(1)):
            butterflies(code.constant(0), [scale[0]] * radix)
            code.leave()
        with code.loop(0, groups) as group:
            row = twiddles + group * (2 * radix - 2)
            butterflies(group, [None, *(Complex(row[2 * k], row[2 * k + 1]) for k in range(radix - 1))])


def _define_mix(code: Code, kind: str, vector: int) -> None:
    with (
        code.function("mix", POINTER, POINTER, POINTER, INT) as (buffer, slots, matrices, count),
        code.loop(0, count) as k,
    ):
        places = [
            buffer.array(kind) + (slots.array(INT)[k * 4 + j // 2] * 2 + j % 2) * vector for j in range(8)
        ]
        values, matrix = [at.load(vector) for at in places[:4]], matrices.array(kind) + k * 16
        totals = []
        for row in range(4):
            total = values[0] * matrix[4 * row]
            for column in range(1, 4):
                total = values[column].fma(matrix[4 * row + column], total)
            totals.append(total)
        for at, total in zip(places[4:], totals, strict=True):
            at.store(total)


def _emit(real: type) -> str:
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        count, taken, given, scratch = (
            step.count(1),
            step["in_columns"],
            step["out_columns"],
            step.scratch.of(kind),
        )

        def mix(when: str, buffer: Pointer) -> None:
            code.call(
                "mix",
                buffer,
                step.array(f"{when}_slots"),
                step.array(f"{when}_matrices"),
                step[f"{when}_count"],
            )

        with code.loop(0, count, vector) as frame:
            frames, side = (count - frame).minimum(vector), Variable(code.constant(0))
            code.call("gather", step.samples(0, kind) + frame * taken, taken, taken, frames, scratch, vector)
            mix("before", scratch)
            with code.loop(0, step["pass_count"]) as k:
                radix, groups, run, offset = (step.array("passes")[k * 4 + j] for j in range(4))
                source, side.value = scratch + side.value, step["buffer"] - side.value
                tables = step.array("twiddles", kind) + offset, step.array("scale", kind)
                for size in _RADICES:
                    with code.when(radix.equals(size)):
                        code.call(
                            f"pass{size}", source, scratch + side.value, *tables, groups, run, step["inverse"]
                        )
            result = scratch + side.value
            mix("after", result)
            code.call("scatter", step.samples(1, kind) + frame * given, given, given, frames, result, vector)
    for radix_size in _RADICES:
        _define_pass(code, radix_size, kind, vector)
    _define_mix(code, kind, vector)
    transpose.define(code, "gather", real, True)
    transpose.define(code, "scatter", real, False)
    return str(code)
