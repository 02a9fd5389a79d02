"""What the blocks of an opened net do with words, and so which wires need a quantizer."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from blocks import Block, Quantizer
from blocks.model import Array, Formula, LinearMap, Op, Rounding, Table
from flow._ir.net import Net, Node, Wire, is_loop
from flow.rewrite._equations import has_memory, operations

TRUTHS = (
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_not"),
)
"""The functions that give 0 or 1."""


def operation(node: Node[Block]) -> Op:
    """Return what an opened block does: its last operation, since any before that only move lanes."""
    return operations(node)[-1]


def function_of(node: Node[Block]) -> str | None:
    """Return the name of the function that a formula or a multiplier applies."""
    op = operation(node)
    return op.expression.function if isinstance(op, Formula) else None


def makes_whole_numbers(node: Node[Block]) -> bool:
    return function_of(node) in (*TRUTHS, "sign", "floor", "round")


def power_of_two_above(size: float) -> float:
    """Return the least power of two that is more than `size`, or 1 for a size of 0."""
    return math.ldexp(1.0, math.frexp(size)[1])


def are_shifts(weights: Array) -> bool:
    """Whether each of some real weights is 0 or ± a power of two."""
    return bool(np.isin(np.abs(np.frexp(weights)[0]), (0, 0.5)).all())


def has_whole_weights(node: Node[Block]) -> bool:
    op = operation(node)
    return isinstance(op, LinearMap) and bool((op.weights == np.round(op.weights)).all())


def stored_wires(net: Net[Block], chosen: Collection[Wire] = ()) -> list[Wire]:
    """Return the wires that need a word: the outputs, those `chosen`, and the end of each accumulator.

    A result stays at full length for as long as it goes only into sums, shifts and decimators.
    """
    stored = {wire for wire in net.outputs.values() if not (wire.source and _is_quantizer(wire.source))}
    stored.update(chosen)
    for node in net.nodes:
        for wire in node.outputs if _computes(node) else ():
            while wire not in stored and len(wire.readers) == 1 and _accumulates(*wire.readers):
                (wire,) = next(iter(wire.readers)).outputs
            if not all(map(_is_quantizer, wire.readers)):
                stored.add(wire)
    return [wire for node in net.nodes for wire in node.outputs if wire in stored]


def _is_quantizer(node: Node[Block]) -> bool:
    return isinstance(node.item, Quantizer)


def _computes(node: Node[Block]) -> bool:
    """Whether a block can give longer words than it is given."""
    op = operation(node)
    if not isinstance(op, LinearMap):
        return not isinstance(op, Rounding | Table)
    if op.routes:
        return False
    terms = op.terms(node.reads, node.writes)
    rows = terms.row[terms.weight != 0]
    return not are_shifts(terms.weight) or bool(np.bincount(rows, minlength=1).max() > 1)


def _accumulates(node: Node[Block]) -> bool:
    """Whether a block only adds, shifts or drops what it is given, using each number once and at once."""
    op = operation(node)
    if not isinstance(op, LinearMap) or len(node.outputs) > 1 or node.item.rate > 1 or has_memory(node):
        return False
    if node.item.symbol == "summer":
        return True
    terms = op.terms(node.reads, node.writes)
    used = np.c_[terms.read, terms.column][terms.weight != 0]
    return are_shifts(terms.weight) and len(np.unique(used, axis=0)) == len(used)


def integrates(group: Sequence[Node[Block]]) -> bool:
    """Whether one of a net's components is a loop that only adds whole multiples, and so never forgets."""
    return is_loop(group) and all(map(has_whole_weights, group))
