"""The one calling convention of all kernels: ``int64 kernel(step*)``, returning 0 unless it fails.

A step is a run of 64-bit words:

    KERNEL    the kernel's address
    DATA      the address of its coefficients
    SCRATCH   the address of working memory, which all kernels share
    UPCOMING  the address of what is upcoming
    MEMORY    the address of a cell that holds the address of its own memory
    PORTS     two words for each wire that it reads, and then for each that it writes

A wire's first word points at a cell that holds the address of its first new sample, just below which lies
its past. The second points at its clock: the index of that sample (FIRST), how many are new (COUNT), the
ticks until that sample (DUE), and the ticks between samples (SPACING).

What is upcoming is two (start, end) pairs: the caller's memory that the next tile will use. Kernels
may fetch it a little at a time as they compute, which hides the wait for it.

A kernel writes only its new samples. It may read, and ignore, up to `margin` bytes either side.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array
from flow._integers import round_up

KERNEL, DATA, SCRATCH, UPCOMING, MEMORY, PORTS = range(6)
FIRST, COUNT, DUE, SPACING, CLOCK_WORDS = range(5)
ALIGNMENT = 64  # bytes: a cache line, and the widest vector


class Kernel(NamedTuple):
    """Compiled code with its coefficients."""

    address: int
    data: bytes = b""
    scratch: int = 0  # bytes of working memory
    batch: int = 1  # output samples per call at which it is efficient
    about: str = ""  # what the schedule calls it
    margin: int = 2 * ALIGNMENT
    faults: tuple[str, ...] = ()  # what it means when the kernel returns 1, 2, ...
    memory: int = 0  # bytes per channel, kept between calls but cleared when the stream is given a new past
    generated: tuple[object, ...] = ()  # its own and its callees' code from `compile_text`, kept loaded


def record(size: int, words: Mapping[int, int]) -> list[int]:
    """A run of `size` words, given by their names; the others are 0."""
    return [words.get(place, 0) for place in range(size)]


def aligned(size: int) -> int:
    return round_up(size, ALIGNMENT)


def pack(fields: Sequence[str], **values: int | Array) -> bytes:
    """Lay out kernel data: a word per field, holding an int or the offset of an aligned array."""
    words = np.zeros(aligned(8 * len(fields)) // 8, np.int64)
    pieces: list[Any] = [words]
    offset = words.nbytes
    for place, field in enumerate(fields):
        value = values.get(field, 0)
        if isinstance(value, np.ndarray):
            words[place], size = offset, aligned(value.nbytes)
            pieces += [np.ascontiguousarray(value), bytes(size - value.nbytes)]
            offset += size
        else:
            words[place] = value
    return b"".join(pieces)
