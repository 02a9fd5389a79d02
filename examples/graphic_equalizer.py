"""Graphic equalizer: an octave FFT bank with a gain on each channel."""

import numpy as np
from _audio import aligned, run

from blocks import Gain
from flow import Graph, frequency_response
from graphs import octave_fft_bank

SLIDERS_DB = {125: 6, 250: 3, 500: 0, 1000: -6, 2000: -12, 4000: 4, 8000: 0, 16000: -3}


def equalizer(fs, sliders=SLIDERS_DB):
    """The graph, its delay, and the octaves that fit. What lies beyond them follows the nearest slider."""
    bank = octave_fft_bank(1, fs, min(sliders), max(sliders))
    octaves = sorted(sliders)[: len(bank.centers) - 2]
    panel = Graph("sliders")
    for name, octave in zip(bank.analysis.outputs, [octaves[0], *octaves, octaves[-1]], strict=True):
        panel.output(name, panel.input(name) >> Gain(10 ** (sliders[octave] / 20), name=f"{name} gain"))
    return bank.through(panel), bank.delay, octaves


def graphic_equalizer(x, fs):
    """Equalize the sound, and measure the response at the center of each octave."""
    graph, delay, octaves = equalizer(fs)
    return aligned(graph, x, delay), {
        "octave, Hz": octaves,
        "slider, dB": [SLIDERS_DB[octave] for octave in octaves],
        "response, dB": 20 * np.log10(abs(frequency_response(graph, octaves, fs=fs))),
    }


if __name__ == "__main__":
    run(graphic_equalizer)
