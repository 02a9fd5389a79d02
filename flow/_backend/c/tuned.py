"""Tunable blocks, whose weights are in the state. `setters` writes the functions that set those."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.model import Array
from flow._backend.c import text
from flow._backend.c.arithmetic import Accumulator
from flow._backend.c.carrier import TAU, angle_of, mixed
from flow._backend.c.linear import sparse
from flow._backend.c.module import Kernel, Module, Setting
from flow._backend.c.setters import given
from flow._backend.c.text import Lines, affine, cast, counted
from flow._ir.fused import Tuned, TunedCarrier
from flow._ir.net import Node


def _ramped(module: Module, node: Node[Any], name: str, kind: str, setting: Setting) -> Lines:
    """Keep the numbers of a setting in the state. Return what moves them on by a sample."""
    size, now = len(setting.slots), f"state->{name}"
    module.declare(node, name, kind, (size,), "its coefficients at the latest sample")
    goal = module.field(node, "goal", kind, (size,), "where they are going")
    slope = module.field(node, "slope", kind, (size,), "how far they are from there, for each sample to go")
    left = module.field(node, "left", "int", (), "samples to go")
    value = given(module, setting.setter.name, setting.slots, setting.signs)
    # An infinite number has no line to move along, and jumps.
    gradual = f"ramp > 1 && isfinite({now}[k] - {goal}[k])" if setting.is_parameter else "ramp > 1"
    moving = [
        f"{goal}[k] = {cast(value, 'double', kind)};",
        f"{slope}[k] = {gradual} ? ({now}[k] - {goal}[k]) / ({kind})ramp : 0;",
        f"{now}[k] = {gradual} ? {now}[k] : {goal}[k];",
    ]
    setting.add([*counted("k", size, moving), f"{left} = ramp > 1 ? ramp : 0;"])
    sliding = counted("k", size, [f"{now}[k] = {goal}[k] + {slope}[k] * ({kind}){left};"])
    return text.braced(f"if ({left} > 0)", [f"{left}--;", *sliding])


class _FromState(Accumulator):
    """Sums whose weights are read from one array in the state.

    The matrix that it is handed holds no weights but places in a setting, counted from 1. A zero, which
    pads a table, stays a weight of zero. `places` lists the place of each entry of the array.
    """

    def __init__(self, kind: str, stored: str, name: str) -> None:
        super().__init__(kind, stored)
        self.name, self.places = name, list[int]()

    def weight(
        self,
        module: Module,
        node: Node[Any],
        role: str,
        weights: Array,
        indices: Sequence[str],
        about: str = "",
    ) -> float | str:
        steps = [(int(np.prod(weights.shape[k + 1 :])), index) for k, index in enumerate(indices)]
        first = len(self.places)
        self.places += np.ravel(weights).astype(int).tolist()
        return f"state->{self.name}[{affine(*steps, first)}]"


def map_kernel(module: Module, node: Node[Tuned]) -> Kernel:
    setting = module.settings[node.item]
    slots, signs = np.append(setting.slots, setting.rule.zero), np.append(setting.signs, 1)
    # Weights that are always equal get one place, so that lanes can share their taps.
    _, first, alike = np.unique(
        2 * setting.slots + (setting.signs < 0), return_index=True, return_inverse=True
    )
    places = node.item.matrix.weighted(first[alike] + 1.0).select(setting.slots != setting.rule.zero)
    sums = _FromState(module.working_kind(node), module.kind(node.outputs[0]), module.named(node, "weights"))
    kernel = sparse(module, node, places, sums, singly=True)
    if sums.places:
        chosen = np.array(sums.places) - 1
        padded = setting._replace(slots=slots[chosen], signs=signs[chosen])
        kernel.body[:0] = _ramped(module, node, sums.name, sums.kind, padded)
    kernel.about = "tunable weights"
    return kernel


def carrier_kernel(module: Module, node: Node[TunedCarrier]) -> Kernel:
    """Its setting has each lane's frequency in cycles per sample, and then each one's phase."""
    op, (x,), (y,) = node.item, node.inputs, node.outputs
    lanes, name = y.shape.lanes, module.named(node, "tuning")
    turns = module.field(node, "turns", "uint64_t", (lanes,), "each lane's angle, in 2^-64 of a turn")
    angle, frequency = f"{TAU} * ldexp((double){turns}[k], -64)", f"state->{name}[k] - rint(state->{name}[k])"
    step = f"2 * (uint64_t)whole_of(ldexp({frequency}, 63))"
    if module.single:  # a library turns a float into 64 bits by way of a double, so it goes in two halves
        angle, step = angle_of(f"{turns}[k]"), f"turns_of({frequency})"
    turning = [
        f"const double angle = {angle} + state->{name}[k + {lanes}];",
        "const double c = cos(angle), s = sin(angle);",
        *mixed(module, x if op.mixes else None, y, module.wide),
        f"{turns}[k] += {step};",
    ]
    body = _ramped(module, node, name, "double", module.settings[op]) + counted("k", lanes, turning)
    return Kernel(f"a tunable {'mixer' if op.mixes else 'oscillator'}", y.rate, body)
