"""Check that a net of operations is sound, so that a faulty pass is caught where it does its harm."""

from __future__ import annotations

from collections.abc import Iterator

import networkx as nx

from blocks.model import Op
from flow._ir.fused import opened
from flow._ir.interpreter import present_order
from flow._ir.net import Net, Node


class BrokenNetError(AssertionError):
    """A pass has left a net that no back end could run. It is a fault of the library, not of the user."""


class Verifier:
    """Checks one net again and again. An operation that has not changed is checked only once."""

    def __init__(self, net: Net[Op]) -> None:
        self._net = net
        self._sound: set[tuple[object, ...]] = set()

    def verify(self, when: str) -> None:
        """Raise `BrokenNetError`, saying `when` the net went wrong, unless it is sound."""
        for fault in self._faults():
            raise BrokenNetError(f"{when}, {fault}")

    def _faults(self) -> Iterator[str]:
        yield from _wiring_faults(self._net)
        nodes = opened(self._net.nodes)
        for node in nodes:
            yield from self._operation_faults(node)
        try:
            present_order(nodes)
        except nx.NetworkXUnfeasible:
            yield "there is a delay-free loop"

    def _operation_faults(self, node: Node[Op]) -> Iterator[str]:
        key = (
            node.item,
            len(node.inputs),
            *((wire.rate, wire.shape) for wire in (*node.inputs, *node.outputs)),
        )
        if key in self._sound:
            return
        rate = node.outputs[0].rate
        if any(y.rate != rate for y in node.outputs):
            yield f"{node} writes at several rates"
        try:
            node.item.checked(node.reads, node.writes, [rate / x.rate for x in node.inputs])
        except ValueError as error:
            yield f"the {type(node.item).__name__} of {node} does not fit its wires: {error}"
        self._sound.add(key)


def _wiring_faults(net: Net[Op]) -> Iterator[str]:
    wires = net.wires()
    made = set(wires)
    if len(made) < len(wires):
        yield "some wire is written twice"
    for node in net.nodes:
        for y in node.outputs:
            if y.source is not node:
                yield f"{y} does not know that {node} writes it"
        for x in node.inputs:
            if x not in made:
                yield f"{node} reads {x}, which nothing writes"
            if node not in x.readers:
                yield f"{x} does not know that {node} reads it"
    for wire in wires:
        for reader in wire.readers:
            if reader not in net.nodes or wire not in reader.inputs:
                yield f"{wire} lists {reader} among its readers, which it is not"
    for name, wire in net.outputs.items():
        if wire not in made or not wire.exported:
            yield f"the output '{name}' is {wire}, which is not written or not marked as an output"
