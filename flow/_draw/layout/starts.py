"""The plans that the search starts from: the plain one, and those with flat or folded delay lines."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from flow._draw.figure import Cell, Symbol
from flow._draw.layout.forms import Choice, Form
from flow._draw.layout.reading import Reading
from flow._draw.layout.skeleton import Edge, Hub

_SECOND_OPINION = 2  # the cost of taking only the first input's path as the way forward
_LEVEL, _LEVEL_INSET = 0.7, 3  # the credit for an output on the row of its input
_TWO_ARMS = 2.5  # the credit for like arms, or insets, that all run forward
_PER_STAGE = 2.5  # the credit for each stage that a fold shows as one


def starts(reading: Reading, pins: Mapping[Symbol, Cell]) -> Iterator[tuple[Choice, float]]:
    """Yield choices to start from, each with a credit against its cost if a reader expects that form.

    In the first, delay lines hang down and oscillators and further inputs feed in from the side.
    """
    standing = _standing(reading) | ({} if pins else _from_the_side(reading))
    yield Choice(_as_placed(reading, pins), standing), 0
    for k, back in enumerate(reading.returns):
        yield Choice(back, standing), -_SECOND_OPINION * k
    for back in reading.by_depth:
        yield Choice(back, standing | dict.fromkeys(reading.quadrature, "upright")), _TWO_ARMS
    yield Choice(reading.returns[0], standing | _laid_flat(reading)), 0
    links = sorted(reading.ladders, key=lambda edge: edge.rank)
    for edges in links, [edge for edge in reading.straightness if not edge.terminal]:
        turned, wishes = set(reading.returns[0]), dict(standing)
        tiers: list[tuple[Hub, Hub]] = []
        if chords := sum(_fold(path, turned, wishes, tiers) for path in _chains(edges)):
            yield Choice(frozenset(turned), wishes, tuple(tiers)), _PER_STAGE * chords
            return


def level_starts(reading: Reading) -> Iterator[tuple[Choice, float]]:
    """Yield a choice that runs the path from the first input to the first output along one row.

    There is none for a bank with several outputs, whose trunk may lead to any of them, nor for a
    delay line, whose sum may end on its last row. An inset must fit
    into the row that it stands on, so it and the figure round it get one in any case.
    """
    inputs, outputs = reading.terminals
    skeleton = reading.skeleton
    is_inset = any(edge.terminal and edge.terminal.at_margin for edge in skeleton.edges)
    has_insets = any(box.heights for box in skeleton.boxes)
    is_one_path = len(inputs) == len(outputs) == 1 and not reading.ladders
    if not (inputs and outputs and (is_inset or has_insets or is_one_path)):
        return
    for back in reading.returns[:1] + reading.by_depth:
        rails: dict[Edge, Form] = dict.fromkeys(_first_path(inputs[0], outputs[0], back), "rail")
        yield Choice(back, rails | _standing(reading)), _LEVEL_INSET if is_inset else _LEVEL


def _first_path(start: Hub, end: Hub, back: frozenset[Edge]) -> list[Edge]:
    """The way forward from `start` to `end` that takes the earliest term of each sum that it can."""
    todo, seen = [(end, list[Edge]())], set()
    while todo:
        hub, path = todo.pop()
        if hub is start:
            return path
        if hub.vertex not in seen:
            seen.add(hub.vertex)
            arriving = [edge for port in (hub.box.ins if hub.box else [hub]) for edge in port.ins]
            todo += [(edge.source, [edge, *path]) for edge in reversed(arriving) if edge not in back]
    return []


def _standing(reading: Reading) -> dict[Edge, Form]:
    return dict.fromkeys([*reading.ladders, *reading.carriers, *reading.dropped.values()], "upright")


def _from_the_side(reading: Reading) -> dict[Edge, Form]:
    """Wishes that drop a side input into its summer, or lead it along under each branch that takes it."""
    wishes: dict[Edge, Form] = {}
    for edge in reading.skeleton.edges:
        plain = all(block.kind == "gain" for block in edge.blocks)
        is_alone = reading.sides.intersection(edge.target.ins) == {edge}
        if is_alone and plain and edge.terminal and edge.can_stand:
            wishes[edge] = "upright"
    for *upper, lowest in reading.combs:
        wishes.update(dict.fromkeys(upper, "aside"))
        wishes[lowest] = "bent"
    return wishes


def _as_placed(reading: Reading, pins: Mapping[Symbol, Cell]) -> frozenset[Edge]:
    """The edges that run west if blocks placed side by side on a row face the way that the signal goes."""
    back = set(reading.returns[0])
    for edge in reading.skeleton.edges:
        a, b = (pins.get(hub.owner) if hub.owner else None for hub in (edge.source, edge.target))
        if a and b and a[1] == b[1] and (edge in back) != (b[0] < a[0]):
            turned = {edge, *(e for hub in (edge.source, edge.target) if hub.box for e in hub.box.edges)}
            back = back | turned if b[0] < a[0] else back - turned
    return frozenset(back)


def _laid_flat(reading: Reading) -> dict[Edge, Form]:
    """Wishes that lay each delay line along a row, with upright rungs, if it is long or feeds multipliers."""
    wishes: dict[Edge, Form] = {}
    for links in reading.lines.values():
        hubs = {hub for link in links for hub in (link.source, link.target)}
        taps = links[0].source.kind == "fork"
        rungs = [
            e for hub in hubs for e in (hub.outs if taps else hub.ins) if e not in links and not e.terminal
        ]
        weighed = all(e.target.symbol and e.target.symbol.kind == "product" for e in rungs)
        if (len(links) > 2 or weighed) and all(e.can_stand for e in rungs):
            wishes.update(dict.fromkeys(rungs, "upright"))
            wishes.update(dict.fromkeys(links, "rail"))
    return wishes


def _chains(edges: list[Edge]) -> list[list[Edge]]:
    """The paths that result if each of these edges in turn runs straight on where it still can."""
    onward: dict[Hub, Edge] = {}
    entered: set[Hub] = set()
    far: dict[Hub, Hub] = {}  # from each end of a path to the other
    for edge in edges:
        first, last = far.get(edge.source, edge.source), far.get(edge.target, edge.target)
        if edge.source not in onward and edge.target not in entered and first is not edge.target:
            onward[edge.source], far[first], far[last] = edge, last, first
            entered.add(edge.target)
    paths = [[edge] for hub, edge in onward.items() if hub not in entered]
    for path in paths:
        while path[-1].target in onward:
            path.append(onward[path[-1].target])
    return [path for path in paths if len(path) > 2 and not any(edge.is_ghost for edge in path)]


def _fold(path: list[Edge], back: set[Edge], wishes: dict[Edge, Form], tiers: list[tuple[Hub, Hub]]) -> int:
    """Fold a path back under itself if like stages join its two halves, and return how many do.

    A stage is a summer of two of its points, as in a symmetric filter, or two gains, as in a lattice. Each
    is a chord between two places on the path, and the chords must lie one within another. What the fold
    needs is added to `back`, `wishes` and `tiers`, which are the parts of a `Choice`.
    """
    at = {hub: k for k, hub in enumerate([path[0].source, *(edge.target for edge in path)])}
    along = set(path)
    others = list(dict.fromkeys(edge for hub in at for edge in hub.ins + hub.outs if edge not in along))
    reached = dict.fromkeys(edge.target for edge in others if edge.target not in at)
    pairs = [hub for hub in reached if len(hub.ins) == 2 and all(edge.source in at for edge in hub.ins)]
    # The sum of a pair either leaves the fold, or goes back into both of its halves.
    inward = [hub for hub in pairs if sum(edge.target in at for edge in hub.outs[0].target.outs) == 2]
    outward = [hub for hub in pairs if hub not in inward]
    ends = [sorted(at[edge.source] for edge in hub.ins) for hub in pairs]
    chords = [[a, b + (hub in inward)] for hub, (a, b) in zip(pairs, ends, strict=True)]
    gains = {
        (at[e.source], at[e.target]) for e in others if e.source in at and e.target in at and e.can_slant
    }
    crossed = [[a - 1, b] for a, b in gains if a < b - 1 and (b - 1, a - 1) in gains]
    square = [[a, b] for a, b in gains if a < b - 2 and (b - 1, a + 1) in gains]
    chords += crossed + square
    spanned = [sum(a <= k < b for a, b in chords) for k in range(len(path))]
    turns = [k for k, count in enumerate(spanned) if count == max(spanned)]
    turn = turns[len(turns) // 2]
    nested = sorted((a, b) for a, b in chords if a <= turn < b)
    leaves_at_turn = any(edge.target.kind == "end" for k in turns for edge in path[k].source.outs)
    overlap = any(inner_end >= outer_end for (_, outer_end), (_, inner_end) in itertools.pairwise(nested))
    if len(nested) < (1 if leaves_at_turn else 2) or overlap:
        return 0
    last = nested[0][1]
    back -= {*others, *path[: last + 1]}
    back |= set(path[turn:last])
    wishes.update(dict.fromkeys(path[:last], "rail"))
    wishes[path[turn]] = "upright" if len(turns) % 2 and outward else "bent"
    for edge in others + path[last : last + 1]:
        inside = [at.get(hub, last + 1) <= last for hub in (edge.source, edge.target)]
        if at.get(edge.source) == last and (edge.target.kind == "end" or inside[1]):
            back.add(edge)
        elif sum(inside) == 1:
            wishes[edge] = "upright"
    wishes.update({edge: "hook" for hub in outward for edge in hub.outs})
    upper, lower = path[turn].source, path[last - 1].target
    tiers += [(upper, lower), *((upper, hub) for hub in pairs), *((hub, lower) for hub in pairs)]
    tiers += [(lower, edge.target) for hub in outward for edge in hub.outs]
    return len(nested) + len(crossed + square) + len(inward)
