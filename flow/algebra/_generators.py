"""What some expressions are made of, so that each can be written as a quotient of polynomials in that.

The generators are a root of unity, square roots of primes, the cosine and sine of each angle, other roots,
and whatever cannot be taken apart: symbols, named filters and other functions.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import sympy
from flint import fmpz
from sympy.core.function import AppliedUndef

from blocks.model import exactly

Expr = Any
"""A SymPy expression."""

HIGHEST_DEGREE = 256
"""Of the root of unity, over the fractions. Angles that would need more are treated as symbols are."""

_LARGEST_RADICAND = 10**18  # that is factored into primes
_LARGEST_MULTIPLE = 64  # of an angle, whose cosine is multiplied out
_NESTED_ANGLES = [Fraction(p, q) for q in (8, 10) for p in (1, 3)]  # SymPy writes cos(pπ/q) as a nested root


def degree_of(order: int) -> int:
    """Return the degree of the least polynomial that a root of unity of this order is a zero of."""
    return int(fmpz(order).euler_phi())


def fraction(number: Expr) -> Fraction:
    """Return a SymPy fraction, or the binary value of a float, as Python's."""
    ratio = sympy.Rational(number)
    return Fraction(ratio.p, ratio.q)


def angle_terms(angle: Expr) -> list[tuple[Fraction, Expr]]:
    """Write an angle as a sum of multiples: 2θ + π/3 is [(2, θ), (1/3, π)]."""
    pairs = (term.as_coeff_Mul() for term in sympy.Add.make_args(sympy.expand_mul(angle)))
    return [(fraction(multiple), rest) for multiple, rest in pairs if multiple]


def prime_factors(radicand: Expr) -> list[tuple[int, int]] | None:
    """Return the primes of a positive whole number and their powers, or None for anything else."""
    if not radicand.is_Integer or not 0 < radicand < _LARGEST_RADICAND:
        return None
    return [(int(prime), int(power)) for prime, power in fmpz(int(radicand)).factor()]


@functools.lru_cache(1 << 12)
def _restated(expression: Expr) -> Expr | None:
    """Return the same value in terms of cosines, sines and simpler parts, or None if it has no such form."""
    if isinstance(expression, sympy.tan | sympy.cot):
        sine, cosine = (f(expression.args[0], evaluate=False) for f in (sympy.sin, sympy.cos))
        return sine / cosine if isinstance(expression, sympy.tan) else cosine / sine
    if isinstance(expression, sympy.re) and expression.args[0].is_Symbol:
        return expression.args[0] - sympy.I * sympy.im(expression.args[0])
    if isinstance(expression, sympy.exp):
        terms = sympy.Add.make_args(sympy.expand_mul(expression.args[0]))
        angle = sum(term / sympy.I for term in terms if sympy.I in sympy.Mul.make_args(term))
        size = sympy.exp(sum(term for term in terms if sympy.I not in sympy.Mul.make_args(term)))
        return size * _phasor(angle) if angle != 0 else None
    if expression.is_Pow and expression.exp.is_Rational and not expression.exp.is_Integer:
        if expression.base == -1:
            return _phasor(sympy.pi * expression.exp)
        if expression.exp.q == 2 and (cosine := _as_cosine(expression.base)) is not None:
            return cosine**expression.exp.p
    return None


def _phasor(angle: Expr) -> Expr:
    return sympy.cos(angle, evaluate=False) + sympy.I * sympy.sin(angle, evaluate=False)


def _as_cosine(radicand: Expr) -> Expr | None:
    """Return the root of a sum such as 2 + √2 as a multiple of a cosine, if it is exactly that."""
    if not radicand.is_Add or radicand.free_symbols:
        return None
    for angle in _NESTED_ANGLES:
        square = sympy.expand(sympy.cos(sympy.pi * angle) ** 2)
        scale = radicand.as_coeff_Add()[0] / square.as_coeff_Add()[0]
        if scale > 0 and sympy.expand(radicand - scale * square) == 0:
            return sympy.sqrt(scale) * sympy.cos(sympy.pi * angle, evaluate=False)
    return None


class Generators:
    """The parts that some `expressions` are made of, along with a root of unity of at least this `order`.

    Attributes
    ----------
    order : int
        Of the root of unity. It is 2, or a multiple of 4.
    primes : list of int
        Those whose square roots are needed, and are not sums of powers of the root of unity.
    units : dict
        For each multiple and base of a term of an angle, the angle whose whole multiple that term is.
    roots : list
        The radicand and the index of each other root, outer ones first.
    atoms : list
        Whatever cannot be taken apart.
    rounded : bool
        Whether there is a float that stands for no simpler number.
    """

    def __init__(self, expressions: Iterable[Expr], order: int = 1) -> None:
        self.rounded = False
        self._seen: set[Expr] = set()
        self._orders: set[int] = set()
        self._primes: set[int] = set()
        self._multiples: dict[Expr, set[Fraction]] = {}
        self._roots: dict[tuple[Expr, int], None] = {}
        self._atoms: set[Expr] = set()
        expressions = list(expressions)
        self._lone_tangents = _lone_tangents(expressions)
        for expression in expressions:
            self._scan(expression)

        turns = self._multiples.pop(sympy.pi, set())
        self.order = math.lcm(order, 2, *self._orders)
        for wanted in sorted({(multiple / 2).denominator for multiple in turns}):
            if degree_of(larger := math.lcm(self.order, wanted, 4)) <= HIGHEST_DEGREE:
                self.order = larger
        if self.order > 2:
            self.order = math.lcm(self.order, 4)
        self.primes = sorted(p for p in self._primes if self.order % (8 if p == 2 else p))
        self.units = {(m, sympy.pi): m * sympy.pi for m in turns if self.order % (m / 2).denominator}
        for base, multiples in self._multiples.items():
            self.units |= {(m, base): unit * base for m, unit in _units(multiples).items()}
        self.roots = list(reversed(self._roots))
        self.atoms = sorted(self._atoms, key=sympy.default_sort_key)

    @functools.cached_property
    def angles(self) -> list[Expr]:
        """The angles whose cosines and sines are generators."""
        return sorted(set(self.units.values()), key=sympy.default_sort_key)

    @functools.cached_property
    def independent(self) -> bool:
        """Whether the generators are sure to obey no equation but those that the ring knows."""
        bases = [angle.as_coeff_Mul()[1] for angle in self.angles]
        plain = all(isinstance(atom, sympy.Symbol | AppliedUndef) for atom in [*self.atoms, *bases])
        whole = any(base.is_rational for base in bases)  # the sine of such a symbol is not free
        return plain and not whole and not self.roots and len(set(bases)) == len(bases)

    def restated(self, expression: Expr) -> Expr | None:
        """Return the same value in parts that are nearer to the generators, if it has such a form."""
        return None if expression in self._lone_tangents else _restated(expression)

    def _scan(self, expression: Expr) -> None:
        if expression.is_Rational or expression in self._seen:
            return
        self._seen.add(expression)
        if expression.is_Float:
            read = exactly(expression).item()
            self.rounded |= read.is_Float
            self._scan(read)
        elif expression is sympy.I:
            self._orders.add(4)
        elif expression.is_Add or expression.is_Mul:
            for part in expression.args:
                self._scan(part)
        elif (other := self.restated(expression)) is not None:
            self._scan(other)
        elif expression.is_Pow and expression.exp.is_Rational:
            self._scan_power(expression.base, expression.exp.q)
        elif isinstance(expression, sympy.cos | sympy.sin):
            for multiple, base in angle_terms(expression.args[0]):
                self._multiples.setdefault(base, set()).add(abs(multiple))
        else:
            self._atoms.add(expression)

    def _scan_power(self, base: Expr, index: int) -> None:
        if index == 2 and (factors := prime_factors(base)) is not None:
            self._primes.update(prime for prime, _ in factors)
            return
        self._scan(base)
        if index > 1:
            self._roots[base, index] = None


def _lone_tangents(expressions: list[Expr]) -> set[Expr]:
    """Return the tangents of symbols that are in no other angle. These give shorter formulas left whole."""
    kinds = sympy.tan, sympy.cot, sympy.cos, sympy.sin, sympy.exp
    waves = {wave for x in expressions if not x.is_Number for wave in x.atoms(*kinds)}
    uses = Counter(symbol for wave in waves for symbol in wave.free_symbols)
    tangents = (wave for wave in waves if isinstance(wave, sympy.tan))
    return {wave for wave in tangents if {uses[symbol] for symbol in wave.free_symbols} == {1}}


def _units(multiples: set[Fraction]) -> dict[Fraction, Fraction]:
    """Return for each multiple the greatest common divisor of all, or itself if that is too small."""
    common = Fraction(
        math.gcd(*(m.numerator for m in multiples)), math.lcm(*(m.denominator for m in multiples))
    )
    return {m: common if max(multiples) <= _LARGEST_MULTIPLE * common else m for m in multiples}
