"""The transform that convolves real frames, and the products of its spectra.

A frame of N numbers is a polynomial modulo zᴺ + 1. Its remainder modulo z^(N/2) − j says as much, and
is simply the first half plus j times the second (Crandall and Fagin, "Discrete weighted transforms and
large-integer arithmetic", 1994). `butterflies` splits that down to its values, which stay in
scrambled order, since they are only multiplied and joined again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._backend.native.emit import shuffles
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.numbers import Complex
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.fft.butterflies import (
    Pass,
    dft,
    load_slot,
    pass_function,
    pass_table,
    roots,
    splitting,
    store_slot,
    swapped,
    transposed,
    turned,
)
from flow._backend.native.runtime.jit import compile_emitted

GROUP = 4
"""Slots that `multiply` takes at a time."""

_CACHED = 64 << 10  # bytes of a frame, past which fetching twiddles takes longer than making them


def smallest_size(real: type) -> int:
    return max(128, 2 * vector_lanes(real) * _together(real))


class Plan(NamedTuple):
    """The two pass tables of one size. A frame is cut into pieces that fit the cache.

    Row k of `cuts` has how many forward passes finish the first k pieces, and how many backward
    passes touch no others.
    """

    forward: Array
    backward: Array
    cuts: Array
    bins: Array  # which bin of an ordinary FFT each lane of each slot holds

    def spectra(self, taps: Array, real: type) -> Array:
        """What to multiply a transformed frame by, for each row of `taps`."""
        n = self.bins.size
        twisted = (taps[:, :n] + 1j * taps[:, n:]) * (roots(3 * np.arange(n), 4 * n) / n)
        values = np.fft.fft(twisted)[:, self.bins]
        return np.stack([values.real, values.imag], axis=2, dtype=real).reshape(len(taps), -1)


@functools.lru_cache(16)
def plan(size: int, real: type) -> Plan:
    """Plan the transform of a frame of `size` real numbers, a power of two."""
    vector, turn = vector_lanes(real), 2 * size
    slots = size // (2 * vector)
    splits, powers = splitting(slots, real, vector, turn, 3 * turn // 4)
    piece, powers = splits[-1].stop - splits[-1].start, powers[:, None].repeat(vector, axis=1)
    shared = size * np.dtype(real).itemsize > _CACHED
    tables, turns = [], []
    for radix, unit in _steps(real):
        # Each lane takes its own power along as the slots are transposed.
        smallest = powers.reshape(-1, radix, vector // (radix * unit), radix, unit)[:, :, :, 0] // radix
        smallest, points = smallest.swapaxes(1, 2).reshape(-1, 1, vector), np.arange(radix)[:, None]
        twiddles = roots(smallest[: (piece if shared else slots) // radix] * points[1:], turn)
        tables.append(np.stack([twiddles.real, twiddles.imag], axis=2).reshape(len(twiddles), -1))
        turns.append(roots((smallest[:: piece // radix, :, 0] - smallest[0, 0, 0]) * points.T, turn))
        powers = (smallest + points * (turn // radix)).reshape(slots, vector)
    table: Array = np.hstack(tables, dtype=real).ravel()
    factors: Array = np.hstack(turns).view(float).astype(real)
    whole = np.concatenate([table, factors.ravel()])
    forward = [(split.start, split.step) for split in splits]
    backward = [(split.stop, split.undone()) for split in splits]
    for k, start in enumerate(range(0, slots, piece)):
        own = whole if shared else table.reshape(slots // piece, -1)[k]
        step = Pass(0, own, piece // _together(real), len(table) + k * factors.shape[1])
        step = step._replace(offset=start * 2 * vector, work=16 * piece)
        for steps, place, inverse in (forward, start, False), (backward, start + piece, True):
            steps.append(
                (place, step._replace(function=compile_emitted(_emit_across, real, inverse, shared)))
            )
    forward, backward = (sorted(steps, key=lambda entry: entry[0]) for steps in (forward, backward[::-1]))
    edges = np.arange(0, slots + 1, piece)
    starts, stops = ([place for place, _ in steps] for steps in (forward, backward))
    return Plan(
        pass_table([step for _, step in forward]),
        pass_table([step for _, step in backward]),
        np.column_stack([np.searchsorted(starts, edges), np.searchsorted(stops, edges, "right")]),
        powers // 4,
    )


def _steps(real: type) -> list[tuple[int, int]]:
    """How the lanes of a slot are split: each step's radix, and how many lanes stay together."""
    vector = vector_lanes(real)
    return [(4, 4), (4, 1)] if vector == 16 else [(vector, 1)]


def _together(real: type) -> int:
    """How many slots are transposed together in the last splits."""
    return _steps(real)[0][0]


def _emit_across(real: type, inverse: bool, shared: bool) -> str:
    """The last splits, within each slot: some slots are transposed, and split across the registers.

    If the twiddles are `shared`, they are the first piece's, times this one's factors at `run` in the table.
    """
    code, vector, steps, radix = Code(), vector_lanes(real), _steps(real), _together(real)
    slot, points = 2 * vector, range(radix)
    with pass_function(code, real) as (_, frame, table, count, run), code.loop(0, count) as block:
        x, record = frame + block * (radix * slot), table + block * (len(steps) * (radix - 1) * slot)

        def twiddle(step: int, k: int) -> Complex | None:
            if not k:
                return None
            w, factor = load_slot(record + (step * (radix - 1) + k - 1) * slot, vector), table + run
            return w * Complex(*(factor[2 * (step * radix + k) + j] for j in (0, 1))) if shared else w

        twiddles = [functools.partial(twiddle, step) for step in range(len(steps))]

        def loaded(k: int) -> Complex:
            return load_slot(x + k * slot, vector)

        def joined(value: Callable[[int], Complex], step: int) -> list[Complex]:
            bins = dft(points, lambda k: swapped(value(k)))
            turned_back = {k: swapped(turned(total, twiddles[step](k))) for k, total in bins}
            return [turned_back[k] for k in points]

        if len(steps) > 1:
            values = list(map(loaded, points))
            for step, (_, unit) in reversed(list(enumerate(steps))) if inverse else enumerate(steps):
                if inverse:
                    values = transposed(joined(values.__getitem__, step), unit)
                else:
                    bins = dict(dft(points, transposed(values, unit).__getitem__, twiddles[step]))
                    values = [bins[k] for k in points]
            for k, value in enumerate(values):
                store_slot(x + k * slot, value)
        elif inverse:
            values = joined(loaded, 0)
            shuffles.store_columns(x, code.constant(slot), [value.real for value in values])
            shuffles.store_columns(x + vector, code.constant(slot), [value.imag for value in values])
        else:
            parts = [shuffles.columns_of([x + (k * slot + j) for k in points]) for j in (0, vector)]
            for k, value in dft(points, lambda k: Complex(*(part(k) for part in parts)), twiddles[0]):
                store_slot(x + k * slot, value)
    return str(code)


def define(code: Code, real: type) -> None:
    """Define the functions `fold`, `unfold` and `multiply`."""
    for definition in _define_fold, _define_unfold, _define_multiply:
        definition(code, kind_of(real), vector_lanes(real))


def folded(index: Array, size: int, real: type) -> Array:
    """Where `fold` puts the numbers of a frame that have these indices."""
    vector = vector_lanes(real)
    half, within = np.divmod(index, size // 2)
    return np.asarray((within // vector * 2 + half) * vector + within % vector)


def _define_fold(code: Code, kind: str, vector: int) -> None:
    """Fill a frame's slots with x[k] for low ≤ k < high, and otherwise zeros."""
    with (
        code.function("fold", POINTER, POINTER, INT, INT, INT) as (frame, address, size, low, high),
        code.loop(0, 2) as half,
    ):
        start, n = half * (size >> 1), size >> 1
        x, y = address.array(kind) + start, frame.array(kind) + half * vector
        first, stop = (_clamped(edge - start, n) for edge in (low, high))
        with code.loop(0, first, vector) as k:
            (y + k * 2).store(code.constant(0, kind, vector))
        with code.loop(stop & -vector, n, vector) as k:
            (y + k * 2).store(code.constant(0, kind, vector))
        whole = (first + (vector - 1)) & -vector
        for at, count in code.sweep((stop - whole) // vector, (4, 1)):
            k = whole + at * vector
            for j in range(0, count * vector, vector):
                (y + k * 2 + 2 * j).store((x + k + j).load(vector))
        for edge in first, stop:
            with code.when((edge & (vector - 1)).differs(0)):
                k = edge & -vector
                lane = code.constants(range(vector), "i32") + k.to("i32")
                inside = (lane >= first.to("i32")) & (lane < stop.to("i32"))
                (y + k * 2).store(inside.choose((x + k).load(vector), 0))


def _clamped(value: Value, most: Value) -> Value:
    return value.maximum(0).minimum(most)


def _define_unfold(code: Code, kind: str, vector: int) -> None:
    """Write a frame's numbers from `low`, a whole vector, to `high`. Return whether they are `unsound`."""
    with code.function("unfold", POINTER, POINTER, INT, INT, INT) as (address, frame, size, low, high):
        squares = [Variable(code.constant(0, kind, vector)) for _ in range(4)]
        with code.loop(0, 2) as half:
            start, n = half * (size >> 1), size >> 1
            x, y = frame.array(kind) + half * vector, address.array(kind) + (start - low)
            first, stop = (_clamped(edge - start, n) for edge in (low, high))

            def move(k: Value, j: int, count: Value | None = None) -> None:
                value = (x + k * 2 + 2 * j * vector).load(vector)
                (y + k + j * vector).store(value, count)
                squares[j].value = value.fma(value, squares[j].value)

            for at, count in code.sweep((stop - first) // vector, (4, 1)):
                for j in range(count):
                    move(first + at * vector, j)
            rest = stop & (vector - 1)
            with code.when(rest.differs(0)):
                move(stop - rest, 0, rest)
        code.leave(unsound(sum((total.value for total in squares[1:]), squares[0].value)).to(INT))


def unsound(squares: Value) -> Value:
    """Whether a sum of squares holds a NaN, or a marker such as 1e38 whose rounding swamps its neighbors."""
    return (squares * 0).differs(0).any()


def _define_multiply(code: Code, kind: str, vector: int) -> None:
    """Sum the products of `count` pairs of spectra from `low` to `high`, and with `add`, what y held."""
    arguments = POINTER, POINTER, INT, INT, INT, INT
    with (
        code.function("multiply", *arguments) as (target, pairs, count, low, high, add),
        code.loop(low, high, 2 * vector * GROUP) as start,
    ):

        def vectors(address: Value) -> list[Pointer]:
            return [address.array(kind) + start + k * vector for k in range(2 * GROUP)]

        sums = [Variable(code.constant(0, kind, vector)) for _ in range(2 * GROUP)]
        with code.when(add.differs(0)):
            for total, at in zip(sums, vectors(target), strict=True):
                total.value = at.load(vector)
        with code.loop(0, count) as pair:
            x, h = (vectors(pairs.array(POINTER)[pair * 2 + k]) for k in (0, 1))
            for k in range(0, 2 * GROUP, 2):
                a, b = load_slot(x[k], vector), load_slot(h[k], vector)
                sums[k].value = (-a.imag).fma(b.imag, a.real.fma(b.real, sums[k].value))
                sums[k + 1].value = a.imag.fma(b.real, a.real.fma(b.imag, sums[k + 1].value))
        for total, at in zip(sums, vectors(target), strict=True):
            at.store(total.value)
