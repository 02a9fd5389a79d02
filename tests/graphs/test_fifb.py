"""The frequency interpolation bank and its two synthesis banks, run as graphs."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flow
from graphs import allpass_fifb, design, dft_fifb, fifb, pr_fifb
from support.resonator_reference import THIRD_OCTAVE, circle, fifb_recursion, impulse, noise, set_distance

EDGES = np.array([0.2, 0.5, 0.05, 0.0, 0.33])  # out of order, with DC and Nyquist
LOPSIDED = np.array([0.2, -0.31, 0.05, 0.5, -0.1])
OUTPUTS = ("predicting", "filtering", "error", "envelope")


@pytest.mark.parametrize(("form", "expanded"), [("H", False), ("H", True), ("G", False), ("C", False)])
@pytest.mark.parametrize("real", [True, False])
def test_every_form_and_output_is_the_full_size_recursion(form, expanded, real):
    centers, x = (EDGES, noise(600)) if real else (LOPSIDED, noise(600) + 1j * noise(600, 1))
    bank = fifb(centers, dc_radius=0.9, form=form, expanded=expanded, output=OUTPUTS, real=real)
    y, e = fifb_recursion(bank.resonators, bank.gains, x)
    y = y[:, :5]
    envelope = y * circle(-np.arange(600)[:, None] * centers)
    for ours, expected in zip(
        bank.analysis.run(x), (y, y + bank.gains[:5] * e[:, None], e, envelope), strict=True
    ):
        assert_allclose(ours, expected, atol=1e-11, rtol=0)


def test_impulse_response_is_the_closed_form():
    bank = fifb(THIRD_OCTAVE, output=OUTPUTS[:2])
    for kind, response in zip(OUTPUTS, bank.analysis.run(impulse(8192)), strict=False):
        expected = design.fifb_response(bank.resonators, bank.gains, np.fft.fftfreq(8192), kind)
        assert_allclose(np.fft.fft(response, axis=0), expected[:, :16], atol=2e-11, rtol=0)


def test_hertz_in_any_order():
    order = np.random.default_rng(0).permutation(16)
    bank = fifb(THIRD_OCTAVE[order] * 44100, fs=44100)
    assert_array_equal(bank.centers, THIRD_OCTAVE[order] * 44100)
    assert_allclose(
        bank.analysis.run(noise(500)), fifb(THIRD_OCTAVE).analysis.run(noise(500))[:, order], atol=1e-12
    )


def test_chunking_and_single_precision():
    graph, x = fifb(THIRD_OCTAVE).analysis, noise(3000)
    stream = graph.compile()
    assert_array_equal(
        np.concatenate([stream.process(c) for c in np.split(x, [0, 1, 8, 1500])]), graph.run(x)
    )
    single = graph.run(x.astype(np.float32))
    assert single.dtype == np.complex64
    assert_allclose(single, graph.run(x), atol=1e-5)


class TestRules:
    @pytest.mark.parametrize("rule", ["constant_q", "flat", "lms", "nlms", "allpass"])
    def test_a_tone_at_a_center_settles_in_that_channel_alone(self, rule):
        centers = THIRD_OCTAVE[:8]
        y = fifb(centers, rule=rule).analysis.run(np.cos(2 * np.pi * centers[3] * np.arange(4000)))
        assert_allclose(y[-1], np.eye(8)[3] * circle(centers[3] * 3999) / 2, atol=1e-9)

    def test_constant_q_poles(self):
        bank = fifb(EDGES, 0.8, dc_radius=0.5)
        radii = np.where(bank.resonators == 0, 0.5, 0.8 ** (2 * abs(bank.resonators)))
        assert set_distance(bank.poles, radii * circle(bank.resonators)) < 1e-13

    def test_poles_one_per_center_or_one_per_resonator(self):
        assert set_distance(fifb([0.1, 0.5], poles=[0.5j, -0.3]).poles, [0.5j, -0.5j, -0.3]) < 1e-13
        assert set_distance(fifb([0.1, 0.5], poles=[0.1, 0.5, -0.3]).poles, [0.1, 0.5, -0.3]) < 1e-13

    def test_lms(self):
        assert_allclose(fifb([0.1, 0.3], rule="lms", step=0.5, weights="frequency").gains, [0.05, 0.15] * 2)
        assert abs(fifb(THIRD_OCTAVE, gains=1.99 / 32).poles).max() < 1
        assert abs(design.fifb_poles(design.mirror(THIRD_OCTAVE), 2.01 / 32)).max() > 1
        with pytest.raises(ValueError, match=r"unstable.*2\.01"):
            fifb(THIRD_OCTAVE, gains=2.01 / 32)

    @pytest.mark.parametrize("rule", ["nlms", "allpass"])
    def test_filtering_outputs_add_up_to_the_input(self, rule):
        bank = fifb(THIRD_OCTAVE, rule=rule, weights="frequency", output="filtering")
        assert_allclose(2 * bank.analysis.run(noise(300)).real.sum(axis=1), noise(300), atol=1e-13)
        assert abs(bank.poles[-1]) < 1e-13

    def test_rls_is_the_weighted_least_squares_fit(self):
        x, age = noise(500), np.arange(500)[::-1, None]
        g = fifb(LOPSIDED, 0.9, rule="rls", output="filtering", real=False).analysis.run(x)
        weight = 0.9 ** (age / 2)
        assert_allclose(
            g[-1], np.linalg.lstsq(weight * circle(-age * LOPSIDED), weight[:, 0] * x)[0], atol=1e-12
        )

    @pytest.mark.parametrize(("size", "real"), [(8, True), (9, True), (8, False), (1, True)])
    def test_dft_fifb(self, size, real):
        x = noise(50)
        frames = np.lib.stride_tricks.sliding_window_view(np.append(np.zeros(size), x), size)[:-1]
        expected = (np.fft.rfft if real else np.fft.fft)(frames) / size
        bank = dft_fifb(size, real=real)
        assert_allclose(bank.analysis.run(x), expected, atol=1e-13)
        assert_allclose(fifb(bank.centers, rule="dft", real=real).gains, 1 / size, atol=1e-14)
        assert_allclose(
            dft_fifb(size, 0.9, real=real).gains, fifb(bank.centers, 0.9, rule="rls", real=real).gains
        )


class TestAllpass:
    @pytest.mark.parametrize(("centers", "real"), [(THIRD_OCTAVE, True), (EDGES, True), (LOPSIDED, False)])
    def test_round_trip_is_the_allpass_of_its_poles(self, centers, real):
        bank, z = allpass_fifb(centers, real=real), circle(np.fft.fftfreq(4096))[:, None]
        expected = -np.prod((1 - bank.poles.conj() * z) / (z - bank.poles), axis=1)
        response = bank.round_trip.run(impulse(4096))
        assert np.iscomplexobj(response) != real
        turn = np.prod(-circle(bank.resonators))
        assert_allclose(np.fft.fft(response), turn * expected, atol=1e-11, rtol=0)
        assert bank.delay is None

    def test_170_resonators(self):
        response = allpass_fifb(design.octave_centers(12, 85)).round_trip.run(impulse(1 << 16))
        assert abs(abs(np.fft.rfft(response)) - 1).max() < 8e-11

    @pytest.mark.parametrize("factor", [2, 3])
    def test_decimation_adds_the_predicted_images(self, factor):
        full, thinned = allpass_fifb(THIRD_OCTAVE), allpass_fifb(THIRD_OCTAVE, decimation=factor)
        wanted, got = (np.fft.rfft(bank.round_trip.run(impulse(6000))) for bank in (full, thinned))
        images = design.allpass_imaging(full.resonators, full.gains, factor, np.fft.rfftfreq(6000))
        assert_allclose(got, wanted / factor + images, atol=1e-12, rtol=0)


def round_trip_error(bank, x):
    y = bank.round_trip.run(x)[: len(x)]
    return abs(y - bank.gain * np.append(np.zeros(bank.delay), x)[: len(x)]).max()


class TestPerfectReconstruction:
    @pytest.mark.parametrize(
        ("size", "options"),
        [
            (16, {}),
            (32, {"forgetting": 0.75}),
            (32, {"rule": "flat"}),
            (16, {"poles": 0}),
            (16, {"rule": "nlms"}),
            (16, {"decimation": 4}),
        ],
    )
    def test_uniform_banks(self, size, options):
        with warnings.catch_warnings(action="error"):
            bank = pr_fifb((np.arange(size // 2) + 0.5) / size, **options)
        factor = options.get("decimation", size)
        assert (bank.delay, bank.gain, bank.exact) == (size, size / factor, True)
        assert bank.analysis.run(noise(10 * factor)).shape == (10, size // 2)
        assert round_trip_error(bank, noise(1000)) < 2e-12

    def test_complex_input_and_centers_at_dc_and_nyquist(self):
        assert round_trip_error(pr_fifb(LOPSIDED, real=False), noise(300) + 1j * noise(300, 1)) < 1e-12
        assert round_trip_error(pr_fifb(EDGES * 8000, dc_radius=0.8, fs=8000), noise(300)) < 1e-12

    def test_the_checker_agrees_and_rejects_a_near_miss(self):
        centers = (np.arange(4) + 0.5) / 8
        report = flow.check_reconstruction(pr_fifb(centers).round_trip)
        assert (report.perfect, report.delay, report.gain) == (True, 8, pytest.approx(1))
        assert not flow.check_reconstruction(pr_fifb(centers).analysis >> pr_fifb(centers, 0.8501).synthesis)

    @pytest.mark.parametrize(("count", "tap"), [(4, 42), (8, 1.6e2), (10, 7e4), (12, 2.5e8), (16, 9e17)])
    def test_log_banks_warn_with_the_error_they_then_make(self, count, tap):
        with warnings.catch_warnings(record=True, action="always") as caught:
            bank = pr_fifb(THIRD_OCTAVE[:count])
        assert [f"{bank.expected_error:.0e}" in str(w.message) for w in caught] == [True] * (count >= 12)
        assert design.fifb_synthesis(bank.resonators, bank.gains).largest_tap == pytest.approx(tap, rel=0.05)
        assert 0.1 < round_trip_error(bank, noise(4000)) / bank.expected_error < 10
        assert bank.exact == (count <= 8)


@pytest.mark.parametrize("factory", [fifb, allpass_fifb, pr_fifb])
@pytest.mark.parametrize(
    ("centers", "options", "message"),
    [
        ([0.1, 0.2, 0.1], {}, r"centers\[2\] = 0.1 is a duplicate of centers\[0\]"),
        ([0.5, -0.5], {"real": False}, "duplicate"),
        ([440, 880], {}, "440 is beyond the Nyquist frequency.*fs="),
        ([440, 5000], {"fs": 8000}, r"centers\[1\] = 5000 is beyond the Nyquist frequency ±4000"),
        ([0.1, -0.2], {}, "negative.*real=False"),
        ([], {}, "centers must not be empty"),
        ([0.1, np.nan], {}, "finite"),
        ([0.1], {"fs": 0}, "fs must be a positive number"),
    ],
)
def test_bad_centers(factory, centers, options, message):
    with pytest.raises(ValueError, match=message):
        factory(centers, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fifb([0, 0.1]), "DC is a dead channel.*dc_radius"),
        (lambda: fifb([0, 0.1], rule="nlms", weights="frequency"), "dead channel at DC"),
        (lambda: fifb([0.2, 0.1], gains=[0.1, 0]), "dead channel"),
        (lambda: fifb([0.2, 0.1], gains=[0.1, -0.1]), "unstable"),
        (lambda: fifb([0.2, 0.1], gains=[0.1] * 3), "3 gains were given for 2 centers"),
        (lambda: fifb([0.2, 0.1], poles=[0.5, 1.01j]), "unstable"),
        (lambda: fifb([0.5, 0.1], poles=[0.5j, 0.5]), "conjugate pairs"),
        (lambda: fifb(design.octave_centers(12, 84), 0.9, rule="rls"), r"as large as 2\.\de\+24"),
        (lambda: fifb([0.1], 1.2), "forgetting"),
        (lambda: fifb([0.1], rule="kalman"), "rule must be one of"),
        (lambda: fifb([0.1], rule="lms", gains=0.1), "only one"),
        (lambda: fifb([0.1], step=0.1), "step is used only with rule='lms'"),
        (lambda: fifb([0.1], form="X"), "form must be one of"),
        (lambda: fifb([0.1], output=[]), "output must be one of"),
        (lambda: pr_fifb([0.1, 0.2, 0.3], decimation=4), "one of 1, 2, 3, 6"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("graph", [fifb([0.1]).analysis, allpass_fifb([0.1]).round_trip])
def test_a_real_input_bank_refuses_complex_input(graph):
    with pytest.raises(ValueError, match="takes real samples"):
        graph.run(np.ones(4, complex))
