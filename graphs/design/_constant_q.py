"""The filters of the constant-Q transform. Frequencies are in cycles per sample of each filter's own rate."""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Array

_BETA = 6.0  # of the Kaiser window on each band edge, which leaves side lobes under −60 dB
SLOPE = math.hypot(1, _BETA / math.pi) / 2
"""How far a band reaches beyond each of its edges, in bandwidths: half the window's main lobe."""

_HALF_BAND_DB = 90.0  # the stop band of the filters between octaves, whose errors add up
_NEIGHBORS = 4  # samples of a channel on either side, from which a point between two is interpolated
_NOISE_FLOOR = 1e-8  # of a channel's power; assuming this much noise keeps an interpolator's taps small


def _step(edge: float, width: float, times: Array) -> Array:
    """Return the taps at these times of a response that steps down by 1 at `edge`.

    Elsewhere the response rises with a constant slope, which cancels in the difference of two steps.
    The window reaches 1/(width·edge) samples to either side, for a relative bandwidth `width`.
    """
    place = times * width * edge
    window = np.i0(_BETA * np.sqrt(np.maximum(1 - place**2, 0))) / np.i0(_BETA) * (abs(place) <= 1)
    ideal = np.exp(2j * np.pi * edge * times) / (2j * np.pi * np.where(times, times, 1))
    return np.asarray(np.where(times, window * ideal, edge))


def _times(lowest_edge: float, width: float) -> Array:
    half = math.floor(1 / (width * lowest_edge))
    return np.arange(-half, half + 1)


def band_filters(edges: Array, width: float) -> Array:
    """Return a row of complex taps, centered, for the band between each two `edges`.

    Each is the difference of the steps at its edges, so bands side by side add up to one flat band.
    Twice the real part of a row is the real band-pass.
    """
    times = _times(edges[0], width)
    return np.diff([_step(edge, width, times) for edge in edges], axis=0)


def filter_below(edge: float, width: float) -> Array:
    """Return the real low-pass that completes the bands above `edge`."""
    return np.asarray(2 * _step(edge, width, _times(edge, width)).real)


def interpolator(taps: Array, hop: int) -> Array:
    """Return the centered filter that best restores the output of `taps` after ↓hop and ↑hop.

    It is the Wiener filter for white input, from the nearest few samples of the channel.
    """
    from scipy import signal

    if hop == 1:
        return np.ones(1)
    reach, middle = _NEIGHBORS * hop, len(taps) - 1 + 2 * _NEIGHBORS * hop
    correlation = np.pad(signal.correlate(taps, taps), 2 * reach)
    # Each column has the distances from one phase of the output back to the samples that it is made of.
    lags = np.arange(-reach, reach).reshape(-1, hop)
    between = correlation[middle + np.subtract.outer(lags[:, 0], lags[:, 0])]
    between += _NOISE_FLOOR * correlation[middle] * np.eye(len(lags))
    return np.asarray(np.linalg.solve(between, correlation[middle + lags]).ravel())


def half_band(passband: float) -> Array:
    """Return a half-band low-pass that keeps what lies below `passband` clean through ↓2."""
    from scipy import signal

    length, beta = signal.kaiserord(_HALF_BAND_DB, 1 - 4 * passband)
    times = np.arange(-(length // 2 | 1), (length // 2 | 1) + 1)
    ideal = np.where(times % 2, np.sinc(times / 2), times == 0) / 2
    return np.asarray(ideal * np.kaiser(len(times), beta))
