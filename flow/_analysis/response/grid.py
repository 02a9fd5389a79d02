"""The response all round the circle, at frequencies close enough that nothing can hide between them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from blocks.model import Array
from flow._analysis.model.probe import Probe
from flow._analysis.model.view import View
from flow._analysis.response.extremes import DENSITY, least
from flow._analysis.response.frequency import channel_gains
from flow._analysis.response.tones import Tones

_QUICK = 1 << 25  # products: about half a second
_BUDGET = 1 << 31  # products: about half a minute
_MOST_VALUES = 1 << 26
_MOST_POINTS = 1 << 23
_PIECE = 1 << 21  # gains handled at a time
_SAMPLE = 64  # random frequencies that are tried before a slow grid
_SPARSE_DENSITY = 4  # points on a lobe, which are enough to show about half of its height
_FINEST_STEP = 1e-15  # cycles per sample
_DEPARTURE_ACCURACY, _DEPARTURE_NOISE = 1e-4, 1e-14  # relative and absolute


def channel_count(view: View) -> int:
    return sum(wire.shape.lanes for wire in view.targets.values())


def circle_grid(tones: Tones, density: int) -> tuple[Array, Iterator[Array]]:
    """Rising frequencies with `density` on every lobe and resonance, and their `channel_gains` in pieces."""
    view, count = tones.view.scalar_input(), tones.points(density)
    if count <= _MOST_POINTS and count * channel_count(view) <= 4 * _MOST_VALUES:
        f = tones.grid(density, count)
        pieces = np.array_split(np.arange(len(f)), 1 + len(f) * channel_count(view) // _PIECE)
        gains = _by_impulses(view, count) if len(f) * tones.effort > _QUICK else None
        if gains is not None:
            return f, (gains[piece] for piece in pieces)
        if len(f) * tones.effort <= _BUDGET:
            return f, (channel_gains(tones, f[piece]) for piece in pieces)
    raise view.too_large(
        f"cannot tell: the response has so much detail that {count:,} frequencies would have to be tried"
        + (f" on each of {channel_count(view):,} channels" if channel_count(view) > 1 else ""),
        "use shorter delays or fewer channels, or analyze the graph in parts",
    )


def largest(tones: Tones, departure: Callable[[Array, Array], Array]) -> float:
    """The largest size that `departure(f, gains)`, a real array (F, lanes), takes at any frequency."""

    def curves(f: Array, gains: Array) -> Array:
        values = departure(f, gains)
        return np.sort(np.concatenate([values, -values], axis=1), axis=1)

    def negligible(value: float) -> float:
        return _DEPARTURE_ACCURACY * abs(value) + _DEPARTURE_NOISE

    f, pieces = circle_grid(tones, DENSITY)
    gains = np.concatenate(list(pieces))
    f, gains = np.append(f, -f[0]), np.concatenate([gains, channel_gains(tones, -f[:1])])
    return -least(
        f, curves(f, gains), lambda f: curves(f, channel_gains(tones, f)), negligible, finest=_FINEST_STEP
    )


def grids(tones: Tones) -> Iterator[tuple[Array, Array]]:
    """Frequencies and gains on which to test a property. It holds only if it does on each.

    A random sample comes first if the grid is slow, since that refutes most false claims.
    """
    count, span = tones.points(_SPARSE_DENSITY), tones.span
    if count * tones.effort > _QUICK or count > _MOST_POINTS:
        size = min(_SAMPLE, 2 + _PIECE // channel_count(tones.view))
        f = span * (np.random.default_rng(0).integers(count, size=size) / count - 0.5)
        yield f, channel_gains(tones, f)
    f, pieces = circle_grid(tones, _SPARSE_DENSITY)
    gains = np.concatenate(list(pieces))
    yield f, gains
    peaks = _singular(tones)
    if len(peaks):
        yield np.append(f, peaks), np.concatenate([gains, channel_gains(tones, peaks)])


def _singular(tones: Tones) -> Array:
    """The frequencies of the poles on the circle, and of the outermost pole of each loop too long to list."""
    unlisted = [loop for loop in dict.fromkeys(tones.loops) if not loop.listed]
    outermost = [np.angle(loop.dominant.value) / (2 * np.pi * float(loop.cycle)) for loop in unlisted]
    own = tones.poles[tones.poles.imag == 0].real
    return np.unique(np.append(own, outermost))


def _by_impulses(view: View, count: int) -> Array | None:
    """The gains on the even grid, by an FFT of the impulse responses if they are finite and affordable."""
    rates = [view.rate(wire) for wire in view.targets.values()]
    # Lags are counted in ticks, of which an input sample has the numerator of the target's rate.
    sizes = [rate.numerator * count / max(Fraction(1), *rates) for rate in rates]
    if (
        not view.finite
        or view.mixers
        or any(size.denominator > 1 or size * channel_count(view) > _MOST_VALUES for size in sizes)
        or view.period * view.window[1] * min(view.effort, 64) > _BUDGET
    ):
        return None
    probe = Probe(view)
    gap, done = probe.spacing(view.window[1] + 1), [0] * len(rates)
    folded: dict[int, Array] = {}
    for outputs in probe.train(0, view.period, gap, split=True):
        for k, (y, rate, size) in enumerate(zip(outputs, rates, map(int, sizes), strict=True)):
            if k not in folded:
                folded[k] = np.zeros((size, y.shape[1]), y.dtype)
            lags = (done[k] + np.arange(len(y))) * rate.denominator % (gap * rate.numerator)
            np.add.at(folded[k], lags % size, y / float(view.period * rate))
            done[k] += len(y)
    steps = np.arange(count) - count // 2
    return np.concatenate([np.fft.fft(h, axis=0)[steps % len(h)] for h in folded.values()], axis=1)
