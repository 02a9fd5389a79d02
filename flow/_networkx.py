"""Diagrams to and from networkx."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import networkx as nx

from blocks import Block, Chain
from flow._check.flatten import flatten
from flow._check.rates import solve_rates
from flow._errors import GraphError
from flow._wire.diagram import Diagram, Input, Output, Part, Port, Unclosed, distinct, ports
from flow._wire.signal import Sheet, diagram_of


def to_networkx(diagram: Diagram, wrap: Callable[[Diagram], object]) -> nx.MultiDiGraph:
    """See `Graph.to_networkx`; `wrap` turns a nested diagram into what the user sees."""
    rates = {}
    with contextlib.suppress(GraphError):
        net = flatten(diagram, partial=True)
        solve_rates(net)
        rates = {port: wire.rate for (scope, port), wire in net.wire_at.items() if not scope}
    keys = distinct([*diagram.names, *diagram.outputs])
    graph = nx.MultiDiGraph(name=diagram.name or "")
    graph.graph["labels"] = {name: (keys[index], port) for name, (index, port) in diagram.labels.items()}
    rows: list[tuple[Any, tuple[Port, ...]]] = list(diagram.parts)
    rows += [(Output(name), (port,)) for name, port in diagram.outputs.items()]
    for key, (item, _) in zip(keys, rows, strict=True):
        kind = {Input: "input", Output: "output"}.get(type(item), "block")
        graph.add_node(key, block=wrap(item) if isinstance(item, Diagram) else item, kind=kind)
    for key, (_, sources) in zip(keys, rows, strict=True):
        for k, source in enumerate(sources):
            graph.add_edge(keys[source[0]], key, source_port=source[1], target_port=k, rate=rates.get(source))
    return graph


def from_networkx(graph: nx.MultiDiGraph, unwrap: Callable[[Any], Any]) -> Diagram:
    """See `Graph.from_networkx`; `unwrap` turns a nested graph into its diagram."""
    if not isinstance(graph, nx.DiGraph):
        raise TypeError(f"from_networkx needs a networkx MultiDiGraph or DiGraph, not {type(graph).__name__}")
    items = {key: _item(key, data, unwrap) for key, data in graph.nodes(data=True)}
    index = {
        key: k for k, key in enumerate(key for key, item in items.items() if not isinstance(item, Output))
    }

    def port(key: object, number: object) -> Port:
        if key not in index or number not in range(ports(items[key])[1]):
            raise GraphError(f"node {key!r} has no output {number!r}", [str(key)])
        return index[key], int(number)  # type: ignore[call-overload]

    parts, outputs = [], {}
    for key, item in items.items():
        wanted = 1 if isinstance(item, Output) else ports(item)[0]
        sources: dict[int, Port] = {}
        for k, (source, _, data) in enumerate(graph.in_edges(key, data=True)):
            target = data.get("target_port", k)
            if target in sources or target not in range(wanted):
                raise GraphError(
                    f"node {key!r} has no free input {target!r}; add signals with a Summer", [str(key)]
                )
            sources[target] = port(source, data.get("source_port", 0))
        if missing := [k for k in range(wanted) if k not in sources]:
            raise GraphError(f"input {missing[0]} of node {key!r} is open; add an edge to it", [str(key)])
        if isinstance(item, Output):
            outputs[item.name] = sources[0]
        else:
            parts.append(Part(item, tuple(sources[k] for k in range(wanted))))
    for kind in Input, Output:
        names = [item.name for item in items.values() if isinstance(item, kind)]
        if len(set(names)) < len(names):
            raise GraphError(f"two {kind.__name__.lower()}s share a name among {names}; rename one")
    labels = {
        name: port(*place) for name, place in graph.graph.get("labels", {}).items() if place[0] in index
    }
    return Diagram(graph.name or None, tuple(parts), outputs, labels)


def _item(key: object, data: dict[str, Any], unwrap: Callable[[Any], Any]) -> Any:
    item = unwrap(data.get("block"))
    if item is None and data.get("kind") == "input":
        sheet = Sheet()
        sheet.input(str(key), data.get("width"), data.get("rate"))
        return sheet.parts[0].item
    if item is None and data.get("kind") == "output":
        return Output(str(key))
    if not isinstance(item, Block | Diagram | Input | Output | Unclosed):
        raise GraphError(
            f"node {key!r} needs block=<a block or graph>, or kind='input' or 'output'", [str(key)]
        )
    return diagram_of(item) if isinstance(item, Chain) else item
