"""Make the arrays that a stream's outputs go into, or refuse if they cannot fit in memory."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys

import numpy as np

from blocks.model import Array
from flow._backend.native.runtime.entry import LARGE_OUTPUT
from flow._errors import GraphError
from flow._run.chunks import Port

_HUGE_PAGE = 2 << 20  # bytes


def new_output(port: Port, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape) * port.dtype.itemsize
    # Some systems grant any request, and end the process once it uses too much.
    if size <= _physical_memory():
        with contextlib.suppress(MemoryError):
            if size >= LARGE_OUTPUT and sys.platform == "linux":
                return _on_huge_pages(size).view(port.dtype).reshape(shape)
            return np.empty(shape, port.dtype)
    raise GraphError(
        f"there is not enough memory for the {shape[0]:,} samples ({size / 2**30:,.1f} GiB) that "
        f"output '{port.name}' would give; take them in several shorter calls of a stream"
    )


def _on_huge_pages(size: int) -> Array:
    """Return new bytes that start on a huge page and end inside one.

    NumPy asks for huge pages, but the ragged ends of an array get small ones, each with a fault of its own.
    """
    raw = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    return raw[-raw.ctypes.data % _HUGE_PAGE :][:size]


@functools.cache
def _physical_memory() -> int:
    """The bytes of memory in this machine, or all that can be addressed if the system does not say."""
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
        return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else sys.maxsize
    except (AttributeError, ValueError, OSError):
        return sys.maxsize
