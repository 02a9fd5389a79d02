"""The blocks that signal-flow graphs are wired from."""

from blocks._arithmetic import (
    Conjugate,
    Gain,
    Imaginary,
    LaneSum,
    Magnitude,
    Matrix,
    Multiplier,
    Real,
    Summer,
    WindowingCombiner,
)
from blocks._block import Block, Chain
from blocks._custom import Custom
from blocks._filters import FIR, IIR, SOS, LosslessResonator, PolynomialMatrix, PolyphaseBranch, Resonator
from blocks._formula import Formula
from blocks._frames import CommutatorIn, CommutatorOut, Framer, OverlapAdd, Window
from blocks._lanes import Fold, Join, Pad, Select, Split
from blocks._lookup import Lookup
from blocks._oscillators import Mixer, Oscillator
from blocks._quantizer import Quantizer
from blocks._resampler import Resampler
from blocks._slips import check_not_hidden as _check_not_hidden
from blocks._state_variable import StateVariable
from blocks._statistics import LaneStatistic
from blocks._time import Decimator, Delay, Interpolator, VariableDelay
from blocks._transforms import DCT4, FFT, IFFT, RealFFT, RealIFFT
from blocks.model._registry import register

__all__ = [
    "DCT4",
    "FFT",
    "FIR",
    "IFFT",
    "IIR",
    "SOS",
    "Block",
    "Chain",
    "CommutatorIn",
    "CommutatorOut",
    "Conjugate",
    "Custom",
    "Decimator",
    "Delay",
    "Fold",
    "Formula",
    "Framer",
    "Gain",
    "Imaginary",
    "Interpolator",
    "Join",
    "LaneStatistic",
    "LaneSum",
    "Lookup",
    "LosslessResonator",
    "Magnitude",
    "Matrix",
    "Mixer",
    "Multiplier",
    "Oscillator",
    "OverlapAdd",
    "Pad",
    "PolynomialMatrix",
    "PolyphaseBranch",
    "Quantizer",
    "Real",
    "RealFFT",
    "RealIFFT",
    "Resampler",
    "Resonator",
    "Select",
    "Split",
    "StateVariable",
    "Summer",
    "VariableDelay",
    "Window",
    "WindowingCombiner",
    "register",
]

_check_not_hidden()
