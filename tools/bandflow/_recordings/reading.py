"""Open a recording of any format."""

from __future__ import annotations

import contextlib
import io
import os
import shutil
import sys
import tempfile
import threading
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from bandflow._recordings.audio import AudioSource, container
from bandflow._recordings.base import Source
from bandflow._recordings.raw import RawSource, bare_type, npy_source, raw_layout
from bandflow._recordings.sigmf import ARCHIVE, DATA, META, sigmf_source


def open_source(
    name: str,
    stack: contextlib.ExitStack,
    format: str | None = None,
    rate: Fraction | None = None,
    channels: int | None = None,
) -> Source:
    """The recording in the file `name`, or "-" for standard input, open until `stack` closes.

    `format` is the sample type of bare samples, and `channels` how many they interleave. A `rate`
    overrides the file's own.
    """
    if format and not (bare_type(format) or format.lower() in ("npy", "sigmf") or container(format)):
        raise ValueError(
            f"there is no input format {format!r}; bare samples are cu8, ci8, ci16, cf32, f32, ..."
        )
    shown = "standard input" if name == "-" else name
    try:
        source = _open(name, shown, stack, format, channels or 1)
    except ValueError as error:
        raise ValueError(f"cannot read {shown}: {error}") from None
    if channels not in (None, source.layout.columns):
        raise ValueError(f"{shown} has {source.layout.columns} channel(s); --channels is for bare samples")
    if rate is not None:
        source.layout = replace(source.layout, rate=rate)
    if name != "-" and not source.paths:
        source.paths = [Path(name)]
    return source


def _open(name: str, shown: str, stack: contextlib.ExitStack, format: str | None, channels: int) -> Source:
    path = Path(name)
    kind = bare_type(format or path.suffix[1:])
    if kind is None and path.suffix.lower() in (META, DATA, ARCHIVE):
        return sigmf_source(path, stack)
    if kind is None and not path.exists() and Path(name + META).exists():
        return sigmf_source(Path(name + META), stack)
    if name == "-" and sys.stdin.isatty():
        raise ValueError("it is a terminal; pipe a recording in, or name a file")
    file = stack.enter_context(open(0 if name == "-" else path, "rb", buffering=0, closefd=name != "-"))  # noqa: SIM115
    size = os.fstat(file.fileno()).st_size - file.tell() if file.seekable() else None
    if kind is not None:
        return RawSource(shown, raw_layout(kind, channels), io.BufferedReader(file), kind, size or None)
    start = b""
    while len(start) < 12 and (piece := file.read(12 - len(start))):
        start += piece
    if not start:
        raise ValueError("it is empty")
    if size is not None:
        file.seek(-len(start), os.SEEK_CUR)
    buffered: IO[bytes] = io.BufferedReader(file if size is not None else _Rejoined(start, file))
    stack.callback(buffered.close)
    if start.startswith(b"\x93NUMPY"):
        return npy_source(shown, buffered)
    if size is not None:
        return AudioSource(shown, file.fileno(), stack)
    if start.startswith(b"RIFF") and start.endswith(b"WAVE"):
        return AudioSource(shown, _relay(start, os.dup(file.fileno()), stack), stack, pipe=True)
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115  (other decoders need to seek)
    shutil.copyfileobj(buffered, spool)
    spool.seek(0)
    return AudioSource(shown, spool.fileno(), stack)


class _Rejoined(io.RawIOBase):
    """A pipe, with the bytes that were read to tell its format put back."""

    def __init__(self, start: bytes, rest: io.FileIO) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int | None:
        return self._start.readinto(buffer) or self._rest.readinto(buffer)


def _relay(start: bytes, rest: int, stack: contextlib.ExitStack) -> int:
    """The same for libsndfile, which wants a real descriptor: a new pipe, fed by a thread."""
    reader, writer = os.pipe()
    stack.callback(os.close, reader)

    def feed(data: bytes) -> None:
        with contextlib.suppress(OSError):  # the reader has gone
            while data:
                data = data[os.write(writer, data) :] or os.read(rest, 1 << 16)
        os.close(writer)
        os.close(rest)

    threading.Thread(target=feed, args=(start,), daemon=True).start()
    return reader
