"""Fixed blocks into a stream and out of it, whatever its rates, with no allocation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from blocks.model import Array, whole
from flow._errors import GraphError
from flow._run.chunks import Port, sample_shape
from flow._run.stream import Stream

_LONGEST_CUSHION = 1 << 26  # frames
_SOON = 32  # a dropout within this many cushions of the last shows that the cushion is too short


class _Side:
    """A buffer for each input or for each output. Side by side, their lanes and channels are a device's."""

    def __init__(self, stream: Stream, ports: Sequence[Port], frames: int) -> None:
        self.buffers = [np.zeros((frames, *sample_shape(p, stream.channels)), p.dtype) for p in ports]
        ends = [0, *itertools.accumulate(x[0].size for x in self.buffers)]
        self.columns = [
            (x.reshape(frames, -1), slice(*pair))
            for x, pair in zip(self.buffers, itertools.pairwise(ends), strict=True)
        ]
        self.channels = ends[-1]


class Adapter:
    """Feeds a stream from an audio callback: `adapter(indata, outdata)` takes one block and fills another.

    Blocks are arrays of shape (frames, channels). The channels are those of all the graph's inputs, or
    of all its outputs, side by side. One thread may `write` while another calls `read`, which is
    where the graph runs. Neither allocates an array.

    Parameters
    ----------
    stream : Stream
        With real inputs of one rate, and real outputs of one rate. It can be retuned meanwhile.
    block : int
        The most frames in one block of output.
    cushion : int
        Input frames to gather before the output starts, and again after a dropout. Use it when
        `write` and `read` do not take strict turns.
    max_cushion : int
        The cushion doubles, up to this, whenever one dropout soon follows another.
    clip : bool
        Whether to make the output safe for a device: limited to ±1, with 0 for NaN and infinity.

    Attributes
    ----------
    input_channels, output_channels : int
    ratio : Fraction
        Output frames for each input frame.
    cushion : int
    clipped, not_finite : int
        How many values `clip` has limited, and how many it has silenced.

    Examples
    --------
    >>> from blocks import Interpolator
    >>> from flow import Graph
    >>> adapter, out = Adapter(Graph.of(Interpolator(2)).compile(), 4), np.empty((4, 1))
    >>> adapter(np.array([[1.0], [2.0]]), out)
    >>> out.ravel().tolist()
    [1.0, 0.0, 2.0, 0.0]
    """

    def __init__(
        self, stream: Stream, block: int, *, cushion: int = 0, max_cushion: int = 0, clip: bool = False
    ) -> None:
        for side, ports in ("input", stream.inputs), ("output", stream.outputs):
            if len({port.rate for port in ports}) > 1:
                raise GraphError(
                    f"the {side}s of {stream._diagram} have different rates, but a device has only one"
                )
            for port in (port for port in ports if port.dtype.kind == "c"):
                raise GraphError(
                    f"{side} '{port.name}' is complex, but sound is real; take its np.real", [port.name]
                )
        self._stream, self._block = stream, whole(block, "block")
        self.cushion = whole(cushion, "cushion", 0, _LONGEST_CUSHION)
        self._max_cushion = max(self.cushion, whole(max_cushion, "max_cushion", 0, _LONGEST_CUSHION))
        self.ratio = Fraction(stream.outputs[0].rate / stream.inputs[0].rate)
        self._up, self._down = self.ratio.as_integer_ratio()
        most = math.ceil(self._block / self.ratio) + 1
        self._in, self._out = (
            _Side(stream, stream.inputs, most),
            _Side(stream, stream.outputs, math.ceil(most * self.ratio) + 1),
        )
        self.input_channels, self.output_channels = self._in.channels, self._out.channels
        self._slack = 4 * most  # the room in the queue beyond twice the cushion
        self._ring = np.zeros(
            (2 * self._max_cushion + self._slack, self.input_channels), stream.inputs[0].dtype
        )
        self._flags = np.zeros(self._block * self.output_channels, bool) if clip else None
        self.clipped = self.not_finite = 0
        self._written = self._taken = self._taken_at_dropout = self._short = self._lost = 0
        self._fed = -(-stream._ticks // stream._engine.spacings[0])
        self._next = self._made = 0  # the output that is not yet handed over lies between these
        self._waiting = self.cushion > 0

    @property
    def dropouts(self) -> int:
        """How many blocks of output were short of input, and how many of input found no room."""
        return self._short + self._lost

    @property
    def queued(self) -> int:
        """The input frames that have been written and not yet used."""
        return self._written - self._taken

    @property
    def room(self) -> int:
        """The input frames that `write` can take now."""
        return 2 * self.cushion + self._slack - self.queued

    def write(self, frames: Array) -> None:
        """Queue a block of input. If there is no room for it, it is dropped.

        Parameters
        ----------
        frames : array of shape (frames, input_channels)
        """
        if frames.shape[1:] != (self.input_channels,):
            raise ValueError(
                f"the graph takes blocks of shape (frames, {self.input_channels}), not {frames.shape}"
            )
        if len(frames) > self.room:
            self._lost += 1
            return
        at = self._written % len(self._ring)
        first = min(len(frames), len(self._ring) - at)
        self._ring[at : at + first], self._ring[: len(frames) - first] = frames[:first], frames[first:]
        self._written += len(frames)

    def read(self, out: Array) -> None:
        """Fill a block of output. If too little input has come, it is filled with silence instead.

        Parameters
        ----------
        out : array of shape (frames, output_channels)
        """
        if out.shape[1:] != (self.output_channels,) or len(out) > self._block:
            raise ValueError(
                f"the graph fills blocks up to ({self._block}, {self.output_channels}), not {out.shape}"
            )
        needed = self._needed(len(out))
        if self.queued < (max(needed, self.cushion) if self._waiting else needed):
            if not self._waiting:
                self._drop_out()
            out[...] = 0
            return
        self._waiting = False
        spare = min(self._made - self._next, len(out))
        self._hand_over(out[:spare])
        if needed:
            before = self._due()
            self._run(needed)
            self._next, self._made = 0, self._due() - before
            self._hand_over(out[spare:])

    def __call__(self, frames: Array, out: Array) -> None:
        """`write` and then `read`."""
        self.write(frames)
        self.read(out)

    def _due(self) -> int:
        """How many frames of output the stream has made in all."""
        return -(-self._fed * self._up // self._down)

    def _needed(self, frames: int) -> int:
        """How many frames of input the next `frames` of output will take from the queue."""
        missing = frames - (self._made - self._next)
        return (self._due() + missing - 1) * self._down // self._up + 1 - self._fed if missing > 0 else 0

    def _drop_out(self) -> None:
        """Count a block that is short of input, and wait for the cushion to fill again."""
        self._short += 1
        if self._taken - self._taken_at_dropout < _SOON * self.cushion:
            self.cushion = min(2 * self.cushion, self._max_cushion)
        self._taken_at_dropout, self._waiting = self._taken, self.cushion > 0

    def _run(self, count: int) -> None:
        at = self._taken % len(self._ring)
        first = min(count, len(self._ring) - at)
        for buffer, columns in self._in.columns:
            buffer[:first], buffer[first:count] = (
                self._ring[at : at + first, columns],
                self._ring[: count - first, columns],
            )
        outputs = self._out.buffers
        self._stream.process(
            *(x[:count] for x in self._in.buffers), out=outputs if len(outputs) > 1 else outputs[0]
        )
        self._taken, self._fed = self._taken + count, self._fed + count

    def _hand_over(self, out: Array) -> None:
        for buffer, columns in self._out.columns:
            frames = buffer[self._next : self._next + len(out)]
            if self._flags is not None and len(frames):
                self._clip(frames.reshape(-1), self._flags[: frames.size])
            out[:, columns] = frames
        self._next += len(out)

    def _clip(self, values: Array, flags: Array) -> None:
        """Bring `values` within ±1 where they lie. `flags` is working space of the same size."""
        if values.min() >= -1 and values.max() <= 1:
            return
        np.logical_not(np.isfinite(values, out=flags), out=flags)
        self.not_finite += int(np.count_nonzero(flags))
        np.copyto(values, 0, where=flags)
        for is_beyond, limit in (np.greater, 1), (np.less, -1):
            self.clipped += int(np.count_nonzero(is_beyond(values, limit, out=flags)))
            np.copyto(values, limit, where=flags)
