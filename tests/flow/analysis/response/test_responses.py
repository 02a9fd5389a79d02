"""Responses, poles and models, against SciPy, formulas and simulation."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import blocks as b
import flow
from flow import Graph, GraphError
from flow._analysis.model.view import View
from support.random_wiring import RandomGraph, several
from support.scale import slow

F = np.linspace(-0.5, 0.5, 41)


def looped(forward, back_block):
    graph = Graph()
    back = graph.feedback()
    e = (graph.input("x") - (back >> back_block)).named("e")
    y = e >> forward
    back.close(y)
    graph.output("y", y)
    return graph


def same_points(found, wanted, atol):
    distance = abs(found[:, None] - np.asarray(wanted))
    assert len(found) == len(wanted)
    assert distance.min(axis=0).max() < atol and distance.min(axis=1).max() < atol


class RandomLinear(RandomGraph):
    """The random graphs, with a linear and stable stand-in for each block that is not."""

    def feed(self, block, *wires, width="same"):
        if isinstance(block, b.Resonator | b.LosslessResonator):
            block = b.IIR([1, 1], np.c_[np.ones(width), 0.7 * np.exp(2j * np.pi * block.frequency)])
        elif isinstance(block, b.Mixer):
            block = b.Mixer(self.pick([0.25, 1 / 3]), 0.5)
        block = {b.Multiplier: b.Summer(), b.Magnitude: b.Real()}.get(type(block), block)
        return super().feed(block, *wires, width=width)


@pytest.mark.parametrize("seed", range(24))
def test_random_graphs_agree_with_simulation(seed):
    case = RandomLinear(seed, size=8, loops=seed % 2 == 0)
    graph, rate = case.graph, case.outputs[0].rate
    where = {"input": "x0", "output": "y0"}
    period, lanes = View(graph, **where).period, case.widths[0] or 1
    stream = graph.compile()

    def simulate(x):
        stream.reset()
        rest = [np.zeros((len(x), *[w] * bool(w))) for w in case.widths[1:]]
        y = several(stream.process(x if case.widths[0] else x[:, 0], *rest))[0]
        return y.reshape(len(y), -1)

    # Noise through the state-space model and through the polyphase matrix.
    x = case.rng.standard_normal((12, period * lanes))
    y = simulate(x.reshape(-1, lanes))
    A, B, C, D = flow.state_space(graph, **where)
    state = np.zeros(len(A))
    for u, wanted in zip(x, y.reshape(12, -1), strict=True):
        assert_allclose(C @ state + D @ u, wanted, atol=1e-10)
        state = A @ state + B @ u
    E = flow.polyphase_matrix(graph, **where)
    frames = np.vstack([np.zeros((period - 1, lanes)), x.reshape(-1, lanes)])[: 12 * period]
    frames = frames.reshape(12, period, lanes)[:, ::-1].reshape(12, -1)
    count = int(period * rate)
    last = sum(E[n] @ frames[11 - n] for n in range(min(len(E), 12)))
    assert_allclose(last, y[11 * count : 10 * count : -1].ravel(), atol=1e-10)

    # A tone, once settled, is the sum of its alias terms.
    f, n = 0.1234, np.arange((len(E) + 2) * period)
    tone = np.exp(2j * np.pi * f * n)[:, None] * np.eye(lanes)[-1]
    y, t = simulate(tone.real) + 1j * simulate(tone.imag), np.arange(int(len(n) * rate)) / float(rate)
    terms = flow.alias_terms(graph, f + np.arange(count) / period, **where).reshape(count, period, -1, lanes)
    gains = terms[np.arange(count), np.arange(count) % period, :, -1]
    wanted = np.exp(2j * np.pi * t[-count:, None] * (f + np.arange(count) / period)) @ gains
    assert_allclose(y[-count:], wanted, atol=1e-9)

    # The loops' poles are those of the whole lifted model.
    poles = flow.poles(graph, **where) ** period
    for value in np.linalg.eigvals(A):
        assert abs(value) < 0.6 or abs(np.r_[poles, poles.conj()] - value).min() < 1e-4


def test_filters_match_scipy():
    sos, f = signal.ellip(6, 1, 50, 0.3, output="sos"), np.linspace(0, 0.14, 20)
    assert_allclose(flow.frequency_response(b.SOS(sos), F * 8, fs=8), signal.sosfreqz(sos, F, fs=1)[1])
    assert_allclose(flow.group_delay(b.SOS(sos), f), signal.group_delay(signal.sos2tf(sos), f, fs=1)[1], 1e-7)
    same_points(flow.poles(b.SOS(sos)), signal.sos2zpk(sos)[1], 1e-12)
    assert_allclose(flow.impulse_response(b.SOS(sos), 50), signal.sosfilt(sos, np.eye(50)[0]), atol=1e-14)
    taps, a = [1, 2j, 3], [1, -0.5j, 0.1]
    assert_allclose(flow.frequency_response(b.IIR(taps, a), F), signal.freqz(taps, a, F, fs=1)[1], atol=1e-14)
    same_points(flow.poles(b.IIR(taps, a)), np.roots(a), 1e-12)
    assert len(flow.poles(b.FIR(taps))) == 0 and flow.stability(b.FIR(taps))
    assert np.isnan(flow.group_delay(b.FIR([1, 1]), 0.5))


def test_a_20_hz_third_octave_band_at_51_2_khz():
    design = {"N": 4, "Wn": 20 * 2 ** np.array([-1 / 6, 1 / 6]), "btype": "band", "fs": 51200}
    zpk, band = signal.butter(**design, output="zpk"), b.SOS(signal.butter(**design, output="sos"))
    f = np.geomspace(5, 200, 60)
    assert_allclose(flow.frequency_response(band, f, fs=51200), signal.freqz_zpk(*zpk, f, fs=51200)[1], 1e-7)
    same_points(flow.poles(band), zpk[1], 1e-12)
    z = np.exp(2j * np.pi * f / 51200)[:, None]
    delay = (z / (z - zpk[1])).real.sum(axis=1) - (z / (z - zpk[0])).real.sum(axis=1)
    assert_allclose(flow.group_delay(band, f, fs=51200), delay, 1e-4)


@pytest.mark.parametrize("half", [False, True])
@slow
def test_a_loop_of_170_resonators_at_and_between_its_centers(half):
    centers = 0.5 * 2 ** (-np.arange(85) / 12)
    f = np.r_[centers, 0, -centers[1:]]
    z = np.exp(2j * np.pi * f)
    p = 0.85 ** (2 * np.maximum(abs(f), 0.002)) * z
    K = np.prod((z[:, None] - p) / (z[:, None] - z + np.diag(z)), axis=1)
    n = 86 if half else 170
    total = b.Real() >> b.Gain(np.r_[1, [2] * 84, 1]) >> b.LaneSum() if half else b.LaneSum()
    graph = looped(b.Resonator(f[:n], K[:n]), total)
    assert_allclose(flow.frequency_response(graph, f), np.eye(170)[:, :n], atol=1e-9)
    between = np.random.default_rng(0).uniform(-0.5, 0.5, 50)
    branches = K * z / (np.exp(2j * np.pi * between)[:, None] - z)
    error = 1 / (1 + branches.sum(axis=1))
    y, e = flow.frequency_response(graph, between, output=["y", "e"])
    assert_allclose(y, (branches * error[:, None])[:, :n], atol=1e-10)
    assert_allclose(e, error, atol=1e-10)
    same_points(flow.poles(graph), p, 1e-10)
    assert flow.stability(graph)


def test_long_delays_need_no_states():
    graph, f = b.Delay(10**9) >> b.IIR([1], [1, -0.5]), np.array([0, 0.125, 0.25])
    assert_allclose(flow.frequency_response(graph, f), 1 / (1 - 0.5 * np.exp(-2j * np.pi * f)))
    assert_allclose(flow.group_delay(b.Delay(10**5), f), 10**5, 1e-7)
    assert flow.poles(graph).tolist() == [0.5]
    assert_allclose(abs(flow.poles(looped(b.Delay(5000), b.Gain(0.5)))), [0.5 ** (1 / 5000)] * 5000)
    echo = looped(b.Delay(10**7), b.FIR([0.4, 0.4]))
    assert_allclose(flow.frequency_response(echo, f), 1 / (1.4 + 0.4 * np.exp(-2j * np.pi * f)))
    with pytest.raises(GraphError, match="states"):
        flow.state_space(graph)


@pytest.mark.parametrize("gain", [0.99, 1.01])
def test_a_long_loop_with_a_filter_in_it(gain):
    string = looped(b.Delay(800, name="line"), b.FIR([-gain / 2, -gain / 2]))
    verdict = flow.stability(string)
    assert verdict.stable == (gain < 1) and verdict.radius == pytest.approx(gain ** (1 / 800.5), abs=1e-10)
    if verdict:
        z = np.exp(-2j * np.pi * (F + 1e-4))
        assert_allclose(flow.frequency_response(string, F + 1e-4), z**800 / (1 - gain * z**800 * (1 + z) / 2))
    else:
        with pytest.raises(GraphError, match=r"unstable.*'line'"):
            flow.frequency_response(string, F)


def test_poles_on_the_circle():
    f = np.array([0, 1e-12, 1e-7, 1e-4, 0.01, 0.3])
    comb, boxcar = b.FIR([1, -3, 3, -1]), np.convolve(np.convolve(np.ones(8), np.ones(8)), np.ones(8))
    for sums in b.IIR([1], [1, -3, 3, -1]), b.SOS([[1, 0, 0, 1, -1, 0]] * 3):
        cic = sums >> b.Decimator(8) >> comb
        assert flow.stability(cic).marginal and not flow.stability(cic)
        assert_allclose(flow.frequency_response(cic, f), signal.freqz(boxcar, 1, f, fs=1)[1], 1e-6)
    assert_allclose(flow.group_delay(cic, f), 10.5, 1e-5)
    response = flow.frequency_response(b.Resonator(0.1, 1), [0.1, -0.1, 0.1 + 1e-8])
    assert np.isinf(response[0])
    assert_allclose(response[1:], 1 / (np.exp(2j * np.pi * np.array([-0.2, 1e-8])) - 1), 1e-6)
    with pytest.raises(GraphError, match="die away"):
        flow.impulse_response(b.Resonator(0.1, 1))


def test_a_pole_that_no_input_reaches_still_counts():
    graph = b.Gain([1, 0]) >> b.IIR([1], [[1, -0.5], [1, -2]]) >> b.LaneSum()
    assert flow.poles(graph).tolist() == [2, 0.5] and not flow.stability(graph)
    assert flow.stability(graph, input="x")
    assert_allclose(flow.frequency_response(graph, [0]), [2])


def test_poles_are_given_at_the_input_rate():
    leak = b.IIR([1], [1, -0.25])
    same_points(flow.poles(leak >> b.Decimator(2)), [0.25], 1e-15)
    same_points(flow.poles(b.Decimator(2) >> leak), [0.5, -0.5], 1e-15)
    same_points(flow.poles(b.Interpolator(2) >> leak), [1 / 16], 1e-15)
    held = looped(b.Decimator(2) >> b.Interpolator(2) >> b.Delay(2), b.Gain(-0.25))
    same_points(flow.poles(held), [0.5, -0.5], 1e-15)


@pytest.mark.parametrize("hop", [8, 3])
def test_channel_responses_follow_a_mixer(hop):
    prototype, k = signal.firwin(64, 1 / 8, window=("kaiser", 8)), np.arange(8)
    graph = b.Mixer(-k / 8) >> b.FIR(prototype) >> b.Decimator(hop)
    assert_allclose(abs(flow.frequency_response(graph, [0.3]))[0, 2:4], [0.807956, 0.191922], atol=1e-6)


def test_alias_component_and_polyphase_matrices():
    h, f = np.random.default_rng(0).standard_normal((2, 3, 7)), F[:9]
    analysis = b.FIR(h[0]) >> b.Decimator(3)
    matrix = flow.alias_component_matrix(analysis, f)
    shifted = f[:, None] - np.arange(3) / 3
    assert_allclose(matrix, np.exp(-2j * np.pi * shifted[..., None] * np.arange(7)) @ h[0].T)
    synthesis = np.exp(-2j * np.pi * f[:, None] * np.arange(7)) @ h[1].T
    terms = flow.alias_terms(analysis >> b.Interpolator(3) >> b.FIR(h[1]) >> b.LaneSum(), f)
    assert_allclose(terms, (matrix @ synthesis[..., None])[..., 0] / 3)
    wanted = np.pad(h[0], [(0, 0), (0, 2)]).reshape(3, 3, 3).swapaxes(0, 1)
    assert_allclose(flow.polyphase_matrix(analysis), wanted)
    with pytest.raises(ValueError, match="multiple"):
        flow.polyphase_matrix(analysis, phases=4)


def test_real_and_complex_input_differ_only_past_a_real_part():
    assert_allclose(flow.frequency_response(b.Real(), F), 1)
    assert_allclose(flow.frequency_response(b.Real(), F, dtype=complex), 0.5)
    assert_allclose(flow.frequency_response(b.Gain(2j), F, dtype=complex), 2j)


def test_wires_inside_nested_graphs_and_before_nonlinear_blocks():
    inner = Graph("inner")
    inner.output("out", (inner.input("in") >> b.FIR([1, 2])).named("tap") >> b.Magnitude(name="detector"))
    graph = b.Gain(3) >> inner
    assert flow.impulse_response(graph, output="tap").tolist() == [3, 6]
    assert flow.frequency_response(graph, 0, output="inner/tap") == 9
    with pytest.raises(GraphError, match="no output or wire called 'tip'"):
        flow.frequency_response(graph, F, output="tip")
    for analyze in flow.poles, flow.state_space, flow.impulse_response, flow.worst_case_gain, flow.is_allpass:
        with pytest.raises(GraphError, match="inner/detector") as caught:
            analyze(graph)
        assert caught.value.blocks == ("inner/detector",)


def test_refusals_say_what_is_wrong():
    runaway = b.IIR([1], [1, -1.25], name="runaway")
    for analyze in flow.impulse_response, flow.polyphase_matrix, flow.worst_case_gain, flow.channel_shapes:
        with pytest.raises(GraphError, match=r"unstable.*'runaway' has a pole at 1.25"):
            analyze(runaway)
    assert flow.impulse_response(runaway, 3).tolist() == [1, 1.25, 1.25**2]
    with pytest.raises(GraphError, match="several inputs"):
        flow.frequency_response(b.Summer(), F)
    with pytest.raises(GraphError, match="simple fractions"):
        flow.alias_terms(b.Mixer(1 / math.e), F)
    with pytest.raises(ValueError, match="finite"):
        flow.frequency_response(b.Delay(), [np.nan])
    assert flow.frequency_response(b.Delay(), []).shape == (0,)
