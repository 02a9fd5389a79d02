"""What each operation and each loop does to a steady tone.

For the input exp(j2πft), every wire repeats after its own period but for a turn of phase. So one
period describes it, as an array (rows, orders, F): a row for each real number that can be nonzero,
and a column for each f. Order 0 is the value, and order 1, if present, its derivative by ω = 2πf.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Op, Transform
from flow._analysis.model.arithmetic import Balls, Doubles, SparseMatrix
from flow._analysis.model.elimination import Elimination, Factors, Shifted, Triangle
from flow._analysis.model.lifted import MOST_TERMS, layout, lift, terms_of, too_long
from flow._analysis.model.view import View, common_multiple
from flow._ir.net import Node, Wire

Values = dict[Wire, Array]


class Tone:
    """The frequencies of one pass through the stages, and the arithmetic that it is done in.

    `determinant` gathers log|det| over the loops. If rounding changes that, their results mean nothing.
    """

    def __init__(self, numbers: Doubles, f: Array, orders: int) -> None:
        self.numbers, self.f, self.orders = numbers, f, orders
        self.determinant = np.zeros(len(f))

    def zeros(self, *shape: int) -> Array:
        return self.numbers.zeros(*shape, self.orders, len(self.f))

    def advanced(
        self, rows: Array, counts: Array, unit: Fraction, which: Array | slice = slice(None)
    ) -> Array:
        """The rows as they are counts[which] · unit input samples later."""
        if not counts.any():
            return self.numbers.shaken(rows)
        spread = (len(rows), *[1] * (rows.ndim - 2), -1)
        rows = rows * self.numbers.turns(counts, unit, self.f)[which].reshape(spread)
        if self.orders > 1:
            rows[..., 1, :] += rows[..., 0, :] * (1j * self.numbers.ratios(counts, unit))[which].reshape(
                spread[:-1]
            )
        return self.numbers.shaken(rows)


class WireRows(NamedTuple):
    """A wire's period, and which of the `size` real numbers in it have a row."""

    period: Fraction
    size: int
    live: Array

    def filled(self, rows: Array, tone: Tone) -> Array:
        """The rows with the silent ones put back."""
        if len(self.live) == self.size:
            return rows
        full = tone.zeros(self.size)
        full[self.live] = rows
        return full


def _period(view: View, nodes: Sequence[Node[Op]], wire_rows: Mapping[Wire, WireRows]) -> Fraction:
    given = [wire_rows[wire].period for node in nodes for wire in node.inputs if wire in wire_rows]
    return common_multiple([view.period_of(nodes), *given])


class ForwardStage:
    """One operation's response to those of its inputs that have a pattern.

    As for every stage, `effort` counts the products for one frequency, and `rows` the numbers held.
    """

    def __init__(
        self, view: View, node: Node[Op], wire_rows: Mapping[Wire, WireRows], period: Fraction | None = None
    ) -> None:
        self.wire = node.outputs[0]
        period = period or _period(view, [node], wire_rows)
        terms, size = terms_of(node), int(period * view.rate(self.wire)) * self.wire.shape.elements
        repeats = size // terms.rows
        if size > MOST_TERMS or repeats * len(terms.row) > 16 * MOST_TERMS:
            raise too_long(node)
        found, used = [], np.zeros(size, bool)
        for read, wire in enumerate(node.inputs):
            own = terms.select(terms.read == read)
            if wire not in wire_rows or not len(own.row):
                continue
            given, fields = wire_rows[wire], []
            slot = np.full(given.size, -1)
            slot[given.live] = np.arange(len(given.live))
            for repeat in np.array_split(np.arange(repeats)[:, None], 1 + (repeats * len(own.row) >> 21)):
                ahead, position = np.divmod(repeat * terms.strides[read] + own.column, given.size)
                t, k = np.nonzero(slot[position] >= 0)
                key = ahead[t, k] * len(given.live) + slot[position[t, k]]
                fields.append((repeat[t, 0] * terms.rows + own.row[k], key, own.weight[k]))
                if sum(len(field[0]) for field in fields) > MOST_TERMS:
                    raise too_long(node)
            row, key, weight = map(np.concatenate, zip(*fields, strict=True))
            used[row] = True
            found.append((wire, given, row, key, weight))
        self.own_rows = WireRows(period, size, np.flatnonzero(used))
        self.wire_rows = {self.wire: self.own_rows}
        self.rows, self._reads, number = len(self.own_rows.live), [], np.cumsum(used) - 1
        for wire, given, row, key, weight in found:
            keys, column = np.unique(key, return_inverse=True)
            ahead, slots = np.divmod(keys, len(given.live))
            shifts, shift = np.unique(ahead, return_inverse=True)
            taps = SparseMatrix(weight, number[row], column, (len(self.own_rows.live), len(keys)))
            self._reads.append((wire, taps, slots, shifts, given.period, shift))
            self.rows = max(self.rows, len(keys))
        self.effort = sum(taps.size + 4 * len(shifts) for _, taps, _, shifts, *_ in self._reads) + self.rows

    def __call__(self, values: Values, tone: Tone) -> Values:
        total = tone.zeros(len(self.own_rows.live))
        for wire, taps, slots, shifts, period, shift in self._reads:
            total += tone.numbers.filtered(taps, tone.advanced(values[wire][slots], shifts, period, shift))
        return {self.wire: total}


class TransformStage:
    """A transform, applied without forming its matrix unless the precision is high."""

    def __init__(self, view: View, node: Node[Op], given: WireRows) -> None:
        self.view, self.node, self.given = view, node, given
        self.x, self.y = node.inputs[0], node.outputs[0]
        size = given.size // self.x.shape.elements * self.y.shape.elements
        self.wire_rows = {self.y: WireRows(given.period, size, np.arange(size))}
        self.rows, self.effort = size, len(given.live) * self.y.shape.elements

    def __call__(self, values: Values, tone: Tone) -> Values:
        if isinstance(tone.numbers, Balls):
            plain = ForwardStage(self.view, self.node, {self.x: self.given})
            return {self.y: plain.own_rows.filled(plain(values, tone)[self.y], tone)}
        assert isinstance(self.node.item, Transform)
        # The transform is linear over the reals, so the tone's cosine and sine go through apart.
        rows = tone.numbers.shaken(self.given.filled(values[self.x], tone))
        columns = np.ascontiguousarray(rows).reshape(len(rows), -1).view(float).T
        frames = np.ascontiguousarray(columns).reshape(len(columns), -1, self.x.shape.elements)
        result = self.node.item.apply(frames.view(complex) if self.x.shape.complex else frames)
        flat = np.ascontiguousarray(result).view(float).reshape(len(columns), -1)
        return {self.y: np.ascontiguousarray(flat.T).view(complex).reshape(-1, *rows.shape[1:])}


class FeedbackStage:
    """A feedback loop, solved closed: poles of its parts on the unit circle do no harm."""

    def __init__(self, view: View, nodes: Sequence[Node[Op]], wire_rows: Mapping[Wire, WireRows]) -> None:
        self.cycle, period = view.period_of(nodes), _period(view, nodes, wire_rows)
        self.repeats = int(period / self.cycle)
        places = layout(view, (node.outputs[0] for node in nodes), self.cycle)
        system = lift(nodes, places)
        self.feeds = [
            ForwardStage(view, node, wire_rows, period) for node in nodes if wire_rows.keys() & node.inputs
        ]
        spots = [np.divmod(feed.own_rows.live, places[feed.wire].size) for feed in self.feeds]
        entries = [places[feed.wire].ravel()[k] for feed, (_, k) in zip(self.feeds, spots, strict=True)]
        live, inside = system.reached(np.unique(np.concatenate(entries))), set(nodes)
        number = np.cumsum(live) - 1
        self._spots = [(t, number[entry]) for entry, (t, _) in zip(entries, spots, strict=True)]
        self.wire_rows, self._wanted = {}, {}
        for wire, place in places.items():
            if wire in view.targets.values() or not inside.issuperset(wire.readers):
                mask = np.tile(live[place.ravel()], self.repeats)
                self.wire_rows[wire] = WireRows(period, len(mask), np.flatnonzero(mask))
                self._wanted[wire] = number[place[live[place]]]
        self.system = system = system.among(live)
        self.plan = plan = Elimination(system)
        self._dense = len(plan.core) >= 48 and system.order <= min(4 * len(plan.core), 2048)
        self._triangles: dict[type, Triangle] = {}
        late = system.lag > 0
        keys, key = np.unique(system.lag[late] * system.size + system.column[late], return_inverse=True)
        self._lagged = SparseMatrix(system.weight[late], system.row[late], key, (system.size, len(keys)))
        self._lags, self._sources = np.divmod(keys, max(system.size, 1))
        self.rows = self.repeats * (system.size if self._dense else plan.rows // 2)
        self.effort = self.repeats * (plan.effort + 4 * system.size) + sum(x.effort for x in self.feeds)

    def __call__(self, values: Values, tone: Tone) -> Values:
        numbers, steps = tone.numbers, np.arange(self.repeats)
        inputs = tone.zeros(self.repeats, self.system.size)
        for feed, spot in zip(self.feeds, self._spots, strict=True):
            inputs[spot] = feed(values, tone)[feed.wire]
        # An input that repeats less often than the loop is a sum of tones, each solved alone.
        if self.repeats > 1:
            inputs = numbers.dft(tone.advanced(inputs, -steps, self.cycle))
        solved = self._solved(tone, inputs.transpose(2, 1, 0, 3).reshape(tone.orders, self.system.size, -1))
        solved = solved.reshape(tone.orders, -1, self.repeats, len(tone.f)).transpose(2, 1, 0, 3)
        outputs = {}
        for wire, wanted in self._wanted.items():
            y = solved[:, wanted]
            if self.repeats > 1 and len(wanted):
                y = tone.advanced(numbers.dft(y, inverse=True), steps, self.cycle)
            outputs[wire] = y.reshape(-1, tone.orders, len(tone.f))
        return outputs

    def _powers(self, tone: Tone, lags: Array) -> Array:
        """z^−lag, with a column for each of the tones that the input is a sum of and each f."""
        numbers = tone.numbers
        powers = numbers.turns(-lags, self.cycle, tone.f)
        if self.repeats == 1:
            return powers
        steps, one = np.arange(self.repeats), numbers.array(np.ones(1))
        roots = numbers.turns(-steps, Fraction(1, self.repeats), one)[lags[:, None] * steps % self.repeats]
        return np.asarray(powers[:, None] * roots).reshape(len(lags), -1)

    def _solved(self, tone: Tone, inputs: Array) -> Array:
        """v = M·v + u, and then v′ = M·v′ + M′·v + u′."""
        numbers, powers = tone.numbers, self._powers(tone, self.plan.lags)
        factors: Factors | Shifted
        if self._dense and not isinstance(numbers, Balls):
            if type(numbers) not in self._triangles:
                self._triangles[type(numbers)] = Triangle(self.system, numbers)
            factors = Shifted(self._triangles[type(numbers)], self._powers(tone, np.array([-1]))[0])
        else:
            factors = Factors(self.plan, numbers, powers)
        if not isinstance(numbers, Balls):
            tone.determinant += factors.log_determinant().real.reshape(self.repeats, -1).sum(axis=0)
        results = [factors.solve(inputs[0])]
        if tone.orders > 1:
            slopes = powers * (-1j * numbers.ratios(self.plan.lags, self.cycle))[:, None]
            moved = results[0][self._sources] * slopes[np.searchsorted(self.plan.lags, self._lags)]
            results.append(factors.solve(inputs[1] + numbers.times(self._lagged, moved)))
        return np.stack(results)
