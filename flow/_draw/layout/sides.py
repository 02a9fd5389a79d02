"""Tell the main path from the inputs that join it from the side, such as noise or an excitation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

import networkx as nx

from flow._draw.layout.skeleton import Edge, Hub, Skeleton


def side_edges(
    skeleton: Skeleton, back: Collection[Edge], inputs: Sequence[Hub], rungs: Collection[Hub]
) -> list[Edge]:
    """The edges by which an input joins a signal that owes nothing to it and has been through more blocks.

    Of two that have been through as many, the later input is at the side, unless they are alike. The summers
    in `rungs` belong to a delay line, and have no main path.
    """
    forward = nx.MultiDiGraph(
        (e.source.vertex, e.target.vertex, {"edge": e}) for e in skeleton.edges if e not in back
    )
    if not nx.is_directed_acyclic_graph(forward):
        return []
    origins: dict[Hashable, set[int]] = defaultdict(set, {hub.vertex: {k} for k, hub in enumerate(inputs)})
    passed: dict[Hashable, int] = defaultdict(int)

    def blocks_before(edge: Edge) -> int:
        own = sum(block.kind != "gain" for block in edge.blocks) + (edge.source.box is not None)
        return passed[edge.source.vertex] + own

    for vertex in nx.topological_sort(forward):
        for source, _, edge in forward.in_edges(vertex, data="edge"):
            origins[vertex] |= origins[source]
            passed[vertex] = max(passed[vertex], blocks_before(edge))

    found = []
    for hub in (hub for hub in skeleton.hubs if hub.symbol and hub.symbol.kind != "box" and hub not in rungs):
        terms = [edge for edge in hub.ins if edge not in back and origins[edge.source.vertex]]
        if len(terms) < 2 or any(edge.is_ghost for edge in hub.ins):
            continue
        main = min(terms, key=lambda edge: (-blocks_before(edge), min(origins[edge.source.vertex])))
        is_a_rung = bool(main.blocks) and any(not edge.blocks for edge in main.source.outs)
        twins = [e for e in terms if e.families == main.families and blocks_before(e) == blocks_before(main)]
        if not is_a_rung:
            others = [edge for edge in terms if edge not in twins]
            found += [e for e in others if origins[e.source.vertex].isdisjoint(origins[main.source.vertex])]
    joining = {*found, *(edge for edge in skeleton.edges if edge.is_ghost)}
    return [edge for edge in found if joining.issuperset(edge.source.outs)]
