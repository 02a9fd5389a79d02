"""The search for a modulated bank's two prototypes: the least error at a given attenuation.

The round trip is bilinear in the prototypes p and q (see `fidelity.of_prototypes`), and each stop
band is linear in one of them. Damped Gauss-Newton steps minimize

    log(error) + Σ (|P(f)|/level)^2n / n + Σ (|Q(f)|/level)^2n / n.

The sums are over the stop band. The power n is doubled from 1 until they act as limits on the peaks,
and the level is steered so that the true peaks come in just under the one asked for. Like sums over
the pass band keep one prototype from growing a bump where the other has a dip.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from graphs.design._multirate.prototype_space import Space, attenuation_db

_POWERS = (1, 2, 4, 8, 16, 32, 64)
_STEPS = 40  # at most, for each power and each correction of the level
_CORRECTIONS = 8
_SETTLED = 2e-3  # a step that gains less than this in the logarithm of the error ends a stage
_LEAST_ERROR = 1e-16  # a mean square; the normal equations cannot resolve less
_BUMP_POWER = 16  # the power for the pass band
_YET_TO_GAIN_DB = 120.0  # this, divided by the power, is more than the later stages ever gain
_DB_PER_DB = 8.0  # the most that a dB of attenuation costs in error
_AIM_DB, _CLOSE_DB = 0.03, 0.1  # the attenuation to spare that is aimed at, and that is accepted
_SPARE_DB = 0.01  # so that any other grid finds the attenuation met too


@dataclass(frozen=True)
class Layout:
    """A DFT bank whose prototypes have `taps` taps.

    A cosine bank of N channels has the error of a DFT bank of 2N at hop N whose prototype is `shared`.
    """

    taps: int
    channels: int
    hop: int
    delay: int
    shared: bool = False


class Start(NamedTuple):
    """Where a search begins. The prototypes differ there, since equal ones would stay equal."""

    tilt: float  # by how much p's exponent exceeds 1, and q's falls short of it
    shift: float  # by how many hops p is late, and q early
    bump: float  # the level for the pass band, which its peak exceeds by about a tenth at most


class Pair(NamedTuple):
    """Two prototypes of dc gain 1, their round trip's error, and the attenuation that they have to spare."""

    analysis: Array
    synthesis: Array
    error_db: float
    spare_db: float

    def reaches(self, error_db: float) -> bool:
        return self.spare_db >= 0 and self.error_db <= error_db

    @property
    def expected_db(self) -> float:
        """The error to expect once the attenuation is met."""
        return min(self.error_db + _DB_PER_DB * max(-self.spare_db, 0), 0)


class _Echoes:
    """The round trip as a vector: one gain for each echo and each phase of the output."""

    def __init__(self, layout: Layout) -> None:
        taps, channels, hop = layout.taps, layout.channels, layout.hop
        lags = np.arange(layout.delay % channels, 2 * taps - 1, channels)
        partner = lags[:, None] - np.arange(taps)
        echo, self._b = np.nonzero((partner >= 0) & (partner < taps))
        self._a, self._row = lags[echo] - self._b, echo * hop + self._b % hop
        self._shape, self._hop = (len(lags) * hop, taps), hop
        first = layout.delay // channels * hop
        self._wanted = slice(first, first + hop)  # the echo that is the signal itself

    def _gains(self, p: Array, q: Array) -> Array:
        return np.bincount(self._row, p[self._a] * q[self._b], self._shape[0])

    def residual(self, p: Array, q: Array) -> Array:
        """A vector whose squared norm is the error of the round trip, scaled to gain 1."""
        gains = self._gains(p, q)
        gains /= gains[self._wanted].mean()
        gains[self._wanted] -= 1
        return gains / math.sqrt(self._hop)

    def slopes(self, p: Array, q: Array, basis: Array) -> list[Array]:
        """The derivatives of `residual` as p, and as q, moves along each column of `basis`."""
        from scipy.sparse import csr_array

        gains, slopes = self._gains(p, q), []
        gain = gains[self._wanted].mean()
        for values, column in (q[self._b], self._a), (p[self._a], self._b):
            slope = csr_array((values, (self._row, column)), self._shape) @ basis
            slope -= np.outer(gains / gain, slope[self._wanted].mean(axis=0))
            slopes.append(slope / (gain * math.sqrt(self._hop)))
        return slopes


class _Point(NamedTuple):
    x: Array  # one row of coordinates for each prototype that is free
    residual: Array
    cost: float


class _Search:
    """The cost at one `level` and `power`, and the steps that lower it."""

    def __init__(self, layout: Layout, space: Space, level: float, bump: float) -> None:
        self.space, self.echoes, self.bump = space, _Echoes(layout), bump
        self.level, self.power, self.damping = level, 1, 1e-2

    def prototypes(self, x: Array) -> tuple[Array, Array]:
        return self.space.taps(x[0]), self.space.taps(x[-1])

    def at(self, x: Array) -> _Point:
        residual = self.echoes.residual(*self.prototypes(x))
        cost = math.log(residual @ residual + _LEAST_ERROR)
        for row in x:
            cost += self.space.stopband.penalty(row, self.level, self.power)
            cost += self.space.passband.penalty(row, self.bump, _BUMP_POWER)
        return _Point(x, residual, cost)

    def descend(self, x: Array) -> Array:
        point, slow = self.at(x), 0
        for _ in range(_STEPS):
            better = self._step(point)
            slow = slow + 1 if point.cost - better.cost < _SETTLED else 0
            if better is point or slow == 3:
                return better.x
            point = better
        return point.x

    def polished(self, x: Array) -> Iterator[Array]:
        """Newton's steps towards no error at all, for a point that is nearly there."""
        units = np.tile(self.space.metric(self.level), len(x)) ** -0.5
        for _ in range(4):
            step = np.linalg.lstsq(self._slopes(x) * units, self.at(x).residual, 1e-9)[0]
            x = x - (step * units).reshape(x.shape)
            yield x

    def _slopes(self, x: Array) -> Array:
        by_p, by_q = self.echoes.slopes(*self.prototypes(x), self.space.basis)
        return by_p + by_q if len(x) == 1 else np.hstack([by_p, by_q])

    def _step(self, point: _Point) -> _Point:
        """A point of lower cost, or the same point if none is found."""
        from scipy.linalg import LinAlgError, block_diag, cho_factor, cho_solve

        x, residual, _ = point
        slopes, weight = self._slopes(x), 2 / (residual @ residual + _LEAST_ERROR)
        gradient, curvature = weight * (residual @ slopes), weight * (slopes.T @ slopes)
        for band, level, power in (
            (self.space.stopband, self.level, self.power),
            (self.space.passband, self.bump, _BUMP_POWER),
        ):
            pulls, bends = zip(*(band.model(row, level, power) for row in x), strict=True)
            gradient += np.concatenate(pulls)
            curvature += block_diag(*bends)
        metric = np.tile(self.space.metric(self.level), len(x))
        for _ in range(16):
            try:
                damped = curvature + np.diag(self.damping * metric)
                factors = cho_factor(damped, overwrite_a=True, check_finite=False)
            except LinAlgError:
                self.damping *= 10
                continue
            step = -cho_solve(factors, gradient, check_finite=False)
            foretold = residual + slopes @ step
            # Small errors lie in a narrow, curved valley. Each correction returns to its floor.
            for _ in range(3):
                reached = self.echoes.residual(*self.prototypes(x + step.reshape(x.shape)))
                step -= cho_solve(factors, weight * ((reached - foretold) @ slopes), check_finite=False)
            with np.errstate(all="ignore"):
                trial = self.at(x + step.reshape(x.shape))
            if trial.cost < point.cost:
                self.damping = max(self.damping / 5, 1e-9)
                return trial
            self.damping *= 6
        self.damping = 1e-2
        return point


def search(layout: Layout, attenuation: float, start: Start, error_db: float, hasty: bool) -> Pair:
    """The best pair found that is `attenuation` dB down from 1/(2·hop), or else the last one tried.

    A start without a shift keeps to linear phase where the delay allows it. The search is given up
    once `error_db` is clearly out of reach. A `hasty` one also ends as soon as that is reached.
    """
    symmetric = layout.delay == layout.taps - 1 and not start.shift
    space, wanted = Space(layout.taps, layout.hop, layout.delay, symmetric), attenuation + _SPARE_DB
    state = _Search(layout, space, 10 ** (-wanted / 20), start.bump)
    tried: list[Pair] = []

    def judged(x: Array) -> Pair:
        p, q = state.prototypes(x)
        spare = min(attenuation_db(p, layout.hop), attenuation_db(q, layout.hop)) - wanted
        wrong = max(float(np.sum(state.echoes.residual(p, q) ** 2)), 1e-40)
        tried.append(Pair(p, q, 10 * math.log10(wrong / (1 + wrong)), spare))
        return tried[-1]

    rows = []
    for side in [0] if layout.shared else [1, -1]:
        delay = layout.delay / 2 + side * start.shift * layout.hop
        rows.append(space.start(layout.channels, delay, 1 + side * start.tilt, state.level))
    x = np.array(rows)
    for power in _POWERS + _CORRECTIONS * _POWERS[-1:]:
        state.power = power
        x = state.descend(x)
        pair = judged(x)
        if pair.reaches(10 * math.log10(_LEAST_ERROR)):
            for nearer in state.polished(x):
                judged(nearer)
            break
        finished = power == _POWERS[-1] and 0 <= pair.spare_db < _CLOSE_DB
        if finished or (hasty and pair.reaches(error_db)):
            break
        hope = _YET_TO_GAIN_DB / power + _DB_PER_DB * max(pair.spare_db, 0)
        if pair.error_db - hope > error_db:
            break
        state.level *= 10 ** (min(pair.spare_db - _AIM_DB, 1) / 20)
    met = [pair for pair in tried if pair.spare_db >= 0]
    return min(met, key=lambda pair: pair.error_db) if met else tried[-1]
