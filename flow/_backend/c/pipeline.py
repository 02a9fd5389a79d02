"""The rewrites that serve C, and the order and the tile in which their result runs.

Those that only fill vectors or registers are left out, since that is the C compiler's work.
"""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Op
from flow._backend.c import costs
from flow._backend.c.text import BYTES, REALS
from flow._ir.cycles import LONG, tight_loops
from flow._ir.fused import LongLoop, Recursion
from flow._ir.lowered import Lowered
from flow._ir.net import Node, is_loop
from flow._passes.optimize import single_precision
from flow._passes.optimize.branches import merge_branches
from flow._passes.optimize.compose import fuse_linear
from flow._passes.optimize.feedback import gather_loops
from flow._passes.optimize.formulas import fuse_formulas
from flow._passes.optimize.long_loops import gather_long_loops, keep_precision
from flow._passes.optimize.mixers import fold_mixers
from flow._passes.optimize.partitions import partition_long_filters
from flow._passes.optimize.pruning import prune_transforms
from flow._passes.optimize.sections import cascade_sections
from flow._passes.optimize.sums import collect_sums
from flow._passes.pipeline import Pipeline, Settings, When, run_passes
from flow._passes.words.accumulators import gather_products
from flow._passes.words.drift import guard_integrators
from flow._passes.words.words import hold_words

_TILE_BYTES = 1 << 15  # of all wires together, which should stay in the nearest cache
_LONGEST_TILE, _LONGEST_INTEGER_TILE = 512, 32  # integers are mostly for machines with little memory


def floating_steps(net: Lowered, real: type) -> None:
    guard_integrators(net, real)
    hold_words(net, real)
    run_passes(net, FLOATING, Settings(real, costs, recursive=True))


def _gather_products(net: Lowered, settings: Settings) -> None:
    gather_products(net)


def close_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop whose delay is not sure to last for an input sample."""
    fastest = LONG * next(iter(net.inputs.values())).rate
    groups = filter(is_loop, net.components())
    gather_loops(net, [g for g in groups if any(w.rate > fastest for node in g for w in node.outputs)], costs)
    gather_loops(net, [g for g in tight_loops(net) if not _closed(g)], costs)


FLOATING: Pipeline = [
    collect_sums,
    _gather_products,
    When(single_precision, [keep_precision]),
    merge_branches,
    cascade_sections,
    close_loops,
    fuse_formulas,
    fuse_linear,
    prune_transforms,
    fold_mixers,
    partition_long_filters,
]


def _closed(group: list[Node[Op]]) -> bool:
    return len(group) == 1 and isinstance(group[0].item, Recursion)


def in_order(net: Lowered) -> tuple[list[Node[Op]], int]:
    """The steps, and the longest tile in which none needs a sample that a later one makes."""
    gather_long_loops(net, Settings(np.float64, costs, recursive=True))
    net.sort()
    steps, longest, base = list[Node[Op]](), 1 << 30, next(iter(net.inputs.values())).rate
    for node in net.nodes:
        if isinstance(loop := node.item, LongLoop):
            longest = min(longest, math.floor(loop.span / loop.outputs[0].rate * base))
            net.rewire(node, [])
            for member, copy in zip(node.fused, loop.members, strict=True):
                net.rewire(member, copy.inputs)
                for wire in member.outputs:
                    wire.source = member
            steps += node.fused
        else:
            steps.append(node)
    return steps, longest


def default_tile(net: Lowered, kind: str) -> int:
    """Wires take turns in the same arrays, so only the few largest count, or the inputs of one step."""
    base = next(iter(net.inputs.values())).rate
    flows = {wire: wire.rate / base * wire.shape.elements * BYTES[kind] for wire in net.wires()}
    meeting = (sum(flows[wire] for wire in node.inputs if wire.source is not node) for node in net.nodes)
    fitting = max(_TILE_BYTES // max([sum(sorted(flows.values())[-8:]), *meeting]), 1)
    return min(1 << fitting.bit_length() - 1, _LONGEST_TILE if kind in REALS else _LONGEST_INTEGER_TILE)
