"""SigMF recordings: a .sigmf-meta and .sigmf-data pair, or both in a .sigmf archive."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import tarfile
import time
from contextlib import ExitStack
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from bandflow._recordings.base import Layout, Source
from bandflow._recordings.raw import RawSink, RawSource, SampleType, raw_layout, sample_type
from flow._files import read_bytes
from flow._storage.documents import MAX_FILE_BYTES, field, parse_json

META, DATA, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_CODE_PAGE = "cp1252"  # any will do: only descriptions, which are not used, go beyond ASCII


class _Checked(RawSource):
    """Compares the data with its checksum as it goes by; nothing else shows that it is whole."""

    def expect(self, digest: str | None) -> None:
        self._digest, self._hash = digest, hashlib.sha512()

    def _bytes(self, count: int) -> bytes:
        data = super()._bytes(count)
        if self._digest:
            self._hash.update(data)
        return data

    def _finish(self) -> None:
        super()._finish()
        if self._digest and self._hash.hexdigest() != self._digest.lower():
            self._truncated("its data does not match its core:sha512")


def sigmf_source(path: Path, stack: ExitStack) -> Source:
    """The recording that `path` is part of."""
    if path.suffix.lower() == ARCHIVE:
        paths, file = [path], stack.enter_context(path.open("rb"))
        meta, size = _unpack(file)
    else:
        meta = parse_json(read_bytes(path.with_suffix(META), MAX_FILE_BYTES), _CODE_PAGE)
        dataset = field(field(meta, "global", dict), "core:dataset", str, path.stem + DATA)
        if Path(dataset).name != dataset:
            raise ValueError(f"its core:dataset must be a file beside it, not {dataset!r:.80}")
        paths = [path.with_suffix(META), path.with_name(dataset)]
        file = stack.enter_context(paths[1].open("rb"))
        size = os.fstat(file.fileno()).st_size
    about, captures = field(meta, "global", dict), field(meta, "captures", list, []) or [{}]
    kind = sample_type(field(about, "core:datatype", str))
    if kind is None:
        raise ValueError(
            f"its core:datatype, {about['core:datatype']!r:.40}, is not a SigMF type such as cf32_le"
        )
    rate, channels = field(about, "core:sample_rate", float, None), field(about, "core:num_channels", int, 1)
    head, *others = (field(capture, "core:header_bytes", int, 0) for capture in captures)
    tail = field(about, "core:trailing_bytes", int, 0)
    if any(others):
        raise ValueError("it has headers between its captures; convert it to a conforming SigMF dataset")
    if (
        (rate is not None and not 0 < rate < math.inf)
        or channels < 1
        or min(head, tail, size - head - tail) < 0
    ):
        raise ValueError("its core:sample_rate, num_channels, header_bytes or trailing_bytes is out of range")
    tunings = {field(capture, "core:frequency", float, None) for capture in captures}
    frequency = tunings.pop() if len(tunings) == 1 else None
    layout = replace(
        raw_layout(kind, channels),
        rate=None if rate is None else Fraction(repr(rate)),
        frequency=frequency if frequency is not None and math.isfinite(frequency) else None,
    )
    file.seek(head, os.SEEK_CUR)
    source = _Checked(str(path), layout, file, kind, size - head - tail)
    source.expect(None if head or tail else field(about, "core:sha512", str, None))
    source.paths = paths
    return source


def _unpack(file: IO[bytes]) -> tuple[dict[str, Any], int]:
    """An archive's metadata and the size of its data, at which `file` is left. Nothing is extracted."""
    try:
        with tarfile.open(fileobj=file, mode="r:") as archive:
            members = [member for member in archive if member.isreg()]
    except tarfile.TarError as error:
        raise ValueError(f"it is truncated, or not an uncompressed SigMF archive ({error})") from None
    metas, datas = ([member for member in members if member.name.endswith(end)] for end in (META, DATA))
    if len(metas) != 1 or len(datas) != 1 or metas[0].size > MAX_FILE_BYTES:
        raise ValueError(f"it holds {len(datas)} recordings; unpack it with tar and name one {META} file")
    file.seek(metas[0].offset_data)
    meta = parse_json(file.read(metas[0].size), _CODE_PAGE)
    file.seek(datas[0].offset_data)
    return meta, datas[0].size


class SigmfSink(RawSink):
    """Writes the data to `file`, and at the end the metadata, or the whole archive, to `other`."""

    def __init__(self, name: str, layout: Layout, file: IO[bytes], kind: SampleType, other: Path) -> None:
        super().__init__(name, layout, file, kind)
        self._other, self._hash = other, hashlib.sha512()

    def _bytes(self, data: memoryview) -> None:
        super()._bytes(data)
        self._hash.update(data)

    def finish(self) -> None:
        about: dict[str, Any] = {"core:datatype": self._kind.name, "core:version": "1.2.0"}
        about |= {"core:num_channels": self.layout.columns, "core:recorder": "bandflow"}
        about["core:sha512"] = self._hash.hexdigest()
        if self.layout.rate is not None:
            about["core:sample_rate"] = float(self.layout.rate)
        capture: dict[str, Any] = {"core:sample_start": 0}
        if self.layout.frequency is not None:
            capture["core:frequency"] = self.layout.frequency
        meta = (
            json.dumps({"global": about, "captures": [capture], "annotations": []}, indent=2).encode() + b"\n"
        )
        if self._other.suffix == META:
            self._other.write_bytes(meta)
            return
        stem = Path(self.name).stem
        with tarfile.open(self._other, "w", format=tarfile.PAX_FORMAT) as archive:
            for suffix, file in (META, io.BytesIO(meta)), (DATA, self._file):
                member = tarfile.TarInfo(f"{stem}/{stem}{suffix}")
                member.size, member.mtime = file.seek(0, os.SEEK_END), int(time.time())
                file.seek(0)
                archive.addfile(member, file)
