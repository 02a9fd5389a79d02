"""The passes that every FFT here is made of.

A slot is a vector of real parts followed by a vector of imaginary parts, so butterflies between
slots need no shuffles. A block of L slots holds a polynomial modulo zᴸ − ω, and a pass splits it in
place into its remainders modulo the factors of that. A block of one slot is a value of the
polynomial, which is a bin. The bins come out scrambled.

Each kind of pass is compiled when it is first needed, and a transform is a list of them, as data.
"""

from __future__ import annotations

import cmath
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._backend.native.emit import shuffles
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, kind_of
from flow._backend.native.emit.numbers import Complex
from flow._backend.native.emit.step import aligned
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target
from flow._backend.native.runtime.jit import compile_emitted

_NEAR = 16 << 10  # bytes of a block that is finished before the next is begun


class Pass(NamedTuple):
    """One call of a pass's `function`, on so many `blocks` with a `run` of slots between its points.

    `source` and `target` number the buffers that `run_passes` is given.
    """

    function: int
    table: Array
    blocks: int
    run: int = 0
    source: int = 0
    target: int = 0
    offset: int = 0  # numbers into the target
    work: int = 0  # about how many vector operations it takes


def pass_table(passes: Sequence[Pass]) -> Array:
    """Pack passes as data: their number, a record for each, and then their tables, each stored once."""
    tables = {id(step.table): step.table for step in passes}
    sizes = [8 + 8 * len(Pass._fields) * len(passes), *(table.nbytes for table in tables.values())]
    *starts, end = np.cumsum([aligned(size) for size in sizes]).tolist()
    place, packed = dict(zip(tables, starts, strict=True)), np.zeros(end, np.uint8)
    records = [word for step in passes for word in (step.function, place[id(step.table)], *step[2:])]
    packed[: sizes[0]].view(np.int64)[:] = len(passes), *records
    for key, table in tables.items():
        packed[place[key] :][: table.nbytes] = table.ravel().view(np.uint8)
    return packed


def run_passes(
    step: StepView,
    table: Pointer,
    frames: Value | int,
    buffers: Sequence[tuple[Pointer, Value | int]],
    span: tuple[Value, Value] | None = None,
) -> None:
    """Run the passes of a `pass_table`, or a `span` of them, over some frames.

    Each buffer comes with its pitch, in numbers.
    """
    code, words = table.code, table.of(INT)
    places = code.stack(INT, 2 * len(buffers))
    for k, (buffer, pitch) in enumerate(buffers):
        places[2 * k], places[2 * k + 1] = buffer.address.to(INT), pitch
    with code.loop(*(span or (0, words[0]))) as number:
        record = words + (number * len(Pass._fields) + 1)
        step.fetch_ahead(record[Pass._fields.index("work")] * frames)
        code.call(record[0].to(POINTER), table, record, places, frames)


@contextlib.contextmanager
def pass_function(code: Code, real: type) -> Iterator[tuple[Pointer, Pointer, Pointer, Value, Value]]:
    """Define what a pass does to one frame, given its source, target, table, count and run."""
    with code.function("kernel", POINTER, POINTER, POINTER, INT) as (base, record, places, frames):
        start, count, run, source, into, offset = (record.array(INT)[k] for k in range(1, 7))
        table = (base.array("i8") + start).of(kind_of(real))
        (x, x_pitch), (y, y_pitch) = (
            [places.array(INT)[end * 2 + k] for k in (0, 1)] for end in (source, into)
        )
        with code.loop(0, frames) as frame:
            yield (
                x.array(table.kind) + frame * x_pitch,
                y.array(table.kind) + (offset + frame * y_pitch),
                table,
                count,
                run,
            )


def radices(size: int) -> list[int]:
    """The radix of each pass; none if the size has a large prime factor."""
    twos = (size & -size).bit_length() - 1
    fours = -twos % 3 if twos > 1 else 0
    factors = [8] * ((twos - 2 * fours) // 3) + [4] * fours
    if twos == 1:
        factors.append(2)
    size >>= twos
    for radix in 7, 5, 3:
        while size % radix == 0:
            factors.append(radix)
            size //= radix
    return factors if size == 1 else []


def roots(powers: Array, turn: int) -> Array:
    """exp(−j2π·powers/turn), exact on the axes."""
    quarters, rest = np.divmod(4 * powers, turn)
    return np.asarray(np.exp(-0.5j * np.pi / turn * rest) * np.array([1, -1j, -1, 1j])[quarters % 4])


class Split(NamedTuple):
    """A pass that works in place on the slots from `start` to `stop`, and the arguments of `_emit`."""

    step: Pass
    start: int
    stop: int
    shape: tuple[type, int, int, bool, bool]

    def undone(self) -> Pass:
        """The inverse of this pass, unscaled."""
        return self.step._replace(function=compile_emitted(_emit, *self.shape, True))


def splitting(
    slots: int, real: type, vector: int, turn: int, power: int = 0, factors: Sequence[int] = ()
) -> tuple[list[Split], Array]:
    """The passes from a block whose ω is `roots(power, turn)` to single slots, and the power of each slot.

    They go depth first, so that a block that fits the cache is finished before the next is begun.
    Their radices are the `factors`, by default those of `radices`.
    """
    powers, size, found = np.array([power]), 2 * vector * np.dtype(real).itemsize, []
    near = 0  # the length of the first blocks that fit
    for radix in factors or radices(slots):
        length = slots // len(powers)
        if not near and length * size <= _NEAR:
            near = length
        blocks, run, smallest = max(near // length, 1), length // radix, powers[:, None] // radix
        twiddles: Array = roots(smallest * np.arange(1, radix), turn).view(float).astype(real)
        shape = real, vector, radix, run == 1, bool(powers.any())
        function = compile_emitted(_emit, *shape, False)
        for first in range(0, len(powers), blocks):
            table, offset = twiddles[first : first + blocks], first * length * 2 * vector
            step = Pass(function, table, blocks, run, offset=offset, work=8 * blocks * length)
            found.append(Split(step, first * length, (first + blocks) * length, shape))
        powers = (smallest + np.arange(radix) * (turn // radix)).ravel()
    return sorted(found, key=lambda split: split.start), powers


def load_slot(at: Pointer, lanes: int) -> Complex:
    return Complex(at.load(lanes), (at + lanes).load(lanes))


def store_slot(at: Pointer, value: Complex) -> None:
    at.store(value.real)
    (at + value.real.lanes).store(value.imag)


def twiddles_at(record: Pointer, lanes: int, spread: Sequence[int] = ()) -> Callable[[int], Complex | None]:
    """Point k's twiddle is slot k of the record, with its lanes `spread` if need be. Point 0 has none."""

    def twiddle(k: int) -> Complex | None:
        if not k:
            return None
        w = load_slot(record + 2 * lanes * k, lanes)
        return Complex(w.real.shuffle(spread), w.imag.shuffle(spread)) if spread else w

    return twiddle


def transposed(slots: Sequence[Complex], unit: int = 1) -> list[Complex]:
    """`shuffles.transposed` of both parts."""
    real, imag = [slot.real for slot in slots], [slot.imag for slot in slots]
    return list(map(Complex, shuffles.transposed(real, unit), shuffles.transposed(imag, unit)))


def _emit(real: type, vector: int, radix: int, single: bool, twiddled: bool, inverse: bool) -> str:
    """Split each of `count` blocks into `radix` of `run` slots, or join them. If `single`, the run is 1."""
    code = Code()
    with (
        pass_function(code, real) as (_, address, table, count, run),
        code.loop(0, count) as block,
    ):
        stride = (code.constant(1) if single else run) * (2 * vector)
        x, row = address + stride * radix * block, table + block * (2 * radix - 2)

        def twiddle(k: int) -> Complex | None:
            return Complex(row[2 * k - 2], row[2 * k - 1]) if twiddled and k else None

        held = [twiddle(k) for k in range(radix)] if 4 * radix <= target().registers else None
        with code.loop(0, stride, 2 * vector) as offset:
            places = [x + offset + stride * k for k in range(radix)]
            factor = held.__getitem__ if held else twiddle
            if inverse:
                values = dft(range(radix), lambda k: swapped(load_slot(places[k], vector)))
            else:
                values = dft(range(radix), lambda k: load_slot(places[k], vector), factor)
            for k, value in values:
                store_slot(places[k], swapped(turned(value, factor(k))) if inverse else value)
    return str(code)


def swapped(value: Complex) -> Complex:
    """Exchanging the parts before and after a DFT makes it the inverse."""
    return Complex(value.imag, value.real)


def turned(value: Complex, twiddle: Complex | None) -> Complex:
    return value if twiddle is None else value * twiddle


def dft(
    points: range, value: Callable[[int], Complex], twiddle: Callable[[int], Complex | None] = lambda _: None
) -> Iterator[tuple[int, Complex]]:
    """A small DFT of value(k)·twiddle(k) over the points k, written out. It yields each bin with its number.

    Points are fetched as late and bins given as early as they can be, which spares registers.
    """
    n = len(points)
    if n % 2:
        yield from _odd_dft([turned(value(k), twiddle(k)) for k in points])
        return
    even = dict(dft(points[::2], value, twiddle))
    if n == 2 and (w := twiddle(points[1])):
        b = value(points[1])
        total = _plus(_plus(even[0], b, w.real), _times_j(b), w.imag)
        yield from enumerate([total, _plus(Complex(-total.real, -total.imag), even[0], 2)])
        return
    for k, odd in dft(points[1::2], value, twiddle):
        yield from zip((k, k + n // 2), _butterfly(even[k], odd, k, n), strict=True)


def _butterfly(a: Complex, b: Complex, k: int, n: int) -> tuple[Complex, Complex]:
    """a ± b·exp(−j2πk/n)."""
    if k == 0:
        return a + b, a - b
    if 4 * k == n:
        return a - _times_j(b), a + _times_j(b)
    w = cmath.exp(-2j * cmath.pi * k / n)
    b = _plus(b, _times_j(b), round(w.imag / w.real) if 8 * k % n == 0 else w.imag / w.real)
    return _plus(a, b, w.real), _plus(a, b, -w.real)


def _odd_dft(x: list[Complex]) -> Iterator[tuple[int, Complex]]:
    n = len(x)
    half = range(1, (n + 1) // 2)
    sums, differences = [x[j] + x[n - j] for j in half], [x[j] - x[n - j] for j in half]
    yield 0, sum(sums, x[0])
    for k in half:
        turns = [cmath.exp(-2j * cmath.pi * j * k / n) for j in half]
        even_part, odd_part = x[0], differences[0] * turns[0].imag
        for value, w in zip(sums, turns, strict=True):
            even_part = _plus(even_part, value, w.real)
        for value, w in zip(differences[1:], turns[1:], strict=True):
            odd_part = _plus(odd_part, value, w.imag)
        yield k, even_part + _times_j(odd_part)
        yield n - k, even_part - _times_j(odd_part)


def _times_j(value: Complex) -> Complex:
    return Complex(-value.imag, value.real)


def _plus(total: Complex, value: Complex, weight: Value | float) -> Complex:
    return Complex(value.real.fma(weight, total.real), value.imag.fma(weight, total.imag))
