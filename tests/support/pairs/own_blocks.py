"""Blocks as users write them. Each has a `twin` wired from built-in blocks, which the reference evaluates."""

from fractions import Fraction
from typing import ClassVar

import numpy as np

import blocks as b
from blocks import Block
from blocks.model import (
    Carrier,
    Equation,
    Function,
    Interpolation,
    MovingTap,
    Rounding,
    Shape,
    Table,
    resampled,
    weighted_sum,
)
from flow import Graph


def register(item):
    """Register under a name that the manual's examples, which run in the same process, do not take."""
    return b.register(item, f"{__name__}.{item.__name__}")


@register
class Allpass(Block):
    """The manual's example. Its coefficient is called `a` and is no denominator."""

    coefficient_axes: ClassVar = {"a": 0}

    def __init__(self, a, delay=1, *, name=None):
        self.a, self.delay = a, delay
        super().__init__(name=name)

    def equations(self, inputs):
        return [weighted_sum("y0", (self.a, "x0", 0), (1, "x0", self.delay), (-self.a, "y0", self.delay))]

    def twin(self):
        gap = [0] * (self.delay - 1)
        return b.IIR([self.a, *gap, 1], [1, *gap, self.a])


@register
class Smoother(Block):
    """A one-pole filter whose weights are not linear in its coefficient, and have a kink."""

    coefficient_axes: ClassVar = {"root": 0}

    def __init__(self, root, *, name=None):
        self.root = root
        super().__init__(name=name)

    def pole(self):
        return np.minimum(self.root**2, 0.5)

    def equations(self, inputs):
        return [weighted_sum("y0", (1 - self.pole(), "x0", 0), (self.pole(), "y0", 1))]

    def twin(self):
        return b.IIR([1 - self.pole()], [1, -self.pole()])


@register
class PlainSmoother(Smoother):
    def pole(self):
        return min(float(self.root) ** 2, 0.5)


@register
class RateChanger(Block):
    coefficient_axes: ClassVar = {"taps": 1}

    def __init__(self, taps, up, down, *, name=None):
        self.taps, self.up, self.down, self.rate = taps, up, down, Fraction(up, down)
        super().__init__(name=name)

    def equations(self, inputs):
        return [resampled("y0", self.taps, "x0", self.rate, inputs[0])]

    def twin(self):
        return b.Interpolator(self.up) >> b.FIR(self.taps) >> b.Decimator(self.down)


@register
class Lattice(Block):
    inputs = outputs = 2
    coefficient_axes: ClassVar = {"k": 0}

    def __init__(self, k, *, name=None):
        self.k = k
        super().__init__(name=name)

    def equations(self, inputs):
        return [
            weighted_sum("late", (1, "x1", 1)),
            weighted_sum("y0", (1, "x0", 0), (self.k, "late", 0)),
            weighted_sum("y1", (2 * self.k, "x0", 0), (1, "late", 0)),
        ]

    def twin(self):
        graph = Graph()
        now, late = graph.input("x0"), graph.input("x1") >> b.Delay(1)
        graph.output("y0", now + (late >> b.Gain(self.k)))
        graph.output("y1", (now >> b.Gain(2 * self.k)) + late)
        return graph


class _WithGain(Block):
    """A gain beside one of the rarer operations, so that no consumer can take it for a built-in block."""

    coefficient_axes: ClassVar = {"gain": 0}

    def __init__(self, gain, *, name=None):
        self.gain = gain
        super().__init__(name=name)

    def scaled(self):
        return weighted_sum("scaled", (self.gain, "x0", 0))


@register
class Crusher(_WithGain):
    def equations(self, inputs):
        word = Rounding(np.array(5.0), np.array(1.0), "floor", "saturate")
        return [self.scaled(), Equation(word, ("scaled",), ("y0",))]

    def twin(self):
        return b.Gain(self.gain) >> b.Quantizer(5, rounding="floor")


@register
class Shifter(_WithGain):
    makes_complex = True

    def equations(self, inputs):
        return [self.scaled(), Equation(Carrier([Fraction(1, 4)], [0.5], mixes=True), ("scaled",), ("y0",))]

    def twin(self):
        return b.Gain(self.gain) >> b.Mixer(0.25, 0.5)


@register
class Offset(_WithGain):
    """Adds the offset that its second input picks."""

    inputs = 2
    OFFSETS = np.array([0, 0.25, -0.5])

    def equations(self, inputs):
        table = Equation(
            Table(self.OFFSETS, np.ones((3, 3), bool)), ("x1",), ("offset",), {"offset": Shape()}
        )
        return [table, weighted_sum("y0", (self.gain, "x0", 0), (1, "offset", 0))]

    def twin(self):
        graph = Graph()
        graph.output(
            "y", (graph.input("x0") >> b.Gain(self.gain)) + (graph.input("x1") >> b.Lookup(self.OFFSETS))
        )
        return graph


@register
class Flanger(_WithGain):
    inputs = 2

    def equations(self, inputs):
        moved = Equation(MovingTap(0, 6, 1), ("x0", "x1"), ("moved",))
        return [moved, weighted_sum("y0", (1, "x0", 0), (self.gain, "moved", 0))]

    def twin(self):
        graph = Graph()
        x = graph.input("x0")
        graph.output("y", x + ([x, graph.input("x1")] >> b.VariableDelay(6, 1) >> b.Gain(self.gain)))
        return graph


@register
class Stretcher(_WithGain):
    """Three samples for every four, on straight lines between them."""

    rate = Fraction(3, 4)

    def equations(self, inputs):
        triangle = np.array([[[0.0, 1], [1, -1]]])
        return [
            Equation(Interpolation(triangle, 3, 4), ("x0",), ("u",)),
            weighted_sum("y0", (self.gain, "u", 0)),
        ]

    def twin(self):
        return (
            b.Interpolator(3)
            >> b.FIR(np.array([0, 1, 2, 3, 2, 1]) / 3)
            >> b.Decimator(4)
            >> b.Gain(self.gain)
        )


@register
class Meter(_WithGain):
    def equations(self, inputs):
        step = Function(
            follow, np.zeros(1), np.array([0.4]), np.ones((1, 1), bool), frames=False, memory=None
        )
        state = Shape(inputs[0].lanes, inputs[0].complex)
        return [self.scaled(), Equation(step, ("scaled",), ("y0", "state"), {"state": state})]

    def twin(self):
        return b.Gain(self.gain) >> b.Custom(follow, state=1, params=[0.4])


@register
def squash(x, state, params):
    return x / (1 + params[0] * abs(x))


@register
def follow(x, state, params):
    state[0] = params[0] * state[0] + abs(x)
    return state[0]


@register
def hold(x, state, params):
    y, state[0] = params[0] * state[0], x
    return y


@register
def mirror(x, y, state, params):
    for k in range(3):
        y[k] = params[0] * x[2 - k]


C_STEPS = {
    squash: "double $_subject_step(double x, double *s, const double *p) { return x / (1 + *p * fabs(x)); }",
    follow: "double $_subject_step(double x, double *s, const double *p) { return *s = *p * *s + fabs(x); }",
    hold: "double $_subject_step(double x, double *s, const double *p) { "
    "double y = *p * *s; *s = x; return y; }",
    mirror: "void $_subject_step(const double x[3], double y[3], double *s, const double *p) "
    "{ for (int k = 0; k < 3; k++) y[k] = *p * x[2 - k]; }",
}
"""What exported C asks its user to supply for each of those functions."""


def supplied_in_c(block):
    return C_STEPS.get(follow if isinstance(block, Meter) else getattr(block, "step", None), "")
