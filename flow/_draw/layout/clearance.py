"""Complete the order of a draft from left to right, so that few wires cross and none meets a symbol."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable

from flow._draw.figure import around
from flow._draw.layout.draft import Draft, Pillar
from flow._draw.layout.forms import Cross, Post
from flow._draw.layout.precedence import Precedence
from flow._draw.layout.skeleton import Box, Hub

# What it counts as, in crossings, when a row runs through each of these.
_THROUGH_A_BARE_CROSS = 0.2
_THROUGH_A_SHARED_POST = 0.6

Stretch = tuple[int, int]
"""The nodes at the left and the right end of something."""


def clear_the_way(draft: Draft) -> None:
    """Add to the draft's order across, and count its `crossings`, its `strangers` and what is `blocked`."""
    _gather_crosses(draft)
    parting = _Parting(draft.x)
    _clear_pillars(draft, parting)
    _find_clashes_in_columns(draft)
    _clear_frames(draft, parting)
    _straighten(draft)


class _Parting:
    """Moves things apart from left to right, and keeps track of what that puts after what."""

    def __init__(self, x: Precedence) -> None:
        self._x = x
        self._before, self._after = x.closure()

    def part(self, one: Stretch, other: Stretch) -> bool:
        """Put one of two stretches wholly before the other, and return whether that could be done."""
        x, before, after = self._x, self._before, self._after
        (left, right), (other_left, other_right) = map(x.find, one), map(x.find, other)
        if after[right] >> other_left & 1 or after[other_right] >> left & 1:
            return True
        ways = [(right, other_left), (other_right, left)]
        # The one that has fewer nodes before it is nearer the left already.
        ways.sort(key=lambda way: before[way[0]].bit_count() - before[way[1]].bit_count())
        for first, second in ways:
            if first != second and not after[second] >> first & 1:
                x.add(first, second)
                x.spread(first, second, after)
                return True
        return False


def _gather_crosses(draft: Draft) -> None:
    """Draw the butterflies of one stage between the same two columns."""
    x = draft.x
    crosses = {x.find(pillar.node): pillar for pillar in draft.pillars if isinstance(pillar.owner, Cross)}
    if len(crosses) < 2:
        return
    depth: dict[int, int] = {}  # the most crosses on any way from the left to each node
    stages: dict[Hashable, list[Pillar]] = defaultdict(list)
    for node in x.sorted():
        depth[node] = max((depth[other] for other in x.earlier[node]), default=0)
        if node in crosses:
            depth[node] += 1
            stages[depth[node], crosses[node].frame].append(crosses[node])
    for first, *rest in stages.values():
        group = [first]
        for cross in rest:
            met = [other for other in group if other.shares_levels_with(cross)]
            fits = not met or all(pillar.is_bare_cross for pillar in (cross, *met))
            if fits and x.unite(first.node, cross.node):
                group.append(cross)


def _clear_pillars(draft: Draft, parting: _Parting) -> None:
    """Lead each pillar past the end of every row that it need not cross. Posts give way to the others."""
    for pillar in sorted(draft.pillars, key=lambda p: (isinstance(p.owner, Post), p.bottom - p.top)):
        owner, own = pillar.owner, set(pillar.rows)
        for row in draft.order[pillar.top + 1 : pillar.bottom]:
            if row in own:
                continue
            for start, stop in draft.runs[row]:
                if parting.part((pillar.node, pillar.node), (start, stop)):
                    continue
                if isinstance(owner, Box):
                    draft.blocked.add(owner)
                elif isinstance(owner, Cross) and not pillar.is_bare_cross:
                    draft.blocked.update(owner.diagonals)
                elif row in draft.unseen:
                    continue
                elif isinstance(owner, Post):
                    draft.crossings += _THROUGH_A_SHARED_POST if len(owner.arms) > 1 else 1
                else:
                    draft.crossings += _THROUGH_A_BARE_CROSS


def _find_clashes_in_columns(draft: Draft) -> None:
    """Mark as blocked the pillars that would lie on top of each other in a column of the author's."""
    for pair in draft.pillars_in_one_column():
        for pillar, other in itertools.permutations(pair):
            if not pillar.shares_levels_with(other):
                continue
            owner = pillar.owner
            end_to_end = isinstance(other.owner, Post) and (
                pillar.bottom == other.top or other.bottom == pillar.top
            )
            if isinstance(owner, Post) and not end_to_end:
                draft.blocked.update([owner.edge] if owner.edge else owner.arms)
            elif isinstance(owner, Box) and len(pillar.rows) > 1:
                draft.blocked.add(owner)


def _clear_frames(draft: Draft, parting: _Parting) -> None:
    """Move to one side of each frame whatever is level with it and does not belong in it."""
    others = [(pillar, pillar) for pillar in draft.pillars] + list(draft.sides.values())
    for frame, (left, right) in draft.sides.items():
        foreign: list[Stretch] = []
        for item, row in draft.row.items():
            level_with_it = left.top <= draft.level[row] <= left.bottom
            if level_with_it and item.kind != "gate" and frame not in around(item.frame):
                foreign.append((draft.node[item], draft.node[item]))
        for first, last in others:
            holds_it = first is not last and first.frame in around(frame)
            if first.shares_levels_with(left) and not holds_it and frame not in around(first.frame):
                foreign.append((first.node, last.node))
        for stretch in foreign:
            if not parting.part((left.node, right.node), stretch):
                draft.strangers += 1


def _straighten(draft: Draft) -> None:
    """Where one post comes down to a hub and another goes on down from it, make them one line."""
    at_hub: dict[Hub, list[Pillar]] = defaultdict(list)
    for pillar in draft.pillars:
        if isinstance(post := pillar.owner, Post):
            for hub in (post.hub, post.edge.target) if post.edge else (post.hub,):
                at_hub[hub].append(pillar)
    pairs: list[tuple[Pillar, Pillar]] = []
    for hub, pillars in at_hub.items():
        level = draft.level[draft.row_of(hub)]
        uppers = [pillar for pillar in pillars if pillar.bottom == level]
        lowers = [pillar for pillar in pillars if pillar.top == level]
        pairs += itertools.product(uppers, lowers)

    def delays_in(pair: tuple[Pillar, Pillar]) -> int:
        return sum(isinstance(p.owner, Post) and p.owner.edge in draft.plan.reading.ladders for p in pair)

    placed = {draft.x.find(draft.node[symbol]) for symbol in draft.plan.pins}
    joined_below, joined_above = set[Pillar](), set[Pillar]()
    for upper, lower in sorted(pairs, key=delays_in, reverse=True):
        free = upper not in joined_below and lower not in joined_above
        movable = placed.isdisjoint([draft.x.find(upper.node), draft.x.find(lower.node)])
        if free and movable and draft.x.unite(upper.node, lower.node):
            joined_below.add(upper)
            joined_above.add(lower)
