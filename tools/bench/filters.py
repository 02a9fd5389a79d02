"""Filters against Intel IPP, and filters and transforms fed a frame or a small block at a time."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import signal

import graphs
from blocks import FIR, Block, Decimator, Interpolator, Select
from blocks.model import Array
from flow import Graph

from . import intel, native, numpy_peers
from .timing import Contender, heading, noise, ours, race, row
from .workloads import lowpass, standings

_SAMPLES, _ROUNDS, _FS = 1 << 18, 15, 48_000
_F32, _C64 = np.float32, np.complex64


def aligned_noise(count: int, dtype: Any = _F32) -> Array:
    x = native.aligned(count, dtype)
    x[:] = noise(count, dtype)
    return x


def reusing(graph: Graph | Block, x: Array, up: int = 1, **options: Any) -> Contender:
    return ours(graph, x, out=native.aligned(len(x) * up, x.dtype), **options)


def in_calls(graph: Graph | Block, inputs: Sequence[Array], calls: int, name: str = "bandflow") -> Contender:
    """The inputs cut into so many calls. What is checked is a first pass, from zero state."""
    stream = Graph.of(graph).compile(inputs[0].dtype)
    pieces, out = list(zip(*(np.split(x, calls) for x in inputs), strict=True)), np.empty_like(inputs[0])
    first = np.concatenate([stream.process(*piece) for piece in pieces])

    def run() -> Array:
        for piece in pieces:
            stream.process(*piece, out=out)
        return first

    return Contender(name, run, len(inputs[0]))


def stft_round_trip(size: int) -> tuple[Graph, Array, int]:
    window = np.sqrt(signal.get_window("hann", size) / 2)
    return graphs.stft(window, size // 4).round_trip, window, size // 4


def _races() -> Iterator[tuple[str, Array, list[Contender]]]:
    for length, up, down, dtype in (
        (128, 1, 8, _C64),
        (400, 1, 50, _C64),
        (400, 1, 2, _F32),
        (400, 2, 1, _F32),
    ):
        taps, x = lowpass(length, 1 / (up * down)), aligned_noise(_SAMPLES // down * down, dtype)
        mine = reusing(Interpolator(up) >> FIR(taps) >> Decimator(down), x, up)
        title = f"{'Interpolate' if up > 1 else 'Decimate'} by {up * down}, {length} taps"
        yield title, x, [mine, *intel.rate_change(taps, up, down, x)]
    for length in 16, 64, 256, 1024, 65_536:
        taps, x = lowpass(length, 0.2), aligned_noise(_SAMPLES * (4 if length > 256 else 1))
        yield f"FIR, {length:,} taps", x, [reusing(FIR(taps), x), *intel.fir(taps, x)]
        if length == 256:
            mine = reusing(FIR(taps), x, exact_chunking=False)
            yield "The same with `exact_chunking=False`", x, [mine, *intel.fir(taps, x)]


def against_ipp() -> Iterator[str]:
    yield heading("Graph", "Type", "bandflow", "Best peer", "Ratio")
    for title, x, field in _races():
        mine, best, ratio = standings(race(field, rounds=_ROUNDS))
        yield row(title, x.dtype.name, mine, *((best, ratio) if len(field) > 1 else ("", "")))
    yield "\n" + heading("Channels read, of 64", "bandflow", "Times the whole channelizer")
    analysis, x = graphs.channelizer(lowpass(768, 1 / 64), 64).analysis, aligned_noise(_SAMPLES, _C64)
    for lanes in [5], [5, 9, 30, 61]:
        whole = ours(analysis, x, "all", view=lambda y, lanes=lanes: y[:, lanes])
        every, few = race([whole, ours(analysis >> Select(lanes), x)], rounds=_ROUNDS).values()
        yield row(len(lanes), few, few / every)


def _frames() -> Iterator[str]:
    yield heading("Round trip, one frame a call", "Samples", "µs a call", "µs a frame in bulk")
    cycle = np.resize(np.arange(4, dtype=_F32), 128)  # long, start, short, stop
    for title, graph, hop, side in (
        ("STFT 400/100", stft_round_trip(400)[0], 100, []),
        ("MDCT", graphs.mdct("sine", channels=256).round_trip, 256, []),
        ("Layer III", graphs.layer3().round_trip, 576, []),
        ("Layer III with block types", graphs.layer3(switched=True).round_trip, 576, [cycle]),
        ("AAC", graphs.aac().round_trip, 1024, []),
        ("AAC with block types", graphs.aac(switched=True).round_trip, 1024, [cycle]),
    ):
        inputs = [aligned_noise(hop * len(cycle)), *side]
        field = [in_calls(graph, inputs, 1, "bulk"), in_calls(graph, inputs, len(cycle))]
        bulk, single = race(field, rounds=_ROUNDS).values()
        yield row(title, hop, hop / single, hop / bulk)


def _room(length: int) -> Array:
    return np.asarray(noise(length, _F32) * np.exp(-5 * np.arange(length, dtype=_F32) / length))


def _small_races() -> Iterator[str]:
    yield heading("Small calls", "bandflow", "Peer", "Ratio")
    taps, x = _room(96_000), aligned_noise(1 << 17)
    peer = numpy_peers.partitioned(taps, 128)
    field = [in_calls(FIR(taps), [x], len(x) // 128), Contender("NumPy partitions", lambda: peer(x), len(x))]
    rates = race(field, signal.fftconvolve(x, taps.astype(float)), rounds=5)
    yield row("FIR of 96,000 taps, 128 samples a call", *standings(rates))


def _deadlines() -> Iterator[str]:
    yield heading(
        "FIR", "Block", "Its duration at 48 kHz, µs", "Median call, µs", "99.9th percentile", "Share"
    )
    for length, block in (96_000, 128), (96_000, 32), (480_000, 128):
        stream, out, times = Graph.of(FIR(_room(length))).compile(_F32), np.empty(block, _F32), []
        for piece in aligned_noise(20_000 * block).reshape(-1, block):
            start = time.thread_time()
            stream.process(piece, out=out)
            times.append(time.thread_time() - start)
        (median, high), duration = 1e6 * np.percentile(times, [50, 99.9]), 1e6 * block / _FS
        yield row(f"{length:,} taps", block, duration, median, high, f"{high / duration:.1%}")


def small_blocks() -> Iterator[str]:
    yield from (*_small_races(), "", *_frames(), "", *_deadlines())
