"""Blocks as users write them. Each has a `twin` wired from built-in blocks, which the reference evaluates."""

from fractions import Fraction
from typing import ClassVar

import numpy as np

import blocks as b
from blocks import Block, register
from blocks.model import resampled, weighted_sum
from flow import Graph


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
