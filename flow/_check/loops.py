"""Find delay-free loops, port by port."""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx

from blocks import Block
from flow._errors import DelayFreeLoopError
from flow._ir.net import Net, Node, Wire, is_loop


def instant_graph(nodes: Sequence[Node[Block]]) -> nx.DiGraph:
    """Wires, with an edge wherever one of `nodes` passes a sample on with no delay."""
    return nx.DiGraph(
        (x, y)
        for node in nodes
        for i, x in enumerate(node.inputs)
        for o, y in enumerate(node.outputs)
        if node.item.feedthrough(i, o)
    )


def check_loops(net: Net[Block]) -> None:
    """Raise for the shortest delay-free loop through the first block that lies on one."""
    for component in filter(is_loop, net.components()):
        graph = instant_graph(component)
        tangle_of = {wire: tangle for tangle in nx.strongly_connected_components(graph) for wire in tangle}
        for wire in (wire for node in component for wire in node.outputs):
            if len(tangle_of.get(wire, ())) > 1 or graph.has_edge(wire, wire):
                _refuse(graph, wire, tangle_of[wire])


def _refuse(graph: nx.DiGraph, start: Wire, tangle: set[Wire]) -> None:
    distance = nx.single_source_shortest_path_length(graph, start)
    last = min((wire for wire in graph.predecessors(start) if wire in tangle), key=distance.__getitem__)
    names = [wire.source.name for wire in nx.shortest_path(graph, start, last)]
    message = f"delay-free loop: {' → '.join([*names, names[0]])}. Put a Delay(1) somewhere in it"
    if all(wire.source is not None and wire.source.item.linear for wire in tangle):
        message += ", or, as it is linear, let flow.rewrite.solve_loops(graph) solve it"
    raise DelayFreeLoopError(message + ".", names)
