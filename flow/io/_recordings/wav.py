"""The chunks of WAV and RF64, from files and pipes alike.

libsndfile believes the length in the header, which recorders and pipes often leave wrong, and it
cannot be interrupted while it waits on a pipe. So the chunks are walked here.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import struct
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

from flow._files import decode_text
from flow.io._recordings import speakers
from flow.io._recordings.base import Layout, channel_shape
from flow.io._recordings.tags import read_tags

_SIGNATURES = b"RIFF", b"RF64", b"BW64"
_PCM = 1
_ENCODINGS = {(_PCM, 1): "PCM_U8", (3, 4): "FLOAT", (3, 8): "DOUBLE", (6, 1): "ALAW", (7, 1): "ULAW"}
_EXTENSIBLE, _UNKNOWN = 0xFFFE, 0xFFFFFFFF
_AMBISONIC = bytes.fromhex("2107d3118644")
INFO_TAGS = {"title": b"INAM", "artist": b"IART", "album": b"IPRD", "date": b"ICRD", "genre": b"IGNR"}
INFO_TAGS |= {"tracknumber": b"ITRK", "comment": b"ICMT", "copyright": b"ICOP"}
_INFO = {key: name for name, key in INFO_TAGS.items()} | {b"IPRT": "tracknumber"}
_FILLERS = {b"JUNK", b"junk", b"PAD ", b"FLLR", b"fact", b"PEAK", b"Fake"}
KIWI_STAMPS = "KiwiSDR's time stamps"
_NAMED = {b"bext": "the broadcast (bext) chunk", b"cue ": "cue points", b"smpl": "sampler loops"}
_NAMED |= {b"LIST": "cue labels", b"iXML": "the iXML chunk", b"kiwi": KIWI_STAMPS}
_KNOWN = {*_FILLERS, *_NAMED, b"fmt ", b"data", b"id3 ", b"ID3 ", b"auxi", b"_PMX", b"axml", b"acid"}
_CLOSING = re.compile(rb"LIST|cue |id3 |ID3 ")  # the chunks that begin the metadata at the end of a stream
_LARGEST_CHUNK = 1 << 24  # of metadata that is read; more is passed over
_MOST_CHUNKS = 10_000
_MOST_EXTRAS = 20
_LONGEST_BROKEN_TAGS = 1 << 16  # bytes; more may be hiding samples


def is_wav(start: bytes) -> bool:
    """Whether a file that begins so is WAV or its large form."""
    return start[:4] in _SIGNATURES and start[8:12] == b"WAVE"


def is_placeholder(size: int) -> bool:
    """Programs that write to a pipe declare about 2 or 4 GiB, for want of knowing."""
    return 0x7F000000 <= size <= 0x80000100 or 0xFFFF0000 <= size <= _UNKNOWN


class Words(NamedTuple):
    """How a sample is stored: in `bits` of `size` bytes. `doubtful` means that a frame has room to spare."""

    code: int
    size: int
    bits: int
    extensible: bool
    doubtful: bool = False

    @property
    def padded(self) -> bool:
        """Whether a byte or more of each word is unused, as with 24 bits in 4 bytes."""
        return self.code == _PCM and self.size in (4, 8) and self.size * 4 < self.bits <= self.size * 8 - 8

    @property
    def encoding(self) -> str | None:
        """Its name, if the samples are plain words."""
        if self.code == _PCM and 1 < self.size <= 8:
            return f"PCM_{8 * (-(-self.bits // 8) if self.padded else self.size)}"
        return _ENCODINGS.get((self.code, self.size))


class Extent(NamedTuple):
    """Where a file's samples lie, and what is amiss. `miscounted` means that the header is wrong."""

    places: array[int]  # the start and the size of each data chunk, by turns
    fault: str
    miscounted: bool

    @property
    def size(self) -> int:
        return sum(self.places[1::2])

    def spans(self) -> Iterator[tuple[int, int]]:
        return zip(self.places[::2], self.places[1::2], strict=True)


@dataclass
class Header:
    """What the chunks of a WAV file say."""

    format: bytes = b""
    size: int = 0  # of the samples in the latest data chunk, as declared
    start: int = 0  # of the first sample, in a file that can seek
    several: bool = False  # whether there has been more than one
    tags: dict[str, str] = field(default_factory=dict)
    extras: list[str] = field(default_factory=list)
    frequency: float | None = None
    time: datetime | None = None

    @classmethod
    def read(cls, file: IO[bytes]) -> Header:
        """Read up to the first sample, without seeking."""
        header, large = cls(), None
        file.read(12)
        start = file.read(8)
        for _ in range(_MOST_CHUNKS):
            if len(start) < 8:
                break
            name, size = struct.unpack("<4sI", start)
            if name == b"data":
                header.size = large if large is not None and size in (0, _UNKNOWN) else size
                return header
            body = file.read(min(size, _LARGEST_CHUNK))
            for done in range(len(body), size, _LARGEST_CHUNK):
                if not file.read(min(size - done, _LARGEST_CHUNK)):
                    break
            if name == b"ds64":
                large = max(0, int.from_bytes(body[8:16], "little", signed=True))
            else:
                header.take(name, body)
            start = file.read(8)
            if size % 2 and (_is_padded(start) or not _is_name(start[:4])):
                start = start[1:] + file.read(1)
        raise ValueError("it is a WAV file that is cut short or damaged before its first sample")

    def take(self, name: bytes, body: bytes) -> None:
        """Note what a chunk holds."""
        if name == b"fmt ":
            self.format = self.format or body
            if body[28:34] == _AMBISONIC:
                self._note("the Ambisonic B-format mark")
        elif name == b"LIST" and body.startswith(b"INFO"):
            for key, start, size in _chunks(io.BytesIO(body), 4, len(body))[0]:
                text = body[start : start + size].split(b"\0")[0]
                if text and key != b"ISFT":
                    with contextlib.suppress(ValueError):
                        self.tags[_INFO.get(key, key.decode())] = decode_text(text, "cp1252")
        elif name in (b"id3 ", b"ID3 "):
            tags, extras = read_tags(io.BytesIO(body))
            self.tags, self.extras = tags | self.tags, [*self.extras, *extras]
        elif name not in _FILLERS and not (name == b"auxi" and self._tuning(body)):
            self._note(_NAMED.get(name, f"the chunk {name.decode('latin-1')!a}"))

    def _note(self, extra: str) -> None:
        if extra not in self.extras and len(self.extras) < _MOST_EXTRAS:
            self.extras.append(extra)

    def _tuning(self, body: bytes) -> bool:
        """Radio programs write two Windows SYSTEMTIMEs, start and stop, and then the center frequency."""
        try:
            year, month, day, hour, minute, second, milli, frequency = struct.unpack_from("<2H2x5H16xI", body)
            self.time = datetime(year, month, day, hour, minute, second, 1000 * milli)
        except (struct.error, ValueError):
            return False
        self.frequency = float(frequency) or None
        return True

    def layout(self) -> Layout:
        """All that the header says. The encoding is None unless the samples are plain words."""
        if len(self.format) < 16:
            raise ValueError("it is a WAV file with no format chunk before its samples")
        channels, rate = struct.unpack_from("<HI", self.format, 2)
        if not (channels and rate):
            raise ValueError(f"its WAV header is damaged: it declares {channels} channels at {rate} Hz")
        encoding = self.words().encoding
        mask = int.from_bytes(self.format[20:24], "little") if self.words().extensible else 0
        capture = self.time and {"core:sample_start": 0, "core:datetime": self.time.isoformat() + "Z"}
        return Layout(
            channel_shape(channels),
            single=encoding == "FLOAT",
            rate=Fraction(rate),
            encoding=encoding,
            frequency=self.frequency,
            speakers=speakers.from_mask(mask, channels),
            tags=dict(self.tags),
            sigmf={"captures": [capture]} if capture else {},
            extras=tuple(dict.fromkeys(self.extras))[:_MOST_EXTRAS],
        )

    def words(self) -> Words:
        """How each sample is stored. The bits and the size of a frame often disagree."""
        code, channels, rate, per_second, frame, bits = struct.unpack_from("<HHIIHH", self.format)
        extensible = code == _EXTENSIBLE and len(self.format) >= 26
        size = -(-bits // 8)
        packed = frame == channels * size or per_second == rate * channels * size
        if extensible:
            valid, code = struct.unpack_from("<H4xH", self.format, 18)
            bits = min(bits, valid) or bits
        if code == _PCM and not packed and (room := frame / channels) in (4, 8) and room / 2 < size < room:
            return Words(code, int(room), bits, extensible)
        return Words(code, size, bits, extensible, doubtful=not packed and frame > channels * size)

    @property
    def frame(self) -> int:
        """The bytes in a frame, or in a compressed block."""
        if len(self.format) >= 16 and (channels := int.from_bytes(self.format[2:4], "little")):
            words = self.words()
            if words.encoding:
                return channels * words.size
        return max(1, int.from_bytes(self.format[12:14], "little"))

    def measure(self, file: IO[bytes], end: int) -> Extent:
        """Find where the samples at which `file` stands truly lie. Later chunks are taken in."""
        places = array("q")
        start = self.start = file.tell()
        while start + self.size < end:
            size = self.size
            file.seek(start + size)
            if self.go_to_more_data(file) is not None:
                break
            places.extend((start, size) if size else ())
            start = file.tell()
        size, fault = self._measure_last(file, start, end)
        places.extend((start, size))
        return Extent(places, fault, miscounted=size != self.size)

    def _measure_last(self, file: IO[bytes], start: int, end: int) -> tuple[int, str]:
        there = end - start
        if self.size > there and not is_placeholder(self.size):
            who = "its last data chunk" if self.several else "it"
            lack = f"{who} has {there:,} of the {self.size:,} bytes that it declares"
            return there, f"is truncated or damaged: {lack}"
        for size in range(self.size, there + 1, 1 << 32):  # the length of a larger file wraps round
            if (fault := self.take_ending(file, start + size, end)) is not None:
                return size, fault
        file.seek(max(start, end - _LONGEST_BROKEN_TAGS))
        return there - self.take_closing_chunks(file.read()), self.overrun

    def take_closing_chunks(self, last: bytes) -> int:
        """Take in any chunks among the `last` bytes of samples of unknown length, and return their size.

        GStreamer, for one, writes its tags after the samples even when it cannot go back to the header.
        """
        stop = 0
        while name := _CLOSING.search(last, stop):
            chunks, stop = _chunks(io.BytesIO(last), name.start(), len(last))
            if chunks and stop == len(last):
                for key, start, size in chunks:
                    self.take(key, last[start : start + size])
                return len(last) - name.start()
            stop = max(stop, name.end())
        return 0

    def go_to_more_data(self, file: IO[bytes]) -> bytes | None:
        """From the end of a data chunk, read on to the samples of the next, without seeking.

        KiwiSDR writes a time stamp and a data chunk for every 512 frames. If there is no next chunk of
        the same format, this returns the bytes that it has read in looking.
        """
        seen, size = bytearray(), self.size
        between: list[tuple[bytes, bytes]] = []
        while len(seen) < _LARGEST_CHUNK and len(between) < _MOST_CHUNKS:
            seen += (start := file.read(8))
            if size % 2 and _is_padded(start):
                seen += file.read(1)
                start = start[1:] + seen[-1:] if len(start) == 8 else b""
            if len(start) < 8 or not _is_name(start[:4]) or start[:4] in _SIGNATURES:
                break
            name, size = struct.unpack("<4sI", start)
            if name == b"data":
                for chunk in between:
                    self.take(*chunk)
                self.size, self.several = size, True
                return None
            if size > _LARGEST_CHUNK:
                break
            seen += (body := file.read(size))
            if name == b"fmt " and body != self.format:
                break
            between.append((name, body))
        return bytes(seen)

    def take_ending(self, file: IO[bytes], start: int, end: int, whole: bool = True) -> str | None:
        """Take in what follows the samples, and say what is amiss. None means that it is more samples.

        `whole` says that nothing lies beyond `end`.
        """

        def left(at: int) -> str:
            return f"{'' if whole else 'over '}{end - at:,} bytes"

        if self.size and end - start < self.frame + self.size % 2:
            return ""
        file.seek(start)
        if self.size % 2 and _is_padded(file.read(5)):
            start += 1
        chunks, stop = _chunks(file, start, end)
        file.seek(start)
        first = file.read(12)
        if chunks and not is_wav(first) and (chunks[0][0] in _KNOWN or stop >= end):
            for name, at, size in chunks:
                if name == b"data":
                    return f"changes its format, and the {left(at - 8)} from there on were not read"
                file.seek(at)
                if (body := file.read(min(size, _LARGEST_CHUNK))).startswith(b"wavl"):
                    return f"goes on as a wave list, and the {left(at - 8)} from there on were not read"
                self.take(name, body)
        else:
            stop = start
        file.seek(stop)
        rest = file.read(4096)
        if is_wav(rest):
            cure = "join recordings with sox or ffmpeg"
            return f"is followed by another WAV file, and those {left(stop)} were not read; {cure}"
        if rest[:4] in (b"ID3\2", b"ID3\3", b"ID3\4"):
            self.take(b"id3 ", rest + file.read(_LARGEST_CHUNK))
        elif (
            (rest[:3] == b"TAG" and len(rest) == 128)
            or rest[:8] == b"APETAGEX"
            or (rest[:4] in _KNOWN and end - stop < _LONGEST_BROKEN_TAGS and rest[:4] != b"data")
        ):
            self._note("tags that could not be read")
        elif any(rest) or len(rest) == 4096 or (rest and not self.size):  # a few zeros are padding
            samples = stop == start and not self.several and rest[:4] not in _KNOWN
            return None if samples else f"has {left(stop)} at its end that were not read"
        return ""

    @property
    def overrun(self) -> str:
        """What to say of samples that go on past the declared size."""
        if not self.size or is_placeholder(self.size):
            return ""
        return f"goes on past the {self.size:,} bytes that its header declares; the rest was read as samples"


def read_ending(file: IO[bytes], seen: bytes) -> bytes:
    """As much more of a pipe as `Header.take_ending` needs, after what has been `seen` past the samples."""
    known = seen[:4] in _KNOWN or seen[1:5] in _KNOWN or seen[:3] == b"ID3"
    return file.read(_LARGEST_CHUNK if known else 4096)


def _is_name(name: bytes) -> bool:
    return all(32 <= code < 127 for code in name)


def _is_padded(following: bytes) -> bool:
    """Whether a pad byte follows a chunk of odd size. Some writers leave it out, or give it any value."""
    return following.startswith(b"\0") or following[1:5] in _KNOWN


def _chunks(file: IO[bytes], start: int, end: int) -> tuple[list[tuple[bytes, int, int]], int]:
    """The name, place and size of each whole chunk from `start`, and where they stop."""
    found: list[tuple[bytes, int, int]] = []
    while start + 8 <= end and len(found) < _MOST_CHUNKS:
        file.seek(start)
        name, size = struct.unpack("<4sI", file.read(8))
        if not _is_name(name) or name == b"RIFF" or start + 8 + size > end:
            break
        found.append((name, start + 8, size))
        start = file.seek(start + 8 + size)
        if size % 2 and _is_padded(file.read(5)):
            start += 1
    return found, start


def endless_header(
    channels: int, rate: int, bits: int, floating: bool, mask: int, tags: Mapping[str, str]
) -> bytes:
    """The start of a WAV stream of unknown length, which libsndfile will not write."""
    code, frame = 3 if floating else 1, channels * bits // 8
    if frame >= 1 << 16:
        raise ValueError(f"WAV cannot hold {channels:,} channels")
    fields = _EXTENSIBLE if mask else code, channels, rate, min(rate * frame, _UNKNOWN), frame, bits
    format = struct.pack("<HHIIHH", *fields)
    if mask:
        format += struct.pack("<HHIH", 22, bits, mask, code) + bytes.fromhex("000000001000800000aa00389b71")
    info = b"".join(
        _chunk(INFO_TAGS[name], text.encode(errors="replace") + b"\0") for name, text in tags.items()
    )
    chunks = _chunk(b"fmt ", format) + (_chunk(b"LIST", b"INFO" + info) if info else b"")
    return struct.pack("<4sI4s", b"RIFF", _UNKNOWN, b"WAVE") + chunks + struct.pack("<4sI", b"data", _UNKNOWN)


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", name, len(body)) + body + bytes(len(body) % 2)


def set_mask(path: Path, mask: int) -> None:
    """Put a channel mask into a file that libsndfile wrote in the extensible format."""
    with path.open("rb+") as file:
        chunks, _ = _chunks(file, 12, os.fstat(file.fileno()).st_size)
        file.seek(next(start for name, start, _ in chunks if name == b"fmt ") + 20)
        file.write(struct.pack("<I", mask))


def with_size(file: IO[bytes], start: int, size: int) -> IO[bytes]:
    """`file`, mended to declare `size` bytes of samples from `start`."""
    for at, value in (4, start + size - 8), (start - 4, size):
        file.seek(at)
        file.write(struct.pack("<I", min(value, _UNKNOWN)))
    file.flush()
    return file
