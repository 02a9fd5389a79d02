"""Linear operations in the forms that run fastest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from blocks.model import Array, Linear, Op, Samples, Shape, Term, Transform, WeightedSum

COPY = WeightedSum([Term(0, 0, 1.0)], copies=True, tunable=False)


class Convolution(Linear):
    """The same map, computed by overlap-save."""

    fusable = False


class Frames(NamedTuple):
    """Number `first + k` of frame m is weights[k] · wire[m·stride + offset + k]; the others are 0."""

    weights: Array
    stride: int
    elements: int  # numbers in a sample of the wire
    offset: int = 0
    first: int = 0


@dataclass(eq=False)
class Windowed(Op):
    """A transform that cuts its own frames, and multiplies the first numbers of its result by a `window`.

    `first` is the operation that made the frames, which have the shape `frame`, and `frames` is the
    same map as kernels take it. Both `frames` and `window` may be None; `first` is then a copy.
    """

    transform: Transform
    frame: Shape
    first: Op = COPY
    frames: Frames | None = None
    window: Array | None = None

    linear = True

    @property
    def time_invariant(self) -> bool:
        return self.first.time_invariant

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return False

    def lead(self, read: int) -> Fraction | int:
        return self.first.lead(read)

    def history(self, read: int) -> int:
        return self.first.history(read)

    def reach(self, read: int) -> Fraction | int | None:
        return self.first.reach(read)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        self.first.checked(reads, [self.frame], ratios)
        if self.window is None:
            self.transform.checked([self.frame], writes, [Fraction(1)])
        elif len(self.window) != writes[0].elements:
            raise ValueError(f"its window has {len(self.window)} numbers for {writes[0]}")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        (frames,) = self.first.evaluate(inputs, [Samples.silent(self.frame)], times)
        result = self.transform.apply(frames)
        if self.window is None:
            return [result]
        numbers = np.ascontiguousarray(result).view(float)[:, : len(self.window)] * self.window
        return [numbers.view(complex) if outputs[0].shape.complex else numbers]
