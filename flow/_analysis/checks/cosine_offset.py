"""Recognize a cosine-modulated bank whose cosines are not centered on its prototype.

Channel k should be p[n]·cos(ω_k·(n − c) ± π/4), with ω_k = (k + ½)·π/M and c the center of p. It is
easy to count the taps wrongly by one, which moves c by half a sample.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array

_FAULT = "half a sample off its prototype's center; for a prototype of N taps, center them on (N − 1)/2"
_PHASE_ERROR = 0.2  # allowed in four times each channel's phase, in radians
_UNEXPLAINED = 0.1  # the share of the error's energy that may lie outside the pattern of echoes
_HALF_A_SAMPLE = (0.5, 1.2)  # the range of echo times spacing; it is 1 for an ideal prototype


def offset_in_filters(taps: Array) -> str | None:
    """A sentence that names the fault, if the rows of `taps` are such a bank's filters."""
    if np.iscomplexobj(taps) or not taps.any(axis=1).all():
        return None
    time, omega = np.arange(taps.shape[1]), (np.arange(len(taps)) + 0.5) * np.pi / len(taps)
    turned = taps * np.exp(-1j * omega[:, None] * time)
    gains = turned.sum(axis=1)
    if not gains.all():
        return None
    center = np.round(2 * np.median((turned @ time / gains).real)) / 2  # the group delay in the pass bands
    at_centers = gains * np.exp(1j * omega * center)
    for offset in 0.5, -0.5:
        # The fourth power of a phase of ±π/4, or of any odd multiple of it, is −1.
        if (np.abs(np.angle(-((at_centers * np.exp(1j * omega * offset)) ** 4))) < _PHASE_ERROR).all():
            return f"the cosines of its {len(taps)} channels are {_FAULT}"
    return None


def offset_in_round_trip(response: Array) -> str | None:
    """A sentence that names the fault, if it explains a round trip's alias-free impulse `response`.

    That response is p∗p at every 2M samples, which should be its zero crossings. The fault takes it one
    sample to the side, where the slope gives echoes that have opposite signs before and after the peak.
    """
    peak = int(np.abs(response).argmax())
    if not response[peak]:
        return None
    reach = max(peak, len(response) - 1 - peak)
    centered = np.pad(response / response[peak], (reach - peak, reach + peak + 1 - len(response)))
    before, after = centered[:reach][::-1], centered[reach + 1 :]
    odd = np.abs(after - before) / 2
    if not odd.any():
        return None
    spacing = int(odd.argmax()) + 1
    explained = 2 * np.sum(odd[spacing - 1 :: spacing] ** 2) / np.sum(np.abs([before, after]) ** 2)
    low, high = _HALF_A_SAMPLE
    if spacing % 2 or spacing < 4 or explained < 1 - _UNEXPLAINED or not low < odd.max() * spacing < high:
        return None
    return (
        f"echoes of opposite sign come {spacing} samples before and after the signal, as in a bank of "
        f"{spacing // 2} channels whose cosines are {_FAULT}"
    )
