"""Collect drawn delays, gains and summers into weighted sums of delayed wires."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from blocks.model import Op, WeightedSum
from flow._ir.cycles import loop_numbers, tight_loops
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, histories
from flow._ir.sums import Tap, as_sum, fusable_sum, is_delay, sum_of, taps
from flow._passes.pipeline import Settings

_INTO_LOOP = 4  # terms in the longest sum worth moving from a tile kernel into per-sample code
_SHORT = 8  # terms; a longer sum gains too little from being moved across a delay
_VERY_LONG = 1024  # terms; such a sum stays apart, so that retuning a gain after it need not touch it
SMALL_PAST = 1024
"""Numbers that a fused step may remember beyond those that the drawing does."""


def collect_sums(net: Lowered, settings: Settings) -> None:
    """Let each sum read through the delays before it, and take in the sums that only it reads."""
    loop_of = loop_numbers(tight_loops(net)) if settings.recursive else {}
    apply_rule(net, lambda node: _read_through_delays(net, node))
    if loop_of:  # only a delay fed by a feedback signal can have been met before the delay that feeds it
        apply_rule(net, lambda node: _read_through_delays(net, node))
    net.prune()
    depth = histories(net.nodes)

    def collect(node: Node[Op]) -> None:
        op = fusable_sum(node)
        if op and node.outputs[0].number is not np.int64:  # a product of weights might not be exact
            may_cross = settings.cross_delays and node not in loop_of and not op.copies
            _Collector(net, node, loop_of, depth, may_cross).collect(op.tunable)

    apply_rule(net, collect, backwards=True)


def crossable(wire: Wire) -> bool:
    """Whether a wire's past would be the same, to rounding, if it were worked out later."""
    if wire.number is int:  # with no floating point, it would be the very same
        return not wire.exported
    return wire.format.plain and wire.number is None and not wire.exported


def _read_through_delays(net: Lowered, node: Node[Op]) -> None:
    op = as_sum(node)
    if op is None:
        return
    delays = {
        wire: delay
        for wire in node.inputs
        if (delay := wire.source) and is_delay(delay) and delay is not node and delay.inputs != [wire]
    }
    if not delays:
        return
    parts = []
    for wire, lag, weight in taps(node):
        earlier, more_lag, _ = taps(delays[wire])[0] if wire in delays else (wire, 0, 1)
        parts.append((earlier, lag + more_lag, weight))
    total, inputs = sum_of(parts, op.copies, op.tunable)
    node.item = total if op.fusable else dataclasses.replace(op, parts=total.parts)
    net.rewire(node, inputs)
    for delay in delays.values():
        net.note_delay(delay)
        node.absorb(delay)


class _Collector:
    """Grows one sum, by putting the taps of other sums in the place of the wires that those write."""

    def __init__(
        self,
        net: Lowered,
        node: Node[Op],
        loop_of: Mapping[Node[Op], int],
        depth: Mapping[Wire, int],
        may_cross: bool,
    ) -> None:
        self._net, self._node, self._loop_of, self._depth = net, node, loop_of, depth
        self._may_cross, self._has_crossed = may_cross, False
        self._weights: dict[Wire, dict[int, Any]] = {}  # of each wire that is still read, by lag
        self._members = {node}
        self._todo: list[Wire] = []
        self._budget = _Budget()

    def collect(self, tunable: bool) -> None:
        net, node = self._net, self._node
        self._add(taps(node))
        while self._todo:
            wire = self._todo.pop()
            source, op = wire.source, fusable_sum(wire.source)
            if source is None or op is None or not self._takes(wire, source, op):
                continue
            if max(self._weights[wire]):
                if not self._crosses(wire, source, op):
                    continue
                self._has_crossed = True
                net.crossed.add(wire)
            for delay, factor in self._weights.pop(wire).items():
                self._add((x, lag + delay, weight * factor) for x, lag, weight in taps(source))
            tunable = tunable or op.tunable
            self._members.add(source)
            node.absorb(source)
            net.remove(source)
        if len(self._members) > 1:
            parts = [(x, lag, weight) for x, lags in self._weights.items() for lag, weight in lags.items()]
            node.item, inputs = sum_of(parts, tunable=tunable)
            net.rewire(node, inputs)

    def _add(self, parts: Iterable[Tap]) -> None:
        for wire, lag, weight in parts:
            lags = self._weights.setdefault(wire, {})
            lags[lag] = lags[lag] + weight if lag in lags else weight
            self._todo.append(wire)

    def _takes(self, wire: Wire, source: Node[Op], op: WeightedSum) -> bool:
        """Whether the sum `op`, which `source` writes on `wire`, can and should become part of this one."""
        lags = self._weights.get(wire, {})
        if source in self._members or wire.exported or not 0 < len(lags) <= 2:
            return False
        if not self._members.issuperset(wire.readers):
            return False
        same_loop = self._loop_of.get(source) == self._loop_of.get(self._node)
        if len(op.parts) > (_VERY_LONG if same_loop else _INTO_LOOP):
            return False
        return all(_commutes(source, op, self._node, factor) for factor in lags.values())

    def _crosses(self, wire: Wire, source: Node[Op], op: WeightedSum) -> bool:
        """Whether to move a sum across the delays after it, as along a transposed-form filter."""
        if not self._may_cross or source in self._loop_of or not crossable(wire) or wire in source.inputs:
            return False
        lags, past = self._weights[wire], self._depth.get(wire, 0)
        if len(op.parts) == 1:
            # A lone gain is worth it only as a tap of such a filter, or as two taps of a symmetric one.
            worth_it = self._has_crossed
        else:
            worth_it = len(lags) == 1 and (len(op.parts) <= _SHORT or not past)
        return worth_it and self._budget.allows(source, max(lags), past)


class _Budget:
    """Keeps a sum from remembering much more than the drawing does.

    It would if it spread one long delay over many wires.
    """

    def __init__(self) -> None:
        self._left = SMALL_PAST
        self._lags: dict[Wire, int] = {}

    def allows(self, source: Node[Op], lag: int, drawn: int) -> bool:
        """Whether the sum may read the inputs of `source` `lag` samples late, in place of its output.

        The drawing remembers `drawn` samples of that output.
        """
        if len(source.inputs) == 1:
            return True
        elements = source.outputs[0].shape.elements
        wires = dict.fromkeys(map(_behind_gain, source.inputs))
        saved = lag * elements + min(drawn * elements, SMALL_PAST)
        spent = sum(max(lag - self._lags.get(x, 0), 0) * x.shape.elements for x in wires)
        if spent > self._left + saved:
            return False
        self._left += saved - spent
        self._lags |= {x: max(lag, self._lags.get(x, 0)) for x in wires}
        return True


def _behind_gain(wire: Wire) -> Wire:
    op = as_sum(wire.source)
    return wire.source.inputs[0] if wire.source and op and len(op.parts) == 1 else wire


def _commutes(inner: Node[Op], op: WeightedSum, outer: Node[Op], factor: Any) -> bool:
    """Whether `outer` can take the terms of `inner`, whose sum is `op`, times `factor` for its own."""
    (y,), (z,) = inner.writes, outer.writes
    if y.lanes != z.lanes:
        changes_width = any(x.lanes != y.lanes for x in inner.reads)
        repeated_for_each_lane = len(op.parts) > 1 and y.lanes < z.lanes
        if changes_width or repeated_for_each_lane:
            return False
    is_array = isinstance(factor, np.ndarray)
    is_complex = factor.dtype.kind == "c" if is_array else isinstance(factor, complex)
    if not y.complex and (any(x.complex for x in inner.reads) or any(part.complex for part in op.parts)):
        return not z.complex and not is_complex  # since it takes a real part
    return len(op.parts) <= _INTO_LOOP or not (is_complex or is_array)  # long sums keep simple weights
