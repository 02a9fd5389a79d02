"""Latency, compile time, start-up, threads and memory."""

from __future__ import annotations

import functools
import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np

import flow
import graphs
from blocks import FIR, SOS, Decimator, Delay
from flow import Graph, Signal

from .drawn import direct_form, wired
from .timing import heading, noise, ours, race, row, seconds
from .workloads import BIQUADS, N, lowpass

_TRIES = 3
_FIRST_OUTPUT = """
import numpy as np
from blocks import FIR, Decimator, Interpolator
from flow import Graph
Graph.of(Interpolator(3) >> FIR(np.ones(64)) >> Decimator(2)).run(np.ones(1000))
"""
_TIMED = "from tools.bench.scale import *; print(seconds(lambda: {}))"
_EXTRA_MEMORY = """
import numpy as np, graphs
def kib(field):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(field))
stream = graphs.wavelet_tree("db4", 5).round_trip.compile(np.float32)
stream.process(np.ones(1000, np.float32))
before = kib("VmRSS")
x = np.ones({}, np.float32)
y = stream.process(x)
print((kib("VmHWM") - before) / 1024 - (x.nbytes + y.nbytes) / 2**20)
"""
_PEAK_MEMORY = """
import numpy as np
from blocks import FIR, Decimator, Delay, Matrix
from flow import Graph
{}
print(next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")) / 1024)
"""
_BOXCAR = """
graph = Graph()
graph.output("y", graph.input("x", width=4096) >> FIR(np.ones(1000)) >> Decimator(1000))
graph.compile(np.float32)
"""
_KEPT_BY_A_LOOP = """
import numpy as np
from blocks import Delay
from flow import Graph
for k in range(300):
    if k == 100:
        before = int(open("/proc/self/statm").read().split()[1])
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + (back >> Delay(5 + k % 20)) + np.abs(back >> Delay(1 + k // 20))
    back.close(y)
    graph.output("y", y)
    graph.compile()
print((int(open("/proc/self/statm").read().split()[1]) - before) * 4 / 200)
"""


def _python(code: str, cache: str | None = None) -> str:
    environment = os.environ | ({"BANDFLOW_CACHE_DIR": cache} if cache else {})
    return subprocess.run(
        [sys.executable, "-c", code], env=environment, check=True, capture_output=True, text=True
    ).stdout


def _cold(code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return float(_python(_TIMED.format(code), cache))


def _first_outputs() -> list[float]:
    """With an empty cache, and again once it is warm."""
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(lambda: _python(_FIRST_OUTPUT, cache)) for _ in range(2)]


def irregular(blocks: int, loop: bool = False) -> Graph:
    """Delays, gains and summers that reach back to random earlier wires."""
    rng = np.random.default_rng(0)

    def body(graph: Graph, x: Signal) -> Signal:
        back = graph.feedback() if loop else None
        wires = [x + (back >> Delay()) if back else x]
        for _ in range(blocks // 3):
            wires.append(wires[-1] + rng.uniform(-0.1, 0.1) * (wires[rng.integers(len(wires))] >> Delay()))
        if back:
            back.close(0.01 * wires[-1])
        return wires[-1]

    return wired(body)


def _ready(blocks: int) -> None:
    irregular(blocks).compile()


def _ladder() -> None:
    wired(lambda _, x: direct_form(x, np.arange(3334) % 50 == 0)).compile()


def _boxcar() -> None:
    graph = Graph()
    graph.output("y", graph.input("x", width=4096) >> FIR(np.ones(1000)) >> Decimator(1000))
    graph.compile(np.float32)


def _latency(graph: Any, **options: Any) -> float:
    call = functools.partial(Graph.of(graph).compile(np.float32).process, noise(64, np.float32), **options)
    return min(timeit.repeat(call, number=5000, repeat=100)) / 5000 * 1e6


def _allocated() -> int:
    """The most bytes held at once during a call with out=."""
    stream, x, y = Graph.of(FIR(np.ones(16))).compile(), np.ones(N), np.empty(N)
    stream.process(x, out=y)
    tracemalloc.start()
    stream.process(x, out=y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _threads(graph: Any, x: Any, **options: Any) -> float:
    field = [ours(graph, x, str(workers), workers=workers, **options) for workers in (1, 2)]
    for contender in field:
        contender.clock = time.perf_counter
    rates = race(field, rounds=60)  # a shared machine does not always have two cores to give
    return rates["2"] / rates["1"]


def report() -> Iterator[str]:
    yield heading("Measure", "Result", "Unit")
    haar = graphs.wavelet_tree("haar", 1).round_trip
    for title, graph in (
        ("32-tap FIR and ↓2", FIR(lowpass(32, 0.5)) >> Decimator(2)),
        ("Haar round trip", haar),
        ("8 biquads", SOS(BIQUADS)),
    ):
        yield row(f"64-sample call, {title}", _latency(graph), "µs")
    yield row("64-sample call with out=, Haar round trip", _latency(haar, out=np.empty(64, np.float32)), "µs")
    yield row("held during a 2^20-sample call with out=", _allocated(), "bytes")
    irregular(30).compile()
    for size in 1000, 10_000:
        yield row(
            f"wire and compile {size:,} irregular feed-forward blocks",
            min(seconds(functools.partial(_ready, size)) for _ in range(_TRIES)),
            "s",
        )
    boxcar = min(seconds(_boxcar) for _ in range(_TRIES))
    yield row("wire and compile a boxcar of 1,000 frames on 4,096 lanes", boxcar, "s")
    ladder = min(seconds(_ladder) for _ in range(_TRIES))
    yield row("wire and compile a 10,000-block direct-form FIR", ladder, "s")
    for title, code in (
        ("1,000-block irregular loop", "irregular(1000, True).compile()"),
        ("85-resonator bank", "graphs.fifb(0.45 * 2 ** -(np.arange(85) / 12)).analysis.compile()"),
    ):
        yield row(f"compile from an empty cache: {title}", min(_cold(code) for _ in range(_TRIES)), "s")
    starts = zip(*(_first_outputs() for _ in range(_TRIES)), strict=True)
    for state, times in zip(("empty", "warm"), starts, strict=True):
        yield row(f"fresh process to first output, {state} cache", min(times), "s")
    yield row(
        "workers=2, one long run of a 32-band PQMF",
        _threads(graphs.pqmf(32).round_trip, noise(8 * N, np.float32)),
        "×",
    )
    yield row(
        "workers=2, 16 channels of 8 biquads",
        _threads(SOS(BIQUADS), noise((N // 4, 16), np.float32), channels=16),
        "×",
    )
    for power in 6, 8:
        yield row(
            f"memory beyond input and output, 10^{power} samples",
            float(_python(_EXTRA_MEMORY.format(10**power))),
            "MiB",
        )
    for title, code in (
        ("compile a 4096 × 4096 matrix", "Graph.of(Matrix(np.ones((4096, 4096)))).compile()"),
        ("compile a complex one", "Graph.of(Matrix(np.full((4096, 4096), 1 + 1j))).compile(complex)"),
        ("compile a boxcar of 1,000 frames on 4,096 lanes", _BOXCAR),
        ("copy a new delay of 2^27 samples", "Graph.of(Delay(2**27)).compile().copy()"),
    ):
        yield row(f"peak memory to {title}", float(_python(_PEAK_MEMORY.format(code))), "MiB")
    with tempfile.TemporaryDirectory() as cache:
        yield row("kept of each loop whose stream is gone", float(_python(_KEPT_BY_A_LOOP, cache)), "KiB")


def analysis() -> Iterator[str]:
    resonators = graphs.fifb(0.45 * 2 ** -(np.arange(85) / 12)).analysis
    jobs = {
        "check_reconstruction, 32-band 512-tap bank": functools.partial(
            flow.check_reconstruction, graphs.mpeg1().round_trip
        ),
        "check_reconstruction, STFT 1024/256": functools.partial(
            flow.check_reconstruction, graphs.stft(np.hanning(1025)[:-1], 256).round_trip
        ),
        "frequency_response, 170 resonators at 4096 frequencies": functools.partial(
            flow.frequency_response, resonators, np.linspace(0, 0.5, 4096)
        ),
    }
    yield heading("Analysis", "Seconds", "Peak MiB")
    for title, job in jobs.items():
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        yield row(title, seconds(job), peak)
