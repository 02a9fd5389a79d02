"""Let recursions jump ahead in time, where the last bits may depend on the chunking."""

from __future__ import annotations

from flow._ir.fused import Recursion
from flow._ir.lowered import Lowered
from flow._passes.pipeline import Settings


def allow_jumps(net: Lowered, settings: Settings) -> None:
    """Mark every recursion. The back end then finds those that are linear and small enough to gain."""
    if not settings.exact_chunking:
        for node in net.nodes:
            if isinstance(node.item, Recursion):
                node.item.may_jump = True
