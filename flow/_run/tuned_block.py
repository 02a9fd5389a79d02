"""One tunable block of a running stream."""

from __future__ import annotations

import contextvars
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import Array, Rule
from flow._errors import blaming
from flow._ir.fused import TunedCarrier, TunedFunction
from flow._passes.tunable import Tunable
from flow._passes.tunable.trace import is_built_in
from flow._passes.tunable.trials import has_attributes
from flow._run.ramps import CarrierControl, Control, FunctionControl, WeightControl
from flow._wire.edit import retuned

Values = dict[str, Array]


Change = tuple[Values, Array]
"""New coefficients that a block accepts, and the setting that they give."""


class _Evaluator:
    """Does what `Rule.evaluate` does in a few microseconds, by keeping the row and writing into it."""

    def __init__(self, rule: Rule, values: Values) -> None:
        sizes = [*rule.sizes.values(), len(rule.constants), *(len(step.arguments[0]) for step in rule.steps)]
        self._row = np.zeros(sum(sizes))
        parts = iter(np.split(self._row, np.cumsum(sizes)))
        self._coefficients = {key: next(parts).view(x.dtype).reshape(x.shape) for key, x in values.items()}
        next(parts)[:] = rule.constants
        self._steps = [(getattr(np, function), slots, next(parts)) for function, slots in rule.steps]
        self._signs = rule.signs if (rule.signs < 0).any() else None
        self._results = rule.results
        with np.errstate(all="ignore"):  # a context that holds this is far quicker to enter
            self._quietly = contextvars.copy_context().run

    def setting(self, values: Values) -> Array:
        for key, part in self._coefficients.items():
            part[...] = values[key]
        if self._steps:
            self._quietly(self._work_out)
        results: Array = self._row[self._results]
        return results if self._signs is None else results * self._signs

    def stayed_finite(self, changed: Iterable[str]) -> bool:
        """Say whether the coefficients that were `changed`, and all that was worked out, are finite."""
        if math.isfinite(np.vdot(self._row, self._row)):
            return True
        return not self._steps and all(np.isfinite(self._coefficients[key]).all() for key in changed)

    def _work_out(self) -> None:
        pick = self._row.__getitem__
        for function, slots, part in self._steps:
            part[...] = function(*map(pick, slots))


class TunedBlock:
    """Works out a block's setting from new coefficients, and hands it to the block's controls."""

    def __init__(self, name: str, form: Tunable) -> None:
        self.name, self.ramps, self._form = name, form.ramps, form
        coefficients, rule = form.block.coefficients(), form.rule
        # The coefficients that can change in place, as they are at the end of any ramp.
        self._values = {key: coefficients[key] for key in (rule.sizes if rule else coefficients)}
        self._evaluator = None if rule is None else _Evaluator(rule, self._values)
        setting = self._setting(self._values, form.block)
        assert setting is not None
        self._controls: list[tuple[Control, slice]] = []
        if len(form.control) > 1:
            span = slice(len(form.control) // 2)
            weights = WeightControl(form.control, form.editions, setting[span], bool(form.parameters))
            self._controls.append((weights, span))
        for op, span in form.spans.items():
            if isinstance(op, TunedCarrier):
                self._controls.append((CarrierControl(op, setting[span]), span))
            elif isinstance(op, TunedFunction):
                self._controls.append((FunctionControl(op), span))

    @property
    def carriers(self) -> list[CarrierControl]:
        return [control for control, _ in self._controls if isinstance(control, CarrierControl)]

    def block(self) -> Block:
        """Return the block with the coefficients that it has now."""
        return self._form.block.replace(**self._values)

    def _setting(self, values: Values, block: Block) -> Array | None:
        return self._evaluator.setting(values) if self._evaluator else self._form.rebuilt_setting(block)

    def plan(self, changes: Mapping[str, Any]) -> Change | None:
        """Prepare a change, or raise what the block's constructor does. None means compiling it again."""
        evaluator = self._evaluator
        if evaluator and not self._form.refuses_values and (values := self._converted(changes)) is not None:
            setting = evaluator.setting(values)
            if evaluator.stayed_finite(changes):
                return self._keeping_delay(values, setting)
        return self._ask_block(changes)

    def _converted(self, changes: Mapping[str, Any]) -> Values | None:
        """Return the values after these changes, if those are numbers of the same shapes and types."""
        values = self._values.copy()
        for key, given in changes.items():
            try:
                old = values[key]
                new = np.asarray(given).astype(old.dtype, order="C", casting="same_kind")
            except (KeyError, TypeError, ValueError):
                return None
            if new.shape != old.shape:
                return None
            values[key] = new
        return values if changes else None

    def _ask_block(self, changes: Mapping[str, Any]) -> Change | None:
        """Prepare a change the slow way, by making the new block, so that it has its say."""
        form, old = self._form, self._form.block
        new = retuned(old, self.name, {**self._values, **changes} if changes else {})
        coefficients = new.coefficients()
        values = {key: coefficients.get(key, np.zeros(0)) for key in self._values}
        alike = all((x.shape, x.dtype) == (values[k].shape, values[k].dtype) for k, x in self._values.items())
        if not alike or changes.keys() - values.keys():
            return None
        if not is_built_in(new):
            if (new.inputs, new.rate) != (old.inputs, old.rate) or not has_attributes(new, form.assumed):
                return None
            with blaming(self.name):
                new.check(form.inputs)
            if new.shapes(form.inputs) != old.shapes(form.inputs):
                return None
        setting = self._setting(values, new)
        if setting is None:
            return None
        allowed = np.isfinite(setting)
        for span in form.parameters:
            allowed[span] = True
        return self._keeping_delay(values, setting) if allowed.all() else None

    def _keeping_delay(self, values: Values, setting: Array) -> Change | None:
        places = self._form.stays_zero
        return None if len(places) and setting[places].any() else (values, setting)

    def move(self, change: Change, ramp: int, now: int) -> None:
        """Complete a change at the last of `ramp` samples, of which the first is sample `now`."""
        self._values, setting = change
        for control, span in self._controls:
            control.move(setting[span], ramp, now)

    def state(self) -> Array:
        """Return all that its coefficients do not say, for a checkpoint. It is zero at rest."""
        return np.concatenate([np.zeros(0), *(control.state() for control, _ in self._controls)])

    def resume(self, state: Array | None) -> None:
        """Take up what `state` gave, or come to rest."""
        sizes = [len(control.state()) for control, _ in self._controls]
        state = np.zeros(sum(sizes)) if state is None else state.ravel()
        if len(state) != sum(sizes) or not np.isfinite(state).all():
            raise ValueError(f"the checkpoint's ramp does not fit block '{self.name}'")
        for (control, _), part in zip(self._controls, np.split(state, np.cumsum(sizes)), strict=False):
            control.resume(part)
