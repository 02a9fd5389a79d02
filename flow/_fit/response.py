"""The errors of goals on the frequency response."""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Array
from flow._analysis.model.view import View
from flow._analysis.response.frequency import gains, wanted_terms
from flow._analysis.response.tones import Tones
from flow._errors import GraphError
from flow._fit.family import Family, Member, Slopes
from flow._fit.goal import Band, Points
from flow._fit.loops import Poles
from flow._fit.measure import Measure, Model, Sample, energy_model
from flow._fit.transfer import Transfer

_FEW_POINTS = 400  # of a larger grid, a step sees the peaks and every other point


class ResponseMeasure(Measure):
    """A goal on the frequency response."""

    goal: Band | Points

    def __init__(self, goal: Band | Points, view: View, fixed: list[Poles], family: Family) -> None:
        super().__init__(goal, view, fixed)
        shape, lanes = self.target.shape, np.arange(self.target.shape.lanes)
        if goal.lane is not None:
            if not -len(lanes) <= goal.lane < len(lanes):
                raise GraphError(f"'{goal.output}' is {shape}, so it has no lane {goal.lane}")
            lanes = lanes[[goal.lane]]
        self.transfer = Transfer(
            family, view, 1, np.arange(shape.elements).reshape(shape.lanes, -1)[lanes].ravel()
        )
        self._shifts = np.zeros(len(lanes))
        if view.mixers:  # the gain of the moved tone
            tones = Tones(view)
            # A lane of the input gives term 0 on the lanes that it does not reach.
            terms = np.array([wanted_terms(tones, k)[0][lanes] for k in range(view.source.shape.lanes)])
            if np.any((terms != 0) & (terms != terms.max(axis=0))):
                raise GraphError(
                    f"mixers move each lane of '{view.input}' by another frequency on its way to "
                    f"'{goal.output}'; set the goal on a wire before those lanes are added"
                )
            self._shifts = terms.max(axis=0) / float(tones.periods[0])
        entries = len(lanes) * view.source.shape.lanes
        if isinstance(goal, Band):
            self._check_band(goal)
            self._afford(8 * self.length * (goal.high - goal.low) * entries, family)
            singular = self._undamped(goal.low, goal.high)
            singular = singular[(singular >= goal.low) & (singular <= goal.high)]
        else:
            self._afford(len(goal.frequencies) * entries, family)
            self._wanted = self._shaped(goal, len(lanes))
            singular = goal.frequencies if fixed else np.zeros(0)
        if len(singular):
            self._check_finite(singular, lanes)

    def _check_finite(self, f: Array, lanes: Array) -> None:
        infinite = np.isinf(gains(Tones(self.view), f)[0][:, lanes]).any(axis=(1, 2))
        if infinite.any():
            raise GraphError(
                f"the {self.goal.name} takes in a pole on the unit circle, at "
                f"{f[infinite][0]:g} cycles per sample, where the gain is infinite; "
                "leave that frequency out"
            )

    def _check_band(self, goal: Band) -> None:
        rate = max(1, *(self.view.rate(wire).numerator for wire in self.view.net.wires()))
        highest = rate if self.target.shape.complex else rate / 2  # a complex band may run from 0 to fs
        if max(-goal.low, goal.high) > highest * (1 + 1e-12):
            raise ValueError(
                f"the {goal.name} goes past half the sample rate; give its edges in cycles per input sample, "
                f"up to {float(rate / 2):g}, or give the sample rate with fs="
            )

    def _shaped(self, goal: Points, lanes: int) -> Array:
        """The values wanted, as (F, O, I)."""
        full, values = (len(goal.frequencies), lanes, self.view.source.shape.lanes), goal.values
        if values.ndim < 2:
            return np.broadcast_to(values.reshape(-1, 1, 1), full)
        if [n for n in values.shape[1:] if n > 1] != [n for n in full[1:] if n > 1]:
            raise ValueError(
                f"the {goal.name} has values of shape {values.shape}, but there are {full[1]} output lanes "
                f"and {full[2]} input lanes; give one value for each frequency, or one for each lane too"
            )
        return values.reshape(full)

    def _ports(self, f: Array) -> tuple[Array, Array]:
        """A tone on each lane of the input, and what picks that tone out of each lane of the target."""
        view, period = self.view, self.transfer.period
        times = np.arange(int(period * view.rate(self.target))) / float(view.rate(self.target))
        heard = np.exp(-2j * np.pi * times[:, None, None] * (f[:, None] + self._shifts)) / len(times)
        parts = [0.5, -0.5j] if view.source.shape.complex else [1]  # of exp(j2πft), in a sample's numbers
        into = np.kron(np.eye(view.source.shape.lanes), np.c_[parts])
        out_of = np.kron(np.eye(len(self._shifts)), np.c_[[1, 1j] if self.target.shape.complex else [1]])
        sense = heard[:, None] * out_of[:, None]
        return np.repeat(into[:, None], len(f), axis=1), sense.reshape(-1, *sense.shape[2:])

    def _residuals(self, values: Array) -> Array:
        """The errors of these gains, relative to the goal's own gain if it has one."""
        if isinstance(self.goal, Points):
            return np.asarray((values - self._wanted) / self.goal.unit)
        return np.abs(values) / self.goal.gain - 1 if self.goal.gain else values

    def sample(self, member: Member, poles: list[Poles]) -> Sample:
        goal = self.goal
        if isinstance(goal, Band) and goal.low < goal.high:
            if goal.peak:
                return self._peaks(member, poles, goal.low, goal.high)
            f, weights = self._quadrature(poles, goal.low, goal.high)
        else:
            f = goal.frequencies if isinstance(goal, Points) else np.array([goal.low])
            weights = np.full(len(f), 1 / len(f))
        values = self._evaluate(member, f)
        errors = np.abs(self._residuals(values))
        if goal.peak:
            return Sample(float(errors.max()), f, values)
        return Sample(math.sqrt(weights @ (errors**2).mean(axis=(1, 2))), f, values, weights)

    def highest(self, member: Member, poles: list[Poles], low: float, high: float) -> tuple[float, float]:
        """The largest gain between two frequencies, and where it is. It is 0 if a pole makes it infinite."""
        singular = self._undamped(low, high)
        if ((singular >= low) & (singular <= high)).any():
            return 0.0, low
        count = 16 + math.ceil(8 * self.length * (high - low))
        f = np.r_[np.linspace(low, high, count + 1), self._resonances(poles, low, high, (high - low) / count)]
        sizes = np.abs(self._evaluate(member, f)).max(axis=(1, 2))
        return float(sizes.max()), float(f[sizes.argmax()])

    def guide(self, family: Family, sample: Sample) -> ResponseMeasure | None:
        """If the goal is a pass band and the sample has a null in it, a goal that leads away from that.

        No small step removes a null from a magnitude. Asking for a smooth phase as well does.
        """
        goal, order = self.goal, np.argsort(sample.f)
        if not (isinstance(goal, Band) and goal.gain):
            return None
        values = sample.gains[order]
        smooth = np.exp(0.5j * np.unwrap(np.angle(values**2), axis=0))
        along = (values / smooth).real
        if not ((along.max(axis=0) > 0) & (along.min(axis=0) < 0)).any():
            return None
        wanted = smooth * np.where(along.sum(axis=0) < 0, -goal.gain, goal.gain)
        same = goal.name, goal.db, goal.output, goal.input, goal.lane, goal.peak
        phased = Points(*same, frequencies=sample.f[order], values=wanted, unit=goal.gain)
        return ResponseMeasure(phased, self.view, self._fixed, family)

    def _peaks(self, member: Member, poles: list[Poles], low: float, high: float) -> Sample:
        """The errors on a grid, and at the top of each of its lobes."""
        # The lobes of an equiripple band crowd towards its edges as Chebyshev's nodes do.
        count = 2 * self.density * (24 + math.ceil(4 * self.length * (high - low)))
        f = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
        f = np.union1d(f, self._resonances(poles, low, high, 1.5 * (high - low) / count).round(14))
        values = self._evaluate(member, f)
        power = np.abs(self._residuals(values)).max(axis=(1, 2)) ** 2
        # The top of each lobe is that of a parabola through three points.
        k = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        rise, fall = ((power[k] - power[k + side]) / np.abs(f[k] - f[k + side]) for side in (-1, 1))
        tops = (f[k - 1] + f[k]) / 2 + (f[k + 1] - f[k - 1]) / 2 * rise / (rise + fall)
        stride = 2 if values.size > _FEW_POINTS else 1
        kept = np.arange(len(f)) % stride == 0
        kept[[-1, power.argmax()]] = True
        f, values = np.append(f[kept], tops), values[kept]
        if len(tops):
            values = np.concatenate([values, self._evaluate(member, tops)])
        return Sample(float(np.abs(self._residuals(values)).max()), f, values)

    def model(self, member: Member, slopes: Slopes, sample: Sample) -> Model:
        change, residuals = self._evaluate(member, sample.f, slopes), self._residuals(sample.gains)
        gain = self.goal.gain if isinstance(self.goal, Band) else 0
        change /= self.goal.unit if isinstance(self.goal, Points) else gain or 1
        sensitivity = _rms(change)
        if gain:
            turn = np.exp(-1j * np.angle(sample.gains))
            if not sample.gains.any():  # silence has no phase: try that of a delay to the middle
                turn = np.exp(1j * np.pi * sum(self.view.window) * sample.f)[:, None, None]
            change = (change * turn).real
        if sample.weights is not None:
            root = np.sqrt(sample.weights / residuals[0].size)[:, None, None]
            return energy_model(residuals * root, change * root, sensitivity)
        residuals, change = residuals.ravel(), change.reshape(len(change), -1).T
        if gain:
            return Model(residuals[None], change[None], sensitivity)
        # With linear phase, all of a gain's changes lie on one line, and one real number describes it.
        turn = np.exp(-0.5j * np.angle((change**2).sum(axis=1)))
        residuals, change = residuals * turn, change * turn[:, None]
        if np.abs(change.imag).max() <= 1e-9 * np.abs(change.real).max() and (
            np.abs(residuals.imag).max() <= 1e-5 * sample.error
        ):
            return Model(residuals.real[None], change.real[None], sensitivity)
        return Model(
            np.stack([residuals.real, residuals.imag]), np.stack([change.real, change.imag]), sensitivity
        )


def _rms(change: Array) -> Array:
    """The rms size of each parameter's complex derivatives."""
    flat = np.ascontiguousarray(change).reshape(len(change), -1).view(float)
    return np.asarray(np.sqrt(2 * np.einsum("nk,nk->n", flat, flat) / flat.shape[1]))
