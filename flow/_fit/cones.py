"""A dense solver for the convex problem that each step of a fit poses.

It minimizes ½xᵀPx + cᵀx while every vector s = A·x + b lies in the cone s[0] ≥ ‖s[1:]‖. The method is
the primal-dual interior-point one, with Nesterov-Todd scaling and Mehrotra's corrector.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array

_MOST_STEPS = 50


class Cones(NamedTuple):
    """K cones of one size q: `a` is (q, K, unknowns) and `b` is (q, K). With q = 1 they are inequalities."""

    a: Array
    b: Array


class _Algebra:
    """Operations on vectors that hold all the cones end to end, each with its head first."""

    def __init__(self, groups: Sequence[Cones]) -> None:
        owners, first = [], 0
        for group in groups:
            size, count = group.b.shape
            owners.append(first + np.tile(np.arange(count), size))
            first += count
        self.owner = np.concatenate(owners)  # the cone of each entry
        self.heads = np.unique(self.owner, return_index=True)[1]
        self.unit = np.zeros(len(self.owner))
        self.unit[self.heads] = 1
        self.signs = 2 * self.unit - 1

    def dot(self, u: Array, v: Array) -> Array:
        """The inner product within each cone."""
        return np.bincount(self.owner, u * v)

    def size(self, u: Array) -> Array:
        """√(u[0]² − ‖u[1:]‖²) of each cone."""
        head, tail = u[self.heads], np.sqrt(self.dot(u, u * (1 - self.unit)))
        return np.asarray(np.sqrt((head - tail) * (head + tail)))

    def product(self, u: Array, v: Array) -> Array:
        """The Jordan product within each cone."""
        result = u[self.heads][self.owner] * v + v[self.heads][self.owner] * u
        result[self.heads] = self.dot(u, v)
        return np.asarray(result)

    def quotient(self, w: Array, u: Array) -> Array:
        """The v whose `product` with u is w."""
        head = self.dot(self.signs * u, w) / self.size(u) ** 2
        result = (w - head[self.owner] * u) / u[self.heads][self.owner]
        result[self.heads] = head
        return np.asarray(result)

    def reach(self, u: Array, step: Array) -> float:
        """The largest multiple of `step` that u can take and stay in the cones."""
        size = self.size(u)[self.owner]
        u, step = u / size, step / size
        head = self.dot(self.signs * u, step)
        tail = (step - ((head + step[self.heads]) / (u[self.heads] + 1))[self.owner] * u) * (1 - self.unit)
        return 1 / max(float((np.sqrt(self.dot(tail, tail)) - head).max()), 1e-30)


@np.errstate(all="ignore")  # rounding ends the search, and the last good point stands
def solve(p: Array, c: Array, groups: Sequence[Cones], gap: float) -> tuple[Array, list[Array]]:
    """x to within `gap` of the least cost, and for each group the multipliers of its heads."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    cones = _Algebra(groups)
    a = np.concatenate([group.a.reshape(-1, len(c)) for group in groups])
    b = np.concatenate([group.b.ravel() for group in groups])
    spans = np.cumsum([0, *(group.b.size for group in groups)])
    counts = np.concatenate([np.full(group.b.size, group.b.shape[1]) for group in groups])
    x, scaled = np.zeros(len(c)), np.empty_like(a)
    s = b * (1 - cones.unit)
    s[cones.heads] = np.maximum(b[cones.heads], np.sqrt(cones.dot(s, s))) + 1
    z = cones.unit * max(1.0, np.abs(c).max()) / counts
    for _ in range(_MOST_STEPS):
        primal, dual = a @ x + b - s, p @ x + c - z @ a
        if s @ z < gap and np.abs(primal).max() < gap and np.abs(dual).max() < 10 * gap * np.abs(c).max():
            break
        # The scaling W has W·z = W⁻¹·s = point, and W⁻¹ = (2·v·vᵀ − diag(signs))/β.
        s_size, z_size = cones.size(s)[cones.owner], cones.size(z)[cones.owner]
        w = cones.signs * s / s_size + z / z_size
        w /= cones.size(w)[cones.owner]
        v, beta = (w + cones.unit) / np.sqrt(2 * w[cones.heads] + 2)[cones.owner], np.sqrt(s_size / z_size)

        def unscale(u: Array, v: Array = v, beta: Array = beta) -> Array:
            return np.asarray((2 * v * cones.dot(v, u)[cones.owner] - cones.signs * u) / beta)

        np.multiply(a, (-cones.signs / beta)[:, None], out=scaled)
        for group, span in zip(groups, map(slice, spans[:-1], spans[1:]), strict=True):
            along = np.einsum("qk,qkn->kn", v[span].reshape(group.b.shape), group.a)
            scaled[span] += ((2 * v / beta)[span].reshape(*group.b.shape, 1) * along).reshape(-1, len(c))
        point, missing, normal = unscale(s), unscale(primal), p + scaled.T @ scaled
        try:
            factors = cho_factor(normal + np.diag(1e-14 * np.diag(normal)))
        except (LinAlgError, ValueError):
            break
        total = -point
        for corrected in False, True:
            dx = cho_solve(factors, (total - missing) @ scaled - dual, check_finite=False)
            ds = scaled @ dx + missing
            dz = total - ds
            length = min(1.0, 0.99 * cones.reach(point, ds), 0.99 * cones.reach(point, dz))
            if not corrected:
                center = (1 - length) ** 3 * (s @ z) / len(cones.heads)
                total = cones.quotient(center * cones.unit - cones.product(ds, dz), point) - point
        if not (np.isfinite(dx).all() and length > 1e-8):
            break
        x, s, z = x + length * dx, s + length * (a @ dx + primal), z + length * unscale(dz)
    return x, [z[start : start + group.b.shape[1]] for start, group in zip(spans, groups, strict=False)]
