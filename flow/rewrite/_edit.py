"""The edits that rewrite rules are made of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block, Delay, Gain, Join, Select, Split, Summer
from blocks.model import Shape
from flow._check import checked
from flow._check.flatten import Flat
from flow._errors import GraphError
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire
from flow._wire.diagram import Diagram
from flow.rewrite._diagram import to_diagram
from flow.rewrite._labels import says_what_it_does


class Naming(NamedTuple):
    """A block's name, and the text that it is drawn with if that is another."""

    name: str
    shown: str | None = None

    def given_to(self, block: Block) -> Block:
        return block.replace(name=self.name)._shown_as(self.shown)


Name = Naming | str | None


def opened(
    graph: Graph | Block, *, loops: bool = True, symbols: bool = False, complex_inputs: Sequence[bool] = ()
) -> Flat:
    """A private flat copy of `graph`, labeled only with the wire names its author gave.

    Wires have the shapes that complex input gives them, if the graph takes it, since a rewrite that
    is right for complex input is right for real input too. One that is for inputs of known types says
    which are complex in `complex_inputs`. `loops` and `symbols` are as for `checked`.
    """
    diagram = Graph.of(graph)._diagram
    try:
        net = checked(diagram, complex_inputs or [True] * len(diagram.inputs), loops=loops, symbols=symbols)
    except GraphError:
        if complex_inputs:
            raise
        net = checked(diagram, [not real for real in real_inputs(diagram)], loops=loops, symbols=symbols)
    net.labels = {name: net.labels[name] for name in _given_labels(diagram)}
    _part_frames(net)
    return net


def _part_frames(net: Net[Block]) -> None:
    """Give frames that lie side by side their own wires and blocks, so that no rule meets them."""
    counts = {node: max(shape.frames for shape in (*node.reads, *node.writes)) for node in net.nodes}
    counts = {node: count for node, count in counts.items() if count > 1}
    framed = {wire for node in counts for wire in node.outputs if wire.shape.frames > 1}
    for wire in framed:
        wire.shape = Shape(*wire.shape)
    pieces: dict[tuple[Wire, int], list[Wire]] = {}

    def cut(x: Wire, count: int) -> list[Wire]:
        if (x, count) not in pieces:
            widths = count if x.shape.lanes == count else [x.shape.lanes // count] * count
            pieces[x, count] = add(net, Split(widths), [x])
        return pieces[x, count]

    originals = set(net.nodes)
    for node, count in counts.items():
        frame = max((x.shape.lanes // count for x in node.inputs if x in framed), default=0)
        # An input has something for each frame if it holds frames or one scalar for each; else all share it.
        apart = [x in framed or (x.shape.lanes == count and count != frame) for x in node.inputs]
        inputs = [cut(x, count) if own else [x] * count for x, own in zip(node.inputs, apart, strict=True)]
        one = [wires[0].shape for wires in inputs]
        if [y.lanes * count for y in node.item.shapes(one)] != [y.lanes for y in node.writes]:
            continue  # it takes all the frames as one vector
        copies = [add(net, node.item, wires, given_name(node)) for wires in zip(*inputs, strict=True)]
        for outputs in copies:
            assert outputs[0].source is not None
            outputs[0].source.absorb(node)
        net.remove(node)
        for y, wires in zip(node.outputs, zip(*copies, strict=True), strict=True):
            pieces[y, count] = list(wires)
            net.add("Join", Join(count), wires, [y])
    named = set(net.labels.values())
    for node in [node for node in reversed(net.nodes) if node not in originals]:
        if named.isdisjoint(node.outputs):
            discard(net, node)


def finished(net: Flat, steps: Sequence[str], notes: Sequence[str] = ()) -> Graph:
    """The rewritten graph, or the original drawing if no step was taken. `notes` say what was left."""
    if not steps:
        return Graph._from(net.diagram, notes)
    wires = set(net.wires())
    lost = [f"wire '{name}' no longer exists" for name, wire in net.labels.items() if wire not in wires]
    inputs = list(net.diagram.inputs.values())
    if any(port.real for _, port, _ in net.declared):  # a nested graph's refusal outlives its border
        inputs = [
            port._replace(real=real) for port, real in zip(inputs, real_inputs(net.diagram), strict=True)
        ]
    return Graph._from(to_diagram(net, inputs), [*steps, *notes, *lost])


def real_inputs(diagram: Diagram) -> list[bool]:
    """For each input, whether complex samples on it would be refused."""

    def refused(flags: list[bool]) -> bool:
        try:
            checked(diagram, flags, loops=False, symbols=True)
        except GraphError:
            return True
        return False

    count = len(diagram.inputs)
    if not refused([True] * count):
        return [False] * count
    return [refused([j == k for j in range(count)]) for k in range(count)]


def _given_labels(diagram: Diagram) -> list[str]:
    """The paths of the wires that the author named, at any depth of nesting."""
    names, todo = [], [("", diagram)]
    while todo:
        prefix, current = todo.pop()
        names += [prefix + name for name in current.labels]
        for (item, _), name in zip(current.parts, current.names, strict=True):
            if isinstance(item, Diagram):
                todo.append((f"{prefix}{name}/", item))
    return names


def add(net: Net[Block], block: Block, inputs: Sequence[Wire], name: Name = None) -> list[Wire]:
    """Add a block and return its outputs. With `name`, it is called that in the finished graph."""
    if name is not None:
        block = (Naming(name) if isinstance(name, str) else name).given_to(block)
    path = block.name or type(block).__name__
    shapes = block.shapes([wire.shape for wire in inputs])
    outputs = [Wire(path, inputs[0].rate * block.rate, shape) for shape in shapes]
    net.add(path, block, inputs, outputs)
    return outputs


def through(net: Net[Block], wire: Wire, *blocks: Block, name: Name = None) -> Wire:
    """`wire >> blocks[0] >> blocks[1] ...`, the last of them called `name`."""
    if isinstance(name, Naming) and len(blocks) > 1:  # the name is not true of the last block alone
        plain = says_what_it_does(blocks[-1]) or blocks[-1].symbol == "gain"
        name = name._replace(shown="" if plain else f"last part of\n{name.shown or name.name}")
    for k, block in enumerate(blocks, 1):
        (wire,) = add(net, block, [wire], name if k == len(blocks) else None)
    return wire


def total(net: Net[Block], wires: Sequence[Wire], signs: str | None = None, name: Name = None) -> Wire:
    """The signed sum of `wires`, with no summer unless one is needed."""
    signs = signs or "+" * len(wires)
    if len(wires) == 1:
        return wires[0] if signs == "+" else through(net, wires[0], Gain(-1), name=name)
    return add(net, Summer(signs), wires, name)[0]


def delay_chain(net: Net[Block], wire: Wire, lags: Iterable[int]) -> dict[int, Wire]:
    """`wire` delayed by each of `lags`, tapped from one chain of delays."""
    taps, reached = {}, 0
    for lag in sorted(lags):
        if lag > reached:
            wire, reached = through(net, wire, Delay(lag - reached)), lag
        taps[lag] = wire
    return taps


def as_width(net: Net[Block], wire: Wire, width: int | None) -> Wire:
    """A one-lane `wire` as a scalar, or spread over `width` lanes; a wider one as it is."""
    if wire.shape.width == width or wire.shape.lanes > 1:
        return wire
    if width is None:
        return through(net, wire, Select(0))
    return through(net, wire, Join(1) if width == 1 else Gain(np.ones(width)))


def zeros(net: Net[Block], clock: Wire, width: int | None) -> Wire:
    """A silent signal at the rate of `clock`."""
    scalar = clock if clock.shape.width is None else through(net, clock, Select(0))
    return through(net, scalar, Gain(np.zeros(width or ())))


def substitute(net: Net[Block], node: Node[Block], result: Wire) -> None:
    """Take out a one-output node, and give its readers `result`."""
    net.remove(node)
    net.redirect(node.outputs[0], result)


def discard(net: Net[Block], node: Node[Block]) -> None:
    """Take out a node if nothing reads it."""
    if node in net.nodes and not any(wire.readers or wire.exported for wire in node.outputs):
        net.remove(node)


def given_name(node: Node[Block], suffix: str = "", shown: str | None = None) -> Naming | None:
    """A name for what a node turns into, if its author named it. By default it is `shown` as the node is."""
    if node.item.name is None:
        return None
    if shown is None:
        shown = node.item._shown and node.item._shown + suffix
    return Naming(node.name + suffix, shown)
