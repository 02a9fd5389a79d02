"""From a stream to the blocks of an output device: at the device's rate, in range, and on both speakers."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from blocks import FIR, Decimator, Interpolator
from blocks.model import Array
from flow._graph import Graph
from flow._run.stream import Stream
from flow.live._adapter import Adapter

_LARGEST_FACTOR = 2560  # enough to be exact from 11,025 to 192,000 Hz; the pitch is never 0.04% out
_LARGEST_RISE = 512  # of the rate in one stage
_FIRST_RISE = 32  # beyond that, a sharp filter goes only this far, and a gentle one the rest of the way
_PASSBAND = 0.9  # of the lower Nyquist frequency, at which the stop band starts
_ATTENUATION = 96  # dB, the range of 16 bits


class Playback:
    """Fills a device's blocks from the input that is written to `adapter`. Nothing is allocated for that.

    `speedup` is the device's rate over that of the stream's outputs.
    """

    def __init__(self, stream: Stream, block: int, speedup: float, cushion: int, max_cushion: int) -> None:
        self._converter: Adapter | None = None
        self.tail = 0  # the device's frames for which the converter goes on after its input
        if speedup != 1:
            channels, dtype = Adapter(stream, 1).output_channels, stream.outputs[0].dtype
            resampler = _resampler(speedup).compile(dtype, channels=channels)
            self._converter = Adapter(resampler, block, clip=True)
            self.tail = math.ceil((resampler.memory or 0) * self._converter.ratio)
            self._between = np.zeros((math.ceil(block / self._converter.ratio) + 1, channels), dtype)
        self.adapter = Adapter(
            stream,
            len(self._between) if self._converter else block,
            cushion=cushion,
            max_cushion=max_cushion,
            clip=not self._converter,
        )
        self.last = self._converter or self.adapter  # the one that clips
        self._frames = np.zeros((block, self.adapter.output_channels), np.float32)

    def fill(self, out: Array) -> None:
        """Make the next block. A single channel goes to every column of `out`."""
        frames = self._frames[: len(out)]
        if self._converter:
            between = self._between[: self._converter._needed(len(out))]
            self.adapter.read(between)
            self._converter(between, frames)
        else:
            self.adapter.read(frames)
        out[...] = frames


def _resampler(speedup: float) -> Graph:
    """A converter in one stage, or in two where one would need a filter of millions of taps."""
    if speedup <= _LARGEST_RISE:
        return _stage(speedup, _PASSBAND)
    return _stage(_FIRST_RISE, _PASSBAND) >> _stage(speedup / _FIRST_RISE, 1 / _FIRST_RISE)


def _stage(speedup: float, passband: float) -> Graph:
    """A Kaiser-windowed low-pass filter between ↑up and ↓down, whose ratio is that or very near."""
    from scipy.signal import firwin, kaiserord

    slower = min(speedup, 1 / speedup)
    # Rates that lie very far apart need a larger factor to be as near.
    ratio = Fraction(slower).limit_denominator(max(_LARGEST_FACTOR, math.ceil(1 / slower)))
    up, down = (ratio if speedup < 1 else 1 / ratio).as_integer_ratio()
    edge = 1 / max(up, down)
    length, beta = kaiserord(_ATTENUATION, (1 - passband) * edge)
    taps = up * firwin(length | 1, (1 + passband) / 2 * edge, window=("kaiser", beta))
    return Graph.of(Interpolator(up) >> FIR(taps) >> Decimator(down))
