"""Searching the words near a graph's coefficients for those that meet some goals best.

The search is a tabu search on `fit`'s linear models of the errors:
it takes the best move of one step even if that is uphill, and does not undo a move for a while.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block, Mixer
from blocks.model import Array
from flow._analysis.model.view import decibels
from flow._fit.fitting import problem_of_limits
from flow._fit.goal import Band, Goal, Points
from flow._fit.measure import Model
from flow._fit.problem import Point
from flow._graph import Graph
from flow._ir.net import Net
from flow.rewrite._fixed.simulation import copied, graph_of
from flow.rewrite._fixed.ties import Ties
from flow.rewrite._fixed.words import Numbers, put_in

_ROUNDS = 3  # of making the linear models again
_SEARCH_BUDGET = 2e8  # numbers worked out in one round
_FEWEST_MOVES, _MOST_MOVES = 40, 4000
_TENURE = 2, 8  # the fewest and the most moves for which a move may not be undone
_JUST_MET = 0.998  # of its limit, for a modeled error that must be within it in truth
_PATIENCE = 200  # moves that find nothing better, after which the search goes back to the best


class Found(NamedTuple):
    """Some coefficients, the goal that they come off `worst` in, and its `figure` in dB."""

    numbers: Numbers
    worst: Goal
    figure: float
    met: bool


class Neighbors:
    """The graphs that a net gives with other values in place of the `exact` coefficients of some blocks.

    The goals are measured for input of the type `dtype`.
    """

    def __init__(self, net: Net[Block], exact: Numbers, goals: Sequence[Goal], dtype: type) -> None:
        self._copy, self._ties, self._goals = copied(net), Ties(exact), goals
        measured = _at_baseband(self._copy.net, goals)
        self._problem = problem_of_limits(self._graph, self._ties.start, measured, dtype)

    def _graph(self, parameters: Array) -> Graph:
        put_in(self._ties.numbers(parameters), self._copy.nodes)
        return graph_of(self._copy.net)

    def _worst_ratio(self, point: Point | None) -> float:
        return float((point.errors / self._problem.levels).max()) if point and point.stable else np.inf

    def _found(self, parameters: Array, point: Point | None) -> Found:
        errors = point.errors if point and point.stable else np.full(len(self._goals), np.inf)
        worst = int((errors / self._problem.levels).argmax())
        return Found(
            self._ties.numbers(parameters),
            self._goals[worst],
            decibels(errors[worst]),
            self._worst_ratio(point) <= 1,
        )

    def unrounded(self) -> Found:
        """Return how the exact coefficients fare."""
        return self._found(self._ties.start, self._problem.trial(self._ties.start))

    def words(self, steps: Numbers, full_scales: Numbers | None = None, *, until_met: bool = False) -> Found:
        """Return multiples of the `steps` whose worst error, over its limit, is the least that is found.

        They stay within the `full_scales`. With `until_met`, the first that meet the goals are returned.
        """
        step, largest = self._ties.grid(steps, full_scales)
        counts = np.minimum(np.rint(self._ties.start / step), largest)
        point, random = self._problem.trial(counts * step), np.random.default_rng(0)
        for _ in range(_ROUNDS):
            if point is None or (until_met and self._worst_ratio(point) <= 1):
                break
            models = [
                Model(model.residuals / level, model.slopes * step / level, model.sensitivity)
                for model, level in zip(self._problem.models(point)[0], self._problem.levels, strict=True)
            ]
            proposed = _tabu_search(models, counts, largest, _JUST_MET if until_met else 0.0, random)
            trial = self._problem.trial(proposed * step)
            if self._worst_ratio(trial) < self._worst_ratio(point):
                counts, point = proposed, trial
        return self._found(counts * step, point)


def _at_baseband(net: Net[Block], goals: Sequence[Goal]) -> list[Goal]:
    """Stop a mixer that is all that reads the one input, and return the goals moved by its frequency.

    The response stays the same, and no longer depends on the mixer's period, which may be vast.
    """
    readers = [node for wire in net.inputs.values() for node in wire.readers]
    mixer = readers[0].item if len(readers) == 1 else None
    are_responses = all(isinstance(goal, Band | Points) for goal in goals)
    if not isinstance(mixer, Mixer) or mixer.coefficient_lanes or not are_responses:
        return list(goals)
    readers[0].item, shift = mixer.replace(frequency=0.0), float(mixer.frequency / mixer.fs)

    def moved(goal: Goal) -> Goal:
        if isinstance(goal, Points):
            return dataclasses.replace(goal, frequencies=goal.frequencies + shift)
        assert isinstance(goal, Band)
        by = shift - round((goal.low + goal.high) / 2 + shift)
        return dataclasses.replace(goal, low=goal.low + by, high=goal.high + by)

    return list(map(moved, goals))


def _tabu_search(
    models: Sequence[Model], start: Array, largest: Array, enough: float, random: np.random.Generator
) -> Array:
    """Return whole numbers with a low worst error, by some `models` that were made at `start`.

    The search ends early if that error is down to `enough`.
    """
    count = len(start)
    changes = [np.concatenate([model.slopes, -model.slopes], axis=-1) for model in models]
    signs, which = np.repeat([1, -1], count), np.tile(np.arange(count), 2)
    limit = largest[which]
    moves = int(np.clip(_SEARCH_BUDGET / sum(change.size for change in changes), _FEWEST_MOVES, _MOST_MOVES))

    counts, residuals = start.copy(), [model.residuals for model in models]
    least = max(float((own**2).sum(axis=0).max()) for own in residuals)
    best, best_residuals, found_at = counts.copy(), residuals, 0
    barred_until = np.zeros(2 * count)
    for move in range(moves):
        if least <= enough**2:
            break
        if move - found_at > _PATIENCE:
            counts, residuals, found_at = best.copy(), best_residuals, move
        after = [own[..., None] + change for own, change in zip(residuals, changes, strict=True)]
        errors = np.max([np.einsum("pkm,pkm->km", own, own).max(axis=0) for own in after], axis=0)
        allowed = ((barred_until <= move) | (errors < least)) & (np.abs(counts[which] + signs) <= limit)
        if not allowed.any():
            continue
        chosen = int(np.where(allowed, errors, np.inf).argmin())
        counts[which[chosen]] += signs[chosen]
        residuals = [own[..., chosen] for own in after]
        barred_until[(chosen + count) % (2 * count)] = move + 1 + random.integers(*_TENURE)
        if errors[chosen] < least:
            least, best, best_residuals, found_at = errors[chosen], counts.copy(), residuals, move
    return best
