"""A lifted system with mixers that repeat too seldom to be unrolled, as one that has none.

A mixer moves each real number up and down by its frequency. So each unknown is a sum of sidebands, each a
slower signal times exp(j2πνt), and those obey a time-invariant system. Over a long time their powers add.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Carrier, Op
from flow._analysis.model.lifted import MOST_TERMS, System, too_many_terms
from flow._ir.net import Node, Wire


class Mixing(NamedTuple):
    """The terms of one lane of a mixer, which turn by `cycles` in each period of the system."""

    node: Node[Op]
    cycles: Fraction
    row: Array
    column: Array
    weight: Array


class Sidebands(NamedTuple):
    """A `system` of the real and imaginary parts of the sidebands, and the `original` of each unknown.

    The first unknowns are the real parts of the sidebands that have not moved, in their original order.
    """

    system: System
    original: Array


def mixings(node: Node[Op], places: Mapping[Wire, Array]) -> list[Mixing]:
    """Return the halves of a mixer's terms that turn forwards and those that turn backwards."""
    op, (x,), (y,) = node.item, node.inputs, node.outputs
    assert isinstance(op, Carrier)
    samples, parts = len(places[y]), 1 + x.shape.complex
    carrier, found = op.at(np.arange(samples)), []
    # The matrix of a turn by θ is this one times exp(jθ), plus the conjugate of that.
    forwards = np.array([[1, 1j], [-1j, 1]])[:, :parts] / 2
    for lane, cycles in enumerate(op.cycles):
        row = places[y].reshape(samples, -1, 2)[:, lane, :, None]
        column = places[x].reshape(samples, -1, parts)[:, lane % x.shape.lanes, None, :]
        weight = carrier[:, lane, None, None] * forwards
        row, column, weight = (each.ravel() for each in np.broadcast_arrays(row, column, weight))
        found.append(Mixing(node, cycles * samples, row, column, weight))
        found.append(Mixing(node, -cycles * samples, row, column, weight.conj()))
    return found


def sidebands(system: System, mixers: Sequence[Mixing]) -> Sidebands:
    """Return the system of sidebands, in which the `mixers` replace the terms that write their rows.

    No mixer may be in a loop, and they come in signal order.
    """
    kept = ~np.isin(system.row, np.concatenate([mixing.row for mixing in mixers]))
    still = System(system.row[kept], system.column[kept], system.lag[kept], system.weight[kept], system.size)
    held = {Fraction(0): np.ones(system.size, bool)}  # which unknowns have each sideband
    links = []
    for mixing in mixers:
        reached = still.reached(mixing.row)
        for shift in [shift for shift, mask in held.items() if mask[mixing.column].any()]:
            moved = (shift + mixing.cycles) % 1
            held[moved] = held.get(moved, False) | reached
            links.append((mixing, shift, moved))
        if len(held) * system.size > 8 * MOST_TERMS:
            raise too_many_terms(mixing.node)

    members = {shift: np.flatnonzero(mask) for shift, mask in held.items()}
    starts = dict(zip(members, np.cumsum([0, *map(len, members.values())]).tolist(), strict=False))

    def numbers(shift: Fraction, unknowns: Array) -> Array:
        return np.asarray(starts[shift] + np.searchsorted(members[shift], unknowns))

    fields = []
    for shift, mask in held.items():
        own = still.among(mask)
        turned = own.weight * np.exp(-2j * np.pi * (float(shift) * own.lag % 1))
        fields.append((starts[shift] + own.row, starts[shift] + own.column, own.lag, turned))
    for mixing, shift, moved in links:
        live = held[shift][mixing.column]
        row, column = numbers(moved, mixing.row[live]), numbers(shift, mixing.column[live])
        fields.append((row, column, np.zeros_like(row), mixing.weight[live]))
    row, column, lag, weight = map(np.concatenate, zip(*fields, strict=True))
    original = np.concatenate(list(members.values()))
    return Sidebands(_in_real_numbers(System(row, column, lag, weight, len(original))), np.tile(original, 2))


def _in_real_numbers(system: System) -> System:
    """Return a complex system as a real one, of all its real parts and then all its imaginary parts."""
    size, real, imaginary = system.size, system.weight.real, system.weight.imag
    row = np.concatenate([system.row, system.row, system.row + size, system.row + size])
    column = np.concatenate([system.column, system.column + size] * 2)
    weight = np.concatenate([real, -imaginary, imaginary, real])
    live = weight != 0
    return System(row[live], column[live], np.tile(system.lag, 4)[live], weight[live], 2 * size)
