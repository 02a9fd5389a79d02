"""Turn like scalar branches of a feedback loop, such as resonators, into lanes of one vector."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from blocks.model import Linear, Op, Shape, Terms, WeightedSum
from flow._ir.cycles import loop_numbers, tight_loops
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule
from flow._ir.sums import Tap, sum_of, taps
from flow._passes.pipeline import Settings

_FEWEST = 4
_ROUNDS = 6


def merge_branches(net: Lowered, settings: Settings) -> None:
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
        source = wire.source
        if lag or wire.whole or wire.shape.lanes < 2 * _FEWEST or settings.costs.room(wire.shape) > 1:
            return None
        if source is None or loop_of.get(source) != loop_of[node]:
            return None
        if (
            not isinstance(source.item, WeightedSum)
            or sum(w.shape.lanes > 1 for w, _, _ in taps(source)) != 1
        ):
            return None
        if not wire.shape.complex and any(w.shape.complex or np.iscomplexobj(g) for w, _, g in taps(source)):
            return None  # it takes a real part
        products = [(w, k, np.broadcast_to(g * weight, wire.shape.lanes)) for w, k, g in taps(source)]
        return [(w, k, g if w.shape.lanes > 1 else g.sum().item()) for w, k, g in products]

    def rule(node: Node[Op]) -> None:
        if node not in loop_of or not isinstance(node.item, WeightedSum) or node.outputs[0].shape.lanes > 1:
            return None
        parts = [(tap, opened(node, *tap)) for tap in taps(node)]
        if not any(inner for _, inner in parts):
            return None
        node.item, inputs = sum_of(part for tap, inner in parts for part in inner or [tap])
        net.rewire(node, inputs)

    apply_rule(net, rule)
    net.prune()


def _scalar_sum(node: Node[Op]) -> bool:
    wires = (*node.inputs, *node.outputs)
    return isinstance(node.item, WeightedSum) and all(wire.shape.lanes == 1 and wire.plain for wire in wires)


def _families(group: list[Node[Op]]) -> list[dict[Node[Op], list[Tap]]]:
    """Sets of sums that differ only in their weights, each with its taps in matching order."""
    sums = [node for node in group if _scalar_sum(node)]
    # Nodes start alike and are told apart, round by round, by the colors of what they read.
    color = {wire: k for k, wire in enumerate((w for node in group for w in node.outputs), 2)}
    color.update({node.outputs[0]: int(node.outputs[0].shape.complex) for node in sums})

    def role(node: Node[Op], tap: Tap) -> tuple[int, bool, int]:
        return color.get(tap[0], -1), tap[0].source is node, tap[1]

    for _ in range(_ROUNDS):
        looks: dict[Wire, Hashable] = dict(color)
        looks.update(
            {n.outputs[0]: (color[n.outputs[0]], *sorted(role(n, t) for t in taps(n))) for n in sums}
        )
        numbering: dict[Hashable, int] = {}
        color = {wire: numbering.setdefault(look, len(numbering)) for wire, look in looks.items()}
    alike: dict[int, dict[Node[Op], list[Tap]]] = {}
    for node in sums:
        alike.setdefault(color[node.outputs[0]], {})[node] = sorted(
            taps(node), key=functools.partial(role, node)
        )
    families = [rows for rows in alike.values() if len(rows) >= _FEWEST]
    while True:
        lanes = {tuple(node.outputs[0] for node in rows) for rows in families}

        def lined_up(wires: tuple[Wire, ...]) -> bool:
            return len(set(wires)) == 1 or wires in lanes or not any(wire in color for wire in wires)  # noqa: B023

        kept = [rows for rows in families if all(lined_up(wires) for wires, _, _ in _columns(rows))]
        if len(kept) == len(families):
            return kept
        families = kept


def _columns(rows: dict[Node[Op], list[Tap]]) -> list[tuple[tuple[Wire, ...], int, np.ndarray]]:
    """For each tap of a family: the wire in every lane, the lag, and the weight in every lane."""
    columns = zip(*rows.values(), strict=True)
    return [(tuple(t[0] for t in c), c[0][1], np.array([t[2] for t in c])) for c in columns]


def _merge(net: Lowered, families: list[dict[Node[Op], list[Tap]]]) -> None:
    def vector_like(wires: tuple[Wire, ...]) -> Wire:
        shape = Shape(len(wires), any(wire.shape.complex for wire in wires))
        return wires[0].twin(name=f"{wires[0].name} ... {wires[-1].name}", shape=shape)

    vectors = {
        wires: vector_like(wires) for wires in (tuple(n.outputs[0] for n in rows) for rows in families)
    }
    merged = dict(vectors)

    def joined(wires: tuple[Wire, ...]) -> Wire:
        if len(set(wires)) == 1:
            return wires[0]
        if wires not in vectors:
            vectors[wires], lane = vector_like(wires), np.arange(len(wires))
            join = Linear(Terms.of([w.shape for w in wires], vectors[wires].shape, lane, 0, 0, read=lane))
            net.add(wires[0].name, join, wires, [vectors[wires]])
            for k, wire in enumerate(wires):
                net.note_image(wire, _lane(vectors[wires], k, wire), [vectors[wires]])
        return vectors[wires]

    for rows, vector in zip(families, merged.values(), strict=True):
        op, inputs = sum_of((joined(wires), lag, weights) for wires, lag, weights in _columns(rows))
        node = net.add(next(iter(rows)).name, op, inputs, [vector])
        for k, member in enumerate(rows):
            node.absorb(member)
            net.remove(member)
            (wire,), select = member.outputs, _lane(vector, k, member.outputs[0])
            net.add(member.name, select, [vector], [wire])
            net.note_image(wire, select, [vector])
    for wires, vector in merged.items():
        for reader in dict.fromkeys(reader for wire in wires for reader in wire.readers):
            if isinstance(reader.item, WeightedSum) and reader.outputs[0].shape.lanes == 1:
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
