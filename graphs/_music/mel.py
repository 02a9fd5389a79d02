"""The mel spectrogram."""

from __future__ import annotations

import warnings

import numpy as np

from blocks import Formula, Matrix
from blocks.model import Array, sample_rate, whole
from flow import Graph
from graphs._multirate.short_time import stft
from graphs.design._auditory import auditory_centers
from graphs.design._multirate.lowpass import number
from graphs.design._multirate.windows import WindowLike

_SCALES = {"slaney": "slaney", "htk": "mel", "mel": "mel"}  # what `auditory_centers` calls each
_MOST_WEIGHTS = 1 << 25


def mel_spectrogram(
    fs: float,
    size: int,
    hop: int,
    bands: int,
    low: float = 0,
    high: float | None = None,
    *,
    scale: str = "slaney",
    window: WindowLike = "hann",
    normalize: bool = True,
) -> Graph:
    """The power in triangular bands on the mel scale, as `librosa.feature.melspectrogram` defines it.

    Frame m is Σ_k W[b, k]·|X[m, k]|², where X is the `stft` of the `size` samples up to m·hop. Band b
    rises from point b to point b + 1 and falls to point b + 2, of `bands` + 2 points that are evenly
    spaced on the scale. For librosa's centered frames, run it with ``delay=(size - 1) // 2``.

    Parameters
    ----------
    fs : float
        The sample rate, in hertz.
    size, hop : int
        The length of a frame and of its FFT, and the samples from one frame to the next.
    bands : int
        The lanes of the output.
    low, high : float
        The first and the last point, in hertz. By default `high` is fs/2.
    scale : {"slaney", "htk"}
        Linear up to 1 kHz and logarithmic above, or 2595·log₁₀(1 + f/700), which is also called "mel".
    window : array, str or tuple
        As for `stft`.
    normalize : bool
        Give each triangle an area of 1, in hertz. Otherwise each has a height of 1.

    Examples
    --------
    >>> mel_spectrogram(16000, 400, 160, 40).run(np.ones(1600)).shape
    (10, 40)
    """
    fs, size = sample_rate(fs, "the mel spectrogram's"), whole(size, "size", 2)
    bands = whole(bands, "bands", 1, _MOST_WEIGHTS // (size // 2 + 1))
    if not isinstance(scale, str) or scale not in _SCALES:
        raise ValueError(f"scale must be 'slaney' or 'htk', not {scale!r}")
    high = fs / 2 if high is None else number(high, "high, which is in hertz and at most fs/2,", 0, fs / 2)
    points = auditory_centers(_SCALES[scale], low, high, bands + 2)
    weights = _triangles(points, np.fft.rfftfreq(size, 1 / fs))
    if normalize:
        weights *= 2 / (points[2:] - points[:-2])[:, None]
    if empty := np.count_nonzero(~weights.any(axis=1)):
        warnings.warn(
            f"{empty} of the {bands} mel bands lie between two bins, and stay empty; "
            "raise size, or ask for fewer bands",
            stacklevel=2,
        )
    graph = Graph("mel spectrogram")
    spectrum = graph.input("x", real=True) >> stft(window, hop, size, synthesis=None).analysis
    power = spectrum >> Formula("real(x) ** 2 + imag(x) ** 2", name="|·|²")
    graph.output("power", power >> Matrix(weights, name="mel"))
    return graph


def _triangles(points: Array, frequencies: Array) -> Array:
    """Return a row for each point but the first and last, which is 1 there and 0 at the points beside it."""
    return np.array([np.interp(frequencies, points[k : k + 3], [0, 1, 0]) for k in range(len(points) - 2)])
