"""`check_equivalent` and `check_reconstruction`: right figures, and not fooled."""

import numpy as np
import pytest
from scipy import signal

import blocks as b
import graphs
from flow import Graph, GraphError, alias_terms, check_equivalent, check_reconstruction


def wired(build, *inputs, width=None):
    graph = Graph()
    outputs = build(*(graph.input(name, width=width) for name in inputs or ["x"]))
    for k, output in enumerate(outputs if isinstance(outputs, tuple) else [outputs]):
        graph.output(f"y{k}", output)
    return graph


def two_channel(analysis, synthesis):
    return b.FIR(analysis) >> b.Decimator(2) >> b.Interpolator(2) >> b.FIR(synthesis) >> b.LaneSum()


def framed(window, hop):
    size = len(window)
    there = b.Framer(size, hop) >> b.Window(window) >> b.RealFFT(size)
    return there >> b.RealIFFT(size) >> b.Window(window) >> b.OverlapAdd(size, hop)


def outside(x, state, params):
    return x if params[0] <= abs(x) <= params[1] else 0.5 * x


def remember(x, state, params):
    y = state[0]
    state[0] = x
    return y


FIVE_THREE = np.array([[[-1, 2, 6, 2, -1], [4, -8, 4, 0, 0]], [[4, 8, 4, 0, 0], [1, 2, -6, 2, 1]]]) / 8
WIRE = b.Gain(1)


def test_a_perfect_bank_reports_its_delay_and_gain():
    report = check_reconstruction(two_channel(FIVE_THREE[0], -3 * FIVE_THREE[1]))
    assert report and (report.delay, report.gain, report.fault) == (3, -3.0, None)
    assert report.error_db < -280 and report.alias_db < -280 and report.ripple_db < 1e-12
    assert "Perfect" in str(report) and "delay 3" in str(report)


@pytest.mark.parametrize("place", list(np.ndindex(FIVE_THREE.shape)))
def test_any_one_coefficient_off_by_1e_7_is_rejected(place):
    taps = FIVE_THREE.copy()
    taps[place] += 1e-7
    report = check_reconstruction(two_channel(*taps))
    assert not report and -155 < report.error_db < -135 and report.delay == 3
    assert not check_equivalent(two_channel(*taps), b.Delay(3))
    assert check_reconstruction(two_channel(*taps), tol=1e-6)


def test_a_long_delay_is_found_and_a_late_tap_is_seen():
    assert check_reconstruction(two_channel(*FIVE_THREE) >> b.Delay(300_000)).delay == 300_003
    echo = wired(lambda x: x + 1e-7 * (x >> b.Delay(100_000)))
    assert not check_reconstruction(echo)
    assert not check_equivalent(echo, WIRE)
    assert not check_equivalent(b.Delay(300_000), b.Delay(300_001))
    assert not check_equivalent(b.Delay(300_000), b.Gain(0))


def test_a_late_echo_round_a_loop_is_seen():
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + 1e-7 * (back >> b.Delay(50_000))
    back.close(y)
    graph.output("y", y)
    assert not check_reconstruction(graph)
    assert not check_equivalent(graph, WIRE)


@pytest.mark.parametrize("lane", [0, 1, 500, 1020])
def test_one_bad_phase_of_a_long_period_is_seen(lane):
    gains = np.ones(1021)
    gains[lane] += 1e-7
    graph = b.Framer(1021) >> b.Window(gains) >> b.OverlapAdd(1021)
    report = check_reconstruction(graph)
    assert not report and report.fault == "aliasing"
    assert report.alias_db == pytest.approx(20 * np.log10(1e-7 / 1021), abs=0.01)
    assert not check_equivalent(graph, b.Delay(1020))


@pytest.mark.parametrize("limits", [(0, 1e5), (1e-9, 1e300), (0, 1e20)])
def test_a_block_linear_only_for_small_or_large_signals_is_caught(limits):
    block = b.Custom(outside, params=limits, name="bend")
    report = check_reconstruction(block)
    assert not report and report.fault == "nonlinear" and "bend" in str(report)
    assert not check_equivalent(block, WIRE)


def test_built_in_nonlinear_blocks_are_caught():
    for graph in b.Magnitude(), wired(lambda x: x * x), b.Quantizer(53, 1e3):
        assert check_reconstruction(graph).fault == "nonlinear"
        assert not check_equivalent(graph, WIRE)
    assert check_equivalent(b.Quantizer(24, 8), WIRE, amplitudes=[1], tol=1e-6)
    assert check_equivalent(wired(lambda x: abs(-2 * x)), b.Magnitude() >> b.Gain(2))


def test_a_linear_custom_block_passes():
    block = b.Custom(remember, state=1)
    assert check_equivalent(block, b.Delay(1))
    report = check_reconstruction(block)
    assert report and report.delay == 1 and "not proved" in str(report)


def test_recursive_graphs():
    a = [1, -1.8, 0.9]
    assert check_reconstruction(b.FIR(a) >> b.IIR([1], a))
    assert not check_reconstruction(b.FIR(a) >> b.IIR([1], [1, -1.8, 0.9 + 1e-7]))
    assert check_equivalent(b.IIR(*signal.butter(4, 0.2)), b.SOS(signal.butter(4, 0.2, output="sos")))
    assert not check_equivalent(b.IIR([1], [1, -0.999]), b.FIR(0.999 ** np.arange(12_000)))


def test_responses_that_never_die_away():
    cic = b.IIR([1], [1, -1]) >> b.FIR([1, 0, 0, 0, -1])
    assert check_equivalent(cic, b.FIR(np.ones(4)))
    assert check_equivalent(b.IIR([2], [1, -1.1]), b.IIR([1], [1, -1.1]) >> b.Gain(2))
    assert not check_equivalent(b.IIR([1], [1, -1.1]), b.IIR([1 + 1e-7], [1, -1.1]))
    assert not check_equivalent(b.IIR([1], [1, -1]), b.IIR([1], [1, -1 + 1e-7]))
    for graph in b.IIR([1], [1, -1.5], name="bad"), b.IIR([1, -1.00001], [1, -1.00001], name="bad"):
        report = check_reconstruction(graph)
        assert not report and report.fault == "unstable" and "'bad' has a pole at 1." in str(report)


@pytest.mark.parametrize("frequency", [0.125, 0.1 * np.sqrt(2)])
def test_mixers(frequency):
    report = check_reconstruction(b.Mixer(frequency) >> b.Delay(1) >> b.Mixer(-frequency))
    assert report and report.gain == pytest.approx(np.exp(-2j * np.pi * frequency))
    assert not check_reconstruction(b.Mixer(frequency) >> b.Mixer(1e-9 - frequency))
    assert not check_reconstruction(b.Mixer(frequency))
    assert check_equivalent(wired(lambda x: x * (x >> b.Oscillator(frequency))), b.Mixer(frequency))


def test_the_input_type_decides_whether_a_conjugate_matters():
    assert check_equivalent(b.Conjugate(), WIRE) and check_reconstruction(b.Real())
    assert not check_equivalent(b.Conjugate(), WIRE, dtype=complex)
    assert not check_reconstruction(b.Real(), dtype=complex)
    assert check_reconstruction(b.FFT(12) >> b.IFFT(12), dtype=np.complex64)


def test_vector_graphs():
    assert check_reconstruction(b.CommutatorOut(4) >> b.Delay(1) >> b.CommutatorIn(4)).delay == 1
    assert check_reconstruction(b.Matrix([[1, 1e-7], [0, 1]])).fault == "crosstalk"
    assert not check_reconstruction(b.Gain([1, 1 + 1e-7]) >> b.Matrix(np.eye(2)))
    assert check_equivalent(b.Gain(2), b.Matrix(2 * np.eye(3)))


def test_several_ports_and_a_counterexample_that_reproduces():
    def mix(gain):
        return wired(lambda u, v: (1e6 * u, u + (gain * v >> b.Delay(3) >> b.Decimator(2))), "u", "v")

    assert check_equivalent(mix(1), mix(1))
    report = check_equivalent(mix(1), mix(1 + 1e-7))
    assert not report and "'v'" in str(report) and report.error == pytest.approx(1e-7, rel=1e-3)
    left, right = (graph.run(*report.counterexample)[1] for graph in (mix(1), mix(1 + 1e-7)))
    assert abs(left - right).max() == pytest.approx(1e-7)


def test_small_outputs_count_but_rounding_alone_does_not():
    assert not check_equivalent(b.Gain(1e-20), b.Gain(2e-20))
    assert check_equivalent(
        wired(lambda x: (x >> b.FIR([0.1, 0.7])) * 3 - (x >> b.FIR([0.3, 2.1]))), b.Gain(0)
    )


def test_different_ports_are_a_plain_no():
    assert "rate 1/2" in str(check_equivalent(b.Decimator(2), WIRE))
    assert not check_equivalent(b.Summer(), WIRE)
    assert not check_equivalent(b.Interpolator(2) >> b.Decimator(2), b.Decimator(2) >> b.Interpolator(2))
    assert check_reconstruction(b.Decimator(2)).fault == "ports"
    assert check_reconstruction(b.Gain(0)).fault == "silent"


def test_bad_arguments():
    with pytest.raises(GraphError, match="several outputs"):
        check_reconstruction(wired(lambda x: (x, 2 * x)))
    assert check_reconstruction(wired(lambda x: (x, 2 * x)), output="y1").gain == 2
    with pytest.raises(ValueError, match="tol"):
        check_equivalent(WIRE, WIRE, tol=-1)
    with pytest.raises(TypeError, match="graph or a block"):
        check_reconstruction([1, 2])


def test_a_side_stream_is_given_legal_indices():
    def switched(second):
        follows = [[1, 1], [1, 0]]
        return wired(lambda x, k: x * (k >> b.Lookup([1, second], follows=follows)), "x", "kind")

    assert check_reconstruction(switched(1))
    assert not check_reconstruction(switched(1 + 1e-7))
    assert not check_equivalent(switched(1), switched(1 + 1e-7))


@pytest.mark.parametrize(
    ("name", "delay", "ripple", "error"),
    [
        ("johnston_8", 7, 0.065, -47.6),
        ("johnston_12", 11, 0.022, -55.8),
        ("johnston_12b", 11, 0.042, -50.7),
        ("johnston_16", 15, 0.010, -62.8),
        ("g722_24", 23, 0.011, -64.0),
        ("speex_64", 63, 0.006, -73.1),
    ],
)
def test_qmf_figures(name, delay, ripple, error):
    report = check_reconstruction(graphs.qmf(name))
    assert (report.perfect, report.fault, report.delay) == (False, "amplitude", delay)
    assert report.ripple_db == pytest.approx(ripple, abs=0.001)
    assert report.error_db == pytest.approx(error, abs=1)
    assert report.alias_db < -280


def test_each_fault_is_named_with_its_frequency():
    allpass = check_reconstruction(graphs.iir_qmf())
    assert allpass.fault == "phase" and allpass.ripple_db < 1e-9 and allpass.alias_db < -250
    bump = 0.01 * np.hanning(41) * np.cos(2 * np.pi * 0.3 * np.arange(-20, 21))
    report = check_reconstruction(b.FIR(bump + np.eye(41)[20]))
    assert report.fault == "amplitude" and report.frequency == pytest.approx(0.3, abs=0.002)
    leak = b.Decimator(2) >> b.Interpolator(2) >> b.FIR(bump)
    graph = wired(lambda x: (x >> b.Delay(20)) + 2 * (x >> leak) - (x >> b.FIR(bump)))
    report = check_reconstruction(graph)
    assert report.fault == "aliasing" and report.frequency == pytest.approx(0.3, abs=0.002)
    assert report.alias_db == pytest.approx(20 * np.log10(0.1), abs=0.01)


def test_figures_agree_with_noise_and_with_the_exact_alias_terms():
    graph = framed(signal.get_window("hann", 24) + 0.1, 9)
    report = check_reconstruction(graph)
    x = np.random.default_rng(0).standard_normal(200_000)
    y = Graph.of(graph).run(x)[report.delay :]
    error = np.std(y - report.gain * x[: len(y)]) / np.std(y)
    assert report.error_db == pytest.approx(20 * np.log10(error), abs=0.05)
    terms = abs(alias_terms(graph, np.arange(90) / 90))
    assert report.alias_db == pytest.approx(20 * np.log10(terms[:, 1:].max() / report.gain), abs=0.01)


def test_responses_too_big_to_keep_give_the_same_figures(monkeypatch):
    graph = graphs.pqmf(8).round_trip
    whole = check_reconstruction(graph)
    monkeypatch.setattr("flow._analysis.checks.distortion._KEPT", 8 * 200)
    wrapped = check_reconstruction(graph)
    assert wrapped.error_db == pytest.approx(whole.error_db)
    assert wrapped.alias_db == pytest.approx(whole.alias_db, abs=1)
