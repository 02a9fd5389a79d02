"""The dials of blocks whose coefficients go into a function: formulas, resonators and `Custom`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks import Block, LosslessResonator, Resonator
from blocks.model import (
    Equation,
    Expression,
    Formula,
    Function,
    Shape,
    Terms,
    weighted_sum,
)
from flow._ir.fused import Tuned, TunedFunction
from flow._passes.tunable.base import Dial, Line, Values, flat_values


class Signals(Line):
    """Each coefficient becomes a wire of the same name, for `equations` to read."""

    def __init__(self, name: str, block: Block, reads: Sequence[Shape], paced_by: str) -> None:
        super().__init__(name, block, reads)
        self._make_room(len(start := self.setting(self.values)))
        self._weights[:] = start
        one, first = Shape(reads[0].width), 0
        nothing = _call("real", _call("gain", Expression("parameter"), Expression("input")))
        ones = Formula(
            _call("add", nothing, Expression("parameter", position=1)), [np.zeros(()), np.ones(())]
        )
        self.equations = [Equation(ones, (paced_by,), ("one",), {"one": one})]
        for key, values in self.values.items():
            shape = Shape(values.size if values.ndim else None, values.dtype.kind == "c")
            terms = Terms.of([one], shape, np.arange(values.size), 0, 0, np.ones_like(values)).merged()
            op = Tuned(terms, self._control, first, [False])
            self.equations.append(Equation(op, ("one",), (f"={key}",), {f"={key}": shape}))
            first += shape.elements

    def setting(self, values: Values) -> Any:
        return flat_values(values)[:-1]

    def turn(self, setting: Any, ramp: int, now: int) -> None:
        if ramp > 1 and not math.isfinite(np.vdot(setting, setting) + np.vdot(self._weights, self._weights)):
            with np.errstate(invalid="ignore"):  # an infinite constant has no line to move along, and jumps
                super().turn(setting, ramp, now)
            self._slopes[~np.isfinite(self._slopes)] = 0
        else:
            super().turn(setting, ramp, now)


def _call(function: str, *arguments: Expression) -> Expression:
    return Expression(function, arguments)


def formula_dial(name: str, block: Block, reads: Sequence[Shape], equation: Equation) -> Dial:
    """The first parameters of the block's one equation are its coefficients."""
    dial, op = Signals(name, block, reads, "x0"), equation.op
    assert isinstance(op, Formula)

    def wired(leaf: Expression) -> Expression:
        moving = leaf.function == "parameter" and leaf.position < len(dial.values)
        return Expression("input", position=len(equation.reads) + leaf.position) if moving else leaf

    wires = (*equation.reads, *(f"={key}" for key in dial.values))
    dial.equations.append(
        equation._replace(op=Formula(op.expression.substituted(wired), op.parameters), reads=wires)
    )
    return dial


def resonator_dial(name: str, block: Resonator | LosslessResonator, reads: Sequence[Shape]) -> Dial:
    """y = p·(y[n − 1] + K·x[n − 1]), plus K·x if it is lossless, with a new pole p for each sample."""
    dial, direct = Signals(name, block, reads, "x before"), isinstance(block, LosslessResonator)
    frequency, gain, y_before, x_before, x = (Expression("input", position=k) for k in range(5))
    pole = _call("exp", _call("multiply", Expression("parameter"), frequency))
    y = _call("multiply", pole, _call("add", y_before, _call("gain", gain, x_before)))
    formula = Formula(
        _call("add", y, _call("gain", gain, x)) if direct else y, [np.array(2j * np.pi / block.fs)]
    )
    dial.equations[:0] = [
        weighted_sum("x before", (1, "x0", 1))._replace(shapes={"x before": reads[0]}),
        weighted_sum("y before", (1, "y0", 1)),
    ]
    wires = "=frequency", "=gain", "y before", "x before", *["x0"] * direct
    dial.equations.append(Equation(formula, wires, ("y0",)))
    return dial


class Parameters(Dial):
    """A `Custom` block."""

    ramps = False

    def __init__(self, name: str, block: Block, reads: Sequence[Shape]) -> None:
        super().__init__(name, block, reads)
        (equation,) = block.equations(reads)
        assert isinstance(equation.op, Function)
        fields: dict[str, Any] = {
            field.name: getattr(equation.op, field.name) for field in dataclasses.fields(equation.op)
        }
        self._parameters = fields["parameters"] = equation.op.parameters.copy()
        self.equations = [equation._replace(op=TunedFunction(**fields))]

    def setting(self, values: Values) -> Any:
        others_stay = all(values[key] is old for key, old in self.values.items() if key != "params")
        return values["params"] if others_stay else None

    def turn(self, setting: Any, ramp: int, now: int) -> None:
        self._parameters[...] = setting
