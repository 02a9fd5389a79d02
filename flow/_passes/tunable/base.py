"""What all dials do: check new values quickly, and move numbers along a straight line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Equation,
    Shape,
)
from flow._wire.edit import retuned

Values = dict[str, Array]


class Dial:
    """`equations` stand in for the block's own. `values` are its coefficients, at the end of any ramp."""

    ramps = True

    def __init__(self, name: str, block: Block, reads: Sequence[Shape]) -> None:
        self.name, self.block, self.reads, self.values = name, block, reads, block.coefficients()
        self.equations: list[Equation] = []

    def accept(self, changes: Mapping[str, Any]) -> Values | None:
        """Its values after these changes, or None if they would change a shape or a type."""
        values = dict(self.values)
        for key, given in changes.items():
            try:
                old = values[key]
                new = np.asarray(given).astype(old.dtype, order="C", casting="same_kind")
            except (KeyError, TypeError, ValueError):
                break
            if new.shape != old.shape or not math.isfinite(
                abs(np.vdot(new, new) if new.ndim else new.item())
            ):
                break
            values[key] = new
        else:
            if changes:
                return values
        values = retuned(self.block.replace(**self.values), self.name, changes).coefficients()
        same = all(
            (values[key].shape, values[key].dtype) == (old.shape, old.dtype)
            for key, old in self.values.items()
        )
        return values if same else None

    def setting(self, values: Values) -> Any:
        """What `turn` needs for these values, or None if the block must be compiled again."""
        return values

    def turn(self, setting: Any, ramp: int, now: int) -> None:
        """Get there at the last of `ramp` samples, of which the first is sample `now`."""
        raise NotImplementedError

    def state(self) -> Array:
        """All that its values do not say."""
        return np.zeros(0)

    def resume(self, state: Array) -> None:
        """Take what `state` gave, or zeros to be at rest."""


class Line(Dial):
    """One whose setting is the weights of `Tuned` maps."""

    def _make_room(self, size: int) -> None:
        self._control = np.zeros(1 + 2 * size)
        self._weights, self._slopes = self._control[1:].reshape(2, size)

    def turn(self, setting: Any, ramp: int, now: int) -> None:
        if ramp > 1:
            left = max(self._control.item(0) - now + 1, 0)
            np.divide(self._slopes * left + (self._weights - setting), ramp, out=self._slopes)
        self._weights[:], self._control[0] = setting, now + ramp - 1 if ramp > 1 else -1

    def state(self) -> Array:
        return np.append(self._control[0] + 1, self._slopes)

    def resume(self, state: Array) -> None:
        self._control[0], self._slopes[:] = state[0] - 1, state[1:]


_ONE = np.ones(1)


def flat_values(values: Values) -> Array:
    """All of a block's coefficients as real numbers, and then a 1."""
    return np.concatenate([*(array.ravel().view(float) for array in values.values()), _ONE])
