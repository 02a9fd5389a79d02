"""Arrays as JSON, bit for bit."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np

from blocks.model import Array
from flow._errors import GraphError
from flow._storage.documents import field

_TYPES = ("bool", "uint8", "int32", "int64", "float32", "float64", "complex64", "complex128")
_MOST_LISTED = 1024  # values that are written as decimals
_MOST_AXES, _LONGEST_AXIS = 8, 1 << 40


def encode_array(array: Array) -> dict[str, Any]:
    """Write a short finite array as decimals, which Python prints exactly, and any other as its bytes."""
    if array.dtype.name not in _TYPES:
        raise GraphError(f"arrays of {array.dtype} cannot be saved")
    record: dict[str, Any] = {"dtype": array.dtype.name, "shape": list(array.shape)}
    flat = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
    if flat.size <= _MOST_LISTED and np.isfinite(flat).all():
        return record | {"values": flat.view(flat.real.dtype).tolist()}
    return record | {"base64": base64.b64encode(flat.tobytes()).decode("ascii")}


def decode_array(record: object) -> Array:
    """The inverse of `encode_array`: a new, writable array. It is never larger than its data."""
    name, shape = field(record, "dtype", str), field(record, "shape", list)
    if name not in _TYPES:
        raise GraphError(f"an array's dtype must be one of {', '.join(_TYPES)}, not {name!r:.60}")
    if len(shape) > _MOST_AXES or not all(type(n) is int and 0 <= n < _LONGEST_AXIS for n in shape):
        raise GraphError(f"{shape!r:.60} is not the shape of an array")
    dtype, text = np.dtype(name), field(record, "base64", str, None)
    try:
        if text is None:
            flat = _listed(field(record, "values", list), dtype)
        else:
            flat = np.frombuffer(base64.b64decode(text, validate=True), dtype.newbyteorder("<")).astype(dtype)
        if flat.size != math.prod(shape):
            raise ValueError(f"its shape is {shape} but it has {flat.size} values")
        return flat.reshape(shape)
    except (ValueError, ArithmeticError) as error:
        raise GraphError(f"an array is damaged: {error}") from None


def _listed(values: list[Any], dtype: np.dtype[Any]) -> Array:
    """The array of a list of decimals, in which a complex value is its real and then its imaginary part."""
    allowed = (bool,) if dtype.kind == "b" else (int,) if dtype.kind in "iu" else (int, float)
    for value in values:
        if type(value) not in allowed:
            raise ValueError(f"{value!r:.60} is not a {dtype} value")
    if dtype.kind == "c" and len(values) % 2:
        raise ValueError("complex values come in pairs, real then imaginary")
    with np.errstate(over="raise"):
        return np.array(values, np.empty(0, dtype).real.dtype).view(dtype)
