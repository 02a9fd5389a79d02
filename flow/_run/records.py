"""Run a signal that has two ends: carry it on beyond them, and take the graph's delay out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Op, is_any_order
from flow._errors import warn
from flow._integers import ceil_div
from flow._ir.net import Net
from flow._measure.probe import counts, effort, operations
from flow._measure.side_streams import index_inputs
from flow._measure.steady_state import started_later, whole_periods
from flow._measure.warm_up import fixed_settling_time, settling_time, watched_twin
from flow._run.alignment import Alignment, Delays, alignment
from flow._run.chunks import accept, several
from flow._run.extension import beyond, checked_mode
from flow._run.outputs import new_output
from flow._run.padding import Chunk, PaddedSignal
from flow._run.stream import Stream

Process = Callable[..., Iterable[Any]]

_EDGES = ("zero", "edge", "symmetric", "reflect", "wrap")
_MOST_PADDING = 1 << 19  # numbers, in and out; more are fed in pieces, which bounds the memory
_WORTH_NOT_COPYING = 1 << 17  # numbers; so long a signal is fed between its paddings, not joined to them


def process_whole(
    stream: Stream,
    chunks: Iterable[Any],
    *,
    align: bool = False,
    delay: Delays | None = None,
    edges: str = "zero",
    ending: Callable[[int], Any] | None = None,
    process: Process | None = None,
) -> Iterator[Any]:
    """What `Graph.run` gives with `align` and `edges`, piece by piece, for a signal too long to hold.

    Parameters
    ----------
    stream : Stream
        The compiled graph. Its state is neither used nor changed.
    chunks : iterable of arrays
        For several inputs, tuples of arrays that keep the inputs in step.
    align, delay, edges
        As for `Graph.run`.
    ending : function, optional
        Needed for "wrap": `ending(n)` gives a chunk that ends as the signal does, and holds at least
        n samples of the first input or else all of them.
    process : function, optional
        Called as `process(stream, chunks, start=...)` to do the work elsewhere, such as
        `flow.distributed.process` with its client bound.
    """
    if isinstance(edges, str) and edges == "wrap" and ending is None:
        raise ValueError("edges='wrap' needs the signal's end before its start, so it cannot run on a pipe")
    return RecordPlan(stream, align, delay, edges, reuse=False).pieces(chunks, ending, process)


class _Start(NamedTuple):
    """How a `stream` is led up to a signal. Times are in samples of the first input."""

    stream: Stream
    time: int  # at which the padding starts
    signal_time: int  # at which the signal does
    padding: list[int]  # the samples between those two, for each input
    drops: list[int]  # the samples of each output that come before those of the signal


class RecordPlan:
    """All that can be measured beforehand, to run signals through a stream with `align` and `edges`.

    With `reuse`, the stream itself may be run, which saves compiling another.
    """

    def __init__(self, stream: Stream, align: bool, delay: Delays | None, edges: str, *, reuse: bool) -> None:
        if not isinstance(edges, str) or edges not in _EDGES:
            raise ValueError(f"edges must be one of {', '.join(_EDGES)}, not {edges!r}")
        if align and not isinstance(align, bool | np.bool_):
            advice = "to take out a delay of your own, pass align=True, delay=..."
            warn(f"align={align!r} only means True; {advice}")
        self._stream, self._mode, self._reuse = stream, checked_mode(edges), reuse
        net = operations(stream)
        aligned = bool(align) or delay is not None
        self._alignment = alignment(stream, net, delay) if aligned else Alignment(0, [0] * len(net.outputs))
        orders = {name: rule for name, rule in index_inputs(net).items() if not is_any_order(rule)}
        self._orders = {k: orders[name] for k, name in enumerate(net.inputs) if name in orders}
        ends = zip(self._alignment.late, stream.outputs, strict=True)
        tails = [math.ceil((late + 1) * stream.inputs[0].rate / port.rate) for late, port in ends]
        self._tail = max(tails) if aligned else 0
        self._start = self._fixed_start(net)
        self._watched = watched_twin(stream) if self._start is None else None
        self._at_once = self._start is not None and not self._orders and self._is_short(self._start)

    def _fixed_start(self, net: Net[Op]) -> _Start | None:
        """Return the start that suits every signal, if there is one."""
        if self._mode == "zero":
            return self._start_with(net, 0)
        settling = fixed_settling_time(self._stream, net)
        return None if settling is None else self._start_with(net, settling + 1)

    def _start_for(self, signal: PaddedSignal) -> _Start:
        excerpt = None if self._mode == "constant" else signal.excerpt()
        settling = settling_time(self._stream, signal.first_samples(), excerpt, self._watched)
        return self._start_with(operations(self._stream), settling + 1)

    def _start_with(self, net: Net[Op], lead: int) -> _Start:
        """Return the start that runs the graph on at least `lead` samples of padding."""
        stream, (wait, late) = self._stream, self._alignment
        # The rate changers stand at `origin` as they do at time zero, and the signal starts `wait` after it.
        origin = whole_periods(stream, net, lead)
        time, signal_time = origin - lead, origin + wait
        diagram = started_later(stream, net, signal_time)
        runner = stream if self._reuse and diagram is stream._diagram else stream._twin(diagram)
        inputs_before, outputs_before = counts(stream, time)
        padding = [b - a for a, b in zip(inputs_before, counts(stream, signal_time)[0], strict=True)]
        drops = [b - a + n for a, b, n in zip(outputs_before, counts(stream, origin)[1], late, strict=True)]
        return _Start(runner, time, signal_time, padding, drops)

    def _is_short(self, start: _Start) -> bool:
        """Whether all of the padding, and what comes of it, is little enough to hold at once."""
        samples = start.signal_time - start.time + self._tail
        return samples * effort(self._stream) * (self._stream.channels or 1) <= _MOST_PADDING

    def pieces(
        self, chunks: Iterable[Any], ending: Callable[[int], Any] | None, process: Process | None = None
    ) -> Iterator[Any]:
        """Return the outputs for a signal that comes in chunks, as `process_whole` does."""
        signal = PaddedSignal(self._stream, chunks, self._mode, ending, self._orders)
        start = self._start or self._start_for(signal)
        padded = signal.extended(start.time, start.signal_time, self._tail)
        results = (process or _here)(start.stream, padded, start=start.time)
        return _trimmed(results, list(start.drops), lambda: counts(self._stream, signal.duration)[1])

    def forget(self) -> None:
        """Reset the stream that was run last, if it is kept."""
        if self._start is not None:
            self._start.stream.reset()

    def whole(self, arrays: Sequence[Array]) -> list[Array]:
        """Return the outputs for a signal that is all in memory."""
        if self._start is None or not self._at_once:
            pieces = self.pieces([tuple(arrays)], lambda _: tuple(arrays))
            return [np.concatenate(parts) for parts in zip(*map(several, pieces), strict=True)]
        stream, time, signal_time, padding, drops = self._start
        spacings = stream._engine.spacings  # in ticks, for each input and then each output
        signals = [accept(x, port, stream.channels) for x, port in zip(arrays, stream.inputs, strict=True)]
        duration = min([len(x) * spacing for x, spacing in zip(signals, spacings, strict=False)])
        stop = (signal_time + ceil_div(duration, spacings[0]) + self._tail) * spacings[0]
        padded = []
        for x, before, spacing in zip(signals, padding, spacings, strict=False):
            lacking = ceil_div(stop, spacing) - ceil_div(signal_time * spacings[0], spacing) - len(x)
            head, tail = beyond(x.T, before, max(lacking, 0) if self._tail else 0, self._mode)
            padded.append((head.T, x, tail.T))
        stream._seek(time)
        outputs = zip(_fed(stream, padded), drops, spacings[len(signals) :], strict=True)
        return [_part(y, drop, ceil_div(duration, spacing)) for y, drop, spacing in outputs]


def _fed(stream: Stream, padded: Sequence[tuple[Array, Array, Array]]) -> Sequence[Array]:
    """Feed each input its three pieces, and return arrays that start with the outputs."""
    if padded[0][1].size < _WORTH_NOT_COPYING:
        pairs = zip(padded, stream.inputs, strict=True)
        return several(stream.process(*[np.concatenate(pieces, dtype=port.dtype) for pieces, port in pairs]))
    engine = stream._engine
    latest = engine.ticks + sum(map(len, padded[0])) * engine.spacings[0]
    lengths = engine.counts(engine.ticks, latest)[len(padded) :]
    sizes = [(length, *shape) for length, shape in zip(lengths, stream._shapes, strict=True)]
    outputs = list(map(new_output, stream.outputs, sizes))
    room = outputs
    for chunks in zip(*padded, strict=True):
        filled = several(stream.process(*chunks, out=room))
        room = [y[len(done) :] for y, done in zip(room, filled, strict=True)]
    return outputs


def _part(y: Array, first: int, count: int) -> Array:
    """Return some samples of a new array. They are copied if a view would keep many others in memory."""
    part = y[first : first + count]
    return part if 2 * count > len(y) else part.copy()


def _here(stream: Stream, chunks: Iterable[Chunk], start: int) -> Iterator[Any]:
    stream._seek(start)
    return (stream.process(*chunk) for chunk in chunks)


def _trimmed(results: Iterable[Any], drops: list[int], due: Callable[[], list[int]]) -> Iterator[Any]:
    """Yield the results without the first `drops` samples of each output, and no more than are `due`."""
    early: list[Array] = []  # samples that have come out before they were due
    given = [0] * len(drops)
    for result in results:
        outputs = list(several(result))
        early = early or [y[:0] for y in outputs]
        for k, (y, wanted) in enumerate(zip(outputs, due(), strict=True)):
            kept = y[drops[k] :]
            drops[k] -= len(y) - len(kept)
            if len(early[k]):
                kept = np.concatenate([early[k], kept])
            elif not len(kept):
                kept = kept.copy()  # a view would keep all the dropped samples in memory
            outputs[k], early[k] = np.split(kept, [wanted - given[k]])
            given[k] += len(outputs[k])
        yield tuple(outputs) if isinstance(result, tuple) else outputs[0]
