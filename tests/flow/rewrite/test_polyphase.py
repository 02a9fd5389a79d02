import numpy as np
import pytest
from scipy.signal import ellip, lfilter, upfirdn

import flow
from blocks import FIR, IIR, SOS, Decimator, Delay, Interpolator, PolyphaseBranch
from flow import Graph
from flow.rewrite import polyphase
from support.rewrite_cases import assert_same, blocks_of, random_graph

TAPS = np.random.default_rng(0).standard_normal(60)


def multiplies(graph):
    return flow.cost(graph).multiplies


def test_the_decimator_is_drawn_as_in_the_textbook():
    taps = np.arange(1, 7)
    result = polyphase(FIR(taps) >> Decimator(3))
    assert blocks_of(result, PolyphaseBranch) == [PolyphaseBranch(taps, 3, index) for index in range(3)]
    assert blocks_of(result, Delay) == [Delay(1)] * 2
    assert blocks_of(result, Decimator) == [Decimator(3)] * 3
    assert result.run(np.arange(1, 13)).tolist() == [1, 20, 77, 140]


def test_the_interpolator_is_type_two_unless_told():
    chain = Interpolator(3) >> FIR(TAPS, name="h")
    assert {(b.name, b.kind) for b in blocks_of(polyphase(chain), PolyphaseBranch)} == {
        (f"h.R{index}", 2) for index in range(3)
    }
    assert {b.kind for b in blocks_of(polyphase(chain, kind=1), PolyphaseBranch)} == {1}


@pytest.mark.parametrize("kind", [1, 2])
@pytest.mark.parametrize(
    ("up", "down"), [(1, 4), (5, 1), (3, 2), (2, 3), (4, 6), (3, 3), (7, 5), (16, 21), (21, 16)]
)
@pytest.mark.parametrize("length", [2, 13, 60])
def test_resamplers_equal_upfirdn_and_cost_less(up, down, kind, length):
    chain = Interpolator(up) >> FIR(TAPS[:length]) >> Decimator(down)
    result = polyphase(chain, kind)
    x = np.random.default_rng(1).standard_normal(100)
    y, expected = result.run(x), upfirdn(TAPS[:length], x, up, down)
    assert len(y) == -(-100 * up // down)
    np.testing.assert_allclose(y[: len(expected)], expected[: len(y)], atol=1e-12)
    assert multiplies(result) <= multiplies(chain) / max(up, down) + 1e-12


def test_a_resampler_runs_all_but_its_early_taps_at_the_lowest_rate():
    # Of the delays 3a + 2b only 1 is missing, and that tap runs at the input rate.
    assert multiplies(polyphase(Interpolator(3) >> FIR(TAPS) >> Decimator(2))) == 59 / 2 + 1
    delayed = np.r_[0, 0, TAPS]
    assert multiplies(polyphase(Interpolator(3) >> FIR(delayed) >> Decimator(2))) == 60 / 2


def test_the_filters_of_a_bank_share_one_delay_chain():
    graph = Graph()
    x = graph.input("x")
    for k in range(4):
        graph.output(f"y{k}", x >> FIR(TAPS[k::4]) >> Decimator(4))
    result = polyphase(graph)
    assert (len(blocks_of(result, Delay)), len(blocks_of(result, Decimator))) == (3, 4)
    assert_same(graph, result)


def test_a_filter_that_delays_a_loop_still_does():
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = x + (
        back
        >> Interpolator(2)
        >> FIR(np.r_[0, TAPS[:12]] / 9)
        >> Decimator(3)
        >> Interpolator(3)
        >> Decimator(2)
    )
    back.close(y)
    graph.output("y", y)
    assert polyphase(graph).steps
    assert_same(graph, polyphase(graph))


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="type I or II"):
        polyphase(FIR(TAPS), kind=3)


def test_random_graphs_keep_their_output():
    changed = 0
    for seed in range(130):
        graph = random_graph(seed, size=16, linear=False)
        result = polyphase(graph, [None, 1, 2][seed % 3])
        if result.steps:
            changed += 1
            assert_same(graph, result)
            assert multiplies(result) <= multiplies(graph) + 1e-9
    assert changed > 30


def test_a_pole_is_raised_as_the_textbook_does():
    """1/(1 − a/z) = (1 + a/z)/(1 − a²/z²)."""
    split = polyphase(IIR([1], [1, -0.5]) >> Decimator(2))
    assert blocks_of(split, IIR) == [IIR([1], [1, -0.25])]
    assert {tuple(branch.taps) for branch in blocks_of(split, PolyphaseBranch)} == {(1, 0.5)}
    x = TAPS[:20]
    assert split.run(x) == pytest.approx(lfilter([1], [1, -0.5], x)[::2], abs=1e-13)


RECURSIVE = {
    "sections": SOS(ellip(5, 1, 50, 0.3, output="sos")),
    "direct": IIR(*ellip(4, 1, 50, 0.3)),
    "lanes": IIR([[1, 2], [1j, 0]], [[2, 0, 0.5], [1, 0.3j, 0]]),
    "in z²": IIR([0.3, 0, 1], [1, 0, 0.3]),
    "integrator": IIR([1], [1, -1]),
}


@pytest.mark.slow
@pytest.mark.parametrize(("up", "down"), [(1, 4), (3, 1), (3, 2), (4, 6)])
@pytest.mark.parametrize("name", RECURSIVE)
def test_a_recursive_filter_is_split_and_recurs_at_the_low_rate(name, up, down):
    graph = Graph.of(Interpolator(up) >> RECURSIVE[name] >> Decimator(down))
    split = polyphase(graph)
    assert "common denominator" in split.steps[0]
    assert_same(graph, split)


@pytest.mark.slow
def test_a_recursive_filter_with_symbols_is_split_exactly():
    import sympy

    from flow import algebra

    a, b = sympy.symbols("a b")
    graph = IIR([1, b], [1, a, b]) >> Decimator(3)
    assert "common denominator" in polyphase(graph).steps[0]
    assert algebra.equivalent(graph, polyphase(graph))


def test_a_filter_that_rounding_would_spoil_is_left_whole():
    (note,) = polyphase(SOS(ellip(10, 1, 80, 0.005, output="sos"), name="h") >> Decimator(2)).steps
    assert note.startswith("left 'h' whole: its poles")
