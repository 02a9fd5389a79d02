"""What runs on the workers. No task changes its arguments, so any can be run again after a loss."""

from __future__ import annotations

import sys
import threading
from collections.abc import Sequence

import numpy as np

from blocks.model import Array
from flow._errors import warn
from flow._measure.probe import counts
from flow._run.chunks import mask_warning, several
from flow._run.stream import Stream
from flow.distributed._shipping import thawed

_thread = threading.local()


def piece(block: Array, start: int, stop: int, frame: tuple[int, ...], name: str | None) -> Array:
    """Part of a block of input, with its channels on one axis. A mask warns, if the input has a `name`."""
    part = block[start:stop]
    if name is not None and np.ma.is_masked(part):
        _warn_the_client(mask_warning(name))
    return np.asarray(part).reshape(len(part), *frame)


def output(results: Sequence[Array], place: int, frame: tuple[int, ...]) -> Array:
    """One of a task's outputs, with its channels on as many axes as the inputs had."""
    return results[place].reshape(len(results[place]), *frame)


def _warn_the_client(message: str) -> None:
    """On a worker, Dask's own function passes a warning on to the clients."""
    if distributed := sys.modules.get("distributed"):
        distributed.warn(message)
    else:
        warn(message)


def _process(stream: Stream, pieces: Sequence[Sequence[Array]]) -> tuple[Array, ...]:
    result = stream.process(*(each[0] if len(each) == 1 else np.concatenate(each) for each in pieces))
    return several(result)


def apart(graph: bytes, early: int, start: int, pieces: Sequence[Sequence[Array]]) -> tuple[Array, ...]:
    """The outputs from sample `start` of the first input, given each input from `early` in pieces."""
    if getattr(_thread, "graph", None) != graph:  # each thread keeps its latest stream, to compile it once
        _thread.stream, _thread.graph = thawed(graph), graph
    stream = _thread.stream
    stream._seek(early)
    drops = zip(counts(stream, early)[1], counts(stream, start)[1], strict=True)
    return tuple(y[high - low :] for y, (low, high) in zip(_process(stream, pieces), drops, strict=True))


def onwards(before: bytes | Stream, pieces: Sequence[Sequence[Array]]) -> tuple[Array | Stream, ...]:
    """The outputs for the next chunk, and then the stream as it stands after it."""
    stream = thawed(before) if isinstance(before, bytes) else before.copy()
    return (*_process(stream, pieces), stream)
