"""Goals for `flow.fit`. Each is an error, whose figure is given in dB."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import coefficients, sample_rate, whole
from flow._fit.goal import HIGHEST_CAP_DB, Band, Goal, Points, RoundTrip

__all__ = ["Goal", "passband", "reconstruction", "response", "stopband"]

_DEEPEST_DB = -300


def stopband(
    output: str,
    low: float,
    high: float,
    *,
    db: float | None = None,
    norm: str = "peak",
    lane: int | None = None,
    fs: float = 1,
    input: str | None = None,
) -> Goal:
    """The gain |H(f)| from `low` to `high`, where H is what `flow.frequency_response` gives.

    Parameters
    ----------
    output : str
        The name of a block, a wire or an output.
    low, high : float
        The edges of the band, in cycles per input sample or in the units of `fs`.
    db : float, optional
        The level to come in under. It is negative for an attenuation. From 0 to 20 it caps the
        gain, as is useful in a gap between two other bands.
    norm : {"peak", "rms"}
        The largest error in the band, or its root mean square.
    lane : int, optional
        One lane of a vector. By default all count.
    fs : float
        The sample rate of the input.
    input : str, optional
        Which input, if there are several.

    Examples
    --------
    >>> stopband("low", 0.4, 0.5, db=-60)
    stop band of 'low' from 0.4 to 0.5 under -60 dB
    """
    return _band("stop band", output, low, high, 0.0, db, norm, lane, fs, input)


def passband(
    output: str,
    low: float,
    high: float,
    gain: float = 1,
    *,
    db: float | None = None,
    norm: str = "peak",
    lane: int | None = None,
    fs: float = 1,
    input: str | None = None,
) -> Goal:
    """The deviation | |H(f)| − gain | / gain from `low` to `high`, whatever the phase.

    An error of −40 dB is 1%, which is a ripple of ±0.087 dB.

    Parameters
    ----------
    output, low, high
        As for `stopband`.
    gain : float
        The magnitude wanted, as a ratio.
    db, norm, lane, fs, input
        As for `stopband`.
    """
    if (size := _number(gain, "passband gain")) <= 0:
        raise ValueError(f"passband gain is a ratio above 0, not {gain!r}; for a gain of 0 use stopband")
    return _band("pass band", output, low, high, size, db, norm, lane, fs, input)


def response(
    output: str,
    frequencies: ArrayLike,
    values: ArrayLike,
    *,
    db: float | None = None,
    norm: str = "peak",
    lane: int | None = None,
    fs: float = 1,
    input: str | None = None,
) -> Goal:
    """The deviation |H(f) − value| from a complex response, at these frequencies alone.

    Parameters
    ----------
    output : str
        The name of a block, a wire or an output.
    frequencies : array of shape (F,)
        In cycles per input sample, or in the units of `fs`.
    values : number or array
        The response wanted, phase included: one value, one for each frequency, or an array shaped as
        `flow.frequency_response` gives it.
    db, norm, lane, fs, input
        As for `stopband`.
    """
    f = np.atleast_1d(coefficients(frequencies, "response frequencies", (0, 1), real=True))
    wanted = coefficients(values, "response values", (0, 1, 2, 3))
    if wanted.ndim and len(wanted) != len(f):
        raise ValueError(f"response has {len(f)} frequencies but {len(wanted)} values; give one for each")
    lane, peak, where = _place(output, lane, norm)
    name = f"{'rms ' * (not peak)}response of {where} at {len(f)} frequenc{'y' if len(f) == 1 else 'ies'}"
    return Points(name, _level(db), output, input, lane, peak, f / sample_rate(fs, "response"), wanted)


def reconstruction(
    delay: int,
    gain: complex = 1,
    *,
    db: float | None = None,
    output: str | None = None,
    input: str | None = None,
) -> Goal:
    """The rms of y[n] − gain · x[n − delay] over that of y, for white noise. Aliasing is part of it.

    It is the `error_db` of `flow.check_reconstruction`, but for this delay and gain and not the best fit.

    Parameters
    ----------
    delay : int
        In samples.
    gain : number
        It may be negative or complex.
    db : float, optional
        The level to come in under, a negative number.
    output, input : str, optional
        Which output or wire, and which input, if there are several.
    """
    delay, size = (
        whole(delay, "reconstruction delay", 0),
        coefficients(gain, "reconstruction gain", (0,)).item(),
    )
    if not size:
        raise ValueError("reconstruction gain must not be 0")
    name = f"reconstruction{'' if output is None else f' at {output!r}'} with delay {delay}"
    return RoundTrip(name + f" and gain {size:g}" * (size != 1), _level(db), output, input, delay, size)


def _band(
    kind: str,
    output: str,
    low: float,
    high: float,
    gain: float,
    db: float | None,
    norm: str,
    lane: int | None,
    fs: float,
    input: str | None,
) -> Goal:
    lane, peak, where = _place(output, lane, norm)
    low, high = _number(low, f"the {kind}'s low edge"), _number(high, f"the {kind}'s high edge")
    if low > high:
        raise ValueError(f"the {kind} runs from {low:g} down to {high:g}; give the lower edge first")
    rate, name = (
        sample_rate(fs, f"the {kind}"),
        f"{'rms ' * (not peak)}{kind} of {where} from {low:g} to {high:g}",
    )
    return Band(
        name, _level(db, cap=not gain), output, input, lane, peak, low / rate, high / rate, gain, rate
    )


def _place(output: str, lane: int | None, norm: str) -> tuple[int | None, bool, str]:
    """The lane, whether the norm is the peak, and the place in words."""
    if not isinstance(output, str):
        raise TypeError(
            f"a goal starts with the name of a block, wire or output, such as 'y', not {output!r}"
        )
    if norm not in ("peak", "rms"):
        raise ValueError(f"norm must be 'peak' or 'rms', not {norm!r}")
    if lane is None:
        return None, norm == "peak", f"'{output}'"
    lane = whole(lane, "a goal's lane", -(1 << 22))
    return lane, norm == "peak", f"lane {lane} of '{output}'"


def _number(value: Any, what: str) -> float:
    return float(coefficients(value, what, (0,), real=True))


def _level(db: float | None, cap: bool = False) -> float | None:
    if db is None:
        return None
    level = _number(db, "db")
    if level >= 0 and not (cap and level <= HIGHEST_CAP_DB):
        raise ValueError(
            f"db is the level of an error, so it is negative: db={-level or -60:g} for an attenuation of "
            f"{level or 60:g} dB, or db=-40 for a pass band within 1%. Only a stop band takes "
            f"0 to {HIGHEST_CAP_DB}, as a cap on its gain"
        )
    if level < _DEEPEST_DB:
        raise ValueError(f"db={level:g} is below the rounding of double precision; relax it to {_DEEPEST_DB}")
    return level
