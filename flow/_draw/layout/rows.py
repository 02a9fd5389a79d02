"""Put the rows in order from top to bottom, with few crossings."""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from flow._draw.layout.precedence import Precedence, reached

_NEAR = 0.004
"""The cost of each row between two that a post joins, which settles ties."""
_KEEP_PLACE = 1e-7  # less than any cost, so that a row stays where it is if no place is better
_MOST_ROUNDS = 3


class Tie(NamedTuple):
    """Something upright that joins `rows`. Each of the rows in its `way` costs `toll` if it comes between."""

    rows: list[int]
    way: Collection[int]
    toll: float


class Wish(NamedTuple):
    """One row should lie above another, or else this is the cost."""

    upper: int
    lower: int
    cost: float


def order_rows(rows: list[int], above: Precedence, ties: list[Tie], wishes: list[Wish]) -> list[int]:
    """Insert each row where it costs least, then take each out and insert it again.

    Rows are taken in the order given, except that those tied to one already in place come first.
    """
    own: dict[int, list[Tie]] = defaultdict(list)
    passed: dict[int, list[Tie]] = defaultdict(list)
    hopes: dict[int, list[Wish]] = defaultdict(list)
    for tie in ties:
        for row in tie.rows:
            own[row].append(tie)
        for row in tie.way:
            passed[row].append(tie)
    for wish in wishes:
        hopes[wish.upper].append(wish)
        hopes[wish.lower].append(wish)
    higher = {row: reached([row], above.earlier) for row in rows}
    deeper = {row: reached([row], above.later) for row in rows}
    order: list[int] = []

    def insert(row: int, was: int = -1) -> None:
        at = {other: k for k, other in enumerate(order)}
        steps = [0.0] * (len(order) + 2)  # the cost at each place, less that at the place before
        for tie in passed[row]:
            if places := [at[other] for other in tie.rows if other in at]:
                steps[min(places) + 1] += tie.toll
                steps[max(places) + 1] -= tie.toll
        for tie in own[row]:
            if places := [at[other] for other in tie.rows if other in at]:
                top, bottom, way = min(places), max(places), tie.way
                for k in range(top):
                    steps[k + 1] -= tie.toll if order[k] in way else _NEAR
                for k in range(bottom + 1, len(order)):
                    steps[k + 1] += tie.toll if order[k] in way else _NEAR
        for upper, lower, cost in hopes[row]:
            if (other := lower if upper == row else upper) in at:
                steps[at[other] + 1] += cost if upper == row else -cost
        costs = list(itertools.accumulate(steps))
        first = max((at[other] + 1 for other in higher[row] if other in at), default=0)
        last = min((at[other] for other in deeper[row] if other in at), default=len(order))
        best = min(
            range(last, first - 1, -1), key=lambda k: round(costs[k], 6) - (_KEEP_PLACE if k == was else 0)
        )
        order.insert(best, row)

    turn = {row: k for k, row in enumerate(rows)}
    in_one_box, on_one_post, untied = range(3)  # how soon a row goes in, by its tie to one that is in
    queue, seen = [(untied, k) for k in range(len(rows))], set()
    while queue:
        row = rows[heapq.heappop(queue)[1]]
        if row not in seen:
            seen.add(row)
            insert(row)
            for tie in own[row]:
                for other in set(tie.rows) - seen:
                    heapq.heappush(queue, (in_one_box if tie.toll > 1 else on_one_post, turn[other]))
    for _ in range(_MOST_ROUNDS):
        before = order[:]
        for row in before:
            order.pop(was := order.index(row))
            insert(row, was)
        if order == before:
            break
    return order
