"""The inverse that solves a delay-free loop with symbols in it."""

from __future__ import annotations

import numpy as np

from blocks import Block
from blocks.model import Array, exactly
from flow._ir.net import Node, Wire
from flow.rewrite._paths import Path, paths

_MOST_UNKNOWNS = 8


def symbolic_inverse(cuts: list[Wire], order: list[Wire]) -> Array:
    """Return (I − M)⁻¹ on the lanes of the cuts, for a memoryless loop whose wires come in this `order`.

    A ValueError completes "the loop ...".
    """
    import sympy

    ends = np.cumsum([wire.shape.lanes for wire in cuts])
    if ends[-1] > _MOST_UNKNOWNS:
        raise ValueError(
            f"has symbols and more than {_MOST_UNKNOWNS} unknowns (graph.subs gives them values)"
        )
    identity = np.eye(ends[-1], dtype=int).astype(object)
    read = {wire: identity[end - wire.shape.lanes : end] for wire, end in zip(cuts, ends, strict=True)}
    written = {}
    for wire in order:
        assert wire.source is not None
        gains = _through(wire.source, f"y{wire.source.outputs.index(wire)}", read)
        written[wire] = np.broadcast_to(gains, (wire.shape.lanes, ends[-1]))
        read.setdefault(wire, written[wire])
    matrix = sympy.Matrix(identity - np.vstack([written[wire] for wire in cuts]))
    determinant = matrix.det(method="berkowitz")
    if sympy.simplify(determinant) == 0:
        raise ValueError("is singular: its gain is 1, and its equations have no unique solution")
    inverse = matrix.adjugate().applyfunc(sympy.expand) / sympy.expand(determinant)
    return np.array(inverse.tolist(), object)


def _through(node: Node[Block], target: str, read: dict[Wire, Array]) -> Array:
    """Return the gains from the cuts to one of a block's wires, with a row for each lane or one for all."""
    found = paths(node)
    if found is None or not all(map(_is_gain, found)):
        raise ValueError(
            f"has symbols, and '{node.name}' in it is no plain gain or matrix (graph.subs gives them values)"
        )
    inputs = {f"x{k}": wire for k, wire in enumerate(node.inputs)}
    total = np.zeros((1, 1), object)
    for path in found:
        if path.target != target or (path.source in inputs and inputs[path.source] not in read):
            continue
        gains = read[inputs[path.source]] if path.source in inputs else _through(node, path.source, read)
        weights = exactly(path.weights.sum(axis=-1))
        if weights.ndim == 2:
            gains = weights @ np.broadcast_to(gains, (weights.shape[1], gains.shape[1]))
        else:
            gains = weights.reshape(-1, 1) * gains
        total = total + (gains.sum(axis=0, keepdims=True) if path.adds_lanes else gains)
    return total


def _is_gain(path: Path) -> bool:
    return path._replace(adds_lanes=False).plain and path.up == path.down == 1
