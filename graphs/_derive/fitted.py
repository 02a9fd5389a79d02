"""The synthesis of least mean-square error over a band: ↑R, one FIR filter for each channel, and a sum.

It needs only each channel's filter and factor, so the analysis may be recursive and its rates may be
any. The error counts aliasing. The fit also pays for noise in the channels and for error outside the
band, which keeps it from relying on large contributions that cancel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from graphs._derive.analysis import Filtering
from graphs._derive.equations import Equations, Goal, TooLargeError
from graphs._derive.lanes import lane_for, time_of_energy
from graphs.design._multirate.polyphase import stacked

UNKNOWNS = 3000
"""How many weights are fitted, by default. The time grows as its cube."""

_LEAST_UNKNOWNS = 20  # for each lane
_MOST_LANES = 300
_FADED = 1e-15  # the share of a filter's energy that is cut from its end
_PRICE_STEP = 30.0
_PRICES = 1e-2 / _PRICE_STEP ** np.arange(9)  # of noise, against error in the band
_FAIR_NOISE_DB = 10.0  # up to this noise gain, 1 dB more of it must buy 1 dB of error; and beyond, this many:
_DEAR_NOISE = 3.0
_VAST_NOISE_DB = 40.0  # beyond this, the search goes on only while that trade is met
_SAME_DB = 0.5  # smaller differences do not count


class Fitted(NamedTuple):
    """The synthesis filters of each `Filtering`, with lanes along axis 1, and what they achieve."""

    taps: list[Array]
    error_db: float
    noise_db: float


def fitted(parts: Sequence[Filtering], goal: Goal, unknowns: int = UNKNOWNS) -> Fitted:
    """The best trade of error against noise gain, among fits that boost no frequency."""
    used = [(k, j) for k, part in enumerate(parts) for j, taps in enumerate(part.taps) if taps.any()]
    if len(used) > _MOST_LANES:
        raise TooLargeError(
            f"it has {len(used):,} channels or phases of them, above the limit of {_MOST_LANES}"
        )
    lanes, each = [], max(unknowns // len(used), _LEAST_UNKNOWNS)
    for k, j in used:
        taps = parts[k].taps[j]
        taps = taps[: time_of_energy(taps, _FADED) + 1]
        taps = taps if abs(taps.imag).max() > 1e-14 * abs(taps).max() else taps.real
        complex_ = np.iscomplexobj(taps) or not goal.real
        lanes.append(lane_for(taps, parts[k].factor, goal.delay, goal.taps, each, complex_))
    equations = Equations(lanes, goal)
    best = _best(equations, goal)
    found = dict(zip(used, equations.filters(best), strict=True))
    filters = [
        stacked([found.get((k, j), np.zeros(1)) for j in range(len(part.taps))]).T
        for k, part in enumerate(parts)
    ]
    return Fitted(filters, equations.error_db(best), equations.noise_db(best))


class _Trial(NamedTuple):
    """The fit at one price of noise."""

    weights: Array
    error_db: float
    noise_db: float

    @property
    def score(self) -> float:
        """The error and the noise gain together; the lower, the better the trade."""
        dear = (_DEAR_NOISE - 1) * max(self.noise_db - _FAIR_NOISE_DB, 0)
        return self.error_db + self.noise_db + dear

    def is_futile_after(self, before: _Trial) -> bool:
        """Whether the error has stopped falling, or falls only slowly at a noise gain that is vast."""
        soaring = self.noise_db > _VAST_NOISE_DB and self.score > before.score
        return soaring or self.error_db > before.error_db - _SAME_DB


def _best(equations: Equations, goal: Goal) -> Array:
    """Lower the price of noise until the error is small enough or falls no more, and take the best trade.

    If a required error is out of reach, the fit that comes nearest is taken instead.
    """
    tried: list[_Trial] = []
    for price in _PRICES:
        try:
            weights = equations.solve(price)
        except np.linalg.LinAlgError:  # rounding now outweighs the price
            break
        trial = _Trial(weights, equations.error_db(weights), equations.noise_db(weights))
        enough = trial.error_db <= goal.enough_db
        if enough and (goal.required or trial.noise_db <= _FAIR_NOISE_DB):
            return _just_enough(equations, goal.enough_db, price, weights)
        tried.append(trial)
        if enough or (len(tried) > 2 and trial.is_futile_after(tried[-2])):
            break
    if goal.required:
        return min(tried, key=lambda trial: trial.error_db).weights
    least = min(trial.score for trial in tried)
    return next(trial.weights for trial in tried if trial.score <= least + _SAME_DB)


def _just_enough(equations: Equations, enough_db: float, price: float, weights: Array) -> Array:
    """Raise a price at which the error is small enough, for as long as it stays so."""
    for step in _PRICE_STEP ** (0.5 ** np.arange(1, 4)):
        if equations.error_db(trial := equations.solve(price * step)) <= enough_db:
            price, weights = price * step, trial
    return weights
