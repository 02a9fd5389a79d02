"""Feeding back what a recursive section's quantizer drops, so that its poles do not magnify that.

The residue goes round the loop with the coefficients rounded to whole numbers, which takes no products
(W. E. Higgins and D. C. Munson, "Noise reduction strategies for digital filters: error spectrum shaping
versus the optimal linear state-space formulation", IEEE Trans. Acoust. Speech Signal Process. 30, 1982).
"""

from __future__ import annotations

import numpy as np

from blocks import FIR, Block, Delay, Gain, Quantizer, Summer
from flow._ir.net import Net, Node, Wire
from flow.rewrite._edit import through, total

_RESIDUE_BITS = 8  # its own round-off is then 42 dB below the one that it corrects


def feed_error_back(net: Net[Block], quantizer: Node[Block], name: str) -> bool:
    """Add the feedback to a quantizer that ends a section called `name`. Say whether it is such a one."""
    word, (exact,), (rounded,) = quantizer.item, quantizer.inputs, quantizer.outputs
    summer = exact.source
    if summer is None or not isinstance(summer.item, Summer) or not isinstance(word, Quantizer):
        return False
    for sign, addend in zip(summer.item.signs, summer.inputs, strict=True):
        if path := _whole_path(rounded, addend):
            corrected = exact.twin()
            dropped = total(net, [corrected, rounded], "+-")
            step = word.full_scale / 2 ** (word.bits - 1)
            residue = through(net, dropped, Quantizer(min(int(word.bits), _RESIDUE_BITS), step))
            net.labels[f"{name} residue"] = residue
            net.add("Summer", Summer("+" + sign), [exact, through(net, residue, *path)], [corrected])
            net.rewire(quantizer, [corrected])
            return True
    return False


def _whole_path(start: Wire, end: Wire) -> list[Block]:
    """Return the filter from one wire to another with whole coefficients, if there is one and it is not 0."""
    blocks: list[Block] = []
    while end is not start:
        node = end.source
        if node is None or not isinstance(node.item, FIR | Gain | Delay):
            return []
        whole = {key: np.round(values) + 0.0 for key, values in node.item.coefficients().items()}
        if not all(values.any() for values in whole.values()):
            return []
        blocks.insert(0, node.item.replace(name=None, **whole))
        (end,) = node.inputs
    return blocks
