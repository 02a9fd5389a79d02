"""Try several plans, changing whole sets of like edges at a time, and keep the one that costs least."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flow._draw.figure import Cell, Figure, Symbol, TooLarge
from flow._draw.layout.clearance import clear_the_way
from flow._draw.layout.cost import cost, ends_are_level
from flow._draw.layout.draft import Draft
from flow._draw.layout.forms import Choice, Form
from flow._draw.layout.place import Places
from flow._draw.layout.plan import Plan
from flow._draw.layout.reading import Reading
from flow._draw.layout.skeleton import Box, Edge, Skeleton
from flow._draw.layout.stacking import stack_rows
from flow._draw.layout.starts import level_starts, starts

EFFORT = 2400
"""How many edges may be laid out in all the trials together. It bounds the time, and not by the clock."""
_MAX_EDGES = 1200
_MOST_RETRIES = 12  # of one choice, each with more of what was blocked planned loosely
_STARTS_IMPROVED = 3
_LEAST_GAIN = 0.02  # in cost, for a change to be kept
# A trial also takes time for each pillar that may meet each row, and some in any case. Both are in edges.
_MEETINGS_PER_EDGE = 60
_EFFORT_PER_TRIAL = 4


class _Trial(NamedTuple):
    """A draft, the plan that its search began from, and the `credit` that was taken off its cost."""

    cost: float
    choice: Choice
    draft: Draft
    start: Plan
    credit: float


def arrange(figure: Figure, pins: Mapping[Symbol, Cell]) -> Places:
    """Find places for the symbols and wires, with those of `pins` on a grid."""
    skeleton = Skeleton(figure, pins)
    if len(skeleton.edges) > _MAX_EDGES:
        raise TooLarge
    search = _Search(Reading(skeleton, figure, pins), pins)
    best = search.best()
    if best.draft.blocked:
        if not pins:
            raise TooLarge
        names = ", ".join(repr(symbol.path) for symbol in pins if symbol.kind in ("sum", "product", "box"))
        raise ValueError(
            f"place= leaves no way for a wire between {names}: give summers, and blocks with several "
            "ports, columns of their own"
        )
    return Places(best.draft, best=True)


class _Search:
    def __init__(self, reading: Reading, pins: Mapping[Symbol, Cell]) -> None:
        self.reading, self.pins = reading, pins
        self.effort_left = EFFORT
        self.seen: set[tuple[frozenset[Edge], frozenset[tuple[Edge, Form]]]] = set()

    def best(self) -> _Trial:
        """The cheapest of several starts, each improved for as long as the effort lasts."""
        trials = [trial for start in starts(self.reading, self.pins) if (trial := self._try(*start))]
        if not (self.pins or ends_are_level(trials[0].start)):
            level = [trial for start in level_starts(self.reading) if (trial := self._try(*start))]
            trials += [trial for trial in level if ends_are_level(trial.start)]
        trials.sort(key=lambda trial: trial.cost)
        return min(
            (self._improve(trial) for trial in trials[:_STARTS_IMPROVED]), key=lambda trial: trial.cost
        )

    def _improve(self, best: _Trial) -> _Trial:
        while True:
            before = best
            for edges in self.reading.likes.groups:
                for choice in list(self._changes(best, edges)):
                    trial = self._try(choice, best.credit, best.start)
                    if trial is not None and trial.cost < best.cost - _LEAST_GAIN:
                        best = trial
            if best is before:
                return best

    def _try(self, choice: Choice, credit: float, start: Plan | None = None) -> _Trial | None:
        """Draft a choice, unless it has been tried or the effort is used up."""
        key = choice.back, frozenset(choice.wishes.items())
        if key in self.seen or (self.effort_left <= 0 and self.seen):
            return None
        self.seen.add(key)
        loose: set[Box | Edge] = set()
        for _ in range(_MOST_RETRIES):
            draft = Draft(Plan(self.reading, self.pins, choice, loose))
            stack_rows(draft)
            clear_the_way(draft)
            meetings = len(draft.order) * len(draft.pillars)
            self.effort_left -= len(draft.plan.routes) + meetings // _MEETINGS_PER_EDGE + _EFFORT_PER_TRIAL
            if draft.blocked <= loose:
                break
            loose = loose | draft.blocked
        start = start or draft.plan
        return _Trial(cost(draft, start) - credit, choice, draft, start, credit)

    def _changes(self, trial: _Trial, edges: list[Edge]) -> Iterator[Choice]:
        """Yield other ways to draw a set of like edges."""
        choice, routes, reading = trial.choice, trial.draft.plan.routes, self.reading
        forms = {routes[edge].form for edge in edges}
        if forms <= {"rail", "diagonal"} or any(edge in trial.start.choice.wishes for edge in edges):
            return

        def wishing(form: Form) -> Choice:
            return choice._replace(wishes={**choice.wishes, **dict.fromkeys(edges, form)})

        if forms != {"upright"} and all(edge.can_stand for edge in edges):
            yield wishing("upright")
        if len(edges) == 1 or len({reading.bus[edge.source] for edge in edges}) > 1:
            yield wishing("rail")
        if "upright" in forms:
            yield wishing("bent")
            if len(edges) > 2:
                yield wishing("aside")
        boxed = any(edge.source.box or edge.target.box for edge in edges)
        if self.pins or (not boxed and any(edge in reading.looping for edge in edges)):
            yield choice._replace(back=choice.back ^ set(edges))
        for box in dict.fromkeys(hub.box for edge in edges[:1] for hub in (edge.source, edge.target)):
            if box is not None and box.symbol in self.pins:
                yield choice._replace(back=choice.back ^ set(box.edges))
