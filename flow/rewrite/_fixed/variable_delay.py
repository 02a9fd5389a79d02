"""A variable delay, drawn as a delay line, a tree of choices and Lagrange's weights."""

from __future__ import annotations

import functools

import numpy as np

from blocks import Block, CommutatorIn, Delay, Join, LaneSum, Select
from blocks.model import MovingTap
from flow._ir.net import Net, Wire
from flow.rewrite._fixed.formulas import Arithmetic

WIDEST_SWING = 1024
"""The most samples from the shortest delay to the longest. Each costs two choices for every sample."""


def moving_tap(net: Net[Block], op: MovingTap, x: Wire, delay: Wire, name: str) -> Wire:
    """Wire x[n − delay[n]], lane by lane."""
    wiring = Arithmetic(net, name)

    def lane(wire: Wire, k: int) -> Wire:
        return wire if wire.shape.width is None else wiring.block(Select(k % wire.shape.lanes), wire)

    lanes = [
        _of_scalars(wiring, op, lane(x, k), lane(delay, k))
        for k in range(max(x.shape.lanes, delay.shape.lanes))
    ]
    return wiring.block(Join(len(lanes)), *lanes) if len(lanes) > 1 else lanes[0]


def _of_scalars(wiring: Arithmetic, op: MovingTap, x: Wire, delay: Wire) -> Wire:
    """Wire one lane. Delays are counted from the shortest, and `newest` is that of the first sample used."""
    apply, points = wiring.apply, op.order + 1
    delay = apply("clip", delay, float(op.shortest), float(op.longest))
    if op.shortest:
        x, delay = wiring.block(Delay(op.shortest), x), apply("subtract", delay, float(op.shortest))
    centered = delay if op.order == 1 else apply("subtract", delay, (op.order - 1) / 2)
    newest = apply("floor", apply("maximum", centered, 0.0))
    line = wiring.block(CommutatorIn(op.history(0) - op.shortest + 1, 1), x)
    samples = _window(wiring, line, newest, points)
    if op.order:
        position = apply("clip", apply("subtract", delay, newest), 0.0, float(op.order))
        samples = wiring.times(samples, _lagrange_weights(wiring, position, points))
    return wiring.block(LaneSum(), samples)


def _window(wiring: Arithmetic, line: Wire, start: Wire, size: int) -> Wire:
    """Wire `size` lanes of a `line` from a whole `start` on. Each bit of that drops about half the lanes."""
    higher_bits = None
    for bit in reversed(range((line.shape.lanes - size).bit_length())):
        shift = 1 << bit
        leading_bits = wiring.apply("floor", wiring.times(start, 1 / shift))
        is_set = wiring.apply("greater", leading_bits, wiring.times(higher_bits, 2.0) if higher_bits else 0.0)
        near = np.arange(shift + size - 1)
        far = np.minimum(near + shift, line.shape.lanes - 1)  # those beyond the line are never chosen
        line = wiring.apply(
            "where", is_set, wiring.block(Select(far), line), wiring.block(Select(near), line)
        )
        higher_bits = leading_bits
    return line


def _lagrange_weights(wiring: Arithmetic, position: Wire, points: int) -> Wire:
    """Wire Π (position − j) / (k − j) over all j but k, in a lane for each k of so many `points`."""
    k = np.arange(points, dtype=float)
    others = [np.roll(k, turn) for turn in range(1, points)]
    factors = [wiring.times(wiring.apply("subtract", position, j), 1 / (k - j)) for j in others]
    return functools.reduce(wiring.times, factors)
