"""A traced rule gives what NumPy does, at any value, or else the trace is refused."""

import contextlib
import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from blocks.model import Tape, Traced, UntraceableError
from support.traced import FOLLOWED, START, others


def flat(*arrays):
    return [(np.ravel(x) * 1.0).view(float) for x in arrays]


def rule_of(function):
    with Tape() as tape:
        result = Traced.of(tape, function(*(Traced.standing_for(tape, *item) for item in START.items())))
    return tape.rule(*flat(result.slots))


@pytest.mark.parametrize("case", FOLLOWED)
def test_a_rule_gives_numpys_values_and_their_slopes_far_from_where_it_was_traced(case):
    function = FOLLOWED[case]
    rule, direction, step = rule_of(function), others(9), 1e-6
    for values in others(1), others(2), others(3):
        np.testing.assert_allclose(rule.evaluate(flat(*values)), *flat(function(*values)), 1e-13, 1e-15)
        above, below = (
            flat(function(*(x + s * d for x, d in zip(values, direction, strict=True))))[0]
            for s in (step, -step)
        )
        slopes = rule.slopes(flat(*values), flat(*direction))
        np.testing.assert_allclose(slopes, (above - below) / (2 * step), 1e-6, 1e-8)  # the differences' error


def caught(a, v, z):
    with contextlib.suppress(Exception):
        return float(a)
    return 0.0


def filled(a, v, z):
    taps = np.zeros(2)
    taps[0] = a
    return taps


def added_in_place(a, v, z):
    total = np.zeros(3)
    total += v
    return total


REFUSED = {
    "branch": lambda a, v, z: a if a > 0 else -a,
    "min": lambda a, v, z: min(a, 0.9),
    "math": lambda a, v, z: math.cos(a),
    "scipy": lambda a, v, z: signal.butter(2, a)[0],
    "as floats": lambda a, v, z: np.asarray(v, float),
    "as integers": lambda a, v, z: v.astype(int),
    "mask": lambda a, v, z: v[v > 0],
    "count": lambda a, v, z: np.sum(v > 0),
    "sort": lambda a, v, z: np.sort(v),
    "reduction": lambda a, v, z: np.add.reduce(v),
    "padding": lambda a, v, z: np.pad(v, 1, constant_values=2),
    "complex root": lambda a, v, z: np.sqrt(z),
    "part of objects": lambda a, v, z: np.exp(1j * np.asarray(v)).imag,
    "error caught": caught,
    "filled": filled,
    "added in place": added_in_place,
}


@pytest.mark.parametrize("case", REFUSED)
def test_whatever_needs_a_value_is_refused(case):
    with pytest.raises(UntraceableError):
        rule_of(REFUSED[case])


def test_a_rule_can_be_worked_out_in_exact_arithmetic():
    rule = rule_of(lambda a, v, z: -v[1:] / v[0] + a * 0.5)
    exact = SimpleNamespace(
        asarray=lambda x: np.array(list(map(Fraction, x))),
        **{name: getattr(np, name) for name in ("concat", "add", "multiply", "divide", "negative")},
    )
    values = [exact.asarray(x) for x in (["1/7"], [3, 1, 2], [0] * 6)]
    assert rule.evaluate(values, exact).tolist() == [Fraction(-11, 42), Fraction(-25, 42)]


def test_like_steps_are_done_together_and_unused_ones_not_at_all():
    rule = rule_of(lambda a, v, z: [[x / a for x in v], np.exp(v)][0])
    assert [(step.function, len(step.arguments[0])) for step in rule.steps] == [("divide", 3)]
    assert {key: used.any() for key, used in rule.uses().items()} == {"a": True, "v": True, "z": False}
