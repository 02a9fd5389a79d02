"""Choosing the length of each word from its cost, and confirming the choice by bit-true runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow.rewrite._fixed.design import Built
from flow.rewrite._fixed.noise import Costs
from flow.rewrite._fixed.words import Numbers, Plan, WireWord, Word

# In decibels above the ratio that is asked for. Another signal gives a slightly different ratio, so the aim
# is the middle of the 6 dB that one bit is worth.
_AIM, _GOOD_FROM, _GOOD_TO, _TOO_HIGH = 3.0, 1.8, 4.3, 5.7
_SAFE = 0.15
_FAIR_TO = 5.0  # which will do if the first few trials only jump over the aim
_VAST = 1000.0  # stands for an output that is exact, or ruined

_FIRST_TRIALS, _MOST_TRIALS, _MOST_PLANS = 4, 14, 60
_LARGEST_CORRECTION = 18.0  # dB, from one trial to the next
_LEAST_ROOM = 0.05  # of the noise that no choice can remove, which is left for the words that can be chosen
_START = 8  # the words start so long that all together they use this fraction of the room


class Trial(NamedTuple):
    """A `plan` with its `values`, and what was `built` from them.

    Its `ratios` are the least that bit-true runs gave at each output, in dB, and the least of all came of the
    signal with the number `worst_signal`.
    """

    plan: Plan
    values: Numbers
    built: Built
    ratios: Array
    worst_signal: int


def longest(word: Word, cap: int) -> int:
    """Return the most bits that a word may have, if only those that wrap or are fixed may pass the `cap`."""
    is_free = word.least == word.most or (isinstance(word, WireWord) and word.wraps)
    return word.most if is_free else min(word.most, cap)


def predicted(costs: Costs, plan: Plan) -> Array:
    """Return the power of the error that each word adds, by rows, to each output."""
    return np.array([costs.gains[word] * word.error(bits) for word, bits in plan.items()])


def shortest_plan(
    costs: Costs, allowed: Array, most: Plan, free: Sequence[Word], least_room: float = _LEAST_ROOM
) -> Plan:
    """Return short lengths for the `free` words, with which each output's noise is predicted to be `allowed`.

    Bit after bit is taken from the word that it costs least to shorten, for as long as there is room.
    If the words as they are leave none, there is taken to be `least_room` times their noise.
    """
    plan = dict(most)
    floor = predicted(costs, plan).sum(axis=0)
    room = np.maximum(allowed - floor, least_room * floor) + np.finfo(float).tiny
    free = [word for word in free if word.least < plan[word]]

    def extra(word: Word, bits: int, before: int) -> Array:
        """Return the part of each output's room that a word takes up by being shortened."""
        with np.errstate(over="ignore"):
            return np.asarray(costs.gains[word] * (word.error(bits) - word.error(before)) / room)

    def next_cost(word: Word) -> Array:
        return (
            extra(word, plan[word] - 1, plan[word]) if plan[word] > word.least else np.full(len(room), np.inf)
        )

    used = np.zeros(len(room))
    for word in free:
        while (
            plan[word] > word.least and extra(word, plan[word] - 1, most[word]).max() * _START * len(free) < 1
        ):
            plan[word] -= 1
        used += extra(word, plan[word], most[word])
    offers = np.array([next_cost(word) for word in free]).reshape(len(free), len(room))
    while (fits := (used + offers <= 1).all(axis=1)).any():
        k = int(np.where(fits, offers.sum(axis=1), np.inf).argmin())
        used += offers[k]
        plan[free[k]] -= 1
        offers[k] = next_cost(free[k])
    return plan


def search(costs: Costs, powers: Array, snr: float, most: Plan, run: Callable[[Plan], Trial]) -> Trial:
    """Return the trial that comes closest to the aim, with no word longer than in `most`.

    After each trial, the noise that is allowed at each output is corrected by what the prediction missed.
    """
    allowed = powers * 10 ** (-(snr + _AIM) / 10)
    trials: dict[tuple[int, ...], Trial] = {}
    for count in range(_MOST_PLANS):
        plan = shortest_plan(costs, allowed, most, list(most))
        key = tuple(plan.values())
        if key not in trials:
            if len(trials) == _MOST_TRIALS:
                break
            trials[key] = run(plan)
        excess = trials[key].ratios - snr
        is_off = ~is_on_target(excess) & (powers > 0)
        if not is_off.any() or (plan == most and excess.min() < _GOOD_FROM):
            break
        if len(trials) >= _FIRST_TRIALS and any(is_fair(trial.ratios - snr) for trial in trials.values()):
            break
        damping = 1.0 if len(trials) < _FIRST_TRIALS or count >= len(trials) else 0.6
        correction = np.clip(excess - _AIM, -_LARGEST_CORRECTION, _LARGEST_CORRECTION) * is_off * damping
        allowed = allowed * 10 ** (correction / 10)
    if all(trial.ratios.min() < snr for trial in trials.values()) and tuple(most.values()) not in trials:
        return best_of([*trials.values(), run(most)], snr)
    return best_of(list(trials.values()), snr)


def trimmed(
    costs: Costs,
    powers: Array,
    snr: float,
    trial: Trial,
    outputs: Sequence[Word],
    run: Callable[[Plan], Trial],
) -> Trial:
    """Shorten the words of `outputs` that are still far too good, as where an inner word must be exact."""
    trials = [trial]
    for aim in _AIM, _SAFE:
        excess = best_of(trials, snr).ratios - snr
        if excess.min() < 0 or not (excess > _TOO_HIGH).any():
            break
        room = powers * (10 ** (-(snr + aim) / 10) - 10 ** (-trial.ratios / 10))
        allowed = predicted(costs, trial.plan).sum(axis=0) + room
        trials.append(run(shortest_plan(costs, allowed, trial.plan, outputs, least_room=0)))
    return best_of(trials, snr)


def is_on_target(excess: Array) -> Array:
    """Whether each ratio is so many decibels above the one asked for that there is no need to go on."""
    return (excess >= _GOOD_FROM) & (excess <= _GOOD_TO)


def is_fair(excess: Array) -> bool:
    """Whether all the ratios are near enough to the aim that a long search is not worth its time."""
    return bool(((excess >= _GOOD_FROM) & (excess <= _FAIR_TO)).all())


def best_of(trials: Sequence[Trial], snr: float) -> Trial:
    """Return a trial that safely reaches `snr`, with the fewest outputs far above it, or the nearest miss."""

    def demerit(trial: Trial) -> tuple[float, int, float]:
        excess = np.clip(trial.ratios - snr, -_VAST, _VAST)
        miss = np.abs(excess - _AIM)[excess < _VAST].max(initial=0)
        return max(_SAFE - excess.min(), 0), int((excess > _TOO_HIGH).sum()), float(miss)

    return min(trials, key=demerit)


def decibels(powers: Array, errors: Array) -> Array:
    """Return the ratio at each output. One that is silent in the original has nothing to be compared with."""
    with np.errstate(all="ignore"):
        return np.where(powers > 0, 10 * np.log10(powers / errors), math.inf)
