"""The scaling function and the wavelet of a bank."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from blocks.model import Array, whole
from flow._analysis.banks.filters import analysis_taps, channel_factors, halves_of, synthesis_taps
from flow._errors import GraphError
from flow.plot._axes import FAINT, axes, color, legend, remark, subscript
from flow.plot._impulse import extent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_PER_UNIT = 256  # at least, by default
_MOST_POINTS = 1 << 22
_MOST_WAVELETS = 3
_ROUNDING, _FADED = 1e-12, 1e-7  # of the largest tap: what is left out before a filter, and after a long one
_LONG = 64  # units of time, beyond which a faint tail is left out
_VISIBLE = 1e-3  # of a curve's peak: the axis leaves out a long tail that is fainter
_NO_ZERO = 0.05  # the iteration converges only if each phase of the low-pass sums to 1, to about this


def wavelet(bank: Any, ax: Axes | None = None, *, dual: bool = False, levels: int | None = None) -> Axes:
    """Plot the scaling function φ(t) and the wavelet ψ(t), by iterating the bank on its low-pass channel.

    φ(t) = Σ f₀[n]·φ(Mt − n) and ψ(t) = Σ f₁[n]·φ(Mt − n), with both filters scaled alike so that φ has
    unit area, and each starting at its first nonzero tap. A tree gives the functions of the two-channel
    bank that it repeats. A bank of M channels has M − 1 wavelets, of which the first three are drawn.

    Parameters
    ----------
    bank : Bank, Graph or Block
        A bank, a wired round trip, or an analysis.
    ax : Axes, optional
    dual : bool
        Use the analysis filters, reversed in time, as is done anyway where there is no synthesis.
        It matters only for a bank that is not orthogonal.
    levels : int, optional
        The number of iterations. By default, enough for 256 points in a unit of time.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from blocks import FIR, Decimator
    >>> ax = wavelet(FIR([[1, 1], [-1, 1]]) >> Decimator(2), Figure().subplots())
    >>> [line.get_label() for line in ax.lines[:2]]
    ['φ(t)', 'ψ(t)']
    """
    factor, low, others = _filters(bank, dual)
    if levels is None:
        levels = next(count for count in range(1, 9) if factor**count >= _POINTS_PER_UNIT)
    levels = whole(levels, "levels", 1, 22)
    if max(map(len, [low, *others])) * factor ** (levels - 1) > _MOST_POINTS:
        raise ValueError(f"{levels} levels of these filters need over {_MOST_POINTS:,} points; use fewer")
    finer = np.ones(1)  # φ after one iteration fewer
    for level in range(levels - 1):
        finer = _refined(low, finer, factor**level)
    names = ["φ", *(f"ψ{subscript(k + 1)}" if len(others) > 1 else "ψ" for k in range(len(others)))]

    ax, entries, visible = axes(ax), [], 0.0
    for k, (name, taps) in enumerate(zip(names, [low, *others[:_MOST_WAVELETS]], strict=False)):
        values = np.pad(_refined(taps, finer, factor ** (levels - 1)), 1)
        time = np.arange(len(values)) / factor**levels
        visible = max(visible, time[extent(values, _VISIBLE)[1] - 1])
        label = f"dual {name}(t)" if dual else f"{name}(t)"
        # The scaling function is drawn wider, so that it shows where a wavelet lies on it.
        style: dict[str, Any] = {"color": color(k), "linewidth": 1.1 if k else 1.9}
        entries.append((ax.plot(time, values.real, label=label, **style)[0], label))
        if np.iscomplexobj(values):
            line = ax.plot(time, values.imag, "--", label=f"Im {label}", **style)[0]
            entries.append((line, f"Im {label}"))
    ax.axhline(0, color=FAINT, linewidth=0.5, zorder=1)
    phases = np.array([low[phase::factor].sum() for phase in range(factor)])
    notes = [remark("does not converge")] if abs(phases - 1).max() > _NO_ZERO else []
    ax.set(xlabel="Time t", ylabel="Amplitude", xmargin=0.02)
    if ax.get_xlim()[1] > 2 * visible:
        ax.set_xlim(-0.02 * visible, 1.2 * visible)
    legend(ax, [*entries, *notes])
    return ax


def _filters(bank: Any, dual: bool) -> tuple[int, Array, list[Array]]:
    """Return the largest factor M, and the filters with it: the low-pass, summing to M, and the others."""
    analysis, synthesis = halves_of(bank)
    if dual or synthesis is None:
        filters = [taps[::-1].conj() for taps in analysis_taps(analysis)]
    else:
        filters = synthesis_taps(analysis, synthesis)
    factors = channel_factors(analysis)
    factor = max(factors)
    coarsest = [taps for taps, own in zip(filters, factors, strict=True) if own == factor]
    if not isinstance(factor, int) or factor < 2 or len(coarsest) < 2:
        raise GraphError(
            f"{analysis!r} has no wavelet: that takes two or more channels at its lowest rate, "
            "decimated by a whole number"
        )
    coarsest = [_without_ends(taps, factor) for taps in coarsest]
    passed = [abs(taps.sum()) / (abs(taps).sum() or 1) for taps in coarsest]
    if max(passed) < 1e-6:
        raise GraphError(f"{analysis!r} has no scaling function, since its slowest channels pass no dc")
    low = coarsest.pop(int(np.argmax(passed)))
    scale = factor / low.sum()
    return factor, low * scale, [taps * abs(scale) for taps in coarsest]


def _without_ends(taps: Array, factor: int) -> Array:
    return taps[slice(*extent(taps, _FADED if len(taps) > _LONG * factor else _ROUNDING))]


def _refined(taps: Array, finer: Array, stretch: int) -> Array:
    """Return Σ taps[n]·finer[m − n·stretch]."""
    from scipy.signal import upfirdn

    return np.asarray(upfirdn(finer, taps, stretch))
