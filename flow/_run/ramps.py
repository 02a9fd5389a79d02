"""Write new numbers into the memory that tuned operations read, at once or along a straight line."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from blocks.model import Array
from flow._ir.fused import TunedCarrier, TunedFunction

_TURN = 1 << 64  # a carrier's angle is counted in so many steps to the turn


class Control(Protocol):
    """The memory of some tuned operations."""

    def move(self, numbers: Array, ramp: int, now: int) -> None:
        """Reach these numbers at the last of `ramp` samples, of which the first is sample `now`."""

    def state(self) -> Array:
        """Return all that the numbers alone do not say, for a checkpoint. It is zero at rest."""

    def resume(self, state: Array) -> None:
        """Take up what `state` gave."""


class WeightControl:
    """The weights of a block's maps. `Tuned` describes the layout of `control` and `editions`."""

    def __init__(self, control: Array, editions: Array, weights: Array, may_be_infinite: bool) -> None:
        self._control, self._may_be_infinite = control, may_be_infinite
        self._weights, self._slopes = control[1:].reshape(2, -1)
        self._weights[:] = weights
        self._editions = editions.data  # a memoryview is quicker to count in

    def move(self, numbers: Array, ramp: int, now: int) -> None:
        if ramp > 1:
            old = self._weights
            if self._may_be_infinite and not math.isfinite(np.vdot(numbers, numbers) + np.vdot(old, old)):
                with np.errstate(invalid="ignore"):
                    self._aim(numbers, ramp, now)
                self._slopes[~np.isfinite(self._slopes)] = 0  # there is no line to move along, so it jumps
            else:
                self._aim(numbers, ramp, now)
            self._editions[1] += 1
        self._weights[:] = numbers
        self._editions[0] += 1
        self._control[0] = now + ramp - 1 if ramp > 1 else -1

    def _aim(self, numbers: Array, ramp: int, now: int) -> None:
        """Set the slopes, starting from where any earlier ramp had got to at the sample before `now`."""
        left = max(self._control.item(0) - now + 1, 0)
        np.divide(self._slopes * left + (self._weights - numbers), ramp, out=self._slopes)

    def state(self) -> Array:
        return np.append(self._control[0] + 1, self._slopes)

    def resume(self, state: Array) -> None:
        self._control[0], self._slopes[:] = state[0] - 1, state[1:]
        self._editions[1] += 1


class CarrierControl:
    """A mixer or an oscillator. Its numbers are each lane's cycles per sample, and then each one's phase.

    Each lane has a motion (carry, drift, glide). The carry, in turns, lets the angle run on when the
    frequency changes. The drift and the glide are how far the phase and the frequency are from their
    ends, for each sample of the ramp that is left.
    """

    def __init__(self, op: TunedCarrier, numbers: Array) -> None:
        self._control, self._as_integers = op.control, op.control.view(np.uint64)
        self._numbers: list[float] = numbers.tolist()
        self._lanes = len(numbers) // 2
        self._steps = list(map(_step, self._numbers[: self._lanes]))
        self._last = -1.0  # the index of the sample at which the ramp ends
        self._motions: list[Any] = [(0.0, 0.0, 0.0)] * self._lanes
        self._write()

    def move(self, numbers: Array, ramp: int, now: int) -> None:
        old, new, lanes = self._numbers, numbers.tolist(), self._lanes
        before, left = max(self._last - now + 1, 0), max(self._last - now, 0)
        for k, (carry, drift, glide) in enumerate(self._motions):
            new_glide = (old[k] + glide * before - new[k]) / ramp
            new_drift = (old[lanes + k] + drift * before - new[lanes + k]) / ramp
            old_step, self._steps[k] = self._steps[k], _step(new[k])
            turns = (old_step - self._steps[k]) * now % _TURN / _TURN
            turns += (new_glide * ramp * (ramp - 1) - glide * left * (left + 1)) / 2
            self._motions[k] = (carry + turns) % 1, new_drift, new_glide
        self._numbers, self._last = new, now + ramp - 1
        self._write()

    def take_angles(self, other: CarrierControl) -> None:
        """Come to rest, with the angles that the other's changes of frequency have left it."""
        self._motions = [(carry, 0.0, 0.0) for carry, _, _ in other._motions]
        self._write()

    def _write(self) -> None:
        words = [self._last]
        for k, (carry, drift, glide) in enumerate(self._motions):
            words += [0, self._numbers[self._lanes + k] + math.tau * carry, drift, math.pi * glide]
        self._control[:] = words
        for k, step in enumerate(self._steps):
            self._as_integers[1 + 4 * k] = step

    def state(self) -> Array:
        return np.append(self._last + 1, self._motions)

    def resume(self, state: Array) -> None:
        self._last = state.item(0) - 1
        self._motions = state[1:].reshape(-1, 3).tolist()
        self._write()


def _step(cycles: float) -> int:
    return int(math.fmod(cycles, 1) * _TURN) % _TURN


class FunctionControl:
    """The parameters of a user's function, which cannot ramp."""

    def __init__(self, op: TunedFunction) -> None:
        self._parameters = op.parameters.reshape(-1).view(float)

    def move(self, numbers: Array, ramp: int, now: int) -> None:
        self._parameters[:] = numbers

    def state(self) -> Array:
        return np.zeros(0)

    def resume(self, state: Array) -> None:
        pass
