"""How many input samples each wire of a round trip gathers, and over how many output samples it is spread.

Both are estimated by counting paths, so paths that cancel still count.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Op
from flow._check.flatten import Flat
from flow._check.lower import lower
from flow._ir.net import Net, Node, Wire

_VAST = 1e9  # samples, for the span of a loop and as a limit on counts


class Mixing(NamedTuple):
    """The paths between one sample of a wire and an end of the graph, and their least and greatest lag."""

    paths: float
    soonest: float
    latest: float

    def linked(self, source: Wire) -> float:
        """Return about how many samples at that end it is linked with."""
        return max(1.0, min(self.paths, (self.latest - self.soonest) * float(source.rate) + 1))

    def through(self, node: Node[Op], read: int, share: float) -> Mixing:
        """Return it as it is on the other side of an operation."""
        step, memory = 1 / float(node.inputs[read].rate), node.item.reach(read)
        reach = _VAST if memory is None else float(memory)
        lead = min(float(node.item.lead(read)), reach)
        return Mixing(self.paths * share, self.soonest + step * lead, self.latest + step * reach)


_ONE = Mixing(1.0, 0.0, 0.0)


def mixing_of(net: Flat) -> tuple[dict[Wire, Mixing], dict[Wire, Mixing]]:
    """Return how each wire mixes the input, and how it is spread over the output."""
    labels, net.labels = net.labels, {str(k): wire for k, wire in enumerate(net.wires())}
    operations = lower(net)  # which keeps the labels, and so pairs its wires with these
    twins = {wire: operations.labels[label] for label, wire in net.labels.items()}
    net.labels = labels
    components = operations.components()
    gathered, spread = _gathered(operations, components), _spread(operations, components)
    return (
        {wire: gathered[twin] for wire, twin in twins.items()},
        {wire: spread.get(twin, _ONE) for wire, twin in twins.items()},
    )


def _joined(ways: Sequence[Mixing]) -> Mixing:
    paths = min(sum(way.paths for way in ways), _VAST)
    return Mixing(paths, min(way.soonest for way in ways), max(way.latest for way in ways))


def _samples(wires: Iterable[Wire]) -> float:
    return sum(float(wire.rate) * wire.shape.elements for wire in wires)


def _additions(node: Node[Op]) -> float:
    """Return the additions that an operation's defining sums take in a unit of time."""
    if len(node.inputs) == 1 and node.item.reach(0) == 0 and node.item.lanewise(node.reads, node.writes):
        return 0.0  # those of a complex product mix nothing
    return node.item.direct_additions(node.reads, node.writes) * float(node.outputs[0].rate)


def _copies(node: Node[Op]) -> float:
    """Return how many more values than it reads an operation writes in a unit of time by repeating them."""
    read = _samples(node.inputs)
    lanewise = node.item.lanewise(node.reads, node.writes)
    if lanewise or not node.item.linear or _samples(node.outputs) <= read or _additions(node):
        return 0.0
    terms = node.item.terms(node.reads, node.writes)
    written = 0 if terms is None else len(np.unique(terms.row)) / terms.up * float(node.outputs[0].rate)
    return max(written - read, 0.0)  # zeros that are put in have no terms


def _gathered(net: Net[Op], components: list[list[Node[Op]]]) -> dict[Wire, Mixing]:
    """Return how each wire mixes the input."""
    found = dict.fromkeys(net.inputs.values(), _ONE)
    for component in components:
        terms = 1 + sum(_additions(node) / _samples(node.outputs) for node in component)
        reads = [(node, k, x) for node in component for k, x in enumerate(node.inputs) if x in found]
        total = _samples(x for _, _, x in reads)
        ways = [found[x].through(node, k, terms * _samples([x]) / total) for node, k, x in reads]
        mixing = _joined(ways or [_ONE])
        if len(reads) < sum(len(node.inputs) for node in component):  # it is a loop
            mixing = mixing._replace(latest=mixing.latest + _VAST)
        found.update({y: mixing for node in component for y in node.outputs})
    return found


def _spread(net: Net[Op], components: list[list[Node[Op]]]) -> dict[Wire, Mixing]:
    """Return how each wire is spread over the output."""
    ways = {wire: [_ONE] for wire in net.outputs.values()}
    for component in reversed(components):
        written = [y for node in component for y in node.outputs]
        leaving = [y for y in written if y in ways]
        if not leaving:
            continue
        mixing = _joined([way for y in leaving for way in ways[y]])
        mixing = mixing._replace(paths=mixing.paths / len(leaving))
        reads = [(node, k, x) for node in component for k, x in enumerate(node.inputs) if x not in written]
        if len(reads) < sum(len(node.inputs) for node in component):  # it is a loop
            mixing = mixing._replace(latest=mixing.latest + _VAST)
        total = _samples(x for _, _, x in reads)
        uses = min(total, _samples(leaving)) + sum(map(_additions, component)) + sum(map(_copies, component))
        for node, k, x in reads:
            ways.setdefault(x, []).append(mixing.through(node, k, uses / total))
    return {wire: _joined(own) for wire, own in ways.items()}
