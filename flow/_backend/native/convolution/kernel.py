"""The kernel of long linear maps, by FFT. How long a call is decides how it is done.

A long call is cut into frames for overlap-save, each of the smallest size that will hold it.

A short call takes the taps at either end directly, and the rest from partitions that are longer the
further they are from the ends (Gardner, "Efficient convolution without input-output delay", 1995).
Each length of partition works out a block of output from input that came before that block. The
products with older input are spread over the calls of the block before. What is kept between
calls can be made again from the wires' past, and is whenever it is missing or out of date.

Whatever comes out with a NaN or a vast number in it is done again directly.

A tunable filter is given new `weights` and a new `edition` number between calls. Each stage then
transforms its taps again when it is next used, so sizes that a stream never needs cost nothing.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from flow._backend.native.convolution import spectra
from flow._backend.native.convolution.partitions import Line, Source
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import DATA, SCRATCH
from flow._backend.native.emit.step_view import Packed, StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.fft.butterflies import run_passes

FIELDS = (
    *("edition", "weights"),
    *("reads", "up", "rows", "sources", "fewest", "fewest_left", "size_count", "stage_count", "places"),
    *("stages", "lent", "staging", "work", "gather", "scatter", "direct", "direct_data", "ends", "ends_data"),
)
STAGE = (
    *("size", "block", "pitch", "forward", "backward", "pieces", "cuts", "line_count", "lines"),
    *("edition", "tap_count", "taps", "spectrum_count"),
    *("product_count", "products", "rows", "spectra", "state", "ring", "output"),
)
"""The data of one size of frame, or of one length of partition. The last three are places in memory."""

# A length of partition's state: the block after the one it has worked out, or 0 if there is none;
# how many numbers of that block's spectra have their older products summed; and the edition of the taps.
_NEXT, _SUMMED, _EDITION, STATE_WORDS = range(4)


def emit_convolution(real: type) -> str:
    emitter = _Emitter(real)
    emitter.entry()
    emitter.directly()
    emitter.by_frame()
    emitter.by_partitions()
    emitter.next_block()
    emitter.list_products()
    emitter.transform()
    emitter.transform_taps()
    spectra.define(emitter.code, real)
    return str(emitter.code)


class _Emitter:
    def __init__(self, real: type) -> None:
        self.code, self.kind, self.vector = Code(), kind_of(real), vector_lanes(real)

    @contextlib.contextmanager
    def function(self, name: str, *kinds: str) -> Iterator[tuple[StepView, Packed, list[Value]]]:
        """Define a function of the step, a stage and further arguments."""
        with self.code.function(name, POINTER, POINTER, *kinds) as (address, stage, *rest):
            yield StepView(address, FIELDS), Packed(stage.array("i8"), STAGE), rest

    def stage(self, step: StepView, number: Value) -> Packed:
        return Packed(step.array("stages", "i8") + step.array("places")[number], STAGE)

    def output(self, step: StepView, sample: Value) -> Pointer:
        port = step["reads"]
        return step.samples(port, self.kind) + (sample - step.first(port)) * (step["rows"] // step["up"])

    def entry(self) -> None:
        """Hand a short call to `by_partitions`, and cut a long one into frames."""
        code = self.code
        with code.function("kernel", POINTER) as (address,):
            step = StepView(address, FIELDS)
            up, first, count = step["up"], step.first(step["reads"]), step.count(step["reads"])
            done, period, stop = Variable(first), Variable((first + up - 1) // up), (first + count) // up
            with code.when(count.equals(0)):
                code.leave()
            partitioned = step["stage_count"] > step["size_count"]
            with code.when(partitioned & (stop - period.value < step["fewest"])):
                code.leave(code.call("by_partitions", address, first, first + count))
            with code.repeat(lambda: stop - period.value >= step["fewest_left"]):
                start, size = period.value, Variable(code.constant(0))
                with code.loop(0, step["size_count"] - 1) as k:
                    size.value += (self.stage(step, k)["block"] < stop - start).cast("zext", INT)
                stage = self.stage(step, size.value)
                period.value = stop.minimum(start + stage["block"])
                with code.when(code.call("by_frame", address, stage.data, start, period.value - start) > 0):
                    code.call("directly", address, done.value, start * up, 0)
                    done.value = period.value * up
            code.call("directly", address, done.value, first + count, 0)

    def directly(self) -> None:
        """Run the direct kernel of the whole map, or with `ends`, of the terms that are in no partition."""
        code = self.code
        with code.function("directly", POINTER, INT, INT, INT) as (address, start, stop, ends):
            with code.when(start >= stop):
                code.leave()
            step, part = StepView(address, FIELDS), ends.differs(0)
            words = step.part(step["reads"], self.output(step, start), start, stop)
            words[DATA] = part.choose(step.array("ends_data").address, step.array("direct_data").address)
            words[SCRATCH] = (step.scratch + step["lent"]).address
            code.call(part.choose(step["ends"], step["direct"]).to(POINTER), words)

    def transform(self) -> None:
        """Run one piece's forward passes over a frame, or its backward ones."""
        with self.function("transform", POINTER, INT, INT, INT) as (step, stage, (frame, low, high, back)):
            table = back.differs(0).choose(stage.array("backward").address, stage.array("forward").address)
            start, stop = (stage.array("cuts")[piece * 2 + back] for piece in (low, high))
            run_passes(step, table.array(INT), 1, [(frame.array(self.kind), 0)], (start, stop))

    def transform_taps(self) -> None:
        """Make a stage's spectra. Each row of its `taps` has a place in those, and the number of a weight."""
        code, kind = self.code, self.kind
        with self.function("transform_taps") as (step, stage, _):
            spectra, pitch, count = stage.array("spectra", kind), stage["pitch"], stage["spectrum_count"]
            with code.loop(0, count * pitch, self.vector) as k:
                (spectra + k).store(code.constant(0, kind, self.vector))
            taps, weights = stage.array("taps", "i32"), step.array("weights", kind)
            scale = code.constant(2, kind) / stage["size"].to(kind)  # the transforms do not divide
            with code.loop(0, stage["tap_count"]) as k:
                spectra[taps[k * 2].to(INT)] = weights[taps[k * 2 + 1].to(INT)] * scale
            with code.loop(0, count) as k:
                code.call("transform", step.address, stage.data, spectra + k * pitch, 0, stage["pieces"], 0)
            stage["edition"] = step["edition"]

    def renew(self, step: StepView, stage: Packed) -> None:
        """See that a stage has the spectra of the present taps."""
        with self.code.when(stage["edition"].differs(step["edition"]), rarely=True):
            self.code.call("transform_taps", step.address, stage.data)

    def source(self, step: StepView, number: Value) -> dict[str, Value]:
        return dict(zip(Source._fields, step.row("sources", number, len(Source._fields)), strict=True))

    def components(
        self, step: StepView, stage: Packed, source: dict[str, Value], period: Value, low: Value, high: Value
    ) -> Pointer:
        """Split a source into its polyphase components, a pitch apart, and return where the first is.

        They are counted from `period`, and filled in from `low` to `high`.
        """
        read, stride = source["read"], source["stride"]
        x = step.samples(read, self.kind)
        x += period * stride + source["column"] - step.first(read) * source["elements"]
        staging = (step.scratch + step["staging"]).of(self.kind)
        with self.code.when(stride > 1):
            arguments = x + low * stride, stride, source["columns"], high - low, staging + low, stage["pitch"]
            self.code.call(step["gather"].to(POINTER), *arguments)
        return (stride > 1).choose(staging.address, x.address).array(self.kind)

    def list_products(self) -> None:
        """Put the addresses of the factors of each product for some block at the start of scratch."""
        code = self.code
        with self.function("list_products", POINTER, INT) as (step, stage, (ring, block)):
            pairs, newest = step.scratch.of(POINTER), step.scratch.of(INT) + stage["product_count"] * 2
            pitch, taps = stage["pitch"], stage.array("spectra", self.kind)
            with code.loop(0, stage["line_count"]) as k:
                newest[k] = block % stage.row("lines", k, len(Line._fields))[2]
            with code.loop(0, stage["product_count"]) as k:
                line, age, component, spectrum = stage.row("products", k, 4)
                source, _, frames, start = stage.row("lines", line, len(Line._fields))
                frame = newest[line] - age + (newest[line] < age).choose(frames, 0)
                place = start + frame * self.source(step, source)["columns"] + component
                pairs[k * 2] = (ring.array(self.kind) + place * pitch).address
                pairs[k * 2 + 1] = (taps + spectrum * pitch).address

    def rows(
        self, step: StepView, stage: Packed, ring: Pointer
    ) -> Iterator[tuple[Value, Pointer, list[Value]]]:
        """Loop over the rows, giving the spectrum of each and the bounds of its products."""
        with self.code.loop(0, step["rows"]) as row:
            *bounds, target = stage.row("rows", row, 4)
            yield row, ring + target * stage["pitch"], bounds

    def multiply(self, step: StepView, y: Pointer, products: list[Value], *span: Value | int) -> None:
        first, stop = products
        self.code.call("multiply", y, step.scratch.of(POINTER) + first * 2, stop - first, *span)

    def unfold(
        self, step: StepView, stage: Packed, y: Pointer, row: Value, frame: Pointer, count: Value
    ) -> Value:
        """Write a row's first `count` periods, for `interleave`; return whether they are unsound."""
        plane = (step.scratch + step["staging"]).of(self.kind) + row * stage["pitch"]
        into, lead = (step["rows"] > 1).choose(plane.address, y.address), stage["size"] - stage["block"]
        return self.code.call("unfold", into, frame, stage["size"], lead, lead + count)

    def interleave(self, step: StepView, stage: Packed, y: Pointer, count: Value) -> None:
        """Join the rows that `unfold` wrote into the samples of the output."""
        rows, planes = step["rows"], step.scratch + step["staging"]
        with self.code.when(rows > 1):
            self.code.call(step["scatter"].to(POINTER), y, rows, rows, count, planes, stage["pitch"])

    def by_frame(self) -> None:
        """Compute `count` periods and return 1, or return 0 if they are unsound."""
        code = self.code
        with self.function("by_frame", INT, INT) as (step, stage, (period, count)):
            size, pitch, pieces = stage["size"], stage["pitch"], stage["pieces"]
            work, lead = (step.scratch + step["work"]).of(self.kind), size - stage["block"]
            y, length = self.output(step, period * step["up"]), size // pieces
            self.renew(step, stage)
            code.call("list_products", step.address, stage.data, work, 0)
            with code.loop(0, pieces) as piece:
                with code.loop(0, stage["line_count"]) as line:
                    number, _, _, start = stage.row("lines", line, len(Line._fields))
                    source, x = self.source(step, number), Variable(work.address)
                    low, high = lead + 1 - source["taps"], lead + count
                    with code.when(piece.equals(0)):
                        x.value = self.components(step, stage, source, period - lead, low, high).address
                    with code.loop(0, source["columns"]) as k:
                        frame = work + (start + k) * pitch
                        with code.when(piece.equals(0)):
                            oldest = (k < source["short"]).choose(low + 1, low)
                            code.call("fold", frame, x.value.array(self.kind) + k * pitch, size, oldest, high)
                        code.call("transform", step.address, stage.data, frame, piece, piece + 1, 0)
                for row, frame, (first, _, stop) in self.rows(step, stage, work):
                    self.multiply(step, frame, [first, stop], piece * length, (piece + 1) * length, 0)
                    code.call("transform", step.address, stage.data, frame, piece, piece + 1, 1)
                    with (
                        code.when((piece + 1).equals(pieces)),
                        code.when(self.unfold(step, stage, y, row, frame, count).differs(0)),
                    ):
                        code.leave(0)
            self.interleave(step, stage, y, count)
            code.leave(1)

    def by_partitions(self) -> None:
        """Compute a short call: the taps at either end directly, plus each length of partition's share."""
        code, kind, vector = self.code, self.kind, self.vector
        with code.function("by_partitions", POINTER, INT, INT) as (address, first, stop):
            step = StepView(address, FIELDS)
            code.call("directly", address, first, stop, 1)
            elements, squares = step["rows"] // step["up"], Variable(code.constant(0, kind, vector))
            with code.loop(step["size_count"], step["stage_count"]) as number:
                stage = self.stage(step, number)
                state, length = (step.memory + stage["state"]).of(INT), stage["block"] * step["up"]
                self.renew(step, stage)
                with code.when(state[_EDITION].differs(step["edition"]), rarely=True):
                    state[_NEXT], state[_EDITION] = 0, step["edition"]
                with code.loop(first // length, (stop + length - 1) // length) as block:
                    with code.when(state[_NEXT].differs(block + 1)):
                        code.call("next_block", address, stage.data, block)
                    low, high = first.maximum(block * length), stop.minimum((block + 1) * length)
                    x = (step.memory + stage["output"]).of(kind) + (low - block * length) * elements
                    self.add(self.output(step, low), x, (high - low) * elements, squares)
                group = 2 * vector * spectra.GROUP
                due = (stop - (state[_NEXT] - 1) * length) * stage["size"] // length & -group
                with code.when(due > state[_SUMMED]):
                    ring = (step.memory + stage["ring"]).of(kind)
                    code.call("list_products", address, stage.data, ring, state[_NEXT])
                    for _, frame, bounds in self.rows(step, stage, ring):
                        self.multiply(step, frame, bounds[:2], state[_SUMMED], due, 0)
                    state[_SUMMED] = due
            with code.when(spectra.unsound(squares.value)):
                code.call("directly", address, first, stop, 0)

    def add(self, y: Pointer, x: Pointer, count: Value, squares: Variable) -> None:
        """Add x into y, and the squares of the results into `squares`."""
        for start, size in self.code.sweep(count, (2 * self.vector, 1)):
            values = []
            for k in (start, start + self.vector) if size > 1 else (start,):
                lanes = self.vector if size > 1 else 0
                values.append((y + k).load(lanes) + (x + k).load(lanes))
                (y + k).store(values[-1])
            squares.value += sum((value * value for value in values[1:]), values[0] * values[0])

    def next_block(self) -> None:
        """Work out one length of partition's share of a block."""
        code, kind = self.code, self.kind
        with self.function("next_block", INT) as (step, stage, (block,)):
            state, ring = (step.memory + stage["state"]).of(INT), (step.memory + stage["ring"]).of(kind)
            size, pitch, pieces, zero = stage["size"], stage["pitch"], stage["pieces"], code.constant(0)
            missing = (state[_NEXT] > 0).choose(block + 1 - state[_NEXT], 1 << 62)
            with code.loop(0, stage["line_count"]) as line:
                number, partition, frames, start = stage.row("lines", line, len(Line._fields))
                source = self.source(step, number)
                with code.loop(0, frames.minimum(missing)) as age:
                    period = (block - age - partition - 1) * stage["block"]
                    x = self.components(step, stage, source, period, zero, size)
                    place = start + (block + frames - age) % frames * source["columns"]
                    with code.loop(0, source["columns"]) as k:
                        frame = ring + (place + k) * pitch
                        code.call("fold", frame, x + k * pitch, size, 0, size)
                        code.call("transform", step.address, stage.data, frame, 0, pieces, 0)
            code.call("list_products", step.address, stage.data, ring, block)
            y, summed = (step.memory + stage["output"]).of(kind), missing.equals(1).choose(state[_SUMMED], 0)
            for row, frame, bounds in self.rows(step, stage, ring):
                self.multiply(step, frame, bounds[:2], summed, size, 0)
                self.multiply(step, frame, bounds[1:], 0, size, 1)
                code.call("transform", step.address, stage.data, frame, 0, pieces, 1)
                self.unfold(step, stage, y, row, frame, stage["block"])
            self.interleave(step, stage, y, stage["block"])
            state[_NEXT], state[_SUMMED] = block + 1, 0
