"""The arithmetic of a wide loop on one chunk of its lanes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from blocks.model import Formula, Op, WeightedSum
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, Code, Value, Variable
from flow._backend.native.emit.numbers import Number, assemble
from flow._backend.native.loop import samples
from flow._backend.native.loop.samples import each
from flow._backend.native.loop.turn import Turn
from flow._backend.native.loop.wide.cuts import Chunk, Cut
from flow._backend.native.loop.wide.order import Key, Order, WideTerm
from flow._backend.native.math.floats import is_nan
from flow._backend.native.math.formulas import formula_of
from flow._ir.net import Node

Constant = Callable[[Chunk], Number]
"""Gives a chunk of some weights or parameters, or the one number that all lanes share."""


def shared_constant(turn: Turn, value: Any, is_fixed: bool) -> Number:
    """A number for all lanes. One that `is_fixed` is written into the code, where a factor of 1 is free."""
    is_literal = is_fixed and not np.iscomplexobj(value)
    return turn.code.constant(float(value), DOUBLE) if is_literal else turn.constants.sample(value)[0]


def constants_of(order: Order, turn: Turn, cut: Cut) -> dict[Node[Op], list[Constant]]:
    """The parameters or the weights of each member on wide wires. Those of narrow terms go unused."""
    grid, strip = order.loop.grid, turn.constants.strip
    # The frames that are left over after the whole strips come last, and have tables of their own.
    left = grid.frames % Cut.best(grid).frames
    whole_strips = grid.lanes - left * grid.size

    def constant(values: Any, is_fixed: bool) -> Constant:
        array = np.ravel(values)
        if array.size < grid.lanes:
            shared = shared_constant(turn, array[0], is_fixed)
            return lambda chunk: shared
        is_last = cut.frames == left
        rows = cut.arranged(array[whole_strips:] if is_last else array[:whole_strips])
        start = strip.first // cut.frames * rows[0].size if strip and not is_last else 0
        given = [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
        tables = [turn.constants.place(part.astype(float).tobytes()) + start for part in given]
        return lambda chunk: assemble([(at + chunk.number * cut.vector).load(cut.vector) for at in tables])

    found = {}
    for member, op in order.frame_ops.items():
        if isinstance(op, Formula):
            found[member] = [constant(value, False) for value in op.parameters]
        elif isinstance(op, WeightedSum):
            found[member] = [constant(part.weight, not op.tunable) for part in op.parts]
    return found


class Values:
    """One `chunk` of the samples of a turn, each worked out when it is first asked for.

    It starts from those that are `known`, and has `fetch` load any that no lane-wise member gives.
    """

    def __init__(
        self,
        order: Order,
        constants: Mapping[Node[Op], list[Constant]],
        chunk: Chunk,
        lanes: int,
        known: Mapping[Key, Number],
        fetch: Callable[[Chunk, Key], Number],
    ) -> None:
        self.order, self.chunk, self.constants = order, chunk, constants
        self._lanes, self._known, self._fetch = lanes, dict(known), fetch

    def __getitem__(self, key: Key) -> Number:
        if key not in self._known:
            wire, lag = key
            member = self.order.writer.get(wire)
            is_made_here = not lag and member is not None and member in self.constants
            self._known[key] = (
                self._worked_out(member) if member and is_made_here else self._fetch(self.chunk, key)
            )
        return self._spread(self._known[key])

    def _spread(self, number: Number) -> Number:
        return each(lambda value: value.spread(self._lanes), number)

    def _worked_out(self, member: Node[Op]) -> Number:
        op, reads = self.order.frame_ops[member], self.order.reads(member)
        constants = [self._spread(constant(self.chunk)) for constant in self.constants[member]]
        if isinstance(op, Formula):
            formula = formula_of(self.order.with_reciprocals(member, op))
            return formula(*(self[key] for key in reads), *constants)
        assert isinstance(op, WeightedSum)
        if op.copies:
            return self[reads[0]]
        late = samples.late_lanes({(part.read, part.lag): part.weight for part in op.parts})
        total: list[Value | None] = [None] * (1 + member.writes[0].complex)
        products = []
        for part, weight, key in zip(op.parts, constants, reads, strict=True):
            if (part.read, part.lag) in late:
                numbers.accumulate(total, weight, samples.unless_zero([weight], [self[key]])[0])
            elif factors := self.order.factors(key):
                products.append((weight, factors))
            else:
                numbers.accumulate(total, weight, self[key])
        for weight, pair in products:  # these come last, where each is one fused multiply-add
            # The weight goes with the factor that all lanes share, if there is one, outside the sweep.
            a, b = pair if self.order.is_wide(pair[1][0]) else pair[::-1]
            numbers.accumulate(total, numbers.product(weight, self[a]), self[b])
        return assemble([value or self.chunk.number.code.constant(0, DOUBLE, self._lanes) for value in total])


class LaneSum:
    """The partial sums of one wide `term`, without its weight if all lanes share that."""

    def __init__(self, code: Code, term: WideTerm, cut: Cut, chains: int) -> None:
        self._code, self._term, self._cut = code, term, cut
        zero = code.constant(0, DOUBLE, cut.vector)
        self._chains = [[Variable(zero) for _ in range(1 + term.is_complex)] for _ in range(chains)]

    def add(self, values: Values, chain: int) -> None:
        """Add a chunk to one of the chains of partial sums."""
        in_use = None if self._cut.across else self._code.mask(self._cut.vector, values.chunk.used)
        total: list[Value | None] = [variable.value for variable in self._chains[chain]]
        for pair in self._products(values):
            a, b = (each(functools.partial(in_use.choose, no=0), x) for x in pair) if in_use else pair
            numbers.accumulate(total, a, b)
        for variable, value in zip(self._chains[chain], total, strict=True):
            assert value is not None
            variable.value = value

    def _products(self, values: Values) -> list[tuple[Number, Number]]:
        """The pairs whose products add up to a chunk of the term, each in one fused multiply-add."""
        term = self._term
        if not term.is_shared:
            return [(values.constants[term.member][term.number](values.chunk), values[term.key])]
        if factors := values.order.factors(term.key):
            return [(values[factors[0]], values[factors[1]])]
        if squared := values.order.squared(term.key):
            return [(part, part) for part in numbers.parts(values[squared])]
        return [(self._code.constant(1, DOUBLE), values[term.key])]

    def total(self) -> Number:
        """The sum for each frame in hand."""
        sums = [
            samples.tree([variable.value for variable in part]) for part in zip(*self._chains, strict=True)
        ]
        return assemble(sums if self._cut.across else [value.total() for value in sums])


class LaneExtreme:
    """Like `LaneSum`, for the least or the greatest lane. A NaN comes through."""

    def __init__(self, code: Code, term: WideTerm, cut: Cut, chains: int) -> None:
        self._key, self._cut, self._is_least = term.key, cut, term.extreme == "minimum"
        self._beaten = code.constant(np.inf if self._is_least else -np.inf, DOUBLE, cut.vector)
        self._chains = [Variable(self._beaten) for _ in range(chains)]

    def _better(self, a: Value, b: Value) -> Value:
        return ((b < a if self._is_least else b > a) | is_nan(b)).choose(b, a)

    def add(self, values: Values, chain: int) -> None:
        (x,) = numbers.parts(values[self._key])
        in_use = None if self._cut.across else x.code.mask(self._cut.vector, values.chunk.used)
        best = self._chains[chain]
        best.value = self._better(best.value, in_use.choose(x, self._beaten) if in_use else x)

    def total(self) -> Number:
        best = functools.reduce(self._better, [variable.value for variable in self._chains])
        while not self._cut.across and (half := best.lanes // 2):
            best = self._better(best.shuffle(range(half)), best.shuffle(range(half, 2 * half)))
        return best


def reduction(code: Code, term: WideTerm, cut: Cut, chains: int) -> LaneSum | LaneExtreme:
    """What gathers the chunks of a term into one number for each frame."""
    return (LaneExtreme if term.extreme else LaneSum)(code, term, cut, chains)
