"""Run the quantized parts of a graph on whole numbers, so that they give what integer arithmetic does.

A wire holds its count of units. Where there is floating point, that is a double while a double is exact,
since it is the faster and can carry a NaN, and otherwise an int64. A quantizer takes in the sum before it
where that is wider still.
"""

from __future__ import annotations

import numpy as np

from blocks.model import DOUBLE_BOUND, Format, Op, Rounding
from flow._ir.findings import Finding, Kind
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import reachable, upstream
from flow._passes.pipeline import Settings
from flow._passes.words import checks
from flow._passes.words.accumulators import make_accumulators
from flow._passes.words.conversions import Conversions
from flow._passes.words.inference import infer_formats


def lower_words(net: Lowered, settings: Settings) -> None:
    """Give wires their formats, restate operations on counts, and make each `Rounding` a `Quantize`.

    If there is no floating point, every wire counts, and so do the ports. Whatever cannot be exact is added
    to the net's findings.
    """
    floating = settings.real is not int
    quantizers = [node for node in net.nodes if isinstance(node.item, Rounding)]
    if floating and not quantizers:
        return
    asked = infer_formats(net)
    if floating:
        _store_in_floating_point(net, quantizers, settings.real)
        checks.check_outputs(net, settings.real)
    else:
        for wire in net.wires():
            wire.number = int
    checks.check_quantizers(net, quantizers)
    checks.check_tunable(net, asked, quantizers)
    make_accumulators(net, quantizers, floating)
    checks.check_lengths(net, quantizers)

    conversions, done = Conversions(net), set(quantizers)
    for node in [node for node in net.nodes if node not in done]:
        _restate(net, node, conversions)
    if floating:
        conversions.give_values_at_outputs()


def _store_in_floating_point(net: Lowered, quantizers: list[Node[Op]], real: type) -> None:
    """Choose the type of each wire whose last bits matter, and let the others hold plain values.

    They matter on the way to a quantizer, and on the way to any word that `real` is too short for.
    """
    longest = 2.0 ** (np.finfo(real).nmant + 1)
    too_long = [y for node in quantizers for y in node.outputs if longest < y.format.bound < np.inf]
    counted = upstream([*reachable(too_long, _next_words), *(node.inputs[0] for node in quantizers)])
    for wire in net.wires():
        if wire not in counted or wire.source is None:
            wire.format = Format(number=wire.number)
        elif wire.format.exact and wire.format.bound > DOUBLE_BOUND:
            wire.number = np.int64
        elif real is np.float32:
            wire.number = np.float64


def _next_words(wire: Wire) -> list[Wire]:
    return [y for node in wire.readers for y in node.outputs if y.format.whole]


def _restate(net: Lowered, node: Node[Op], conversions: Conversions) -> None:
    """Let a node write counts, and read each wire in the unit and the type that it then needs."""
    result = node.outputs[0].format
    if all(wire.format.plain for wire in (*node.inputs, *node.outputs)):
        return
    node.item, units = node.item.on_counts([x.format for x in node.inputs], result, node.reads)
    if result.number is int:
        if units != [x.format.unit for x in node.inputs]:
            net.findings.append(Finding(Kind.OTHER_UNIT, node.name))
        return
    in_integers = result.number is np.int64
    inputs = zip(node.inputs, units, strict=True)
    net.rewire(node, [conversions.converted(x, unit, in_integers) for x, unit in inputs])
