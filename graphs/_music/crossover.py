"""Linkwitz-Riley crossovers."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from blocks import Gain, LaneSum, StateVariable
from blocks.model import Array, coefficients, sample_rate, whole
from flow import Signal
from graphs._bank import Bank
from graphs._multirate.parts import analysis_graph, synthesis_graph

_HIGHEST_ORDER = 256
_MOST_FREQUENCIES = 255  # the work grows as the square of their number
_NOTE = "the bands add up to an allpass: the sum is flat, but its delay varies with frequency"


def crossover(frequencies: ArrayLike, order: int = 4, *, fs: float = 1.0) -> Bank:
    """Linkwitz-Riley bands, lowest first, that add up to an allpass.

    Each frequency is a Butterworth filter of order/2, applied twice. It is a low-pass for the band just
    below it and a high-pass for all bands above. The lower bands pass through the allpass that those two
    add up to, so all bands are in phase. At orders 2, 6, 10, ... that takes an inverted high-pass.

    The blocks of frequency k are `StateVariable` filters that are all called "split{k}", so one call sweeps
    them: ``stream.retune("split0", frequency=80, ramp=4800)``. The sum stays flat meanwhile.

    Parameters
    ----------
    frequencies : number or sequence
        Where neighboring bands meet, each 6 dB down. They rise, and lie between 0 and fs/2.
    order : int
        Even. The slopes are 6·order dB per octave.
    fs : float
        The sample rate.

    Examples
    --------
    >>> bank = crossover([200, 2000], fs=48000)
    >>> bank.analysis.run(np.ones(4800))[-1].round(6) + 0
    array([1., 0., 0.])
    """
    fs, order = sample_rate(fs, "the crossover's"), whole(order, "the crossover's order", 2, _HIGHEST_ORDER)
    if order % 2:
        raise ValueError(f"a Linkwitz-Riley crossover has an even order; use {order - 1} or {order + 1}")
    edges = np.atleast_1d(coefficients(frequencies, "the crossover's frequencies", (0, 1), real=True))
    whole(len(edges), "the number of crossover frequencies", 1, _MOST_FREQUENCIES)
    if (np.diff([0, *edges, fs / 2]) <= 0).any():
        raise ValueError(
            f"the crossover's frequencies must rise and lie between 0 and fs/2 = {fs / 2:g}, not {edges}"
            + ("; for hertz, pass fs=" if fs == 1 else "")
        )
    count = len(edges) + 1
    analysis, bands = analysis_graph("crossover")
    for index, frequency in enumerate(edges):
        bands = _split(bands, index, count, frequency, order // 2, fs)
    analysis.output("bands", bands)
    synthesis, channels = synthesis_graph("crossover", count, 1)
    synthesis.output("y", channels >> LaneSum())
    return Bank(analysis, synthesis, centers=_centers(edges, fs), note=_NOTE, fs=fs)


def _split(bands: Signal, index: int, count: int, frequency: float, poles: int, fs: float) -> Signal:
    """Filter `count` lanes, one for each band, at the frequency that lies just above band `index`."""

    def section(kind: str | list[str], q: float) -> StateVariable:
        return StateVariable(kind, frequency, q, fs=fs, name=f"split{index}")

    above = count - index - 1
    for pair in range(poles // 2):
        q = 1 / (2 * math.sin(math.pi * (2 * pair + 1) / (2 * poles)))
        # The allpass has each pair of poles only once. A peak of 0 dB passes its lanes on unchanged.
        for lower in "allpass", "peak":
            bands = bands >> section([lower] * index + ["lowpass"] + ["highpass"] * above, q)
    if poles % 2 == 0:
        return bands
    # The real pole, twice, is a section with q = 1/2. Its low-pass less its high-pass is the allpass.
    signs = Gain([1] * (index + 1) + [-1] * above)
    y: Signal = bands >> section(["lowpass"] * (index + 1) + ["highpass"] * above, 0.5) >> signs
    if index:
        y = y - (bands >> section("highpass", 0.5) >> Gain([1] * index + [0] * (above + 1)))
    return y


def _centers(edges: Array, fs: float) -> Array:
    """Return the middle of each band: in octaves, but in hertz for the lowest."""
    return np.append(edges[0] / 2, np.sqrt(edges * np.append(edges[1:], fs / 2)))
