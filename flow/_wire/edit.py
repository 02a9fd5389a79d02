"""Swap one block of a diagram for another."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Callable

from blocks import Block, Chain
from flow._errors import GraphError
from flow._wire.diagram import Diagram, Part, ports
from flow._wire.signal import diagram_of

Trail = list[tuple[Diagram, int]]


def replaced(diagram: Diagram, name: str, change: Callable[[Block | Diagram], Block | Diagram]) -> Diagram:
    """A diagram with `change` applied to the part with this path, or the only one with this name."""
    trail = _find(diagram, name)
    holder, index = trail[-1]
    old = holder.parts[index].item
    assert isinstance(old, Block | Diagram)
    new = change(old)
    if not isinstance(new, Block | Diagram):
        raise TypeError(f"'{name}' can only be replaced by a block or a graph, not {type(new).__name__}")
    if ports(new) != ports(old):
        raise GraphError(
            f"'{name}' has (inputs, outputs) = {ports(old)}, but its replacement has {ports(new)}"
        )
    if isinstance(new, Chain):
        new = diagram_of(new)
    if new.name is None and old.name is not None:
        new = (
            new.replace(name=old.name) if isinstance(new, Block) else dataclasses.replace(new, name=old.name)
        )
    for holder, index in reversed(trail):
        parts = list(holder.parts)
        parts[index] = Part(new, parts[index].sources)
        new = diagram = dataclasses.replace(holder, parts=tuple(parts))
    return diagram


def _find(diagram: Diagram, name: str) -> Trail:
    matches: dict[str, Trail] = {}
    paths = []
    todo: list[tuple[str, Trail, Diagram]] = [("", [], diagram)]
    while todo:
        prefix, trail, current = todo.pop()
        for index, ((item, _), own) in enumerate(zip(current.parts, current.names, strict=True)):
            if isinstance(item, Block | Diagram):
                paths.append(prefix + own)
                if paths[-1] == name:
                    return [*trail, (current, index)]
                if paths[-1].endswith("/" + name):
                    matches[paths[-1]] = [*trail, (current, index)]
            if isinstance(item, Diagram):
                todo.append((f"{prefix}{own}/", [*trail, (current, index)], item))
    if len(matches) == 1:
        return next(iter(matches.values()))
    if matches:
        raise GraphError(f"several blocks are called '{name}'; say which: {', '.join(sorted(matches)[:8])}")
    near = difflib.get_close_matches(name, paths[:5000], 5, 0.4) or paths[:8]
    raise GraphError(f"{diagram} has no block called '{name}'; it has {', '.join(near) or 'none'}")
