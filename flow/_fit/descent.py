"""The way down to the nearest optimum: damped Gauss-Newton steps on an exact penalty."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._fit.measure import Model
from flow._fit.problem import Point, Problem
from flow._fit.step import Objective, Step, best_step

_AIM = 1 - 5e-4  # of a limit, so that the last steps end inside it
_CHEAPEST, _DEAREST = 1e-3, 1e4  # what a dB over a limit can count, in dB of the cost
_ROUNDING = 1e-15  # an error that cannot be made smaller
_CORRECTIONS = 4  # of one step, for the curvature
_WINDOW, _SLOW_WINDOW = 8, 4  # the runs of steps over which the gains are judged
_TIGHTEST_GAP, _WIDEST_GAP = 1e-8, 1e-4  # to which a step's convex problem is solved
_STALLS = 3  # times that the prices are raised at a standstill before a limit counts as out of reach
_SLOW = 1e9  # products in a step, beyond which the gains are judged over fewer steps


class _Outcome(NamedTuple):
    """Where a step led, if anywhere better; how much the objective fell; and how many tries that took."""

    point: Point | None
    gain: float
    tries: int


def descend(problem: Problem, point: Point, price: float, settled: float) -> Iterator[Point]:
    """The point after each step, until a run of steps gains less than the fraction `settled`.

    At first a dB over a limit counts as `price` dB of cost. Each limit's price then follows its Lagrange
    multiplier, and rises for as long as the cost keeps the limit from being met.
    """
    models, spare = problem.models(point)
    units, limited = _units(models, np.zeros(len(point.member.x))), problem.limited
    # `reach` is how far a step may go, in those units. Group 0 is the cost, and each limit has its own.
    reach = widest = max(0.1 * float(np.linalg.norm(units * point.member.x)), min(point.errors.max(), 1.0))
    prices, groups = np.full(limited.sum(), price), np.cumsum(limited) * limited
    gains: list[float] = []
    stalls, stalled_at = 0, np.inf
    window = _WINDOW if problem.effort(point) < _SLOW else _SLOW_WINDOW
    while True:
        spent = point.errors[~limited].max(initial=0) < _ROUNDING  # nothing is left to minimize
        if spent and point.excess <= 1:
            return
        aims = _AIM * problem.levels
        scales = np.where(
            limited, np.maximum(point.errors, aims), problem.levels * (1 if spent else point.cost)
        )
        shares, floors = np.append(not spent, prices), np.append(spent, (aims / scales)[limited])
        objective = Objective(scales, groups, shares / shares.max(), floors, units / reach, 0 * units)
        gap = float(np.clip(1e-3 * gains[-1], _TIGHTEST_GAP, _WIDEST_GAP)) if gains else _WIDEST_GAP
        step = best_step(models, spare, objective, gap)
        falls = objective.shares * (1 - step.levels)
        short = (step.levels * _AIM > floors)[1:]  # the limits that the step would still miss
        # If it would give ground on one of them, that limit is too cheap.
        worse = short & (step.levels[1:] > 1 + 1e-3) & (prices < _DEAREST)
        if worse.any() and not spent:
            prices[worse] = np.minimum(4 * prices[worse], _DEAREST)
            continue
        foreseen = float(falls.sum())
        better, gain, tries = _follow(problem, point, objective, step, foreseen, gap)
        weight = max(objective.shares[1:][short].max() if short.any() else objective.shares[0], 1e-3)
        gains.append(gain / weight)
        if better is None:
            needed = np.linalg.norm(units * step.move) / np.sqrt(foreseen) if foreseen > 0 else reach
            reach = float(np.clip(needed, 0.1 * reach, reach)) / 3
        else:
            point = better
            reach = min(reach * _stretch(gain / foreseen, tries), 1e6 * widest)
            models, spare = problem.models(point)
            units = _units(models, units)
        # A limit that is met follows its multiplier. One that is missed doubles if the cost resists it.
        followed = np.maximum(3 * step.shares[1:] * shares.max(), prices / 4)
        resisted = foreseen < 0.5 * falls[1:][short].sum() or foreseen < 0.01 * weight
        prices = np.clip(np.where(short, 2 * prices if resisted else prices, followed), _CHEAPEST, _DEAREST)
        yield point
        enough = max(settled, 0.01 * np.log(point.excess))  # small gains are no use far from a limit
        flat = abs(foreseen) / weight < (1e-2 if tries == 1 and gain else 1e-4) * settled
        if flat or (len(gains) >= window and sum(gains[-window:]) < enough):
            missed = (point.errors > problem.levels)[limited]
            hopeless = point.excess > 0.99 * stalled_at and prices[missed].min(initial=np.inf) >= 100
            if not missed.any() or spent or hopeless or stalls == _STALLS:
                return
            stalled_at = point.excess
            prices[missed] = np.minimum(30 * prices[missed], _DEAREST)
            stalls += 1
            gains = gains[3 - window :]  # so that the new prices get three steps to show
            reach = max(reach, 1e-3 * widest)


def _stretch(quality: float, tries: int) -> float:
    """The factor on the reach, after a step that gained this fraction of what was foreseen."""
    if quality < 0.4:
        return 0.6
    if tries > 3:
        return 1.0
    return 1.5 if tries > 1 or quality < 0.9 else 3.0


def _follow(
    problem: Problem, point: Point, objective: Objective, step: Step, foreseen: float, gap: float
) -> _Outcome:
    """Take a step, and correct it for the curvature.

    A tight limit is a narrow, curved valley, out of which any long step leads. Solving the same damped
    problem again from where the step landed leads back in.
    """
    x, last = point.member.x + step.move, np.inf
    best, best_gain = None, 0.0
    for tries in range(1, _CORRECTIONS + 2):
        trial = problem.trial(x) if foreseen > 0 else None
        if trial is None:
            break
        gain = float(objective.shares @ (1 - objective.levels(trial.errors)))
        if trial.stable and gain > max(best_gain, 0.02 * foreseen):
            best, best_gain = trial, gain
        shortfall = foreseen - gain
        if best_gain > 0.5 * foreseen or (trial.stable and shortfall > 0.5 * last) or tries > _CORRECTIONS:
            break
        last = shortfall if trial.stable else np.inf
        x = x + best_step(*problem.models(trial), objective._replace(offset=x - point.member.x), gap).move
    return _Outcome(best, best_gain, tries)


def _units(models: Sequence[Model], before: Array) -> Array:
    """How much each parameter moves the gains, so that the damping does not depend on its unit."""
    units = np.maximum(np.linalg.norm([model.sensitivity for model in models], axis=0), 0.7 * before)
    return np.where(units > 1e-12 * units.max(), units, units.max() or 1.0)
