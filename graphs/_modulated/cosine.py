"""Cosine-modulated banks: pseudo-QMF, MDCT and extended lapped transforms."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from blocks import (
    DCT4,
    FIR,
    Block,
    Chain,
    CommutatorIn,
    CommutatorOut,
    Fold,
    Framer,
    Gain,
    Matrix,
    OverlapAdd,
    Select,
    Window,
)
from blocks.model import Array, coefficients, sample_rate, whole
from flow import Graph
from graphs._bank import Bank
from graphs._common import flag
from graphs._modulated.wiring import series
from graphs.design._modulated.cosine import (
    cosine_bank_error,
    elt_window,
    kbd_window,
    pqmf_prototype,
    sine_window,
)
from graphs.design._multirate.fidelity import of_prototypes
from graphs.design._multirate.prototypes import Request, checked_delay, described, designed_pair

_EXACT_DB = -200.0
_POOR_DB = -30.0
_BETA = 9.0  # of the default prototype's Kaiser window
_LARGEST_MATRIX = 1024


def pqmf(
    channels: int,
    prototype: ArrayLike | None = None,
    *,
    taps: int | None = None,
    beta: float = _BETA,
    cutoff: float | None = None,
    attenuation: float | None = None,
    error: float | None = None,
    delay: int | None = None,
    fs: float = 1.0,
) -> Bank:
    """The pseudo-QMF bank: N real channels, critically sampled, in polyphase form.

    h_k[n] = √2·p[n]·cos((π/N)(k + ½)(n − D/2) + (−1)^k·π/4), and f_k is the same with −π/4.
    The gain is 1 and the delay D. Aliasing cancels between neighbors only, so the round trip
    is close (−62 dB by default) but not exact. A prototype worse than −30 dB draws a warning.

    Given `attenuation`, `error` or `delay`, and no `prototype`, one is designed to meet them.

    Parameters
    ----------
    channels : int
        N, the number of channels.
    prototype : array, optional
        A low-pass p of any length M, symmetric unless `delay` is given. It is scaled for gain 1.
    taps : int, optional
        M, when there is no `prototype`; 16N by default.
    beta, cutoff
        Of the default prototype, as for `design.pqmf_prototype`.
    attenuation : float, optional
        The prototype is this many dB below its dc gain from 1/(2N) cycles per sample up, and the
        round trip has the least error that was found. By default it is −`error`.
    error : float, optional
        The largest error of the round trip, in dB, such as −80. Without `taps`, the prototype is
        the shortest that reaches it.
    delay : int, optional
        D, in input samples. By default it is M − 1, and the prototype is symmetric.
    fs : float
        The sample rate, for `cutoff` and `centers`.

    Raises
    ------
    ValueError
        If the specification cannot be met. The message says what to relax.

    Examples
    --------
    >>> pqmf(8, taps=64, attenuation=40, delay=31).delay
    31
    >>> bank = pqmf(4)
    >>> bank.delay, bank.centers.tolist()
    (63, [0.0625, 0.1875, 0.3125, 0.4375])
    """
    channels, fs = whole(channels, "pqmf channels", 2, _LARGEST_MATRIX), sample_rate(fs, "pqmf")
    request = Request(
        bank="pqmf",
        channels=2 * channels,
        hop=channels,
        shared=True,
        attenuation=attenuation,
        error=error,
        delay=delay,
    )
    if cutoff is not None:
        cutoff = float(coefficients(cutoff, "pqmf cutoff", (0,), real=True)) / fs
    p, cure = _pqmf_prototype(request, prototype, taps, beta, cutoff)
    lopsided = -np.inf if delay is not None else _asymmetry_db(p)
    # Without a delay the synthesis is the analysis reversed, whether or not p is symmetric.
    q = p[::-1] if delay is None else p
    delay = len(p) - 1 if delay is None else checked_delay(delay, "pqmf", channels, 2 * len(p) - 2)
    fit = of_prototypes(p, q, 2 * channels, channels, delay)
    if not fit.gain:
        raise ValueError(f"this prototype passes nothing at a delay of {delay}; give its own delay")
    note = f"aliasing cancels between neighbors only, and some ripple is left (error {fit.error_db:.0f} dB)"
    if lopsided > -100:
        note = flag("pqmf", "its prototype is not symmetric, so aliasing does not cancel without delay=")
    elif error is None and fit.error_db > _POOR_DB:
        note = flag("pqmf", f"its prototype is not power complementary (error {fit.error_db:.0f} dB); {cure}")
    k, n, scale = np.arange(channels)[:, None], np.arange(2 * channels), 2 / np.sqrt(abs(fit.gain))
    angle, phase = np.pi / channels * (k + 0.5) * (n - delay / 2), (-1.0) ** k * np.pi / 4
    analysis = polyphase_analysis("pseudo-QMF", scale * p, np.cos(angle + phase))
    synthesis = polyphase_synthesis("pseudo-QMF", np.sign(fit.gain) * scale * q, np.cos(angle - phase))
    if prototype is None and _is_designed(request):
        analysis.steps = (described(p, "shared", channels),)
    exact = fit.exact and lopsided < _EXACT_DB
    centers = cosine_centers(channels, fs)
    return Bank(analysis, synthesis, delay, 1.0, centers, exact=exact, note="" if exact else note, fs=fs)


def _is_designed(request: Request) -> bool:
    """Whether the default Kaiser prototype will not do."""
    return request.specified or request.delay is not None


def _pqmf_prototype(
    request: Request, given: ArrayLike | None, taps: int | None, beta: float, cutoff: float | None
) -> tuple[Array, str]:
    """The prototype, and what would improve it if it turns out to be poor."""
    tuning = "tune its cutoff, as design.pqmf_prototype does, or give it more taps"
    if given is not None:
        if taps is not None or cutoff is not None or request.specified:
            raise ValueError(
                "pqmf takes a prototype, or taps, cutoff, attenuation and error to design one, but not both"
            )
        p = coefficients(given, "pqmf prototype", (1,), real=True)
        if not p.any():
            raise ValueError("the pqmf prototype must not be all zeros")
        return p / abs(p).max(), tuning
    if not _is_designed(request):
        cure = "lower beta, give it more taps, or have it designed with attenuation="
        return pqmf_prototype(request.hop, taps, beta, cutoff), cure if cutoff is None else tuning
    if cutoff is not None or beta != _BETA:
        raise ValueError(
            "beta and cutoff are for the Kaiser prototype; leave them out with attenuation, error or delay"
        )
    pair = designed_pair(request, taps, 16 * request.hop)
    return pair.analysis, "lower attenuation, or allow more taps or more delay"


def mdct(
    window: ArrayLike | str = "sine", channels: int | None = None, *, alpha: float = 4.0, fs: float = 1.0
) -> Bank:
    """The orthonormal MDCT, or with a window longer than 2N an extended lapped transform.

    f_k[n] = √(2/N)·w[n]·cos((π/N)(k + ½)(n + (N + 1)/2)), and h_k is f_k reversed. The gain is 1
    and the delay len(w) − 1. It is exact if w is symmetric and Σᵢ w[n + iN]·w[n + (i + 2s)N] = δ[s];
    any other window draws a warning.

    Parameters
    ----------
    window : array, "sine" or "kbd"
        Its length is a multiple of 2N. It is used as given, so scaling it by a scales the gain by a².
    channels : int, optional
        N, which is also the hop. By default half the window's length.
    alpha : float
        Of the Kaiser-Bessel-derived window.
    fs : float
        The sample rate, for `centers`.

    Examples
    --------
    >>> bank = mdct("kbd", 32)
    >>> bank.delay, bank.exact
    (63, True)
    """
    if isinstance(window, str):
        if window not in ("sine", "kbd"):
            raise ValueError(f"mdct window must be an array, 'sine' or 'kbd', not {window!r}")
        if channels is None:
            raise ValueError(f"mdct needs the number of channels with a named window: mdct({window!r}, 256)")
        window = sine_window(channels) if window == "sine" else kbd_window(channels, alpha)
    elif isinstance(window, int):
        raise ValueError(f"mdct takes a window first; for {window} channels write mdct('sine', {window})")
    w = coefficients(window, "mdct window", (1,), real=True)
    channels = max(len(w) // 2, 1) if channels is None else whole(channels, "mdct channels")
    if len(w) % (2 * channels):
        raise ValueError(f"mdct window has {len(w)} values, not a multiple of 2·channels = {2 * channels}")
    error, lopsided = cosine_bank_error(w, channels), _asymmetry_db(w)
    name, note = "MDCT" if len(w) == 2 * channels else "ELT", ""
    if lopsided >= _EXACT_DB:
        note = flag(name, "its window is not symmetric, so time aliasing does not cancel")
    elif error >= _EXACT_DB:
        rule = "w[n]² + w[n+N]² = 1" if name == "MDCT" else "Σᵢ w[n+iN]·w[n+(i+2s)N] = δ[s]"
        cure = "use 'sine', 'kbd' or design.elt_window"
        note = flag(
            name, f"its window breaks the Princen-Bradley condition {rule} (error {error:.0f} dB); {cure}"
        )
    forward, inverse = lapped_transform(len(w), channels)
    window_block = Window(w, name="window")
    analysis = [Framer(len(w), channels), window_block, *forward]
    synthesis = [*inverse, window_block, OverlapAdd(len(w), channels)]
    gain = float(w @ w) / channels
    return Bank(
        series(f"{name} analysis", analysis, ("x", "lines")),
        series(f"{name} synthesis", synthesis, ("lines", "y"), channels, channels),
        len(w) - 1,
        1.0 if abs(gain - 1) < 1e-13 else gain,
        cosine_centers(channels, sample_rate(fs, "mdct")),
        exact=not note,
        note=note,
        fs=fs,
    )


def elt(channels: int, overlap: int = 2, *, fs: float = 1.0) -> Bank:
    """The extended lapped transform with `design.elt_window`: exact, with delay 2·overlap·channels − 1.

    Parameters
    ----------
    channels : int
        N, the number of channels.
    overlap : int
        The window has 2·overlap·channels samples.
    fs : float
        The sample rate, for `centers`.
    """
    return mdct(elt_window(channels, overlap), channels, fs=fs)


def cosine_centers(channels: int, fs: float) -> Array:
    """The middles of equal bands from dc to Nyquist."""
    return (np.arange(channels) + 0.5) * fs / (2 * channels)


def polyphase_analysis(name: str, prototype: Array, cosines: Array) -> Graph:
    """Filters prototype[n]·cosines[k, n], then ↓N. `cosines` holds n < 2N, and changes sign every 2N."""
    channels, period = cosines.shape
    blocks = [
        CommutatorIn(len(prototype), channels),
        Window(_alternating(prototype, period), name="window"),
        Fold(period, name="fold"),
        Matrix(cosines, name="cosine matrix"),
    ]
    return series(f"{name} analysis", blocks, ("x", "bands"))


def polyphase_synthesis(name: str, prototype: Array, cosines: Array) -> Graph:
    """↑N, then filters prototype[n]·cosines[k, n], summed; `cosines` is as for the analysis."""
    channels, period = cosines.shape
    n = np.arange(len(prototype))
    taps = np.zeros((period, -(-len(n) // channels)))
    taps[n % period, n // channels] = _alternating(prototype, period)
    # The commutator sends its last lane first, so the components go in reverse order.
    blocks = [
        Matrix(cosines.T[::-1], name="cosine matrix"),
        FIR(taps[::-1], name="polyphase filters"),
        Fold(channels, name="fold"),
        CommutatorOut(channels),
    ]
    return series(f"{name} synthesis", blocks, ("bands", "y"), channels, channels)


def lapped_cosines(length: int, channels: int) -> Array:
    """The unscaled MDCT basis, of shape (channels, length)."""
    k, n = np.arange(channels)[:, None], np.arange(length)
    turns = (2 * k + 1) * (2 * n + channels + 1) % (8 * channels)  # whole numbers keep the angles exact
    return np.asarray(np.cos(np.pi * turns / (4 * channels)))


def lapped_transform(length: int, channels: int) -> tuple[list[Block], list[Block]]:
    """The blocks from a windowed frame to its orthonormal MDCT lines, and their transpose."""
    if channels % 2:  # the frame then folds about whole samples, which a DCT-IV does not
        whole(channels, "an odd number of MDCT channels", 1, _LARGEST_MATRIX)
        basis = np.sqrt(2 / channels) * lapped_cosines(length, channels)
        return [Matrix(basis, name="cosine matrix")], [Matrix(basis.T, name="cosine matrix")]
    # Sample n meets the DCT-IV basis at n + N/2, where it is even about −½ and odd about N − ½.
    quarter, place = np.divmod(np.arange(length) + channels // 2, channels)
    lane = np.where(quarter % 2, channels - 1 - place, place)
    signs = Gain(np.array([1.0, -1.0, -1.0, 1.0])[quarter % 4], name="signs")
    order = np.argsort(lane, kind="stable").reshape(channels, -1).T.ravel()
    fold = Chain([signs, Select(order, name="mirror"), Fold(channels, name="add")], name="fold")
    unfold = Chain([Select(lane, name="mirror"), signs], name="unfold")
    transform = DCT4(channels, name="DCT-IV")
    return [fold, transform], [transform, unfold]


def _alternating(prototype: Array, period: int) -> Array:
    return np.asarray(prototype * (-1.0) ** (np.arange(len(prototype)) // period))


def _asymmetry_db(window: Array) -> float:
    return float(20 * np.log10(np.linalg.norm(window - window[::-1]) / np.linalg.norm(window) + 1e-20))
