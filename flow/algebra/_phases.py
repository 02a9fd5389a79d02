"""The polyphase components of a recursive response."""

from __future__ import annotations

import math

from flint import fmpz

from flow.algebra._cancelling import lowest_terms
from flow.algebra._ring import Polynomial, Ratio, Ring


def split_by_phase(ring: Ring, response: Ratio, period: int) -> dict[int, Ratio]:
    """Return the parts of a response whose lags leave each remainder on division by `period` ticks.

    Both sides are first multiplied by what makes the denominator a polynomial in a whole period's delay.
    """
    response = lowest_terms(ring, response)
    above, below = response.numerator, ring.below(response)
    if stride := math.gcd(*(int(powers[0]) for powers in below.monoms())):
        for prime, power in fmpz(period // math.gcd(period, stride)).factor():
            for _ in range(power):
                others = _rotated_copies(ring, below, stride, int(prime))
                above, below = (ring.reduced(ring.times(x, others)) for x in (above, below))
                stride *= int(prime)
    parts: dict[int, dict[tuple[int, ...], object]] = {}
    for powers, coefficient in above.terms():
        parts.setdefault(int(powers[0]) % period, {})[powers] = coefficient
    ring.spend(len(above) * len(ring.variables))
    return {lag: ring.ratio(ring.context.from_dict(terms), below) for lag, terms in parts.items()}


def _rotated_copies(ring: Ring, a: Polynomial, stride: int, prime: int) -> Polynomial:
    """Return the product of a(ωu) over the roots ω ≠ 1 of ω^prime = 1, where u is `stride` ticks of delay.

    With a(u) itself that product is the resultant of a(t) and t^prime − u^prime, so it needs no ω.
    """
    ring.spend((len(a) * prime) ** 2)
    wider = ring.context.append_gens("t")
    u, *_, t = wider.gens()
    in_t = wider.from_dict({(0, *others, lag // stride): c for (lag, *others), c in a.terms()})
    product = in_t.resultant(t**prime - u**prime, "t")
    return (
        ring.context.from_dict({(lag * stride, *others): c for (lag, *others, _), c in product.terms()}) / a
    )
