"""Share out a channel among the upright parts of its nets, so that no two wires run together."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import networkx as nx

from flow._draw.figure import TooLarge
from flow._draw.grid import Channel, Net
from flow._draw.rows import UNIT

_MAX_TRUNKS = 200


@dataclass(eq=False)
class Trunk:
    """An upright wire on a `track`, counted from the left, with arms at these heights."""

    net: Net
    lefts: list[float]
    rights: list[float]
    track: int = 0

    def __post_init__(self) -> None:
        self.top, self.bottom = min(self.lefts + self.rights), max(self.lefts + self.rights)

    def crossings(self, other: Trunk) -> int:
        """How often the two cross if this one is on the left."""
        mine = sum(other.top <= y <= other.bottom for y in self.rights)
        return mine + sum(self.top <= y <= self.bottom for y in other.lefts)


def assign_tracks(channel: Channel) -> list[Trunk]:
    """The trunks of the nets that do not run straight across, from left to right."""
    trunks = [
        Trunk(net, [cell.y for cell in lefts], [cell.y for cell in rights])
        for net, (lefts, rights) in channel.items()
        if not net.line.ghost and len({cell.y for cell in lefts + rights}) > 1
    ]
    if len(trunks) > _MAX_TRUNKS:
        raise TooLarge
    # A net that arrives on the row where another leaves must turn off first. Where such demands
    # go round in a circle, one net takes two trunks, joined halfway between rows.
    used: set[float] = set()
    while True:
        leaving = {y: trunk for trunk in trunks for y in trunk.rights}
        demands = nx.DiGraph((a, b) for a in trunks for y in a.lefts if (b := leaving.get(y, a)) is not a)
        tangle = next((group for group in nx.strongly_connected_components(demands) if len(group) > 1), None)
        if tangle is None:
            break
        old = next(trunk for trunk in trunks if trunk in tangle)
        middle = (old.top + old.bottom) // (2 * UNIT) * UNIT + UNIT / 2
        y = next(
            y for k in itertools.count() for y in (middle + k * UNIT, middle - k * UNIT) if y not in used
        )
        used.add(y)
        trunks.remove(old)
        trunks += [Trunk(old.net, old.lefts, [y]), Trunk(old.net, [y], old.rights)]
    demands.add_nodes_from(trunks)

    meets = {a: [b for b in trunks if b is not a and a.top <= b.bottom and b.top <= a.bottom] for a in trunks}
    loss = {a: {b: max(a.crossings(b) - b.crossings(a), 0) for b in meets[a]} for a in trunks}
    regret = {a: sum(loss[a].values()) for a in trunks}
    placed: list[Trunk] = []
    while regret:
        trunk = min(
            (a for a in regret if not any(b in regret for b in demands.pred[a])), key=regret.__getitem__
        )
        del regret[trunk]
        trunk.track = max((b.track + 1 for b in meets[trunk] if b not in regret), default=0)
        placed.append(trunk)
        for other in meets[trunk]:
            if other in regret:
                regret[other] -= loss[other][trunk]
    return placed
