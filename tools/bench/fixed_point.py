"""Graphs taken to fixed point: the CPU time of choosing their words, and the ratio on an unseen signal."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

import graphs
from blocks import FIR, SOS, Block, Decimator, Gain, Mixer
from blocks.model import Array
from flow import Graph, frequency_response, goals, rewrite, word_formats

from .timing import heading, row

_ALLOWED_SECONDS = 30
_MOST_EXCESS_DB = 6
_SAMPLES = 1 << 18
_BY_HAND_DB = 54  # what scaling butter(8, 0.05) by hand gives in 16 bits
_BEST_ERROR, _NEAR_ENOUGH = 0.0300, 1.03  # of any 35 symmetric taps in steps of 2^-7


class _Case(NamedTuple):
    build: Callable[[], Graph | Block]
    snr: float


def _down_converter() -> Graph:
    lowpass = FIR(signal.firwin(63, 0.4))
    return Graph.of(Mixer(-0.1234567) >> graphs.cic(5, 16) >> Gain(2.0**-20) >> lowpass >> Decimator(2))


def _compressor() -> Graph:
    graph = Graph()
    x = graph.input("x")
    level = x * x >> SOS([0.01, 0, 0, 1, -0.99, 0])
    graph.output("y", x * np.minimum(1, (100 * level + 1e-4) ** -0.3))
    return graph


_CASES = {
    "Down-converter: mixer, CIC ↓16, 63 taps ↓2": _Case(_down_converter, 80),
    "Channelizer, 1,024 channels": _Case(lambda: graphs.channelizer(channels=1024).analysis, 80),
    "MPEG-1 bank, round trip": _Case(lambda: graphs.mpeg1().round_trip, 90),
    "`butter(6, 1000, fs=48000)`": _Case(lambda: SOS(signal.butter(6, 1000, fs=48000, output="sos")), 90),
    "Compressor": _Case(_compressor, 60),
}


def _ratio(graph: Graph, fixed: Graph, x: Array) -> float:
    words = np.floor(x * 2**15) / 2**15
    y = graph.run(words)
    return float(20 * np.log10(np.linalg.norm(y) / np.linalg.norm(fixed.run(words) - y)))


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def report() -> Iterator[str]:
    random = np.random.default_rng(1)
    rewrite.fixed_point(FIR([0.3, 0.4]), snr=40)  # imports what the search needs
    yield heading("Graph", "Asked, dB", "Reached, dB", "Longest word", "Seconds", "Target")
    for title, (build, snr) in _CASES.items():
        graph, start = Graph.of(build()), time.process_time()
        fixed = rewrite.fixed_point(graph, snr=snr)
        seconds = time.process_time() - start
        ratio = _ratio(graph, fixed, random.uniform(-1, 1, _SAMPLES))
        longest = max(np.max(word.bits) for word in word_formats(fixed).values() if word.overflow != "wrap")
        met = snr <= ratio < snr + _MOST_EXCESS_DB and seconds < _ALLOWED_SECONDS
        yield row(title, f"{snr:g}", f"{ratio:.1f}", str(longest), f"{seconds:.1f}", _verdict(met))
    yield ""
    yield heading("With the words given", "Result", "Target")
    yield _sixteen_bits(random)
    yield _short_taps()


def _sixteen_bits(random: np.random.Generator) -> str:
    graph = Graph.of(SOS(signal.butter(8, 0.05, output="sos")))
    x = signal.sosfilt(signal.butter(8, 0.04, output="sos"), random.normal(size=_SAMPLES))
    ratio = _ratio(graph, rewrite.fixed_point(graph, bits=16), 0.5 * x / np.abs(x).max())
    title = "`butter(8, 0.05)` in 16 bits, on half-scale noise in its band"
    return row(title, f"{ratio:.1f} dB", f"{_BY_HAND_DB} dB: {_verdict(ratio >= _BY_HAND_DB)}")


def _short_taps() -> str:
    allowed = _BEST_ERROR * _NEAR_ENOUGH
    db = 20 * np.log10(allowed)
    limits = goals.passband("y", 0, 0.2, db=db), goals.stopband("y", 0.25, 0.5, db=db)
    taps = signal.remez(35, [0, 0.2, 0.25, 0.5], [1, 0])
    rounded = rewrite.round_coefficients(FIR(taps), 8, subject_to=limits)
    passed, stopped = (
        abs(frequency_response(rounded, np.linspace(low, high, 4000)))
        for low, high in ((0, 0.2), (0.25, 0.5))
    )
    error = max(abs(passed - 1).max(), stopped.max())
    title = "35 taps in steps of 2⁻⁷, edges at 0.2 and 0.25: the peak error"
    return row(title, f"{error:.4f}", f"{allowed:.4f}: {_verdict(error <= allowed)}")
