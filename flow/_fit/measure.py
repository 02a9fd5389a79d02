"""What the kinds of goal share: how to find a goal's error for one graph, and a linear model of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.interruptible import interruptibly
from flow._analysis.model.view import View
from flow._analysis.poles.stability import ON_CIRCLE
from flow._errors import GraphError
from flow._fit.family import Family, Member, Slopes
from flow._fit.goal import Goal
from flow._fit.loops import Poles
from flow._fit.transfer import Transfer

_RING = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)  # the points round a cancelled pole
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)  # the quadrature rule within each step
_MOST_SLOPES = 5e7  # complex numbers in one Jacobian
_QUICK_QR = 1 << 29  # products


class Sample(NamedTuple):
    """A goal's `error`, and the `gains` (F, O, I) at the frequencies `f` that a step should look at.

    An rms error has `weights` for the frequencies, which add up to 1.
    """

    error: float
    f: Array
    gains: Array
    weights: Array | None = None


class Model(NamedTuple):
    """The error after a step d is the largest norm, along axis 0, of `residuals` + `slopes` @ d."""

    residuals: Array  # (parts, K)
    slopes: Array  # (parts, K, parameters)
    sensitivity: Array  # the rms change in the gains for a unit of each parameter


class Measure:
    """One goal on one wire. `density` multiplies the number of frequencies tried."""

    transfer: Transfer

    def __init__(self, goal: Goal, view: View, fixed: list[Poles]) -> None:
        self.goal, self.view, self.density = goal, view, 1
        (self.target,) = view.targets.values()
        self.length = view.window[1] - view.window[0] + 1
        self._names = {node.name for node in view.net.nodes}
        self._fixed = fixed

    def sample(self, member: Member, poles: list[Poles]) -> Sample:
        """The error of one graph."""
        raise NotImplementedError

    def model(self, member: Member, slopes: Slopes, sample: Sample) -> Model:
        """How the error of that graph changes with the parameters."""
        raise NotImplementedError

    def _ports(self, f: Array) -> tuple[Array, Array]:
        """What to feed in and what to look at; see `Ports`."""
        raise NotImplementedError

    def _poles(self, poles: list[Poles], low: float, high: float) -> Array:
        """Those of the poles that lie before this wire, as complex frequencies in and next to a band."""
        own = [x.frequencies(self.view, low, high) for x in poles if x.modes.blocks[0] in self._names]
        return np.unique(np.concatenate([np.zeros(0, complex), *own]))

    def _undamped(self, low: float, high: float) -> Array:
        """The frequencies of the poles on the circle, in and next to a band."""
        poles = self._poles(self._fixed, low, high)
        return np.unique(poles[poles.imag < ON_CIRCLE].real.round(12))

    def _resonances(self, poles: list[Poles], low: float, high: float, step: float) -> Array:
        """Frequencies across each resonance in a band that even steps would not resolve."""
        found = self._poles(poles, low, high)
        found = found[(found.imag >= ON_CIRCLE) & (found.imag < 3 * step)]
        reach = math.ceil(3 * self.density * math.asinh(4 * step / found.imag.min(initial=step)))
        offsets = found.imag[:, None] * np.sinh(np.arange(-reach, reach + 1) / (3 * self.density))
        f = (found.real[:, None] + offsets)[np.abs(offsets) < 4 * step]
        return np.asarray(f[(f > low) & (f < high)])

    def _quadrature(self, poles: list[Poles], low: float, high: float) -> tuple[Array, Array]:
        """Frequencies and weights that give the mean of a squared gain over a band."""
        count = self.density * (8 + math.ceil(self.length * (high - low)))
        sharp = np.sort(self._resonances(poles, low, high, (high - low) / count))
        edges = np.union1d(np.linspace(low, high, count + 1), sharp[::3])
        half = np.diff(edges)[:, None] / 2
        return np.ravel(edges[:-1, None] + half * (1 + _NODES)), np.ravel(half * _NODE_WEIGHTS) / (high - low)

    def _evaluate(self, member: Member, f: Array, slopes: Slopes | None = None) -> Array:
        """The gains, or with `slopes` their derivatives along a further first axis.

        Next to a pole on the circle that a zero cancels, as in a CIC filter, it takes the mean over a
        ring of complex frequencies. That is the value at the center, and loses no digits.
        """
        near, points = np.zeros(len(f), bool), f
        undamped = self._undamped(f.min(), f.max()) if self._fixed else np.zeros(0)
        if len(undamped):
            radius = 1 / (4 * np.pi * (self.view.window[1] + self.view.period))
            above = np.searchsorted(undamped, f).clip(1, len(undamped) - 1)
            near = np.minimum(abs(f - undamped[above]), abs(f - undamped[above - 1])) < radius / 2
            points = np.append(f, f[near, None] + radius * _RING)
            points[: len(f)][near] += radius * _RING[0]
        if slopes is None:
            values = self.transfer.gains(member.weights, points, self._ports)
        else:
            values = self.transfer.derivatives(member.weights, slopes, points, self._ports)
        if near.any():
            ring = values[..., len(f) :, :, :]
            values = values[..., : len(f), :, :]
            ring = ring.reshape(*ring.shape[:-3], -1, len(_RING), *ring.shape[-2:])
            values[..., near, :, :] = ring.mean(axis=-3)
        return values

    def _afford(self, gains: float, family: Family) -> None:
        """Refuse a goal whose Jacobian would be too large to hold."""
        if gains * len(family.first.x) > _MOST_SLOPES:
            raise GraphError(
                f"the {self.goal.name} needs about {gains:,.0f} gains for each of {len(family.first.x):,} "
                "parameters, which is too many; pick one lane, narrow the band, or use fewer parameters"
            )


def energy_model(residuals: Array, change: Array, sensitivity: Array) -> Model:
    """The model of ‖residuals + d @ change‖, cut down to one row for each parameter and one more."""
    from scipy.linalg import qr

    r = np.ascontiguousarray(residuals).ravel().view(float)
    rows = np.ascontiguousarray(change).reshape(len(change), -1).view(float)
    if rows.size * len(rows) < _QUICK_QR:
        triangle = qr(np.vstack([rows, r]).T, mode="raw", check_finite=False, overwrite_a=True)[1]
        return Model(triangle[:, -1:], triangle[:, None, :-1], sensitivity)
    # The Gram matrix is several times quicker, and loses only directions that the damping holds anyway.
    values, vectors = interruptibly(4 * len(rows) ** 3, np.linalg.eigh, rows @ rows.T)
    kept = values > 1e-14 * values[-1]
    sizes, vectors = np.sqrt(values[kept]), vectors[:, kept]
    along = rows @ r @ vectors / sizes
    rest = np.linalg.norm(r - vectors @ (along / sizes) @ rows)
    slopes = np.vstack([(vectors * sizes).T, np.zeros(len(rows))])
    return Model(np.append(along, rest)[:, None], slopes[:, None], sensitivity)
