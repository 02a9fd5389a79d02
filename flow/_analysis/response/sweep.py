"""Responses with their errors checked, and worked again in higher precision where they are too large."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from blocks.model import Array
from flow._analysis.model.arithmetic import Balls, Doubles, Shaken
from flow._analysis.model.precision import precision, slowdown
from flow._analysis.response.stages import Tone
from flow._analysis.response.tones import Tones
from flow._errors import GraphError, quoted, warn
from flow._ir.sums import as_map

ACCURACY = 1e-9
"""The relative error that a response may have. Far below its wire's peak, 1e-4 of this times the peak."""

_AT_POLE = 1e-13  # cycles per sample
_HAIR = 400  # bits below f: the step off a pole that takes the limit
_RING = 24  # points round a pole, from which the limit at it is found
_POLISH, _RESCUE = 3e6, 3e7  # products of balls for results that are nearly right, and for the rest
_SMALL_GRAPH = 1 << 14  # products for one frequency
_FEW = 16  # frequencies whose group delay is worth a rescue even in a large graph
_DEEP = 1e-4  # of a wire's peak: below this, errors are measured against it and not against the value
_NEARLY_RIGHT = 1e-6  # a relative error that is worth only the smaller of those budgets
_SWAMPED = 1e-3  # a relative error at which a result, or a loop's determinant, means nothing
_CLEAR = 100  # times its error, for a value to count toward the peak
_BALL_ACCURACY = 1e-14
_BALL_BATCH = 1 << 16  # products of balls at a time
_NOT_ZERO = 1e11  # |H′/H| beyond which rounding of the frequency decides the phase


class Sweep:
    """The response to tones on one lane of the input.

    Results are arrays (entries, F), whose entries are the terms and lanes of every target in turn.

    Parameters
    ----------
    terms : one array per target, optional
        The one term wanted of each lane. By default, all of them.
    accuracy : float
        The relative error allowed.
    """

    def __init__(
        self, tones: Tones, lane: int, terms: Sequence[Array] | None = None, accuracy: float = ACCURACY
    ) -> None:
        self.tones, self._lane, self._terms, self._accuracy = tones, lane, terms, accuracy
        view = tones.view
        self._shapes = [
            (1 if terms else int(period * view.rate(wire)), wire.shape.lanes)
            for wire, period in zip(view.targets.values(), tones.periods, strict=True)
        ]
        self._sizes = np.prod(self._shapes, axis=1)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._peaks, self._spent, self._warned = np.zeros(len(self._sizes)), 0.0, False

    def spectra(self, f: Array, *, delay: bool = False) -> Iterator[tuple[slice, list[Array]]]:
        """A batch of `f` at a time, for each target, the gains or the group delays (F, term, lane)."""
        batch = max(1, self.tones.batch // (1 + delay))
        for start in range(0, len(f), batch):
            part = f[start : start + batch]
            with np.errstate(all="ignore"):
                results = np.split(self._delays(part) if delay else self._gains(part), self._starts[1:])
            shaped = [y.T.reshape(len(part), *shape) for y, shape in zip(results, self._shapes, strict=True)]
            yield slice(start, start + len(part)), shaped

    def samples(self, f: Array) -> list[Array]:
        """For each target, (F, sample, lane): one period of its response, over the tone at those times."""
        parts = zip(*(spectra for _, spectra in self.spectra(f)), strict=True)
        with np.errstate(all="ignore"):
            return [np.fft.ifft(np.concatenate(terms), axis=1, norm="forward") for terms in parts]

    def _entries(self, tone: Tone) -> Array:
        """Pass the tone through the graph. The result has the shape (orders, entries, F)."""
        spectra = self.tones.spectra(tone, self._lane)
        if self._terms:
            spectra = [y[term, np.arange(len(term))] for y, term in zip(spectra, self._terms, strict=True)]
        return np.concatenate([y.reshape(-1, *y.shape[-2:]) for y in spectra]).swapaxes(0, 1)

    def _estimate(self, f: Array, orders: int = 1) -> tuple[Array, Array]:
        """The entries in double precision, and again with more rounding; NaN if that upsets a loop."""
        plain, shaken = Tone(Doubles(), f, orders), Tone(Shaken(), f, orders)
        values, others = self._entries(plain), self._entries(shaken)
        others[..., ~(np.abs(plain.determinant - shaken.determinant) < _SWAMPED)] = np.nan
        return values, others

    def _tops(self, values: Array, errors: Array) -> Array:
        """The largest magnitude of each target that is clear of the errors."""
        sizes = np.abs(values)
        return np.maximum.reduceat(np.where(sizes > _CLEAR * errors, sizes, 0).max(axis=1), self._starts)

    @cached_property
    def _typical(self) -> Array:
        """The size of each target at a few frequencies, in case those asked for miss its pass band."""
        f = np.append(0, np.random.default_rng(0).random(7))
        runs = [self._estimate(part) for part in np.array_split(f, math.ceil(len(f) / self.tones.batch))]
        return np.asarray(np.max([self._tops(a[0], np.abs(a - b)[0]) for a, b in runs], axis=0))

    def _levels(self) -> Array:
        """For each entry, the peak of its wire as far as it is known."""
        return np.repeat(np.maximum(self._peaks, self._typical), self._sizes)[:, None]

    def _afford(self, count: int, budget: float, bits: int = 128) -> bool:
        """Book the work for `count` passes in balls, or return False if it would overrun the budget."""
        work = count * self.tones.effort * slowdown(bits)
        if self._spent + work > budget:
            return False
        self._spent += work
        return True

    def _precise(
        self,
        f: Array,
        orders: int,
        floor: Array | float,
        budget: float,
        *,
        hairs: int = 1,
        nudged: bool = False,
    ) -> Array:
        """The entries in ball arithmetic, to 14 digits or within `floor`; NaN where that costs too much.

        They are taken some `hairs`, which are tiny steps, beyond `f`, so a cancelled pole gives the limit.
        """
        balls = Balls(tidy=bool(self.tones.undamped), nudged=nudged)
        results = np.full((orders, self._sizes.sum(), len(f)), np.nan, complex)
        done, batch = np.zeros(len(f), bool), max(1, _BALL_BATCH // self.tones.effort)
        for bits in balls.precisions():
            todo = np.flatnonzero(~done)
            if not len(todo) or not self._afford(orders * len(todo), budget, bits):
                break
            for part in np.array_split(todo, math.ceil(len(todo) / batch)):
                with precision(bits):
                    hair = balls.array(hairs * np.where(f[part], np.abs(f[part]), 1)) * 2.0**-_HAIR
                    tone = Tone(balls, balls.array(f[part]) + hair, orders)
                    values, radii = balls.rounded(self._entries(tone))
                # A derivative may well be zero, so it is judged against the value too.
                sizes = np.maximum(np.abs(values), np.abs(values[0]))
                tight = (radii <= np.maximum(_BALL_ACCURACY * sizes, floor)) & (radii < np.inf)
                done[part] = tight.all(axis=(0, 1))
                values[np.abs(values) <= 2 * radii] = 0
                results[..., part[done[part]]] = values[..., done[part]]
        return results

    def _checked(self, f: Array) -> tuple[Array, Array, Array]:
        """Return the gains, their errors in double precision, and the errors left after any reworking."""
        (values,), (others,) = self._estimate(f)
        errors = np.nan_to_num(np.abs(values - others), nan=np.inf, posinf=np.inf)
        if not self.tones.undamped:  # next to a pole on the circle, a large value says nothing of the rest
            self._peaks = np.maximum(self._peaks, self._tops(values, errors))
        sizes = np.nan_to_num(np.abs(values), nan=0, posinf=0)
        if (errors <= self._accuracy * sizes).all():
            return values, errors, errors
        levels, left = self._levels(), errors.copy()
        excess = errors / np.maximum(sizes, _DEEP * levels)
        excess = np.where(errors > 0, excess, 0).max(axis=0)
        floor = np.maximum(1e-20 * levels, 1e-300)
        for chosen, budget in (
            (excess > _NEARLY_RIGHT, _RESCUE),
            ((excess > self._accuracy) & (excess <= _NEARLY_RIGHT), _POLISH),
        ):
            at = np.flatnonzero(chosen)
            (better,) = self._precise(f[at], 1, floor, budget)
            failed = np.isnan(better).any(axis=0)
            values[:, at[~failed]], left[:, at[~failed]] = better[:, ~failed], floor
            if failed.any():
                self._give_up(f[at[failed]], errors[:, at[failed]], excess[at[failed]], levels)
        # Exactly on a pole, the value halves when the step off it doubles.
        at = np.flatnonzero((errors == np.inf).any(axis=0) & (np.abs(values) > 1e20 * levels).any(axis=0))
        (further,) = self._precise(f[at], 1, floor, np.inf, hairs=2)
        pole = (np.abs(values[:, at]) > 1.5 * np.abs(further)) | np.isinf(values[:, at])
        values[:, at] = np.where(pole, np.inf, values[:, at])
        return values, errors, left

    def _give_up(self, f: Array, errors: Array, excess: Array, levels: Array) -> None:
        """Say that higher precision was out of reach, unless double precision did well enough."""
        view, worst = self.tones.view, excess.argmax()
        where = f"the response of {view.blocks.diagram} at {f[worst].real:.6g} cycles per sample"
        cure = "ask for fewer frequencies at a time, or analyze the graph in parts"
        if (
            np.isinf(errors).any()
            or ((errors > _SWAMPED * levels) & (levels > 0))[:, excess > _SWAMPED].any()
        ):
            blocks = [name for loop in self.tones.loops for name in loop.blocks]
            through = f" through {quoted(blocks)}" if blocks else ""
            raise GraphError(f"cannot tell {where}: rounding{through} swamps it; {cure}", blocks)
        if excess[worst] > 1e3 * self._accuracy and not self._warned:
            self._warned = True
            warn(f"{where} may be off by {errors[:, worst].max():.1g}; {cure}")

    def _gains(self, f: Array) -> Array:
        ringed = self._ringed(f)
        if not ringed.any():
            return self._checked(f)[0]
        values = np.zeros((self._sizes.sum(), len(f)), complex)
        values[:, ringed] = self._limits(f[ringed])[0]
        if not ringed.all():
            values[:, ~ringed] = self._checked(f[~ringed])[0]
        return values

    def _delays(self, f: Array) -> Array:
        """−Im(H′/H), or NaN where H is zero or infinite, or too small to tell."""
        (values, slopes), (others, other_slopes) = self._estimate(f, 2)
        ratios = slopes / values
        errors = np.abs(ratios - other_slopes / others) / (1 + np.abs(ratios.imag))
        # A lane that is exactly zero in both passes is one that nothing reaches.
        unsure = ~(errors < 100 * self._accuracy) & ((values != 0) | (others != 0))
        ringed = self._ringed(f)
        ratios[~(errors < 1e-4)] = np.nan
        at = np.flatnonzero(unsure.any(axis=0) & ~ringed)
        worth_rescue = self.tones.effort < _SMALL_GRAPH or len(at) <= _FEW
        budget = _POLISH + _RESCUE if worth_rescue else _POLISH
        exact = self._precise(f[at], 2, 1e-100 * self._levels() if len(at) else 0, budget)
        found = ~np.isnan(exact).any(axis=(0, 1))
        at, (value, slope) = at[found], exact[..., found]
        ratios[:, at] = slope / value
        # Where the last bits of the taps decide both the gain and the delay, there is a zero.
        faint = ~(np.abs(value) > 10 * np.abs(values - others)[:, at]).all(axis=0)
        at, value = at[faint], value[:, faint]
        moved, slope = self._precise(f[at], 2, 1e-100 * self._levels() if len(at) else 0, np.inf, nudged=True)
        same = np.abs((slope / moved - ratios[:, at]).imag) <= 1e-6 * (1 + np.abs(ratios[:, at].imag))
        ratios[:, at] = np.where(same | (np.abs(moved - value) < 0.05 * np.abs(value)), ratios[:, at], np.nan)
        if ringed.any():
            value, slope = self._limits(f[ringed])
            ratios[:, ringed] = np.where(np.isinf(value), np.nan, slope / value)
        return np.where(np.abs(ratios) < _NOT_ZERO, 0.0 - ratios.imag, np.nan)

    def _ringed(self, f: Array) -> Array:
        """A mask of the `f` that lie on a pole to within rounding, but not exactly.

        Whether a zero cancels that pole is then also judged to within rounding, by `_limits`.
        """
        tones = self.tones
        undamped = tones.poles.imag == 0
        near = tones.distances(f, undamped) < _AT_POLE
        if not all(map(as_map, tones.view.net.nodes)):  # weights that are worked out are never exact
            return np.asarray(near.any(axis=1))
        exact = (f * 2.0**20 % 1 == 0)[:, None] & tones.exact[undamped]
        return np.asarray((near & ~exact).any(axis=1))

    def _limits(self, f: Array) -> tuple[Array, Array]:
        """Gains and slopes from a ring of complex frequencies round each f; infinite at a true pole."""
        distances = self.tones.distances(f)
        others = np.where(distances > 100 * _AT_POLE, distances, np.inf).min(axis=1)
        radius = 0.1 * np.minimum(others, self.tones.scale)
        turns = np.exp(2j * np.pi * np.arange(_RING) / _RING)
        points = f + radius * turns[:, None]
        ring = np.array([self._checked(each) for each in points])
        values, (errors, left) = ring[:, 0], ring[:, 1:].real.max(axis=0)
        # The Laurent series, through the points as they were rounded: a small ring is not quite round.
        orders = np.roll(np.arange(_RING) - _RING // 3, -(_RING // 3))
        powers = ((points - f) / radius).T[:, :, None] ** orders
        series = (np.linalg.inv(powers) @ values.transpose(2, 0, 1)).transpose(1, 2, 0)
        principal, top = np.abs(series[-_RING // 3 :]).max(axis=0), np.abs(values).max(axis=0)
        # A pole no stronger than rounded coefficients would leave is taken to be cancelled.
        rounding = np.minimum(10 * errors, 0.01 * top) + 10 * left + 1e-13 * top
        loudest = np.repeat(np.maximum.reduceat(top, self._starts), self._sizes, axis=0)
        rounding += 1e-13 * loudest * (errors > 0.01 * top)
        gains = np.where(np.abs(series[0]) > rounding, series[0], 0)
        return np.where(principal > rounding, np.inf, gains), series[1] / (2 * np.pi * radius)
