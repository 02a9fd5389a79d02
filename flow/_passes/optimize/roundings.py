"""Fuse quantizers with the exact gains, sums and formulas beside them, so that no wire lies between."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocks.model import Formula, Op, WeightedSum
from flow._ir.fused import Pointwise, Quantize, Stage, acts_pointwise
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule
from flow._ir.queries import remembers
from flow._ir.sums import as_sum
from flow._passes.optimize.formulas import is_short, sum_as_formula
from flow._passes.pipeline import Settings

_MOST_STAGES = 8  # in one step, which bounds the time to compile it


def fuse_roundings(net: Lowered, settings: Settings) -> None:
    """Make one step of each such group. No wire whose past is needed goes, so no state is lost."""
    if not any(type(node.item) is Quantize for node in net.nodes):
        return

    def fuse(last: Node[Op]) -> None:
        members = _gather(net, last, settings.real)
        if len(members) > 1 and any(type(node.item) is Quantize for node in members):
            last.item, inputs = _joined(members)
            net.rewire(last, inputs)
            for node in members[:-1]:
                last.absorb(node)
                net.remove(node)

    net.sort()
    apply_rule(net, fuse, backwards=True)


def _can_join(node: Node[Op], real: type) -> bool:
    """Say whether a node writes doubles that are the same however its arithmetic is ordered."""
    op, y = node.item, node.outputs[0]
    if (y.number or real) is not np.float64:
        return False
    if type(op) is Quantize:
        return acts_pointwise(node)
    total = as_sum(node)
    is_formula = type(op) is Formula or (type(total) is WeightedSum and is_short(total, node))
    return is_formula and y.format.exact and all(x.format.exact for x in node.inputs)


def _gather(net: Lowered, last: Node[Op], real: type) -> list[Node[Op]]:
    """Return `last`, after the nodes whose present samples go nowhere but into it, in signal order."""
    if not _can_join(last, real):
        return []
    members = [last]
    for reader in members:  # the list grows, and a source joins it only after all of its readers
        for wire in reader.inputs:
            source = wire.source
            if source is None or source in members or len(members) == _MOST_STAGES:
                continue
            is_private = all(node in members and not remembers(node, wire) for node in wire.readers)
            # A scalar that is spread over lanes would be worked out again for each of them.
            is_as_wide = wire.shape.lanes == last.writes[0].lanes
            is_wanted = wire.exported or wire in net.kept
            if is_private and is_as_wide and not is_wanted and _can_join(source, real):
                members.append(source)
    return members[::-1]


def _joined(members: list[Node[Op]]) -> tuple[Pointwise, list[Wire]]:
    """Return the operation that does the work of the `members`, and the wires that it reads."""
    described = list(map(_on_present_samples, members))
    made = [(node.outputs[0], 0) for node in members]
    given = list(
        dict.fromkeys(sample for _, samples in described for sample in samples if sample not in made)
    )
    place = {sample: k for k, sample in enumerate([*given, *made])}
    stages = [
        Stage(op, tuple(place[sample] for sample in samples), node.writes[0].complex)
        for node, (op, samples) in zip(members, described, strict=True)
    ]
    return Pointwise(stages, [lag for _, lag in given]), [wire for wire, _ in given]


def _on_present_samples(node: Node[Op]) -> tuple[Formula | Quantize, list[tuple[Wire, int]]]:
    """Return what a node does as an operation with no lags, and the wire and the lag of each operand."""
    op, wires = node.item, node.inputs
    if isinstance(op, Quantize):
        (part,) = op.total.parts
        present = dataclasses.replace(op, total=WeightedSum([part._replace(lag=0)]))
        return present, [(wires[0], part.lag)]
    if isinstance(op, WeightedSum):
        wires, op = [wires[part.read] for part in op.parts], sum_as_formula(op, node)
    assert isinstance(op, Formula)
    return Formula(op.expression, op.parameters), [(x, op.history(k)) for k, x in enumerate(wires)]
