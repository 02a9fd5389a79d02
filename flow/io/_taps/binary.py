"""Taps in .npz archives, audio files and bare binary."""

from __future__ import annotations

import io
import math
import re
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np

from blocks.model import MAX_SIZE, Array
from flow._errors import warn
from flow.io._binary import npy_header, read_npy, reading
from flow.io._recordings.reading import open_recording
from flow.io._taps.variables import Variables

MAX_UNPACKED = 1 << 28

_AUDIO = re.compile(rb"(?s)(?:RIF[FX]|RF64|BW64)....WAVE|riff\x2e\x91|FORM....AIF[FC]|fLaC[\0\x80]|caff\0")


def read_npz(data: bytes, variable: str | None) -> Variables:
    """The arrays of a .npz file."""
    with reading(".npz"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    found: Variables = {}
    room = MAX_UNPACKED
    for member in sorted(archive.namelist()[:1000], key=lambda member: member != f"{variable}.npy"):
        name = member.removesuffix(".npy")
        try:
            with reading(".npz"), archive.open(member) as file:
                (shape, _, dtype), start = npy_header(file), file.tell()
        except ValueError:
            if variable is None and name == member:
                raise ValueError("it is a zip archive of more than arrays of numbers; unpack it") from None
            if variable is None and not _holds_text(archive, member):
                found[name] = ValueError(f"'{name}' is not a sound array of numbers")
            continue
        size = start + math.prod(shape) * dtype.itemsize
        if math.prod(shape) > MAX_SIZE or size > room:
            found[name] = ValueError(f"'{name}' has more than {MAX_SIZE:,} values, which is the limit")
            continue
        room -= size
        with reading(".npz"), archive.open(member) as file:
            found[name] = read_npy(file.read(size + 1))
    return found


def _holds_text(archive: zipfile.ZipFile, member: str) -> bool:
    with reading(".npz"), archive.open(member) as file:
        return bool(re.search(rb"'descr': '[<>|][US]", file.read(128)))


def is_audio(data: bytes) -> bool:
    """Whether the file starts as a lossless audio file does."""
    return bool(_AUDIO.match(data))


def read_audio(data: bytes) -> Array:
    """An impulse response with a column for each channel. Full scale is 1."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder, "it")).write_bytes(data)
        try:
            with open_recording(path, iq=False, single=False) as reader:
                channels = reader.layout.columns
                samples = reader.read(MAX_SIZE // channels + 1).reshape(-1, channels)
        except ValueError as error:
            raise ValueError(str(error).removeprefix(f"cannot read {path}: ")) from None
    faults = [warning.removeprefix(f"{path} ") for warning in reader.warnings]
    if reader._damaged:  # a filter that has lost its end, or gained one, is another filter
        raise ValueError(f"it {faults[-1].partition(';')[0]}; export it again")
    for fault in faults:
        warn(f"the impulse response {fault}")
    return samples


def is_text(data: bytes) -> bool:
    """Whether the file has digits and no control characters, in any of the usual encodings."""
    texts = (data[:4096].decode(encoding, "replace") for encoding in ("utf-8", "utf-16-le", "utf-16-be"))
    return any(
        re.search("[0-9]", text)
        and not re.search("[\0-\x08\x0e-\x19]", text)
        and len(re.findall("[\t-~]", text)) > 0.8 * len(text)
        for text in texts
    )


def read_singles(data: bytes) -> Array:
    """Bare little-endian 32-bit floats, as miniDSP loads them. Only their sizes can bear that out."""
    singles = np.frombuffer(data, "<f4", len(data) // 4)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(singles[singles != 0])
        likely = len(data) % 4 == 0 and len(sizes) and 1e-6 < sizes.max() < 1e3
        if likely and len(data) % 8 == 0:
            # Half of a 64-bit float looks like a 32-bit one near 1. The other half is zero or noise.
            upper, lower = (np.abs(half[half != 0]) for half in (singles[1::2], singles[::2]))
            if len(lower):
                likely = not len(upper) or np.median(upper) < 0.13 or lower.min() > 1e-9
            else:  # a delay by an odd number of taps; as 64-bit floats it would be 42 dB down
                likely = np.abs(np.frombuffer(data, "<f8")).sum() < 0.1
    if not likely:
        raise ValueError(
            "a .bin file must hold little-endian 32-bit floats, and this does not seem to; "
            "read it with numpy.fromfile and save it as .npy"
        )
    return singles
