"""Exact arithmetic on quotients of polynomials, in a unit of delay and the `Generators` of some weights.

The polynomials are FLINT's, with fractions for coefficients. What the generators obey, such as √2·√2 = 2 and
sin² = 1 − cos², is applied by taking remainders. Each such relation leads with a power of a generator of its
own, so the remainders are a normal form.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import sympy
from flint import fmpq, fmpq_mpoly_ctx, fmpq_poly, fmpz, fmpz_poly

from blocks.model import exactly
from flow.algebra._generators import Expr, Generators, angle_terms, fraction, prime_factors

Polynomial = Any
"""One of FLINT's polynomials in several variables."""

# Work is counted, so that a graph is refused on every machine or on none. Time is the last resort, for
# what the count underrates.
_MOST_SECONDS, _WORK_BETWEEN_CLOCKS = 15, 2000
_MOST_WORK = 8_000_000  # in units of about a microsecond
_WORK_PER_CALL = 4
_TERMS_PER_WORK = 16  # that FLINT adds or multiplies
_WORK_PER_DIVISOR_TERM = 2  # in a greatest common divisor, for each variable
_BITS_PER_WORK = 700  # the length of coefficients that doubles the cost of a term
_MOST_TERMS = 100_000  # in one polynomial
_MOST_GENERATORS = 1000
_LONGEST_DENSE = 1 << 17  # the degree up to which a greatest common divisor may fill in all powers


class TooLargeError(Exception):
    """The formulas would take too long to work out, or be too long to be of use."""


class Ratio(NamedTuple):
    """A quotient of polynomials. A `denominator` of None is 1."""

    numerator: Polynomial
    denominator: Polynomial | None = None


class Ring:
    """The arithmetic in which all of some `expressions` can be written, and the roots of unity of an `order`.

    Attributes
    ----------
    delay : polynomial
        The first variable. The others are, in turn, the roots, the sines, the cosines, the atoms, the square
        roots of primes and the root of unity.
    meanings : list
        The expression that each variable stands for; None for the first and the last.
    first_number : int
        The place of the first variable that is an algebraic number of known degree.
    """

    def __init__(self, expressions: Iterable[Expr], order: int = 1) -> None:
        self.generators = found = Generators(expressions, order)
        roots = [sympy.Pow(base, sympy.Rational(1, index), evaluate=False) for base, index in found.roots]
        waves = [f(angle, evaluate=False) for f in (sympy.sin, sympy.cos) for angle in found.angles]
        surds = [sympy.sqrt(prime) for prime in found.primes]
        self.meanings: list[Expr] = [None, *roots, *waves, *found.atoms, *surds, None]
        if len(self.meanings) > _MOST_GENERATORS:
            raise TooLargeError
        self.first_number = len(self.meanings) - len(surds) - 1
        self.context = fmpq_mpoly_ctx.get(("v", len(self.meanings)), "lex")
        self.variables = self.context.gens()
        self.delay, self._unity = self.variables[0], self.variables[-1]
        self.zero, self.one = Ratio(self.constant(0)), Ratio(self.constant(1))
        self._variable = dict(zip(self.meanings, self.variables, strict=True))
        self._elements: dict[Expr, Ratio] = {}
        self._work, self._next_clock, self._deadline = 0, 0, time.thread_time() + _MOST_SECONDS
        self.residues: Any = None  # see `residues_of`

        self._cyclotomic = fmpq_poly(fmpz_poly.cyclotomic(found.order))
        self.relations: list[Polynomial] = []
        for angle in found.angles:
            cosine, sine = self._wave(angle)
            self.relations.append(sine**2 + cosine**2 - 1)
        self.relations += [self._variable[sympy.sqrt(prime)] ** 2 - prime for prime in found.primes]
        if found.order > 2:
            self.relations.append(self._in_unity(self._cyclotomic))
        for root, (base, index) in reversed(list(zip(roots, found.roots, strict=True))):
            radicand = self.element(base)
            if radicand.denominator is None:
                self.relations.insert(0, self._variable[root] ** index - radicand.numerator)

    def spend(self, work: float) -> None:
        """Count some work, and give up if there has been too much."""
        self._work += int(work)
        if self._work > self._next_clock:
            self._next_clock = self._work + _WORK_BETWEEN_CLOCKS
            if self._work > _MOST_WORK or time.thread_time() > self._deadline:
                raise TooLargeError

    # Polynomials

    def constant(self, value: Fraction | int) -> Polynomial:
        return self.context.constant(fmpq(value.numerator, value.denominator))

    def _in_unity(self, polynomial: Any) -> Polynomial:
        others = (0,) * (len(self.variables) - 1)
        return self.context.from_dict({(*others, k): c for k, c in enumerate(polynomial.coeffs()) if c})

    def times(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """Return the product, with no relation applied."""
        pairs = len(a) * len(b)
        if pairs > _TERMS_PER_WORK:
            pairs *= (self._cost_of_term(a) * self._cost_of_term(b)) ** 0.7  # long products are subquadratic
        self.spend(_WORK_PER_CALL + pairs / _TERMS_PER_WORK)
        product = a * b
        if len(product) > _MOST_TERMS:
            raise TooLargeError
        return product

    def _cost_of_term(self, a: Polynomial) -> float:
        return 1 + max(int(a.coefficient(k).height_bits()) for k in (0, len(a) // 2)) / _BITS_PER_WORK

    def reduced(self, a: Polynomial) -> Polynomial:
        """Return the normal form."""
        for relation in self.relations:
            self.spend(1 + len(a) * len(relation) / _TERMS_PER_WORK / 4)
            a = a % relation
        return a

    def common_divisor(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """Return the greatest common divisor, with the generators taken for independent variables."""
        if min(len(a), len(b)) > 1:
            strides = [int(x.deflation_index()[0][0]) for x in (a, b)]
            stride = int(fmpz(strides[0]).gcd(strides[1])) or 1
            length = max(int(x.degrees()[0] - x.term_content().degrees()[0]) for x in (a, b)) // stride
            if length > _LONGEST_DENSE:
                raise TooLargeError
            terms = len(a) * self._cost_of_term(a) + len(b) * self._cost_of_term(b)
            variables = sum(degree > 0 for degree in b.degrees())
            self.spend(_WORK_PER_DIVISOR_TERM * terms * variables + length)
        self.spend(_WORK_PER_CALL)
        return a.gcd(b)

    def is_number(self, a: Polynomial) -> bool:
        """Whether it holds nothing but square roots of primes and the root of unity."""
        return all(degree <= 0 for degree in a.degrees()[: self.first_number])

    def reciprocal(self, number: Polynomial) -> Polynomial:
        """Return 1/`number`, for a normal form of which `is_number` holds."""
        factor = self.one.numerator
        for surd in self.variables[self.first_number : -1]:
            conjugate = 2 * (number % surd) - number
            if conjugate != number:
                number, factor = (self.reduced(self.times(x, conjugate)) for x in (number, factor))
        if number.is_constant():
            return factor / number.leading_coefficient()
        _, inverse, _ = fmpq_poly(self.by_unity(number)).xgcd(self._cyclotomic)
        self.spend(self._cyclotomic.degree() ** 2 * self._cost_of_term(number))
        return self.reduced(self.times(factor, self._in_unity(inverse)))

    def by_unity(self, number: Polynomial) -> list[Any]:
        """Return the coefficient of each power of the root of unity, in a polynomial of that alone."""
        coefficients = [fmpq(0)] * (int(number.degrees()[-1]) + 1)
        for powers, coefficient in number.terms():
            coefficients[powers[-1]] = coefficient
        return coefficients

    # Quotients

    def ratio(
        self, numerator: Polynomial, denominator: Polynomial, shared: Polynomial | None = None
    ) -> Ratio:
        """Return a quotient without its evident common factors, which all divide `shared` if that is given.

        Inside a loop the relations are left for later, since they would hide the factors that cancel.
        """
        if self.relations and denominator.degrees()[0] <= 0:
            numerator, denominator = self.reduced(numerator), self.reduced(denominator)
            shared = None
        if numerator.is_zero():
            return self.zero
        common = self.common_divisor(numerator, denominator if shared is None else shared)
        if not common.is_one():
            numerator, denominator = numerator / common, denominator / common
        if self.is_number(denominator):
            return Ratio(self.reduced(self.times(numerator, self.reciprocal(self.reduced(denominator)))))
        scale = denominator.leading_coefficient()
        return Ratio(numerator / scale, denominator / scale)

    def multiply(self, a: Ratio, b: Ratio) -> Ratio:
        if a.denominator is None and b.denominator is None:
            return Ratio(self.reduced(self.times(a.numerator, b.numerator)))
        if a.numerator.is_zero() or b.numerator.is_zero():
            return self.zero
        first, second = (self.common_divisor(x.numerator, self.below(y)) for x, y in ((a, b), (b, a)))
        numerator = self.times(a.numerator / first, b.numerator / second)
        return self.ratio(
            numerator, self.times(self.below(a) / second, self.below(b) / first), self.one.numerator
        )

    def add(self, a: Ratio, b: Ratio) -> Ratio:
        self.spend(_WORK_PER_CALL + (len(a.numerator) + len(b.numerator)) / _TERMS_PER_WORK / 4)
        if a.denominator is None and b.denominator is None:
            return Ratio(a.numerator + b.numerator)
        below_a, below_b = self.below(a), self.below(b)
        if below_a == below_b:
            return self.ratio(a.numerator + b.numerator, below_a)
        common = self.common_divisor(below_a, below_b)
        numerator = self.times(a.numerator, below_b / common) + self.times(b.numerator, below_a / common)
        return self.ratio(numerator, self.times(below_a, below_b / common), common)

    def subtract(self, a: Ratio, b: Ratio) -> Ratio:
        return self.add(a, Ratio(-b.numerator, b.denominator))

    def inverse(self, a: Ratio) -> Ratio:
        if self.reduced(a.numerator).is_zero():
            raise ZeroDivisionError
        return self.ratio(self.below(a), a.numerator)

    def below(self, a: Ratio) -> Polynomial:
        return self.one.numerator if a.denominator is None else a.denominator

    def sum(self, terms: Sequence[Ratio]) -> Ratio:
        """Add in pairs, which keeps a long sum from copying its first terms again and again."""
        if len(terms) < 2:
            return terms[0] if terms else self.zero
        return self.add(self.sum(terms[: len(terms) // 2]), self.sum(terms[len(terms) // 2 :]))

    def power(self, a: Ratio, exponent: int) -> Ratio:
        if exponent < 0:
            return self.inverse(self.power(a, -exponent))
        if exponent < 2:
            return a if exponent else self.one
        half = self.power(a, exponent // 2)
        return self.multiply(self.multiply(half, half), self.power(a, exponent % 2))

    # From expressions

    def turn(self, turns: Fraction) -> Ratio:
        """Return exp(j2π·turns), whose denominator must divide the ring's order."""
        steps = turns % 1 * self.generators.order
        assert steps.denominator == 1
        if self.generators.order == 2:
            return Ratio(self.constant(-1)) if steps else self.one
        return Ratio(self.reduced(self._unity ** int(steps)))

    def element(self, expression: Expr) -> Ratio:
        """Return one of the expressions that the ring was made for, or a part of one."""
        if expression not in self._elements:
            self._elements[expression] = self._converted(expression)
        return self._elements[expression]

    def _converted(self, expression: Expr) -> Ratio:
        if expression.is_Float and not (read := exactly(expression).item()).is_Float:
            return self.element(read)
        if expression.is_Rational or expression.is_Float:
            return Ratio(self.constant(fraction(expression)))
        if expression is sympy.I:
            return self.turn(Fraction(1, 4))
        if expression.is_Add:
            return self.sum([self.element(term) for term in expression.args])
        if expression.is_Mul:
            return functools.reduce(self.multiply, map(self.element, expression.args))
        if (other := self.generators.restated(expression)) is not None:
            return self.element(other)
        if expression.is_Pow and expression.exp.is_Rational:
            return self.power(self._root(expression.base, expression.exp.q), expression.exp.p)
        if isinstance(expression, sympy.cos | sympy.sin):
            cosine, sine = self._cosine_and_sine(expression.args[0])
            return Ratio(cosine if isinstance(expression, sympy.cos) else sine)
        return Ratio(self._variable[expression])

    def _root(self, base: Expr, index: int) -> Ratio:
        if index == 1:
            return self.element(base)
        if index == 2 and (factors := prime_factors(base)) is not None:
            surds = [self.power(self._surd(prime), power) for prime, power in factors]
            return functools.reduce(self.multiply, surds, self.one)
        return Ratio(self._variable[sympy.Pow(base, sympy.Rational(1, index), evaluate=False)])

    def _surd(self, prime: int) -> Ratio:
        """Return the square root of a prime, by Gauss's sum if the root of unity gives it."""
        if prime in self.generators.primes:
            return Ratio(self._variable[sympy.sqrt(prime)])
        if prime == 2:
            return self.add(self.turn(Fraction(1, 8)), self.turn(Fraction(-1, 8)))
        total = self.sum([self.turn(Fraction(k * k, prime)) for k in range(prime)])
        return total if prime % 4 == 1 else self.multiply(total, self.turn(Fraction(-1, 4)))

    def _wave(self, angle: Expr) -> tuple[Polynomial, Polynomial]:
        cosine, sine = (self._variable[f(angle, evaluate=False)] for f in (sympy.cos, sympy.sin))
        return cosine, sine

    def _cosine_and_sine(self, angle: Expr) -> tuple[Polynomial, Polynomial]:
        """Apply the addition theorems, for one term of the angle after another."""
        cosine, sine = self.one.numerator, self.zero.numerator
        for multiple, base in angle_terms(angle):
            if (unit := self.generators.units.get((abs(multiple), base))) is None:  # a fraction of a turn
                forward, back = (self.turn(sign * multiple / 2).numerator for sign in (1, -1))
                steps = [((forward + back) / 2, (back - forward) * self.turn(Fraction(1, 4)).numerator / 2)]
            else:
                c, s = self._wave(unit)
                steps = [(c, s if multiple > 0 else -s)] * int(abs(multiple) * base / unit)
            for c, s in steps:
                turned = (
                    self.times(cosine, c) - self.times(sine, s),
                    self.times(sine, c) + self.times(cosine, s),
                )
                cosine, sine = map(self.reduced, turned)
        return cosine, sine
