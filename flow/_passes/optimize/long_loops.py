"""Loops with a long delay in every cycle, whose members run as ordinary steps on short stretches."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import NEVER, Array, Op
from flow._ir.cycles import LONG, leads
from flow._ir.fused import LongLoop
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, components, is_loop, matrix
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.feedback import replace_all
from flow._passes.pipeline import Settings

_MOST_GAIN = 0.98  # once round; rounding errors then grow at most 50-fold
_MOST_NUMBERS, _MOST_TERMS = 256, 1 << 16  # in a loop whose gain is worked out
_MOST_ENTRIES = 2048  # frequencies times numbers in the loop, which bounds the work on its gain
_FEWEST_FREQUENCIES = 9

_Waits = dict[Node[Op], list[tuple[Wire, Fraction]]]
"""For each member of a loop, the loop's wires that it reads and the time before it needs each sample."""


class _Link(NamedTuple):
    """The terms by which one member of a loop reads one of its wires. Rows and columns count its numbers."""

    row: Array
    column: Array
    lag: Array
    weight: Array


def keep_precision(net: Lowered, settings: Settings) -> None:
    """Put a long loop in double precision, unless its gain shows that rounding errors soon die away."""
    for group in filter(is_loop, net.components()):
        if _has_long_delay(group) and _loop_gain(group) > _MOST_GAIN:
            for wire in (wire for node in group for wire in node.outputs):
                wire.number = wire.number or np.float64


def _has_long_delay(group: Sequence[Node[Op]]) -> bool:
    inside = set(group)
    return any(
        LONG <= samples < NEVER and wire.source in inside for node in group for wire, samples in leads(node)
    )


def _loop_gain(group: Sequence[Node[Op]]) -> float:
    """The largest gain from one long delay to the next, over a grid of frequencies; inf if unknown."""
    size = sum(wire.shape.elements for node in group for wire in node.outputs)
    if size > _MOST_NUMBERS or sum(map(size_of, group)) > _MOST_TERMS:
        return np.inf
    if not all(node.item.time_invariant for node in group):
        return np.inf
    links = _links(group)
    longest = max(int(np.ptp(link.lag)) for link in links)
    frequencies = min(2 * longest, max(_MOST_ENTRIES // size, 8)) + _FEWEST_FREQUENCIES
    omega = np.linspace(0, np.pi, frequencies)[:, None]
    soon, late = np.zeros((2, frequencies, size, size), complex)
    for link in links:
        place = np.arange(frequencies)[:, None], link.row, link.column
        np.add.at(
            late if link.lag.min() >= LONG else soon, place, link.weight * np.exp(-1j * omega * link.lag)
        )
    try:
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(np.eye(size) - soon, late))).max())
    except np.linalg.LinAlgError:
        return np.inf


def _links(group: Sequence[Node[Op]]) -> list[_Link]:
    wires = [wire for node in group for wire in node.outputs]
    starts = itertools.accumulate((wire.shape.elements for wire in wires), initial=0)
    first_number = dict(zip(wires, starts, strict=False))
    links = []
    for node in group:
        terms = matrix(node)
        where, row = terms.places(), first_number[node.outputs[0]] + terms.row
        for read, wire in enumerate(node.inputs):
            mine = terms.read == read
            if wire in first_number and mine.any():
                column = first_number[wire] + where.in_element[mine]
                links.append(_Link(row[mine], column, where.age[mine], terms.weight[mine]))
    return links


def gather_long_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop that is left, once the tight loops are single nodes."""
    for group in filter(is_loop, net.components()):
        inside = set(group)
        waits = {
            node: [(wire, samples / wire.rate) for wire, samples in leads(node) if wire.source in inside]
            for node in group
        }
        times = sorted({time for entries in waits.values() for _, time in entries})
        if not times:
            continue  # it is a tight loop
        # The stretch is the longest time such that no cycle is made of shorter waits alone.
        first_too_long = bisect.bisect(times, False, key=functools.partial(_cyclic, waits))
        time = times[first_too_long - 1]
        assert time > 0
        members = [node for (node,) in _order(waits, time)]
        loop = LongLoop(members, net.registers, time)
        replace_all(net, members, loop, loop.inputs, loop.outputs)


def _order(waits: _Waits, time: Fraction) -> list[list[Node[Op]]]:
    """The members in the order in which they must run on stretches of this length, cycles together."""
    return components(list(waits), lambda node: [wire for wire, wait in waits[node] if wait < time])


def _cyclic(waits: _Waits, time: Fraction) -> bool:
    """Whether, on stretches of this length, some member would need its own output."""
    reads_itself = any(
        wire.source is node and wait < time for node, entries in waits.items() for wire, wait in entries
    )
    return reads_itself or len(_order(waits, time)) < len(waits)
