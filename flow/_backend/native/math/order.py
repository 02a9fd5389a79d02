"""The kernels of order statistics: a running extreme along each run of lanes, or a sorting network."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from blocks.model import OrderStatistic
from flow._backend.native.emit.code import POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.shuffles import columns_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.math.floats import is_nan, like
from flow._backend.native.runtime.jit import compile_text
from flow._backend.native.runtime.machine_code import MachineCode
from flow._integers import round_up
from flow._ir.net import Node

_FIELDS = ("size", "runs", "wanted", "ranks", "rounds", "network")
_BEATS: dict[str, Callable[[Value, Value], Value]] = {"minimum": operator.lt, "maximum": operator.gt}


def order_kernel(node: Node[OrderStatistic], real: type) -> Kernel:
    op, vector = node.item, vector_lanes(real)
    runs = node.reads[0].lanes // op.size
    if op.extreme:
        longest_that_fits = 1 << (op.size.bit_length() - 1)
        compiled = _extreme(op.extreme, kind_of(real), min(vector, longest_that_fits))
        data = pack(_FIELDS, size=op.size, runs=runs)
        return Kernel(compiled.address, data, about=op.extreme, generated=(compiled,))
    compiled, network = _sorting(kind_of(real), vector), np.array(_merge_exchange(op.size), np.int64)
    ranks = np.array(op.ranks, np.int64)
    data = pack(
        _FIELDS, size=op.size, runs=runs, wanted=len(ranks), ranks=ranks, rounds=len(network), network=network
    )
    scratch = round_up(op.size, vector) * target().vector_bytes
    return Kernel(compiled.address, data, scratch, vector, about="sorting network", generated=(compiled,))


@functools.cache
def _extreme(extreme: str, kind: str, vector: int) -> MachineCode:
    """The vector runs along one run of lanes. The last load overlaps the one before, which does no harm."""
    code, lanes = Code(), vector if vector > 1 else 0

    def better(a: Value, b: Value) -> Value:
        return _BEATS[extreme](a, b).choose(a, b)

    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        size, y = step["size"], step.samples(1, kind)
        with code.loop(0, step.count(1) * step["runs"]) as run:
            x = step.samples(0, kind) + run * size
            last = (x + (size - vector)).load(lanes)
            best, spoiled = Variable(last), Variable(is_nan(last))
            with code.loop(0, size - vector, vector) as lane:
                values = (x + lane).load(lanes)
                best.value, spoiled.value = better(values, best.value), spoiled.value | is_nan(values)
            found = best.value
            while (half := found.lanes // 2) > 0:
                found = better(found.shuffle(range(half)), found.shuffle(range(half, 2 * half)))
            y[run] = spoiled.value.any().choose(like(found, math.nan), found)
    return compile_text(str(code))


def _merge_exchange(size: int) -> list[tuple[int, int, int]]:
    """The rounds of Batcher's sorting network (Knuth, volume 3, algorithm 5.2.2M).

    A round (p, r, d) orders the places i and i + d, for each i with i & p == r.
    """
    powers = [1 << k for k in reversed(range((size - 1).bit_length()))]
    rounds = []
    for p in powers:
        rounds += [(p, 0, p), *((p, p, q - p) for q in powers if q > p)]
    return rounds


@functools.cache
def _sorting(kind: str, vector: int) -> MachineCode:
    """Each lane of the vector sorts a run of its own, since a network has no branches."""
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        size, wanted, runs = step["size"], step["wanted"], step.count(1) * step["runs"]
        x, y, scratch = step.samples(0, kind), step.samples(1, kind), step.scratch.of(kind)

        def place(index: Value) -> Pointer:
            return scratch + index * vector

        with code.loop(0, runs, vector) as first:
            starts = [x + (first + lane).minimum(runs - 1) * size for lane in range(vector)]
            with code.loop(0, size, vector) as done:  # what it reads past the run is not sorted
                column = columns_of([start + done for start in starts])
                for k in range(vector):
                    place(done + k).store(column(k))
            spoiled = Variable(is_nan(scratch.load(vector)))
            with code.loop(1, size) as index:
                spoiled.value |= is_nan(place(index).load(vector))
            _sort(step, place, vector)
            with code.loop(0, wanted) as which:
                found = place(step.array("ranks")[which]).load(vector)
                results = code.stack(kind, vector)
                results.store(spoiled.value.choose(like(found, math.nan), found))
                with code.loop(0, (runs - first).minimum(vector)) as lane:
                    y[(first + lane) * wanted + which] = results[lane]
    return compile_text(str(code))


def _sort(step: StepView, place: Callable[[Value], Pointer], vector: int) -> None:
    code = step.address.code
    with code.loop(0, step["rounds"]) as number:
        p, r, d = step.row("network", number, 3)
        end = step["size"] - d
        with code.loop(r, end, p * 2) as start, code.loop(start, end.minimum(start + p)) as index:
            low, high = place(index), place(index + d)
            a, b = low.load(vector), high.load(vector)
            low.store((a < b).choose(a, b))
            high.store((a < b).choose(b, a))
