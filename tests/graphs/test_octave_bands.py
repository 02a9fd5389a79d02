"""The IEC octave bank against tones, and its grading check against filters that only just miss."""

import numpy as np
import pytest
from scipy import signal

import flow
from blocks import FIR, SOS, Decimator, Gain, Interpolator
from graphs import check_octave_bands, iec_octave_bank, octave_analyzer
from support.scale import slow

G = 10**0.3
POWERS = np.array([0, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 1, 2, 3, 4])


def class_1_limits(ratios, b):
    """The least and most attenuation, written out apart from the package's own table."""
    corners = np.log(1 + (G**POWERS - 1) * (G ** (1 / (2 * b)) - 1) / (G**0.5 - 1))
    away = abs(np.log(ratios))
    inside = away < corners[4]
    least = np.where(inside, -0.4, np.interp(away, corners[4:], [1.2, 16.6, 40.5, 60, 70]))
    return least, np.where(inside, np.interp(away, corners[:5], [0.4, 0.5, 0.7, 1.4, 5.3]), np.inf)


def third(order=4, fs=8000):
    return signal.butter(order, 1000 * G ** (np.array([-1, 1]) / 6), "bandpass", fs=fs, output="sos")


def graded(block, **options):
    return check_octave_bands(block, 1000, fs=8000, per_octave=3, **options)


@pytest.mark.parametrize(
    ("fs", "b", "low"),
    [(48000, 1, 20), (48000, 3, 20), (44100, 3, 200), (44100, 2, 200), (44100, 6, 999), (48000, 24, 4000)],
)
def test_every_band_is_class_1_and_their_powers_add_up(fs, b, low):
    bank = iec_octave_bank(fs, low, per_octave=b)
    f = np.r_[np.geomspace(low / 20, fs / 2, 3000), np.linspace(1, fs / 2, 3000)]
    power = abs(np.hstack(flow.frequency_response(bank.analysis, f, fs=fs))) ** 2
    least, most = class_1_limits(f[:, None] / bank.centers, b)
    loss = -10 * np.log10(power + 1e-30)
    assert (least <= loss).all() and (loss <= most).all()
    within = (f >= bank.centers[0]) & (f <= bank.centers[-1])
    assert abs(10 * np.log10(power[within].sum(axis=1))).max() < 0.5


@pytest.mark.parametrize("fs", [2000.1, 2243.9, 2244.1])
@slow
def test_a_top_band_whose_center_or_edge_is_next_to_nyquist_is_class_1(fs):
    assert check_octave_bands(iec_octave_bank(fs, 800, 1000)).grades == (1, 1)


def test_tones_that_alias_into_a_band_are_stopped():
    bank, n = iec_octave_bank(8000, 250, 3000), np.arange(8000)
    stream, rate = bank.analysis.compile(complex), 8000 / bank.factors[0]
    for f in 251, rate - 251, rate + 251, 2 * rate - 251, 4000 - 251:
        stream.reset()
        outputs = stream.process(np.exp(2j * np.pi * f / 8000 * n))
        loss = -20 * np.log10(np.concatenate([abs(y[-1]) for y in outputs]) + 1e-15)
        least, most = class_1_limits(f / bank.centers, 3)
        assert (least <= loss).all() and (loss <= most).all()


def test_centers_and_labels_are_the_standards():
    thirds = iec_octave_bank(48000)
    np.testing.assert_allclose(thirds.centers, 1000 * G ** (np.arange(-17, 14) / 3))
    assert thirds.nominal[[0, 1, 2, 17, 22, -1]].tolist() == [20, 25, 31.5, 1000, 3150, 20000]
    assert iec_octave_bank(48000, per_octave=1).nominal[[0, -1]].tolist() == [16, 16000]
    np.testing.assert_allclose(iec_octave_bank(8000, 900, 1100, 2).centers, [1000 / G**0.25, 1000 * G**0.25])


def test_bands_beyond_nyquist_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="above 3981.1 Hz are left out"):
        assert iec_octave_bank(8000, 2000).nominal[-1] == 4000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((8000, 5000), "lower low, or raise fs"),
        ((8000, 500, 100), "is above high"),
        ((8000, 1e-6), "low must be at least"),
        ((8000, 20, 200, 0), "per_octave"),
        ((0,), "fs"),
    ],
)
def test_an_impossible_bank_says_what_to_change(arguments, message):
    with pytest.raises(ValueError, match=message):
        iec_octave_bank(*arguments)


def test_the_check_passes_the_bank():
    report = check_octave_bands(iec_octave_bank(48000, 500, per_octave=1))
    assert report and report.grades == (1,) * 6 and not report.note
    assert repr(report).startswith("class 1: 6 of 6 bands at 1 per octave")


@pytest.mark.parametrize(("db", "grade"), [(0.39, 1), (0.41, 2), (-0.41, 2), (0.59, 2), (0.61, None)])
def test_the_check_tells_the_classes_apart_by_gain(db, grade):
    report = graded(SOS(third()) >> Gain(10 ** (db / 20)), gain=1)
    assert report.grade == grade and bool(report) == (grade == 1)
    assert report.margins_db[0] == pytest.approx(0.4 - abs(db), abs=1e-3)


@pytest.mark.parametrize(("db", "grade"), [(-62.5, 1), (-61.9, 2), (-55, None)])
def test_the_check_finds_a_narrow_leak(db, grade):
    """At this frequency, class 1 asks for 62.2 dB and class 2 for 55.3."""
    graph, leak = flow.Graph(), signal.tf2sos(*signal.iirpeak(3456.7, 2000, fs=8000))
    x = graph.input("x")
    graph.output("y", (x >> SOS(third(6))) + (x >> SOS(leak) >> Gain(10 ** (db / 20))))
    report = graded(graph)
    assert report.grade == grade
    assert grade == 1 or report.frequencies[0] == pytest.approx(3456.7, abs=0.1)


def test_the_check_finds_a_narrow_notch():
    report = graded(SOS(np.r_[third(), signal.tf2sos(*signal.iirnotch(1033.3, 2000, fs=8000))]))
    assert report.grade is None and report.frequencies[0] == pytest.approx(1033.3, abs=0.1)


@pytest.mark.parametrize(("db", "grade"), [(80, 1), (43, 2), (25, None)])
def test_the_check_counts_aliases(db, grade):
    taps = signal.firwin(61, 2000, window=("kaiser", signal.kaiser_beta(db)), fs=8000)
    report = check_octave_bands(FIR(taps) >> Decimator(2) >> SOS(third(fs=4000)), 1000, fs=8000, per_octave=3)
    f = np.linspace(2500, 3500, 4001)
    gains = abs(signal.freqz(taps, 1, f, fs=8000)[1] * signal.sosfreqz(third(fs=4000), f, fs=4000)[1])
    margin = (-20 * np.log10(gains / report.gain) - class_1_limits(f / 1000, 3)[0]).min()
    assert report.grade == grade and report.margins_db[0] == pytest.approx(min(margin, 0.4), abs=0.05)


@pytest.mark.parametrize(("taps", "power"), [([0.5, 1, 0.5], (1 + np.cos(np.pi / 8) ** 2) / 2), ([1, 1], 1)])
def test_the_check_counts_images(taps, power):
    report = graded(SOS(third()) >> Interpolator(2) >> FIR(taps))
    assert report and report.gain**2 == pytest.approx(power)


def test_the_resonator_analyzer_has_no_class():
    assert check_octave_bands(octave_analyzer(8000, 800, 1250)).grade is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centers": 1000}, "give the sample rate"),
        ({"fs": 8000}, "the center of each channel"),
        ({"fs": 8000, "centers": 1000}, "give per_octave"),
        ({"fs": 8000, "centers": [500, 1000]}, "2 centers for 1 channels"),
        ({"fs": 8000, "centers": 0}, "channels="),
    ],
)
def test_the_check_asks_for_what_it_lacks(options, message):
    with pytest.raises(ValueError, match=message):
        check_octave_bands(SOS(third()), **options)
