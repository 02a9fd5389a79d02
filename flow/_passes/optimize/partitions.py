"""Draw a long filter as its first taps and a partitioned overlap-save, which adds no delay."""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Linear, Op, Shape, Term, Terms, Transform, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, is_loop, matrix
from flow._passes.optimize.compose import size_of
from flow._passes.optimize.product import MOST_TERMS
from flow._passes.pipeline import Settings

_SHORTEST = 512  # taps that are not zero


def _taps(node: Node[Op]) -> Array | None:
    """The impulse response, if a node is one long filter of a scalar."""
    if not _SHORTEST <= size_of(node) <= MOST_TERMS or len(node.inputs) != 1:
        return None
    (x,), (y,), terms = node.inputs, node.outputs, matrix(node).merged()
    if x.rate != y.rate or terms.up > 1 or x.shape.lanes * y.shape.lanes > 1 or not (x.plain and y.plain):
        return None
    index, part = np.divmod(terms.column, x.shape.elements)
    planes = np.zeros((2, 2, 1 - index.min()))
    planes[terms.row, part, -index] = terms.weight
    (a, b), (c, d) = planes
    if x.shape.complex and not (y.shape.complex and (a == d).all() and (b == -c).all()):
        return None
    taps = a + 1j * c if c.any() else a
    return taps if np.count_nonzero(taps) >= max(_SHORTEST, len(taps) // 4) else None


def partition_long_filters(net: Lowered, settings: Settings) -> None:
    for node in [group[0] for group in net.components() if not is_loop(group)]:
        if (taps := _taps(node)) is not None:
            _partition(net, node, taps)


def _partition(net: Lowered, node: Node[Op], taps: Array) -> None:
    (x,), (y,) = node.inputs, node.outputs
    hop, paired = 2 << (len(taps).bit_length() + 1) // 2, y.shape.complex
    size, lane = 2 * hop, np.arange(2 * hop)
    parts = np.pad(taps, (0, -len(taps) % hop)).reshape(-1, hop)[1:]
    spectra = (np.fft.fft if paired else np.fft.rfft)(parts, size)
    frame, bins, real = Shape(size, paired), Shape(spectra.shape[1], True), "r" * (not paired)

    def then(wire: Wire, role: str, op: Op, shape: Shape, factor: int = hop) -> Wire:
        result = y.twin(name=f"{node.name} {role}", shape=shape, rate=y.rate / factor)
        net.add(result.name, op, [wire], [result])
        return result

    # The frame that ends just before a hop gives the share of every later part of the taps in that hop.
    v = then(x, "frames", Linear(Terms.of([x.shape], frame, lane, lane - size, 0, down=hop)), frame)
    v = then(v, "spectra", Transform(f"{real}fft", size, 1), bins)
    v = then(v, "products", WeightedSum([Term(0, lag, weights) for lag, weights in enumerate(spectra)]), bins)
    v = then(v, "hops", Transform(f"i{real}fft", size, 1 / size), frame)
    v = then(
        v, "tail", Linear(Terms.of([frame], y.shape, 0, 0, lane[hop:], phase=lane[:hop], up=hop)), y.shape, 1
    )
    node.item = WeightedSum(
        [*(Term(0, lag, tap) for lag, tap in enumerate(taps[:hop].tolist())), Term(1, 0, 1.0)]
    )
    net.rewire(node, [x, v])
