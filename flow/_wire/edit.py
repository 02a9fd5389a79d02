"""Swap some blocks of a diagram for others."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from blocks import Block, Chain
from blocks.model import replacements_of
from flow._errors import GraphError, blaming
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


def distinct_graphs(diagram: Diagram) -> list[Diagram]:
    """Return a diagram and those nested in it, each once, and each after all that it holds."""
    found, todo = {diagram: None}, [diagram]
    while todo:
        inner = {
            item: None for item, _ in todo.pop().parts if isinstance(item, Diagram) and item not in found
        }
        found |= inner
        todo += inner
    return sorted(found, key=lambda graph: graph.depth)


def free_symbols(diagram: Diagram) -> frozenset[Any]:
    """Return the SymPy symbols in the coefficients of a diagram's blocks."""
    items = (item for graph in distinct_graphs(diagram) for item, _ in graph.parts)
    return frozenset().union(*(item.free_symbols for item in items if isinstance(item, Block)))


def with_symbols_replaced(diagram: Diagram, change: Callable[[Block], Block]) -> Diagram:
    """Return a diagram in which each block that has symbols has become `change` of it."""
    made: dict[Diagram, Diagram] = {}
    for graph in distinct_graphs(diagram):
        parts = []
        for (item, sources), name in zip(graph.parts, graph.names, strict=True):
            if isinstance(item, Block) and item.free_symbols:
                with blaming(name):
                    item = change(item)
            parts.append(Part(made[item] if isinstance(item, Diagram) else item, sources))
        made[graph] = dataclasses.replace(graph, parts=tuple(parts))
    return made[diagram]


def substituted(diagram: Diagram, values: Mapping[Any, Any]) -> Diagram:
    """See `Graph.subs`."""
    values = replacements_of(values, free_symbols(diagram), str(diagram))
    return with_symbols_replaced(diagram, lambda block: block._substituted(values))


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
