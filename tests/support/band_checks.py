"""What a bank does to noise in a band, measured by running it."""

import re

import numpy as np


def band_noise(low, high, fs, count):
    """One period of real noise with nothing outside the band."""
    f = np.fft.rfftfreq(count, 1 / fs)
    white = np.fft.rfft(np.random.default_rng(0).normal(size=count))
    return np.fft.irfft(white * ((f >= low) & (f <= high)), count)


def band_error_db(bank, low, high, count=1 << 14):
    """The rms error over the rms input, once the bank has settled."""
    x = np.tile(band_noise(low, high, bank.fs, count), 2)
    y = bank.round_trip.run(x)[count : 2 * count]
    return 20 * np.log10(np.std(y - np.roll(x, bank.delay)[count:]) / np.std(x))


def channels_of(bank, x):
    outputs = bank.analysis.run(x)
    return outputs if isinstance(outputs, tuple) else (outputs,)


def noise_gain_db(bank, count=1 << 15):
    """The output's power when each channel is noise as strong as white input of power 1 makes it."""
    rng, noises = np.random.default_rng(1), []
    for y in channels_of(bank, rng.normal(size=count)):
        noise = rng.normal(size=y.shape) + (1j * rng.normal(size=y.shape) if np.iscomplexobj(y) else 0)
        noises.append(noise * y.std(axis=0) / noise.std(axis=0))
    return 20 * np.log10(np.std(bank.synthesis.run(*noises)))


def stated(bank):
    """The noise gain and the error that the bank's note gives."""
    noise, error = re.search(r"noise gain of (\S+) dB.*error (?:of )?(\S+) dB", bank.note).groups()
    return float(noise), float(error)
