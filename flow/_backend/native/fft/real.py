"""What makes real transforms out of a complex FFT: each number is mixed with its mirror image.

Before the FFT that is part of its first pass. After the FFT it is a pass of its own.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array
from flow._backend.native.emit import shuffles
from flow._backend.native.emit.code import Code, Pointer, Value
from flow._backend.native.emit.numbers import Complex
from flow._backend.native.fft.butterflies import Pass, load_slot, pass_function, roots
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import round_up


def frame_lengths(kind: str, n: int) -> tuple[int, int]:
    """How many real numbers a transform takes and gives, if it is made of a complex FFT of `n` points."""
    with_nyquist = 2 * n + 2
    return with_nyquist if kind == "irfft" else 2 * n, with_nyquist if kind == "rfft" else 2 * n


def factors_before(kind: str, n: int) -> Array:
    """The factor of each point of an "irfft" or a "dct4", for `mixed`."""
    k = np.arange(n)
    return roots(4 * k + 1, 16 * n) if kind == "dct4" else (1 + 1j * roots(-k, 2 * n)) / 2


def mixed(kind: str, x: Pointer, end: Pointer, w: Complex, order: list[int], first: Value | None) -> Complex:
    """A slot of the FFT's input, from the numbers at `x` and those that lie as far before the `end`.

    Its lanes come in `order`. `first` says whether this is the first slot, if it can be.
    """
    vector = w.real.lanes
    start = end + ((2 if kind == "irfft" else 0) - 2 * vector)
    a, b = (
        Complex(*shuffles.unpair(at.load(vector), (at + vector).load(vector), lanes))
        for at, lanes in ((x, order), (start, [vector - 1 - k for k in order]))
    )
    if kind == "dct4":
        return Complex(a.real, b.imag) * w
    if first is not None:  # dc and Nyquist are real
        keep = x.code.constants(range(vector), "i32") > first.choose(x.code.constant(0, "i32"), -1)
        a.imag, b.imag = keep.choose(a.imag, 0), keep.choose(b.imag, 0)
    gap = Complex(a.real - b.real, a.imag + b.imag)  # with b conjugated, the result is b + w·(a − b)
    return Complex(
        gap.real.fma(w.real, (-gap.imag).fma(w.imag, b.real)),
        gap.real.fma(w.imag, gap.imag.fma(w.real, -b.imag)),
    )


def pass_after(kind: str, n: int, real: type, vector: int) -> Pass:
    """The pass that turns the FFT's bins into those of an "rfft" or a "dct4"."""
    if kind == "dct4":
        w = 2 * roots(np.arange(n), 4 * n)
        factors, emit = (w.real - 1j * w.imag[::-1], -w.imag - 1j * w.real[::-1]), _emit_twisting
    else:
        w = (1 - 1j * roots(np.arange(1, round_up(n // 2, vector) + 1), 2 * n)) / 2
        factors, emit = (w.real * (1 + 1j), w.imag * (-1 + 1j)), _emit_zipping
    # A vector of each in turn; a complex number stands for a pair of factors.
    table: Array = np.stack([part.view(float).reshape(-1, vector) for part in factors], axis=1).astype(real)
    return Pass(compile_emitted(emit, real, vector), table, len(table), n, work=8 * len(table))


def zips_in_place(n: int, vector: int) -> bool:
    """Whether the pass after an "rfft" may overwrite its input: not if its last turn passes the middle."""
    return n % (2 * vector) == 0


def _mirrored(value: Value) -> Value:
    """The complex numbers of a vector in reverse order."""
    return value.shuffle([(value.lanes - 1 - lane) ^ 1 for lane in range(value.lanes)])


def _emit_zipping(real: type, vector: int) -> str:
    """The last pass of an "rfft".

    With a for bin k and b for bin n − k conjugated, these become b + w·(a − b) and a − w·(a − b).
    """
    code = Code()
    with pass_function(code, real) as (x, y, table, count, n):
        signs = code.constants([1, -1] * (vector // 2), x.kind)
        with code.loop(0, count * vector, 2 * vector) as start:
            places = [(k, k + 2, n * 2 - vector - k) for k in (start, start + vector)]
            pairs = [((x + low).load(vector), _mirrored((x + high).load(vector))) for _, low, high in places]
            changes = []
            for (k, _, _), (a, b) in zip(places, pairs, strict=True):
                w, gap = load_slot(table + k * 2, vector), b.fma(-signs, a)
                changes.append(gap.shuffle([lane ^ 1 for lane in range(vector)]).fma(w.imag, gap * w.real))
            for (_, low, high), (a, b), change in zip(places, pairs, changes, strict=True):
                (y + low).store(b.fma(signs, change))
                (y + high).store(_mirrored((a - change) * signs))
        y[0], y[1], y[n * 2], y[n * 2 + 1] = x[0] + x[1], 0, x[0] - x[1], 0
    return str(code)


def _emit_twisting(real: type, vector: int) -> str:
    """The last pass of a "dct4", which turns each bin, and interleaves it with its mirror image."""
    code = Code()
    with pass_function(code, real) as (x, into, table, count, _), code.loop(0, count * vector, vector) as k:
        a, b = (x + k).load(vector), _mirrored((x + ((count - 1) * vector - k)).load(vector))
        u, v = (  # both real parts, then both imaginary
            a.shuffle([lane + j for lane in range(part, vector, 2) for j in (0, vector)], b)
            for part in (0, 1)
        )
        w = load_slot(table + k * 2, vector)
        (into + k).store(u.fma(w.real, v * w.imag))
    return str(code)
