"""The matrix of each linear operation, with expressions for weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from blocks.model import Array, Carrier, Interpolation, Op, Shape, Terms, Transform, exactly
from flow.algebra._generators import Expr, fraction
from flow.algebra._ring import TooLargeError

_LARGEST_TRANSFORM = 128
_MOST_INTERPOLATED = 100_000  # products that work out the weights of one period


def exact_terms(op: Op, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
    """Return the matrix of an operation from `exact_equations`."""
    if type(op) in _WORKED_OUT:
        return _WORKED_OUT[type(op)](op, reads[0], writes[0])
    terms = op.terms(reads, writes)
    assert terms is not None
    return dataclasses.replace(terms, weight=exactly(terms.weight))


def _phasors(sizes: Sequence[Expr], angles: Sequence[Expr], build: Callable[[Array], Terms]) -> Terms:
    """Return the matrix that `build` makes of the complex numbers with these sizes and angles.

    It is given their numbers in a table, so that `Terms.of` can lay out the real and imaginary parts.
    """
    pairs = list(zip(sizes, angles, strict=True))
    parts = [size * f(angle, evaluate=False) for f in (sympy.cos, sympy.sin) for size, angle in pairs]
    table = np.array([0, *parts, *(-part for part in reversed(parts))], object)
    places = np.arange(1, len(pairs) + 1)
    terms = build(places + 1j * (places + len(pairs)))
    return dataclasses.replace(terms, weight=table[terms.weight.astype(int)])


def _transform(op: Transform, x: Shape, y: Shape) -> Terms:
    if op.size > _LARGEST_TRANSFORM:
        raise TooLargeError
    scale = exactly(op.scale).item()
    k, n = np.ogrid[: y.lanes, : x.lanes]
    steps = 8 * op.size if op.kind == "dct4" else op.size
    angles = [sympy.pi * sympy.Rational(2 * step, steps) for step in range(steps)]
    if op.kind == "dct4":
        cosines = np.array([0, *(2 * scale * sympy.cos(angle, evaluate=False) for angle in angles)], object)
        terms = Terms.of([x], y, k, 0, n, 1 + (2 * k + 1) * (2 * n + 1) % steps)
        return dataclasses.replace(terms, weight=cosines[terms.weight.astype(int)])
    place = (k * n if op.kind.startswith("i") else -k * n) % steps
    if op.kind == "irfft":  # most bins stand for their mirror images too, and so count twice
        place = place + steps * (2 * n % steps != 0)
    sizes = [scale] * steps + [2 * scale] * steps
    return _phasors(sizes, angles * 2, lambda table: Terms.of([x], y, k, 0, n, table[place]))


def with_exact_cycles(op: Op) -> Op:
    """Return a carrier with fractions for its traced frequencies, and any other operation as it is."""
    if not isinstance(op, Carrier):
        return op
    cycles = exactly(np.asarray(op.cycles, object)).ravel()
    if symbols := sorted({str(symbol) for f in cycles for symbol in f.free_symbols}):
        raise ValueError(
            f"its frequency has the symbol {symbols[0]}, but a formula in z needs a simple fraction of the "
            "sample rate; give it a value with graph.subs"
        )
    if not all(f.is_Rational for f in cycles):
        raise ValueError("its frequency is not a simple fraction of the sample rate, so it never repeats")
    return dataclasses.replace(op, cycles=[fraction(f) % 1 for f in cycles])


def _carrier(op: Carrier, x: Shape, y: Shape) -> Terms:
    period, phases = op.period, np.broadcast_to(exactly(np.asarray(op.phases, object)), y.lanes)
    cycles: list[Fraction] = [op.cycles[lane % len(op.cycles)] for lane in range(y.lanes)]
    angles = [
        sympy.pi * sympy.Rational(f * n % 1 * 2) + phase
        for n in range(period)
        for f, phase in zip(cycles, phases, strict=True)
    ]
    n, lane = np.ogrid[:period, : y.lanes]

    def build(table: Array) -> Terms:
        weight = table.reshape(period, -1)
        return Terms.of([x], y, lane, n, lane % x.lanes, weight, phase=n, up=period, down=period)

    return _phasors([sympy.S.One] * len(angles), angles, build)


def _interpolation(op: Interpolation, x: Shape, y: Shape) -> Terms:
    pieces, lags = exactly(op.pieces), np.arange(op.pieces.shape[2])[:, None]
    if op.up * pieces[0].size > _MOST_INTERPOLATED:
        raise TooLargeError
    rows = []
    for phase in range(op.up):
        piece, rest = divmod(phase * op.down % op.up * len(pieces), op.up)
        rows.append(
            sum(row * sympy.Rational(rest, op.up) ** power for power, row in enumerate(pieces[piece]))
        )
    phases, lane = np.arange(op.up)[:, None, None], np.arange(y.lanes)
    index, place = phases * op.down // op.up - lags, phases * len(lags) + lags
    terms = Terms.of([x], y, lane, index, lane, place, phase=phases, up=op.up, down=op.down)
    return dataclasses.replace(terms, weight=np.concatenate(rows)[terms.weight.astype(int)])


_WORKED_OUT: dict[type[Op], Callable[[Any, Shape, Shape], Terms]] = {
    Transform: _transform,
    Carrier: _carrier,
    Interpolation: _interpolation,
}
"""The operations that store no weights, so that their own `terms` are rounded."""
