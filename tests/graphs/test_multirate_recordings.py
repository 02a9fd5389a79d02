import numpy as np
import pytest
import pywt
import soundfile
from scipy import signal

import graphs
from blocks import Delay
from graphs import design
from support.multirate_checks import close, noise, residual, whole_output

BANKS = {
    "cqf": (graphs.cqf, -240),
    "qmf": (lambda: graphs.qmf("g722_24", polyphase=True), -55),
    "lattice": (lambda: graphs.householder_lattice(noise((2, 4))), -240),
    "running sums": (lambda: graphs.running_sum_bank(4, 1), -240),
    "channelizer": (lambda: graphs.channelizer(channels=16, hop=8), -80),
    "stft": (lambda: graphs.stft("hann", 128, 512), -240),
    "tree": (lambda: graphs.wavelet_tree("9/7", 5), -240),
    "packets": (lambda: graphs.wavelet_packets("db4", 2), -240),
}


def level_db(error, x):
    return 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(x))


@pytest.mark.parametrize("name", BANKS)
@pytest.mark.parametrize("recording", ["speech.wav", "trumpet.wav"])
def test_recordings_come_back(shared, name, recording):
    x, (build, worst) = soundfile.read(shared(f"recordings/{recording}"))[0], BANKS[name]
    assert level_db(residual(build(), x), x) < worst


@pytest.mark.parametrize("name", BANKS)
def test_chunking_and_single_precision(name):
    graph, x = BANKS[name][0]().round_trip, noise(1500)
    stream = graph.compile(np.float32)
    pieces = np.split(x.astype(np.float32), [0, 1, 2, 9, 9, 140, 701])
    close(np.concatenate([stream.process(piece) for piece in pieces]), graph.run(x), 1e-5)


def test_radio_through_a_channelizer(shared):
    x = (np.fromfile(shared("recordings/adsb_1090mhz.sigmf-data"), np.uint8) - 127.5).view(complex) / 127.5
    bank = graphs.channelizer(channels=8, hop=4)
    mixed = x * np.exp(-2j * np.pi * (3 * np.arange(len(x)) % 8) / 8)
    channel = bank.analysis.run(x)[:, 3]
    close(channel, signal.upfirdn(design.portnoff_window(8), mixed, 1, 4)[: len(channel)])
    assert level_db(residual(bank, x), x) < -80


def test_trumpet_to_48_khz(shared):
    x, fs = soundfile.read(shared("recordings/trumpet.wav"))
    y = graphs.resampler(None, 48000, fs).run(x)
    close(y, signal.upfirdn(design.resampling_filter(160, 147), x, 160, 147, axis=0)[: len(y)])


def test_speech_against_scipy_and_pywavelets(shared):
    x, fs = soundfile.read(shared("recordings/speech.wav"))
    frames = graphs.stft("hann", 160, 512, length=400).analysis.run(x)
    reference = signal.ShortTimeFFT(signal.get_window("hann", 400), 160, fs, mfft=512, phase_shift=None)
    close(frames, reference.stft(np.pad(x, (199, 0)), p0=0, p1=len(frames)).T)
    bands = whole_output(Delay(1) >> graphs.wavelet_tree("db4", 5).analysis, x)
    for band, expected in zip(bands[::-1], pywt.wavedec(x, "db4", "zero", 5), strict=True):
        close(band[1 : len(expected) + 1], expected)


def test_scalogram_of_the_trumpet_peaks_with_its_spectrum(shared):
    x = soundfile.read(shared("recordings/trumpet.wav"))[0][:20000, 0]
    bank = graphs.morlet(8, 128, 4)
    energy = np.sum(abs(whole_output(bank.analysis, x)) ** 2, axis=0)
    frequency, power = np.fft.rfftfreq(len(x)), abs(np.fft.rfft(x)) ** 2
    gaussians = np.exp(-((5.336446 * (frequency[:, None] / bank.centers - 1)) ** 2)) / bank.centers
    expected = power @ gaussians
    close(energy / energy.max(), expected / expected.max(), 0.01)
