"""Find where to start a signal, and how much of each output to drop, so that the two line up."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Op
from flow._errors import GraphError, warn
from flow._ir.net import Net
from flow._measure.impulses import apparent_delays
from flow._measure.latency import Timing
from flow._measure.probe import Runnable, period_of
from flow._measure.side_streams import first_signal

Delays = float | Fraction | Sequence[float | Fraction]

_LONGEST_STATED = 1 << 31  # samples
_LONGEST_WAIT = 1 << 16  # samples
# In samples of an output.
_ROUNDING = 1e-6
_CLOSE_ENOUGH = 1e-4  # where the period is too long to try every wait
_NOTICEABLE = 0.01


class Alignment(NamedTuple):
    """With `wait` samples of the first input put before the signal, each output is `late` by its own."""

    wait: int
    late: list[int]


def alignment(stream: Runnable, net: Net[Op], stated: Delays | None) -> Alignment:
    """Return how to take out the `stated` delays, or else the latencies. The stream is made of this `net`."""
    unit, first, period = first_signal(net).rate, stream.inputs[0].rate, period_of(stream)
    if stated is None:
        times = _latencies(stream, net)
    else:
        times = [delay / unit for delay in _checked(stated, len(net.outputs))]
    rates = [wire.rate for wire in net.outputs.values()]
    whole_parts = [math.floor(time * rate) for time, rate in zip(times, rates, strict=True)]
    fractions = np.array([float(time * rate % 1) for time, rate in zip(times, rates, strict=True)])
    waits = np.arange(min(period, _LONGEST_WAIT) if fractions.any() else 1)
    late = fractions + np.outer(waits, [float(rate / first) for rate in rates])
    misfits = np.abs(late - np.rint(late))
    worst = misfits.max(axis=1)
    tolerance = _ROUNDING if period <= _LONGEST_WAIT else _CLOSE_ENOUGH
    wait = int(np.argmax(worst <= max(worst.min() + 1e-9, tolerance)))  # the shortest that is good enough
    if worst[wait] > _NOTICEABLE:
        output = int(misfits[wait].argmax())
        advice = "" if stated is not None else f"; {_cure(net, times[output])}"
        warn(
            f"output '{list(net.outputs)[output]}' is delayed by {float(times[output] * unit):.6g} input "
            f"samples, so it stays {worst[wait]:.2g} of a sample out of line{advice}"
        )
    nearest = np.floor(late[wait] + 0.5 - _ROUNDING).astype(int).tolist()  # a half goes down
    return Alignment(wait, [part + rest for part, rest in zip(whole_parts, nearest, strict=True)])


def _latencies(stream: Runnable, net: Net[Op]) -> list[Fraction]:
    """Return the latency of each output, or with a warning the delay that it has in a special case."""
    timing, found = Timing(net), []
    apparent = functools.cache(lambda: apparent_delays(stream))
    for k, output in enumerate(net.outputs):
        try:
            found.append(timing.latency(output))
        except GraphError as error:
            delay = apparent()[k] if timing.nonlinear else None
            if delay is None:
                graph = "the graph" if net.name is None else f"graph '{net.name}'"
                advice = "state the delay to take out with delay=, or run it without align"
                raise GraphError(f"{graph} cannot be aligned: {error}; {advice}", error.blocks) from None
            samples = float(delay * stream.inputs[0].rate)
            warn(
                f"the alignment is in doubt: {error}. The output is shifted by the {samples:.6g} "
                "input samples that an impulse of size 1 takes; state the delay with delay="
            )
            found.append(delay)
            continue
        if doubt := timing.doubt(output):
            warn(
                f"'{doubt.block}' {doubt.reason}, so '{output}' is aligned for the delay that it has "
                f"{doubt.case}; state another with delay="
            )
    return found


def _checked(stated: Any, outputs: int) -> list[Fraction]:
    """Return the user's delay for each output."""
    several = isinstance(stated, list | tuple) or np.ndim(stated) > 0
    delays = list(stated) if several else [stated] * outputs
    if len(delays) != outputs:
        raise ValueError(
            f"delay must be a number, or one for each of the {outputs} outputs, not {len(delays)}"
        )
    delays = [
        delay.item() if isinstance(delay, np.ndarray | np.generic) and delay.size == 1 else delay
        for delay in delays
    ]
    for delay in delays:
        if isinstance(delay, bool) or not isinstance(delay, numbers.Real):
            raise TypeError(f"delay must be a number of input samples, not {delay!r:.60}")
        if not 0 <= float(delay) <= _LONGEST_STATED:
            raise ValueError(f"delay must be from 0 to {_LONGEST_STATED:,} input samples, not {delay}")
    return [Fraction(delay) for delay in delays]


def _cure(net: Net[Op], time: Fraction) -> str:
    """Return how to make a delay a whole number of samples."""
    fastest = max(wire.rate for wire in net.wires())
    if (time * fastest).denominator == 2:  # half a sample, at a rate at which filters run
        return "use a filter of odd length"
    return "add a Delay at the highest rate to make it a whole number"
