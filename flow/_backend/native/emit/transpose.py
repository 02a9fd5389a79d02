"""Turning rows of a wire into columns in scratch memory, and back, through registers."""

from __future__ import annotations

import numpy as np

from blocks.model import Array
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, kind_of
from flow._backend.native.emit.shuffles import load_columns, store_columns
from flow._backend.native.emit.target import vector_lanes

ARGUMENTS = (POINTER, INT, INT, INT, POINTER, INT)
"""The wire, its stride from row to row, the columns, the rows, the scratch, and its pitch between columns."""


def define(code: Code, name: str, real: type, gather: bool, tabled: bool = False) -> None:
    """Define `name(*ARGUMENTS)`, which copies wire[row, column] to or from scratch[column, row].

    It touches nothing else on either side. If `tabled`, the pitch is instead the address of a
    `column_table`, and each number is weighted on the way.
    """
    kind, vector = kind_of(real), vector_lanes(real)
    with code.function(name, *ARGUMENTS) as (wire_address, stride, columns, rows, scratch_address, pitch):
        wire, scratch = wire_address.array(kind), scratch_address.array(kind)

        def start(column: Value, k: int, row: Value) -> Pointer:
            """Where a row of the k-th column after `column` lies in scratch."""
            if tabled:
                return scratch + row + (pitch.array(kind) + column * 2 + 2 * k).of("i32")[0].to(INT)
            return scratch + (column * pitch + row) + pitch * k

        def weighted(value: Value, column: Value, k: int) -> Value:
            return value * (pitch.array(kind) + column * 2)[2 * k + 1] if tabled else value

        def block(row: Value, column: Value, size: int, packed: bool, lanes: int) -> None:
            corner, step = wire + (row * stride + column), None if packed else stride
            if gather:
                for k, value in enumerate(load_columns(corner, step, size, lanes)):
                    start(column, k, row).store(weighted(value, column, k))
            else:
                values = [weighted(start(column, k, row).load(lanes), column, k) for k in range(size)]
                store_columns(corner, step, values)

        def blocks(size: int, packed: bool, lanes: int) -> None:
            """Copy it all, `lanes` rows by `size` columns at a time. `packed` rows lie end to end."""
            # A ragged last block is moved back to overlap the one before.
            with code.loop(0, rows, lanes) as row, code.loop(0, size if packed else columns, size) as column:
                column = code.constant(0) if packed else column.minimum(columns - size)
                block(row.minimum(rows - lanes), column, size, packed, lanes)
            code.leave()

        with code.when(rows >= vector):
            for size in (vector >> k for k in range(vector.bit_length() - 1)):
                if size < vector:
                    with code.when(columns.equals(size) & stride.equals(size)):
                        blocks(size, True, vector)
                with code.when(columns >= size):
                    blocks(size, False, vector)
        for lanes in (vector >> k for k in range(1, vector.bit_length() - 1) if tabled):  # a few frames
            with code.when((rows >= lanes) & (columns >= lanes)):
                blocks(lanes, False, lanes)
        with code.loop(0, columns) as column, code.loop(0, rows) as row:
            source, into = _directed(wire + (row * stride + column), start(column, 0, row), gather)
            into.store(weighted(source.load(), column, 0))


def _directed(in_wire: Pointer, in_scratch: Pointer, gather: bool) -> tuple[Pointer, Pointer]:
    """Where to copy from, and where to."""
    return (in_wire, in_scratch) if gather else (in_scratch, in_wire)


def column_table(offsets: Array, weights: Array) -> Array:
    """Each column's offset in scratch, as an int32, and its weight."""
    table = np.zeros(len(offsets), np.dtype([("offset", np.int32), ("weight", weights.dtype)], align=True))
    table["offset"], table["weight"] = offsets, weights
    return table


def emit(real: type, gather: bool) -> str:
    """What `define` defines, as a kernel of its own."""
    code = Code()
    define(code, "kernel", real, gather)
    return str(code)


def emit_bundles(item: int, size: int, gather: bool) -> str:
    """Like `emit`, but each bundle of `size` columns stays together. A number takes `item` bytes."""
    code, words = Code(), item // 4
    with code.function("kernel", *ARGUMENTS) as (wire_address, stride, columns, rows, scratch_address, pitch):
        wire, scratch = wire_address.array("i32"), scratch_address.array("i32")
        whole = columns // size
        with code.loop(0, rows) as row:

            def copy(bundle: Value, column: Value | int, width: int) -> None:
                outer = wire + (row * stride + bundle * size + column) * words
                source, into = _directed(
                    outer, scratch + (bundle * pitch + row * size + column) * words, gather
                )
                into.store(source.load(width * words))

            with code.loop(0, whole) as bundle:
                copy(bundle, 0, size)
            left = columns - whole * size
            for width in (1 << k for k in range((size - 1).bit_length())):
                with code.when((left & width).differs(0)):
                    copy(whole, left & (width - 1), width)
    return str(code)
