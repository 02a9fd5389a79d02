"""From a scaled design to the words that meet a target, or to the reason why none do."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array
from flow._backend.c.pipeline import lower_to_integers
from flow._check.lower import lower
from flow._errors import GraphError, warn
from flow._fit.goal import Goal
from flow._ir.net import Net, is_loop
from flow.rewrite._fixed.compensation import compensated
from flow.rewrite._fixed.design import LONGEST_WORD
from flow.rewrite._fixed.goals import GoalKeeper
from flow.rewrite._fixed.loops import slowest_loop
from flow.rewrite._fixed.noise import BIT_DB, Costs
from flow.rewrite._fixed.ranges import worst_case
from flow.rewrite._fixed.scaling import Scaling
from flow.rewrite._fixed.search import (
    Trial,
    best_of,
    decibels,
    is_fair,
    longest,
    predicted,
    search,
    shortest_plan,
    trimmed,
)
from flow.rewrite._fixed.simulation import Simulation, power
from flow.rewrite._fixed.wires import power_of_two_above
from flow.rewrite._fixed.words import CoefficientWord, Numbers, Plan, WireWord, Word

# The longest words that are tried, in turn. The first keeps every word within an int32. The second is for
# when sums of those are too wide to export, and the last for when the ratio needs more.
_CAPS = (32, 24, LONGEST_WORD)
# The most bits of signals and of coefficients, tried in turn if sums of one length are too wide to export.
_NARROWER = ((32, 28), (32, 24), (28, 24), (24, 24), (24, 18))
_WASTED_BITS = 3  # of a word, on its sign and its headroom, when a ratio is guessed from a length
_FUNCTION_MARGINS = (18.0, 42.0, 66.0)  # dB above the ratio, for the polynomials' own errors; tried in turn
_NEGLIGIBLE = 12.0  # dB above the ratio, for all of those errors together
_COEFFICIENT_MARGIN = 5.0  # dB above the ratio, for the errors of coefficients that must meet goals
_WRAPPING_SHARE = 0.25  # of the other words' noise, which a CIC may add if all those have one length
_CHECKED_HEADROOM = 1.002  # over the worst case with the rounded coefficients
_MOST_WIDENINGS = _MOST_SEARCHES = 3
_WORTH_FEEDING_BACK = 2.0  # dB; for less, the further words and additions are left out


class Target(NamedTuple):
    """What is asked for: a ratio in dB, the most bits in a word, or both; and goals."""

    snr: float | None
    bits: int | None
    goals: tuple[Goal, ...]

    @property
    def expected(self) -> float:
        """The ratio that is asked for, or else about the one that the words will give."""
        return self.snr or BIT_DB * max((self.bits or 0) - _WASTED_BITS, 1)


class Choice:
    """The search for the words of one graph, which is compared with the `original` on some `signals`.

    The costs of the words are measured on the first signal, and the ratio is the least of any.
    """

    def __init__(
        self, scaling: Scaling, target: Target, signals: Sequence[Sequence[Array]], original: Net[Block]
    ) -> None:
        self._target, self._signals, self._inputs = target, signals, signals[0]
        self._references = list(map(Simulation(original).run, signals))
        self._powers = np.array([[power(y) for y in outputs] for outputs in self._references])
        _check_powers(list(original.outputs), self._powers.max(axis=0))
        for margin in _FUNCTION_MARGINS:
            self._scaled = scaling.scaled(10 ** (-(target.expected + margin) / 20))
            self._design = self._scaled.design
            self._unrounded = float(self._ratios(self._design.build({}).net).min())
            if self._unrounded > target.expected + _NEGLIGIBLE:
                break
        self.steps = self._scaled.steps
        self._outputs = [word for word in self._design.wires if word.wire.exported]
        self._goals = GoalKeeper(self._design, target.goals, target.bits or LONGEST_WORD)

    def _ratios(self, net: Net[Block]) -> Array:
        """Return the ratio in dB for each signal, by rows, at each output."""
        errors = list(map(Simulation(net).errors, self._signals, self._references))
        return decibels(self._powers, np.array(errors))

    @functools.cached_property
    def _costs(self) -> Costs:
        return Costs(self._design, self._inputs, self._target.expected)

    def best(self) -> Trial:
        """Return the trial that meets the target, and can be exported."""
        for _ in range(_MOST_WIDENINGS):
            trial = self._of_one_length() if self._target.snr is None else self._for_ratio(self._target.snr)
            if not self._widen(trial):
                break
        self._check_loops(trial)
        return trial

    def _run(self, plan: Plan, values: Numbers | None = None, *, error_feedback: bool = False) -> Trial:
        if values is None:
            plan, values = self._goals.met(plan)
        built = self._design.build(plan, values, error_feedback=error_feedback)
        ratios = self._ratios(built.net)
        return Trial(plan, values, built, ratios.min(axis=0), int(ratios.min(axis=1).argmin()))

    def _improved(self, trial: Trial) -> Trial:
        """Return a trial whose loops make more of the same words, where they can."""
        if not any(map(is_loop, self._design.net.components())):
            return trial
        values = {} if self._target.goals else compensated(self._design, trial.plan, self._inputs)
        if values:
            trial = max(trial, self._run(trial.plan, values), key=lambda each: each.ratios.min())
        shaped = self._run(trial.plan, trial.values, error_feedback=True)
        is_better = shaped.ratios.min() > trial.ratios.min() + _WORTH_FEEDING_BACK
        return shaped if is_better and not _export_refusal(shaped.built.net) else trial

    def _searched(self, snr: float, cap: int) -> Trial:
        """Search, and if some other signal comes off worse than the one that set the costs, learn from it."""
        trials, learned = list[Trial](), {0}
        while len(trials) < _MOST_SEARCHES:
            trials.append(search(self._costs, self._powers[0], snr, self._most(cap), self._run))
            worst = trials[-1].worst_signal
            if worst in learned or is_fair(trials[-1].ratios - snr):
                break
            learned.add(worst)
            self._costs.include(Costs(self._design, self._signals[worst], snr))
        return trimmed(self._costs, self._powers[0], snr, best_of(trials, snr), self._outputs, self._run)

    def _most(self, cap: int) -> Plan:
        return {word: longest(word, cap) for word in self._design.words}

    def _of_one_length(self) -> Trial:
        bits = self._target.bits or LONGEST_WORD
        plan = self._most(bits)
        if wrapping := [word for word in self._design.wires if word.wraps and not word.stated]:
            plan |= {word: bits for word in wrapping if word.wire.exported}
            allowed = predicted(self._costs, plan).sum(axis=0) * (1 + _WRAPPING_SHARE)
            inner = [word for word in wrapping if not word.wire.exported]
            plan = shortest_plan(self._costs, allowed, plan, inner)
        refusals = []
        for of_signals, of_others in (bits, bits), *(pair for pair in _NARROWER if min(pair) < bits):
            caps = {word: of_signals if isinstance(word, WireWord) else of_others for word in plan}
            trial = self._run({word: min(plan[word], longest(word, cap)) for word, cap in caps.items()})
            if (refusal := _export_refusal(trial.built.net)) is None:
                return self._improved(trial)
            refusals.append(refusal)
        raise refusals[0]

    def _settle_goals(self, snr: float) -> None:
        """Fix the coefficients that goals apply to: as short as meets them and the ratio."""
        words, most = self._goals.words, self._most(self._target.bits or LONGEST_WORD)
        plan = shortest_plan(self._costs, self._powers[0] * 10 ** (-snr / 10), most, words)
        while True:
            plan, values = self._goals.met(plan)
            ratio = self._ratios(self._design.build({}, values).net).min()
            if ratio >= snr + _COEFFICIENT_MARGIN or all(plan[word] >= most[word] for word in words):
                break
            plan |= {word: min(plan[word] + 1, most[word]) for word in words}
        for word in words:
            word.least = word.most = plan[word]

    def _for_ratio(self, snr: float) -> Trial:
        if self._goals.words:
            self._settle_goals(snr)
        bits, refusals, missed = self._target.bits, list[GraphError](), list[Trial]()
        for cap in dict.fromkeys(min(cap, bits or cap) for cap in _CAPS):
            if missed and cap < _CAPS[0]:
                continue
            trial = self._searched(snr, cap)
            if bits and trial.ratios.min() < snr:
                trial = self._improved(trial)
            if trial.ratios.min() < snr:
                missed.append(trial)
                continue
            if (refusal := _export_refusal(trial.built.net)) is None:
                return trial
            refusals.append(refusal)
        if refusals:
            raise refusals[0]
        if self._unrounded < snr:
            raise GraphError(
                f"cannot reach {snr:g} dB: even with nothing rounded, its functions as polynomials give only "
                f"{self._unrounded:.1f} dB; keep their inputs away from where they jump or grow without bound"
            )
        best = max(missed, key=lambda trial: trial.ratios.min())
        within = f" in {bits} bits" if bits else ""
        raise GraphError(
            f"cannot reach {snr:g} dB{within}: {self.shortfall(best)}", [self._limit(best)[0].name]
        )

    def confirmation(self, trial: Trial) -> str:
        """Say what a trial reached at each output, and whether other signals came off far better."""
        ratios = self._ratios(trial.built.net) if len(self._signals) > 1 else trial.ratios[None]
        phrases = []
        for name, least, most in zip(self._design.net.outputs, trial.ratios, ratios.max(axis=0), strict=True):
            spread = f" (the best of {len(ratios)} runs gave {most:.1f} dB)" if most > least + BIT_DB else ""
            phrases.append(f"{least:.1f} dB at '{name}'{spread}")
        return ", ".join(phrases)

    def shortfall(self, trial: Trial) -> str:
        """Say what the worst output of a trial reached, and what limits it."""
        name = list(self._design.net.outputs)[int(trial.ratios.argmin())]
        return f"the best is {trial.ratios.min():.1f} dB at '{name}', limited by {self._limit(trial)[1]}"

    def _limit(self, trial: Trial) -> tuple[Word, str]:
        """Return the word that adds most to the error at the worst output, and a phrase for it."""
        if overflowing := self._overflowing():
            return overflowing
        shares = predicted(self._costs, trial.plan)[:, trial.ratios.argmin()]
        word = list(trial.plan)[int(shares.argmax())]
        if isinstance(word, WireWord):
            why = ", which formats fixes" if word.stated else ""
            return word, f"the {trial.plan[word]}-bit word on '{word.name}'{why}"
        what = "coefficients" if isinstance(word, CoefficientWord) else "tables"
        return word, f"the {trial.plan[word]}-bit {what} of '{word.name}'"

    def _overflowing(self) -> tuple[Word, str] | None:
        """Return the first word that the user has fixed and the signal does not fit, and a phrase for it."""
        stated = [word for word in self._design.wires if word.stated and word.wire.source and not word.wraps]
        for word, level in zip(stated, self._design.levels(stated, self._inputs), strict=True):
            if level.peak > word.full_scale:
                return (
                    word,
                    f"'{word.name}', which reaches {level.peak:.3g} and overflows ±{word.full_scale:g}",
                )
        return None

    def _widen(self, trial: Trial) -> bool:
        """Raise each full scale that the rounded coefficients can overflow, and say whether there was one."""
        words = self._scaled.proven
        if not words or not self._design.coefficients:
            return False
        net, twin, _ = self._design.copy(trial.plan, trial.values)
        known = {twin[wire]: size for wire, size in self._scaled.known.items() if wire in twin}
        bounds = worst_case(net, known, [twin[word.wire] for word in words])
        widened = False
        for word in words:
            reach = bounds[twin[word.wire]] * _CHECKED_HEADROOM + word.step(trial.plan[word]) / 2
            if word.exact and math.isinf(reach):
                raise GraphError(
                    f"with their coefficients rounded, the zeros before '{word.name}' no longer cancel its "
                    "poles; draw them as whole numbers, and any gain as a block of its own",
                    [word.name],
                )
            if word.full_scale < reach < math.inf:
                word.full_scale, widened = power_of_two_above(reach), True
        return widened

    def _check_loops(self, trial: Trial) -> None:
        """Look for what a trial may be too short to show: a linear loop in which errors build up."""
        drawn = slowest_loop(self._design.net)
        if drawn and not drawn.verdict:
            warn(
                f"{drawn.verdict}. It never forgets an error, so the ratio falls once a signal is longer "
                f"than the {len(self._inputs[0]):,} samples that were tried; damp the loop"
            )
        elif drawn:
            rounded = slowest_loop(self._design.copy(trial.plan, trial.values).net)
            if rounded and not rounded.verdict:
                raise GraphError(
                    f"these words are too short for the coefficients. {rounded.verdict}",
                    rounded.verdict.blocks,
                )


def _export_refusal(net: Net[Block]) -> GraphError | None:
    """Return what an export in integers would raise."""
    operations = lower(net)
    operations.prune()
    try:
        lower_to_integers(operations, 64)
    except GraphError as error:
        return error
    return None


def _check_powers(names: list[str], powers: Array) -> None:
    """Refuse an original whose outputs, with these names and powers, give no ratio."""
    if not np.isfinite(powers).all():
        name = names[int(powers.argmax())]
        raise GraphError(f"output '{name}' is infinite or not a number, and no word can hold that", [name])
    if not powers.any():
        raise GraphError(
            "the outputs are silent, so there is no ratio; give a signal= that stirs them", names
        )
