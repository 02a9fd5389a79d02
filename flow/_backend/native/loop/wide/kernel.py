"""The kernel of a loop over wide vectors.

A turn sweeps over the lanes once for each sum of lanes that waits for another, and once more if what
is remembered waits for the last sum. Within a sweep a wide wire exists only in registers, a chunk at
a time, and a later sweep works it out again. So only what the loop remembers is stored. The narrow
members run between the sweeps, as in any other loop.

Where it can, the last sweep goes straight on to the first sums of the next turn. An adaptive filter
then updates each weight and uses it at once, in one sweep for each sample.

Several frames are taken a strip at a time. If none depends on another, each strip runs for the whole
call. Otherwise every sweep goes through all the strips.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterator

from blocks.model import Formula, Op, Shape
from flow._backend.native.emit.code import DOUBLE, INT, Pointer, Value
from flow._backend.native.emit.numbers import Number
from flow._backend.native.emit.step import Kernel, aligned
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.loop import samples
from flow._backend.native.loop.per_sample import LoopEmitter, MemberCode, loop_kernel
from flow._backend.native.loop.samples import Product, Sample
from flow._backend.native.loop.wide.chunks import Values, reduction, shared_constant
from flow._backend.native.loop.wide.cuts import Cut
from flow._backend.native.loop.wide.order import Key, Order, WideTerm
from flow._backend.native.loop.wide.storage import InHand, Total, stretch_of
from flow._ir.fused import WideLoop, on_one_lane
from flow._ir.net import Node

_CHAINS_ALONG, _CHAINS_ACROSS = 4, 2  # chunks in one round of a sweep, each with partial sums of its own
_BATCH = 128  # turns that make up for moving the loop's memory in and out of its planes
_BATCH_WITH_WIDE_PORTS = 8  # fewer, so that a tile of those wires stays in the cache


def wide_loop_kernel(loop: WideLoop, real: type, member_code: MemberCode) -> Kernel:
    if loop.frames_apart:  # a few frames are taken at a time, so no member is too wide to write inline
        form_of = member_code.inline_form
        member_code = member_code._replace(inline_form=lambda node: form_of(on_one_lane(node)))
    kernel = loop_kernel(loop, real, member_code, _WideEmitter)
    wide_ports = set(filter(loop.grid.is_wide, (*loop.inputs, *loop.outputs))) - loop.carried
    order, cut = Order(loop), Cut.best(loop.grid)
    sweeps = order.sweeps - 1 if order.overlaps else order.sweeps
    way = f"{cut.frames} frames at a time" if cut.across else f"{cut.vector} lanes at a time"
    return kernel._replace(
        about=f"{kernel.about}, in {sweeps} {'sweep' if sweeps == 1 else 'sweeps'} of {way}",
        batch=_BATCH_WITH_WIDE_PORTS if wide_ports else _BATCH,
    )


class _WideEmitter(LoopEmitter):
    loop: WideLoop

    def __init__(self, loop: WideLoop, step: StepView, real: type, member_code: MemberCode) -> None:
        super().__init__(loop, step, real, member_code)
        self.order, self.is_wide = Order(loop), loop.grid.is_wide
        self.in_registers = {wire for wire in loop.carried if not self.is_wide(wire)}
        self.strips_take_turns = loop.grid.frames > 1 and not loop.frames_apart
        self.time = self.code.constant(0)  # of the present turn, within its stretch
        self.length = self.code.constant(0)  # of that stretch
        self.totals: dict[WideTerm, Total] = {}
        self.in_hand: list[InHand] = []  # the one strip that is run for the whole call, if there is such
        self._places: dict[Hashable, int] = {}

    def emit(self) -> None:
        if self.loop.frames_apart:
            for _ in self.strips(self.loop.grid.frames, Cut.best(self.loop.grid).frames):
                self.one_rate()
        else:
            self.one_rate()

    def _reserve(self, name: Hashable, doubles: int) -> Pointer:
        if name not in self._places:
            self._places[name] = self.scratch_used
            self.scratch_used += aligned(8 * doubles)
        return (self.step.scratch + self._places[name]).of(DOUBLE)

    def _each_strip(self) -> Iterator[InHand]:
        """Take in hand all the frames that the narrow members are working on, a strip at a time."""
        if not self.strips_take_turns:
            yield from self.in_hand
            return
        turn, known = self.turn, self.turn.known
        for _ in self.strips(self.loop.grid.frames, Cut.best(self.loop.grid).frames):
            turn.known = {}
            yield InHand(self.order, turn, self._reserve)
        turn.known = known

    def one_rate(self) -> None:
        """Run for the whole call, with the wide samples that are remembered moved into planes."""
        for term in self.order.wide_terms:
            shape = Shape(self.loop.grid.frames, term.is_complex)
            room = self._reserve(term, shape.elements) if self.strips_take_turns else None
            self.totals[term] = Total(self.turn, shape, room)
        self.in_hand = [] if self.strips_take_turns else [InHand(self.order, self.turn, self._reserve)]
        remembered = self.loop.carried - self.in_registers
        for hand in self._each_strip():
            for key, home in self.homes(remembered).items():
                for chunk, _ in hand.cut.all_chunks(self.code, 1):
                    hand.remember(key, chunk, hand.cut.load(home, key[0].shape.complex, chunk))
        super().one_rate()
        for hand in self._each_strip():
            for key, home in self.homes(remembered).items():
                for chunk, _ in hand.cut.all_chunks(self.code, 1):
                    hand.cut.store(home, hand.fetch(self.time, chunk, key), chunk)

    def turns(self, start: Value | int, stop: Value) -> Iterator[Value]:
        """Go round a stretch at a time, filling the lines before each."""
        code, turn, stretch = self.code, self.turn, stretch_of(self.order)
        with code.loop(start, stop, stretch) as first:
            self.time, self.length = code.constant(0), (stop - first).minimum(stretch)
            turn.index[self.loop.rates[0]] = first
            for hand in self._each_strip():
                for member, line in hand.lines.items():
                    (x,) = member.inputs
                    # The loop's own wires are put in their lines as they are worked out.
                    with code.loop(-line.oldest, 0 if x in self.order.writer else self.length) as time:
                        line.put(
                            time, samples.load(turn.place(x) + time * x.shape.elements, turn.shape(x))[0]
                        )
                if self.order.overlaps:
                    self._sweep(hand, 0, self._early_inputs(0))
            with code.loop(0, self.length) as self.time:
                yield first + self.time

    def go_round(self) -> None:
        order = self.order
        totals: dict[WideTerm, Sample] = {}
        for sweep in range(order.sweeps):
            self._narrow_members(sweep, totals)
            if sweep or not order.overlaps:
                for hand in self._each_strip():
                    self._sweep(hand, sweep, self._narrow_inputs(sweep))
            totals |= {term: self.totals[term].get() for term in order.wide_terms if term.sweep == sweep}
        self._narrow_members(order.sweeps, totals)

    def _narrow_members(self, sweeps_over: int, totals: dict[WideTerm, Sample]) -> None:
        """Emit the narrow members that have been waiting for so many sweeps."""
        order, turn = self.order, self.turn
        for member in self.loop.members:
            y = member.outputs[0]
            if self.is_wide(y) or order.ready[y] != sweeps_over:
                continue
            if self.loop.grid.touches(member):
                self.note(y, self._finished_sum(member, totals))
            elif isinstance(member.item, Formula):
                self.member(dataclasses.replace(member, item=order.with_reciprocals(member, member.item)))
            else:
                self.member(member)
            list(turn.known.get((y, 0), ()))  # emit it here, and not inside the sweep that first uses it
            for framer in order.framers:
                if framer.inputs[0] in member.outputs:
                    for hand in self._each_strip():
                        hand.lines[framer].put(self.time, turn.read(framer.inputs[0])[0])

    def _finished_sum(self, member: Node[Op], totals: dict[WideTerm, Sample]) -> Sample:
        """Add a member's narrow terms to the `totals` of its wide ones."""
        for term, total in totals.items():
            if term.member is member and term.extreme:
                return total
        turn, op, y = self.turn, self.order.sum_of(member), self.turn.shape(member.outputs[0])
        products = [
            Product(turn.constants.sample(weight), turn.read(x, lag), turn.shape(x).lanes)
            for x, lag, weight in ((member.inputs[read], lag, weight) for read, lag, weight in op.parts)
            if not self.is_wide(x)
        ]
        for term, total in totals.items():
            if term.member is member:
                weight = op.parts[term.number].weight if term.is_shared else 1.0
                is_fixed = not (op.tunable and term.is_shared)
                products.append(Product([shared_constant(turn, weight, is_fixed)], total, y.lanes))
        return samples.weighted_sum(products, y)

    def _narrow_inputs(self, sweep: int) -> dict[Key, Number]:
        """Load the narrow samples that the wide members may use in this sweep."""
        return {
            (x, lag): self.turn.read(x, lag)[0]
            for member in self.loop.members
            if self.is_wide(member.outputs[0]) and self.order.ready[member.outputs[0]] <= sweep
            for x, lag in self.order.reads(member)
            if not self.is_wide(x)
        }

    def _early_inputs(self, ahead: Value | int) -> dict[Key, Number]:
        """Load the narrow samples of the first sweep, so many turns `ahead`. All come from outside."""
        turn = self.turn
        return {
            (x, lag): samples.load(turn.place(x, lag) + ahead * x.shape.elements, turn.shape(x))[0]
            for x, lag in self.order.narrow_first
        }

    def _sweep(self, hand: InHand, sweep: int, narrow: dict[Key, Number]) -> None:
        """Emit one sweep over the frames in hand, which sets the totals of its terms."""
        cut, order = hand.cut, self.order
        chains = min(_CHAINS_ACROSS if cut.across else _CHAINS_ALONG, cut.chunks)
        is_last = sweep == order.sweeps - 1
        looks_ahead = is_last and order.overlaps
        sums = {
            term: reduction(self.code, term, cut, chains) for term in order.wide_terms if term.sweep == sweep
        }
        first_terms = [term for term in order.wide_terms if looks_ahead and term.sweep == 0]
        next_sums = {term: reduction(self.code, term, cut, chains) for term in first_terms}
        pairs = {
            (m.outputs[0], 0): line.with_next(self.time) for m, line in hand.lines.items() if looks_ahead
        }
        fetch = functools.partial(hand.fetch, self.time)
        has_next = self.time + 1 < self.length
        fetch_next = functools.partial(hand.fetch_next, has_next)
        narrow_next = self._early_inputs(has_next.cast("zext", INT)) if looks_ahead else {}
        for chunk, chain in cut.all_chunks(self.code, chains):
            values = functools.partial(Values, order, hand.constants, chunk, cut.vector)
            frames = {key: pair(chunk) for key, pair in pairs.items()}
            now = values(narrow | {key: frame for key, (frame, _) in frames.items()}, fetch)
            for lane_sum in sums.values():
                lane_sum.add(now, chain)
            remembered = self._store(hand, now) if is_last else {}
            next_frames = {key: frame for key, (_, frame) in frames.items()}
            following = values(narrow_next | remembered | next_frames, fetch_next)
            for lane_sum in next_sums.values():
                lane_sum.add(following, chain)
        for term, lane_sum in (sums | next_sums).items():
            self.totals[term].set(lane_sum.total())

    def _store(self, hand: InHand, now: Values) -> dict[Key, Number]:
        """Store a chunk of each kept wire, and return what the planes then hold."""
        # All are worked out first, since each may need another's past.
        seen = {y: now[y, 0] for y in self.order.kept if y not in self.loop.carried}
        remembered = {(wire, lag): now[wire, lag - 1] for wire, lag in hand.planes}
        for y, number in seen.items():
            hand.cut.store(self.turn.place(y), number, now.chunk)
        for key, number in remembered.items():
            hand.remember(key, now.chunk, number)
        return remembered
