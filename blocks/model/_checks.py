"""Parameter checks shared by the blocks. Each error names the parameter and the cure."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blocks.model._symbol_text import written
from blocks.model._symbols import exactly, is_expression
from blocks.model._tracing import Traced, as_array

Array = NDArray[Any]
"""The type of a NumPy array, for annotations."""

MAX_SIZE = 1 << 22
"""Largest rate factor, frame size or wire width."""

MAX_DELAY = 1 << 30
"""Longest delay, in samples."""


def whole(value: object, what: str, low: int = 1, high: int = MAX_SIZE) -> int:
    """Return `value` as an int in `low..high`.

    Parameters
    ----------
    value : number
    what : str
        What an error calls it.
    low, high : int
        The least and the greatest value allowed.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{what} must be a whole number, not {value!r}")
    if value < low or (value <= high and value % 1 != 0) or value != value:
        raise ValueError(f"{what} must be a whole number of at least {low}, not {value}")
    if not value <= high:
        raise ValueError(f"{what} is {value!s:.30}, above the limit of {high:,}")
    return int(float(value))


def coefficients(
    values: ArrayLike, what: str, dimensions: tuple[int, ...], *, real: bool = False, finite: bool = True
) -> Array:
    """Return a private, read-only float64 or complex128 copy of finite `values`.

    Parameters
    ----------
    values : array_like
    what : str
        What an error calls it.
    dimensions : tuple of int
        The numbers of axes that it may have.
    real : bool
        True refuses complex values.
    finite : bool
        False lets infinities and NaN pass.
    """
    try:
        array: Array = as_array(values)
        if array.dtype.kind not in "biufcO" or values is None:
            raise TypeError
        kind, traced = complex if array.dtype.kind == "c" else float, isinstance(array, Traced)
        array = array.astype(kind) if traced else np.array(array, dtype=kind, order="C")
    except (TypeError, ValueError, OverflowError):
        if any(is_expression(x) and x.free_symbols for x in _entries(values)):
            raise ValueError(
                f"{what} must be numbers; symbols go only into blocks, as in FIR([1, a])"
            ) from None
        raise ValueError(f"{what} must be numbers, in rows of equal length; got {values!r:.60}") from None
    if array.size == 0:
        raise ValueError(f"{what} must not be empty; give at least one value")
    if array.ndim not in dimensions:
        allowed = " or ".join(map(str, dimensions))
        raise ValueError(f"{what} must have {allowed} dimensions, not shape {array.shape}")
    if finite and not traced and not np.isfinite(array).all():
        index = int(np.flatnonzero(~np.isfinite(array))[0])
        raise ValueError(f"{what} must be finite, but value {index} is {array.flat[index]}")
    if real and array.dtype.kind == "c":
        raise ValueError(f"{what} must be real")
    if not traced:
        array.flags.writeable = False
    return array


def _entries(values: Any) -> list[Any]:
    """Return what a list or an array holds at any depth, even if its rows differ in length."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return [x for row in values for x in _entries(row)] if isinstance(values, list | tuple) else [values]


def sample_rate(fs: float, what: str) -> float:
    """Return `fs` as a positive float.

    Parameters
    ----------
    fs : float
    what : str
        What an error calls the owner of the rate.
    """
    if not isinstance(fs, numbers.Real) or not 0 < float(fs) < np.inf:
        raise ValueError(f"{what} fs must be a positive number, not {fs!r}")
    return float(fs)


def common_lanes(what: str, *counts: int | None) -> int | None:
    """The one lane count among `counts`; None stands for a value shared by all lanes.

    Parameters
    ----------
    what : str
        What an error calls the things that have these lanes.
    *counts : int or None
        A count of 1 goes with any other.
    """
    distinct = sorted({count for count in counts if count is not None})
    if len(distinct) > 1 and distinct[0] == 1:
        del distinct[0]
    if len(distinct) > 1:
        raise ValueError(f"{what} have {' and '.join(map(str, distinct))} lanes; make them equal, or scalar")
    return distinct[0] if distinct else None


def lanes_of(array: Array, shared: int = 0) -> int | None:
    """The lane count of coefficients that have `shared` dimensions when all lanes share them.

    Parameters
    ----------
    array : array
        The coefficients. With one axis more than `shared`, the first axis is lanes.
    shared : int
        0 for a number and 1 for taps.
    """
    return len(array) if array.ndim > shared else None


def short(value: complex | Array) -> str:
    """A number as a diagram shows it.

    Parameters
    ----------
    value : number
        It keeps four digits, or three in each part if it is complex. A SymPy expression is written out.
    """
    if np.asarray(value).dtype.kind == "O" and is_expression(np.asarray(value).item()):
        return written(exactly(value).item())
    number = complex(value)
    text = f"{number.real:.4g}" if number.imag == 0 else f"{number:.3g}".removeprefix("0+").strip("()")
    return text.replace("-", "−")
