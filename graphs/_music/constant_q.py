"""The constant-Q transform, as a bank that streams and has an exact inverse."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks import FIR, Decimator, Delay, Interpolator, LaneSum, Real
from blocks.model import Array, sample_rate, whole
from flow import Graph, Signal
from graphs._bank import Bank
from graphs._common import label
from graphs.design._constant_q import SLOPE, band_filters, filter_below, half_band, interpolator
from graphs.design._multirate.lowpass import number

_MOST_PER_OCTAVE = 192
_LONGEST = 1 << 22  # input samples that the lowest band's filter may reach to either side
_RATE = 3.6  # a channel's least sample rate, in bandwidths; its slopes take most of that
_HOP_BITS = 3  # the significant bits of a hop; the rest are zeros, so that halved rates divide it
_FULLEST = 0.3  # cycles per sample that an octave may reach up to, at a halved rate
# The limit is also this much for each band of an octave. Wide bands have short filters, beside which the
# delay of a steep half-band filter would stand out.
_FULLEST_PER_BAND = 0.025
_NOTE = "exact only with 'above', which is the input less what the others give back, their aliasing included"


class _Octave(NamedTuple):
    """Up to an octave of bands. They are filtered at the rate that the input has after `halvings`."""

    number: int  # counted from the lowest
    halvings: list[Array]  # the half-band filters between the octave above and this one
    hop: int  # in samples of that rate
    rate: Fraction  # of the channels
    analysis: Array  # a row of taps for each band
    synthesis: Array

    @property
    def name(self) -> str:
        return f"octave{self.number}"

    @property
    def delay(self) -> int:
        """Of its analysis and synthesis together, in samples of the rate that it is filtered at."""
        return int(self.analysis.shape[1] // 2 + self.synthesis.shape[1] // 2)


def constant_q(fs: float, low: float, high: float, per_octave: int = 12) -> Bank:
    """Complex channels at low·2^(k/per_octave) up to `high`, each as wide as the step to the next.

    The outputs are "below", then one vector for each octave from "octave0" upwards, then "above". Each
    octave has twice the rate of the one before. A tone of amplitude 1 at a channel's center gives it a
    magnitude of 1. The input must be real.

    "above" is the input less what the other channels give back, at the full rate and with the bank's
    whole delay. It holds what lies above the highest band, and the faint aliasing of the others, so the
    round trip is exact. The delay is about the length of the lowest band's filter.

    Parameters
    ----------
    fs : float
        The sample rate.
    low, high : float
        The first center, and the limit for the last. A band that would reach fs/2 is left out.
    per_octave : int
        Channels to an octave.

    Examples
    --------
    >>> bank = constant_q(16000, 220, 1700)
    >>> bank.analysis.outputs, bank.exact
    (('below', 'octave0', 'octave1', 'octave2', 'above'), True)
    """
    fs = sample_rate(fs, "the constant-Q transform's")
    per_octave = whole(per_octave, "per_octave", 1, _MOST_PER_OCTAVE)
    low, high = number(low, "low", 0, fs / 2), number(high, "high, which is at most fs/2,", 0, fs / 2)
    if not 0 < low <= high:
        raise ValueError(f"the range must have 0 < low <= high, not {low:g} to {high:g}")
    half_step = 2 ** (0.5 / per_octave)
    width = half_step - 1 / half_step  # of a band, over its center
    if low / half_step * width * _LONGEST < fs:
        raise ValueError(
            f"a band at {low:g} needs a filter of over {2 * _LONGEST:,} samples; "
            "raise low, or lower per_octave"
        )
    count = math.floor(per_octave * math.log2(high / low) + 1e-9) + 1
    centers = low * 2 ** (np.arange(count) / per_octave)
    centers = centers[centers * half_step < fs / 2]
    if not len(centers):
        raise ValueError(
            f"the band at low = {low:g} reaches fs/2 = {fs / 2:g}; lower it, or raise per_octave"
        )
    edges = np.append(centers / half_step, centers[-1] * half_step) / fs

    octaves = _octaves(edges, per_octave, width)
    below = filter_below(edges[0] / float(octaves[-1].rate * octaves[-1].hop), width)
    inverse, delay = _inverse(octaves, below)
    all_centers = np.concatenate([[edges[0] * fs / 2], centers, [(edges[-1] + 0.5) * fs / 2]])
    analysis, synthesis = _analysis(octaves, below, inverse, delay), _synthesis(octaves, inverse)
    return Bank(analysis, synthesis, delay, 1.0, all_centers, exact=True, note=_NOTE, fs=fs)


def _octaves(edges: Array, per_octave: int, width: float) -> list[_Octave]:
    """Design the octaves from the highest down, halving the rate whenever the next leaves room for that."""
    fullest = min(_FULLEST, _FULLEST_PER_BAND * per_octave)
    octaves, factor = [], 1
    for index in reversed(range(math.ceil((len(edges) - 1) / per_octave))):
        own = edges[index * per_octave :][: per_octave + 1]
        # Even a part of an octave has the hop of a whole one, so that each hop divides the next.
        hop = _hop(1 / (_RATE * width * 2 * own[0]))
        reach, halvings = own[-1] * (1 + SLOPE * width), []
        while 2 * factor * reach <= fullest and hop % (2 * factor) == 0:
            halvings.append(half_band(factor * reach))
            factor *= 2
        own = own * factor
        taps = band_filters(own, width)
        tones = np.exp(-2j * np.pi * np.outer(np.sqrt(own[:-1] * own[1:]), np.arange(taps.shape[1])))
        gains = abs((taps * tones).sum(axis=1, keepdims=True))
        back = gains * np.array([interpolator(row, hop // factor) for row in taps])
        octaves.append(_Octave(index, halvings, hop // factor, Fraction(1, hop), 2 * taps / gains, back))
    return octaves


def _hop(longest: float) -> int:
    """Round down to a few significant bits."""
    hop = max(math.floor(longest), 1)
    dropped = max(hop.bit_length() - _HOP_BITS, 0)
    return hop >> dropped << dropped


def _delayed(x: Signal, samples: int) -> Signal:
    y: Signal = x >> Delay(samples) if samples else x
    return y


def _channel_inputs(graph: Graph, octaves: list[_Octave]) -> list[Signal]:
    """Give a graph an input for "below" and for each octave, lowest first."""
    below = graph.input("below", rate=octaves[-1].rate * octaves[-1].hop, real=True)
    return [below, *(graph.input(o.name, width=len(o.analysis), rate=o.rate) for o in reversed(octaves))]


def _inverse(octaves: list[_Octave], below: Array) -> tuple[Graph, int]:
    """Return the graph that puts all channels but "above" together, and the delay through both sides."""
    graph = Graph("interpolate and add")
    y, *channels = _channel_inputs(graph, octaves)
    delay = len(below) // 2  # of y, in its own samples, since the signal that was analyzed at this rate
    for octave, channel in zip(reversed(octaves), channels, strict=True):
        filters = FIR(octave.synthesis, name=label("F", octave.number))
        band = channel >> Interpolator(octave.hop) >> filters >> LaneSum() >> Real()
        both = max(delay, octave.delay)
        y, delay = _delayed(y, both - delay) + _delayed(band, both - octave.delay), both
        for taps in reversed(octave.halvings):
            y, delay = y >> Interpolator(2) >> FIR(2 * taps, name="half-band"), 2 * delay + len(taps) - 1
    graph.output("y", y)
    return graph, delay


def _analysis(octaves: list[_Octave], below: Array, inverse: Graph, delay: int) -> Graph:
    graph = Graph("constant-Q analysis")
    x = rest = graph.input("x", real=True)
    channels = {}
    for octave in octaves:
        for taps in octave.halvings:
            rest = rest >> FIR(taps, name="half-band") >> Decimator(2)
        filters = FIR(octave.analysis, name=label("H", octave.number))
        channels[octave.name] = rest >> filters >> Decimator(octave.hop)
    channels["below"] = rest >> FIR(below, name="low-pass")
    for name in reversed(channels):
        graph.output(name, channels[name])
    graph.output("above", _delayed(x, delay) - (list(reversed(channels.values())) >> inverse))
    return graph


def _synthesis(octaves: list[_Octave], inverse: Graph) -> Graph:
    graph = Graph("constant-Q synthesis")
    bands = _channel_inputs(graph, octaves) >> inverse
    graph.output("y", bands + graph.input("above", real=True))
    return graph
