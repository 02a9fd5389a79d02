"""Ready-made filter banks, wired from public blocks."""

# isort: off
import flow as _flow  # noqa: F401 (it says so if a user's blocks.py hides the package)

# isort: on
from graphs import design
from graphs._auditory.gammatone import gammatone
from graphs._bank import Bank
from graphs._derive.synthesis import derive_synthesis
from graphs._modulated.advanced_audio import aac
from graphs._modulated.cosine import elt, mdct, pqmf
from graphs._modulated.fft_filters import fft_bank, octave_fft_bank
from graphs._modulated.fft_groups import bin_group_bank, bin_sum_bank, half_bin_bank
from graphs._modulated.mpeg import layer3, mpeg1
from graphs._modulated.switching import BlockType, transient_detector
from graphs._multirate.comb import cic
from graphs._multirate.continuous import morlet
from graphs._multirate.dft import channelizer, running_sum_bank, sliding_dft
from graphs._multirate.n_band import (
    filter_bank,
    householder_lattice,
    polyphase_bank,
    rotation_lattice,
    serializer,
)
from graphs._multirate.rate_change import polyphase_decimator, polyphase_interpolator, resampler
from graphs._multirate.short_time import reference_stft, stft
from graphs._multirate.trees import wavelet_packets, wavelet_tree
from graphs._multirate.two_band import (
    amplitude_complementary,
    biorthogonal,
    cqf,
    haar,
    iir_qmf,
    qmf,
    two_channel,
)
from graphs._music.constant_q import constant_q
from graphs._music.crossover import crossover
from graphs._music.mel import mel_spectrogram
from graphs._octaves.bank import OctaveBank, iec_octave_bank
from graphs._octaves.grading import OctaveGrade, check_octave_bands
from graphs._resonators.interpolation import dft_fifb, fifb
from graphs._resonators.layout import ResonatorBank
from graphs._resonators.lossless import rfb
from graphs._resonators.synthesis import allpass_fifb, pr_fifb
from graphs._resonators.windowed import octave_analyzer, windowed_rfb

__all__ = [
    "Bank",
    "BlockType",
    "OctaveBank",
    "OctaveGrade",
    "ResonatorBank",
    "aac",
    "allpass_fifb",
    "amplitude_complementary",
    "bin_group_bank",
    "bin_sum_bank",
    "biorthogonal",
    "channelizer",
    "check_octave_bands",
    "cic",
    "constant_q",
    "cqf",
    "crossover",
    "derive_synthesis",
    "design",
    "dft_fifb",
    "elt",
    "fft_bank",
    "fifb",
    "filter_bank",
    "gammatone",
    "haar",
    "half_bin_bank",
    "householder_lattice",
    "iec_octave_bank",
    "iir_qmf",
    "layer3",
    "mdct",
    "mel_spectrogram",
    "morlet",
    "mpeg1",
    "octave_analyzer",
    "octave_fft_bank",
    "polyphase_bank",
    "polyphase_decimator",
    "polyphase_interpolator",
    "pqmf",
    "pr_fifb",
    "qmf",
    "reference_stft",
    "resampler",
    "rfb",
    "rotation_lattice",
    "running_sum_bank",
    "serializer",
    "sliding_dft",
    "stft",
    "transient_detector",
    "two_channel",
    "wavelet_packets",
    "wavelet_tree",
    "windowed_rfb",
]
