"""A stream's graph and state, and the file that holds them."""

from __future__ import annotations

import os
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks._checks import Array
from flow._run.state import State
from flow._schedule.program import Program
from flow._wire.diagram import Diagram


class Snapshot(NamedTuple):
    """Everything that a stream is, in terms of the graph as drawn."""

    diagram: Diagram
    dtypes: tuple[np.dtype[Any], ...]
    channels: int | None
    optimize: bool
    workers: int
    time: Fraction  # a wire at rate r has had ⌈time·r⌉ samples
    state: State
    waiting: tuple[Array, ...]
    latest: tuple[Array, ...]

    def ticks(self, tick: Fraction) -> int:
        ticks = self.time / tick
        if ticks.denominator != 1 or not 0 <= ticks < 1 << 62:
            raise ValueError(f"the checkpoint's time, {self.time}, is not one at which its graph can stand")
        return int(ticks)

    def check_fits(self, program: Program) -> None:
        for name, (wire, depth) in program.state.items():
            shape = (self.channels or 1, depth, wire.shape.elements)
            if name not in self.state or self.state[name].shape != shape:
                raise ValueError(f"the checkpoint lacks the past of wire '{name}', of shape {shape}")


def write_checkpoint(snapshot: Snapshot, path: str | os.PathLike[str]) -> None:
    raise NotImplementedError


def read_checkpoint(path: str | os.PathLike[str]) -> Snapshot:
    raise NotImplementedError
