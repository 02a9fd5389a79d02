"""Check the arrays and the axis that a record comes with."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, whole

_STREAM_TYPES = frozenset(map(np.dtype, [np.float32, np.float64, np.complex64, np.complex128]))


class Records(Protocol):
    """What does the work of `Bank.analyze` and `Bank.synthesize`, for a mode that has been checked."""

    def analyze(self, given: Any, mode: str, axis: int) -> Any: ...

    def synthesize(self, channels: Any, length: int, mode: str, axis: int) -> Array: ...


def samples(given: ArrayLike, what: str) -> Array:
    """Return an array of at least one axis, in one of the four types that streams work in."""
    x = np.asarray(given)
    if x.dtype in _STREAM_TYPES and x.ndim:
        return x
    if x.dtype.kind not in "biufc" or not x.ndim:
        raise ValueError(f"{what} must be an array of numbers, not {given!r:.60}")
    if x.dtype.kind == "c":
        return x.astype(np.complex64 if x.itemsize == 8 else complex)
    return x.astype(np.float32 if x.dtype.kind == "f" and x.itemsize <= 4 else float)


def checked_axis(axis: int, x: Array) -> int:
    """Return `axis` if the array has it."""
    if type(axis) is int and -x.ndim <= axis < x.ndim:
        return axis
    return whole(axis, f"axis, for an array of shape {x.shape},", -x.ndim, x.ndim - 1)


def listed(channels: Any, names: Sequence[str]) -> list[Array]:
    """Return the array that is given for each of these outputs of an analysis. A single one may come bare."""
    is_list = isinstance(channels, (list, tuple))
    if len(names) == 1 and not (is_list and len(channels) == 1):
        channels, is_list = [channels], True
    if not is_list or len(channels) != len(names):
        got = len(channels) if is_list else f"a {type(channels).__name__}"
        raise ValueError(f"channels must list {len(names)} arrays, for {', '.join(names)}; got {got}")
    return [samples(x, "each channel") for x in channels]


def wrong_length(name: str, found: int, wanted: int, length: int, mode: str) -> ValueError:
    """Return the error for a channel that cannot have come from the record that is asked for."""
    return ValueError(
        f"channel '{name}' has {found} samples, but a record of {length} gives {wanted} in mode {mode!r}; "
        "pass the length, mode and axis that were analyzed"
    )
