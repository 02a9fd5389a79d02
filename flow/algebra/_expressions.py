"""From the ring's polynomials back to SymPy's expressions, and whether one of them is zero."""

from __future__ import annotations

import contextlib
import functools
import math
import random
from fractions import Fraction
from typing import Any

import flint
import sympy
from sympy.core.evalf import PrecisionExhausted
from sympy.core.function import AppliedUndef

from flow._errors import GraphError
from flow.algebra._cancelling import by_delay, lowest_terms
from flow.algebra._generators import Expr, degree_of
from flow.algebra._printing import in_textbook_order, z
from flow.algebra._ring import Polynomial, Ratio, Ring

_WORK_PER_TERM, _WORK_PER_FACTOR = 60, 12  # that SymPy takes to build them; see `Ring.spend`
_PLAINEST_DENOMINATOR = (
    1 << 10
)  # beside rounded coefficients, a fraction with a larger one is shown as a float
_FEW_TERMS, _MOST_TERMS_FACTORED = 8, 5000  # a lone coefficient with a number of terms between is factored
_BITS = 512  # with which a float is worked out, so that its terms may nearly cancel
_POINTS_TRIED = 8
_MOST_TERMS_SIMPLIFIED = 200


def formula(ring: Ring, a: Ratio, unit: int, shift: int = 0) -> Expr:
    """Return a quotient in powers of z⁻¹, each of which is so many delays as `unit`, less `shift` delays."""
    a = lowest_terms(ring, a)
    above, below = by_delay(ring, a.numerator), by_delay(ring, ring.below(a))

    def power(lag: int) -> Expr:
        return z ** sympy.Rational(-lag, unit)

    if list(below) == [0]:
        gains = {lag: lowest_terms(ring, Ratio(x, a.denominator)) for lag, x in above.items()}
        terms = [quotient(ring, x, factored=len(gains) == 1) * power(lag - shift) for lag, x in gains.items()]
        return in_textbook_order(sympy.Add(*terms))
    numerator = sympy.Add(*(expression(ring, x) * power(lag - shift) for lag, x in above.items()))
    denominator = sympy.Add(*(expression(ring, x) * power(lag) for lag, x in below.items()))
    return in_textbook_order(numerator / denominator)


def quotient(ring: Ring, a: Ratio, *, factored: bool = False) -> Expr:
    """Return a quotient that holds no delay. A long one may be `factored`, as the gain of a lattice is."""

    def side(x: Polynomial) -> Expr:
        if not factored or not _FEW_TERMS < len(x) <= _MOST_TERMS_FACTORED or ring.generators.rounded:
            return expression(ring, x)
        ring.spend(_WORK_PER_TERM * len(x))
        content, factors = x.factor()
        if any(x.degrees()[-1] > 0 for x, _ in factors):  # powers of the root of unity read better summed
            return expression(ring, x)
        return sympy.Mul(_rational(content), *(expression(ring, x) ** int(power) for x, power in factors))

    return side(a.numerator) / side(ring.below(a))


def _rational(number: Any) -> Expr:
    return sympy.Rational(int(number.p), int(number.q))


def expression(ring: Ring, a: Polynomial, *, exact: bool = False) -> Expr:
    """Return a polynomial that holds no delay. Rounded numbers give floats, unless it must be `exact`."""
    ring.spend(len(a) * (_WORK_PER_TERM + _WORK_PER_FACTOR * min(int(a.total_degree()), len(ring.variables))))
    split = ring.first_number
    numbers: dict[tuple[int, ...], dict[tuple[int, ...], dict[int, Any]]] = {}
    for monomial, coefficient in a.terms():
        powers = tuple(map(int, monomial))
        numbers.setdefault(powers[:split], {}).setdefault(powers[split:-1], {})[powers[-1]] = coefficient
    meanings: list[Expr] = [None if x is None else x.doit(deep=False) for x in ring.meanings]

    def product(powers: tuple[int, ...], first: int) -> list[Expr]:
        return [meanings[k] ** power for k, power in enumerate(powers, first) if power]

    terms = []
    for powers, by_surds in numbers.items():
        if ring.generators.rounded and not exact:
            number = _as_float(ring, by_surds)
        else:
            parts = [
                (x, surds)
                for surds in by_surds
                for x in sympy.Add.make_args(_in_cosines(ring, by_surds[surds]))
            ]
            number = sympy.Add(*(sympy.Mul(x, *product(surds, split)) for x, surds in parts))
        terms.append(sympy.Mul(number, *product(powers, 0)))
    total = sympy.Add(*terms)
    return total if exact or len(terms) > _FEW_TERMS else _with_phasors(total)


def _as_float(ring: Ring, by_surds: dict[tuple[int, ...], dict[int, Any]]) -> Expr:
    """Return a sum of powers of the surds and of the root of unity as a float, or as a plain fraction."""
    terms = [(surds, k, c) for surds, by_unity in by_surds.items() for k, c in by_unity.items()]
    (surds, k, c), *others = terms
    if not (others or any(surds) or k) and c.q <= _PLAINEST_DENOMINATOR:
        return _rational(c)
    with flint.ctx.workprec(_BITS):
        total = flint.acb(0)
        for surds, k, c in terms:
            radicand = math.prod(p**power for p, power in zip(ring.generators.primes, surds, strict=True))
            total += (
                flint.acb(flint.fmpq(2 * k, ring.generators.order)).exp_pi_i()
                * flint.arb(radicand).sqrt()
                * c
            )
        real, imaginary = (
            sympy.S.Zero if x.contains(0) else sympy.Float(float(x)) for x in (total.real, total.imag)
        )
    return real + sympy.I * imaginary if imaginary else real


def _with_phasors(total: Expr) -> Expr:
    """Write cos θ + j·sin θ as exp(jθ), where that is shorter."""
    waves = [wave for wave in total.atoms(sympy.cos, sympy.sin) if wave.free_symbols]
    if not waves or not total.has(sympy.I):
        return total
    other = sympy.expand(total.xreplace({wave: wave.rewrite(sympy.exp) for wave in waves}))
    return min(total, other, key=sympy.count_ops)


def _in_cosines(ring: Ring, coefficients: dict[int, Any]) -> Expr:
    """Return a sum of powers of the root of unity as its real and imaginary parts, each a sum of cosines."""
    if list(coefficients) == [0]:
        return _rational(coefficients[0])
    order, unity = ring.generators.order, ring.variables[-1]
    middle = degree_of(order) // 2
    number = sum(c * unity**k for k, c in coefficients.items())
    conjugate = sum(c * unity ** (-k % order) for k, c in coefficients.items())
    real, imaginary = number + conjugate, (conjugate - number) * ring.turn(Fraction(1, 4)).numerator
    terms = []
    for unit, twice in (sympy.S.One, real), (sympy.I, imaginary):
        # A real number is a sum of c·(ζᵏ + ζ⁻ᵏ) with k below `middle`, so this shift needs no reducing.
        shifted = ring.by_unity(ring.reduced(twice * unity**middle))
        for k, c in enumerate(shifted[middle:]):
            if c:
                ring.spend(_WORK_PER_TERM)
                terms += [_rational(c if k else c / 2) * unit * term for term in _cosine(k, order)]
    return sympy.Add(*terms)


@functools.lru_cache(1 << 12)
def _cosine(step: int, order: int) -> tuple[Expr, ...]:
    """Return the terms of cos(2π·step/order)."""
    return tuple(sympy.Add.make_args(sympy.cos(sympy.pi * sympy.Rational(2 * step, order))))


def is_zero(ring: Ring, a: Polynomial) -> bool:
    """Decide whether a polynomial is zero for all values of the symbols, and for any named filters.

    A normal form of zero is a proof. Any other is a refutation if the generators are independent. If they
    may not be, as exp(a) and exp(2a) are not, a refutation needs a point at which it is surely not zero.
    """
    a = ring.reduced(a)
    if a.is_zero() or ring.generators.independent:
        return bool(a.is_zero())
    return all(_vanishes(expression(ring, x, exact=True)) for x in by_delay(ring, a).values())


def _vanishes(value: Expr) -> bool:
    value = value.xreplace({call: sympy.Dummy() for call in value.atoms(AppliedUndef)})
    value = value.xreplace(
        {x: sympy.Dummy(x.name, real=True) for x in value.free_symbols if x.is_complex is None}
    )
    symbols, chance = sorted(value.free_symbols, key=str), random.Random(0)
    for trial in range(_POINTS_TRIED):
        point = {x: _allowed(x, sympy.Rational(chance.randrange(1, 997), 997), trial) for x in symbols}
        with contextlib.suppress(PrecisionExhausted, TypeError):  # it is too near to zero to tell
            number = value.xreplace(point).evalf(strict=True)
            if number.is_finite and any(x.is_comparable and x != 0 for x in number.as_real_imag()):
                return False
    if len(sympy.Add.make_args(value)) <= _MOST_TERMS_SIMPLIFIED and _simplifies_to_zero(value):
        return True
    raise GraphError(
        f"it cannot be proved or refuted that {value!s:.200} is zero; write the coefficients in a simpler "
        "form, or give the symbols values and use flow.check_equivalent"
    )


def _allowed(symbol: Expr, number: Expr, trial: int) -> Expr:
    """Return a value made of a `number` between 0 and 1 that the symbol's assumptions allow."""
    whole = sympy.ceiling(8 * number)
    usual = [number, -number, 4 * number, -4 * number, number * (1 + sympy.I)]
    for value in *usual[trial % len(usual) :], *usual, whole, whole + 1, -whole, -whole - 1, number * sympy.I:
        if all(getattr(value, f"is_{fact}") == holds for fact, holds in symbol.assumptions0.items()):
            return value
    return sympy.nan


def _simplifies_to_zero(value: Expr) -> bool:
    if sympy.simplify(value) == 0:
        return True
    return bool(not value.free_symbols and value.is_algebraic and sympy.minimal_polynomial(value).is_Symbol)
