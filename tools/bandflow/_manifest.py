"""The manifest of a set of band files. Its format is in docs/files.md."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from bandflow._recordings import Layout
from flow._storage import check_version, field, read_json

NAME, FORMAT, VERSION = "manifest.json", "bandflow bands", 1


class Group(NamedTuple):
    """One output of the analysis, as a file per lane."""

    name: str
    rate: Fraction  # over the source's
    frames: int
    complex: bool
    files: list[str]


@dataclass(frozen=True)
class Manifest:
    """All that `merge` needs: the round trip gives `gain` times the source, `delay` frames late."""

    bank: str
    source: Layout
    delay: int | None
    gain: complex
    exact: bool
    synthesis: str | None
    groups: list[Group]
    centers: list[float] | None = None

    def document(self) -> dict[str, Any]:
        """The manifest as JSON data."""
        source = self.source
        return {
            "format": FORMAT,
            "version": VERSION,
            "bank": self.bank,
            "source": {
                "frames": source.frames,
                "shape": list(source.shape),
                "complex": source.complex,
                "single": source.single,
                "rate": source.rate and str(source.rate),
                "encoding": source.encoding,
                "frequency": source.frequency,
            },
            "delay": self.delay,
            "gain": [self.gain.real, self.gain.imag],
            "exact": self.exact,
            "synthesis": self.synthesis,
            "centers": self.centers,
            "outputs": [group._asdict() | {"rate": str(group.rate)} for group in self.groups],
        }


def read_manifest(path: Path) -> Manifest:
    """The manifest in this file, checked."""
    document = read_json(path, 1 << 24)
    try:
        check_version(document, FORMAT, VERSION)
        source, gain = field(document, "source", dict), field(document, "gain", list)
        shape = field(source, "shape", list)
        if len(shape) > 8 or not all(type(size) is int and size > 0 for size in shape):
            raise ValueError(f"{shape!r:.60} is not the shape of a frame")
        if (
            len(gain) != 2
            or not all(type(x) in (int, float) and abs(x) < 1e300 for x in gain)
            or not any(gain)
        ):
            raise ValueError("'gain' must be [real part, imaginary part], and not zero")
        frequency = field(source, "frequency", float, None)
        if frequency is not None and not math.isfinite(frequency):
            raise ValueError("'frequency' must be finite")
        layout = Layout(
            tuple(shape),
            field(source, "complex", bool),
            field(source, "single", bool),
            None if source.get("rate") is None else _rate(source),
            _count(source, "frames"),
            field(source, "encoding", str, None),
            frequency,
        )
        synthesis = field(document, "synthesis", str, None)
        return Manifest(
            field(document, "bank", str),
            layout,
            None if document.get("delay") is None else _count(document, "delay"),
            complex(*gain),
            field(document, "exact", bool),
            synthesis and _file_name(synthesis),
            [_group(record) for record in field(document, "outputs", list)],
            field(document, "centers", list, None),
        )
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _group(record: object) -> Group:
    files = [_file_name(name) for name in field(record, "files", list)]
    if not files:
        raise ValueError("an output has no files")
    return Group(
        field(record, "name", str),
        _rate(record),
        _count(record, "frames"),
        field(record, "complex", bool),
        files,
    )


def _count(record: object, key: str) -> int:
    count: int = field(record, key, int)
    if not 0 <= count < 1 << 62:
        raise ValueError(f"'{key}' is out of range")
    return count


def _rate(record: object) -> Fraction:
    text = field(record, "rate", str)
    if not re.fullmatch(r"[1-9][0-9]{0,40}(/[1-9][0-9]{0,40})?", text):
        raise ValueError(f"a rate is a positive fraction such as '1/8', not {text!r:.60}")
    return Fraction(text)


def _file_name(name: object) -> str:
    """Only files beside the manifest may be named."""
    if not isinstance(name, str) or not re.fullmatch(r"[^./\\:\0][^/\\:\0]*", name):
        raise ValueError(f"{name!r:.60} is not the name of a file beside the manifest")
    return name
