"""The error of a round trip."""

from __future__ import annotations

import copy

import numpy as np

from blocks.model import Array
from flow._analysis.model.view import View
from flow._errors import GraphError
from flow._fit.family import Family, Member, Slopes
from flow._fit.goal import RoundTrip
from flow._fit.loops import Poles
from flow._fit.measure import Measure, Model, Sample, energy_model
from flow._fit.transfer import Transfer

_STAGES = 16  # the most delays tried on the way to a distant one
_MOST_SCORES = 1 << 22  # delays times frequencies, in looking for the present delay
_NEAR_ENOUGH = 0.25  # of the best delay's score, at which the goal's own delay is asked for at once
_QUIETEST, _LOUDEST = 0.5, 2  # the output levels, over the goal's, between which the error is relative


class RoundTripMeasure(Measure):
    """A goal on the round trip, through its matrix from one period of input to one of output."""

    goal: RoundTrip

    def __init__(self, goal: RoundTrip, view: View, fixed: list[Poles], family: Family) -> None:
        super().__init__(goal, view, fixed)
        source, (name,) = view.source.shape, view.targets
        if view.rate(self.target) != 1 or self.target.shape.lanes != source.lanes:
            raise GraphError(
                f"the {goal.name} needs an output like the input, but '{name}' is {self.target.shape} at "
                f"{view.rate(self.target)} times its rate; build analysis followed by synthesis"
            )
        early, late = view.window
        if goal.delay < early or (view.finite and goal.delay > late):
            span = f"{early} to {late}" if view.finite else f"{early} or more"
            advice = f", as a rule {(early + late) // 2}" if view.finite else ""
            raise ValueError(
                f"the {goal.name} is impossible, since every path to '{name}' delays by {span} samples; "
                f"ask for such a delay{advice}"
            )
        if complex(goal.gain).imag and not self.target.shape.complex:
            raise ValueError(f"the {goal.name} is impossible, since '{name}' is real; ask for a real gain")
        self.transfer, self.length = Transfer(family, view, view.period), max(late, goal.delay) - early + 1
        period, gain = view.period, complex(goal.gain)
        self._afford((self.length / period / 2 + 1) * period**2 * source.elements**2, family)
        turn = np.array([[gain.real, -gain.imag], [gain.imag, gain.real]]) / abs(gain)
        lanes = np.kron(np.eye(source.lanes), turn[: 1 + self.target.shape.complex, : 1 + source.complex])
        self._wanted = np.kron(np.roll(np.eye(period), goal.delay, axis=0), lanes)
        self._lags = np.repeat(-((np.arange(period) - goal.delay) // period), len(lanes)) * period

    def _ports(self, f: Array) -> tuple[Array, Array]:
        outputs, inputs = (np.broadcast_to(np.eye(n)[:, None], (n, len(f), n)) for n in self._wanted.shape)
        return inputs, outputs / abs(self.goal.gain)

    def _target(self, f: Array) -> Array:
        """The matrix of the pure delay that is wanted, at each frequency."""
        return np.asarray(np.exp(-2j * np.pi * f[:, None] * self._lags)[:, :, None] * self._wanted)

    def _parts(self, f: Array, values: Array, weights: Array) -> tuple[Array, Array, float]:
        """The residuals, the factors that make their norm the error, and the output's level."""
        root = np.sqrt(weights / self._wanted.shape[1])[:, None, None]
        # Far from the right level the divisor is held, so that a silent or deafening start has a slope.
        level = float(np.clip(np.linalg.norm(values * root), _QUIETEST, _LOUDEST))
        return (values - self._target(f)) * root / level, root / level, level

    def sample(self, member: Member, poles: list[Poles]) -> Sample:
        period = self.view.period
        if self.view.finite:  # by Parseval's theorem, this many frequencies give the exact mean
            count = self.length // period // 2 + 1
            f, weights = (np.arange(count) + 0.5) / (2 * count * period), np.full(count, 1 / count)
        else:
            f, weights = self._quadrature(poles, 0, 0.5 / period)
        values = self._evaluate(member, f)
        return Sample(float(np.linalg.norm(self._parts(f, values, weights)[0])), f, values, weights)

    def approach(self, sample: Sample) -> list[RoundTripMeasure]:
        """Goals whose delays lead to this one's from that of the `sample`, if it has quite another.

        Asked for a distant delay at once, a bank gives up its bands to get there, or falls silent.
        """
        assert sample.weights is not None
        period, (early, late) = self.view.period, self.view.window
        periods = np.arange(-((self.goal.delay - early) // period), (late - self.goal.delay) // period + 1)
        if not 1 < len(periods) * len(sample.f) < _MOST_SCORES:
            return []
        match = (sample.gains * self._target(sample.f).conj()).sum(axis=(1, 2)) * sample.weights
        scores = (np.exp(2j * np.pi * period * periods[:, None] * sample.f) @ match).real
        if match.sum().real >= _NEAR_ENOUGH * scores.max() or scores.max() <= 0:
            return []
        stages = []
        away = int(periods[scores.argmax()])
        for count in np.linspace(away, 0, min(abs(away), _STAGES) + 1).round().astype(int)[1:-1]:
            stage = copy.copy(self)
            stage._lags = self._lags + count * period
            stages.append(stage)
        return stages

    def model(self, member: Member, slopes: Slopes, sample: Sample) -> Model:
        assert sample.weights is not None
        residuals, factor, level = self._parts(sample.f, sample.gains, sample.weights)
        change = self._evaluate(member, sample.f, slopes)
        change *= factor
        flat = change.reshape(len(change), -1).view(float)
        sensitivity = np.sqrt(np.einsum("nk,nk->n", flat, flat))
        if _QUIETEST < level < _LOUDEST:  # the divisor changes with the parameters too
            for row, louder in zip(change, flat @ (sample.gains * factor).ravel().view(float), strict=True):
                row -= louder * residuals
        return energy_model(residuals, change, sensitivity)
