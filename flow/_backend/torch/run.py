"""What the steps of a program share: their numbers, and the tensors of one call."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import has_static_value
from torch.nn import functional

from blocks.model import Array, Traced
from flow._backend.torch.coefficients import Ledger
from flow._ir.net import Wire


def ceiling(count: int, size: int) -> int:
    """Return how many runs of this `size` hold `count` things."""
    return (count + size - 1) // size


def exporting() -> bool:
    """Say whether the operations are being recorded for another runtime, which has fewer than PyTorch."""
    return bool(torch.compiler.is_exporting() or torch.jit.is_tracing())


def is_known(size: int) -> bool:
    """Say whether a size is a plain number, and not a symbol that stands for any length."""
    return not torch.jit.is_tracing() and bool(has_static_value(size))


def cut(x: Tensor, first: int, count: int) -> Tensor:
    """Return `count` entries along axis 1. Even a slice of everything would cost the gradient a copy."""
    is_whole = is_known(count) and is_known(x.shape[1]) and count == x.shape[1]
    return x if is_whole else x.narrow(1, first, count)


def span(x: Tensor, start: int, count: int) -> Tensor:
    """Return `count` entries along axis 1 from `start` on. Those before its start or past its end are 0."""
    before, after, others = max(-start, 0), start + count - x.shape[1], (0, 0) * (x.ndim - 2)
    if not is_known(after):
        after = after.clamp(min=0) if isinstance(after, Tensor) else torch.sym_max(after, 0)
        return functional.pad(x, (*others, before, after)).narrow(1, start + before, count)
    if start + count <= 0 or start >= x.shape[1]:
        return functional.pad(x[:, :0], (*others, count, 0))
    return functional.pad(x, (*others, -start, after)) if before or after > 0 else cut(x, start, count)


def joined(pieces: Sequence[Tensor], axis: int = -1) -> Tensor:
    """Concatenate tensors, without copying a lone one."""
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), axis)


class Numbers(NamedTuple):
    """Where a step finds an array: among the constants, or if it is `learned` among the rule's results."""

    position: int
    learned: bool
    shape: tuple[int, ...]


class Port(NamedTuple):
    """A wire, as steps know it. Its samples are `spacing` ticks apart, and each has so many `elements`."""

    slot: int
    spacing: int
    elements: int
    complex: bool


class Builder:
    """Gives the wires of a net their slots and a common clock, and collects the numbers of its steps.

    Attributes
    ----------
    exact : bool
        Whether sums must be exact where they can be, so that a quantizer finds the same words.
    """

    def __init__(self, wires: Iterable[Wire], ledger: Ledger, exact: bool) -> None:
        self.ledger, self.exact = ledger, exact
        self.ticks_per_unit = math.lcm(*{wire.rate.numerator for wire in wires})
        self.constants: list[Array] = []
        self.learned: list[Array] = []  # the slots on the tape of each array that follows from coefficients
        self._slots: dict[object, int] = {}

    def slot(self, owner: object) -> int:
        """Return the key under which a call keeps the tensor of a wire, or the state of a step."""
        return self._slots.setdefault(owner, len(self._slots))

    def port(self, wire: Wire) -> Port:
        spacing = int(self.ticks_per_unit / wire.rate)
        return Port(self.slot(wire), spacing, int(wire.shape.elements), bool(wire.shape.complex))

    def numbers(self, array: Any) -> Numbers:
        """Keep an array of real numbers or of indices, which may be traced."""
        if isinstance(array, Traced):
            self.learned.append(array.slots.ravel())
            return Numbers(len(self.learned) - 1, True, array.shape)
        self.constants.append(np.asarray(array))
        return Numbers(len(self.constants) - 1, False, np.shape(array))


@dataclass
class Run:
    """One call of a program, or one stretch of a loop within it.

    Attributes
    ----------
    start, ticks : int
        When it begins, counted from the start of the call, and how long it lasts.
    clock : tensor of shape (batch, 1), or None if no step needs it
        How many periods, each of `period` ticks, came before the call.
    now, past : dict
        By slot, the samples of each wire in this run, and the numbers that are remembered from before it.
        What `past` lacks is 0.
    after : dict or None
        Steps put here what the next run will find in `past`. It is None if there is no next run.
    prepared : dict
        What steps have worked out from the learned numbers, and would need again in the next stretch.
    """

    constants: Sequence[Tensor]
    learned: Sequence[Tensor]
    batch: int
    dtype: torch.dtype
    device: torch.device
    start: int
    ticks: int
    clock: Tensor | None
    period: int
    now: dict[int, Tensor]
    past: dict[int, Tensor]
    after: dict[int, Tensor] | None
    prepared: dict[int, Any]

    def part(self, start: int, ticks: int, dtype: torch.dtype) -> Run:
        """Return a run for so many `ticks` from `start` within this one, which has no samples yet."""
        shared = self.constants, self.learned, self.batch, dtype, self.device
        timing = self.start + start, ticks, self.clock, self.period
        return Run(*shared, *timing, now={}, past=self.past, after={}, prepared=self.prepared)

    def count(self, port: Port) -> int:
        """Return how many samples a wire has in this run."""
        return ceiling(self.ticks, port.spacing)

    def numbers(self, numbers: Numbers, dtype: torch.dtype | None = None) -> Tensor:
        """Return an array in the working precision, or in that of `dtype`."""
        if numbers.learned:
            return self.learned[numbers.position].reshape(numbers.shape).to(dtype or self.dtype)
        return self.constants[numbers.position].to(dtype or self.dtype)

    def indices(self, numbers: Numbers) -> Tensor:
        return self.constants[numbers.position]

    def arange(self, count: int) -> Tensor:
        return torch.arange(count, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros of this shape for each signal of the batch."""
        return torch.zeros(self.batch, *shape, dtype=self.dtype, device=self.device)

    def times(self, port: Port) -> Tensor:
        """Return the index of each sample of a wire since the stream began, in double precision."""
        times = (self.start // port.spacing + self.arange(self.count(port))).to(torch.float64)[None]
        return times if self.clock is None else times + self.clock * (self.period // port.spacing)

    def window(self, port: Port, start: int, count: int) -> Tensor:
        """Return `count` numbers of a wire, flat. A negative `start` reaches back before this run."""
        flat = self.now[port.slot].flatten(1).to(self.dtype)
        if start < 0 and port.slot in self.past:
            past = self.past[port.slot]
            depth = min(-start, past.shape[1])
            flat, start = torch.cat([past[:, -depth:].to(self.dtype), flat], 1), start + depth
        return span(flat, start, count)

    def samples(self, port: Port, lag: int = 0) -> Tensor:
        """Return the samples of a wire in this run, or those `lag` samples before them."""
        if not lag:
            return self.now[port.slot].to(self.dtype)
        count = self.count(port)
        flat = self.window(port, -lag * port.elements, count * port.elements)
        return flat.reshape(self.batch, count, port.elements)


Step = Callable[[Run], None]
"""Works out some wires of a run from others."""


class Memory(NamedTuple):
    """So many numbers that are kept in a `slot` from one run to the next."""

    slot: int
    size: int


def remember(run: Run, histories: Sequence[Memory]) -> None:
    """Keep the last numbers of some wires for the next run, if there is one."""
    if run.after is None:
        return
    for slot, size in histories:
        past = run.past[slot] if slot in run.past else run.zeros(size)
        newest = run.now[slot].flatten(1)[:, -size:]
        run.after[slot] = torch.cat([past.to(torch.float64), newest.to(torch.float64)], 1)[:, -size:]
