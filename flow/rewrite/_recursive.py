"""A recursive filter B(z)/A(z) as P(z)/D(z^N), whose denominator can cross a rate changer.

Each pole p of A becomes the pole p^N of D. That adds N − 1 poles round the circle of radius |p|, and P has
zeros that cancel them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks import IIR, SOS, Block
from blocks.model import Array
from flow.rewrite._paths import Section

_MOST_TAPS, _MOST_SYMBOLIC_TAPS = 1 << 16, 64  # of P
_HIGHEST_ORDER = 256  # of one denominator, whose roots must be found
_TOLERANCE = 1e-10  # of the peak response: the error that rounding may cause in the new form
_POINTS = 512  # round the circle, at which that error is judged
_MARGIN = 1e-3  # by which that circle passes outside a pole that is not inside the unit circle


class Unsplittable(Exception):
    """The new form would be too large or too inaccurate. The message says which."""


class Raised(NamedTuple):
    """The taps of P(z), and the block 1/D(z)."""

    numerator: Array
    recursion: Block


def raise_poles(sections: Sequence[Section], factor: int) -> Raised:
    """Rewrite a cascade, at least one section of which has feedback, for N = `factor`."""
    numerators = [section.forward.taps for section in sections]
    denominators = [section.denominator for section in sections if section.back is not None]
    exact = any(taps.dtype.kind == "O" for taps in numerators + denominators)
    orders = [a.shape[-1] - 1 for a in denominators]
    if sum(orders) * factor > (_MOST_SYMBOLIC_TAPS if exact else _MOST_TAPS) or max(orders) > _HIGHEST_ORDER:
        raise Unsplittable("its branches would be too long")
    lanes = np.broadcast_shapes(*(taps.shape[:-1] for taps in numerators + denominators))

    def own(polynomials: list[Array], lane: tuple[int, ...]) -> list[Array]:
        return [np.broadcast_to(taps, (*lanes, taps.shape[-1]))[lane] for taps in polynomials]

    products, raised = [], []
    for lane in np.ndindex(lanes):
        b, a = own(numerators, lane), own(denominators, lane)
        # A denominator that is already in powers of z^step has less far to go.
        steps = [math.gcd(factor, *np.nonzero(each)[-1].tolist()) for each in denominators]
        with np.errstate(all="ignore"):  # the powers of an unstable pole may overflow
            pairs = [_raised(each, step, factor, exact) for each, step in zip(a, steps, strict=True)]
            product = functools.reduce(np.convolve, [*b, *(extra for extra, _ in pairs)])
            raised.append([d for _, d in pairs])
            if not exact:
                _check_accuracy(b, a, product, raised[-1], factor)
        products.append(_expanded(product) if exact else product)
    stages = [np.reshape(stage, (*lanes, -1)) for stage in zip(*raised, strict=True)]
    return Raised(np.reshape(products, (*lanes, -1)), _all_pole(stages))


def _raised(a: Array, step: int, factor: int, exact: bool) -> tuple[Array, Array]:
    """Return C and D with A(z)·C(z) = D(z^factor), for an A in powers of z^step that starts with 1."""
    a, factor = a[::step], factor // step
    order = len(a) - 1
    if factor == 1 or not order:
        return np.ones(1, a.dtype), a
    d = _exact_powers(a, factor) if exact else np.poly(np.roots(a) ** factor)
    d = d.real if a.dtype.kind == "f" else d
    c = np.zeros(order * (factor - 1) + 1, np.result_type(a, d))
    for n in range(len(c)):  # long division
        past = min(n, order)
        c[n] = (0 if n % factor else d[n // factor]) - (a[1 : past + 1] * c[n - past : n][::-1]).sum()
        if exact:
            c[n : n + 1] = _expanded(c[n : n + 1])
    spread = np.zeros((len(c) - 1) * step + 1, c.dtype)
    spread[::step] = c
    return spread, d


def _exact_powers(a: Array, factor: int) -> Array:
    """Return the polynomial whose roots are those of `a` to the power `factor`, without finding them."""
    import sympy

    companion = sympy.Matrix([list(-a[1:]), *np.eye(len(a) - 2, len(a) - 1, dtype=int).tolist()])
    power = sympy.eye(len(a) - 1)
    for _ in range(factor):
        power = (power * companion).expand()
    return np.array(power.charpoly(sympy.Dummy()).all_coeffs(), object)


def _expanded(expressions: Array) -> Array:
    import sympy

    return np.array([sympy.expand(each) for each in expressions], object)


def _check_accuracy(b: list[Array], a: list[Array], p: Array, d: list[Array], factor: int) -> None:
    """Refuse if the response has changed, or if D would amplify the rounding errors of P too much."""
    poles = np.concatenate([np.roots(each) for each in a])
    largest = np.abs(poles).max(initial=0)
    radius = 1 if largest < 1 - 1e-9 else largest * (1 + _MARGIN)
    angles = np.concatenate([2 * np.pi * np.arange(_POINTS) / _POINTS, np.angle(poles)])
    delay = np.exp(-1j * angles) / radius

    def response(polynomials: list[Array], at: Array) -> Array:
        return np.asarray(np.prod([np.polyval(each[::-1], at) for each in polynomials], axis=0))

    wanted, below = response(b, delay) / response(a, delay), response(d, delay**factor)
    rounding = np.finfo(float).eps * np.abs(p).sum() / np.abs(below)
    error = np.abs(response([p], delay) / below - wanted) + rounding
    if not error.max() <= _TOLERANCE * np.abs(wanted).max():
        raise Unsplittable("its poles are so placed that rounding would spoil its branches")


def _all_pole(stages: list[Array]) -> Block:
    """Return one block that divides by all these polynomials. Only a cascade of biquads has several."""
    if len(stages) == 1 or max(stage.shape[-1] for stage in stages) > 3:
        rows = [stage.reshape(-1, stage.shape[-1]) for stage in stages]
        lanes = [functools.reduce(np.convolve, own) for own in zip(*rows, strict=True)]
        return IIR([1], np.reshape(lanes, (*stages[0].shape[:-1], -1)))
    sos = np.zeros((*stages[0].shape[:-1], len(stages), 6), np.result_type(*stages))
    sos[..., 0] = 1
    for k, stage in enumerate(stages):
        sos[..., k, 3 : 3 + stage.shape[-1]] = stage
    return SOS(sos)
