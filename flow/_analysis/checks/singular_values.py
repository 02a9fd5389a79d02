"""The extreme singular values of a polyphase matrix E round the unit circle.

They are found from the coefficients of E or, if its response rings for too long, from its response to tones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.arithmetic import EPSILON, fractional_turns
from flow._analysis.model.interruptible import LONG_CALL, each_matrix
from flow._analysis.model.probe import unit_of
from flow._analysis.model.view import View
from flow._analysis.response.extremes import DENSITY, least
from flow._analysis.response.sweep import Sweep
from flow._analysis.response.tones import Tones
from flow._errors import GraphError, quoted

SINGULAR = 1e-14
"""The ratio of singular values that rounding alone can give."""

_BUDGET = 1 << 37  # products of dense linear algebra: under a minute
_STAGE = 64  # what one product of a `Sweep` costs, in those
_POINT = 4000  # what it costs to handle a frequency at all
_HELD = 1 << 22  # numbers in the matrices of one batch
_SQUARING_LIMIT = 3e-5  # below this ratio of singular values, Ẽ·E keeps too few digits of the least
_ROUNDING = 8 * EPSILON  # the noise in an eigenvalue or singular value, over the largest
_TONE_ACCURACY = 1e-11  # how closely an extreme of a response to tones is sought
_FEW_LAGS = 8  # up to this many, Ẽ·E is quicker to multiply out than to find by FFT
_TAYLOR_TERMS = 18  # reach the last bit over an eighth of a turn of the fastest term

_singular_values: Callable[..., Any] = functools.partial(np.linalg.svd, compute_uv=False)


class Extremes(NamedTuple):
    """The least and the greatest singular value."""

    low: float
    high: float


class Budget:
    """The work that is left for one question. `blocks` are named when it runs out."""

    def __init__(self, blocks: Sequence[str] = ()) -> None:
        self._blocks, self._left, self._points = blocks, float(_BUDGET), 0
        self._subject = f"the polyphase matrix of {quoted(blocks)}" if blocks else "this polyphase matrix"

    def require(self, points: int, each: float) -> None:
        """Refuse unless this many frequencies can be afforded, at `each` products apiece."""
        if points * (each + _POINT) > self._left:
            raise GraphError(
                f"cannot tell: {self._subject} would have to be tried at {self._points + points:,} "
                "frequencies, which is too many for its size. Use fewer channels or shorter delays",
                self._blocks,
            )

    def require_columns(self, columns: int) -> None:
        """Refuse unless the eigenvalues at even one frequency can be afforded."""
        if 4 * columns**3 > self._left:
            raise GraphError(
                f"cannot tell: {self._subject} has {columns:,} columns, too many to find its singular "
                "values. Use fewer lanes or a shorter period, or analyze it in parts",
                self._blocks,
            )

    def spend(self, points: int, each: float) -> None:
        self.require(points, each)
        self._left -= points * (each + _POINT)
        self._points += points


def gram(matrices: Array) -> Array:
    """The coefficients of Ẽ(z)·E(z) at lags 0 to the order."""
    matrices = _without_delay(matrices)
    count, rows, columns = matrices.shape
    if count <= _FEW_LAGS:
        flat = matrices.reshape(-1, columns)
        return np.array([_inner(flat[: len(flat) - k], flat[k:]) for k in range(0, len(flat), rows)])
    spectrum = np.fft.fft(matrices, 1 << (2 * count - 1).bit_length(), axis=0)
    lags = np.fft.ifft(_inner(spectrum, spectrum), axis=0)[:count]
    return lags if matrices.dtype.kind == "c" else lags.real


def _inner(left: Array, right: Array) -> Array:
    """leftᴴ · right over the last two axes, in pieces between which Ctrl-C can act."""
    pieces = min(1 + int(left.size * right.shape[-1] / LONG_CALL), left.shape[-1])
    parts = np.array_split(left, pieces, axis=-1)
    return np.concatenate([part.conj().swapaxes(-1, -2) @ right for part in parts], axis=-2)


def _without_delay(matrices: Array) -> Array:
    """Drop the leading zeros, since a common delay changes no singular value."""
    return matrices[matrices.any(axis=(1, 2)).argmax() :]


def of_coefficients(matrices: Array, budget: Budget) -> Extremes:
    """The extremes of E(z) = Σ matrices[n] · z^−n."""
    unit = unit_of(matrices)
    matrices = _without_delay(matrices) / unit
    budget.require_columns(matrices.shape[2])
    low, high = of_gram(gram(matrices), budget)
    if low < _SQUARING_LIMIT * high:
        low = _least_singular_value(matrices, high, budget)
    return Extremes(low * unit, high * unit)


def of_gram(lags: Array, budget: Budget) -> Extremes:
    """The extremes, from the eigenvalues of Ẽ·E. A `low` far below `high` has few digits."""
    sizes = np.abs(lags).max(axis=(1, 2))
    half = lags[: np.flatnonzero(sizes >= SINGULAR * sizes[0])[-1] + 1].copy()
    half[0] /= 2  # so that Ẽ·E is this series plus its conjugate transpose
    products = 4 * len(half[0]) ** 3

    def eigenvalues(values: Array) -> Array:
        return each_matrix(products, np.linalg.eigvalsh, values + values.conj().swapaxes(1, 2))

    curves = _PolynomialCurves(half, eigenvalues, products, budget)
    f, values = curves.on_grid()
    # Rounding grows with the matrix. Were it put too low, a flat curve's noise would be searched for peaks.
    noise = _ROUNDING * math.sqrt(2 * values.shape[1]) * float(values.max())
    top = -least(f, -values[:, ::-1], lambda f: -curves(f)[:, ::-1], lambda _: noise, finest=EPSILON / 2)
    bottom = least(
        f, values, curves, lambda _: noise, finest=EPSILON / 2, enough=_SQUARING_LIMIT**2 * top / 2
    )
    return Extremes(math.sqrt(max(bottom, 0)), math.sqrt(abs(top)))


def _least_singular_value(matrices: Array, high: float, budget: Budget) -> float:
    rows, columns = matrices.shape[1:]
    if rows < columns:
        return 0.0
    products = 8 * rows * columns**2

    def squares(values: Array) -> Array:
        return each_matrix(products, _singular_values, values)[:, ::-1] ** 2

    curves = _PolynomialCurves(matrices, squares, products, budget)
    magnitudes = np.abs(matrices).sum(axis=0, keepdims=True)
    zero = SINGULAR * float(each_matrix(products, _singular_values, magnitudes)[0, 0])
    return _least_root(*curves.on_grid(), curves, high, zero, accuracy=0.0, finest=EPSILON / 2)


def _least_root(
    f: Array,
    squares: Array,
    curves: Callable[[Array], Array],
    high: float,
    zero: float,
    *,
    accuracy: float,
    finest: float,
) -> float:
    """The least singular value, from curves of their squares. It is 0 unless it is above `zero`."""

    def negligible(square: float) -> float:
        return accuracy * abs(square) + math.sqrt(abs(square)) * _ROUNDING * high

    square = least(f, squares, curves, negligible, finest=finest, enough=zero**2)
    return math.sqrt(square) if square > zero**2 else 0.0


class _PolynomialCurves:
    """A function `measure` of the values that a matrix polynomial takes on the circle."""

    def __init__(
        self, series: Array, measure: Callable[[Array], Array], products: float, budget: Budget
    ) -> None:
        # Lags with a common factor only repeat the same values round the circle.
        stride = int(np.gcd.reduce(np.flatnonzero(series.any(axis=(1, 2))), initial=0))
        self._series = series[:: stride or len(series)]
        self._measure, self._products, self._budget = measure, products, budget

    def on_grid(self) -> tuple[Array, Array]:
        """An even grid round the circle, or round half of it for a real series, and the curves there."""
        series, real = self._series, not np.iscomplexobj(self._series)
        if len(series) == 1:
            self._budget.spend(1, self._products)
            return np.linspace(0, 1, 3), np.repeat(self._measure(series), 3, axis=0)
        points = 1 << (DENSITY * (len(series) - 1)).bit_length()
        self._budget.spend(points // 2 if real else points, self._products)
        length = points
        while length * series[0].size > _HELD and length >= 2 * len(series):
            length //= 2
        # Interleaved grids, each small enough to hold. A real system is the same at −f as at f.
        splits = points // length
        grids: list[Array] = []
        for j in range(splits):
            if real and j > splits // 2:
                grids.append(grids[splits - j][::-1])
            else:
                turned = series * np.exp(-2j * np.pi * j / points * np.arange(len(series)))[:, None, None]
                grids.append(self._measure(np.fft.fft(turned, length, axis=0)))
        values = np.stack(grids, axis=1).reshape(points, -1)
        values = values[: points // 2 + 1] if real else np.concatenate([values, values[:1]])
        return np.arange(len(values)) / points, values

    def __call__(self, f: Array) -> Array:
        """The curves at any frequencies."""
        series = self._series
        summed = 2 * len(f) * series.size
        transformed = 16 * _TAYLOR_TERMS * series.size * len(series).bit_length()
        self._budget.spend(len(f), self._products + min(summed, transformed) / len(f))
        evaluate = self._summed if summed < transformed else self._transformed
        parts = np.array_split(f, min(len(f), 1 + len(f) * series[0].size // _HELD))
        return np.concatenate([self._measure(evaluate(part)) for part in parts])

    def _summed(self, f: Array) -> Array:
        """The defining sum. Lags are split as coarse + fine, so that few exponentials are needed."""
        count, shape = len(self._series), self._series.shape[1:]
        step = count if count < math.prod(shape) else math.isqrt(count)
        padded = np.pad(self._series.reshape(count, -1), [(0, -count % step), (0, 0)])
        table = padded.reshape(-1, step, padded.shape[1]).swapaxes(0, 1).reshape(step, -1)
        values = []
        for part in np.array_split(f, min(len(f), 1 + len(f) * (table.shape[1] + step) // _HELD)):
            fine, coarse = (
                np.exp(-2j * np.pi * fractional_turns(lags, part[:, None]))
                for lags in (np.arange(step), np.arange(0, count, step))
            )
            values.append(coarse[:, None] @ (fine @ table).reshape(*coarse.shape, -1))
        return np.concatenate(values).reshape(len(f), *shape)

    def _transformed(self, f: Array) -> Array:
        """The same, by Taylor series about the nearest points of an FFT. It is quicker for many `f`."""
        count = len(self._series)
        points = 1 << (2 * count - 1).bit_length()
        nearest = np.round(f * points).astype(int)
        offset = -2j * np.pi * (f - nearest / points)[:, None, None]
        centered = (np.arange(count) - count / 2)[:, None, None]
        term, factor = self._series, np.exp(offset * count / 2)
        total = np.zeros((len(f), *term.shape[1:]), complex)
        for k in range(_TAYLOR_TERMS):
            total += factor * np.fft.fft(term, points, axis=0)[nearest % points]
            term, factor = term * centered, factor * offset / (k + 1)
        return total


def of_tones(view: View, budget: Budget, *, real_input: bool) -> Extremes:
    """The extremes of a view, however long it rings. With `real_input`, complex input does not count."""
    curves = _ToneCurves(view, budget, real_input)
    turns = curves.grid()
    sizes = curves(turns)
    unit = unit_of(sizes)
    squares, finest = (sizes / unit) ** 2, EPSILON * view.period / 2

    def rising(turns: Array) -> Array:
        return (curves(turns) / unit) ** 2

    def negligible(square: float) -> float:
        return _TONE_ACCURACY * abs(square)

    top = -least(turns, -squares[:, ::-1], lambda f: -rising(f)[:, ::-1], negligible, finest=finest)
    high = math.sqrt(abs(top))
    if not curves.enough_rows:
        return Extremes(0.0, high * unit)
    low = _least_root(turns, squares, rising, high, SINGULAR * high, accuracy=_TONE_ACCURACY, finest=finest)
    return Extremes(low * unit, high * unit)


class _ToneCurves:
    """The singular values of E, from the responses to the tones that alias together.

    Those tones span the same inputs as the phases do. Frequency is counted in turns per period.
    """

    def __init__(self, view: View, budget: Budget, real_input: bool) -> None:
        self._budget, self._period = budget, view.period
        targets = view.targets.values()
        self._rates = [view.rate(wire) for wire in targets]
        # A real input holds each tone together with its mirror image.
        self._mirrored = real_input and any(wire.shape.complex for wire in targets)
        rows = sum(int(view.period * view.rate(wire)) * wire.shape.lanes for wire in targets)
        rows *= 2 if self._mirrored else 1
        columns = view.period * view.source.shape.lanes
        self.enough_rows, self._size = rows >= columns, rows * columns
        self._products = 8 * rows * columns**2
        budget.require(DENSITY, self._products)
        self._tones = Tones(view)
        self._sweeps = [Sweep(self._tones, lane) for lane in range(view.source.shape.lanes)]
        self._each = self._products + (2 if self._mirrored else 1) * columns * _STAGE * self._tones.effort

    def grid(self) -> Array:
        """Turns from −1/2 to 1/2 that resolve every lobe and resonance."""
        count = self._tones.points(DENSITY)
        steps = max(math.ceil(count / self._period), DENSITY)
        self._budget.require(steps, self._each)
        sharp = self._tones.resonances(DENSITY, count) * self._period
        return np.unique(np.append(np.linspace(-0.5, 0.5, steps + 1), sharp - np.round(sharp)).round(14))

    def __call__(self, turns: Array) -> Array:
        self._budget.spend(len(turns), self._each)
        parts = np.array_split(turns, min(len(turns), 1 + len(turns) * self._size // _HELD))
        sizes = [each_matrix(self._products, _singular_values, self._matrices(part)) for part in parts]
        return np.concatenate(sizes)[:, ::-1]

    def _matrices(self, turns: Array) -> Array:
        direct = self._responses(turns)
        if not self._mirrored:
            return direct
        tones = self._responses(-turns).reshape(len(turns), len(self._sweeps), self._period, -1)
        opposite = tones[:, :, -np.arange(self._period)].reshape(direct.shape)
        return np.asarray(np.concatenate([direct, opposite.conj()], axis=2) / math.sqrt(2))

    def _responses(self, turns: Array) -> Array:
        """For each of `turns`, a row for each tone on each lane, holding one period of every target."""
        period, shifts = self._period, np.arange(self._period)
        lanes = []
        for sweep in self._sweeps:
            targets = []
            samples = sweep.samples(np.ravel(turns[:, None] + shifts) / period)
            for y, rate in zip(samples, self._rates, strict=True):
                m = np.arange(int(period * rate))
                tone = np.exp(2j * np.pi * (shifts[:, None] * m % len(m)) / len(m))
                y = y.reshape(len(turns), period, *y.shape[1:])[:, :, m % y.shape[1]] * tone[..., None]
                targets.append(y.reshape(len(turns), period, -1))
            lanes.append(np.concatenate(targets, axis=2))
        return np.asarray(np.concatenate(lanes, axis=1) / math.sqrt(period))
