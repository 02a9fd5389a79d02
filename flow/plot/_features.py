"""The outputs of a nonlinear graph, such as a mel spectrogram: where each lies, and what its values mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array, LinearMap
from flow._check.lower import wire_shapes
from flow._errors import GraphError
from flow._ir.net import Node, Wire, is_loop
from flow._passes.tunable.matrices import matrix_of
from flow.plot._channels import Channels

_MOST_DOUBLINGS = 400  # of an amplitude whose square is still finite
_STEADY = 0.25  # the most that a law's constant may vary between its quartiles, relative to its median
_SAME_CENTER = 1e-9  # cycles per sample


class Places(NamedTuple):
    """Each lane's center in cycles per sample, and its delay in samples."""

    centers: Array
    delays: Array


def places(bank: Channels) -> Places | None:
    """Return where the outputs lie, or None if the wiring does not say.

    The linear part of the graph is measured up to where it meets a nonlinear block. From there on a lane
    keeps its place, and a sum of lanes with positive weights lies at their weighted mean.
    """
    flat, linear, later = bank.view.blocks, {bank.view.blocks.inputs[bank.view.input]}, []
    for group in flat.components():
        written = {y for node in group for y in node.outputs}
        read = {x for node in group for x in node.inputs} - written
        if read <= linear and all(node.item.linear for node in group):
            linear |= written
        elif not is_loop(group):
            later += group
    targets = [flat.outputs[name] for name in bank.view.targets]
    ends = [x for x in dict.fromkeys([*(x for node in later for x in node.inputs), *targets]) if x in linear]
    if not ends or bank.view.source.shape.lanes > 1:
        return None
    try:
        front = Channels(bank.view.graph, bank.view.input, [x.name for x in ends], bank.view.dtype)
        measured = np.column_stack([front.passbands.center, front.center_delays()])
    except GraphError:
        return None
    known = dict(zip(ends, np.split(measured, np.cumsum([x.shape.lanes for x in ends])), strict=False))
    for node in later:
        known |= _passed_on(node, known)
    if not all(y in known for y in targets):
        return None
    found = Places(*np.concatenate([known[y] for y in targets]).T)
    distinct = len(found.centers) > 1 and np.ptp(found.centers) > _SAME_CENTER  # not if any is NaN
    return found if distinct else None


def _passed_on(node: Node[Block], known: dict[Wire, Array]) -> dict[Wire, Array]:
    """Return a row of (center, delay) for each lane of those outputs of a block whose places follow."""
    block, given = node.item, {f"x{k}": known[x] for k, x in enumerate(node.inputs) if x in known}
    if not given:
        return {}
    if block.lanewise:
        widest = max(given.values(), key=len)
        return {y: np.broadcast_to(widest, (y.shape.lanes, 2)) for y in node.outputs}
    equations = block.equations(node.reads)
    shapes = wire_shapes(equations, node.reads, node.writes)
    for equation in equations:
        if not isinstance(equation.op, LinearMap) or not given.keys() >= set(equation.reads):
            continue
        terms, y = matrix_of(equation, shapes), shapes[equation.writes[0]]
        if (terms.weight < 0).any():
            continue
        where, sums = terms.places(), np.zeros((y.lanes, 2))
        rows = where.out_element // (1 + y.complex)
        for read, x in enumerate(equation.reads):
            mine = terms.read == read
            lanes = where.in_element[mine] // (1 + shapes[x].complex)
            np.add.at(sums, rows[mine], terms.weight[mine, None] * given[x][lanes])
        total = np.bincount(rows, terms.weight, y.lanes)
        if len(fed := np.flatnonzero(total)):  # a lane that is fed nothing lies between its neighbors
            means = (sums[fed] / total[fed, None]).T
            given[equation.writes[0]] = np.transpose([np.interp(range(y.lanes), fed, each) for each in means])
    return {y: given[f"y{k}"] for k, y in enumerate(node.outputs) if f"y{k}" in given}


def as_amplitude(run: Callable[[Array], list[Array]], x: Array) -> Callable[[Array], Array]:
    """Return what turns a nonlinear graph's output into an amplitude, which is proportional to its input.

    `run` gives the output lanes. They are compared for some noise as loud as `x`, and for twice that. A
    power of the amplitude then grows by one factor, and a logarithm by one step. Anything else is left.
    """
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(x)) * (np.abs(x).max() or 1)
    noise = noise.astype(np.result_type(x, 1.0))
    try:
        quiet, loud = np.concatenate(run(noise)), np.concatenate(run(2 * noise))
    except ValueError:  # the graph takes no noise, as when its input holds the indices of a table
        return np.asarray
    changed = (quiet != loud) & (quiet != 0) & np.isfinite(quiet) & np.isfinite(loud)
    if not changed.any():
        return np.asarray
    quiet, loud = quiet[changed], loud[changed]
    with np.errstate(divide="ignore"):
        power, power_spread = _typical(np.log2(abs(loud) / abs(quiet)))
    steps = loud.real - quiet.real
    step, step_spread = _typical(steps)
    # A floor near the signal's level makes the steps uneven, but only a logarithm rises from below zero.
    floored = (steps > 0).all() and (quiet.real < 0).any()
    if not np.iscomplexobj(quiet) and (step_spread < min(power_spread, _STEADY) or floored):
        step = step if step_spread < _STEADY else steps.max()
        return lambda y: 2 ** np.minimum(y.astype(float) / step, _MOST_DOUBLINGS)
    if power_spread < _STEADY and round(power) > 1:
        return lambda y: abs(y).astype(float) ** (1 / round(power))
    return np.asarray


def _typical(values: Array) -> tuple[float, float]:
    """Return the median, and the distance between the quartiles relative to it; inf unless it is positive."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
    return float(median), float((high - low) / median) if 0 < median < np.inf else np.inf
