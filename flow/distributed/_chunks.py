"""Chunks from anywhere, such as a pipe, shared between Dask workers."""

from __future__ import annotations

import itertools
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from blocks.model import Array
from flow._errors import warn
from flow._measure.probe import counts
from flow._measure.warm_up import MOST_OVERLAP, overlap
from flow._run.chunks import mask_warning
from flow._run.stream import Stream
from flow.distributed import _tasks
from flow.distributed._shipping import frozen

Chunk = tuple[Array, ...]


def process(
    stream: Stream, chunks: Iterable[Any], client: Any, *, tol: float | None = None, start: int = 0
) -> Iterator[Any]:
    """What a new stream's `process` would give for each chunk in turn, computed on Dask workers.

    Only a few chunks are in flight, so memory stays flat, and the workers need no access to the
    source. A graph that must carry its state from chunk to chunk runs here instead, with a warning.

    Parameters
    ----------
    stream : Stream
        The compiled graph. Its state is neither used nor changed.
    chunks : iterable of arrays
        For several inputs, tuples of arrays that keep the inputs in step.
    client : distributed.Client
    tol : float, optional
        As for `run`.
    start : int
        How many zeros the first input is taken to have had already.
    """
    each = (chunk if isinstance(chunk, tuple) else (chunk,) for chunk in chunks)
    first = list(itertools.islice(each, 1))
    # A short first chunk is most likely the whole signal, and says nothing of the cost of an overlap.
    early = overlap(stream, MOST_OVERLAP * max(len(first[0][0]) if first else 0, 1 << 16), tol)
    if early is None:
        message = "each chunk of this graph needs the state from the last, so it ran here and not on Dask"
        warnings.warn(message, stacklevel=2)
        (own := stream.copy())._seek(start)
        return (own.process(*chunk) for chunk in itertools.chain(first, each))
    results = _on_workers(stream, itertools.chain(first, each), client, early, start)
    return (outputs if len(outputs) > 1 else outputs[0] for outputs in results)


def _on_workers(
    stream: Stream, chunks: Iterable[Chunk], client: Any, early: int, start: int
) -> Iterator[Chunk]:
    import dask

    graph, pending = frozen(stream), deque[Any]()
    room = 2 * max(1, sum(client.nthreads().values()))
    past: list[Array] = []
    begin = origin = start
    for chunk in chunks:
        for x, port in zip(chunk, stream.inputs, strict=False):
            if np.ma.is_masked(x):
                warn(mask_warning(port.name))
        chunk = tuple(map(np.asarray, chunk))
        # Copied, since the source may use its arrays again.
        held = (
            [np.concatenate(pair) for pair in zip(past, chunk, strict=True)]
            if past
            else [*map(np.array, chunk)]
        )
        before, stop = counts(stream, begin)[0], start + len(chunk[0])
        if any(
            len(x) != high - low for x, low, high in zip(held, before, counts(stream, stop)[0], strict=True)
        ):
            raise ValueError("the chunks must keep the inputs in step, each at its own rate")
        # The data goes inside the task, so the scheduler can hand it out again if a worker is lost.
        # Dask would warn of that, and advise scattering it.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            pending.append(client.submit(_tasks.apart, graph, begin, start, [[x] for x in held], pure=False))
        begin, start = max(origin, stop - early), stop
        past = [x[high - low :] for x, low, high in zip(held, before, counts(stream, begin)[0], strict=True)]
        while pending and (len(pending) >= room or pending[0].done()):
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
