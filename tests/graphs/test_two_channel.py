import numpy as np
import pytest
from scipy import signal

import graphs
from graphs import design
from support.multirate_checks import (
    assert_exact,
    channel_filters,
    close,
    error_db,
    noise,
    noted_db,
    poor,
    stop_band_db,
)


def alt(h):
    return np.asarray(h) * (-1.0) ** np.arange(len(h))


@pytest.mark.parametrize("dtype", [float, complex])
def test_aliasing_cancels_for_any_filters(dtype):
    h0, h1, x = noise(5, 1, dtype), noise(8, 2, dtype), noise(101)
    bank = poor(graphs.two_channel, h0, h1)
    close(bank.analysis.run(x), np.stack([signal.lfilter(h, 1, x)[::2] for h in (h0, h1)], axis=1))
    t = (np.convolve(h0, alt(h1)) - np.convolve(h1, alt(h0))) / 2
    close(bank.round_trip.run(x), signal.lfilter(t, 1, x))
    assert bank.delay == np.argmax(abs(t))
    assert bank.gain == pytest.approx(t[bank.delay])
    assert not bank.exact
    assert "not a single delay" in bank.note


@pytest.mark.parametrize(
    ("build", "delay", "gain"),
    [
        (graphs.haar, 1, 0.5),
        (graphs.amplitude_complementary, 3, 0.5),
        (lambda: graphs.amplitude_complementary([0.2, 0, 0.3, 0, -0.1, -0.7]), 5, -0.7),
        (lambda: graphs.two_channel([0, 0, 2, 0, 0, 3], [0, 0, 2, 0, 0, -3]), 7, 12),
        (lambda: graphs.qmf([0.5, 0.5]), 1, 1),
        (graphs.cqf, 31, 1),
        (lambda: graphs.cqf(design.daubechies(3) / np.sqrt(2)), 5, 0.5),
        (lambda: graphs.cqf(design.daubechies(2) * np.exp(0.3j * np.arange(4))), 3, 1),
        (lambda: graphs.biorthogonal("5/3"), 3, 1),
        (lambda: graphs.biorthogonal("9/7"), 7, 1),
        (lambda: graphs.iir_qmf(1), 1, 1),
    ],
)
def test_exact_banks(build, delay, gain):
    assert_exact(build(), delay, gain)


def test_a_slightly_wrong_filter_is_flagged():
    bank = graphs.cqf(design.daubechies(4).round(8))
    assert "not orthogonal" in bank.note
    assert noted_db(bank) == pytest.approx(error_db(bank), abs=0.5)


def test_centers_follow_the_filters():
    close(graphs.two_channel([1, 1], [1, -1]).centers, [0.125, 0.375])
    close(graphs.two_channel([1, -1], [1, 1]).centers, [0.375, 0.125])


def test_amplitude_complementary_high_pass_is_poor():
    low, high = channel_filters(graphs.amplitude_complementary().analysis, 2, 7)
    close(low + high, np.eye(1, 7)[0])
    # At a sixth of the sample rate H0 is −(16 + 2·9/2 + 2)/32, so the high-pass overshoots.
    assert np.fft.fft(high, 12)[2] == pytest.approx(1 + 27 / 32)


@pytest.mark.parametrize(
    ("name", "delay", "ripple", "error", "stop", "edge"),
    [
        ("johnston_8", 7, 0.065, -47.6, 29.3, 0.4),
        ("johnston_12", 11, 0.022, -55.8, 47.7, 0.4),
        ("johnston_12b", 11, 0.042, -50.7, 33.9, 0.375),
        ("johnston_16", 15, 0.010, -62.8, 61.1, 0.4),
        ("g722_24", 23, 0.011, -64.0, 66.0, 0.375),
        ("speex_64", 63, 0.006, -73.1, 73.7, 0.3),
    ],
)
def test_tabulated_qmfs(name, delay, ripple, error, stop, edge):
    bank = graphs.qmf(name)
    t = bank.round_trip.run(np.eye(1, 128)[0])
    assert (bank.delay, bank.exact) == (delay, False)
    assert bank.gain == pytest.approx(t[delay])
    assert abs(20 * np.log10(abs(np.fft.rfft(t, 8192)))).max() == pytest.approx(ripple, abs=0.0006)
    assert 20 * np.log10(np.linalg.norm(t - np.eye(1, 128, delay))) == pytest.approx(error, abs=1)
    assert noted_db(bank) == pytest.approx(error_db(bank), abs=0.5)
    assert stop_band_db(design.qmf_filter(name), edge) == pytest.approx(stop, abs=0.1)


@pytest.mark.parametrize(
    "name", ["johnston_8", "johnston_12", "johnston_12b", "johnston_16", "g722_24", "speex_64"]
)
def test_qmf_tables_match_their_sources(shared, name):
    table = np.loadtxt(shared(f"reference/qmf/{name}.csv"), delimiter=",", skiprows=1)
    close(design.qmf_filter(name), table[:, 1], 0)


@pytest.mark.parametrize("h0", ["g722_24", [0, 0, 0.5, 0.5, 1e-3]])
def test_polyphase_qmf_equals_the_direct_form(h0):
    direct, polyphase = graphs.qmf(h0), graphs.qmf(h0, polyphase=True)
    x, bands = noise(99), noise((50, 2), 1)
    close(polyphase.analysis.run(x), direct.analysis.run(x))
    close(polyphase.synthesis.run(bands), direct.synthesis.run(bands))


def test_odd_length_qmf_loses_a_quarter_of_the_sample_rate():
    h0 = signal.firwin(15, 0.5)
    with pytest.raises(ValueError, match="odd length"):
        graphs.qmf(h0)
    bank = poor(graphs.two_channel, h0, alt(h0))
    assert not bank.exact
    close(bank.round_trip.run(np.cos(np.pi / 2 * np.arange(100)))[30:], np.zeros(70))


def test_elliptic_iir_qmf():
    close(design.halfband_allpass(9, 0.2), [0.07986643, 0.28382934, 0.54532365, 0.83441189], 5e-9)
    bank = graphs.iir_qmf(9, 0.2)
    assert (bank.delay, bank.gain, bank.exact) == (None, None, False)
    assert "allpass" in bank.note
    low, high = channel_filters(bank.analysis, 2, 600)
    close(high, alt(low))
    assert stop_band_db(low, 0.3) == pytest.approx(70.0, abs=0.1)
    t, later = (bank.round_trip.run(np.eye(1, 1024, shift)[0]) for shift in (0, 1))
    close(later[1:], t[:-1])
    close(abs(np.fft.rfft(t)), np.ones(513))
    at_dc, at_edge = signal.group_delay((t, 1), [0, 0.25], fs=1)[1]
    assert (round(at_dc, 2), round(at_edge, 1)) == (4.59, 35.9)


@pytest.mark.parametrize("order", [3, 7])
def test_butterworth_iir_qmf_matches_scipy(order):
    x = noise(200)
    expected = [
        signal.sosfilt(signal.butter(order, 0.5, kind, output="sos"), x)[::2] for kind in ("low", "high")
    ]
    close(graphs.iir_qmf(order, None).analysis.run(x), np.stack(expected, axis=1))
    own = np.tan(np.arange(1, order // 2 + 1) * np.pi / (2 * order)) ** 2
    close(graphs.iir_qmf(allpass=own).analysis.run(x), np.stack(expected, axis=1))


def test_cqf_design():
    h0 = design.cqf_filter(32, 8)
    close(h0[:3], [0.17756, 0.51340, 0.66171], 5e-6)
    assert stop_band_db(h0, 0.3) == pytest.approx(37.4, abs=0.1)
    assert abs(np.roots(h0)).max() < 1


@pytest.mark.parametrize(
    ("length", "beta"), [(2, 8), (4, 0), (8, 14), (16, 5), (64, 12), (128, 20), (48, 40)]
)
def test_any_cqf_design_is_orthonormal(length, beta):
    h0 = design.cqf_filter(length, beta)
    close(np.correlate(h0, h0, "full")[length - 1 :: 2], np.eye(1, length // 2)[0], 1e-14)


def test_spectral_factor_recovers_a_minimum_phase_filter():
    h = np.poly([0.9, -0.5, 0.6 + 0.7j, 0.6 - 0.7j])
    close(design.spectral_factor(np.correlate(h, h, "full")), h)


def test_a_half_band_that_goes_negative_has_no_factor():
    with pytest.raises(ValueError, match=r"falls to -0\.00019"):
        design.spectral_factor(np.sinc(np.arange(-31, 32) / 2) * np.kaiser(63, 8))


def test_nine_seven_center_taps():
    h0, h1 = design.biorthogonal_pair("9/7")
    close([h0[4], alt(h1)[3]], [0.60294902, 1.11508705], 5e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.two_channel([1, 2], [1, 2]), "different bands"),
        (lambda: graphs.two_channel([1, np.nan], [1]), "h0 must be finite"),
        (lambda: graphs.qmf("johnston_32"), "johnston_16"),
        (lambda: graphs.cqf([1, 2, 1]), "even number"),
        (lambda: graphs.cqf(7), "use 6 or 8"),
        (lambda: graphs.biorthogonal("7/5"), "'5/3' and '9/7'"),
        (lambda: graphs.iir_qmf(8), "odd order"),
        (lambda: graphs.iir_qmf(9, 0.4), "passband"),
        (lambda: graphs.iir_qmf(allpass=[0.2, 1.5]), "stable"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
