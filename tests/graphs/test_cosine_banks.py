import numpy as np
import pytest
from scipy.signal import windows

import graphs
from blocks import Gain
from flow import check_reconstruction
from graphs import design
from graphs.design._modulated.cosine import cosine_bank_error
from support.modulated_tools import assert_is_bank, assert_streams, db, error_db, noise, recording, restored


def kaiser_sinc(taps, cutoff):
    """Unnormalized, with the cutoff as a fraction of Nyquist."""
    return cutoff * np.sinc(cutoff * (np.arange(taps) - (taps - 1) / 2)) * np.kaiser(taps, 9)


@pytest.mark.parametrize(("channels", "taps"), [(2, 32), (3, 50), (4, 63), (5, 81), (32, 512)])
def test_pqmf_equals_its_modulated_filters(channels, taps):
    p = design.pqmf_prototype(channels, taps)
    k, n = np.arange(channels)[:, None], np.arange(taps) - (taps - 1) / 2
    h = np.sqrt(2) * p * np.cos(np.pi / channels * (k + 0.5) * n + (-1) ** k * np.pi / 4)
    bank = graphs.pqmf(channels, 3 * p)
    assert_is_bank(bank, h, h[:, ::-1], channels)
    assert error_db(bank, noise(20000)) == pytest.approx(cosine_bank_error(p, channels), abs=0.5)


@pytest.mark.parametrize(("channels", "cutoff"), [(4, 0.141692), (8, 0.070781), (32, 0.017683)])
def test_pqmf_is_tuned_to_the_known_cutoffs(channels, cutoff):
    p = kaiser_sinc(16 * channels, cutoff)
    np.testing.assert_allclose(design.pqmf_prototype(channels), p / np.linalg.norm(p), atol=1e-5)
    bank = graphs.pqmf(channels)
    report = check_reconstruction(bank.round_trip)
    assert (report.delay, bank.delay, bank.gain) == (16 * channels - 1, 16 * channels - 1, 1)
    assert not report.perfect and not bank.exact and "-62 dB" in bank.note
    assert report.gain == pytest.approx(1, abs=1e-6)
    assert report.error_db == pytest.approx(-62, abs=1)
    assert report.ripple_db == pytest.approx(0.014, abs=0.002)
    assert report.alias_db < -90


def test_an_untuned_cutoff_is_flagged():
    with pytest.warns(UserWarning, match="tune its cutoff"):
        bank = graphs.pqmf(8, cutoff=250, fs=8000)
    assert error_db(bank, noise(20000)) == pytest.approx(-14, abs=1)


@pytest.mark.filterwarnings("ignore:pqmf does not reconstruct")
@pytest.mark.parametrize(("cutoff", "snr"), [(0.142, 64), (0.15, 19)])
def test_the_63_tap_four_band_design(cutoff, snr):
    p, x = kaiser_sinc(63, cutoff), noise(40000)
    bank = graphs.pqmf(4, p)
    # Filters 2p·cos with synthesis gain 4, in place of the unit-energy prototype.
    y = bank.through(Gain(8 * p @ p)).run(x)
    assert -db(y[62:] - x[:-62], x) == pytest.approx(snr, abs=1)
    report = check_reconstruction(bank.round_trip)
    assert report.delay == bank.delay == 62 and not report.perfect and not bank.exact


def test_a_tone_lands_in_the_band_whose_center_it_has():
    for bank in graphs.pqmf(8, fs=8000), graphs.elt(8, 3, fs=8000), graphs.mpeg1(fs=8000):
        for k in 0, 3, 7:
            bands = bank.analysis.run(np.cos(2 * np.pi * bank.centers[k] / 8000 * np.arange(4000)))
            power = np.sum(bands[20:] ** 2, axis=0)
            assert power[k] > 0.99 * power.sum()


@pytest.mark.parametrize(
    ("channels", "overlap"), [(2, 1), (5, 1), (6, 1), (32, 1), (8, 2), (3, 2), (4, 3), (7, 4)]
)
def test_lapped_transforms_equal_their_basis_and_are_exact(channels, overlap):
    w = design.elt_window(channels, overlap)
    k, n = np.arange(channels)[:, None], np.arange(len(w))
    f = np.sqrt(2 / channels) * w * np.cos(np.pi / channels * (k + 0.5) * (n + (channels + 1) / 2))
    bank, x = graphs.elt(channels, overlap), noise(1001)
    assert_is_bank(bank, f[:, ::-1], f, channels)
    assert (bank.delay, bank.gain, bank.exact, bank.note) == (2 * overlap * channels - 1, 1, True, "")
    np.testing.assert_allclose(restored(bank, x), x, rtol=0, atol=1e-12)
    assert np.sum(bank.analysis.run(np.pad(x, (0, len(w)))) ** 2) == pytest.approx(x @ x, rel=1e-12)


def test_only_a_princen_bradley_window_reconstructs():
    x, sine = noise(2000), windows.cosine(64)
    kbd = windows.kaiser_bessel_derived(64, 4 * np.pi)
    np.testing.assert_allclose([design.sine_window(32), design.kbd_window(32)], [sine, kbd], atol=1e-14)
    for bank in graphs.mdct(sine), graphs.mdct(kbd), graphs.mdct("kbd", 32, alpha=6), graphs.mdct(2 * sine):
        report = check_reconstruction(bank.round_trip)
        assert bank.exact and report.perfect and report.delay == bank.delay == 63
        assert report.gain == pytest.approx(bank.gain)
        assert abs(restored(bank, x) - x).max() < 1e-12
    with pytest.warns(UserWarning, match="Princen-Bradley"):
        bank = graphs.mdct(sine**2)
    assert not bank.exact and not check_reconstruction(bank.round_trip)
    assert abs(bank.round_trip.run(x)[63:] - x[:-63]).max() > 0.5


def test_near_misses_are_flagged():
    with pytest.warns(UserWarning, match="Princen-Bradley"):
        assert not graphs.mdct(design.sine_window(32) + 1e-9).exact
    # The squares of this one do add up to 1, yet its halves differ.
    lopsided = np.sin(np.r_[0:32, 0:32] / 25 + np.repeat([0, np.pi / 2], 32))
    for factory in graphs.mdct, lambda w: graphs.pqmf(32, w):
        with pytest.warns(UserWarning, match="not symmetric"):
            bank = factory(lopsided)
        assert not bank.exact and error_db(bank, noise(2000)) > -30


def test_exactness_comes_from_the_window_and_not_the_phases():
    x = noise(8000)
    angles = np.random.default_rng(1).uniform(-3, 3, (4, 5))
    bank = graphs.pqmf(8, design.elt_window(8, 5, angles))
    assert bank.exact and error_db(bank, x) < -270
    with pytest.warns(UserWarning, match="-62 dB"):
        assert error_db(graphs.mdct(design.pqmf_prototype(8), 8), x) == pytest.approx(-62, abs=1)


def test_longer_elt_windows_are_more_selective():
    responses = [abs(np.fft.rfft(design.elt_window(32, overlap), 8192)) for overlap in (1, 2, 3, 4)]
    stopbands = [20 * np.log10(response[128:].max() / response[0]) for response in responses]
    assert (np.array(stopbands) < [-9, -20, -33, -39]).all()


@pytest.mark.parametrize("factory", [lambda: graphs.pqmf(4), lambda: graphs.mdct("sine", 16), graphs.layer3])
def test_any_chunks_complex_input_and_single_precision(factory):
    graph, x = factory().round_trip, noise(2500, complex=True)
    assert_streams(graph, x)
    expected = graph.run(x.real)
    np.testing.assert_allclose(graph.run(x), expected + 1j * graph.run(x.imag), atol=1e-12)
    single = graph.run(x.real.astype(np.float32))
    assert single.dtype == np.float32 and db(single - expected, expected) < -120


@pytest.mark.parametrize("name", ["speech", "trumpet"])
def test_cosine_banks_on_recordings(shared, name):
    x = recording(shared, name)
    assert error_db(graphs.pqmf(32), x) < -58
    assert error_db(graphs.mdct("kbd", 256), x) < -280
    assert error_db(graphs.elt(64, 4), x) < -280
    assert error_db(graphs.mpeg1(), x) < -82


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.pqmf(1), "at least 2"),
        (lambda: graphs.pqmf(10**6), "above the limit"),
        (lambda: graphs.pqmf(4, np.zeros(64)), "all zeros"),
        (lambda: graphs.pqmf(4, np.ones(64), taps=64), "not both"),
        (lambda: graphs.pqmf(4, [1, np.nan]), "finite"),
        (lambda: graphs.pqmf(4, cutoff=0.7), "between 0 and"),
        (lambda: graphs.mdct(np.ones(63)), "multiple of"),
        (lambda: graphs.mdct(np.ones(64), 24), "multiple of"),
        (lambda: graphs.mdct("hann", 8), "'sine' or 'kbd'"),
        (lambda: graphs.mdct(64), "window first"),
        (lambda: graphs.mdct("sine"), "number of channels"),
        (lambda: design.elt_window(8, 3, np.ones((4, 2))), r"shape \(4, 3\)"),
    ],
)
def test_bad_cosine_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
