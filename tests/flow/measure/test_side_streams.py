"""Which inputs steer a graph, as the analyses and `quantize` see them."""

import numpy as np
import pytest

import blocks as b
import flow
import graphs
from flow import Graph, rewrite

BETWEEN = {
    "decimator": lambda k: k >> b.Decimator(2),
    "delay": lambda k: k >> b.Delay(2),
    "interpolator": lambda k: k >> b.Interpolator(3),
    "gain": lambda k: 2 * k,
    "formula": lambda k: k + 1,
    "sum": lambda k: k >> b.FIR([1, 1]),
}


def switched(between, table=(0.5, 2.0, 3.0), follows=None):
    graph = Graph()
    k, x = graph.input("k"), graph.input("x")
    graph.output("y", (between(k) >> b.Lookup(table, follows=follows)) * x)
    return graph


@pytest.mark.parametrize("name", BETWEEN)
def test_an_index_is_a_side_stream_whatever_lies_before_its_table(name):
    graph = switched(BETWEEN[name])
    assert flow.signal_inputs(graph) == ("x",)
    assert flow.check_equivalent(graph, graph)


@pytest.mark.parametrize("name", ["decimator", "gain", "formula"])
def test_rows_other_than_the_first_are_compared(name):
    assert not flow.check_equivalent(switched(BETWEEN[name]), switched(BETWEEN[name], (0.5, 2.0, 3.1)))


def test_a_decimated_index_keeps_a_legal_order():
    graph = switched(BETWEEN["decimator"], follows=np.eye(3) + np.roll(np.eye(3), 1, axis=1))
    assert flow.check_equivalent(graph, graph)


def test_what_a_detector_listens_to_is_a_signal():
    assert flow.signal_inputs(switched(lambda k: abs(k) > 0.5)) == ("k", "x")
    assert flow.signal_inputs(graphs.transient_detector()) == ("x",)


@pytest.mark.parametrize(("control", "given"), [(lambda d: d, 4.0), (lambda d: 8 * d + 2, 0.25)])
def test_quantize_leaves_the_length_of_a_delay_its_range(control, given):
    graph = Graph()
    graph.output("y", [graph.input("x"), control(graph.input("d"))] >> b.VariableDelay(8, 1))
    y = rewrite.quantize(graph, 16).run(np.eye(1, 8)[0] / 2, np.full(8, given))
    assert y.tolist() == [0, 0, 0, 0, 0.5, 0, 0, 0]
