"""Input and output for the examples: a file if one is named, otherwise a made-up voice."""

import argparse

import numpy as np
import soundfile
from scipy import signal


def voice(fs=16000, seconds=3.0):
    """Something like speech: a gliding pulse train through changing formants, with bursts of hiss."""
    rng = np.random.default_rng(0)
    vowels = [(730, 1090, 2440), (270, 2290, 3010), (300, 870, 2240), (530, 1840, 2480)]
    length = fs // 4
    syllables = []
    for k in range(round(4 * seconds)):
        pitch = np.linspace(*rng.uniform(110, 170, 2), length)
        sound = np.diff(np.floor(np.cumsum(pitch) / fs), prepend=0)
        for formant in vowels[k % 4]:
            pole = np.exp((-np.pi * 90 + 2j * np.pi * formant) / fs)
            sound = signal.lfilter([1], np.poly([pole, pole.conjugate()]).real, sound)
        if k % 5 == 4:
            sound = np.diff(rng.standard_normal(length + 1))
        loudness = 0.1 if k % 5 == 4 else rng.uniform(0.3, 0.8)
        syllables.append(loudness * sound / abs(sound).max() * signal.windows.tukey(length, 0.6))
    return np.concatenate(syllables), fs


def run(example):
    """Call `example(x, fs)`, which returns audio and figures, as the command line asks."""
    parser = argparse.ArgumentParser(description=example.__doc__)
    parser.add_argument("audio", nargs="?", help="a sound file; several channels are mixed to one")
    parser.add_argument("-o", "--output", help="where to write the result")
    arguments = parser.parse_args()
    try:
        x, fs = voice() if arguments.audio is None else read(arguments.audio)
        y, figures = example(x, fs)
        for name, value in figures.items():
            print(f"{name}: {np.round(value, 2).tolist()}")
        if arguments.output:
            soundfile.write(arguments.output, y / max(abs(y).max(), 1), fs)
    except (soundfile.SoundFileError, ValueError) as error:
        parser.error(str(error))


def read(path):
    """The file as one channel, and its sample rate."""
    x, fs = soundfile.read(path, always_2d=True)
    if len(x) < fs // 4 or not x.any():
        raise ValueError(f"{path} must hold at least a quarter of a second of sound")
    return x.mean(axis=1), fs


def aligned(graph, x, delay):
    """The graph's output for `x`, with its delay taken out."""
    return graph.run(np.pad(x, (0, delay)))[delay : delay + len(x)]


def snr_db(x, y):
    """How far the difference between `x` and `y` lies below `x`."""
    return 10 * np.log10(np.sum(x**2) / np.sum((y - x) ** 2))
