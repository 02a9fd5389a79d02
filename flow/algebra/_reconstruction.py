"""For which values of its symbols does a graph give y[n] = gain · x[n − delay]?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import sympy

from blocks.model import printable
from flow._analysis.model.view import end_to_end
from flow._errors import GraphError, warn
from flow._graph import Graph
from flow.algebra._cancelling import by_delay, lowest_terms
from flow.algebra._expressions import is_zero, quotient
from flow.algebra._generators import Expr
from flow.algebra._model import Model, refusing
from flow.algebra._printing import typeset_lines
from flow.algebra._ring import Polynomial, Ratio, Ring
from flow.algebra._solving import approximated, solutions, tidy
from flow.algebra._system import Arithmetic, Component, System

_ROUNDING = 1e-9  # that is left of a condition, where a solution is only known as a float


@dataclass(frozen=True, repr=False)
class Solution:
    """Values of the symbols for which a graph gives y[n] = gain · x[n − delay].

    Attributes
    ----------
    values : dict
        An expression for each symbol that is not free, as `Graph.subs` takes them. Any values will do for
        the others that leave these finite, and the gain finite and not zero. An angle is given within one
        turn.
    gain : SymPy expression
    delay : int
        In samples.
    proved : bool
        False for complex values that could be checked only in floating point, or not at all, against
        blocks that conjugate their coefficients or take real parts.
    """

    values: dict[Any, Any]
    gain: Any
    delay: int
    proved: bool = True

    @printable
    def __repr__(self) -> str:
        values = ", ".join(f"{symbol} = {value}" for symbol, value in self.values.items())
        return f"<{values or 'always'}: gain {self.gain}, delay {self.delay}{self._caveat()}>"

    def _caveat(self) -> str:
        return "" if self.proved else ", not proved"

    def _line(self) -> str:
        values = [f"{sympy.latex(symbol)} = {sympy.latex(value)}" for symbol, value in self.values.items()]
        when = r",\ ".join(values) or r"\text{always}"
        delay = rf"\text{{delay {self.delay}{self._caveat()}}}"
        return rf"{when}:\quad \text{{gain }} {sympy.latex(self.gain)},\ {delay}"

    def _repr_latex_(self) -> str:
        return typeset_lines([self._line()])


class _Solutions(list[Solution]):
    """A list that a notebook typesets."""

    def _repr_latex_(self) -> str:
        return typeset_lines([solution._line() for solution in self] or [r"\text{never}"])


def reconstructs_when(graph: Any, *, input: str | None = None, output: str | None = None) -> list[Solution]:
    """Every solution for the symbols that makes a linear graph a pure delay, with any gain but zero.

    A graph that reconstructs whatever its symbols are has one solution, with no `values`. One that never
    does has none. Complex solutions come last, and only for symbols that are not declared real.

    Parameters
    ----------
    graph : Graph, Block or Bank
        Of a bank, the round trip is taken.
    input, output : str, optional
        Which input, and which output or named wire, if there are several.

    Examples
    --------
    >>> from blocks import FIR
    >>> a = sympy.Symbol("a")
    >>> reconstructs_when(FIR([a - 1, a + 2]))
    [<a = -2: gain -3, delay 0>, <a = 1: gain 3, delay 1>]
    """
    graph = end_to_end(graph)
    model = Model(graph, input, output)
    with refusing(model):
        responses = _Responses(model)
        found = [solution for delay in responses.delays() for solution in responses.solutions(delay)]
    checked = (x if _is_real(x.values) else _when_complex(graph, input, output, x) for x in found)
    found = [solution for solution in checked if solution is not None]
    if not found and responses.ring.generators.rounded:
        warn(
            "no values make it reconstruct exactly, but some coefficients are rounded floats; give those as "
            "SymPy's exact numbers, or use flow.check_reconstruction or flow.fit, which have a tolerance"
        )
    return _Solutions(sorted(found, key=lambda x: (not _is_real(x.values), x.delay, _order(x.values))))


def _order(values: Mapping[Expr, Expr]) -> list[tuple[str, float, str]]:
    return [
        (str(k), complex(approximated(x)).real if x.is_number else 0.0, str(x)) for k, x in values.items()
    ]


def _is_real(values: Mapping[Expr, Expr]) -> bool:
    return not any(complex(approximated(x)).imag if x.is_number else x.has(sympy.I) for x in values.values())


def _when_complex(graph: Graph, input: str | None, output: str | None, solution: Solution) -> Solution | None:
    """Check a solution with its values in place, since the conditions were worked out for real symbols.

    With complex ones, a block may conjugate them, take a real part, or refuse them.
    """
    values = {symbol: approximated(x) for symbol, x in solution.values.items()}
    try:
        model = Model(graph.subs(values), input, output)
        with refusing(model):
            responses = _Responses(model)
            ring, gain = responses.ring, responses.gain(solution.delay)
            errors = list(responses.conditions(solution.delay))
            if ring.generators.rounded:
                holds = all(abs(float(c)) < _ROUNDING for x in errors for c in x.coeffs())
            else:
                holds = all(is_zero(ring, x) for x in errors)
            if not holds or is_zero(ring, gain.numerator):
                return None
            written = tidy(quotient(ring, lowest_terms(ring, gain)))
            return replace(solution, gain=written, proved=not ring.generators.rounded)
    except GraphError as error:
        # It is too hard to check, unless a block is at fault.
        return None if error.blocks else replace(solution, proved=False)


class _Responses:
    """The response of a round trip to an impulse at each phase and lane, moved to time 0."""

    def __init__(self, model: Model) -> None:
        model.view.one_input()
        (x,), (y, *others) = model.inputs.values(), model.outputs.values()
        if others:
            raise GraphError(
                "the graph has several outputs; ask about the round trip, or pick one with output="
            )
        if x.rate != y.rate or x.shape.lanes != y.shape.lanes:
            raise GraphError(
                f"the input is {x.shape}, and the output is {y.shape} at {y.rate / x.rate} times its rate; "
                "ask about the round trip, analysis followed by synthesis"
            )
        self.model, self.arithmetic = model, Arithmetic([model])
        self.ring: Ring = self.arithmetic.ring
        gains: dict[tuple[Component, int], list[Ratio]] = {
            (Component(x, phase, lane), lane): []
            for phase in range(model.period)
            for lane in range(x.shape.lanes)
        }
        for target, row in System(model, self.arithmetic).responses().items():
            for source, gain in row.items():
                gains.setdefault((source, target.lane), []).append(gain)
        totals = {key: lowest_terms(self.ring, self.ring.sum(terms)) for key, terms in gains.items()}
        self.direct = [total for (source, lane), total in totals.items() if source.lane == lane]
        self.crosstalk = [total for (source, lane), total in totals.items() if source.lane != lane]
        self._above = by_delay(self.ring, self.direct[0].numerator)
        self._first_below = by_delay(self.ring, self.ring.below(self.direct[0]))[0]

    def delays(self) -> list[int]:
        return [lag // self.arithmetic.unit for lag in self._above]

    def gain(self, delay: int) -> Ratio:
        """The gain that it has if it reconstructs with this delay, when that is its first sample."""
        return Ratio(
            self._above.get(delay * self.arithmetic.unit, self.ring.zero.numerator), self._first_below
        )

    def conditions(self, delay: int) -> Iterator[Polynomial]:
        """Yield what must be zero for every response to be the gain times this delay."""
        ring, gain = self.ring, self.gain(delay)
        late = gain.numerator * ring.delay ** (delay * self.arithmetic.unit)
        for response in self.direct:
            error = ring.times(response.numerator, self._first_below) - ring.times(late, ring.below(response))
            yield from by_delay(ring, ring.reduced(error)).values()
        for response in self.crosstalk:
            yield from by_delay(ring, response.numerator).values()

    def solutions(self, delay: int) -> Iterator[Solution]:
        ring, conditions = self.ring, {}
        for condition in self.conditions(delay):
            if ring.is_number(condition):
                return
            conditions[str(condition / condition.leading_coefficient())] = condition
        gain = lowest_terms(ring, self.gain(delay))
        if is_zero(ring, gain.numerator):
            return
        # No weight may divide by zero, and no loop may be singular.
        weights = {weight for terms in self.model.terms.values() for weight in terms.weight.tolist()}
        divisors = [
            ring.element(weight).denominator for weight in sorted(weights, key=str) if weight.free_symbols
        ]
        divisors += [by_delay(ring, ring.below(response))[0] for response in self.direct]
        nonzero = [gain.numerator, *(x for x in divisors if x is not None)]
        written = quotient(ring, gain, factored=True)
        for values in solutions(ring, list(conditions.values()), nonzero):
            shown = {k: x.evalf() for k, x in values.items()} if ring.generators.rounded else values
            yield Solution(shown, tidy(written.xreplace(shown)) if values else written, delay)
