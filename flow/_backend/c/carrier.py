"""Oscillators and mixers, whose angles are counted in whole numbers and so never drift."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from blocks.model import Carrier
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, lane_offset
from flow._backend.c.text import Lines, cast
from flow._ir.net import Node, Wire

_LARGEST_TABLE, _LARGEST_LEAN_TABLE = 2048, 256  # phasors
_SPAN = 256  # samples for which a phasor is turned by multiplying, before it is worked out afresh
_SPAN_IN_SINGLE = 64
TURNING_ERROR = 1e-6
"""About the relative error, in root mean square, of a phasor that is turned in single precision."""
TAU = text.literal(2 * math.pi, "double")


def carrier_kernel(module: Module, node: Node[Carrier]) -> Kernel:
    op, (y,) = node.item, node.outputs
    is_short = op.period * y.shape.lanes <= _LARGEST_TABLE
    if module.single and is_turned(op):
        return _in_single(module, node)
    body = _from_table(module, node) if is_short else _by_turning(module, node)
    return Kernel("a mixer" if op.mixes else "an oscillator", y.rate, body)


def is_turned(op: Carrier) -> bool:
    """Whether in single precision its period is too long for a table."""
    return op.period * len(op.cycles) > _LARGEST_LEAN_TABLE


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
    turning = _turning(module, node, "double", (re, im), (c, s))
    return [
        *text.braced(f"if ({age} == 0)", text.for_each("k", lanes, setting)),
        *text.for_each("k", lanes, turning),
        f"{age} = ({age} + 1) % {_SPAN};",
    ]


def _in_single(module: Module, node: Node[Carrier]) -> Kernel:
    """The same with an angle that wraps round in 64 bits, which takes no division and drifts by 2⁻⁶⁵."""
    op, (y,) = node.item, node.outputs
    lanes, angles = y.shape.lanes, np.array([2 * math.pi * f for f in op.cycles])

    def in_64_bits(role: str, turns: Iterable[Fraction]) -> str:
        words = np.array([round(turn * 2**64) % 2**64 for turn in turns], np.uint64)
        return module.per_lane(node, role, words, "uint64_t", "k")

    advance = in_64_bits("advance", (f * _SPAN_IN_SINGLE for f in op.cycles))
    start = in_64_bits("phase", (Fraction(phase / (2 * math.pi)) for phase in op.phases))
    c = text.grouped(module.per_lane(node, "cos", np.cos(angles), "float", "k"))
    s = text.grouped(module.per_lane(node, "sin", np.sin(angles), "float", "k"))
    own = "k" if lanes > 1 else "0"
    turns = module.field(node, "turns", "uint64_t", (lanes,), "each lane's angle, in 2^-64 of a turn")
    phasor = module.field(node, "phasor", "float", (lanes, 2), "each lane's next value")
    held = [module.field(node, "left", "int", (), "samples until the phasor is set from its angle")]
    held += [f"{phasor}[{own}][{part}]" for part in (0, 1)]
    in_registers = lanes == 1 and not module.in_loop
    left, re, im = ("left", "re", "im") if in_registers else held
    setting = [
        f"const float angle = {angle_of(f'{turns}[{own}] + {start}')};",
        f"{turns}[{own}] += {advance};",
        f"{re} = cosf(angle);",
        f"{im} = sinf(angle);",
    ]
    turning = _turning(module, node, "float", (re, im), (c, s))
    renewing = [*text.for_each("k", lanes, setting), f"{left} = {_SPAN_IN_SINGLE - 1};"]
    body = [*text.braced(f"if ({left}-- == 0)", renewing), *text.for_each("k", lanes, turning)]
    kernel = Kernel("a mixer" if op.mixes else "an oscillator", y.rate, body)
    if in_registers:
        kernel.before = [f"int left = {held[0]};", f"float re = {held[1]}, im = {held[2]};"]
        kernel.after = [f"{field} = {name};" for field, name in zip(held, (left, re, im), strict=True)]
    return kernel


def _turning(
    module: Module, node: Node[Carrier], kind: str, phasor: tuple[str, str], step: tuple[str, str]
) -> Lines:
    """Store lane k by the `phasor`, and then multiply that by the `step`. Each has two parts."""
    (re, im), (c, s) = phasor, step
    return [
        f"const {kind} c = {re}, s = {im};",
        *mixed(module, node.inputs[0] if node.item.mixes else None, node.outputs[0], kind),
        f"{re} = c * {c} - s * {s};",
        f"{im} = c * {s} + s * {c};",
    ]


def angle_of(turns: str) -> str:
    """A float between −π and π, for an angle in 2⁻⁶⁴ of a turn."""
    return f"{text.literal(math.pi / 2**31, 'float')} * (float)signed_32((uint32_t)(({turns}) >> 32))"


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
