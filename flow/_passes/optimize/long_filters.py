"""Give long filters to the FFT."""

from __future__ import annotations

import numpy as np

from blocks.model import Op, Terms
from flow._ir.fused import Convolution, ConvolvedSum, DecimatedSum, TunedConvolution, TunedLinear
from flow._ir.lowered import Lowered
from flow._ir.net import Node, apply_rule, matrix
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.optimize.time_sums import large_sum
from flow._passes.pipeline import Settings

_EXACT = 256  # samples of memory, below which a filter keeps its bits under any chunking
_SHORTEST = 64  # and below which the FFT never gains


def convolve_by_fft(net: Lowered, settings: Settings) -> None:
    """Make a `Convolution` of each long map that the back end says is faster so."""
    least = _EXACT if settings.exact_chunking else _SHORTEST

    def switch(node: Node[Op]) -> None:
        op = node.item
        size = _size(node)
        if (
            not least <= size <= MOST_TERMS
            or len(node.outputs) > 1
            or node.outputs[0].format.last_bits_matter
        ):
            return
        history = max(op.history(read) for read in range(len(node.inputs)))
        if history < _SHORTEST:
            return
        if total := large_sum(node):  # one lane is planned, and stands for all
            elements = node.writes[0].elements
            if (
                history >= least
                and total.weights.any()
                and settings.costs.convolves(total.one_lane(), settings.real, elements)
            ):
                node.item = ConvolvedSum(total.lags, total.weights, total.down)
            return
        terms = op.matrix.merged() if isinstance(op, TunedLinear) else matrix(node)
        is_long = history >= least or (history * terms.up >= least and _most_taps(terms) > least)
        if (
            is_long
            and np.count_nonzero(terms.weight) >= least
            and settings.costs.convolves(terms, settings.real)
        ):
            if isinstance(op, TunedLinear):
                node.item = TunedConvolution(op.matrix, op.places, op.pace, op.drawn)
            else:
                node.item = Convolution(terms)

    apply_rule(net, switch)


def _size(node: Node[Op]) -> int:
    """About how many terms a node's matrix has; more than `MOST_TERMS` if it is not for the FFT."""
    op = node.item
    if isinstance(op, DecimatedSum):
        return len(op.lags) * node.writes[0].elements
    return len(op.matrix.row) if isinstance(op, TunedLinear) else size_of(node)


def _most_taps(terms: Terms) -> int:
    """The most taps between one lane and another, counted before the filter was split into phases."""
    where = terms.places()
    path = (where.out_element * len(terms.down) + terms.read) * max(terms.in_elements) + where.in_element
    span = int(np.ptp(where.age)) + 1
    distinct_taps = np.unique(path * span + where.age - where.age.min())
    return int(np.unique(distinct_taps // span, return_counts=True)[1].max())
