"""Banks designed from a need: the error that each reaches, and the CPU time of its design."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import graphs

from .timing import heading, noise, row

_ALLOWED_SECONDS = 20


class _Case(NamedTuple):
    build: Callable[[], graphs.Bank]
    target_db: float


_CASES = {
    "Channelizer, 768 taps, 256 channels, hop 128, 37 dB": _Case(
        lambda: graphs.channelizer(768, 256, 128, attenuation=37), -48
    ),
    "Channelizer, 512 taps, 64 channels, hop 32, 78 dB, delay 255": _Case(
        lambda: graphs.channelizer(512, 64, 32, attenuation=78, delay=255), -85
    ),
    "Channelizer, 8,192 taps, 1,024 channels, hop 512, 100 dB": _Case(
        lambda: graphs.channelizer(8192, 1024, 512, attenuation=100), -100
    ),
    "Channelizer, the shortest for 64 channels, hop 32, 80 dB": _Case(
        lambda: graphs.channelizer(channels=64, hop=32, error=-80), -80
    ),
    "Pseudo-QMF, 63 taps, 4 bands, 92 dB": _Case(lambda: graphs.pqmf(4, taps=63, attenuation=92), -88),
    "Pseudo-QMF, 64 taps, 8 bands, 40 dB, delay 31": _Case(
        lambda: graphs.pqmf(8, taps=64, attenuation=40, delay=31), -100
    ),
    "A synthesis for a 32/27 channelizer of 256 taps": _Case(
        lambda: graphs.derive_synthesis(graphs.channelizer(256, 32, 27).analysis), -200
    ),
}


def report() -> Iterator[str]:
    yield heading("Design", "Delay", "Error, dB", "Seconds", "Target")
    graphs.pqmf(2, attenuation=40)  # imports what the designs need
    for title, (build, target_db) in _CASES.items():
        start = time.process_time()
        bank = build()
        seconds = time.process_time() - start
        x = noise(1 << 16, np.float64)
        miss = bank.round_trip.run(x)[bank.delay : len(x)] - x[: len(x) - (bank.delay or 0)]
        error_db = 20 * np.log10(np.std(miss))
        verdict = "met" if error_db <= target_db and seconds < _ALLOWED_SECONDS else "MISSED"
        target = f"{target_db:g} dB in {_ALLOWED_SECONDS} s: {verdict}"
        yield row(title, bank.delay, f"{error_db:.1f}", seconds, target)
