"""Split a system of polynomial equations into triangular ones, which have all its solutions between them.

This is elimination by pseudo-division, as in D. Wang, *Elimination Methods*, 2001. Wherever a step would
divide by something, the case in which that is zero becomes a system of its own, so no solution is lost.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flow.algebra._expressions import is_zero
from flow.algebra._ring import Polynomial, Ring

_WORK_PER_CASE, _WORK_PER_FACTORING, _WORK_PER_FACTORED_TERM = 300, 100, 30  # see `Ring.spend`


class Step(NamedTuple):
    """An equation, and the place among the ring's variables of the unknown that it is solved for."""

    equation: Polynomial
    unknown: int


class Case(NamedTuple):
    """Each of its `steps` holds no unknown of an earlier one. Its other `equations` hold none of any."""

    equations: tuple[Polynomial, ...]
    nonzero: tuple[Polynomial, ...]
    steps: tuple[Step, ...] = ()
    busy: int | None = None  # the unknown that is being eliminated


def triangular_cases(ring: Ring, case: Case, unknowns: Sequence[int], first: Sequence[int]) -> Iterator[Case]:
    """Yield cases that have only steps left. The unknowns that are listed `first` are eliminated first."""
    splitter = _Splitter(ring, unknowns, first)
    todo = [case._replace(nonzero=tuple(x for each in case.nonzero for x in splitter.factors(each)))]
    while todo:
        ring.spend(_WORK_PER_CASE)
        case = todo.pop()
        if case.equations:
            todo += splitter.split(case)
        else:
            yield case


class _Splitter:
    def __init__(self, ring: Ring, unknowns: Sequence[int], first: Sequence[int]) -> None:
        self.ring, self.unknowns, self.first = ring, unknowns, first
        self._factors: dict[str, list[Polynomial]] = {}

    def held(self, a: Polynomial) -> list[int]:
        degrees = a.degrees()
        return [k for k in self.unknowns if degrees[k] > 0]

    def factors(self, a: Polynomial) -> list[Polynomial]:
        """Return the distinct factors that hold an unknown."""
        self.ring.spend(len(a))
        if (key := str(a)) not in self._factors:
            self.ring.spend(
                _WORK_PER_FACTORING + _WORK_PER_FACTORED_TERM * len(a) * (1 + len(key) / len(a) / 100)
            )
            self._factors[key] = [x for x, _ in a.factor()[1] if self.held(x)]
        return self._factors[key]

    def split(self, case: Case) -> list[Case]:
        """Take one step towards the triangular form."""
        choices = []
        for equation in case.equations:
            if equation.is_zero() or (not self.held(equation) and is_zero(self.ring, equation)):
                continue
            factors = [x for x in self.factors(equation) if x not in case.nonzero]
            if not factors:
                return []
            choices.append(factors)
        equations: list[Polynomial] = []
        for factors in choices:
            if len(factors) == 1 and factors[0] not in equations:
                equations.append(factors[0])
        products = [factors for factors in choices if not any(x in equations for x in factors)]
        if products:
            fewest = min(products, key=len)
            rest = [self._product(factors) for factors in products if factors is not fewest]
            return [case._replace(equations=(*equations, x, *rest)) for x in fewest]
        return (
            self._eliminate(case._replace(equations=tuple(equations)))
            if equations
            else [case._replace(equations=())]
        )

    def _product(self, factors: Sequence[Polynomial]) -> Polynomial:
        return factors[0] if len(factors) == 1 else self.ring.times(factors[0], self._product(factors[1:]))

    def _leading(self, a: Polynomial, unknown: int) -> Polynomial:
        return a // self.ring.variables[unknown] ** a.degrees()[unknown]

    def _eliminate(self, case: Case) -> list[Case]:
        def difficulty(step: Step) -> tuple[int, ...]:
            equation, unknown = step
            lead = self._leading(equation, unknown)
            order = unknown != case.busy, unknown not in self.first
            return *order, int(equation.degrees()[unknown]), len(self.held(lead)), len(equation), -unknown

        step = min((Step(x, unknown) for x in case.equations for unknown in self.held(x)), key=difficulty)
        pivot, unknown = step
        others, lead = [x for x in case.equations if x is not pivot], self._leading(pivot, unknown)
        cases = []
        if doubtful := [x for x in self.factors(lead) if x not in case.nonzero]:
            tail = pivot % self.ring.variables[unknown] ** pivot.degrees()[unknown]
            cases.append(case._replace(equations=(*others, self._product(doubtful), tail)))
        nonzero = [*case.nonzero, *doubtful]
        others = [self._remainder(x, step) for x in others]
        if any(x.degrees()[unknown] > 0 for x in others):
            return [*cases, Case((pivot, *others), tuple(nonzero), case.steps, unknown)]
        remainders = [self._remainder(x, step) for x in nonzero]
        if any(x.is_zero() for x in remainders):
            return cases
        nonzero = [factor for x in remainders for factor in self.factors(x)]
        return [*cases, Case(tuple(others), tuple(nonzero), (*case.steps, step))]

    def _remainder(self, a: Polynomial, step: Step) -> Polynomial:
        """Return what is left of a multiple of `a` on division by the step's equation."""
        ring, (pivot, unknown) = self.ring, step
        lead, degree = self._leading(pivot, unknown), pivot.degrees()[unknown]
        while (excess := a.degrees()[unknown] - degree) >= 0:
            multiple = self._leading(a, unknown) * ring.variables[unknown] ** excess
            a = ring.reduced(ring.times(lead, a) - ring.times(multiple, pivot))
        return a
