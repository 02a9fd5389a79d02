"""Feedback over wide vectors, such as an adaptive filter's, whose lane-wise work is done in a few sweeps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from blocks.model import Formula, Op, OrderStatistic, Shape, WeightedSum
from flow._ir.fused.loops import Loop
from flow._ir.net import Node, Wire


class Grid(NamedTuple):
    """A wide wire holds so many `frames` side by side, each of `size` lanes."""

    frames: int
    size: int

    @property
    def lanes(self) -> int:
        return self.frames * self.size

    def is_wide(self, wire: Wire) -> bool:
        return wire.shape.lanes == self.lanes

    def touches(self, node: Node[Op]) -> bool:
        """Whether an operation reads or writes a wide wire."""
        return any(map(self.is_wide, (*node.inputs, *node.outputs)))


class Sliding(NamedTuple):
    """Lane j of each frame is what that frame's lane of a narrow wire was `lag` + j · `step` samples ago.

    The step is −1 or 1.
    """

    lag: int
    step: int


FrameOp: TypeAlias = WeightedSum | Formula | OrderStatistic | Sliding
"""What an operation does to each frame, where a wire with one lane for each frame counts as a scalar.

An order statistic is the least or the greatest lane.
"""


class WideLoop(Loop):
    """A loop at one rate, whose wide wires are laid out as in `grid`.

    `frame_ops` has an entry for each member, which is None unless that reads or writes a wide wire.
    `frames_apart` says that there are several frames, and that none depends on another.
    """

    def __init__(
        self,
        members: Sequence[Node[Op]],
        states: set[Wire],
        private: set[Wire],
        stored: set[Wire],
        grid: Grid,
        frame_ops: Sequence[FrameOp | None],
        frames_apart: bool,
    ) -> None:
        super().__init__(members, states, private, stored)
        self.grid, self.frame_ops, self.frames_apart = grid, list(frame_ops), frames_apart


def on_one_lane(node: Node[Op]) -> Node[Op]:
    """A copy of a lane-wise node on scalar wires, to ask what it costs when its lanes are taken in turn."""

    def scalars(wires: list[Wire]) -> list[Wire]:
        return [wire.twin(shape=Shape(None, wire.shape.complex)) for wire in wires]

    return Node(node.name, node.item, scalars(node.inputs), scalars(node.outputs))
