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

from blocks.model import Array, Op, Samples, Terms
from flow._analysis.model.arithmetic import Balls, Doubles, SparseMatrix
from flow._analysis.model.elimination import Elimination, Factors, Shifted, Triangle
from flow._analysis.model.lifted import MOST_TERMS, layout, lift, terms_of, too_many_terms, too_many_unknowns
from flow._analysis.model.view import View
from flow._integers import common_multiple
from flow._ir.net import Node, Wire
from flow._ir.sums import as_map

Values = dict[Wire, Array]

_PIECE = 1 << 21  # products unrolled at a time
_MOST_TRIED = 16 * MOST_TERMS  # products looked at, most of which may read a silent number
_DENSE_CORE = 48  # unknowns, from which a loop is quicker to solve as a triangular state-space model
_MOST_DENSE_ORDER = 2048  # states of that model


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
        """The rows, with rows of zeros put back for the numbers that have none."""
        if len(self.live) == self.size:
            return rows
        full = tone.zeros(self.size)
        full[self.live] = rows
        return full


def _period(view: View, nodes: Sequence[Node[Op]], wire_rows: Mapping[Wire, WireRows]) -> Fraction:
    """The time after which both these operations and their inputs repeat."""
    given = [wire_rows[wire].period for node in nodes for wire in node.inputs if wire in wire_rows]
    return common_multiple([view.period_of(nodes), *given])


class _Products(NamedTuple):
    """The products that read one wire, over a period. `key` is periods ahead · its rows + the row read."""

    row: Array
    key: Array
    weight: Array


class _Read(NamedTuple):
    """How a stage uses one wire: `taps` times its rows `slots`, each shifts[shift] periods ahead."""

    wire: Wire
    taps: SparseMatrix
    slots: Array
    shifts: Array
    shift: Array
    period: Fraction


def _unrolled(node: Node[Op], terms: Terms, read: int, given: WireRows, repeats: int) -> _Products:
    """Repeat the terms on one input over a period, leaving out those that read a silent number."""
    slot = np.full(given.size, -1)
    slot[given.live] = np.arange(len(given.live))
    own = np.flatnonzero(terms.read == read)
    pieces, total = [], 0
    for some in np.array_split(own, 1 + len(own) // _PIECE):
        for repeat in np.array_split(np.arange(repeats)[:, None], 1 + repeats * len(some) // _PIECE):
            ahead, position = np.divmod(repeat * terms.strides[read] + terms.column[some], given.size)
            t, k = np.nonzero(slot[position] >= 0)
            key = ahead[t, k] * len(given.live) + slot[position[t, k]]
            row = (repeat[t, 0] * terms.rows + terms.row[some[k]]).astype(np.int32)
            pieces.append(_Products(row, key, terms.weight[some[k]]))
            total += len(key)
            if total > MOST_TERMS:
                raise too_many_terms(node)
    return _Products(*map(np.concatenate, zip(*pieces, strict=True)))


class ForwardStage:
    """One operation's response to those of its inputs that the tone reaches.

    As for every stage, `effort` counts the products for one frequency, and `rows` the numbers held.
    """

    def __init__(
        self, view: View, node: Node[Op], wire_rows: Mapping[Wire, WireRows], period: Fraction | None = None
    ) -> None:
        self.wire = node.outputs[0]
        period = period or _period(view, [node], wire_rows)
        terms, size = terms_of(node), int(period * view.rate(self.wire)) * self.wire.shape.elements
        repeats = size // terms.rows
        if size > MOST_TERMS:
            raise too_many_unknowns(view, period)
        if repeats * len(terms.row) > _MOST_TRIED:
            raise too_many_terms(node)
        found = [
            (wire, _unrolled(node, terms, read, wire_rows[wire], repeats))
            for read, wire in enumerate(node.inputs)
            if wire in wire_rows
        ]
        used = np.zeros(size, bool)
        for _, products in found:
            used[products.row] = True
        self.own_rows = WireRows(period, size, np.flatnonzero(used))
        self.wire_rows = {self.wire: self.own_rows}
        self._reads: list[_Read] = []
        number = np.cumsum(used, dtype=np.int32) - 1
        for wire, products in found:
            keys = np.unique(products.key)
            column = np.searchsorted(keys, products.key).astype(np.int32)
            ahead, slots = np.divmod(keys, len(wire_rows[wire].live))
            shifts, shift = np.unique(ahead, return_inverse=True)
            shape = len(self.own_rows.live), len(keys)
            if len(keys):
                taps = SparseMatrix(products.weight, number[products.row], column, shape)
                self._reads.append(_Read(wire, taps, slots, shifts, shift, wire_rows[wire].period))
        self.rows = max([len(self.own_rows.live), *(len(read.slots) for read in self._reads)])
        self.effort = sum(read.taps.size + 4 * len(read.shifts) for read in self._reads) + self.rows

    def __call__(self, values: Values, tone: Tone) -> Values:
        total = tone.zeros(len(self.own_rows.live))
        for read in self._reads:
            rows = tone.advanced(values[read.wire][read.slots], read.shifts, read.period, read.shift)
            total += tone.numbers.filtered(read.taps, rows)
        return {self.wire: total}


class TransformStage:
    """A transform of each sample's lanes, applied without forming its matrix unless the precision is high."""

    @staticmethod
    def suits(node: Node[Op]) -> bool:
        """Whether a linear operation mixes the lanes of one sample, with weights that it does not store."""
        op = node.item
        if as_map(node) or len(node.inputs) > 1 or not op.time_invariant:
            return False
        return op.history(0) == 0 and not op.lanewise(node.reads, node.writes)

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
        # The transform is linear over the reals, so the tone's cosine and sine go through apart.
        rows = tone.numbers.shaken(self.given.filled(values[self.x], tone))
        columns = np.ascontiguousarray(rows).reshape(len(rows), -1).view(float).T
        frames = np.ascontiguousarray(columns).reshape(-1, self.x.shape.elements)
        samples = Samples(frames.view(complex) if self.x.shape.complex else frames, self.x.shape)
        no_past = Samples(np.zeros((0, self.y.shape.lanes)), self.y.shape)
        (result,) = self.node.item.evaluate([samples], [no_past], np.arange(len(frames)))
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
        # Where each feed's rows enter: in which of the loop's own cycles, and at which unknown.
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
        self._dense = len(plan.core) >= _DENSE_CORE and system.order <= min(
            4 * len(plan.core), _MOST_DENSE_ORDER
        )
        self._triangles: dict[type, Triangle] = {}
        # The terms that have a lag, by lag and source. Only they have a derivative by frequency.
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
        """Solve v = M·v + u for the values and, if wanted, v′ = M·v′ + M′·v + u′ for their derivatives."""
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
