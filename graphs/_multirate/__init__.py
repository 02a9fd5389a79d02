"""Rate changers, two-channel and N-channel banks, DFT banks and wavelets."""

from graphs._multirate.continuous import morlet
from graphs._multirate.dft import channelizer, running_sum_bank, sliding_fft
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

__all__ = [
    "amplitude_complementary",
    "biorthogonal",
    "channelizer",
    "cqf",
    "filter_bank",
    "haar",
    "householder_lattice",
    "iir_qmf",
    "morlet",
    "polyphase_bank",
    "polyphase_decimator",
    "polyphase_interpolator",
    "qmf",
    "reference_stft",
    "resampler",
    "rotation_lattice",
    "running_sum_bank",
    "serializer",
    "sliding_fft",
    "stft",
    "two_channel",
    "wavelet_packets",
    "wavelet_tree",
]
