import numpy as np
import pytest

from blocks import FIR, Decimator, Delay, Gain, Interpolator, Join, LaneSum
from flow import Graph
from flow.rewrite import transpose
from support.rewrite_cases import PERIOD, assert_same, blocks_of, noise, random_graph, several


def mismatch(graph, reverse, conjugate):
    """How far Σ v(T − t)·y(t) is from Σ w(T − t)·x(t), for y = graph(x) and w = reverse(v)."""
    forward, backward = (g.compile(complex, optimize=False) for g in (graph, reverse))
    x, v = noise(forward.inputs, 2 * PERIOD), noise(forward.outputs, 2 * PERIOD, seed=1)
    y, w = several(forward.process(*x)), several(backward.process(*v))

    def pairing(reversed_signals, signals):
        terms = []
        for a, b in zip(reversed_signals, signals, strict=True):
            assert a.shape == b.shape
            a = a[len(b) // 2 :: -1]
            terms.append(((a.conj() if conjugate else a) * b[: len(a)]).real.ravel())
        return np.concatenate(terms)

    left, right = pairing(v, y), pairing(w, x)
    return abs(left.sum() - right.sum()) / (1 + np.linalg.norm(left))


@pytest.mark.parametrize("conjugate", [False, True])
def test_random_graphs_satisfy_the_defining_identity(conjugate):
    for seed in range(70):
        graph = random_graph(seed, recursive=seed % 10 == 0)
        reverse = transpose(graph, conjugate=conjugate)
        assert (reverse.inputs, reverse.outputs) == (graph.outputs, graph.inputs)
        assert mismatch(graph, reverse, conjugate) < 1e-11, seed


def test_the_identity_tells_the_two_forms_apart():
    graph = Graph.of(FIR([1, 2j]) >> Decimator(2))
    assert mismatch(graph, transpose(graph), conjugate=True) > 0.01


def test_transposing_twice_gives_the_original():
    for seed in range(100, 120):
        graph = random_graph(seed)
        assert_same(graph, transpose(transpose(graph)))


def test_an_analysis_bank_becomes_a_synthesis_bank():
    taps = [[1, 2, 3], [4, 5, 6]]
    synthesis = transpose(FIR(taps) >> Decimator(2))
    assert blocks_of(synthesis) == [Interpolator(2), FIR(taps), LaneSum()]
    assert blocks_of(transpose(synthesis)) == [FIR(taps), Decimator(2)]


def test_direct_form_two_becomes_its_transposed_form():
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    held = back >> Delay(1, name="state")
    w = (x + (held >> Gain(0.5, name="a1"))).named("w")
    back.close(w)
    graph.output("y", w + (held >> Gain(2, name="b1")))
    result = transpose(graph)
    np.testing.assert_allclose(result.run([1, 0, 0]), [1, 2.5, 1.25])
    assert {block.name for block in blocks_of(result)} == {"state", "a1", "b1", None}
    assert result.signal("w") is not None
    assert "the branch point after 'state' became a summer" in result.steps


def test_lanes_picked_one_by_one_are_joined():
    graph = Graph()
    x = graph.input("x", width=3)
    graph.output("y", x[0] + 2 * x[2] - x[1])
    assert blocks_of(transpose(graph), Join) == [Join(3)]
    assert transpose(graph).run([1]).tolist() == [[1, -1, 2]]


def test_an_unread_input_becomes_a_silent_output():
    graph = Graph()
    graph.output("y", graph.input("x", rate=2) >> Decimator(2))
    graph.input("spare", width=2, rate=3)
    x, spare = transpose(graph).run([1, 2])
    assert x.tolist() == [1, 0, 2, 0]
    np.testing.assert_array_equal(spare, np.zeros((6, 2)))


def test_an_input_declared_real_becomes_a_real_output():
    graph = Graph()
    graph.output("y", graph.input("x", real=True) >> Gain(2 + 1j))
    assert transpose(graph).run([1j]).tolist() == [-1.0]
