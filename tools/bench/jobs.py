"""Whole jobs, each timed on the call that a user makes and raced against what they would use instead."""

from __future__ import annotations

import functools
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import fft, signal

import graphs
from blocks import FIR, SOS, Block, Decimator, Delay, Framer, LaneSum, Matrix, RealFFT, Window
from blocks.model import Array
from flow import Graph, rewrite

from . import intel
from .drawn import wired
from .filters import aligned_noise, in_calls, reusing, stft_round_trip
from .timing import Contender, heading, noise, ours, race, row
from .workloads import lowpass, standings

_SAMPLES, _ROUNDS = 1 << 18, 8
_PROCESSES = 4  # for the best time of a first run; the first of them fills the cache
_F32 = np.float32
_NLMS_STEP, _NLMS_LEAST_POWER = 0.5, 1e-3
_WORD_BITS = 15  # after the point
_by_hand: Callable[[Callable[..., Array]], Callable[..., Array]] = numba.njit(fastmath=True)


class _Job(NamedTuple):
    """`field()` gives bandflow and then its peers. The ratio of their speeds should reach any `floor`."""

    title: str
    field: Callable[[], list[Contender]]
    floor: float | None


def _wavelets(length: int, wavelet: str = "db4", levels: int = 5) -> list[Contender]:
    import pywt

    graph, x = graphs.wavelet_tree(wavelet, levels).analysis, noise(length, float)
    # PyWavelets keeps the odd samples where bandflow keeps the even ones, so only the energies agree.
    x[length // 2 :] = 0

    def energy(bands: Sequence[Array]) -> Array:
        return np.array([sum(band @ band for band in bands)])

    return [
        Contender("bandflow", lambda: graph.run(x), length, energy),
        Contender("PyWavelets", lambda: pywt.wavedec(x, wavelet, "zero", levels), length, energy),
    ]


def _centered(graph: Graph, x: Array, window: Array, hop: int, then: Callable[..., Array]) -> list[Contender]:
    """Race a graph against NumPy's spectra of frames that are centered on each hop, and `then` a function."""

    def peer() -> Array:
        padded = np.pad(x, len(window) // 2, "reflect")
        return then(fft.rfft(np.lib.stride_tricks.sliding_window_view(padded, len(window))[::hop] * window))

    return [
        Contender("bandflow", lambda: graph.run(x, align=True, edges="reflect"), len(x)),
        Contender("NumPy + scipy.fft", peer, len(x)),
    ]


def _spectra(length: int, size: int, hop: int) -> list[Contender]:
    window = signal.get_window("hann", size).astype(_F32)
    graph = graphs.stft(window, hop, synthesis=None).analysis
    return _centered(graph, noise(length, _F32), window, hop, np.asarray)


def _log_mel(length: int, size: int, hop: int, bands: int, least: float = 1e-3) -> list[Contender]:
    window, bins = signal.get_window("hann", size).astype(_F32), np.arange(size // 2 + 1)
    corners = np.lib.stride_tricks.sliding_window_view(np.geomspace(4, size // 2, bands + 2), 3)
    triangles = np.array([np.interp(bins, three, [0, 1, 0]) for three in corners], _F32)
    spectra = Framer(size, hop) >> Window(window) >> RealFFT(size)
    graph = wired(lambda _, x: np.log10((abs(x >> spectra) ** 2 >> Matrix(triangles)) + least))
    return _centered(
        graph, noise(length, _F32), window, hop, lambda y: np.log10(abs(y) ** 2 @ triangles.T + least)
    )


def _resampling(length: int, up: int, down: int) -> list[Contender]:
    taps, x = lowpass(20 * max(up, down) + 1, 1 / max(up, down)), noise(length, _F32)
    graph, cast = graphs.resampler(up=up, down=down, taps=up * taps), taps.astype(_F32)
    return [
        Contender("bandflow", lambda: graph.run(x, align=True), length),
        Contender("SciPy resample_poly", lambda: signal.resample_poly(x, up, down, window=cast), length),
    ]


def _nlms_by_hand(far: Array, near: Array, taps: int) -> Array:
    """Return the error of an NLMS filter in each row."""
    errors = np.empty_like(near)
    for band in range(len(far)):
        line, weights = np.zeros(taps - 1 + far.shape[1], far.dtype), np.zeros(taps, far.dtype)
        line[taps - 1 :] = far[band]
        for n in range(far.shape[1]):
            frame, error, power = line[n:], near[band, n], _NLMS_LEAST_POWER
            for k in range(taps):
                error -= weights[k] * frame[k]
                power += frame[k].real * frame[k].real + frame[k].imag * frame[k].imag
            errors[band, n], correction = error, error * (_NLMS_STEP / power)
            for k in range(taps):
                weights[k] += correction * np.conj(frame[k])
    return errors


def _nlms(taps: int, bands: int | None, dtype: Any) -> list[Contender]:
    graph = Graph("NLMS")
    frame, updated = graph.input("far", width=bands) >> Framer(taps, 1), graph.feedback()
    weights: Any = updated >> Delay()
    error = graph.input("near", width=bands) - ((weights * frame) >> LaneSum())
    power = _NLMS_LEAST_POWER + (abs(frame) ** 2 >> LaneSum())
    updated.close(weights + _NLMS_STEP * error / power * np.conj(frame))
    graph.output("error", error)

    far = noise((bands or 1, 20_000 // (bands or 1)), dtype)
    near = np.roll(far, 3, axis=1) + 0.1 * far[:, ::-1]
    stream, peer = graph.compile(dtype), _by_hand(_nlms_by_hand)
    inputs = [np.ascontiguousarray(rows.T).squeeze() for rows in (far, near)]
    return [
        Contender("bandflow", lambda: stream.process(*inputs), far.size),
        Contender("numba", lambda: peer(far, near, taps), far.size, lambda rows: rows.T.squeeze()),
    ]


def _correlator(antennas: int, frames: int, dumps: int = 32) -> list[Contender]:
    graph, (first, second) = Graph("correlator"), np.triu_indices(antennas)
    lanes: Any = graph.input("x", width=antennas)
    graph.output("y", (lanes[first] * np.conj(lanes[second])) >> FIR(np.ones(frames)) >> Decimator(frames))
    x = aligned_noise(dumps * frames * antennas, np.complex64).reshape(-1, antennas)

    def peer() -> Array:
        # The graph's first dump holds only sample 0, so its second starts at sample 1.
        spans = x[1 : 1 + (dumps - 1) * frames].reshape(-1, frames, antennas)
        return np.asarray((spans.swapaxes(1, 2) @ spans.conj())[:, first, second])

    return [ours(graph, x, view=lambda y: y[1:]), Contender("NumPy matmul", peer, x.size)]


def _boxcar(lanes: int, frames: int, dumps: int = 12) -> list[Contender]:
    graph = Graph("boxcar")
    graph.output("y", graph.input("x", width=lanes) >> FIR(np.ones(frames)) >> Decimator(frames))
    x = aligned_noise(dumps * frames * lanes).reshape(-1, lanes)

    def peer() -> Array:
        return np.asarray(x[1 : 1 + (dumps - 1) * frames].reshape(-1, frames, lanes).sum(axis=1))

    return [ours(graph, x, view=lambda y: y[1:]), Contender("NumPy sum", peer, x.size)]


def _tunable(chain: Block, length: int) -> list[Contender]:
    x = aligned_noise(length)
    return [ours(chain, x, tunable=["filter"]), ours(chain, x, "not tunable")]


def _tunable_decimator(taps: int, down: int) -> list[Contender]:
    return _tunable(FIR(lowpass(taps, 1 / down), name="filter") >> Decimator(down), _SAMPLES)


def _tunable_room(taps: int) -> list[Contender]:
    return _tunable(FIR(noise(taps, float) / 100, name="filter"), _SAMPLES // 8)


def _rounded_products(taps: int, down: int) -> list[Contender]:
    one, x = 1 << _WORD_BITS, noise(_SAMPLES // 8, float) / 8
    words = np.rint(one * lowpass(taps, 1 / down)).astype(np.int64)
    graph = rewrite.quantize(FIR(words / one) >> Decimator(down), _WORD_BITS + 1, rounding="floor")
    backwards = words[::-1].copy()

    @_by_hand
    def peer(x: Array) -> Array:
        line, y = np.zeros(taps - 1 + len(x), np.int64), np.empty(len(x) // down)
        line[taps - 1 :] = np.floor(x * one).astype(np.int64)
        for m in range(len(y)):
            frame, total = line[m * down :], 0
            for k in range(taps):
                total += (backwards[k] * frame[k]) >> _WORD_BITS
            y[m] = total / one
        return y

    return [ours(graph, x), Contender("int64 numba", lambda: peer(x), len(x))]


def _biquad() -> list[Contender]:
    sos, x = signal.butter(2, 0.2, output="sos"), aligned_noise(_SAMPLES)
    return [reusing(SOS(sos), x, exact_chunking=False), *intel.biquads(sos, x)]


def _stft(size: int, hop_by_hop: bool = False) -> list[Contender]:
    (graph, window, hop), x = stft_round_trip(size), aligned_noise(_SAMPLES)
    mine = in_calls(graph, [x], len(x) // hop) if hop_by_hop else reusing(graph, x)
    return [mine, *intel.stft(window, hop, x)]


def _job(title: str, floor: float | None, field: Callable[..., list[Contender]], *shape: Any) -> _Job:
    return _Job(title, functools.partial(field, *shape), floor)


_JOBS = (
    _job("`run`: db4 wavelets of 4,096 samples", 1.0, _wavelets, 4096),
    _job("`run`: centered STFT 2048/512 of 220,500 samples", 2.0, _spectra, 220_500, 2048, 512),
    _job("`run`: 80 log-mel bands of 16,000 samples", 1.5, _log_mel, 16_000, 400, 160, 80),
    _job("`run`: resample 8,000 samples by 3/2", 1.5, _resampling, 8000, 3, 2),
    _job("NLMS, 512 taps", 0.9, _nlms, 512, None, float),
    _job("NLMS, 20 taps in each of 129 subbands", 0.9, _nlms, 20, 129, complex),
    _job("Correlator, 32 antennas over 256 frames", 1.0, _correlator, 32, 256),
    _job("Boxcar of 1,000 frames on 4,096 lanes", None, _boxcar, 4096, 1000),
    _job("Tunable FIR of 513 taps before ↓32", 0.5, _tunable_decimator, 513, 32),
    _job("Tunable FIR of 20,000 taps", 0.5, _tunable_room, 20_000),
    _job("Quantized FIR of 1,023 taps before ↓8, each product rounded", 0.7, _rounded_products, 1023, 8),
    _job("One biquad, with `exact_chunking=False`", 1.0, _biquad),
    _job("STFT 256/64 round trip", 1.1, _stft, 256),
    _job("STFT 4096/1024 round trip", 1.1, _stft, 4096),
    _job("STFT 512/128 round trip, a hop a call; the peer in one call", 0.4, _stft, 512, True),
    _job("STFT 1024/256 round trip, a hop a call; the peer in one call", 0.4, _stft, 1024, True),
)


_FIRST_RUN = """
import time, numpy as np, graphs
x = np.ones(44_100, np.float32)
for _ in range(3):
    graph, start = {graph}, time.process_time()
    graph.run(x, align=True, edges="reflect")
    print(1e3 * (time.process_time() - start))
"""
_FIRST_RUNS = {
    "Spectra of 400/160": "graphs.stft(np.hanning(400), 160, synthesis=None).analysis",
    "Spectra of 4096/1024": "graphs.stft(np.hanning(4096), 1024, synthesis=None).analysis",
    "STFT 4096/1024 round trip": "graphs.stft(np.hanning(4096), 1024).round_trip",
    "128 mel bands of 2048/512": "graphs.mel_spectrogram(44_100, 2048, 512, 128)",
    "Resampler by 160/147": "graphs.resampler(up=160, down=147)",
}


def _first_runs() -> Iterator[str]:
    yield heading("First aligned `run` of a graph", "In a new process, ms", "After another graph, ms")
    for title, graph in _FIRST_RUNS.items():
        command = [sys.executable, "-c", _FIRST_RUN.format(graph=graph)]
        times = [subprocess.check_output(command, text=True).split() for _ in range(_PROCESSES)]
        first, *later = np.array(times, float).min(axis=0)
        yield row(title, first, min(later))


def report(*words: str) -> Iterator[str]:
    """Race the jobs whose titles hold any of these words, or all of them. "first" times first runs."""
    yield heading("Job", "bandflow", "Peer", "Ratio", "Target")
    for job in _JOBS:
        if not words or any(word.lower() in job.title.lower() for word in words):
            field = job.field()
            mine, peer, ratio = standings(race(field, rounds=_ROUNDS))
            target = "" if job.floor is None else f"{job.floor:g}"
            yield row(job.title, mine, *((peer, ratio) if len(field) > 1 else ("", "")), target)
    if not words or "first" in words:
        yield from ("", *_first_runs())
