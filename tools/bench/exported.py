"""Exported C: its speed against liquid-dsp and Faust, the time to make it, and its size on a Cortex-M4."""

from __future__ import annotations

import ctypes
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import graphs
from blocks import FIR, SOS, Decimator, Interpolator
from blocks.model import Array
from flow import Graph, rewrite

from . import microcontroller, native, workloads
from .timing import Contender, heading, noise, race, row, seconds
from .workloads import BIQUADS, N, lowpass, standings

GCC = ["gcc", "-O3", "-march=native"]
_M4 = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-Os"]
_TABLE = Path(__file__).parents[2] / "docs" / "banks.md"


def run_tool(*command: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout


def state_bytes(header: Path) -> int:
    return int(re.findall(r"([\d,]+) bytes of state", header.read_text())[0].replace(",", ""))


def _compiled(graph: Graph, x: Array, folder: Path) -> Contender:
    folder = Path(tempfile.mkdtemp(dir=folder))
    source, header = graph.export_c(folder / "bank.c", x.dtype)
    run_tool(*GCC, "-fPIC", "-shared", source, "-o", folder / "bank.so", "-lm")
    library, like = ctypes.CDLL(str(folder / "bank.so")), graph.compile(x.dtype).process(x)
    state, y = native.aligned(state_bytes(header), np.uint8), native.aligned(like.shape, like.dtype)
    at, given, out = (ctypes.c_void_p(array.ctypes.data) for array in (state, x, y))
    library.bank_reset(at)

    def run(alive: object = (state, x)) -> Array:
        library.bank_process(at, given, ctypes.c_size_t(len(x)), out)
        return y

    return Contender("exported C", run, len(x))


def speed(chosen: Sequence[str], folder: Path) -> Iterator[str]:
    """The graphs and the inputs are those of the workloads, whose native peers run beside them."""
    resampler = Interpolator(160) >> FIR(lowpass(3201, 1 / 160) * 160) >> Decimator(147)
    cases: list[tuple[str, Any, int, Any]] = [
        ("W1", FIR(lowpass(128, 1 / 8)) >> Decimator(8), N, np.float32),
        ("W2", resampler, N // 147 * 147, np.float32),
        ("W3", graphs.channelizer(lowpass(768, 1 / 64), 64).analysis, N, np.complex64),
        ("W7", SOS(BIQUADS), N, np.float32),
        ("W7", SOS(BIQUADS), N, np.float64),
    ]
    if not chosen or any(case[0] in chosen for case in cases):
        yield heading("Workload", "Type", "Exported C", "Best of liquid-dsp and Faust", "Ratio")
    for key, graph, samples, dtype in cases:
        if not chosen or key in chosen:
            title, build, *_ = workloads.WORKLOADS[key]
            entry = build(dtype)
            peers = [peer for peer in entry.contenders if peer.name.startswith(("liquid", "Faust"))]
            rates = race([_compiled(Graph.of(graph), noise(samples, dtype), folder), *peers], entry.expected)
            yield row(f"{key} {title}", np.dtype(dtype).name, *standings(rates))


def making(folder: Path) -> Iterator[str]:
    """Every row of the table of banks, as its round trip if it has one."""
    exporting, compiling = {}, {}
    for call in re.findall(r"(?m)^\| `(.*?)` \|", _TABLE.read_text("utf-8").partition("## The table")[2]):
        bank = eval(f"graphs.{call}", {"graphs": graphs, "np": np})
        graph, start = bank.round_trip if bank.synthesis else bank.analysis, time.perf_counter()
        source, _ = graph.export_c(folder / "bank.c")
        exporting[call] = time.perf_counter() - start
        compiling[call] = seconds(lambda: run_tool(*GCC, "-c", source, "-o", folder / "bank.o"))  # noqa: B023
    yield "\n" + heading(f"{len(exporting)} banks", "Median, s", "Slowest, s", "Which is")
    for title, times in ("Exporting", exporting), ("Compiling", compiling):
        worst = max(times, key=times.__getitem__)
        yield row(title, float(np.median(list(times.values()))), times[worst], f"`{worst}`")


def arm(folder: Path) -> Iterator[str]:
    if not (shutil.which(_M4[0]) and shutil.which("qemu-arm")):
        yield "\nThe Arm sizes need gcc-arm-none-eabi and qemu-user."
        return
    qmf = graphs.qmf("g722_24")
    assert qmf.synthesis is not None
    cases = {
        "G.722 QMF analysis, 16 bits": (rewrite.quantize(qmf.analysis, 16, products="sum"), np.int32),
        "G.722 QMF synthesis, 16 bits": (rewrite.quantize(qmf.synthesis, 16, products="sum"), np.int32),
        "CIC, 4 stages, down by 16, 32 bits": (graphs.cic(4, 16, bits=16), np.int32),
        "CIC, 5 stages, down by 64, 46 bits": (graphs.cic(5, 64, bits=16), np.int64),
    }
    yield "\n" + heading(
        "Cortex-M4, in bytes", "Code and tables", "State", "State with `tile=1`", "Self-test"
    )
    for title, (graph, dtype) in cases.items():
        least = state_bytes(graph.export_c(folder / "bank.c", dtype, tile=1)[1])
        source, header, test = graph.export_c(folder / "bank.c", dtype, self_test=True)
        run_tool(*_M4, "-c", source, "-o", folder / "bank.o")
        code = run_tool("arm-none-eabi-size", folder / "bank.o").split()[6]
        run_tool(_M4[0], "-Os", "--specs=rdimon.specs", source, test, "-o", folder / "test")
        verdict = run_tool("qemu-arm", folder / "test").partition(": ")[2].strip()
        yield row(title, code, state_bytes(header), least, verdict)
    yield from microcontroller.instructions(folder)


def report(chosen: Sequence[str] = ()) -> Iterator[str]:
    if not shutil.which("gcc"):
        yield "This section needs gcc."
        return
    with tempfile.TemporaryDirectory() as name:
        yield from speed(chosen, Path(name))
        for title, part in ("banks", making), ("arm", arm):
            yield from part(Path(name)) if not chosen or title in chosen else ()
