"""Frame bounds: the extreme singular values of a bank's polyphase matrix round the unit circle."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block
from blocks.model import Array, coefficients
from flow._analysis.banks.halves import warn_of_round_trip
from flow._analysis.checks.singular_values import Budget, Extremes, of_coefficients, of_tones
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.view import Names, Subject, View, complex_view
from flow._analysis.poles.stability import lasting
from flow._analysis.response.extremes import DENSITY
from flow._analysis.response.impulse import polyphase_of
from flow._graph import Graph

_LONG = 1 << 11  # periods for a response to fade in, beyond which frequencies are quicker than impulses
_FADED = -30  # the logarithm of the size at which a response counts as over
_CUT_MATTERS = 1e-6  # below this ratio of singular values, the tail cut from a recursive E shows in the least
_CUT_DECIDES = 1e-11  # and below this one, it may be all that there is


class FrameBounds(NamedTuple):
    """`lower`·‖x‖² ≤ Σ‖channel‖² ≤ `upper`·‖x‖². A stable synthesis exists if `lower` is above 0."""

    lower: float
    upper: float


def analysis_graph(subject: Any) -> Graph | None:
    """The graph of a block or graph, or the analysis of a bank; None for anything else."""
    if isinstance(subject, Graph | Block) or hasattr(subject, "analysis"):
        return Graph.of(getattr(subject, "analysis", subject))
    return None


def analysis_matrix(subject: Any, view: View | None, input: str | None, output: Names) -> Array:
    """E of an array, or of the `analysis_view` of a graph.

    If the graph is linear for real input only, real and imaginary parts get rows of their own.
    """
    if view is None:
        matrices = coefficients(subject, "a polyphase matrix", (2, 3))
        return matrices.reshape(-1, *matrices.shape[-2:])
    matrices = polyphase_of(view)
    if matrices.dtype.kind == "c" and complex_view(view.graph, input, output) is None:
        return np.concatenate([matrices.real, matrices.imag], axis=1)
    return matrices


@blaming_size
def frame_bounds(
    graph: Subject | ArrayLike, *, input: str | None = None, output: Names = None
) -> FrameBounds:
    """The least and the greatest ratio of channel energy to input energy.

    They are the extreme eigenvalues of Eᴴ·E on the unit circle. `lower` is 0 if, at some frequency,
    E is singular to within rounding. If the search for them would take too long, a `GraphError` says that
    it cannot tell.

    Parameters
    ----------
    graph : Graph, Block, Bank or array
        An analysis, or an array shaped as `polyphase_matrix` gives.
    input : str, optional
        Which input, if there are several.
    output : str or sequence of str, optional
        The outputs, named wires or blocks that are the channels. By default, every output.

    Examples
    --------
    >>> from blocks import IIR
    >>> [round(bound, 6) for bound in frame_bounds(IIR([1], [1, -0.5]))]
    [0.444444, 4.0]
    """
    view = analysis_view(graph, input, output, "frame_bounds")
    budget = budget_for(view)
    if view is not None:
        budget.require_columns(view.period * view.source.shape.lanes)
    extremes = slow_extremes(view, input, output, budget)
    if extremes is None:
        extremes = of_coefficients(analysis_matrix(graph, view, input, output), budget)
        low, high = extremes
        if view is not None and not view.finite and 0 < low < _CUT_MATTERS * high:
            if not lasting(view).undamped:
                extremes = _by_tones(view, input, output, budget)
            elif low < _CUT_DECIDES * high:
                extremes = Extremes(0.0, high)
    return FrameBounds(extremes.low * extremes.low, extremes.high * extremes.high)


def analysis_view(subject: Any, input: str | None, output: Names, test: str) -> View | None:
    """The view of `analysis_graph`, if there is one, for the function `test`. It must be linear."""
    graph = analysis_graph(subject)
    if graph is None:
        return None
    view = View(graph, input, output).one_input().linear()
    warn_of_round_trip(view, output, test)
    return view


def budget_for(view: View | None) -> Budget:
    return Budget(() if view is None else view.heaviest)


def slow_extremes(view: View | None, input: str | None, output: Names, budget: Budget) -> Extremes | None:
    """The extreme singular values of E, if the view rings for so long that E is too long to write out."""
    if view is None:
        return None
    earliest, latest = view.window
    budget.require(DENSITY // 4 * (latest - earliest) // view.period, 0)  # even for a short Ẽ·E
    loops, undamped = lasting(view)
    span = _LONG * view.period
    slow = (loop.exceeds(math.exp(_FADED * min(float(loop.cycle / span), 1))) for loop in loops)
    return _by_tones(view, input, output, budget) if not undamped and any(slow) else None


def _by_tones(view: View, input: str | None, output: Names, budget: Budget) -> Extremes:
    return of_tones(view, budget, real_input=complex_view(view.graph, input, output) is None)
