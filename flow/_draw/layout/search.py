"""Try several plans, changing whole sets of like edges at a time, and keep the one that costs least."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flow._draw.figure import Cell, Figure, Symbol, TooLarge
from flow._draw.layout.cost import cost
from flow._draw.layout.place import Places
from flow._draw.layout.plan import Choice, Form, Plan
from flow._draw.layout.reading import Reading
from flow._draw.layout.routing import ink
from flow._draw.layout.sheet import Sheet
from flow._draw.layout.skeleton import Box, Edge, Skeleton
from flow._draw.layout.starts import starts
from flow._draw.scene import Scene

EFFORT = 2400
"""How many edges may be laid out in all the trials together. It bounds the time, and not by the clock."""
_MAX_EDGES = 1200
_MOST_RETRIES = 12


class _Trial(NamedTuple):
    cost: float
    choice: Choice
    sheet: Sheet
    start: Plan
    credit: float


def lay_out(figure: Figure, pins: Mapping[Symbol, Cell]) -> Scene:
    """Place and wire the symbols, with those of `pins` on a grid."""
    skeleton = Skeleton(figure, pins)
    if len(skeleton.edges) > _MAX_EDGES:
        raise TooLarge
    search = _Search(Reading(skeleton, figure, pins), pins)
    best = search.best()
    if best.sheet.blocked:
        if not pins:
            raise TooLarge
        names = ", ".join(repr(symbol.path) for symbol in pins if symbol.kind in ("sum", "product", "box"))
        raise ValueError(
            f"place= leaves no way for a wire between {names}: give summers, and blocks with several "
            "ports, columns of their own"
        )
    return ink(Scene(figure.name), Places(best.sheet, best=True))


class _Search:
    def __init__(self, reading: Reading, pins: Mapping[Symbol, Cell]) -> None:
        self.reading, self.pins = reading, pins
        self.left = EFFORT
        self.seen: set[tuple[frozenset[Edge], frozenset[tuple[Edge, Form]]]] = set()

    def best(self) -> _Trial:
        """The cheapest of several starts, each improved for as long as the effort lasts."""
        trials = [trial for start in starts(self.reading, self.pins) if (trial := self._try(*start))]
        trials.sort(key=lambda trial: trial.cost)
        return min((self._improve(trial) for trial in trials[:3]), key=lambda trial: trial.cost)

    def _improve(self, best: _Trial) -> _Trial:
        while True:
            before = best
            for edges in self.reading.likes.groups:
                for choice in list(self._changes(best, edges)):
                    if (
                        trial := self._try(choice, best.credit, best.start)
                    ) and trial.cost < best.cost - 0.02:
                        best = trial
            if best is before:
                return best

    def _try(self, choice: Choice, credit: float, start: Plan | None = None) -> _Trial | None:
        key = choice.back, frozenset(choice.wishes.items())
        if key in self.seen or (self.left <= 0 and self.seen):
            return None
        self.seen.add(key)
        loose: set[Box | Edge] = set()
        for _ in range(_MOST_RETRIES):
            sheet = Sheet(Plan(self.reading, self.pins, choice, loose))
            self.left -= len(sheet.plan.routes) + len(sheet.order) * len(sheet.pillars) // 60 + 4
            if sheet.blocked <= loose:
                break
            loose = loose | sheet.blocked
        start = start or sheet.plan
        return _Trial(cost(sheet, start) - credit, choice, sheet, start, credit)

    def _changes(self, trial: _Trial, edges: list[Edge]) -> Iterator[Choice]:
        """Other ways to draw a set of like edges."""
        choice, routes, reading = trial.choice, trial.sheet.plan.routes, self.reading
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
            yield from [wishing("aside")] * (len(edges) > 2)
        boxed = any(edge.source.box or edge.target.box for edge in edges)
        if self.pins or (not boxed and any(edge in reading.looping for edge in edges)):
            yield choice._replace(back=choice.back ^ set(edges))
        for box in dict.fromkeys(hub.box for edge in edges[:1] for hub in (edge.source, edge.target)):
            if box is not None and box.symbol in self.pins:
                yield choice._replace(back=choice.back ^ set(box.edges))
