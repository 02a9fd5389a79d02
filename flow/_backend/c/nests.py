"""Find the loops in a sparse matrix: boxes of terms whose rows and columns step evenly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array

_MOST_FAMILIES = 64  # shapes of box; a matrix with more is too irregular to be worth merging further


class Axis(NamedTuple):
    """A loop of `turns`, each of which moves on so many rows and columns."""

    turns: int
    rows: int
    columns: int


class Box(NamedTuple):
    """Nested loops, outermost first. `terms` has the number of the term at each place."""

    row: int
    column: int
    axes: tuple[Axis, ...]
    terms: Array


_Families = dict[tuple[Axis, ...], Array]
"""For each shape, the `terms` of its boxes along a first axis."""


def singly(row: Array, column: Array) -> list[Box]:
    """A box with no loops for each term."""
    return [
        Box(r, c, (), np.array(k)) for k, (r, c) in enumerate(zip(row.tolist(), column.tolist(), strict=True))
    ]


def boxes(row: Array, column: Array, most: int) -> list[Box] | None:
    """At most so many boxes that hold every term once, if there are such. Terms come in order of rows."""
    each = np.arange(len(row))
    # A filter runs along each row. A fold has columns that run in opposite directions down the rows.
    # Both are tried as the innermost loop.
    rank = each - np.searchsorted(row, row)  # of each term within its row
    starts = [_merged({(): each}, row, column, within_rows=True)]
    if 0 < rank.max() < most:
        starts.append(_joined({(): np.lexsort((row, rank))}, row, column, within_rows=False, sort=False))
    found = min((_merged(start, row, column, within_rows=False) for start in starts), key=_count)
    if _count(found) > most:
        return None
    listed = [
        Box(int(row[terms.flat[0]]), int(column[terms.flat[0]]), axes, terms)
        for axes, family in found.items()
        for terms in map(np.asarray, family)
    ]
    return sorted(listed, key=lambda box: (box.row, box.column))


def _count(families: _Families) -> int:
    return sum(map(len, families.values()))


def _merged(families: _Families, row: Array, column: Array, within_rows: bool) -> _Families:
    """Join boxes until no more can be."""
    while len(families) <= _MOST_FAMILIES:
        joined = _joined(families, row, column, within_rows)
        if _count(joined) == _count(families):
            break
        families = joined
    return families


def _joined(
    families: _Families, row: Array, column: Array, within_rows: bool, sort: bool = True
) -> _Families:
    """Make one box of each run of like boxes that are evenly spaced."""
    found: dict[tuple[Axis, ...], list[Array]] = {}
    for axes, terms in families.items():
        first = terms.reshape(len(terms), -1)[:, 0]
        if sort:
            order = np.lexsort((column[first], row[first]))
            terms, first = terms[order], first[order]
        steps = list(zip(np.diff(row[first]).tolist(), np.diff(column[first]).tolist(), strict=True))
        for start, stop in _runs(steps, within_rows):
            if stop - start == 1:
                found.setdefault(axes, []).append(terms[start])
            else:
                found.setdefault((Axis(stop - start, *steps[start]), *axes), []).append(terms[start:stop])
    return {axes: np.array(members) for axes, members in found.items()}


def _runs(steps: Sequence[tuple[int, int]], within_rows: bool) -> list[tuple[int, int]]:
    """Cut a sequence, given by the `steps` between its members, into runs with one step each."""

    def allowed(step: tuple[int, int]) -> bool:
        rows, _ = step
        return not (within_rows and rows)

    runs, start = [], 0
    while start <= len(steps):
        last = start
        if start < len(steps) and allowed(steps[start]):
            while last < len(steps) and steps[last] == steps[start]:
                last += 1
            after = steps[last : last + 2]
            run_follows = len(after) == 2 and after[0] == after[1] and allowed(after[0])
            if last == start + 1 and run_follows:
                last -= (
                    1  # two members make a run of any step, so the second is better used to begin a real one
                )
        runs.append((start, last + 1))
        start = last + 1
    return runs
