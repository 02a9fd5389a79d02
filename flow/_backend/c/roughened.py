"""A graph that rounds as code in single precision does, and what that costs in accuracy.

A stream keeps its feedback in double precision. This copy of a graph rounds weights and short sums
to 24 bits, so running it in doubles shows how far the exported code will stray.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Carrier,
    Equation,
    Expression,
    Formula,
    Linear,
    LinearMap,
    Op,
    Rounding,
    Shape,
    Term,
    WeightedSum,
)
from flow._backend.c.carrier import TURNING_ERROR, is_turned
from flow._backend.c.self_test.checks import Compile
from flow._check.flatten import Flat
from flow._check.lower import wire_shapes
from flow._ir.net import Net
from flow._measure.side_streams import index_inputs
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at

_MOST_STEPS = 8  # terms of a sum that are rounded one by one
_ULP = 2.0**-23
_SAMPLES, _FEWEST_SAMPLES, _MOST_NUMBERS = 1 << 16, 1 << 10, 1 << 23  # of the noise that measures the cost
_X = Expression("input")
_LARGE = Expression("multiply", (Expression("integer", position=2**29 + 1), _X))
_TO_24_BITS = Expression("subtract", (_LARGE, Expression("subtract", (_LARGE, _X))))  # Veltkamp's splitting


class _Rough(Block):
    """A block whose arithmetic is rounded. With a `seed`, its weights are off by a random last place too."""

    _built_in = True

    def __init__(self, block: Block, is_tunable: bool, seed: int | None, *, name: str | None = None) -> None:
        self.block, self.is_tunable, self.seed = block, is_tunable, seed
        self.inputs, self.outputs, self.rate = block.inputs, block.outputs, block.rate
        super().__init__(name=name)

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return tuple(self.block.shapes(inputs))

    def check(self, inputs: Sequence[Shape]) -> None:
        pass

    def feedthrough(self, input: int = 0, output: int = 0) -> bool:
        return self.block.feedthrough(input, output)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        found = self.block.equations(inputs)
        shapes = wire_shapes(found, inputs, self.shapes(inputs))
        random = None if self.seed is None else np.random.default_rng(self.seed)
        rough = [step for one in found for step in self._steps(one, shapes, random)]
        return [step._replace(shapes=shapes) for step in rough]

    def _steps(
        self, equation: Equation, shapes: dict[str, Shape], random: np.random.Generator | None
    ) -> Iterator[Equation]:
        """Yield the equations that stand for one, and add the `shapes` of their new wires."""
        op, reads, (y, *others), _ = equation
        if others or (isinstance(op, LinearMap) and op.routes):
            yield equation
            return
        op = self._with_rounded_numbers(op, random)
        is_short = isinstance(op, WeightedSum) and len(op.parts) <= _MOST_STEPS
        if isinstance(op, LinearMap) and not is_short and y not in reads:
            yield Equation(op, reads, (y,))  # a rounding here would cost it its polyphase form
            return
        if isinstance(op, Rounding):
            given = f"{y} unrounded"
            shapes[given] = shapes[reads[0]]
            yield Equation(Formula(_TO_24_BITS), reads, (given,))
            reads = (given,)
        sums = [(op, reads)]
        if isinstance(op, WeightedSum) and is_short:
            sums = []
            for k, part in enumerate(op.parts):
                so_far = [f"{y} after {k - 1}"] if k else []
                terms = [part._replace(read=0), *(Term(1, 0, 1.0) for _ in so_far)]
                sums.append((WeightedSum(terms), (reads[part.read], *so_far)))
        for k, (step, step_reads) in enumerate(sums):
            exact, rounded = f"{y} before {k}", y if k == len(sums) - 1 else f"{y} after {k}"
            shapes[exact] = shapes[rounded] = shapes[y]
            yield Equation(step, step_reads, (exact,))
            yield Equation(Formula(_TO_24_BITS), (exact,), (rounded,))

    def _with_rounded_numbers(self, op: Op, random: np.random.Generator | None) -> Op:
        def rounded(values: Any) -> Any:
            single = np.asarray(values).astype(np.complex64 if np.iscomplexobj(values) else np.float32)
            slip = 0 if random is None else random.choice([-_ULP, _ULP], single.shape) * (single != values)
            result = single.astype(np.result_type(single, float)) * (1 + slip)
            return result if result.ndim else result.item()

        if isinstance(op, WeightedSum):
            return WeightedSum([part._replace(weight=rounded(part.weight)) for part in op.parts])
        if isinstance(op, Linear):
            return Linear(op.matrix.weighted(rounded(op.matrix.weight)))
        if isinstance(op, Carrier) and self.is_tunable:  # a fixed frequency is kept as a whole number
            cycles = rounded([float(f - round(f)) for f in op.cycles])
            return dataclasses.replace(op, cycles=[Fraction(round(f * 2**60), 2**60) for f in cycles])
        return op


def roughened(flat: Flat, tunable: Collection[str], seed: int | None = None) -> Diagram:
    """The copy, which must run in double precision. The blocks with the names in `tunable` have setters."""
    changes: dict[Any, Block | Diagram] = {
        address: _Rough(node.item, node.name in tunable, seed, name=node.item.name)
        for address, node in flat.node_at.items()
    }
    return replaced_at(flat.diagram, changes)


class Accuracy(NamedTuple):
    """How many `decibels` the error lies below the signal at the `output` where that is least.

    It is 0 if the error is as large as the signal or larger, or is not finite.
    """

    output: str
    decibels: float
    samples: int


def _noise(drawn: Net[Op], duration: Fraction) -> list[Array]:
    """Return uniform noise within ±1 for each input, or zeros for one that indexes a table."""
    random, indices, inputs = np.random.default_rng(0), index_inputs(drawn), []
    for name, x in drawn.inputs.items():
        size = math.ceil(duration * x.rate), x.shape.elements
        numbers = np.zeros(size) if name in indices else random.uniform(-1, 1, size)
        noise = numbers.astype(np.float32).view(np.complex64 if x.shape.complex else np.float32)
        inputs.append(noise if x.shape.width else noise[:, 0])
    return inputs


def accuracy(compile_: Compile, flat: Flat, drawn: Net[Op], tunable: Collection[str]) -> Accuracy | None:
    """Measure it on noise. Return None if the graph refuses that, or gives only zeros or nothing finite."""
    base = next(iter(drawn.inputs.values())).rate
    ports = (*drawn.inputs.values(), *drawn.outputs.values())
    affordable = int(_MOST_NUMBERS / sum(x.rate / base * x.shape.elements for x in ports))
    samples = max(min(_SAMPLES, affordable), _FEWEST_SAMPLES)
    inputs = _noise(drawn, samples / base)
    has_turning = any(isinstance(node.item, Carrier) and is_turned(node.item) for node in drawn.nodes)

    def run(diagram: Diagram, precision: type) -> list[Array]:
        given = [x.astype(np.result_type(x, precision)) for x in inputs]
        outputs = compile_(diagram, [x.dtype for x in given]).process(*given)
        return list(outputs) if isinstance(outputs, tuple) else [outputs]

    with (
        contextlib.suppress(ValueError, ArithmeticError),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore")
        exact = run(flat.diagram, np.float64)
        # The stream in single precision shows the rounding inside transforms and long sums.
        trials = run(roughened(flat, tunable), np.float64), run(flat.diagram, np.float32)
        found = []
        for name, y, *strays in zip(drawn.outputs, exact, *trials, strict=True):
            if 0 < (size := float(np.linalg.norm(y))) < math.inf:
                error = float(np.max([np.linalg.norm(stray - y) for stray in strays]))
                error = math.hypot(error, size * TURNING_ERROR if has_turning else 0)
                ratio = size / error if error else math.inf
                found.append(Accuracy(name, 20 * math.log10(ratio) if ratio > 1 else 0.0, samples))
        return min(found, key=lambda one: one.decibels, default=None)
    return None
