"""NumPy's reductions across lanes, and delays that do not start from zero."""

import numpy as np
import pytest
from scipy import ndimage, signal

import blocks as b
import flow
from flow import Graph
from support.scale import slow

REDUCTIONS = np.sum, np.mean, np.max, np.min, np.median


def reduced(width):
    graph = Graph()
    x = graph.input("x", width=width)
    for function in REDUCTIONS:
        graph.output(function.__name__, function(x, axis=-1))
    return graph


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("real", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.parametrize("width", [17, 130, *(pytest.param(n, marks=slow) for n in (1, 2, 3, 6, 16, 1025))])
def test_reductions_are_those_of_numpy(width, real):
    x = np.random.default_rng(width).standard_normal((37, width)).astype(real)
    x[3], x[5, -1], x[7, 0], x[9, width // 2] = x[3].round(), np.nan, np.nan, np.inf
    for function, y in zip(REDUCTIONS, reduced(width).run(x), strict=True):
        rounding = width * np.finfo(real).eps if function in (np.sum, np.mean) else 0
        np.testing.assert_allclose(y, function(x, axis=-1), 0, rounding, err_msg=function.__name__)


def test_a_running_median_of_every_lane_is_one_step():
    graph = Graph()
    graph.output("y", np.median(graph.input("x", width=40) >> b.Framer(5, 1), axis=-1))
    x = np.random.default_rng(0).standard_normal((60, 40))
    np.testing.assert_array_equal(graph.run(x, align=True), ndimage.median_filter(x, (5, 1), mode="constant"))
    assert len(graph.compile().schedule) == 2


def test_one_function_serves_arrays_and_signals():
    def normalized(x):
        return x / np.amax(abs(x), axis=1, keepdims=True) % 0.5

    graph, x = Graph(), np.random.default_rng(0).standard_normal((9, 4))
    graph.output("y", normalized(graph.input("x", width=4)))
    np.testing.assert_array_equal(graph.run(x), normalized(x))


def test_what_has_no_order_or_no_lanes_is_refused():
    graph = Graph()
    x = graph.input("x")
    with pytest.raises(TypeError, match=r"axis=-1.*Framer"):
        np.max(x, axis=0)
    graph.output("y", np.max(x, axis=-1))
    with pytest.raises(flow.GraphError, match="running max"):
        graph.run([1.0])
    with pytest.raises(flow.GraphError, match="complex numbers have no median"):
        Graph.of(b.LaneStatistic("median", name="middle")).run(np.ones((2, 3), complex))


def test_a_delay_gives_its_initial_value_until_a_sample_arrives():
    x = np.array([np.nan, 2, 3, 4])
    stream = Graph.of(b.Delay(2, initial=7)).compile()
    for _ in range(2):
        np.testing.assert_array_equal(np.concatenate([stream.process([v]) for v in x]), [7, 7, np.nan, 2])
        stream.reset()
    y = Graph.of(b.Delay([0, 1, 3], initial=[5, 6j, 7])).run([1, 2, 3, 4])
    np.testing.assert_array_equal(y.T, [[1, 2, 3, 4], [6j, 1, 2, 3], [7, 7, 7, 1]])


def test_a_loop_starts_from_its_initial_value():
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + 0.9 * (back >> b.Delay(1, initial=2))
    back.close(y)
    graph.output("y", y)
    x = np.random.default_rng(0).standard_normal(50)
    wanted, _ = signal.lfilter([1], [1, -0.9], x, zi=signal.lfiltic([1], [1, -0.9], [2]))
    np.testing.assert_allclose(graph.run(x), wanted, 0, 1e-14)


def test_a_delay_from_zero_is_the_plain_one():
    assert b.Delay(3, initial=0.0) == b.Delay(3) != b.Delay(3, initial=1)
    assert b.Delay(3).parameters() == {"samples": 3}


def test_a_row_of_zeros_to_start_from_gives_a_plain_delay_its_lanes():
    delay = b.Delay(1, initial=np.zeros(3))
    assert delay.linear
    assert Graph.of(delay).run([1, 2]).tolist() == [[0, 0, 0], [1, 1, 1]]
