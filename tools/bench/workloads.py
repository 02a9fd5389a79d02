"""The eight workloads, each against its peers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

import graphs
from blocks import FIR, SOS, Decimator, Interpolator, LaneSum, Real, Resonator
from blocks.model import Array
from flow import Graph

from . import intel, native, numpy_peers
from .timing import Contender, figure, heading, noise, ours, race, row

N = 1 << 20
CENTERS = 20 * 2 ** (np.arange(85) / 8.5) / 48000
BIQUADS = signal.butter(16, 0.3, output="sos")


class Race(NamedTuple):
    """Bandflow first, then the peers; `products` is the fewest multiply-adds per input sample."""

    contenders: list[Contender]
    expected: Array
    products: float


def lowpass(length: int, cutoff: float) -> Array:
    return np.asarray(signal.firwin(length, cutoff, window=("kaiser", 9)))


def _fft_products(size: int) -> float:
    """Additions of a split-radix complex FFT; the multiplications can be fused with them."""
    return float(3 * size * np.log2(size) - 3 * size)


def decimator(dtype: Any, length: int = 128, down: int = 8, natives: bool = True) -> Race:
    taps, x = lowpass(length, 1 / max(down, 2)), noise(N, dtype)
    cast = taps.astype(x.real.dtype)
    field = [
        ours(FIR(taps) >> Decimator(down), x),
        Contender("NumPy polyphase", lambda: numpy_peers.decimate(cast, down, x), N)
        if length <= 64 * down
        else Contender("SciPy oaconvolve", lambda: signal.oaconvolve(x, cast)[::down], N),
    ]
    if length <= 64 * down:
        field.append(Contender("SciPy upfirdn", lambda: signal.upfirdn(cast, x, 1, down), N))
    if natives:
        field += intel.rate_change(taps, 1, down, x) if down > 1 else intel.fir(taps, x)
    if natives and dtype is np.float32:
        field += native.liquid("decimate", taps, (down,), x, native.aligned(N // down, dtype))
        field += native.gnu_radio("decimator", taps, x)
    return Race(field, np.convolve(x[:20000], taps)[:20000:down], length / down)


def resampler(dtype: Any, length: int = 3201, up: int = 160, down: int = 147, natives: bool = True) -> Race:
    taps, x = lowpass(length, 1 / max(up, down)) * up, noise(N // max(up // down, 1) // down * down, dtype)
    cast = taps.astype(x.real.dtype)
    field = [
        ours(Interpolator(up) >> FIR(taps) >> Decimator(down), x),
        Contender("SciPy upfirdn", lambda: signal.upfirdn(cast, x, up, down), len(x)),
    ]
    stuffed = np.kron(x[:1000], np.eye(1, up)[0])
    expected = signal.fftconvolve(stuffed, taps)[: len(stuffed) : down]
    if natives:
        field += intel.rate_change(taps, up, down, x)
    if natives and dtype is np.float32:
        field += native.liquid(
            "resample", taps[:-1], (up, down), x, native.aligned(len(x) // down * up, dtype)
        )
        # GNU Radio starts with a full delay line, so lead its input with that many zeros.
        field += native.gnu_radio("resampler", taps, np.concatenate([np.zeros(length // up, dtype), x]))
    return Race(field, expected, length / down)


def channelizer(dtype: Any, channels: int = 64, natives: bool = True) -> Race:
    prototype, x = lowpass(12 * channels, 1 / channels), noise(N // channels * channels, dtype)
    cast, n = prototype.astype(x.real.dtype), np.arange(12 * channels)
    field = [
        ours(graphs.channelizer(prototype, channels).analysis, x),
        Contender("NumPy + scipy.fft", lambda: numpy_peers.channelize(cast, channels, x), len(x)),
    ]
    filters = prototype * np.exp(2j * np.pi * np.outer(np.arange(channels), n) / channels)
    expected = np.stack([signal.upfirdn(h, x[: 40 * channels], 1, channels)[:40] for h in filters], axis=1)
    if natives:
        # These two end a frame with the last sample of a block, and have phases of their own.
        early = np.concatenate([np.zeros(channels - 1, dtype), x[: 1 - channels]])

        def phased(y: Array) -> Array:
            return np.asarray(y * np.exp(1j * np.angle(expected[-1] / y[39])).astype(dtype))

        y = native.aligned((len(x) // channels, channels), dtype)
        field += native.liquid("channelize", prototype, (channels,), early, y, view=phased)
        field += native.gnu_radio("channelizer", prototype, early, view=phased)
    return Race(field, expected, 24 + _fft_products(channels) / channels)


def stft(dtype: Any, size: int = 1024, natives: bool = True) -> Race:
    window, x, hop = np.sqrt(signal.get_window("hann", size) / 2), noise(N, dtype), size // 4
    cast = window.astype(dtype)
    field = [
        ours(graphs.stft(window, hop).round_trip, x),
        Contender("NumPy + scipy.fft", lambda: numpy_peers.wola(cast, hop, x), N),
    ]
    if natives:
        field += intel.stft(window, hop, x)
    return Race(field, np.concatenate([np.zeros(size - 1), x]), 8 + _fft_products(size) / hop)


def wavelets(dtype: Any, name: str = "db4", levels: int = 5, natives: bool = True) -> Race:
    import pywt

    bank, x = graphs.wavelet_tree(name, levels), noise(N, dtype)
    field = [
        ours(bank.round_trip, x, view=lambda y: y[bank.delay :]),
        Contender("PyWavelets", lambda: pywt.waverec(pywt.wavedec(x, name, "zero", levels), name, "zero"), N),
    ]
    return Race(field, x, 4 * pywt.Wavelet(name).dec_len * (1 - 2.0**-levels))


def resonator_loop(centers: Array = CENTERS) -> Graph:
    graph = Graph("resonators")
    x, back = graph.input("x"), graph.feedback()
    y = (x - 2 * (back >> Real() >> LaneSum())) >> Resonator(centers, 0.002)
    back.close(y)
    graph.output("y", y)
    return graph


def resonators(dtype: Any, samples: int = 256, reuse: bool = False, natives: bool = True) -> Race:
    x, poles = noise(samples, dtype), np.exp(2j * np.pi * CENTERS)
    gains, expected = 0.002 * poles, np.zeros((257, 85), complex)
    for n in range(256):
        expected[n + 1] = poles * expected[n] + gains * (x[n] - 2 * expected[n].real.sum())
    cells = ",".join(f"cell({p.real},{p.imag},{g.real},{g.imag})" for p, g in zip(poles, gains, strict=True))
    program = (
        "cell(c, s, u, v, e) = turn ~ (_, _) with { turn(re, im) = c*re - s*im + u*e, s*re + c*im + v*e; };"
        f"process = (+ <: {cells}) ~ (par(k, 85, (_, !)) :> *(-2));"
    )
    out = native.aligned((samples, 85), complex) if reuse else None
    field = [ours(resonator_loop(), x, view=lambda y: y[1:], out=out), *native.plain_c(poles, gains, x)]
    if not reuse:
        field += native.allocating_c(poles, gains, x)
    if natives:
        field += native.faust("Faust", program, x, 170, lambda y: (y[::2] + 1j * y[1::2]).T)
    return Race(field, expected[1:], 85 * 7)


def biquads(dtype: Any, sos: Array = BIQUADS, natives: bool = True) -> Race:
    x = noise(N, dtype)
    cast = sos.astype(x.real.dtype)
    field = [ours(SOS(sos), x), Contender("SciPy sosfilt", lambda: signal.sosfilt(cast, x), N)]
    if natives:
        field += intel.biquads(sos, x)
    for form in ("tf2", "tf22t") * natives:
        chain = " : ".join(f"fi.{form}({b0}, {b1}, {b2}, {a1}, {a2})" for b0, b1, b2, _, a1, a2 in sos)
        field += native.faust(f"Faust {form}", f'import("stdfaust.lib"); process = {chain};', x, 1, np.ravel)
    return Race(field, signal.sosfilt(sos, x[:20000]), 5 * len(sos))


def pqmf(dtype: Any, bands: int = 32, natives: bool = True) -> Race:
    n, k, x = np.arange(16 * bands), np.arange(bands)[:, None], noise(N // 4 // bands * bands, dtype)
    prototype = lowpass(len(n), 1.1317 / (2 * bands))
    prototype /= np.linalg.norm(prototype)
    angle, phase = np.pi / bands * (k + 0.5) * (n - n[-1] / 2), (-1.0) ** k * np.pi / 4
    cosines = np.sqrt(2) * np.cos(angle + phase), np.sqrt(2) * np.cos(angle - phase)
    h, f = (prototype * c for c in cosines)
    expected = sum(
        signal.upfirdn(g, signal.upfirdn(a, x[:8192], 1, bands), bands)[:8192]
        for a, g in zip(h, f, strict=True)
    )
    signed = (prototype * (-1.0) ** (n // (2 * bands))).astype(dtype)
    periods, dense = [c[:, : 2 * bands].astype(dtype) for c in cosines], (h.astype(dtype), f.astype(dtype))
    field = [
        ours(graphs.pqmf(bands, prototype).round_trip, x),
        Contender("NumPy polyphase", lambda: numpy_peers.pqmf(signed, periods[0], periods[1], x), len(x)),
        Contender("NumPy dense", lambda: numpy_peers.pqmf_dense(*dense, x), len(x)),
    ]
    return Race(field, np.asarray(expected), 32 + 4 * bands)


_BOTH = np.float32, np.float64
WORKLOADS: dict[str, tuple[str, Any, Sequence[Any], dict[str, Any]]] = {
    "W1": ("decimate by 8, 128 taps", decimator, _BOTH, {}),
    "W2": ("resample 160/147, 3201 taps", resampler, _BOTH, {}),
    "W3": ("64-channel channelizer", channelizer, [np.complex64], {}),
    "W4": ("STFT 1024/256 round trip", stft, _BOTH, {}),
    "W5": ("db4, 5 levels, round trip", wavelets, _BOTH, {}),
    "W6": ("85 resonators, 256 samples a call", resonators, [np.float64], {}),
    "W6b": ("85 resonators, 89 MB a call", resonators, [np.float64], {"samples": 1 << 16}),
    "W6c": ("the same with out=", resonators, [np.float64], {"samples": 1 << 16, "reuse": True}),
    "W7": ("8 biquads", biquads, _BOTH, {}),
    "W8": ("32-band PQMF round trip", pqmf, _BOTH, {}),
}


def standings(rates: dict[str, float]) -> tuple[float, str, float]:
    """Our rate, the best peer with its rate, and the ratio."""
    mine, *others = rates
    best = max(others, key=rates.__getitem__, default=mine)
    return rates[mine], f"{best} {figure(rates[best])}", rates[mine] / rates[best]


def report(chosen: Sequence[str] = (), natives: bool = True) -> Iterator[str]:
    peak = native.peak()
    yield heading("Workload", "Type", "bandflow", "Best peer", "Ratio", "Share of peak", "Other peers")
    for key, (title, build, dtypes, options) in WORKLOADS.items():
        for dtype in dtypes if not chosen or key in chosen else ():
            entry = build(dtype, natives=natives, **options)
            rates = race(entry.contenders, entry.expected)
            mine, best, ratio = standings(rates)
            double = build is biquads or np.finfo(dtype).bits == 64
            share = f"{mine * entry.products * (1 + double) / peak:.0%}" if peak else ""
            peers = [f"{name} {figure(rate)}" for name, rate in list(rates.items())[1:]]
            rest = [peer for peer in peers if peer != best]
            yield row(f"{key} {title}", np.dtype(dtype).name, mine, best, ratio, share, ", ".join(rest))
    if peak:
        yield f"\nPeak: {peak / 1000:.0f} G single-precision multiply-adds a second."
