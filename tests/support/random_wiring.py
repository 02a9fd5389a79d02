"""Seeded random graphs: rates, loops, vectors and nesting, with the widths and rates they should have."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import blocks as b
from flow import Graph, Signal
from support.reference import evaluate

TYPES = [np.float64, np.float32, np.complex128, np.float64, np.complex64]

KINDS = ["lowpass", "highpass", "bandpass", "notch", "allpass", "peak", "lowshelf", "highshelf"]


class Tracked(NamedTuple):
    signal: Signal
    rate: Fraction
    width: int | None
    exact: bool = False
    """Whether it carries the same bits however the graph is computed, as a quantizer's words do."""


class RandomGraph:
    INPUT_WIDTHS = (None, None, 3)

    def __init__(self, seed, size=10, loops=True, echoes=False):
        """With `echoes`, loops are many, and most have a long delay in them."""
        self.echoes = echoes
        self.rng, self.loops = np.random.default_rng(seed), loops
        self.graph = Graph(f"random {seed}")
        self.widths = [self.pick(self.INPUT_WIDTHS) for _ in range(self.pick([1, 1, 2]))]
        pool = [
            Tracked(self.graph.input(f"x{k}", width=w, rate=1), Fraction(1), w, exact=True)
            for k, w in enumerate(self.widths)
        ]
        self.grow(self.graph, pool, size, 0)
        self.outputs = self.chosen_outputs(pool)
        for k, wire in enumerate(self.outputs):
            self.graph.output(f"y{k}", wire.signal)

    def chosen_outputs(self, pool):
        return [pool[-1], self.pick(pool)][: self.pick([1, 2])]

    def inputs(self, n, dtype=np.float64):
        shapes = [(n,) if width is None else (n, width) for width in self.widths]
        noise = [self.rng.standard_normal((2, *shape)) for shape in shapes]
        return [(x[0] + 1j * x[1] if np.dtype(dtype).kind == "c" else x[0]).astype(dtype) for x in noise]

    def expected(self, inputs):
        outputs = evaluate(self.graph, inputs)
        for y, wire in zip(outputs, self.outputs, strict=True):
            count = math.ceil(len(inputs[0]) * wire.rate)
            assert y.shape == ((count, wire.width) if wire.width else (count,))
        return outputs

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def values(self, *shape):
        values = self.rng.uniform(-1, 1, shape)
        return values * np.exp(2j * self.rng.random(shape)) if self.rng.random() < 0.12 else values

    def feed(self, block, *wires, width="same"):
        if width == "same":
            width = max((wire.width for wire in wires if wire.width), default=None)
        return Tracked([wire.signal for wire in wires] >> block, wires[0].rate * block.rate, width)

    def grow(self, graph, pool, steps, depth):
        for _ in range(steps):
            x, roll = pool[-1] if self.rng.random() < 0.7 else self.pick(pool), self.rng.random()
            alike = [
                w for w in pool if w.rate == x.rate and (w.width == x.width or None in (w.width, x.width))
            ]
            if roll < 0.2:
                pool.append(self.feed(b.Summer(self.pick(["++", "+-", "--"])), x, self.pick(alike)))
            elif roll < 0.25:
                other = self.pick(alike)
                pool.append(self.feed(b.Join(2), x, other, width=(x.width or 1) + (other.width or 1)))
            elif roll < 0.28:
                pool.append(self.feed(b.Multiplier(), x, self.pick(alike)))
            elif roll < 0.34 and depth < 2:
                inner = Graph()
                wires = [x._replace(signal=inner.input("x"))]
                self.grow(inner, wires, 3, depth + 1)
                inner.output("y", wires[-1].signal)
                pool.append(wires[-1]._replace(signal=x.signal >> inner))
            elif roll < 0.44 + 0.2 * self.echoes and self.loops:
                pool += self.loop(graph, x)
            else:
                pool.append(self.single(x))

    def loop(self, graph, x):
        back = graph.feedback()
        total = self.feed(b.Summer("+-"), x, Tracked(back, x.rate, x.width))
        y = self.feed(self.pick([b.Delay(1), b.Delay(self.pick([2, 7])), b.FIR([0, 0.5, 0.25])]), total)
        if self.echoes and self.rng.random() < 0.8:
            y = self.feed(b.Delay(self.rng.integers(32, 70, self.pick([None, x.width]))), y)
        wires = [y]
        for _ in range(self.pick([0, 1, 2, 3])):
            wires.append(y := self.single(y))
        if y.width != x.width:
            y = self.feed(b.LaneSum(), y, width=None)
        up, down = (x.rate / y.rate).as_integer_ratio()
        y = self.feed(b.Interpolator(up), y) if up > 1 else y
        y = self.feed(b.Decimator(down), y) if down > 1 else y
        back.close(self.feed(b.Gain(0.05), y).signal)
        return [*wires, total]

    def single(self, x):
        pick, values, lanes = self.pick, self.values, x.width or 1
        n, hop, per_lane = pick([2, 3, 4, 5, 8, 17]), pick([1, 2, 3, 4]), x.width or pick([2, 9])
        options = [
            (lambda: b.Delay(pick([0, 1, 1, 2, 5])), x.width),
            (lambda: b.Gain(values()), x.width),
            (lambda: b.FIR(values(pick([1, 2, 3, 9, 20])) / 2), x.width),
        ] * 2 + [
            (lambda: b.Gain(values(per_lane)), per_lane),
            (lambda: b.FIR(values(per_lane, 3)), per_lane),
            (lambda: b.Delay(self.rng.integers(0, 4, per_lane)), per_lane),
            (lambda: pick([b.Real, b.Imaginary, b.Conjugate, b.Magnitude])(), x.width),
            (lambda: b.Mixer(pick([0.25, 0.1, 0.123456789]), 0.5), x.width),
            (lambda: b.PolyphaseBranch(values(7), 3, pick([0, 1, 2]), pick([1, 2])), x.width),
        ]
        if self.loops:
            options += [
                (lambda: b.IIR(values(3), [2, *values(2) * 0.9]), x.width),
                (
                    lambda: b.SOS([[*values(3), 1, *values(2) * 0.45] for _ in range(pick([1, 2, 5]))]),
                    x.width,
                ),
                (lambda: pick([b.Resonator, b.LosslessResonator])(self.rng.random(per_lane), 0.02), per_lane),
                (lambda: b.StateVariable(pick(KINDS), self.rng.uniform(0.01, 0.49), 1.5, -4), x.width),
                (lambda: b.StateVariable([pick(KINDS) for _ in range(per_lane)], 0.1, gain=3), per_lane),
            ]
        options += [(lambda: b.Decimator(pick([2, 2, 3, 5])), x.width)] * 3 * (x.rate > Fraction(1, 8))
        options += [(lambda: b.Interpolator(pick([2, 2, 3])), x.width)] * 3 * (x.rate < 2)
        if x.width is None:
            options += [(lambda: pick([b.Framer, b.CommutatorIn])(n, hop), n)] * 3
        else:
            options += [
                (lambda: b.Matrix(values(n, lanes) / lanes), n),
                (lambda: b.PolynomialMatrix(values(2, n, lanes) / lanes), n),
                (lambda: pick([b.FFT, b.IFFT])(lanes, norm="ortho"), lanes),
                (lambda: b.DCT4(lanes), lanes),
                (lambda: b.Window(values(lanes)), lanes),
                (lambda: b.Fold(n, hop), n),
                (lambda: b.Pad(lanes + n, 1), lanes + n),
                (lambda: b.Select(pick([0, -1])), None),
                (lambda: b.Select(slice(None, None, -1)), lanes),
                (lambda: b.Select(self.rng.integers(0, lanes, n)), n),
                (b.LaneSum, None),
            ]
            options += [(lambda: pick([b.OverlapAdd, b.CommutatorOut])(lanes, hop), None)] * 3 * (x.rate < 2)
        make, width = pick(options)
        return self.feed(make(), x, width=width)


class RandomWords(RandomGraph):
    """It has only the blocks that can be exported in integers."""

    def single(self, x):
        while True:
            probe = super().single(x)
            block = self.last
            if not isinstance(block, b.FFT | b.IFFT | b.DCT4 | b.Mixer | b.Magnitude):
                return probe

    def feed(self, block, *wires, width="same"):
        self.last = block
        return super().feed(block, *wires, width=width)


def assert_close(got, expected, dtype):
    # A few hundred roundings at most lie between an input and an output.
    tolerance = 500 * np.finfo(dtype).eps
    for y, want in zip(got, expected, strict=True):
        assert y.shape == want.shape
        assert np.abs(y - want).max() <= tolerance * max(1, np.abs(want).max())


def several(result):
    return result if isinstance(result, tuple) else (result,)


def in_chunks(stream, inputs, cuts):
    """Feed equally long inputs cut at `cuts`, and join what comes out."""
    pieces = [
        several(stream.process(*chunks)) for chunks in zip(*(np.split(x, cuts) for x in inputs), strict=True)
    ]
    return [np.concatenate(output) for output in zip(*pieces, strict=True)]
