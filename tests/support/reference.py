"""A plain sample-by-sample evaluator, written from each block's defining equation.

It shares nothing with the compiler but the public networkx view and the widths that blocks state. A
signal is a function of its sample index. A block of a user's own is evaluated as its `twin()`, which is
wired from built-in blocks.
"""

import functools
import math
import sys
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import blocks as b
from blocks.model import Shape
from flow import Graph
from flow._identify.periodic_filter import PeriodicFilter
from support.exact_words import word


class Wire(NamedTuple):
    at: Callable
    width: int | None

    def samples(self, indices):
        """The samples at these indices, as a stream lays them out."""
        found = [self.at(n) for n in indices]
        values = np.zeros((len(found), self.width or 1), complex)
        for row, value in zip(values, found, strict=True):
            row[:] = value
        return values if self.width else values[:, 0]


class Memory:
    """The samples of every wire that have been worked out. Before sample `first`, all are zero.

    Two graphs that are wired alike can share one. The second then carries on from the first, with the
    contents of every delay, as a retuned stream does.
    """

    def __init__(self, first=0, path=(), known=None):
        self.first, self._path, self._known = first, path, {} if known is None else known

    def inside(self, key):
        return Memory(self.first, (*self._path, key), self._known)

    def keep(self, key, rule, before=0.0):
        known, first = self._known.setdefault((*self._path, key), {}), self.first

        def sample(n):
            if n < first:
                return before
            if n not in known:
                known[n] = rule(n)
            return known[n]

        return sample


def _recursive(numerator, denominator, x, memory):
    def rule(n):
        ahead = sum(c * x(n - k) for k, c in enumerate(numerator.T) if np.any(c))
        return (ahead - sum(c * y(n - k) for k, c in enumerate(denominator.T) if k)) / denominator.T[0]

    y = memory.keep("y", rule)
    return y


def _state_variable(block, x, memory):
    """Two trapezoidal integrators in a loop, with the mixes of A. Simper's notes on this filter."""
    f, q, a, kind = np.broadcast_arrays(block.frequency, block.q, 10 ** (block.gain / 40), block.kind)
    g = np.tan(np.pi * f / block.fs) * np.select(
        [kind == "lowshelf", kind == "highshelf"], [a**-0.5, a**0.5], 1
    )
    k = 1 / np.where(kind == "peak", q * a, q)

    def integrators(n):
        s1, s2 = state(n - 1)
        band = (s1 + g * (x(n) - s2)) / (1 + g * (g + k))
        return band, s2 + g * band

    def y(n):
        state(n)  # now, before a retune can change the weights
        band, low = integrators(n)
        mixes = {
            "lowpass": low,
            "highpass": x(n) - k * band - low,
            "bandpass": k * band,
            "notch": x(n) - k * band,
            "allpass": x(n) - 2 * k * band,
            "peak": x(n) + k * (a * a - 1) * band,
            "lowshelf": x(n) + k * (a - 1) * band + (a * a - 1) * low,
            "highshelf": a * a * x(n) + k * (1 - a) * a * band + (1 - a * a) * low,
        }
        return sum((kind == name) * mix for name, mix in mixes.items())

    def rule(n):
        return [2 * output - before for output, before in zip(integrators(n), state(n - 1), strict=True)]

    state = memory.keep("state", rule, (0.0, 0.0))
    return y


def _frame(block, x, n):
    places = range(block.size) if isinstance(block, b.CommutatorIn) else range(block.size - 1, -1, -1)
    return np.array([np.sum(x(n * block.hop - age)) for age in places])


def _overlap(block, x, n):
    frames = range((n - block.size) // block.hop + 1, n // block.hop + 1)
    order = -1 if isinstance(block, b.CommutatorOut) else 1
    return sum((np.ravel(x(m))[::order][n - m * block.hop] for m in frames), 0.0)


def _fold(block, frame):
    out = np.zeros(block.size, complex)
    np.add.at(out, (np.arange(np.size(frame)) + block.shift) % block.size, np.ravel(frame))
    return out


def _lagrange(nodes, place):
    """The weight of each node in the polynomial through them all, at `place`."""
    return [math.prod((place - j) / (k - j) for j in nodes if j != k) for k in nodes]


def _quantized(block, value):
    def rounded(part, bits, full_scale):
        step = full_scale / 2 ** (int(bits) - 1)
        return word(Fraction(part) / Fraction(step), int(bits), block.rounding, block.overflow) * step

    lanes = np.broadcast(np.atleast_1d(value), block.bits, block.full_scale)
    return np.array([complex(rounded(v.real, *size), rounded(v.imag, *size)) for v, *size in lanes])


def _resampled(block, x, m):
    phases, time = block.phases or block.up, Fraction(m * block.down, block.up)
    taps, total = dict(enumerate(block.taps)), 0.0
    for k in range(math.floor(time), math.floor(time) - len(taps) // phases - 2, -1):
        place = (time - k) * phases
        nodes = range(math.floor(place) - 1, math.floor(place) + 3)
        weight = sum(w * taps.get(n, 0) for n, w in zip(nodes, _lagrange(nodes, place), strict=True))
        total = total + float(weight) * x(k) if weight else total
    return total


def _delayed(block, x, control, n):
    lanes = []
    for lane, delay in enumerate(np.clip(np.real(control), block.shortest, block.longest)):
        newest = max(math.floor(delay - (block.order - 1) / 2), block.shortest)
        ages = range(newest, newest + block.order + 1)
        lanes.append(sum(w * x(n - age)[lane] for age, w in zip(ages, _lagrange(ages, delay), strict=True)))
    return np.array(lanes)


def _formula(block, values):
    constants = block.parameters()
    names = {"x": values[0]} | {f"x{k}": value for k, value in enumerate(values)}
    return eval(constants.pop("formula"), vars(np).copy(), names | constants) * 1.0


def _real_if_it_is(value):
    return value if np.any(np.imag(value)) else np.real(value)


def _custom(block, inputs, width, memory):
    """Each output of a `Custom` block, whose function is called in plain Python."""
    step, lanes = getattr(block.step, "py_func", block.step), width or 1

    def advance(n, state, heard):
        """The outputs and the next state. The inputs that are not `heard` are given as zeros."""
        xs = [
            np.broadcast_to(x.at(n) if wanted else 0.0, (x.width or 1) if block.width else lanes)
            for x, wanted in zip(inputs, heard, strict=True)
        ]
        state, ys = state.copy(), np.zeros((block.outputs, lanes), complex)
        if block.width:
            step(*xs, *ys, state[0], block.params)
            return ys, state
        for lane, params in enumerate(np.broadcast_to(block.params, (lanes, block.params.shape[-1]))):
            ys[:, lane] = step(*(x[lane] for x in xs), state[lane], params)
        return ys, state

    def output(port, n):
        heard = [block.feedthrough(k, port) for k in range(block.inputs)]
        if all(heard):
            state(n)  # now, before a retune can change the parameters
        return advance(n, state(n - 1), heard)[0][port]

    initial = np.tile(block.state + 0j, (lanes, 1))
    state = memory.keep("state", lambda n: advance(n, state(n - 1), [True] * block.inputs)[1], initial)
    return [functools.partial(output, port) for port in range(block.outputs)]


def _outputs(block, inputs, width, memory):
    """One function of the sample index for each output. `width` is that of the first."""
    xs, widths = zip(*inputs, strict=True)
    x = xs[0]

    def whole(k, n):
        return np.broadcast_to(xs[k](n), widths[k] or 1)

    def spread(k, n):
        return np.broadcast_to(xs[k](n), width or 1)

    def fir(taps):
        used = [(k, c) for k, c in enumerate(taps.T) if np.any(c)]
        return lambda n: sum((c * x(n - k) for k, c in used), 0.0)

    def resonator(now, before):
        p, k = np.broadcast_arrays(np.exp(2j * np.pi * block.frequency / block.fs), block.gain)
        return _recursive(np.stack([now * k, before * k * p], -1), np.stack([p * 0 + 1, -p], -1), x, memory)

    def cascade():
        y = x
        for k, section in enumerate(np.moveaxis(block.sos, -2, 0)):
            y = _recursive(section[..., :3], section[..., 3:], y, memory.inside(k))
        return y

    def dct(n):
        k = np.arange(block.size) + 0.5
        return np.sqrt(2 / block.size) * np.cos(np.pi * np.outer(k, k) / block.size) @ whole(0, n)

    def carrier(n):
        return np.exp(2j * np.pi * block.frequency / block.fs * n + 1j * block.phase)

    def combine(n):
        signed = block.weights * (-1.0) ** np.arange(len(block.weights))
        return np.correlate(whole(0, n), signed.conj(), "valid")[:: block.step]

    match block:
        case b.Custom():
            return _custom(block, inputs, width, memory)
        case b.Split():
            sizes = [1] * block.widths if isinstance(block.widths, int) else block.widths
            return [lambda n, k=k: np.split(whole(0, n), np.cumsum(sizes))[k] for k in range(len(sizes))]
        case b.Delay() if np.any(block.initial):
            lanes = list(enumerate(np.broadcast(block.samples, block.initial, np.zeros(width or 1))))
            return [
                lambda n: np.array(
                    [spread(0, n - d)[k] if n - memory.first >= d else y0 for k, (d, y0, _) in lanes]
                )
            ]
        case b.Delay(samples=int()):
            return [lambda n: x(n - block.samples)]
        case b.Delay():
            return [lambda n: np.array([spread(0, n - d)[k] for k, d in enumerate(block.samples)])]
        case PeriodicFilter():

            def periodic(n):
                matrices = np.moveaxis(block.taps[n % len(block.taps)], -1, 0)
                return sum(m @ whole(0, math.floor(n / block.rate) - k) for k, m in enumerate(matrices))

            return [periodic]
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
        b.LaneStatistic: lambda: lambda n: getattr(np, block.kind)(_real_if_it_is(whole(0, n))),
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
        b.IIR: lambda: _recursive(block.b, block.a, x, memory),
        b.SOS: cascade,
        b.PolynomialMatrix: lambda: (
            lambda n: sum(m @ whole(0, n - k) for k, m in enumerate(block.matrices) if m.any())
        ),
        b.Resonator: lambda: resonator(0, 1),
        b.LosslessResonator: lambda: resonator(1, 1),
        b.StateVariable: lambda: _state_variable(block, x, memory),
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
        b.Quantizer: lambda: lambda n: _quantized(block, x(n)),
        b.Lookup: lambda: lambda n: block.table[round(np.sum(x(n)).real)],
        b.VariableDelay: lambda: lambda n: _delayed(block, functools.partial(spread, 0), spread(1, n), n),
        b.Resampler: lambda: lambda n: _resampled(block, x, n),
        b.Formula: lambda: lambda n: _formula(block, [_real_if_it_is(each(n)) for each in xs]),
    }
    return [rules[type(block)]()]


class _Wiring:
    """A graph's nodes, each with its block or nested wiring and the (node, port) pairs that feed it."""

    def __init__(self, graph):
        view = graph.to_networkx()
        self.inputs, self.blocks, self.feeds, self.outputs, self.rates = [], {}, {}, [], []
        for key, node in view.nodes(data=True):
            edges = sorted(view.in_edges(key, data=True), key=lambda edge: edge[2]["target_port"])
            feeds = [(source, data["source_port"]) for source, _, data in edges]
            if node["kind"] == "input":
                self.inputs.append(key)
            elif node["kind"] == "output":
                self.outputs += feeds
                self.rates.append(edges[0][2]["rate"])
            else:
                block = Graph.of(node["block"].twin()) if hasattr(node["block"], "twin") else node["block"]
                self.blocks[key] = _Wiring(block) if isinstance(block, Graph) else block
                self.feeds[key] = feeds
        first = [data["rate"] for _, _, data in view.out_edges(self.inputs[0], data=True)]
        self.unit = first[0] if first else 1
        self.widths = functools.cache(self._widths)

    def _widths(self, given):
        """The width of every wire, by going round the loops until none changes."""
        widths, before = {(key, 0): width for key, width in zip(self.inputs, given, strict=True)}, None
        while widths != before:
            before = dict(widths)
            for key, block in self.blocks.items():
                fed = tuple(widths.get(feed) for feed in self.feeds[key])
                if isinstance(block, _Wiring):
                    found = [block.widths(fed)[output] for output in block.outputs]
                else:
                    found = [shape.width for shape in block.shapes([Shape(width) for width in fed])]
                widths.update({(key, port): width for port, width in enumerate(found)})
        return widths

    def wires(self, inputs, memory):
        widths = self.widths(tuple(x.width for x in inputs))

        @functools.cache
        def made(key):
            block, fed = self.blocks[key], [wire(*feed) for feed in self.feeds[key]]
            if isinstance(block, _Wiring):
                return [y.at for y in block.wires(fed, memory.inside(key))]
            return _outputs(block, fed, widths[key, 0], memory.inside(key))

        @functools.cache
        def wire(key, port):
            if key in self.inputs:
                return inputs[self.inputs.index(key)]
            return Wire(memory.keep((key, port), lambda n: made(key)[port](n)), widths[key, port])

        return [wire(*output) for output in self.outputs]


_wiring = functools.lru_cache(64)(_Wiring)


def source(x, first=0):
    """The wire that carries the array `x` from sample `first` on, with zeros on either side."""
    return Wire(
        lambda n: x[n - first] if 0 <= n - first < len(x) else 0.0, x.shape[1] if x.ndim > 1 else None
    )


def wires(graph, inputs, memory):
    """The wire of each output, given that of each input."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 20_000))
    return _wiring(graph).wires(inputs, memory)


def rates(graph):
    """The rate of each output over that of the first input."""
    return [Fraction(rate) / _wiring(graph).unit for rate in _wiring(graph).rates]


def evaluate(graph, inputs, past=0):
    """Each output from time 0, as a complex array. The inputs' first `past` samples come before time 0."""
    outputs = wires(graph, [source(x, -past) for x in inputs], Memory(-past))
    counts = [math.ceil((len(inputs[0]) - past) * rate) for rate in rates(graph)]
    return [y.samples(range(count)) for y, count in zip(outputs, counts, strict=True)]
