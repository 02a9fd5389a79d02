"""Banks of resonators at arbitrary frequencies, inside one feedback loop."""

from graphs._resonators.interpolation import fifb, sliding_dft
from graphs._resonators.layout import ResonatorBank
from graphs._resonators.lossless import rfb
from graphs._resonators.synthesis import allpass_fifb, pr_fifb
from graphs._resonators.windowed import octave_analyzer, windowed_rfb

__all__ = [
    "ResonatorBank",
    "allpass_fifb",
    "fifb",
    "octave_analyzer",
    "pr_fifb",
    "rfb",
    "sliding_dft",
    "windowed_rfb",
]
