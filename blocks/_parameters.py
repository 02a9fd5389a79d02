"""Listing, comparing and showing the parameters of blocks."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable

import numpy as np


@functools.cache
def parameter_names(constructor: Callable[..., None]) -> dict[str, object]:
    """Return the default of each argument of a constructor, but for the name."""
    parameters = inspect.signature(constructor).parameters
    return {key: value.default for key, value in parameters.items() if key not in ("self", "name")}


def frozen(value: object) -> object:
    """Return a parameter in a form that can be compared and hashed."""
    if isinstance(value, np.ndarray):
        return (
            value.shape,
            value.dtype.kind,
            tuple(value.flat) if value.dtype.kind == "O" else value.tobytes(),
        )
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    return repr(value) if isinstance(value, slice | dict | set) else value


def brief(value: object) -> str:
    """Return a parameter as a block's `repr` shows it."""
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 8 else f"<{'×'.join(map(str, value.shape))} values>"
    return str(getattr(value, "__name__", repr(value)))
