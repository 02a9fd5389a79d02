"""The responses of a compiled graph to impulses, and the delay that they suggest."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from blocks.model import Array, Shape
from flow._measure.probe import Runnable, carriers_stopped, counts, effort, operations, period_of, silence
from flow._measure.tones import Grid, Spectrum, Tones
from flow._measure.warm_up import longest_silence
from flow._wire.diagram import Diagram

BUDGET = 1 << 24
"""The numbers that may go in and out, over all the impulses of one measurement."""

_LONGEST = 1 << 21  # numbers in and out, in one endless response
_RECURSIVE = 1 << 16  # samples for which an endless response is followed
_FEW_PHASES = 12  # that are tried if all would be too many
_ENDED = 1e-12  # of its peak, under which a response has ended
# The share of the energy that may lack symmetry, if all phases are tried and if only a few are.
_EXACT, _CLOSE = 1e-10, 1e-3


class Impulses:
    """The responses of every lane to an impulse at the first input, less the response to nothing.

    The impulse may come at any time up to twice the `period`. The `cost` is that of one, in numbers.
    A `diagram` with the same ports and delays may be run in place of the stream's own.
    """

    def __init__(self, stream: Runnable, period: int, diagram: Diagram | None = None) -> None:
        self.stream, self.period, self._diagram = stream, period, diagram
        self.rates = [port.rate / stream.inputs[0].rate for port in stream.outputs]
        endless = min(_RECURSIVE, int(_LONGEST / effort(stream)))
        self.length = math.ceil(endless if stream.memory is None else stream.memory) + 2 * period + 1
        self.cost = self.length * effort(stream)

    @cached_property
    def _probe(self) -> Runnable:
        return self.stream._probe(self._diagram)

    @cached_property
    def _at_rest(self) -> list[Array]:
        return self._run(0, 0)

    def at(self, time: int, size: complex = 1) -> list[Array]:
        """Return each output as (samples, lanes), for an impulse at this time, over the impulse's size."""
        return [(y - rest) / size for y, rest in zip(self._run(time, size), self._at_rest, strict=True)]

    def _run(self, time: int, size: complex) -> list[Array]:
        sizes = zip(counts(self._probe, self.length)[0], silence(self._probe), strict=True)
        inputs = [np.zeros((count, *zero.shape), zero.dtype) for count, zero in sizes]
        inputs[0][time] = size
        self._probe.reset()
        result = self._probe.process(*inputs)
        outputs = result if isinstance(result, tuple) else (result,)
        # Silence is −∞ to a level in dB.
        return [np.nan_to_num(y.reshape(len(y), -1), posinf=0, neginf=0) for y in outputs]


def apparent_delays(stream: Runnable) -> list[Fraction | None]:
    """Return the middle of each output's response to a unit impulse, if that ends and is symmetric.

    It is in units of 1/rate. A nonlinear graph may have another delay for any other signal.
    """
    unknown: list[Fraction | None] = [None] * len(stream.outputs)
    rate, period, recursive = stream.inputs[0].rate, period_of(stream), stream.memory is None
    if any(port.rate != rate for port in stream.inputs):
        return unknown
    every = period * Impulses(stream, period).cost <= BUDGET
    phases = period if every else min(period, _FEW_PHASES)
    impulses = Impulses(stream, phases, carriers_stopped(stream))
    if impulses.cost > BUDGET:
        return unknown
    if recursive and 2 * longest_silence(operations(stream)) * rate > impulses.length:
        return unknown  # an echo might come too late to be heard

    tallies = [_Tally(own_rate, recursive) for own_rate in impulses.rates]
    try:
        for time in range(phases):
            for tally, response in zip(tallies, impulses.at(time), strict=True):
                tally.add(response, time)
    except ValueError:  # an input takes only certain values, as for a Lookup
        return unknown
    delays = [tally.delay(_EXACT if every else _CLOSE) for tally in tallies]
    return [None if delay is None else delay / rate for delay in delays]


class _Tally:
    """Adds up the spectra of one output's responses at each phase, which leaves out their aliases."""

    def __init__(self, rate: Fraction, recursive: bool) -> None:
        self._rate, self._recursive, self._grid = rate, recursive, Grid.coarse()
        self._values, self._shape, self._ends = np.zeros((), complex), Shape(), True

    def add(self, response: Array, time: int) -> None:
        """Take in the response to an impulse at this time."""
        self._shape = Shape(response.shape[1], np.iscomplexobj(response))
        numbers = np.ascontiguousarray(response).view(float)
        sizes = np.abs(numbers).max(axis=1)
        if self._recursive and sizes[len(sizes) // 2 :].max() > _ENDED * sizes.max():
            self._ends = False
        heard = np.flatnonzero(sizes)
        lags = (heard / float(self._rate) - time)[:, None]
        turns = np.exp(-2j * np.pi * lags * self._grid.frequencies)
        self._values = self._values + np.stack([numbers[heard].T @ x for x in (turns, lags * turns)], axis=1)

    def delay(self, tolerance: float) -> Fraction | None:
        """Return the delay in input samples, if no more than this share of the energy lacks it."""
        with np.errstate(all="ignore"):
            spectrum = Spectrum(Tones(self._values[None]), self._shape, self._grid)
            symmetric = spectrum.heard.any() and spectrum.skew(spectrum.center) < tolerance
        return spectrum.simplest_center() if symmetric and self._ends else None
