"""Split the impulse responses of a round trip into a delay, aliasing, amplitude and phase error.

With g_p[k] the output k samples after an impulse at phase p, the DFT over p gives a_l[k]. Then a_0
is the alias-free response t, and the spectrum of a_l is the gain of alias term l.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.checks.cosine_offset import offset_in_round_trip
from flow._analysis.model.probe import LONGEST_CYCLE, PIECE, Probe, unit_of
from flow._analysis.model.view import decibels

_BUDGET = 1 << 34  # in the rough units of `View.effort`
_KEPT = 1 << 23  # most numbers stored
_SAMPLED = 64  # phases tried when there are too many to try them all
_SAMPLED_LANES = 8  # the same for lanes
_BURST = 4096  # most samples of the noise that shows the size of the responses
_DENSITY = 32  # points on every lobe of a spectrum whose peak is wanted
_FEWEST_POINTS, _MOST_POINTS = 1 << 10, 1 << 21  # of such a spectrum
_FEWEST_TERMS = 16  # alias terms that get such a spectrum if they might be the worst
_ROUNDING = 1e-13  # an alias gain that is only noise
_TERM_POINTS = 1 << 24  # more of them do, up to this many points in all


class Flaw(NamedTuple):
    """One kind of error: its rms size over the output's, and the frequency where it is worst."""

    size: float
    frequency: float = math.nan


class Distortion(NamedTuple):
    """`worst` is the error norm of the worst impulse over the gain; `complete`, that all were tried.

    `diagnosis` names a known mistake that would give this response.
    """

    delay: int
    gain: complex
    error: float
    worst: float
    alias_db: float
    ripple_db: float
    flaws: dict[str, Flaw]
    complete: bool
    diagnosis: str | None = None


class _Lane(NamedTuple):
    """What the impulses on one lane of the input showed."""

    mean: Array  # t
    variance: Array  # of g_p[k] over p
    spread: float  # the largest energy of g_p − g_0
    leak: float  # mean energy on the other lanes
    alias: tuple[float, float]  # the largest alias gain, and its frequency


def measure(probe: Probe, size: float) -> Distortion:
    """Feed impulses of this `size` at every phase and lane, or as many as can be afforded."""
    view = probe.view
    first, width = view.window[0], view.source.shape.lanes
    gap = probe.spacing(probe.decay.length - first)
    affordable = int(_BUDGET / view.effort / width - first) // gap
    complete = view.period <= min(affordable, LONGEST_CYCLE)
    count = view.period if complete else max(2, min(_SAMPLED, affordable, _KEPT // gap))
    chosen = (
        np.linspace(0, width - 1, width if affordable > 0 else min(width, _SAMPLED_LANES))
        .astype(int)
        .tolist()
    )
    unit = _unit(probe, size)
    lanes = [_lane(probe, lane, count, gap, size, unit, complete) for lane in chosen]
    return _summary(lanes, first, unit, complete and len(chosen) == width)


def _unit(probe: Probe, size: float) -> float:
    """What to divide the responses by, so that their squares neither overflow nor vanish."""
    view = probe.view
    burst = min(view.period, _BURST)
    signals = {view.input: size * probe.noise(burst, [view.input])[view.input]}
    runs = probe.pieces(burst + probe.decay.length, signals)
    unit = unit_of(np.array([np.abs(y).max(initial=0.0) for (y,) in runs], float) / size)
    return 1.0 if 1e-30 < unit < 1e30 else unit


def _lane(probe: Probe, lane: int, count: int, gap: int, size: float, unit: float, complete: bool) -> _Lane:
    """Feed one lane `count` impulses of this `size`, `gap` apart, and gather the responses over `unit`."""
    # Responses too big to keep are wrapped in time, which samples their spectra. An odd length
    # spreads those frequencies over the passbands and edges of a uniform bank.
    kept = min(gap, _KEPT // count | 1)
    done, spread, leak = 0, 0.0, 0.0
    for (y,) in probe.train(lane, count, gap, probe.view.window[0], size):
        y = y.astype(np.result_type(y, float), copy=False)
        if size != 1 or unit != 1:
            y = y / size / unit
        rows = y[:, lane].reshape(-1, gap)
        if not done:
            reference, total, squares = rows[0].copy(), np.zeros(gap, y.dtype), np.zeros(gap)
            store = np.zeros((count, kept), y.dtype)
        # Working on differences from one response keeps small aliasing clear of rounding.
        rows -= reference
        power = rows.real**2 + rows.imag**2 if rows.dtype.kind == "c" else rows**2
        total += rows.sum(axis=0)
        squares += power.sum(axis=0)
        spread = max(spread, float(power.sum(axis=1).max()))
        place = np.arange(done, done + len(rows))
        place = place * gap % count if complete else place
        for start in range(0, gap, kept):
            store[place, : min(kept, gap - start)] += rows[:, start : start + kept]
        done += len(rows)
        if y.shape[1] > 1:
            y[:, lane] = 0
            leak += float(np.vdot(y, y).real)
    variance = np.maximum(squares / count - np.abs(total / count) ** 2, 0.0)
    alias = _worst_alias(store, kept == gap, complete) if spread else (0.0, math.nan)
    return _Lane(reference + total / count, variance, spread, leak / count, alias)


def _worst_alias(store: Array, unwrapped: bool, complete: bool) -> tuple[float, float]:
    """The largest gain of any alias term, and its frequency. `store` has a response for each phase."""
    from scipy import fft

    count, length = store.shape
    points = _points(length) if unwrapped else length
    if not complete:  # the terms cannot be told apart, so take them all together
        power = sum(np.abs(fft.fft(row, points)) ** 2 for row in store - store.mean(axis=0)) / count
        return math.sqrt(np.max(power)), float(fft.fftfreq(points)[np.argmax(power)])
    terms = (fft.fft if store.dtype.kind == "c" else fft.rfft)(store, axis=0, norm="forward")[1:]
    # A coarse spectrum of every term, then a fine one of those that might be the worst.
    coarse, batch = fft.next_fast_len(2 * length) if unwrapped else length, max(1, PIECE // length)
    peaks = [np.abs(fft.fft(terms[k : k + batch], coarse)).max(axis=1) for k in range(0, len(terms), batch)]
    best, rough = (0.0, math.nan), np.concatenate(peaks)
    for k in np.argsort(-rough)[: max(_FEWEST_TERMS, _TERM_POINTS // points)]:
        # Two points on each lobe show at least cos(π/4) of a peak.
        if rough[k] * math.sqrt(2) <= best[0] or (rough[k] < _ROUNDING and best[0]):
            break
        gains = np.abs(fft.fft(terms[k], points))
        best = max(best, (float(gains.max()), float(fft.fftfreq(points)[gains.argmax()])))
    return best


def _points(length: int) -> int:
    """An FFT size that finds the peaks of a response's spectrum, memory permitting."""
    return 1 << (max(min(_DENSITY * length, _MOST_POINTS), length, _FEWEST_POINTS) - 1).bit_length()


def _summary(lanes: list[_Lane], first: int, unit: float, complete: bool) -> Distortion:
    """Fit one delay and gain to all the lanes, whose responses start at the lag `first`."""
    t = np.array([lane.mean for lane in lanes])
    common = t.mean(axis=0)
    at = int(np.abs(common).argmax())
    gain = complex(common[at])
    rest = t.copy()
    rest[:, at] -= common[at]
    linear = (np.abs(rest) ** 2).sum(axis=1)
    aliased = float(np.mean([lane.variance.sum() for lane in lanes]))
    leaked = float(np.mean([lane.leak for lane in lanes]))
    wrong = float(linear.mean()) + aliased + leaked
    output = math.sqrt(wrong + abs(gain) ** 2)
    level = math.sqrt((np.abs(t) ** 2).sum(axis=1).mean())
    alias, where = max(lane.alias for lane in lanes)
    flaws = {"aliasing": Flaw(math.sqrt(aliased), where), "crosstalk": Flaw(math.sqrt(leaked))}
    worst, ripple = math.inf, math.inf
    if gain:
        worst = math.sqrt(max(own + lane.spread + lane.leak for own, lane in zip(linear, lanes, strict=True)))
        worst /= abs(gain)
        flaws["amplitude"], flaws["phase"], ripple = _shape_errors(rest / gain, at, abs(gain), unit)
    flaws = {
        kind: Flaw(size / (output or 1.0), abs(f) if t.dtype.kind == "f" else f)
        for kind, (size, f) in flaws.items()
    }
    error = math.sqrt(wrong) / output if output else 1.0
    alias_db, diagnosis = decibels(alias / (level or 1.0)), offset_in_round_trip(common)
    return Distortion(first + at, gain * unit, error, worst, alias_db, ripple, flaws, complete, diagnosis)


def _shape_errors(rest: Array, at: int, gain: float, unit: float) -> tuple[Flaw, Flaw, float]:
    """Amplitude error, phase error and ripple of responses that are gain · (δ[k − at] + rest)."""
    from scipy import fft

    points = _points(rest.shape[1])
    rest = rest[np.argsort(np.abs(rest).sum(axis=1))[-max(1, _MOST_POINTS // points) :]]
    padded = np.zeros((len(rest), points), rest.dtype)
    padded[:, : rest.shape[1]] = rest
    response = 1 + fft.fft(np.roll(padded, -at, axis=1))
    magnitude = np.abs(response)
    errors = np.abs(magnitude - magnitude.mean()), np.abs(response - magnitude)
    uneven = float(np.mean(errors[0] ** 2))
    # Whatever part of the error an even magnitude would not remove is due to phase.
    powers = uneven, max(float((np.abs(rest) ** 2).sum(axis=1).mean()) - uneven, 0.0)
    flaws = [
        Flaw(gain * math.sqrt(power), float(fft.fftfreq(points)[error.argmax() % points]))
        for power, error in zip(powers, errors, strict=True)
    ]
    gain *= unit
    low, high = decibels(gain * magnitude.min()), decibels(gain * magnitude.max())
    # A bank meant to have unit gain is measured from 0 dB; any other from its own mean gain.
    reference = 0.0 if low <= 0 <= high else decibels(gain * magnitude.mean())
    return flaws[0], flaws[1], max(high - reference, reference - low)
