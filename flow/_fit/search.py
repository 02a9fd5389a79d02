"""The search: descents that get round the usual traps, and the least sacrifice if limits conflict."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from flow._fit.descent import descend
from flow._fit.family import Member, sizes
from flow._fit.loops import proved_stable
from flow._fit.problem import Point, Problem
from flow._fit.response import ResponseMeasure
from flow._fit.round_trip import RoundTripMeasure

_FINE, _ROUGH = 1e-3, 3e-2  # gains that end a descent: about 0.01 dB and 0.25 dB
_SPARE = 1e9  # products, a few seconds' worth, within which further starts are tried
_DEEP = 2e-5  # a limit deeper than this is approached from −60 dB, 20 dB at a time
_EASY = 1e-3  # that first limit of −60 dB
_ALTERNATIVES = 4  # limits whose sacrifice is tried
_RESTARTS = 4  # further starts that may fail while a limit is missed; one may if all are met
_STRICT_PRICE = 100.0  # of a dB over a limit, on those starts
_LESS_EXCESS, _LESS_COST = 1.01, 1.003  # the factors by which another start must do better
_GRID_SLACK = 1.002  # how much more a finer grid may show before the descent goes on


class Search:
    """At most `steps` steps on one problem, each of which is told to `report`.

    Attributes
    ----------
    taken : int
        The steps so far.
    cut_short : bool
        Whether the first route used up all the steps.
    cures : dict
        If the limits conflict: for the number of each goal whose sacrifice alone resolves that, its error.
    """

    def __init__(self, problem: Problem, steps: int, report: Callable[[int, Problem, Point], None]) -> None:
        self.problem, self._steps, self._report = problem, steps, report
        self.taken, self.cut_short = 0, False
        self._stepping = 0.0  # products spent on steps
        self.cures: dict[int, float] = {}

    @property
    def _effort(self) -> float:
        """A rough count of the products so far. Unlike a clock, it gives the same search every time."""
        family = self.problem.family
        return self._stepping + family.builds * (5e4 * len(family.first.view.net.nodes) + 1e3 * family.size)

    def run(self) -> Point:
        """Search, and return the best point found."""
        problem = self.problem
        start = problem.at(problem.family.first)
        if not self._steps:
            return self._confirmed(problem, start)
        best = min(start, self._route(problem, start.member), key=lambda point: point.rank)
        self.cut_short = self.taken == self._steps
        best = self._elsewhere(start, best)
        if best.excess > 1 and problem.limited.sum() > 1 and not self.cut_short:
            return self._sacrifice(start, best)
        return self._confirmed(problem, best)

    def _descent(self, problem: Problem, member: Member, settled: float, price: float = 1.0) -> Point:
        """Descend from `member`, and return the best point on the way that is proved to be stable."""
        records = [problem.at(member)]
        for point in itertools.islice(descend(problem, records[0], price, settled), self._steps - self.taken):
            self.taken += 1
            self._stepping += problem.effort(point)
            self._report(self.taken, problem, point)
            if point.rank < records[-1].rank:
                records.append(point)
        return next((point for point in records[:0:-1] if proved_stable(point.poles)), records[0])

    def _route(self, problem: Problem, member: Member, price: float = 1.0) -> Point:
        """A descent, after any easier problems that lead up to it."""
        point = problem.at(member)
        member = self._without_nulls(problem, point) or member
        for k, (measure, sample) in enumerate(zip(problem.measures, point.samples, strict=True)):
            stages = measure.approach(sample) if isinstance(measure, RoundTripMeasure) else []
            for nearer in stages:
                measures = [*problem.measures[:k], nearer, *problem.measures[k + 1 :]]
                levels = np.where(problem.limited, np.maximum(problem.levels, _EASY), problem.levels)
                stage = problem._replace(measures=measures, levels=levels)
                member = self._descent(stage, member, _ROUGH, price).member
        # The valley of a deep limit is slow to travel along, so most of the way is made in wider ones.
        floor = _EASY
        deep = problem.limited & (point.errors > problem.levels) & (problem.levels < _DEEP)
        while (eased := deep & (problem.levels < floor / 8)).any():
            stage = problem._replace(levels=np.where(eased, floor, problem.levels))
            point = self._descent(stage, member, _ROUGH, price)
            member, floor = point.member, floor / 10
            if point.excess > 1 and self._effort > _SPARE and problem.limited.sum() > 1:
                return problem.at(member)
            if point.excess > 1:
                break
        point = self._descent(problem, member, _FINE, price)
        if self._effort < _SPARE and (other := self._without_nulls(problem, point)):
            return min(point, self._descent(problem, other, _FINE, price), key=lambda point: point.rank)
        return point

    def _without_nulls(self, problem: Problem, point: Point) -> Member | None:
        """A graph nearby whose pass bands have no nulls, if those at `point` have."""
        guides = [
            measure.guide(problem.family, sample) if isinstance(measure, ResponseMeasure) else None
            for measure, sample in zip(problem.measures, point.samples, strict=True)
        ]
        if not any(guides):
            return None
        measures = [guide or measure for guide, measure in zip(guides, problem.measures, strict=True)]
        return self._descent(problem._replace(measures=measures), point.member, _ROUGH).member

    def _elsewhere(self, start: Point, best: Point) -> Point:
        """Try nearby starts while that is cheap, since a symmetric start can end on a saddle."""
        random, failures = np.random.default_rng(0), 0
        while self._effort < _SPARE and self.taken < self._steps:
            if failures >= (1 if best.excess <= 1 else _RESTARTS):
                break
            # First a nudge to the best point, then the start itself, and then ever further from the start.
            x, size = (start.member.x, 0.3 * (failures - 1)) if failures else (best.member.x, 0.05)
            move = size * random.standard_normal(len(x)) * (sizes(x) + np.median(np.abs(x))) / 2
            trials = (self.problem.trial(x + move / 4**k) for k in range(5))
            found = next((trial for trial in trials if trial and trial.stable), None)
            if found:
                found = self._route(self.problem, found.member, _STRICT_PRICE if failures else 1.0)
            if found and _clearly_better(found, best):
                best = found
            else:
                failures += 1
        return best

    def _sacrifice(self, start: Point, nearest: Point) -> Point:
        """Give up one limit to keep the others, trying first the one that the start misses by most."""
        problem, chosen = self.problem, None
        kept = np.flatnonzero(problem.limited)
        worst_first = kept[np.argsort(-(start.errors / problem.levels)[kept], kind="stable")]
        for tried, k in enumerate(worst_first[:_ALTERNATIVES]):
            if (chosen or tried > 1) and self._effort > 2 * _SPARE:
                break
            measures = [problem.measures[each] for each in kept.tolist()]
            eased = problem._replace(measures=measures, levels=problem.levels[kept], limited=kept != k)
            point = self._route(eased, (start if self._effort < _SPARE else nearest).member)
            if point.excess <= 1 and point.cost <= 1:
                self.cures = {}
                return self._confirmed(problem, self._descent(problem, point.member, _FINE))
            error = point.cost * problem.levels[k]
            if point.excess <= 1 and error < 0.9:  # an error near 1 is the goal lost, not relaxed
                self.cures[int(k)] = error
                chosen = chosen or (eased, point)
        return problem.at(self._confirmed(*(chosen or (problem, nearest))).member)

    def _confirmed(self, problem: Problem, point: Point) -> Point:
        """The point with its errors found on finer grids. If those show more, the descent goes on."""
        for _ in range(2):
            for measure in self.problem.measures:
                measure.density *= 3
            before, point = point, problem.at(point.member)
            excess = _GRID_SLACK * before.excess if before.excess > 1 else 1
            if point.cost <= _GRID_SLACK * before.cost + 1e-14 and point.excess <= excess:
                break
            point = self._descent(problem, point.member, _FINE)
        return point


def _clearly_better(found: Point, best: Point) -> bool:
    if found.excess <= 1:
        return best.excess > 1 or found.cost < best.cost / _LESS_COST
    return found.excess < best.excess / _LESS_EXCESS
