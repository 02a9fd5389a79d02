"""The kernel of an `Interpolation`: for each output, work out the weights and take one dot product."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from blocks.model import Interpolation
from flow._backend.native.emit.code import DOUBLE, INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.net import Node

_FIELDS = ("up", "down", "pieces", "lags", "elements", "length", "leaps", "table")
_BATCH = 64  # outputs whose places are found before any is computed
_GROUP = 4  # outputs computed side by side, so that none waits for its own sums


def interpolation_kernel(node: Node[Interpolation], real: type) -> Kernel:
    op, elements, vector = node.item, node.reads[0].elements, vector_lanes(real)
    pieces, powers, lags = op.pieces.shape
    # Samples of one or two numbers are loaded as they lie on the wire, so their weights are repeated.
    packed = elements if elements <= 2 else 0
    table = op.pieces[:, ::-1, ::-1].repeat(packed or 1, axis=2)
    length = table.shape[2]
    table = np.pad(table, [(0, 0), (0, 0), (0, -length % vector)]).reshape(pieces, powers, -1, vector)
    data = pack(
        _FIELDS,
        up=op.up,
        down=op.down,
        pieces=pieces,
        lags=lags,
        elements=elements,
        length=length,
        leaps=np.array([_digits(m * op.down, op.up, pieces) for m in range(_BATCH)], float).T.copy(),
        table=table.transpose(0, 2, 1, 3).astype(real),
    )
    about = f"interpolation ×{op.up / op.down:.9g}, {lags * powers} products per output"
    return Kernel(compile_emitted(_emit, real, powers, packed), data, 8 * (lags + vector), about=about)


def _digits(time: Any, up: Any, pieces: Any) -> list[Any]:
    """Split a time, counted in 1/up of an input sample, into samples, pieces and 1/up of a piece."""
    return [time // up, time % up * pieces // up, time % up * pieces % up]


class _Output(NamedTuple):
    """An output has an oldest sample `x`, a `piece` of the filter, and a place `mu` in that piece."""

    x: Pointer
    piece: Pointer
    mu: Value

    def weights(self, k: Value, powers: int) -> Value:
        """One vector of its weights, from number k on, by Horner's rule."""
        at, vector = self.piece + k * powers, self.mu.lanes
        value = at.load(vector)
        for power in range(1, powers):
            value = value.fma(self.mu, (at + power * vector).load(vector))
        return value


def _emit(real: type, powers: int, packed: int) -> str:
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        up, down, pieces, lags, elements, length = (step[field] for field in _FIELDS[:-2])
        x, y, table = step.samples(0, kind), step.samples(1, kind), step.array("table", kind)
        pitch = (length + vector - 1) // vector * vector * powers
        samples, rows, mus = (code.stack(of, _BATCH) for of in ("i32", "i32", kind))
        with code.loop(0, step.count(1), _BATCH) as done:
            count = (step.count(1) - done).minimum(_BATCH)
            # Time counts from the last input before this call. The products may overflow, but their
            # difference is small and so comes out right.
            start = _digits((step.first(1) + done) * down - (step.first(0) - 1) * up, up, pieces)
            with code.loop(0, count, vector) as m:
                sample, piece, rest = (
                    (step.array("leaps", DOUBLE) + (m + k * _BATCH)).load(vector)
                    + digit.cast("sitofp", DOUBLE)
                    for k, digit in enumerate(start)
                )
                rest, piece = _carried(rest, piece, up)
                piece, sample = _carried(piece, sample, pieces)
                (samples + m).store(sample.cast("fptosi", "i32"))
                (rows + m).store(piece.cast("fptosi", "i32") * pitch.to("i32"))
                (mus + m).store((rest * (code.constant(1, DOUBLE) / up.cast("sitofp", DOUBLE))).to(kind))
            with code.loop(0, count, _GROUP if packed else 1) as m:
                group = [(m + j).minimum(count - 1) for j in range(_GROUP if packed else 1)]
                outputs = [
                    _Output(
                        x + (samples[j].to(INT) - lags) * elements,
                        table + rows[j].to(INT),
                        mus[j].spread(vector),
                    )
                    for j in group
                ]
                out = y + (done + m) * elements
                if packed:
                    _store(out, _totals(_along_time(outputs, length, powers), packed), (count - m) * packed)
                else:
                    _across_lanes(outputs[0], out, step, powers)
    return str(code)


def _store(y: Pointer, values: Value, count: Value) -> None:
    """Store the first `count` lanes. A masked store is slow, so only a ragged end gets one."""
    with y.code.when(count >= values.lanes):
        y.store(values)
    with y.code.when(count < values.lanes):
        y.store(values, count)


def _carried(digit: Value, higher: Value, base: Value) -> tuple[Value, Value]:
    """Two digits of a sum, after the carry from one to the other."""
    limit = base.cast("sitofp", DOUBLE)
    return (digit >= limit).choose(digit - limit, digit), (digit >= limit).choose(higher + 1, higher)


def _along_time(outputs: list[_Output], length: Value, powers: int) -> list[Value]:
    """For each output, a vector whose lanes add up to it."""
    vector = outputs[0].mu.lanes
    last = (length - 1) // vector * vector  # where the vector that may be part-filled starts
    sums = [Variable(o.weights(last, powers) * (o.x + last).load(vector, length - last)) for o in outputs]
    with length.code.loop(0, last, vector) as k:
        for output, total in zip(outputs, sums, strict=True):
            total.value = output.weights(k, powers).fma((output.x + k).load(vector), total.value)
    return [total.value for total in sums]


def _totals(vectors: list[Value], packed: int) -> Value:
    """Add up the lanes of each vector into `packed` totals, and lay those end to end."""
    width = vectors[0].lanes
    while len(vectors) > 1 or width > packed:
        paired = len(vectors) > 1
        lanes = np.arange(vectors[0].lanes * (2 if paired else 1))
        halves = [lanes[lanes // packed % 2 == k] for k in (0, 1)] if width > packed else [lanes]
        pairs = zip(vectors[::2], vectors[1::2] if paired else vectors, strict=True)
        parts = [[a.shuffle(half.tolist(), b) for half in halves] for a, b in pairs]
        vectors, width = [sum(others, first) for first, *others in parts], max(width // 2, packed)
    return vectors[0]


def _across_lanes(output: _Output, y: Pointer, step: StepView, powers: int) -> None:
    """Compute one output of a wide wire: its weights first, and then a vector of lanes at a time."""
    code, vector, taps = y.code, output.mu.lanes, step.scratch.of(y.kind)
    lags, elements = step["lags"], step["elements"]
    with code.loop(0, lags, vector) as k:
        (taps + k).store(output.weights(k, powers))
    with code.loop(0, elements, vector) as lane:
        total = Variable(code.constant(0, y.kind, vector))
        with code.loop(0, lags) as k:
            samples = (output.x + (k * elements + lane)).load(vector, elements - lane)
            total.value = samples.fma(taps[k], total.value)
        _store(y + lane, total.value, elements - lane)
