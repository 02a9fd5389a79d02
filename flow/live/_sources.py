"""Recordings and arrays as sound to play, with full scale at ±1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._errors import warn
from flow.io import Reader

_USUAL_WORDS = (16, 24, 32, 64)  # bits


class Source(NamedTuple):
    """`read(count)` gives the next frames, and fewer only at the end. `fs` is None if it is not known."""

    read: Callable[[int], Array]
    channels: int
    fs: float | None


def source_of(sound: Reader | Array) -> Source:
    """Prepare a recording or an array for playing."""
    if not isinstance(sound, Reader):
        return _from_array(np.asarray(sound))
    if sound.layout.complex:
        raise ValueError(f"{sound.name} is complex; demodulate it with 'bandflow run' and play the result")
    fs, word = float(sound.layout.rate) if sound.layout.rate else None, sound._unscaled
    if word is None:
        return Source(sound.read, sound.layout.columns, fs)
    if word.itemsize == 8:  # its full scale can be told only from all of its samples
        samples = sound.read()
        return _from_array(samples / _full_scale_of_wide(samples))._replace(fs=fs)
    return Source(lambda count: _scaled(sound.read(count), word), sound.layout.columns, fs)


def _from_array(samples: Array) -> Source:
    if samples.dtype.kind not in "iuf" or not samples.ndim:
        raise TypeError("the source must be a path, a Reader, or an array of real samples with time first")
    if samples.dtype.kind != "f" and samples.itemsize == 8:
        samples = samples / _full_scale_of_wide(samples)
    position = 0

    def read(count: int) -> Array:
        nonlocal position
        frames = samples[position : position + count]
        position += count
        return frames if frames.dtype.kind == "f" else _scaled(frames, frames.dtype)

    return Source(read, math.prod(samples.shape[1:]), None)


def _scaled(values: Array, word: np.dtype[np.integer]) -> Array:
    """Map the range of an integer type onto ±1, as PortAudio does. Unsigned silence lies in the middle."""
    full_scale = 2.0 ** (8 * word.itemsize - 1)
    return values / full_scale - (1 if word.kind == "u" else 0)


def _full_scale_of_wide(samples: Array) -> float:
    """No device has 64-bit words. They come from lists and sums, so take the shortest word that fits."""
    peak = max(-float(samples.min(initial=0)), float(samples.max(initial=0)))
    if peak <= 1:
        return 1.0
    bits = next((bits for bits in _USUAL_WORDS if peak <= 2 ** (bits - 1)), 64)
    warn(
        f"64-bit integers have no full scale, so these are played as {bits}-bit samples; "
        "give int16, int32, or floating point within ±1"
    )
    return 2.0 ** (bits - 1)
