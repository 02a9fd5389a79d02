"""Find integrators that only combs keep in check, as in a CIC filter.

Their cancellation needs exact arithmetic. In floating point, each integrator adds up the rounding
errors of those before it, or grows until the comb has no digits left to take differences of.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Linear, Op, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, is_loop, matrix
from flow._passes.optimize.compose import size_of

_MOST_MEMBERS, _MOST_TERMS = 16, 1 << 16
_NIL = 1e-12  # of the sum of the magnitudes


class _Path(NamedTuple):
    """What the linear blocks on the way to a wire have been."""

    integrators: tuple[str, ...] = ()  # one name for each pole at dc
    comb: str = ""


def guard_integrators(net: Lowered, real: type) -> None:
    """Keep the wires between integrators and combs in double precision, and caution if that is too little."""
    groups = net.components()
    orders = {group[0]: order for group in groups if is_loop(group) and (order := _poles_at_dc(group))}
    if not orders:
        return
    paths: dict[Wire, _Path] = {}
    levels: dict[Wire, Array] = {}  # the mean of each wire, for constants that are not related to each other
    ends: list[Wire] = []
    worst = _Path()
    for group in groups:
        if not all(isinstance(node.item, WeightedSum | Linear) for node in group):
            continue
        first, before = group[0], [paths.get(wire, _Path()) for node in group for wire in node.inputs]
        path = max(before, key=lambda path: (len(path.integrators), path.comb), default=_Path())
        is_comb = len(group) == 1 and size_of(first) <= _MOST_TERMS and _blocks_dc(first, levels)
        comb = path.comb or first.name * is_comb
        path = _Path(path.integrators + (first.name,) * orders.get(first, 0), comb)
        paths.update({wire: path for node in group for wire in node.outputs})
        if path.integrators and comb and (is_comb or first in orders):
            ends += [wire for node in group for wire in node.inputs]
            worst = max(worst, path, key=lambda path: len(path.integrators))
    while ends and real is np.float32:
        wire = ends.pop()
        if any(paths.pop(wire, ())) and wire.source:
            wire.number = wire.number or np.float64
            ends += wire.source.inputs
    if len(worst.integrators) > 1:
        names = ", ".join(f"'{name}'" for name in list(dict.fromkeys(worst.integrators))[:4])
        net.cautions.append(
            f"the integrators in {names} rely on the comb in '{worst.comb}' to cancel them, so in floating "
            "point the output will drift; use graphs.cic, "
            "or put Quantizer(..., overflow='wrap') after each sum"
        )


def _poles_at_dc(group: Sequence[Node[Op]]) -> int:
    sums = [node.item for node in group if isinstance(node.item, WeightedSum)]
    if len(sums) < len(group) or len(group) > _MOST_MEMBERS:
        return 0
    index = {node.outputs[0]: k for k, node in enumerate(group)}
    if len({wire.shape.lanes for wire in index}) > 1:
        return 0
    back = [
        (k, index[node.inputs[read]], lag, weight)
        for k, (node, op) in enumerate(zip(group, sums, strict=True))
        for read, lag, weight in op.parts
        if node.inputs[read] in index
    ]
    lanes = max(np.size(weight) for *_, weight in back)

    def determinant(z: float) -> float:
        system = np.tile(np.eye(len(group), dtype=complex), (lanes, 1, 1))
        for row, column, lag, weight in back:
            system[:, row, column] -= weight * z**-lag
        return float(np.abs(np.linalg.det(system)).min())

    if determinant(1.0):
        return 0
    if len(group) > 1:  # by how fast the determinant grows
        near = 1 / (64 * max(lag for _, _, lag, _ in back))
        return max(
            1, round(math.log2((determinant(1 + 2 * near) + 1e-300) / (determinant(1 + near) + 1e-300)))
        )
    moments = (np.abs((k == 0) - sum(w * float(lag) ** k for *_, lag, w in back)).min() for k in range(32))
    return next((k for k, moment in enumerate(moments) if moment), 1)


def _blocks_dc(node: Node[Op], levels: dict[Wire, Array]) -> bool:
    """Whether constants cancel in a node's output. Otherwise that gets its level."""
    terms, y = matrix(node), node.outputs[0]
    values = np.zeros(len(terms.row))
    for read, wire in enumerate(node.inputs):
        if wire is not y:
            if wire not in levels:
                levels[wire] = np.full(wire.shape.elements, math.log(len(levels) + math.pi))
            mine = terms.read == read
            values[mine] = terms.weight[mine] * levels[wire][terms.column[mine] % wire.shape.elements]
    total, size = (
        np.bincount(terms.row % y.shape.elements, v, y.shape.elements) for v in (values, abs(values))
    )
    cancels = bool(size.any() and (np.abs(total) <= _NIL * size).all())
    if not cancels and y not in node.inputs:
        levels[y] = total / terms.up
    return cancels
