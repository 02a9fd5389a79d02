"""Subband echo canceller: in each bin of an STFT, a short NLMS filter learns the room."""

import numpy as np
from _audio import run, snr_db
from scipy import signal

from blocks import Delay, Framer
from flow import Graph
from graphs import stft


def canceller(size=256, hop=64, taps=20, step=0.5):
    """From the loudspeaker's signal and the microphone's to what is left of the latter, and its delay."""
    bank, graph = stft("hann", hop, size), Graph("echo canceller")
    past = graph.input("loudspeaker") >> bank.analysis >> Framer(taps, 1)  # one frame for each bin
    heard = graph.input("microphone") >> bank.analysis
    updated = graph.feedback()
    weights = updated >> Delay(1)
    error = heard - np.sum(weights * past, axis=-1)
    power = 1e-3 + np.sum(abs(past) ** 2, axis=-1)
    updated.close(weights + step * error / power * np.conj(past))
    graph.output("error", error >> bank.synthesis)
    return graph, bank.delay


def echo_canceller(x, fs, length=800):
    """Play the sound in a room whose echo dies away over `length` samples, and cancel that echo."""
    room = np.random.default_rng(0).standard_normal(length) * np.logspace(0, -3, length)
    echo = signal.oaconvolve(x, np.pad(room, (200, 0)) / np.linalg.norm(room))[: len(x)]
    graph, delay = canceller()
    left = graph.run(np.pad(x, (0, delay)), np.pad(echo, (0, delay)))[delay : delay + len(x)]
    last = slice(2 * len(x) // 3, -delay)
    return left, {"echo removed in the last third, dB": snr_db(echo[last], echo[last] - left[last])}


if __name__ == "__main__":
    run(echo_canceller)
