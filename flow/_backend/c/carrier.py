"""Oscillators and mixers, whose angles are counted in whole numbers and so never drift."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from blocks.model import Carrier
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, lane_offset
from flow._backend.c.text import Lines, cast
from flow._ir.net import Node, Wire

_LARGEST_TABLE = 2048  # phasors
_SPAN = 256  # samples for which a phasor is turned by multiplying, before it is worked out afresh
TAU = text.literal(2 * math.pi, "double")


def carrier_kernel(module: Module, node: Node[Carrier]) -> Kernel:
    op, (y,) = node.item, node.outputs
    is_short = op.period * y.shape.lanes <= _LARGEST_TABLE
    body = _from_table(module, node) if is_short else _by_turning(module, node)
    return Kernel("a mixer" if op.mixes else "an oscillator", y.rate, body)


def _by_turning(module: Module, node: Node[Carrier]) -> Lines:
    """Turn a phasor at each sample, and set it from the exact angle before its errors can grow."""
    op, (y,) = node.item, node.outputs
    lanes, angles = y.shape.lanes, np.array([2 * math.pi * f for f in op.cycles])

    def per_lane(role: str, values: Any, kind: str) -> str:
        return module.per_lane(node, role, values, kind, "k")

    advance = per_lane("advance", [f.numerator * _SPAN % f.denominator for f in op.cycles], "uint64_t")
    period = per_lane("period", [f.denominator for f in op.cycles], "uint64_t")
    phase = per_lane("phase", op.phases, "double")
    c = text.grouped(per_lane("cos", np.cos(angles), "double"))
    s = text.grouped(per_lane("sin", np.sin(angles), "double"))
    turns = module.field(node, "turns", "uint64_t", (lanes,), "each lane's angle, in parts of its period")
    phasor = module.field(node, "phasor", "double", (lanes, 2), "each lane's next value")
    age = module.field(node, "age", "int", (), "samples since the phasor was worked out from its angle")
    own = "k" if lanes > 1 else "0"
    re, im = (f"{phasor}[{own}][{part}]" for part in (0, 1))
    setting = [
        f"const double part = (double){turns}[{own}] / (double){period};",
        f"const double angle = {text.added([f'{TAU} * part', phase])};",
        f"{turns}[{own}] = ({turns}[{own}] + {advance}) % {period};",
        f"{re} = cos(angle);",
        f"{im} = sin(angle);",
    ]
    turning = [
        f"const double c = {re}, s = {im};",
        *mixed(module, node.inputs[0] if op.mixes else None, y, "double"),
        f"{re} = c * {c} - s * {s};",
        f"{im} = c * {s} + s * {c};",
    ]
    return [
        *text.braced(f"if ({age} == 0)", text.for_each("k", lanes, setting)),
        *text.for_each("k", lanes, turning),
        f"{age} = ({age} + 1) % {_SPAN};",
    ]


def _from_table(module: Module, node: Node[Carrier]) -> Lines:
    op, (y,), kind = node.item, node.outputs, module.working_kind(node)
    turns = np.array([[float(f * n % 1) for f in op.cycles] for n in range(op.period)])
    values = np.exp(2j * np.pi * turns) * np.exp(1j * np.array(op.phases))
    table = module.table(node, "carrier", values.view(float), kind, "One period of the carrier.")
    place = module.field(node, "place", "int", (), "where the carrier is in its period")
    c, s = (f"{table}[{place}][{text.affine(lane_offset(y.shape), part)}]" for part in (0, 1))
    body = [f"const {kind} c = {c}, s = {s};", *mixed(module, node.inputs[0] if op.mixes else None, y, kind)]
    return [
        *text.for_each("k", y.shape.lanes, body),
        f"{place} = {place} < {op.period - 1} ? {place} + 1 : 0;",
    ]


def mixed(module: Module, x: Wire | None, y: Wire, kind: str) -> Lines:
    """Store lane k of c + js, times the input if there is one."""
    if x is None:
        values = ["c", "s"]
    elif x.shape.complex:
        re, im = module.in_lane(x, 0), module.in_lane(x, 1)
        values = [f"c * {re} - s * {im}", f"s * {re} + c * {im}"]
    else:
        values = [f"c * {module.in_lane(x)}", f"s * {module.in_lane(x)}"]
    return [
        f"{module.in_lane(y, part)} = {cast(value, kind, module.kind(y))};"
        for part, value in enumerate(values)
    ]
