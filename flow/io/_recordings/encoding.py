"""Audio files, written by libsndfile, and WAV streams."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO

import numpy as np

from blocks.model import Array
from flow.io._recordings import speakers, tags, wav
from flow.io._recordings.base import Layout, Writer, in_pairs, tag_names
from flow.io._recordings.decoding import reason, sound_file

_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ALAC_16": 16, "ALAC_24": 24}
_FLOATS = {"FLOAT": 32, "DOUBLE": 64}
_WIDE = "PCM_40", "PCM_48", "PCM_56", "PCM_64"  # which are read, but which libsndfile does not write
_CONTAINERS = {"AIF": "AIFF", "AIFC": "AIFF", "OGA": "OGG", "OPUS": "OGG", "WAVE": "WAV", "SND": "AU"}
_LARGEST_RIFF = (1 << 32) - (1 << 16)
_LONGEST_TAG = 2000  # bytes; libsndfile's header has no room for many more

STREAMABLE = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")


def container(name: str) -> str | None:
    """soundfile's name for the format with this suffix, if it has one."""
    import soundfile

    name = _CONTAINERS.get(name.upper(), name.upper())
    return name if name in soundfile.available_formats() and name not in ("RAW", "SD2") else None


def subtype(format: str, wanted: str | None, inherited: str | None) -> str:
    """The encoding asked for; else the input's if it is lossless, else the finest that fits."""
    import soundfile

    known = soundfile.available_subtypes(container(format))
    if wanted is not None:
        if wanted.upper() not in known:
            raise ValueError(f"{format} has no encoding {wanted!r}; choose from {', '.join(known)}")
        return wanted.upper()
    inherited = "DOUBLE" if inherited in _WIDE else inherited
    choices = [inherited if inherited in _BITS | _FLOATS else None, format.upper(), "FLOAT", "PCM_24"]
    return next((c for c in choices if c and c in known), None) or soundfile.default_subtype(
        container(format)
    )


class _AudioWriter(Writer):
    """Brings samples to the channels, the order and the words of an audio format."""

    def __init__(self, name: str, layout: Layout, container: str) -> None:
        if layout.complex and not layout.iq:
            raise ValueError(
                "the output is complex, which audio holds only as I and Q channels; "
                "ask for those with --iq or iq=True, or write .npy, .sigmf-meta or .cf32"
            )
        if layout.rate is None:
            raise ValueError("audio needs a sample rate, and there is none; give it with --rate or rate=")
        if layout.rate >= 1 << 31:
            raise ValueError(f"audio cannot have a rate of {layout.rate} Hz; write .npy or .sigmf-meta")
        self._rate, self._container = max(round(layout.rate), 1), container
        super().__init__(name, replace(layout, rate=Fraction(self._rate)))
        self._encoding, self._channels = layout.encoding or "", layout.columns * (1 + layout.complex)
        self._order = speakers.order(layout.speakers, container, self._channels) if layout.speakers else None
        assigned = speakers.fixed(container, self._channels)
        if container in ("WAV", "WAVEX", "RF64") or sorted(assigned) == sorted(layout.speakers):
            del self._dropped["speakers"]
        elif assigned and layout.speakers:
            self._dropped["speakers"] += f", for players will take its channels as {' '.join(assigned)}"
        elif assigned and container == "OGG":
            self._notes.append(
                f"the channels for {name} have no speaker layout, so they are written in the order given; "
                f"players will take them as {' '.join(assigned)}"
            )

    def _words(self, columns: Array) -> Array:
        """Floating-point values, or integers at the top of 32 bits."""
        if self.layout.complex:
            columns = in_pairs(columns)
        if self._order:
            columns = columns[:, self._order]
        if bits := _BITS.get(self._encoding):
            # Rounded here, since libsndfile scales by 32767 on writing but by 32768 on reading.
            return np.ascontiguousarray(self._integers(columns, bits), np.int32) << (32 - bits)
        if self._encoding in _FLOATS:
            return self._floats(columns, np.float32 if self._encoding == "FLOAT" else np.float64)
        return np.ascontiguousarray(self._limited(columns, -1, 1), np.result_type(columns, np.float32))


class WavStreamWriter(_AudioWriter):
    """WAV of unknown length, sent down a pipe as it comes."""

    def __init__(self, name: str, layout: Layout, file: IO[bytes]) -> None:
        super().__init__(name, layout, "WAV")
        self._file, self._bits = file, (_BITS | _FLOATS)[self._encoding]
        floating, mask = self._encoding in _FLOATS, speakers.to_mask(layout.speakers)
        kept = {name: layout.tags[name] for name in wav.INFO_TAGS if name in layout.tags}
        self._dropped["tags"] = tag_names({k: v for k, v in layout.tags.items() if k not in kept})
        file.write(wav.endless_header(self._channels, self._rate, self._bits, floating, mask, kept))

    def _write(self, columns: Array) -> None:
        words = self._words(columns).reshape(-1, 1)
        octets = words.astype(words.dtype.newbyteorder("<"), copy=False).view(np.uint8)
        self._file.write(octets[:, -self._bits // 8 :].tobytes())
        self._file.flush()  # a program down the pipe is waiting for it


class AudioWriter(_AudioWriter):
    """An audio file. A WAV file that will pass 4 GiB is written as RF64."""

    def __init__(
        self, name: str, layout: Layout, path: Path, format: str, stack: contextlib.ExitStack
    ) -> None:
        super().__init__(name, layout, container(format) or "")
        self._path, self._frame = path, self._channels * (_BITS | _FLOATS).get(self._encoding, 8) // 8
        if self._container == "WAV" and (layout.frames or 0) * self._frame > _LARGEST_RIFF * 0.99:
            self._container = "RF64"
        elif self._container == "WAV" and layout.speakers:
            self._container = "WAVEX"
        what = f"{self._channels:,} channel(s) of {self._encoding} at {self._rate:,} Hz"
        refusal = f"{self._container} cannot hold {what}"
        # The Vorbis encoder crashes, rather than fails, outside its range.
        if self._encoding == "VORBIS" and (self._rate > 200_000 or self._channels > 255):
            raise ValueError(f"{refusal}; write .wav, .npy or .sigmf-meta")
        try:
            self._file = sound_file(
                path, "w", self._rate, self._channels, self._encoding, format=self._container
            )
        except (RuntimeError, ValueError) as error:
            if getattr(error, "code", 0) == 2:
                raise self._failure(error) from None
            raise ValueError(f"{refusal}; write .npy or .sigmf-meta") from None
        stack.callback(self._abandon)
        for tag in tags.WRITABLE:
            with contextlib.suppress(RuntimeError, UnicodeError):  # `_finish` sees which were kept
                if 0 < len(layout.tags.get(tag, "").encode()) <= _LONGEST_TAG:
                    setattr(self._file, tag, layout.tags[tag])

    def _write(self, columns: Array) -> None:
        size = (self.frames + len(columns)) * self._frame
        if self._container in ("WAV", "WAVEX", "AIFF") and size > _LARGEST_RIFF:
            raise ValueError(f"{self.name} would pass the 4 GiB limit of its format; write .rf64 or .w64")
        words = self._words(columns)
        with self._reporting():
            for start in range(0, len(words), 1 << 16):  # the Vorbis encoder puts each write on the stack
                self._file.write(words[start : start + (1 << 16)])

    def _finish(self) -> None:
        with self._reporting():
            self._file.close()
            if self._container in ("WAVEX", "RF64") and (self.layout.speakers or self._channels > 2):
                wav.set_mask(self._path, speakers.to_mask(self.layout.speakers))
            if not self.frames:
                return
            with sound_file(self._path) as written:
                # Encoders write their last block on closing, and do not report it if that fails.
                if written.frames < self.frames:
                    raise RuntimeError("the file is incomplete")
                kept = tags.decoded(written)
        self._dropped["tags"] = tag_names({k: v for k, v in self.layout.tags.items() if kept.get(k) != v})

    def _abandon(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._file.close()

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, AssertionError) as error:  # soundfile asserts that a write was whole
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> OSError:
        cause = reason(error) or "a short write"
        return OSError(errno.EIO, f"writing failed ({cause}); the disk may be full", self.name)
