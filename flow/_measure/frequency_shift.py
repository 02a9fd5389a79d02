"""Which frequency of the input comes out at 0 Hz on each lane, through mixers and aliasing alike.

It is read from impulse responses. If the frequency θ comes out at 0, the sum of a response turns by −θ
as its impulse comes a sample later. The whole response turns by −θ·period after a period, which gives
θ exactly.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from blocks.model import Array
from flow._measure.probe import Runnable, counts, effort, silence

# Numbers in and out.
_BUDGET = 1 << 24  # over all the impulses
_LONGEST = 1 << 21  # in one endless response

_RECURSIVE = 1 << 16  # samples for which an endless response is followed
_LONGEST_PERIOD = 1 << 16  # samples; a longer one is replaced by one after which the rates nearly line up
_FEW_PHASES, _MOST_PHASES = 4, 256


def frequency_shifts(stream: Runnable) -> list[list[float | None]]:
    """Return the shift of each lane of each output in cycles per input sample, or None where it has none."""
    impulses = _Impulses(stream)
    if impulses.cost <= _BUDGET:
        try:
            with np.errstate(all="ignore"):
                return _measured(impulses)
        except ValueError:  # an input takes only certain values, as for a Lookup
            pass
    return [[None] * (port.width or 1) for port in stream.outputs]


class _Impulses:
    """The responses of every lane to an impulse at the first input, less the response to nothing."""

    def __init__(self, stream: Runnable) -> None:
        self.stream = stream
        self.rates = [port.rate / stream.inputs[0].rate for port in stream.outputs]
        inputs = [port.rate / stream.inputs[0].rate for port in stream.inputs]
        self.period = math.lcm(*map(_near_period, [*inputs, *self.rates]))
        endless = min(_RECURSIVE, int(_LONGEST / effort(stream)))
        self._length = math.ceil(endless if stream.memory is None else stream.memory) + 2 * self.period + 1
        self.cost = self._length * effort(stream)

    @cached_property
    def _probe(self) -> Runnable:
        return self.stream._probe()

    @cached_property
    def _at_rest(self) -> list[Array]:
        return self._run(0, 0)

    def at(self, time: int, size: complex = 1) -> list[Array]:
        """Return each output as (samples, lanes), for an impulse at this time, over the impulse's size."""
        runs = zip(self._run(time, size), self._at_rest, strict=True)
        return [np.nan_to_num(y - rest) / size for y, rest in runs]

    def _run(self, time: int, size: complex) -> list[Array]:
        sizes = zip(counts(self._probe, self._length)[0], silence(self._probe), strict=True)
        inputs = [np.zeros((count, *zero.shape), zero.dtype) for count, zero in sizes]
        inputs[0][time] = size
        self._probe.reset()
        result = self._probe.process(*inputs)
        return [y.reshape(len(y), -1) for y in (result if isinstance(result, tuple) else (result,))]


def _near_period(rate: Fraction) -> int:
    """Return a number of input samples that hold a whole number of samples at this rate, or very nearly."""
    return rate.limit_denominator(max(_LONGEST_PERIOD, math.ceil(4 / rate))).denominator


def _measured(impulses: _Impulses) -> list[list[float | None]]:
    period, stream = impulses.period, impulses.stream
    tallies = [_Tally(round(rate * period), period) for rate in impulses.rates]
    count = int(min(period, max(2, _BUDGET / (3 * impulses.cost)), _MOST_PHASES))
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
            tally.mirrored = (plain.conj() * turned).sum(0).real < 0.9 * _power(plain).sum(0)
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
        steady = (abs(self._each_period) > 0.9 * self._energy) & ~self.mirrored
        passes_zero = self._at_zero > 1e-3 * self._energy
        one_frequency = (self._period == 1) | (passes_zero & (abs(self._each_sample) > 0.6 * self._at_zero))
        # Several frequencies may land on 0. A lone real filter and decimator still moves none of them.
        unmoved = alone & (self._imaginary <= 1e-20 * self._energy) & (abs(fine) < 1e-9)
        known, shift = steady & (one_frequency | unmoved), np.where(one_frequency, shift, 0.0)
        return [round(float(value), 12) if sure else None for value, sure in zip(shift, known, strict=True)]
