"""Warnings for arguments that are valid, but more likely a slip than meant."""

from __future__ import annotations

import importlib.util
import inspect
import sys
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np

from blocks.model import Array

_LIBRARY = ("flow", "graphs")
_SIMPLEST_TURNS = 1000  # the largest denominator at which a multiple of π is taken to be meant as one
_NEAR_A_FRACTION, _ROUNDING = 1e-13, 1e-9


def _warn(message: str) -> None:
    """Warn at the user's line that builds the block. The library's own calls mean what they say."""
    frame, level = inspect.currentframe(), 1
    while frame and (package := frame.f_globals.get("__name__", "").partition(".")[0]) == "blocks":
        frame, level = frame.f_back, level + 1
    if package not in _LIBRARY:
        warnings.warn(message, stacklevel=level)


def check_frequency(frequency: Array, fs: float, kind: str) -> None:
    """Warn of a frequency that looks like hertz or radians, where no sample rate is given."""
    if fs != 1 or not isinstance(frequency, np.ndarray) or frequency.dtype.kind != "f":
        return
    highest = float(np.abs(frequency).max())
    if highest <= 0.5:
        return
    half_turns = highest / np.pi
    in_radians = abs(Fraction(half_turns).limit_denominator(_SIMPLEST_TURNS) - half_turns) < _NEAR_A_FRACTION
    if in_radians or highest > 1:
        _warn(
            f"{kind} frequency {highest:g} is taken as cycles per sample, where it aliases to "
            f"{(highest + 0.5) % 1 - 0.5:.4g}; for hertz pass fs=, and for radians per sample fs=2 * np.pi"
        )


def check_not_a_ratio(given: object, rows: Array, kind: str) -> None:
    """Warn if the `rows` are the pair (b, a) that SciPy's designs of recursive filters return."""
    if not isinstance(given, tuple) or rows.dtype.kind != "f" or rows.ndim != 2 or len(rows) != 2:
        return
    b, a = rows
    mirrored = np.allclose(np.abs(b), np.abs(b[::-1]), rtol=_ROUNDING, atol=_ROUNDING * np.abs(b).max())
    if mirrored and len(a) > 1 and a[0] == 1 and 0 < abs(a[-1]) < 1:
        _warn(
            f"{kind} is given what looks like the (b, a) of a recursive filter, and takes it as two rows "
            "of its own; write IIR(b, a), or design with output='sos' and write SOS(sos)"
        )


def check_not_sections(taps: Array) -> None:
    """Warn if an FIR's `taps` are rows of second-order sections."""
    if taps.dtype.kind != "f" or taps.ndim != 2 or taps.shape[1] != 6 or not (taps[:, 3] == 1).all():
        return
    if (np.abs(taps[:, 5]) < 1).all() and (taps[:, 4] % 1).all():
        _warn(
            "FIR is given what looks like second-order sections, and takes each row as taps; write SOS(sos)"
        )


def check_not_hidden() -> None:
    """Warn if a user's own file will be imported in place of a package that belongs beside this one."""
    for name in _LIBRARY:
        spec = (
            getattr(sys.modules[name], "__spec__", None)
            if name in sys.modules
            else importlib.util.find_spec(name)
        )
        if spec and spec.origin and Path(spec.origin).parent.parent != Path(__file__).parent.parent:
            warnings.warn(
                f"{spec.origin} hides bandflow's package '{name}'; rename that file",
                stacklevel=1,
            )
