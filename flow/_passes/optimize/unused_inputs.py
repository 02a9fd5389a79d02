"""Cut the inputs that have no weight in a sum, for a back end whose weights never change."""

from __future__ import annotations

import dataclasses

import numpy as np

from blocks.model import Formula, Linear, Op, Term, WeightedSum
from flow._ir.fused import Quantize
from flow._ir.lowered import Lowered
from flow._ir.net import Node
from flow._ir.queries import in_loops
from flow._passes.pipeline import Settings


def used_reads(node: Node[Op]) -> list[int]:
    """The numbers of the inputs whose values a node uses. Any other only sets its rate."""
    op = node.item.total if isinstance(node.item, Quantize) else node.item
    if isinstance(op, WeightedSum):
        return sorted({part.read for part in op.parts if np.any(part.weight)})
    if isinstance(op, Linear):
        return [int(read) for read in np.unique(op.matrix.read[op.matrix.weight != 0])]
    if isinstance(op, Formula):
        return sorted({leaf.position for leaf in op.expression.walk() if leaf.function == "input"})
    return list(range(len(node.inputs)))


def drop_unused_inputs(net: Lowered, settings: Settings) -> None:
    """Let each sum in a loop read only the inputs that it uses, and remove whatever fed only the others."""
    looping = in_loops(net)
    for node in [node for node in net.nodes if node in looping]:
        op, used = node.item, used_reads(node)
        if not 0 < len(used) < len(node.inputs):
            continue
        if isinstance(op, Quantize):
            exact = [flag for flag, part in zip(op.exact, op.total.parts, strict=True) if part.read in used]
            node.item = dataclasses.replace(op, total=_reading(op.total, used), exact=exact)
        elif isinstance(op, WeightedSum):
            node.item = _reading(op, used)
        else:
            continue
        net.rewire(node, [node.inputs[read] for read in used])
    net.prune()


def _reading(op: WeightedSum, used: list[int]) -> WeightedSum:
    parts = [Term(used.index(read), lag, weight) for read, lag, weight in op.parts if read in used]
    return dataclasses.replace(op, parts=parts)
