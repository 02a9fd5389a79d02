"""Running nets of blocks on test signals. All samples here have the shape (time, lanes)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks import Block, Gain
from blocks.model import Array, Shape
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire
from flow._wire.diagram import Input
from flow.rewrite._diagram import to_diagram
from flow.rewrite._edit import through, total

_NUMBERS_AT_ONCE = 1 << 20  # over all inputs and outputs


class Copy(NamedTuple):
    """A `net` that can be edited, with its counterpart of each of the original's `wires` and `nodes`."""

    net: Net[Block]
    wires: dict[Wire, Wire]
    nodes: dict[Node[Block], Node[Block]]


def copied(original: Net[Block]) -> Copy:
    """Return a copy of a net that shares only the blocks with it."""
    net = Net[Block](original.name)
    wires = {wire: wire.twin() for wire in original.wires()}
    nodes = {
        node: net.add(node.name, node.item, [wires[x] for x in node.inputs], [wires[y] for y in node.outputs])
        for node in original.nodes
    }
    net.inputs = {name: wires[wire] for name, wire in original.inputs.items()}
    net.labels = {name: wires[wire] for name, wire in original.labels.items() if wire in wires}
    for name, wire in original.outputs.items():
        net.export(name, wires[wire])
    return Copy(net, wires, nodes)


def graph_of(net: Net[Block], outputs: Sequence[Wire] | None = None) -> Graph:
    """Return a net as a graph, with these wires in place of its own outputs if they are given."""
    shown = Net[Block](net.name)
    shown.nodes, shown.inputs, shown.labels, shown.outputs = net.nodes, net.inputs, net.labels, net.outputs
    if outputs is not None:
        shown.labels, shown.outputs = {}, {f"tap {k}": wire for k, wire in enumerate(outputs)}
    ports = [Input(name, wire.shape.width, wire.rate) for name, wire in net.inputs.items()]
    return Graph._from(to_diagram(shown, ports))


def numbers_per_time(wires: Sequence[Wire]) -> float:
    """Return how many real numbers some wires carry in a unit of time."""
    return sum(float(wire.rate) * wire.shape.elements for wire in wires)


def duration_of(net: Net[Block], inputs: Sequence[Array]) -> Fraction:
    """Return the time for which the shortest of the `inputs` lasts."""
    return min(len(x) / wire.rate for x, wire in zip(inputs, net.inputs.values(), strict=True))


def power(samples: Array) -> float:
    """Return the sum over the lanes of the mean square. It is infinite if a sample is not a number."""
    total = float(np.vdot(samples, samples).real) / max(len(samples), 1)
    return math.inf if math.isnan(total) else total


def largest_part(samples: Array) -> float:
    """Return the largest real or imaginary part. It is infinite if a sample is not a number."""
    parts = np.ascontiguousarray(samples).view(float)
    largest = float(np.abs(parts).max(initial=0))
    return math.inf if math.isnan(largest) else largest


class Simulation:
    """A net, compiled to give its outputs or else the wires `watched`. Its streams' warnings are dropped."""

    def __init__(self, net: Net[Block], watched: Sequence[Wire] | None = None) -> None:
        self._net = net
        self._ports = [*net.inputs.values(), *(net.outputs.values() if watched is None else watched)]
        types = [complex if wire.shape.complex else float for wire in net.inputs.values()]
        with warnings.catch_warnings(action="ignore"):
            self._stream = graph_of(net, watched).compile(types)

    def pieces(self, inputs: Sequence[Array]) -> Iterator[list[Array]]:
        """Run from rest, and yield the results in pieces that are small enough to hold."""
        self._stream.reset()
        duration, ports = duration_of(self._net, inputs), list(self._net.inputs.values())
        count = math.ceil(duration * numbers_per_time(self._ports) / _NUMBERS_AT_ONCE)
        for piece in range(count):
            chunks = []
            for x, wire in zip(inputs, ports, strict=True):
                start, stop = (math.ceil(duration * wire.rate * k / count) for k in (piece, piece + 1))
                chunks.append(x[start:stop] if wire.shape.width else x[start:stop, 0])
            results = self._stream.process(*chunks)
            yield [
                y[:, None] if y.ndim == 1 else y for y in (results if type(results) is tuple else [results])
            ]

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        """Run from rest, and return the results whole."""
        return [np.concatenate(parts) for parts in zip(*self.pieces(inputs), strict=True)]

    def errors(self, inputs: Sequence[Array], reference: Sequence[Array]) -> Array:
        """Return the power of the difference between each result and its `reference`."""
        with np.errstate(all="ignore"):
            return np.array([power(y - ideal) for y, ideal in zip(self.run(inputs), reference, strict=True)])


class Level(NamedTuple):
    """The largest real or imaginary part on a wire, and the mean square of all such parts."""

    peak: float
    mean_square: float


def levels(simulation: Simulation, inputs: Sequence[Array]) -> list[Level]:
    """Return the level of each result."""
    rows = [
        [(largest_part(y), power(y) * len(y), y.nbytes // np.dtype(float).itemsize) for y in results]
        for results in simulation.pieces(inputs)
    ]
    peaks, energies, counts = np.transpose(rows, (2, 1, 0))
    mean_squares = energies.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return list(map(Level, peaks.max(axis=1).tolist(), mean_squares.tolist()))


def white_noise(wire: Wire, duration: Fraction, size: float, random: np.random.Generator) -> Array:
    """Return samples for a wire, each part of which is uniform within ±`size`."""
    numbers = random.uniform(-size, size, (math.ceil(duration * wire.rate), wire.shape.elements))
    return numbers.view(complex) if wire.shape.complex else numbers


def part_of(nodes: Sequence[Node[Block]], first: Sequence[Wire] = ()) -> tuple[Net[Block], dict[Wire, Wire]]:
    """Return a net of some nodes alone, and its counterpart of each wire that they read or write.

    Each wire from outside is made of one real input, or of two if it is complex. Those `first` come first.
    """
    part = Net[Block]()
    wires = {y: y.twin() for node in nodes for y in node.outputs}
    for x in dict.fromkeys([*first, *(x for node in nodes for x in node.inputs if x not in wires)]):
        real, *imaginary = planes = [
            Wire(x.name, x.rate, Shape(x.shape.width)) for _ in range(1 + x.shape.complex)
        ]
        part.inputs |= {f"input {len(part.inputs) + k}": plane for k, plane in enumerate(planes)}
        wires[x] = total(part, [real, *(through(part, plane, Gain(1j)) for plane in imaginary)])
    for node in nodes:
        part.add(node.name, node.item, [wires[x] for x in node.inputs], [wires[y] for y in node.outputs])
    return part, wires
