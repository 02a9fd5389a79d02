"""The numeric arrays of a MAT-file, with those inside its structs and cells.

Level 5, which MATLAB's -v6 and -v7 write, is parsed here: SciPy's reader takes type codes on trust, so one
damaged byte can crash the interpreter.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from blocks.model import Array
from flow.io._binary import reading
from flow.io._taps.binary import MAX_UNPACKED
from flow.io._taps.variables import MAX_DEPTH, OPAQUE, Variables

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _TEXT, _NEW_OBJECT = 1, 2, 4, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_MAX_ARRAYS = 100_000
_HDF5_VERSION = b"\0\2IM", b"\2\0MI"  # in either byte order; some writers call such a file 7.0

_Named = Iterator[tuple[str, Array]]


def is_mat(data: bytes, suffix: str) -> bool:
    """Level 4 files have no signature, and `save -ascii` also writes text to .mat files."""
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return True
    return suffix == ".mat" and b"\0\0" in data[:4]


def read(data: bytes) -> Variables:
    """The arrays by the names that MATLAB would use: "h", "design.h", "bank{2}", "stages(2).h"."""
    if data.startswith(b"MATLAB 7.3") or (data[124:128] in _HDF5_VERSION and data.startswith(b"MATLAB")):
        try:
            import h5py
        except ImportError:
            raise ValueError(
                "a version 7.3 MAT-file needs h5py: pip install 'bandflow[hdf5]', or save it with '-v7'"
            ) from None
        with reading("MATLAB 7.3"), h5py.File(io.BytesIO(data)) as file:
            return dict(_Hdf5().members(file, "", 0))
    with reading("MATLAB"):
        if data.startswith(b"MATLAB"):
            return dict(_level_5(data))
        from scipy.io import loadmat  # level 4, which it reads in plain Python

        arrays = {k: x if isinstance(x, np.ndarray) else OPAQUE for k, x in loadmat(io.BytesIO(data)).items()}
        return {name: x for name, x in arrays.items() if x.dtype.kind in "iufc"}


class _Hdf5:
    """A walk through a version 7.3 file, which never leaves the file and ends even if its links loop."""

    def __init__(self) -> None:
        self.room, self.visits = MAX_UNPACKED, 0

    def members(self, group: Any, prefix: str, depth: int) -> _Named:
        import h5py

        for name in group:
            if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
                yield from self.arrays(group[name], prefix, name, depth + 1)

    def arrays(self, item: Any, prefix: str, name: str, depth: int) -> _Named:
        self.visits += 1
        if depth > MAX_DEPTH or self.visits > _MAX_ARRAYS:
            raise ValueError("its structs and cells are too many or too deep")
        kind = np.asarray(item.attrs.get("MATLAB_class", ""), "S").item().decode()
        if kind in ("char", "logical") or item.attrs.get("MATLAB_empty"):
            return
        if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
            yield prefix + name, OPAQUE
        elif not hasattr(item, "dtype"):
            yield from self.members(item, f"{prefix}{name}.", depth)
        elif item.external or item.is_virtual or item.nbytes > self.room:
            yield prefix + name, OPAQUE
        else:
            self.room -= item.nbytes
            values = np.asarray(item[()])  # MATLAB's axes, in reverse
            if values.dtype.kind == "O":  # a cell, or one field of an array of structs
                for k, link in enumerate(values.flat, 1):
                    place = (prefix, f"{name}{{{k}}}") if kind == "cell" else (f"{prefix[:-1]}({k}).", name)
                    yield from self.arrays(item.file[link], *place, depth + 1)
            elif values.dtype.names == ("real", "imag"):
                yield prefix + name, (values["real"] + 1j * values["imag"]).T
            elif values.dtype.kind in "iufc":
                yield prefix + name, values.T


def _level_5(data: bytes) -> _Named:
    order, room = "<" if data[126:128] == b"IM" else ">", MAX_UNPACKED
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB")
            if not unpacker.eof:
                raise ValueError("a variable is cut short")
            kind, body = next(_elements(memoryview(unpacked), order))
        if kind == _MATRIX:
            yield from _arrays(body, order, "", 0)


def _arrays(body: memoryview, order: str, name: str, depth: int) -> _Named:
    """The arrays in one matrix element. Only those at the top carry their own names."""
    if not body:
        return
    parts = _elements(body, order)
    (flags,) = struct.unpack_from(order + "I", next(parts)[1])
    kind = flags & 0xFF
    if kind == _TEXT or flags & _LOGICAL:
        return
    shape = [] if kind == _NEW_OBJECT else _numbers(*next(parts), order).tolist()
    own_name = str(next(parts)[1], "utf-8", "replace")
    if not (name := name or own_name):  # MATLAB keeps its own data on objects in a nameless array
        return
    if kind in _NUMERIC_CLASSES:
        values = _numbers(*next(parts), order).reshape(shape, order="F")
        if flags & _COMPLEX:
            values = values.astype(complex)
            values.imag = _numbers(*next(parts), order).reshape(shape, order="F")
        yield name, values
    elif kind == _CELL and depth < MAX_DEPTH:
        for k, (_, part) in enumerate(parts, 1):
            yield from _arrays(part, order, f"{name}{{{k}}}", depth + 1)
    elif kind == _STRUCT and depth < MAX_DEPTH:
        width, names = int(_numbers(*next(parts), order)[0]), bytes(next(parts)[1])
        fields = [names[k : k + width].partition(b"\0")[0] for k in range(0, len(names), width or 1)]
        for k, (_, part) in enumerate(parts):
            element, field = divmod(k, len(fields))
            path = name if math.prod(shape) == 1 else f"{name}({element + 1})"
            yield from _arrays(part, order, f"{path}.{fields[field].decode(errors='replace')}", depth + 1)
    else:
        yield name, OPAQUE


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and contents of each tagged element in turn."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share the eight with their tag
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
        elif not kind or at + 8 + size > len(data):
            raise ValueError("a variable is cut short")
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + -size % 8 * (kind != _COMPRESSED)


def _numbers(kind: int, body: memoryview, order: str) -> Array:
    if kind not in _TYPES:
        raise ValueError(f"{kind} is not a type of number")
    return np.frombuffer(body, order + _TYPES[kind])
