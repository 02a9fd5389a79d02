"""Which edges lead towards the outputs, and which are on the way back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from statistics import fmean

import networkx as nx

from flow._draw.layout.precedence import Precedence, reached
from flow._draw.layout.skeleton import Edge, Hub, Skeleton

_FAR = 1 << 20  # the distance to a vertex that cannot be reached


class Directions:
    """The skeleton as a numbered graph, with each vertex's distance from the inputs and to the outputs."""

    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton = skeleton
        self.number = {v: k for k, v in enumerate(dict.fromkeys(hub.vertex for hub in skeleton.hubs))}
        self.ends = {e: (self.number[e.source.vertex], self.number[e.target.vertex]) for e in skeleton.edges}
        graph = nx.DiGraph(list(self.ends.values()))
        self.after = [set(graph.succ[k]) for k in range(len(self.number))]
        self.sources = [k for k in graph if not graph.pred[k]]
        self.sinks = [k for k in graph if not graph.succ[k]]
        self.from_input = _distances(graph, self.sources)
        self.to_output = _distances(graph.reverse(copy=False), self.sinks)
        loop = {k: n for n, group in enumerate(nx.strongly_connected_components(graph)) for k in group}
        self.looping = [edge for edge, (a, b) in self.ends.items() if loop[a] == loop[b]]
        # The shortest ways through each loop, from where signals enter it to where they leave.
        entries = [k for k in graph if any(loop[other] != loop[k] for other in graph.pred[k])]
        inner = nx.DiGraph(self.ends[edge] for edge in self.looping)
        inner.add_edges_from((-1, k) for k in entries if k in inner)
        before = dict(nx.bfs_predecessors(inner, -1)) if -1 in inner else {}
        self.through: set[tuple[int, int]] = set()
        for k in [k for k in before if any(loop[other] != loop[k] for other in graph.succ[k])]:
            while k >= 0 and (before[k], k) not in self.through:
                self.through.add((before[k], k))
                k = before[k]

    def returns(self, inputs: Iterable[Hub] | None = None) -> frozenset[Edge]:
        """The edges that close loops, and those that lie on no way from `inputs` to an output."""

        def detour(edge: Edge) -> tuple[bool, bool, int]:
            """A key that is greatest for the edges that are best taken as closing their loop."""
            a, b = self.ends[edge]
            away = self.to_output[b] >= self.to_output[a]
            return (a, b) not in self.through, away, self.from_input[a] + self.to_output[b]

        forward, looping = Precedence(), set(self.looping)
        for _ in self.number:
            forward.new()
        for edge in self.ends.keys() - looping:
            forward.add(*self.ends[edge])
        closing = {edge for edge in sorted(self.looping, key=detour) if not forward.attempt(*self.ends[edge])}
        sources = self.sources if inputs is None else [self.number[hub.vertex] for hub in inputs]
        insets = [self.number[box] for box in self.skeleton.boxes if box.symbol.inset]  # these never turn
        onward = reached(sources, forward.later) & reached(self.sinks + insets, forward.earlier)
        # A loop that lies wholly on the way back is mirrored, so the edge that closes it runs forward.
        counts = {edge: sum(end in onward for end in self.ends[edge]) for edge in looping}
        return frozenset(e for e, count in counts.items() if (count > 0 if e in closing else count < 2))

    def returns_by_depth(self) -> frozenset[Edge]:
        """The edges that lead back to a vertex nearer the inputs, and the forks that feed only such edges."""
        forward = Precedence()
        for _ in self.number:
            forward.new()
        back, looping = set(), set(self.looping)
        for edge in sorted(
            self.ends, key=lambda edge: (edge in looping, self.from_input[self.ends[edge][0]])
        ):
            if not forward.attempt(*self.ends[edge]):
                back.add(edge)
        for hub in self.skeleton.hubs:
            if hub.kind == "fork" and back.issuperset(hub.outs):
                back.update(hub.ins)
        return frozenset(back)

    def transmissions(self) -> set[Edge]:
        """The edges that run straight through scattering junctions, at which two waves meet head on.

        Two forks each feed the same two summers: one wave goes on, and comes back as the other. In the form
        with one multiplier, a third summer takes from both waves and gives to both.
        """
        found = set()
        junctions: dict[frozenset[Hub], list[Hub]] = defaultdict(list)
        for hub in self.skeleton.hubs:
            sources = frozenset(edge.source for edge in hub.ins)
            if len(hub.ins) == len(sources) == 2 and all(source.kind == "fork" for source in sources):
                junctions[sources].append(hub)
        for summers in (summers for summers in junctions.values() if len(summers) == 2):
            near, far = sorted(
                (self.ends[edge][0] for edge in summers[0].ins), key=self.from_input.__getitem__
            )
            steps = [set() if k in (near, far) else after for k, after in enumerate(self.after)]
            onward = [hub for hub in summers if far in reached([self.number[hub]], steps)]
            if len(onward) == 1:
                edges = [edge for hub in summers for edge in hub.ins]
                found |= {e for e in edges if (self.ends[e][0] == near) == (e.target is onward[0])}
        for hub in (hub for hub in self.skeleton.hubs if hub.kind == "merge" and len(hub.ins) == 2):
            takers = [edge.target for edge in hub.outs[0].target.outs]
            passing = [
                e for taken in hub.ins for e in taken.source.outs if e.target in takers and not e.blocks
            ]
            if len(takers) == len(passing) == len({edge.source for edge in passing}) == 2:
                found |= set(passing)
        return found

    def forward(self, back: Collection[Edge], step: int = 1) -> Precedence:
        """The order of the vertices along the edges that are not in `back`, reversed if `step` is −1."""
        order = Precedence()
        for _ in self.number:
            order.new()
        for edge, ends in self.ends.items():
            if edge not in back:
                order.attempt(*ends[::step])
        return order

    def heights(self, back: Collection[Edge], kind: str) -> dict[int, float]:
        """For each vertex, the mean place among the inputs that feed it, or the outputs that it feeds."""
        step = 1 if kind == "input" else -1
        order = self.forward(back, step)
        found: dict[int, float] = {
            ends[::step][0]: edge.terminal.port
            for edge, ends in self.ends.items()
            if edge.terminal and edge.terminal.kind == kind
        }
        for vertex in order.sorted():
            found.setdefault(vertex, fmean([found[k] for k in order.earlier[vertex]] or [0]))
        return found


def _distances(graph: nx.DiGraph, start: list[int]) -> dict[int, int]:
    found = {k: steps for steps, layer in enumerate(nx.bfs_layers(graph, start)) for k in layer}
    return defaultdict(lambda: _FAR, found)
