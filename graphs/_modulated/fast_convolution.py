"""Filtering with a rate change per band, through one large FFT and a small one per band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocks import (
    FFT,
    IFFT,
    Block,
    Conjugate,
    Delay,
    Fold,
    Framer,
    Gain,
    Join,
    OverlapAdd,
    Pad,
    Real,
    RealFFT,
    Select,
    Summer,
)
from blocks._checks import Array
from flow import Graph, Signal


def spectra(x: Signal, hop: int, size: int, real: bool) -> Signal:
    """All `size` bins of each zero-padded block of `hop` samples."""
    transform = _real_spectrum(size) if real else FFT(size, name="FFT")
    spectrum: Signal = x >> Framer(hop, name="blocks") >> Pad(size, name="zero-pad") >> transform
    return spectrum


def band_frames(spectrum: Signal, response: Array, factor: int, k: int) -> Signal:
    """Each frame filtered by `response` and decimated, since folding a spectrum decimates its signal."""
    slots = len(response) // factor
    filtered = spectrum >> Gain(response / factor, name=f"H{k}")
    frames: Signal = filtered >> Fold(slots, name=f"fold {k}") >> IFFT(slots, name=f"IFFT {k}")
    return frames


def total(signals: Sequence[Signal]) -> Signal:
    """The sum of `signals` in one summer."""
    return signals[0] if len(signals) == 1 else list(signals) >> Summer("+" * len(signals))


def decimate(
    x: Signal, filters: Sequence[Array], factors: Sequence[int], hop: int, size: int, real: bool
) -> list[Signal]:
    """For each band z^−hop·H_k(z) and then ↓factor. The delay is the wait for a whole block."""
    size = _roomy(size, hop, filters)
    # A block ends on its newest sample; one more delay makes the wait a whole number of outputs.
    spectrum = spectra(x >> Delay(1), hop, size, real)
    channels = []
    for k, (taps, factor) in enumerate(zip(filters, factors, strict=True)):
        frames = band_frames(spectrum, np.fft.fft(taps, size), factor, k)
        if real and taps.dtype.kind != "c":
            frames = frames >> Real()
        channels.append(frames >> OverlapAdd(size // factor, hop // factor, name=f"overlap-add {k}"))
    return channels


def interpolate(
    channels: Sequence[Signal],
    filters: Sequence[Array],
    factors: Sequence[int],
    hop: int,
    size: int,
    real: bool,
) -> Signal:
    """The sum over the bands of ↑factor and then z^−hop·G_k(z); its real part if `real`."""
    size = _roomy(size, hop, filters)
    parts = []
    for k, (channel, taps, factor) in enumerate(zip(channels, filters, factors, strict=True)):
        slots = size // factor
        blocks = channel >> Delay(1) >> Framer(hop // factor, name=f"blocks {k}")
        spectrum = blocks >> Pad(slots, name=f"zero-pad {k}") >> FFT(slots, name=f"FFT {k}")
        images = spectrum >> Select(np.arange(size) % slots, name=f"repeat {k}")
        parts.append(images >> Gain(np.fft.fft(taps, size), name=f"G{k}"))
    return overlap_add(total(parts) >> IFFT(size, name="IFFT"), size, hop, real)


def overlap_add(frames: Signal, size: int, hop: int, real: bool) -> Signal:
    """The frames added `hop` apart; their real part if `real`."""
    block: Block = OverlapAdd(size, hop, name="overlap-add")
    y: Signal = frames >> (Real() >> block if real else block)
    return y


def _roomy(size: int, hop: int, filters: Sequence[Array]) -> int:
    """The least multiple of `size` in which the convolution does not wrap round."""
    return size * -(-(hop + len(filters[0]) - 1) // size)


def _real_spectrum(size: int) -> Graph:
    """An FFT that does half the work, for real frames."""
    graph = Graph("FFT")
    half = graph.input("x", width=size) >> RealFFT(size)
    mirror = half >> Select(slice((size - 1) // 2, 0, -1), name="mirror") >> Conjugate()
    graph.output("y", [half, mirror] >> Join())
    return graph
