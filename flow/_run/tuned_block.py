"""One tunable block of a running stream."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array
from flow._errors import blaming
from flow._ir.fused import TunedCarrier, TunedFunction
from flow._passes.tunable import Tunable
from flow._passes.tunable.trace import is_built_in, real_numbers
from flow._run.ramps import CarrierControl, Control, FunctionControl, WeightControl
from flow._wire.edit import retuned

Values = dict[str, Array]


class Change(NamedTuple):
    """New coefficients that a block accepts, and the setting that they give."""

    values: Values
    setting: Array


class TunedBlock:
    """Works out a block's setting from new coefficients, and hands it to the block's controls."""

    def __init__(self, name: str, form: Tunable) -> None:
        self.name, self.ramps, self._form = name, form.ramps, form
        coefficients, rule = form.block.coefficients(), form.rule
        # The coefficients that can change in place, as they are at the end of any ramp.
        self._values = {key: coefficients[key] for key in (rule.sizes if rule else coefficients)}
        self._computes = rule is None or bool(rule.steps)  # so that finite values may give others
        if rule is None:
            setting = form.rebuilt_setting(form.block)
            assert setting is not None
        else:
            self._evaluate = np.errstate(all="ignore")(rule.evaluate) if rule.steps else rule.evaluate
            setting = self._evaluate(real_numbers(self._values.values()))
        self._controls: list[tuple[Control, slice]] = []
        if len(form.control) > 1:
            span = slice(len(form.control) // 2)
            self._controls.append((WeightControl(form.control, setting[span], bool(form.parameters)), span))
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

    def plan(self, changes: Mapping[str, Any]) -> Change | None:
        """Prepare a change, or raise what the block's constructor does. None means compiling it again."""
        if not self._form.refuses_values and (values := self._plainly_valid(changes)) is not None:
            setting = self._evaluate(real_numbers(values.values()))
            if not self._computes or math.isfinite(np.vdot(setting, setting)):
                return self._keeping_delay(values, setting)
        return self._ask_block(changes)

    def _plainly_valid(self, changes: Mapping[str, Any]) -> Values | None:
        """Return the values after these changes, if those are finite and of the same shapes and types."""
        values = self._values.copy()
        for key, given in changes.items():
            try:
                old = values[key]
                new = np.asarray(given).astype(old.dtype, order="C", casting="same_kind")
            except (KeyError, TypeError, ValueError):
                return None
            size = abs(np.vdot(new, new) if new.ndim else new.item())
            if new.shape != old.shape or not math.isfinite(size):
                return None
            values[key] = new
        return values if changes else None

    def _ask_block(self, changes: Mapping[str, Any]) -> Change | None:
        form, old = self._form, self._form.block
        new = retuned(old, self.name, {**self._values, **changes} if changes else {})
        coefficients = new.coefficients()
        values = {key: coefficients.get(key, np.zeros(0)) for key in self._values}
        alike = all((x.shape, x.dtype) == (values[k].shape, values[k].dtype) for k, x in self._values.items())
        if not alike or changes.keys() - values.keys():
            return None
        if not is_built_in(new):
            if (new.inputs, new.rate) != (old.inputs, old.rate):
                return None
            with blaming(self.name):
                new.check(form.inputs)
            if new.shapes(form.inputs) != old.shapes(form.inputs):
                return None
        setting = self._evaluate(real_numbers(values.values())) if form.rule else form.rebuilt_setting(new)
        if setting is None:
            return None
        allowed = np.isfinite(setting)
        for span in form.parameters:
            allowed[span] = True
        return self._keeping_delay(values, setting) if allowed.all() else None

    def _keeping_delay(self, values: Values, setting: Array) -> Change | None:
        places = self._form.stays_zero
        return None if len(places) and setting[places].any() else Change(values, setting)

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
