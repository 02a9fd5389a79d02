"""Rewrite the lowered graph into one that runs faster.

Most rules leave every sample that a drawn block remembers held somewhere, and `Lowered.images` says
where. A rule that moves arithmetic across a delay lists the wire in `Lowered.crossed`, and its past
is then worked out when it is asked for. That is what lets a checkpoint describe the graph as drawn,
and a coefficient change take effect exactly as it would in the drawing.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Equation
from flow._ir.lowered import Lowered
from flow._ir.net import is_loop
from flow._passes.costs import Costs
from flow._passes.optimize.branches import merge_branches, sum_ahead
from flow._passes.optimize.compose import fuse_linear
from flow._passes.optimize.constants import hoist_constants
from flow._passes.optimize.decimation import skip_unread_samples
from flow._passes.optimize.feedback import gather_drawn_loops, gather_tight_loops
from flow._passes.optimize.formulas import fuse_formulas
from flow._passes.optimize.jumps import allow_jumps
from flow._passes.optimize.lanes import split_lanes
from flow._passes.optimize.long_filters import convolve_by_fft
from flow._passes.optimize.long_loops import gather_long_loops, keep_precision
from flow._passes.optimize.mixers import fold_mixers
from flow._passes.optimize.precision import convert_types
from flow._passes.optimize.pruning import prune_transforms
from flow._passes.optimize.rounded_products import gather_rounded_products
from flow._passes.optimize.roundings import fuse_roundings
from flow._passes.optimize.sections import cascade_sections
from flow._passes.optimize.shared_inputs import share_inputs
from flow._passes.optimize.sums import collect_sums
from flow._passes.optimize.time_sums import sum_over_time
from flow._passes.optimize.tuned_maps import free_tuned_maps, fuse_tuned_maps
from flow._passes.optimize.wide_loops import gather_wide_loops
from flow._passes.optimize.windows import fuse_windows
from flow._passes.pipeline import Pipeline, Settings, When, run_passes


class Options(NamedTuple):
    """How to compile: for float32 or float64, and what follows from the keywords of `Graph.compile`."""

    real: type
    optimize: bool = True
    exact_chunking: bool = True
    workers: int = 1
    cross_delays: bool = True
    tuned: Mapping[str, list[Equation]] | None = None  # the equations of tunable blocks
    bundle: int | None = None  # channels side by side, if that is settled already
    past: Mapping[str, Array] | None = None  # values that the wires of these names must have room for


def recursive(settings: Settings) -> bool:
    return settings.recursive


def single_precision(settings: Settings) -> bool:
    return settings.real is np.float32


def crosses_delays(settings: Settings) -> bool:
    return settings.cross_delays


# These leave each loop as one node, and each node working in one number type.
_FINISH: Pipeline = [When(single_precision, [convert_types]), When(recursive, [gather_long_loops])]

AS_DRAWN: Pipeline = [When(recursive, [gather_drawn_loops]), *_FINISH]

OPTIMIZED: Pipeline = [
    When(recursive, [hoist_constants]),
    collect_sums,
    When(
        recursive,
        [
            When(single_precision, [keep_precision]),
            merge_branches,
            sum_ahead,
            cascade_sections,
            gather_wide_loops,
            gather_tight_loops,
            allow_jumps,
        ],
    ),
    gather_rounded_products,
    free_tuned_maps,
    skip_unread_samples,
    fuse_tuned_maps,
    sum_over_time,
    fuse_formulas,
    fuse_linear,
    prune_transforms,
    When(crosses_delays, [fold_mixers]),
    fuse_windows,
    split_lanes,
    convolve_by_fft,
    share_inputs,
    *_FINISH,
    fuse_roundings,
]


def optimized(net: Lowered, options: Options, costs: Costs) -> None:
    """Rewrite `net` in place into the form that the native back end runs."""
    has_loops = any(map(is_loop, net.components()))
    settings = Settings(options.real, costs, has_loops, options.cross_delays, options.exact_chunking)
    run_passes(net, OPTIMIZED if options.optimize else AS_DRAWN, settings)
