"""Crossovers, the constant-Q transform and the mel spectrogram."""

import functools

import numpy as np
import pytest
from scipy import signal

import flow
import graphs

NOISE = np.random.default_rng(0).normal(size=40000)


def linkwitz_riley(frequencies, order, f):
    """Each band's response, from SciPy's Butterworth filters."""
    bands, rest = [], 1
    for frequency in frequencies:
        low, high = (
            signal.freqz_sos(signal.butter(order // 2, frequency, kind, output="sos", fs=1), f, fs=1)[1] ** 2
            for kind in ("low", "high")
        )
        high *= (-1) ** (order // 2)
        bands, rest = [*(band * (low + high) for band in bands), rest * low], rest * high
    return np.transpose([*bands, rest])


@pytest.mark.parametrize("order", [2, 4, 6, 8, 14])
@pytest.mark.parametrize("frequencies", [[0.1], [0.002, 0.01, 0.05, 0.4]])
def test_crossover_bands_are_squared_butterworth_filters_that_sum_flat(frequencies, order):
    f = np.geomspace(1e-4, 0.499, 60)
    found = flow.frequency_response(graphs.crossover(frequencies, order).analysis, f)
    np.testing.assert_allclose(found, linkwitz_riley(frequencies, order, f), atol=1e-9)
    np.testing.assert_allclose(abs(found.sum(axis=1)), 1, atol=1e-9)


@pytest.mark.parametrize("order", [4, 6])
def test_a_crossover_stays_flat_while_one_frequency_is_swept(order):
    stream = graphs.crossover([100, 8000], order, fs=48000).analysis.compile(complex)
    tone = np.exp(2j * np.pi * 2000 / 48000 * np.arange(30000))
    assert abs(stream.process(tone[:5000])[-1]).argmax() == 1
    stream.retune("split1", frequency=400, ramp=24000)
    bands = stream.process(tone[5000:])
    assert abs(bands[-1]).argmax() == 2
    assert abs(20 * np.log10(abs(bands.sum(axis=1)))).max() < 0.05


@functools.cache
def constant_q(*arguments):
    return graphs.constant_q(*arguments)


RANGES = [(16000, 110, 3000, 12), (8000, 300, 4000, 24), (44100, 500, 9000, 3), (1, 0.01, 0.011, 5)]


@pytest.mark.parametrize("arguments", RANGES)
def test_constant_q_streams_and_comes_back_within_its_lowest_filter(arguments):
    (fs, low, _, per_octave), bank = arguments, constant_q(*arguments)
    stream = bank.round_trip.compile()
    y = np.concatenate([stream.process(chunk) for chunk in np.split(NOISE, [1, 2, 700, 9001])])
    np.testing.assert_allclose(y[bank.delay :], NOISE[: -bank.delay], atol=1e-13)
    assert bank.delay < 2.3 * fs / low / (2 ** (1 / per_octave) - 1)


@pytest.mark.parametrize("arguments", RANGES)
def test_constant_q_channels_are_selective(arguments):
    (fs, low, high, per_octave), bank = arguments, constant_q(*arguments)
    centers = bank.centers[1:-1]
    np.testing.assert_allclose(centers, low * 2 ** (np.arange(len(centers)) / per_octave))
    assert centers[-1] <= high < centers[-1] * 2 ** (1.5 / per_octave)
    responses = flow.frequency_response(bank.analysis, centers, fs=fs, output=bank.analysis.outputs[1:-1])
    gains = abs(np.hstack(responses) if isinstance(responses, tuple) else responses) / 2
    apart = abs(np.subtract.outer(range(len(centers)), range(len(centers))))
    np.testing.assert_allclose(gains[apart == 0], 1, atol=1e-3)
    assert gains[apart == 1].max(initial=0) < 10 ** (-14 / 20)
    assert gains[apart > 1].max(initial=0) < 10 ** (-55 / 20)


def test_constant_q_leaves_little_of_its_own_range_in_the_channel_above():
    bank = constant_q(*RANGES[0])
    channels = bank.analysis.run(NOISE)
    f, power = signal.welch(channels[-1][bank.delay :], 16000, "blackmanharris", 1024, detrend=False)
    assert (8000 * power[f < 2600]).max() < 10 ** (-60 / 10)
    assert (8000 * power[f > 3400]).mean() == pytest.approx(1, abs=0.05)
    assert bank.exact and "only with 'above'" in bank.note
    assert sum(channel.view(float).size for channel in channels) < 3.5 * len(NOISE)


def test_muting_a_constant_q_channel_takes_out_only_its_note():
    bank, t = constant_q(*RANGES[0]), np.arange(20000) / 16000
    kept, muted = np.sin(2 * np.pi * 330 * t), np.sin(2 * np.pi * 660 * t)
    channels = list(bank.analyze(kept + muted))
    channels[3] = channels[3] * (abs(np.arange(12) - 7) > 1)  # 660 Hz, and the semitone on each side
    y = bank.synthesize(channels, len(t))
    assert abs(y - kept)[5000:-5000].max() < 10 ** (-55 / 20)


def mel_by_definition(x, fs, size, hop, bands, low, high, scale):
    def mels(f):
        if scale == "htk":
            return 2595 * np.log10(1 + f / 700)
        return f * 3 / 200 if f < 1000 else 15 + 27 * np.log(f / 1000) / np.log(6.4)

    def hertz(m):
        if scale == "htk":
            return 700 * (10 ** (m / 2595) - 1)
        return m * 200 / 3 if m < 15 else 1000 * 6.4 ** ((m - 15) / 27)

    points = np.array([hertz(m) for m in np.linspace(mels(low), mels(high), bands + 2)])[:, None]
    f, (left, middle, right) = np.fft.rfftfreq(size, 1 / fs), (points[:-2], points[1:-1], points[2:])
    triangles = np.maximum(np.minimum((f - left) / (middle - left), (right - f) / (right - middle)), 0)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(x, (size - 1, 0)), size)[::hop]
    return (
        abs(np.fft.rfft(frames * signal.get_window("hann", size))) ** 2 @ (2 * triangles / (right - left)).T
    )


MELS = [(16000, 400, 160, 40, 0, 8000, "slaney"), (22050, 511, 100, 23, 64, 7600, "htk")]


@pytest.mark.parametrize("arguments", MELS)
def test_mel_spectrogram_follows_its_definition(arguments):
    found = graphs.mel_spectrogram(*arguments[:-1], scale=arguments[-1]).run(NOISE[:4001])
    np.testing.assert_allclose(found, mel_by_definition(NOISE[:4001], *arguments), rtol=1e-10, atol=1e-18)


@pytest.mark.parametrize("arguments", MELS)
def test_mel_weights_and_centered_frames_are_those_of_librosa(arguments):
    librosa = pytest.importorskip("librosa")
    (fs, size, hop, bands, low, high, scale), x = arguments, NOISE[:4001]
    found = graphs.mel_spectrogram(*arguments[:-1], scale=scale).run(x, delay=(size - 1) // 2)
    options = {"n_mels": bands, "fmin": low, "fmax": high, "htk": scale == "htk", "dtype": float}
    wanted = librosa.feature.melspectrogram(y=x, sr=fs, n_fft=size, hop_length=hop, **options)
    np.testing.assert_allclose(found, wanted.T, rtol=1e-9)


def test_empty_mel_bands_are_mentioned():
    with pytest.warns(UserWarning, match="stay empty"):
        graphs.mel_spectrogram(16000, 64, 16, 60)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: graphs.crossover([0.1], 3), "even order; use 2 or 4"),
        (lambda: graphs.crossover([0.2, 0.1]), "must rise"),
        (lambda: graphs.crossover(1000), "pass fs="),
        (lambda: graphs.constant_q(16000, 0, 100), "0 < low <= high"),
        (lambda: graphs.constant_q(16000, 100, 9000), "at most fs/2"),
        (lambda: graphs.constant_q(16000, 1e-3, 100), "raise low"),
        (lambda: graphs.constant_q(16000, 7900, 8000), "reaches fs/2"),
        (lambda: graphs.mel_spectrogram(16000, 400, 160, 40, scale="bark"), "'slaney' or 'htk'"),
        (lambda: graphs.mel_spectrogram(16000, 400, 160, 40, 0, 9000), "at most fs/2"),
    ],
)
def test_impossible_requests_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
