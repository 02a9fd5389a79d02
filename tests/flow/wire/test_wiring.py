"""Wiring, nesting, the networkx view, and the checks made before anything runs."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import blocks as b
from flow import DelayFreeLoopError, Graph, GraphError, RateError, check_equivalent
from support.random_wiring import RandomGraph, several


def looped(*blocks):
    graph = Graph("loop")
    x, back = graph.input("x"), graph.feedback()
    y = returned = [x, back] >> b.Summer("++", name="mix")
    for block in blocks:
        returned = returned >> block
    back.close(returned)
    graph.output("y", y)
    return graph


def test_feedback_whole_and_sample_by_sample():
    graph, expected = looped(b.Delay(), b.Gain(0.5)), [1, 0.5, 0.25, 0.125, 0.0625]
    assert graph.run([1, 0, 0, 0, 0]).tolist() == expected
    stream = graph.compile()
    assert [stream.process([x]).item() for x in (1, 0, 0, 0, 0)] == expected


def test_a_loop_with_rate_changers_runs_with_no_added_delay():
    graph = looped(b.Decimator(2), b.Interpolator(2), b.Delay(), b.Gain(0.5))
    assert graph.run(np.ones(6)).tolist() == [1, 1.5] * 3


def test_a_rate_clash_names_the_port_and_both_rates():
    with pytest.raises(RateError, match=r"'mix'.*rate 1,.*input 1.*rate 1/2.*Interpolator\(2\)"):
        looped(b.Decimator(2), b.Delay(), b.Gain(0.5)).validate()


def test_a_delay_free_loop_is_listed_in_order_without_bystanders():
    graph = looped(b.Gain(0.5, name="fb"), b.Delay(0, name="pad"))
    y = graph.signal("y")
    for k in range(27):
        y = y >> b.Gain(1, name=f"bystander{k}")
    graph.output("z", y)
    with pytest.raises(DelayFreeLoopError, match=r"mix → fb → pad → mix.*Delay.*solve_loops") as refusal:
        graph.compile()
    assert refusal.value.blocks == ("mix", "fb", "pad")
    assert "bystander" not in str(refusal.value)


@pytest.mark.parametrize(
    "block", [b.FIR([0, 1]), b.IIR([0, 1], [1, 0]), b.SOS([[1, 0, 0, 1, 0, 0], [0, 1, 0, 1, 0, 0]])]
)
def test_a_leading_zero_breaks_a_loop(block):
    assert looped(block).run([1, 1, 1]).tolist() == [1, 2, 3]


def test_loops_are_found_port_by_port_through_nesting():
    inner = Graph("pair")
    inner.output("now", inner.input("a") >> b.Gain(1, name="wire"))
    inner.output("late", inner.input("b") >> b.Delay())

    def closed(which):
        graph = Graph()
        x, back = graph.input("x"), graph.feedback()
        outputs = [x + back, x + back] >> inner
        back.close(outputs[which])
        graph.output("y", outputs[0])
        return graph

    assert closed(1).run([1, 1, 1]).tolist() == [1, 2, 3]
    with pytest.raises(DelayFreeLoopError, match="pair/wire"):
        closed(0).validate()


def test_nesting_adds_no_delay_and_copies_the_graph():
    double = Graph.of(b.Gain(2))
    deep = Graph()
    deep.output("y", deep.input("x") >> double)
    chain = double >> deep >> b.Gain(2)
    deep.output("later", deep.signal("y"))
    assert chain.run([1, 0, 0, 0]).tolist() == [8, 0, 0, 0]


def test_arithmetic_on_signals():
    graph = Graph()
    x, v = graph.input("x"), graph.input("v", width=3)
    graph.output("y", sum([x, -v[0], abs(v[-1]) / 2]) - x * v[1])
    graph.output("w", (np.array([1, 2, 3]) * v)[::-1] + x)
    y, w = graph.run([1.0], [[2.0, 3.0, -4.0]])
    assert (y.tolist(), w.tolist()) == ([-2], [[-11, 7, 3]])


def test_wiring_mistakes_say_what_to_do():
    graph, other = Graph("one"), Graph("two")
    x = graph.input("x")
    with pytest.raises(TypeError, match="brackets"):
        x >> b.Delay() + x
    with pytest.raises(TypeError, match="brackets"):
        x * b.Delay()
    with pytest.raises(GraphError, match="another graph"):
        x + other.input("x")
    with pytest.raises(GraphError, match="takes 2 input"):
        x >> b.Summer()
    with pytest.raises(GraphError, match="already has an input"):
        graph.input("x")
    with pytest.raises(GraphError, match="no output"):
        graph.validate()
    back = graph.feedback("echo")
    graph.output("y", x + back)
    with pytest.raises(GraphError, match=r"'echo'.*never closed"):
        graph.validate()
    with pytest.raises(GraphError, match="on itself"):
        back.close(back)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (b.Framer(4) >> b.FFT(8, name="dft"), "'dft'.*width 8.*width 4"),
        (b.Framer(4) >> b.Gain([1, 2, 3]), "3 and 4 lanes"),
        (b.Framer(4) >> b.Select(4), "does not have"),
        (b.Framer(4) >> b.FFT(4) >> b.RealFFT(4), "complex"),
    ],
)
def test_widths_are_checked(chain, message):
    with pytest.raises(GraphError, match=message):
        Graph.of(chain).validate()


def test_networkx_view_carries_blocks_ports_and_rates():
    view = Graph.of(b.Decimator(3, name="down") >> b.Gain(2, name="g")).to_networkx()
    assert isinstance(view, nx.MultiDiGraph)
    assert view.nodes["down"]["block"] == b.Decimator(3, name="down")
    assert view.edges["down", "g", 0] == {"source_port": 0, "target_port": 0, "rate": Fraction(1, 3)}
    view.nodes["g"]["block"] = b.Gain(5)
    assert Graph.from_networkx(view).run([1, 2, 3, 4]).tolist() == [5, 20]
    view.remove_edge("down", "g")
    with pytest.raises(GraphError, match="'g' is open"):
        Graph.from_networkx(view)


@pytest.mark.parametrize("seed", range(8))
def test_networkx_round_trip(seed):
    case = RandomGraph(seed)
    x, twin = case.inputs(40), Graph.from_networkx(case.graph.to_networkx())
    for y, expected in zip(several(twin.run(*x)), several(case.graph.run(*x)), strict=True):
        np.testing.assert_array_equal(y, expected)


def test_noble_identities():
    assert check_equivalent(b.FIR([1, 0, 0, 2]) >> b.Decimator(3), b.Decimator(3) >> b.FIR([1, 2]))
    assert check_equivalent(b.Interpolator(3) >> b.FIR([1, 0, 0, 2]), b.FIR([1, 2]) >> b.Interpolator(3))
    assert not check_equivalent(b.FIR([1, 2]) >> b.Decimator(3), b.Decimator(3) >> b.FIR([1, 2]))


def test_both_polyphase_types():
    taps = np.arange(1, 7)

    def decimator(order):
        graph = Graph()
        x = graph.input("x")
        graph.output(
            "y",
            sum(
                x >> b.Delay(k) >> b.Decimator(3) >> b.PolyphaseBranch(taps, 3, j)
                for k, j in enumerate(order)
            ),
        )
        return graph

    direct = b.FIR(taps) >> b.Decimator(3)
    for graph in Graph.of(direct), decimator([0, 1, 2]):
        stream = graph.compile()
        assert (stream.process(np.arange(1, 13)).tolist(), stream.flush().tolist()) == (
            [1, 20, 77, 140],
            [190, 126],
        )
    assert check_equivalent(direct, decimator([0, 1, 2])) and not check_equivalent(
        direct, decimator([1, 0, 2])
    )
    up = Graph()
    x = up.input("x")
    up.output(
        "y",
        sum(
            x >> b.PolyphaseBranch(taps, 3, k, kind=2) >> b.Interpolator(3) >> b.Delay(2 - k)
            for k in range(3)
        ),
    )
    assert check_equivalent(up, b.Interpolator(3) >> b.FIR(taps))
