"""A whole record through a wavelet tree, with the coefficients of PyWavelets' `wavedec`.

Each level extends its own input, so the tree is run a level at a time, by one stream for each direction.
That stream needs no reset: whatever it remembers reaches only outputs that are dropped. For the same
reason the rows of an image can go through it end to end, so no shape needs compiling of its own.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks import FIR, Decimator, Interpolator
from blocks.model import Array
from flow import Graph, Stream
from flow.records import beyond, borrow, extended, sources
from graphs._records.arguments import checked_axis, listed, samples, wrong_length

_WORTH_NOT_COPYING = 1 << 13  # samples; so long a record is fed between its extensions, not joined to them
_MOST_LAYOUTS = 64  # that are kept, each for one length and mode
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


class Wavelet(NamedTuple):
    """The two graphs of a dyadic tree, and the filters that each of their levels is made of."""

    analysis: Graph
    synthesis: Graph
    filters: Filters


class _Level(NamedTuple):
    """The numbers of samples in one level of a tree."""

    length: int  # of its input
    before: int  # the extension of its input at the start
    after: int  # and at the end
    coefficients: int  # in each of its two bands


@functools.lru_cache(_MOST_LAYOUTS)
def _layout(taps: int, levels: int, length: int, mode: str) -> tuple[_Level, ...]:
    """Return the levels that a record goes through, finest first."""
    wraps = mode == "periodization"
    before = taps // 2 if wraps else taps - 1
    found = []
    for _ in range(levels):
        coefficients = (length + (1 if wraps else taps - 1)) // 2
        found.append(_Level(length, before, taps + 2 * coefficients - before - length, coefficients))
        length = coefficients
    return tuple(found)


class WaveletRecords:
    """Runs a tree whose outputs have these `names`, finest first. Inside, time is the last axis."""

    def __init__(self, filters: Filters, names: Sequence[str]) -> None:
        filters = filters.evened()
        self._taps, self._names = filters.delay + 1, names
        self._complex = any(map(np.iscomplexobj, [*filters.analysis, *filters.synthesis]))
        split, merge = Graph("one level"), Graph("one level synthesis")
        x, parts = split.input("x"), []
        for name, h, f in zip(("low", "high"), filters.analysis, filters.synthesis, strict=True):
            split.output(name, x >> FIR(h) >> Decimator(2))
            parts.append(merge.input(name) >> Interpolator(2) >> FIR(f))
        merge.output("y", parts[0] + parts[1])
        self._splits, self._merges = split, merge

    def _prepared(self, stream: Stream) -> Stream:
        if self._taps > _NEVER_BY_FFT:  # which would spread a NaN or the rounding of the last record
            stream.reset()
        return stream

    def analyze(self, given: Any, mode: str, axis: int) -> tuple[Array, ...]:
        x = samples(given, "x")
        axis = checked_axis(axis, x)
        low = (x.swapaxes(axis, -1) if x.ndim > 1 else x).astype(self._type(x.dtype), copy=False)
        with borrow(self._splits, (low.dtype,)) as loan:
            stream, bands = self._prepared(loan.stream), []
            for level in _layout(self._taps, len(self._names) - 1, low.shape[-1], mode):
                low, high = self._split(stream, low, level, mode)
                bands.append(high)
        bands.append(low)
        return tuple([band.swapaxes(axis, -1) for band in bands] if x.ndim > 1 else bands)

    def _type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """Return the type in which samples of this type go through the filters."""
        return np.promote_types(dtype, np.complex64) if self._complex else dtype

    def _split(self, stream: Stream, x: Array, level: _Level, mode: str) -> tuple[Array, Array]:
        length, before, after, coefficients = level
        dropped = self._taps // 2
        if x.ndim == 1 and length < _WORTH_NOT_COPYING:
            low, high = stream.process(extended(x, before, after, mode))
            return low[dropped:], high[dropped:]
        count = dropped + coefficients
        if x.ndim > 1:
            low, high = stream.process(extended(x, before, after, mode).ravel())
            shape = *x.shape[:-1], count
            return low.reshape(shape)[..., dropped:], high.reshape(shape)[..., dropped:]
        (head, tail), done = beyond(x, before, after, mode), 0
        low, high = np.empty(count, x.dtype), np.empty(count, x.dtype)
        for piece in head.copy(), x, tail.copy():
            done += len(stream.process(piece, out=(low[done:], high[done:]))[0])
        return low[dropped:], high[dropped:]

    def synthesize(self, channels: Any, length: int, mode: str, axis: int) -> Array:
        bands = listed(channels, self._names)
        axis = checked_axis(axis, bands[0])
        levels = _layout(self._taps, len(bands) - 1, length, mode)
        dtype = self._type(self._checked_type(bands, levels, mode, axis))
        rows = bands[0].ndim > 1
        if rows:
            bands = [band.swapaxes(axis, -1) for band in bands]
        with borrow(self._merges, (dtype, dtype)) as loan:
            stream, low = self._prepared(loan.stream), bands.pop()
            for level in reversed(levels):
                low = self._merge(stream, low, bands.pop(), level, mode)
        return low.swapaxes(axis, -1) if rows else low

    def _checked_type(
        self, bands: Sequence[Array], levels: Sequence[_Level], mode: str, axis: int
    ) -> np.dtype[Any]:
        """Return a type that holds all of the bands, if they have the shapes that these levels give."""
        shape, dtype = list(bands[0].shape), bands[0].dtype
        for index, band in enumerate(bands):
            shape[axis] = levels[index if index < len(levels) else -1].coefficients
            if band.shape != tuple(shape):
                name = self._names[index]
                if band.ndim == len(shape) and band.shape[axis] != shape[axis]:
                    raise wrong_length(name, band.shape[axis], shape[axis], levels[0].length, mode)
                raise ValueError(f"channel '{name}' has shape {band.shape}, but must have {tuple(shape)}")
            if band.dtype is not dtype:
                dtype = np.promote_types(dtype, band.dtype)
        return dtype

    def _merge(self, stream: Stream, low: Array, high: Array, level: _Level, mode: str) -> Array:
        """Return the input of a level, from its two bands."""
        first = level.before - 1
        if mode == "periodization" and (margin := self._taps // 4):
            first += 2 * margin
            if low.ndim == 1 and (indices := sources("periodic", len(low), margin, margin)) is not None:
                low, high = low[indices], high[indices]
            elif low.ndim == 1 and len(low) >= _WORTH_NOT_COPYING:
                return _merged_round(stream, low, high, margin)[first : first + level.length]
            else:
                low, high = (extended(band, margin, margin, "periodic") for band in (low, high))
        if low.ndim == 1:
            y: Array = stream.process(low, high)
            return y[first : first + level.length]
        y = stream.process(low.ravel(), high.ravel())
        return np.asarray(y.reshape(*low.shape[:-1], 2 * low.shape[-1])[..., first : first + level.length])


def _merged_round(stream: Stream, low: Array, high: Array, margin: int) -> Array:
    """Return what a stream makes of two long bands that wrap round by `margin`, without copying them."""
    y, done = np.empty(2 * (len(low) + 2 * margin), stream.outputs[0].dtype), 0
    low_ends, high_ends = (beyond(band, margin, margin, "periodic") for band in (low, high))
    for pieces in (low_ends[0], high_ends[0]), (low, high), (low_ends[1], high_ends[1]):
        done += len(stream.process(*pieces, out=y[done:]))
    return y
