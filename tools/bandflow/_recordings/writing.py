"""Write recordings so that existing files are replaced only once all the new ones are whole."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any, Self

from bandflow._recordings import audio
from bandflow._recordings.base import Layout, Sink, Source
from bandflow._recordings.raw import NpySink, RawSink, SampleType, bare_type, sample_type
from bandflow._recordings.sigmf import ARCHIVE, DATA, META, SigmfSink
from flow._files import replacing


class Outputs:
    """A set of output files. They appear when the `with` block ends, and not at all if it raises.

    Parameters
    ----------
    sources
        The recordings being read. Writing over one needs `force`.
    strict
        Whether a warning, such as clipping, is to stop the files from appearing.
    """

    def __init__(self, sources: Sequence[Source], *, force: bool = False, strict: bool = False) -> None:
        self.sinks: list[Sink] = []
        self.notes: list[str] = []
        self.replaced: list[str] = []
        self._sources, self._force, self._strict = sources, force, strict
        self._inputs = {_identity(path) for source in sources for path in source.paths}
        if any(not source.paths for source in sources):
            self._inputs.add(_identity(0))
        self._targets: set[str] = set()
        self._files, self._renames = contextlib.ExitStack(), contextlib.ExitStack()

    @property
    def warnings(self) -> list[str]:
        """Everything that went less than right, in reading and in writing."""
        each: list[Source | Sink] = [*self._sources, *self.sinks]
        return [*self.notes, *(warning for one in each for warning in one.warnings)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        if failure[0] is not None:
            with contextlib.suppress(OSError):  # closing a file on a full disk fails again
                self._files.__exit__(*failure)
            self._renames.__exit__(*failure)
            return
        with self._renames, self._files:
            for sink in self.sinks:
                sink.finish()
            if self._strict and self.warnings:
                raise ValueError("--strict: " + "; ".join(self.warnings[:5]))

    def reserve(self, path: Path) -> Path:
        """The temporary file that will become `path`. Files appear in the reverse of this order."""
        if os.path.realpath(path) in self._targets:
            raise ValueError(f"two outputs would both be written to {path}; give each its own file")
        self._targets.add(os.path.realpath(path))
        if path.is_file():
            if _identity(path) in self._inputs:
                if not self._force:
                    raise ValueError(
                        f"the output {path} is also the input; choose another name, or add --force"
                    )
                self.notes.append(f"the input {path} was overwritten by the output")
            self.replaced.append(str(path))
        return self._renames.enter_context(replacing(path))

    def open(self, name: str, layout: Layout, format: str | None = None, encoding: str | None = None) -> Sink:
        """A sink for the file `name`, or "-" for standard output, in `format` or by its suffix.

        `layout.encoding` is used if the format has it, and `encoding` is insisted on.
        """
        name = "-" if name == "/dev/stdout" else name  # which may be a link to a file opened for appending
        shown = "standard output" if name == "-" else name
        try:
            sink = self._open(name, shown, layout, (format or Path(name).suffix[1:]).lower(), encoding)
        except ValueError as error:
            raise ValueError(f"cannot write {shown}: {error}") from None
        self.sinks.append(sink)
        return sink

    def _open(self, name: str, shown: str, layout: Layout, format: str, encoding: str | None) -> Sink:
        path = Path(name)
        pipe = name == "-" or (path.exists() and not path.is_file() and not path.is_dir())
        if name == "-" and sys.stdout.isatty():
            raise ValueError("it is a terminal; pipe it to a program, or name a file")
        if pipe and not format:
            format = "cf32" if layout.complex else "wav" if layout.rate else "f32"
        if kind := bare_type(format):
            kind = _sample_type(kind.name, layout)
            if encoding and _sample_type(encoding, layout) != kind:
                raise ValueError(f"its format, {format}, is already an encoding; leave out --encoding")
            return RawSink(shown, layout, self._pipe(name) if pipe else self._file(self.reserve(path)), kind)
        if format == "npy":
            kind = _sample_type(encoding or ("f32" if layout.single else "f64"), layout)
            if kind.word.kind != "f":
                raise ValueError(".npy files are written as f32 or f64")
            return NpySink(shown, layout, self._file(self._spool(name) if pipe else self.reserve(path)), kind)
        if "." + format in (META, DATA, ARCHIVE):
            inherited = sample_type(layout.encoding)
            usual = inherited.name if inherited and inherited.complex == layout.complex else "f32"
            kind = _sample_type(encoding or usual, layout)
            if pipe:
                raise ValueError(f"SigMF cannot go down a pipe; use --output-format {kind.name}")
            if path.suffix.lower() == ARCHIVE:
                archive = self.reserve(path)
                data = self._files.enter_context(tempfile.TemporaryFile(dir=archive.parent))  # noqa: SIM115
                return SigmfSink(shown, layout, data, kind, archive)
            stem = str(path.with_suffix("")) if path.suffix.lower() in (META, DATA) else name
            meta = self.reserve(Path(stem + META))
            return SigmfSink(stem + META, layout, self._file(self.reserve(Path(stem + DATA))), kind, meta)
        if not audio.container(format):
            raise ValueError(
                "end its name in .wav, .flac, .npy, .sigmf-meta, .cf32, ..., or give --output-format"
            )
        if layout.complex:
            raise ValueError(
                "the output is complex, which audio cannot hold; write .npy, .sigmf-meta or .cf32"
            )
        layout = replace(layout, encoding=audio.subtype(format, encoding, layout.encoding))
        if pipe and format == "wav" and layout.frames is None and layout.encoding in audio.STREAMABLE:
            file = self._pipe(name)
            file.write(audio.endless_wav_header(layout, layout.encoding))
            layout = replace(layout, rate=Fraction(audio.whole_rate(layout)))
            return RawSink(shown, layout, file, _sample_type(audio.STREAMABLE[layout.encoding or ""], layout))
        return audio.AudioSink(
            shown, layout, self._spool(name) if pipe else self.reserve(path), format, self._files
        )

    def _file(self, path: Path) -> IO[bytes]:
        return self._files.enter_context(path.open("wb"))

    def _pipe(self, name: str) -> IO[bytes]:
        return self._files.enter_context(open(1 if name == "-" else name, "wb", closefd=name != "-"))

    def _spool(self, name: str) -> Path:
        """A file for a format that must go back to its header, sent down the pipe once whole."""

        @contextlib.contextmanager
        def spooled() -> Iterator[Path]:
            with tempfile.TemporaryDirectory() as folder:
                yield (path := Path(folder, "output"))
                with (
                    path.open("rb") as file,
                    open(1 if name == "-" else name, "wb", closefd=name != "-") as pipe,
                ):
                    shutil.copyfileobj(file, pipe)

        return self._renames.enter_context(spooled())


def _identity(file: Path | int) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_dev, status.st_ino


def _sample_type(name: str, layout: Layout) -> SampleType:
    """The type called `name`. One that says neither real nor complex follows the data."""
    kind = sample_type(name) if name[:1].lower() not in "fiu" else sample_type("rc"[layout.complex] + name)
    kind = kind or sample_type(name)
    if kind is None:
        raise ValueError(
            f"there is no sample type {name!r}; choose from f32, f64, i8, i16, i32, u8, u16, u32"
        )
    if layout.complex and not kind.complex:
        raise ValueError(f"the output is complex, which {name} cannot hold; use c{kind.name[1:]}")
    return kind
