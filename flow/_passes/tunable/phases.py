"""The dial of a mixer or an oscillator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Carrier,
    Shape,
)
from flow._ir.fused import TunedCarrier
from flow._passes.tunable.base import Dial, Values

_TURN = 1 << 64


class Phases(Dial):
    """A mixer or oscillator. Its phase runs on when its frequency changes, by a `carry` for each lane."""

    _last: float
    _moving: list[Any]  # for each lane: the carry in turns, and the slopes of its phase and frequency

    def __init__(self, name: str, block: Block, reads: Sequence[Shape]) -> None:
        super().__init__(name, block, reads)
        (equation,) = block.equations(reads)
        assert isinstance(equation.op, Carrier)
        self._lanes, self._fs = len(equation.op.cycles), block.parameters().get("fs", 1.0)
        self._control = np.zeros(1 + 4 * self._lanes)
        self._steps = self._control.view(np.uint64)
        self.equations = [equation._replace(op=TunedCarrier(self._control, equation.op.mixes))]
        self._targets = self.setting(self.values)
        self.resume(np.zeros(1 + 3 * self._lanes))

    def setting(self, values: Values) -> Any:
        frequencies, phases = (values[key].ravel().tolist() for key in ("frequency", "phase"))
        return [
            (frequencies[k % len(frequencies)] / self._fs, phases[k % len(phases)])
            for k in range(self._lanes)
        ]

    def turn(self, setting: Any, ramp: int, now: int) -> None:
        before, left = max(self._last - now + 1, 0), max(self._last - now, 0)
        for k, ((cycles, phase), (new_cycles, new_phase)) in enumerate(
            zip(self._targets, setting, strict=True)
        ):
            carry, drift, glide = self._moving[k]
            new_glide = (cycles + glide * before - new_cycles) / ramp
            turns = (_step(cycles) - _step(new_cycles)) * now % _TURN / _TURN
            turns += (new_glide * ramp * (ramp - 1) - glide * left * (left + 1)) / 2
            self._moving[k] = (carry + turns) % 1, (phase + drift * before - new_phase) / ramp, new_glide
        self._targets, self._last = setting, now + ramp - 1
        self._write()

    def _write(self) -> None:
        words = [self._last]
        for (_, phase), (carry, drift, glide) in zip(self._targets, self._moving, strict=True):
            words += [0, phase + math.tau * carry, drift, math.pi * glide]
        self._control[:] = words
        for k, (cycles, _) in enumerate(self._targets):
            self._steps[1 + 4 * k] = _step(cycles)

    def state(self) -> Array:
        return np.append(self._last + 1, self._moving)

    def resume(self, state: Array) -> None:
        self._last = state.item(0) - 1
        self._moving = state[1:].reshape(-1, 3).tolist()
        self._write()


def _step(cycles: float) -> int:
    return int(math.fmod(cycles, 1) * _TURN) % _TURN
