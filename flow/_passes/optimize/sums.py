"""Collect drawn delays, gains and summers into weighted sums of delayed wires."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from blocks.model import Op, Term, WeightedSum
from flow._ir.cycles import loop_numbers, tight_loops
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, histories
from flow._ir.sums import Tap, sum_of, taps
from flow._passes.pipeline import Settings

_INTO_LOOP = 4  # longest sum worth moving from a tile kernel into per-sample code
_SHORT = 8  # terms; a longer sum gains too little from being moved across a delay
_VERY_LONG = 1024  # terms; such a sum stays apart, so that retuning a gain after it need not touch it
_SMALL_PAST = 1024  # numbers


def collect_sums(net: Lowered, settings: Settings) -> None:
    loop_of = loop_numbers(tight_loops(net)) if settings.recursive else {}

    def redefine(node: Node[Op], parts: list[Tap]) -> None:
        assert isinstance(node.item, WeightedSum)
        op, inputs = sum_of(parts, node.item.copies, node.item.tunable)
        node.item = op if type(node.item) is WeightedSum else dataclasses.replace(node.item, parts=op.parts)
        net.rewire(node, inputs)

    def read_through_delays(node: Node[Op]) -> None:
        if not isinstance(node.item, WeightedSum):
            return None
        delays = {
            w: w.source for w in node.inputs if w.source and w.source is not node and _is_delay(w.source)
        }
        if not delays:
            return None
        behind = {wire: taps(delay)[0] for wire, delay in delays.items()}
        redefine(
            node,
            [
                (behind[w][0], lag + behind[w][1], g) if w in behind else (w, lag, g)
                for w, lag, g in taps(node)
            ],
        )
        for wire, delay in delays.items():
            if wire not in net.images:
                net.note_image(wire, delay.item, delay.inputs)
            node.absorb(delay)

    def absorb(node: Node[Op]) -> None:
        if type(node.item) is not WeightedSum or node.outputs[0].number is np.int64:
            return None
        # Wires are opened one by one; `held` has the weights with which each is still read.
        held: dict[Wire, dict[int, Any]] = {}
        gone: set[Node[Op]] = {node}
        may_cross, crossed = settings.cross_delays and node not in loop_of and not node.item.copies, False
        budget = _Budget()

        def hold(parts: Iterable[Tap]) -> None:
            for wire, lag, weight in parts:
                lags = held.setdefault(wire, {})
                lags[lag] = lags[lag] + weight if lag in lags else weight
                todo.append(wire)

        def crosses(wire: Wire, source: Node[Op]) -> bool:
            """Whether to move a sum across the delays after it, as along a transposed-form filter."""
            lags, parts = held[wire], taps(source)
            if not may_cross or source in loop_of or not crossable(wire) or wire in source.inputs:
                return False
            # A lone gain is not worth it, but may serve two taps of a symmetric filter.
            if len(lags) > 1 + (len(parts) == 1) or (len(parts) == 1 and not crossed):
                return False
            past = depth.get(wire, 0)
            return (len(parts) <= _SHORT or not past) and budget.allows(source, max(lags), past)

        todo: list[Wire] = []
        hold(taps(node))
        while todo:
            wire = todo.pop()
            source, lags = wire.source, held.get(wire, {})
            if source is None or source in gone or wire.exported or not 0 < len(lags) <= 2:
                continue
            if type(source.item) is not WeightedSum or not gone.issuperset(wire.readers):
                continue
            if len(source.item.parts) > (
                _VERY_LONG if loop_of.get(source) == loop_of.get(node) else _INTO_LOOP
            ):
                continue
            if not all(_commutes(source, node, factor) for factor in lags.values()):
                continue
            if max(lags):
                if not crosses(wire, source):
                    continue
                crossed = True
                net.crossed.add(wire)
            for late, factor in held.pop(wire).items():
                hold((w, lag + late, weight * factor) for w, lag, weight in taps(source))
            gone.add(source)
            node.absorb(source)
            net.remove(source)
        if len(gone) == 1:
            return None
        node.item = WeightedSum([], tunable=any(getattr(n.item, "tunable", True) for n in gone))
        redefine(node, [(wire, lag, weight) for wire, lags in held.items() for lag, weight in lags.items()])

    apply_rule(net, read_through_delays)
    # Only a delay fed by a feedback signal can have been met before the delay that feeds it.
    if loop_of:
        apply_rule(net, read_through_delays)
    net.prune()
    depth = histories(net.nodes)
    apply_rule(net, absorb, backwards=True)


class _Budget:
    """Keeps a sum from remembering much more than the drawing does, as it would if it spread one long
    delay over many wires."""

    def __init__(self) -> None:
        self._left, self._lags = _SMALL_PAST, dict[Wire, int]()

    def allows(self, source: Node[Op], lag: int, drawn: int) -> bool:
        """Whether the sum may read the inputs of `source` so much later, in place of its output."""
        if len(source.inputs) == 1:
            return True
        elements, lags = source.outputs[0].shape.elements, {_behind_gain(x): lag for x in source.inputs}
        left = self._left + lag * elements + min(drawn * elements, _SMALL_PAST)
        left -= sum(max(lag - self._lags.get(x, 0), 0) * x.shape.elements for x in lags)
        if left >= 0:
            self._left = left
            self._lags |= {x: max(lag, self._lags.get(x, 0)) for x in lags}
        return left >= 0


def _behind_gain(wire: Wire) -> Wire:
    source = wire.source
    is_gain = source and isinstance(source.item, WeightedSum) and len(source.item.parts) == 1
    return source.inputs[0] if source and is_gain else wire


def crossable(wire: Wire) -> bool:
    """Whether a wire's past would be the same, to rounding, if it were worked out later."""
    return wire.plain and wire.number is None and not wire.exported


def _is_delay(node: Node[Op]) -> bool:
    return isinstance(node.item, WeightedSum) and node.item.copies and node.inputs[0].source is not node


def _commutes(inner: Node[Op], outer: Node[Op], factor: Any) -> bool:
    """Whether `outer` can take the terms of `inner`, times `factor`, for its own."""
    assert isinstance(inner.item, WeightedSum)
    (y,), (z,), parts = inner.writes, outer.writes, inner.item.parts
    widths = {wire.shape.lanes for wire in inner.inputs}
    if y.lanes != z.lanes and (widths != {y.lanes} or (len(parts) > 1 and y.lanes < z.lanes)):
        return False  # it spreads or adds lanes, or would be worked out again for every lane
    complex_factor = Term(0, 0, factor).complex
    if not y.complex and (any(wire.shape.complex for wire in inner.inputs) or any(p.complex for p in parts)):
        return not z.complex and not complex_factor  # it takes a real part
    # Long sums keep their simple weights.
    return len(parts) <= _INTO_LOOP or not (complex_factor or isinstance(factor, np.ndarray))
