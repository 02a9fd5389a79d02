"""Swap some blocks of a diagram for others."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from blocks import Block, Chain
from flow._errors import GraphError
from flow._wire.diagram import Diagram, Part, ports
from flow._wire.names import Address, BlockNames
from flow._wire.signal import diagram_of


def replaced(diagram: Diagram, name: str, new: Block | Diagram) -> Diagram:
    """Return a diagram with `new` in place of each use of the block or nested graph called `name`."""
    if not isinstance(new, Block | Diagram):
        raise TypeError(f"'{name}' can only be replaced by a block or a graph, not {type(new).__name__}")
    if isinstance(new, Chain):
        new = diagram_of(new)
    changes = {}
    for address in BlockNames(diagram).parts(name):
        old = _holders(diagram, address)[-1].parts[address[-1]].item
        if ports(new) != ports(old):
            raise GraphError(
                f"'{name}' has (inputs, outputs) = {ports(old)}, but its replacement has {ports(new)}"
            )
        changes[address] = new if new.name is not None or old.name is None else _renamed(new, old.name)
    return replaced_at(diagram, changes)


def _renamed(item: Block | Diagram, name: str) -> Block | Diagram:
    return item.replace(name=name) if isinstance(item, Block) else dataclasses.replace(item, name=name)


def replaced_at(diagram: Diagram, changes: Mapping[Address, Block | Diagram]) -> Diagram:
    """Return a diagram with other blocks or nested graphs at some addresses."""
    graphs: dict[Address, Diagram] = {}  # those that hold a change, at any depth
    for address in changes:
        graphs.update((address[:depth], graph) for depth, graph in enumerate(_holders(diagram, address)))
    parts = {scope: list(graph.parts) for scope, graph in graphs.items()}

    def put(address: Address, item: Block | Diagram) -> None:
        siblings = parts[address[:-1]]
        siblings[address[-1]] = Part(item, siblings[address[-1]].sources)

    for address, item in changes.items():
        put(address, item)
    for scope in sorted(graphs, key=len, reverse=True):  # the innermost first
        diagram = dataclasses.replace(graphs[scope], parts=tuple(parts[scope]))
        if scope:
            put(scope, diagram)
    return diagram


def _holders(diagram: Diagram, address: Address) -> list[Diagram]:
    """Return the graphs that an address leads through, the outermost first."""
    holders = [diagram]
    for index in address[:-1]:
        inner = holders[-1].parts[index].item
        assert isinstance(inner, Diagram)
        holders.append(inner)
    return holders


def retuned(block: Block, name: str, coefficients: Mapping[str, Any]) -> Block:
    """Return the block with other coefficients, if its constructor takes them. Complex ones stay complex."""
    known = block.coefficients()
    if not coefficients or not known.keys() >= coefficients.keys():
        listed = ", ".join(known) or "none"
        raise GraphError(
            f"only coefficients can change while a stream runs, and those of '{name}' are: {listed}", [name]
        )
    new = block.replace(**coefficients)
    widened = {
        key: values + 0j
        for key, values in new.coefficients().items()
        if key in coefficients and known[key].dtype.kind == "c" and values.dtype.kind != "c"
    }
    return new.replace(**widened) if widened else new
