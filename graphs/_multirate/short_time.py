"""The short-time Fourier transform as a filter bank."""

from __future__ import annotations

from typing import Any

import numpy as np

from blocks import FFT, IFFT, Delay, Fold, Framer, OverlapAdd, Pad, RealFFT, RealIFFT, Select, Window
from blocks.model import Array, sample_rate, whole
from graphs._bank import Bank
from graphs._multirate.dft import mixed
from graphs._multirate.parts import analysis_graph, flagged, synthesis_graph
from graphs.design._multirate.fidelity import of_prototypes
from graphs.design._multirate.prototypes import checked_delay
from graphs.design._multirate.windows import (
    WindowLike,
    dual_window,
    is_named,
    low_delay_dual,
    low_delay_window,
    require_coverage,
    window_values,
)

# Window, hops per window (None for a hop of one sample), and FFT size over window length.
_SETUPS: dict[str, tuple[Any, int | None, int]] = {
    "rectangular": ("boxcar", 1, 1),
    "rectangular-overlapped": ("boxcar", 2, 1),
    "triangular": ("bartlett", 2, 1),
    "hamming": ("hamming", 4, 1),
    "kaiser": (10.0, 10, 1),
    "sliding": ("hamming", None, 5),
}


def stft(
    window: WindowLike,
    hop: int,
    size: int | None = None,
    *,
    length: int | None = None,
    delay: int | None = None,
    synthesis: WindowLike | None = "dual",
    onesided: bool = True,
    baseband: bool = False,
    fs: float = 1.0,
) -> Bank:
    """Every `hop` samples, the FFT of the last M samples times `window`; then back, with delay M − 1.

    Frame m is X[m, k] = Σ_j w[j]·x[m·hop − M + 1 + j]·exp(−j2πkj/size).

    Parameters
    ----------
    window : array, str or tuple
        M values, or a name for `scipy.signal.get_window` such as "hann" or ("kaiser", 8).
    hop : int
        Input samples from one frame to the next.
    size : int
        The FFT size, by default M. Frames are zero-padded to a larger size, and folded (added
        modulo `size`, for Portnoff windows) to a smaller one.
    length : int
        M for a window given by name; by default `size`.
    delay : int, optional
        Of the round trip, from hop − 1 up. Below M − 1, the synthesis uses only the last delay + 1
        samples of each frame, and a window given by name is made asymmetric to suit.
    synthesis : "dual", "same", "ola", a window or None
        "dual" is weighted overlap-add with the window that gives gain 1, and "same" uses `window`
        again. "ola" adds whole frames unweighted, padding included, as fast convolution needs; its
        gain is Σw/hop. None gives analysis alone. A window of your own has M values, or `delay` + 1.
        If it is asymmetric and starts with zeros, the delay is that much shorter.
    onesided : bool
        Real input and bins 0 to size // 2. If False, any input and all bins in FFT order.
    baseband : bool
        Count phase from the start of the stream rather than of each frame.
    fs : float
        The sample rate, for `centers`.

    Raises
    ------
    ValueError
        If synthesis is asked for but some input samples get zero weight in every frame.

    Examples
    --------
    >>> bank = stft("hann", 4, 16, synthesis="same")
    >>> bank.delay, bank.gain, bank.exact
    (15, 1.5, True)
    >>> stft("hann", 32, 512, delay=63).exact
    True
    """
    hop = whole(hop, "hop")
    size = None if size is None else whole(size, "size")
    w = window_values(window, size if length is None and is_named(window) else length)
    length, size = len(w), size or len(w)
    delay = None if delay is None else checked_delay(delay, "the STFT", hop)
    if delay is not None and delay < length - 1:
        if length > size:
            raise ValueError(f"a delay under {length - 1} needs an FFT as long as the window; raise size")
        w = low_delay_window(window, length, hop, delay) if is_named(window) else w
    v, skipped = (None, 0) if synthesis is None else _synthesis_window(w, synthesis, hop, size, delay)
    if onesided and any(np.iscomplexobj(values) for values in (w, v) if values is not None):
        raise ValueError("a complex window has no one-sided spectrum; pass onesided=False")
    centers = (np.fft.rfftfreq(size) if onesided else np.fft.fftfreq(size)) * sample_rate(fs, "the STFT's")

    analysis, x = analysis_graph("STFT", real=onesided)
    y = x >> Framer(length, hop) >> Window(w, name="w[n]")
    if size != length:
        y = y >> (Pad(size) if size > length else Fold(size))
    y = y >> (RealFFT(size) if onesided else FFT(size))
    if baseband:
        y = mixed(y, len(centers), size, -hop, length - 1, "to baseband")
    analysis.output("channels", y)
    if v is None:
        return Bank(analysis, centers=centers, note="it was built with synthesis=None", fs=fs)

    inverse, y = synthesis_graph("STFT", len(centers), hop)
    if baseband:
        y = mixed(y, len(centers), size, hop, 1 - length, "from baseband")
    y = y >> (RealIFFT(size) if onesided else IFFT(size))
    if (end := skipped + len(v)) > size:
        y = y >> Select(np.arange(skipped, end) % size, name="unfold")
    elif len(v) < size:
        y = y[skipped:end]
    if (v != 1).any():
        y = y >> Window(v, name="v[n]")
    y, least = y >> OverlapAdd(len(v), hop), length - 1 - skipped
    wait = 0 if delay is None else delay - least
    inverse.output("y", y >> Delay(wait) if wait else y)

    fit = of_prototypes(w[::-1], v / size, size, hop, least)
    fit = fit if fit.delay is None else fit._replace(delay=least + wait)
    if length > size:
        reason = f"folding {length} samples to {size} leaves time aliasing at hop {hop}; use a smaller hop"
    elif isinstance(synthesis, str) and synthesis == "dual":
        reason = f"the window is so nearly zero between frames at hop {hop} that rounding is magnified"
    else:
        reason = f"the windows do not overlap-add to a constant at hop {hop}; synthesis='dual' does"
    note = flagged("STFT", fit, reason)
    return Bank(analysis, inverse, fit.delay, fit.gain, centers, exact=fit.exact, note=note, fs=fs)


def _synthesis_window(w: Array, given: Any, hop: int, size: int, delay: int | None) -> tuple[Array, int]:
    """The window, and the number of samples at the start of each frame that it leaves out."""
    require_coverage(w, hop)
    if hop > size:
        raise ValueError(
            f"hop {hop} is not invertible with an FFT of {size}; use a smaller hop or a larger size"
        )
    used = len(w) if delay is None else min(len(w), delay + 1)
    match given if isinstance(given, str) else None:
        case "dual" if used < len(w):
            return low_delay_dual(w, hop, used - 1), len(w) - used
        case "dual":
            return dual_window(w, hop, size), 0
        case "same" | "ola" if used < len(w):
            raise ValueError(
                f"synthesis={given!r} uses whole frames, so its delay is {len(w) - 1}; use synthesis='dual'"
            )
        case "same":
            return w.conj(), 0
        case "ola" if size < len(w):
            raise ValueError(
                "plain overlap-add cannot undo a window longer than the FFT; use synthesis='dual'"
            )
        case "ola":
            return np.ones(size), 0
    short = is_named(given) or np.shape(given) == (used,)
    v = window_values(given, used if short else len(w), "synthesis window")
    v = np.pad(v, (len(w) - len(v), 0))
    skipped = _idle_samples(v, hop) if delay is None else len(w) - used
    if v[:skipped].any():
        raise ValueError(
            f"this synthesis window needs a delay of {len(w) - 1 - np.flatnonzero(v)[0]}, not {delay}; "
            "use synthesis='dual'"
        )
    return v[skipped:], skipped


def _idle_samples(v: Array, hop: int) -> int:
    """The zeros before an asymmetric synthesis window. A symmetric one, padded or not, is kept whole."""
    used = np.flatnonzero(v)
    before, after = int(used[0]), len(v) - 1 - int(used[-1])
    if before <= after + 1:
        return 0
    # A periodic window starts with a zero of its own, which makes its length a whole number of hops.
    return before - 1 if hop > 1 and (len(v) - before + 1) % hop == 0 else before


def reference_stft(setup: str, length: int = 240, *, fs: float = 1.0) -> Bank:
    """One of six classic overlap-add set-ups (J. O. Smith, *Spectral Audio Signal Processing*).

    Parameters
    ----------
    setup : str
        "rectangular" (hop M), "rectangular-overlapped" (M/2), "triangular" (M/2), "hamming" (M/4),
        "kaiser" (symmetric, β = 10, hop M/10) or "sliding" (Hamming, hop 1, FFT size 5M).
    length : int
        M, the length of the window.
    fs : float
        The sample rate, for `centers`.
    """
    if not isinstance(setup, str) or setup not in _SETUPS:
        raise ValueError(f"there is no set-up {setup!r}; choose from {', '.join(_SETUPS)}")
    window, overlap, padding = _SETUPS[setup]
    length = whole(length, "length")
    if overlap and length % overlap:
        raise ValueError(
            f"the {setup} set-up hops by length/{overlap}, so length must be a multiple of {overlap}"
        )
    window = np.kaiser(length, window) if setup == "kaiser" else window
    return stft(
        window, length // (overlap or length), padding * length, length=length, synthesis="ola", fs=fs
    )
