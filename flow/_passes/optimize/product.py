"""The product of sparse periodic matrices: one map with others put in for some of its inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Pattern, Terms, by_pattern, ranges
from flow._ir.net import Wire

MOST_TERMS = 1 << 24
_GROWTH = 4  # how much larger than its factors a product may be

_Inner = tuple[Pattern, tuple[int, ...]] | None


class _Recipe(NamedTuple):
    """A product's pattern, and the pairs of terms whose weights multiply and add up to each of its own."""

    terms: Terms
    wires: list[int]
    outer: Array
    inner: Array  # counted through all the inner maps in turn, from 1; 0 stands for a weight of 1
    starts: Array


def product(
    outer: Terms, inputs: Sequence[Wire], inner: Mapping[Wire, tuple[Terms, Sequence[Wire]]]
) -> tuple[Terms, list[Wire]] | None:
    """The map and the wires it reads, or None if it would be too large."""
    wires = list(dict.fromkeys([*inputs, *(wire for _, sources in inner.values() for wire in sources)]))
    number = {wire: k for k, wire in enumerate(wires)}
    maps = [
        (inner[w][0].pattern, tuple(number[s] for s in inner[w][1])) if w in inner else None for w in inputs
    ]
    weights = np.concatenate([[1.0], *(inner[wire][0].weight for wire in inputs if wire in inner)])
    plan = _recipe.__wrapped__ if len(weights) > Pattern.SMALL else _recipe  # type: ignore[attr-defined]
    recipe = plan(outer.pattern, tuple(number[wire] for wire in inputs), tuple(maps))
    if recipe is None:
        return None
    products = outer.weight[recipe.outer] * weights[recipe.inner]
    summed = np.add.reduceat(products, recipe.starts) if len(recipe.starts) < len(products) else products
    terms = recipe.terms.weighted(summed)
    terms.tunable = outer.tunable or any(other.tunable for other, _ in inner.values())
    return terms, [wires[k] for k in recipe.wires]


@by_pattern
def _recipe(pattern: Pattern, inputs: tuple[int, ...], inner: tuple[_Inner, ...]) -> _Recipe | None:
    outer, maps = pattern.terms, [entry and entry[0].terms for entry in inner]
    most = _GROWTH * (len(outer.row) + sum(len(m.row) + m.rows for m in maps if m)) + 64
    needs = [m.up // math.gcd(m.up, down) if m else 1 for m, down in zip(maps, outer.down, strict=True)]
    periods = math.lcm(*needs)
    if periods * outer.rows > most:
        return None
    order = np.argsort(outer.read, kind="stable")
    bounds = np.searchsorted(outer.read[order], np.arange(len(inputs) + 1))
    sizes: dict[int, tuple[int, int]] = {}  # of each wire read: samples per period, numbers per sample
    index: dict[int, int] = {}
    pieces, counted = [], 1
    for read, (entry, source) in enumerate(zip(inner, maps, strict=True)):
        term = order[bounds[read] : bounds[read + 1]]
        if entry is None or source is None:
            wires, steps, elements = inputs[read : read + 1], [outer.down[read]], [outer.in_elements[read]]
            row, column, local, other = outer.row[term], outer.column[term], term * 0, term * 0
        else:
            wires, elements = entry[1], list(source.in_elements)
            steps = [n * outer.down[read] * needs[read] // source.up for n in source.down]
            met = _meetings(outer.column[term], int(outer.strides[read]), needs[read], source, most)
            if met is None:
                return None
            chosen, turn, picked, period = met
            term, local, other = term[chosen], source.read[picked], picked + counted
            row, column = (
                outer.row[term] + turn * outer.rows,
                source.column[picked] + period * source.strides[local],
            )
            counted += len(source.row)
        repeats = periods // needs[read]
        most -= len(row) * repeats
        if most < 0:
            return None
        sizes.update({w: (n * repeats, size) for w, n, size in zip(wires, steps, elements, strict=True)})
        place = np.array([index.setdefault(wire, len(index)) for wire in wires])[local]
        turn = np.arange(repeats)[:, None]
        row, column = (
            row + turn * needs[read] * outer.rows,
            column + turn * np.multiply(steps, elements)[local],
        )
        pieces.append((row.ravel(), column.ravel(), *(np.tile(v, repeats) for v in (place, term, other))))
    row, column, place, term, other = map(np.concatenate, zip(*pieces, strict=True))
    down, in_elements = zip(*(sizes[wire] for wire in index), strict=True)
    terms = Terms(
        row, place, column, np.ones(len(row)), outer.up * periods, down, outer.out_elements, in_elements
    )
    order, starts = terms.like_terms()
    return _Recipe(terms.select(order[starts]), list(index), term[order], other[order], starts)


def _meetings(
    column: Array, stride: int, periods: int, inner: Terms, most: int
) -> tuple[Array, Array, Array, Array] | None:
    """Where outer terms, over `periods` periods, read rows of `inner`.

    Gives, for each product: the outer term and its period, and the inner term and its period.
    """
    order = np.argsort(inner.row, kind="stable")
    rows = inner.row[order]
    filled = np.unique(rows)
    if len(column) * min(periods, len(filled)) > MOST_TERMS:
        return None
    if len(filled) < periods:
        # After an interpolator most rows are empty: solve for the period that meets each filled one.
        common = math.gcd(stride, inner.rows)
        gap, missed = np.divmod((filled - column[:, None]) % inner.rows, common)
        term = np.nonzero(missed == 0)[0]
        turn = gap[missed == 0] * pow(stride // common, -1, periods) % periods
    else:
        term, turn = np.divmod(np.arange(len(column) * periods), periods)
    period, row = np.divmod(column[term] + turn * stride, inner.rows)
    starts = np.asarray(np.searchsorted(rows, row))
    lengths = np.searchsorted(rows, row, side="right") - starts
    if lengths.sum() > most:
        return None
    term, turn, period = (np.repeat(values, lengths) for values in (term, turn, period))
    return term, turn, order[ranges(starts, lengths)], period
