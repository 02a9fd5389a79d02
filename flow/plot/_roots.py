"""Poles and zeros."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from blocks.model import Array, sample_rate
from blocks.model import short as written_number
from flow._analysis.model.memory import require_room
from flow._analysis.model.state_space import state_space
from flow._analysis.model.view import Names
from flow._analysis.poles.stability import poles, stability
from flow.plot._axes import FAINT, axes, color, legend, remark, short
from flow.plot._channels import Channels
from flow.plot._impulse import SIMPLER, extent, filters

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ZEROS = 1024  # the work grows as the cube
_MOST_EXPANDED = 64  # poles that can be multiplied out without drowning the numerator in rounding
_ORIGIN, _FAR = 1e-7, 1e7
_ROUNDING = 1e-10
_WIDEST = 10  # the radius out to which zeros widen the plot; past it the unit circle would be too small
_DIRECTIONS, _MOST_WRITTEN = 8, 4  # arrows to the zeros further out, and lines of text beside each


def poles_zeros(
    graph: Any,
    ax: Axes | None = None,
    fs: float = 1,
    *,
    channel: int = 0,
    input: str | None = None,
    output: Names = None,
) -> Axes:
    """Plot the poles of a graph and the zeros of one of its channels in the z-plane.

    A number beside a mark is its multiplicity. A decimated channel shows its filter before the
    decimator. With `fs`, the unit circle is marked in hertz. A zero beyond radius 10 is shown by
    an arrow with its value. The legend says if there are too many to find. The graph may be unstable.

    Parameters
    ----------
    graph : Graph, Block or Bank
    ax, fs, input, output
        As for `responses`.
    channel : int
        Whose zeros to show, counting the lanes of each output in turn.
    """
    fs, bank = sample_rate(fs, "the sample rate"), Channels(graph, input, output, float)
    (channel,) = bank.chosen(channel)
    view = bank.linear
    found = poles(view.graph, input=view.input, output=list(view.targets))
    found = found[np.abs(found) > _ORIGIN]
    zeros, delay = _zeros(bank, channel, found)
    notes = [remark("zeros not found: the order is too high")] if zeros is None else []
    if zeros is None:
        zeros = np.zeros(0, complex)
    else:
        # H(z) = c·z^−delay·Π(1 − zero/z) / Π(1 − pole/z), which leaves this many poles at the origin.
        excess = delay + len(zeros) - len(found)
        found, zeros = np.pad(found, (0, max(excess, 0))), np.pad(zeros, (0, max(-excess, 0)))
    reach = np.abs(np.concatenate([[1], found, zeros[np.abs(zeros) < _WIDEST]])).max()

    ax = axes(ax, (4.8, 4.8))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 721))
    ax.plot(circle.real, circle.imag, color=FAINT, linewidth=0.7)
    size, entries = 6.5 if len(zeros) + len(found) < 150 else 3.5, []
    of = f" of {bank.labels[channel]}" * (bank.count > 1)
    for roots, mark, label, k in (zeros, "o", f"zeros{of}", 0), (found, "x", "poles", 1):
        places, counts = _gathered(roots)
        if len(places):
            (line,) = ax.plot(
                places.real, places.imag, mark, ms=size, mfc="none", color=color(k), label=label
            )
            entries.append((line, label))
        for z, count in zip(places[counts > 1], counts[counts > 1], strict=True):
            offset = (5, 5 if k else -12)
            ax.annotate(
                str(count), (z.real, z.imag), offset, textcoords="offset points", color=color(k), size=9
            )
    if fs != 1:
        rate = fs * bank.rates[channel] if bank.rates[channel] > 1 else fs
        for turn, across, up in (0, "left", "top"), (0.25, "center", "bottom"), (0.5, "right", "bottom"):
            z = 1.06 * np.exp(2j * np.pi * turn)
            ax.text(
                z.real, z.imag, f"{short(turn * rate)} Hz".replace("k Hz", " kHz"), ha=across, va=up, size=8
            )
    limit = max(1.15 * reach, 1.25 if fs == 1 else 1.55)
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), xlabel="Real part", ylabel="Imaginary part")
    ax.set_aspect("equal")
    _point_to(ax, zeros[np.abs(zeros) > reach], limit)
    legend(ax, entries + notes)
    return ax


def _point_to(ax: Axes, zeros: Array, limit: float) -> None:
    """Draw an arrow to the edge of the plot for the `zeros` beyond it, with their values."""
    places, counts = _gathered(zeros)
    directions = np.round(np.angle(places) / (2 * np.pi) * _DIRECTIONS) % _DIRECTIONS
    for direction in np.unique(directions):
        own = sorted(np.flatnonzero(directions == direction), key=lambda k: abs(places[k]))
        lines = [_written(places[k]) + (f" (×{counts[k]})" if counts[k] > 1 else "") for k in own]
        if len(lines) > _MOST_WRITTEN:
            lines[_MOST_WRITTEN - 1 :] = [f"and {counts[own[_MOST_WRITTEN - 1 :]].sum()} more"]
        nearest = places[own[0]]
        tip = limit * nearest / max(abs(nearest.real), abs(nearest.imag))
        arrow = {"arrowstyle": "->", "color": color(0), "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (tip.real, tip.imag), (0.9 * tip.real, 0.9 * tip.imag), arrowprops=arrow)
        ax.annotate(
            "\n".join(lines),
            (0.9 * tip.real, 0.9 * tip.imag),
            (0, -5 if tip.imag > limit / 2 else 5),
            textcoords="offset points",
            ha="center" if abs(tip.real) < limit / 2 else "right" if tip.real > 0 else "left",
            va="top" if tip.imag > limit / 2 else "bottom",
            color=color(0),
            size=8,
        )


def _written(zero: complex) -> str:
    """Return a zero as text, without a part that is only rounding."""
    real, imaginary = (part if abs(part) > 1e-6 * abs(zero) else 0 for part in (zero.real, zero.imag))
    return written_number(complex(real, imaginary)) if real else f"{written_number(imaginary)}j"


def _zeros(bank: Channels, channel: int, found: Array) -> tuple[Array | None, int]:
    """The zeros of one channel away from 0 and infinity, or None if out of reach, and its pure delay."""
    view, chosen = bank.view, bank.chosen(channel)
    if view.finite:
        if view.window[1] - view.window[0] > 8 * _MOST_ZEROS:
            return None, 0
        return _roots(filters(bank, chosen, None)[0][0])
    if view.period == 1 and bank.rates.max() == 1:
        return _system_zeros(bank, channel) if len(found) <= _MOST_ZEROS // 2 else (None, 0)
    if len(found) > _MOST_EXPANDED or bank.rates[channel] > 1:
        return None, 0
    verdict = stability(view.graph, input=view.input, output=list(view.targets))
    if not (verdict.stable or verdict.marginal):
        return None, 0
    # The numerator is H times the denominator, sampled half a step away from any pole at z = 1.
    size = 2 * (view.window[1] + len(found) + view.period)
    require_room(view, size * max(len(found), 1), SIMPLER)
    f = (np.arange(size) + 0.5) / size
    values = bank.gains(f, chosen)[:, 0] * np.prod(1 - np.outer(np.exp(-2j * np.pi * f), found), axis=1)
    return _roots(np.fft.ifft(values) * np.exp(1j * np.pi * np.arange(size) / size))


def _roots(taps: Array) -> tuple[Array | None, int]:
    start, stop = extent(taps, 1e-12)
    taps = taps[start:stop]
    taps = taps.real if np.abs(taps.imag).max() <= 1e-12 * np.abs(taps).max() else taps
    return np.roots(taps).astype(complex) if len(taps) <= _MOST_ZEROS + 1 else None, start


def _system_zeros(bank: Channels, channel: int) -> tuple[Array | None, int]:
    """Where the system matrix loses rank, which needs no polynomial and so suits narrow bands."""
    from scipy.linalg import eigvals

    view = bank.view
    if view.window[1] > 4 * _MOST_ZEROS:
        return None, 0
    a, b, c, d = state_space(view.graph, input=view.input, output=list(view.targets))
    row, column = divmod(channel, view.source.shape.lanes)
    b, c, d = b[:, [column]], c[[row]], d[[row]][:, [column]]
    h = filters(bank, bank.chosen(channel), len(a) + 1)[0][0]
    if len(a) > _MOST_ZEROS // 2 or not h.any():
        return None if h.any() else np.zeros(0, complex), 0
    delay = int(np.flatnonzero(h)[0])
    with np.errstate(all="ignore"):
        zeros = eigvals(np.block([[a, b], [c, d]]), np.diag(np.append(np.ones(len(a)), 0)))
    zeros = zeros[np.argsort(np.abs(zeros))][: len(a) - delay]
    zeros = np.repeat(*_gathered(zeros[np.abs(zeros) < _FAR]))
    return zeros[np.abs(zeros) > _ORIGIN], delay


def _gathered(roots: Array) -> tuple[Array, Array]:
    """Distinct roots and their multiplicities."""
    origin = int((roots == 0).sum())
    places, counts, rest = [0j] * bool(origin), [origin] * bool(origin), roots[roots != 0]
    if len(rest) > 2 * _MOST_ZEROS:
        return np.concatenate([places, rest]), np.concatenate([counts, np.ones(len(rest))]).astype(int)
    while len(rest):
        rest = rest[np.argsort(np.abs(rest - rest[0]))]
        near = rest[:24] - rest[0]  # the first test of `_is_one_root`, loosely, for every size at once
        spread = np.abs(np.cumsum(near**2) - np.cumsum(near) ** 2 / np.arange(1, len(near) + 1))
        sizes = np.flatnonzero(spread < 100 * _ROUNDING)[:0:-1] + 1
        count = next((int(m) for m in sizes if _is_one_root(rest[:m])), 1)
        places.append(rest[:count].mean())
        counts.append(count)
        rest = rest[count:]
    return np.array(places, complex), np.array(counts, int)


def _is_one_root(cluster: Array) -> bool:
    """Rounding scatters a multiple root widely, but leaves its factor of the polynomial accurate."""
    offsets = cluster - cluster.mean()
    return bool(abs(offsets @ offsets) < _ROUNDING and np.abs(np.poly(offsets)[1:]).max() < _ROUNDING)
