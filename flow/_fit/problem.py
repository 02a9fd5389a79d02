"""A family of graphs with goals on it: the errors at any parameters, and their linear models."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._errors import GraphError
from flow._fit.family import Family, Member, Slopes
from flow._fit.loops import FamilyPoles, Margins, Poles, inside, margins
from flow._fit.measure import Measure, Model, Sample

_CLOSE_TIES, _LOOSE_TIES = 1e-5, 0.02  # how far the slopes may miss a change, if they are cheap or dear
_LARGEST_LOG = 700  # whose exponential is still a float
_POLE_ROOM = 1.002  # steps aim this much inside the poles' limit, so as to end within it


class Point(NamedTuple):
    """A graph, and how it fares.

    `cost` is the worst error to be minimized, over its level. `excess` is the product of the factors by
    which limits are missed, so it is 1 if all are met.
    """

    member: Member
    poles: list[Poles]
    samples: list[Sample]
    cost: float
    excess: float
    stable: bool

    @property
    def errors(self) -> Array:
        return np.array([sample.error for sample in self.samples])

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first the limits, and then the cost."""
        return self.excess, self.cost


class Ties:
    """How the weights are tied to the parameters: the slopes d(weights)/dx.

    They are found again only when they no longer predict the weights, so linear ties are found once.
    """

    def __init__(self, family: Family, tick: Callable[[], None]) -> None:
        self._family, self.tick = family, tick
        self.first = family.slopes(family.first, tick)
        self._last, self._slopes = family.first, self.first

    def at(self, member: Member) -> Slopes:
        last, slopes = self._last, self._slopes
        change = member.weights - last.weights
        miss = np.linalg.norm(change - slopes.basis @ (slopes.mixing @ (member.x - last.x)))
        allowed = _CLOSE_TIES if self._family.small else _LOOSE_TIES
        if miss > allowed * np.linalg.norm(change) + 1e-14 * np.linalg.norm(last.weights):
            self._last, self._slopes = member, self._family.slopes(member, self.tick)
        return self._slopes


class Problem(NamedTuple):
    """Each error is divided by its entry of `levels`, which is a limit where it is `limited`.

    The poles that the parameters move must lie within exp(−`decay`).
    """

    family: Family
    ties: Ties
    loops: FamilyPoles
    decay: float
    measures: Sequence[Measure]
    levels: Array
    limited: Array

    def at(self, member: Member) -> Point:
        poles = self.loops.at(member)
        samples = [measure.sample(member, poles) for measure in self.measures]
        ratios = np.array([sample.error for sample in samples]) / self.levels
        cost = float(ratios[~self.limited].max(initial=0))
        excess = math.exp(min(np.log(np.maximum(ratios[self.limited], 1)).sum(), _LARGEST_LOG))
        return Point(member, poles, samples, cost, excess, inside(poles, self.decay))

    def trial(self, x: Array) -> Point | None:
        """The point at x, unless there is no such graph or its errors cannot be found."""
        self.ties.tick()
        try:
            with np.errstate(all="ignore"):
                member = self.family.member(x)
                point = None if member is None else self.at(member)
        except (GraphError, RuntimeError):  # a pole that is hard to place, or exactly on a frequency
            return None
        return point if point and np.isfinite(point.errors).all() else None

    def models(self, point: Point) -> tuple[list[Model], Margins]:
        """The linear models of the errors, and of the poles' distances from their limit."""
        slopes = self.ties.at(point.member)
        pairs = zip(self.measures, point.samples, strict=True)
        models = [measure.model(point.member, slopes, sample) for measure, sample in pairs]
        return models, margins(point.poles, slopes, _POLE_ROOM * self.decay)

    def effort(self, point: Point) -> float:
        """A rough count of the products in one step, the interpreter's overhead included."""
        count, total = len(point.member.x), 1e6 + 1e5 * len(point.member.view.net.nodes)
        for measure, sample in zip(self.measures, point.samples, strict=True):
            total += 4 * measure.transfer.effort * len(sample.f) * max(sample.gains.shape[1:])
            total += sample.gains.size * count * (20 + count / 4)
        return total + sum(10 * own.modes.order**3 for own in point.poles if own.varies and len(own.values))
