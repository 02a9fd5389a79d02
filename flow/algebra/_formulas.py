"""Transfer functions, alias terms and polyphase matrices as formulas in z."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from numpy.typing import DTypeLike

from blocks.model import whole
from flow._analysis.model.view import Names, Subject, end_to_end
from flow._graph import Graph
from flow._ir.net import Wire
from flow.algebra._expressions import formula
from flow.algebra._generators import Expr
from flow.algebra._model import Model, refusing
from flow.algebra._printing import AliasTerms
from flow.algebra._ring import Ratio
from flow.algebra._system import Arithmetic, Component, System

_WORK_PER_ENTRY = 100  # of a matrix; see `Ring.spend`


def transfer_function(
    graph: Any,
    *,
    input: str | None = None,
    output: Names = None,
    named: bool = False,
    dtype: DTypeLike = np.float64,
) -> Any:
    """H(z) of a linear graph, cancelled and in powers of z⁻¹; for a multirate graph, the alias-free term.

    z⁻¹ is one sample of the input, as in `flow.frequency_response`. So a delay after ↓2 is z⁻², and a delay
    after ↑2 is z^(−1/2).

    Parameters
    ----------
    graph : Graph, Block or Bank
        Of a bank, the round trip is taken.
    input : str, optional
        Which input. By default, every input.
    output : str or sequence of str, optional
        Outputs, named wires or blocks to look at. By default, every output.
    named : bool
        True lets each named filter stand for any filter: "H0(z)" is `sympy.Function("H0")(z)`.
    dtype : dtype
        Real or complex input. They differ only past blocks such as `Real` and `Conjugate`.

    Returns
    -------
    SymPy expression or matrix
        With several outputs, inputs or lanes, a matrix with a row for each lane of each output, and a
        column for each lane of each input.

    Examples
    --------
    >>> from blocks import IIR
    >>> a = sympy.Symbol("a")
    >>> transfer_function(IIR([a, 1], [1, a]))
    (a + z**(-1))/(1 + a*z**(-1))
    """
    model = Model(end_to_end(graph), input, output, dtype, named=named)
    with refusing(model):
        return _terms(System(model, Arithmetic([model])), 1)[0]


def alias_terms(
    graph: Any,
    *,
    input: str | None = None,
    output: Names = None,
    named: bool = False,
    dtype: DTypeLike = np.float64,
) -> list[Any]:
    """The list T(z), A₁(z), … of gains from X(z·Wˡ), where W = exp(−j2π/P) and P is the period.

    They are the terms of `flow.alias_terms`. If the output has the input's rate, Y(z) = Σ A_l(z)·X(z·Wˡ).

    Parameters
    ----------
    graph, input, output, named, dtype
        As for `transfer_function`.

    Examples
    --------
    >>> from blocks import FIR, Decimator, Interpolator
    >>> alias_terms(FIR([1, 1], name="H(z)") >> Decimator(2) >> Interpolator(2), named=True)
    [H(z)/2, H(-z)/2]
    """
    model = Model(end_to_end(graph), input, output, dtype, named=named)
    if len({wire.rate for wire in model.inputs.values()}) > 1:
        model.view.one_input()
    with refusing(model):
        return AliasTerms(_terms(System(model, Arithmetic([model], aliases=True)), model.period))


def _terms(system: System, count: int) -> list[Any]:
    """Return the first `count` alias terms, each a formula or a matrix of them."""
    ring, arithmetic = system.ring, system.arithmetic
    outputs, inputs = _lanes(system.model.outputs), _lanes(system.model.inputs)
    ring.spend(_WORK_PER_ENTRY * len(outputs) * len(inputs) * count)
    gains: dict[tuple[Wire, int, Component], list[Ratio]] = {}
    for y, row in system.responses().items():
        for x, gain in row.items():
            gains.setdefault((y.wire, y.lane, x), []).append(gain)
    totals = {key: ring.sum(terms) for key, terms in gains.items()}

    def entry(y: Wire, out_lane: int, x: Wire, in_lane: int, term: int) -> Expr:
        size = system.count(x)
        parts = [totals.get((y, out_lane, Component(x, k, in_lane)), ring.zero) for k in range(size)]
        if arithmetic.by_alias:
            total, scale = parts[term], Fraction(size, system.count(y))
        else:
            turned = [
                ring.multiply(part, ring.turn(Fraction(-term * k, size))) for k, part in enumerate(parts)
            ]
            total, scale = ring.sum(turned), Fraction(1, system.count(y))
        return formula(ring, ring.multiply(total, Ratio(ring.constant(scale))), arithmetic.unit)

    matrices = [[[entry(*y, *x, term) for x in inputs] for y in outputs] for term in range(count)]
    is_scalar = (
        len(inputs) == len(outputs) == 1 and inputs[0][0].shape.width is outputs[0][0].shape.width is None
    )
    return [rows[0][0] if is_scalar else sympy.Matrix(rows) for rows in matrices]


def _lanes(wires: dict[str, Wire]) -> Sequence[tuple[Wire, int]]:
    return [(wire, lane) for wire in wires.values() for lane in range(wire.shape.lanes)]


def polyphase_matrix(
    graph: Subject,
    *,
    kind: int | None = None,
    phases: int | None = None,
    input: str | None = None,
    output: Names = None,
) -> Any:
    """The type I matrix E(z) of an analysis, or the type II matrix R(z) of a synthesis.

    With N samples in a period, H_k(z) = Σ z^−l·E_kl(z^N) and F_k(z) = Σ z^−(N−1−l)·R_lk(z^N), so that R·E
    is the textbook's product. In general z⁻¹ is one period. An input with c samples in a period has the
    columns x[mc − l], l = 0 … c − 1. An output has the rows y[mc − l] in type I, as in
    `flow.polyphase_matrix`, and y[mc + c − 1 − l] in type II. Lanes count fastest.

    Parameters
    ----------
    graph : Graph or Block
    kind : {1, 2}, optional
        The type. By default it is II if an output is 2, 3 or more times as fast as the slowest input, and
        otherwise I.
    phases : int, optional
        The period in samples of the first input, a multiple of the graph's own.
    input, output
        As for `transfer_function`.

    Returns
    -------
    SymPy matrix

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> polyphase_matrix(FIR([1, 2, 3, 4]) >> Decimator(2))
    Matrix([[1 + 3*z**(-1), 2 + 4*z**(-1)]])
    """
    if kind not in (None, 1, 2):
        raise ValueError(f"kind must be 1 or 2, for polyphase type I or II, not {kind!r}")
    model = Model(Graph.of(graph), input, output)
    period = model.period if phases is None else whole(phases, "phases")
    if period % model.period:
        raise ValueError(f"phases must be a multiple of the graph's period, {model.period}, not {period}")
    if kind is None:
        slowest = min(x.rate for x in model.inputs.values())
        kind = 2 if any(y.rate > slowest and y.rate % slowest == 0 for y in model.outputs.values()) else 1
    with refusing(model):
        system = System(model, Arithmetic([model], phases=period))
        ring, ticks = system.ring, period * system.arithmetic.unit
        rows, columns = _places(system, model.outputs, kind), _places(system, model.inputs, 1)
        ring.spend(_WORK_PER_ENTRY * len(rows) * len(columns))
        gains = system.responses()
        return sympy.Matrix(
            [
                [formula(ring, gains[y].get(x, ring.zero), ticks, late - early) for x, early in columns]
                for y, late in rows
            ]
        )


def _places(system: System, wires: dict[str, Wire], kind: int) -> list[tuple[Component, int]]:
    """Return the component of each row or column, and its time in ticks from the start of its period."""
    places = []
    for wire in wires.values():
        count = system.count(wire)
        for sample in range(0, -count, -1) if kind == 1 else reversed(range(count)):
            time = sample * system.spacing(wire)
            places += [(Component(wire, sample % count, lane), time) for lane in range(wire.shape.lanes)]
    return places
