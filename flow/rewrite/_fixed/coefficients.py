"""Which coefficients of an opened net need rounding, which of them share a word, and its full scale."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from blocks import Block, Delay, Formula, Gain, Lookup
from blocks.model import Array, LinearMap
from flow._ir.net import Net, Node, Wire
from flow._measure.side_streams import side_streams_of_blocks
from flow.rewrite._fixed.simulation import largest_part
from flow.rewrite._fixed.wires import are_shifts, function_of, operation, power_of_two_above
from flow.rewrite._fixed.words import CoefficientWord, Parameter

_SHORTEST, _LONGEST = 3, 38  # bits; a much longer number would not be taken for a word
_SHORT_ENOUGH = 7  # bits; coefficients that are exact in so few are left as they are
_FEWEST_TAPS = 6  # gains on one delay line that make it a filter, with one word for all its taps
_NEGLIGIBLE = 2.0**-20  # of the numbers beside it; a smaller one is rounded in steps no finer than this one's
_LANES_ALIKE = 2.0**-3  # down to this ratio, lanes share a full scale, and so one table of short words
_LANE_SPREAD = 2.0**-12  # the least full scale of one lane's coefficients, over that of the largest lane


def coefficient_words(
    net: Net[Block], bounds: Mapping[Wire, float], unrounded: set[Wire]
) -> list[CoefficientWord]:
    """Return the words of all blocks but those that write the wires `unrounded`.

    `bounds` has a bound for each wire that a formula reads.
    """
    sides = side_streams_of_blocks(net)
    families: dict[object, list[Node[Block]]] = {}
    for node in net.nodes:
        if node.outputs[0] not in unrounded:
            families.setdefault(_origin(node) if type(node.item) is Gain else node, []).append(node)
    words = []
    for nodes in families.values():
        found = _of_gains(nodes) if type(nodes[0].item) is Gain else [_of_block(nodes[0], bounds)]
        enough = _LONGEST if nodes[0].outputs[0] in sides else _SHORT_ENOUGH
        for scales in filter(None, found):
            word = CoefficientWord(next(iter(scales)).node.name, _SHORTEST, _LONGEST, scales)
            if word.error(enough):
                words.append(word)
    return words


def _origin(node: Node[Block]) -> Wire:
    """Return the wire at the start of the delay line that a block reads."""
    wire, seen = node.inputs[0], set()
    while wire.source is not None and isinstance(wire.source.item, Delay) and wire not in seen:
        seen.add(wire)
        wire = wire.source.inputs[0]
    return wire


def _top(values: Array) -> float:
    return power_of_two_above(largest_part(values + 0j))


def _are_kept(values: Array, beside: float) -> bool:
    """Whether some numbers are all shifts, of which none is negligible `beside` another number."""
    sizes = np.abs([values.real, values.imag])
    return are_shifts(sizes) and not ((sizes > 0) & (sizes < beside * _NEGLIGIBLE)).any()


def _of_gains(nodes: Sequence[Node[Block]]) -> list[dict[Parameter, Array]]:
    """Return the full scales for each word of some gains on one delay line."""
    gains = {Parameter(node, "gain"): node.item.parameters()["gain"] for node in nodes}
    top = _top(np.hstack(list(gains.values())))
    gains = {parameter: gain for parameter, gain in gains.items() if not _are_kept(gain, top)}
    if len(gains) >= _FEWEST_TAPS:
        return [dict.fromkeys(gains, np.array(top))]
    return [{parameter: np.array(max(_top(gain), top * _NEGLIGIBLE))} for parameter, gain in gains.items()]


def _of_block(node: Node[Block], bounds: Mapping[Wire, float]) -> dict[Parameter, Array]:
    """Return the full scale of each parameter of a block that may need rounding."""
    block, op = node.item, operation(node)
    if isinstance(block, Lookup):
        return {Parameter(node, "table"): np.array(_top(block.table))}
    if isinstance(block, Formula):
        # A constant is added to its other operands, or compared with them, and so needs no finer steps.
        operands = node.inputs[1:] if function_of(node) == "where" else node.inputs
        size = max((bounds[x] for x in operands), default=0.0)
        return {
            Parameter(node, key): np.array(_top(np.append(values, size)))
            for key, values in block.coefficients().items()
            if not _are_kept(values, size)
        }
    if not isinstance(op, LinearMap) or _are_kept(op.weights, _top(op.weights)):
        return {}
    return {Parameter(node, key): _by_lane(block, values) for key, values in block.coefficients().items()}


def _by_lane(block: Block, values: Array) -> Array:
    """Return one full scale for some coefficients, or one for each lane if their filters differ widely."""
    top = _top(values)
    if not block.coefficient_lanes or values.ndim != 2:
        return np.array(top)
    lanes = np.array([[max(_top(lane), top * _LANE_SPREAD) if lane.any() else top] for lane in values])
    return lanes if lanes.min() < top * _LANES_ALIKE else np.array(top)
