"""Let a transform cut and window its own frames, which saves a pass over them at each end."""

from __future__ import annotations

import numpy as np

from blocks.model import Op, Transform
from flow._ir.fused import Frames, Windowed
from flow._ir.lowered import Lowered
from flow._ir.net import Node, apply_rule, matrix
from flow._ir.queries import private
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.pipeline import Settings


def _diagonal(node: Node[Op]) -> Frames | None:
    """What a node does, if that is to weight a run of consecutive numbers."""
    if len(node.inputs) != 1 or len(node.outputs) != 1:
        return None
    if size_of(node) > min(MOST_TERMS, max(shape.elements for shape in (*node.reads, *node.writes))):
        return None
    terms = matrix(node).merged()
    if terms.up > 1 or not len(terms.row) or (np.diff([terms.row, terms.column]) != 1).any():
        return None
    stride, elements = int(terms.strides[0]), terms.in_elements[0]
    return Frames(terms.weight, stride, elements, int(terms.column[0]), int(terms.row[0]))


def fuse_windows(net: Lowered, settings: Settings) -> None:
    def fuse(node: Node[Op]) -> None:
        op = node.item
        if not isinstance(op, Transform) or not settings.costs.cuts_frames(op, node.reads[0]):
            return None
        (x,), (y,), fused = node.inputs, node.outputs, Windowed(op, node.reads[0])
        if x.source and private(node, x) and (frames := _diagonal(x.source)):
            fused.first, fused.frames = x.source.item, frames
            net.rewire(node, x.source.inputs)
            node.absorb(x.source)
            net.remove(x.source)
        reader = next(iter(y.readers), None)
        if reader and private(reader, y) and (after := _diagonal(reader)):
            (z,) = reader.outputs
            if z.rate == y.rate and after.offset == 0 and len(after.weights) == z.shape.elements:
                fused.window, node.outputs, z.source = after.weights, [z], node
                node.absorb(reader)
                net.remove(reader)
        if fused.frames is None and fused.window is None:
            return None
        node.item = fused

    apply_rule(net, fuse)
