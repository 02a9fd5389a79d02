"""Compiled streams that are kept from one record to the next, and the arrays that they take."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, whole
from flow import Graph, Stream

_MOST_IDLE = 8  # streams that are kept for one graph

Key = tuple[tuple[np.dtype[Any], ...], int | None]
"""The type of each input, and the number of channels."""


class Records(Protocol):
    """What does the work of `Bank.analyze` and `Bank.synthesize`, for a mode that has been checked."""

    def analyze(self, given: Any, mode: str, axis: int) -> Any: ...

    def synthesize(self, channels: Any, length: int, mode: str, axis: int) -> Array: ...


class StreamPool:
    """Runs one graph. A stream is lent to one call at a time, so threads neither share state nor wait."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._idle: list[tuple[Key, Stream]] = []  # the most recently used is last
        self._lock = threading.Lock()

    def borrow(self, key: Key) -> Stream:
        """Return a stream in whatever state it was left in."""
        with self._lock:
            for index in range(len(self._idle) - 1, -1, -1):
                if self._idle[index][0] == key:
                    return self._idle.pop(index)[1]
        return self._graph.compile(key[0], channels=key[1])

    def give_back(self, key: Key, stream: Stream) -> None:
        """Keep a stream for the next call. One whose call failed is not given back."""
        with self._lock:
            self._idle.append((key, stream))
            del self._idle[:-_MOST_IDLE]

    def run(self, arrays: Sequence[Array], channels: int | None = None) -> tuple[Array, ...]:
        """Return each output for these inputs, from a state of rest."""
        key = tuple(x.dtype for x in arrays), channels
        stream = self.borrow(key)
        stream.reset()
        result = stream.process(*arrays)
        self.give_back(key, stream)
        return result if isinstance(result, tuple) else (result,)


def samples(given: ArrayLike, what: str) -> Array:
    """Return an array of at least one axis, in one of the four types that streams work in."""
    x = np.asarray(given)
    if x.dtype.kind not in "biufc" or not x.ndim:
        raise ValueError(f"{what} must be an array of numbers, not {given!r:.60}")
    if x.dtype.char in "fdFD" and x.dtype.isnative:
        return x
    if x.dtype.kind == "c":
        return x.astype(np.complex64 if x.itemsize == 8 else complex)
    return x.astype(np.float32 if x.dtype.kind == "f" and x.itemsize <= 4 else float)


def checked_axis(axis: int, x: Array) -> int:
    """Return `axis` if the array has it."""
    if type(axis) is int and -x.ndim <= axis < x.ndim:
        return axis
    return whole(axis, f"axis, for an array of shape {x.shape},", -x.ndim, x.ndim - 1)


def listed(channels: Any, names: Sequence[str]) -> list[Array]:
    """Return the array that is given for each of these outputs of an analysis. A single one may come bare."""
    is_list = isinstance(channels, list | tuple)
    if len(names) == 1 and not (is_list and len(channels) == 1):
        channels, is_list = [channels], True
    if not is_list or len(channels) != len(names):
        got = len(channels) if is_list else f"a {type(channels).__name__}"
        raise ValueError(f"channels must list {len(names)} arrays, for {', '.join(names)}; got {got}")
    return [samples(x, f"channel '{name}'") for x, name in zip(channels, names, strict=True)]


def wrong_length(name: str, found: int, wanted: int, length: int, mode: str) -> ValueError:
    """Return the error for a channel that cannot have come from the record that is asked for."""
    return ValueError(
        f"channel '{name}' has {found} samples, but a record of {length} gives {wanted} in mode {mode!r}; "
        "pass the length, mode and axis that were analyzed"
    )
