"""Make wires inside a graph its outputs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from flow._check.flatten import Place, flatten
from flow._wire.diagram import Diagram, Port, distinct
from flow._wire.edit import replaced_at
from flow._wire.names import wire_named


def tapped(diagram: Diagram, output: str | Sequence[str]) -> Diagram:
    """Return the diagram whose outputs are these outputs, named wires or blocks. No name changes."""
    names: list[Any] = list(output) if isinstance(output, list | tuple) else [output]
    if not names:
        raise ValueError("output must name at least one output or wire")
    flat = flatten(diagram, partial=not diagram.outputs)
    places = {wire: place for place, wire in flat.wire_at.items()}
    ports = []
    for name in names:
        diagram, port = _brought_out(diagram, places[wire_named(flat, name)])
        ports.append(port)
    return dataclasses.replace(diagram, outputs=dict(zip(distinct(names), ports, strict=True)))


def _brought_out(diagram: Diagram, place: Place) -> tuple[Diagram, Port]:
    """Give each nested graph around a port one more output, and return where it then is at the top."""
    scope, port = place
    holders = [diagram]
    for index in scope:
        inner = holders[-1].parts[index].item
        assert isinstance(inner, Diagram)
        holders.append(inner)
    graph = holders.pop()
    for index in reversed(scope):
        name = distinct([*graph.outputs, *graph.labels, *graph.names, "tapped"])[-1]
        opened = dataclasses.replace(graph, outputs={**graph.outputs, name: port})
        graph, port = replaced_at(holders.pop(), {(index,): opened}), (index, len(graph.outputs))
    return graph, port
