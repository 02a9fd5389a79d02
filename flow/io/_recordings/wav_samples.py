"""The samples of an uncompressed WAV file, from a file or a pipe."""

from __future__ import annotations

import io
from dataclasses import replace
from functools import cache
from typing import IO, Any

import numpy as np

from blocks.model import Array
from flow.io._recordings.raw import RawReader, scaled
from flow.io._recordings.wav import Extent, Header, is_placeholder, read_ending

_WORDS = {"PCM_16": "<i2", "PCM_32": "<i4", "PCM_64": "<i8", "FLOAT": "<f4", "DOUBLE": "<f8"}
_EVIDENCE = 4096  # frames that are looked at to tell where padded samples lie in their words
_ENOUGH_WORDS = 256  # to tell noise from sound


class WavReader(RawReader):
    """The samples at which `file` stands. `extent` is None for a pipe, whose end is judged on arrival."""

    def __init__(self, name: str, header: Header, file: IO[bytes], extent: Extent | None) -> None:
        self._header, self._words, self._ahead = header, header.words(), io.BytesIO()
        self._unsure = extent is None and not is_placeholder(header.size)
        self._spans = iter(extent.spans() if extent else ())
        self._padding: str | None = None  # how the first sound lay in its words
        layout = header.layout()
        size = extent.size if extent else header.size if self._unsure else None
        super().__init__(name, layout, file, header.frame, size)
        if extent:
            self._left = 0
        elif self._unsure and not header.size:
            self.layout = replace(layout, frames=None)
        if self._words.doubtful:
            self._warn(
                f"declares frames that are too large for its {self._words.bits}-bit samples; "
                "they were read as if packed, so check that they sound right"
            )

    def _bytes(self, count: int) -> bytes:
        pieces = []
        while count:
            pieces.append(self._ahead.read(count) or super()._bytes(count))
            count -= len(pieces[-1])
            if not pieces[-1] and (self._left != 0 or not self._go_on()):
                break
        data = b"".join(filter(None, pieces))
        if count and self._left is None:  # a pipe of unknown length has ended
            return data[: len(data) - self._header.take_closing_chunks(data)]
        return data

    def _go_on(self) -> bool:
        """At the end of a data chunk, find whether more samples follow."""
        if self._unsure:
            return self._look_beyond()
        start, self._left = next(self._spans, (None, 0))
        if start is not None:
            self._file.seek(start)
        return start is not None

    def _look_beyond(self) -> bool:
        """A pipe has reached its declared end. What comes next is a data chunk, tags, or more samples."""
        header = self._header
        if (rest := header.go_to_more_data(self._file)) is None:
            self._unsure = not is_placeholder(header.size)
            self._left = header.size if self._unsure else None
            self.layout = replace(self.layout, frames=None)
            return True
        self._unsure = False
        rest += read_ending(self._file, rest)
        fault = header.take_ending(io.BytesIO(rest), 0, len(rest), whole=not self._file.peek(1))  # type: ignore[attr-defined]
        if more := fault is None:
            self._ahead, self._left, fault = io.BytesIO(rest), None, header.overrun
        elif not fault and header.layout() != replace(self._stored, frames=None):
            fault = "has metadata after its samples, which comes too late down a pipe to be kept"
        if fault:
            self._warn(fault)
        return more

    def _finish(self) -> None:
        if self._left and self._header.several:
            self._truncated(f"its last data chunk lacks {self._left:,} of the bytes that it declares")
        super()._finish()

    def _decode(self, data: bytes) -> Array:
        encoding, single, size = self._stored.encoding or "", self.layout.single, self._words.size
        if encoding in ("PCM_U8", "ALAW", "ULAW"):
            codes = np.frombuffer(data, np.uint8)
            return scaled(codes, single, 128) if encoding == "PCM_U8" else _companded(encoding)[codes]
        if self._words.padded:
            return self._unpadded(data)
        if encoding in _WORDS:
            words: Any = np.frombuffer(data, _WORDS[encoding])
            if encoding == "PCM_32" and self._padding is None and np.count_nonzero(words[:_EVIDENCE]):
                self._check_for_padding(words)
            return scaled(words, single)
        # Each word is read with the bytes before it, which are then cleared.
        whole = 4 if size < 4 else 8
        words = np.ndarray(len(data) // size, f"<i{whole}", bytes(whole - size) + data, strides=size)
        return scaled(words & -(1 << 8 * (whole - size)), single)

    def _unpadded(self, data: bytes) -> Array:
        """Samples that fill only part of their words. Headers do not agree on which, so the samples tell."""
        words = np.frombuffer(data, f"<i{self._words.size}")
        spare = 8 * words.itemsize - self._words.bits
        if self._padding is None and words.any():
            more = self._bytes(_EVIDENCE * self._frame)
            self._ahead = io.BytesIO(more + self._ahead.read())
            evidence = np.frombuffer(data + more, words.dtype, (len(data) + len(more)) // words.itemsize)
            self._padding = self._judge(evidence, spare)
        elif self._padding == "above" and not _lie_low(words, spare):
            self._padding = "below"
            self._warn(f"overflows its {self._words.bits}-bit samples; those before were read too loud")
        if self._padding == "floating":
            return words.view("<f4")
        return scaled(words << spare if self._padding == "above" else words, self.layout.single)

    def _judge(self, words: Array, spare: int) -> str:
        """Whether the padding lies "below" the samples, as the standard says, or "above", as ALSA has it."""
        low, high = _lie_low(words, spare), not (words & (1 << spare) - 1).any()
        if low != high:
            return "above" if low else "below"
        if self._words.extensible:
            return "below"
        if not low and words.itemsize == 4 and _are_floats(words):  # as Cool Edit wrote them
            return "floating"
        if not low or (words << spare >= 0).all() or (words < 0).any():  # zeros above a sign are no doubt
            self._warn(
                f"declares {self._words.bits}-bit samples in {words.itemsize} bytes, and does not show "
                f"which bits they are; the {'lower' if low else 'upper'} ones were taken, so check the level"
            )
        return "above" if low else "below"

    def _check_for_padding(self, words: Array) -> None:
        """Some versions of arecord declare 32 bits for 24, whose negative values then wrap round."""
        words = words.reshape(-1, self._stored.columns)[:_EVIDENCE]
        if words.size < _ENOUGH_WORDS:
            return
        self._padding = "none"
        if not (words >> 24).any():
            as_declared, as_24 = (np.abs(np.diff(x, axis=0)).sum() for x in (words, words << 8 >> 8))
            if as_24 < as_declared / 2:
                self._warn(
                    "declares 32-bit samples and was read so, but seems to hold 24-bit ones, as "
                    "'arecord -f S24_LE' writes; they will be noise, so record with S24_3LE or S32_LE"
                )


def _lie_low(words: Array, spare: int) -> bool:
    """Whether the `spare` bits at the top of each word are zeros, or copies of the sign."""
    return bool(((words >> 8 * words.itemsize - spare == 0) | (words << spare >> spare == words)).all())


def _are_floats(words: Array) -> bool:
    """Whether these bits, taken for floating point, have the sizes of sound."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(words[words != 0].view("<f4"))
        return bool(sizes.max() < 16 and np.median(sizes) > 1e-10)


@cache
def _companded(encoding: str) -> Array:
    """The value of each A-law or μ-law byte."""
    import soundfile

    options = {"format": "RAW", "subtype": encoding, "samplerate": 8000, "channels": 1}
    return np.asarray(soundfile.read(io.BytesIO(bytes(range(256))), **options)[0])
