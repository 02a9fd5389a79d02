"""Tell the loops that must be gone round sample by sample from those with a long delay in every cycle."""

from __future__ import annotations

from fractions import Fraction

from blocks.model import NEVER, Op
from flow._ir.fused import Recursion
from flow._ir.net import Net, Node, Wire, components, is_loop

LONG = 32
"""Samples of delay from which a loop runs faster as stretches of ordinary steps."""


def leads(node: Node[Op]) -> list[tuple[Wire, Fraction | int]]:
    """Each wire that a node reads with its lead on it, but for those that it feeds back inside itself."""
    closed = isinstance(node.item, Recursion)
    return [
        (wire, node.item.lead(read))
        for read, wire in enumerate(node.inputs)
        if not (closed and wire.source is node)
    ]


def tight_loops(net: Net[Op]) -> list[list[Node[Op]]]:
    """The loops that are left when long delays are cut, in signal order."""

    return [
        group
        for loop in filter(is_loop, net.components())
        for group in components(loop, _needed_soon)
        if len(group) > 1 or any(wire.source is group[0] for wire in _needed_soon(group[0]))
    ]


def _needed_soon(node: Node[Op]) -> list[Wire]:
    """The wires that a node reads with no long delay. One that only sets its rate counts too."""
    return [wire for wire, samples in leads(node) if samples < LONG or samples == NEVER]


def loop_numbers(loops: list[list[Node[Op]]]) -> dict[Node[Op], int]:
    """For each node of these loops, which of them it is in."""
    return {node: k for k, group in enumerate(loops) for node in group}
