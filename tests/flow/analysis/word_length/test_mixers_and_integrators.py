"""The analyses take mixers at any tuning word, and integrators that wrap."""

import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from blocks import FFT, FIR, IIR, Decimator, Delay, Framer, Gain, Interpolator, Mixer, Quantizer, Real
from flow import Graph, GraphError
from support.scale import slow

TUNING = 1148903751 / 2**32
BAND = signal.firwin(31, [0.45, 0.6], pass_zero=False)  # around the tuning
LOW = signal.firwin(31, 0.1)


def cic_taps(stages, factor):
    return (np.poly1d(np.ones(factor)) ** stages).coeffs


def test_the_response_of_a_down_converter_is_that_of_its_filters_at_the_moved_frequency():
    graph = FIR(BAND) >> Mixer([-TUNING, 0.1234567], 0.4) >> IIR([1, 1], [1, -0.8]) >> Decimator(4)
    f = np.array([TUNING, 0.25, -0.1])
    moved = f[:, None] + [-TUNING, 0.1234567]
    after = (1 + np.exp(-2j * np.pi * moved)) / (1 - 0.8 * np.exp(-2j * np.pi * moved))
    wanted = signal.freqz(BAND, worN=f, fs=1)[1][:, None] * after * np.exp(0.4j)
    np.testing.assert_allclose(flow.frequency_response(graph, f), wanted, rtol=1e-9)


def test_the_worst_case_gain_of_a_down_converter():
    graph = FIR(BAND) >> Mixer(-TUNING) >> FIR(LOW) >> Decimator(4)
    taps = np.convolve(BAND, LOW * np.exp(2j * np.pi * TUNING * np.arange(len(LOW))))
    assert flow.worst_case_gain(graph, "y")["y"] == pytest.approx(np.abs(taps).sum(), rel=1e-9)


def test_the_real_part_of_an_up_converter_can_reach_its_envelope():
    graph = Interpolator(2) >> FIR([1, -2, 3, 4]) >> Mixer(TUNING) >> Real() >> Gain(0.5)
    assert flow.worst_case_gain(graph, "y")["y"] == pytest.approx(3, rel=1e-9)


def test_a_tone_that_goes_to_two_frequencies_is_refused_by_the_name_of_the_mixer():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", x + (x >> Mixer(TUNING, name="nco")))
    with pytest.raises(GraphError, match="'nco' repeats only after"):
        flow.frequency_response(graph, [0.1])


def test_a_wrapping_cic_has_the_response_of_its_moving_sums():
    graph, f = graphs.cic(3, 8, bits=12), np.array([0, 0.01, 0.2])
    wanted = signal.freqz(cic_taps(3, 8), worN=f, fs=1)[1]
    np.testing.assert_allclose(flow.frequency_response(graph, f), wanted, rtol=1e-9)
    tuned = Graph.of(Mixer(-TUNING)) >> graph
    np.testing.assert_allclose(flow.frequency_response(tuned, f + TUNING), wanted, rtol=1e-7)


def test_the_noise_of_a_wrapping_cic():
    graph = graphs.cic(5, 16, bits=16)
    assert flow.roundoff_noise(graph) == pytest.approx((cic_taps(5, 16) ** 2).sum() / 12, rel=1e-6)
    scaled = graph >> Gain(2.0**-35) >> Quantizer(16)
    assert flow.roundoff_noise(scaled, input_step=1) == pytest.approx(2.0**-30 / 12, rel=1e-6)


def integrator(graph, x, word):
    back = graph.feedback()
    back.close(y := (x + (back >> Delay(1))) >> word)
    return y


@slow
def test_noise_that_no_comb_undoes_is_refused():
    graph = Graph()
    graph.output("y", integrator(graph, graph.input("x"), Quantizer(16, overflow="wrap")))
    with pytest.raises(GraphError, match="marginally stable"):
        flow.roundoff_noise(graph)


def pruned_cic(rounds):
    """Its second integrator and its combs drop bits, as Hogenauer's do."""
    graph = Graph()
    x = graph.input("x") >> Mixer(TUNING)
    for bits in 16, 14:
        x = integrator(graph, x, Quantizer(bits if rounds else 48, 128, rounding="floor", overflow="wrap"))
    x = x >> Decimator(8)
    for bits in 13, 12:
        x = (x - (x >> Delay(1))) >> Quantizer(bits if rounds else 48, 128, rounding="floor", overflow="wrap")
    graph.output("y", x)
    return graph


def through(*blocks):
    def build(rounds):
        graph = Graph()
        x = graph.input("x")
        for block in blocks:
            x = x >> block if rounds or not isinstance(block, Quantizer) else x
        graph.output("y", x)
        return graph

    return build


FLOOR = Quantizer(10, 4, rounding="floor")


@slow
@pytest.mark.parametrize(
    "build",
    [
        through(Quantizer(8), FIR(BAND), Mixer(-TUNING), FIR(LOW), Decimator(4)),
        through(Quantizer(8), FIR(BAND), Mixer([-TUNING, 0.1234567]), Real(), FIR(LOW)),
        through(FLOOR, Mixer(TUNING), FLOOR, IIR([1], [1, -0.5]), Mixer(-TUNING), FLOOR, Real()),
        through(Quantizer(8), Mixer(TUNING), Quantizer(8, 2), Framer(4), FFT(4)),
        pruned_cic,
    ],
)
def test_predicted_noise_agrees_with_simulation(build):
    x = np.random.default_rng(0).uniform(-0.9, 0.9, 200_000)
    measured = np.mean(np.abs(build(True).run(x) - build(False).run(x)) ** 2, axis=0)
    np.testing.assert_allclose(flow.roundoff_noise(build(True)), measured, rtol=0.05)
