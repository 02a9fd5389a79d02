"""Check and convert what the caller hands to a stream."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blocks.model import Array
from flow._errors import warn
from flow._ir.net import Wire

_NATIVE: dict[np.dtype[Any], np.dtype[Any]] = {np.dtype(code): np.dtype(code) for code in "fdFD"}


class Port(NamedTuple):
    """An input or output of a stream.

    Attributes
    ----------
    name : str
    rate : Fraction
        Only the ratios between the rates of ports matter.
    width : int or None
        The number of lanes, or None for a scalar wire.
    dtype : dtype
        The type of its samples.
    """

    name: str
    rate: Fraction
    width: int | None
    dtype: np.dtype[Any]


def sample_type(dtype: Any) -> np.dtype[Any]:
    """The stream type that holds samples of `dtype`; integers become float64."""
    given: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
    if given in _NATIVE:
        return _NATIVE[given]
    if given.kind not in "biufc":
        raise TypeError(
            f"samples must be numbers, not {given}; use float32, float64, complex64 or complex128"
        )
    return np.dtype(np.complex128 if given.kind == "c" else np.float32 if given == np.float16 else np.float64)


def sample_types(dtype: DTypeLike | Sequence[DTypeLike], inputs: int) -> tuple[np.dtype[Any], ...]:
    """Return the type of each input's samples, from one `dtype` for all or one for each."""
    kinds: Sequence[Any] = dtype if isinstance(dtype, list | tuple) else [dtype] * inputs
    if len(kinds) != inputs:
        raise ValueError(f"give one dtype, or one for each of the {inputs} inputs")
    return tuple(map(sample_type, kinds))


def ports_of(wires: Mapping[str, Wire], real: type) -> tuple[Port, ...]:
    """Return a port for each named wire of a stream whose real numbers are of the type `real`."""
    return tuple(
        Port(
            name,
            wire.rate,
            wire.shape.width,
            np.result_type(real, np.complex64 if wire.shape.complex else real),
        )
        for name, wire in wires.items()
    )


def sample_shape(port: Port, channels: int | None) -> tuple[int, ...]:
    return tuple(size for size in (port.width, channels) if size is not None)


def as_array(chunk: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(chunk)
    except ValueError:
        raise ValueError(f"the chunk for input '{name}' has rows of different lengths") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"input '{name}' takes an array of numbers, not {chunk!r:.60}")
    return array


def several(result: Any) -> tuple[Array, ...]:
    """What a stream returned, always as a tuple."""
    return result if isinstance(result, tuple) else (result,)


def check_count(chunks: Sequence[object], names: Sequence[str]) -> None:
    if len(chunks) != len(names):
        raise ValueError(
            f"give one array for each input ({', '.join(names)}): {len(names)}, not {len(chunks)}"
        )


def mask_warning(name: str) -> str:
    """What to say of a masked array that is given to this input."""
    return (
        f"the mask on input '{name}' is ignored, so the values under it count as samples; "
        "pass x.filled(np.nan) to see which outputs they reach, or x.filled(0)"
    )


def accept(chunk: ArrayLike, port: Port, channels: int | None) -> Array:
    """The chunk as an array of the right shape, not yet converted; or an error that says why not."""
    array, shape = as_array(chunk, port.name), sample_shape(port, channels)
    if type(chunk) is not np.ndarray and isinstance(chunk, np.ndarray) and np.ma.is_masked(chunk):
        warn(mask_warning(port.name))
    if array.dtype.kind == "c" and port.dtype.kind != "c":
        wanted = np.result_type(port.dtype, np.complex64)
        raise ValueError(f"input '{port.name}' is real but the chunk is complex; compile with np.{wanted}")
    if array.shape == (0,):
        return array.reshape(0, *shape)
    if array.ndim == 0 or array.shape[1:] != shape:
        hint = ""
        if array.ndim == 0:
            hint = "; put a single sample in a list"
        elif array.shape[::-1][1:] == shape:
            hint = "; time is axis 0, so transpose it"
        elif channels is None and array.shape[1:-1] == shape:
            hint = f"; for several channels compile with channels={array.shape[-1]}"
        wanted_shape = ", ".join(["n", *map(str, shape)]) if shape else "n,"
        raise ValueError(
            f"input '{port.name}' takes chunks of shape ({wanted_shape}), not {array.shape}{hint}"
        )
    return array


def constant(value: ArrayLike, port: Port, channels: int | None) -> Array:
    """One sample for an input, from a number or an array that can be spread over its lanes and channels."""
    array, shape = as_array(value, port.name), sample_shape(port, channels)
    if not np.isfinite(array).all():
        raise ValueError(f"the constant for input '{port.name}' must be finite")
    try:
        array = np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"input '{port.name}' takes a number or one sample of shape {shape}, not {array.shape}"
        ) from None
    return np.asarray(accept(array[None], port, channels)[0], port.dtype)


def accept_out(
    out: object, ports: Sequence[Port], shapes: Sequence[tuple[int, ...]], inputs: Sequence[Array]
) -> list[Array]:
    """The parts of the caller's arrays that the outputs will fill."""
    arrays: list[Any] = list(out) if isinstance(out, list | tuple) else [out]
    if len(arrays) != len(ports):
        raise ValueError(f"out= needs one array for each of the {len(ports)} outputs, not {len(arrays)}")
    parts: list[Array] = []
    for array, port, shape in zip(arrays, ports, shapes, strict=True):
        fits = isinstance(array, np.ndarray) and array.dtype == port.dtype and array.ndim == len(shape)
        if not (fits and array.shape[1:] == shape[1:] and len(array) >= shape[0] and array.flags.carray):
            raise ValueError(
                f"out= for '{port.name}' must be a writable, contiguous {port.dtype} array "
                f"of shape {shape} or longer"
            )
        if any(np.may_share_memory(array, other) for other in (*inputs, *parts)):
            raise ValueError(
                f"out= for '{port.name}' overlaps an input or another output; use a separate array"
            )
        parts.append(array if len(array) == shape[0] else array[: shape[0]])
    return parts
