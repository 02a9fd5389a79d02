"""Give long filters to the FFT."""

from __future__ import annotations

import numpy as np

from blocks.model import Op, Terms
from flow._ir.fused import Convolution
from flow._ir.lowered import Lowered
from flow._ir.net import Node, apply_rule, matrix
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.pipeline import Settings

_EXACT = 256  # samples of memory, below which a filter keeps its bits under any chunking
_SHORTEST = 64  # and below which the FFT never gains


def convolve_by_fft(net: Lowered, settings: Settings) -> None:
    least = _EXACT if settings.exact_chunking else _SHORTEST

    def switch(node: Node[Op]) -> None:
        if not least <= size_of(node) <= MOST_TERMS or len(node.outputs) > 1 or node.outputs[0].whole:
            return None
        history = max(map(node.item.history, range(len(node.inputs))))
        if history < _SHORTEST:
            return None
        terms = matrix(node)
        long = history >= least or (history * terms.up >= least and _taps(terms) > least)
        if (
            long
            and np.count_nonzero(terms.weight) >= least
            and settings.costs.convolves(terms, settings.real)
        ):
            node.item = Convolution(terms)

    apply_rule(net, switch)


def _taps(terms: Terms) -> int:
    """The most taps between one lane and another, counted before the filter was split into phases."""
    phase, target = np.divmod(terms.row, terms.out_elements[0])
    index, source = np.divmod(terms.column, np.array(terms.in_elements)[terms.read])
    path = (target * len(terms.down) + terms.read) * max(terms.in_elements) + source
    lag = phase * np.array(terms.down)[terms.read] - index * terms.up
    span = int(np.ptp(lag)) + 1
    return int(np.unique(np.unique(path * span + lag - lag.min()) // span, return_counts=True)[1].max())
