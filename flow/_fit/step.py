"""One step of a fit: the best move for the linear models of the errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._fit.cones import Cones, solve
from flow._fit.loops import Margins
from flow._fit.measure import Model

_MOST_CONES = 3000  # of one goal; the smallest errors are left out


class Objective(NamedTuple):
    """What a step minimizes: Σ shares · max(levels, floors) + ½‖damping · (move + offset)‖².

    Level 0 is the worst of the errors to be minimized, and each limit has a level of its own. `groups`
    gives the level of each goal, whose error is first divided by its entry of `scales`.
    """

    scales: Array
    groups: Array
    shares: Array
    floors: Array
    damping: Array
    offset: Array

    def levels(self, errors: Array) -> Array:
        levels = self.floors.copy()
        np.maximum.at(levels, self.groups, errors / self.scales)
        return levels


class Step(NamedTuple):
    """The `move`, the `levels` foreseen after it, and the least `shares` that would give the same move."""

    move: Array
    levels: Array
    shares: Array


def best_step(models: Sequence[Model], margins: Margins, objective: Objective, gap: float) -> Step:
    """The best move, to within `gap`, at which the linear models of the `margins` stay positive."""
    from scipy.linalg import solve_triangular

    count = len(objective.damping)
    size = count + len(objective.shares)  # the unknowns are the move, and then the levels
    parts = []
    for model, scale in zip(models, objective.scales, strict=True):
        kept = np.argsort(-(model.residuals**2).sum(axis=0), kind="stable")[:_MOST_CONES]
        parts.append((model.residuals[:, kept] / scale, model.slopes[:, kept] / scale))
    # In these coordinates a unit move changes the errors by about their own size, however small that is.
    rows = [slopes.reshape(-1, count) / np.sqrt(slopes.shape[1]) for _, slopes in parts]
    rows = [each[:: 1 + len(each) // (4 * count + 64)] for each in rows]
    triangle = np.linalg.qr(np.vstack([*rows, np.diag(objective.damping)]), mode="r")
    basis = solve_triangular(triangle, np.eye(count))

    def cones(values: Array, slopes: Array, bound: int | None) -> Cones:
        """The cones for ‖values + slopes @ move‖ ≤ level number `bound`, or with none for that sum ≥ 0."""
        heads = int(bound is not None and len(values) > 1)
        if bound is not None and not heads:  # |e| ≤ t is two inequalities
            values, slopes = np.hstack([values, -values]), np.hstack([slopes, -slopes])
        a = np.zeros((heads + len(values), values.shape[1], size))
        a[heads:, :, :count] = (slopes.reshape(-1, count) @ basis).reshape(slopes.shape)
        if bound is not None:
            a[0, :, count + bound] = 1
        return Cones(a, np.vstack([np.zeros((heads, values.shape[1])), values]))

    groups = [cones(*part, group) for part, group in zip(parts, objective.groups, strict=True)]
    floors = Cones(np.eye(size)[None, count:], -objective.floors[None])
    spare, rates = margins
    sizes = np.hypot(np.linalg.norm(rates @ basis, axis=1), spare) + 1e-300
    stable = [cones((spare / sizes)[None], (rates / sizes[:, None])[None], None)] if len(spare) else []
    damped, p = objective.damping[:, None] * basis, np.zeros((size, size))
    p[:count, :count] = damped.T @ damped
    c = np.append(objective.damping * objective.offset @ damped, objective.shares)
    x, prices = solve(p, c, [floors, *groups, *stable], gap)
    move = basis @ x[:count]
    errors = np.array([np.linalg.norm(values + slopes @ move, axis=0).max() for values, slopes in parts])
    return Step(
        move, objective.levels(errors * objective.scales), np.maximum(objective.shares - prices[0], 0)
    )
