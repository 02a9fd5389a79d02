"""What native code assumes of CPython's and NumPy's objects, and the check that it holds here."""

from __future__ import annotations

import ctypes
import importlib.machinery
import struct
import sys
from collections.abc import Sequence

import numpy as np

# Words of NumPy's PyArrayObject. A free-threaded or debugging CPython has a longer header before them.
TYPE, DATA, RANK, SHAPE, DESCR, FLAGS = (object.__basicsize__ // 8 + k for k in (-1, 0, 1, 2, 5, 6))
CONTIGUOUS, WRITEABLE = 0x1, 0x400
# Places in NumPy's table of functions, which hold for one major version of its binary interface.
_VERSION, _ARRAY_TYPE, _NEW_FROM_DESCR, _SET_BASE_OBJECT = 0, 2, 94, 282
_MAJOR = 2


def interface() -> str:
    """A name that differs between processes whose objects may be laid out differently."""
    builds = importlib.machinery.EXTENSION_SUFFIXES[:1]  # such as .cpython-314t-x86_64-linux-gnu.so
    return f"{sys.implementation.cache_tag} {builds} {object.__basicsize__} {np.__version__}"


def functions(names: Sequence[str]) -> list[int] | None:
    """The addresses of these functions of CPython, and of NumPy's two that make an array and set its base.

    It is None unless all of them are there, and arrays are laid out as this module says.
    """
    try:
        from numpy._core._multiarray_umath import _ARRAY_API  # type: ignore[import-not-found,unused-ignore]

        opened = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_int64), ctypes.py_object, ctypes.c_char_p)
        table = opened(("PyCapsule_GetPointer", ctypes.pythonapi))(_ARRAY_API, None)
        found = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value or 0 for name in names]
    except (ImportError, AttributeError, ValueError):
        return None
    if (
        table[_ARRAY_TYPE] != id(np.ndarray)
        or ctypes.PYFUNCTYPE(ctypes.c_uint)(table[_VERSION])() >> 24 != _MAJOR
    ):
        return None
    plain = np.zeros((2, 3, 5), np.float32)
    # Each flag is off in one of these.
    probes: list[np.ndarray] = [plain, plain[1, :, ::2], np.frombuffer(bytes(112), np.complex128)]
    if not all(map(_as_assumed, probes)):
        return None
    return [*found, table[_NEW_FROM_DESCR], table[_SET_BASE_OBJECT]]


def _as_assumed(array: np.ndarray) -> bool:
    """Whether reading the array as native code does gives what NumPy says of it."""
    memory = ctypes.string_at(id(array), np.ndarray.__basicsize__)
    if 8 * max(TYPE, DATA, RANK, SHAPE, DESCR, FLAGS) + 8 > len(memory):
        return False
    kind, data, shape, descr = (struct.unpack_from("P", memory, 8 * k)[0] for k in (TYPE, DATA, SHAPE, DESCR))
    rank, flags = (struct.unpack_from("i", memory, 8 * k)[0] for k in (RANK, FLAGS))
    return (
        (kind, data, rank, descr) == (id(np.ndarray), array.ctypes.data, array.ndim, id(array.dtype))
        and (bool(flags & CONTIGUOUS), bool(flags & WRITEABLE))
        == (array.flags.c_contiguous, array.flags.writeable)
        # The one pointer that is followed, once everything round it is known to be in its place.
        and shape > 1 << 16
        and tuple((ctypes.c_int64 * rank).from_address(shape)) == array.shape
    )
