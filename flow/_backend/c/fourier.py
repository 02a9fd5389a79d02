"""Transforms of any size, from one complex FFT: Stockham's passes, or Bluestein's convolution.

The FFT works on all the real parts followed by all the imaginary parts. Swapping those two on the way
in and out makes it the inverse.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Transform
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, parts_of
from flow._backend.c.text import Lines, Offset, affine, cast, counted
from flow._ir.net import Node

_LARGEST_RADIX = 31  # a larger prime factor takes Bluestein's method


def _radices(size: int) -> list[int] | None:
    """The radix of each pass, or None if the size has too large a prime factor."""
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
    name, radices = f"fft_{size}_{kind}", _radices(size)
    body, room = _bluestein(module, size, kind) if radices is None else _stockham(module, size, radices, kind)
    about = f"The FFT of {size} real parts and {size} imaginary parts. It returns where it left the result."
    module.definitions[name] = text.comment(about) + text.function(
        f"static const {kind} *{name}({kind} *work)", body
    )
    return name, room


def _bluestein(module: Module, size: int, kind: str) -> tuple[Lines, int]:
    """An FFT as a convolution with a chirp, which is done by FFTs whose size is a power of two."""
    padded = 1 << (2 * size - 2).bit_length()
    inner, inner_room = _fft(module, padded, kind)
    chirp = _phasors(np.arange(size) ** 2, 2 * size)
    wrapped = np.r_[chirp, np.zeros(padded - 2 * size + 1), chirp[:0:-1]].conj()
    tables = [
        _table(module, f"chirp_{size}_{kind}", chirp, kind, f"exp(-j pi k^2 / {size})"),
        _table(module, f"spectrum_{size}_{kind}", np.fft.fft(wrapped) / padded, kind, "The chirp's filter"),
    ]
    call = f"bluestein_{kind}({size}, {padded}, {inner}, {', '.join(tables)}, work)"
    return [f"return {call};"], 2 * size + inner_room


def _stockham(module: Module, size: int, radices: list[int], kind: str) -> tuple[Lines, int]:
    """An FFT as passes that go back and forth between the two halves of the work area."""
    body, done, source, target = Lines(), 1, "work", f"work + {2 * size}"
    for radix in radices:
        left = size // done // radix
        turns = _phasors(np.outer(np.arange(1, radix), np.arange(left)).ravel(), left * radix)
        about = f"exp(-j 2 pi r k / {left * radix}) for r from 1 and k from 0"
        twiddles = _table(module, f"twiddles_{radix}x{left}_{kind}", turns, kind, about)
        arguments = f"{left}, {done}, {twiddles}, {source}, {target}"
        if radix % 2:
            roots = _table(
                module, f"roots_{radix}_{kind}", _phasors(np.arange(radix), radix), kind, "The roots of 1"
            )
            body.append(f"fft_pass_odd_{kind}({radix}, {roots}, {arguments});")
        else:
            body.append(f"fft_pass_{radix}_{kind}({arguments});")
        done, source, target = done * radix, target, source
    return [*body, f"return {source};"], 4 * size


class _Frame:
    """Spells the steps round one complex FFT of `size` points."""

    def __init__(self, module: Module, node: Node[Transform], size: int, inverse: bool = False) -> None:
        self.module, self.node, self.size, self.kind = module, node, size, module.working_kind(node)
        self.re, self.im = (size, 0) if inverse else (0, size)
        self.function, room = _fft(module, size, self.kind)
        self.work = module.work(self.kind, room)

    def x(self, *offsets: Offset) -> str:
        """A number of the input frame."""
        return self.module.at(self.node.inputs[0], *offsets)

    def put(self, re: str, im: str) -> Lines:
        """Give the FFT its point k."""
        return [
            f"{self.work}[{affine((1, 'k'), at)}] = {value};" for at, value in ((self.re, re), (self.im, im))
        ]

    def run(self) -> Lines:
        return [f"const {self.kind} *const z = {self.function}({self.work});"]

    def z(self, index: str = "k") -> tuple[str, str]:
        """The real and the imaginary part of a point of the FFT's result."""
        return f"z[{affine((1, index), self.re)}]", f"z[{affine((1, index), self.im)}]"

    def store(self, value: str, *offsets: Offset, factor: float = 1) -> str:
        """Write a number of the output frame, times the transform's scale and a `factor`."""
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


_EVEN, _ODD = ((2, "k"), 0), ((2, "k"), 1)  # the offsets of numbers 2k and 2k + 1


def _complex(module: Module, node: Node[Transform]) -> Lines:
    f = _Frame(module, node, node.item.size, node.item.kind == "ifft")
    storing = [f.store(f.z()[0], *_EVEN), f.store(f.z()[1], *_ODD)]
    return [*counted("k", f.size, f.put(f.x(*_EVEN), f.x(*_ODD))), *f.run(), *counted("k", f.size, storing)]


def _real(module: Module, node: Node[Transform]) -> Lines:
    """An even size takes an FFT of half as many points, whose result is then split by its symmetry."""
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
    """A DCT-IV as an FFT between two rotations. Real and imaginary parts are transformed apart."""
    size, step = node.item.size, parts_of(node.reads[0])
    part = text.stepping(step, "part")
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
        rising = (2 * step, "k"), part  # the even points from the first on
        falling = (-2 * step, "k"), part, step * (size - 1)  # the odd points from the last back
        re, im = f.z()
        turning = [f.turn("before", 4 * each + 1, 8 * size), f.let(a=f.x(*rising), b=f.x(*falling))]
        loading = counted("k", f.size, turning + f.put("c * a - s * b", "c * b + s * a"))
        storing = [
            f.turn("after", each, 2 * size),
            f.store(f"c * {re} - s * {im}", *rising, factor=2),
            f.store(f"c * {im} + s * {re}", *falling, factor=-2),
        ]
    lines = [*loading, *f.run(), *counted("k", len(each), storing)]
    return text.for_each("part", step, lines)


_KINDS = {
    "fft": ("an FFT", _complex),
    "ifft": ("an inverse FFT", _complex),
    "rfft": ("a real FFT", _real),
    "irfft": ("an inverse real FFT", _inverse_real),
    "dct4": ("a DCT-IV", _cosine),
}


def transform_kernel(module: Module, node: Node[Transform]) -> Kernel:
    called, write = _KINDS[node.item.kind]
    return Kernel(f"{called} of {node.item.size} points", node.outputs[0].rate, write(module, node))
