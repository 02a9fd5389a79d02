"""Neighboring shapes of the workloads, against the Python peers, to show up cliffs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import signal

from blocks import FIR, SOS, Decimator

from . import workloads as w
from .timing import Contender, heading, noise, ours, race, row


def _channels(dtype: Any, count: int, recursive: bool = False, natives: bool = False) -> w.Race:
    x, taps = noise((w.N // count, count), dtype), w.lowpass(128, 1 / 8)
    cast = (w.BIQUADS if recursive else taps).astype(dtype)
    if recursive:
        field = [
            ours(SOS(w.BIQUADS), x, channels=count),
            Contender("SciPy sosfilt", lambda: signal.sosfilt(cast, x, axis=0), x.size),
        ]
        return w.Race(field, signal.sosfilt(w.BIQUADS, x[:2000], axis=0), 0)
    peer = Contender("SciPy upfirdn", lambda: signal.upfirdn(cast, x, 1, 8, axis=0), x.size)
    return w.Race(
        [ours(FIR(taps) >> Decimator(8), x, channels=count), peer],
        signal.upfirdn(taps, x[:4000], 1, 8, axis=0)[:500],
        0,
    )


def _cases() -> Iterator[tuple[str, Any, Any, tuple[Any, ...]]]:
    f32, f64, c64 = np.float32, np.float64, np.complex64
    for length, down in (16, 2), (33, 3), (101, 5), (127, 7), (64, 8), (512, 8), (200, 12), (1000, 50):
        yield f"decimate by {down}, {length} taps", w.decimator, f32, (length, down)
    for length in 8, 64, 256, 1024, 16384:
        yield f"FIR, {length} taps", w.decimator, f32, (length, 1)
    yield "FIR, 512 taps", w.decimator, f64, (512, 1)
    yield "decimate by 8, 128 taps", w.decimator, c64, ()
    for length, up, down in (61, 3, 2), (128, 8, 1), (141, 5, 7), (3201, 147, 160), (8821, 441, 320):
        yield f"resample {up}/{down}, {length} taps", w.resampler, f32, (length, up, down)
    yield "resample 160/147, 3201 taps", w.resampler, c64, ()
    for channels in 4, 10, 50, 61, 256, 1024:
        yield f"{channels}-channel channelizer", w.channelizer, c64, (channels,)
    for size in 64, 400, 1000, 1144, 4096, 16384:
        yield f"STFT {size}/{size // 4}", w.stft, f32, (size,)
    for name, levels in ("db2", 3), ("db10", 8):
        yield f"{name}, {levels} levels", w.wavelets, f32, (name, levels)
    for order in 2, 6, 24:
        yield f"{order // 2} biquads", w.biquads, f64, (signal.butter(order, 0.3, output="sos"),)
    yield "8 biquads", w.biquads, c64, ()
    for bands in 4, 10, 64:
        yield f"{bands}-band PQMF", w.pqmf, f32, (bands,)
    for count in 2, 5, 16, 64:
        yield f"decimate by 8, {count} channels", _channels, f32, (count,)
        yield f"8 biquads, {count} channels", _channels, f32, (count, True)


def report(only: str = "") -> Iterator[str]:
    yield heading("Shape", "Type", "bandflow", "Best peer", "Ratio")
    for title, build, dtype, arguments in _cases():
        if only in title:
            entry = build(dtype, *arguments, natives=False)
            yield row(title, np.dtype(dtype).name, *w.standings(race(entry.contenders, entry.expected, 10)))
