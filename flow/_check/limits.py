"""Lower a graph, unless it would have to remember too many samples."""

from __future__ import annotations

from collections.abc import Mapping

from blocks.model import Equation, WeightedSum
from flow._check.flatten import Flat
from flow._check.lower import lower
from flow._errors import GraphError
from flow._ir.lowered import Lowered
from flow._ir.net import Wire, histories
from flow._limits import MAX_BUFFER_BYTES


def remembered(net: Lowered) -> dict[Wire, int]:
    """The past samples needed of each wire, a kernel's state counting as one."""
    read = histories(net.nodes)
    kept = {wire: max(depth, read.get(wire, 0)) for wire, depth in net.kept.items()}
    return read | kept | dict.fromkeys(net.states, 1)


def lower_within_limits(
    flat: Flat, bytes_per_number: int = 8, instead: Mapping[str, list[Equation]] | None = None
) -> tuple[Lowered, dict[Wire, int]]:
    """The operations that the outputs need and what they remember, unless that is too much."""
    net = lower(flat, instead)
    net.prune()
    for op, y in ((node.item, node.outputs[0]) for node in net.nodes):
        if isinstance(op, WeightedSum) and op.kept:
            net.kept[y], y.exported = op.kept, True  # as for an output, no rewrite may do away with it
    state = remembered(net)
    sizes = {wire: depth * wire.shape.elements * bytes_per_number for wire, depth in state.items()}
    if sum(sizes.values()) > MAX_BUFFER_BYTES:
        worst = max(sizes, key=sizes.__getitem__)
        node = max(worst.readers, key=lambda n: n.item.history(n.inputs.index(worst)), default=worst.source)
        assert node is not None
        raise GraphError(
            f"{flat.diagram} would remember {sum(sizes.values()) / 2**30:.1f} GiB of samples, "
            f"above the limit of {MAX_BUFFER_BYTES >> 30} GiB; "
            f"shorten '{node.name}', or use fewer lanes or channels",
            [node.name],
        )
    return net, state
