"""Sensitivity, round-off noise and worst-case gain, against formulas and bit-true simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import blocks as b
import flow
import graphs
from flow import Graph, GraphError, rewrite

CENTERS = 0.5 * 2 ** (-(np.arange(16) + 0.5) / 3)
F = np.linspace(-0.49, 0.49, 23)


def db(power):
    return 10 * np.log10(power)


def resonator_loop(frequencies, gains, total):
    graph = Graph()
    back = graph.feedback()
    y = (graph.input("x") - (back >> total)).named("e") >> b.Resonator(frequencies, gains, name="bank")
    back.close(y)
    graph.output("y", y)
    return graph


@pytest.fixture(scope="module")
def third_octaves():
    """The real-input third-octave bank with allpass gains, of Zhang (1992)."""
    gains = graphs.design.allpass_gains(np.r_[CENTERS, -CENTERS])[:16]
    return resonator_loop(CENTERS, gains, b.Real() >> b.Gain(2) >> b.LaneSum())


def test_resonator_sensitivities_match_their_formulas():
    f = np.r_[CENTERS, -CENTERS]
    K, j = graphs.design.allpass_gains(f), 5
    graph = resonator_loop(f, K, b.LaneSum())
    H, z = flow.frequency_response(graph, F), np.exp(2j * np.pi * F)[:, None]
    common = (np.eye(32)[j] - H) * H[:, j, None]
    assert_allclose(flow.sensitivity(graph, "bank", F, parameter="gain", index=j), common / K[j], atol=1e-8)
    turned = flow.sensitivity(graph, "bank", F, parameter="gain", index=j, imaginary=True)
    assert_allclose(turned, 1j * common / K[j], atol=1e-8)
    wanted = 2j * np.pi * common * z / (z - np.exp(2j * np.pi * f[j]))
    assert_allclose(flow.sensitivity(graph, "bank", F, parameter="frequency", index=j), wanted, atol=1e-7)
    assert_allclose(flow.sensitivity(graph, "bank", f, parameter="gain", index=j), 0, atol=1e-8)


def test_sensitivity_of_sections_and_of_zero_taps():
    sos = signal.butter(2, [18, 22], "band", fs=51200, output="sos")
    f = np.linspace(15, 25, 9) / 51200
    z = np.exp(-2j * np.pi * f)
    wanted = -signal.sosfreqz(sos, f, fs=1)[1] * z / np.polyval(sos[1, :2:-1], z)
    assert_allclose(flow.sensitivity(b.SOS(sos, name="h"), "h", f, index=(1, 4)), wanted, 1e-7)
    assert_allclose(flow.sensitivity(b.FIR([0, 1], name="h") >> b.Decimator(2), "h", F, index=0), 1)
    assert_allclose(flow.sensitivity(b.IIR([1], [1, 0], name="h"), "h", f, parameter="a", index=1), -z)
    with pytest.raises(GraphError, match="parameter='b' or 'a'"):
        flow.sensitivity(b.IIR([1], [1, 0], name="h"), "h", f)
    with pytest.raises(ValueError, match="shape"):
        flow.sensitivity(b.SOS(sos, name="h"), "h", f, index=1)


def simulated_noise(graph, fixed, size, step=2.0**-15):
    x = np.round(np.random.default_rng(0).uniform(-size, size, 1 << 16) / step) * step
    return np.mean(abs(fixed.run(x) - Graph.of(graph).run(x)) ** 2, axis=0)


TAPS = signal.firwin(24, 0.3) + np.linspace(0, 0.01, 24)


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (b.FIR(TAPS), {}),
        (b.FIR(signal.firwin(24, 0.3)) >> b.IIR([0.93], [1, -0.97]), {"overflow": "none"}),
        (b.SOS(signal.butter(4, 0.1, output="sos")), {}),
        (b.IIR([0.9, -1.7, 1], [1, -1.7, 0.9]), {}),
        (b.FIR(TAPS), {"products": "sum"}),
        (b.FIR([0.5, 0.0, 1.0]), {}),
        (b.SOS(signal.ellip(4, 1, 40, 0.3, output="sos")), {}),
        (b.IIR([0.3], [1, -0.83]), {"rounding": "floor"}),
        (b.Interpolator(3) >> b.FIR(TAPS) >> b.Decimator(2), {}),
        (
            b.Framer(16, 8)
            >> b.Window(np.linspace(0.1, 0.2, 16) ** 0.9)
            >> b.DCT4(16)
            >> b.OverlapAdd(16, 8),
            {},
        ),
        (b.FIR(TAPS) >> b.Delay(5000) >> b.IIR([0.3], [1, -0.83]), {}),
    ],
)
def test_predicted_noise_is_within_half_a_db_of_simulation(graph, options):
    fixed = rewrite.quantize(graph, 16, **options)
    predicted = flow.roundoff_noise(fixed, input_step=2.0**-15)
    assert db(predicted) == pytest.approx(db(simulated_noise(graph, fixed, 0.25)), abs=0.5)


def test_resonator_bank_noise(third_octaves):
    fixed = rewrite.quantize(third_octaves, 16, overflow="none")
    predicted = db(flow.roundoff_noise(fixed, input_step=2.0**-15))
    assert_allclose(predicted, db(simulated_noise(third_octaves, fixed, 1)), atol=0.5)
    assert_allclose(predicted[[0, 7, 15]], [-81.39, -78.59, -73.76], atol=0.15)


def test_noise_through_a_very_narrow_band():
    band = b.SOS(signal.butter(3, [18, 22], "band", fs=51200, output="sos"))
    energy = np.sum(signal.sosfilt(band.sos.copy(), signal.unit_impulse(200_000)) ** 2)
    assert flow.roundoff_noise(b.Quantizer(1) >> band) == pytest.approx(energy / 12, rel=1e-6)
    with pytest.raises(GraphError, match="quantize"):
        flow.roundoff_noise(band)
    with pytest.raises(GraphError, match="pole at 1"):
        flow.roundoff_noise(b.Quantizer(8) >> b.IIR([1], [1, -1]))


def test_worst_case_gain(third_octaves):
    gains = flow.worst_case_gain(third_octaves)
    assert gains["x"] == 1 and gains["e"] == pytest.approx(11.467, abs=1e-3)
    assert_allclose([gains["y"].min(), gains["y"].max()], [1.07, 1.61], atol=0.005)
    h = flow.impulse_response(third_octaves, output="e")
    assert np.convolve(np.sign(h[::-1]), h).max() == pytest.approx(gains["e"])


def test_worst_case_gain_takes_the_worst_phase_and_every_input():
    assert flow.worst_case_gain(b.Interpolator(2) >> b.FIR([1, -2, 3, 4]), "y") == {"y": 6}
    assert flow.worst_case_gain(b.FIR([1, -2, 3, 4]) >> b.Decimator(3), "y") == {"y": 10}
    assert flow.worst_case_gain(b.Summer("+-"), "y") == {"y": 2}
    assert flow.worst_case_gain(b.Summer("+-"), "y", input="x1") == {"y": 1}
