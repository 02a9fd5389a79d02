"""A flat graph that can be edited in place, and the one mechanism that rewrites it.

A `Net[Block]` is what the checks, the analysis and the public rewrites work on. Lowering turns it
into a `Net[Op]` for the optimizer and the scheduler.
"""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Generic, TypeVar

import networkx as nx

from blocks.model import Format, Op, Shape, Terms

Item = TypeVar("Item")

_PLAIN = Format()


@dataclass(eq=False, repr=False)
class Wire:
    """One signal. `source` is None on a graph input; `readers` is an ordered set.

    In a net of operations, its `format` says how it holds its values.
    """

    name: str
    rate: Fraction = Fraction(1)
    shape: Shape = field(default_factory=Shape)
    source: Node[Any] | None = None
    readers: dict[Node[Any], None] = field(default_factory=dict)
    exported: bool = False  # it is a graph output
    format: Format = _PLAIN

    @property
    def number(self) -> type | None:
        """The type in its format."""
        return self.format.number

    @number.setter
    def number(self, number: type | None) -> None:
        self.format = self.format._replace(number=number)

    def twin(self, **changes: Any) -> Wire:
        """A wire like this one, not yet connected."""
        twin = Wire(self.name, self.rate, self.shape, format=self.format)
        for attribute, value in changes.items():
            setattr(twin, attribute, value)
        return twin

    def __repr__(self) -> str:
        return f"<wire {self.name}>"


@dataclass(eq=False, repr=False)
class Node(Generic[Item]):
    """One use of a block or operation. `name` is its path through nested graphs, "outer/inner"."""

    name: str
    item: Item
    inputs: list[Wire]
    outputs: list[Wire]
    fused: list[Node[Item]] = field(default_factory=list)

    def absorb(self, other: Node[Item]) -> None:
        """Note that this node now does the work of `other` too."""
        self.fused.append(other)

    def origins(self) -> tuple[str, ...]:
        """The names of the nodes whose work it does, its own last."""
        seen, todo = {self: None}, [self]
        while todo:
            new = [node for node in todo.pop().fused if node not in seen]
            seen.update(dict.fromkeys(new))
            todo += new
        return tuple(dict.fromkeys(node.name for node in reversed(seen)))

    @property
    def reads(self) -> list[Shape]:
        return [wire.shape for wire in self.inputs]

    @property
    def writes(self) -> list[Shape]:
        return [wire.shape for wire in self.outputs]

    def __repr__(self) -> str:
        return f"<node {self.name}>"


class Net(Generic[Item]):
    """Nodes in an ordered set, with the graph's inputs, outputs and named wires."""

    def __init__(self, name: str | None = None) -> None:
        self.name = name
        self.nodes: dict[Node[Item], None] = {}
        self.inputs: dict[str, Wire] = {}
        self.outputs: dict[str, Wire] = {}
        self.labels: dict[str, Wire] = {}
        self.aliases: dict[str, str] = {}  # from the name of a nested graph to the label of its output
        self.kept: dict[Wire, int] = {}  # past samples to remember whether or not anything reads them

    def add(self, name: str, item: Item, inputs: Iterable[Wire], outputs: Iterable[Wire]) -> Node[Item]:
        """Add a node, which becomes the source of `outputs`."""
        node = Node(name, item, [], list(outputs))
        self.nodes[node] = None
        self.rewire(node, inputs)
        for wire in node.outputs:
            wire.source = node
        return node

    def rewire(self, node: Node[Item], inputs: Iterable[Wire]) -> None:
        """Give a node other inputs."""
        inputs = list(inputs)
        for wire in node.inputs:
            wire.readers.pop(node, None)
        node.inputs = inputs
        for wire in inputs:
            wire.readers[node] = None

    def remove(self, node: Node[Item]) -> None:
        """Take a node out. Its output wires stay, for another node to drive."""
        self.rewire(node, [])
        del self.nodes[node]

    def export(self, name: str, wire: Wire) -> None:
        """Make `wire` the graph output `name`."""
        self.outputs[name] = wire
        wire.exported = True

    def redirect(self, old: Wire, new: Wire) -> None:
        """Make everything that reads `old`, outputs and labels included, read `new`."""
        for node in list(old.readers):
            self.rewire(node, [new if wire is old else wire for wire in node.inputs])
        if old.exported:
            old.exported, new.exported = False, True
            self.outputs = {name: new if wire is old else wire for name, wire in self.outputs.items()}
        self.labels = {name: new if wire is old else wire for name, wire in self.labels.items()}

    def prune(self) -> None:
        """Remove the nodes that no output depends on."""
        live: set[Node[Item]] = set()
        todo = [*self.outputs.values(), *self.kept]
        while todo:
            node = todo.pop().source
            if node is not None and node not in live:
                live.add(node)
                todo.extend(node.inputs)
        for node in [node for node in self.nodes if node not in live]:
            self.remove(node)

    def wires(self) -> list[Wire]:
        """Every wire: the inputs, then each node's outputs."""
        return [*self.inputs.values(), *(wire for node in self.nodes for wire in node.outputs)]

    def sort(self) -> None:
        """Put the nodes in signal order."""
        self.nodes = {node: None for component in self.components() for node in component}

    def components(self) -> list[list[Node[Item]]]:
        """Nodes in signal order, those of one feedback loop together; see `is_loop`."""
        return components(list(self.nodes), lambda node: node.inputs)


def components(
    nodes: Sequence[Node[Item]], needs: Callable[[Node[Item]], Iterable[Wire]]
) -> list[list[Node[Item]]]:
    """The nodes in an order in which each follows the wires it `needs`, those on a cycle together."""
    writer = {wire: k for k, node in enumerate(nodes) for wire in node.outputs}
    edges = [(writer[wire], k) for k, node in enumerate(nodes) for wire in needs(node) if wire in writer]
    if all(source <= reader for source, reader in edges):
        return [[node] for node in nodes]
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(nodes)))
    graph.add_edges_from(edges)
    condensed = nx.condensation(graph)
    members = {k: sorted(group) for k, group in condensed.nodes(data="members")}
    order = nx.lexicographical_topological_sort(condensed, key=lambda k: members[k][0])
    return [[nodes[k] for k in members[group]] for group in order]


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Hold off Python's cycle collector, which otherwise takes half the time of building a large net."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def is_loop(component: Sequence[Node[Any]]) -> bool:
    """Whether one of `Net.components` is a feedback loop rather than a lone node."""
    return len(component) > 1 or not set(component[0].inputs).isdisjoint(component[0].outputs)


def matrix(node: Node[Any]) -> Terms:
    """The linear model of an operation that is known to have one."""
    terms: Terms | None = node.item.terms(node.reads, node.writes)
    assert terms is not None
    return terms


def histories(nodes: Iterable[Node[Op]]) -> dict[Wire, int]:
    """How many past samples the operations need of each wire that they read."""
    depth: dict[Wire, int] = {}
    for node in nodes:
        for read, wire in enumerate(node.inputs):
            depth[wire] = max(depth.get(wire, 0), node.item.history(read))
    return depth


def apply_rule(
    net: Net[Item], rule: Callable[[Node[Item]], str | None], *, backwards: bool = False, repeat: bool = False
) -> list[str]:
    """Offer each node to `rule`, which edits the net and says what it did, or returns None.

    With `repeat`, sweeps go on until one changes nothing. Returns what was said, in order.
    """
    steps: list[str] = []
    while True:
        before = len(steps)
        for node in list(reversed(net.nodes) if backwards else net.nodes):
            if node in net.nodes and (step := rule(node)) is not None:
                steps.append(step)
        if not repeat or len(steps) == before:
            return steps
