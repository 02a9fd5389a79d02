"""Which block or wire a name means. Everything that takes a name from the user asks here.

A name is a full path through nested graphs, "outer/inner", or else the end of exactly one path.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeVar

from blocks import Block
from flow._errors import GraphError
from flow._ir.net import Net, Wire
from flow._wire.diagram import Diagram

Thing = TypeVar("Thing")

Address = tuple[int, ...]
"""The indices of the parts that lead down through nested graphs to one part."""

_MOST_LISTED = 8  # names in one message
_MOST_COMPARED = 5000  # names searched for a near miss, which is slow
_LEAST_LIKENESS = 0.4  # of a near miss, on difflib's scale of 0 to 1


def listed(paths: Sequence[str]) -> str:
    """Return the first few paths, for a message."""
    return ", ".join(paths[:_MOST_LISTED])


def matching(name: str, known: Mapping[str, object]) -> list[str]:
    """Return the paths that `name` may mean: itself if it is known, or else all that end in it."""
    return [name] if name in known else [path for path in known if path.endswith("/" + name)]


def resolve(name: str, known: Mapping[str, Thing], what: str, owner: object) -> str:
    """Return the one path in `known` that `name` means, or raise an error that offers others.

    Errors say that `owner` has no such `what`. Several paths to one thing are not ambiguous.
    """
    if not isinstance(name, str):
        raise TypeError(f"give the {what} by name, such as '{next(iter(known), 'h')}', not {name!r:.60}")
    paths = matching(name, known)
    if not paths:
        names = list(known)
        near = difflib.get_close_matches(name, names[:_MOST_COMPARED], _MOST_LISTED, _LEAST_LIKENESS)
        raise GraphError(f"{owner} has no {what} called '{name}'; it has {listed(near or names) or 'none'}")
    if any(known[path] != known[paths[0]] for path in paths[1:]):
        raise GraphError(f"'{name}' is ambiguous; say which: {listed(paths)}", paths)
    return paths[0]


def wire_named(net: Net[Block], name: str) -> Wire:
    """Return the output, named wire, input or block's output that `name` means in a flattened graph."""
    wires = {wire.name: wire for wire in net.wires()} | net.labels | net.outputs
    if isinstance(name, str) and not matching(name, wires):  # a nested graph names its output as a block does
        wires |= {alias: net.labels[label] for alias, label in net.aliases.items() if label in net.labels}
    owner = "the graph" if net.name is None else f"graph '{net.name}'"
    return wires[resolve(name, wires, "output or wire", owner)]


class BlockNames:
    """The names of the blocks and nested graphs of a diagram.

    A name that the user gave stands for every use of it in the graph that holds it. "name#2" is the
    second use alone.
    """

    def __init__(self, diagram: Diagram) -> None:
        self._diagram = diagram
        self._parts: dict[str, list[Address]] = {}
        self._items: dict[Address, Block | Diagram] = {}
        graphs: list[tuple[str, Address, Diagram]] = [("", (), diagram)]
        for prefix, scope, graph in graphs:  # the list grows as nested graphs are found
            uses: dict[str, list[Address]] = {}
            for index, ((item, _), own) in enumerate(zip(graph.parts, graph.names, strict=True)):
                if isinstance(item, Block | Diagram):
                    address = (*scope, index)
                    self._items[address] = item
                    alike = uses.setdefault(item.name or own, [])
                    alike.append(address)
                    self._parts.setdefault(prefix + own, alike if item.name == own else [address])
                    if isinstance(item, Diagram):
                        graphs.append((f"{prefix}{own}/", address, item))
            for given, alike in uses.items():  # a block may share its name with an input
                self._parts.setdefault(prefix + given, alike)

    @cached_property
    def _flattened(self) -> dict[str, list[Address]]:
        """The nested graphs that a rewrite has opened, which live on in names such as "outer/inner"."""
        found: dict[str, dict[Address, None]] = {}
        for path, addresses in self._parts.items():
            while path := path.rpartition("/")[0]:
                if path in self._parts:
                    break
                found.setdefault(path, {}).update(dict.fromkeys(addresses))
        return {path: list(addresses) for path, addresses in found.items()}

    def parts(self, name: str) -> list[Address]:
        """Return the uses of the one block or nested graph that `name` means."""
        return self._parts[resolve(name, self._parts, "block", self._diagram)]

    def _known(self, name: str) -> dict[str, list[Address]]:
        opened = isinstance(name, str) and not matching(name, self._parts) and matching(name, self._flattened)
        return self._flattened if opened else self._parts

    def paths(self, name: str) -> list[str]:
        """Return every path that `name` may mean. It is ambiguous if there are several."""
        return matching(name, self._known(name))

    def blocks(self, name: str) -> list[Address]:
        """Return the blocks that `name` means. The name of a nested graph stands for all its blocks."""
        known = self._known(name)
        todo, found = known[resolve(name, known, "block", self._diagram)][::-1], []
        while todo:
            address = todo.pop()
            item = self._items.get(address)
            if isinstance(item, Diagram):
                todo += [(*address, index) for index in reversed(range(len(item.parts)))]
            elif item is not None:
                found.append(address)
        return found

    def holders(self, name: str, keys: set[str]) -> list[Address]:
        """Return the uses of the one block whose coefficients `keys` are meant by `name`.

        The name of a nested graph will do if just one block in it has such coefficients. If no block
        has them, all that the name means are returned, for the caller to say what they do have.
        """
        blocks = self.blocks(name)
        found = []
        for address in blocks:
            block = self._items[address]
            if isinstance(block, Block) and block.coefficients() and block.coefficients().keys() >= keys:
                found.append(address)
        if len(found) > 1 and self._parts.get(self.paths(name)[0]) != blocks:
            inside = set(found)
            paths = [path for path, uses in self._parts.items() if uses[0] in inside]
            if self._parts[paths[0]] != found:
                raise GraphError(f"'{name}' holds several such blocks; say which: {listed(paths)}", paths)
        return found or blocks
