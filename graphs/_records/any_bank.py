"""A whole record through any bank: it is extended until all of it has come out, and cut back afterwards."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from blocks.model import Array
from flow import Graph, GraphError, Port, Stream, is_allpass
from flow.records import borrow, extended
from graphs._records.arguments import checked_axis, listed, samples, wrong_length

_FADED = 1e-16  # of its peak; an impulse response that stays below this is over
_FIRST_STRETCH, _LONGEST_STRETCH = 1 << 8, 1 << 23  # samples of an impulse response, looked at in one go


class AnyBankRecords:
    """Runs the graphs of a bank on whole records."""

    def __init__(
        self, analysis: Graph, synthesis: Graph | None, round_trip: Graph | None, delay: int | None, gain: Any
    ) -> None:
        self._analysis, self._round_trip, self._delay, self._gain = analysis, round_trip, delay, gain
        self._synthesis = synthesis
        with borrow(analysis, (np.dtype(float),) * len(analysis.inputs)) as loan:
            stream = loan.stream
            self._inputs, self._outputs, self._memory = stream.inputs, stream.outputs, stream.memory
        # These compile, so they must not hold the lock of a `cached_property`, which a fork could inherit.
        self._tail, self._warm_up = cache(self._find_tail), cache(self._find_warm_up)
        self._allpass_gain = cache(self._find_allpass_gain)

    def _rate(self, port: Port) -> Fraction:
        return Fraction(port.rate / self._inputs[0].rate)

    def _find_tail(self) -> int:
        """Return the samples that must follow a record for all of it to come back."""
        if self._round_trip is None:
            return math.ceil(self._memory or 0)
        return _ringing(self._round_trip.compile()) if self._delay is None else self._delay

    def _find_warm_up(self) -> int:
        """Return the samples of an extension that the channels still feel at the start, in whole periods."""
        memory = _ringing(self._analysis.compile()) if self._memory is None else self._memory
        period = math.lcm(*(self._rate(port).denominator for port in self._inputs + self._outputs))
        return math.ceil(Fraction(memory) / period) * period

    def _find_allpass_gain(self) -> float:
        """Return the gain of a round trip that is no delay, and must then be an allpass."""
        assert self._round_trip is not None
        found = is_allpass(self._round_trip, tol=1e-6)
        if not found:
            raise GraphError(
                f"{self._round_trip!r} is neither a delay nor an allpass, so the record cannot be restored; "
                "give the bank a delay, or run its synthesis graph yourself"
            )
        return float(np.max(found.value))

    def _lead(self, mode: str) -> int:
        return 0 if mode == "zero" else self._warm_up()

    def analyze(self, given: Any, mode: str, axis: int) -> Any:
        several = len(self._inputs) > 1 and isinstance(given, tuple)
        if several and len(given) != len(self._inputs):
            names = ", ".join(port.name for port in self._inputs)
            raise ValueError(f"x must be the signal alone, or a tuple with an array for each of {names}")
        x, *sides = [_time_first(samples(x, "x"), axis) for x in (given if several else [given])]
        lead, tail = self._lead(mode), self._tail()
        x = np.moveaxis(extended(np.moveaxis(x, 0, -1), lead, tail, mode), -1, 0)
        further = x.shape[1 + (self._inputs[0].width is not None) :]
        arrays = [x]
        for k, port in enumerate(self._inputs[1:]):
            lanes = () if port.width is None else (port.width,)
            side = np.zeros((math.ceil(len(x) * self._rate(port)), *lanes, *further), x.real.dtype)
            if sides:
                room = side[int(lead * self._rate(port)) :][: len(sides[k])]
                room[:] = sides[k][: len(room)]
            arrays.append(side)
        outputs = [_time_back(y, axis) for y in _run(self._analysis, arrays, self._inputs)]
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def synthesize(self, channels: Any, length: int, mode: str, axis: int) -> Array:
        assert self._synthesis is not None and self._round_trip is not None
        arrays = [_time_first(x, axis) for x in listed(channels, [port.name for port in self._outputs])]
        lead = self._lead(mode)
        for x, port in zip(arrays, self._outputs, strict=True):
            wanted = math.ceil((lead + length + self._tail()) * self._rate(port))
            if len(x) < wanted:
                raise wrong_length(port.name, len(x), wanted, length, mode)
        y = _run(self._synthesis, arrays, self._outputs)[0]
        if self._delay is None:  # an allpass is undone by going through it again, backwards in time
            y = _run(self._round_trip, [y[::-1].conj()], self._inputs)[0][::-1].conj()
            return _time_back(y[lead : lead + length] / self._allpass_gain() ** 2, axis)
        y = y[lead + self._delay :][:length]
        return _time_back(
            y if self._gain in (None, 1) else (y / self._gain).astype(y.dtype, copy=False), axis
        )


def _time_first(x: Array, axis: int) -> Array:
    return np.moveaxis(x, checked_axis(axis, x), 0)


def _time_back(y: Array, axis: int) -> Array:
    return np.moveaxis(y, 0, min(max(axis, -y.ndim), y.ndim - 1))


def _run(graph: Graph, arrays: Sequence[Array], ports: Sequence[Port]) -> list[Array]:
    """Run arrays whose axes after time and lanes, however many there are, hold independent channels."""
    own = [1 + (port.width is not None) for port in ports]
    further = arrays[0].shape[own[0] :]
    if further:
        pairs = zip(arrays, own, strict=True)
        arrays = [x.reshape(*x.shape[:axes], math.prod(x.shape[axes:])) for x, axes in pairs]
    with borrow(graph, tuple(x.dtype for x in arrays), math.prod(further) if further else None) as loan:
        loan.stream.reset()
        result = loan.stream.process(*arrays)
    outputs = result if isinstance(result, tuple) else (result,)
    return [y.reshape(*y.shape[:-1], *further) if further else y for y in outputs]


def _ringing(stream: Stream) -> int:
    """Return for how many samples a new stream answers an impulse on its first input."""
    if stream.memory is not None:
        return math.ceil(stream.memory)
    ports, peak, elapsed, stretch = stream.inputs, 0.0, 0, _FIRST_STRETCH
    last = 0  # the time by which all that has been heard was over
    while stretch <= _LONGEST_STRETCH:
        counts = [math.ceil(stretch * port.rate / ports[0].rate) for port in ports]
        chunks = [np.zeros((n, p.width) if p.width else n) for n, p in zip(counts, ports, strict=True)]
        chunks[0][0] = elapsed == 0
        result = stream.process(*chunks)
        outputs = [abs(y) for y in (result if isinstance(result, tuple) else [result]) if len(y)]
        peak = max([peak, *(y.max() for y in outputs)])
        for y in outputs:
            if len(heard := np.nonzero(y > _FADED * peak)[0]):
                last = max(last, elapsed + math.ceil((heard[-1] + 1) * stretch / len(y)))
        elapsed, stretch = elapsed + stretch, 2 * stretch
        if peak and 2 * last < elapsed:
            return last
    raise GraphError(
        f"the bank still rings {elapsed:,} samples after an impulse, so a record has no end in it; "
        "use mode='zero' with a bank that has a delay, or run its graphs yourself"
    )
