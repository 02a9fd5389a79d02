"""Design of the resonator filter banks."""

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
    "constant_q_poles",
    "crossover_scale",
    "fifb_gains",
    "fifb_poles",
    "fifb_response",
    "fifb_synthesis",
    "flat_poles",
    "mirror",
    "octave_centers",
    "rfb_from_polynomial",
    "rfb_gains",
    "rfb_response",
    "rfb_zeros",
    "window_weights",
]
