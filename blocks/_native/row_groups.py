"""Which rows of a linear map to compute together, so that each sample loaded serves several."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks._checks import Array
from blocks._native.linear import BLOCKS
from blocks._terms import Terms, ranges

_PLACE_IN_RUN = np.array([0, 0, 2, 1])  # by which rows of a pair use a sample: first, both, second


class Groups(NamedTuple):
    """Groups of one size. A group's terms are every sample that any of its rows reads, in order."""

    members: Array  # (groups, size) rows
    bounds: Array  # (groups, 2): its stretch of terms, or for pairs, of runs
    runs: Array  # where each run of terms starts; they come in threes
    terms: Array  # a term of the map that reads the same sample
    weights: Array  # (terms, size)


def row_groups(terms: Terms, starts: Array) -> dict[int, Groups]:
    """Group the rows of a merged map, whose terms `starts` indexes by row.

    Rows that read just the same samples go in fours and twos. Of the rest, successive outputs are
    paired where they overlap well, as those of a filter do.
    """
    order = np.lexsort((terms.column, terms.read))
    sample = np.zeros(len(order), np.int64)
    sample[order[1:]] = np.cumsum((np.diff(terms.read[order]) | np.diff(terms.column[order])) != 0)
    alike: dict[bytes, list[int]] = {}
    raw, edges = sample.tobytes(), (starts * sample.itemsize).tolist()
    for row in range(terms.rows):
        alike.setdefault(raw[edges[row] : edges[row + 1]], []).append(row)
    chosen: dict[int, list[int]] = {size: [] for size in BLOCKS}
    for rows in alike.values():
        for size, members in chosen.items():
            whole = len(rows) // size * size
            members += rows[:whole]
            rows = rows[whole:]
    step, alone = terms.out_elements[0], set(chosen[1])
    pairs = np.array([(row, row + step) for row in chosen[1] if row // step % 2 == 0 and row + step in alone])
    if len(pairs):
        trial = _joined(pairs, starts, sample, terms.weight)
        lengths, run_counts = np.diff(trial.runs[trial.bounds]).ravel(), np.diff(trial.bounds).ravel()
        saved = np.diff(starts)[pairs].sum(axis=1) - lengths
        paired = pairs[(2 * saved >= lengths) & (saved >= 2 * run_counts)].ravel().tolist()
        chosen[2], chosen[1] = chosen[2] + paired, sorted(alone.difference(paired))
    return {
        size: _joined(np.reshape(rows, (-1, size)), starts, sample, terms.weight)
        for size, rows in chosen.items()
        if rows
    }


def _joined(members: Array, starts: Array, sample: Array, weight: Array) -> Groups:
    count, size = members.shape
    lengths = np.diff(starts)[members.ravel()]
    picked = ranges(starts[members.ravel()], lengths)
    group, place = np.divmod(np.repeat(np.arange(members.size), lengths), size)
    _, firsts, which = np.unique(
        group * (len(sample) + 1) + sample[picked], return_index=True, return_inverse=True
    )
    weights = np.zeros((len(firsts), size))
    weights[which, place] = weight[picked]
    group, runs = group[firsts], np.zeros(0, np.int64)
    ends = np.searchsorted(group, np.arange(count + 1))
    if size == 2:
        kind = _PLACE_IN_RUN[(weights != 0) @ np.array([1, 2])]
        new = np.ones(len(group), bool)
        new[1:] = (np.diff(group) != 0) | (np.diff(kind) < 0)
        triples = np.concatenate([[0], np.cumsum(new)])
        runs = np.searchsorted(3 * (triples[1:] - 1) + kind, np.arange(3 * triples[-1] + 1))
        ends = 3 * triples[ends]
    return Groups(members, np.column_stack([ends[:-1], ends[1:]]), runs, picked[firsts], weights)
