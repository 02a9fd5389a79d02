"""Designs for cosine-modulated, MPEG and non-uniform FFT banks."""

from graphs.design._modulated.cosine import (
    cosine_bank_error,
    elt_window,
    kbd_window,
    pqmf_prototype,
    sine_window,
)
from graphs.design._modulated.mpeg import mpeg1_prototype
from graphs.design._modulated.partition import bands_from_edges, fft_bands, fractional_octave_edges
from graphs.design._modulated.window_method import fft_bank_filters

__all__ = [
    "bands_from_edges",
    "cosine_bank_error",
    "elt_window",
    "fft_bands",
    "fft_bank_filters",
    "fractional_octave_edges",
    "kbd_window",
    "mpeg1_prototype",
    "pqmf_prototype",
    "sine_window",
]
