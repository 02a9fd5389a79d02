"""Questions about a net of operations, answered from what each operation says of itself."""

from __future__ import annotations

from fractions import Fraction

from blocks.model import Op
from flow._ir.net import Net, Wire, is_loop


def memory(net: Net[Op]) -> dict[Wire, Fraction | int | None]:
    """For how long an input sample can go on affecting each wire, in units of 1/rate.

    It is None, for ever, on and after anything recursive.
    """
    span: dict[Wire, Fraction | int | None] = dict.fromkeys(
        net.inputs.values(), 0
    )  # ints while they last, which are quicker
    for component in net.components():
        longest: Fraction | int | None = None
        if not is_loop(component):
            (node,), longest = component, 0
            for read, wire in enumerate(node.inputs):
                before, reach = span[wire], node.item.reach(read)
                if before is None or reach is None:
                    longest = None
                    break
                longest = max(longest, before + (reach / wire.rate if reach and wire.rate != 1 else reach))
        span.update({wire: longest for node in component for wire in node.outputs})
    return span
