"""Let a transform cut and window its own frames, which saves a pass over them at each end."""

from __future__ import annotations

import numpy as np

from blocks.model import Op, Transform
from flow._ir.fused import Frames, Windowed
from flow._ir.lowered import Lowered
from flow._ir.net import Node, apply_rule, matrix
from flow._ir.queries import private
from flow._passes.optimize.compose import is_fusable, size_of
from flow._passes.pipeline import Settings


def fuse_windows(net: Lowered, settings: Settings) -> None:
    """Fuse each transform with the framer or window before it, and the window after it."""

    def fuse(node: Node[Op]) -> None:
        op = node.item
        if isinstance(op, Transform) and settings.costs.cuts_frames(op, node.reads[0]):
            fused = Windowed(op, node.reads[0])
            _take_frames(net, node, fused)
            _take_window(net, node, fused)
            if fused.frames is not None or fused.window is not None:
                node.item = fused

    apply_rule(net, fuse)


def _take_frames(net: Lowered, node: Node[Op], fused: Windowed) -> None:
    (x,) = node.inputs
    if x.source and private(node, x) and (frames := _as_frames(x.source)):
        fused.first, fused.frames = x.source.item, frames
        net.rewire(node, x.source.inputs)
        node.absorb(x.source)
        net.remove(x.source)


def _take_window(net: Lowered, node: Node[Op], fused: Windowed) -> None:
    (y,) = node.outputs
    reader = next(iter(y.readers), None)
    if reader and private(reader, y) and (window := _as_frames(reader)):
        (z,) = reader.outputs
        if z.rate == y.rate and window.offset == 0 and len(window.weights) == z.shape.elements:
            fused.window = window.weights
            node.outputs, z.source = [z], node
            node.absorb(reader)
            net.remove(reader)


def _as_frames(node: Node[Op]) -> Frames | None:
    """What a node does, if that is to weight a run of consecutive numbers."""
    if len(node.inputs) != 1 or len(node.outputs) != 1 or not is_fusable(node):
        return None
    if size_of(node) > max(shape.elements for shape in (*node.reads, *node.writes)):
        return None
    terms = matrix(node).merged()
    if terms.up > 1 or not len(terms.row) or (np.diff([terms.row, terms.column]) != 1).any():
        return None
    stride, elements = int(terms.strides[0]), terms.in_elements[0]
    return Frames(terms.weight, stride, elements, offset=int(terms.column[0]), first=int(terms.row[0]))
