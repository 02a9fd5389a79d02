"""SymPy expressions as coefficients, and the exact numbers that floats stand for."""

import copy
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy
from sympy import Rational, cos, pi, sqrt

import blocks as b
import flow
import graphs
from blocks.model import exactly, weighted_sum
from flow import Graph, GraphError, algebra, rewrite
from flow.algebra import z

a, c = sympy.symbols("a c")


@pytest.mark.parametrize(
    ("number", "wanted"),
    [
        (0.5, Rational(1, 2)),
        (-0.1, Rational(-1, 10)),
        (1 / 3, Rational(1, 3)),
        (0.48296291, Rational(48296291, 10**8)),
        (12345 / 2**40, Rational(12345, 2**40)),
        (1e-300, Rational(1, 10**300)),
        (1 / np.sqrt(2), sqrt(2) / 2),
        (np.sqrt(0.5), sqrt(2) / 2),
        (np.pi / 48000, pi / 48000),
        ((1 - np.sqrt(3)) / np.sqrt(32), (sqrt(2) - sqrt(6)) / 8),
        (np.sin(np.pi / 32), cos(15 * pi / 32)),
        (0.25 - 0.1j, Rational(1, 4) - sympy.I / 10),
        (0.5 * a, a / 2),
    ],
)
def test_a_float_is_read_as_the_number_that_it_stands_for(number, wanted):
    assert exactly(number).item() == wanted


def test_other_floats_keep_their_bits():
    numbers = [
        0.1 + 0.2,
        1 + 2**-52,
        1 - 2**-53,
        0.5**0.5 + 1e-15,
        *np.random.default_rng(0).normal(size=200),
    ]
    assert all(x.is_Float and float(x) == number for x, number in zip(exactly(numbers), numbers, strict=True))


def test_exact_numbers_run_as_floats_and_stay_exact():
    block = b.FIR([cos(1), Fraction(10**30 + 1, 10**30)], name="h")
    assert block.taps.tolist() == [math.cos(1), 1] and not block.free_symbols
    for same in block.replace(name="h"), pickle.loads(pickle.dumps(block)), copy.deepcopy(block):
        assert same == block and algebra.transfer_function(same) == cos(1) + Rational(10**30 + 1, 10**30) / z
    assert block != b.FIR(block.taps, name="h")
    assert b.FIR([sqrt(2), Fraction(1, 3)]) == b.FIR([2**0.5, 1 / 3])


@pytest.mark.parametrize(
    "block", [b.IIR(1, [1, 0, cos(1)]), b.SOS([1, 0, 0, 1, 0, cos(1)]), b.FIR([1, 0, cos(1)])]
)
def test_exact_numbers_outlast_a_rewrite(block):
    moved = rewrite.noble(block >> b.Decimator(2))
    assert moved.steps[0].startswith("moved") and algebra.equivalent(moved, block >> b.Decimator(2))


def test_symbols_are_kept_compared_and_replaced():
    block = b.IIR([1, a], [1, c])
    assert block.b.tolist() == [1, a] and block.free_symbols == {a, c} and block.linear
    assert block == b.IIR(np.array([1.0, a]), (1, c)) != b.IIR([1, c], [1, a])
    assert block.subs({a: c, c: a}) == b.IIR([1, c], [1, a])
    assert block.subs({"a": 2j, c: 0.5}) == b.IIR([1, 2j], [1, 0.5])
    assert (block >> b.Gain(a)).subs([(a, 2)]).free_symbols == {c}
    assert not b.FIR([0, a]).feedthrough() and b.FIR([a, 0]).feedthrough()


def test_arithmetic_on_signals_takes_symbols():
    graph = Graph()
    x = graph.input("x")
    graph.output("linear", a * x - x / c + x * np.array([a, 1]))
    graph.output("bent", np.tanh(a * x) + c + x**a)
    linear, bent = graph.subs({a: 2, c: 4}).run([3.0])
    assert linear.tolist() == [[11.25, 8.25]] and bent == pytest.approx(np.tanh(6) + 13)


def test_subs_reaches_nested_graphs_and_leaves_the_original():
    inner = Graph.of(b.Chain([b.Gain(a, name="g")], name="inner"))
    graph = inner >> inner >> b.Gain(c)
    assert graph.subs({a: 3}).subs({c: 2}).run([1.0]).tolist() == [18] and graph.free_symbols == {a, c}


@pytest.mark.parametrize(
    "use",
    [
        lambda graph: graph.run([1.0]),
        lambda graph: graph.run([1.0], align=True),
        lambda graph: graph.compile(tunable=["h"]),
        lambda graph: graph.validate(),
        lambda graph: graph.export_c("never.c"),
        lambda graph: flow.frequency_response(graph, [0.1]),
        lambda graph: rewrite.quantize(graph, 8),
        lambda graph: rewrite.round_coefficients(graph, 8),
        lambda graph: rewrite.fixed_point(graph, bits=16),
        flow.check_reconstruction,
        flow.latency,
        flow.cost,
        flow.poles,
    ],
)
def test_whatever_needs_numbers_asks_for_them_by_name(use):
    with pytest.raises(GraphError, match=r"'h' has the symbols a, c; .*graph\.subs") as caught:
        use(Graph.of(b.FIR([a, c], name="h")))
    assert caught.value.blocks == ("h",)


class Smoother(b.Block):
    """It declares no coefficients, checks its argument, works a number out, and labels itself with that."""

    def __init__(self, time, *, name=None):
        if time < 1:
            raise ValueError("time must be at least 1")
        self.time, self.pole = time, 1 - 1 / time
        super().__init__(name=name)

    def equations(self, inputs):
        return [weighted_sum("y0", (1 / self.time, "x0", 0), (1 - 1 / self.time, "y0", 1))]

    def label(self):
        return f"{self.pole:.2f}"


class Normalized(b.FIR):
    def __init__(self, taps, *, name=None):
        super().__init__(np.array(taps) / np.sum(taps), name=name)


def test_a_users_block_takes_symbols_with_no_code_for_them():
    block = Smoother(a, name="s")
    assert sympy.cancel(algebra.transfer_function(block) - 1 / (a - (a - 1) / z)) == 0
    assert not hasattr(block, "pole") and ">a<" in Graph.of(block).draw().svg
    with pytest.raises(GraphError, match="'s': time must be at least 1"):
        Graph.of(block).subs({a: 0.5})


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: b.Delay(a), "only as coefficients.*whole number"),
        (lambda: b.Mixer(0.1, fs=a), "fs is not a coefficient"),
        (lambda: b.FIR([a, "1"]), "numbers and SymPy expressions"),
        (lambda: b.FIR([[a, 1], [1]]), "rows of equal length"),
        (lambda: b.FIR([sympy.Function("f")(a)]), "no numerical value"),
        (lambda: Normalized([a, 1]), "does not keep it as given"),
        (lambda: graphs.two_channel([1, a], [1, -1]), "symbols go only into blocks"),
        (
            lambda: algebra.equivalent(b.Gain(a), b.Gain(sympy.Symbol("a", real=True))),
            "two symbols are called a",
        ),
        (lambda: b.Gain(1 / a).subs({a: 0}), "1/a is not finite"),
        (lambda: b.Gain(a).subs({"q": 1}), "no symbol 'q'; it has a"),
        (lambda: b.Gain(a).subs({a: "1"}), "must be a number"),
        (lambda: b.Gain(a).subs([a, 1]), "takes a dict"),
    ],
)
def test_mistakes_get_their_cause(mistake, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mistake()


def test_blocks_are_drawn_with_their_symbols():
    theta = sympy.Symbol("theta_1")
    graph = (
        b.FIR([1, -a, 0, a + 1]) >> b.Gain([sqrt(2) * a**2, 1]) >> b.LaneSum() >> b.Gain(cos(theta), name="g")
    )
    svg = Graph.of(graph >> b.SOS([1, 0, 0, 1, a, c])).draw(lanes=True).svg
    for text in "1 − a·z⁻¹ + (a + 1)·z⁻³", "√2·a²", "g = cos(θ₁)", "a, c":
        assert f">{text}<" in svg
