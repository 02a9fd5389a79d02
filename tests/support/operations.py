"""One block of a user's own for each operation, with the built-in block that does the same."""

from fractions import Fraction

import numpy as np

import blocks as b
from blocks import model
from blocks.model import Equation, Expression, Shape
from flow._check import checked
from flow._check.lower import lower


class Own(b.Block):
    """A block that is the one operation `op`."""

    def __init__(self, op, inputs=1, output=None, rate=1, *, name=None):
        self.op, self.inputs, self.output, self.rate = op, inputs, output, Fraction(rate)
        super().__init__(name=name)

    def shapes(self, inputs):
        return (self.output,) if self.output else super().shapes(inputs)

    def equations(self, inputs):
        writes = ("y0", "state") if isinstance(self.op, model.Function) else ("y0",)
        return [Equation(self.op, tuple(f"x{k}" for k in range(self.inputs)), writes)]


def leak(x, state, params):
    before = state[0]
    state[0] = params[0] * before + x
    return before


def lowered(graph, complex_input=False):
    return lower(checked(graph._diagram, [complex_input] * len(graph.inputs)))


X, ROWS = Expression("input"), np.array([[1.0, 2], [3, 4], [5, 6]])
TWINS = {
    model.WeightedSum: (
        Own(model.WeightedSum([model.Term(0, 1, 2), model.Term(0, 3, -1)])),
        b.FIR([0, 2, 0, -1]),
    ),
    model.Linear: (
        Own(model.Linear(model.Terms.of([Shape()], Shape(), 0, -1, 0, 0.5, down=2)), rate=Fraction(1, 2)),
        b.FIR([0, 0.5]) >> b.Decimator(2),
    ),
    model.Formula: (Own(model.Formula(Expression("tanh", (X,)))), b.Formula("tanh(x)")),
    model.Rounding: (
        Own(model.Rounding(2, 1.5, "floor", "wrap")),
        b.Quantizer(2, 1.5, rounding="floor", overflow="wrap"),
    ),
    model.Table: (Own(model.Table(ROWS.tolist(), np.ones((3, 3))), output=Shape(2)), b.Lookup(ROWS)),
    model.OrderStatistic: (
        Own(model.OrderStatistic(1, [0]), output=Shape()),
        b.Join(1) >> b.LaneStatistic("median"),
    ),
    model.Transform: (Own(model.Transform("dct4", 1, 0.5**0.5), output=Shape(1)), b.Join(1) >> b.DCT4(1)),
    model.Carrier: (
        Own(model.Carrier([Fraction(-3, 10)], [0.2], True), output=Shape(None, True)),
        b.Mixer(0.7, 0.2),
    ),
    model.Interpolation: (
        Own(
            model.Interpolation(np.array([[[0.0, 1], [1, -1]]]), 6, 4), rate=Fraction(3, 2)
        ),  # straight lines
        b.Resampler(np.array([0, 1, 2, 3, 2, 1]) / 3, 3, 2),
    ),
    model.MovingTap: (Own(model.MovingTap(1, 4, 2), 2), b.VariableDelay(4, 2, shortest=1)),
    model.Function: (
        Own(model.Function(leak, [0.25], [0.5], False, False, None)),
        b.Custom(leak, state=[0.25], params=[0.5], feedthrough=False),
    ),
}
