"""Whatever libsndfile decodes."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
from collections import deque
from dataclasses import replace
from fractions import Fraction
from typing import IO, Any

import numpy as np

from blocks.model import Array
from flow.io._recordings import speakers, tags
from flow.io._recordings.base import Layout, Reader, channel_shape
from flow.io._recordings.parts import Part, flac_parts, id3_size, mpeg_parts, ogg_parts
from flow.io._recordings.wav import is_placeholder


def sound_file(*arguments: Any, **options: Any) -> Any:
    """A `soundfile.SoundFile` that goes straight through."""
    import soundfile

    file = soundfile.SoundFile(*arguments, **options)
    # soundfile otherwise seeks after every read, which restarts an MP3 decoder in mid-stream.
    file.seekable = lambda: False
    return file


def reason(error: Exception) -> str:
    """What libsndfile said."""
    return str(getattr(error, "error_string", error)).rstrip(".")


class AudioReader(Reader):
    """An audio file, which may be several streams end to end. `mpeg` says that its name is an MP3's."""

    def __init__(self, name: str, file: IO[bytes], stack: contextlib.ExitStack, mpeg: bool = False) -> None:
        self._file, self._end = file, os.fstat(file.fileno()).st_size
        self._current = stack.enter_context(contextlib.ExitStack())
        found, extras = tags.read_tags(file)
        parts, fault = self._find_parts(mpeg)
        self._parts = deque(parts or [Part(0, self._end)])
        try:
            self._open_part()
        except RuntimeError as error:
            file.seek(0)
            if file.read(4) == b"RIFX":
                raise ValueError(
                    f"it is a big-endian WAV file that cannot be decoded ({reason(error)}); "
                    "convert it, as ffmpeg can"
                ) from None
            raise ValueError(
                f"it is not audio, .npy or SigMF ({reason(error)}). "
                "For bare samples, give their type, as in --input-format cu8 or format='cu8'"
            ) from None
        sound = self._sound
        layout = Layout(
            channel_shape(sound.channels),
            single=sound.subtype == "FLOAT",
            rate=Fraction(sound.samplerate),
            frames=None if self._parts else self._left,
            encoding=sound.subtype,
            speakers=self._speakers(found.pop(tags.MASK, "")),
            tags=found | tags.decoded(sound),
            extras=(*extras, *self._logged_extras()),
        )
        super().__init__(name, layout)
        if fault:
            self._truncated(fault)
        self._check_size()

    def _find_parts(self, mpeg: bool) -> tuple[list[Part], str]:
        self._file.seek(0)
        self._file.seek(tagged := id3_size(self._file.read(10)))
        start = self._file.read(4)
        if start == b"OggS":
            return ogg_parts(self._file, self._end), ""
        if start == b"fLaC":
            return ([] if tagged else flac_parts(self._file, self._end)), ""
        if (
            start.startswith(b"\xff")
            or ((tagged or mpeg) and not start.isalpha())
            or id3_size(start + bytes(6))
        ):
            return mpeg_parts(self._file, self._end)
        return [], ""

    def _open_part(self) -> None:
        """Start on the next stream. Unless it is the whole file, it is copied to a file of its own.

        libsndfile could read a window of the file through callbacks, but they would swallow Ctrl-C.
        """
        self._current.close()
        part, file = self._parts.popleft(), self._file
        if part != Part(0, self._end):
            file = self._current.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._file.seek(part.start)
            for at in range(part.start, part.stop, 1 << 20):
                file.write(self._file.read(min(part.stop - at, 1 << 20)))
            file.truncate(max(part.size, part.stop - part.start))
            file.flush()
        # A buffered file must find its descriptor where it left it.
        self._current.callback(os.lseek, file.fileno(), os.lseek(file.fileno(), 0, os.SEEK_CUR), os.SEEK_SET)
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        self._sound = self._current.enter_context(sound_file(file.fileno(), closefd=False))
        self._left: int | None = part.frames or (self._sound.frames if self._sound.frames < 1 << 60 else None)

    def _speakers(self, tagged: str) -> tuple[str, ...]:
        sound = self._sound
        mask = re.search(r"(?i)(?:^|Channel Mask *: )0x([0-9a-f]{1,8})", tagged or sound.extra_info)
        if mask:
            return speakers.from_mask(int(mask[1], 16), sound.channels)
        if re.search(r"Channel Mapping *: (255|2|3)\b", sound.extra_info):  # Opus with no speakers assigned
            return ()
        return speakers.fixed(sound.format, sound.channels)

    def _logged_extras(self) -> list[str]:
        """What libsndfile has passed over in an AIFF or CAF file."""
        chunks = {"MARK": "markers", "INST": "sampler loops"}
        chunks |= {"CHAN|chan": "the speaker layout"} if self._sound.channels > 2 else {}
        log = self._sound.extra_info
        return [what for chunk, what in chunks.items() if re.search(rf"(?m)^\W*({chunk}) :", log)]

    def _check_size(self) -> None:
        """libsndfile says only in its log that a file is shorter or longer than it declares."""
        sound = self._sound
        sizes = r"(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)"
        for declared, found in (map(int, pair) for pair in re.findall(sizes, sound.extra_info)):
            if found < declared < 1 << 62 and not is_placeholder(declared):
                self._truncated(f"it has {found:,} of the {declared:,} bytes that it declares")
            elif sound.format == "W64" and declared < found - 8:
                self._warn(
                    f"goes on past the {declared:,} bytes that it declares; the rest was read as samples"
                )

    def _check_ending(self) -> None:
        """After plain samples there may be chunks, which begin with a name, but no more samples."""
        plain = self._sound.subtype.startswith(("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW"))
        if plain and self._sound.format in ("AIFF", "AU", "CAF", "WAV", "WAVEX"):
            descriptor = self._sound.name
            left, rest = self._end - os.lseek(descriptor, 0, os.SEEK_CUR), os.read(descriptor, 64)
            chunks = re.match(rb"\0?(?!FORM|caff|RIF)[A-Za-z(][\w ()]{3}|\0?ID3", rest)
            if left > 128 and (not chunks or re.search(rb"(?:data|SSND)\0", rest)):
                self._warn(f"goes on for {left:,} bytes past its declared end, and they were not read")

    def _read(self, frames: int) -> Array:
        samples = np.full((frames, self._stored.columns), np.nan, "df"[self.layout.single])
        done = self._decode(samples, self.position)
        while done < frames and self._next_part(self.position + done):
            done += self._decode(samples[done:], self.position + done)
        return samples[:done]

    def _decode(self, samples: Array, position: int) -> int:
        """Fill `samples` from the present stream, and return how many frames there were."""
        samples = samples[: self._left]
        try:
            count = int(self._sound.buffer_read_into(samples, samples.dtype.name)) if len(samples) else 0
        except RuntimeError as error:  # keep what was decoded before the damage
            count = min(len(samples) - 1, int(np.count_nonzero(~np.isnan(samples[:, -1]))))
            self._truncated(f"decoding stopped after {position + count:,} frames ({reason(error)})")
        if self._left is not None:
            self._left -= count
        return count

    def _next_part(self, position: int) -> bool:
        """Check how a stream ended, and go on to the next if there is one that can follow it."""
        if self._left:
            self._truncated(f"it stops after {position:,} frames, {self._left:,} short of what it declares")
        if re.search(r"(?i)truncated|lacks an end-of-stream|ended unexpectedly", self._sound.extra_info):
            self._truncated(f"it stops after {position:,} frames, with no proper ending")
        self._check_ending()
        while self._parts:
            try:
                self._open_part()
            except RuntimeError as error:
                self._truncated(f"a stream after {position:,} frames cannot be decoded ({reason(error)})")
                continue
            channels, rate = self._sound.channels, self._sound.samplerate
            if (channels, rate) == (self._stored.columns, self._stored.rate):
                return True
            self._warn(
                f"changes to {channels} channel(s) at {rate:,} Hz after {position:,} frames; "
                "the rest was not read, so convert it first, as ffmpeg can"
            )
            break
        return False

    def described_as(self, layout: Layout) -> None:
        """Take the metadata from a header that was read apart. The stream knows its own rate and shape."""
        coded = self.layout
        if (layout.shape, layout.rate) != (coded.shape, coded.rate):
            self._warn(
                f"declares {layout.columns:,} channel(s) at {layout.rate} Hz, but holds {coded.columns} at "
                f"{coded.rate} Hz, and was read so"
            )
        self.layout = replace(
            coded,
            frequency=layout.frequency,
            speakers=layout.speakers if layout.shape == coded.shape else (),
            tags=layout.tags,
            sigmf=layout.sigmf,
            extras=layout.extras,
        )
