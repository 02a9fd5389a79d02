"""One turn round a feedback loop, as the code of its members sees it."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

from blocks.model import Shape
from flow._backend.native.emit.code import Pointer, Value, kind_of
from flow._backend.native.emit.step import FIRST
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.loop import samples
from flow._backend.native.loop.samples import Constants, Sample
from flow._ir.fused import Loop
from flow._ir.net import Node, Wire


class Turn:
    """Where a loop's wires lie, which sample is due, and which samples are in registers already.

    Attributes
    ----------
    start : dict
        For each wire, its first new sample in this call.
    clock, first : dict
        For each rate, its clock, and the number of its first new sample in this call.
    index : dict
        For each rate, the sample that is due, or else the next, counted from `first`.
    known : dict
        The samples that are in registers, by wire and lag.
    strip : int
        How many lanes are being worked on, or 0 for all of them.
    faults : list of str
        What it means when the kernel returns 1, 2, ...
    """

    def __init__(self, loop: Loop, step: StepView, real: type) -> None:
        self.loop, self.code = loop, step.address.code
        self.constants = Constants(step.data)
        port_of_wire = {wire: k for k, wire in enumerate((*loop.inputs, *loop.outputs))}
        port_of_rate = {wire.rate: k for wire, k in port_of_wire.items()}
        self.start = {wire: step.samples(k, kind_of(wire.number or real)) for wire, k in port_of_wire.items()}
        self.clock = {rate: step.clock(k) for rate, k in port_of_rate.items()}
        self.first = {rate: clock[FIRST] for rate, clock in self.clock.items()}
        self.index: dict[Fraction, Value] = {}
        self.known: dict[tuple[Wire, int], Sample] = {}
        self.strip = 0
        self.faults: list[str] = []
        self._order = {wire: k for k, wire in enumerate(loop.outputs)}

    def shape(self, wire: Wire) -> Shape:
        """The shape of the part of a wire that is being worked on."""
        return Shape(min(self.strip, wire.shape.lanes), wire.shape.complex) if self.strip else wire.shape

    def place(self, wire: Wire, lag: int = 0) -> Pointer:
        """Where a wire's sample of `lag` samples ago lies in memory."""
        if wire in self.loop.states:
            return self.start[wire]
        return self.start[wire] + (self.index[wire.rate] - lag) * wire.shape.elements

    def read(self, wire: Wire, lag: int = 0) -> Sample:
        """A wire's sample of `lag` samples ago, which is loaded unless it is in registers."""
        if (wire, lag) not in self.known:
            self.known[wire, lag] = samples.load(self.place(wire, lag), self.shape(wire))
        return self.known[wire, lag]

    def readiness(self, wire: Wire, lag: int) -> tuple[int, int]:
        """A key that sorts samples by when they are ready: the oldest first, then in the loop's order."""
        return -lag, self._order.get(wire, -1)

    def fail(self, member: Node[Any], condition: Value, reason: str) -> None:
        """Stop the kernel if `condition` holds, and blame this member."""
        alone = len(self.loop.members) == 1
        self.faults.append(reason if alone else f"in its loop, '{member.name}': {reason}")
        with self.code.when(condition, rarely=True):
            self.code.leave(len(self.faults))
