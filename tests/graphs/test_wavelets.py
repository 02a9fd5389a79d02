import sys

import numpy as np
import pytest
import pywt
from scipy import signal

import graphs
from blocks import Delay
from graphs import design
from support.multirate_checks import assert_exact, channel_filters, close, error_db, noise, whole_output
from support.scale import slow


def test_daubechies_matches_pywavelets():
    for order in range(1, 39):
        close(design.wavelet_filters(f"db{order}"), pywt.Wavelet(f"db{order}").filter_bank, 2e-14)


@pytest.mark.parametrize("order", [39, 100, 500])
def test_daubechies_beyond_the_tables(order):
    h = design.daubechies(order)
    close(np.correlate(h, h, "full")[2 * order - 1 :: 2], np.eye(1, order)[0], 1e-13)
    assert h.sum() == pytest.approx(np.sqrt(2), abs=1e-12)
    assert abs(signal.freqz(h, worN=np.linspace(0.42, 0.5, 50), fs=1)[1]).max() < 1e-12


def test_built_in_wavelets_need_no_pywavelets(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    assert all(graphs.wavelet_tree(name, 2).exact for name in ("haar", "db7", "5/3", "9/7"))
    with pytest.raises(ValueError, match=r"bandflow\[wavelets\]"):
        graphs.wavelet_tree("sym4", 2)


@pytest.mark.parametrize(
    ("wavelet", "levels", "delay"),
    [
        ("haar", 3, 7),
        ("5/3", 3, 21),
        ("9/7", 3, 49),
        ("db4", 3, 49),
        ("db2", 1, 3),
        ("db4", 5, 217),
        ("coif2", 2, 33),
        (pywt.Wavelet("rbio3.5"), 2, 33),
    ],
)
@pytest.mark.parametrize("build", [graphs.wavelet_tree, graphs.wavelet_packets])
def test_trees_reconstruct(build, wavelet, levels, delay):
    assert_exact(build(wavelet, levels), delay)


@pytest.mark.parametrize("build", [graphs.wavelet_tree, graphs.wavelet_packets])
def test_any_two_channel_bank_makes_a_tree_of_gain_one(build):
    assert_exact(build(graphs.haar(), 3), 7)
    assert_exact(build(graphs.rotation_lattice([1.0, -0.2]), 2), 9)
    near = build(graphs.qmf("speex_64", polyphase=True), 2)
    assert (near.delay, near.exact) == (189, False)
    assert "ripple" in near.note
    assert error_db(near, 3000) < -60


def test_the_low_band_is_split_wherever_it_comes():
    x = noise(64)
    swapped, usual = graphs.two_channel([0.5, -0.5], [0.5, 0.5]), graphs.haar()
    close(*(graphs.wavelet_tree(bank, 2).analysis.run(x)[1] for bank in (swapped, usual)))
    assert_exact(graphs.wavelet_tree(swapped, 2), 3)


def test_six_octave_qmf_tree_has_a_band_at_each_center():
    bank = graphs.wavelet_tree(graphs.qmf("speex_64"), 5)
    assert bank.delay == 63 * 31
    for k, center in enumerate(bank.centers):
        bands = bank.analysis.run(np.exp(2j * np.pi * center * np.arange(2048)))
        close([abs(band[-1]) for band in bands], np.eye(6)[k], 0.002)


def test_iir_packets_are_allpass():
    bank = graphs.wavelet_packets(graphs.iir_qmf(5), 2)
    assert (bank.delay, bank.exact) == (None, False)
    close(abs(np.fft.rfft(bank.round_trip.run(np.eye(1, 2048, 1)[0]))), np.ones(1025))


def test_every_pywavelets_wavelet_is_accepted():
    for name in pywt.wavelist(kind="discrete"):
        assert graphs.wavelet_tree(name, 1).delay == pywt.Wavelet(name).dec_len - 1
    assert "approximately" in graphs.wavelet_tree("dmey", 2).note


@pytest.mark.parametrize(
    ("name", "levels", "count"), [("haar", 3, 64), ("db4", 4, 301), ("sym5", 2, 90), ("bior4.4", 3, 155)]
)
def test_delaying_by_one_matches_wavedec(name, levels, count):
    x = noise(count)
    bands = whole_output(Delay(1) >> graphs.wavelet_tree(name, levels).analysis, x)
    for band, expected in zip(bands[::-1], pywt.wavedec(x, name, "zero", levels), strict=True):
        close(np.pad(band[1:], (0, 1))[: len(expected)], expected)


def test_db2_one_sample_at_a_time():
    stream = (Delay(1) >> graphs.wavelet_tree("db2", 1).analysis).compile()
    low = np.concatenate([*(stream.process([x])[1] for x in range(1, 9)), stream.flush()[1]])
    close(low[1:6], [-0.034675, 2.310789, 5.139216, 7.967643, 10.072871], 5e-7)


def test_orthogonal_tree_keeps_energy():
    x = noise(200)
    bands = whole_output(graphs.wavelet_tree("db6", 4).analysis, x)
    assert sum(np.sum(band**2) for band in bands) == pytest.approx(np.sum(x**2), rel=1e-12)


@pytest.mark.parametrize(("order", "theirs"), [("natural", "natural"), ("frequency", "freq")])
def test_packets_match_pywavelets(order, theirs):
    bank, x = graphs.wavelet_packets("db3", 3, order=order), noise(100)
    expected = np.stack(
        [node.data for node in pywt.WaveletPacket(x, "db3", "zero").get_level(3, theirs)], axis=1
    )
    close(whole_output(Delay(1) >> bank.analysis, x)[1 : len(expected) + 1], expected)
    assert_exact(bank, 35)


def test_packet_centers_are_where_the_channels_listen():
    bank = graphs.wavelet_packets("db8", 3)
    assert np.argsort(bank.centers).tolist() == [0, 1, 3, 2, 6, 7, 5, 4]
    for center, taps in zip(bank.centers, channel_filters(bank.analysis, 8, 106), strict=True):
        assert abs(np.argmax(abs(np.fft.rfft(taps, 1024))) / 1024 - center) <= 1 / 32


def test_morlet_filter():
    h = design.morlet_filter(16)
    assert np.sum(abs(h) ** 2) == pytest.approx(1, abs=2e-12)
    response = abs(np.fft.fft(design.morlet_filter(16, 160), 1 << 16))
    assert np.argmax(response) / (1 << 16) == pytest.approx(5.336446 / (2 * np.pi * 16), abs=1e-5)
    assert response[0] / response.max() == pytest.approx(6.5e-7, abs=1e-8)


def test_morlet_channels_share_one_delay():
    scales, x = np.array([9.5, 2, 4]), noise(200)
    bank = graphs.morlet(scales=scales, omega=6, fs=100)
    t = np.arange(-48, 49) / scales[:, None]
    filters = np.pi**-0.25 / np.sqrt(scales[:, None]) * np.exp(6j * t - t**2 / 2)
    assert bank.delay == 48
    close(bank.analysis.run(x), np.stack([signal.lfilter(h, 1, x) for h in filters], axis=1))
    close(bank.centers, 600 / (2 * np.pi * scales))


@pytest.mark.parametrize(
    ("voices", "low", "high"), [(8, 0, 0.007), (4, 0, 0.007), (2, 0.02, 0.0225), (1, 0.45, 0.47)]
)
@slow
def test_morlet_inverse(voices, low, high):
    bank = graphs.morlet(4, 256, voices)
    assert (bank.delay, len(bank.centers), bank.exact) == (1280, 6 * voices + 1, False)
    omega = 5.336446 / np.geomspace(8, 128, 400)
    response = signal.freqz(bank.round_trip.run(np.eye(1, 2561)[0]), worN=omega)[1]
    assert low < abs(response * np.exp(1j * omega * 1280) - 1).max() < high


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.wavelet_tree("db4", 0), "levels"),
        (lambda: graphs.wavelet_tree("db0", 2), "order"),
        (lambda: graphs.wavelet_tree("morl", 2), "unknown wavelet"),
        (lambda: graphs.wavelet_tree([1, 1], 2), "a name such as"),
        (lambda: graphs.wavelet_tree(graphs.iir_qmf(), 2), "not a delay"),
        (lambda: graphs.wavelet_tree(graphs.serializer(3), 2), "two channels"),
        (lambda: graphs.wavelet_packets("haar", 2, order="gray"), "'frequency'"),
        (lambda: graphs.morlet(1, 8), "smallest"),
        (lambda: graphs.morlet(8, 4), "largest"),
        (lambda: graphs.morlet(scales=[4, 4]), "distinct"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
