"""A whole record through a wavelet tree, with the coefficients of PyWavelets' `wavedec`.

Each level extends its own input, so the tree is run a level at a time, by one stream for each direction.
That stream needs no reset: whatever it remembers reaches only outputs that are dropped. For the same
reason the rows of an image can go through it end to end, so no shape needs compiling of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array
from flow import Graph, Stream
from graphs._multirate.parts import analyze, synthesize
from graphs._records.extension import beyond, extended
from graphs._records.streams import Key, StreamPool, checked_axis, listed, samples, wrong_length

_WORTH_NOT_COPYING = 1 << 13  # samples; so long a record is fed between its extensions, not joined to them
_NEVER_BY_FFT = 128  # taps; the optimizer computes filters of up to this length directly


class Filters(NamedTuple):
    """The analysis and synthesis filters of one level, and the delay of their round trip."""

    analysis: Sequence[Array]
    synthesis: Sequence[Array]
    delay: int

    def evened(self) -> Filters:
        """Pad all four to the one even length that is the delay plus 1, as PyWavelets' tables have them."""
        ahead = max(max(map(len, self.synthesis)) - self.delay - 1, 0)
        behind = max(max(map(len, self.analysis)) - self.delay - 1, 0)
        behind += (self.delay + ahead + behind + 1) % 2
        length = self.delay + ahead + behind + 1
        return Filters(
            [np.pad(h, (ahead, length - ahead - len(h))) for h in self.analysis],
            [np.pad(f, (behind, length - behind - len(f))) for f in self.synthesis],
            length - 1,
        )


class WaveletRecords:
    """Runs a tree whose outputs have these `names`, finest first. Inside, time is the last axis."""

    def __init__(self, filters: Filters, names: Sequence[str]) -> None:
        filters = filters.evened()
        self._taps, self._names = filters.delay + 1, names
        self._least_type = np.complex64 if any(map(np.iscomplexobj, filters.analysis)) else np.float32
        split, merge = Graph("one level"), Graph("one level synthesis")
        low, high = analyze(split.input("x"), filters.analysis, (2, 2))
        split.output("low", low)
        split.output("high", high)
        merge.output("y", synthesize([merge.input("low"), merge.input("high")], filters.synthesis, (2, 2)))
        self._splits, self._merges = StreamPool(split), StreamPool(merge)

    def _borrowed(self, pool: StreamPool, key: Key) -> Stream:
        stream = pool.borrow(key)
        if self._taps > _NEVER_BY_FFT:  # which would spread a NaN or the rounding of the last record
            stream.reset()
        return stream

    def _count(self, length: int, mode: str) -> int:
        """Return the number of coefficients in each band of one level."""
        return (length + (1 if mode == "periodization" else self._taps - 1)) // 2

    def _phase(self, mode: str) -> int:
        """Return the time of the filters' output that is the first coefficient."""
        return self._taps // 2 if mode == "periodization" else 1

    def analyze(self, given: Any, mode: str, axis: int) -> tuple[Array, ...]:
        x = samples(given, "x")
        axis = checked_axis(axis, x)
        low = x.swapaxes(axis, -1).astype(np.promote_types(x.dtype, self._least_type), copy=False)
        key = (low.dtype,), None
        stream, bands = self._borrowed(self._splits, key), []
        for _ in self._names[1:]:
            low, high = self._split(stream, low, mode)
            bands.append(high.swapaxes(axis, -1))
        self._splits.give_back(key, stream)
        return (*bands, low.swapaxes(axis, -1))

    def _split(self, stream: Stream, x: Array, mode: str) -> tuple[Array, Array]:
        length, dropped = x.shape[-1], self._taps // 2
        count, before = dropped + self._count(length, mode), self._taps - self._phase(mode)
        after = 2 * count - before - length
        if x.ndim > 1:
            low, high = stream.process(extended(x, before, after, mode).ravel())
            shape = *x.shape[:-1], count
            return low.reshape(shape)[..., dropped:], high.reshape(shape)[..., dropped:]
        if length < _WORTH_NOT_COPYING:
            low, high = stream.process(extended(x, before, after, mode))
            return low[dropped:], high[dropped:]
        ends, done = beyond(x, before, after, mode), 0
        low, high = np.empty(count, x.dtype), np.empty(count, x.dtype)
        for piece in ends[:before], x, ends[before:]:
            done += len(stream.process(piece, out=(low[done:], high[done:]))[0])
        return low[dropped:], high[dropped:]

    def synthesize(self, channels: Any, length: int, mode: str, axis: int) -> Array:
        arrays = listed(channels, self._names)
        axis = checked_axis(axis, arrays[0])
        lengths = [length]
        for _ in self._names[1:]:
            lengths.append(self._count(lengths[-1], mode))
        shape = list(arrays[0].shape)
        for x, name, count in zip(arrays, self._names, [*lengths[1:], lengths[-1]], strict=True):
            shape[axis] = count
            if x.ndim == len(shape) and x.shape[axis] != count:
                raise wrong_length(name, x.shape[axis], count, length, mode)
            if list(x.shape) != shape:
                raise ValueError(f"channel '{name}' has shape {x.shape}, but the first needs {tuple(shape)}")
        dtype = np.result_type(self._least_type, *arrays)
        *details, low = (x.swapaxes(axis, -1).astype(dtype, copy=False) for x in arrays)
        key = (dtype, dtype), None
        stream = self._borrowed(self._merges, key)
        for high, wanted in zip(details[::-1], lengths[-2::-1], strict=True):
            low = self._merge(stream, low, high, mode)[..., :wanted]
        self._merges.give_back(key, stream)
        return low.swapaxes(axis, -1)

    def _merge(self, stream: Stream, low: Array, high: Array, mode: str) -> Array:
        """Return the level above, from its first sample to somewhere beyond its last."""
        first = self._taps - 1 - self._phase(mode)
        if mode == "periodization":
            margin = self._taps // 4 + 1
            low, high = (extended(band, margin, margin, "periodic") for band in (low, high))
            first += 2 * margin
        y: Array = stream.process(low.ravel(), high.ravel())
        return y.reshape(*low.shape[:-1], 2 * low.shape[-1])[..., first:]
