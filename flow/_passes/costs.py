"""The questions that the optimizer may ask a back end, which is all that it knows of one."""

from __future__ import annotations

from typing import Protocol

from blocks.model import Op, Shape, Terms, Transform
from flow._ir.fused import Correlation
from flow._ir.net import Node


class Costs(Protocol):
    """What the optimizer may ask a back end."""

    def inlines(self, node: Node[Op]) -> bool:
        """Whether a feedback loop has this operation written into its code, rather than calling it."""

    def room(self, shape: Shape) -> float:
        """The share that one sample takes of what a loop can keep at hand from turn to turn."""

    def side_by_side(self, shape: Shape) -> int:
        """How many recursive sections of this shape are best stepped at once."""

    def strip(self) -> int:
        """How many independent lanes of a loop must be stepped at once to keep the machine busy."""

    def cuts_frames(self, transform: Transform, frame: Shape) -> bool:
        """Whether this transform can cut and window its own frames."""

    def outputs_worth(self, transform: Transform) -> int:
        """How many of its outputs, each summed directly, take less time than the whole transform."""

    def convolves(self, terms: Terms, real: type, copies: int = 1) -> bool:
        """Whether the FFT is faster than the products of this map, or of so many `copies` side by side."""

    def correlates(self, op: Correlation, real: type) -> bool:
        """Whether these sums are faster if their products are never written out."""
