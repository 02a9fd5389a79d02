"""An FFT with one frame in each vector lane, for sizes that are too small or odd for `along_frame`.

Frames are transposed into scratch memory, where the butterflies work in place and need no shuffles.
The bins come out scrambled, and the transposition back puts them in order. Real transforms and the
DCT-IV use a complex FFT of half the size, with bins mixed in mirror pairs before or after.
Every frame takes the same steps whichever lane it is in, so its bits do not depend on chunking.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blocks.model import Array
from flow._backend.native.emit import transpose
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.fft.butterflies import pass_table, radices, run_passes, splitting
from flow._backend.native.fft.real import frame_lengths
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import Frames

_LARGEST = 16384  # points; scratch holds a vector's worth of frames
_FIELDS = (
    *("passes", "offset", "stride", "elements"),
    *(f"{side}_{field}" for side in ("in", "out") for field in ("columns", "table", "zero_count", "zeros")),
    *(f"{when}_{field}" for when in ("before", "after") for field in ("count", "slots", "matrices")),
)


def suits(points: int) -> bool:
    """Whether a complex FFT of this size can be done."""
    return points <= _LARGEST and bool(radices(points))


def lane_kernel(kind: str, n: int, scale: float, real: type, frames: Frames, window: Array) -> Kernel:
    """The kernel of a transform made of an FFT of `n` points.

    Its output is the first `len(window)` numbers of the transform, times the window.
    """
    splits, bins = splitting(n, real, vector_lanes(real), n)
    # The inverse transform is the forward one with its bins negated. Slot n is for the Nyquist bin.
    slot_of = np.append(np.argsort(-bins % n if kind.startswith("i") else bins), n)
    fields: dict[str, int | Array] = {}
    for when, (slots, matrices) in _mirror_steps(kind, n).items():
        slots = slot_of[slots] if when == "after" else slots
        order = np.argsort(slots[:, :2].min(axis=1))
        fields |= {
            f"{when}_count": len(slots),
            f"{when}_slots": slots[order],
            f"{when}_matrices": matrices[order].astype(real),
        }
    vector, (taken, _) = vector_lanes(real), frame_lengths(kind, n)
    used = slice(frames.first, frames.first + len(frames.weights))
    in_weights: Array = np.zeros(taken, real)
    in_weights[used], in_places = frames.weights, np.arange(taken) * vector
    out_weights: Array = (scale * window).astype(real)
    out_places = (2 * slot_of[:, None] + [0, 1]).ravel()[: len(out_weights)] * vector
    # Where the weight is zero the number is cleared, so that a NaN there does not count.
    for side, places, weights, part in (
        ("in", in_places, in_weights, used),
        ("out", out_places, out_weights, ...),
    ):
        fields |= {
            f"{side}_columns": len(places[part]),
            f"{side}_table": transpose.column_table(places[part], weights[part]),
            f"{side}_zero_count": int((weights == 0).sum()),
            f"{side}_zeros": places[weights == 0],
        }
    data = pack(
        _FIELDS,
        passes=pass_table([split.step for split in splits]),
        offset=frames.offset,
        stride=frames.stride,
        elements=frames.elements,
        **fields,
    )
    about = f", {vector} frames at a time"
    return Kernel(compile_emitted(_emit, real), data, (2 * n + 2) * target().vector_bytes, vector, about)


def _mirror_steps(kind: str, n: int) -> dict[str, tuple[Array, Array]]:
    """The mixing that a real transform needs "before" and "after" the FFT.

    Each pair of mirror images has four slots, two read and two written, and a real 4×4 matrix.
    """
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


def _define_mix(code: Code, kind: str, vector: int) -> None:
    """Define the function that applies one of `_mirror_steps`."""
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
        count, stride, scratch = step.count(1), step["stride"], step.scratch.of(kind)
        # Frame m stands at the input's sample m·hop, which may be past the first new one.
        x = step.samples(0, kind) + (
            step.first(1) * stride - step.first(0) * step["elements"] + step["offset"]
        )

        def move(name: str, side: str, wire: Pointer, pitch: Value) -> None:
            table = step.array(f"{side}_table").address.to(INT)
            code.call(name, wire + frame * pitch, pitch, step[f"{side}_columns"], frames, scratch, table)

        def clear(side: str) -> None:
            with code.loop(0, step[f"{side}_zero_count"]) as k:
                (scratch + step.array(f"{side}_zeros")[k]).store(code.constant(0, kind, vector))

        def mix(when: str) -> None:
            tables = step.array(f"{when}_slots"), step.array(f"{when}_matrices")
            code.call("mix", scratch, *tables, step[f"{when}_count"])

        with code.loop(0, count, vector) as frame:
            frames = (count - frame).minimum(vector)
            move("gather", "in", x, stride)
            clear("in")
            mix("before")
            run_passes(step, step.array("passes"), 1, [(scratch, 0)])
            mix("after")
            clear("out")
            move("scatter", "out", step.samples(1, kind), step["out_columns"])
    _define_mix(code, kind, vector)
    transpose.define(code, "gather", real, True, tabled=True)
    transpose.define(code, "scatter", real, False, tabled=True)
    return str(code)
