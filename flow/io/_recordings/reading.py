"""Open a recording of any format."""

from __future__ import annotations

import errno
import io
import itertools
import os
import re
import shutil
import stat
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from blocks.model import whole
from flow._files import PathLike
from flow.io._recordings import archives, sigmf, wav
from flow.io._recordings.base import Reader, channel_shape
from flow.io._recordings.decoding import AudioReader
from flow.io._recordings.encoding import container
from flow.io._recordings.raw import BareReader, NpyReader, bare_type, raw_layout
from flow.io._recordings.wav_samples import WavReader

_NPY = b"\x93NUMPY"
_MPEG_IN_WAV = b"\x50\0", b"\x55\0"
_RADIO_NAME = re.compile(r"(?i)(?<![a-z])(iq|baseband|sdrsharp|hdsdr|sdruno)(?![a-z])|\d{6}Hz|\d{3}kHz")
_FASTEST_AUDIO = 384_000
_COPIED_BYTES = 1 << 20


def open_recording(
    path: PathLike,
    *,
    format: str | None = None,
    rate: float | Fraction | None = None,
    channels: int | None = None,
    iq: bool | None = None,
    single: bool | None = None,
) -> Reader:
    """Open audio, .npy, SigMF or bare samples, to read a chunk at a time.

    Whatever is wrong with a recording that can still be read is a `UserWarning`.

    Parameters
    ----------
    path : path
        The file, or "-" for standard input.
    format : str, optional
        The type of bare samples, such as "cu8" or "f32", if the suffix does not give it.
    rate : number, optional
        The sample rate in hertz. It overrides the file's own.
    channels : int, optional
        How many channels bare samples interleave.
    iq : bool, optional
        True reads each pair of real channels as one complex channel. By default a file that looks
        like I/Q is read as it is, with a warning; False leaves out the warning.
    single : bool, optional
        Whether to give single precision. By default, only for a file of 32-bit floating point.

    Raises
    ------
    ValueError
        If the file is not a recording, naming the cause.
    """
    if format and not (bare_type(format) or format.lower() in ("npy", "sigmf") or container(format)):
        raise ValueError(
            f"there is no input format {format!r}; bare samples are cu8, ci8, ci16, cf32, f32, ..."
        )
    name, columns = os.fspath(path), 1 if channels is None else whole(channels, "channels")
    shown = "standard input" if name == "-" else name
    with ExitStack() as stack:
        try:
            reader = _open(name, shown, stack, format, columns)
        except ValueError as error:
            raise ValueError(f"cannot read {shown}: {error}") from None
        layout = reader.layout
        if channels not in (None, layout.columns):
            raise ValueError(f"{shown} has {layout.columns} channel(s); give channels only for bare samples")
        if iq and not layout.complex and layout.columns % 2 == 0:
            layout = replace(layout, shape=channel_shape(layout.columns // 2), complex=True, speakers=())
        elif iq is None and (sign := _sign_of_iq(reader)):
            reader._warn(
                f"was read as two real channels, but {sign}; "
                "if they are I and Q add --iq (iq=True), and if not, --no-iq (iq=False)"
            )
        layout = replace(layout, iq=bool(iq), single=layout.single if single is None else single)
        reader.layout = layout if rate is None else replace(layout, rate=rate)  # type: ignore[arg-type]
        if name != "-" and not reader.paths:
            reader.paths = [Path(name)]
        reader._files = stack.pop_all()
    return reader


def _sign_of_iq(reader: Reader) -> str | None:
    layout = reader.layout
    if layout.shape != (2,) or not isinstance(reader, WavReader | AudioReader):
        return None
    if layout.frequency is not None or {"the chunk 'auxi'", wav.KIWI_STAMPS} & set(layout.extras):
        return "a radio program wrote it"
    if (layout.rate or 0) > _FASTEST_AUDIO:
        return f"{int(layout.rate or 0):,} Hz is a radio's rate"
    return "its name is that of a radio capture" if _RADIO_NAME.search(Path(reader.name).stem) else None


def _open(name: str, shown: str, stack: ExitStack, format: str | None, channels: int) -> Reader:
    path = Path(name)
    kind = bare_type(format or path.suffix[1:])
    if kind is None and path.suffix.lower() in (sigmf.META, sigmf.DATA):
        return sigmf.open_pair(path, stack)
    if kind is None and not path.exists() and Path(name + sigmf.META).exists():
        return sigmf.open_pair(Path(name + sigmf.META), stack)
    if path.suffix.lower() == ".sigmf-collection":
        raise ValueError(f"it is a SigMF collection; name the {sigmf.META} file of one of its recordings")
    start, file = _peek(name, stack)
    if kind is not None:
        size = os.fstat(file.fileno()).st_size - file.tell() if file.seekable() else None
        reader = BareReader(shown, raw_layout(kind, channels), file, kind, size or None)
        if wav.is_wav(start) or start.startswith(_NPY):
            cure = "leave out the format" + ", and add --iq (iq=True)" * (kind.complex and wav.is_wav(start))
            reader._warn(f"has a {'WAV' if wav.is_wav(start) else '.npy'} header, read as samples; {cure}")
        return reader
    if not start:
        raise ValueError("it is empty")
    if start.startswith(_NPY):
        return NpyReader(shown, file)
    if wav.is_wav(start):
        return _open_wav(shown, file, stack)
    file = _whole(file, stack)
    if archives.suffix(name) or archives.is_archive(file):
        return sigmf.open_archive(shown, file, stack)
    return AudioReader(shown, file, stack, mpeg=path.suffix.lower() in (".mp3", ".mp2"))


def _open_wav(name: str, file: IO[bytes], stack: ExitStack) -> Reader:
    if not file.seekable():
        seen = _Recorded(file)
        header = wav.Header.read(seen)  # type: ignore[arg-type]
        if header.layout().encoding:
            return WavReader(name, header, file, None)
        file = io.BufferedReader(_Rejoined(bytes(seen.data), file))
    file = _whole(file, stack)
    header = wav.Header.read(file)
    extent = header.measure(file, os.fstat(file.fileno()).st_size)
    reader: Reader
    if header.layout().encoding:
        reader = WavReader(name, header, file, extent)
    else:
        reader = _open_compressed(name, header, file, extent, stack)
    if extent.fault and not any("truncated" in warning for warning in reader.warnings):
        reader._warn(extent.fault)
        reader._damaged = extent.miscounted
    return reader


def _open_compressed(
    name: str, header: wav.Header, file: IO[bytes], extent: wav.Extent, stack: ExitStack
) -> Reader:
    """libsndfile must be shown one data chunk of the true length, or else the bare frames of an MP3."""
    mpeg = header.format[:2] in _MPEG_IN_WAV
    if mpeg or header.several or extent.size > header.size:
        mended = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for at, size in itertools.chain([] if mpeg else [(0, header.start)], extent.spans()):
            file.seek(at)
            for done in range(0, size, _COPIED_BYTES):
                mended.write(file.read(min(size - done, _COPIED_BYTES)))
        file = mended if mpeg else wav.with_size(mended, header.start, extent.size)
        file.seek(0)
    try:
        reader = AudioReader(name, file, stack, mpeg=mpeg)
    except ValueError:
        words = header.words()
        raise ValueError(
            f"it is a WAV file whose encoding (number {words.code:#06x}, {words.bits} bits) cannot be "
            "decoded, or is damaged; convert it, as ffmpeg can"
        ) from None
    reader.described_as(header.layout())
    return reader


def _peek(name: str, stack: ExitStack) -> tuple[bytes, IO[bytes]]:
    """The first bytes of a file, and the file with those still to come."""
    if name == "-" and os.isatty(0):
        raise ValueError("it is a terminal; pipe a recording in, or name a file")
    if name != "-" and os.path.isdir(name):  # Windows would say that permission is denied
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    file = stack.enter_context(open(0 if name == "-" else name, "rb", buffering=0, closefd=name != "-"))  # noqa: SIM115
    start = b""
    while len(start) < 12 and (piece := file.read(12 - len(start))):
        start += piece
    # On Windows a pipe claims to be seekable, so ask what kind of file it is.
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        return start, io.BufferedReader(_Rejoined(start, file))
    file.seek(-len(start), os.SEEK_CUR)
    return start, stack.enter_context(io.BufferedReader(file))


def _whole(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """What is left of `file`, as a file of its own in which a decoder can seek."""
    return file if file.seekable() and not file.tell() else _copied(file, stack)


def _copied(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


class _Recorded:
    """A pipe that remembers what was read from it, in case that has to be put back."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.data = file, bytearray()

    def read(self, count: int) -> bytes:
        self.data += (piece := self._file.read(count))
        if len(self.data) > 1 << 26:
            raise ValueError("its WAV header is damaged, or has over 64 MiB before the first sample")
        return piece


class _Rejoined(io.RawIOBase):
    """A pipe, with the bytes that were read to tell its format put back."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        return self._start.readinto(buffer) or self._rest.readinto(buffer)
