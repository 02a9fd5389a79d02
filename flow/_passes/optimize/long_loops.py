"""Loops with a long delay in every cycle, whose members run as ordinary steps on short stretches."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from blocks.model import Linear, Op, WeightedSum
from flow._ir.cycles import LONG, leads
from flow._ir.fused import LongLoop
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, components, is_loop, matrix
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.feedback import replace_all
from flow._passes.pipeline import Settings

_MOST_GAIN = 0.98  # once round; rounding errors then grow at most 50-fold
_MOST_NUMBERS, _MOST_TERMS = 256, 1 << 16  # in a loop whose gain is worked out


def long_loops(net: Lowered) -> list[list[Node[Op]]]:
    """The loops that still have long delays in them, or that feed several nodes back to each other."""
    return [
        group
        for group in filter(is_loop, net.components())
        if any(samples >= LONG and wire.source in group for node in group for wire, samples in _lazily(node))
    ]


def _lazily(node: Node[Op]) -> list[tuple[Wire, Fraction | int]]:
    return leads(node) if any(node.item.history(k) >= LONG for k in range(len(node.inputs))) else []


def keep_precision(net: Lowered, settings: Settings) -> None:
    """Put a long loop in double precision, unless its gain shows that rounding errors soon die away."""
    for group in long_loops(net):
        if _loop_gain(group) > _MOST_GAIN:
            for wire in (wire for node in group for wire in node.outputs):
                wire.number = wire.number or np.float64


def _loop_gain(group: Sequence[Node[Op]]) -> float:
    """The largest gain from one long delay to the next, over a grid of frequencies; inf if unknown."""
    wires = [wire for node in group for wire in node.outputs]
    ends = np.cumsum([0] + [wire.shape.elements for wire in wires])
    start, size = dict(zip(wires, ends.tolist(), strict=False)), int(ends[-1])
    linear = all(isinstance(node.item, Linear | WeightedSum) for node in group)
    if not linear or size > _MOST_NUMBERS or sum(map(size_of, group)) > _MOST_TERMS:
        return np.inf
    found = []
    for node in group:
        terms = matrix(node)
        if terms.up > 1 or max(terms.down) > 1:
            return np.inf
        for read, wire in enumerate(node.inputs):
            if wire in start and len((mine := terms.select(terms.read == read)).row):
                index, element = np.divmod(mine.column, wire.shape.elements)
                found.append((start[node.outputs[0]] + mine.row, start[wire] + element, -index, mine.weight))
    longest = max(int(np.ptp(lag)) for _, _, lag, _ in found)
    omega = np.linspace(0, np.pi, min(2 * longest, max(2048 // size, 8)) + 9)[:, None]
    soon, late = maps = np.zeros((2, len(omega), size, size), complex)
    for row, column, lag, weight in found:
        np.add.at(
            maps[int(lag.min() >= LONG)],
            (np.arange(len(omega))[:, None], row, column),
            weight * np.exp(-1j * omega * lag),
        )
    try:
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(np.eye(size) - soon, late))).max())
    except np.linalg.LinAlgError:
        return np.inf


def gather_long_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop that is left, once the tight loops are single nodes."""
    for group in filter(is_loop, net.components()):
        inside = set(group)
        waits = {n: [(w, samples / w.rate) for w, samples in leads(n) if w.source in inside] for n in group}
        times = sorted({time for entries in waits.values() for _, time in entries})
        if times:
            # The longest time such that no cycle is made of shorter waits alone.
            time = times[bisect.bisect(times, False, key=functools.partial(_cyclic, waits)) - 1]
            assert time > 0
            members = [node for (node,) in _order(waits, time)]
            loop = LongLoop(members, net.registers, time)
            replace_all(net, members, loop, loop.inputs, loop.outputs)


_Waits = dict[Node[Op], list[tuple[Wire, Fraction]]]


def _order(waits: _Waits, time: Fraction) -> list[list[Node[Op]]]:
    return components(list(waits), lambda node: [wire for wire, wait in waits[node] if wait < time])


def _cyclic(waits: _Waits, time: Fraction) -> bool:
    own = any(
        wire.source is node and wait < time for node, entries in waits.items() for wire, wait in entries
    )
    return own or len(_order(waits, time)) < len(waits)
