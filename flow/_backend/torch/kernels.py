"""The one table from operation to step, and the steps that are too short for a file of their own."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from blocks.model import (
    Carrier,
    Expression,
    Formula,
    Interpolation,
    Linear,
    MovingTap,
    Op,
    OrderStatistic,
    Rounding,
    Table,
    Traced,
    Transform,
    is_any_order,
)
from flow._backend.torch.formulas import Value, applied, elements_of, product, value_of
from flow._backend.torch.linear import map_step
from flow._backend.torch.loops import Blocked
from flow._backend.torch.recursion import Recursion
from flow._backend.torch.run import Builder, Run, Step
from flow._backend.torch.transforms import Transformed
from flow._errors import GraphError
from flow._ir.net import Node

_COARSE = 1 << 20  # a frequency in steps of 1/_COARSE, times an index under 2**33, is exact in a double
_DIVISION_ERROR = 2.0**-50  # as in `Rounding.apply`


class _Kernel:
    """A step with one output, whose lanes it works out as a real or complex value."""

    def __init__(self, node: Node[Op], builder: Builder) -> None:
        self.inputs, self.output = [builder.port(x) for x in node.inputs], builder.port(node.outputs[0])
        self.lanes = int(node.writes[0].lanes)
        self.prepare(node.item, builder)

    def prepare(self, op: Any, builder: Builder) -> None:
        """Keep what `value` needs of the operation."""
        raise NotImplementedError

    def value(self, run: Run) -> Value:
        raise NotImplementedError

    def read(self, run: Run, read: int = 0, lag: int = 0) -> Value:
        return value_of(run.samples(self.inputs[read], lag), self.inputs[read].complex)

    def __call__(self, run: Run) -> None:
        shape = run.batch, run.count(self.output), self.lanes
        run.now[self.output.slot] = elements_of(self.value(run), shape, self.output.complex)


def _real_parts(array: Any) -> Any:
    """Return an array, which may be traced, with each complex number as two along its last axis."""
    if array.dtype.kind != "c":
        return array
    return np.stack([array.real, array.imag], axis=-1).reshape(*array.shape[:-1], -1)


class _Formula(_Kernel):
    def prepare(self, op: Formula, builder: Builder) -> None:
        self.lags = [int(op.history(read)) for read in range(len(self.inputs))]
        self.constants: list[Any] = []
        # Each different part of the tree is worked out once, from the values before it.
        positions: dict[Expression, int] = {}
        self.parts: list[tuple[str, list[int]]] = []
        for part in op.expression.walk():
            if part in positions:
                continue
            positions[part] = len(positions)
            if part.arguments:
                self.parts.append((part.function, [positions[argument] for argument in part.arguments]))
            elif part.function == "input":
                self.parts.append(("input", [int(part.position)]))
            else:
                values = (
                    op.parameters[part.position] if part.function == "parameter" else float(part.position)
                )
                values = np.atleast_1d(values)
                self.parts.append(("constant", [len(self.constants)]))
                self.constants.append((builder.numbers(_real_parts(values)), values.dtype.kind == "c"))

    def value(self, run: Run) -> Value:
        values: list[Value] = []
        for function, arguments in self.parts:
            if function == "input":
                values.append(self.read(run, arguments[0], self.lags[arguments[0]]))
            elif function == "constant":
                numbers, is_complex = self.constants[arguments[0]]
                values.append(value_of(run.numbers(numbers), is_complex))
            else:
                values.append(applied(function, [values[k] for k in arguments]))
        return values[-1]


def _toward_zero(steps: Tensor) -> Tensor:
    return steps.sign() * steps.abs().floor()


def _half_up(steps: Tensor) -> Tensor:
    below = steps.floor()
    return below + (steps - below >= 0.5).to(steps.dtype)


_ROUNDINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "nearest": torch.round,
    "floor": torch.floor,
    "zero": _toward_zero,
    "half_up": _half_up,
    "away": lambda steps: steps.sign() * _half_up(steps.abs()),
}


class _Rounding(_Kernel):
    """The words of `Rounding.apply`, with the gradient of the identity."""

    def prepare(self, op: Rounding, builder: Builder) -> None:
        self.rounding, self.overflow = op.rounding, op.overflow
        self.step, self.levels = builder.numbers(op.step), builder.numbers(2.0 ** (op.bits - 1))
        is_inexact = np.frexp(op.step)[0] != 0.5
        self.slack = builder.numbers(is_inexact * _DIVISION_ERROR) if is_inexact.any() else None

    def value(self, run: Run) -> Value:
        x = self.read(run)
        return Value(self._word(run, x.real), None if x.imag is None else self._word(run, x.imag))

    def _word(self, run: Run, x: Tensor) -> Tensor:
        step, levels = run.numbers(self.step), run.numbers(self.levels)
        steps = x.detach() / step
        if self.slack is not None:
            half = (2 * steps).round() / 2
            steps = torch.where((steps - half).abs() <= steps.abs() * run.numbers(self.slack), half, steps)
        counts = _ROUNDINGS[self.rounding](steps)
        if self.overflow == "saturate":
            counts = torch.minimum(torch.maximum(counts, -levels), levels - 1)
        elif self.overflow == "wrap":
            counts = counts - 2 * levels * (counts / (2 * levels)).round()
            counts = torch.where(counts == levels, -levels, counts)
        finite = torch.where(x.abs() < math.inf, x, torch.zeros_like(x))
        return counts * step + (finite - finite.detach())


class _Table(_Kernel):
    """An index that the stream would refuse gives NaN, since raising would have to wait for the device."""

    def prepare(self, op: Table, builder: Builder) -> None:
        self.count = len(op.rows)
        self.rows = builder.numbers(_real_parts(op.rows.reshape(self.count, -1)))
        self.follows = None if is_any_order(op.follows) else builder.numbers(op.follows.ravel() * 1.0)

    def value(self, run: Run) -> Value:
        given = self.read(run).real.detach()
        index = self._index(given)
        is_legal = given == index.to(given.dtype)
        if self.follows is not None:
            pairs = self._index(self.read(run, lag=1).real.detach()) * self.count + index
            is_first = run.times(self.output)[:, :, None] == 0
            is_legal = is_legal & (is_first | (run.numbers(self.follows)[pairs] != 0))
        rows = run.numbers(self.rows)[index[:, :, 0]]
        return value_of(torch.where(is_legal, rows, torch.full_like(rows, math.nan)), self.output.complex)

    def _index(self, given: Tensor) -> Tensor:
        return given.to(torch.int64).clamp(0, self.count - 1)


class _Carrier(_Kernel):
    """The angle is reduced in two parts, so that it is as exact late in a stream as early."""

    def prepare(self, op: Carrier, builder: Builder) -> None:
        cycles: Any = op.cycles
        if isinstance(cycles, Traced):
            coarse = np.floor(cycles * _COARSE) / _COARSE
            fine = cycles - coarse
        else:
            coarse = np.array([math.floor(f * _COARSE) / _COARSE for f in cycles])
            fine = np.array(
                [float(f - Fraction(part)) for f, part in zip(cycles, coarse.tolist(), strict=True)]
            )
        phases = np.stack([phase if isinstance(phase, Traced) else np.asarray(phase) for phase in op.phases])
        self.coarse, self.fine, self.phases = map(builder.numbers, (coarse, fine, phases))
        self.turn, self.mixes = builder.numbers(np.array([2 * np.pi])), op.mixes

    def value(self, run: Run) -> Value:
        n = run.times(self.output)[:, :, None]
        turns = n * run.numbers(self.coarse, n.dtype)
        turns = turns - turns.floor() + n * run.numbers(self.fine, n.dtype)
        angle = turns * run.numbers(self.turn, n.dtype) + run.numbers(self.phases, n.dtype)
        carrier = Value(angle.cos().to(run.dtype), angle.sin().to(run.dtype))
        return product(carrier, self.read(run)) if self.mixes else carrier


class _Interpolation(_Kernel):
    """A resampler whose period is too long for a matrix."""

    def prepare(self, op: Interpolation, builder: Builder) -> None:
        self.up, self.down, self.pieces = int(op.up), int(op.down), builder.numbers(op.pieces)
        self.ratio = builder.numbers(np.array([op.down / op.up, op.up]))

    def value(self, run: Run) -> Value:
        count, (pieces, powers, lags), x = run.count(self.output), self.pieces.shape, self.inputs[0]
        m, (ratio, up) = run.arange(count), run.numbers(self.ratio, torch.float64)
        # The products may wrap round, but their difference is small, and so exact. It corrects the estimate.
        estimate = (m.to(torch.float64) * ratio).to(torch.int64) - 1
        remainder = m * self.down - estimate * self.up
        newest, place = estimate + remainder // self.up, remainder % self.up * pieces
        fraction = ((place % self.up).to(torch.float64) / up).to(run.dtype)[:, None]
        polynomials = run.numbers(self.pieces).index_select(0, place // self.up)
        weights = polynomials[:, powers - 1]
        for power in range(powers - 2, -1, -1):
            weights = weights * fraction + polynomials[:, power]
        rows = run.count(x) + lags
        held = run.window(x, -lags * x.elements, rows * x.elements).reshape(run.batch, rows, x.elements)
        found = held.index_select(1, (newest[:, None] + lags - run.arange(lags)).flatten())
        y = (found.reshape(run.batch, count, lags, x.elements) * weights[:, :, None]).sum(2)
        return value_of(y, x.complex)


class _MovingTap(_Kernel):
    def prepare(self, op: MovingTap, builder: Builder) -> None:
        self.shortest, self.longest, self.order = op.shortest, op.longest, op.order
        self.depth = op.history(0)

    def value(self, run: Run) -> Value:
        count, x = run.count(self.output), self.inputs[0]
        delay = self.read(run, 1).real.clamp(self.shortest, self.longest).expand(run.batch, count, self.lanes)
        newest = (delay.detach() - (self.order - 1) / 2).floor().clamp(min=self.shortest)
        rows = count + self.depth
        held = run.window(x, -self.depth * x.elements, rows * x.elements).reshape(run.batch, rows, x.elements)
        held = held.reshape(run.batch, rows, -1, 1 + x.complex).expand(-1, -1, self.lanes, -1)
        age = newest.to(torch.int64).clamp(self.shortest, self.depth - self.order)  # even for a NaN
        row = (run.arange(count)[:, None] + self.depth - age)[..., None].expand(-1, -1, -1, 1 + x.complex)
        offset = (delay - newest)[..., None]
        total = offset * 0
        for k in range(self.order + 1):
            term = held.gather(1, row - k)
            for j in range(self.order + 1):
                term = term if j == k else term * ((offset - j) / (k - j))
            total = total + term
        return value_of(total.flatten(2), x.complex)


class _OrderStatistic(_Kernel):
    def prepare(self, op: OrderStatistic, builder: Builder) -> None:
        self.size, self.extreme, self.ranks = op.size, op.extreme, builder.numbers(np.array(op.ranks))

    def value(self, run: Run) -> Value:
        x = self.read(run).real
        runs = x.reshape(run.batch, x.shape[1], x.shape[2] // self.size, self.size)
        if self.extreme is not None:
            return Value(runs.amax(3) if self.extreme == "maximum" else runs.amin(3))
        ordered = runs.sort(3).values  # a NaN comes last
        largest = ordered[..., -1:]
        chosen = ordered.index_select(3, run.indices(self.ranks))
        return Value(torch.where(largest.isnan(), largest, chosen).flatten(2))


KERNELS: dict[type[Op], Callable[[Node[Op], Builder], Step]] = {
    Linear: map_step,  # every sum has become one
    Blocked: Recursion,
    Transform: Transformed,
    Formula: _Formula,
    Rounding: _Rounding,
    Table: _Table,
    Carrier: _Carrier,
    Interpolation: _Interpolation,
    MovingTap: _MovingTap,
    OrderStatistic: _OrderStatistic,
}


def step_for(node: Node[Op], builder: Builder) -> Step:
    for kind in type(node.item).__mro__:
        if kind in KERNELS:
            return KERNELS[kind](node, builder)
    raise GraphError(
        f"block '{node.name}' uses the operation {type(node.item).__name__}, which has no form in PyTorch",
        [node.name],
    )
