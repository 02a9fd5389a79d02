"""Windows for the STFT and DFT banks: their duals, and their figures of merit."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, coefficients, whole
from graphs.design._multirate.duals import dual_prototype
from graphs.design._multirate.fidelity import overlapped

WindowLike = ArrayLike | str | tuple[Any, ...]


def is_named(window: object) -> bool:
    """Whether `window` is a name, or a name with parameters, rather than values."""
    first = window[0] if isinstance(window, tuple | list) and window else window
    return isinstance(first, str)


def window_values(window: Any, length: int | None, what: str = "window") -> Array:
    """The values given, or the periodic window that `scipy.signal.get_window` knows by that name."""
    if isinstance(window, numbers.Number):
        raise ValueError(f"the {what} must be values or a name, not {window}; try 'hann' with a size")
    if not is_named(window):
        values = coefficients(window, what, (1,))
    elif length is None:
        raise ValueError(f"the {what} {window!r} is given by name, so it needs a length or a size")
    else:
        from scipy.signal import get_window

        length = whole(length, f"the length of the {what}")
        try:
            values = get_window(window if isinstance(window, str) else tuple(window), length)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{what} {window!r} is not one that scipy.signal.get_window makes ({error}); "
                "try 'hann', ('kaiser', 8) or an array"
            ) from None
    if length is not None and len(values) != length:
        raise ValueError(f"the {what} has {len(values)} values but must have {length}")
    if not values.any():
        raise ValueError(f"the {what} is all zeros")
    return values


def require_coverage(window: Array, hop: int) -> None:
    """Refuse a window and hop that let some input samples go by unseen."""
    power = abs(window / abs(window).max()) ** 2
    lost = np.count_nonzero(overlapped(power, hop) < 1e-20)
    if lost:
        raise ValueError(
            f"a window of {len(window)} at hop {hop} is not invertible: {lost} of every {hop} input samples "
            "get zero weight in every frame; use a smaller hop, or synthesis=None for analysis alone"
        )


def dual_window(window: ArrayLike, hop: int, size: int | None = None) -> Array:
    """The synthesis window with which an STFT has gain 1: v[n] = w[n] / Σ_m w²[n − m·hop].

    For a window longer than the FFT `size` it is a low-pass of the same length, fitted by least
    squares, which can be exact only if `hop` is well below `size`.

    Parameters
    ----------
    window : array
        The analysis window w.
    hop : int
        Input samples from one frame to the next.
    size : int, optional
        Of the FFT; by default the window's length.

    Raises
    ------
    ValueError
        If some input samples get zero weight in every frame.
    """
    w, hop = window_values(window, None), whole(hop, "hop")
    size = len(w) if size is None else whole(size, "size")
    require_coverage(w, hop)
    return size * dual_prototype(w[::-1], size, hop, len(w) - 1)


def low_delay_window(name: WindowLike, length: int, hop: int, delay: int) -> Array:
    """The named window made lopsided: its first half stretched, and its second squeezed to suit the delay.

    The idea is that of D. Mauler and R. Martin, EUSIPCO 2007.
    """
    fall = _taper(hop, delay)
    rise = length - fall
    # Each half is sampled between its points, so that no sample gets zero weight.
    rising = window_values(name, 4 * rise)[1 : 2 * rise : 2]
    return np.r_[rising, window_values(name, 4 * fall)[2 * fall + 1 :: 2]] if fall else rising


def low_delay_dual(window: Array, hop: int, delay: int) -> Array:
    """The synthesis window for the last `delay` + 1 samples of a frame. It starts smoothly from zero."""
    tail, rise = window[-(delay + 1) :], _taper(hop, delay)
    weights = np.r_[np.sin(np.pi * (np.arange(rise) + 0.5) / (2 * rise or 1)) ** 2, np.ones(delay + 1 - rise)]
    power = overlapped(weights * abs(tail) ** 2, hop)
    if power.min() < 1e-20 * abs(window).max() ** 2:
        raise ValueError(
            f"with a delay of {delay} only the window's last {delay + 1} values count, and at hop {hop} they "
            "give some input samples no weight; allow more delay, or give the window by name"
        )
    return np.asarray(weights * tail.conj() / np.resize(power, delay + 1))


def _taper(hop: int, delay: int) -> int:
    """The samples over which a short synthesis window rises, and falls. Frames must overlap by as many."""
    return min((delay + 1) // 2, delay + 1 - hop)


def folded_db(window: ArrayLike, hop: int) -> float:
    """The share of a real window's energy beyond 1/(2·hop) cycles per sample, in dB.

    That is the aliasing which no longer cancels once the channels of an STFT are changed.

    Parameters
    ----------
    window : array
        The analysis window.
    hop : int
        Input samples from one frame to the next.

    Examples
    --------
    >>> round(folded_db(np.ones(240), 120), 1)
    -10.1
    """
    w, hop = window_values(coefficients(window, "window", (1,), real=True), None), whole(hop, "hop")
    lags = np.fft.irfft(abs(np.fft.rfft(w, 2 * len(w))) ** 2)[: len(w)]
    inside = (2 * lags @ np.sinc(np.arange(len(w)) / hop) - lags[0]) / (hop * lags[0])
    return 10 * math.log10(1 - inside) if hop > 1 and inside < 1 else -math.inf
