"""Turning rows of a wire into columns in scratch memory, and back, through registers."""

from __future__ import annotations

from blocks._native.emit import INT, POINTER, Code, Pointer, Value, kind_of
from blocks._native.numbers import split, weave
from blocks._native.target import vector_lanes

ARGUMENTS = (POINTER, INT, INT, INT, POINTER, INT)
"""wire, its row stride, columns, rows, scratch, its pitch from column to column."""


def to_columns(vectors: list[Value]) -> list[Value]:
    """From P vectors that hold rows of P numbers end to end, the P columns."""
    for _ in range(len(vectors).bit_length() - 1):
        pairs = [split(a, b) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
        vectors = [pair[k] for k in (0, 1) for pair in pairs]
    return vectors


def to_rows(vectors: list[Value]) -> list[Value]:
    """The inverse of `to_columns`."""
    half = len(vectors) // 2
    for _ in range(half.bit_length()):
        vectors = [
            value for a, b in zip(vectors[:half], vectors[half:], strict=True) for value in weave(a, b)
        ]
    return vectors


def _joined(pieces: list[Value]) -> Value:
    while len(pieces) > 1:
        pieces = [a.shuffle(range(2 * a.lanes), b) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def _block(
    wire: Pointer,
    stride: Value | None,
    count: Value | None,
    columns: list[Pointer],
    vector: int,
    gather: bool,
) -> None:
    """Move one vector's worth of rows. No `stride` means they are packed end to end."""
    size = len(columns)
    piece = vector if stride is None else size
    places = [wire + (k * vector if stride is None else stride * k) for k in range(vector * size // piece)]
    groups = [places[k : k + vector // piece] for k in range(0, len(places), vector // piece)]
    if gather:
        values = to_columns([_joined([at.load(piece, count) for at in group]) for group in groups])
        for column, value in zip(columns[::-1], values[::-1], strict=True):
            column.store(value)
    else:
        for group, value in zip(groups, to_rows([column.load(vector) for column in columns]), strict=True):
            for k, at in enumerate(group):
                at.store(value.shuffle(range(k * piece, (k + 1) * piece)), count)


def define(code: Code, name: str, real: type, gather: bool) -> None:
    """Define `name(*ARGUMENTS)`, which copies wire[row, column] to or from scratch[column, row].

    It touches nothing else on either side.
    """
    kind, vector = kind_of(real), vector_lanes(real)
    with code.function(name, *ARGUMENTS) as (wire_address, stride, columns, rows, scratch_address, pitch):
        wire, scratch = wire_address.array(kind), scratch_address.array(kind)

        def blocks(size: int, packed: bool, count: Value | None) -> None:
            # A ragged last block is moved back to overlap the one before.
            with code.loop(0, rows, vector) as row, code.loop(0, columns, size) as column:
                row = row.minimum(rows - vector)
                column = column.minimum(columns - size) if count is None else column
                # Column 0 stands in for the missing ones; a gather stores it last.
                order = [
                    column + k if count is None else (count > k).choose(code.constant(k), 0)
                    for k in range(size)
                ]
                places = [scratch + (k * pitch + row) for k in order]
                _block(
                    wire + (row * stride + column), None if packed else stride, count, places, vector, gather
                )
            code.leave()

        with code.when((rows >= vector) & (columns > 1)):
            with code.when(columns >= vector):
                blocks(vector, False, None)
            for size in (2**k for k in range(1, vector.bit_length())):
                if size < vector:
                    with code.when(columns.equals(size) & stride.equals(size)):
                        blocks(size, True, None)
                with code.when(columns <= size):
                    blocks(size, False, columns)
        with code.loop(0, columns) as column, code.loop(0, rows) as row:
            ends = wire + (row * stride + column), scratch + (column * pitch + row)
            ends[gather].store(ends[not gather].load())


def emit(real: type, gather: bool) -> str:
    """The same function as a kernel of its own."""
    code = Code()
    define(code, "kernel", real, gather)
    return str(code)
