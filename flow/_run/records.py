"""Run a signal that has two ends: carry it on beyond them, and take the graph's delay out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from blocks.model import Array, is_any_order
from flow._errors import warn
from flow._measure.probe import counts, operations
from flow._measure.side_streams import index_inputs
from flow._measure.steady_state import started_later, whole_periods
from flow._measure.warm_up import settling_time
from flow._run.alignment import Alignment, Delays, alignment
from flow._run.chunks import several
from flow._run.padding import EDGES, Chunk, PaddedSignal
from flow._run.stream import Stream

Process = Callable[..., Iterable[Any]]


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
    return whole_signal(stream, chunks, align, delay, edges, ending, process, reuse=False)


def whole_signal(
    stream: Stream,
    chunks: Iterable[Any],
    align: bool,
    delay: Delays | None,
    edges: str,
    ending: Callable[[int], Any] | None,
    process: Process | None = None,
    *,
    reuse: bool,
) -> Iterator[Any]:
    """Do what `process_whole` does. With `reuse`, the stream itself may be run, which saves compiling."""
    if not isinstance(edges, str) or edges not in EDGES:
        raise ValueError(f"edges must be one of {', '.join(EDGES)}, not {edges!r}")
    if edges == "wrap" and ending is None:
        raise ValueError("edges='wrap' needs the signal's end before its start, so it cannot run on a pipe")
    if align and not isinstance(align, bool | np.bool_):
        warn(f"align={align!r} only means True; to take out a delay of your own, pass align=True, delay=...")
    net = operations(stream)
    aligned = bool(align) or delay is not None
    wait, late = alignment(stream, net, delay) if aligned else Alignment(0, [0] * len(net.outputs))
    rules = index_inputs(net)
    orders = {
        k: rules[name] for k, name in enumerate(net.inputs) if name in rules and not is_any_order(rules[name])
    }
    signal = PaddedSignal(stream, chunks, edges, ending, orders)

    # The rate changers stand at `origin` as they do at time zero, and the signal starts `wait` after it.
    lead = _lead(stream, signal, edges)
    origin = whole_periods(stream, net, lead)
    start = origin - lead
    spacings = [stream.inputs[0].rate / port.rate for port in stream.outputs]
    tail = max(math.ceil((count + 1) * spacing) for count, spacing in zip(late, spacings, strict=True))
    diagram = started_later(stream, net, origin + wait)
    runner = stream if reuse and diagram is stream._diagram else stream._twin(diagram)
    padded = signal.extended(start, origin + wait, tail if aligned else 0)
    results = (process or _here)(runner, padded, start=start)
    skipped = zip(counts(stream, start)[1], counts(stream, origin)[1], late, strict=True)
    drops = [at_origin - at_start + count for at_start, at_origin, count in skipped]
    return _trimmed(results, drops, lambda: counts(stream, signal.duration)[1])


def _lead(stream: Stream, signal: PaddedSignal, edges: str) -> int:
    """Return how many samples of padding the graph must be run on before the signal."""
    if edges == "zero":
        return 0
    varies = edges != "edge" and stream.memory is None
    return settling_time(stream, signal.first_samples(), signal.excerpt() if varies else None) + 1


def _here(stream: Stream, chunks: Iterable[Chunk], start: int) -> Iterator[Any]:
    if start:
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
