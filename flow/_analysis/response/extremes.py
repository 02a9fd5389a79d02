"""The least value of some curves round the unit circle, between the points of a grid as well as on them.

The curves are, for example, the eigenvalues of a matrix that depends on frequency. How much they bend
at the ends of a step of the grid tells how far they can sag within it. Every step that could hold a
value below the least so far is divided, until none is left. So no dip is passed over, however many
there are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.model import Array

DENSITY = 16
"""The points that the grid must have on every lobe and resonance of the curves."""

_SAFETY = 2.0  # how much more a curve may bend within a step than where it was measured
_MOST_SAG = 0.05  # of the curves' range. At this density Bernstein's inequality allows a polynomial 0.01
_CROSSING = 16  # a parabola's height a step beyond the far end of its dip, over its sag within the step
_PARTS = 4  # that a step is divided into
_LEAST_SHRINKAGE = 8  # of a sag by that division. It is 16 for a smooth curve, and 1 for rounding noise
_FIRST_BATCH, _BATCH_GROWTH = 2, 16  # a few steps are followed down first, for they rule out most others
_PIECE = 1 << 19  # values handled at a time


class _Steps(NamedTuple):
    """Intervals of frequency. `first`, `last` and `sag` have a column for each curve."""

    start: Array
    width: Array
    first: Array  # the value at the start
    last: Array
    sag: Array  # how far the middle may lie below the chord
    most_sag: Array  # the same for the lowest curve, whichever curve a dip starts in

    def chosen(self, which: Array) -> _Steps:
        return _Steps(*(field[which] for field in self))

    def floors(self) -> Array:
        """For each step, a value that no curve falls below."""
        lowest = _hanging(self.first[:, 0], self.last[:, 0], self.most_sag)
        return np.asarray(np.maximum(_hanging(self.first, self.last, self.sag).min(axis=1), lowest))


def _hanging(first: Array, last: Array, sag: Array) -> Array:
    """The lowest point of a parabola that hangs between two ends."""
    rise = np.abs(last - first)
    share = np.divide(rise, 4 * sag, out=np.ones_like(rise), where=rise < 4 * sag)
    return np.asarray(np.minimum(first, last) - sag * (1 - share) ** 2)


def least(
    f: Array,
    values: Array,
    curves: Callable[[Array], Array],
    negligible: Callable[[float], float],
    *,
    finest: float,
    enough: float = -np.inf,
) -> float:
    """The least value that any of the curves takes between f[0] and f[-1].

    Parameters
    ----------
    f, values
        Three or more rising frequencies, and `curves(f)`.
    curves
        Gives a row of values in rising order for each frequency. It may raise if the work is too much.
    negligible
        Gives the improvement on a value that is not worth looking for. It must cover the curves' noise.
    finest
        The smallest step that means anything. Within one, the curves are taken to sag all that they can.
    enough
        The search ends at a value as low as this.
    """
    best = float(values.min())
    waiting = [_grid_steps(f, values, best - negligible(best), negligible(best))]
    batch = _FIRST_BATCH
    while waiting and best > enough:
        steps = waiting.pop()
        floors = steps.floors()
        if (too_fine := steps.width < _PARTS * finest).any():
            best = min(best, float(floors[too_fine].min()))
        promising = np.flatnonzero(floors < best - negligible(best))
        promising = promising[np.argsort(floors[promising])]
        if len(promising) > batch:
            waiting.append(steps.chosen(promising[batch:]))
        if len(promising):
            waiting.append(_divided(steps.chosen(promising[:batch]), curves, negligible(best)))
            best = min(best, float(waiting[-1].first.min()))
        else:
            batch = min(batch * _BATCH_GROWTH, max(1, _PIECE // values.shape[1]))
    return best


def _sags(bends: Array, limit: Array | float, noise: float) -> tuple[Array, Array]:
    """The `sag` and `most_sag` of steps over which the curves have these second differences.

    Where sorted curves cross, a dip passes from one to the next on its way down, and each shows only a
    part of it. So a curve is charged with the bends of those below it as well. The highest curve that
    shows a dip is the one that holds it a step further out, where it is that much higher.
    Bends within the `noise` are left out, or those of many flat curves would add up to a dip.
    """
    sag = _SAFETY * np.cumsum(np.where(bends > noise, bends, 0), axis=1) / 8
    most_sag = np.minimum(sag[:, -1], limit)
    sag[:, 1:] *= _CROSSING
    return sag, most_sag


def _grid_steps(f: Array, values: Array, ceiling: float, noise: float) -> _Steps:
    """The steps of the grid within which a curve may fall below `ceiling`."""
    most_sag = _MOST_SAG * float(values.max() - values.min())
    low = np.flatnonzero(np.minimum(values[:-1, 0], values[1:, 0]) - most_sag < ceiling)

    def bend(k: Array) -> Array:
        k = k.clip(1, len(f) - 2)
        before, after = (f[k] - f[k - 1])[:, None], (f[k + 1] - f[k])[:, None]
        turn = (values[k + 1] - values[k]) / after - (values[k] - values[k - 1]) / before
        return np.asarray(2 * turn / (before + after))

    groups = []
    for k in np.array_split(low, 1 + len(low) * values.shape[1] // _PIECE):
        width = f[k + 1] - f[k]
        bends = np.maximum(bend(k), bend(k + 1)) * width[:, None] ** 2
        steps = _Steps(f[k], width, values[k], values[k + 1], *_sags(bends, most_sag, noise))
        groups.append(steps.chosen(steps.floors() < ceiling))
    return _Steps(*map(np.concatenate, zip(*groups, strict=True)))


def _divided(steps: _Steps, curves: Callable[[Array], Array], noise: float) -> _Steps:
    """The equal parts of each step."""
    count, lanes = steps.first.shape
    width = steps.width / _PARTS
    starts = steps.start[:, None] + width[:, None] * np.arange(_PARTS)
    inner = curves(starts[:, 1:].ravel()).reshape(count, _PARTS - 1, lanes)
    values = np.concatenate([steps.first[:, None], inner, steps.last[:, None]], axis=1)
    sag, most_sag = _sags(np.diff(values, 2, axis=1).max(axis=1), steps.most_sag / _LEAST_SHRINKAGE, noise)
    return _Steps(
        starts.ravel(),
        np.repeat(width, _PARTS),
        values[:, :-1].reshape(-1, lanes),
        values[:, 1:].reshape(-1, lanes),
        np.repeat(sag, _PARTS, axis=0),
        np.repeat(most_sag, _PARTS),
    )
