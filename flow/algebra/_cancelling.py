"""A quotient in its lowest terms, also where the common factor has surds or roots of unity in it."""

from __future__ import annotations

import functools

from flow.algebra._residues import leader, residues_of
from flow.algebra._ring import Polynomial, Ratio, Ring

_WORK_PER_FACTORED_TERM = 30  # see `Ring.spend`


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
    above, below = _without_hidden_factors(ring, ring.reduced(a.numerator), a.denominator)
    above, below = (a := ring.ratio(above, below)).numerator, ring.below(a)
    first = next(iter(by_delay(ring, below).values()))
    if ring.is_number(first):
        scale = ring.reciprocal(first)
    else:  # whole numbers with no common factor, the simplest term being positive
        content = functools.reduce(lambda x, y: x.gcd(y), below.coeffs(), 0 * below.leading_coefficient())
        scale = ring.one.numerator / (content if first.coeffs()[-1] > 0 else -content)
    above, below = (ring.reduced(ring.times(x, scale)) for x in (above, below))
    return Ratio(above, None if below.is_one() else below)


def _without_hidden_factors(
    ring: Ring, above: Polynomial, below: Polynomial
) -> tuple[Polynomial, Polynomial]:
    """Cancel what only the relations show to be common, as 1 − z⁻¹/√2 is a factor of 1 − z⁻²/2.

    Euclid's algorithm is slow on long polynomials, so it gets only those factors of the denominator that
    seem to need it. Both results are normal forms.
    """
    whole = ring.reduced(below)
    has_relations = _obeys_relations(ring, above) or _obeys_relations(ring, below)
    if above.is_zero() or _degree(whole) == 0 or not has_relations:
        return above, whole
    residues = residues_of(ring)
    if not residues.may_share_a_factor(above, whole):
        return above, whole
    ring.spend(_WORK_PER_FACTORED_TERM * len(below) + _degree(below) ** 2 / 16)
    content, factors = below.factor()
    whole = ring.one.numerator * content
    for factor in (ring.reduced(x) for x, power in factors for _ in range(power)):
        if _degree(factor) > 0 and residues.may_share_a_factor(above, factor):
            common = _common_divisor(ring, above, factor)
            (above, lost_above), (factor, lost_below) = (_quotient(ring, x, common) for x in (above, factor))
            above, factor = ring.reduced(ring.times(above, lost_below)), ring.times(factor, lost_above)
        whole = ring.reduced(ring.times(whole, factor))
    return above, whole


def _degree(a: Polynomial) -> int:
    return int(a.degrees()[0])


def _obeys_relations(ring: Ring, a: Polynomial) -> bool:
    """Whether it has a generator that a relation leads with. Otherwise FLINT finds every common factor."""
    degrees = a.degrees()
    return any(degrees[leader(relation)] > 0 for relation in ring.relations)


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
    assert remainder.is_zero()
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
