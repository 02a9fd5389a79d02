"""The resonator-based bank and its windowed forms, run as graphs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import flow
from graphs import design, octave_analyzer, rfb, windowed_rfb
from support.resonator_reference import THIRD_OCTAVE, circle, impulse, noise, rfb_transfer, set_distance


@pytest.mark.parametrize("structure", [1, 2, 3, 4])
@pytest.mark.parametrize("zeros", ["geometric", "harmonic"])
def test_impulse_response_is_the_definition(structure, zeros):
    bank = rfb(design.octave_centers(3, 8, structure), zeros=zeros, scale=1.2)
    grid = np.linspace(-0.49, 0.49, 38)
    spectrum = circle(-grid[:, None] * np.arange(3000)) @ bank.analysis.run(impulse(3000))
    expected = rfb_transfer(circle(bank.resonators), bank.gains, circle(grid))
    assert_allclose(spectrum, expected[:, : len(bank.centers)], atol=2e-11, rtol=0)


@pytest.mark.parametrize(
    ("centers", "real"), [(design.octave_centers(3, 6, 2), True), ([0.3, -0.1, 0.05], False)]
)
def test_direct_form_is_refused_until_its_loop_is_solved(centers, real):
    direct = rfb(centers, scale=1.3, form="direct", real=real).analysis
    with pytest.raises(flow.DelayFreeLoopError, match="LosslessResonator"):
        direct.compile()
    solved, computable = flow.rewrite.solve_loops(direct), rfb(centers, scale=1.3, real=real).analysis
    assert_allclose(solved.run(noise(500)), computable.run(noise(500)), atol=1e-13, rtol=0)
    assert flow.check_equivalent(solved, computable)
    assert not flow.check_equivalent(solved, rfb(centers, scale=1.3001, real=real).analysis)


def test_with_scale_one_the_inner_fifb_adds_up_to_the_input_and_to_an_allpass():
    g, s = rfb(THIRD_OCTAVE, output=("filtering", "predicting")).analysis.run(impulse(8192))
    assert_allclose(2 * g.real.sum(axis=1), impulse(8192), atol=1e-13)
    assert_allclose(abs(np.fft.rfft(2 * s.real.sum(axis=1))), 1, atol=1e-10)


def test_three_design_routes():
    assert_allclose(rfb([0.1, 0.3], gains=[0.1, 0.3], scale=1).gains, [0.125, 0.375] * 2)
    assert abs(rfb([0.1, 0.3], gains=1000).poles).max() < 1
    by_zeros = rfb([3000, 1000], zeros=[0, 2000, 4000], fs=8000)
    assert_allclose(by_zeros.gains, 0.25)
    assert_allclose(rfb([3000, 1000], fs=8000).gains, 0.25)
    poles = [0, 0.5, 0.6 + 0.3j, 0.6 - 0.3j]
    centers, gains = design.rfb_from_polynomial(np.poly(poles))
    assert set_distance(rfb(centers, gains, real=False).poles, poles) < 1e-12
    assert set_distance(rfb(centers[centers >= 0], gains[centers >= 0]).poles, poles) < 1e-12


def test_crossover_control():
    bank = rfb(design.octave_centers(6, 43, 3), crossover_db=3, channel=10)
    assert bank.gains.sum() == pytest.approx(1.0810, abs=1e-4)
    y = bank.analysis.run(np.cos(2 * np.pi * bank.centers[10] * 2 ** (-1 / 12) * np.arange(20000)))
    # The tone's negative frequency leaks in as a small ripple.
    assert 2 * abs(y[-2000:, 10]).mean() == pytest.approx(10 ** (-3 / 20), abs=1e-3)


def sidelobes_db(bank, reach, length):
    """Each channel's highest level more than `reach` octaves from its center, by simulation."""
    spectra = abs(np.fft.fft(bank.analysis.run(impulse(length)), axis=0))[1 : length // 2]
    away = abs(np.log2(np.arange(1, length // 2)[:, None] / length * bank.fs / bank.centers)) >= reach
    return -20 * np.log10((spectra * away).max(axis=0))


@pytest.mark.parametrize(
    ("window", "per_octave", "width", "published", "designed"),
    [("6dB", 3, 6, 53, 53.96), ("3dB", 3, 7, 50, 52.27), ("short", 6, 3, 41.5, 41.93)],
)
def test_worked_banks(window, per_octave, width, published, designed):
    bank = windowed_rfb(window)
    assert bank.window.sidelobe_db == pytest.approx(designed, abs=0.01)
    assert_allclose(bank.centers[:-1] / bank.centers[1:], 2 ** (1 / per_octave))
    measured = sidelobes_db(bank, (width + 1) / 24, 1 << 16)
    assert measured[abs(bank.centers - 0.125).argmin()] == pytest.approx(designed, abs=0.05)
    assert measured.min() > published


class TestAnalyzer:
    @pytest.mark.parametrize(
        ("window", "per_octave", "reach", "floor", "edge"),
        [("3dB", 3, 1 / 3, 51, 0.708), ("short", 6, 1 / 6, 41, 0.43)],
    )
    def test_every_band_has_the_designed_shape(self, window, per_octave, reach, floor, edge):
        bank = octave_analyzer(8000, 250, 3150, per_octave, window=window)
        assert_allclose(bank.centers, 250 * 2 ** (np.arange(len(bank.centers)) / per_octave))
        assert bank.centers[-1] == pytest.approx(3175, abs=1)
        assert sidelobes_db(bank, reach, 1 << 14).min() > floor
        response = bank.analysis.run(impulse(1 << 14))
        for offset, level, tolerance in (0, 1, 1e-6), (-0.5, edge, 0.012), (0.5, edge, 0.012):
            at = bank.centers * 2 ** (offset / per_octave) / 8000
            assert_allclose(
                abs((response * circle(-np.arange(1 << 14)[:, None] * at)).sum(axis=0)), level, atol=tolerance
            )

    def test_bands_that_do_not_fit_are_left_out_with_a_warning(self):
        with pytest.warns(UserWarning, match="above 16000 Hz"):
            bank = octave_analyzer(44100, 20, 20000)
        assert_allclose(bank.centers[[0, -1]], [19.686, 16000], rtol=1e-4)

    def test_a_band_whose_window_ends_at_nyquist_keeps_its_shape(self):
        bank = octave_analyzer(48000, 8000, 20000)
        assert (bank.centers[0], round(bank.centers[-1])) == (8000, 20159)
        assert sidelobes_db(bank, 1 / 3, 1 << 13).min() > 51
        assert abs(np.fft.fft(bank.analysis.run(impulse(1 << 13)), axis=0)).max() < 1.11

    def test_one_band_and_a_window_of_one_s_own(self):
        bank = octave_analyzer(8000, 440, 440, 12, reference=440, window=(2, 5, 1))
        assert_allclose(bank.centers, [440])
        assert bank.window.sidelobe_db > 69


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rfb([0.1, 0.1]), "duplicate"),
        (lambda: rfb([0.1, 0.2], [0.1, -0.1]), "gains must be positive"),
        (lambda: rfb([0.1, 0.2], 0.1, zeros="harmonic"), "cannot be combined"),
        (lambda: rfb([0.1, 0.2], zeros=[0, 0.05, 0.5]), "interlace"),
        (lambda: rfb([0.1, 0.2], scale=1, crossover_db=3), "only one"),
        (lambda: rfb([0.1, 0.2], channel=1), "give crossover_db too"),
        (lambda: rfb([0.1, 0.2], form="direct", output="filtering"), "output must be one of 'lossless'"),
        (lambda: rfb([0.1]).analysis.run([1j]), "takes real samples"),
        (lambda: windowed_rfb("hann"), "window must be one of"),
        (lambda: windowed_rfb(count=5), "count"),
        (lambda: octave_analyzer(8000, 100, 5000), "Nyquist"),
        (lambda: octave_analyzer(8000, 3900, 4000), "past Nyquist"),
        (lambda: octave_analyzer(8000, 0, 1000), "low must be a number above 0"),
        (lambda: octave_analyzer(8000, 1, 1000, 1000), "more than 8192 resonators"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("scale", [0.2, 1.0, 3.0])
def test_the_allpass_output_is_z_less_one_over_z_plus_one(scale, real):
    options = {"centers": [0.0, 0.07, 0.2, 0.33], "gains": [1, 2, 3, 1], "scale": scale, "real": real}
    bank, f = rfb(**options, output="allpass"), np.linspace(-0.49, 0.49, 40)
    z, poles = np.exp(2j * np.pi * f)[:, None], np.exp(2j * np.pi * bank.resonators)
    total = (bank.gains * (z + poles) / (z - poles)).sum(axis=1)
    direct = flow.rewrite.solve_loops(rfb(**options, output="allpass", form="direct").analysis)
    for graph in bank.analysis, direct:
        np.testing.assert_allclose(flow.frequency_response(graph, f), (total - 1) / (total + 1), atol=1e-12)
    assert bank.analysis.outputs == ("a",) and flow.is_allpass(bank.analysis)
