"""Linear operations whose weights are sinusoids, and so are worked out and not stored."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np

from blocks.model._checks import Array, coefficients, whole
from blocks.model._format import Format, NotWordsError
from blocks.model._operations.base import (
    LONGEST_MODEL,
    NEVER,
    Op,
    Role,
    Samples,
    Work,
    check_complex,
    check_lanes,
    check_one_rate,
    check_wires,
)
from blocks.model._terms import Shape, Terms, check_size
from blocks.model._tracing import Traced, as_array

_KINDS = ("fft", "ifft", "rfft", "irfft", "dct4")
_NOT_YET_WORDS = "it has no integer form as it stands; rewrite.fixed_point redraws it in words"
_LONGEST_PERIOD = 1 << 61  # samples; kernels count a carrier's angle in 64-bit integers


def _dct4(frames: Array) -> Array:
    """Return 2·Σ x[n]·cos(π(2n + 1)(2k + 1)/4N) along the last axis, from an FFT of twice the size."""
    if np.iscomplexobj(frames):
        return _dct4(frames.real) + 1j * _dct4(frames.imag)
    size = frames.shape[-1]
    angles = -0.5j * np.pi / size * np.arange(size)
    bins = np.fft.fft(frames * np.exp(angles), 2 * size)[..., :size]
    return np.asarray(2 * (bins * np.exp(angles - 0.25j * np.pi / size)).real)


@dataclass(eq=False)
class Transform(Op):
    """`scale` times an unnormalized transform of each frame, of `size` points.

    Its `kind` is "fft", "ifft", "rfft", "irfft" or "dct4".
    """

    kind: str
    size: int
    scale: float

    linear = True
    time_invariant = True

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return self.size == 1

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0

    def apply(self, frames: Array) -> Array:
        """The transform along the last axis of `frames`."""
        # SciPy's transforms take longer to import than a graph takes to compile and measure.
        with np.errstate(all="ignore"):
            if self.kind == "dct4":
                return self.scale * _dct4(frames)
            norm = "forward" if self.kind.startswith("i") else "backward"
            return np.asarray(self.scale * getattr(np.fft, self.kind)(frames, self.size, norm=norm))

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        (x,), (y,) = reads, writes
        check_size(x.elements * y.elements)
        basis = np.eye(x.elements).view(complex if x.complex else float)
        matrix = np.ascontiguousarray(self.apply(basis)).view(float).T
        row, column = np.ogrid[: y.elements, : x.elements]
        return Terms.of([Shape(x.elements)], Shape(y.elements), row, 0, column, matrix)

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        n_log_n = self.size * math.log2(self.size)
        if self.kind == "dct4":
            parts = 1 + reads[0].complex
            return Work(parts * (n_log_n / 2 + self.size), parts * 1.5 * n_log_n)
        parts = 1 if self.kind in ("rfft", "irfft") else 2
        return Work(parts * n_log_n, parts * 1.5 * n_log_n)

    def direct_additions(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> float:
        return (self.size - 1) * writes[0].elements

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(_NOT_YET_WORDS)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes, 1)
        if self.kind not in _KINDS:
            raise ValueError(f"a transform's kind must be one of {list(_KINDS)}, not {self.kind!r}")
        size = whole(self.size, "a transform's size")
        full, half, real = Shape(size, True), Shape(size // 2 + 1, True), Shape(size, False)
        same = Shape(size, reads[0].complex)
        takes, gives = {
            "fft": (full, full),
            "ifft": (full, full),
            "rfft": (real, half),
            "irfft": (half, real),
            "dct4": (same, same),
        }[self.kind]
        if [Shape(wire.lanes, wire.complex) for wire in (reads[0], y)] != [takes, gives]:
            raise ValueError(f"{self.kind} of size {size} takes {takes!r} and gives {gives!r}")
        scale = float(coefficients(self.scale, "a transform's scale", (0,), real=True))
        return dataclasses.replace(self, size=size, scale=scale)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return [self.apply(inputs[0].at(times))]


@dataclass(eq=False)
class Carrier(Op):
    """exp(j2π·cycles·n + j·phase) per lane, times the input if it `mixes`.

    Attributes
    ----------
    cycles : sequence of Fraction
        The frequency of each lane, in cycles per sample.
    phases : sequence of float
        The phase of each lane at sample 0, in radians.
    """

    cycles: Sequence[Fraction]
    phases: Sequence[float]
    mixes: bool

    @property
    def period(self) -> int:
        """The number of samples after which every lane repeats."""
        return math.lcm(*(f.denominator for f in self.cycles))

    @property
    def linear(self) -> bool:
        return self.mixes

    @property
    def time_invariant(self) -> bool:
        return self.mixes and self.period == 1

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True

    def role(self, read: int) -> Role:
        return Role.SIGNAL if self.mixes else Role.CLOCK

    def lead(self, read: int) -> int:
        return 0 if self.mixes else NEVER

    def history(self, read: int) -> int:
        return 0

    def at(self, times: Array) -> Array:
        """The carrier at the sample indices `times`, with a column for each lane."""
        turns = np.empty((len(times), len(self.cycles)))
        latest = int(np.abs(times).max(initial=0))
        for lane, cycles in enumerate(self.cycles):
            # The angle is reduced in whole numbers, so it is exact however late the sample is.
            n = times if abs(cycles.numerator) * latest < 1 << 63 else times.astype(object)
            turns[:, lane] = n * cycles.numerator % cycles.denominator / cycles.denominator
        carrier: Array = np.exp(2j * np.pi * turns + 1j * as_array(self.phases))
        return carrier

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms | None:
        (x,), (y,), period = reads, writes, self.period
        if not self.mixes or period * y.lanes > LONGEST_MODEL:
            return None
        n, lane = np.arange(period)[:, None], np.arange(y.lanes)
        return Terms.of(reads, y, lane, n, lane % x.lanes, self.at(n[:, 0]), phase=n, up=period, down=period)

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        # The carrier itself comes from a table.
        lanes = writes[0].lanes if self.mixes else 0
        return Work(4 * lanes, 2 * lanes) if reads[0].complex else Work(2 * lanes)

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(_NOT_YET_WORDS)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes, 1)
        check_complex(True, y)
        phases = coefficients(self.phases, "its phases", (1,), real=True)
        check_lanes([len(self.cycles), len(phases), reads[0].lanes if self.mixes else 1], y.lanes)
        cycles: Any = self.cycles
        if isinstance(cycles, Traced):
            cycles = np.broadcast_to(cycles, y.lanes)
        elif all(isinstance(f, Fraction | int) and f.denominator <= _LONGEST_PERIOD for f in cycles):
            cycles = [Fraction(cycles[k % len(cycles)]) % 1 for k in range(y.lanes)]
        else:
            raise ValueError("its cycles must be Fractions with denominators up to 2**61, such as 1/10")
        return dataclasses.replace(
            self,
            cycles=cycles,
            phases=np.broadcast_to(phases, y.lanes).tolist(),
            mixes=bool(self.mixes),
        )

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return [self.at(times) * inputs[0].at(times) if self.mixes else self.at(times)]
