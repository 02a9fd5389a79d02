"""A plain sample-by-sample evaluator, written from each block's defining equation.

It shares nothing with the compiler but the public networkx view.
"""

import functools
import math
import sys
from fractions import Fraction

import numpy as np

import blocks as b
from flow import Graph


def _lanes(taps):
    """Coefficients with time on axis 0."""
    return taps.T


def _recursive(numerator, denominator, x):
    numerator, denominator = _lanes(numerator), _lanes(denominator)

    @functools.cache
    def y(n):
        if n < 0:
            return 0.0
        ahead = sum(c * x(n - k) for k, c in enumerate(numerator) if np.any(c))
        return (ahead - sum(c * y(n - k) for k, c in enumerate(denominator) if k)) / denominator[0]

    return y


def _frame(block, x, n):
    places = range(block.size) if isinstance(block, b.CommutatorIn) else range(block.size - 1, -1, -1)
    return np.array([np.sum(x(n * block.hop - age)) for age in places])


def _overlap(block, x, n):
    frames = range(max(0, (n - block.size) // block.hop + 1), n // block.hop + 1)
    order = -1 if isinstance(block, b.CommutatorOut) else 1
    return sum((np.ravel(x(m))[::order][n - m * block.hop] for m in frames), 0.0)


def _fold(block, frame):
    out = np.zeros(block.size, complex)
    np.add.at(out, (np.arange(np.size(frame)) + block.shift) % block.size, np.ravel(frame))
    return out


def _outputs(block, xs, widths):
    """One function of the sample index per output. `widths` are those of the inputs."""
    x = xs[0]

    def whole(k, n):
        return np.broadcast_to(xs[k](n), widths[k] or 1)

    def fir(taps):
        return lambda n: sum((c * x(n - k) for k, c in enumerate(_lanes(taps)) if np.any(c)), 0.0)

    def pole():
        return np.exp(2j * np.pi * block.frequency / block.fs)

    def resonator(now, before):
        p, k = np.broadcast_arrays(pole(), block.gain)
        return _recursive(np.stack([now * k, before * k * p], -1), np.stack([p * 0 + 1, -p], -1), x)

    def cascade():
        return functools.reduce(
            lambda y, s: _recursive(s[..., :3], s[..., 3:], y), np.moveaxis(block.sos, -2, 0), x
        )

    def dct(n):
        k = np.arange(block.size) + 0.5
        return np.sqrt(2 / block.size) * np.cos(np.pi * np.outer(k, k) / block.size) @ whole(0, n)

    def carrier(n):
        return np.exp(2j * np.pi * block.frequency / block.fs * n + 1j * block.phase)

    def combine(n):
        signed = block.weights * (-1.0) ** np.arange(len(block.weights))
        return np.correlate(whole(0, n), signed.conj(), "valid")[:: block.step]

    match block:
        case b.Split():
            sizes = [1] * block.widths if isinstance(block.widths, int) else block.widths
            return [lambda n, k=k: np.split(whole(0, n), np.cumsum(sizes))[k] for k in range(len(sizes))]
        case b.Delay(samples=int()):
            return [lambda n: x(n - block.samples)]
        case b.Delay():
            return [
                lambda n: np.array(
                    [whole(0, n - d)[k % (widths[0] or 1)] for k, d in enumerate(block.samples)]
                )
            ]
        case b.PolyphaseBranch():
            phase = block.index if block.kind == 1 else block.branches - 1 - block.index
            return [fir(block.taps[phase :: block.branches])]
    rules = {
        b.Decimator: lambda: lambda n: x(n * block.factor),
        b.Interpolator: lambda: lambda n: 0.0 if n % block.factor else x(n // block.factor),
        b.Summer: lambda: (
            lambda n: sum(x(n) * (1 if s == "+" else -1) for x, s in zip(xs, block.signs, strict=True))
        ),
        b.LaneSum: lambda: lambda n: whole(0, n).sum(),
        b.Gain: lambda: lambda n: block.gain * x(n),
        b.Window: lambda: lambda n: block.window * x(n),
        b.Multiplier: lambda: lambda n: xs[0](n) * xs[1](n),
        b.Matrix: lambda: lambda n: block.matrix @ whole(0, n),
        b.WindowingCombiner: lambda: combine,
        b.Real: lambda: lambda n: np.real(x(n)),
        b.Imaginary: lambda: lambda n: np.imag(x(n)),
        b.Conjugate: lambda: lambda n: np.conj(x(n)),
        b.Magnitude: lambda: lambda n: np.abs(x(n)),
        b.FIR: lambda: fir(block.taps),
        b.IIR: lambda: _recursive(block.b, block.a, x),
        b.SOS: cascade,
        b.PolynomialMatrix: lambda: (
            lambda n: sum(m @ whole(0, n - k) for k, m in enumerate(block.matrices) if m.any())
        ),
        b.Resonator: lambda: resonator(0, 1),
        b.LosslessResonator: lambda: resonator(1, 1),
        b.Framer: lambda: lambda n: _frame(block, x, n),
        b.CommutatorIn: lambda: lambda n: _frame(block, x, n),
        b.OverlapAdd: lambda: lambda n: _overlap(block, functools.partial(whole, 0), n),
        b.CommutatorOut: lambda: lambda n: _overlap(block, functools.partial(whole, 0), n),
        b.Select: lambda: (
            lambda n: whole(0, n)[list(block.lanes) if isinstance(block.lanes, tuple) else block.lanes]
        ),
        b.Fold: lambda: lambda n: _fold(block, whole(0, n)),
        b.Pad: lambda: (
            lambda n: np.pad(whole(0, n), (block.before, block.size - block.before - (widths[0] or 1)))
        ),
        b.Join: lambda: lambda n: np.concatenate([whole(k, n) for k in range(len(xs))]),
        b.FFT: lambda: lambda n: np.fft.fft(whole(0, n), norm=block.norm),
        b.IFFT: lambda: lambda n: np.fft.ifft(whole(0, n), norm=block.norm),
        b.RealFFT: lambda: lambda n: np.fft.rfft(whole(0, n).real, norm=block.norm),
        b.RealIFFT: lambda: lambda n: np.fft.irfft(whole(0, n), block.size, norm=block.norm),
        b.DCT4: lambda: dct,
        b.Oscillator: lambda: carrier,
        b.Mixer: lambda: lambda n: carrier(n) * x(n),
    }
    return [rules[type(block)]()]


def _wire(graph, inputs, width_of):
    """The output functions of a graph, given those of its inputs."""
    view, given = graph.to_networkx(), dict(zip(graph.inputs, inputs, strict=True))

    def feeds(key):
        edges = sorted(view.in_edges(key, data=True), key=lambda edge: edge[2]["target_port"])
        return [signal(source, data["source_port"]) for source, _, data in edges]

    @functools.cache
    def made(key):
        block, xs = view.nodes[key]["block"], feeds(key)
        if isinstance(block, Graph):
            return _wire(block, xs, width_of)
        return _outputs(block, xs, width_of.get(id(block), [None] * len(xs)))

    @functools.cache
    def signal(key, port):
        if view.nodes[key]["kind"] == "input":
            return given[view.nodes[key]["block"].name]
        return functools.cache(lambda n: made(key)[port](n) if n >= 0 else 0.0)

    return [feeds(key)[0] for key, kind in view.nodes(data="kind") if kind == "output"]


def evaluate(graph, inputs, rates, width_of):
    """Each output for these inputs, all at rate 1. `width_of` maps id(block) to its input widths."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 20_000))
    sources = [lambda n, x=x: x[n] if n >= 0 else 0.0 for x in inputs]
    outputs = _wire(Graph.of(graph), sources, width_of)
    counts = [math.ceil(len(inputs[0]) * Fraction(rate)) for rate in rates]
    return [[y(n) for n in range(count)] for y, count in zip(outputs, counts, strict=True)]
