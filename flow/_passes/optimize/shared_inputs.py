"""Make one step of branches that filter the same wires, so that it splits those into phases only once."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from blocks.model import Linear, Op, Terms
from flow._ir.lowered import Lowered
from flow._ir.net import Node, is_loop, matrix
from flow._ir.sums import as_sum, fusable_matrix
from flow._passes.optimize.compose import is_fusable
from flow._passes.pipeline import Settings

_FEWEST_TAPS, _MOST_TAPS = 4, 128  # in a sum that gains by it; others are faster in their own kernel


def share_inputs(net: Lowered, settings: Settings) -> None:
    """Join the scalar branches that read the same wires and write at the same rate."""
    families: dict[Hashable, list[Node[Op]]] = {}
    for group in net.components():
        if not is_loop(group) and (likeness := _likeness(group[0])):
            families.setdefault(likeness, []).append(group[0])
    position = {node: k for k, node in enumerate(net.nodes)}
    for family in families.values():
        if len(family) > 1:
            _join(net, sorted(family, key=position.__getitem__))


def _likeness(node: Node[Op]) -> Hashable | None:
    """What the branches of a family have in common; None for a node that joins no family."""
    y = node.outputs[0]
    if y.shape.lanes > 1 or len(node.outputs) > 1 or not node.inputs or not is_fusable(node):
        return None
    terms, total = fusable_matrix(node), as_sum(node)
    if total and not _FEWEST_TAPS <= len(total.parts) <= _MOST_TAPS:
        return None
    period = (terms.up, terms.down) if terms else None
    return *node.inputs, y.rate, y.number, period


def _join(net: Lowered, family: Sequence[Node[Op]]) -> None:
    """Let the first node write the outputs of them all."""
    (node, *others), maps = family, [matrix(member) for member in family]
    starts = np.cumsum([0] + [terms.rows for terms in maps[:-1]])
    node.item = Linear(
        Terms(
            row=np.concatenate([terms.row + start for terms, start in zip(maps, starts, strict=True)]),
            read=np.concatenate([terms.read for terms in maps]),
            column=np.concatenate([terms.column for terms in maps]),
            weight=np.concatenate([terms.weight for terms in maps]),
            up=maps[0].up,
            down=maps[0].down,
            out_elements=tuple(terms.out_elements[0] for terms in maps),
            in_elements=maps[0].in_elements,
        )
    )
    for member in others:
        node.outputs += member.outputs
        member.outputs[0].source = node
        node.absorb(member)
        net.remove(member)
