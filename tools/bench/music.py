"""Crossovers against SciPy, constant-Q and mel against librosa, and whole records against PyWavelets."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import signal

import graphs
from blocks.model import Array

from .timing import Contender, heading, noise, ours, race, row

_TARGET, _WAVELET_TARGET = 2, 1
_ROUNDS = 7
_FS = 22050  # librosa's default
_RECORDS = (
    ("haar", (1 << 20,), "symmetric"),
    ("db4", (1 << 20,), "symmetric"),
    ("db4", (1 << 20,), "periodization"),
    ("db4", (4096,), "symmetric"),
    ("db4", (256,), "periodization"),
    ("sym8", (512, 512), "symmetric"),
)


def _row(work: str, mine: Contender, peer: Contender, target: int, tolerance: float = 0) -> str:
    rates = race([mine, peer], rounds=_ROUNDS, tolerance=tolerance)
    ratio = rates[mine.name] / rates[peer.name]
    verdict = f"{target}: {'met' if ratio >= target else 'MISSED'}"
    return row(work, rates[mine.name], peer.name, rates[peer.name], ratio, verdict)


def _scipy_crossover(frequencies: Sequence[float], order: int) -> Callable[[Array], list[Array]]:
    """A tree of `sosfilt` calls, in which each band has its allpasses in the same call as its low-pass."""
    lows, highs = (
        [signal.butter(order // 2, f, kind, output="sos", fs=48000) for f in frequencies]
        for kind in ("low", "high")
    )
    allpasses = [np.hstack([sos[:, :2:-1], sos[:, 3:]]) for sos in lows]
    stages = [
        (np.vstack([low, low, *allpasses[k + 1 :]]), np.vstack([high, high]))
        for k, (low, high) in enumerate(zip(lows, highs, strict=True))
    ]

    def run(x: Array) -> list[Array]:
        bands = []
        for low, high in stages:
            bands.append(signal.sosfilt(low, x))
            x = signal.sosfilt(high, x)
        return [*bands, x]

    return run


def _crossovers() -> Iterator[str]:
    x = noise(1 << 16, np.float64)
    for frequencies, order in ([2000], 4), ([200, 2000], 4), ([100, 400, 1600, 6400], 8):
        mine = ours(graphs.crossover(frequencies, order, fs=48000).analysis, x)
        run = functools.partial(_scipy_crossover(frequencies, order), x)
        work = f"Crossover, {len(frequencies) + 1} bands of order {order}"
        yield _row(work, mine, Contender("SciPy", run, len(x), np.transpose), _TARGET)


def _against_librosa() -> Iterator[str]:
    try:
        import librosa
    except ImportError:
        return
    x = noise(1 << 18, np.float32)
    for size, hop, bands in (2048, 512, 128), (400, 160, 40):
        padded = np.pad(x, (size - 1, 0))
        options: dict[str, Any] = {"n_fft": size, "hop_length": hop, "n_mels": bands, "center": False}
        run = functools.partial(librosa.feature.melspectrogram, y=padded, sr=_FS, **options)
        mine = ours(graphs.mel_spectrogram(_FS, size, hop, bands), x)
        yield _row(
            f"Mel, {bands} bands of {size} points",
            mine,
            Contender("librosa", run, len(x), np.transpose),
            _TARGET,
        )

    # The two have different windows and frames, so they are only held to finding the same note.
    tone = (np.sin(2 * np.pi * 440 / _FS * np.arange(len(x))) + 0.01 * x).astype(np.float32)

    def loudest(bins: Array) -> Array:
        return np.array([abs(bins).argmax()], float)

    def of_octaves(channels: Sequence[Array]) -> Array:
        return loudest(np.concatenate([octave[len(octave) // 2] for octave in channels[1:-1]]))

    low = float(librosa.note_to_hz("C1"))
    mine = ours(graphs.constant_q(_FS, low, 4000).analysis, tone, view=of_octaves)
    run = functools.partial(librosa.cqt, tone, sr=_FS, fmin=low, n_bins=84)
    peer = Contender("librosa", run, len(x), lambda bins: loudest(bins[:, bins.shape[1] // 2]))
    yield _row("Constant-Q, 84 bands", mine, peer, _TARGET)


def _flat(channels: Sequence[Array]) -> Array:
    return np.concatenate([channel.ravel() for channel in channels])


def _wavelets() -> Iterator[str]:
    try:
        import pywt
    except ImportError:
        return
    for name, shape, mode in _RECORDS:
        bank, x = graphs.wavelet_tree(name, 5), noise(shape, np.float64)
        work = f"{name}, {mode}, {' × '.join(f'{n:,}' for n in shape)}"
        analyze = functools.partial(bank.analyze, x, mode=mode)
        wavedec = functools.partial(pywt.wavedec, x, name, mode, 5, axis=0)
        mine = Contender("bandflow", analyze, x.size, lambda channels: _flat(channels[::-1]))
        yield _row(
            f"`analyze`, {work}", mine, Contender("PyWavelets", wavedec, x.size, _flat), _WAVELET_TARGET
        )
        synthesize = functools.partial(bank.synthesize, analyze(), len(x), mode=mode)
        waverec = functools.partial(pywt.waverec, wavedec(), name, mode, axis=0)
        mine, peer = Contender("bandflow", synthesize, x.size), Contender("PyWavelets", waverec, x.size)
        yield _row(f"`synthesize`, {work}", mine, peer, _WAVELET_TARGET)


def report() -> Iterator[str]:
    yield heading("Work", "bandflow", "Peer", "Its rate", "Ratio", "Target")
    yield from _crossovers()
    yield from _against_librosa()
    yield from _wavelets()
