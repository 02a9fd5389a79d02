"""The FIR left inverse of a polyphase matrix that has the least error, for every delay at once.

The last few frames of the channels are a linear map of the input samples. That map often falls apart:
in a DFT bank, input samples that are not a whole number of channels apart have orthogonal effects,
whatever the hop. Each group of coupled samples is then a small problem of its own.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from graphs._derive.polynomial import coupled, independent_rows

_MOST_VALUES = 1 << 25
_MOST_WORK = 8e9  # rows × columns × the lesser of them, over all the groups of one solve
_MOST_COMPARED = 4096  # filters longer than this are taken to couple all samples


class Filters(NamedTuple):
    """Frame m of the channels, v[m], adds taps[t] @ v[m] to y[m·phases + t]; then y[n] = x[n − delay]."""

    taps: Array
    delay: int


class _Piece(NamedTuple):
    """What one frame knows of a group: `mix` @ frame = `weights` @ the group's samples from `first` on."""

    frame: int
    first: int
    mix: Array
    weights: Array


class _Group(NamedTuple):
    """Coupled input samples, counted back from the newest."""

    samples: Array
    pieces: list[_Piece]

    @property
    def height(self) -> int:
        return sum(len(piece.mix) for piece in self.pieces)

    def system(self) -> Array:
        system, row = np.zeros((self.height, len(self.samples)), self.pieces[0].weights.dtype), 0
        for _, first, _, weights in self.pieces:
            system[row : row + len(weights), first : first + weights.shape[1]] = weights
            row += len(weights)
        return system


class Estimation:
    """The problem of estimating the input of E(z) from its output."""

    def __init__(self, matrices: Array) -> None:
        self.length, self.rows, self.phases = matrices.shape
        self._wide = np.hstack(list(matrices))
        count = self._wide.shape[1]
        labels = coupled(self._wide, count) if count <= _MOST_COMPARED else np.zeros(count, int)
        order = np.argsort(labels, kind="stable")
        self._links = np.stack([order[:-1], order[1:]])[:, labels[order[:-1]] == labels[order[1:]]]
        self._seen: dict[bytes, tuple[Array, Array]] = {}
        self._groups: dict[int, list[_Group]] = {}

    def groups(self, frames: int) -> list[_Group]:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        if frames not in self._groups:
            size = (self.length + frames - 1) * self.phases
            ends = (self._links[:, :, None] + self.phases * np.arange(frames)).reshape(2, -1)
            links = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
            labels = connected_components(links, directed=False)[1]
            members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
            groups = [_Group(samples, self._pieces(samples, frames)) for samples in members]
            self._groups = {frames: [group for group in groups if group.height]}
        return self._groups[frames]

    def _pieces(self, samples: Array, frames: int) -> list[_Piece]:
        starts = self.phases * np.arange(frames)
        firsts, ends = np.searchsorted(samples, [starts, starts + self._wide.shape[1]])
        pieces = []
        for frame in np.flatnonzero(ends > firsts).tolist():
            columns = samples[firsts[frame] : ends[frame]] - starts[frame]
            if (key := columns.tobytes()) not in self._seen:
                mix = independent_rows(self._wide[None, :, columns])
                self._seen[key] = mix, mix @ self._wide[:, columns]
            pieces.append(_Piece(frame, int(firsts[frame]), *self._seen[key]))
        return pieces

    def feasible(self, frames: int, patience: float = 1) -> bool:
        """Whether `LeastSquares` can be afforded with that many frames."""
        if frames * self.phases * max(self.rows, self.length) > _MOST_VALUES // 2:
            return False
        shapes = np.array([(group.height, len(group.samples)) for group in self.groups(frames)], float)
        work = (shapes.prod(axis=1) * shapes.min(axis=1)).sum() * (4 if np.iscomplexobj(self._wide) else 1)
        return bool(work <= _MOST_WORK * patience and shapes.prod(axis=1).sum() <= _MOST_VALUES)


def _pseudoinverse(system: Array, cutoff: float) -> Array:
    """By the normal equations if they are well conditioned, which is many times quicker than an SVD."""
    if len(system) <= system.shape[1]:
        gram = system @ system.conj().T
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(gram)
            if np.linalg.norm(gram, 1) * np.linalg.norm(inverse, 1) < 1e3:
                return np.asarray(system.conj().T @ inverse)
    return np.linalg.pinv(system, cutoff)


class LeastSquares:
    """The best synthesis of a given number of frames, for each delay up to `latest`.

    There is one estimator of x[m·phases − s] from frames m, m − 1, ... for each s. Delay d needs the
    `phases` of them that end at s = d; `errors` and `noise` are indexed by d − phases + 1.
    """

    def __init__(self, problem: Estimation, frames: int, latest: int | None, cutoff: float = 1e-13) -> None:
        self._problem, self._frames = problem, frames
        count = (problem.length + frames - 1) * problem.phases
        count = count if latest is None else max(min(count, latest + 1), 0)
        misses, noise = np.ones(count), np.zeros(count)
        self._solved: list[tuple[_Group, Array]] = []
        for group in problem.groups(frames):
            if len(wanted := group.samples[group.samples < count]):
                system = group.system()
                inverse = _pseudoinverse(system, cutoff)[: len(wanted)]
                miss = inverse @ system - np.eye(len(wanted), len(group.samples))
                misses[wanted], noise[wanted] = (abs(miss) ** 2).sum(axis=1), (abs(inverse) ** 2).sum(axis=1)
                self._solved.append((group, inverse))
        self.errors, self.noise = np.sqrt(self._mean(misses)), self._mean(noise)

    def _mean(self, values: Array) -> Array:
        phases = self._problem.phases
        return np.convolve(values, np.ones(phases) / phases, "valid") if len(values) >= phases else values[:0]

    def filters(self, delay: int) -> Filters:
        phases, rows = self._problem.phases, self._problem.rows
        taps = np.zeros((self._frames, phases, rows), self._solved[0][1].dtype)
        for group, inverse in self._solved:
            chosen = np.flatnonzero((group.samples > delay - phases) & (group.samples <= delay))
            used = 0
            for frame, _, mix, _ in group.pieces if len(chosen) else ():
                taps[frame, delay - group.samples[chosen]] = inverse[chosen, used : used + len(mix)] @ mix
                used += len(mix)
        return Filters(taps.reshape(-1, rows), delay)
