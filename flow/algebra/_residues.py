"""The ring's polynomials modulo a prime, where it is quick to see that two have no common factor.

Each generator is given a residue that obeys its relation. A common factor would then survive, so finding
none proves that there is none.
"""

from __future__ import annotations

import math
import random
from typing import Any

import sympy
from flint import fmpz, fmpz_mod_poly_ctx

from flow.algebra._ring import Polynomial, Ring

_PRIME_BITS = 60  # at least; a chance common factor is then never seen, and would only cost time
_TRIES = 40  # for residues at which every radicand has a root


class Residues:
    """A prime, and a residue for each generator of a ring. `point` is None if none were found."""

    def __init__(self, ring: Ring) -> None:
        self.ring, self._chance = ring, random.Random(0)
        # Modulo such a prime there is the root of unity, and each of the primes has a square root.
        step = 8 * ring.generators.order * math.prod(ring.generators.primes)
        self.prime = ((1 << _PRIME_BITS) // step + 1) * step + 1
        self.point: list[int] | None = None
        for _ in range(_TRIES):
            self.prime += step
            while not fmpz(self.prime).is_probable_prime():
                self.prime += step
            self._polynomial = fmpz_mod_poly_ctx(self.prime)
            if (point := self._solved()) is not None:
                self.point = point
                return

    def _solved(self) -> list[int] | None:
        """Take random residues, and then solve each relation for the generator that it leads with."""
        point = [self._chance.randrange(2, self.prime) for _ in self.ring.variables]
        for place, meaning in enumerate(self.ring.meanings):
            if isinstance(meaning, sympy.cos):  # this form of a cosine always has a sine
                point[place] = (
                    (1 - point[place] ** 2) * pow(1 + point[place] ** 2, -1, self.prime) % self.prime
                )
        for relation in sorted(self.ring.relations, key=leader, reverse=True):
            place = leader(relation)
            roots = self._in_one_variable(relation, place, point).roots()
            if not roots:
                return None
            point[place] = int(roots[0][0])
        return point

    def _in_one_variable(self, a: Polynomial, place: int, point: list[int], stride: int = 1) -> Any:
        self.ring.spend(len(a) * (4 + len(point) / 2) + int(a.degrees()[place]) / stride / 8)
        prime, coefficients = self.prime, [0] * (int(a.degrees()[place]) // stride + 1)
        for powers, coefficient in a.terms():
            residue = int(coefficient.p % prime) * pow(int(coefficient.q % prime), -1, prime)
            for k, power in enumerate(powers):
                if power and k != place:
                    residue = residue * pow(point[k], int(power), prime) % prime
            coefficients[int(powers[place]) // stride] += residue
        return self._polynomial(coefficients)

    def may_share_a_factor(self, a: Polynomial, b: Polynomial) -> bool:
        """Return False if two polynomials in the delay surely have no common factor."""
        if self.point is None:
            return True
        a = a / self.ring.delay ** int(a.term_content().degrees()[0])
        stride = math.gcd(*(int(powers[0]) for x in (a, b) for powers in x.monoms())) or 1
        first, second = (self._in_one_variable(x, 0, self.point, stride) for x in (a, b))
        return bool(second.degree() * stride < b.degrees()[0] or first.gcd(second).degree() > 0)


def residues_of(ring: Ring) -> Residues:
    """Return the residues of a ring, which are found once."""
    if ring.residues is None:
        ring.residues = Residues(ring)
    found: Residues = ring.residues
    return found


def leader(relation: Polynomial) -> int:
    """Return the place of the generator whose power a relation leads with."""
    return next(place for place, power in enumerate(relation.monomial(0)) if power)
