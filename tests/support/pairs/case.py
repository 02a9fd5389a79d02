"""What an entry in the table of blocks is."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction

import numpy as np

import blocks as b
from flow import Graph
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
    varies : its weights change from sample to sample, though it keeps the rate and shifts no frequency.
    retuned : new values for its coefficients.
    rounded : for a function that rounds, what `round_coefficients` makes of the block, unless that is the
        block with its `retuned` coefficients rounded.
    endless : it is not linear, and has a state that fades for ever.
    integer : once its coefficients and signals are words, it has a form in integer C.
    transposes : False if it is linear, but neither offers a transpose nor is made of filters.
    traceable : False if its weights come from its coefficients by plain Python, which C cannot repeat.
    further : it is a variant of another case, and `make test` gives it only to some of the consumers.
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
    varies: bool = False
    retuned: dict = field(default_factory=dict)
    geometric: tuple = ()  # those of the retuned coefficients whose logarithms ramp
    ramps: bool = True
    rounded: Callable | None = None
    endless: bool = False
    integer: bool = True
    takes_complex: bool = True
    transposes: bool = True
    traceable: bool = True
    further: bool = False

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
