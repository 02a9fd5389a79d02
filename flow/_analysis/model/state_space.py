"""A state-space model of an entire graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.lifted import Sparse, System, layout, lift, selector
from flow._analysis.model.memory import blaming_size, require_room
from flow._analysis.model.view import Names, Subject, View, complex_view

_MOST_STATES = 4096


class StateSpace(NamedTuple):
    """s[m + 1] = A·s[m] + B·u[m] and y[m] = C·s[m] + D·u[m], with m counting periods.

    u[m] and y[m] hold one period of each input and output in turn: oldest sample first, lanes fastest.

    Attributes
    ----------
    A, B, C, D : array
        The state, input, output and direct matrices.
    """

    A: Array
    B: Array
    C: Array
    D: Array


@blaming_size
def state_space(graph: Subject, *, input: str | None = None, output: Names = None) -> StateSpace:
    """A state-space model of a linear graph, lifted over its period if it is multirate.

    The states are the delays that lie between an input and an output, so the model keeps the
    graph's conditioning and need not be minimal. It is complex if the graph is, unless blocks such
    as `Real` make it linear for real input only: then A and B are real.

    Parameters
    ----------
    graph : Graph or Block
    input, output
        As for `frequency_response`.

    Examples
    --------
    >>> from blocks import IIR
    >>> [m.tolist() for m in state_space(IIR([1], [1, -0.5]))]
    [[[0.5]], [[1.0]], [[0.5]], [[1.0]]]
    """
    view = View(graph, input, output).linear()
    model = None
    if any(wire.shape.complex for wire in view.net.wires()):
        model = _complex_model(complex_view(graph, input, output))
    system, inputs, outputs = model or _real_model(view)
    used = system.reached(inputs) & system.transposed().reached(np.unique(outputs.tocoo().col))
    system, kept = system.among(used), np.flatnonzero(used)
    if system.order > _MOST_STATES:
        raise view.too_large(
            f"the model would have {system.order:,} states, above the limit of {_MOST_STATES:,}",
            "leave long delays out, or use frequency_response and poles, which need no states for them",
        )
    require_room(
        view, (system.order + len(inputs)) * (system.order + outputs.shape[0]), "analyze it in parts"
    )
    matrices = system.realize(selector(inputs, len(used)).T.tocsr()[kept], outputs[:, kept])
    return StateSpace(*(matrix.toarray() for matrix in matrices))


class _Model(NamedTuple):
    """A system, the unknowns that are its inputs, and the matrix that gives its outputs."""

    system: System
    inputs: Array
    outputs: Sparse


def _real_model(view: View) -> _Model:
    """The model whose unknowns are real numbers."""
    from scipy.sparse import vstack

    places = layout(view, view.net.wires(), view.period)
    system, rows = lift(list(view.net.nodes), places), []
    for wire in view.targets.values():
        pick = selector(places[wire].ravel(), system.size)
        rows.append(pick[::2] + 1j * pick[1::2] if wire.shape.complex else pick)
    return _Model(system, np.concatenate([places[wire].ravel() for wire in view.driven]), vstack(rows, "csr"))


def _complex_model(view: View | None) -> _Model | None:
    """The model whose unknowns are complex, if the view is linear in those."""
    if view is None:
        return None
    places = layout(view, view.net.wires(), view.period)
    system = lift(list(view.net.nodes), places).paired()
    if system is None:
        return None
    inputs, outputs = (
        np.concatenate([places[wire].ravel()[::2] // 2 for wire in wires])
        for wires in (view.driven, view.targets.values())
    )
    return _Model(system, inputs, selector(outputs, system.size))
