"""What a wire carries, and how a formula passes that on.

A formula is read as a signal times gains. In `sign(x) * maximum(abs(x) - t, 0)` the first factor is
the signal and the second a level, so the formula passes x at once, however large t is.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Expression, Formula
from flow._ir.net import Wire

_EVEN = frozenset(("abs", "cos", "hypot"))  # functions that forget the sign of a signal
_PLAIN = frozenset(("add", "real", "conj"))  # linear, unless they add a constant
_DECISIONS = frozenset(
    (
        *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
        *("logical_and", "logical_or", "logical_not"),
    )
)


class Kind(enum.IntEnum):
    """What a wire holds. Where several kinds meet in a nonlinear operation, the highest is passed on."""

    CONSTANT = 0  # nothing that comes from an input
    CHOICE = 1  # indices, or what a table gives for them
    LEVEL = 2  # the size of a signal, or a gain that is worked out from it
    PHASE = 3  # the angle of a complex signal
    SIGNAL = 4


class Trace(NamedTuple):
    """What a wire holds, and how it came there from an input."""

    kind: Kind = Kind.CONSTANT
    origin: int = 0  # the input's place in the order of preference
    gated: bool = False  # it has been multiplied by a gain that varies
    steps: int = 0  # filters and nonlinear functions on the way; a signal has had fewer than its side chain
    phase_of: Wire | None = None  # the complex wire whose angle it holds
    fed_back: bool = False  # it depends on the output of the operation that is reading it

    def rank_in_sum(self) -> tuple[int, ...]:
        """Return a key that is highest for the addend whose timing a sum is taken to have."""
        return self.kind, not self.gated, -self.origin, -self.steps

    def rank_in_product(self) -> tuple[int, ...]:
        """Return a key that is highest for the factor that is the signal, rather than its gain."""
        return self.kind, not self.fed_back, -self.origin, -self.steps


class Passage(NamedTuple):
    """A value that follows the weighted sum of some inputs, or of their sizes if it is a level."""

    trace: Trace
    weights: Mapping[int, Any]  # by the number of the input


def formula_passage(op: Formula, traces: Sequence[Trace], resting: Callable[[int], Array]) -> Passage:
    """Return how a formula passes on inputs with these `traces`.

    `resting(read)` gives the value of a constant or a choice while the graph's inputs are silent.
    """
    passage = _Reader(op, traces, resting).read(op.expression)
    if passage.trace.gated and len(passage.weights) == 1:
        # The size of a gain that varies is not known, so its constant factors mean nothing either.
        return passage._replace(weights=dict.fromkeys(passage.weights, 1.0))
    return passage


class _Reader:
    """Works out the passage through each part of a formula from those through its arguments."""

    def __init__(self, op: Formula, traces: Sequence[Trace], resting: Callable[[int], Array]) -> None:
        self._parameters, self._traces, self._resting = op.parameters, traces, resting

    def read(self, expression: Expression) -> Passage:
        function, arguments, position = expression
        if function == "input" and self._traces[position].kind > Kind.CONSTANT:
            return Passage(self._traces[position], {position: 1.0})
        parts = [self.read(argument) for argument in arguments]
        if all(part.trace.kind == Kind.CONSTANT for part in parts):
            return Passage(Trace(), {})
        if function in ("multiply", "gain", "divide"):
            return self._product(expression, parts)
        if function == "where":
            return self._selection(arguments[0], *parts)
        if function == "subtract":
            return _with_added_levels([parts[0], _scaled(parts[1], -1.0)])
        if function in ("negative", "imag"):
            return _scaled(parts[0], -1.0 if function == "negative" else -1j)
        total = _with_added_levels(parts) if function == "add" else _sum(parts)
        if function in ("angle", "arctan2") and all(part.trace.kind == Kind.SIGNAL for part in parts):
            return Passage(total.trace._replace(kind=Kind.PHASE), dict.fromkeys(total.weights, 1.0))
        if function == "sign" or (function == "exp" and total.trace.kind == Kind.PHASE):
            return _gated(total)
        if function not in _PLAIN or any(part.trace.kind == Kind.CONSTANT for part in parts):
            total = total._replace(trace=total.trace._replace(steps=total.trace.steps + 1))
        even = function in _EVEN and total.trace.kind != Kind.PHASE
        return _level(total) if even or function in _DECISIONS or self._is_even_power(expression) else total

    def _is_even_power(self, expression: Expression) -> bool:
        if expression.function != "power" or _inputs_of(expression.arguments[1]):
            return False
        return bool(np.all(self._value(expression.arguments[1]).real % 2 == 0))

    def _product(self, expression: Expression, parts: Sequence[Passage]) -> Passage:
        divides = expression.function == "divide"
        first, second = (part.trace.rank_in_product() for part in parts)
        if divides and parts[0].trace.kind < parts[1].trace.kind:
            return _level(parts[1])  # a reciprocal is a gain
        if first == second and parts[0].trace.kind >= Kind.LEVEL and not divides:
            return _level(_sum(parts))  # a power, or the product of two signals that are equally direct
        signal, gain = (0, 1) if divides or first >= second else (1, 0)
        if parts[gain].trace.kind > Kind.CHOICE:
            return _gated(parts[signal])
        with np.errstate(all="ignore"):
            factor = self._value(expression.arguments[gain]) ** (-1.0 if divides else 1.0)
        return _scaled(parts[signal], np.where(np.isfinite(factor), factor, 1.0))

    def _selection(self, test: Expression, condition: Passage, chosen: Passage, other: Passage) -> Passage:
        best = max(chosen, other, key=lambda part: part.trace.rank_in_sum())
        if best.trace.kind < min(condition.trace.kind, Kind.LEVEL):
            return _level(condition)
        if condition.trace.kind > Kind.CHOICE:
            return _gated(best)
        holds = self._value(test) != 0
        return _sum([_scaled(chosen, 1.0 * holds), _scaled(other, 1.0 * ~holds)])

    def _value(self, expression: Expression) -> Array:
        """Return the resting value of a part of the formula that no signal or level reaches."""
        used = _inputs_of(expression)
        inputs = [self._resting(read) if read in used else 0.0 for read in range(len(self._traces))]
        return expression.evaluate(inputs, self._parameters)


def _inputs_of(expression: Expression) -> set[int]:
    return {part.position for part in expression.walk() if part.function == "input"}


def _scaled(passage: Passage, factor: Any) -> Passage:
    return passage._replace(weights={read: weight * factor for read, weight in passage.weights.items()})


def _gated(passage: Passage) -> Passage:
    return passage._replace(trace=passage.trace._replace(gated=True))


def _level(passage: Passage) -> Passage:
    trace = passage.trace._replace(kind=min(passage.trace.kind, Kind.LEVEL))
    return Passage(trace, dict.fromkeys(passage.weights, 1.0))


def _with_added_levels(parts: Sequence[Passage]) -> Passage:
    """Return the sum of some addends. A level of another input is a path of its own, as at a summer."""
    total = _sum(parts)
    levels = [part for part in parts if part.trace.kind == Kind.LEVEL and total.trace.kind == Kind.SIGNAL]
    others = {read: w for part in levels for read, w in part.weights.items() if read not in total.weights}
    return total._replace(weights={**total.weights, **others})


def _sum(parts: Sequence[Passage]) -> Passage:
    """Return the sum of the parts of the highest kind. An input that would cancel keeps its first weight.

    So `x - clip(x, -t, t)` passes x, as it does wherever it passes anything.
    """
    trace = max((part.trace for part in parts), key=Trace.rank_in_sum)
    weights: dict[int, Any] = {}
    for part in parts:
        if part.trace.kind == trace.kind:
            for read, weight in part.weights.items():
                before = weights.get(read, 0.0)
                weights[read] = np.where(np.isclose(before, -weight, atol=0), before, before + weight)
    return Passage(trace, weights)
