"""`flow.fit`: from goals and a start to a graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blocks.model import Array, coefficients, whole
from flow._analysis.model.view import View, decibels
from flow._analysis.poles.stability import ON_CIRCLE, judge, lasting
from flow._errors import GraphError, warn
from flow._fit.family import Family
from flow._fit.goal import Band, Goal, Points, RoundTrip, is_cap
from flow._fit.loops import FamilyPoles, Poles, inside
from flow._fit.measure import Measure
from flow._fit.problem import Problem, Ties
from flow._fit.report import Fit, Progress, notes_on
from flow._fit.response import ResponseMeasure
from flow._fit.round_trip import RoundTripMeasure
from flow._fit.search import Search
from flow._graph import Graph

_MOST_PARAMETERS = 2048
_DECAY = 1e-4  # by default no pole comes closer than this to the circle
_LIMIT_MARGIN = 1e-4  # inside each limit, so that any other way to measure it finds it met too


def fit(
    build: Callable[[Any], Any],
    start: ArrayLike,
    *,
    minimize: Goal | Sequence[Goal],
    subject_to: Goal | Sequence[Goal] = (),
    radius: float | None = None,
    dtype: DTypeLike = np.float64,
    steps: int = 1000,
    progress: bool | None = None,
) -> Fit:
    """Tune an array of parameters so that the linear graph `build(parameters)` meets some goals.

    The search is local and deterministic. If a goal cannot be met, it warns and returns the nearest
    miss, whose notes say what to relax.

    Parameters
    ----------
    build : callable
        From an array like `start` to a graph, a block or a bank, which stands for its round trip. The
        parameters may set any coefficients through any smooth function, but not the structure.
    start : array
        The first guess, real or complex, of any shape. Its graph must be stable.
    minimize : Goal or sequence of Goal
        From `flow.goals`. Of several, the worst is minimized, each measured from its `db` if it has one.
    subject_to : Goal or sequence of Goal
        Each must come in under its `db`.
    radius : float, optional
        The largest radius for the poles that the parameters move. By default 0.9999, or more if the
        start needs it.
    dtype : dtype
        Real or complex input, as for `frequency_response`.
    steps : int
        The most steps to take. With 0, the start is only measured.
    progress : bool, optional
        Whether to print the figures on standard error as it goes. By default it does after two seconds.

    Examples
    --------
    >>> from blocks import FIR
    >>> from flow import goals
    >>> lowpass = lambda half: FIR(np.r_[half, half[::-1]])
    >>> flat = goals.passband("y", 0, 0.1, db=-40)
    >>> fit(lowpass, np.zeros(8), minimize=goals.stopband("y", 0.25, 0.5), subject_to=flat)
    Goals met
      stop band of 'y' from 0.25 to 0.5: -48.9 dB
      pass band of 'y' from 0 to 0.1: -40.0 dB (limit -40 dB)
    """
    if not callable(build) or isinstance(build, Graph):
        raise TypeError(
            f"build must be a function from the parameters to a graph, not {type(build).__name__}"
        )
    wanted, limits = _listed(minimize, "minimize"), listed_limits(subject_to)
    goals = (*wanted, *limits)
    if not goals:
        raise ValueError("fit needs a goal; give one from flow.goals as minimize=")
    first, steps = coefficients(start, "start", tuple(range(9))), whole(steps, "steps", 0)
    if first.size > _MOST_PARAMETERS:
        raise ValueError(f"start has {first.size:,} parameters, above the limit of {_MOST_PARAMETERS:,}")
    shown = Progress(progress)
    family = Family(build, first, dtype)
    places = [_place(goal, goals, family) for goal in goals]
    family.settle(places)
    loops = FamilyPoles(family)
    decay = _decay(family, loops.at(family.first), radius)
    measures = [_measure(goal, place, family, loops) for goal, place in zip(goals, places, strict=True)]
    loosest = max((goal.db for goal in wanted if goal.db is not None and not is_cap(goal)), default=0.0)
    levels = 10 ** (np.array([loosest if goal.db is None else goal.db for goal in goals]) / 20)
    levels[len(wanted) :] *= 1 - _LIMIT_MARGIN
    ties = Ties(family, shown.tick)
    if not ties.first.basis.nnz:
        raise GraphError(
            "no coefficient of the graph changes with the parameters; build must use its argument, "
            "and without rounding it"
        )
    problem = Problem(family, ties, loops, decay, measures, levels, np.arange(len(goals)) >= len(wanted))
    search = Search(problem, steps, shown.step)
    best = search.run()
    figures = tuple(decibels(sample.error) for sample in best.samples)
    pairs = dict(zip(goals, figures, strict=True))
    unmet = tuple(goal for goal, figure in pairs.items() if goal.db is not None and figure > goal.db)
    notes = notes_on(search, best, unmet)
    parameters = family.parameters(best.member.x)
    result = Fit(
        parameters, family.built(best.member.x, quiet=False), goals, figures, unmet, search.taken, notes
    )
    if unmet and steps:
        warn(f"fit: {result}")
    return result


def problem_of_limits(
    build: Callable[[Any], Any], start: Array, limits: Sequence[Goal], dtype: DTypeLike
) -> Problem:
    """Return the problem of keeping a family of graphs stable and within some limits, for another search."""
    family = Family(build, start, dtype)
    places = [_place(goal, limits, family) for goal in limits]
    family.settle(places)
    loops = FamilyPoles(family)
    decay = _decay(family, loops.at(family.first), None)
    measures = [_measure(goal, place, family, loops) for goal, place in zip(limits, places, strict=True)]
    levels = 10 ** (np.array([goal.db for goal in limits]) / 20) * (1 - _LIMIT_MARGIN)
    return Problem(
        family, Ties(family, lambda: None), loops, decay, measures, levels, np.ones(len(limits), bool)
    )


def listed_limits(subject_to: Any) -> tuple[Goal, ...]:
    """Return the argument `subject_to` as a tuple of goals, each of which has a limit."""
    limits = _listed(subject_to, "subject_to")
    if bare := [goal for goal in limits if goal.db is None]:
        raise ValueError(f"the {bare[0].name} is in subject_to, so it needs a limit, such as db=-60")
    return limits


def _listed(goals: Any, what: str) -> tuple[Goal, ...]:
    """The argument `what`, which is one goal, several or None, as a tuple."""
    if goals is None:
        return ()
    found = tuple(goals) if isinstance(goals, list | tuple) else (goals,)
    if strays := [goal for goal in found if not isinstance(goal, Goal)]:
        raise TypeError(f"{what} takes goals, such as goals.stopband('y', 0.3, 0.5), not {strays[0]!r:.60}")
    return found


def _place(goal: Goal, goals: Sequence[Goal], family: Family) -> str:
    """The name of the goal's wire. A round trip ends at the one output that could be meant."""
    view = View(family.graph, goal.input, goal.output, family.dtype)
    names = list(view.targets)
    alike = [
        n
        for n, w in view.targets.items()
        if (w.rate, w.shape.lanes) == (view.source.rate, view.source.shape.lanes)
    ]
    unclaimed = [name for name in alike if name not in [other.output for other in goals]]
    chosen = next((each for each in (names, alike, unclaimed) if len(each) == 1), None)
    if chosen is None:
        raise GraphError(
            f"the {goal.name} could end at {' or '.join(map(repr, names[:4]))}; pick one with output="
        )
    View(family.graph, goal.input, chosen, family.dtype).one_input().linear()
    return chosen[0]


def _measure(goal: Goal, place: str, family: Family, loops: FamilyPoles) -> Measure:
    view = View(family.typical.view.graph, goal.input, place, family.dtype)
    if isinstance(goal, RoundTrip):
        return RoundTripMeasure(goal, view, loops.fixed, family)
    assert isinstance(goal, Band | Points)
    return ResponseMeasure(goal, view, loops.fixed, family)


def _decay(family: Family, poles: list[Poles], radius: float | None) -> float:
    """−ln of the largest radius allowed, once the start is known to be within it."""
    if radius is not None and not 0 < float(coefficients(radius, "radius", (0,), real=True)) < 1 - ON_CIRCLE:
        raise ValueError(f"radius must lie between 0 and 1, not {radius}")
    verdict = judge([own.modes for own in poles if own.varies])
    if not verdict:
        raise GraphError(f"fit needs a stable start, and this one is not. {verdict}", verdict.blocks)
    lasting(family.first.view)
    if radius is None:
        return min(_DECAY, (1 - verdict.radius) / 10)
    if not inside(poles, -math.log(radius) * (1 - 1e-12)):
        raise GraphError(f"the start is outside radius={radius:g}; move it in. {verdict}", verdict.blocks)
    return -math.log(radius)
