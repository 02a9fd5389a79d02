"""`bandflow run` on Dask workers, with the tasks of `flow.distributed`.

This process reads and writes, in order, so pipes work and the workers need no access to the files.
"""

from __future__ import annotations

import contextlib
import logging
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np

from bandflow._pump import Chunks
from flow import Stream
from flow.distributed import _tasks
from flow.distributed._plan import counts


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise ImportError("--workers and --scheduler need Dask; pip install 'bandflow[dask]'") from None
    with contextlib.ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(Client(cluster, set_as_default=False))


def on_cluster(
    stream: Stream, chunks: Iterable[Chunks], early: int, workers: int | None, scheduler: str | None
) -> Generator[Chunks, None, None]:
    """The outputs for each chunk, which a worker starts `early` samples early. Few are in flight."""
    with _client(workers, scheduler) as client:
        graph, pending = _tasks.frozen(stream), deque[Any]()
        room = 2 * max(1, sum(client.nthreads().values()))
        past: list[Any] = []
        begin = start = 0
        for chunk in chunks:
            held = [np.concatenate(pair) for pair in zip(past, chunk, strict=True)] if past else list(chunk)
            # The data goes inside the task, so the scheduler can hand it out again if a worker is lost.
            pending.append(client.submit(_tasks.apart, graph, begin, start, [[x] for x in held], pure=False))
            before, start = begin, start + len(chunk[0])
            begin = max(0, start - early)
            spans = zip(held, counts(stream, before)[0], counts(stream, begin)[0], strict=True)
            past = [x[high - low :] for x, low, high in spans]
            while pending and (len(pending) >= room or pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
