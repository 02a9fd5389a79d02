"""What a fit tells its user, while it runs and when it is done."""

from __future__ import annotations

import itertools
import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from blocks.model import Array
from flow._analysis.model.view import decibels
from flow._errors import quoted
from flow._fit.gaps import peaks_in_gaps
from flow._fit.goal import HIGHEST_CAP_DB, Band, Goal, is_cap
from flow._fit.loops import inside
from flow._fit.measure import Measure
from flow._fit.problem import Point, Problem
from flow._fit.search import Search
from flow._graph import Graph

_QUIET = 2.0  # seconds between lines of progress


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `fit` found. It prints each goal's figure, and its truth value is `met`.

    Attributes
    ----------
    parameters : array
        The best found, in the shape of the start.
    graph : Graph
        What `build` makes of them.
    goals, figures : tuple of Goal, tuple of float
        The goals, those to minimize first, and the error of each in dB.
    unmet : tuple of Goal
        The goals that did not come in under their `db`.
    steps : int
        The number of steps taken.
    notes : tuple of str
        What to relax if a goal is unmet, and anything else that limited the search.
    """

    parameters: Array
    graph: Graph
    goals: tuple[Goal, ...]
    figures: tuple[float, ...]
    unmet: tuple[Goal, ...]
    steps: int
    notes: tuple[str, ...] = ()

    @property
    def met(self) -> bool:
        """Whether every goal that has a `db` came in under it."""
        return not self.unmet

    def __bool__(self) -> bool:
        return self.met

    def __repr__(self) -> str:
        count = len(self.unmet)
        lines = ["Goals met" if self else f"{count} {'goal' if count == 1 else 'goals'} not met"]
        for goal, figure in zip(self.goals, self.figures, strict=True):
            missed = goal.db is not None and figure > goal.db
            narrowly = missed and figure < (goal.db or 0) + 0.1
            digits, warning = 3 if narrowly else 1, "NOT MET, " if missed else ""
            limit = "" if goal.db is None else f" ({warning}limit {goal.db:g} dB)"
            lines.append(f"{goal.name}: {figure:.{digits}f} dB{limit}")
        return "\n  ".join([*lines, *self.notes])


def notes_on(search: Search, best: Point, unmet: Sequence[Goal]) -> tuple[str, ...]:
    """What to relax, and whatever else should make the user doubt the result."""
    goals, notes = [measure.goal for measure in search.problem.measures], []

    def relax(k: int, error: float) -> str:
        reached = math.ceil(10 * decibels(error) + 0.1) / 10
        useful = reached <= -1 or (is_cap(goals[k]) and reached <= HIGHEST_CAP_DB)
        return f"relax the {goals[k].name} to db={reached:g}" if useful else f"drop the {goals[k].name}"

    if search.cut_short:
        notes.append("the search was cut short; allow more with steps=, or start again from these parameters")
    elif unmet and search.taken:
        together = {k: error for k, error in enumerate(best.errors) if goals[k] in unmet}
        notes += _clashes(search.problem.measures, unmet)
        notes.append(", and ".join(dict.fromkeys(relax(k, error) for k, error in together.items())))
        notes += [f"or {relax(k, error)}" for k, error in search.cures.items() if k not in together]
        notes.append("or use more coefficients, wider gaps between the bands, or another start")
    slopes = search.problem.ties.first
    moved = np.array([measure.transfer.depends(slopes) for measure in search.problem.measures])
    notes += [f"no parameter affects the {goals[k].name}" for k in np.flatnonzero(~moved.any(axis=1))]
    if all(isinstance(goal, Band) and not goal.gain for goal in goals) and best.errors.max() < 1e-14:
        notes.append("nothing kept the gain from falling to zero; add a pass band or a reconstruction")
    if long := [name for own in best.poles if not own.listed for name in own.modes.blocks]:
        notes.append(
            f"the loop through {quoted(long)} has too many poles to follow each, so a sharp resonance may "
            "have been missed; check with frequency_response"
        )
    if not inside(best.poles, 1.05 * search.problem.decay):
        notes.append(f"a pole is held at radius {math.exp(-search.problem.decay):.6g}, which radius= sets")
    return (*notes, *peaks_in_gaps(search.problem.measures, best))


def _clashes(measures: Sequence[Measure], unmet: Sequence[Goal]) -> Iterator[str]:
    """Pairs of limits that ask one wire for different gains at one frequency."""
    bands = [(m.goal, m.target.name) for m in measures if isinstance(m.goal, Band) and m.goal.peak]
    for (a, here), (b, there) in itertools.combinations(bands, 2):
        if a.db is None or b.db is None or (a not in unmet and b not in unmet):
            continue
        slack = (a.gain or 1) * 10 ** (a.db / 20) + (b.gain or 1) * 10 ** (b.db / 20)
        same = (here, a.input) == (there, b.input) and (a.lane == b.lane or None in (a.lane, b.lane))
        if same and max(a.low, b.low) <= min(a.high, b.high) and abs(a.gain - b.gain) > slack:
            yield f"no graph can meet both the {a.name} and the {b.name}; leave a gap between them"


class Progress:
    """A line on standard error now and then. The clock decides only when to print."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted, self._text = wanted, "finding how the graph depends on the parameters"
        self._began = self._last = time.monotonic()

    def step(self, count: int, problem: Problem, point: Point) -> None:
        pairs = zip(problem.measures, point.errors, strict=True)
        self._text = f"step {count}: " + "; ".join(f"{m.goal.name} {decibels(e):.1f} dB" for m, e in pairs)
        self.tick(bool(self._wanted))

    def tick(self, now: bool = False) -> None:
        if now or (self._wanted is not False and time.monotonic() - self._last > _QUIET):
            self._last = time.monotonic()
            print(f"fit, {self._last - self._began:.0f} s, {self._text}", file=sys.stderr, flush=True)
