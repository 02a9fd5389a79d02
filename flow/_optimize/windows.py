"""Let a transform cut and window its own frames, which saves a pass over them at each end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from blocks._checks import Array
from blocks._native.lane_fft import Frames, lane_kernel, suits
from blocks._native.step import Kernel
from blocks._ops import Op
from blocks._terms import Shape
from blocks._transforms import Transform
from flow._check.lower import Lowered
from flow._net import Node, apply_rule
from flow._optimize.compose import matrix, private, size_of
from flow._optimize.product import MOST_TERMS


@dataclass(eq=False)
class Windowed(Op):
    """A transform of the `frames` that `first` would have made, times a `window`."""

    transform: Transform
    first: Op
    frames: Frames | None = None
    window: Array | None = None

    def history(self, read: int) -> int:
        return self.first.history(read)

    def reach(self, read: int) -> Fraction | int | None:
        return self.first.reach(read)

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        op = self.transform
        return lane_kernel(op.kind, op.size, op.scale, real, self.frames, self.window)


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


def fuse_windows(net: Lowered) -> list[str]:
    def fuse(node: Node[Op]) -> str | None:
        op = node.item
        if not isinstance(op, Transform) or not suits(op.kind, op.size, node.reads[0].complex):
            return None
        (x,), (y,), fused = node.inputs, node.outputs, Windowed(op, op)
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
        return f"{node.name} takes in its windows"

    return apply_rule(net, fuse)
