"""The C back end's answers to the optimizer's questions. This module is a `Costs`."""

from __future__ import annotations

from blocks.model import Op, Shape, Terms, Transform
from flow._ir.fused import Correlation
from flow._ir.net import Node


def inlines(node: Node[Op]) -> bool:
    return True


def room(shape: Shape) -> float:
    return shape.elements / 8


def side_by_side(shape: Shape) -> int:
    return 8 if shape.elements == 1 else 1


def strip() -> int:
    return 1


def cuts_frames(transform: Transform, frame: Shape) -> bool:
    return False


def outputs_worth(transform: Transform) -> int:
    return transform.size.bit_length() // 2


def convolves(terms: Terms, real: type, copies: int = 1) -> bool:
    return False


def correlates(op: Correlation, real: type) -> bool:
    return False
