"""Plots of what a block, graph or bank does. Each takes `ax=` and `fs=` and returns the axes."""

from flow.plot._distortion import distortion
from flow.plot._impulse import impulse_response
from flow.plot._responses import group_delay, responses
from flow.plot._roots import poles_zeros
from flow.plot._spectra import spectra
from flow.plot._time_frequency import time_frequency
from flow.plot._wavelet import wavelet

__all__ = [
    "distortion",
    "group_delay",
    "impulse_response",
    "poles_zeros",
    "responses",
    "spectra",
    "time_frequency",
    "wavelet",
]
