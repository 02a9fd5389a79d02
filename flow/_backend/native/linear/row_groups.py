"""Which rows of a linear map to compute together, so that each sample loaded serves several."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array, Terms, ranges
from flow._backend.native.linear.periodic import FORMS, Form


class Groups(NamedTuple):
    """Groups of one form. A group's terms are every sample that any of its rows reads, in order."""

    members: Array  # (groups, size) rows
    bounds: Array  # (groups, 2): its stretch of terms, or if banded, of runs
    runs: Array  # where each run of terms starts; they cycle through `Form.runs`
    terms: Array  # a term of the map that reads the same sample
    weights: Array  # (terms, size)
    fits: Array  # whether each group can be cut into such runs


def row_groups(terms: Terms, starts: Array) -> dict[Form, Groups]:
    """Group the rows of a merged map, whose terms `starts` indexes by row.

    Rows that read just the same samples go in fours and twos. Of the rest, so do successive outputs
    that overlap well, as those of a filter do.
    """
    order = np.lexsort((terms.column, terms.read))
    sample = np.zeros(len(order), np.int64)
    sample[order[1:]] = np.cumsum((np.diff(terms.read[order]) | np.diff(terms.column[order])) != 0)
    alike: dict[bytes, list[int]] = {}
    raw, edges = sample.tobytes(), (starts * sample.itemsize).tolist()
    for row in range(terms.rows):
        alike.setdefault(raw[edges[row] : edges[row + 1]], []).append(row)
    chosen: dict[Form, list[int]] = {form: [] for form in FORMS if not form.banded}
    for rows in alike.values():
        for form, members in chosen.items():
            whole = len(rows) // form.size * form.size
            members += rows[:whole]
            rows = rows[whole:]
    step, single = terms.out_elements[0], Form(1, False)
    # Rows of at least four terms that are in no group yet may form bands.
    alone = {row for row in chosen[single] if edges[row + 1] - edges[row] >= 4 * sample.itemsize}
    for form in (form for form in FORMS if form.banded):
        bands = [
            range(row, row + step * form.size, step) for row in sorted(alone) if row // step % form.size == 0
        ]
        if candidates := [band for band in bands if alone.issuperset(band)]:
            trial = _joined(form, np.array(candidates), starts, sample, terms.weight)
            loads, runs = np.diff(trial.runs[trial.bounds]).ravel(), np.diff(trial.bounds).ravel()
            products = np.diff(starts)[trial.members].sum(axis=1)
            # A band pays if most of its rows use each load, and its runs are not too short.
            good = trial.fits & (4 * products >= (2 * form.size + 2) * loads) & (products - loads >= 2 * runs)
            chosen[form] = trial.members[good].ravel().tolist()
            alone.difference_update(chosen[form])
            chosen[single] = sorted(set(chosen[single]).difference(chosen[form]))
    return {
        form: _joined(form, np.reshape(rows, (-1, form.size)), starts, sample, terms.weight)
        for form, rows in chosen.items()
        if rows
    }


def _joined(form: Form, members: Array, starts: Array, sample: Array, weight: Array) -> Groups:
    """Merge the terms of each group of `members`. `sample` numbers the sample that each term reads."""
    lengths = np.diff(starts)[members.ravel()]
    picked = ranges(starts[members.ravel()], lengths)
    group, place = np.divmod(np.repeat(np.arange(members.size), lengths), form.size)
    key = group * (len(sample) + 1) + sample[picked]
    _, firsts, which = np.unique(key, return_index=True, return_inverse=True)
    weights = np.zeros((len(firsts), form.size), weight.dtype)
    weights[which, place] = weight[picked]
    group, runs, fits = group[firsts], np.zeros(0, np.int64), np.ones(len(members), bool)
    ends = np.searchsorted(group, np.arange(len(members) + 1))
    if form.banded:
        kinds, cycle = np.full(1 << form.size, -1), len(form.runs)
        kinds[[sum(1 << row for row in rows) for rows in form.runs]] = range(cycle)
        kind = kinds[(weights != 0) @ (1 << np.arange(form.size))]
        fits[group[kind < 0]] = False
        kind = np.maximum(kind, 0)
        cycles = np.cumsum(np.concatenate([[0, 1], (np.diff(group) != 0) | (np.diff(kind) < 0)]))
        runs = np.searchsorted(cycle * (cycles[1:] - 1) + kind, np.arange(cycle * cycles[-1] + 1))
        ends = cycle * cycles[ends]
    return Groups(members, np.column_stack([ends[:-1], ends[1:]]), runs, picked[firsts], weights, fits)
