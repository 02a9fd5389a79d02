"""Put the rows of a draft in order from top to bottom, by what must hold and what a reader would wish."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator

from flow._draw.layout.draft import OUT_OF_TURN, Draft
from flow._draw.layout.forms import Post
from flow._draw.layout.plan import Plan
from flow._draw.layout.rows import Tie, Wish, order_rows
from flow._draw.layout.skeleton import Box, Edge

# The cost, in crossings, of a row that runs through each of these.
_THROUGH_A_POST = 1
_THROUGH_A_BARE_CROSS = 1.5
_THROUGH_A_FRAME = 2
_BESIDE_A_GRAPH = 0.1  # between two of its ports, which may pull it apart
_BARRED = 50.0  # through a symbol

# The cost of each wish that is not met.
_LIKE_BRANCHES_IN_ORDER = 0.6
_OTHER_BRANCHES_IN_ORDER = 0.1
_BARE_WIRES_IN_ORDER = 0.01
_DELAYS_HANG_DOWN = 0.7
_FEEDBACK_UNDERNEATH = 0.4
_MAIN_ROW_ON_TOP = 0.05
_STAGES_ON_ONE_SIDE = 2.5


def stack_rows(draft: Draft) -> None:
    """Set the draft's `order` and `level`, and add what is out of order to its `disorder`."""
    plan = draft.plan
    _apply_rules(draft)
    ties, rows = list(_ties(draft)), _rows_by_importance(draft)
    wishes = [wish for wish in _wishes(draft, main=rows[0]) if wish.upper != wish.lower]
    _adopt(draft, order_rows(rows, plan.y, ties, wishes))
    if alike := _wishes_for_likeness(draft):
        for wish in alike:
            if wish.cost == _BARRED:
                plan.y.attempt(wish.upper, wish.lower)
        _adopt(draft, order_rows(rows, plan.y, ties, wishes + alike))
    draft.disorder += sum(wish.cost for wish in wishes if draft.level[wish.upper] > draft.level[wish.lower])


def _apply_rules(draft: Draft) -> None:
    """Keep lanes and like branches in their order, and put what runs back under what feeds it."""
    plan, row_of = draft.plan, draft.row_of

    def keep_in_order(rows: list[int], cost: float) -> None:
        for upper, lower in itertools.pairwise(rows):
            if upper != lower and not plan.y.attempt(upper, lower):
                draft.disorder += cost

    for stack in plan.reading.likes.stacks:
        keep_in_order([draft.row[item] for item in stack if item in draft.row], 1)
    for fan in plan.reading.likes.fans:
        if _is_free(plan, fan):
            lying = [edge for edge in fan if plan.routes[edge].has_row and not plan.routes[edge].carrier]
            keep_in_order([row_of(edge) for edge in lying], OUT_OF_TURN)
    for teeth in [] if plan.pins else plan.reading.combs:  # each runs just under the branch that it joins
        lying = [edge for edge in teeth if plan.routes[edge].has_row]
        loops = [
            edge for edge in draft.skeleton.edges if plan.routes[edge].west and plan.routes[edge].has_row
        ]
        for tooth, loop in itertools.product(lying, loops):  # and under that branch's own feedback
            if row_of(loop.source) == row_of(tooth.target):
                plan.y.attempt(row_of(loop), row_of(tooth))
        keep_in_order([row for edge in lying for row in (row_of(edge.target), row_of(edge))], OUT_OF_TURN)
    for edge in draft.skeleton.edges:
        if edge in plan.reading.gathered:
            plan.y.attempt(row_of(edge if plan.routes[edge].has_row else edge.source), row_of(edge.target))
    for box in draft.skeleton.boxes:
        if box in plan.facing_west:
            top = min(map(row_of, box.ins + box.outs), key=lambda row: len(plan.y.earlier[row]))
            for edge in box.edges:
                for hub in edge.source, edge.target:
                    if hub.box is not box:
                        plan.y.attempt(row_of(hub), top)


def _is_free(plan: Plan, edges: list[Edge]) -> bool:
    """Whether the author has left the order of these branches open, by placing at most one of them."""
    return sum(edge.source.owner in plan.pins or edge.target.owner in plan.pins for edge in edges) < 2


def _ties(draft: Draft) -> Iterator[Tie]:
    """For each pillar and frame, the rows that would have to run through it if they came between its own."""
    find = draft.x.find
    before, after = draft.x.closure()
    spans = [(row, find(left), find(right)) for row, runs in draft.runs.items() for left, right in runs]

    def passing(first: int, last: int) -> set[int]:
        """The rows that are known to start before the node `last`, and to end after the node `first`."""
        starts, stops = before[find(last)], after[find(first)]
        return {row for row, left, right in spans if starts >> left & 1 and stops >> right & 1}

    for pillar in draft.pillars:
        met = passing(pillar.node, pillar.node) - set(pillar.rows)
        if isinstance(pillar.owner, Post):
            yield Tie(pillar.rows, met - draft.unseen, _THROUGH_A_POST)
        else:
            yield Tie(pillar.rows, met, _THROUGH_A_BARE_CROSS if pillar.is_bare_cross else _BARRED)
        if isinstance(pillar.owner, Box) and pillar.owner.is_a_graph:
            yield Tie(pillar.rows, draft.runs.keys() - pillar.rows, _BESIDE_A_GRAPH)
    for left, right in draft.sides.values():
        yield Tie(left.rows, passing(left.node, right.node) - set(left.rows), _THROUGH_A_FRAME)
    for one, other in draft.pillars_in_one_column():
        yield Tie(one.rows, set(other.rows) - set(one.rows), _BARRED)
        yield Tie(other.rows, set(one.rows) - set(other.rows), _BARRED)


def _rows_by_importance(draft: Draft) -> list[int]:
    """Every row, starting with that of the first input and ending with those of forward side paths."""
    routes, reading = draft.plan.routes, draft.plan.reading
    edges = sorted(
        reading.preference, key=lambda edge: routes[edge].form == "aside" and not routes[edge].west
    )
    rows = [draft.row_of(hub) for hub in reading.terminals.inputs[:1]]
    rows += [draft.row_of(edge) for edge in edges if routes[edge].has_row]
    return list(dict.fromkeys([*rows, *draft.runs]))


def _adopt(draft: Draft, order: list[int]) -> None:
    """Give the draft this order, once the rows of each loose box have been brought together."""
    for box in draft.skeleton.boxes:
        if box in draft.plan.loose:
            own = [draft.row_of(hub) for hub in box.ins + box.outs]
            at = order.index(own[0])
            above, below = ([row for row in part if row not in own] for part in (order[:at], order[at:]))
            order = above + [row for row in order if row in own] + below
    draft.order, draft.level = order, {row: k for k, row in enumerate(order)}
    for pillar in itertools.chain(draft.pillars, *draft.sides.values()):
        levels = [draft.level[row] for row in pillar.rows]
        pillar.top, pillar.bottom = min(levels), max(levels)


def _wishes(draft: Draft, main: int) -> Iterator[Wish]:
    """Wish for branches in order, delay lines that hang down, and feedback under the `main` row."""
    plan, reading = draft.plan, draft.plan.reading
    for branches in reading.likes.branches:
        if not _is_free(plan, branches):
            continue
        if not all(edge.blocks for edge in branches):
            cost = _BARE_WIRES_IN_ORDER
        elif len({edge.families for edge in branches}) == 1:
            cost = _LIKE_BRANCHES_IN_ORDER
        else:
            cost = _OTHER_BRANCHES_IN_ORDER
        rows = [draft.row_of(edge) for edge in branches if plan.routes[edge].has_row]
        yield from (Wish(upper, lower, cost) for upper, lower in itertools.pairwise(rows))
    for edge, route in plan.routes.items():
        source, target = draft.row_of(edge.source), draft.row_of(edge.target)
        if edge in reading.ladders and edge.source.kind == "fork":
            yield Wish(source, target, _DELAYS_HANG_DOWN)
        elif route.west and route.has_row:
            yield from (Wish(row, draft.row_of(edge), _FEEDBACK_UNDERNEATH) for row in (source, target))
        if main in (source, target):
            other = target if source == main else source
            yield Wish(main, draft.row_of(edge) if route.form == "aside" else other, _MAIN_ROW_ON_TOP)


def _first_step(draft: Draft, edge: Edge) -> tuple[int, int]:
    """The rows at the two ends of an edge's first step up or down."""
    aside = draft.plan.routes[edge].form == "aside"
    return draft.row_of(edge.source), draft.row_of(edge if aside else edge.target)


def _wishes_for_likeness(draft: Draft) -> list[Wish]:
    """Where like loops and side paths lie on different sides, ask for the side that most of them take."""
    plan, bus = draft.plan, draft.plan.reading.bus
    twins = [  # the same edge in each of several parallel branches
        [first, second, *rest]
        for units in draft.units
        for first, second, *rest in zip(*units, strict=True)
        if bus[first.source] is not bus[second.source]
        if bus[first.target] is not bus[second.target] or plan.routes[first].form == "aside"
    ]
    found: list[Wish] = []
    mixed = False
    for edges in plan.reading.likes.stages + twins:
        are_twins = edges in twins
        forms = ("aside", "bent", "upright") if are_twins else ("aside", "bent")
        steps = [_first_step(draft, edge) for edge in edges if plan.routes[edge].form in forms]
        if not are_twins and len(steps) <= 2:
            continue
        going_down = Counter(draft.level[start] < draft.level[end] for start, end in steps)
        first, down = edges[0], going_down[True] >= going_down[False]
        returns = first in plan.choice.back or first in plan.reading.gathered
        if are_twins and returns and first.source.kind == "fork":  # it hangs under its branch
            down = not first.source.ins[0].is_tie
        cost = _BARRED if are_twins else _STAGES_ON_ONE_SIDE
        found += (Wish(a, b, cost) if down else Wish(b, a, cost) for a, b in steps if a != b)
        mixed = mixed or going_down[not down] > 0
    return found if mixed else []
