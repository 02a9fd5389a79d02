"""Stage 4: rewrite the lowered graph into one that runs faster.

Most rules leave every sample that a drawn block remembers held somewhere, and `Lowered.images` says
where. A rule that moves arithmetic across a delay lists the wire in `Lowered.crossed`, and its past
is then worked out when it is asked for. That is what lets a checkpoint describe the graph as drawn,
and a coefficient change take effect exactly as it would in the drawing.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blocks.model import Equation
from flow._ir.lowered import Lowered
from flow._ir.net import is_loop
from flow._passes.optimize.branches import merge_branches, sum_ahead
from flow._passes.optimize.compose import fuse_linear, share_inputs
from flow._passes.optimize.costs import Costs
from flow._passes.optimize.cycles import tight_loops
from flow._passes.optimize.feedback import gather_loops, join_loops
from flow._passes.optimize.formulas import fuse_formulas
from flow._passes.optimize.lanes import split_lanes
from flow._passes.optimize.long_filters import convolve_by_fft
from flow._passes.optimize.long_loops import gather_long_loops, keep_precision
from flow._passes.optimize.mixers import fold_mixers
from flow._passes.optimize.precision import convert_types
from flow._passes.optimize.pruning import prune_transforms
from flow._passes.optimize.sections import cascade_sections
from flow._passes.optimize.sums import collect_sums
from flow._passes.optimize.windows import fuse_windows


class Options(NamedTuple):
    """How to compile: for float32 or float64, and what follows from the keywords of `Graph.compile`."""

    real: type
    optimize: bool = True
    exact_chunking: bool = True
    workers: int = 1
    cross_delays: bool = True
    tuned: Mapping[str, list[Equation]] | None = None  # the equations of tunable blocks
    bundle: int | None = None  # channels side by side, if that is settled already


def optimized(net: Lowered, options: Options, costs: Costs) -> None:
    """Rewrite `net` in place so that each loop is one node, and each node works in one number type."""
    loops, single = list(filter(is_loop, net.components())), options.real is np.float32
    if options.optimize:
        collect_sums(net, tight_loops(net) if loops else [], options.cross_delays)
        if loops:
            if single:
                keep_precision(net)
            merge_branches(net)
            sum_ahead(net, costs)
            cascade_sections(net, costs)
            gather_loops(net, join_loops(tight_loops(net), costs), costs)
        fuse_formulas(net)
        fuse_linear(net, options.cross_delays)
        if prune_transforms(net, costs):
            fuse_linear(net, options.cross_delays)
        if options.cross_delays:
            fold_mixers(net)
        fuse_windows(net, costs)
        split_lanes(net)
        convolve_by_fft(net, options.real, costs, options.exact_chunking)
        share_inputs(net)
    else:
        gather_loops(net, loops, costs)
    if single:
        convert_types(net)
    if loops:
        gather_long_loops(net)
