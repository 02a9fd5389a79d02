"""The ear's frequency scales."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.model import Array, coefficients, whole

_LEAST_ERB, _EAR_Q = 24.7, 9.265  # Glasberg and Moore (1990): the bandwidth at 0 Hz, and f/ERB far above
_MEL_KNEE, _MELS_AT_KNEE, _MELS_PER_NEPER = 1000.0, 15.0, 27 / np.log(6.4)  # Slaney (1998)


class Scale(NamedTuple):
    """A map from hertz to places that the ear finds equally far apart, and back."""

    place: Callable[[Array], Array]
    hertz: Callable[[Array], Array]


SCALES = {
    "erb": Scale(
        lambda f: _EAR_Q * np.log1p(f / (_LEAST_ERB * _EAR_Q)),
        lambda place: _LEAST_ERB * _EAR_Q * np.expm1(place / _EAR_Q),
    ),
    "bark": Scale(  # Traunmüller (1990)
        lambda f: 26.81 * f / (1960 + f) - 0.53,
        lambda place: 1960 * (place + 0.53) / (26.28 - place),
    ),
    "mel": Scale(  # O'Shaughnessy (1987), as in HTK
        lambda f: 2595 * np.log10(1 + f / 700),
        lambda place: 700 * (10 ** (place / 2595) - 1),
    ),
    "slaney": Scale(
        lambda f: (
            _MELS_AT_KNEE * np.minimum(f / _MEL_KNEE, 1)
            + _MELS_PER_NEPER * np.log(np.maximum(f / _MEL_KNEE, 1))
        ),
        lambda place: (
            _MEL_KNEE
            * np.minimum(place / _MELS_AT_KNEE, 1)
            * np.exp(np.maximum(place - _MELS_AT_KNEE, 0) / _MELS_PER_NEPER)
        ),
    ),
}


def erb(frequency: Array) -> Array:
    """The equivalent rectangular bandwidth of the ear's filter at a frequency, both in hertz."""
    return _LEAST_ERB + frequency / _EAR_Q


def auditory_centers(scale: str, low: float, high: float, count: int) -> Array:
    """Frequencies in hertz that are equally spaced on one of the ear's scales, with both ends included.

    Parameters
    ----------
    scale : "erb", "bark", "mel" or "slaney"
        Glasberg and Moore's 9.265·ln(1 + f/228.8), Traunmüller's 26.81·f/(1960 + f) − 0.53,
        2595·log₁₀(1 + f/700), or Slaney's mel scale, which is linear up to 1 kHz.
    low, high : float
        The first and the last, in hertz.
    count : int
        How many there are.

    Examples
    --------
    >>> auditory_centers("mel", 0, 2100, 3).round().tolist()
    [0.0, 700.0, 2100.0]
    """
    if not isinstance(scale, str) or scale not in SCALES:
        raise ValueError(f"scale must be one of {', '.join(map(repr, SCALES))}, not {scale!r}")
    ends, count = coefficients([low, high], "low and high", (1,), real=True), whole(count, "count")
    if not 0 <= ends[0] < ends[1]:
        raise ValueError(f"the range must have 0 <= low < high, not {low} to {high} Hz")
    first, last = SCALES[scale].place(ends)
    centers = SCALES[scale].hertz(np.linspace(first, last, count))
    centers[-1], centers[0] = ends[1], ends[0]  # without the rounding of the way there and back
    return centers
