"""Stage 4: rewrite the lowered graph into one that runs faster.

No rule moves arithmetic across a delay. Every sample that a drawn block remembers is therefore
still held somewhere, and `Lowered.images` says where. That is what lets a checkpoint describe the
graph as drawn, and a coefficient change take effect exactly as it would in the drawing.
"""

from __future__ import annotations

from flow._check.lower import Lowered
from flow._optimize.compose import fuse_linear, share_inputs
from flow._optimize.feedback import gather_loops
from flow._optimize.sums import collect_sums


def optimized(net: Lowered, optimize: bool) -> list[str]:
    """Rewrite `net` in place so that each loop is one node; returns the steps taken."""
    if not optimize:
        return gather_loops(net)
    return [step for stage in (collect_sums, gather_loops, fuse_linear, share_inputs) for step in stage(net)]
