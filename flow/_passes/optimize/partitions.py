"""Redraw a long filter as its first taps and a partitioned overlap-save, which adds no delay.

This is for a back end that has transforms, but no long convolution of its own.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Linear, Op, Shape, Term, Terms, Transform, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, is_loop, matrix
from flow._passes.optimize.compose import is_fusable, size_of
from flow._passes.optimize.mixers import complex_weights
from flow._passes.pipeline import Settings

_SHORTEST = 512  # taps that are not zero
_SPARSEST = 4  # a filter with fewer than one such tap in so many is faster as it is


def partition_long_filters(net: Lowered, settings: Settings) -> None:
    """Redraw each long scalar filter that is in no loop."""
    for node in [group[0] for group in net.components() if not is_loop(group)]:
        if (taps := _long_taps(node)) is not None:
            _partition(net, node, taps)


def _long_taps(node: Node[Op]) -> Array | None:
    """The impulse response, if a node is one long filter of a scalar."""
    if not is_fusable(node) or size_of(node) < _SHORTEST or len(node.inputs) != 1:
        return None
    (x,), (y,), terms = node.inputs, node.outputs, matrix(node).merged()
    if (
        x.rate != y.rate
        or terms.up > 1
        or x.shape.lanes * y.shape.lanes > 1
        or not (x.format.plain and y.format.plain)
    ):
        return None
    where = terms.places()
    length = int(where.age.max()) + 1
    if length > _SPARSEST * len(terms.row):
        return None
    parts = np.zeros((2, 2, length))
    parts[where.out_element, where.in_element, where.age] = terms.weight
    taps = complex_weights(parts) if x.shape.complex else parts[0, 0] + 1j * parts[1, 0]
    if taps is None or np.count_nonzero(taps) < max(_SHORTEST, length // _SPARSEST):
        return None
    return taps if taps.imag.any() else taps.real


def _partition(net: Lowered, node: Node[Op], taps: Array) -> None:
    (x,), (y,) = node.inputs, node.outputs
    # A hop of a few times the square root of the length balances the direct taps against the spectra.
    hop = 2 * 2 ** ((len(taps).bit_length() + 1) // 2)
    size = 2 * hop
    later_parts = np.pad(taps, (0, -len(taps) % hop)).reshape(-1, hop)[1:]
    kind = "fft" if y.shape.complex else "rfft"
    spectra = getattr(np.fft, kind)(later_parts, size)
    frame, bins, lane = Shape(size, y.shape.complex), Shape(spectra.shape[1], True), np.arange(size)

    def then(wire: Wire, role: str, op: Op, shape: Shape, factor: int = hop) -> Wire:
        result = y.twin(name=f"{node.name} {role}", shape=shape, rate=y.rate / factor)
        net.add(result.name, op, [wire], [result])
        return result

    # The frame that ends just before a hop gives the share of every later part of the taps in that hop.
    framer = Linear(Terms.of([x.shape], frame, lane, lane - size, 0, down=hop))
    products = WeightedSum([Term(0, lag, weights) for lag, weights in enumerate(spectra)])
    second_half = Linear(Terms.of([frame], y.shape, 0, 0, lane[hop:], phase=lane[:hop], up=hop))
    wire = then(x, "frames", framer, frame)
    wire = then(wire, "spectra", Transform(kind, size, 1), bins)
    wire = then(wire, "products", products, bins)
    wire = then(wire, "hops", Transform(f"i{kind}", size, 1 / size), frame)
    tail = then(wire, "tail", second_half, y.shape, factor=1)
    first_taps = [Term(0, lag, tap) for lag, tap in enumerate(taps[:hop].tolist())]
    node.item = WeightedSum([*first_taps, Term(1, 0, 1.0)])
    net.rewire(node, [x, tail])
