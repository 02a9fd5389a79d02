"""The kernel of a loop over wide vectors.

A turn sweeps over the lanes once for each sum of lanes that waits for another, and once more if what
is remembered waits for the last sum. Within a sweep a wide wire exists only in registers, a chunk at
a time, and a later sweep works it out again. So only what the loop remembers is stored. The narrow
members run between the sweeps, as in any other loop.

Where it can, the last sweep goes straight on to the first sums of the next turn. An adaptive filter
then updates each weight and uses it at once, in one sweep for each sample.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

from blocks.model import Op
from flow._backend.native.emit.code import DOUBLE, INT, Pointer, Value
from flow._backend.native.emit.numbers import Number
from flow._backend.native.emit.step import Kernel, aligned
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.loop import samples
from flow._backend.native.loop.per_sample import LoopEmitter, MemberCode, loop_kernel
from flow._backend.native.loop.samples import Product, Register, Sample
from flow._backend.native.loop.wide.chunks import Constant, LaneSum, Values, constants_of
from flow._backend.native.loop.wide.cuts import Chunk, Cut, Line, Planes
from flow._backend.native.loop.wide.order import Key, Order
from flow._ir.fused import Sliding, WideLoop, on_one_lane
from flow._ir.net import Node

_CHAINS_ALONG, _CHAINS_ACROSS = 4, 2  # chunks in one round of a sweep, each with partial sums of its own
_STRETCH_ALONG, _STRETCH_ACROSS = 256, 64  # the fewest turns that a line is filled for
_BATCH = 128  # turns that make up for moving the loop's memory in and out of its planes
_BATCH_WITH_WIDE_PORTS = 8  # fewer, so that a tile of those wires stays in the cache


def wide_loop_kernel(loop: WideLoop, real: type, member_code: MemberCode) -> Kernel:
    if loop.grid.frames > 1:  # a few frames are taken at a time, so no member is too wide to write inline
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
        self.cut = Cut.best(loop.grid)
        self.stretch = 0  # turns for which the lines are filled at a time
        self.time = self.length = self.code.constant(
            0
        )  # the present turn within its stretch, and how many it has
        self.planes: dict[Key, Planes] = {}
        self.lines: dict[Node[Op], Line] = {}
        self.constants: dict[Node[Op], list[Constant]] = {}
        self.early: list[tuple[LaneSum, Register]] = []  # the first sums, which the turn before worked out

    def emit(self) -> None:
        if self.loop.grid.frames == 1:
            self.one_rate()
        else:
            self.in_strips(self.loop.grid.frames, self.cut.frames)

    def one_rate(self) -> None:
        """Run the frames in hand for the whole call, with what they remember moved into planes."""
        cut = self.cut = Cut(self.loop.grid.size, self.turn.strip or 1)
        self.stretch = max(_STRETCH_ACROSS if cut.across else _STRETCH_ALONG, cut.size)
        homes = self.homes(self.loop.carried - self.in_registers)
        self.planes = {
            key: Planes(self._reserve, cut.chunks * cut.vector, key[0].shape.complex) for key in homes
        }
        self.lines = {
            member: Line(self._reserve, cut, op, member.writes[0].complex, self.stretch)
            for member, op in self.order.frame_ops.items()
            if isinstance(op, Sliding)
        }
        self.constants = constants_of(self.order, self.turn, cut)
        for key, home in homes.items():
            for chunk, _ in self._chunks(1):
                self.planes[key].store(chunk.index * cut.vector, cut.load(home, key[0].shape.complex, chunk))
        super().one_rate()
        for key, home in homes.items():
            for chunk, _ in self._chunks(1):
                cut.store(home, self._fetch(chunk, key), chunk)

    def _reserve(self, doubles: int) -> Pointer:
        start = self.scratch_used
        self.scratch_used += aligned(8 * doubles)
        return (self.step.scratch + start).of(DOUBLE)

    def turns(self, start: Value | int, stop: Value) -> Iterator[Value]:
        """Go round a stretch at a time, filling the lines before each."""
        code, turn = self.code, self.turn
        with code.loop(start, stop, self.stretch) as first:
            self.length = (stop - first).minimum(self.stretch)
            for member, line in self.lines.items():
                (x,) = member.inputs
                # The loop's own wires are put in their lines as they are worked out.
                with code.loop(-line.oldest, 0 if x in self.order.writer else self.length) as time:
                    at = turn.start[x] + (first + time) * x.shape.elements
                    line.put(time, samples.load(at, turn.shape(x))[0])
            if self.order.overlaps:
                self.time, turn.index[self.loop.rates[0]] = code.constant(0), first
                self.early = [(each, Register([each.total()])) for each in self._sweep(0, {})]
            with code.loop(0, self.length) as self.time:
                yield first + self.time

    def go_round(self) -> None:
        order, turn = self.order, self.turn
        totals = [(each, register.get()[0]) for each, register in self.early]
        for sweep in range(order.sweeps + 1):
            for member in self.loop.members:
                y = member.outputs[0]
                if self.is_wide(y) or order.ready[y] != sweep:
                    continue
                if member in order.summed_in:
                    self.note(y, self._finished_sum(member, totals))
                else:
                    self.member(member)
                list(turn.known.get((y, 0), ()))  # emit it here, and not inside the sweep that first uses it
                for framer, line in self.lines.items():
                    if framer.inputs[0] in member.outputs:
                        line.put(self.time, turn.read(framer.inputs[0])[0])
            if sweep < order.sweeps and (sweep or not order.overlaps):
                totals += [(each, each.total()) for each in self._sweep(sweep, self._narrow_inputs(sweep))]

    def _finished_sum(self, member: Node[Op], totals: list[tuple[LaneSum, Number]]) -> Sample:
        """Add a member's narrow terms to the `totals` of its wide ones."""
        turn, products = self.turn, []
        for read, lag, weight in self.order.terms(member):
            x = member.inputs[read]
            if not self.is_wide(x):
                products.append(
                    Product(turn.constants.sample(weight), turn.read(x, lag), turn.shape(x).lanes)
                )
        for each, total in totals:
            if each.member is member:
                products.append(Product([each.weight()], [total], self.cut.frames))
        return samples.weighted_sum(products, turn.shape(member.outputs[0]))

    def _narrow_inputs(self, sweep: int) -> dict[Key, Number]:
        """Load the narrow samples that the wide members may use in this sweep."""
        return {
            (x, lag): self.turn.read(x, lag)[0]
            for member in self.loop.members
            if self.is_wide(member.outputs[0]) and self.order.ready[member.outputs[0]] <= sweep
            for x, lag in self.order.reads(member)
            if not self.is_wide(x)
        }

    def _chunks(self, chains: int) -> Iterator[tuple[Chunk, int]]:
        """Yield every chunk in order, so many in each round of a loop, with the number of its chain."""
        cut = self.cut
        alike = cut.chunks if cut.used(cut.chunks - 1) == cut.used(0) else cut.chunks - 1
        looped = alike - alike % chains
        if looped:
            with self.code.loop(0, looped, chains) as first:
                for chain in range(chains):
                    yield Chunk(first + chain, cut.used(0)), chain
        for index in range(looped, cut.chunks):
            yield Chunk(self.code.constant(index), cut.used(index)), index % chains

    def _sums(self, sweep: int, chains: int) -> list[LaneSum]:
        return [
            LaneSum(self.code, member, term, weight, self.cut, chains)
            for member, number in self.order.summed_in.items()
            if number == sweep
            for term, weight in zip(self.order.terms(member), self.constants[member], strict=True)
            if self.is_wide(member.inputs[term.read])
        ]

    def _sweep(self, sweep: int, narrow: dict[Key, Number]) -> list[LaneSum]:
        """Emit one sweep, and return the sums that it has made for this turn."""
        cut, order = self.cut, self.order
        chains = min(_CHAINS_ACROSS if cut.across else _CHAINS_ALONG, cut.chunks)
        is_last = sweep == order.sweeps - 1
        looks_ahead = is_last and order.overlaps
        sums, next_sums = self._sums(sweep, chains), self._sums(0, chains) if looks_ahead else []
        pairs = {
            (member.outputs[0], 0): line.with_next(self.time)
            for member, line in self.lines.items()
            if looks_ahead
        }
        for chunk, chain in self._chunks(chains):
            values = functools.partial(Values, order, self.constants, chunk, cut.vector)
            frames = {key: pair(chunk) for key, pair in pairs.items()}
            now = values(narrow | {key: frame for key, (frame, _) in frames.items()}, self._fetch)
            for each in sums:
                each.add(now, chain)
            remembered = self._store(now) if is_last else {}
            following = values(
                remembered | {key: frame for key, (_, frame) in frames.items()}, self._fetch_next
            )
            for each in next_sums:
                each.add(following, chain)
        for each, (_, register) in zip(next_sums, self.early, strict=False):
            register.set([each.total()])
        return sums

    def _fetch(self, chunk: Chunk, key: Key) -> Number:
        """Load a chunk of a sample from its plane, its line or its wire."""
        wire, lag = key
        if key in self.planes:
            return self.planes[key].load(chunk.index * self.cut.vector, self.cut.vector)
        if not lag and wire in self.order.writer:
            return self.lines[self.order.writer[wire]].chunk(self.time, chunk)
        return self.cut.load(self.turn.place(wire, lag), wire.shape.complex, chunk)

    def _fetch_next(self, chunk: Chunk, key: Key) -> Number:
        """Load a chunk of an input for the next turn. If the stretch has none, this turn's stands in."""
        wire, lag = key
        ahead = (self.time + 1 < self.length).choose(self.code.constant(wire.shape.elements, INT), 0)
        return self.cut.load(self.turn.place(wire, lag) + ahead, wire.shape.complex, chunk)

    def _store(self, now: Values) -> dict[Key, Number]:
        """Store a chunk of each kept wire, and return what the planes then hold."""
        # All are worked out first, since each may need another's past.
        seen = {y: now[y, 0] for y in self.order.kept if y not in self.loop.carried}
        remembered = {(wire, lag): now[wire, lag - 1] for wire, lag in self.planes}
        for y, number in seen.items():
            self.cut.store(self.turn.place(y), number, now.chunk)
        for key, number in remembered.items():
            self.planes[key].store(now.chunk.index * self.cut.vector, number)
        return remembered
