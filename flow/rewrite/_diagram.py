"""From a rewritten net back to a diagram that can be drawn and edited."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import networkx as nx

from blocks import Block
from flow._check.loops import instant_graph
from flow._ir.net import Net, Node, is_loop
from flow._wire.diagram import Diagram, Input, Part

_UNNAMED_GRAPH = re.compile(r"(?<![^/])Graph\d+/")


def to_diagram(net: Net[Block], inputs: Sequence[Input]) -> Diagram:
    """The net as a flat diagram in signal order."""
    nodes = signal_order(net)
    port = {wire: (k, 0) for k, wire in enumerate(net.inputs.values())}
    for k, node in enumerate(nodes, len(inputs)):
        port.update({wire: (k, output) for output, wire in enumerate(node.outputs)})
    names = short_paths([node.name for node in nodes if node.item.name is not None])
    parts = [Part(item) for item in inputs]
    for node in nodes:
        block = node.item
        if block.name is not None and block.name != names[node.name]:
            block = block.replace(name=names[node.name])._shown_as(block._shown)
        parts.append(Part(block, tuple(port[wire] for wire in node.inputs)))
    names = short_paths(list(net.labels))
    labels = {names[name]: port[wire] for name, wire in net.labels.items() if wire in port}
    return Diagram(net.name, tuple(parts), {name: port[wire] for name, wire in net.outputs.items()}, labels)


def signal_order(net: Net[Block]) -> list[Node[Block]]:
    """Nodes in the order a sample passes through them; in a loop, only a delaying block reads ahead."""
    order = []
    for component in net.components():
        if not is_loop(component):
            order += component
            continue
        position = {node: k for k, node in enumerate(component)}
        graph = nx.DiGraph()
        graph.add_nodes_from(component)
        graph.add_edges_from(
            (x.source, y.source) for x, y in instant_graph(component).edges if x.source in position
        )
        if nx.is_directed_acyclic_graph(graph):
            component = list(nx.lexicographical_topological_sort(graph, key=position.__getitem__))
        order += component
    return order


def short_paths(paths: Sequence[str]) -> dict[str, str]:
    """Paths without the made-up names of nested graphs, where that leaves them distinct."""
    short = {path: _UNNAMED_GRAPH.sub("", path) for path in paths}
    uses = Counter(short.values())
    return {path: name if uses[name] == 1 else path for path, name in short.items()}
