"""Every block, with what is known of it by hand. A new block needs one entry in `CASES`."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction

import numpy as np

import blocks as b
from flow import Graph
from support.pairs import own_blocks as own
from support.reference import evaluate

NAME = "subject"
"""What the block is called in its graph, and so in every refusal."""

LENGTH = 60
"""Input samples in a run. Every period divides it, and every stable pole falls below rounding within it."""


@dataclass(eq=False)
class Case:
    """A block in a graph of its own, with inputs x0, x1, ... and outputs y0, y1, ...

    Attributes
    ----------
    cost : (multiplies, additions, delays) for real input, or None if the block is listed as uncounted.
    width : of the first input.
    before : a block between the first input and this one.
    side : the last input is a side stream, whose values this draws from a generator.
    latency : the constant delay from the first input in its samples, or None if there is none.
    roughly_aligns : it has no latency, but its response to all lanes at once is symmetric.
    period : in input samples, or None if it is too long to unroll.
    shift : the frequency by which it moves the signal.
    retuned : new values for its coefficients.
    rounded : for a function that rounds, what `round_coefficients` makes of the block, unless that is the
        block with its `retuned` coefficients rounded.
    endless : it is not linear, and has a state that fades for ever.
    integer : once its coefficients and signals are words, it has a form in integer C.
    transposes : False if it is linear, but neither offers a transpose nor is made of filters.
    traceable : False if its weights come from its coefficients by plain Python, which C cannot repeat.
    """

    block: b.Block
    cost: tuple | None
    _: KW_ONLY
    width: int | None = None
    before: b.Block | None = None
    side: Callable | None = None
    linear: bool = True
    latency: int | Fraction | None = None
    roughly_aligns: bool = False
    poles: tuple = ()
    period: int | None = 1
    shift: float = 0
    retuned: dict = field(default_factory=dict)
    ramps: bool = True
    rounded: Callable | None = None
    endless: bool = False
    integer: bool = True
    takes_complex: bool = True
    transposes: bool = True
    traceable: bool = True

    def __post_init__(self):
        self.block = self.block.replace(name=NAME)

    @property
    def finite(self):
        return not (len(self.poles) or self.endless)

    @property
    def marginal(self):
        return any(np.isclose(abs(pole), 1) for pole in self.poles)

    @property
    def tuned(self):
        """The block that has the coefficients. In a chain it is the last."""
        return self.block.blocks[-1] if isinstance(self.block, b.Chain) else self.block

    @property
    def coefficients(self):
        """The present values of those that are `retuned`."""
        return {key: np.asarray(self.tuned.parameters()[key]) for key in self.retuned}

    def changed(self, **values):
        """The block with new values for some of those."""
        if isinstance(self.block, b.Chain):
            *others, last = self.block.blocks
            return b.Chain([*others, last.replace(**values)], name=NAME)
        return self.block.replace(**values)

    def inputs_of(self, graph):
        widths = [self.width] + [None] * (self.block.inputs - 1)
        return [graph.input(f"x{k}", width=width) for k, width in enumerate(widths)]

    def feed(self, signals, block=None):
        """The outputs of the block, or of another in its place, when it is wired to these signals."""
        first = signals[0] if self.before is None else signals[0] >> self.before
        outputs = [first, *signals[1:]] >> (block or self.block)
        return outputs if isinstance(outputs, tuple) else (outputs,)

    def wired(self, block=None, *, first=None, last=None):
        """Its graph, perhaps with another block, with `first` on each input and `last` on each output."""
        graph = Graph()
        signals = [x if first is None else x >> first for x in self.inputs_of(graph)]
        for k, y in enumerate(self.feed(signals, block)):
            graph.output(f"y{k}", y if last is None else y >> last)
        return graph

    def noise(self, seed, length=LENGTH):
        """An array for each input. The samples are multiples of 2⁻⁷, so rounding them changes nothing."""
        rng = np.random.default_rng(seed)
        shapes = [(length, self.width) if self.width else length] + [length] * (self.block.inputs - 1)
        inputs = [rng.integers(-64, 64, shape) / 128 for shape in shapes]
        if self.side:
            inputs[-1] = self.side(rng, length)
        return inputs

    @functools.cached_property
    def graph(self):
        return self.wired()

    @functools.cached_property
    def x(self):
        return self.noise(0)

    @functools.cached_property
    def y(self):
        """What the reference makes of `x`."""
        return evaluate(self.graph, self.x)

    @functools.cached_property
    def scalar(self):
        """The case with a delay chain to fill its lanes, for consumers that need a scalar input."""
        if not self.width:
            return self
        chain = b.CommutatorIn(self.width, 1)
        return replace(self, width=None, before=chain >> self.before if self.before else chain)

    @property
    def complex(self):
        return any(y.imag.any() for y in self.y)

    def count(self, samples):
        """How many samples each output has delivered after so many of the input."""
        return math.ceil(samples * self.block.rate)


def indices(rng, length):
    return rng.integers(0, 3, length) * 1.0


def delays(rng, length):
    return rng.integers(0, 28, length) / 4


def kept(block, rounding):
    return block


def rounded_filter(block, rounding):
    return b.IIR(rounding(block.b), rounding(block.a))


def opened_resonator(block, rounding):
    pole, gain = rounding(np.exp(2j * np.pi * block.frequency)), rounding(block.gain)
    return b.IIR([gain * block.feedthrough(), gain * pole], [1, -pole])


SYMMETRIC = [0.1, -0.3, 0.7, -0.3, 0.1]
OTHER_TAPS = [0.2, 0.4, -0.1, 0.3, 0.6]
SMOOTH = np.r_[0, 0, np.hanning(15)[1:-1] / 2, 0, 0]  # four taps to a sample, with the center at 2 samples
MATRIX = np.array([[0.3, -0.2, 0.6], [0.7, 0.4, -0.9]])
SECTIONS = np.array([[0.3, 0.2, 0.1, 1, -0.1, -0.12], [0.7, -0.2, 0.4, 1, 0, 0.16]])
TURN = np.exp(2j * np.pi * 0.2)
SKEW = b.Gain(0.6 + 0.3j)

# Properties that several cases share.
CARRIER = {"retuned": {"frequency": 0.1, "phase": -1.0}, "rounded": kept, "integer": False}
RESONATOR = {"poles": [TURN], "retuned": {"frequency": 0.1, "gain": 0.2}, "rounded": opened_resonator}
TRANSFORM = {"width": 4, "latency": 0, "integer": False}
SMOOTHER = {
    "poles": [0.36],
    "retuned": {"root": 0.9},
    "rounded": lambda block, rounding: rounded_filter(block.twin(), rounding),
}
RARE = {"retuned": {"gain": 1.3}, "integer": False}
OPAQUE = {"linear": False, "ramps": False, "rounded": kept, "integer": False}

CASES = {
    "Gain": Case(b.Gain(0.3), (1, 0, 0), latency=0, retuned={"gain": -0.7}),
    "Gain, complex lanes": Case(
        b.Gain([0.3j, 0.7 + 0.2j]), (3, 0, 0), latency=0, retuned={"gain": [0.1, 0.6j]}
    ),
    "Summer": Case(b.Summer("+-"), (0, 1, 0), latency=0),
    "Multiplier": Case(b.Multiplier(), (1, 0, 0), linear=False, latency=0),
    "LaneSum": Case(b.LaneSum(), (0, 2, 0), width=3, latency=0),
    "Matrix": Case(b.Matrix(MATRIX), (6, 4, 0), width=3, latency=0, retuned={"matrix": MATRIX[::-1]}),
    "WindowingCombiner": Case(
        b.WindowingCombiner([0.3, 0.6]), (4, 2, 0), width=3, latency=0, retuned={"weights": [0.7, 0.1]}
    ),
    "Real": Case(b.Real(), (0, 0, 0), before=SKEW, latency=0),
    "Imaginary": Case(b.Imaginary(), (0, 0, 0), before=SKEW, latency=0),
    "Conjugate": Case(b.Conjugate(), (0, 0, 0), before=SKEW, latency=0),
    "Magnitude": Case(b.Magnitude(), (0, 0, 0), linear=False, latency=0),
    "Delay": Case(b.Delay(3), (0, 0, 3), latency=3),
    "Delay, lanes": Case(b.Delay([0, 2, 1]), (0, 0, 3), width=3),
    "Decimator": Case(b.Decimator(3), (0, 0, 0), latency=0, period=3),
    "Interpolator": Case(b.Interpolator(2), (0, 0, 0), latency=0),
    "VariableDelay": Case(
        b.VariableDelay(6), (4, 3, 8), side=delays, roughly_aligns=True, linear=False, integer=False
    ),
    "FIR": Case(b.FIR(SYMMETRIC), (5, 4, 4), latency=2, retuned={"taps": OTHER_TAPS}),
    "FIR, lanes": Case(b.FIR(MATRIX), (6, 4, 2), retuned={"taps": MATRIX[::-1]}),
    "IIR": Case(
        b.IIR([0.3, 0.2], [1, -0.4]), (3, 2, 1), poles=[0.4], retuned={"b": [0.6, -0.1], "a": [1, 0.3]}
    ),
    "IIR, integrator": Case(b.IIR([0.3], [1, -1]), (1, 1, 1), poles=[1], retuned={"b": [0.6]}),
    "SOS": Case(b.SOS(SECTIONS), (9, 7, 4), poles=[0.4, -0.3, 0.4j, -0.4j], retuned={"sos": SECTIONS[::-1]}),
    "PolyphaseBranch": Case(
        b.PolyphaseBranch(SYMMETRIC, 2, 0), (3, 2, 2), latency=1, retuned={"taps": OTHER_TAPS}
    ),
    "PolynomialMatrix": Case(
        b.PolynomialMatrix([MATRIX, 0.7 * MATRIX[::-1]]),
        (12, 10, 2),
        width=3,
        retuned={"matrices": [-MATRIX, MATRIX]},
    ),
    "Resonator": Case(b.Resonator(0.2, 0.1), (6, 4, 2), **RESONATOR),
    "LosslessResonator": Case(b.LosslessResonator(0.2, 0.1), (7, 5, 2), **RESONATOR),
    "Resampler": Case(
        b.Resampler(SYMMETRIC, 2, 3), (5 / 3, 1, 2), latency=1, period=3, retuned={"taps": OTHER_TAPS}
    ),
    "Resampler, any ratio": Case(
        b.Resampler(SMOOTH, 100_000_007, 130_000_001, phases=4),
        (20 / 1.3, 19 / 1.3, 4),  # five cubics, and then five products, for each sample that it gives
        latency=2,
        period=None,
        transposes=False,
        retuned={"taps": SMOOTH * np.linspace(0, 1, len(SMOOTH))},
        ramps=False,
        rounded=kept,
        integer=False,
    ),
    "Framer": Case(b.Framer(3, 2), (0, 0, 2), period=2),
    "CommutatorIn": Case(b.CommutatorIn(3), (0, 0, 2), period=3),
    "OverlapAdd": Case(b.OverlapAdd(3, 2), (0, 1, 2), roughly_aligns=True, width=3),
    "CommutatorOut": Case(b.CommutatorOut(3), (0, 0, 2), roughly_aligns=True, width=3),
    "Window": Case(b.Window(MATRIX[0]), (3, 0, 0), width=3, latency=0, retuned={"window": MATRIX[1]}),
    "Select": Case(b.Select([2, 0]), (0, 0, 0), width=3, latency=0),
    "Split": Case(b.Split([2, 1]), (0, 0, 0), width=3, latency=0),
    "Join": Case(b.Join(2), (0, 0, 0), width=2, latency=0),
    "Pad": Case(b.Pad(5, 1), (0, 0, 0), width=3, latency=0),
    "Fold": Case(b.Fold(2, 1), (0, 1, 0), width=3, latency=0),
    "FFT": Case(b.FFT(4), (16, 24, 0), **TRANSFORM),
    "IFFT": Case(b.IFFT(4), (16, 24, 0), **TRANSFORM),
    "RealFFT": Case(b.RealFFT(4), (8, 12, 0), takes_complex=False, **TRANSFORM),
    "RealIFFT": Case(b.RealIFFT(4), (8, 12, 0), before=SKEW, **TRANSFORM | {"width": 3}),
    "DCT4": Case(b.DCT4(4), (8, 12, 0), **TRANSFORM),
    "Mixer": Case(b.Mixer(0.25, 0.5), (2, 0, 0), latency=0, period=4, shift=0.25, **CARRIER),
    "Mixer, any frequency": Case(
        b.Mixer(math.e / 20), (2, 0, 0), latency=0, period=None, shift=math.e / 20, **CARRIER
    ),
    "Oscillator": Case(b.Oscillator(0.2, 0.5), (0, 0, 0), linear=False, latency=0, period=5, **CARRIER),
    "Quantizer": Case(
        b.Quantizer(5), (0, 0, 0), linear=False, latency=0, retuned={"bits": 3}, ramps=False, rounded=kept
    ),
    "Lookup": Case(
        b.Lookup([[0, 0], [0.25, -0.5], [0.75, 0.125]]),
        (0, 0, 0),
        side=indices,
        linear=False,
        latency=0,
        retuned={"table": MATRIX.T},
        ramps=False,
        rounded=kept,
    ),
    "Formula": Case(
        b.Formula("g * tanh(x)", g=0.7),
        (1, 0, 0),
        linear=False,
        latency=0,
        retuned={"g": -0.2},
        rounded=kept,
        integer=False,
    ),
    "Formula, two inputs": Case(
        b.Formula("maximum(x0, x1) + c", c=0.375),
        (0, 1, 0),
        linear=False,
        latency=0,
        retuned={"c": 0.1},
        rounded=kept,
    ),
    "Custom": Case(b.Custom(own.squash, params=[0.7]), None, latency=0, retuned={"params": [0.2]}, **OPAQUE),
    "Custom, recursive": Case(
        b.Custom(own.follow, state=[0.25], params=[0.4]),
        None,
        endless=True,
        retuned={"params": [0.2]},
        **OPAQUE,
    ),
    "Custom, delaying": Case(
        b.Custom(own.hold, state=1, params=[0.7], feedthrough=False, memory=1),
        None,
        latency=1,
        retuned={"params": [0.2]},
        **OPAQUE,
    ),
    "Custom, frames": Case(
        b.Custom(own.mirror, width=3, params=[0.7]),
        None,
        width=3,
        latency=0,
        retuned={"params": [0.2]},
        **OPAQUE,
    ),
    "Chain": Case(
        b.Decimator(2) >> b.IIR([0.3], [1, -0.16]),
        (1, 0.5, 1),
        poles=[0.4, -0.4],
        period=2,
        retuned={"b": [0.6]},
        rounded=lambda chain, rounding: chain.blocks[0] >> rounded_filter(chain.blocks[1], rounding),
    ),
    "own allpass": Case(own.Allpass(0.16, 2), (2, 2, 2), poles=[0.4j, -0.4j], retuned={"a": -0.3}),
    "own smoother": Case(own.Smoother(0.6), (2, 1, 1), **SMOOTHER),
    "own smoother, plain Python": Case(own.PlainSmoother(0.6), (2, 1, 1), traceable=False, **SMOOTHER),
    "own rate changer": Case(
        own.RateChanger(SYMMETRIC, 2, 3), (5 / 3, 1, 2), latency=1, period=3, retuned={"taps": OTHER_TAPS}
    ),
    "own lattice": Case(own.Lattice(0.3), (2, 2, 1), latency=0, retuned={"k": -0.4}),
    "own Rounding": Case(own.Crusher(0.7), (1, 0, 0), linear=False, latency=0, retuned={"gain": 1.3}),
    "own Carrier": Case(
        own.Shifter(0.7), (5, 2, 0), latency=0, period=4, shift=0.25, transposes=False, **RARE
    ),
    "own Table": Case(
        own.Offset(0.7), (1, 1, 0), side=indices, linear=False, latency=0, retuned={"gain": 1.3}
    ),
    "own MovingTap": Case(
        own.Flanger(0.7), (3, 2, 7), side=delays, roughly_aligns=True, linear=False, **RARE
    ),
    "own Interpolation": Case(
        own.Stretcher(0.7), (3.75, 2.25, 1), latency=1, period=4, transposes=False, **RARE
    ),
    "own Function": Case(own.Meter(0.7), None, linear=False, endless=True, **RARE),
}
