import functools

import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from graphs import design
from support.band_checks import band_error_db, band_noise, channels_of, noise_gain_db, stated
from support.multirate_checks import close, noise
from support.scale import slow


@functools.cache
def speech_bank(decimate):
    return graphs.gammatone(16000, 70, 6700, decimate=decimate)


def erbs(f):
    return 21.33 * np.log10(1 + 0.00437 * f)


@pytest.mark.parametrize("decimate", [False, True])
def test_each_channel_is_four_complex_one_pole_filters(decimate):
    bank, x = graphs.gammatone(8000, 100, 3000, 0.5, decimate=decimate, synthesis=False), noise(1024)
    lanes = [lane for y in channels_of(bank, x) for lane in y.T]
    close(np.diff(erbs(bank.centers)), np.full(len(lanes) - 1, 2), 0.01)
    assert bank.centers[0] == 100 and 0 <= erbs(3000) - erbs(bank.centers[-1]) < 2
    for center, lane in zip(bank.centers, lanes, strict=True):
        pole, y = np.exp(2 * np.pi * (1j * center - 1.019 * (24.7 + center / 9.265)) / 8000), 2 * x
        for _ in range(4):
            y = signal.lfilter([1 - abs(pole)], [1, -pole], y)
        close(lane, y[:: len(x) // len(lane)], 1e-11)


def test_a_channel_has_the_shape_of_scipys_gammatone():
    f, bank = np.linspace(700, 1300, 61), graphs.gammatone(16000, 1000, 1001, synthesis=False)
    expected = abs(signal.freqz(*signal.gammatone(1000, "iir", fs=16000), f, fs=16000)[1])
    close(abs(flow.frequency_response(bank.analysis, f, fs=16000))[:, 0] / 2, expected, 0.005)


@pytest.mark.parametrize("decimate", [False, True])
def test_a_small_bank_comes_back_with_the_figures_stated(decimate):
    bank = graphs.gammatone(8000, 600, 1500, 0.7, decimate=decimate)
    noise_db, error_db = stated(bank)
    assert noise_db == pytest.approx(noise_gain_db(bank), abs=1)
    # The fit's grid reaches just past the band's edges, where the error is largest, so it overstates that.
    assert error_db - 2 < band_error_db(bank, 600, 1500) < error_db + 0.5 < -60


@slow
@pytest.mark.parametrize(("decimate", "delay", "multiplies"), [(False, 64, 15446), (True, 256, 2394)])
def test_speech_comes_back_with_the_figures_stated_and_no_boost(decimate, delay, multiplies):
    bank = speech_bank(decimate)
    assert flow.cost(bank.round_trip).multiplies == pytest.approx(multiplies, rel=0.01)
    assert (bank.delay, bank.gain, bank.exact, len(bank.centers)) == (delay, 1, False, 30)
    assert band_error_db(bank, 200, 6000) < -62
    assert stated(bank) == pytest.approx((noise_gain_db(bank), band_error_db(bank, 70, 6700)), abs=1)
    assert stated(bank)[0] < -4
    x = np.tile(noise(1 << 14), 2)
    y = bank.round_trip.run(x)[1 << 14 : 2 << 14]
    heard, given = (abs(np.fft.rfft(v)[1:]).reshape(-1, 16) ** 2 for v in (y, x[: 1 << 14]))
    assert (heard.sum(axis=1) / given.sum(axis=1)).max() < 10 ** (1 / 10)


def test_decimation_leaves_under_four_real_numbers_a_sample():
    for arguments in (16000, 70, 6700), (48000, 50, 20000), (8000, 100, 3900):
        bank = graphs.gammatone(*arguments, decimate=True, synthesis=False)
        assert sum(2 * y.size for y in channels_of(bank, np.zeros(4096))) < 4 * 4096


@slow
@pytest.mark.parametrize(("decimate", "aliasing"), [(False, -200), (True, -42)])
def test_muting_a_channel_stays_clean(decimate, aliasing):
    """Aliasing is what differs when the same noise comes some samples later."""
    bank, count = speech_bank(decimate), 4096
    x = np.tile(band_noise(200, 6000, 16000, count), 2)
    inputs = [channels_of(bank, np.roll(x, shift)) for shift in (0, 37)]
    stream, f = bank.synthesis.compile(complex), np.fft.rfftfreq(count, 1 / 16000)
    spectrum = np.fft.rfft(x[:count])
    for muted in range(30):
        gains = np.split(np.arange(30) != muted, np.cumsum([y.shape[1] for y in inputs[0]])[:-1])
        outputs = []
        for channels in inputs:
            stream.reset()
            outputs.append(stream.process(*map(np.multiply, channels, gains))[count:])
        difference = np.roll(outputs[0], 37) - outputs[1]
        assert np.std(difference) / np.sqrt(2) < 10 ** (aliasing / 20) * np.std(x)
        far = abs(erbs(f) - erbs(bank.centers[muted])) > 3
        change = (np.fft.rfft(np.roll(outputs[0], -bank.delay)) - spectrum)[far]
        assert np.linalg.norm(change) < 10 ** (-38 / 20) * np.linalg.norm(spectrum)


def test_too_short_a_delay_is_flagged():
    with pytest.warns(UserWarning, match="allow more delay"):
        graphs.gammatone(8000, 100, 500, 0.3, delay=2)


@pytest.mark.parametrize(
    ("scale", "place"),
    [
        ("erb", erbs),
        ("bark", lambda f: 26.81 / (1 + 1960 / f)),
        ("mel", lambda f: 1127 * np.log(1 + f / 700)),
        ("slaney", lambda f: np.where(f < 1000, 3 * f / 200, 15 + 27 * np.log(f / 1000) / np.log(6.4))),
    ],
)
def test_auditory_centers_are_evenly_spaced(scale, place):
    centers = design.auditory_centers(scale, 50, 8000, 24)
    assert (len(centers), centers[0], centers[-1]) == (24, 50, 8000)
    steps = np.diff(place(centers))
    np.testing.assert_allclose(steps, steps.mean(), rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.gammatone(16000, 70, 9000), "fs/2"),
        (lambda: graphs.gammatone(16000, 700, 70), "under high"),
        (lambda: graphs.gammatone(16000, delay=0.004), "in samples"),
        (lambda: graphs.gammatone(16000, per_erb=20), "synthesis=False"),
        (lambda: design.auditory_centers("octave", 50, 8000, 24), "'erb'"),
        (lambda: design.auditory_centers("mel", 500, 80, 24), "low < high"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
