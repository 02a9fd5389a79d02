"""When the past has died away: how early a graph must be started, for its start not to matter.

For a finite graph that is its memory. Any other is run until what is left of its past has decayed.
Poles alone would not do, as repeated poles and long delays outlast what their radius suggests.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Op, Table, is_any_order
from flow._errors import GraphError, quoted, warn
from flow._integers import round_up
from flow._ir.net import Net, is_loop
from flow._ir.queries import in_loops
from flow._measure.probe import (
    Runnable,
    carriers_stopped,
    effort,
    fed,
    operations,
    period_of,
    silence,
    steady,
)

MOST_OVERLAP = 4
"""In chunks. Beyond it, warming every chunk up costs more than running them in turn."""

_LONGEST_SETTLING = 1 << 24  # samples
_MOST_PROBED = 1 << 26  # numbers, in and out
_SHORTEST_BURST = 256  # samples
_LONGEST_CYCLE = 1 << 16  # samples; a longer period is treated as never coming round
_ROUGHLY = 4  # the fineness of a time that is then doubled
_RIPPLE = 1e-3  # relative; what a change of rate with so long a period may make of a constant
_EARLY = 64  # times as long as the outputs moved, for which they must then have stood still
_OVERFLOW = 1e30  # times the early response, or times the input if that is larger
_UNDERFLOW = 1e-280  # relative; it is too near to zero to fall any further


class Decay(NamedTuple):
    """For how many samples something lasts. If it never `ends`, for how long it was followed."""

    length: int
    ends: bool
    overflows: bool = False


def longest_silence(net: Net[Op]) -> Fraction:
    """Return how long a response can be silent and still come back, in units of 1/rate.

    That is no longer than all the delays together.
    """
    delays = (node.item.history(k) / x.rate for node in net.nodes for k, x in enumerate(node.inputs))
    return sum(delays, Fraction())


def recursive_blocks(net: Net[Op]) -> list[str]:
    """Return the names of the blocks that are in a loop, or that never forget."""
    found = [
        node.name
        for group in net.components()
        for node in group
        if is_loop(group) or None in map(node.item.reach, range(len(node.inputs)))
    ]
    return list(dict.fromkeys(found))


def decay(
    advance: Callable[[int], Array],
    quiet: int,
    longest: int,
    tol: float,
    *,
    summed: bool = False,
    unit: int = 1,
    fineness: int = 16,
) -> Decay:
    """Follow some levels until each has stayed under `tol` of its own peak for `quiet` samples.

    `advance(samples)` runs on by a multiple of `unit`, and returns the largest size of each meanwhile.
    If they are `summed`, it is all that is still to come that must be so small, and it must be falling,
    since a faint response that lasts would add up over a long signal. The answer may be too long by
    one part in `fineness`, as the steps grow with time.
    """
    ends, history = [0], list[Array]()
    while ends[-1] < longest:
        step = round_up(max(max(2 * quiet, ends[-1]) // fineness, 1), unit)
        history.append(advance(step))
        ends.append(ends[-1] + step)
        peaks = np.max(history, axis=0)
        early = np.max(history[: np.searchsorted(ends, quiet)], initial=0.0)
        if not np.isfinite(peaks).all() or (early and peaks.max() > _OVERFLOW * max(early, 1.0)):
            return Decay(ends[-2], ends=False, overflows=True)
        levels = (history / np.maximum(peaks, np.finfo(float).tiny)).max(axis=1, initial=0.0)
        backwards = levels[::-1]
        to_come = np.cumsum(backwards * np.diff(ends)[::-1]) if summed else np.maximum.accumulate(backwards)
        length = ends[np.count_nonzero(to_come > tol)]
        if ends[-1] >= length + quiet and (not summed or _has_fallen(levels, ends, length)):
            return Decay(length, ends=True)
    return Decay(ends[-1], ends=False)


def _has_fallen(levels: Array, ends: Sequence[int], length: int) -> bool:
    """Whether levels have been followed for twice their `length`, and have halved again towards the end."""
    half, late = np.searchsorted(ends, [ends[-1] // 2, ends[-1] * 3 // 4], "right") - 1
    return bool(ends[-1] >= 2 * length and levels[late:].max() <= max(levels[half:].max() / 2, _UNDERFLOW))


def overlap(stream: Runnable, longest: int, tol: float | None = None) -> int | None:
    """Return the samples of the first input that a piece must start early by, if `longest` will do.

    That is the memory of a finite graph, and the time that a linear recursive one takes to forget
    to within `tol`. None means that state has to be carried from piece to piece.
    """
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol must be at least 0 and below 1, not {tol!r}")
    net = operations(stream)
    if any(isinstance(node.item, Table) and not is_any_order(node.item.follows) for node in net.nodes):
        return None  # whether an index may come next depends on the one before, which a piece lacks
    if stream.memory is not None:
        return math.ceil(stream.memory) if stream.memory <= longest else None
    if tol == 0 or not _is_linear(net):
        return None
    return _ringing(stream, net, longest, tol or float(np.finfo(stream.outputs[0].dtype).eps))


def _is_linear(net: Net[Op]) -> bool:
    """Whether a net is linear, and forgets as quickly at one time as at another.

    A mixer in a loop need not, so only the periods of rate changers are allowed there.
    """
    mixes = any(not n.item.time_invariant and n.inputs[0].rate == n.outputs[0].rate for n in in_loops(net))
    return not mixes and all(node.item.linear for node in net.nodes)


def _ringing(stream: Runnable, net: Net[Op], longest: int, tol: float) -> int | None:
    """Feed noise at every phase and lane, then zeros, and return for how long the outputs ring."""
    burst = max(_SHORTEST_BURST, min(period_of(stream), _LONGEST_CYCLE))
    quiet = burst + math.ceil(longest_silence(net) * stream.inputs[0].rate)
    most = min(2 * max(longest, quiet), int(_MOST_PROBED / effort(stream)))
    if 2 * quiet > most:
        return None
    probe, random, time = stream._probe(), np.random.default_rng(0), 0
    zeros = silence(probe)

    def noise(k: int, count: int) -> Array:
        chunk = np.empty((count, *zeros[k].shape), zeros[k].dtype)
        random.standard_normal(out=chunk.view(float))
        return chunk

    def advance(samples: int) -> Array:
        """The burst counts with the first step, so that it sets the scale."""
        nonlocal time
        noisy = fed(probe, 0, burst, noise) if time == 0 else ()
        runs = itertools.chain(noisy, fed(probe, burst + time, burst + time + samples, steady(zeros)))
        time += samples
        peaks = [np.hstack([np.abs(y).max(axis=0, initial=0) for y in outputs]) for outputs in runs]
        return np.asarray(np.max(peaks, axis=0))

    found = decay(advance, quiet, most, tol, summed=True)
    return found.length if found.ends and found.length <= longest else None


def fixed_settling_time(stream: Runnable, net: Net[Op]) -> int | None:
    """Return the `settling_time` of a finite or linear graph. That of any other depends on the signal."""
    if stream.memory is None and not _is_linear(net):
        return None
    return settling_time(stream, silence(stream))


def watched_twin(stream: Runnable) -> Runnable:
    """Return the stream on which a nonlinear graph is timed. Its carriers stand still, so its state can."""
    return stream._twin(carriers_stopped(stream))


def settling_time(
    stream: Runnable,
    values: Sequence[Array],
    excerpt: Sequence[Array] | None = None,
    twin: Runnable | None = None,
) -> int:
    """Return the samples of the first input after which the start of a graph no longer matters.

    A nonlinear graph is timed on inputs that are held at the `values`. For a signal that varies it is
    timed on an `excerpt` of that instead, as a level meter needs. A caller that asks often may keep
    a `watched_twin`, and pass it as `twin`.
    """
    if stream.memory is not None:
        return math.ceil(stream.memory)
    net, graph = operations(stream), stream._checked().diagram
    if _is_linear(net):
        found = _ringing(stream, net, _LONGEST_SETTLING, float(np.finfo(stream.outputs[0].dtype).eps))
    else:
        twin = twin or watched_twin(stream)
        if excerpt is not None and (found := _time_to_forget(twin, net, excerpt)) is not None:
            return found
        found = _Stillness(twin, net).time_to_settle(values)
        if found is not None and excerpt is not None:
            warn(
                f"{graph} does not come to rest on a loud input, so its first outputs may depend on how "
                "much of the padding it was given; pad the signal yourself to choose that"
            )
    if found is None:
        blocks = recursive_blocks(net)
        raise GraphError(
            f"{graph} does not settle on a constant input within {_LONGEST_SETTLING:,} samples: the "
            f"feedback through {quoted(blocks)} is unstable, oscillates, has a pole on or very near the "
            "unit circle, or has delays of about that length; start it from zero state",
            blocks,
        )
    return found


def _time_to_forget(twin: Runnable, net: Net[Op], excerpt: Sequence[Array]) -> int | None:
    """Return the longest that a graph takes to rise to a signal's peak, to forget the signal, and to fall.

    No constant alone would do: a meter of zero crossings, or of one half wave, may not stir for it.
    """
    watch, loudest = _Stillness(twin, net), [*map(_loudest, excerpt)]
    rising = watch.time_to_settle(loudest)
    if rising is None:
        return None
    watch.disturb(excerpt)
    # An automatic gain may grow for as long as there is silence, which a signal ends.
    return max(rising, watch.time_to_settle(loudest) or 0, watch.time_to_settle(silence(twin)) or 0)


def _loudest(x: Array) -> Array:
    """Return the largest sample of each lane. A silent lane gets the size of the loudest."""
    peaks = np.take_along_axis(x, np.abs(x).argmax(axis=0)[None], axis=0)[0]
    return np.asarray(np.where(peaks == 0, np.abs(peaks).max(), peaks))


class _Stillness:
    """Holds the inputs of a `watched_twin` still, and watches how much its state goes on changing."""

    def __init__(self, stream: Runnable, net: Net[Op]) -> None:
        period, eps = period_of(stream), float(np.finfo(stream.outputs[0].dtype).eps)
        repeats = period <= _LONGEST_CYCLE
        self._unit, self._floor = (period, 64 * eps) if repeats else (1, _RIPPLE)
        self._tol = eps**0.6  # the time is then doubled, which takes the error below rounding
        delays = math.ceil(longest_silence(net) * stream.inputs[0].rate)
        self._quiet = delays + (_SHORTEST_BURST if repeats else _LONGEST_CYCLE)
        self._twin, self._time, self._largest = stream, 0, 0.0
        stream.reset()

    def disturb(self, excerpt: Sequence[Array]) -> None:
        """Feed these samples, repeated as far as is needed to end on a whole period."""

        def repeated(k: int, count: int) -> Array:
            return np.resize(excerpt[k], (count, *excerpt[k].shape[1:]))

        stop = self._time + round_up(len(excerpt[0]), self._unit)
        deque(fed(self._twin, self._time, stop, repeated), maxlen=0)
        self._time = stop

    def time_to_settle(self, values: Sequence[Array]) -> int | None:
        """Go on with these inputs until the state stands still, and return how long that needs.

        Failing that, it will do if the outputs stand still from early on, as a wrapping CIC's do.
        """
        if 2 * self._quiet > _LONGEST_SETTLING:
            return None
        twin, start = self._twin, self._time
        before = twin._state()
        names = list(before)
        latest: dict[int, Array] = {}  # the last sample of each output
        moved = 0  # when an output last changed

        def advance(samples: int) -> Array:
            nonlocal before, moved
            for outputs in fed(twin, self._time, self._time + samples, steady(values)):
                for k, y in enumerate(outputs):
                    if len(y) and not (y == latest.setdefault(k, y[0])).all():
                        latest[k], moved = y[-1], self._time + samples - start
            self._time += samples
            state = twin._state()
            self._largest = max([self._largest, *(np.abs(past).max() for past in state.values())])
            changes = [np.abs(state.get(name, 0) - before.get(name, 0)).max() for name in names]
            before = state
            return np.asarray(np.maximum(np.array(changes) - self._floor * self._largest, 0))

        with np.errstate(invalid="ignore"):
            found = decay(
                advance, self._quiet, _LONGEST_SETTLING, self._tol, unit=self._unit, fineness=_ROUGHLY
            )
        if found.ends:
            return 2 * max(found.length, self._quiet)
        return moved if not found.overflows and _EARLY * moved <= found.length else None
