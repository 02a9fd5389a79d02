"""Take constants out of feedback loops."""

from __future__ import annotations

import numpy as np

from blocks.model import Formula, Linear, Terms
from flow._ir.lowered import Lowered
from flow._ir.queries import in_loops
from flow._passes.optimize.unused_inputs import used_reads
from flow._passes.pipeline import Settings

_LONGEST_PERIOD = 1024  # samples of the map that changes an input's rate to a constant's


def hoist_constants(net: Lowered, settings: Settings) -> None:
    """Let each constant in a loop take its rate from an input of the graph, and so leave the loop.

    A delay with an initial value has such a constant, which tells it when its first sample has arrived.
    """
    formulas = [node for node in net.nodes if isinstance(node.item, Formula) and len(node.inputs) == 1]
    constants = [node for node in formulas if node.inputs[0].format.plain and not used_reads(node)]
    inputs = [x for x in net.inputs.values() if x.format.plain]
    if not constants or not inputs:
        return
    for node in filter(in_loops(net).__contains__, constants):
        x, clock = min(inputs, key=lambda x: x.shape.elements), node.inputs[0].twin()
        up, down = (clock.rate / x.rate).as_integer_ratio()
        if up <= _LONGEST_PERIOD:
            lanes = np.arange(clock.shape.lanes)
            any_samples = Terms.of([x.shape], clock.shape, lanes, 0, 0, up=up, down=down)
            net.add(node.name, Linear(any_samples), [x], [clock])
            net.rewire(node, [clock])
    net.prune()
