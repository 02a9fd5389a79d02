"""Operations on the words of a quantized graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from blocks.model import INT64_BOUND, Array, Elementwise, Formula, Rounding, Samples, Shape, WeightedSum
from flow._ir.net import Node

_SUM_ERROR = 2.0**-50  # relative; a few roundings of a double
_LONGEST_SHIFT = 62  # of a 64-bit integer


class OrderedSum(WeightedSum):
    """A sum that is to be rounded just as it was drawn, and so is fused with nothing."""

    fusable = False


class Recode(Elementwise):
    """The same numbers, in the type of the wire that it writes."""

    linear = True

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if list(reads) != list(writes) or list(ratios) != [1]:
            raise ValueError("it must write the shape and the rate that it reads")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        return [inputs[0].at(times)]


@dataclass(eq=False)
class Quantize(Elementwise):
    """`scale` times the `word` that a `total`, counted in steps, rounds to.

    With `slack`, a total is first moved to a whole or half number that it misses by no more than that
    and a rounding error. The parts marked `exact` are added up as integers, in units of 2^−`shift`.
    """

    word: Rounding
    total: WeightedSum
    scale: Array
    slack: Array | None
    exact: Sequence[bool]
    shift: int

    linear = False

    def lead(self, read: int) -> int:
        return self.total.lead(read)

    def history(self, read: int) -> int:
        return self.total.history(read)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        self.total.checked(reads, writes, ratios)
        if len(self.exact) != len(self.total.parts):
            raise ValueError("it must say of each part of its total whether that is exact")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        (total,) = self.total.evaluate(inputs, outputs, times)
        return [self.rounded(total)]

    def rounded(self, steps: Array) -> Array:
        """What it writes for these totals."""
        if np.iscomplexobj(steps):
            return self.rounded(steps.real) + 1j * self.rounded(steps.imag)
        if self.slack is not None:
            half = np.rint(2 * steps) / 2
            steps = np.where(np.abs(steps - half) <= np.abs(steps) * _SUM_ERROR + self.slack, half, steps)
        return np.asarray(self.word.count(steps) * self.scale)


@dataclass(eq=False)
class RoundedProducts(Quantize):
    """The sum of the products of `total`, each rounded on its own; and of that every `down`th sample."""

    down: int = 1

    def __post_init__(self) -> None:
        self.time_invariant = self.down == 1

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        return super().checked(reads, writes, [ratio * self.down for ratio in ratios])

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        kept = times * self.down
        products = [weight * inputs[read].at(kept - lag) for read, lag, weight in self.total.parts]
        return [np.sum([self.rounded(product) for product in products], axis=0)]


def acts_pointwise(node: Node[Any]) -> bool:
    """Whether a quantizer rounds one sample of one wire to a double, in doubles or in 64-bit integers."""
    op: Quantize = node.item
    (part, *others), x, y = op.total.parts, node.inputs[0], node.outputs[0]
    if others or y.number is np.int64:
        return False
    if not any(op.exact):
        return x.number is not np.int64 and not (part.lag or part.complex)
    gain = float(np.max(np.abs(np.real(part.weight)) + np.abs(np.imag(part.weight)))) * 2.0**op.shift
    only_shifts = np.all(part.weight * 2.0**op.shift == 1)
    fits = x.format.sure and (only_shifts or gain * x.format.bound < INT64_BOUND)
    is_lanewise = x.shape.lanes <= y.shape.lanes and y.shape.complex == (x.shape.complex or part.complex)
    return bool(fits and is_lanewise and op.shift <= _LONGEST_SHIFT and op.word.overflow != "none")


class Stage(NamedTuple):
    """An `op` with no lags, which `reads` some values and gives one that is real or `complex`."""

    op: Formula | Quantize
    reads: tuple[int, ...]
    complex: bool


@dataclass(eq=False)
class Pointwise(Elementwise):
    """Formulas and quantizers one after another, of which the last gives the output.

    Values are numbered from the inputs, each read with its lag, on through the results of the `stages`.
    """

    stages: Sequence[Stage]
    lags: Sequence[int]

    linear = False

    def lead(self, read: int) -> int:
        return self.lags[read]

    def history(self, read: int) -> int:
        return self.lags[read]

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if len(reads) != len(self.lags):
            raise ValueError("it must have a lag for each wire that it reads")
        shapes = list(reads)
        for op, operands, is_complex in self.stages:
            y = Shape(writes[0].width, is_complex)
            op.checked([shapes[k] for k in operands], [y], [ratios[0]] * len(operands))
            shapes.append(y)
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        values = [x.at(times - lag) for x, lag in zip(inputs, self.lags, strict=True)]
        for op, operands, is_complex in self.stages:
            given = [values[k] for k in operands]
            if isinstance(op, Quantize):
                value = op.rounded(op.total.parts[0].weight * given[0])
            else:
                value = op.expression.evaluate(given, op.parameters)
            values.append(value.astype(complex) if is_complex else value.real)
        return [np.broadcast_to(values[-1], (len(times), outputs[0].shape.lanes))]
