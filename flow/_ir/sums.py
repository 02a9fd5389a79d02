"""Read the sums and matrices of a net in the form that passes work with."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from blocks.model import Linear, LinearMap, Op, Term, Terms, WeightedSum
from flow._ir.net import Node, Wire

Tap = tuple[Wire, int, Any]
"""A wire, a lag and a weight: the weight times the sample that was on the wire so many samples ago."""


def as_map(node: Node[Op] | None) -> LinearMap | None:
    """The node's operation, if that is a sum or a matrix."""
    return node.item if node and isinstance(node.item, LinearMap) else None


def as_sum(node: Node[Op] | None) -> WeightedSum | None:
    """The node's operation, if that is a weighted sum."""
    return node.item if node and isinstance(node.item, WeightedSum) else None


def fusable_sum(node: Node[Op] | None) -> WeightedSum | None:
    """The node's operation, if that is a weighted sum that may be joined with others."""
    op = as_sum(node)
    return op if op and op.fusable else None


def fusable_matrix(node: Node[Op] | None) -> Terms | None:
    """The node's matrix, if it is given as one and may be multiplied with others."""
    return node.item.matrix if node and isinstance(node.item, Linear) and node.item.fusable else None


def is_delay(node: Node[Op] | None) -> bool:
    """Whether a node only delays its one input, by the same number of samples in every lane."""
    op = as_sum(node)
    return op is not None and op.copies


def taps(node: Node[Op]) -> list[Tap]:
    """The products of a node that is a weighted sum."""
    op = as_sum(node)
    assert op is not None
    return [(node.inputs[read], lag, weight) for read, lag, weight in op.parts]


def sum_of(
    parts: Iterable[Tap], copies: bool = False, tunable: bool = True
) -> tuple[WeightedSum, list[Wire]]:
    """The operation and the inputs of a node that adds up some taps. Those of one sample become one."""
    weights: dict[tuple[Wire, int], Any] = {}
    for wire, lag, weight in parts:
        weights[wire, lag] = weights[wire, lag] + weight if (wire, lag) in weights else weight
    reads = {wire: read for read, wire in enumerate(dict.fromkeys(wire for wire, _ in weights))}
    terms = [Term(reads[wire], lag, weight) for (wire, lag), weight in weights.items()]
    return WeightedSum(terms, copies, tunable), list(reads)
