"""Named properties of filters, banks and windows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks.model import Array, coefficients, printable, whole
from flow._analysis.banks.halves import warn_of_round_trip
from flow._analysis.checks.frame_bounds import (
    analysis_graph,
    analysis_matrix,
    analysis_view,
    budget_for,
    slow_extremes,
)
from flow._analysis.checks.singular_values import Extremes, gram, of_gram
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.probe import tolerance, unit_of
from flow._analysis.model.view import Names, Subject, View, end_to_end
from flow._analysis.response.frequency import delays
from flow._analysis.response.grid import grids, largest
from flow._analysis.response.impulse import polyphase_of
from flow._analysis.response.tones import Tones

_NEAR_MISS = 0.25  # an error on the grid above this share of the tolerance may exceed it between the points


@dataclass(frozen=True, repr=False)
class Property:
    """The answer of an `is_…` test. Its truth value is `holds`.

    Attributes
    ----------
    name : str
        The property, in words.
    error : float
        The largest relative departure from the property.
    tol : float
        The largest error that would have passed.
    value : float, complex, array or None
        The constant that the property implies; each test says which.
    """

    name: str
    holds: bool
    error: float
    tol: float
    value: Any = None

    def __bool__(self) -> bool:
        return self.holds

    @printable
    def __repr__(self) -> str:
        verdict = f"{'Is' if self else 'Not'} {self.name}: error {self.error:.2g} (tolerance {self.tol:.2g})"
        if self.value is None or not self:
            return verdict
        return f"{verdict}, value {np.array2string(np.asarray(self.value), precision=7, threshold=8)}"


def _judged(name: str, error: Any, scale: Any, tol: float | None, value: Any = None) -> Property:
    """The verdict on the largest error over scale. Nothing holds of a system that is zero or infinite."""
    tol = tolerance(tol, np.dtype(float))
    with np.errstate(all="ignore"):
        worst = float(np.nan_to_num(np.abs(error) / np.abs(scale), nan=np.inf, posinf=np.inf).max())
    if value is not None and np.size(value) == 1:
        value = np.asarray(value).item()
    return Property(name, worst <= tol, worst, tol, value)


@blaming_size
def is_paraunitary(
    graph: Subject | ArrayLike, *, tol: float | None = None, input: str | None = None, output: Names = None
) -> Property:
    """Whether Ẽ(z)·E(z) = c·I, so that output energy is c times input energy; `value` is c.

    Parameters
    ----------
    graph : Graph, Block, Bank or array
        An analysis graph, a bank, or an array shaped as `polyphase_matrix` gives.
    tol : float, optional
        The largest relative error allowed; by default 1e-10.
    input, output
        As for `frequency_response`.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> is_paraunitary(FIR([[1, 1], [1, -1]]) >> Decimator(2)).value
    2.0
    """
    view = analysis_view(graph, input, output, "is_paraunitary")
    budget = budget_for(view)
    if extremes := slow_extremes(view, input, output, budget):
        low, high = extremes
        return _judged("paraunitary", _unevenness(extremes), 1.0, tol, (low * low + high * high) / 2)
    matrices = analysis_matrix(graph, view, input, output)
    unit = unit_of(matrices)
    lags = gram(matrices / unit)
    constant = float(np.diagonal(lags[0]).real.mean())
    errors = np.abs(lags)
    np.fill_diagonal(errors[0], np.abs(np.diagonal(lags[0]) - constant))
    verdict = _judged("paraunitary", errors.max(), constant, tol, constant * unit * unit)
    # Small errors at many lags can add up at one frequency, though to no more than this.
    total = errors.sum(axis=0) + errors[1:].sum(axis=0).T
    if verdict and total.sum(axis=1).max() > verdict.tol * constant:
        return _judged("paraunitary", _unevenness(of_gram(lags, budget)), 1.0, tol, verdict.value)
    return verdict


def _unevenness(extremes: Extremes) -> float:
    """How far the energy gain strays from the middle of its range, over that middle."""
    ratio = (extremes.low / extremes.high) ** 2 if extremes.high else math.nan
    return (1 - ratio) / (1 + ratio)


@blaming_size
def is_pseudo_circulant(graph: Subject | ArrayLike, *, tol: float | None = None) -> Property:
    """Whether each row of P(z) is the one above moved right, what wraps round gaining a z^−1.

    That is when a round trip is free of aliasing.

    Parameters
    ----------
    graph : Graph, Block, Bank or array
        A round trip, a bank, or the matrix P = R·E as an array of shape (order + 1, N, N).
    tol : float, optional
        The largest relative error allowed; by default 1e-10.
    """
    if analysis_graph(graph) is not None:
        graph = polyphase_of(View(end_to_end(graph)).one_input().linear().scalar_input())
    matrices = analysis_matrix(graph, None, None, None)
    size = matrices.shape[2]
    if matrices.shape[1] != size:
        raise ValueError(f"the matrix must be square, not {matrices.shape[1]}×{size}; pass the round trip")
    # Laid end to end in powers of z, each row is the one above delayed by a sample.
    rows = np.pad(matrices.swapaxes(0, 1).reshape(size, -1), [(0, 0), (0, size)])
    error = max(np.abs(np.roll(row, -k) - rows[0]).max() for k, row in enumerate(rows))
    return _judged("pseudo-circulant", error, np.abs(rows).max(), tol)


class _Claim(NamedTuple):
    """What a property says of a response: its constant, and the relative departure from it at (f, gains)."""

    value: Any
    departure: Callable[[Array, Array], Array]


@np.errstate(all="ignore")
def _everywhere(
    name: str, view: View, tol: float | None, claim_for: Callable[[Tones, Array, Array], _Claim]
) -> Property:
    """The verdict on a claim about the response, at frequencies enough to settle it."""
    tones = Tones(view.scalar_input())
    for f, gains in grids(tones):
        claim = claim_for(tones, f, gains)
        verdict = _judged(name, claim.departure(f, gains), 1.0, tol, claim.value)
        if not verdict:
            return verdict
    if verdict.error > _NEAR_MISS * verdict.tol:
        return _judged(name, max(verdict.error, largest(tones, claim.departure)), 1.0, tol, claim.value)
    return verdict


@blaming_size
def is_allpass(
    graph: Subject, *, tol: float | None = None, input: str | None = None, output: Names = None
) -> Property:
    """Whether |H(f)| of `frequency_response` is constant, on every lane; `value` is that constant.

    Parameters
    ----------
    graph : Graph or Block
    tol : float, optional
        The largest relative error allowed; by default 1e-10.
    input, output
        As for `frequency_response`.
    """

    def claim_for(tones: Tones, f: Array, gains: Array) -> _Claim:
        level = np.median(np.abs(gains), axis=0)
        return _Claim(level, lambda f, gains: (np.abs(gains) - level) / level)

    return _everywhere("allpass", View(graph, input, output), tol, claim_for)


@blaming_size
def is_power_complementary(
    graph: Subject, *, tol: float | None = None, input: str | None = None, output: Names = None
) -> Property:
    """Whether Σ|H_k(f)|² over the lanes of all outputs is constant; `value` is that constant.

    Parameters
    ----------
    graph : Graph, Block or Bank
    tol : float, optional
        The largest relative error allowed; by default 1e-10.
    input, output
        As for `frequency_response`.
    """

    def claim_for(tones: Tones, f: Array, gains: Array) -> _Claim:
        unit = unit_of(gains)

        def power(gains: Array) -> Array:
            return np.asarray((np.abs(gains / unit) ** 2).sum(axis=1, keepdims=True))

        level = float(np.median(power(gains)))
        return _Claim(level * unit * unit, lambda f, gains: (power(gains) - level) / level)

    view = View(getattr(graph, "analysis", graph), input, output)
    warn_of_round_trip(view, output, "is_power_complementary")
    return _everywhere("power-complementary", view, tol, claim_for)


@blaming_size
def is_linear_phase(
    graph: Subject, *, tol: float | None = None, input: str | None = None, output: Names = None
) -> Property:
    """Whether each lane's H(f) is a real function times exp(jφ − j2πfτ); `value` is τ in input samples.

    Symmetric and antisymmetric taps both pass.

    Parameters
    ----------
    graph : Graph, Block or Bank
    tol : float, optional
        The largest relative error allowed; by default 1e-10.
    input, output
        As for `frequency_response`.
    """

    def claim_for(tones: Tones, f: Array, gains: Array) -> _Claim:
        view, lanes, peak = tones.view, np.arange(gains.shape[1]), np.abs(gains).argmax(axis=0)
        delay = np.concatenate(delays(tones, f[peak]), axis=1)[lanes, lanes, 0]
        # A response can be symmetric only about a tick of the fastest clock, or half way between two.
        ticks = 2 * math.lcm(*(view.rate(wire).numerator for wire in view.net.wires()))
        delay = np.round(delay * ticks) / ticks + 0.0
        f_peak, gain_peak = f[peak], gains[peak, lanes]

        def departure(f: Array, gains: Array) -> Array:
            turned = gains * np.exp(2j * np.pi * ((f[:, None] - f_peak) * delay % 1)) / gain_peak
            return np.asarray(turned.imag)

        return _Claim(delay, departure)

    view = View(getattr(graph, "analysis", graph), input, output)
    warn_of_round_trip(view, output, "is_linear_phase")
    return _everywhere("linear-phase", view, tol, claim_for)


def is_cola(window: ArrayLike, hop: int, *, tol: float | None = None) -> Property:
    """Whether copies of `window`, `hop` apart, add up to a constant; `value` is that constant.

    For weighted overlap-add, pass the product of the two windows.

    Parameters
    ----------
    window : sequence
    hop : int
        Samples from one copy to the next.
    tol : float, optional
        The largest relative error allowed; by default 1e-10.

    Examples
    --------
    >>> is_cola([0, 0.5, 1, 0.5], 2).value
    1.0
    """
    taps, hop = coefficients(window, "window", (1,)), whole(hop, "hop")
    columns = min(hop, 2 * len(taps))  # a longer hop would only add more sums that are zero
    sums = np.pad(taps, (0, -len(taps) % columns)).reshape(-1, columns).sum(axis=0)
    mean = sums.sum() / hop
    return _judged(f"COLA at hop {hop}", sums - mean, mean, tol, mean)


def is_nyquist(
    taps: ArrayLike, bands: int, *, center: int | None = None, tol: float | None = None
) -> Property:
    """Whether taps[center + r·bands] = 0 for every r ≠ 0; `value` is the center tap.

    Then the `bands` channels of an undecimated DFT bank add up to a delay.

    Parameters
    ----------
    taps : sequence
    bands : int
        The spacing of the zeros; 2 for a half-band filter.
    center : int, optional
        The index of the center tap. By default it is the largest tap, the one nearest the middle if several
        are.
    tol : float, optional
        The largest relative error allowed; by default 1e-10.
    """
    taps, bands = coefficients(taps, "taps", (1,)), whole(bands, "bands")
    if center is None:
        largest = np.flatnonzero(np.abs(taps) == np.abs(taps).max())
        center = int(largest[np.abs(largest - (len(taps) - 1) / 2).argmin()])
    center = whole(center, "center", 0, len(taps) - 1)
    others = np.delete(taps[center % bands :: bands], center // bands)
    return _judged(f"Nyquist({bands})", np.abs(others).max(initial=0.0), taps[center], tol, taps[center])
