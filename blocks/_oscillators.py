"""Complex oscillators whose phase is worked out from the sample index, so it cannot drift."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks._checks import coefficients, common_lanes, lanes_of, sample_rate
from blocks._native.jit import compile_numba
from blocks._native.step import Kernel
from blocks._ops import Equation, Op, equation
from blocks._terms import Shape, Terms

_LONGEST_MODEL = 1 << 22


def _exact(frequency: float, fs: float) -> Fraction:
    """Cycles per sample modulo 1, reading 0.1 as 1/10 and 1/3 as a third."""
    value = Fraction(frequency) / Fraction(fs)
    simple = value.limit_denominator(1 << 24)
    if abs(simple - value) > abs(value) * Fraction(1, 1 << 51):
        simple = Fraction(round(value * (1 << 61)), 1 << 61)
    return simple % 1


@dataclass(eq=False)
class Carrier(Op):
    """exp(j2π·cycles·n + j·phase) per lane, times the input if it `mixes`."""

    cycles: Sequence[Fraction]
    phases: Sequence[float]
    mixes: bool

    @property
    def period(self) -> int:
        return math.lcm(*(f.denominator for f in self.cycles))

    def instant(self, read: int) -> bool:
        return self.mixes

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms | None:
        (x,), (y,), period = reads, writes, self.period
        if not self.mixes or period * y.lanes > _LONGEST_MODEL:
            return None
        n, lane = np.arange(period)[:, None], np.arange(y.lanes)
        turns = n * np.array([int(f * period) for f in self.cycles]) % period / period
        weight = np.exp(2j * np.pi * turns + 1j * np.array(self.phases))
        return Terms.of(reads, y, lane, n, lane % x.lanes, weight, phase=n, up=period, down=period)

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        (x,), (y,) = reads, writes
        if self.mixes and y.lanes > 1 and self.period <= 16:  # as in a channelizer: just a few sets of gains
            return super().kernel(reads, writes, real)
        span = min(256, max(8, 16384 // y.lanes))
        fine = [
            np.exp(
                2j * np.pi * np.array([f.numerator * n % f.denominator / f.denominator for n in range(span)])
            )
            * np.exp(1j * phase)
            for f, phase in zip(self.cycles, self.phases, strict=True)
        ]
        ratios = [(f.numerator * span % f.denominator, f.denominator) for f in self.cycles]
        data = np.array([y.lanes, x.lanes, span, 0, *np.ravel(ratios)], np.int64).tobytes()
        address = compile_numba(_carrier, real, x.complex, self.mixes)
        return Kernel(address, data + np.array(fine).tobytes(), about="oscillator")


def _carrier(real: type, complex_input: bool, mixes: bool) -> Callable[[int], int]:
    from blocks._native.access import array, count, data, first, samples

    pair = np.complex64 if real is np.float32 else np.complex128
    taken = pair if complex_input else real

    def kernel(step: int) -> int:
        lanes, in_lanes, span, _ = array(data(step), 4, np.int64)
        ratios = array(data(step) + 32, (lanes, 2), np.int64)
        fine = array(data(step) + 32 + 16 * lanes, (lanes, span), np.complex128)
        n, start = count(step, 1), first(step, 1)
        x, y = array(samples(step, 0), (n, in_lanes), taken), array(samples(step, 1), (n, lanes), pair)
        for lane in range(lanes):
            # A coarse phasor per `span` samples times a table. Its angle is block·p mod q,
            # formed by doubling so that the product cannot overflow.
            p, q = ratios[lane, 0], ratios[lane, 1]
            turn, addend, bits = 0, p, start // span % q
            while bits:
                turn, addend, bits = (turn + (bits & 1) * addend) % q, 2 * addend % q, bits >> 1
            source, t, offset = lane % in_lanes, 0, start % span
            while t < n:
                angle = 2 * np.pi * (turn / q)
                coarse = complex(np.cos(angle), np.sin(angle))
                run = min(span - offset, n - t)
                for k in range(run):
                    i = np.uint64(t + k)
                    value = coarse * fine[lane, np.uint64(offset + k)]
                    y[i, lane] = value * x[i, source] if mixes else value
                t, offset, turn = t + run, 0, (turn + p) % q
        return 0

    return kernel


class _Periodic(Block):
    _complex = True

    def __init__(
        self, frequency: ArrayLike, phase: ArrayLike = 0.0, *, fs: float = 1.0, name: str | None = None
    ) -> None:
        kind = type(self).__name__
        self.frequency = coefficients(frequency, f"{kind} frequency", (0, 1), real=True)
        self.phase = coefficients(phase, f"{kind} phase", (0, 1), real=True)
        self.fs = sample_rate(fs, kind)
        self._lanes = common_lanes(
            f"{kind} frequency and phase", *map(lanes_of, (self.frequency, self.phase))
        )
        super().__init__(name=name)

    def _equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        lanes = self._shapes(inputs)[0].lanes
        cycles = [_exact(f, self.fs) for f in np.broadcast_to(self.frequency, lanes).tolist()]
        return equation(Carrier(cycles, np.broadcast_to(self.phase, lanes).tolist(), self.feedthrough()))


class Oscillator(_Periodic):
    """y[n] = exp(j2π·frequency·n/fs + j·phase). The input only sets the rate. Sequences give lanes."""

    linear = False
    _lanewise = False

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        return False

    def _label(self) -> str:
        return "exp(jωn)"

    def _shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (Shape(self._lanes, True),)


class Mixer(_Periodic):
    """y[n] = x[n] · exp(j2π·frequency·n/fs + j·phase). Sequences give lanes."""

    def _label(self) -> str:
        return "× exp(jωn)"
