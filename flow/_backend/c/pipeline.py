"""The passes that serve C, and the order and the tile in which their result runs.

Those that only fill vectors or registers are left out, since that is the C compiler's work.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from blocks.model import DOUBLE_BOUND, Array, Op
from flow._backend.c import costs
from flow._backend.c.integers import IntegerPorts, refuse_findings, refuse_wide_wires
from flow._backend.c.text import BYTES, REALS
from flow._ir.cycles import LONG, tight_loops
from flow._ir.fused import LongLoop, Recursion
from flow._ir.lowered import Lowered
from flow._ir.net import Node, is_loop
from flow._ir.sums import as_map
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
from flow._passes.optimize.unused_inputs import drop_unused_inputs
from flow._passes.pipeline import Pipeline, Settings, When, run_passes
from flow._passes.words import WORDS, lower_words
from flow._passes.words.accumulators import take_all_sums, take_sums_in_loops
from flow._passes.words.products import gather_products, lift_decimators

_TILE_BYTES = 1 << 15  # of all wires together, which should stay in the nearest cache
_LONGEST_TILE = 512
_LONGEST_LEAN_TILE = 32  # integers and single precision are mostly for machines with little memory
_LIVE_WIRES = 8  # about how many are in use at once, since wires take turns in the same arrays


def base_rate(net: Lowered) -> Fraction:
    """The rate of the first input, which C counts all others from."""
    return next(iter(net.inputs.values())).rate


def close_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each loop whose delay is not sure to last for an input sample."""
    fastest = LONG * base_rate(net)

    def is_fast(group: list[Node[Op]]) -> bool:
        return is_loop(group) and any(wire.rate > fastest for node in group for wire in node.outputs)

    def is_open(group: list[Node[Op]]) -> bool:
        return len(group) > 1 or not isinstance(group[0].item, Recursion)

    gather_loops(net, list(filter(is_fast, net.components())), costs)
    gather_loops(net, list(filter(is_open, tight_loops(net))), costs)


def keep_long_weights_apart(net: Lowered, settings: Settings) -> None:
    """The linear rewrites are exact on whole numbers, as long as a double holds each new weight.

    A weight is no larger than the bound of a sum over that of the words that go into it. Where that could
    be too long, the sum is marked as an int64, which no rewrite multiplies with its neighbors.
    """
    smallest = min(wire.format.bound for wire in net.wires() if not as_map(wire.source))
    for wire in net.wires():
        if wire.format.bound > DOUBLE_BOUND * smallest:
            wire.number = np.int64


FLOATING: Pipeline = [
    *WORDS,
    collect_sums,
    gather_products,
    When(single_precision, [keep_precision]),
    drop_unused_inputs,
    merge_branches,
    cascade_sections,
    close_loops,
    fuse_formulas,
    fuse_linear,
    prune_transforms,
    fold_mixers,
    partition_long_filters,
    gather_long_loops,
]


def integer_pipeline(ports: IntegerPorts) -> Pipeline:
    return [
        ports.check_inputs,
        lower_words,
        refuse_findings,
        ports.count_in_steps,
        keep_long_weights_apart,
        collect_sums,
        gather_products,
        lift_decimators,
        take_sums_in_loops,
        drop_unused_inputs,
        close_loops,
        fuse_linear,
        take_all_sums,
        refuse_wide_wires,
        gather_long_loops,
    ]


def lower_to_floating_point(net: Lowered, real: type) -> None:
    run_passes(net, FLOATING, Settings(real, costs, recursive=True))


def lower_to_integers(net: Lowered, bits: int) -> dict[tuple[str, str], Array]:
    """Rewrite a net for ports of so many `bits`, and return what 1 stands for at each of those."""
    ports = IntegerPorts(bits)
    run_passes(net, integer_pipeline(ports), Settings(int, costs, recursive=True))
    return ports.steps


def in_order(net: Lowered) -> tuple[list[Node[Op]], int | None]:
    """The steps; and if there is one, the longest tile in which none needs a sample that a later one makes.

    A loop with a long delay is opened again, since with such a tile its members are ordinary steps.
    """
    net.sort()
    steps, limits = list[Node[Op]](), list[int]()
    for node in net.nodes:
        loop = node.item
        if not isinstance(loop, LongLoop):
            steps.append(node)
            continue
        limits.append(math.floor(loop.span / loop.outputs[0].rate * base_rate(net)))
        net.rewire(node, [])
        for member, copy in zip(node.fused, loop.members, strict=True):
            net.rewire(member, copy.inputs)
            for wire in member.outputs:
                wire.source = member
        steps += node.fused
    return steps, min(limits, default=None)


def default_tile(net: Lowered, kind: str, single: bool) -> int:
    """The longest power of two for which the wires that are in use at once fit the nearest cache."""
    base = base_rate(net)
    sizes = {wire: wire.rate / base * wire.shape.elements * BYTES[kind] for wire in net.wires()}
    largest_wires = sum(sorted(sizes.values())[-_LIVE_WIRES:])
    inputs_of_steps = [sum(sizes[x] for x in node.inputs if x.source is not node) for node in net.nodes]
    fitting = max(_TILE_BYTES // max([largest_wires, *inputs_of_steps]), 1)
    return min(
        1 << (fitting.bit_length() - 1), _LONGEST_TILE if kind in REALS and not single else _LONGEST_LEAN_TILE
    )
