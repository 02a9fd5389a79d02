"""Each channel of a bank as the textbook has it: one filter and one rate changer in each half."""

from __future__ import annotations

import contextlib
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks import Gain
from blocks.model import Array
from flow._analysis.banks.halves import cut_round_trip, is_round_trip
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.view import Subject, View
from flow._analysis.response.impulse import phase_responses
from flow._errors import GraphError, quoted, warn
from flow._graph import Graph

_ROUNDING = 1e-14  # of a filter's largest tap: what cancelling paths may leave after its end
_FADING = 1e-10  # of the largest tap: a filter whose last clear tap is smaller fades, and has no such end
_STEADY = 1e-10  # of the largest tap: a filter that changes less with time is one filter, but for rounding
_VARYING = 1e-6  # and one that changes more than this draws a warning
_ONLY_REAL = 1e-13  # of the largest tap: a smaller imaginary part is rounding


def halves_of(subject: Any) -> tuple[Graph, Graph | None]:
    """Return the two halves of a bank or a wired round trip. Any other graph has no synthesis."""
    if hasattr(subject, "analysis"):
        return subject.analysis, subject.synthesis
    return cut_round_trip(subject) if is_round_trip(subject) else (Graph.of(subject), None)


def _view(graph: Subject) -> View:
    """Return the view from the first input to the outputs that are no side streams."""
    graph = Graph.of(graph)
    signals = [name for name in graph.outputs if name not in graph.inputs[1:]]
    outputs = None if len(signals) == len(graph.outputs) else signals
    with contextlib.suppress(GraphError):  # it may need complex input
        return View(graph, graph.inputs[0], outputs)
    return View(graph, graph.inputs[0], outputs, complex)


def channel_factors(analysis: Subject) -> list[int | Fraction]:
    """Input samples for each sample of each channel, for `graphs.Bank.factors`.

    Parameters
    ----------
    analysis : Graph or Block
    """
    view = _view(analysis)
    factors = [1 / view.rate(wire) for wire in view.targets.values() for _ in range(wire.shape.lanes)]
    return [factor.numerator if factor.denominator == 1 else factor for factor in factors]


@blaming_size
def analysis_taps(analysis: Subject) -> list[Array]:
    """The h_k of an analysis, for `graphs.Bank.analysis_filters`.

    Parameters
    ----------
    analysis : Graph or Block
    """
    view = _linear(_view(analysis).scalar_input())
    return _listed(dict(zip(view.targets, _filters(view, demodulated=True), strict=True)))


@blaming_size
def synthesis_taps(analysis: Subject, synthesis: Subject) -> list[Array]:
    """The f_k of a synthesis, for `graphs.Bank.synthesis_filters`.

    Parameters
    ----------
    analysis : Graph or Block
        It gives the rate and the type of each channel.
    synthesis : Graph or Block
    """
    channels, taps = _view(analysis), {}
    for name, wire in channels.targets.items():
        first = _one_channel(channels, Graph.of(synthesis), name, 1 + 1j if wire.shape.complex else 1)
        (target,) = first.targets.values()
        found, change = _filters(first, demodulated=False)[0]
        if wire.shape.complex and target.shape.complex:
            found = found / (1 + 1j)
        elif wire.shape.complex:  # the output is Re(f ∗ v), so two values of v give both parts of f
            second = _one_channel(channels, Graph.of(synthesis), name, 1 - 1j)
            other = _filters(second, demodulated=False)[0].taps
            length = max(len(found), len(other))
            found, other = (np.pad(part, [(0, length - len(part)), (0, 0)]) for part in (found, other))
            found = (found + other) / 2 + 1j * (other - found) / 2
        taps[name] = _Filters(found, change)
    return _listed(taps)


def _one_channel(channels: View, synthesis: Graph, name: str, value: complex) -> View:
    """Return the view of a synthesis from one output of the analysis, which is a real input times `value`."""
    graph, signals = Graph(synthesis.name), []
    for own, wire in View(channels.graph, dtype=channels.dtype).targets.items():
        x = graph.input(own, width=wire.shape.width, rate=wire.rate)
        signals.append(x >> Gain(value if own == name else 1j) if wire.shape.complex else x)
    outputs = signals >> synthesis
    graph.output("y", outputs[0] if isinstance(outputs, tuple) else outputs)
    view = _linear(View(graph, name))
    if view.targets["y"].shape.lanes > 1:
        raise GraphError(f"{synthesis!r} gives a vector, so a channel has no one filter in it")
    return view


def _linear(view: View) -> View:
    """Return the view with each `Quantizer` taken as a wire, unless other blocks are nonlinear too."""
    if view.nonlinear:
        view.bypass_quantizers()
    if view.nonlinear:
        raise GraphError(
            f"{view.graph!r} has no fixed filters, because {quoted(view.nonlinear)} may be nonlinear; "
            "take the bank without its rounding or switching",
            view.nonlinear,
        )
    return view


class _Filters(NamedTuple):
    """The filters of one output as columns, and by how much of their largest tap they change with time."""

    taps: Array
    change: float


def _filters(view: View, *, demodulated: bool) -> list[_Filters]:
    """Return the filters from the input to each target.

    The mixers of a `demodulated` channel are taken to follow its filter, and others to come before it.
    Where that explains them, a few impulses will do, however seldom the mixers repeat.
    """
    rates = [view.rate(wire).as_integer_ratio() for wire in view.targets.values()]
    if view.mixers:
        step = math.lcm(*(view.rate(wire).denominator for wire in view.net.wires()))
        responses = zip(phase_responses(view, 3 * step), rates, strict=True)
        found = [_aligned(_unmixed(runs, *rate, demodulated), *rate) for runs, rate in responses]
        if all(filters.change < _STEADY for filters in found):
            return found
    responses = zip(phase_responses(view, view.period), rates, strict=True)
    return [_aligned(runs, *rate) for runs, rate in responses]


def _aligned(runs: Array, up: int, down: int) -> _Filters:
    """Return the filters between ↑up and ↓down that give these responses, or else their means."""
    # An impulse at time t gives y[m] = h[m·down − t·up], so every `down` impulses show the whole filter.
    copies = np.zeros((len(runs) // down, runs.shape[1] * down, runs.shape[2]), runs.dtype)
    for time, y in enumerate(runs):
        first = -(-time * up // down)
        copies[time // down, first * down - time * up :: down][: len(y) - first] = y[first:]
    if len(copies) == 1:
        return _Filters(copies[0], 0.0)
    offsets = copies - copies[0]
    change = float(abs(offsets).max() / (abs(copies).max() or 1))
    return _Filters(copies[0] + offsets.mean(axis=0) if change > _STEADY else copies[0], change)


def _unmixed(runs: Array, up: int, down: int, demodulated: bool) -> Array:
    """Return the responses without the steady turn that a mixer gives each lane."""
    if not np.iscomplexobj(runs):
        return runs
    turns = np.angle((runs[down:, up:] * runs[:-down, :-up].conj()).sum(axis=(0, 1)))
    if demodulated:
        return np.asarray(runs * np.exp(-1j * np.outer(np.arange(runs.shape[1]) / up, turns)))
    return np.asarray(runs * np.exp(-1j * np.outer(np.arange(len(runs)) / down, turns))[:, None])


def _listed(taps: dict[str, _Filters]) -> list[Array]:
    """Return the columns of all the outputs as separate filters, each ending with its last tap."""
    if varying := {name: change for name, (_, change) in taps.items() if change > _VARYING}:
        warn(
            f"the filters of {quoted(varying)} change from sample to sample, by up to "
            f"{max(varying.values()):.1g} of their largest tap; these are their means, which leave out "
            "the aliasing that this causes"
        )
    filters = []
    for column in (column for columns, _ in taps.values() for column in columns.T):
        peak = abs(column).max()
        last = np.flatnonzero(abs(column) > _ROUNDING * peak).max(initial=0)
        if abs(column[last]) < _FADING * peak:
            last = np.flatnonzero(column).max()
        column = column[: last + 1]
        filters.append((column.real if abs(column.imag).max() <= _ONLY_REAL * peak else column) + 0.0)
    return filters
