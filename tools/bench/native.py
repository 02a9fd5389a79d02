"""Peers that need a compiler or a system package. Each is left out if it cannot be built."""

from __future__ import annotations

import ctypes
import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from blocks.model import Array

from .timing import Contender

_HERE = Path(__file__).parent
_FOLDER = tempfile.TemporaryDirectory()
_FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fPIC"]
_FAUST_MAIN = """
#include <faust/dsp/dsp.h>
#include <faust/gui/UI.h>
#include <faust/gui/meta.h>
%s
extern "C" void compute(FAUSTFLOAT *in, FAUSTFLOAT *out, long count, long pitch) {
    static mydsp program;
    FAUSTFLOAT *rows[256];
    program.init(48000);
    for (int k = 0; k < program.getNumOutputs(); k++) rows[k] = out + k * pitch;
    program.compute(count, &in, rows);
}
"""


def _tool(*command: object, given: str | None = None) -> str | None:
    try:
        return subprocess.run(
            list(map(str, command)), input=given, capture_output=True, text=True, check=True
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"(a peer is left out: {command[0]} failed)", file=sys.stderr)
        return None


@functools.cache
def _library(source: str, language: str, define: str, *libraries: str) -> ctypes.CDLL | None:
    stem = Path(tempfile.mkdtemp(dir=_FOLDER.name)) / "peer"
    compiler = "gcc" if language == "c" else "g++"
    # Linking with -ffast-math would flush denormals in the whole process, so that is a second step.
    if (
        _tool(compiler, *_FLAGS, f"-D{define}", "-x", language, "-c", "-", "-o", f"{stem}.o", given=source)
        is None
    ):
        return None
    return (
        None
        if _tool(compiler, "-shared", f"{stem}.o", "-o", f"{stem}.so", *libraries) is None
        else ctypes.CDLL(f"{stem}.so")
    )


def aligned(shape: int | tuple[int, ...], dtype: Any) -> Array:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return np.asarray(raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape))


def bound(function: Any, result: Array, *arguments: Array | int) -> Callable[[], Array]:
    converted = [ctypes.c_long(a if isinstance(a, int) else a.ctypes.data) for a in arguments]

    def run(alive: object = arguments) -> Array:
        function(*converted)
        return result

    return run


def liquid(
    function: str, taps: Array, sizes: tuple[int, ...], x: Array, y: Array, **options: Any
) -> Iterator[Contender]:
    if library := _library((_HERE / "peers.c").read_text(), "c", "LIQUID", "-lliquid"):
        run = bound(library[function], y, taps.astype(np.float32), len(taps), *sizes, x, y, len(x))
        yield Contender("liquid-dsp", run, len(x), **options)


def _resonator_bank(poles: Array, gains: Array) -> Array:
    bank = aligned((4, 88), float)
    bank[:, :85] = poles.real, poles.imag, gains.real, gains.imag
    return bank


def plain_c(poles: Array, gains: Array, x: Array) -> Iterator[Contender]:
    bank = _resonator_bank(poles, gains)
    for lanes, name in (85, "plain C"), (88, "padded C"):
        if library := _library((_HERE / "peers.c").read_text(), "c", f"LANES={lanes}"):
            y = aligned((len(x) + 1, 85), complex)
            yield Contender(name, bound(library.resonate, y[:-1], bank, x, y, len(x)), len(x))


def allocating_c(poles: Array, gains: Array, x: Array) -> Iterator[Contender]:
    """The plain loop, writing to a new array in each call as `process` does."""
    if library := _library((_HERE / "peers.c").read_text(), "c", "LANES=85"):
        bank = _resonator_bank(poles, gains)

        def run() -> Array:
            y = np.empty((len(x), 85), complex)
            return np.asarray(bound(library.resonate, y, bank, x, y, len(x))())

        yield Contender("plain C to a new array", run, len(x))


def overlap_add(size: int, hop: int, dtype: Any) -> Any:
    """The loop of an STFT round trip around a library's transforms; None if it cannot be built."""
    sizes = f"#define SIZE {size}\n#define HOP {hop}\n"
    real = "float" if dtype == np.float32 else "double"
    library = _library(sizes + (_HERE / "peers.c").read_text(), "c", f"REAL={real}")
    return library and library.overlap_add


def peak() -> float | None:
    """Millions of single-precision multiply-adds per second."""
    if library := _library((_HERE / "peers.c").read_text(), "c", "LANES=88"):
        values, turns = np.full(15 * 16, 0.5, np.float32), 1 << 22
        run = functools.partial(library.multiply_add, ctypes.c_long(values.ctypes.data), ctypes.c_long(turns))
        contender = Contender("peak", run, run())
        return max(contender.rate(1) for _ in range(9))
    return None


def faust(
    name: str, program: str, x: Array, outputs: int, view: Callable[[Array], Array]
) -> Iterator[Contender]:
    path = Path(_FOLDER.name) / "program.dsp"
    path.write_text(program)
    flag, kind = ("-single", "float") if x.dtype == np.float32 else ("-double", "double")
    code = _tool("faust", flag, path)
    if code and (library := _library(_FAUST_MAIN % code, "c++", f"FAUSTFLOAT={kind}")):
        y = aligned((outputs, len(x) + 8), x.dtype)
        yield Contender(name, bound(library.compute, y[:, : len(x)], x, y, len(x), y.shape[1]), len(x), view)


def gnu_radio(block: str, taps: Array, x: Array, **options: Any) -> Iterator[Contender]:
    """A GNU Radio block under the system's Python, timed inside its work() alone."""
    if _tool("/usr/bin/python3", "-c", "import gnuradio.filter") is None:
        return
    folder = Path(tempfile.mkdtemp(dir=_FOLDER.name))
    np.savez(folder / "job.npz", taps=taps, x=x)
    command = ["/usr/bin/python3", str(_HERE / "gnu_radio.py"), block, str(folder)]
    worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    spent = [0.0]

    def run() -> Array:
        assert worker.stdin and worker.stdout
        print(file=worker.stdin, flush=True)
        spent[0] += float(worker.stdout.readline())
        return np.asarray(np.load(folder / "y.npy"))

    yield Contender("GNU Radio", run, len(x), clock=lambda: spent[0], **options)
