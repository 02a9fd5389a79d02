"""Solve a loop at many values of z by removing its unknowns one by one, as one reduces a flow graph.

That follows the loop's own structure. A cascade of sections stays a product of small factors, so it
keeps the accuracy that a state matrix or an expanded polynomial would lose.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.arithmetic import Doubles, SparseMatrix
from flow._analysis.model.interruptible import eigen_products, interruptibly
from flow._analysis.model.lifted import System, selector

_BLOCK = 16  # rows of a triangular matrix that are substituted one by one between matrix products


class _Round(NamedTuple):
    """The removal of some unknowns that do not touch. The first arrays index the entries before it."""

    pivots: Array
    kept: Array
    lower: Array  # in a removed unknown's column
    upper: Array  # in its row
    left: Array  # with `right`, the pairs of `lower` and `upper` whose products fill in
    right: Array
    below: Array  # which of the pivots each of `lower` lies below
    unknowns: Array
    sources: Array  # the unknown that each of `upper` multiplies
    targets: Array  # the unknowns whose rows `lower` lies in
    merge: SparseMatrix  # from kept entries and fill to the entries after
    forward: SparseMatrix  # sums of `lower`, by target
    backward: SparseMatrix  # sums of `upper`, by pivot


class Elimination:
    """The plan for factoring I − M(z): sparse rounds, and then a dense core if one is left.

    `effort` counts the products for one z, and `rows` the numbers held meanwhile.
    """

    def __init__(self, system: System) -> None:
        size, every = system.size, np.arange(system.size)
        keys, entry = np.unique(
            np.append(system.row * size + system.column, every * (size + 1)), return_inverse=True
        )
        self.lags, layer = np.unique(np.append(system.lag, 0 * every), return_inverse=True)
        weights = np.append(-system.weight, np.ones(size))
        self.taps = SparseMatrix(weights, entry, layer, (len(keys), len(self.lags)))
        self.rounds: list[_Round] = []
        self.effort, self.rows = self.taps.size + 4 * len(self.lags), len(keys) + len(self.lags) + size
        row, column = np.divmod(keys, size)
        while len(row) and (chosen := _cheapest(row, column, size)).any():
            step, row, column = _remove(chosen, row, column)
            self.rounds.append(step)
            self.effort += step.merge.size + 2 * (len(step.lower) + len(step.upper))
            self.rows += len(step.lower) + len(step.upper) + len(step.left) // len(self.rounds)
        self.core = np.unique(row)
        self.places = np.searchsorted(self.core, row), np.searchsorted(self.core, column)
        self.effort += len(self.core) ** 3 // 8
        self.rows += len(self.core) ** 2


class _Entries(NamedTuple):
    """The values of the entries that one round removes, with a column for each z."""

    pivots: Array
    lower: Array
    upper: Array


class Factors:
    """I − M(z), factored at each of F values of z. `powers` is z^−lag for the plan's lags, (lags, F)."""

    def __init__(self, plan: Elimination, numbers: Doubles, powers: Array) -> None:
        self._plan, self._numbers, self._parts = plan, numbers, []
        entries = numbers.shaken(numbers.times(plan.taps, powers))
        for step in plan.rounds:
            pivots, upper = numbers.divisors(entries[step.pivots]), entries[step.upper]
            lower = entries[step.lower] / pivots[step.below]
            fill = lower[step.left] * upper[step.right]
            entries = numbers.times(step.merge, np.concatenate([entries[step.kept], fill]))
            self._parts.append(_Entries(pivots, lower, upper))
        self._core = numbers.zeros(powers.shape[1], len(plan.core), len(plan.core))
        self._core[:, plan.places[0], plan.places[1]] = entries.T

    def log_determinant(self) -> Array:
        """log det at each z. Its imaginary part is known only up to whole turns."""
        pivots = [self._numbers.zeros(1, len(self._core)) + 1, *(part.pivots for part in self._parts)]
        return self._numbers.log_product(np.concatenate(pivots), self._core)

    def solve(self, inputs: Array) -> Array:
        """The unknowns (size, F) when `inputs` are added to them."""
        plan, numbers, values = self._plan, self._numbers, inputs.copy()
        steps = list(zip(plan.rounds, self._parts, strict=True))
        for step, (_, lower, _) in steps:
            values[step.targets] -= numbers.times(step.forward, lower * values[step.unknowns[step.below]])
        if len(plan.core):
            values[plan.core] = numbers.solve(self._core, values[plan.core])
        for step, (pivots, _, upper) in reversed(steps):
            known = numbers.times(step.backward, upper * values[step.sources])
            values[step.unknowns] = (values[step.unknowns] - known) / pivots
        return values


class Triangle:
    """A dense loop with short lags, as a state-space model whose matrix has been made triangular once."""

    def __init__(self, system: System, numbers: Doubles) -> None:
        from scipy import linalg

        every, weight = selector(np.arange(system.size), system.size), numbers.shaken(system.weight).real
        a, b, c, self.direct = dataclasses.replace(system, weight=weight).realize(every, every)
        balanced, (scale, _) = linalg.matrix_balance(a.toarray(), permute=False, separate=True)
        self.matrix, q = linalg.rsf2csf(*interruptibly(eigen_products(balanced), linalg.schur, balanced))
        self.into, self.out_of = (q.conj().T / scale) @ b, c @ (scale[:, None] * q)


class Shifted:
    """A `Triangle` at some values of z. It answers the same questions as `Factors`."""

    def __init__(self, model: Triangle, z: Array) -> None:
        self._model, self._pivots = model, z - np.diagonal(model.matrix)[:, None]

    def log_determinant(self) -> Array:
        return np.asarray(np.log(np.abs(self._pivots)).sum(axis=0))

    def solve(self, inputs: Array) -> Array:
        model = self._model
        t, state = model.matrix, model.into @ inputs
        for stop in range(len(t), 0, -_BLOCK):
            start = max(stop - _BLOCK, 0)
            state[start:stop] += t[start:stop, stop:] @ state[stop:]
            for k in range(stop - 1, start - 1, -1):
                state[k] = (state[k] + t[k, k + 1 : stop] @ state[k + 1 : stop]) / self._pivots[k]
        return np.asarray(model.out_of @ state + model.direct @ inputs)


def _cheapest(row: Array, column: Array, size: int) -> Array:
    """A mask of unknowns that do not touch and cause little fill; none if what is left is dense."""
    apart, left = row != column, row[row == column]
    row, column = row[apart], column[apart]
    fill = np.bincount(row, minlength=size) * np.bincount(column, minlength=size)
    least, chosen = fill[left].min(), np.zeros(size, bool)
    if least > max(4, len(left) ** 2 // 16):
        return chosen
    waiting = np.zeros(size, bool)
    waiting[left] = fill[left] <= 2 * least + 2
    # Of two neighbours the cheaper goes first. Random tie-breaks take a chain apart in few rounds.
    rank = fill + np.random.default_rng(len(left)).random(size)
    while waiting.any():
        winners, clash = waiting.copy(), waiting[row] & waiting[column]
        row, column = row[clash], column[clash]
        winners[np.where(rank[row] > rank[column], row, column)] = False
        chosen |= winners
        waiting &= ~winners
        waiting[row[winners[column]]] = waiting[column[winners[row]]] = False
    return chosen


def _remove(chosen: Array, row: Array, column: Array) -> tuple[_Round, Array, Array]:
    """One round, and the rows and columns of the entries after it. Entries are sorted by row."""
    # Each entry is of one of four kinds, by whether its row and its column are being removed.
    kind = 2 * chosen[row] + chosen[column]
    kept, lower, upper, pivots = (np.flatnonzero(kind == k) for k in range(4))
    unknowns, size = row[pivots], len(chosen)
    below, beside = np.searchsorted(unknowns, column[lower]), np.searchsorted(unknowns, row[upper])
    targets, target = np.unique(row[lower], return_inverse=True)
    forward, backward = _sums(target, len(targets)), _sums(beside, len(unknowns))
    pairs = backward.matrix[below].tocoo()
    left, right = pairs.row, pairs.col
    keys = np.append(row[kept] * size + column[kept], row[lower[left]] * size + column[upper[right]])
    after, entry = np.unique(keys, return_inverse=True)
    merge = _sums(entry, len(after), np.repeat([1.0, -1.0], [len(kept), len(left)]))
    step = _Round(
        pivots=pivots,
        kept=kept,
        lower=lower,
        upper=upper,
        left=left,
        right=right,
        below=below,
        unknowns=unknowns,
        sources=column[upper],
        targets=targets,
        merge=merge,
        forward=forward,
        backward=backward,
    )
    return step, after // size, after % size


def _sums(groups: Array, count: int, signs: Array | float = 1.0) -> SparseMatrix:
    """The matrix that adds up rows by group."""
    return SparseMatrix(signs * np.ones(len(groups)), groups, np.arange(len(groups)), (count, len(groups)))
