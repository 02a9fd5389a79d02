"""The few operations that every block's equations are written in.

An operation reads and writes wires. Its memory is the recent past of the wires it reads, so
the whole state of a graph is a few past samples of some of its wires.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks._checks import Array
from blocks._native.linear_plan import LONG, flat_kernel, linear_kernel
from blocks._native.pointwise import pointwise_kernel
from blocks._native.step import Kernel
from blocks._terms import Shape, Terms, check_size


class Op:
    """One operation. `reads` and `writes` below are the shapes of its wires."""

    def history(self, read: int) -> int:
        """How many past samples of that wire it may still need."""
        return 0

    def reach(self, read: int) -> Fraction | int | None:
        """For how many of that wire's samples one of them goes on mattering; None is forever."""
        return self.history(read)

    def instant(self, read: int) -> bool:
        """Whether it uses the present sample of that wire."""
        return True

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms | None:
        """Its linear model, or None if it has none."""
        return None

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        """Its kernel for samples made of `real`, which is float32 or float64."""
        terms = self.terms(reads, writes)
        assert terms is not None
        return linear_kernel(terms, real)

    def stepwise(self) -> list[tuple[Op, list[int], int]] | None:
        """How to split it so that it can close a loop: (operation, its reads, its write) each.

        There is one part per output, which also reads the state. The last part updates the state,
        and also reads those outputs, so that it runs after them.
        """
        return None

    def fault(self, code: int) -> str:
        """What it means when its kernel returns `code`."""
        return "its kernel failed"


class Equation(NamedTuple):
    """`writes = op(reads)`, over a block's wires: inputs x0, x1, ..., outputs y0, ... and its own.

    A block's own wires have the shape of y0 unless `shapes` gives another. The one called "state"
    is special: a single row in double precision, which the kernel updates in place.
    """

    op: Op
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    shapes: Mapping[str, Shape] = {}


def equation(op: Op, inputs: int = 1) -> list[Equation]:
    """The equations of a block that is one operation from its inputs to one output."""
    return [Equation(op, tuple(f"x{i}" for i in range(inputs)), ("y0",))]


class Term(NamedTuple):
    """`weight * reads[read][n - lag]`; an array weight has one value per lane."""

    read: int
    lag: int
    weight: Any

    @property
    def complex(self) -> bool:
        weight = self.weight
        return weight.dtype.kind == "c" if isinstance(weight, np.ndarray) else isinstance(weight, complex)


@dataclass(eq=False)
class WeightedSum(Op):
    """y[n] = Σ weight · x[n − lag], lane by lane and at one rate.

    A scalar x is spread over the lanes of y. A scalar y sums the lanes of x, and a real y takes
    the real part. `copies` marks a plain delay, and `tunable` weights that come from coefficients.
    """

    parts: Sequence[Term]
    copies: bool = False
    tunable: bool = True
    _lags: dict[int, tuple[int, int]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        for read, lag, _ in self.parts:
            low, high = self._lags.get(read, (lag, lag))
            self._lags[read] = min(low, lag), max(high, lag)

    def history(self, read: int) -> int:
        return self._lags[read][1] if read in self._lags else 0

    def instant(self, read: int) -> bool:
        return read in self._lags and self._lags[read][0] == 0

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        (y,) = writes
        if y.elements == 1 and all(x == y for x in reads):
            source, lag, weight = map(np.array, zip(*self.parts, strict=True))
            ones = (1,) * len(reads)
            return Terms(
                source * 0, source, -lag, weight.real.astype(float), 1, ones, (1,), ones, self.tunable
            )
        groups: dict[int, list[Term]] = {}
        for part in self.parts:
            groups.setdefault(max(reads[part.read].lanes, y.lanes), []).append(part)
        columns: list[list[Array]] = []
        for lanes, parts in groups.items():
            check_size(lanes * len(parts))
            if any(isinstance(part.weight, np.ndarray) for part in parts):
                weight = np.array([np.broadcast_to(part.weight, lanes) for part in parts])
            else:
                weight = np.array([part.weight for part in parts])[:, None]
            read, lag, spread = np.array([(r, k, reads[r].lanes > 1) for r, k, _ in parts]).T[:, :, None]
            lane = np.arange(lanes)
            fields = np.broadcast_arrays(lane * (y.lanes > 1), -lag, lane * spread, weight, read)
            columns.append([values.ravel() for values in fields])
        out_lane, index, in_lane, weight, read = map(np.concatenate, zip(*columns, strict=True))
        terms = Terms.of(reads, y, out_lane, index, in_lane, weight, read=read)
        terms.tunable = self.tunable
        return terms

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        (y,) = writes
        shared = all(isinstance(part.weight, float) for part in self.parts) and all(x == y for x in reads)
        if shared and (y.elements > 2 or len(self.parts) < LONG * len(reads)):
            return flat_kernel(self.parts, len(reads), y.elements, real)
        return super().kernel(reads, writes, real)


@dataclass(eq=False)
class Linear(Op):
    """Any finite, periodically time-varying linear map."""

    matrix: Terms

    def history(self, read: int) -> int:
        return self.matrix.memory[read].history

    def reach(self, read: int) -> Fraction:
        return self.matrix.memory[read].reach

    def instant(self, read: int) -> bool:
        return self.matrix.memory[read].instant

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        return self.matrix


@dataclass(eq=False)
class Pointwise(Op):
    """y = formula(*inputs, *parameters), lane by lane with no memory.

    `formula` works on the numbers of `blocks._native.numbers`, so the one definition serves
    both the tile kernel and the code generated for a feedback loop.
    """

    formula: Callable[..., Any]
    parameters: Sequence[Array] = ()

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        return pointwise_kernel(self.formula, self.parameters, reads, writes[0], real)
