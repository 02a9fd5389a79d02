"""Load rows from memory as columns in registers, with one row in each lane, and store them back.

AVX shuffles cheaply only within the halves of a register. There the halves are loaded and stored
apart, each with rows of its own, and nothing ever crosses between them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from flow._backend.native.emit.code import Pointer, Value
from flow._backend.native.emit.target import target


def split(a: Value, b: Value, reach: int, unit: int = 1) -> tuple[Value, Value]:
    """Deal the lanes of a and then b into two vectors in turn, `unit` lanes at a time.

    Each run of `reach` lanes is dealt by itself.
    """
    starts, within = range(0, a.lanes, reach), [k for k in range(reach) if k // unit % 2 == 0]
    evens = [start + side + k for start in starts for side in (0, a.lanes) for k in within]
    return a.shuffle(evens, b), a.shuffle([k + unit for k in evens], b)


def weave(a: Value, b: Value, reach: int) -> tuple[Value, Value]:
    """The inverse of `split`."""
    starts, half = range(0, a.lanes, reach), reach // 2
    low = [start + k + side for start in starts for k in range(half) for side in (0, a.lanes)]
    return a.shuffle(low, b), a.shuffle([k + half for k in low], b)


def _reach(size: int, lanes: int) -> int:
    """Among how many lanes of `size` bytes a shuffle is cheap."""
    has_halves = target().vector_bytes == 32 or size * lanes == 32
    return min(lanes, 16 // size) if has_halves else lanes


def pair_order(size: int, lanes: int) -> list[int]:
    """In which order pairs of numbers of `size` bytes are cheapest to take apart."""
    half = _reach(size, lanes) // 2
    return [
        start + side + k
        for start in range(0, lanes // 2, half)
        for side in (0, lanes // 2)
        for k in range(half)
    ]


def unpair(a: Value, b: Value, order: list[int]) -> tuple[Value, Value]:
    """The first and the second numbers of the pairs in two vectors, in this order."""
    return a.shuffle([2 * k for k in order], b), a.shuffle([2 * k + 1 for k in order], b)


def pair(a: Value, b: Value, order: list[int]) -> tuple[Value, Value]:
    """The inverse of `unpair`."""
    lanes = [order.index(k) + side for k in range(a.lanes) for side in (0, a.lanes)]
    return a.shuffle(lanes[: a.lanes], b), a.shuffle(lanes[a.lanes :], b)


def _pieces(wire: Pointer, stride: Value | None, columns: int, lanes: int) -> tuple[list[list[Pointer]], int]:
    """Return where the pieces of each register lie in memory before shuffling, and their length."""
    reach = _reach(wire.size, lanes)
    piece = reach if stride is None else columns

    def place(first_row: int, offset: int) -> Pointer:
        if stride is None:
            at = wire + (first_row * columns + offset)
        else:
            at = wire + stride * (first_row + offset // piece)
        return Pointer(at.address, at.kind, exact=reach < lanes)

    return [
        [
            place(row, k * reach + offset)
            for row in range(0, lanes, reach)
            for offset in range(0, reach, piece)
        ]
        for k in range(columns)
    ], piece


def _joined(pieces: list[Value]) -> Value:
    """Join short vectors end to end."""
    while len(pieces) > 1:
        pieces = [a.shuffle(range(2 * a.lanes), b) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def load_columns(wire: Pointer, stride: Value | None, columns: int, lanes: int) -> list[Value]:
    """Load the first `columns` columns, a power of two, of as many rows as there are `lanes`.

    The rows are `stride` numbers apart, or with no stride they lie end to end.
    """
    reach = _reach(wire.size, lanes)
    if columns > reach:
        step = stride or wire.code.constant(columns)
        return [v for k in range(0, columns, reach) for v in load_columns(wire + k, step, reach, lanes)]
    registers, piece = _pieces(wire, stride, columns, lanes)
    return _unzipped([_joined([at.load(piece) for at in places]) for places in registers], reach)


def columns_of(rows: list[Pointer]) -> Callable[[int], Value]:
    """Return a function that loads a column of these rows, of which there is one for each lane."""
    reach = _reach(rows[0].size, len(rows))

    @functools.cache
    def group(start: int) -> list[Value]:
        places = [Pointer((row + start).address, row.kind, exact=reach < len(rows)) for row in rows]
        return _unzipped([_joined([at.load(reach) for at in places[k::reach]]) for k in range(reach)], reach)

    return lambda column: group(column - column % reach)[column % reach]


def transposed(values: list[Value], unit: int = 1) -> list[Value]:
    """Transpose n vectors in squares of n by n, where an entry is `unit` lanes."""
    return _unzipped(values, len(values) * unit, unit)


def _unzipped(values: list[Value], reach: int, unit: int = 1) -> list[Value]:
    """Transpose by repeated `split`."""
    for _ in range(len(values).bit_length() - 1):
        pairs = [split(a, b, reach, unit) for a, b in zip(values[::2], values[1::2], strict=True)]
        values = [halves[k] for k in (0, 1) for halves in pairs]
    return values


def store_columns(wire: Pointer, stride: Value | None, values: list[Value]) -> None:
    """The inverse of `load_columns`."""
    columns, lanes = len(values), values[0].lanes
    reach, half = _reach(wire.size, lanes), columns // 2
    if columns > reach:
        for k in range(0, columns, reach):
            store_columns(wire + k, stride or wire.code.constant(columns), values[k : k + reach])
        return
    for _ in range(half.bit_length()):
        values = [v for a, b in zip(values[:half], values[half:], strict=True) for v in weave(a, b, reach)]
    registers, piece = _pieces(wire, stride, columns, lanes)
    for places, value in zip(registers, values, strict=True):
        for k, at in enumerate(places):
            at.store(value.shuffle(range(k * piece, (k + 1) * piece)))
