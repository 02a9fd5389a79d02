"""Find integrators that only combs keep in check, as in a CIC filter.

Their cancellation needs exact arithmetic. In floating point, each integrator adds up the rounding
errors of those before it, or grows until the comb has no digits left to take differences of.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Op
from flow._ir.findings import Finding, Kind
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, is_loop, matrix
from flow._ir.sums import as_map, as_sum, taps
from flow._passes.pipeline import Settings

_MOST_MEMBERS = 16  # of a loop that is searched for poles
_MOST_TERMS = 1 << 16  # of a map that may be a comb
_MOST_POLES = 32  # at dc, that are counted in one sum
_MOST_NAMES = 4  # in a finding
_CANCELLED = 1e-12  # a sum is taken as zero below this share of the sum of its terms' magnitudes
_NEAR_DC = 1 / 64  # over the longest lag: so near that only the poles at dc change a loop's determinant


class _Path(NamedTuple):
    """The linear blocks on the way to a wire: a name for each pole at dc, and that of the first comb."""

    integrators: tuple[str, ...] = ()
    comb: str = ""


class _Feedback(NamedTuple):
    """A term by which one member of a loop reads another."""

    reader: int
    writer: int
    lag: int
    weight: Any


def guard_integrators(net: Lowered, settings: Settings) -> None:
    """Keep the wires between integrators and combs in double precision, and find where that is too little."""
    groups = net.components()
    poles = {group[0]: _poles_at_dc(group) for group in groups if is_loop(group)}
    if not any(poles.values()):
        return
    paths: dict[Wire, _Path] = {}
    levels: dict[Wire, Array] = {}
    cancelling: list[Wire] = []  # the inputs of the last integrator or comb on a path that has both
    worst = _Path()
    for group in groups:
        if not all(map(as_map, group)):
            continue
        first, inputs = group[0], [x for node in group for x in node.inputs]
        before = max(
            (paths.get(x, _Path()) for x in inputs), key=lambda path: (len(path.integrators), path.comb)
        )
        is_comb, own_poles = len(group) == 1 and _blocks_dc(first, levels), poles.get(first, 0)
        comb = before.comb or (first.name if is_comb else "")
        path = _Path(before.integrators + (first.name,) * own_poles, comb)
        paths.update({y: path for node in group for y in node.outputs})
        if path.integrators and path.comb and (is_comb or own_poles):
            cancelling += inputs
            worst = max(worst, path, key=lambda path: len(path.integrators))
    if settings.real is np.float32:
        _widen_before(cancelling, paths)
    if len(worst.integrators) > 1:
        names = ", ".join(f"'{name}'" for name in list(dict.fromkeys(worst.integrators))[:_MOST_NAMES])
        net.findings.append(Finding(Kind.DRIFT, worst.comb, {"integrators": names}))


def _widen_before(wires: Sequence[Wire], paths: dict[Wire, _Path]) -> None:
    """Hold these wires in double precision, and those before them back to the first integrator or comb."""
    todo = list(wires)
    while todo:
        wire = todo.pop()
        if paths.pop(wire, _Path()) != _Path() and wire.source:
            wire.number = wire.number or np.float64
            todo += wire.source.inputs


def _poles_at_dc(loop: Sequence[Node[Op]]) -> int:
    """How many poles a small loop of sums has at z = 1, in the lane that has most."""
    if len(loop) > _MOST_MEMBERS or not all(map(as_sum, loop)):
        return 0
    place = {node.outputs[0]: k for k, node in enumerate(loop)}
    if len({wire.shape.lanes for wire in place}) > 1:
        return 0
    feedback = [
        _Feedback(reader, place[wire], lag, weight)
        for reader, node in enumerate(loop)
        for wire, lag, weight in taps(node)
        if wire in place
    ]
    lanes = max(np.size(term.weight) for term in feedback)

    def determinant(z: float) -> float:
        system = np.tile(np.eye(len(loop), dtype=complex), (lanes, 1, 1))
        for term in feedback:
            system[:, term.reader, term.writer] -= term.weight * z**-term.lag
        return float(np.abs(np.linalg.det(system)).min())

    if determinant(1.0):
        return 0
    if len(loop) == 1:
        return _order_of_zero(feedback)
    # Next to a zero of order n, the determinant grows by 2^n when the distance from it is doubled.
    distance, tiny = _NEAR_DC / max(term.lag for term in feedback), np.finfo(float).tiny
    growth = math.log2(determinant(1 + 2 * distance) + tiny) - math.log2(determinant(1 + distance) + tiny)
    return max(1, round(growth))


def _order_of_zero(feedback: Sequence[_Feedback]) -> int:
    """That of 1 − Σ weight · z^−lag at z = 1: the first power of the lags whose weighted sum is not zero."""
    for power in range(1, _MOST_POLES):
        if np.abs(sum(term.weight * float(term.lag) ** power for term in feedback)).min():
            return power
    return 1


def _blocks_dc(node: Node[Op], levels: dict[Wire, Array]) -> bool:
    """Whether constant inputs cancel in a node's output.

    `levels` has the constant that each wire would then carry. It is filled in on the way, with unrelated
    numbers for the wires that no known map writes.
    """
    op = as_map(node)
    if op is None or op.size(node.reads, node.writes) > _MOST_TERMS:
        return False
    terms, y = matrix(node), node.outputs[0]
    products = np.zeros(len(terms.row))
    for read, x in enumerate(node.inputs):
        if x is not y:
            level = levels.setdefault(x, np.full(x.shape.elements, math.log(len(levels) + math.pi)))
            mine = terms.read == read
            products[mine] = terms.weight[mine] * level[terms.column[mine] % x.shape.elements]
    element = terms.row % y.shape.elements
    total = np.bincount(element, products, y.shape.elements)
    magnitude = np.bincount(element, np.abs(products), y.shape.elements)
    cancels = bool(magnitude.any() and (np.abs(total) <= _CANCELLED * magnitude).all())
    if not cancels and y not in node.inputs:
        levels[y] = total / terms.up
    return cancels
