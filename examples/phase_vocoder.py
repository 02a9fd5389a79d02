"""Phase vocoder: half as long again at the same pitch, in single precision."""

import numpy as np
from _audio import run
from scipy import signal

from blocks import Delay, Framer, OverlapAdd, Pad, RealFFT, RealIFFT, Window
from flow import Graph


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def stretcher(size=1536, hop_in=128, hop_out=192):
    """Frames are taken every `hop_in` samples and laid down every `hop_out`, with their phases continued.

    With this window, `size` must be seven or more times `hop_out` for the frames to add up evenly.
    """
    window, cycles = signal.get_window("blackmanharris", size), np.arange(size // 2 + 1) / size
    graph = Graph("phase vocoder")
    spectrum = graph.input("x") >> Framer(size, hop_in) >> Window(window) >> RealFFT(size)
    # Each bin's own turn is wrapped here, in double precision, so that no signal holds a large angle.
    turn_in, turn_out = (wrapped(2 * np.pi * cycles * hop) for hop in (hop_in, hop_out))
    angle = np.angle(spectrum)
    deviation = wrapped(angle - (angle >> Delay(1)) - turn_in)
    # Only the extra phase is accumulated, and as a phasor, so it never outgrows its digits.
    back = graph.feedback()
    step = deviation * (hop_out / hop_in - 1) + (turn_out - turn_in)
    pulls = (abs(spectrum) ** 2 * (back >> Delay(1, initial=1)) * np.exp(1j * step)) >> Pad(
        len(cycles) + 2, 1
    )
    # Each bin follows its louder neighbors, which keeps the bins of one partial in step.
    back.close(np.exp(1j * np.angle(pulls[:-2] + pulls[1:-1] + pulls[2:])))
    frames = (spectrum * back) >> RealIFFT(size)
    graph.output("y", frames >> Window(window * hop_out / np.sum(window**2)) >> OverlapAdd(size, hop_out))
    return graph


def phase_vocoder(x, fs):
    """Stretch the sound, and measure how pure a tone is after two minutes."""
    graph = stretcher()
    y = graph.run(x.astype(np.float32))
    frequency = 440.3 / fs
    tone = np.sin(2 * np.pi * frequency * np.arange(120 * fs)).astype(np.float32)
    last_second = graph.run(tone)[-fs:]
    angles = 2 * np.pi * frequency * np.arange(fs)
    _, (rest,), *_ = np.linalg.lstsq(np.c_[np.sin(angles), np.cos(angles)], last_second)
    return y, {
        "length, out over in": len(y) / len(x),
        "all but the tone, dB": 10 * np.log10(rest / np.sum(last_second**2)),
    }


if __name__ == "__main__":
    run(phase_vocoder)
