"""Transforms and mixers in words: their accuracy beside CMSIS-DSP's, and simulation beside exported C."""

from __future__ import annotations

import ctypes
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import graphs
from blocks import DCT4, FFT, FIR, Block, Decimator, Mixer, RealFFT
from blocks.model import Array
from flow import Graph, rewrite

from . import native
from .exported import GCC, run_tool, state_bytes
from .timing import Contender, heading, ours, race, row
from .workloads import lowpass

_SAMPLES = 1 << 16
_STEP = 2.0**-15  # of the input's words
_CMSIS = {256: 53.5, 1024: 47.8}  # dB that arm_cfft_q15 gives on half-scale noise
_TUNING = 1148903751 / 2**32


def _half_scale(width: int | None, is_complex: bool, seed: int = 0) -> Array:
    """Uniform noise in 16-bit words."""
    shape = (_SAMPLES // width, width) if width else (_SAMPLES,)
    parts = _STEP * np.random.default_rng(seed).integers(-(2**14), 2**14, (*shape, 1 + is_complex))
    return np.asarray(parts.view(complex if is_complex else float)[..., 0])


def _on_frames(block: Block) -> Graph:
    graph = Graph()
    graph.output("y", graph.input("x", width=block.input_width) >> block)
    return graph


def _ratio(fixed: Graph, graph: Graph, x: Array) -> float:
    exact = graph.run(x)
    return float(10 * np.log10(np.sum(np.abs(exact) ** 2) / np.sum(np.abs(fixed.run(x) - exact) ** 2)))


def accuracy() -> Iterator[str]:
    yield heading("16-bit FFT, dB", "Scaled for the signal", "Scaled for the worst case", "CMSIS-DSP")
    for size, peer in _CMSIS.items():
        graph, x = _on_frames(FFT(size)), _half_scale(size, True)
        typical = rewrite.fixed_point(graph, bits=16, signal=_half_scale(size, True, seed=1))
        safe = rewrite.fixed_point(graph, bits=16, complex=True)
        yield row(f"{size:,} points", _ratio(typical, graph, x), _ratio(safe, graph, x), peer)


def _exported(fixed: Graph, x: Array, folder: Path) -> Contender:
    """The integer code, whose words are scaled to the simulation's values only to check them."""
    folder, like = Path(tempfile.mkdtemp(dir=folder)), fixed.run(x)
    source, header = fixed.export_c(folder / "bank.c", np.int32, complex=np.iscomplexobj(x))
    run_tool(*GCC, "-fPIC", "-shared", source, "-o", folder / "bank.so")
    library, words = ctypes.CDLL(str(folder / "bank.so")), (x.view(float) / _STEP).astype(np.int32)
    state, y = native.aligned(state_bytes(header), np.uint8), native.aligned(like.view(float).shape, np.int32)
    at, given, out = (ctypes.c_void_p(array.ctypes.data) for array in (state, words, y))
    library.bank_reset(at)

    def run(alive: object = (state, words)) -> Array:
        library.bank_process(at, given, ctypes.c_size_t(len(x)), out)
        return y

    def values(counts: Array) -> Array:
        step = np.abs(like.view(float)).max() / np.abs(counts.astype(float)).max()
        return np.asarray((counts * step).view(like.dtype))

    return Contender("C", run, x.size, values)


def speed(folder: Path) -> Iterator[str]:
    converter = Mixer(_TUNING) >> FIR(lowpass(64, 1 / 8)) >> Decimator(8)
    channelizer = graphs.channelizer(lowpass(8192, 1 / 1024), 1024).analysis
    cases = {
        "FFT of 256": (_on_frames(FFT(256)), 16, _half_scale(256, True)),
        "FFT of 1,024": (_on_frames(FFT(1024)), 16, _half_scale(1024, True)),
        "FFT of 256, 32 bits": (_on_frames(FFT(256)), 32, _half_scale(256, True)),
        "Real FFT of 512": (_on_frames(RealFFT(512)), 16, _half_scale(512, False)),
        "DCT-IV of 576": (_on_frames(DCT4(576)), 16, _half_scale(576, False)),
        "Mixer at 1/10": (Graph.of(Mixer(0.1)), 16, _half_scale(None, True)),
        "Mixer, 32-bit phase": (Graph.of(Mixer(_TUNING)), 16, _half_scale(None, True)),
        "Mixer, 24 bits, 64-bit phase": (Graph.of(Mixer(0.1234567)), 24, _half_scale(None, True)),
        "Down-converter": (Graph.of(converter), 16, _half_scale(None, True)),
        "Channelizer, 1,024 channels": (channelizer, 16, _half_scale(None, True)),
    }
    yield "\n" + heading("In 16 bits, unless stated", "Simulation", "Exported C", "Ratio")
    for title, (graph, bits, x) in cases.items():
        fixed = rewrite.fixed_point(graph, bits=bits, signal=x)
        simulation = ours(fixed, x, "simulation", out=fixed.run(x))
        rates = race([simulation, _exported(fixed, x, folder)], rounds=10)
        yield row(title, rates["simulation"], rates["C"], rates["simulation"] / rates["C"])


def report() -> Iterator[str]:
    yield from accuracy()
    if not shutil.which("gcc"):
        yield "\nThe race against C needs gcc."
        return
    with tempfile.TemporaryDirectory() as name:
        yield from speed(Path(name))
