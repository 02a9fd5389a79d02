"""A user's subclass of `Block` is treated like a built-in one, and a mistake in it is refused."""

import pickle
from fractions import Fraction
from typing import ClassVar

import numpy as np
import pytest
from scipy import signal

import flow
from blocks import FIR, IIR, Block, Custom, Decimator, Interpolator, register
from blocks.model import Equation, Op, resampled, weighted_sum
from flow import Graph, GraphError, Stream, rewrite

X = np.random.default_rng(0).uniform(-0.4, 0.4, 120)
TAPS = np.array([0.1, -0.3, 0.55, 0.7, 0.2, -0.15, 0.05])


@register
class OwnAllpass(Block):
    coefficient_axes: ClassVar = {"a": 0}

    def __init__(self, a, delay=1, *, name=None):
        self.a, self.delay = a, delay
        super().__init__(name=name)

    def equations(self, inputs):
        return [weighted_sum("y0", (self.a, "x0", 0), (1, "x0", self.delay), (-self.a, "y0", self.delay))]


@register
class OwnResampler(Block):
    coefficient_axes: ClassVar = {"taps": 1}

    def __init__(self, taps, up, down, *, name=None):
        self.taps, self.up, self.down, self.rate = taps, up, down, Fraction(up, down)
        super().__init__(name=name)

    def equations(self, inputs):
        return [resampled("y0", self.taps, "x0", self.rate, inputs[0])]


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


def allpass(a, x):
    return signal.lfilter([a, 1], [1, a], x)


PAIRS = {
    "allpass": (OwnAllpass(0.3, name="own"), IIR([0.3, 1], [1, 0.3])),
    "complex": (OwnAllpass(0.3j, 2, name="own"), IIR([0.3j, 0, 1], [1, 0, 0.3j])),
    "down": (OwnResampler(TAPS, 1, 3, name="own"), FIR(TAPS) >> Decimator(3)),
    "both": (OwnResampler(TAPS, 3, 2, name="own"), Interpolator(3) >> FIR(TAPS) >> Decimator(2)),
}
each_pair = pytest.mark.parametrize(("own", "built_in"), PAIRS.values(), ids=PAIRS)


def test_it_runs_as_scipy_does_in_any_chunks_and_lanes():
    stream = Graph.of(OwnAllpass([0.3, -0.6]) >> OwnResampler(TAPS, 3, 2)).compile()
    wanted = np.stack([signal.upfirdn(TAPS, allpass(a, X), 3, 2)[:180] for a in (0.3, -0.6)], 1)
    y = np.concatenate([stream.process(part) for part in np.split(X, [0, 1, 8, 77])])
    np.testing.assert_allclose(y, wanted, atol=1e-14)


def test_it_is_analyzed():
    assert flow.is_allpass(OwnAllpass(0.3)) and not flow.is_allpass(OwnAllpass(0.3j))
    np.testing.assert_allclose(flow.poles(OwnAllpass(0.3)), [-0.3])
    assert flow.cost(OwnResampler(TAPS, 1, 7)).multiplies == 1
    assert [Lattice(0.5).feedthrough(i, 0) for i in (0, 1)] == [True, False]


@each_pair
def test_it_is_transposed_expanded_and_split_like_the_built_in_blocks(own, built_in):
    for conjugate in False, True:
        turned = (rewrite.transpose(graph, conjugate=conjugate) for graph in (own, built_in))
        assert flow.check_equivalent(*turned)
    for change in rewrite.expand, rewrite.polyphase:
        changed = change(own >> Decimator(2) if own.rate == 1 else own)
        assert flow.check_equivalent(changed, built_in >> Decimator(2) if own.rate == 1 else built_in)
        assert any("'own'" in step for step in changed.steps)


@each_pair
def test_it_is_quantized_like_the_built_in_blocks(own, built_in):
    mine, theirs = (rewrite.quantize(rewrite.round_coefficients(b, 6), 8).run(X) for b in (own, built_in))
    np.testing.assert_array_equal(mine, theirs)
    assert 1e-3 < abs(mine - Graph.of(own).run(X)).max() < 0.1


def test_a_filter_with_no_products_is_still_opened():
    class Dump(Block):
        rate = Fraction(1, 3)

        def equations(self, inputs):
            return [resampled("y0", np.ones(3), "x0", self.rate, inputs[0])]

    for change in rewrite.expand, rewrite.polyphase:
        changed = change(Dump(name="own"))
        assert "'own'" in changed.steps[0]
        assert flow.check_equivalent(changed, FIR([1, 1, 1]) >> Decimator(3))


def test_the_noble_identities_move_it_or_say_why_not():
    chain = OwnAllpass(0.3, 2, name="own") >> Decimator(2)
    moved = rewrite.noble(chain)
    assert moved.steps == ("moved 'own' after ↓2, with z^2 → z",)
    np.testing.assert_allclose(moved.run(X), allpass(0.3, X[::2]), atol=1e-15)
    assert flow.check_equivalent(rewrite.noble(moved, to="high"), chain)
    (step,) = rewrite.noble(Custom(abs, name="mine") >> Decimator(2)).steps
    assert step.startswith("left 'mine' where it is")


def test_it_is_drawn_saved_and_retuned(tmp_path):
    graph = Graph.of(OwnAllpass(0, name="phase") >> OwnResampler([1], 1, 2))
    assert "OwnResampler" in graph.to_dot()
    graph.save(tmp_path / "graph.json")
    stream = pickle.loads(pickle.dumps(Graph.load(tmp_path / "graph.json"))).compile()
    assert stream.process([1, 2]).tolist() == [0]
    stream.checkpoint(tmp_path / "stream.json")
    stream = Stream.restore(tmp_path / "stream.json")
    stream.retune("phase", a=0.5)
    assert stream.process([4]).tolist() == [0.5 * 4 + 2 - 0.5 * 1]
    with pytest.raises((GraphError, TypeError), match="register"):
        Graph.of(Lattice(0.5)).save(tmp_path / "lattice.json")


@pytest.mark.parametrize(
    ("equations", "rate", "message"),
    [
        (lambda: [weighted_sum("y0", (1, "x0", -1))], 1, "reads ahead"),
        (lambda: [weighted_sum("y0", (1, "x1", 0))], 1, "no equation writes 'x1'"),
        (lambda: [weighted_sum("y", (1, "x0", 0))], 1, "no equation writes 'y0'"),
        (lambda: [weighted_sum("y0", (1, "x0", 0), (0.5, "y0", 0))], 1, "its own present sample"),
        (lambda: [weighted_sum("y0", (1, "x0", 0))], 2, "resampled"),
        (lambda: weighted_sum("y0", (1, "x0", 0)), 1, "a list of Equation"),
        (lambda: [Equation(Op(), ("x0",), ("y0",))], 1, "not an operation"),
    ],
)
def test_a_mistake_in_the_equations_is_refused_by_name(equations, rate, message):
    faulty = type("Faulty", (Block,), {"rate": rate, "equations": lambda self, inputs: equations()})
    with pytest.raises(GraphError, match=f"'mine'.*{message}"):
        Graph.of(faulty(name="mine")).validate()
