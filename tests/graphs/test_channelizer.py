import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from graphs import design
from support.multirate_checks import assert_exact, close, error_db, noise, noted_db, stop_band_db

N = np.arange(-64, 65)
PORTNOFF = np.sinc(N / 16) * np.kaiser(129, 8) / 16
SHAPES = [
    (4, 4, 23),
    (8, 4, 40),
    (9, 3, 20),
    (8, 2, 5),
    (6, 4, 19),
    (5, 1, 12),
    (4, 8, 9),
    (4, 7, 16),
    (8, 8, 3),
    (8, 3, 5),
    (1, 1, 4),
]


def carriers(channels, times):
    return np.exp(2j * np.pi * (np.outer(times, np.arange(channels)) % channels) / channels)


@pytest.mark.parametrize(("channels", "hop", "taps"), SHAPES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_channel_is_mix_filter_decimate(channels, hop, taps, dtype):
    p, x = noise(taps, 1, dtype), noise(157, 2, dtype)
    expected = signal.lfilter(p, 1, x[:, None] * carriers(channels, -np.arange(157)), axis=0)[::hop]
    close(graphs.channelizer(p, channels, hop).analysis.run(x), expected)


@pytest.mark.parametrize(("channels", "hop", "taps"), SHAPES)
def test_synthesizer_is_interpolate_filter_mix_add(channels, hop, taps):
    p, q, bands = np.hanning(taps + 2), np.hanning(taps + 4), noise((20, channels), 1, complex)
    bank = graphs.channelizer(p, channels, hop, synthesis=q)
    assert bank.delay == taps + 2
    filtered = signal.lfilter(q, 1, np.kron(bands, np.eye(hop, 1)), axis=0)
    close(
        bank.synthesis.run(bands),
        (filtered * carriers(channels, np.arange(20 * hop) - bank.delay)).sum(axis=1),
    )


def test_channels_come_in_fft_order():
    bank = graphs.channelizer(signal.firwin(64, 1 / 4, window=("kaiser", 8)), 4)
    level = abs(bank.analysis.run(np.exp(-2j * np.pi * 0.25 * np.arange(200)))[-1])
    assert level[3] == pytest.approx(1, abs=1e-10)
    assert level[:3].max() < 1e-4
    close(bank.centers, [0, 0.25, -0.5, -0.25])
    close(graphs.channelizer(channels=4, fs=2e6).centers, [0, 5e5, -1e6, -5e5])


def test_a_tone_between_centers_shows_in_two_channels():
    bank = graphs.channelizer(signal.firwin(64, 1 / 8, window=("kaiser", 8)), 8)
    y = bank.analysis.run(np.exp(2j * np.pi * 0.3 * np.arange(200)))
    close(abs(y[-1, 2:4]), [0.807956, 0.191922], 5e-7)
    close(np.angle(y[-1, 2:4] / y[-2, 2:4]) / (2 * np.pi), [0.4, 0.4])
    close(abs(flow.frequency_response(bank.analysis, [0.3])[0]), abs(y[-1]), 1e-10)


def test_channelizer_is_the_stft_of_the_flipped_prototype():
    p, x = noise(50), noise(200, 1)
    frames = graphs.stft(p[::-1], 8, 8, onesided=False, synthesis=None).analysis.run(x)
    close(graphs.channelizer(p, 8).analysis.run(x), frames * carriers(8, [49]))


def test_portnoff_window_is_exact_at_hop_one():
    close(design.portnoff_window(16), PORTNOFF)
    assert_exact(graphs.channelizer(PORTNOFF, 16, 1), 64)


@pytest.mark.parametrize(("hop", "error"), [(16, -12), (8, -86)])
def test_portnoff_window_with_a_sinc_synthesis(hop, error):
    bank = graphs.channelizer(PORTNOFF, 16, hop, synthesis=np.sinc(N / hop) * np.kaiser(129, 8))
    x = noise(20000)
    difference = bank.round_trip.run(x)[128:] - x[:-128]
    assert (bank.delay, bank.exact) == (128, False)
    assert 10 * np.log10(np.mean(abs(difference) ** 2)) == pytest.approx(error, abs=1)
    assert noted_db(bank) == pytest.approx(error_db(bank), abs=0.5)


def test_critical_sampling_is_flagged():
    bank = graphs.channelizer(PORTNOFF, 16)
    assert "leaves aliasing" in bank.note
    assert noted_db(bank) == pytest.approx(error_db(bank), abs=0.5)
    assert "skips input" in graphs.channelizer(PORTNOFF, 16, 20).note


@pytest.mark.parametrize(("hop", "worst"), [(12, -27), (8, -86), (6, -100), (4, -120)])
def test_fitted_synthesis_is_accurate_selective_and_quiet(hop, worst):
    bank = graphs.channelizer(PORTNOFF, 16, hop)
    assert (bank.delay, bank.gain) == (128, 1)
    assert error_db(bank, 4000) < worst
    q = bank.synthesis.run(np.eye(32, 1) * np.eye(1, 16))[:129].real
    assert stop_band_db(q, 2.5 / 16) > 70
    # Noise as strong as a white input's channels must come out no stronger than that input.
    bands = noise((2000, 16), 1, complex) * np.sqrt(np.sum(PORTNOFF**2) / 2)
    assert np.std(bank.synthesis.run(bands)) < 1.2


def test_very_long_prototype_gets_an_interpolation_filter():
    bank = graphs.channelizer(signal.firwin(2001, 1 / 4, window=("kaiser", 12)), 4, 2)
    assert noted_db(bank) < -80
    assert noted_db(bank) == pytest.approx(error_db(bank), abs=1)


@pytest.mark.parametrize(("channels", "hop", "taps"), [(8, 8, 8), (8, 3, 5), (6, 4, 6), (8, 1, 7)])
def test_short_prototypes_are_exact(channels, hop, taps):
    bank = graphs.channelizer(2 + noise(taps, 1, complex) / 4, channels, hop)
    assert_exact(bank, bank.delay if hop == 1 else taps - 1, dtype=complex)


@pytest.mark.parametrize("build", [graphs.running_sum_bank, graphs.sliding_dft])
@pytest.mark.parametrize(("size", "delay"), [(1, 0), (8, 0), (8, 7), (7, 3)])
def test_remodulation_gives_any_delay_in_the_window(build, size, delay):
    assert_exact(build(size, delay), delay, dtype=complex)


def test_running_sums_and_the_sliding_dft_differ_by_a_carrier():
    x = noise(50)
    sums, spectra = (build(6).analysis.run(x) for build in (graphs.running_sum_bank, graphs.sliding_dft))
    close(sums[5], np.fft.fft(x[:6]))
    close(spectra[5:], np.fft.fft(np.lib.stride_tricks.sliding_window_view(x, 6)))
    close(spectra, sums * carriers(6, np.arange(1, 51)))
    close(sums, graphs.channelizer(np.ones(6), 6, 1).analysis.run(x))


@pytest.mark.parametrize("build", [graphs.running_sum_bank, graphs.sliding_dft])
def test_a_million_single_precision_samples_do_not_drift(build):
    stream, x = build(16).analysis.compile(np.complex64), noise(10000, 0, complex).astype(np.complex64)
    for _ in range(100):
        last = stream.process(x)[-1]
    close(last, np.fft.fft(x[-16:].astype(complex)), 5e-6)  # a few ulps of sums of size 10


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.channelizer([1, 1]), "channels must be"),
        (lambda: graphs.channelizer([0, 0], 2), "all zeros"),
        (lambda: graphs.channelizer(channels=4, hop=0), "hop must be"),
        (lambda: graphs.channelizer(channels=4, synthesis="best"), "'dual', taps or None"),
        (lambda: graphs.running_sum_bank(8, 8), "delay"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
