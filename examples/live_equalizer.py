"""A five-band equalizer whose controls move while it plays: python examples/live_equalizer.py [FILE]"""

import sys

import numpy as np

from blocks import Chain, StateVariable
from flow import Graph, io, live

BANDS = {  # the kind of each, and its frequency in Hz
    "bass": ("lowshelf", 120),
    "low": ("peak", 400),
    "middle": ("peak", 1000),
    "high": ("peak", 2200),
    "treble": ("highshelf", 3600),
}


def equalizer(fs: float) -> Graph:
    """Sections in series. Each passes the sound on unchanged while its gain is 0 dB."""
    return Graph.of(Chain([StateVariable(kind, f, fs=fs, name=name) for name, (kind, f) in BANDS.items()]))


def main(path: str | None = None, seconds: float = 8) -> None:
    if path:
        with io.open_recording(path) as recording:
            fs, sound = float(recording.layout.rate or 48000), recording.read()
    else:
        fs = live.device(side="output").fs
        sound = 0.03 * np.random.default_rng(0).standard_normal(int(seconds * fs))
    sound = sound.reshape(len(sound), -1)
    stream = equalizer(fs).compile(np.float32, channels=sound.shape[1], tunable=list(BANDS))
    with live.Session(stream, sound, fs=fs) as session:
        step = 0
        while session.wait(0.4):  # bring up one band after another, and sweep them all an octave each round
            decibels = np.where(np.arange(len(BANDS)) == step % len(BANDS), 0, -18)
            octave = 0.5 if step // len(BANDS) % 2 else 1
            for (name, (_, frequency)), gain in zip(BANDS.items(), decibels, strict=True):
                stream.retune(name, gain=gain, frequency=octave * frequency, ramp=int(0.3 * fs))
            print("sliders, dB:", decibels)
            step += 1
    print(f"latency {1000 * session.latency:.1f} ms, {session.dropouts} dropout(s)")


if __name__ == "__main__":
    main(*sys.argv[1:2])
