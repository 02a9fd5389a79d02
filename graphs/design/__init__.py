"""The design mathematics behind the banks."""

from graphs.design._auditory import auditory_centers
from graphs.design._modulated.cosine import elt_window, kbd_window, pqmf_prototype, sine_window
from graphs.design._modulated.mpeg import mpeg1_prototype
from graphs.design._modulated.partition import bands_from_edges, fft_bands, fractional_octave_edges
from graphs.design._modulated.window_method import fft_bank_filters
from graphs.design._multirate.factors import linear_phase_splits, spectral_factor
from graphs.design._multirate.halfband import cqf_filter, halfband_allpass, qmf_filter
from graphs.design._multirate.lowpass import portnoff_window, resampling_filter
from graphs.design._multirate.products import halfband
from graphs.design._multirate.wavelets import (
    biorthogonal_pair,
    daubechies,
    morlet_filter,
    tree_filters,
    wavelet_filters,
)
from graphs.design._multirate.windows import dual_window, folded_db
from graphs.design._resonators.allpass import allpass_gains, allpass_imaging
from graphs.design._resonators.centers import mirror, octave_centers
from graphs.design._resonators.flat import flat_poles
from graphs.design._resonators.interpolation import constant_q_poles, fifb_gains, fifb_poles, fifb_response
from graphs.design._resonators.lossless import (
    crossover_scale,
    rfb_from_polynomial,
    rfb_gains,
    rfb_response,
    rfb_zeros,
)
from graphs.design._resonators.reconstruction import FIFBSynthesis, fifb_synthesis
from graphs.design._resonators.windows import WindowDesign, window_weights

__all__ = [
    "FIFBSynthesis",
    "WindowDesign",
    "allpass_gains",
    "allpass_imaging",
    "auditory_centers",
    "bands_from_edges",
    "biorthogonal_pair",
    "constant_q_poles",
    "cqf_filter",
    "crossover_scale",
    "daubechies",
    "dual_window",
    "elt_window",
    "fft_bands",
    "fft_bank_filters",
    "fifb_gains",
    "fifb_poles",
    "fifb_response",
    "fifb_synthesis",
    "flat_poles",
    "folded_db",
    "fractional_octave_edges",
    "halfband",
    "halfband_allpass",
    "kbd_window",
    "linear_phase_splits",
    "mirror",
    "morlet_filter",
    "mpeg1_prototype",
    "octave_centers",
    "portnoff_window",
    "pqmf_prototype",
    "qmf_filter",
    "resampling_filter",
    "rfb_from_polynomial",
    "rfb_gains",
    "rfb_response",
    "rfb_zeros",
    "sine_window",
    "spectral_factor",
    "tree_filters",
    "wavelet_filters",
    "window_weights",
]
