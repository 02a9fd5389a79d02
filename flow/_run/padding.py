"""Carry a signal that comes in chunks on beyond its two ends."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from blocks.model import Array
from flow._measure.probe import counts, pieces, silence
from flow._run.chunks import accept, check_count
from flow._run.extension import samples_at
from flow._run.stream import Stream

Chunk = tuple[Array, ...]

_SAMPLED = 1 << 16  # samples at each end, on which a nonlinear graph is timed


class PaddedSignal:
    """The caller's chunks, with a count of how far they have come.

    `orders` has a matrix for each input of indices that may not come in any order, which says whether
    b may follow a. Whatever the `mode`, such an input goes on with the lowest index that is legal.
    """

    def __init__(
        self,
        stream: Stream,
        chunks: Iterable[Any],
        mode: str,
        ending: Callable[[int], Any] | None,
        orders: Mapping[int, Array],
    ) -> None:
        self._stream, self._mode, self._ending, self._orders = stream, mode, ending, orders
        self._chunks: Iterator[Chunk] = (_accepted(stream, chunk) for chunk in chunks)
        self._fed = [0] * len(stream.inputs)

    @property
    def duration(self) -> Fraction:
        """How long the signal so far lasts, in samples of the first input."""
        ports = self._stream.inputs
        return min(fed * ports[0].rate / port.rate for fed, port in zip(self._fed, ports, strict=True))

    def _head(self, samples: int) -> list[Array]:
        """Return the first `samples` of the signal, or all if it is shorter. They will be read again."""
        seen: list[Chunk] = []
        held = 0
        while held < samples and (chunk := next(self._chunks, None)) is not None:
            held += len(chunk[0])
            seen.append(chunk if held >= samples else tuple(map(np.array, chunk)))  # the source may reuse it
        self._chunks = itertools.chain(seen, self._chunks)
        wanted = counts(self._stream, samples)[0]
        return [
            np.concatenate([zero[None][:0], *(chunk[k][: wanted[k]] for chunk in seen)])
            for k, zero in enumerate(silence(self._stream))
        ]

    def _end(self, samples: int) -> list[Array]:
        """Return the last `samples` of a signal that is to be wrapped round, and nothing of any other."""
        if self._ending is None or self._mode != "periodic":
            return self._head(0)
        wanted = counts(self._stream, samples)[0]
        return [
            x[-count:]
            for x, count in zip(_accepted(self._stream, self._ending(samples)), wanted, strict=True)
        ]

    def first_samples(self) -> list[Array]:
        """Return the first sample of each input."""
        found = zip(self._head(1), silence(self._stream), strict=True)
        return [
            np.nan_to_num(x[0]) if len(x) and k not in self._orders else zero
            for k, (x, zero) in enumerate(found)
        ]

    def excerpt(self) -> list[Array]:
        """Return some finite samples of each input from around the signal's start, or 1 if all are silent."""
        excerpt = [zero[None] for zero in silence(self._stream)]
        for k, ends in enumerate(zip(self._end(_SAMPLED), self._head(_SAMPLED), strict=True)):
            if k not in self._orders and len(x := np.concatenate(ends)):
                excerpt[k] = np.where(np.isfinite(x), x, 0)
        if not any(x.any() for x in excerpt) and 0 not in self._orders:
            excerpt[0] = np.ones_like(excerpt[0])
        return excerpt

    def extended(self, start: int, origin: int, tail: int) -> Iterator[Chunk]:
        """Yield padding from time `start` up to `origin`, the signal itself, and `tail` samples more."""
        stream = self._stream
        reach = 1 if self._mode in ("zero", "constant") else max(origin - start, tail) + 2
        head, end = self._head(reach), self._end(reach)
        firsts = counts(stream, origin)[0]  # the index that each input's first sample has
        for piece in pieces(stream, start, origin):
            yield tuple(
                self._before(k, head[k], end[k], np.arange(at.start, at.stop) - firsts[k])
                for k, at in enumerate(piece)
            )
        recent: Sequence[Array] = [x[:0] for x in head]
        kept = counts(stream, reach)[0]
        for chunk in self._chunks:
            self._fed = [fed + len(x) for fed, x in zip(self._fed, chunk, strict=True)]
            recent = [np.concatenate([a, b[-n:]])[-n:] for a, b, n in zip(recent, chunk, kept, strict=True)]
            yield chunk
        ends = [first + fed for first, fed in zip(firsts, self._fed, strict=True)]
        now, stop = origin + math.floor(self.duration), origin + math.ceil(self.duration) + tail
        for piece in pieces(stream, now, stop) if tail else ():
            yield tuple(
                self._after(k, head[k], recent[k], np.arange(max(at.start - ends[k], 0), at.stop - ends[k]))
                for k, at in enumerate(piece)
            )

    def _before(self, k: int, head: Array, end: Array, times: Array) -> Array:
        """Return the samples of input `k` at negative `times`, from its first samples and its last."""
        if len(head) and k in self._orders:
            return _legal_indices(self._orders[k].T, head[0], -times)
        return samples_at((end if self._mode == "periodic" else head).T, times, self._mode).T

    def _after(self, k: int, head: Array, end: Array, distances: Array) -> Array:
        """Return the samples of input `k` at these `distances` beyond its end, of which the nearest is 0."""
        if len(end) and k in self._orders:
            return _legal_indices(self._orders[k], end[-1], distances + 1)
        copied = head if self._mode == "periodic" else end
        return samples_at(copied.T, len(copied) + distances, self._mode).T


def _accepted(stream: Stream, chunk: Any) -> Chunk:
    arrays = chunk if isinstance(chunk, tuple) else (chunk,)
    check_count(arrays, [port.name for port in stream.inputs])
    return tuple(accept(x, port, stream.channels) for x, port in zip(arrays, stream.inputs, strict=True))


def _legal_indices(follows: Array, last: Array, steps: Array) -> Array:
    """Return the indices so many `steps` after the `last`, if each is the lowest that may follow."""
    jump = follows.argmax(axis=1)
    start = np.clip(np.nan_to_num(last.real), 0, len(follows) - 1).astype(int)  # the stream refuses others
    indices = np.broadcast_to(start, (len(steps), *start.shape)).copy()
    while steps.any():  # a jump of 1, 2, 4, ... steps for each bit
        odd = steps % 2 == 1
        indices[odd] = jump[indices[odd]]
        jump, steps = jump[jump], steps // 2
    return indices
