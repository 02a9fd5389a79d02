"""Find the loops in a sparse matrix: boxes of terms whose rows and columns step evenly."""

from __future__ import annotations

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
        steps = np.diff(np.c_[row[first], column[first]], axis=0, append=0)  # the last is of no account
        starts, lengths = _runs(steps[:-1], within_rows)
        # Runs of the same length and step give boxes of the same shape. A run of one has no step.
        shapes = np.c_[lengths, steps[starts] * (lengths > 1)[:, None]]
        order = np.lexsort(shapes.T)
        changes = np.flatnonzero(np.diff(shapes[order], axis=0).any(axis=1)) + 1
        for alike in np.split(order, changes):
            loop = Axis(*shapes[alike[0]].tolist())
            if loop.turns == 1:
                found.setdefault(axes, []).append(terms[starts[alike]])
            else:
                found.setdefault((loop, *axes), []).append(terms[starts[alike, None] + np.arange(loop.turns)])
    return {axes: np.concatenate(members) for axes, members in found.items()}


def _runs(steps: Array, within_rows: bool) -> tuple[Array, Array]:
    """Cut a sequence into runs with one step each, and return where those start and how long they are.

    `steps` has the rows and the columns from each member to the next.
    """
    count = len(steps) + 1
    member = np.arange(count)
    allowed = np.append(steps[:, 0] == 0 if within_rows else np.ones(len(steps), bool), False)
    repeated = np.zeros(count, bool)  # whether the step from a member is followed by the same again
    repeated[: max(count - 2, 0)] = (steps[1:] == steps[:-1]).all(axis=1)
    last_steps = np.flatnonzero(~repeated)
    lengths = np.where(allowed, last_steps[np.searchsorted(last_steps, member)] + 2 - member, 1)
    # Two members make a run of any step, so the second is better used to begin a real one.
    lengths[(lengths == 2) & np.roll(repeated & allowed, -1)] = 1
    starts, start = [], 0
    while start < count:
        starts.append(start)
        start += lengths.item(start)
    return np.array(starts), lengths[starts]
