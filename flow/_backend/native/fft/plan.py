"""Transforms of frames of any size: along each frame, across frames, or else by rocket-fft."""

from __future__ import annotations

import importlib.util
import struct
from collections.abc import Callable

import numpy as np

from blocks.model import Array, Transform
from flow._backend.native.emit.step import Kernel
from flow._backend.native.fft import across_frames, along_frame
from flow._backend.native.fft.real import frame_lengths
from flow._backend.native.runtime.jit import compile_numba
from flow._ir.fused import Frames, Windowed
from flow._ir.net import Node


def _points(op: Transform, complex_input: bool) -> int:
    """The size of the complex FFT behind a transform; 0 if there is none."""
    if op.kind in ("fft", "ifft"):
        return op.size
    return 0 if op.size % 2 or (op.kind == "dct4" and complex_input) else op.size // 2


def cuts_frames(op: Transform, complex_input: bool) -> bool:
    """Whether this transform has a kernel of our own, in either precision, which can also window."""
    n = _points(op, complex_input)
    return n > 1 and (
        across_frames.suits(n) or all(along_frame.lanes_for(n, r) for r in (np.float32, np.float64))
    )


def _own_kernel(
    op: Transform, real: type, frames: Frames | None = None, window: Array | None = None
) -> Kernel:
    n = _points(op, False)
    taken, given = frame_lengths(op.kind, n)
    if frames is None:
        frames = Frames(np.ones(taken), taken, taken)
    if window is None:
        window = np.ones(given)
    build = along_frame.frame_kernel if along_frame.lanes_for(n, real) else across_frames.lane_kernel
    kernel = build(op.kind, n, op.scale, real, frames, window)
    return kernel._replace(about=f"{op.kind} {op.size}{kernel.about}")


def windowed_kernel(node: Node[Windowed], real: type) -> Kernel:
    return _own_kernel(node.item.transform, real, node.item.frames, node.item.window)


def transform_kernel(node: Node[Transform], real: type) -> Kernel:
    op, complex_input = node.item, node.reads[0].complex
    if cuts_frames(op, complex_input):
        return _own_kernel(op, real)
    kind, size, scale = op.kind, op.size, op.scale
    if importlib.util.find_spec("rocket_fft") is None:
        raise ImportError(
            f"the {kind} of size {size} in '{node.name}' needs rocket-fft; run 'pip install rocket-fft', "
            "or choose a size that has a kernel of bandflow's own, such as a power of two from 4"
        )
    # The size, the parts of a number, the axis for rocket-fft, and the scale.
    data = struct.pack("qqqd", size, 1 + complex_input, 1, scale)
    return Kernel(compile_numba(_batched, kind, real), data, batch=16, about=f"{kind} {size} by rocket-fft")


def _batched(kind: str, real: type) -> Callable[[int], int]:
    """A numba kernel that hands all the frames of a call to rocket-fft."""
    from rocket_fft import c2c, c2r, dct, r2c

    from flow._backend.native.runtime.numba_access import array, count, data, inline, samples, word

    pair = np.complex64 if real is np.float32 else np.complex128
    forward = kind == "fft"

    def fft(x: int, y: int, n: int, size: int, parts: int, axes: np.ndarray, scale: float) -> None:
        c2c(array(x, (n, size), pair), array(y, (n, size), pair), axes, forward, scale, 1)

    def rfft(x: int, y: int, n: int, size: int, parts: int, axes: np.ndarray, scale: float) -> None:
        r2c(array(x, (n, size), real), array(y, (n, size // 2 + 1), pair), axes, True, scale, 1)

    def irfft(x: int, y: int, n: int, size: int, parts: int, axes: np.ndarray, scale: float) -> None:
        c2r(array(x, (n, size // 2 + 1), pair), array(y, (n, size), real), axes, False, scale, 1)

    def dct4(x: int, y: int, n: int, size: int, parts: int, axes: np.ndarray, scale: float) -> None:
        dct(array(x, (n, size, parts), real), array(y, (n, size, parts), real), axes, 4, scale, False, 1)

    transform = inline({"rfft": rfft, "irfft": irfft, "dct4": dct4}.get(kind, fft))

    def kernel(step: int) -> int:
        if count(step, 1):
            at = data(step)
            axes, scale = array(at + 16, 1, np.int64), array(at + 24, 1, np.float64)[0]
            transform(
                samples(step, 0), samples(step, 1), count(step, 1), word(at, 0), word(at, 1), axes, scale
            )
        return 0

    return kernel
