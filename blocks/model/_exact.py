"""Which exact number a float stands for: 0.1 for a tenth, and 0.7071067811865475 for 1/√2.

SymPy is imported only by the functions that return one of its expressions.
"""

from __future__ import annotations

import functools
import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np

# Each limit keeps the forms so few that a random double is hardly ever taken for one of them.
_MOST_DIGITS = 10  # of a decimal
_MOST_BITS = 32  # of a binary word, from its first 1 to its last
_LARGEST_TERMS = 10**10  # numerator times denominator, of any other fraction
_LARGEST_IRRATIONAL_TERMS = 10**7  # the same, of a fraction under a root or before π
_FINEST_ANGLE = 128  # the greatest q in cos(pπ/q)
_RADICANDS = (1, 2, 3, 5, 6)  # s and t in (a√s + b√t)/c
_LARGEST_MULTIPLE, _LARGEST_DIVISOR = 12, 32  # a and b, and c, in that form

_ROUNDINGS = 2.0**-51
"""How far a few roundings move an irrational number, relative to the size of what was rounded."""


def simple_fraction(x: float) -> Fraction | None:
    """Return the short decimal, binary word or simple fraction whose nearest double is `x`, if any is.

    Parameters
    ----------
    x : float
        It must be finite. Different doubles never give the same fraction.
    """
    binary = Fraction(x)
    size = abs(binary.numerator)
    if not size or (size // (size & -size)).bit_length() <= _MOST_BITS:
        return binary
    if float(decimal := f"{x:.{_MOST_DIGITS}g}") == x:
        return Fraction(decimal)
    near = _fraction_near(x, _LARGEST_TERMS)
    return near if float(near) == x else None


def _fraction_near(x: float, largest_terms: int) -> Fraction:
    """Return the nearest fraction whose numerator times denominator is within the limit, or else 0."""
    if not 1 / largest_terms < abs(x) < largest_terms:
        return Fraction(0)
    return Fraction(x).limit_denominator(math.isqrt(int(largest_terms / abs(x))))


@functools.lru_cache(1 << 16)
def exact_number(x: float) -> Any:
    """Return the SymPy number that a float stands for, or a `sympy.Float` if it has no simple form.

    Parameters
    ----------
    x : float
        It is read as a fraction if it is the double nearest to one. It is read as a square root, a sum of
        two, a multiple of π or the cosine of one if it is within a few roundings of that.
    """
    import sympy

    if not math.isfinite(x):
        return sympy.Float(x)
    if (fraction := simple_fraction(x)) is not None:
        return sympy.Rational(fraction)
    size, sign = abs(x), 1 if x > 0 else -1
    nearest = _fraction_near(size, _LARGEST_IRRATIONAL_TERMS)
    if abs(nearest - size) > 4 * _ROUNDINGS * size:  # what narrowly misses a fraction is not that fraction
        for read in _square_root, _multiple_of_pi, _two_roots, _cosine:
            if (found := read(size)) is not None:
                return sign * found
    return sympy.Float(x)


def _square_root(x: float) -> Any:
    import sympy

    square = _fraction_near(x * x, _LARGEST_IRRATIONAL_TERMS)
    return sympy.sqrt(sympy.Rational(square)) if abs(math.sqrt(square) - x) <= _ROUNDINGS * x else None


def _multiple_of_pi(x: float) -> Any:
    import sympy

    multiple = _fraction_near(x / math.pi, _LARGEST_IRRATIONAL_TERMS)
    return sympy.Rational(multiple) * sympy.pi if abs(multiple * math.pi - x) <= _ROUNDINGS * x else None


@functools.cache
def _sums_of_roots() -> tuple[Any, Any]:
    """Return every positive (a√s + b√t)/c in rising order, and a row of a, s, b, t and c for each."""
    multiples = [k for k in range(-_LARGEST_MULTIPLE, _LARGEST_MULTIPLE + 1) if k]
    pairs = np.array(list(itertools.combinations(_RADICANDS, 2)))
    grid = np.meshgrid(multiples, multiples, range(len(pairs)), range(1, _LARGEST_DIVISOR + 1))
    a, b, pair, c = (axis.ravel() for axis in grid)
    s, t = pairs[pair].T
    values = (a * np.sqrt(s) + b * np.sqrt(t)) / c
    order = np.argsort(values)[len(values) // 2 :]
    return values[order], np.column_stack([a, s, b, t, c])[order].astype(np.int8)


def _two_roots(x: float) -> Any:
    import sympy

    values, forms = _sums_of_roots()
    above = int(np.searchsorted(values, x))
    for place in range(max(above - 1, 0), min(above + 1, len(values))):
        a, s, b, t, c = forms[place].tolist()
        if abs(values[place] - x) <= _ROUNDINGS * (abs(a) * math.sqrt(s) + abs(b) * math.sqrt(t)) / c:
            return (a * sympy.sqrt(s) + b * sympy.sqrt(t)) / c
    return None


def _cosine(x: float) -> Any:
    import sympy

    if x >= 1:
        return None
    angle = Fraction(math.acos(x) / math.pi).limit_denominator(_FINEST_ANGLE)
    is_rational = angle.denominator <= 3
    if is_rational or abs(math.cos(angle * math.pi) - x) > _ROUNDINGS:
        return None
    return sympy.cos(sympy.Rational(angle) * sympy.pi)
