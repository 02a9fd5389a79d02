"""The gammatone bank, a model of the cochlea, with a synthesis."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from blocks import SOS, Decimator
from blocks.model import Array, sample_rate, whole
from graphs._bank import Bank
from graphs._common import flag
from graphs._derive.analysis import Channels, Filtering
from graphs._derive.band import Band, figures, wired
from graphs._derive.equations import Goal, TooLargeError
from graphs._derive.fitted import fitted
from graphs._multirate.parts import POOR_DB, analysis_graph
from graphs.design._auditory import SCALES, erb
from graphs.design._multirate.lowpass import number

_ORDER = 4
_WIDENING = 1.019  # makes the rectangular bandwidth of a fourth-order gammatone one ERB
_HIGHEST = 0.42  # of the sample rate, by default; a channel there has faded by Nyquist
_SECONDS, _DECIMATED_SECONDS = 0.004, 0.016  # the default delays
_MOST_NUMBERS = 4  # real numbers for each input sample, at one channel to an ERB
_RATES_IN_ERBS = np.arange(4.0, 2.0, -0.05)  # the least rate of a channel, in order of preference
_TIME_CONSTANTS = 30  # after so many, a channel's response has fallen to 1e-9
_UNKNOWNS_PER_CHANNEL = 66
_ENOUGH_DB = -62.0  # a smaller error would make the channels rely more on one another


def gammatone(
    fs: float,
    low: float = 70,
    high: float | None = None,
    per_erb: float = 1,
    *,
    delay: int | None = None,
    decimate: bool = False,
    synthesis: bool = True,
) -> Bank:
    """Complex fourth-order gammatone channels on the ERB scale, for real input, and a way back.

    Channel k is 2(1 − |p|)⁴ / (1 − p·z⁻¹)⁴, with its pole p at the center and a bandwidth of one ERB
    (V. Hohmann, Acta Acustica 88, 2002). Its real part has gain 1 there, and its magnitude is the
    envelope. The synthesis is fitted from `low` to `high` as by `derive_synthesis`, which takes
    a few seconds. `bank.note` gives its error and its noise gain.

    Parameters
    ----------
    fs : float
        The sample rate in hertz.
    low, high : float
        The first center, and the limit for the last, in hertz. By default `high` is 0.42·fs.
    per_erb : float
        Channels to an ERB.
    delay : int, optional
        Of the round trip, in input samples. By default it is 4 ms, or 16 ms if decimated.
    decimate : bool
        Decimate each channel by a power of two, leaving under 4·`per_erb` real numbers for each
        input sample. There is then one vector output for each rate, in the order of `centers`.
    synthesis : bool
        False gives the analysis alone, at once.

    Examples
    --------
    >>> gammatone(16000, 500, 1000, synthesis=False).centers.round().tolist()
    [500.0, 583.0, 676.0, 779.0, 894.0]
    """
    fs = sample_rate(fs, "gammatone")
    low = number(low, "low (in hertz)", 0, fs / 2)
    high = _HIGHEST * fs if high is None else number(high, "high (in hertz, up to fs/2)", 0, fs / 2)
    if low >= high:
        raise ValueError(f"low, {low:g} Hz, must be under high, {high:g} Hz")
    per_erb = number(per_erb, "per_erb", 0.1, 100)
    if delay is None:
        delay = round(fs * (_DECIMATED_SECONDS if decimate else _SECONDS))
    delay = whole(delay, "gammatone delay (in samples)", 0, math.ceil(fs))

    first, last = SCALES["erb"].place(np.array([low, high]))
    centers = SCALES["erb"].hertz(
        first + np.arange(math.floor((last - first) * per_erb + 1e-9) + 1) / per_erb
    )
    centers = np.r_[low, np.minimum(centers[1:], high)]
    poles = np.exp(2 * np.pi * (1j * centers - _WIDENING * erb(centers)) / fs)
    factors = _factors(erb(centers) / fs, per_erb, delay) if decimate else np.ones(len(centers), int)

    graph, x = analysis_graph("gammatone", real=True)
    parts = []
    for k, factor in enumerate(np.unique(factors)[::-1].tolist()):
        own = poles[factors == factor]
        y = x >> SOS(_sections(own), name="gammatone")
        port = Channels(f"channels{k}" if decimate else "channels", len(own), Fraction(1, factor))
        graph.output(port.name, y >> Decimator(factor) if factor > 1 else y)
        if synthesis:
            parts.append(Filtering(port, None, factor, _responses(own)))
    if not synthesis:
        return Bank(graph, centers=centers, note="it was built with synthesis=False", fs=fs)

    band = Band(low, high, fs)
    taps = max(3 * delay if decimate else 2 * delay, round(2 * fs * _SECONDS), 2 * int(factors[0]))
    goal = Goal(delay, taps, band.edges(mirrored=True), real=True, enough_db=_ENOUGH_DB)
    try:
        fit = fitted(parts, goal, min(max(_UNKNOWNS_PER_CHANNEL * len(centers), 1000), 4000))
    except TooLargeError as error:
        raise ValueError(f"this bank is too large for a synthesis: {error}; pass synthesis=False") from None
    note = figures(fit, band)
    if fit.error_db > POOR_DB:
        flag("the gammatone bank", f"{note}; allow more delay, or raise low or per_erb")
    inverse = wired([part.channels for part in parts], parts, fit, True, "gammatone synthesis")
    return Bank(graph, inverse, delay, 1.0, centers, note=note, fs=fs)


def _sections(poles: Array) -> Array:
    """For each pole, two sections that each have it twice."""
    sections = np.zeros((len(poles), _ORDER // 2, 6), complex)
    sections[:, :, 0] = (1 - abs(poles[:, None])) ** 2 * [2, 1]
    sections[:, :, 3:] = np.stack([np.ones_like(poles), -2 * poles, poles**2], axis=-1)[:, None]
    return sections


def _responses(poles: Array) -> Array:
    """The impulse response of each channel, until the slowest has faded."""
    radii = abs(poles)[:, None]
    n = np.arange(math.ceil(-_TIME_CONSTANTS / math.log(radii.max())) + _ORDER, dtype=float)
    return np.asarray(2 * (1 - radii) ** _ORDER * (n + 1) * (n + 2) * (n + 3) / 6 * poles[:, None] ** n)


def _factors(widths: Array, per_erb: float, delay: int) -> Array:
    """Powers of two for channels of these widths, in cycles per sample.

    Neighbors then share their aliases, which lets those cancel. No channel waits for over half the delay.
    """
    longest = 1 << max(delay // 2, 1).bit_length() - 1
    for rate in _RATES_IN_ERBS:
        factors = 2 ** np.floor(np.log2(np.maximum(1 / (rate * widths), 1))).astype(int)
        factors = np.minimum(factors, longest)
        if (2 / factors).sum() < _MOST_NUMBERS * max(per_erb, 1):
            break
    return np.asarray(factors)
