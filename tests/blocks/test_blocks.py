"""Blocks as values, their parameter checks, and blocks of the user's own."""

import pickle

import numba
import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import DelayFreeLoopError, Graph, GraphError


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b.Decimator(0), "Decimator factor must be a whole number of at least 1"),
        (lambda: b.Interpolator(2.5), "whole number"),
        (lambda: b.Delay(-1), "at least 0"),
        (lambda: b.Delay(10**12), "above the limit"),
        (lambda: b.Delay(10**400), "above the limit"),
        (lambda: b.Delay(float("nan")), "whole number"),
        (lambda: b.FIR([]), "must not be empty"),
        (lambda: b.FIR([1, np.nan]), "value 1 is nan"),
        (lambda: b.FIR([[1, 2], [3]]), "equal length"),
        (lambda: b.FIR("taps"), "must be numbers"),
        (lambda: b.Gain(np.inf), "finite"),
        (lambda: b.Summer("+*"), "a \\+ or -"),
        (lambda: b.SOS([1, 2, 3]), "6 columns"),
        (lambda: b.IIR([1], [0, 1]), "must not be zero"),
        (lambda: b.PolyphaseBranch([1, 2], 2, 2), "index"),
        (lambda: b.Resonator([0.1, 0.2], [1, 2, 3]), "2 and 3 lanes"),
        (lambda: b.FFT(8, norm="unit"), "norm must be one of"),
        (lambda: b.Quantizer(8, rounding="up"), "rounding must be one of"),
        (lambda: b.Split(2) >> b.Gain(1), "2 output"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_blocks_are_immutable_values():
    taps = np.array([1.0, 2.0])
    block = b.FIR(taps, name="h")
    taps[0] = 9
    assert block == b.FIR([1, 2], name="h") == pickle.loads(pickle.dumps(block))
    assert len({block, b.FIR([1, 2], name="h"), b.FIR([1, 2]), block.replace(taps=[3])}) == 3
    with pytest.raises(AttributeError, match="immutable"):
        block.taps = [1]
    with pytest.raises(ValueError, match="read-only"):
        block.taps[0] = 0
    assert repr(block >> b.Decimator(2)) == "FIR(taps=[1.0, 2.0], name='h') >> Decimator(factor=2)"


def test_a_block_used_twice_has_two_states():
    delay = b.Delay()
    assert Graph.of(delay >> delay).run([1, 2, 3]).tolist() == [0, 0, 1]


def smooth(x, state, params):
    state[0] += params[0] * (x - state[0])
    return state[0]


def hold(x, state, params):
    y, state[0] = state[0], x
    return y


def in_loop(block):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = x + 0.5 * (back >> block)
    back.close(y)
    graph.output("y", y)
    return graph


def test_custom_block_keeps_state_per_lane_and_channel():
    x = np.random.default_rng(0).standard_normal((300, 3, 2))
    graph = Graph()
    graph.output("y", graph.input("x", width=3) >> b.Custom(numba.njit(smooth), state=1, params=[0.25]))
    stream = graph.compile(channels=2)
    y = np.concatenate([stream.process(x[:101]), stream.copy().process(x[101:])])
    np.testing.assert_allclose(y, signal.lfilter([0.25], [1, -0.75], x, axis=0), atol=1e-14)


def test_custom_block_without_feedthrough_closes_a_loop():
    stream = in_loop(b.Custom(hold, state=[4.0], feedthrough=False)).compile(np.float32)
    assert stream.process([1, 0]).tolist() == [3, 1.5]
    assert stream.copy().process([0, 0]).tolist() == [0.75, 0.375]
    with pytest.raises(DelayFreeLoopError) as refusal:
        in_loop(b.Custom(hold, state=1)).validate()
    assert "solve_loops" not in str(refusal.value)


def test_feedthrough_is_judged_port_by_port():
    def both(x, state, params):
        before, state[0] = state[0], x
        return 2 * x, before

    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    now, before = (x + back) >> b.Custom(both, state=1, outputs=2, feedthrough=[[True], [False]])
    back.close(before)
    graph.output("y", now)
    assert graph.run([1, 1, 1]).tolist() == [2, 4, 6]


def test_custom_block_cannot_index_outside_its_state():
    def stray(x, state, params):
        return state[int(x)]

    stream = Graph.of(b.Custom(stray, state=2, name="stray")).compile()
    with pytest.raises(RuntimeError, match="'stray' failed"):
        stream.process([0, 1, 1e9])
    with pytest.raises(RuntimeError, match="reset"):
        stream.process([0])
    stream.reset()
    assert stream.process([1]).tolist() == [0]


def test_custom_block_may_not_cut_complex_to_real():
    with pytest.raises(GraphError, match="complex=True"):
        Graph.of(b.Custom(lambda x, state, params: 1j * x)).compile()


def test_lookup_refuses_an_illegal_order_and_loses_nothing():
    lookup = b.Lookup([[1, 2], [3, 4]], follows=[[1, 1], [1, 0]], labels=["long", "short"])
    stream = Graph.of(lookup).compile()
    assert stream.process([0, 1]).tolist() == [[1, 2], [3, 4]]
    for chunk, message in ([1], "short may not follow short"), ([0, 2], "2 is not an index"):
        with pytest.raises(ValueError, match=message):
            stream.process(chunk)
    assert stream.process([0]).tolist() == [[1, 2]]
    with pytest.raises(RuntimeError, match="not a row"):
        Graph.of(b.Gain(1e9) >> lookup).run([1])
