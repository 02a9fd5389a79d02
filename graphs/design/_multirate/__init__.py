"""Filter and window design for the multirate banks."""

from graphs.design._multirate.halfband import cqf_filter, halfband_allpass, qmf_filter, spectral_factor
from graphs.design._multirate.lowpass import portnoff_window, resampling_filter
from graphs.design._multirate.polyphase import (
    alias_matrix,
    is_paraunitary,
    is_pseudocirculant,
    polyphase_matrix,
)
from graphs.design._multirate.wavelets import (
    biorthogonal_pair,
    daubechies,
    morlet_filter,
    tree_filters,
    wavelet_filters,
)
from graphs.design._multirate.windows import WindowFigures, dual_window, window_figures

__all__ = [
    "WindowFigures",
    "alias_matrix",
    "biorthogonal_pair",
    "cqf_filter",
    "daubechies",
    "dual_window",
    "halfband_allpass",
    "is_paraunitary",
    "is_pseudocirculant",
    "morlet_filter",
    "polyphase_matrix",
    "portnoff_window",
    "qmf_filter",
    "resampling_filter",
    "spectral_factor",
    "tree_filters",
    "wavelet_filters",
    "window_figures",
]
