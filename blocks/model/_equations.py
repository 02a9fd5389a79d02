"""The short ways to write a block's equations."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blocks.model._checks import Array, coefficients
from blocks.model._operations import Equation, Linear, Term, WeightedSum
from blocks.model._terms import Shape, Terms
from blocks.model._tracing import Traced, may_be_nonzero


def weighted_sum(wire: str, *terms: tuple[ArrayLike, str, int]) -> Equation:
    """The equation wire[n] = Σ weight · source[n − lag], lane by lane and at one rate.

    Write every term, even if its weight is zero, so that `Stream.retune` finds the past that it
    needs. A weight of zero makes neither feedthrough nor recursion.

    Parameters
    ----------
    wire : str
        The wire that it defines: an output such as "y0", or a new name for a wire inside the block.
    *terms : (weight, source, lag)
        A weight is a number, or an array with one for each lane. A source is a wire's name.

    Examples
    --------
    >>> weighted_sum("y0", (1, "x0", 0), (0.5, "y0", 1)).reads
    ('x0', 'y0')
    """
    lags: dict[str, list[tuple[int, Any]]] = {}
    for term in terms:
        if not (isinstance(term, tuple | list) and len(term) == 3 and isinstance(term[1], str)):
            raise ValueError(f'a term is (weight, wire, lag), such as (0.5, "x0", 1), not {term!r:.60}')
        weight = coefficients(term[0], f"the weight of {term[1]}", (0, 1))
        lags.setdefault(term[1], []).append((term[2], weight.item() if weight.size == 1 else weight))
    return _sum(wire, {source: sorted(pairs, key=lambda pair: pair[0]) for source, pairs in lags.items()})


def difference(b: Array, a: Array | None, shape: Shape, x: str = "x0", y: str = "y0") -> Equation:
    """a[0]·y[n] = Σ b[k]·x[n − k] − Σ a[k]·y[n − k], for an x of this `shape`.

    With two axes, the first is lanes.
    """
    taps = {x: b if a is None else b / a[..., :1]}
    if a is not None and a.shape[-1] > 1:
        taps[y] = -(a[..., 1:] / a[..., :1])
    first_lags = {x: 0, y: 1}
    if isinstance(taps[x], Traced):
        return _matrix_of_taps(y, taps, first_lags, shape)

    def by_lag(weights: Array) -> Any:
        return weights.ravel().tolist() if weights.size == weights.shape[-1] else weights.T

    return _sum(y, {wire: list(enumerate(by_lag(taps[wire]), first_lags[wire])) for wire in taps})


def _matrix_of_taps(y: str, taps: dict[str, Array], first_lags: dict[str, int], x: Shape) -> Equation:
    """The same equation as one matrix. A sum has an object for each tap, which is too slow to trace."""
    rows = [np.atleast_2d(weights) for weights in taps.values()]
    lanes, counts = max(x.lanes, *map(len, rows)), [row.shape[1] for row in rows]
    weight = np.hstack([np.broadcast_to(row, (lanes, row.shape[1])) for row in rows])
    lag = np.hstack([first_lags[wire] + np.arange(count) for wire, count in zip(taps, counts, strict=True)])
    read, lane = np.repeat(np.arange(len(rows)), counts), np.arange(lanes)[:, None]
    output = Shape(lanes, x.complex or np.iscomplexobj(weight))
    in_lane = lane % np.array([x.lanes, lanes])[read]
    terms = Terms.of([x, output][: len(rows)], output, lane, -lag, in_lane, weight, read=read)
    return Equation(Linear(terms), tuple(taps), (y,))


def leading_zeros(weights: Array) -> int:
    """Count the entries along the first axis that are zero and will stay so. They are a delay."""
    used = may_be_nonzero(weights).reshape(len(weights), -1).any(axis=1)
    return int(used.argmax()) if used.any() else len(used)


def _is_used(weight: Any) -> bool:
    used = may_be_nonzero(weight)
    return bool(used.any() if isinstance(used, np.ndarray) else used)


def _sum(wire: str, sources: dict[str, list[tuple[int, Any]]]) -> Equation:
    """The sum of each source's (lag, weight) pairs, which are in rising order of lag."""
    parts: list[Term] = []
    reads: list[str] = []
    kept = 0
    for source, pairs in sources.items():
        # Leading zeros are a delay, which can break a loop.
        first = next((k for k, (_, weight) in enumerate(pairs) if _is_used(weight)), None)
        if first is None and source == wire:
            kept = pairs[-1][0]
            continue
        pairs = [(pairs[-1][0] or 1, 0.0)] if first is None else pairs[first:]
        read = len(reads)
        parts += [Term(read, lag, weight) for lag, weight in pairs]
        reads.append(source)
    return Equation(WeightedSum(parts, kept=kept), tuple(reads), (wire,))


def resampled(wire: str, taps: ArrayLike, source: str, rate: Fraction | int, shape: Shape) -> Equation:
    """The equation of a change of rate by L/M: `source` goes through ↑L, the filter `taps`, and ↓M.

    That is wire[m] = Σ taps[m·M − n·L] · source[n], as in `scipy.signal.upfirdn`, lane by lane.

    Parameters
    ----------
    wire : str
        The wire that it defines, which has the lanes of `source`, and is complex if that or a tap is.
    taps : sequence
    source : str
        An input, such as "x0".
    rate : Fraction or int
        L/M, which is the block's `rate`.
    shape : Shape
        The shape of `source`.
    """
    h, (up, down) = coefficients(taps, "the taps", (1,)), Fraction(rate).as_integer_ratio()
    lag = np.arange(len(h))[min(leading_zeros(h), len(h) - 1) :, None]
    phase, lane = lag * pow(down, -1, up) % up, np.arange(shape.lanes)
    y = Shape(shape.width, shape.complex or h.dtype.kind == "c")
    index = (phase * down - lag) // up
    terms = Terms.of([shape], y, lane, index, lane, h[lag], phase=phase, up=up, down=down)
    return Equation(Linear(terms), (source,), (wire,), {wire: y})
