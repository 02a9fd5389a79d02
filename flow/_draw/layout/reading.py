"""Read a skeleton as an engineer would: what is feedback, what is a delay line, and what runs straight on."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Collection, Hashable
from typing import NamedTuple

import networkx as nx

from flow._draw.figure import Figure, Symbol
from flow._draw.layout.directions import Directions
from flow._draw.layout.likes import Likes, grouped
from flow._draw.layout.precedence import reached
from flow._draw.layout.reshape import reshape
from flow._draw.layout.sides import side_edges
from flow._draw.layout.skeleton import Edge, Hub, Skeleton
from flow._draw.symbols import extent

# How much an edge carries. The lightest most deserves to run straight on.
_IN_A_DELAY_LINE, _BARE, _DELAYS, _BLOCKS, _GAINS = -1, 0, 1, 2, 3


class Terminals(NamedTuple):
    """The hubs of the inputs and of the outputs, each in their declared order."""

    inputs: list[Hub]
    outputs: list[Hub]


class _Merit(NamedTuple):
    """What speaks against an edge running straight on, with the weightiest reason first."""

    runs_back: bool
    has_rivals: bool
    is_ghost: bool
    is_unfed: bool
    is_at_the_side: bool
    load: int
    rivals: int
    off_the_trunk: int  # of a tree, whose trunk is on the longest way from input to output


class Reading:
    """Reshapes a skeleton into the parts that a textbook shows, and says how they relate.

    Attributes
    ----------
    returns : list of frozenset of Edge
        The edges on the way back. With several inputs there may be a second opinion.
    by_depth : list of frozenset of Edge
        A further opinion, for a loop with like graphs or arms: what leads away from the inputs is forward.
    quadrature : list of Edge
        Those that lead from the middle of a loop to the multipliers of its two arms.
    ladders : set of Edge
        The delays of tapped delay lines, and of their transposes. `lines` has those of each bus.
    carriers : set of Edge
        Those that bring in a signal which no input drives, such as an oscillator's.
    sides : set of Edge
        Those by which a further input joins the main path. `combs` has the sets of them that bring one
        signal to each of several branches.
    dropped : dict
        For the hub of each input that the author has placed over or under its summer, its edge.
    preference, straightness : list of Edge
        The edges, with those first that most deserve to run straight on. The second ignores `returns`.
    bus : dict
        For each hub, the delay line, sum, box or side of the page that it is part of.
    terminals : Terminals
    gathered : set of Edge
        The branches of a bank in a loop. They run on to their sum, and only that turns back.
    likes : Likes
    size : callable
        `extent`, remembered.
    """

    def __init__(self, skeleton: Skeleton, figure: Figure, placed: Collection[Symbol]) -> None:
        self.skeleton, edges = skeleton, skeleton.edges
        reshape(skeleton, placed)
        flow = Directions(skeleton)
        self.looping = set(flow.looping)
        self.terminals = Terminals(_terminals(skeleton, "input"), _terminals(skeleton, "output"))
        opinions = flow.returns(), flow.returns(self.terminals.inputs[:1] or None)
        self.gathered = _gathered(skeleton, opinions[0])
        self.returns = list(dict.fromkeys(back - _gathered(skeleton, back) for back in opinions))
        self.quadrature = _quadrature(skeleton, self.looping)
        graphs = Counter(box.symbol.family for box in skeleton.boxes if box.is_a_graph)
        is_wanted = self.quadrature or max(graphs.values(), default=0) > 1
        self.by_depth = [flow.returns_by_depth()] if is_wanted and self.looping else []
        for box in skeleton.boxes:
            is_matrix = box.symbol.kind == "box" and not box.heights and len(box.ins) == len(box.outs) > 2
            if is_matrix and set(box.edges) <= self.returns[0]:  # its ports turn round, so number them
                box.symbol.input_names = box.symbol.input_names or list(map(str, range(len(box.ins))))
        self.ladders = {edge for edge in edges if _in_ladder(edge)}
        fed = reached((flow.number[hub.vertex] for hub in self.terminals.inputs), flow.after)
        unfed = {edge for edge, (source, _) in flow.ends.items() if source not in fed}
        self.carriers = {
            e for e in unfed if flow.ends[e][1] in fed and e.target.kind == "merge" and e.can_stand
        }
        inputs, outputs = self.terminals
        rungs = {hub for edge in self.ladders for hub in (edge.source, edge.target)}
        has_spare_inputs = len(inputs) > max(len(outputs), 1)
        self.sides = set(side_edges(skeleton, self.returns[0], inputs, rungs) if has_spare_inputs else [])
        self.dropped = {edge.source: edge for edge in edges if edge.terminal and edge.terminal.drops_from}
        self.sides |= {edge for edge in edges if edge.enters_a_side_port} | {*self.dropped.values()}
        merits = self._preferences(flow, unfed, rungs)
        self.preference = sorted(edges, key=merits.__getitem__)
        through = flow.transmissions()
        self.straightness = sorted(edges, key=lambda edge: (edge not in through, merits[edge][1:]))
        joined = nx.utils.UnionFind()
        for edge in edges:
            if edge in self.ladders or (edge.is_tie and edge not in self.returns[0]):
                joined.union(edge.source.vertex, edge.target.vertex)
        self.bus: dict[Hub, Hashable] = {
            hub: bool(hub.ins) if hub.kind == "end" else joined[hub.vertex] for hub in skeleton.hubs
        }
        self.lines = grouped((self.bus[edge.source], edge) for edge in edges if edge in self.ladders)
        self.likes = Likes(skeleton, figure, self.returns[0], self.bus, self.lines, flow)
        spread = grouped((edge.source, edge) for edge in edges if edge in self.sides)
        self.combs = [teeth for teeth in spread.values() if len({e.target for e in teeth}) > 1]
        self.size = functools.cache(extent)

    def _preferences(
        self, flow: Directions, unfed: set[Edge], rungs: set[Hub]
    ) -> dict[Edge, tuple[float, ...]]:
        """A key for each edge, which is least for those that most deserve to run straight on.

        Textbooks draw bare wires and delays as rails, and gains as the rungs between them. In a butterfly,
        the upper input runs on to the upper output.
        """
        edges, back = self.skeleton.edges, self.returns[0]
        above, below = flow.heights(back, "input"), flow.heights(back, "output")
        found: dict[Edge, _Merit] = {}
        ties: dict[Edge, tuple[float, ...]] = {}
        for edge in edges:
            source, target = flow.ends[edge]
            rival_at_source = len(edge.source.outs) > 1 or (
                edge.source in rungs and edge.source.kind == "fork"
            )
            rival_at_target = len(edge.target.ins) > 1 or (
                edge.target in rungs and edge.target.kind == "merge"
            )
            load, length = _load(edge), flow.from_input[source] + flow.to_output[target]
            found[edge] = _Merit(
                runs_back=edge in back,
                has_rivals=rival_at_source or rival_at_target,
                is_ghost=edge.is_ghost,
                is_unfed=edge in unfed,
                is_at_the_side=edge in self.sides,
                load=_IN_A_DELAY_LINE if edge in self.ladders else load,
                rivals=rival_at_source + rival_at_target,
                off_the_trunk=-length if load == _BLOCKS else 0,
            )
            nearest = load == _BARE or (edge.target in rungs and load == _GAINS)
            ties[edge] = above[source], flow.to_output[target] * (1 if nearest else -1), below[target]
        # The last level of a tree has no trunk. There, prefer the block that the trunk has elsewhere.
        labels = {edge: [block.text for block in edge.blocks] or [""] for edge in edges}
        usual = Counter[tuple[int, str]]()
        for hub in self.skeleton.hubs:
            for end, rivaling in (0, hub.outs), (-1, hub.ins):
                if len(rivaling) > 1:
                    first, second, *_ = sorted(rivaling, key=found.__getitem__)
                    rival = found[second]
                    tied = rival == found[first]._replace(
                        off_the_trunk=rival.off_the_trunk, is_at_the_side=rival.is_at_the_side
                    )
                    if tied and found[first] != found[second]:
                        usual[end, labels[first][end]] += 1
        return {e: (*found[e], -sum(usual[end, labels[e][end]] for end in (0, -1)), *ties[e]) for e in edges}


def _quadrature(skeleton: Skeleton, looping: Collection[Edge]) -> list[Edge]:
    """The edges from one fork of a loop to two multipliers that also share a signal from outside the loop."""
    products = [h for h in skeleton.hubs if h.symbol and h.symbol.kind == "product" and len(h.ins) == 2]
    pairs = grouped(
        ((inner.source, outer.source), inner)
        for hub in products
        for inner, outer in (hub.ins, hub.ins[::-1])
        if inner in looping and outer not in looping and inner.can_stand
    )
    return [edge for pair in pairs.values() if len(pair) == 2 for edge in pair]


def _load(edge: Edge) -> int:
    if not edge.blocks:
        return _BARE
    if set(edge.families) == {"Delay"}:
        return _DELAYS
    return _GAINS if all(block.kind == "gain" for block in edge.blocks) else _BLOCKS


def _in_ladder(edge: Edge) -> bool:
    """Whether it is one of a series of delays, or the one delay of a two-phase commutator."""
    if not edge.is_link:
        return False
    beside = [*edge.source.ins, *edge.target.outs]
    if edge.source.kind == "fork":
        changes_rate = any(other.families[:1] == ("Decimator",) for other in edge.target.outs)
    else:
        changes_rate = any(other.families[-1:] == ("Interpolator",) for other in edge.source.ins)
    return changes_rate or any(other.is_link for other in beside)


def _gathered(skeleton: Skeleton, back: frozenset[Edge]) -> set[Edge]:
    """The edges into each large sum that is fed back, unless they are the taps of a delay line."""
    sums = [hub for hub in skeleton.hubs if hub.kind == "merge" and len(hub.ins) > 2 and hub.outs[0] in back]
    return {
        edge
        for hub in sums
        if not any(edge.source.kind == "fork" and edge.source.ins[0].is_link for edge in hub.ins)
        for edge in hub.ins
    }


def _terminals(skeleton: Skeleton, kind: str) -> list[Hub]:
    ends = {e.terminal: e.source if kind == "input" else e.target for e in skeleton.edges if e.terminal}
    ends |= {box.symbol: (box.ins + box.outs)[0] for box in skeleton.boxes}
    return [ends[end] for end in sorted(ends, key=lambda end: end.port) if end.kind == kind and end.port >= 0]
