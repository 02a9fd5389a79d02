"""Transforms of any size, from one complex FFT: Stockham's passes, or Bluestein's convolution.

The FFT works on all the real parts followed by all the imaginary parts. Swapping those two on the way
in and out makes it the inverse.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Transform
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module
from flow._backend.c.text import Lines, affine, cast, counted
from flow._ir.net import Node

_LARGEST_RADIX = 31
_NAMES = {"fft": "an FFT", "ifft": "an inverse FFT", "rfft": "a real FFT", "irfft": "an inverse real FFT"}


def _radices(size: int) -> list[int] | None:
    found = []
    for radix in (4, 2, *range(3, _LARGEST_RADIX + 1, 2)):
        while size % radix == 0:
            found.append(radix)
            size //= radix
    return found if size == 1 else None


def _phasors(numerators: Array, denominator: int) -> Array:
    """exp(−j2π·numerators/denominator), exact at the quarter turns."""
    turns = numerators % denominator
    values = np.exp(-2j * np.pi * turns / denominator)
    return np.asarray(np.where(4 * turns % denominator == 0, values.round() + 0.0, values))


def _table(module: Module, name: str, values: Array, kind: str, about: str) -> str:
    if name not in module.definitions:
        about += ": the real parts, and then the imaginary parts."
        module.constant(name, np.r_[values.real, values.imag], kind, about)
    return name


def _fft(module: Module, size: int, kind: str) -> tuple[str, int]:
    """The function for an FFT of the start of a work area, and how many numbers that must have."""
    name, radices, each = f"fft_{size}_{kind}", _radices(size), np.arange(size)
    if radices is None:
        padded = 1 << (2 * size - 2).bit_length()
        inner, room = _fft(module, padded, kind)[0], 2 * size + 4 * padded
        chirp = _phasors(each * each, 2 * size)
        wrapped = np.r_[chirp, np.zeros(padded - 2 * size + 1), chirp[:0:-1]].conj()
        tables = [
            _table(module, f"chirp_{size}_{kind}", chirp, kind, f"exp(-j pi k^2 / {size})"),
            _table(
                module, f"spectrum_{size}_{kind}", np.fft.fft(wrapped) / padded, kind, "The chirp's filter"
            ),
        ]
        body = [f"return bluestein_{kind}({size}, {padded}, {inner}, {', '.join(tables)}, work);"]
    else:
        body, done, room, halves = [], 1, 4 * size, ["work", f"work + {2 * size}"]
        for radix in radices:
            left = size // done // radix
            turns = _phasors(np.outer(np.arange(1, radix), np.arange(left)).ravel(), left * radix)
            about = f"exp(-j 2 pi r k / {left * radix}) for r from 1 and k from 0"
            arguments = [
                left,
                done,
                _table(module, f"twiddles_{radix}x{left}_{kind}", turns, kind, about),
                *halves,
            ]
            if radix % 2:
                roots = _phasors(np.arange(radix), radix)
                arguments[:0] = radix, _table(module, f"roots_{radix}_{kind}", roots, kind, "The roots of 1")
            body.append(f"fft_pass_{'odd' if radix % 2 else radix}_{kind}({', '.join(map(str, arguments))});")
            done, halves = done * radix, halves[::-1]
        body.append(f"return {halves[0]};")
    about = f"The FFT of {size} real parts and {size} imaginary parts. It returns where it left the result."
    module.definitions[name] = text.comment(about) + text.function(
        f"static const {kind} *{name}({kind} *work)", body
    )
    return name, room


class _Frame:
    """Spells the steps round one complex FFT of `size` points."""

    def __init__(self, module: Module, node: Node[Transform], size: int, inverse: bool = False) -> None:
        self.module, self.node, self.size, self.kind = module, node, size, module.working_kind(node)
        self.re, self.im = (size, 0) if inverse else (0, size)
        self.function, room = _fft(module, size, self.kind)
        self.work = module.work(self.kind, room)

    def x(self, *offsets: tuple[int, str] | int) -> str:
        return self.module.at(self.node.inputs[0], *offsets)

    def put(self, re: str, im: str) -> Lines:
        """Give the FFT its point k."""
        return [
            f"{self.work}[{affine((1, 'k'), at)}] = {value};" for at, value in ((self.re, re), (self.im, im))
        ]

    def run(self) -> Lines:
        return [f"const {self.kind} *const z = {self.function}({self.work});"]

    def z(self, index: str = "k") -> tuple[str, str]:
        return f"z[{affine((1, index), self.re)}]", f"z[{affine((1, index), self.im)}]"

    def store(self, value: str, *offsets: tuple[int, str] | int, factor: float = 1) -> str:
        (y,), scale = self.node.outputs, self.node.item.scale * factor
        value = value if scale == 1 else f"{text.literal(scale, self.kind)} * {text.grouped(value)}"
        return f"{self.module.at(y, *offsets)} = {cast(value, self.kind, self.module.kind(y))};"

    def let(self, **values: str) -> str:
        return f"const {self.kind} {', '.join(f'{name} = {value}' for name, value in values.items())};"

    def turn(self, role: str, numerators: Array, denominator: int) -> str:
        """Declare c + js, the phasor for k."""
        name = f"{role}_{self.node.item.size}_{self.kind}"
        _table(self.module, name, _phasors(numerators, denominator), self.kind, "Phasors")
        return self.let(c=f"{name}[k]", s=f"{name}[k + {len(numerators)}]")


_EVEN, _ODD = ((2, "k"), 0), ((2, "k"), 1)


def _complex(module: Module, node: Node[Transform]) -> Lines:
    f = _Frame(module, node, node.item.size, node.item.kind == "ifft")
    storing = [f.store(f.z()[0], *_EVEN), f.store(f.z()[1], *_ODD)]
    return [*counted("k", f.size, f.put(f.x(*_EVEN), f.x(*_ODD))), *f.run(), *counted("k", f.size, storing)]


def _real(module: Module, node: Node[Transform]) -> Lines:
    size = node.item.size
    half = size // 2
    if size % 2:
        f = _Frame(module, node, size)
        loading, storing = f.put(f.x((1, "k")), "0"), [f.store(f.z()[0], *_EVEN), f.store(f.z()[1], *_ODD)]
    else:
        f = _Frame(module, node, half)
        (a, b), (p, q) = f.z("i"), f.z("j")
        loading = ["/* Even samples go in as real parts, and odd samples as imaginary parts. */"]
        loading += f.put(f.x(*_EVEN), f.x(*_ODD))
        storing = [
            f"const int i = k < {half} ? k : 0, j = k > 0 ? {half} - k : 0;",
            f.turn("split", np.arange(half + 1), size),
            f.let(even_re=f"{a} + {p}", even_im=f"{b} - {q}"),
            f.let(odd_re=f"{b} + {q}", odd_im=f"{p} - {a}"),
            f.store("even_re + c * odd_re - s * odd_im", *_EVEN, factor=0.5),
            f.store("even_im + c * odd_im + s * odd_re", *_ODD, factor=0.5),
        ]
    return [*counted("k", f.size, loading), *f.run(), *counted("k", half + 1, storing)]


def _inverse_real(module: Module, node: Node[Transform]) -> Lines:
    size = node.item.size
    if size % 2:
        f = _Frame(module, node, size, inverse=True)
        imaginary = f.x((2, "i"), 1)
        loading = [f"const int i = 2 * k < {size} ? k : {size} - k;"]
        loading += f.put(f.x((2, "i")), f"k == 0 ? 0 : i == k ? {imaginary} : -{imaginary}")
        storing = [f.store(f.z()[0], (1, "k"))]
    else:
        f = _Frame(module, node, size // 2, inverse=True)
        a, p = f.x(*_EVEN), f.x((-2, "k"), size)
        loading = [
            f.turn("split", np.arange(f.size + 1), size),
            "/* The first and last bins have no imaginary part. */",
            f.let(low=f"k ? {f.x(*_ODD)} : 0", high=f"k ? {f.x((-2, 'k'), size + 1)} : 0"),
            f.let(odd_re=f"{a} - {p}", odd_im="low + high"),
            *f.put(f"{a} + {p} + s * odd_re - c * odd_im", "low - high + c * odd_re + s * odd_im"),
        ]
        storing = [f.store(f.z()[0], *_EVEN), f.store(f.z()[1], *_ODD)]
    return [*counted("k", f.size, loading), *f.run(), *counted("k", f.size, storing)]


def _cosine(module: Module, node: Node[Transform]) -> Lines:
    """The real and the imaginary parts of a frame are transformed apart."""
    size, step = node.item.size, 1 + node.reads[0].complex
    part = step - 1, "part"
    if size % 2:
        f, each = _Frame(module, node, 2 * size), np.arange(size)
        x, (re, im) = f.x((step, "k"), part), f.z()
        loading = counted("k", size, [f.turn("before", each, 4 * size), *f.put(f"c * {x}", f"s * {x}")])
        loading += text.braced(f"for (int k = {size}; k < {2 * size}; k++)", f.put("0", "0"))
        storing = [
            f.turn("after", 2 * each + 1, 8 * size),
            f.store(f"c * {re} - s * {im}", (step, "k"), part, factor=2),
        ]
    else:
        f, each = _Frame(module, node, size // 2), np.arange(size // 2)
        rising, falling, (re, im) = (
            ((2 * step, "k"), part),
            ((-2 * step, "k"), part, step * (size - 1)),
            f.z(),
        )
        turning = [f.turn("before", 4 * each + 1, 8 * size), f.let(a=f.x(*rising), b=f.x(*falling))]
        loading = counted("k", f.size, turning + f.put("c * a - s * b", "c * b + s * a"))
        storing = [
            f.turn("after", each, 2 * size),
            f.store(f"c * {re} - s * {im}", *rising, factor=2),
            f.store(f"c * {im} + s * {re}", *falling, factor=-2),
        ]
    lines = [*loading, *f.run(), *counted("k", len(each), storing)]
    return counted("part", 2, lines) if step > 1 else lines


def transform_kernel(module: Module, node: Node[Transform]) -> Kernel:
    op = node.item
    write = {"rfft": _real, "irfft": _inverse_real, "dct4": _cosine}.get(op.kind, _complex)
    return Kernel(
        f"{_NAMES.get(op.kind, 'a DCT-IV')} of {op.size} points", node.outputs[0].rate, write(module, node)
    )
