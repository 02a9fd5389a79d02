"""The distortion function and alias terms of a round trip."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import sample_rate
from flow._analysis.model.view import end_to_end
from flow._analysis.response.frequency import alias_terms
from flow._errors import GraphError
from flow.plot._axes import INK, at_least, axes, color, frequency_axis, legend, level, remark, subscript
from flow.plot._channels import Band, Channels, checked_band

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW = 4  # alias terms that get a curve each
_ROUNDING_DB = 250


def distortion(
    graph: Any,
    ax: Axes | None = None,
    fs: float = 1,
    *,
    aliases: bool = True,
    log: bool = False,
    band: Band | None = None,
    input: str | None = None,
    output: str | None = None,
    dtype: DTypeLike = np.float64,
) -> Axes:
    """Plot |T| and the |A_l| in Y(f) = T(f)·X(f) + Σ A_l(f)·X(f − l/P), for a graph or a bank's round trip.

    More than four alias terms are shown as the largest of them and the root of their sum of
    squares.

    Parameters
    ----------
    graph : Graph, Block or Bank
    ax, fs, log, input, output, dtype
        As for `responses`.
    aliases : bool
        False shows T alone, on a scale that shows its ripple.
    band : (low, high), optional
        The frequencies to show. By default all, or the first 16/P of Nyquist if P is over 100.
    """
    fs, graph = sample_rate(fs, "the sample rate"), end_to_end(graph)
    system = Channels(graph, input, output, dtype)
    if system.count > 1:
        raise GraphError(
            f"{graph!r} has {system.count} channels; plot the round trip, or pick a scalar wire with output="
        )
    view, period = system.tones.view, system.view.period
    if band is not None:
        band = checked_band(band, fs, log)
    else:
        top = system.nyquist if period <= 100 else 8 / period
        band = (top / 500 if log else 0 if system.real or period > 100 else -top, top)
    if period == 1:
        f = system.frequencies(band, log)
    else:
        # On a grid of multiples of 1/P, each input frequency is solved once and serves every term.
        steps = max(8, math.ceil(min(max(8 * view.window[1], 2048), 8192) / period))
        steps = (
            steps if period * steps * (band[1] - band[0]) >= 100 else math.ceil(100 / period / np.ptp(band))
        )
        f = np.arange(math.floor(band[0] * steps * period), math.ceil(band[1] * steps * period) + 1)
        f = f / (steps * period)
    if aliases:
        terms = alias_terms(graph, f, input=input, output=list(view.targets), dtype=dtype)
    else:
        terms = system.gains(f, system.chosen(0))
    size = np.abs(terms).reshape(len(f), -1)

    curves = {"distortion |T|": size[:, 0]}
    if size.shape[1] - 1 > _FEW:
        curves[f"all {period - 1} alias terms"] = np.linalg.norm(size[:, 1:], axis=1)
        curves["largest alias term"] = size[:, 1:].max(axis=1)
    else:
        curves |= {f"alias |A{subscript(k)}|": size[:, k] for k in range(1, size.shape[1])}
    ax, entries = axes(ax), []
    for k, (label, values) in enumerate(curves.items()):
        style: dict[str, Any] = (
            {"color": color(k - 1), "lw": 0.9} if k else {"color": INK, "lw": 1.3, "zorder": 3}
        )
        entries.append((ax.plot(f * fs, level(values), label=label, **style)[0], label))
    finite = level(size[np.isfinite(size).all(axis=1)])
    top, notes = finite.max(), []
    if len(curves) > 1:
        worst = finite[:, 1:].max()
        floor = max(min(worst - 40, top - 50), top - 360)
        top = max(top, *(level(values[np.isfinite(values)]).max() for values in curves.values()))
        ax.set_ylim(floor, top + 0.06 * (top - floor))
        if worst < top - _ROUNDING_DB:
            notes.append(remark("(rounding only)" if worst > floor else "(zero)"))
    else:
        at_least(ax, 1e-6 if np.ptp(finite) > 1e-8 else 0.02)
        ax.set_ylim(bottom=max(ax.get_ylim()[0], top - 140))
        notes += [remark("no aliasing")] * aliases
    ax.set_ylabel("Magnitude (dB)")
    frequency_axis(ax, band, fs, log)
    legend(ax, entries + notes)
    return ax
