"""Named properties, channel shapes and cost. Each test is also shown a near miss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import blocks as b
import flow
import graphs

D4 = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5
ORTHOGONAL = np.array([D4, D4[::-1] * [1, -1, 1, -1]])
NUDGE = 1e-7 * np.eye(2, 4)


def bank(taps):
    return b.FIR(taps) >> b.Decimator(2)


def test_paraunitary_and_power_complementary():
    assert flow.is_paraunitary(bank(ORTHOGONAL)).value == pytest.approx(1)
    assert flow.is_power_complementary(bank(ORTHOGONAL)).value == pytest.approx(2)
    for test in flow.is_paraunitary, flow.is_power_complementary:
        assert test(bank(ORTHOGONAL)) and not test(bank(ORTHOGONAL + NUDGE))
        assert test(graphs.iir_qmf()) and not test(bank(0 * NUDGE))
    singular = bank([[0.5, 0, 0.5], [0.5, 0, -0.5]])
    assert flow.is_power_complementary(singular) and not flow.is_paraunitary(singular)
    assert flow.is_paraunitary(np.fft.fft(np.eye(5)))
    assert flow.is_paraunitary(graphs.wavelet_tree(graphs.two_channel(*ORTHOGONAL), 3))


def test_flat_singular_values_are_not_searched_for_peaks():
    """The dc and Nyquist bins of a real STFT leave most singular values level, but for rounding."""
    analysis = graphs.stft("hann", 16, 64).analysis
    e = flow.polyphase_matrix(analysis)
    on_circle = np.fft.fft(np.concatenate([e.real, e.imag], axis=1), 256, axis=0)
    values = np.linalg.svd(on_circle, compute_uv=False)
    assert_allclose(flow.frame_bounds(analysis), [values.min() ** 2, values.max() ** 2], 1e-5)


def test_frame_bounds():
    window = signal.get_window("hann", 16)
    assert_allclose(flow.frame_bounds(b.Framer(16, 8) >> b.Window(window**0.5) >> b.FFT(16)), [16, 16])
    assert_allclose(flow.frame_bounds(b.Framer(16, 8) >> b.Window(window)), [0.5, 1])
    assert flow.frame_bounds(b.Framer(16) >> b.Window(window)).lower == 0
    taps = [1, 0.3 + 0.4j, -0.2]
    power = abs(np.fft.fft(taps, 1 << 18)) ** 2
    assert_allclose(flow.frame_bounds(b.FIR(taps)), [power.min(), power.max()], 1e-8)
    # For real input, a one-sided FFT loses nothing.
    assert_allclose(flow.frame_bounds(b.Framer(8) >> b.RealFFT(8)), [4, 8])


def test_pseudo_circulant():
    assert flow.is_pseudo_circulant(graphs.qmf("johnston_8"))
    assert not flow.is_pseudo_circulant(b.Decimator(2) >> b.Interpolator(2))
    matrix = flow.polyphase_matrix(b.FIR([1, 2, 3, 4]), phases=3)
    assert matrix[0].tolist() == [[1, 2, 3], [0, 1, 2], [0, 0, 1]]
    assert flow.is_pseudo_circulant(matrix)
    matrix[1, 2, 0] += 1e-7
    assert not flow.is_pseudo_circulant(matrix)
    assert not flow.is_pseudo_circulant([[1, 2], [2, 1]])


def test_allpass_sees_a_narrow_resonance():
    a = np.poly(0.9999 * np.exp([0.7j, -0.7j]))
    assert flow.is_allpass(b.IIR(a[::-1], a)).value == pytest.approx(1)
    assert flow.is_allpass(b.IIR(a[::-1], a))
    assert not flow.is_allpass(b.IIR(a[::-1] + np.array([1e-12, 0, 0]), a))
    assert flow.is_allpass(graphs.iir_qmf().round_trip)


def test_linear_phase():
    report = flow.is_linear_phase(bank([[1, 2, 2, 1], [1, 0, -1, 0]]) >> b.Delay(2))
    assert report and report.value.tolist() == [5.5, 5]
    assert flow.is_linear_phase(b.Interpolator(3) >> b.FIR([1, 2, 1])).value == pytest.approx(1 / 3)
    assert flow.is_linear_phase(b.FIR([1j, 2, -1j]))
    for graph in b.FIR([1, 2, 2, 1 + 1e-7]), b.FIR(D4), b.IIR([0.5, 1], [1, 0.5]):
        assert not flow.is_linear_phase(graph)


def test_cola_and_nyquist():
    hamming = signal.get_window("hamming", 240)
    for hop in range(1, 250):
        assert bool(flow.is_cola(hamming, hop)) == (240 % hop == 0 and hop < 240)
    assert flow.is_cola(hamming, 60).value == pytest.approx(2.16)
    assert not flow.is_cola(np.hamming(240), 120)
    portnoff = np.sinc(np.arange(-64, 65) / 16) * np.kaiser(129, 8)
    assert flow.is_nyquist(portnoff, 16) and not flow.is_nyquist(portnoff, 8)
    assert not flow.is_nyquist(portnoff + 1e-7 * np.eye(129)[0], 16)
    assert flow.is_nyquist(np.ones(16), 16)


@pytest.mark.parametrize(
    ("window", "sidelobe"),
    [(np.ones(240), 13.3), (signal.get_window("hamming", 240), 42.7), (np.kaiser(240, 10), 74.1)],
)
def test_window_side_lobes(window, sidelobe):
    assert flow.channel_shapes(b.FIR(window)).sidelobe_db[0] == pytest.approx(sidelobe, abs=0.1)


def test_stop_band_and_crossover():
    shapes = flow.channel_shapes(graphs.qmf("johnston_16"), stopband=0.4)
    assert_allclose(shapes.center, [0, 0.5], atol=1e-6)
    assert_allclose(shapes.stopband_db, 61.1, atol=0.1)
    assert_allclose([shapes.crossover[0], shapes.crossover_db[0]], [0.25, 3.01], rtol=0.01)
    shapes = flow.channel_shapes(b.Framer(8) >> b.FFT(8), fs=8)
    assert_allclose(shapes.center, [0, 1, 2, 3, 4, -3, -2, -1], atol=1e-4)
    assert_allclose(np.delete(shapes.crossover_db, 4), 20 * np.log10(8 * np.sin(np.pi / 16)), atol=1e-3)
    assert np.isnan(shapes.crossover[4]) and "sidelobe_db" in str(shapes)
    band = flow.channel_shapes(b.SOS(signal.butter(3, [18, 22], "band", fs=51200, output="sos")), fs=51200)
    assert_allclose([band.center[0], band.bandwidth[0]], [20, 4], atol=0.02)


def test_cost_as_drawn():
    taps = np.arange(2.0, 26)
    assert flow.cost(b.FIR(taps) >> b.Decimator(4)) == flow.Cost(24, 23, 23)
    assert flow.cost(flow.rewrite.polyphase(b.FIR(taps) >> b.Decimator(4))).multiplies == 6
    assert flow.cost(b.Interpolator(3) >> b.FIR(taps)).multiplies == 72
    assert flow.cost(b.SOS([[2, 3, 4, 1, 0.5, 0.25]] * 2)) == flow.Cost(10, 8, 4)
    assert flow.cost(b.FIR([1, 0, -1])) == flow.Cost(0, 1, 2)
    assert flow.cost(b.Gain(2 + 3j), dtype=complex) == flow.Cost(4, 2, 0)
    assert flow.cost(b.Resonator(0.1, 0.5)).multiplies == 6
    report = flow.cost(b.Framer(1024, 256) >> b.Window(np.full(1024, 0.5)) >> b.FFT(1024, name="fft"))
    assert (report.multiplies, report.delays, report.blocks["fft"].multiplies) == (84, 1023, 80)
    assert flow.cost(b.Custom(abs, name="mine")).uncounted == ("mine",)


def test_a_bank_needs_no_synthesis_to_have_its_analysis_measured():
    bank = graphs.stft(np.ones(8), 8, synthesis=None, onesided=False)
    assert flow.is_paraunitary(bank).value == pytest.approx(8)
    assert_allclose(flow.frame_bounds(bank), [8, 8])


@pytest.mark.parametrize("turn", [0, 1j])
def test_frame_bounds_of_random_filters_are_the_extremes_of_their_power(turn):
    rng = np.random.default_rng(0)
    for length in range(2, 40):
        taps = rng.normal(size=length) + turn * rng.normal(size=length)
        power = abs(np.fft.fft(taps, 1 << 17)) ** 2
        # The grid misses an extreme by up to (π·length / 2^17)² of the peak.
        assert_allclose(flow.frame_bounds(b.FIR(taps)), [power.min(), power.max()], 0, 1e-6 * power.max())
