"""Give long filters to the FFT."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocks._native.convolution import Blocks, convolution_kernel, plan_blocks
from blocks._native.step import Kernel
from blocks._ops import Linear, Op
from blocks._terms import Shape
from flow._check.lower import Lowered
from flow._net import Node, apply_rule
from flow._optimize.compose import matrix, size_of
from flow._optimize.product import MOST_TERMS

_SHORTEST = 256  # samples of memory; shorter filters gain little, and keep their exact chunking


@dataclass(eq=False)
class Convolution(Linear):
    """The same map, computed by overlap-save."""

    plan: Blocks

    def kernel(self, reads: Sequence[Shape], writes: Sequence[Shape], real: type) -> Kernel:
        return convolution_kernel(self.matrix, self.plan, real)


def convolve_by_fft(net: Lowered, real: type) -> list[str]:
    def switch(node: Node[Op]) -> str | None:
        if not _SHORTEST <= size_of(node) <= MOST_TERMS or len(node.outputs) > 1:
            return None
        if max(map(node.item.history, range(len(node.inputs)))) < _SHORTEST:
            return None
        terms = matrix(node)
        if np.count_nonzero(terms.weight) < _SHORTEST or not (plan := plan_blocks(terms, real)).worthwhile:
            return None
        node.item = Convolution(terms, plan)
        return f"{node.name} is convolved by FFT"

    return apply_rule(net, switch)
