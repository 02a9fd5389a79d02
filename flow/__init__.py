"""Wire, check, run, analyze and draw signal-flow graphs."""

import importlib
from typing import TYPE_CHECKING, Any

# isort: off
from flow import _own_blocks  # noqa: F401 (it must come before anything that imports `blocks`)

# isort: on
from flow import goals, io, rewrite
from flow._analysis.banks.filters import analysis_taps as analysis_taps
from flow._analysis.banks.filters import channel_factors as channel_factors
from flow._analysis.banks.filters import synthesis_taps as synthesis_taps
from flow._analysis.banks.halves import cut_round_trip as cut_round_trip
from flow._analysis.banks.halves import is_round_trip as is_round_trip
from flow._analysis.checks.channel_shapes import ChannelShapes, channel_shapes
from flow._analysis.checks.coding_gain import coding_gain
from flow._analysis.checks.equivalence import Equivalence, check_equivalent
from flow._analysis.checks.frame_bounds import FrameBounds, frame_bounds
from flow._analysis.checks.properties import (
    Property,
    is_allpass,
    is_cola,
    is_linear_phase,
    is_nyquist,
    is_paraunitary,
    is_power_complementary,
    is_pseudo_circulant,
)
from flow._analysis.checks.reconstruction import Reconstruction, check_reconstruction
from flow._analysis.model.cost import Cost, cost
from flow._analysis.model.state_space import StateSpace, state_space
from flow._analysis.model.structure import period, signal_inputs
from flow._analysis.poles.stability import Stability, poles, stability
from flow._analysis.response.frequency import (
    alias_component_matrix,
    alias_terms,
    frequency_response,
    group_delay,
)
from flow._analysis.response.impulse import impulse_response, polyphase_matrix, worst_case_gain
from flow._analysis.response.latency import latency
from flow._analysis.word_length.roundoff_noise import roundoff_noise
from flow._analysis.word_length.sensitivity import sensitivity
from flow._errors import DelayFreeLoopError, GraphError, RateError
from flow._fit.fitting import fit
from flow._fit.report import Fit
from flow._graph import Graph
from flow._identify.identify import identify
from flow._run.chunks import Port
from flow._run.records import process_whole
from flow._run.stream import Stream
from flow._schedule.schedule import Schedule
from flow._wire.signal import Feedback, Signal
from flow.rewrite._fixed.table import WordFormats, word_formats

if TYPE_CHECKING:
    from flow._draw import Picture

__all__ = [
    "ChannelShapes",
    "Cost",
    "DelayFreeLoopError",
    "Equivalence",
    "Feedback",
    "Fit",
    "FrameBounds",
    "Graph",
    "GraphError",
    "Picture",
    "Port",
    "Property",
    "RateError",
    "Reconstruction",
    "Schedule",
    "Signal",
    "Stability",
    "StateSpace",
    "Stream",
    "WordFormats",
    "alias_component_matrix",
    "alias_terms",
    "channel_shapes",
    "check_equivalent",
    "check_reconstruction",
    "coding_gain",
    "cost",
    "fit",
    "frame_bounds",
    "frequency_response",
    "goals",
    "group_delay",
    "identify",
    "impulse_response",
    "io",
    "is_allpass",
    "is_cola",
    "is_linear_phase",
    "is_nyquist",
    "is_paraunitary",
    "is_power_complementary",
    "is_pseudo_circulant",
    "latency",
    "period",
    "poles",
    "polyphase_matrix",
    "process_whole",
    "rewrite",
    "roundoff_noise",
    "sensitivity",
    "signal_inputs",
    "stability",
    "state_space",
    "word_formats",
    "worst_case_gain",
]

INTERNAL = ("analysis_taps", "channel_factors", "cut_round_trip", "is_round_trip", "synthesis_taps")
"""Helpers that can be imported only because `graphs.Bank` and the command line are built on them."""


def __getattr__(name: str) -> Any:
    if name == "Picture":  # drawing is imported only when it is used
        return importlib.import_module("flow._draw").Picture
    if name in ("algebra", "distributed", "live", "plot"):  # they need further packages
        return importlib.import_module(f"flow.{name}")
    raise AttributeError(f"module 'flow' has no attribute '{name}'")
