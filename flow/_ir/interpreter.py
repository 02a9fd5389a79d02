"""Run a net of operations with NumPy alone.

This is what a net means, and every pass and back end is tested against it. It works in double
precision, so words are exact up to 53 bits. It goes round feedback one sample at a time, in Python.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, Op, Samples
from flow._errors import blaming
from flow._ir.fused import opened
from flow._ir.net import Net, Node, Wire, components, is_loop


def interpret(net: Net[Op], inputs: Sequence[ArrayLike]) -> list[Array]:
    """The net's outputs, from rest, for one channel. Arrays are laid out as for `Graph.run`."""
    wires = interpret_wires(net, inputs)
    return [wires[y].values if y.shape.width else wires[y].values[:, 0] for y in net.outputs.values()]


def interpret_wires(net: Net[Op], inputs: Sequence[ArrayLike]) -> dict[Wire, Samples]:
    """The samples on every wire, for as long as the shortest input lasts."""
    given = dict(zip(net.inputs.values(), map(np.asarray, inputs), strict=True))
    duration = min(len(values) / wire.rate for wire, values in given.items())
    nodes = opened(net.nodes)
    wires: dict[Wire, Samples] = {}
    for wire in (*given, *(y for node in nodes for y in node.outputs)):
        size = math.ceil(duration * wire.rate), wire.shape.lanes
        wires[wire] = Samples(np.zeros(size, complex if wire.shape.complex else float), wire.shape)
    for wire, values in given.items():
        held = wires[wire].values
        held[:] = values[: len(held)].reshape(held.shape)
    with np.errstate(all="ignore"):
        for group in components(nodes, lambda node: node.inputs):
            if is_loop(group):
                _go_round(group, wires)
            else:
                (node,) = group
                times = np.arange(len(wires[node.outputs[0]].values))
                for wire, values in zip(node.outputs, _evaluate(node, wires, times), strict=True):
                    wires[wire].values[:] = values
    return wires


def present_order(nodes: Sequence[Node[Op]]) -> list[tuple[Node[Op], int]]:
    """Each node with the number of one of its outputs, after all whose present sample that output needs.

    Raises `networkx.NetworkXUnfeasible` if there is a delay-free loop.
    """
    makers = {wire: (node, write) for node in nodes for write, wire in enumerate(node.outputs)}
    needs = nx.DiGraph()
    needs.add_nodes_from(makers)
    for y, (node, write) in makers.items():
        for read, x in enumerate(node.inputs):
            if x in makers and node.item.feedthrough(read, write):
                needs.add_edge(x, y)
    return [makers[wire] for wire in nx.topological_sort(needs)]


def _go_round(loop: Sequence[Node[Op]], wires: Mapping[Wire, Samples]) -> None:
    """Work out the samples of a feedback loop in the order of their times, whatever their rates."""
    due: dict[Fraction, list[tuple[Node[Op], int, int]]] = {}
    for node, write in present_order(loop):
        y = node.outputs[write]
        for n in range(len(wires[y].values)):
            due.setdefault(n / y.rate, []).append((node, write, n))
    for time in sorted(due):
        for node, write, n in due[time]:
            wires[node.outputs[write]].values[n] = _evaluate(node, wires, np.array([n]))[write][0]


def _evaluate(node: Node[Op], wires: Mapping[Wire, Samples], times: Array) -> list[Array]:
    with blaming(node.name):
        return node.item.evaluate([wires[x] for x in node.inputs], [wires[y] for y in node.outputs], times)
