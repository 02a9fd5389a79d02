"""The product of sparse periodic matrices: an outer map with inner ones put in for some of its inputs.

Which terms meet depends only on the maps' patterns. That is worked out as a recipe, which is kept
for small patterns, and the weights are then multiplied as it says.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Pattern, Terms, ranges
from flow._ir.net import Wire

MOST_TERMS = 1 << 24
"""The size of the largest matrix that is multiplied with another."""

_GROWTH = 4  # how much larger than its factors a product may be
_ALWAYS_SMALL = 64  # terms that it may have besides


class _Inner(NamedTuple):
    """The map that writes one input of the outer one, and the numbers of the wires that it reads."""

    pattern: Pattern
    wires: tuple[int, ...]


class _Recipe(NamedTuple):
    """A product's pattern, and the pairs of terms whose weights multiply and add up to each of its own."""

    terms: Terms
    wires: list[int]
    outer: Array
    inner: Array  # counted through all the inner maps in turn, from 1; 0 stands for a weight of 1
    starts: Array  # of each run of pairs that are added up


class _Share(NamedTuple):
    """The terms of the product that come through one input of the outer map, in so many `periods`."""

    periods: int
    wires: Sequence[int]
    down: Sequence[int]  # samples of each of the wires in that time
    elements: Sequence[int]  # numbers in a sample of each
    row: Array
    read: Array  # which of the wires
    column: Array
    outer: Array  # the pair of terms that gives each, as in `_Recipe`
    inner: Array


def product(
    outer: Terms, inputs: Sequence[Wire], inner: Mapping[Wire, tuple[Terms, Sequence[Wire]]]
) -> tuple[Terms, list[Wire]] | None:
    """The map and the wires it reads, or None if it would be too large.

    `outer` reads `inputs`, and `inner` gives for some of those the map that writes it and that map's inputs.
    """
    recipe, wires = planned(outer, inputs, inner)
    if recipe is None:
        return None
    weights = np.concatenate([[1.0], *(inner[wire][0].weight for wire in inputs if wire in inner)])
    products = outer.weight[recipe.outer] * weights[recipe.inner]
    summed = np.add.reduceat(products, recipe.starts) if len(recipe.starts) < len(products) else products
    terms = recipe.terms.weighted(summed)
    terms.tunable = outer.tunable or any(other.tunable for other, _ in inner.values())
    return terms, [wires[k] for k in recipe.wires]


class Pairs(NamedTuple):
    """The pattern of a product with like terms left apart, so that each comes from one pair of terms."""

    terms: Terms
    wires: list[Wire]
    outer: Array
    inner: Array  # counted through all the inner maps in turn; −1 for an input that has none


def pairs(
    outer: Terms, inputs: Sequence[Wire], inner: Mapping[Wire, tuple[Terms, Sequence[Wire]]]
) -> Pairs | None:
    """Find which terms meet in the `product` of these maps, for weights that are not known yet."""
    recipe, wires = planned(outer, inputs, inner)
    if recipe is None:
        return None
    counts = np.diff(recipe.starts, append=len(recipe.outer))
    terms = recipe.terms.select(np.arange(len(counts)).repeat(counts))
    return Pairs(terms, [wires[k] for k in recipe.wires], recipe.outer, recipe.inner - 1)


def planned(
    outer: Terms,
    inputs: Sequence[Wire],
    inner: Mapping[Wire, tuple[Terms, Sequence[Wire]]],
    growth: int = _GROWTH,
) -> tuple[_Recipe | None, list[Wire]]:
    """Return the recipe of a product, and the wires that its numbers stand for."""
    wires = list(dict.fromkeys([*inputs, *(wire for _, sources in inner.values() for wire in sources)]))
    number = {wire: k for k, wire in enumerate(wires)}
    described = {
        wire: _Inner(terms.pattern, tuple(number[x] for x in sources))
        for wire, (terms, sources) in inner.items()
    }
    inner_terms = sum(len(inner[wire][0].row) for wire in inputs if wire in inner)
    is_small = outer.pattern.small and inner_terms < Pattern.SMALL
    recipe = (_kept_recipe if is_small else _recipe)(
        outer.pattern, tuple(number[wire] for wire in inputs), tuple(map(described.get, inputs)), growth
    )
    return recipe, wires


def _recipe(
    pattern: Pattern, inputs: tuple[int, ...], inner: tuple[_Inner | None, ...], growth: int
) -> _Recipe | None:
    outer, maps = pattern.terms, [entry.pattern.terms if entry else None for entry in inner]
    room = growth * (len(outer.row) + sum(len(m.row) + m.rows for m in maps if m)) + _ALWAYS_SMALL
    # After so many periods of the outer map, an inner one has gone through whole periods too.
    needed = [m.up // math.gcd(m.up, down) if m else 1 for m, down in zip(maps, outer.down, strict=True)]
    periods = math.lcm(*needed)
    if periods * outer.rows > room:
        return None
    by_read = np.argsort(outer.read, kind="stable")
    bounds = np.searchsorted(outer.read[by_read], np.arange(len(inputs) + 1))
    shares, first_weight = [], 1
    for read, entry in enumerate(inner):
        chosen = by_read[bounds[read] : bounds[read + 1]]
        if entry is None:
            share: _Share | None = _direct_share(outer, read, chosen, inputs[read])
        else:
            share = _share_through(outer, read, chosen, entry, needed[read], first_weight, room)
            first_weight += len(entry.pattern.terms.row)
        if share is None:
            return None
        room -= len(share.row) * (periods // share.periods)
        if room < 0:
            return None
        shares.append(share)
    return _assembled(outer, shares, periods)


_kept_recipe = functools.lru_cache(256)(_recipe)


def _direct_share(outer: Terms, read: int, chosen: Array, wire: int) -> _Share:
    """The `chosen` terms as they are, for an input that stays."""
    zeros = np.zeros_like(chosen)
    down, elements = [outer.down[read]], [outer.in_elements[read]]
    return _Share(1, [wire], down, elements, outer.row[chosen], zeros, outer.column[chosen], chosen, zeros)


def _share_through(
    outer: Terms, read: int, chosen: Array, entry: _Inner, periods: int, first_weight: int, room: int
) -> _Share | None:
    """The `chosen` terms times the inner map that they read, or None if there is no `room` for those."""
    inner = entry.pattern.terms
    met = _meetings(outer.column[chosen], int(outer.strides[read]), periods, inner, room)
    if met is None:
        return None
    outer_term, inner_read = chosen[met.outer_term], inner.read[met.inner_term]
    return _Share(
        periods=periods,
        wires=entry.wires,
        down=[n * outer.down[read] * periods // inner.up for n in inner.down],
        elements=inner.in_elements,
        row=outer.row[outer_term] + met.outer_period * outer.rows,
        read=inner_read,
        column=inner.column[met.inner_term] + met.inner_period * inner.strides[inner_read],
        outer=outer_term,
        inner=met.inner_term + first_weight,
    )


def _assembled(outer: Terms, shares: Sequence[_Share], periods: int) -> _Recipe:
    """Repeat each share until it spans so many `periods`, and add like terms."""
    reads: dict[int, int] = {}
    down: dict[int, int] = {}
    elements: dict[int, int] = {}
    pieces = []
    for share in shares:
        repeats = periods // share.periods
        for wire, samples, size in zip(share.wires, share.down, share.elements, strict=True):
            reads.setdefault(wire, len(reads))
            down[wire], elements[wire] = samples * repeats, size
        turn = np.arange(repeats)[:, None]
        row = share.row + turn * share.periods * outer.rows
        column = share.column + turn * np.multiply(share.down, share.elements)[share.read]
        read = np.array([reads[wire] for wire in share.wires])[share.read]
        unchanged = [np.tile(values, repeats) for values in (read, share.outer, share.inner)]
        pieces.append((row.ravel(), column.ravel(), *unchanged))
    row, column, read, outer_term, inner_term = map(np.concatenate, zip(*pieces, strict=True))
    terms = Terms(
        row,
        read,
        column,
        weight=np.ones(len(row)),
        up=outer.up * periods,
        down=tuple(down.values()),
        out_elements=outer.out_elements,
        in_elements=tuple(elements.values()),
    )
    order, starts = terms.like_terms()
    return _Recipe(terms.select(order[starts]), list(reads), outer_term[order], inner_term[order], starts)


class _Meetings(NamedTuple):
    """For each product of two weights, the two terms and the period that each is in."""

    outer_term: Array
    outer_period: Array
    inner_term: Array
    inner_period: Array


def _meetings(column: Array, stride: int, periods: int, inner: Terms, room: int) -> _Meetings | None:
    """Where outer terms read rows of `inner`, as their `column` moves on by `stride` in each period."""
    by_row = np.argsort(inner.row, kind="stable")
    rows = inner.row[by_row]
    filled = rows[np.diff(rows, prepend=-1) != 0]
    if len(column) * min(periods, len(filled)) > MOST_TERMS:
        return None
    if len(filled) < periods:
        # After an interpolator most rows are empty: solve for the period that meets each filled one.
        common = math.gcd(stride, inner.rows)
        gap, missed = np.divmod((filled - column[:, None]) % inner.rows, common)
        term = np.nonzero(missed == 0)[0]
        period = gap[missed == 0] * pow(stride // common, -1, periods) % periods
    else:
        term, period = np.divmod(np.arange(len(column) * periods), periods)
    inner_period, row = np.divmod(column[term] + period * stride, inner.rows)
    starts = np.asarray(np.searchsorted(rows, row))
    counts = np.searchsorted(rows, row, side="right") - starts
    if counts.sum() > room:
        return None
    inner_term = by_row[ranges(starts, counts)]
    return _Meetings(term.repeat(counts), period.repeat(counts), inner_term, inner_period.repeat(counts))
