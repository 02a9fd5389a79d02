"""Take out mixers that repeat too seldom to be unrolled, by looking at each wire as it turns with them.

After a mixer at the frequency ν, a wire holds exp(j2πνt) times a slower signal. That one follows from the
input with no mixer at all, if each weight after the mixer is turned by exp(−j2πν·lag).
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from blocks.model import Array, Carrier, Linear, Op, Shape, Term, Terms, Transform, WeightedSum
from flow._analysis.model.lifted import terms_of
from flow._analysis.model.view import View, commutes_with_j
from flow._errors import GraphError
from flow._ir.net import Node, Wire, is_loop
from flow._ir.queries import reachable

_LONGEST_UNROLLED = 1 << 12  # samples in the period of a mixer


def seldom_repeating(view: View) -> list[Node[Op]]:
    """Return the mixers outside loops whose periods are too long to be worth unrolling."""
    lone = [group[0] for group in view.components if not is_loop(group)]
    return [
        node
        for node in lone
        if isinstance(node.item, Carrier) and node.item.mixes and node.item.period > _LONGEST_UNROLLED
    ]


def demodulate(view: View, *, envelopes: bool = False) -> bool:
    """Take such mixers out of the net of a linear view, and say whether it was done.

    It is not done if there are none, or if some lane holds signals that were moved by different amounts.
    With `envelopes`, a real wire may follow a mixer. It becomes the complex one whose real part it was.
    The view then serves only for analyses of its net, and not for running.
    """
    mixers = seldom_repeating(view)
    return bool(mixers) and take_out(view, mixers, envelopes=envelopes) is not None


def take_out(view: View, mixers: list[Node[Op]], *, envelopes: bool = False) -> dict[Wire, Array] | None:
    """Take out these mixers, and return how far each later wire's lanes had moved; None if it fails."""
    turning = _Turning(view, mixers, envelopes)
    try:
        for group in view.components:
            turning.follow(group)
    except GraphError:
        return None
    for node, op in turning.ops.items():
        node.item = op
    for wire in turning.moved:
        wire.shape = Shape(wire.shape.width, True)
    view.note_edit()
    return turning.shifts


class _Turning:
    """Finds the frequency by which each lane has been moved, and the `ops` that make up for it."""

    def __init__(self, view: View, mixers: list[Node[Op]], envelopes: bool) -> None:
        def following(wire: Wire) -> list[Wire]:
            return [y for node in wire.readers for y in node.outputs]

        self._mixers, self._envelopes = set(mixers), envelopes
        self._live = reachable([view.source], following)
        self.moved = reachable([node.outputs[0] for node in mixers], following)
        self.shifts: dict[Wire, Array] = {}  # a Fraction for each lane, in cycles per unit of time
        self.ops: dict[Node[Op], Op] = {}

    def follow(self, group: list[Node[Op]]) -> None:
        """Go through one operation or one loop. Raises `GraphError` if its wires do not turn as a whole."""
        if group[0].outputs[0] not in self.moved:
            return
        if is_loop(group):  # assume that it turns as what it is fed does, which `_turned` then checks
            fed = next(self.shifts[x] for node in group for x in node.inputs if x in self.shifts)
            self.shifts |= {node.outputs[0]: np.resize(fed, node.writes[0].lanes) for node in group}
        for node in group:
            (y,) = node.outputs
            if not (y.shape.complex or self._envelopes):
                raise GraphError("a real wire holds each tone at two frequencies")
            self.ops[node] = self._unmixed(node) if node in self._mixers else self._turned(node)

    def _shift(self, wire: Wire) -> Array:
        return self.shifts.get(wire, np.full(wire.shape.lanes, Fraction(0)))

    def _unmixed(self, node: Node[Op]) -> Op:
        op, (x,), (y,) = node.item, node.inputs, node.outputs
        assert isinstance(op, Carrier)
        if x in self.moved and not x.shape.complex:
            raise GraphError("a real wire holds each tone at two frequencies")
        self.shifts[y] = self._shift(x) + np.array([f - round(f) for f in op.cycles]) * y.rate
        return WeightedSum([Term(0, 0, np.exp(1j * np.array(op.phases)))])

    def _turned(self, node: Node[Op]) -> Op:
        """Return the operation with each of its complex weights turned back by the shift times its lag."""
        op, x, (y,) = node.item, node.inputs[0], node.outputs
        is_transform = isinstance(op, Transform) and x.shape.complex and y.shape.complex
        if is_transform and len(set(self._shift(x))) == 1:  # it has no lags, and its matrix is large
            self.shifts[y] = self._shift(x)
            return op
        terms = terms_of(node)
        terms = terms.select(np.array([x in self._live for x in node.inputs])[terms.read])
        paired = np.array([x.shape.complex for x in node.inputs])[terms.read]
        # Re(w·x) is the real part of a complex product, but w·Re(x) is not one.
        keeps_tones = not y.shape.complex or (paired.all() and commutes_with_j(terms))
        if not keeps_tones or len(set(terms.down)) > 1:
            raise GraphError("it makes more than one frequency of a tone")
        if y.shape.complex:  # the row of the real part has the whole weight
            paired, terms = paired[terms.row % 2 == 0], terms.select(terms.row % 2 == 0)
        where = terms.places()
        in_lane, part = np.divmod(where.in_element, 1 + paired)
        out_lane = where.out_element // (1 + y.shape.complex)

        first_lanes = np.cumsum([0, *(x.lanes for x in node.reads)])
        distinct, kind = np.unique(np.concatenate([self._shift(x) for x in node.inputs]), return_inverse=True)
        kind = kind[first_lanes[terms.read] + in_lane]
        found = self.shifts.get(y, np.full(y.shape.lanes, distinct[0])).copy()
        if y not in self.shifts:
            found[out_lane] = distinct[kind]
        if (found[out_lane] != distinct[kind]).any():
            raise GraphError("it adds signals that were moved by different amounts")
        self.shifts[y] = found

        tick = 1 / (y.rate * terms.down[0])  # the unit of a term's age
        keys, key = np.unique(where.age * len(distinct) + kind, return_inverse=True)
        ages, kinds = np.divmod(keys, len(distinct))
        turns = np.array(
            [float(distinct[k] * age * tick % 1) for age, k in zip(ages.tolist(), kinds, strict=True)]
        )
        weight = terms.weight * np.where(part, -1j, 1) * np.exp(-2j * np.pi * turns)[key]
        reads = [Shape(x.shape.width, x.shape.complex or x in self.moved) for x in node.inputs]
        places = out_lane, where.sample, in_lane
        turned = Terms.of(
            reads,
            Shape(y.shape.width, True),
            *places,
            weight,
            read=terms.read,
            phase=where.phase,
            up=terms.up,
            down=terms.down[0],
        )
        return Linear(turned.merged())
