"""Bare samples, as in IQ captures, SigMF data and the body of a .npy file."""

from __future__ import annotations

import io
import os
import re
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from blocks.model import MAX_SIZE, Array
from flow.io._binary import npy_header
from flow.io._recordings.base import Layout, Reader, Writer, channel_shape, in_pairs

_ALIASES = {"cs8": "ci8", "cs16": "ci16", "sc16": "ci16", "cfile": "cf32", "fc32": "cf32"}


class SampleType(NamedTuple):
    """A SigMF data type such as "ci16_le"; `word` is the type of one real or imaginary part."""

    name: str
    word: np.dtype[Any]
    complex: bool

    @property
    def size(self) -> int:
        """The bytes in one sample."""
        return self.word.itemsize * (1 + self.complex)


def sample_type(name: str | None) -> SampleType | None:
    """The type with this name, little-endian and real unless it says otherwise."""
    name = (name or "").lower()
    match = re.fullmatch(r"([cr]?)(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", _ALIASES.get(name, name))
    if not match:
        return None
    kind, word, order = match[1] or "r", match[2], match[3] or "l"
    dtype = np.dtype(f"{'<' if order == 'l' else '>'}{word[0]}{int(word[1:]) // 8}")
    return SampleType(kind + word + f"_{order}e" * (dtype.itemsize > 1), dtype, kind == "c")


def bare_type(format: str | None) -> SampleType | None:
    """The type of bare samples that a format or suffix names. RF64 is the large form of WAV."""
    return None if (format or "").lower() == "rf64" else sample_type(format)


def scaled(words: Array, single: bool = False, middle: float = 0.0) -> Array:
    """Integers less `middle`, with full scale at ±1. Floating-point words stay as they are."""
    if words.dtype.kind == "f":
        return words
    values: Array = words.astype(np.float32 if single else np.float64)
    if middle:
        values -= middle
    values *= 2.0 ** (1 - 8 * words.itemsize)
    return values


class RawReader(Reader):
    """Frames of `frame` bytes from where `file` stands, for `size` bytes or to its end."""

    def __init__(self, name: str, layout: Layout, file: IO[bytes], frame: int, size: int | None) -> None:
        if not 0 < layout.columns <= MAX_SIZE:
            raise ValueError(f"its frames have {layout.columns:,} values; time must be its first axis")
        if layout.frames is None and size is not None:
            layout = replace(layout, frames=size // frame)
        super().__init__(name, layout)
        self._file, self._frame, self._left, self._spare = file, frame, size, 0

    def _bytes(self, count: int) -> bytes:
        data = self._file.read(count if self._left is None else min(count, self._left))
        if self._left is not None:
            self._left -= len(data)
        return data

    def _decode(self, data: bytes) -> Array:
        raise NotImplementedError

    def _read(self, frames: int) -> Array:
        data = self._bytes(frames * self._frame)
        self._spare = len(data) % self._frame
        return self._decode(data[: len(data) - self._spare])

    def _finish(self) -> None:
        super()._finish()
        if self._spare:
            self._truncated(f"it ends {self._spare} byte(s) into a frame of {self._frame}")


class BareReader(RawReader):
    """Samples of a SigMF type. Unsigned ones are centered on their middle, which is 127.5 for cu8."""

    def __init__(
        self, name: str, layout: Layout, file: IO[bytes], kind: SampleType, size: int | None
    ) -> None:
        super().__init__(name, layout, file, kind.size * layout.columns, size)
        self._word = kind.word

    def _decode(self, data: bytes) -> Array:
        middle = (2.0 ** (8 * self._word.itemsize - 1) - 0.5) * (self._word.kind == "u")
        return scaled(np.frombuffer(data, self._word), self.layout.single, middle)


def raw_layout(kind: SampleType, channels: int) -> Layout:
    """The layout of interleaved channels of this type."""
    single = kind.word.kind == "f" and kind.word.itemsize == 4
    return Layout(channel_shape(channels), kind.complex, single, encoding=kind.name)


class NpyReader(RawReader):
    """A .npy file, whose first axis is time. Integers keep their values."""

    def __init__(self, name: str, file: IO[bytes]) -> None:
        shape, fortran, self._word = npy_header(file)
        if not shape:
            raise ValueError("it holds a single number, not a signal")
        single = self._word.kind in "fc" and np.finfo(self._word).bits <= 32
        layout = Layout(shape[1:], self._word.kind == "c", single, frames=shape[0])
        frame = layout.columns * self._word.itemsize
        super().__init__(name, layout, file, frame, size := shape[0] * frame)
        self._unscaled = self._word if self._word.kind in "iu" else None
        self._length, self._by_column = shape[0], fortran and layout.shape and size
        if self._by_column and (not file.seekable() or os.fstat(file.fileno()).st_size - file.tell() < size):
            raise ValueError(
                "it is stored column by column and is truncated, or a pipe; no frame of it is whole"
            )

    def _decode(self, data: bytes) -> Array:
        return np.frombuffer(data, self._word)

    def _read(self, frames: int) -> Array:
        if not self._by_column:
            return super()._read(frames)
        # NumPy saves a transposed array one whole column after another.
        size, start, pieces = self._word.itemsize, self._file.tell(), []
        count = min(frames, self._length - self.position) * size
        for column in range(self._stored.columns):
            self._file.seek(start + column * self._length * size)
            pieces.append(self._file.read(count))
        self._file.seek(start + count)
        return np.ascontiguousarray(self._decode(b"".join(pieces)).reshape(*self._stored.shape[::-1], -1).T)


class RawWriter(Writer):
    """Interleaved frames of one sample type."""

    _bare = True

    def __init__(self, name: str, layout: Layout, file: IO[bytes], kind: SampleType) -> None:
        super().__init__(name, replace(layout, encoding=kind.name))
        self._file, self._kind = file, kind

    def _write(self, columns: Array) -> None:
        word = self._kind.word
        if self._kind.complex:
            columns = in_pairs(columns)
        if word.kind == "f":
            words = self._floats(columns, word)
        elif word.kind == "i":
            words = self._integers(columns, 8 * word.itemsize)
        else:
            words = self._integers(columns, 8 * word.itemsize, -0.5) + 2.0 ** (8 * word.itemsize - 1)
        self._bytes(np.ascontiguousarray(words, word).data)

    def _bytes(self, data: memoryview) -> None:
        self._file.write(data)
        self._file.flush()  # a program down a pipe is waiting for it


class NpyWriter(RawWriter):
    """A .npy file, whose header gets its length at the end."""

    def __init__(self, name: str, layout: Layout, file: IO[bytes], kind: SampleType) -> None:
        super().__init__(name, layout, file, kind)
        file.write(self._header())

    def _header(self) -> bytes:
        # NumPy pads the header so that the first axis can grow in place.
        word, header = self._kind.word, io.BytesIO()
        descr = f"{word.str[0]}c{2 * word.itemsize}" if self._kind.complex else word.str
        fields = {"descr": descr, "fortran_order": False, "shape": (self.frames, *self.layout.shape)}
        np.lib.format.write_array_header_1_0(header, fields)
        return header.getvalue()

    def _finish(self) -> None:
        self._file.seek(0)
        self._file.write(self._header())
