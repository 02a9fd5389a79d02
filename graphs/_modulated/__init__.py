"""Cosine-modulated, MPEG and non-uniform FFT banks."""

from graphs._modulated.advanced_audio import aac
from graphs._modulated.cosine import elt, mdct, pqmf
from graphs._modulated.fft_filters import fft_bank, octave_fft_bank
from graphs._modulated.fft_groups import bin_group_bank, bin_sum_bank, half_bin_bank
from graphs._modulated.mpeg import layer3, mpeg1
from graphs._modulated.switching import BlockType, transient_detector

__all__ = [
    "BlockType",
    "aac",
    "bin_group_bank",
    "bin_sum_bank",
    "elt",
    "fft_bank",
    "half_bin_bank",
    "layer3",
    "mdct",
    "mpeg1",
    "octave_fft_bank",
    "pqmf",
    "transient_detector",
]
