"""A quotient in its lowest terms, also where the common factor has surds or roots of unity in it."""

from __future__ import annotations

import functools

from flow.algebra._ring import Polynomial, Ratio, Ring


def by_delay(ring: Ring, a: Polynomial) -> dict[int, Polynomial]:
    """Return the coefficient of each power of the delay that has one, in rising order."""
    ring.spend(len(a) * (2 + len(ring.variables) / 4))
    groups: dict[int, dict[tuple[int, ...], object]] = {}
    for (lag, *others), coefficient in a.terms():
        groups.setdefault(int(lag), {})[0, *others] = coefficient
    return {lag: ring.context.from_dict(groups[lag]) for lag in sorted(groups)}


def lowest_terms(ring: Ring, a: Ratio) -> Ratio:
    """Return the normal form, in which a denominator that starts with a number starts with 1."""
    if a.denominator is None:
        return a
    a = ring.ratio(ring.reduced(a.numerator), ring.reduced(a.denominator))
    if a.denominator is None:
        return a
    above, below = a
    if _degree(below) > 0 and (_obeys_relations(ring, above) or _obeys_relations(ring, below)):
        common = _common_divisor(ring, above, below)
        if _degree(common) > 0:
            (above, lost_above), (below, lost_below) = (_quotient(ring, x, common) for x in (above, below))
            above, below = ring.times(above, lost_below), ring.times(below, lost_above)
            a = ring.ratio(ring.reduced(above), ring.reduced(below))
            above, below = a.numerator, ring.below(a)
    first = next(iter(by_delay(ring, below).values()))
    if ring.is_number(first):
        scale = ring.reciprocal(first)
    else:  # whole numbers with no common factor, the simplest term being positive
        content = functools.reduce(lambda x, y: x.gcd(y), below.coeffs(), 0 * below.leading_coefficient())
        scale = ring.one.numerator / (content if first.coeffs()[-1] > 0 else -content)
    above, below = (ring.reduced(ring.times(x, scale)) for x in (above, below))
    return Ratio(above, None if below.is_one() else below)


def _degree(a: Polynomial) -> int:
    return int(a.degrees()[0])


def _obeys_relations(ring: Ring, a: Polynomial) -> bool:
    """Whether it has a generator that a relation leads with. Otherwise FLINT finds every common factor."""
    degrees = a.degrees()
    leaders = (next(k for k, power in enumerate(x.monomial(0)) if power) for x in ring.relations)
    return any(degrees[k] > 0 for k in leaders)


def _leading(ring: Ring, a: Polynomial) -> Polynomial:
    return a // ring.delay ** _degree(a)


def _divided(ring: Ring, a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial, Polynomial]:
    """Return q, r and m for which m·a = q·b + r, where m has no delay and r has less than b."""
    quotient, multiplier, lead = ring.zero.numerator, ring.one.numerator, _leading(ring, b)
    while not a.is_zero() and _degree(a) >= _degree(b):
        step = _leading(ring, a) * ring.delay ** (_degree(a) - _degree(b))
        if not lead.is_one():
            a, quotient, multiplier = (ring.reduced(ring.times(x, lead)) for x in (a, quotient, multiplier))
        a, quotient = ring.reduced(a - ring.times(step, b)), quotient + step
    return quotient, a, multiplier


def _quotient(ring: Ring, a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial]:
    quotient, remainder, multiplier = _divided(ring, a, b)
    assert remainder.is_zero() or not ring.generators.independent
    return quotient, multiplier


def _primitive(ring: Ring, a: Polynomial) -> Polynomial:
    """Divide out what all powers of the delay share, and the leading coefficient if that is a number."""
    if not ring.is_number(_leading(ring, a)):
        a = a / functools.reduce(ring.common_divisor, by_delay(ring, a).values())
    if ring.is_number(lead := _leading(ring, a)):
        return ring.reduced(ring.times(a, ring.reciprocal(lead)))
    return a


def _common_divisor(ring: Ring, a: Polynomial, b: Polynomial) -> Polynomial:
    """Euclid's algorithm, on polynomials in the delay."""
    a = a / ring.delay ** int(a.term_content().degrees()[0])
    while not b.is_zero():
        if _degree(b) == 0:
            return ring.one.numerator
        b = _primitive(ring, b)
        a, b = b, _divided(ring, a, b)[1]
    return a
