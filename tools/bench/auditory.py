"""The gammatone analysis against SciPy and pyfar."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import signal

import graphs
from blocks.model import Array

from .timing import Contender, heading, noise, ours, race, row

_SAMPLES = 1 << 16
_TARGET = 2


def _each_channel(sections: Array, x: Array) -> list[Array]:
    return [signal.sosfilt(sos, x) for sos in sections]


def _scipy(bank: graphs.Bank, x: Array) -> Contender:
    """Two complex sections for each channel, which is the least work that SciPy can be given."""
    centers = np.asarray(bank.centers)
    poles = np.exp(2 * np.pi * (1j * centers - 1.019 * (24.7 + centers / 9.265)) / bank.fs)
    sections = np.array([[[k * (1 - abs(p)) ** 2, 0, 0, 1, -2 * p, p * p] for k in (2, 1)] for p in poles])
    return Contender("SciPy", functools.partial(_each_channel, sections, x), len(x), np.transpose)


def _pyfar(fs: int, low: float, high: float, x: Array) -> list[Contender]:
    try:
        import pyfar
    except ImportError:
        return []
    bands = pyfar.dsp.filter.GammatoneBands([low - 1e-6, high], reference_frequency=low, sampling_rate=fs)

    def view(parts: Any) -> Array:
        return np.asarray((parts[0].time + 1j * parts[1].time).reshape(-1, len(x)).T)

    return [Contender("pyfar", functools.partial(bands.process, pyfar.Signal(x, fs)), len(x), view)]


def gammatone() -> Iterator[str]:
    yield heading("Sample rate", "Channels", "bandflow", "SciPy", "pyfar", "Ratio", "Target")
    x = noise(_SAMPLES, np.float64)
    for fs, low, high in (16000, 70, 6700), (48000, 50, 20000):
        bank = graphs.gammatone(fs, low, high, synthesis=False)
        # pyfar rounds the constants of the ERB scale differently, so its filters differ slightly.
        contenders = [ours(bank.analysis, x), _scipy(bank, x), *_pyfar(fs, low, high, x)]
        rates = race(contenders, rounds=5, tolerance=1e-2)
        mine = rates.pop("bandflow")
        ratio = mine / max(rates.values())
        verdict = f"{_TARGET}: {'met' if ratio >= _TARGET else 'MISSED'}"
        yield row(
            f"{fs:,}",
            len(np.asarray(bank.centers)),
            mine,
            rates["SciPy"],
            rates.get("pyfar", ""),
            ratio,
            verdict,
        )
