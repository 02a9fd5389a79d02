"""Oscillators and mixers, whose angles are counted in whole numbers and so never drift."""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Carrier
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module
from flow._backend.c.text import Lines, cast
from flow._ir.net import Node, Wire

_LARGEST_TABLE = 2048  # phasors
_SPAN = 256  # samples for which a phasor is turned by multiplying, before it is worked out afresh
TAU = text.literal(2 * math.pi, "double")


def carrier_kernel(module: Module, node: Node[Carrier]) -> Kernel:
    op, (y,) = node.item, node.outputs
    if op.period * y.shape.lanes <= _LARGEST_TABLE:
        return _from_table(module, node)
    lanes, angles = y.shape.lanes, np.array([2 * math.pi * f for f in op.cycles])
    values = {
        "advance": ([f.numerator * _SPAN % f.denominator for f in op.cycles], "uint64_t"),
        "period": ([f.denominator for f in op.cycles], "uint64_t"),
        "phase": (op.phases, "double"),
        "cos": (np.cos(angles), "double"),
        "sin": (np.sin(angles), "double"),
    }
    advance, period, phase, c, s = (module.per_lane(node, role, *v, "k") for role, v in values.items())
    turns = module.field(node, "turns", "uint64_t", (lanes,), "each lane's angle, in parts of its period")

    phasor = module.field(node, "phasor", "double", (lanes, 2), "each lane's next value")
    age = module.field(node, "age", "int", (), "samples since the phasor was worked out from its angle")
    own, c, s = "k" if lanes > 1 else "0", text.grouped(c), text.grouped(s)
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
    if lanes > 1:
        setting, turning = text.counted("k", lanes, setting), text.counted("k", lanes, turning)
    body = [*text.braced(f"if ({age} == 0)", setting), *turning, f"{age} = ({age} + 1) % {_SPAN};"]
    return Kernel("a mixer" if op.mixes else "an oscillator", y.rate, body)


def _from_table(module: Module, node: Node[Carrier]) -> Kernel:
    op, (y,), kind = node.item, node.outputs, module.working_kind(node)
    turns = np.array([[float(f * n % 1) for f in op.cycles] for n in range(op.period)])
    values = np.exp(2j * np.pi * turns) * np.exp(1j * np.array(op.phases))
    table = module.table(node, "carrier", values.view(float), kind, "One period of the carrier.")
    place = module.field(node, "place", "int", (), "where the carrier is in its period")
    lane = 2 * (y.shape.lanes > 1), "k"
    c, s = (f"{table}[{place}][{text.affine(lane, part)}]" for part in (0, 1))
    body = [f"const {kind} c = {c}, s = {s};", *mixed(module, node.inputs[0] if op.mixes else None, y, kind)]
    body = text.counted("k", y.shape.lanes, body) if lane[0] else body
    body.append(f"{place} = {place} < {op.period - 1} ? {place} + 1 : 0;")
    return Kernel("a mixer" if op.mixes else "an oscillator", y.rate, body)


def mixed(module: Module, x: Wire | None, y: Wire, kind: str) -> Lines:
    """Store lane k of c + js, times the input if there is one."""
    values = ["c", "s"]
    if x is not None:
        lane = (1 + x.shape.complex) * (x.shape.lanes > 1), "k"
        re, im = module.at(x, lane), module.at(x, lane, 1)
        values = (
            [f"c * {re} - s * {im}", f"s * {re} + c * {im}"]
            if x.shape.complex
            else [f"c * {re}", f"s * {re}"]
        )
    return [
        f"{module.at(y, (2 * (y.shape.lanes > 1), 'k'), part)} = {cast(value, kind, module.kind(y))};"
        for part, value in enumerate(values)
    ]
