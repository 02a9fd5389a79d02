"""Decide how each feedback loop runs: as one linear system, by stretches, or sample by sample."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks import Block, Delay, Gain, Summer
from blocks.model import Array, Linear, Op, Terms, Transform
from flow._backend.torch.maps import is_map, model_of, set_map
from flow._backend.torch.state_space import System, common_period
from flow._errors import GraphError, quoted
from flow._ir.cycles import LONG
from flow._ir.net import Net, Node, Wire, components, is_loop, matrix
from flow._passes.tunable.trace import traced_fields

_FEW_STATES = 128  # in one group; a loop with more runs by stretches if its delays allow
_FEW_LINES = 1024  # likewise
_MOST_NUMBERS = 1 << 25  # in the matrices of one system
_LONGEST_PERIOD = 1 << 12  # samples, of a carrier or a resampler within a system
_MOST_MERGED = 24  # states of a cascade that runs as one system
_SHORT_HISTORY = 16  # samples of an input that a system keeps among its states


@dataclass(eq=False)
class Blocked(Op):
    """A linear `system` with feedback inside it, which keeps its own state."""

    system: System

    def lead(self, read: int) -> int:
        return 0

    def history(self, read: int) -> int:
        return 0


def separate_initial_values(net: Net[Block]) -> None:
    """Redraw each delay that does not start silent as a plain one, plus what it gives for silence.

    That second part depends on no signal, so a loop through the delay is still linear.
    """
    for node in list(net.nodes):
        if isinstance(node.item, Delay) and not node.item.linear:
            (x,), (y,), plain = node.inputs, node.outputs, Delay(node.item.samples)
            silence, late, start = x.twin(), x.twin(shape=plain.shapes([x.shape])[0]), y.twin()
            net.add(f"{node.name}/silence", Gain(0), [x], [silence])
            net.add(f"{node.name}/late", plain, [x], [late])
            net.add(f"{node.name}/sum", Summer("++"), [late, start], [y])
            net.rewire(node, [silence])
            node.outputs, start.source = [start], node


def _system(nodes: Sequence[Node[Op]]) -> System | None:
    """Return some nodes as one system, or None if they are not linear or are too large."""
    matrices = []
    for node in nodes:
        if not is_map(node):
            is_vast = isinstance(node.item, Transform) and node.item.size > _LONGEST_PERIOD // 2
            if is_vast or not node.item.linear or _repeats_seldom(node):
                return None
        if (terms := model_of(node)) is None:
            return None
        matrices.append(terms)
    system = System(nodes, matrices)
    if system.size > _MOST_NUMBERS:
        return None
    system = system.analyzed()
    return system if system.groups * (system.states + system.inner) ** 2 <= _MOST_NUMBERS else None


def _repeats_seldom(node: Node[Op]) -> bool:
    return bool(list(traced_fields(node.item))) or node.item.period > _LONGEST_PERIOD


def _split_off(net: Net[Op], node: Node[Op], chosen: Array) -> Node[Op]:
    """Move the `chosen` terms of a map to a new node, whose output the map adds. Return the new node."""
    terms, inputs, (y,) = matrix(node), node.inputs, node.outputs
    wire = y.twin(name=f"{y.name}, in part", source=None)
    part = net.add(node.name, node.item, [], [wire])
    set_map(net, part, terms.select(chosen), inputs)
    rest, rows = terms.select(~chosen), np.arange(terms.rows)
    total = Terms(
        np.append(rest.row, rows),
        np.append(rest.read, np.full(len(rows), len(inputs))),
        np.append(rest.column, rows),
        np.append(rest.weight, np.ones(len(rows))),
        terms.up,
        (*terms.down, terms.up),
        terms.out_elements,
        (*terms.in_elements, y.shape.elements),
    )
    set_map(net, node, total, [*inputs, wire])
    return part


def split_long_inputs(net: Net[Op]) -> list[Node[Op]]:
    """Take out of each loop the long filters on what it is fed, and return those."""
    parts = []
    for loop in filter(is_loop, net.components()):
        inside = {wire for node in loop for wire in node.outputs}
        for node in filter(is_map, loop):
            is_long = [
                x not in inside and node.item.history(k) > _SHORT_HISTORY for k, x in enumerate(node.inputs)
            ]
            if any(is_long):
                parts.append(_split_off(net, node, np.array(is_long)[matrix(node).read]))
    return parts


def block_linear_loops(net: Net[Op]) -> None:
    """Make one operation of each linear loop, or else of those within it that have short delays."""
    for loop in filter(is_loop, net.components()):
        if loop[0] not in net.nodes:  # the loop before it has taken it in
            continue
        system = _system(loop)
        if system and system.states <= _FEW_STATES and system.inner <= _FEW_LINES:
            _replace(net, *_extended(net, loop, system))
            continue
        inner = _short_loops(net, loop)
        systems = [_system(group) for group in inner]
        for group, found in zip(inner, systems, strict=True):
            if found and all(systems):
                _replace(net, group, found)


def _short_loops(net: Net[Op], loop: list[Node[Op]]) -> list[list[Node[Op]]]:
    """Return the loops that remain when long delays are cut. Their maps lose their terms of a long delay."""

    def needed_soon(node: Node[Op]) -> list[Wire]:
        return [wire for read, wire in enumerate(node.inputs) if node.item.lead(read) < LONG]

    groups = components(loop, needed_soon)
    groups = [group for group in groups if len(group) > 1 or group[0].outputs[0] in needed_soon(group[0])]
    for node in (node for group in groups for node in group if is_map(node)):
        terms = matrix(node)
        if (is_old := terms.places().age >= LONG * terms.up).any():
            _split_off(net, node, is_old)
    return groups


def _extended(net: Net[Op], nodes: list[Node[Op]], system: System) -> tuple[list[Node[Op]], System]:
    """Take in the sections and small maps that follow a system, since each step costs passes over memory."""
    while system.states < _MOST_MERGED:
        for group in _followers(net, nodes, system):
            larger = _system([*nodes, *group])
            if larger and _is_worth_it(system, larger):
                nodes, system = [*nodes, *group], larger
                break
        else:
            break
    return nodes, system


def _followers(net: Net[Op], nodes: list[Node[Op]], system: System) -> list[list[Node[Op]]]:
    """Return the maps and the loops of maps that read a system's outputs, and no wire that it lacks."""
    readers = {node for y in system.outputs for node in y.readers}.difference(nodes)
    at_hand = {*system.inputs, *system.outputs}
    return [
        group
        for group in net.components()
        if not readers.isdisjoint(group) and all(map(is_map, group))
        if {x for node in group for x in node.inputs} <= at_hand | {node.outputs[0] for node in group}
    ]


def _is_worth_it(system: System, larger: System) -> bool:
    is_small = larger.states <= _MOST_MERGED and larger.inner <= _FEW_STATES
    # A section as drawn may show its two past values besides its present one.
    written, before = (sum(map(each.width, each.outputs)) for each in (larger, system))
    return is_small and larger.duration == system.duration and written <= 3 * before


def _replace(net: Net[Op], nodes: list[Node[Op]], system: System) -> None:
    for node in nodes:
        net.remove(node)
    net.add(nodes[0].name, Blocked(system), system.inputs, system.outputs)


def period_of(nodes: Sequence[Node[Op]], wires: Sequence[Wire] = ()) -> Fraction:
    """Return the shortest time in which the nodes, and these further wires, go through whole periods."""
    durations = [1 / x.rate for x in (*wires, *(x for node in nodes for x in (*node.inputs, *node.outputs)))]
    for node in nodes:
        if isinstance(node.item, Linear):
            durations.append(node.item.period / node.outputs[0].rate)
        elif isinstance(node.item, Blocked):
            durations.append(node.item.system.duration)
    return common_period(durations)


class Stretches(NamedTuple):
    """How to go round a loop: its `nodes` in order, on stretches of this `duration`, so many `passes` each.

    A node that comes before the writer of a wire needs only older samples of it. If those may lie within the
    stretch, each pass makes more of them right. It `is_slow` if that takes a pass for every few samples.
    """

    nodes: list[Node[Op]]
    duration: Fraction
    passes: int
    is_slow: bool


def stretches(loop: list[Node[Op]]) -> Stretches:
    """Cut a loop at its longest delays that leave no cycle."""
    inside = {wire for node in loop for wire in node.outputs}
    leads = {
        node: [
            (x, Fraction(node.item.lead(read)) / x.rate) for read, x in enumerate(node.inputs) if x in inside
        ]
        for node in loop
    }
    for delay in sorted({lead for pairs in leads.values() for _, lead in pairs if lead}, reverse=True):
        needs = {node: [x for x, lead in pairs if lead < delay] for node, pairs in leads.items()}
        groups = components(loop, needs.__getitem__)
        if all(len(group) == 1 and set(group[0].outputs).isdisjoint(needs[group[0]]) for group in groups):
            period = period_of(loop)
            is_slow = delay * max(wire.rate for wire in inside) < LONG
            duration = max(delay // period, 1) * period
            return Stretches([node for (node,) in groups], duration, math.ceil(duration / delay), is_slow)
    raise GraphError(
        f"with these blocks trainable, the loop through {quoted(node.name for node in loop)} could lose its "
        "delay; put a Delay in it",
        [node.name for node in loop],
    )
