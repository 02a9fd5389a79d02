"""Guess the rule of a block that cannot be traced, where its weights are plainly its coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array, Rule, Tape
from flow._passes.tunable.form import Tunable
from flow._passes.tunable.trace import real_numbers
from flow._passes.tunable.trials import MILD, trial, trials

_MOST_DIVIDED = 256  # real numbers in a block's coefficients, for the quotient of every pair to be tried
_AGREEMENT = 1e-13  # relative, of a guessed weight with the real one


class _Seen(NamedTuple):
    """The real numbers of some coefficients, and the setting that they gave, if it has the form's terms."""

    coefficients: dict[str, Array]
    setting: Array | None


def guessed_rule(form: Tunable) -> Rule | None:
    """Return a rule that makes each weight a constant, ± a coefficient, or ± the quotient of two.

    It is read off two blocks with random coefficients. It is returned only if it also holds for the block
    itself and for coefficients of many sizes, which is evidence and no proof.
    """
    mild = [trial(form.block, *MILD, seed) for seed in range(2)]
    pair = [seen for found in mild if found and (seen := _seen(form, found.block))]
    settings = [seen.setting for seen in pair if seen.setting is not None]
    if len(settings) < 2:
        return None
    rule = _read_off(pair[0].coefficients, settings[0], settings[0] == settings[1])
    others = [_seen(form, block) for block in (form.block, *(found.block for found in trials(form.block)))]
    return rule if all(_holds(rule, seen) for seen in pair + others if seen) else None


def _seen(form: Tunable, block: Block) -> _Seen | None:
    """Return what a block with other coefficients multiplies by, or None if it refuses them."""
    try:
        with np.errstate(all="ignore"):
            block.check(form.inputs)
            setting = form.rebuilt_setting(block)
    except Exception:  # a user's code may refuse them in any way
        return None
    values = {key: array for key, array in block.coefficients().items() if array.size}
    return _Seen(dict(zip(values, real_numbers(values.values()), strict=True)), setting)


def _read_off(coefficients: dict[str, Array], weights: Array, is_constant: Array) -> Rule:
    """Return the rule that takes, for each weight that is not constant, the candidate nearest in size."""
    tape = Tape()
    slots = np.concatenate([tape.coefficient(key, len(numbers)) for key, numbers in coefficients.items()])
    candidates = np.concatenate([*coefficients.values()])
    if len(slots) <= _MOST_DIVIDED:
        slots = np.append(slots, tape.apply("divide", slots[:, None], slots))
        with np.errstate(all="ignore"):
            candidates = np.append(candidates, candidates[:, None] / candidates)
    order = np.argsort(np.abs(candidates))
    sizes = np.abs(candidates[order])
    nearest = order[np.searchsorted((sizes[1:] + sizes[:-1]) / 2, np.abs(weights))]
    signed = np.where((weights < 0) == (candidates[nearest] < 0), slots[nearest], -slots[nearest])
    return tape.rule(np.where(is_constant, tape.constant(weights), signed))


def _holds(rule: Rule, seen: _Seen) -> bool:
    with np.errstate(all="ignore"):
        guessed = rule.evaluate([*seen.coefficients.values()])
    return seen.setting is not None and np.allclose(guessed, seen.setting, _AGREEMENT, 0)
