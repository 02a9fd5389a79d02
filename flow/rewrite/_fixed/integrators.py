"""Integrators, and the combs that cancel them in a CIC filter.

Sums of whole multiples are right modulo any range, so a result that lies within that range is right however
often the sums before it wrap (E. B. Hogenauer, "An economical class of digital filters for decimation and
interpolation", IEEE Trans. Acoust. Speech Signal Process. 29, 1981).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping

import numpy as np

from blocks import Block, Quantizer
from blocks.model import Array, LinearMap, lowest_bits
from flow._ir.net import Net, Node, Wire
from flow._ir.queries import reachable
from flow.rewrite._edit import substitute
from flow.rewrite._fixed.ranges import worst_case
from flow.rewrite._fixed.simulation import copied
from flow.rewrite._fixed.wires import has_whole_weights, integrates, operation, power_of_two_above

_BOUND_ERROR = 1 + 1e-9  # how far a worst-case gain may be out


def integrator_wires(net: Net[Block]) -> set[Wire]:
    """Return the wires of the loops that only add whole multiples, and so never forget."""
    return {
        wire for group in net.components() if integrates(group) for node in group for wire in node.outputs
    }


def cancelling_wires(integrators: Collection[Wire]) -> set[Wire]:
    """Return the wires of some integrators, and of the combs and other whole sums that lead up to them."""

    def before(wire: Wire) -> list[Wire]:
        inputs = wire.source.inputs if wire.source else []
        return [x for x in inputs if x.source and has_whole_weights(x.source)]

    return reachable(integrators, before)


def wrapping_ranges(bounds: Mapping[Wire, float], integrators: set[Wire], margin: float) -> dict[Wire, float]:
    """Return the range within which each wire of a CIC may wrap, from its integrators to its last comb."""

    def after(wire: Wire) -> list[Wire]:
        return [y for node in wire.readers for y in node.outputs] if math.isinf(bounds[wire]) else []

    def cancels(wire: Wire) -> bool:
        """Whether all that an endless wire goes into is sums of words, and it is not an output."""
        ops = [operation(node) for node in wire.readers]
        return not wire.exported and all(
            isinstance(op, LinearMap) and lowest_bits(op.weights).all() for op in ops
        )

    regions = [reachable([wire], after) for wire in integrators if math.isinf(bounds[wire])]
    sound = [own for own in regions if all(cancels(wire) for wire in own if math.isinf(bounds[wire]))]
    region = set[Wire]().union(*sound)
    ranges = {wire: power_of_two_above(bounds[wire] * margin) for wire in region if bounds[wire] < math.inf}
    todo = list(ranges)
    while todo:
        y = todo.pop()
        assert y.source is not None
        op = operation(y.source)
        assert isinstance(op, LinearMap)
        size = ranges[y] / float(lowest_bits(op.weights).min())
        for x in y.source.inputs:
            if x in region and math.isinf(bounds[x]) and ranges.get(x, 0) < size:
                ranges[x] = size
                todo.append(x)
    return ranges


def unwrap(net: Net[Block]) -> list[str]:
    """Take out the wrapping quantizers of a CIC, if they change nothing, so that they can be chosen anew."""
    exact = {node: sources for node in net.nodes if _wraps(node) and (sources := _whole_sources(node))}
    if not exact:
        return []
    trial, twin, nodes = copied(net)
    for node in exact:
        substitute(trial, nodes[node], nodes[node].inputs[0])
    known = dict.fromkeys(trial.inputs.values(), 0.0)
    known |= {twin[wire]: size for sources in exact.values() for wire, size in sources.items()}
    bounds = worst_case(trial, known, trial.wires())
    ranges = wrapping_ranges(bounds, integrator_wires(trial), 1.0)
    reaches = [bounds.get(twin[node.inputs[0]], math.inf) for node in exact]
    finite = [reach for reach in reaches if reach < math.inf]
    narrowest = min(float(node.item.parameters()["full_scale"].min()) for node in exact)
    is_cancelled = all(
        bounds.get(x, math.inf) < math.inf or x in ranges for x in (twin[n.inputs[0]] for n in exact)
    )
    if not finite or not is_cancelled or max(finite) > narrowest * _BOUND_ERROR:
        return []
    for node in exact:
        substitute(net, node, node.inputs[0])
    return [f"chose the {len(exact)} words of integrators and combs anew"]


def _wraps(node: Node[Block] | None) -> bool:
    return node is not None and isinstance(node.item, Quantizer) and node.item.overflow == "wrap"


def _steps(word: Quantizer) -> Array:
    return np.asarray(word.full_scale / 2 ** (word.bits - 1))


def _whole_sources(quantizer: Node[Block]) -> dict[Wire, float]:
    """If a quantizer rounds nothing, return the full scales of the words that its input is a sum of."""

    def only_adds(node: Node[Block] | None) -> bool:
        return node is not None and (_wraps(node) or has_whole_weights(node))

    before = reachable(
        quantizer.inputs, lambda x: x.source.inputs if x.source and only_adds(x.source) else []
    )
    assert isinstance(quantizer.item, Quantizer)
    sources, step = {}, _steps(quantizer.item).max()
    for wire in before:
        word = wire.source and wire.source.item
        if isinstance(word, Quantizer) and (_steps(word).min() < step or word.overflow == "none"):
            return {}
        if not only_adds(wire.source):
            if not isinstance(word, Quantizer):
                return {}
            sources[wire] = float(word.full_scale.max())
    return sources
