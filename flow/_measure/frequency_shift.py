"""Which frequency of the input comes out at 0 Hz on each lane, through mixers and aliasing alike.

It is read from impulse responses. If the frequency θ comes out at 0, the sum of a response turns by −θ
as its impulse comes a sample later. The whole response turns by −θ·period after a period, which gives
θ exactly.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from blocks import Gain, Quantizer
from blocks.model import Array
from flow._measure.impulses import BUDGET, Impulses
from flow._measure.probe import Runnable
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at

_LONGEST_PERIOD = 1 << 16  # samples; a longer one is replaced by one after which the rates nearly line up
_MOST_PHASES = 256  # of the period, at which impulses are given
_FEW_PHASES = 4  # the same, if the rates only nearly line up
_ALIKE = 0.9  # the correlation of two responses that differ only in phase
_ALIKE_AT_ZERO = 0.6  # that of their sums, if mostly one frequency lands on 0 Hz
_PASSES_ZERO = 1e-3  # the least power at 0 Hz, as a share of the energy


def frequency_shifts(stream: Runnable) -> list[list[float | None]]:
    """Return the shift of each lane of each output in cycles per input sample, or None where it has none."""
    rates = [port.rate / stream.inputs[0].rate for port in (*stream.inputs, *stream.outputs)]
    impulses = Impulses(stream, math.lcm(*map(_near_period, rates)), _unrounded(stream))
    if impulses.cost <= BUDGET:
        try:
            with np.errstate(all="ignore"):
                return _measured(impulses)
        except ValueError:  # an input takes only certain values, as for a Lookup
            pass
    return [[None] * (port.width or 1) for port in stream.outputs]


def _unrounded(stream: Runnable) -> Diagram:
    """Return the diagram without the quantizers that would blur a response. A CIC needs those that wrap."""
    flat = stream._checked()
    wires = {
        address: Gain(np.ones(node.item.coefficient_lanes or ()), name=node.item.name)
        for address, node in flat.node_at.items()
        if isinstance(node.item, Quantizer) and node.item.overflow != "wrap"
    }
    return replaced_at(flat.diagram, wires)


def _near_period(rate: Fraction) -> int:
    """Return a number of input samples that hold a whole number of samples at this rate, or very nearly."""
    return rate.limit_denominator(max(_LONGEST_PERIOD, math.ceil(4 / rate))).denominator


def _measured(impulses: Impulses) -> list[list[float | None]]:
    period, stream = impulses.period, impulses.stream
    tallies = [_Tally(round(rate * period), period) for rate in impulses.rates]
    count = int(min(period, max(2, BUDGET / (3 * impulses.cost)), _MOST_PHASES))
    if any(rate * period % 1 for rate in impulses.rates):
        count = min(count, _FEW_PHASES)  # a change of rate by any ratio treats all phases alike
    # A quarter turn of a complex input shows up a graph that mirrors frequencies.
    turn = 1j if stream.inputs[0].dtype.kind == "c" else 1
    for time in (k * period // count for k in range(count)):
        runs = impulses.at(time), impulses.at(time + 1), impulses.at(time + period, turn)
        for tally, now, following, later in zip(tallies, *runs, strict=True):
            tally.add(now, following, later)
    if turn != 1:
        for tally, plain, turned in zip(tallies, impulses.at(0), impulses.at(0, turn), strict=True):
            tally.mirrored = (plain.conj() * turned).sum(0).real < _ALIKE * _power(plain).sum(0)
    alone = len(stream.outputs) == 1 and stream.outputs[0].width is None
    return [tally.shifts(alone) for tally in tallies]


def _power(values: Array) -> Array:
    return np.asarray(np.abs(values) ** 2)


class _Tally:
    """Sums over the impulses for each lane of one output, which has `step` samples in a `period`."""

    def __init__(self, step: int, period: int) -> None:
        self._step, self._period = step, period
        self.mirrored: Array = np.zeros((), bool)
        self._energy = self._imaginary = self._at_zero = self._each_period = self._each_sample = np.zeros(())

    def add(self, now: Array, following: Array, later: Array) -> None:
        """Take in the responses to one impulse, to one a sample after it, and to one a period after it."""
        first, second = now.sum(0), following.sum(0)
        self._energy = self._energy + _power(now).sum(0)
        self._imaginary = self._imaginary + _power(now.imag).sum(0)
        self._at_zero = self._at_zero + (_power(first) + _power(second)) / 2
        self._each_period = self._each_period + (now[: -self._step] * later[self._step :].conj()).sum(0)
        self._each_sample = self._each_sample + first * second.conj()

    def shifts(self, alone: bool) -> list[float | None]:
        """Return each lane's shift. The output is `alone` if it is the graph's only one, and a scalar."""
        fine, coarse = np.angle([self._each_period, self._each_sample]) / (2 * np.pi)
        shift = (fine + np.round(coarse * self._period - fine)) / self._period
        shift = (shift + 0.5 + 1e-12) % 1 - 0.5 - 1e-12  # half a cycle counts as negative
        steady = (abs(self._each_period) > _ALIKE * self._energy) & ~self.mirrored
        passes_zero = self._at_zero > _PASSES_ZERO * self._energy
        coherent = abs(self._each_sample) > _ALIKE_AT_ZERO * self._at_zero
        one_frequency = (self._period == 1) | (passes_zero & coherent)
        # Several frequencies may land on 0. A lone real filter and decimator still moves none of them.
        unmoved = alone & (self._imaginary <= 1e-20 * self._energy) & (abs(fine) < 1e-9)
        known, shift = steady & (one_frequency | unmoved), np.where(one_frequency, shift, 0.0)
        return [round(float(value), 12) if sure else None for value, sure in zip(shift, known, strict=True)]
