"""Spectral gate: each bin is turned down while it is near its own noise floor."""

import numpy as np
from _audio import run, snr_db

from blocks import FIR, Framer
from flow import Graph
from graphs import stft


def gate(size=512, hop=128, memory=100, margin=3):
    """The round trip. The floor of a bin is its median power over the last `memory` frames."""
    stage = Graph("gate")
    spectrum = stage.input("spectrum")
    power = abs(spectrum) ** 2
    floor = np.median(power >> Framer(memory, 1), axis=-1)
    smooth = power >> FIR([0.5, 0.3, 0.2])
    stage.output("y", spectrum * np.clip(1 - margin * floor / (smooth + 1e-20), 0.1, 1))
    return stft("hann", hop, size).through(stage)


def spectral_gate(x, fs):
    """Add white noise 5 dB below the sound, and take it out again."""
    noisy = x + np.random.default_rng(0).standard_normal(len(x)) * np.std(x) * 10 ** (-5 / 20)
    y = gate().run(noisy, align=True)
    return y, {"SNR before, dB": snr_db(x, noisy), "SNR after, dB": snr_db(x, y)}


if __name__ == "__main__":
    run(spectral_gate)
