"""Turn like scalar branches of a feedback loop, such as resonators, into lanes of one vector."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Linear, Op, Shape, Terms
from flow._ir.cycles import loop_numbers, tight_loops
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule
from flow._ir.sums import Tap, as_sum, sum_of, taps
from flow._passes.pipeline import Settings

_FEWEST = 4  # branches that are worth a vector
_ROUNDS = 6  # of telling sums apart, each of which looks one step further back

_Family = dict[Node[Op], list[Tap]]
"""Sums that differ only in their weights, each with its taps in matching order."""


class _Column(NamedTuple):
    """One tap of every sum in a family."""

    wires: tuple[Wire, ...]
    lag: int
    weights: Array


def merge_branches(net: Lowered, settings: Settings) -> None:
    """Make one vector sum of each family of like scalar sums in a tight loop."""
    for group in tight_loops(net):
        if len(group) > _FEWEST and (families := _families(group)):
            _merge(net, families)
    net.prune()


def sum_ahead(net: Lowered, settings: Settings) -> None:
    """Let a loop add up its lanes from what they are made of, without waiting for them.

    In a resonator bank, Σ(p·y[n−1] + g·e[n−1]) becomes Σ p·y[n−1] + (Σ g)·e[n−1]. The slow sum
    across lanes then has a whole sample's time in which to finish. A loop too wide for the registers
    is bound by its loads instead, and this would add to them.
    """
    loop_of = loop_numbers(tight_loops(net))

    def opened(node: Node[Op], wire: Wire, lag: int, weight: Any) -> list[Tap] | None:
        """The taps that give the weighted sum of a wire's lanes from what the wire is made of."""
        source, lanes = wire.source, wire.shape.lanes
        if lag or wire.format.last_bits_matter or lanes < 2 * _FEWEST or settings.costs.room(wire.shape) > 1:
            return None
        if source is None or loop_of.get(source) != loop_of[node] or not as_sum(source):
            return None
        parts = taps(source)
        has_complex_part = any(x.shape.complex or np.iscomplexobj(gain) for x, _, gain in parts)
        takes_real_part = has_complex_part and not wire.shape.complex
        if takes_real_part or sum(x.shape.lanes > 1 for x, _, _ in parts) != 1:
            return None
        products = [(x, age, np.broadcast_to(gain * weight, lanes)) for x, age, gain in parts]
        return [(x, age, gains if x.shape.lanes > 1 else gains.sum().item()) for x, age, gains in products]

    def rule(node: Node[Op]) -> None:
        if node not in loop_of or not as_sum(node) or node.outputs[0].shape.lanes > 1:
            return
        parts = [(tap, opened(node, *tap)) for tap in taps(node)]
        if any(inner for _, inner in parts):
            node.item, inputs = sum_of(part for tap, inner in parts for part in inner or [tap])
            net.rewire(node, inputs)

    apply_rule(net, rule)
    net.prune()


def _is_scalar_sum(node: Node[Op]) -> bool:
    wires = (*node.inputs, *node.outputs)
    return bool(as_sum(node)) and all(wire.shape.lanes == 1 and wire.format.plain for wire in wires)


def _families(group: list[Node[Op]]) -> list[_Family]:
    """The families among the nodes of one loop."""
    sums = [node for node in group if _is_scalar_sum(node)]
    # Sums start with one of two colors, real or complex, and every other wire of the loop has its own.
    # Round by round, sums are told apart by the colors of what they read.
    color = {wire: k for k, wire in enumerate((y for node in group for y in node.outputs), start=2)}
    color.update({node.outputs[0]: int(node.outputs[0].shape.complex) for node in sums})

    def role(node: Node[Op], tap: Tap) -> tuple[int, bool, int]:
        wire, lag, _ = tap
        return color.get(wire, -1), wire.source is node, lag

    for _ in range(_ROUNDS):
        looks: dict[Wire, Hashable] = dict(color)
        for node in sums:
            looks[node.outputs[0]] = color[node.outputs[0]], *sorted(role(node, tap) for tap in taps(node))
        numbering: dict[Hashable, int] = {}
        color = {wire: numbering.setdefault(look, len(numbering)) for wire, look in looks.items()}
    alike: dict[int, _Family] = {}
    for node in sums:
        family = alike.setdefault(color[node.outputs[0]], {})
        family[node] = sorted(taps(node), key=functools.partial(role, node))
    return _lined_up([family for family in alike.values() if len(family) >= _FEWEST], set(color))


def _lined_up(families: list[_Family], inside: set[Wire]) -> list[_Family]:
    """The families whose every column reads one wire, or the lanes of a family, or wires not `inside`."""
    vectors = set(map(_outputs, families))

    def fits(wires: tuple[Wire, ...]) -> bool:
        return len(set(wires)) == 1 or wires in vectors or inside.isdisjoint(wires)

    kept = [family for family in families if all(fits(column.wires) for column in _columns(family))]
    return kept if len(kept) == len(families) else _lined_up(kept, inside)


def _outputs(family: _Family) -> tuple[Wire, ...]:
    return tuple(node.outputs[0] for node in family)


def _columns(family: _Family) -> list[_Column]:
    columns = []
    for column in zip(*family.values(), strict=True):
        wires, lags, weights = zip(*column, strict=True)
        columns.append(_Column(wires, lags[0], np.array(weights)))
    return columns


def _merge(net: Lowered, families: list[_Family]) -> None:
    def vector_like(wires: tuple[Wire, ...]) -> Wire:
        shape = Shape(len(wires), any(wire.shape.complex for wire in wires))
        return wires[0].twin(name=f"{wires[0].name} ... {wires[-1].name}", shape=shape)

    merged = {wires: vector_like(wires) for wires in map(_outputs, families)}
    vectors = dict(merged)

    def joined(wires: tuple[Wire, ...]) -> Wire:
        """One wire that has these scalars for its lanes."""
        if len(set(wires)) == 1:
            return wires[0]
        if wires not in vectors:
            vectors[wires], lane = vector_like(wires), np.arange(len(wires))
            join = Linear(Terms.of([w.shape for w in wires], vectors[wires].shape, lane, 0, 0, read=lane))
            net.add(wires[0].name, join, wires, [vectors[wires]])
            for k, wire in enumerate(wires):
                net.note_image(wire, _lane(vectors[wires], k, wire), [vectors[wires]])
        return vectors[wires]

    for family, vector in zip(families, merged.values(), strict=True):
        op, inputs = sum_of((joined(wires), lag, weights) for wires, lag, weights in _columns(family))
        node = net.add(next(iter(family)).name, op, inputs, [vector])
        for k, member in enumerate(family):
            node.absorb(member)
            net.remove(member)
            (wire,), select = member.outputs, _lane(vector, k, member.outputs[0])
            net.add(member.name, select, [vector], [wire])
            net.note_image(wire, select, [vector])
    for wires, vector in merged.items():
        for reader in dict.fromkeys(reader for wire in wires for reader in wire.readers):
            if as_sum(reader) and reader.outputs[0].shape.lanes == 1:
                _add_across(net, reader, wires, vector)


def _lane(vector: Wire, lane: int, wire: Wire) -> Linear:
    return Linear(Terms.of([vector.shape], wire.shape, 0, 0, lane))


def _add_across(net: Lowered, node: Node[Op], wires: tuple[Wire, ...], vector: Wire) -> None:
    """Let a sum that reads every one of `wires` add up the lanes of `vector` instead."""
    parts, ours = taps(node), set(wires)
    weights = {(wire, lag): weight for wire, lag, weight in parts}
    lags = [lag for wire, lag in weights if wire is wires[0] and all((w, lag) in weights for w in wires)]
    if lags:
        parts = [tap for tap in parts if tap[0] not in ours or tap[1] not in lags]
        parts += [(vector, lag, np.array([weights[wire, lag] for wire in wires])) for lag in lags]
        node.item, inputs = sum_of(parts)
        net.rewire(node, inputs)
