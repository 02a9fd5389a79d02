"""An FFT whose vectors run along one frame, so that a single frame is as fast as many.

With V lanes, the frame is a polynomial whose slots hold V coefficients each. `butterflies` splits it
until each slot is a remainder of its own. The last pass transposes V such slots, splits those across
the registers, and stores V neighboring bins at a time, in order. Sixteen lanes take two such passes, of
four slots each. Real transforms and the DCT-IV use a complex FFT of half the size, and the module `real`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from blocks.model import Array
from flow._backend.native.emit import shuffles
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.numbers import Complex
from flow._backend.native.emit.step import ALIGNMENT, Kernel, aligned, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.fft.butterflies import (
    Pass,
    dft,
    load_slot,
    pass_function,
    pass_table,
    radices,
    roots,
    run_passes,
    splitting,
    store_slot,
    swapped,
    transposed,
    twiddles_at,
)
from flow._backend.native.fft.real import factors_before, frame_lengths, mixed, pass_after, zips_in_place
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import Frames

_LARGEST = 1 << 20  # points
_HALF_WIDTH = 128  # points from which half a vector loses little to `across_frames` in bulk
_BATCH = 8 << 10  # bytes of frames that go through each pass together
_FIELDS = (
    *("passes", "offset", "stride", "elements", "columns", "pitch", "batch", "screen"),
    *("in_zero_count", "in_zeros", "out_zero_count", "out_zeros"),
)
_QUARTER = 4  # lanes of 16, which would fill the registers if they were split in one pass
_CACHED_FRAME = 16 << 10  # bytes; a larger frame does not stay in the first-level cache with its tables
_MIXED = "irfft", "dct4"  # the kinds whose first pass mixes each number with its mirror image
_INPUT, _OUTPUT, _SLOTS, _SPARE = range(4)  # the buffers that passes go between


def lanes_for(points: int, real: type) -> int:
    """The vector with which to do a complex FFT of this size; 0 if it is better done another way."""
    widest = vector_lanes(real)
    may_halve = points >= _HALF_WIDTH and widest > 2
    for vector in (widest, widest // 2) if may_halve else (widest,):
        slots, rest = divmod(points, vector)
        quartered = vector == _QUARTER**2 and (slots % _QUARTER == 0 or slots > 3 * _QUARTER)
        if (slots >= vector or quartered) and not rest and points <= _LARGEST and radices(slots):
            return vector
    return 0


def frame_kernel(kind: str, n: int, scale: float, real: type, frames: Frames, window: Array) -> Kernel:
    """The kernel of a transform made of an FFT of `n` points.

    Its output is the first `len(window)` numbers of the transform, times the window.
    """
    taken, given = frame_lengths(kind, n)
    before = np.zeros(taken)
    before[frames.first :][: len(frames.weights)] = frames.weights
    passes = _passes(kind, n, scale, real, before, window, len(window) < given)
    passes[0] = passes[0]._replace(source=_INPUT)
    passes[-1] = passes[-1]._replace(target=_OUTPUT)
    # The FFT's own passes only multiply by their weights. Where one is zero, a NaN has to be kept out.
    in_zeros, out_zeros = (np.flatnonzero(weights.astype(real) == 0) for weights in (before, window))
    if not _few_zeros(before):
        in_zeros = in_zeros[:0]
    screen = [_weighing(before.astype(real) != 0, real)._replace(target=1)] if len(in_zeros) else []
    item = np.dtype(real).itemsize
    pitch, batch = aligned((2 * n + 2 * _QUARTER**3) * item), max(_BATCH // (2 * n * item), 1)
    data = pack(
        _FIELDS,
        passes=pass_table(passes),
        offset=frames.offset - frames.first,
        stride=frames.stride,
        elements=frames.elements,
        columns=len(window),
        pitch=pitch // item,
        batch=batch,
        screen=pass_table(screen),
        in_zero_count=len(in_zeros),
        in_zeros=in_zeros,
        out_zero_count=len(out_zeros) if _few_zeros(window) else 0,
        out_zeros=out_zeros,
    )
    margin = (taken - len(frames.weights)) * item + 2 * ALIGNMENT  # padding is read, and ignored
    return Kernel(compile_emitted(_emit, real), data, 2 * pitch * batch, batch, margin=margin)


def _few_zeros(weights: Array) -> bool:
    """Whether it is quicker to check the places of the zeros one by one than to give them a pass."""
    return bool(np.count_nonzero(weights == 0) <= len(weights) // 32)


def _passes(
    kind: str, n: int, scale: float, real: type, before: Array, after: Array, cut: bool
) -> list[Pass]:
    """List the passes of a transform, with the weights `before` and `after`. `cut` drops its last numbers.

    The FFT proper works in the slots. Passes at either end go between those and the spare buffer.
    """
    vector, inverse, ones = lanes_for(n, real), kind.startswith("i"), np.ones(2 * n)
    head, tail = [], []
    if not _few_zeros(before) or (kind in _MIXED and (before != 1).any()):
        head, before = [_weighing(before, real)._replace(target=_SPARE)], ones
    if kind in ("rfft", "dct4"):
        tail = [pass_after(kind, n, real, vector)._replace(source=_SPARE, target=_SLOTS)]
    if cut or not _few_zeros(after) or (tail and (after != 1).any()):
        tail.append(_weighing(after, real)._replace(source=_SLOTS if tail else _SPARE))
    if kind in _MIXED:
        factors = factors_before(kind, n).reshape(-1, vector)[:, _order(real, vector)]
        before = np.stack([factors.real, factors.imag], axis=1).ravel()
    if kind in ("rfft", "dct4"):
        before, scale = before * scale, 1
    slots = n // vector
    splits, powers = splitting(
        slots, real, vector, n, factors=_radices(slots, 2 * vector * np.dtype(real).itemsize)
    )
    # If the first pass leaves single slots, it can quarter them while they are still in the registers.
    quarters = vector == _QUARTER**2 and len(splits) == 1 and slots % _QUARTER == 0
    first = _first(kind, splits[0].step.run, real, vector, before, quarters)
    after = (2 * scale if kind == "irfft" else scale) * (ones if tail else after)
    middle, places = [split.step for split in splits[1:]], np.argsort(powers) * 2 * vector
    if vector == _QUARTER**2 and not quarters:
        places = np.append(places, 2 * n + 2 * vector * np.arange(-len(places) % _QUARTER))  # spare slots
        middle.append(_quartering(n, places, real))
    last = _last(n, places, real, vector, inverse, after)
    if kind == "rfft" and len(tail) == 1 and zips_in_place(n, vector):
        # The spare buffer then takes no room in the cache.
        last, tail = last._replace(target=_OUTPUT), [tail[0]._replace(source=_OUTPUT)]
    return [*head, first, *(step._replace(target=_SLOTS) for step in middle), last, *tail]


def _radices(slots: int, slot_bytes: int) -> list[int]:
    """Return the radix of each pass. The first reads as many places at once as its radix."""
    factors = radices(slots)
    if slots * slot_bytes > _CACHED_FRAME:  # those places would all compete for one set of the cache
        return sorted(factors, key=lambda radix: radix != 4)
    if factors.count(4) == 2 and target().registers >= 32:  # with no twiddles, it can do the work of two
        return [16, *(radix for radix in factors if radix != 4)]
    return factors


def _order(real: type, vector: int) -> list[int]:
    """Which of a slot's coefficients each lane holds."""
    if vector == _QUARTER**2:
        return [lane % _QUARTER * _QUARTER + lane // _QUARTER for lane in range(vector)]
    return shuffles.pair_order(np.dtype(real).itemsize, vector)


def _first(kind: str, run: int, real: type, vector: int, weights: Array, quarters: bool) -> Pass:
    """The first pass, which also weighs the frame."""
    weights, radix = weights.astype(real), len(weights) // (2 * vector * run)
    weighted = bool((weights != 1).any())
    table = weights.reshape(radix, run, -1).swapaxes(0, 1).ravel() if weighted else weights[:0]
    shape = real, vector, radix, run, "fft" if kind == "rfft" else kind, weighted, quarters
    function = compile_emitted(_emit_first, *shape)
    return Pass(function, table, 1, run, _SPARE, _SLOTS, work=12 * radix * run)


def _emit_first(
    real: type, vector: int, radix: int, run: int, kind: str, weighted: bool, quarters: bool
) -> str:
    """The first split, from a frame of pairs of numbers. The lanes come out in `_order`.

    With `quarters` it does the work of `_quartering` too. It is compiled for its run, because it has more
    addresses than there are registers to hold.
    """
    code, order = Code(), _order(real, vector)
    with pass_function(code, real) as (source, into, table, _, _):
        stride = run * (2 * vector)
        with code.loop(0, stride, 2 * vector) as offset:

            def point(k: int) -> Complex:
                x = source + offset + stride * k
                w = load_slot(table + offset * radix + 2 * k * vector, vector) if weighted else None
                if w and kind in _MIXED:
                    end = source + -offset + stride * (radix - k)
                    value = mixed(kind, x, end, w, order, None if k else offset.equals(0))
                else:
                    a, b = x.load(vector), (x + vector).load(vector)
                    a, b = (a * w.real, b * w.imag) if w else (a, b)
                    value = Complex(*shuffles.unpair(a, b, order))
                return swapped(value) if kind.startswith("i") else value

            bins = dft(range(radix), point)
            for k, value in _quartered(code, dict(bins)) if quarters else bins:
                store_slot(into + offset + stride * k, value)
    return str(code)


def _quartered(code: Code, slots: dict[int, Complex]) -> Iterator[tuple[int, Complex]]:
    """Do what the pass `_quartering` does, to all the slots of a frame, which are given by their bins."""

    def constant(numbers: Array) -> Value:
        return code.constants(numbers.tolist(), slots[0].real.kind)

    for first in range(0, len(slots), _QUARTER):
        bins = first + np.arange(_QUARTER**2) % _QUARTER
        turns = [roots(bins * k, _QUARTER * len(slots)) for k in range(1, _QUARTER)]
        twiddles = [None, *(Complex(constant(w.real), constant(w.imag)) for w in turns)]
        points = transposed([slots[first + k] for k in range(_QUARTER)])
        for k, value in dft(range(_QUARTER), points.__getitem__, twiddles.__getitem__):
            yield first + k, value


def _records(bins: Array, radix: int, turn: int, words: Array, real: type) -> Array:
    """For each row of `bins`, a slot's worth of int32 `words` and then the twiddles of points 1, 2, …"""
    twiddles = roots(bins[:, None] * np.arange(radix)[:, None], turn)
    table: Array = np.stack([twiddles.real, twiddles.imag], axis=2).reshape(len(bins), -1).astype(real)
    table.view(np.int32)[:, : words.shape[1]] = words
    return table


def _quartering(n: int, places: Array, real: type) -> Pass:
    """Split the slots of four neighboring bins in four. Each slot then holds one part of all four."""
    bins = np.arange(len(places)).reshape(-1, _QUARTER)
    table = _records(bins, _QUARTER, n // _QUARTER, places[bins], real)
    return Pass(compile_emitted(_emit_quartering, real), table, len(table), work=12 * len(places))


def _emit_quartering(real: type) -> str:
    code, vector = Code(), _QUARTER**2
    with pass_function(code, real) as (_, frame, table, count, _), code.loop(0, count) as block:
        record = table + block * (2 * vector)
        slots = [frame + record.of("i32")[k].to(INT) for k in range(_QUARTER)]
        points = transposed([load_slot(at, vector) for at in slots])
        twiddles = twiddles_at(record, _QUARTER, [lane % _QUARTER for lane in range(vector)])
        for k, value in dft(range(_QUARTER), points.__getitem__, twiddles):
            store_slot(slots[k], value)
    return str(code)


def _last_shape(real: type, vector: int) -> tuple[int, list[int]]:
    """The radix of the last pass, and which of its neighboring bins each lane holds."""
    return (_QUARTER, list(range(vector))) if vector == _QUARTER**2 else (vector, _order(real, vector))


def _last(n: int, places: Array, real: type, vector: int, inverse: bool, weights: Array) -> Pass:
    """The last pass.

    Its table has a record for each V neighboring bins: their slots, place and count, twiddles and weights.
    """
    (radix, order), weights = _last_shape(real, vector), np.pad(weights, (0, 2 * vector)).astype(real)
    run, slots, weighted = n // radix, n // vector, bool((weights[: 2 * n] != 1).any())
    ragged = len(places) > slots  # then neighbors lie four to a slot only within each part of the run
    length = slots if ragged else run
    starts: Array = np.arange(0, length, vector)
    starts = starts if ragged else np.minimum(starts, run - vector)  # a ragged end overlaps
    counts = np.tile(np.minimum(length - starts, vector), run // length)[:, None]
    starts = (np.arange(0, run, length)[:, None] + starts).reshape(-1, 1)
    bins = starts + order
    part, first = np.divmod(starts + np.minimum(bins - starts, counts - 1)[:, :: vector // radix], slots)
    words = places[first - first % (vector // radix) + part], 2 * starts, 2 * counts
    table = _records(bins, radix, n, np.hstack(words), real)
    if weighted:
        numbers = 2 * (starts + run * np.arange(radix))[..., None] + np.arange(2 * vector)
        table = np.hstack([table, weights[numbers].reshape(len(bins), -1)])
    function = compile_emitted(_emit_last, real, vector, inverse, weighted, ragged)
    return Pass(function, table, len(bins), run, _SLOTS, _SPARE, work=16 * len(places))


def _points(slots: list[Pointer], vector: int, order: list[int]) -> Callable[[int], Complex]:
    """Point k of the last pass, which has coefficient k of each slot or of each quarter of one."""
    if len(slots) < vector:
        return transposed([load_slot(at, vector) for at in slots], len(slots)).__getitem__
    parts = [shuffles.columns_of([at + j for at in slots]) for j in (0, vector)]
    return lambda k: Complex(*(part(order.index(k)) for part in parts))


def _emit_last(real: type, vector: int, inverse: bool, weighted: bool, ragged: bool) -> str:
    code, (radix, order) = Code(), _last_shape(real, vector)
    size = 2 * vector * radix
    with pass_function(code, real) as (source, into, table, count, run), code.loop(0, count) as block:
        record = table + block * (2 * size if weighted else size)
        *slots, start, numbers = (record.of("i32")[k].to(INT) for k in range(radix + 2))
        point = _points([source + slot for slot in slots], vector, order)
        for k, result in dft(range(radix), point, twiddles_at(record, vector)):
            value, y = swapped(result) if inverse else result, into + start + run * 2 * k
            for j, half in enumerate(shuffles.pair(value.real, value.imag, order)):
                weights = record + (size + (2 * k + j) * vector)
                room = numbers - j * vector if ragged else None
                (y + j * vector).store(half * weights.load(vector) if weighted else half, room)
    return str(code)


def _weighing(weights: Array, real: type) -> Pass:
    """A pass that only multiplies by weights, of which a zero blocks a NaN."""
    return Pass(compile_emitted(_emit_weighing, real), weights.astype(real), len(weights))


def _emit_weighing(real: type) -> str:
    code, vector = Code(), vector_lanes(real)
    with pass_function(code, real) as (source, into, table, count, _):
        for lanes, start, stop in (vector, 0, count // vector * vector), (0, count // vector * vector, count):
            with code.loop(start, stop, max(lanes, 1)) as k:
                value, weight = ((at + k).load(lanes) for at in (source, table))
                (into + k).store(weight.differs(0).choose(value * weight, 0))
    return str(code)


def _emit(real: type) -> str:
    code, kind = Code(), kind_of(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        stride = step["stride"]
        # Frame m stands at the input's sample m·hop, which may be past the first new one.
        start = step.first(1) * stride - step.first(0) * step["elements"] + step["offset"]
        count, batch, columns, pitch = step.count(1), step["batch"], step["columns"], step["pitch"]
        slots, spare = ((step.scratch.of(kind) + pitch * batch * k, pitch) for k in (0, 1))
        with code.loop(0, count, batch) as first:
            x, y = step.samples(0, kind) + (start + first * stride), step.samples(1, kind) + first * columns
            frames, blocked = (count - first).minimum(batch), Variable(code.constant(0, kind))
            with code.loop(0, step["in_zero_count"]) as k, code.loop(0, frames) as frame:
                blocked.value += x[frame * stride + step.array("in_zeros")[k]] * 0
            spoiled = blocked.value.differs(0)
            with code.when(spoiled):
                run_passes(step, step.array("screen"), frames, [(x, stride), spare])
            source = spoiled.choose(spare[0].address, x.address).array(kind), spoiled.choose(pitch, stride)
            run_passes(step, step.array("passes"), frames, [source, (y, columns), slots, spare])
            with code.loop(0, step["out_zero_count"]) as k, code.loop(0, frames) as frame:
                y[frame * columns + step.array("out_zeros")[k]] = 0
    return str(code)
