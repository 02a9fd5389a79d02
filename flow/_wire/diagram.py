"""A graph as it was drawn: plain immutable data, nesting kept."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from blocks import Block
from flow._errors import GraphError
from flow._limits import MAX_BLOCKS, MAX_NESTING

Port = tuple[int, int]
"""The index of a part, and which of its outputs."""


class Input(NamedTuple):
    """A graph's input. An `adaptive` one, made by `Graph.of`, may take its width from the data."""

    name: str
    width: int | None = None
    rate: Fraction | None = None
    adaptive: bool = False
    real: bool = False  # it refuses complex samples


class Output(NamedTuple):
    """A graph's output."""

    name: str


class Unclosed(NamedTuple):
    """A feedback signal that nothing drives yet."""

    name: str


class Part(NamedTuple):
    """An item and the ports that feed it. A source that is not an earlier part is feedback."""

    item: Block | Diagram | Input | Unclosed
    sources: tuple[Port, ...] = ()


@dataclass(frozen=True, eq=False)
class Diagram:
    """Parts in the order they were wired, the outputs, and the wires that were given names."""

    name: str | None
    parts: tuple[Part, ...]
    outputs: Mapping[str, Port]
    labels: Mapping[str, Port] = field(default_factory=dict)
    size: int = field(init=False)
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        nested = [part.item for part in self.parts if isinstance(part.item, Diagram)]
        object.__setattr__(self, "size", len(self.parts) + sum(inner.size for inner in nested))
        object.__setattr__(self, "depth", 1 + max((inner.depth for inner in nested), default=0))
        if self.size > MAX_BLOCKS:
            raise GraphError(f"{self} holds {self.size:,} blocks, above the limit of {MAX_BLOCKS:,}")
        if self.depth > MAX_NESTING:
            raise GraphError(f"{self} nests graphs more than {MAX_NESTING:,} deep, which is the limit")

    @cached_property
    def inputs(self) -> dict[int, Input]:
        """The inputs in the order declared, by part index."""
        return {k: part.item for k, part in enumerate(self.parts) if isinstance(part.item, Input)}

    @cached_property
    def names(self) -> list[str]:
        """A distinct name for each part: its own, or its kind and a count, such as "Gain2"."""
        counts: dict[str, int] = {}
        wanted = []
        for item, _ in self.parts:
            if item.name is None:
                kind = "Graph" if isinstance(item, Diagram) else type(item).__name__
                counts[kind] = counts.get(kind, 0) + 1
                separator = "_" if kind[-1].isdigit() else ""
                wanted.append(f"{kind}{separator}{counts[kind]}")
            else:
                wanted.append(item.name)
        # Names that the user gave take precedence over made-up ones.
        order = sorted(range(len(wanted)), key=lambda k: self.parts[k].item.name is None)
        given = dict(zip(order, distinct(wanted[k] for k in order), strict=True))
        return [given[k] for k in range(len(wanted))]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a flat table, inner graphs first, so that deep nesting needs no recursion."""
        found, todo = {self: None}, [self]
        while todo:
            new = [item for item, _ in todo.pop().parts if isinstance(item, Diagram) and item not in found]
            found.update(dict.fromkeys(new))
            todo += dict.fromkeys(new)
        number = {diagram: k for k, diagram in enumerate(sorted(found, key=lambda diagram: diagram.depth))}
        rows = []
        for diagram in number:
            parts = [(number[x] if isinstance(x, Diagram) else x, sources) for x, sources in diagram.parts]
            rows.append((diagram.name, parts, diagram.outputs, diagram.labels))
        return _from_table, (rows,)

    def __str__(self) -> str:
        return "the graph" if self.name is None else f"graph '{self.name}'"


def _from_table(rows: Iterable[tuple[Any, ...]]) -> Diagram:
    """Unpickle what `Diagram.__reduce__` gave. Stored pickles name this function, so it must stay."""
    made: list[Diagram] = []
    for name, parts, outputs, labels in rows:
        linked = tuple(
            Part(made[item] if isinstance(item, int) else item, sources) for item, sources in parts
        )
        made.append(Diagram(name, linked, outputs, labels))
    return made[-1]


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with "#2", "#3", ... after repeats."""
    uses: dict[str, int] = {}
    result = []
    for name in names:
        unique = name
        while unique in uses:
            uses[name] += 1
            unique = f"{name}#{uses[name]}"
        uses[unique] = 1
        result.append(unique)
    return result


def ports(item: Block | Diagram | Input | Unclosed) -> tuple[int, int]:
    """The numbers of inputs and outputs of a part's item."""
    if isinstance(item, Block):
        return item.inputs, item.outputs
    return (len(item.inputs), len(item.outputs)) if isinstance(item, Diagram) else (0, 1)
