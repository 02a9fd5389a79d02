"""Loops with a long delay run as stretches of ordinary steps, and give what the drawing gives."""

import numpy as np
import pytest
from scipy import linalg, signal

import blocks as b
from flow import Graph
from flow._run.stream import _restored
from support.random_wiring import RandomGraph, in_chunks, several

NOISE = np.random.default_rng(0).standard_normal(20_000)


def closed(through):
    """y = x + through(y)"""
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + (back >> through)
    back.close(y)
    graph.output("y", y)
    return graph


@pytest.mark.parametrize("seed", range(30))
def test_random_echoes_match_the_graph_as_drawn(seed):
    case, dtype = RandomGraph(seed, size=6, echoes=True), [np.float64, np.float32, np.complex128][seed % 3]
    x = case.inputs(900, dtype)
    x[0][800] = np.nan
    expected = several(case.graph.run(*x, optimize=False))
    stream = case.graph.compile(dtype)
    whole = several(stream.copy().process(*x))
    head = in_chunks(stream, [values[:500] for values in x], [1, 2, 40, 333])
    other = _restored(stream._snapshot()._replace(optimize=False))
    rests = [several(each.process(*(values[500:] for values in x))) for each in (stream.copy(), other)]
    for k, want in enumerate(expected):
        tolerance = 500 * np.finfo(dtype).eps * max(1, np.nanmax(np.abs(want)))
        for got in whole[k], *(np.concatenate([head[k], rest[k]]) for rest in rests):
            assert not np.isnan(got[~np.isnan(want)]).any()
            np.testing.assert_allclose(got[~np.isnan(want)], want[~np.isnan(want)], atol=tolerance, rtol=0)


@pytest.mark.parametrize(("delay", "length"), [(32, 3), (200, 128), (1500, 1)])
def test_a_filter_in_a_long_loop_is_an_ordinary_step(delay, length):
    taps = signal.firwin(length, 0.3) / 2
    stream = closed(b.Delay(delay) >> b.FIR(taps, name="h")).compile()
    assert "in stretches" in str(stream.schedule)
    y = stream.copy().process(NOISE)
    np.testing.assert_allclose(
        y, signal.lfilter([1], np.r_[1, np.zeros(delay - 1), -taps], NOISE), atol=1e-13
    )
    np.testing.assert_array_equal(in_chunks(stream, [NOISE], [1, 31, 33, 700, 9000])[0], y)
    stream.retune("h", taps=-taps)
    past = np.r_[y, np.zeros(delay)]
    np.testing.assert_allclose(
        stream.process(np.zeros(delay)), -np.convolve(past, taps)[len(y) - delay : len(y)], atol=1e-13
    )


@pytest.mark.parametrize("damped", [False, True])
def test_a_reverb_matches_its_recursion(damped):
    delays, mix, x = (37, 61, 83, 131), 0.45 * linalg.hadamard(4), NOISE[:3000].reshape(-1, 3)
    graph = Graph()
    back = graph.feedback()
    lines = back >> b.Delay(delays) >> b.IIR([1], [1, -0.05] if damped else [1])
    back.close((lines >> b.Matrix(mix)) + graph.input("x"))
    graph.output("y", lines >> b.LaneSum())
    fed, state, expected = np.zeros((len(x) + 131, 4, 3)), 0, []
    for n, row in enumerate(x, 131):
        state = fed[n - np.array(delays), np.arange(4)] + 0.05 * damped * state
        fed[n] = mix @ state + row
        expected.append(state.sum(axis=0))
    stream = graph.compile(channels=3)
    head = stream.process(x[:450])
    assert "in stretches" in str(stream.schedule)
    np.testing.assert_allclose(np.r_[head, stream.copy().process(x[450:])], expected, atol=1e-12)


def test_a_long_loop_that_hardly_decays_stays_in_double_precision():
    x = NOISE.astype(np.float32).repeat(20) + 1
    y = closed(b.Delay(40) >> b.Gain(0.99999)).run(x)
    expected = signal.lfilter([1], np.r_[1, np.zeros(39), -0.99999], x.astype(float))
    assert y.dtype == np.float32
    np.testing.assert_allclose(y, expected, rtol=2**-23, atol=1e-6)


@pytest.mark.parametrize("optimize", [False, True])
@pytest.mark.parametrize("lanes", [1, 3, 8])
def test_wires_between_sections_are_in_double_precision(lanes, optimize):
    sos, x = signal.butter(16, 1e-3, output="sos"), np.ones(20_000, np.float32)
    y = Graph.of(b.SOS([sos] * lanes)).run(x, optimize=optimize)
    np.testing.assert_allclose(y[:, -1], signal.sosfilt(sos, x.astype(float)), atol=2e-7)


@pytest.mark.parametrize("tunable", [[], ["all"]])
def test_a_short_loop_inside_a_long_one_may_read_a_wire_that_is_optimized_away(tunable):
    inner = Graph("all")
    back = inner.feedback()
    through = (
        b.FIR([0, 0, 0.4])
        >> b.Delay(50)
        >> b.Formula("minimum(x, 99)")
        >> b.Interpolator(2)
        >> b.Decimator(2)
        >> b.IIR([0, 1], [1, -0.5])
    )
    back.close(y := inner.input("x") + (back >> through))
    inner.output("y", y)
    graph, x = Graph(), np.random.default_rng(0).normal(size=600)
    graph.output("y", graph.input("x") >> inner)
    want = signal.lfilter([1, -0.5], np.r_[1, -0.5, np.zeros(51), -0.4], x)
    np.testing.assert_allclose(graph.compile(tunable=tunable).process(x), want, atol=1e-12)
