"""Turning rows of a wire into columns in scratch memory, and back, through registers."""

from __future__ import annotations

from blocks._native.emit import INT, POINTER, Code, Pointer, Value, kind_of
from blocks._native.shuffles import load_columns, store_columns
from blocks._native.target import vector_lanes

ARGUMENTS = (POINTER, INT, INT, INT, POINTER, INT)
"""wire, its row stride, columns, rows, scratch, its pitch from column to column."""


def _block(wire: Pointer, stride: Value | None, columns: list[Pointer], vector: int, gather: bool) -> None:
    """Move one vector's worth of rows. No `stride` means they are packed end to end."""
    if gather:
        for column, value in zip(columns, load_columns(wire, stride, len(columns), vector), strict=True):
            column.store(value)
    else:
        store_columns(wire, stride, [column.load(vector) for column in columns])


def define(code: Code, name: str, real: type, gather: bool, tabled: bool = False) -> None:
    """Define `name(*ARGUMENTS)`, which copies wire[row, column] to or from scratch[column, row].

    It touches nothing else on either side. If `tabled`, the pitch is instead the address of each
    column's offset, as int32.
    """
    kind, vector = kind_of(real), vector_lanes(real)
    with code.function(name, *ARGUMENTS) as (wire_address, stride, columns, rows, scratch_address, pitch):
        wire, scratch = wire_address.array(kind), scratch_address.array(kind)

        def start(column: Value, k: int, row: Value) -> Pointer:
            if tabled:
                return scratch + row + (pitch.array("i32") + column)[k].to(INT)
            return scratch + (column * pitch + row) + pitch * k

        def blocks(size: int, packed: bool) -> None:
            # A ragged last block is moved back to overlap the one before.
            with code.loop(0, rows, vector) as row, code.loop(0, size if packed else columns, size) as column:
                row, column = (
                    row.minimum(rows - vector),
                    0 * column if packed else column.minimum(columns - size),
                )
                places = [start(column, k, row) for k in range(size)]
                _block(wire + (row * stride + column), None if packed else stride, places, vector, gather)
            code.leave()

        with code.when(rows >= vector):
            for size in (vector >> k for k in range(vector.bit_length() - 1)):
                if size < vector:
                    with code.when(columns.equals(size) & stride.equals(size)):
                        blocks(size, True)
                with code.when(columns >= size):
                    blocks(size, False)
        with code.loop(0, columns) as column, code.loop(0, rows) as row:
            ends = wire + (row * stride + column), start(column, 0, row)
            ends[gather].store(ends[not gather].load())


def emit(real: type, gather: bool) -> str:
    """The same function as a kernel of its own."""
    code = Code()
    define(code, "kernel", real, gather)
    return str(code)
