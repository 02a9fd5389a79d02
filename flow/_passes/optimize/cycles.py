"""Tell the loops that must be gone round sample by sample from those with a long delay in every cycle."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from blocks.model import Formula, Linear, MovingTap, Op, WeightedSum
from flow._ir.fused import Cascade, Group, Quantize, Windowed
from flow._ir.net import Net, Node, Wire, components, is_loop

LONG = 32
"""Samples of delay from which a loop runs faster as stretches of ordinary steps."""


def lead(op: Op, read: int, wire: Wire) -> Fraction | int:
    """How many samples old the newest sample is that an operation takes from one of its wires."""
    if isinstance(op, WeightedSum):
        return min((part.lag for part in op.parts if part.read == read), default=0)
    if isinstance(op, Linear):
        terms = op.matrix
        mine = np.flatnonzero(terms.read == read)
        if not len(mine):
            return 1 << 30
        sizes = np.array(terms.out_elements)
        starts = terms.up * (np.cumsum(sizes) - sizes)
        output = np.searchsorted(starts, terms.row[mine], side="right") - 1
        phase = (terms.row[mine] - starts[output]) // sizes[output]
        ages = phase * terms.down[read] - terms.column[mine] // terms.in_elements[read] * terms.up
        return Fraction(int(ages.min()), terms.up)
    if isinstance(op, Formula):
        return op.history(read)
    if isinstance(op, MovingTap):
        return 0 if read else op.shortest
    if isinstance(op, Quantize):
        return lead(op.total, read, wire)
    if isinstance(op, Windowed):
        return lead(op.first, read, wire)
    if isinstance(op, Group):
        own = op.inputs[read]  # a rewrite may since have put another wire in its place
        return min(lead(m.item, k, w) for m in op.members for k, w in enumerate(m.inputs) if w is own)
    return 0


def leads(node: Node[Op]) -> list[tuple[Wire, Fraction | int]]:
    """The `lead` on each wire that a node reads, but for those that it feeds back inside itself."""
    op = node.item
    closed = isinstance(op, Group | Cascade)
    return [
        (wire, 0 if op.history(read) == 0 and op.instant(read) else lead(op, read, wire))
        for read, wire in enumerate(node.inputs)
        if not (closed and wire.source is node)
    ]


def tight_loops(net: Net[Op]) -> list[list[Node[Op]]]:
    """The loops that are left when long delays are cut, in signal order."""

    def soon(node: Node[Op]) -> list[Wire]:
        if all(node.item.history(read) < LONG for read in range(len(node.inputs))):
            return [
                wire for wire in node.inputs if wire.source is not node or not isinstance(node.item, Cascade)
            ]
        return [wire for wire, samples in leads(node) if samples < LONG]

    return [
        group
        for loop in filter(is_loop, net.components())
        for group in components(loop, soon)
        if len(group) > 1 or any(wire.source is group[0] for wire in soon(group[0]))
    ]


def loop_numbers(loops: list[list[Node[Op]]]) -> dict[Node[Op], int]:
    return {node: k for k, group in enumerate(loops) for node in group}
