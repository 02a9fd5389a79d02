"""The lattice of an orthogonal two-channel bank (Vaidyanathan and Hoang, 1988)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks import Block, Chain, CommutatorIn, CommutatorOut, Delay, Gain, Matrix
from blocks.model import Array
from flow import Signal
from graphs._common import label
from graphs._factored.matrix import determinant, negligible, rounded


class Lattice(NamedTuple):
    """E(z) = diag(gains)·Q_K Λ ... Λ Q_0, for the unitary `rotations` Q and Λ = diag(1, z⁻¹)."""

    rotations: list[Array]
    gains: Array

    @property
    def lag(self) -> int:
        return len(self.rotations) - 1

    def described(self) -> list[str]:
        """Return the coefficients in words."""
        lines = [
            f"{label('Q', k, '')} is {q.tolist()}"
            if np.iscomplexobj(q)
            else f"{label('Q', k, '')} rotates by {float(np.arctan2(q[0, 1], q[0, 0]))} radians"
            for k, q in enumerate(self.rotations)
        ]
        return [*lines, f"the channels are scaled by {self.gains.tolist()}"]

    def analyze(self, x: Signal) -> Signal:
        """Wire the analysis, and return its two channels."""
        blocks: list[Block] = [CommutatorIn(2)]
        for k, q in enumerate(self.rotations):
            blocks += [Delay((0, 1), name="Λ(z)")] if k else []
            blocks.append(Matrix(q, name=label("Q", k, "")))
        channels: Signal = x >> Chain([*blocks, *_scaling(self.gains)])
        return channels

    def synthesize(self, channels: Signal) -> Signal:
        """Wire the stages backwards, which gives the input 2·lag + 1 samples late."""
        blocks = _scaling(1 / self.gains)
        for k, q in reversed(list(enumerate(self.rotations))):
            blocks.append(Matrix(q.conj().T, name=label("Q", k, "ᴴ" if np.iscomplexobj(q) else "ᵀ")))
            blocks += [Delay((1, 0), name="z⁻¹Λ(z⁻¹)")] if k else []
        y: Signal = channels >> Chain([*blocks, CommutatorOut(2)])
        return y


def _scaling(gains: Array) -> list[Block]:
    return [] if (gains == 1).all() else [Gain(gains)]


def lattice(matrices: Array, lag: int) -> Lattice:
    """Factor E(z), in long numbers, whose rows are orthogonal and whose determinant is c·z^−lag."""
    context = matrices.flat[0].context
    gains = np.array([context.norm(matrices[:, line].ravel().tolist()) for line in (0, 1)])
    gains[1] *= context.sign(determinant(matrices)[lag])  # which leaves rotations, and no reflection
    rest, rotations = matrices / gains[:, None], []
    for _ in range(lag):
        # The first coefficient is singular, so a rotation can empty its second row, which is then a delay.
        a, b = max(rest[0].T, key=lambda column: context.norm(column.tolist()))
        size = context.norm([a, b])
        if size < negligible(rest):
            a = size = context.one
        size *= context.sign(a) or 1
        a, b = a / size, b / size
        rotation = np.array([[a, -b.conjugate()], [b, a.conjugate()]])
        rest = np.array([[a.conjugate(), b.conjugate()], [-b, a]]) @ rest
        rest[:, 1] = np.concatenate([rest[1:, 1], 0 * rest[:1, 1]])
        rotations.append(rounded(rotation))
    left, _, right = np.linalg.svd(rounded(rest[0]))  # the nearest unitary matrix
    scales = rounded(gains)
    scales = np.where(abs(scales - scales.round()) < 1e-14 * abs(scales), scales.round(), scales)
    return Lattice([left @ right, *rotations[::-1]], scales)
