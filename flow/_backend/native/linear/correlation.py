"""The kernel of a sum over time of products of two wires' numbers, as in a correlator.

The sums form a matrix, with a row for each real number of one wire and a column for each of the
other. It is covered with tiles that fit the registers, and only the tiles that are wanted are worked
out. Each output is one entry of the matrix or the sum of two, so complex numbers need no shuffles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._backend.native.emit.code import POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import ALIGNMENT, Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import ceil_div
from flow._ir.fused import Correlation
from flow._ir.net import Node

_FIELDS = (
    *("down", "elements", "ports", "taps", "behind", "weights"),
    *("tile_count", "tiles", "entries", "factors"),
)
_TAPS_AT_ONCE = 128  # that go through every tile before the next do, so that their samples stay in the cache
_PASTS_IN_TILE = 4  # so that the input can be read where it lies
# Costs, in vector operations.
_FEWEST_OPERATIONS = 8  # that one tap takes in a tile, since each sum waits for its last product
_OUTPUT_COST = 5  # of picking one number out of the matrix
_STORED_COST = 7  # of each vector of products, if its factors are gathered and it is written out


class _Tiling(NamedTuple):
    """Tiles of so many `rows` and `vectors`. The rows are the numbers of the wire number `first`."""

    first: int
    rows: int
    vectors: int
    corners: Array  # the first row and column of each tile
    places: Array  # of each product, counted through all the tiles

    @property
    def cost(self) -> int:
        """Vector operations for each tap, of which either the loads or the products bound the speed."""
        each = max(self.rows * self.vectors, self.rows + self.vectors, _FEWEST_OPERATIONS)
        return len(self.corners) * each


def _tiling(op: Correlation, real: type) -> _Tiling:
    """The cheapest way to cover the products."""
    shapes = [(8, 2), (16, 1), (4, 4)] if target().registers > 16 else [(4, 2), (6, 2)]
    shapes += [(8, 1), (2, 4), (1, 8)]
    sides, vector, found = (op.products.left, op.products.right), vector_lanes(real), []
    for first in 0, 1:
        row, column = (sides[read] - sides[read].min() for read in (first, 1 - first))
        for rows, vectors in shapes:
            width, (band, row_within) = vectors * vector, np.divmod(row, rows)
            start = np.full(band.max() + 1, column.max())  # of the first tile in each band of rows
            np.minimum.at(start, band, column)
            start -= start % vector
            across, column_within = np.divmod(column - start[band], width)
            span = across.max() + 1
            used, tile = np.unique(band * span + across, return_inverse=True)
            corners = np.column_stack([used // span * rows, start[used // span] + used % span * width])
            corners += sides[first].min(), sides[1 - first].min()
            places = (tile * rows + row_within) * width + column_within
            found.append(_Tiling(first, rows, vectors, corners, places))
    return min(found, key=lambda tiling: tiling.cost)


def gains(op: Correlation, real: type) -> bool:
    """Whether this kernel is faster than writing the products out and then adding them up."""
    numbers, taps = int(op.products.row.max()) + 1, len(op.total.lags)
    stored = ceil_div(numbers, vector_lanes(real)) * (taps + _STORED_COST * op.total.down)
    return _tiling(op, real).cost * taps + _OUTPUT_COST * numbers < stored


def correlation_kernel(node: Node[Correlation], real: type) -> Kernel:
    op, elements, item = node.item, node.writes[0].elements, np.dtype(real).itemsize
    tiling, row = _tiling(op, real), op.products.row
    taps = np.flatnonzero(op.total.weights)  # a zero blocks a NaN
    taps = taps[np.argsort(-op.total.lags[taps])]
    weights = op.total.weights[taps]
    is_boxcar = len(set(weights.tolist())) == 1  # its one weight is applied to the sums
    width = tiling.vectors * vector_lanes(real)
    size = len(tiling.corners) * tiling.rows * width
    # Each output takes two entries. One that has a single product takes the 0 after the last tile too.
    is_second = np.ones(len(row), np.int64)
    is_second[np.unique(row, return_index=True)[1]] = 0
    entries = np.full((elements, 2), size)
    factors: Array = np.zeros((elements, 2), real)
    entries[row, is_second] = tiling.places
    factors[row, is_second] = op.products.sign * (weights[0] if is_boxcar else 1)
    reads = tiling.first, 1 - tiling.first
    data = pack(
        _FIELDS,
        down=op.total.down,
        elements=elements,
        ports=np.array([(read, op.elements[read]) for read in reads], np.int64),
        taps=len(taps),
        behind=np.outer(-op.total.lags[taps], [op.elements[read] for read in reads]).astype(np.int64),
        weights=weights.astype(real),
        tile_count=len(tiling.corners),
        tiles=tiling.corners.astype(np.int64),
        entries=entries.astype(np.int64),
        factors=factors,
    )
    return Kernel(
        compile_emitted(_emit, real, tiling.rows, tiling.vectors, is_boxcar),
        data,
        scratch=size * item + ALIGNMENT,
        batch=_PASTS_IN_TILE * ceil_div(len(op.total.lags), op.total.down),
        about=f"sums of {len(taps)} products, in blocks of {tiling.rows} × {width}",
        margin=(width + tiling.rows) * item + 2 * ALIGNMENT,
    )


def _emit(real: type, rows: int, vectors: int, is_boxcar: bool) -> str:
    code, kind, vector = Code(), kind_of(real), vector_lanes(real)
    with code.function("kernel", POINTER) as (address,):
        step, out = StepView(address, _FIELDS), 2
        sums, size, taps = step.scratch.of(kind), rows * vectors * vector, step["taps"]
        with code.loop(0, step.count(out)) as index:
            now, wires = (step.first(out) + index) * step["down"], []
            for side in 0, 1:
                read, elements = step.row("ports", code.constant(side), 2)
                wires.append(step.samples(read, kind) + (now - step.first(read)) * elements)
            with code.loop(0, step["tile_count"] * size + 1, vector) as place:
                (sums + place).store(code.constant(0, kind, vector))
            with code.loop(0, taps, _TAPS_AT_ONCE) as low, code.loop(0, step["tile_count"]) as tile:
                high = taps.minimum(low + _TAPS_AT_ONCE)
                step.fetch_ahead((high - low) * (rows * vectors))
                u, v = (wire + corner for wire, corner in zip(wires, step.row("tiles", tile, 2), strict=True))
                _add_taps(step, sums + tile * size, u, v, (low, high), (rows, vectors, vector), is_boxcar)
            y, factors = step.samples(out, kind) + index * step["elements"], step.array("factors", kind)
            with code.loop(0, step["elements"]) as k:
                a, b = step.row("entries", k, 2)
                y[k] = sums[a] * factors[k * 2] + sums[b] * factors[k * 2 + 1]
    return str(code)


def _add_taps(
    step: StepView,
    tile: Pointer,
    u: Pointer,
    v: Pointer,
    taps: tuple[Value, Value],
    shape: tuple[int, int, int],
    is_boxcar: bool,
) -> None:
    """Add a range of `taps` to a tile whose `shape` is its rows, its vectors and the lanes of each."""
    rows, vectors, vector = shape
    sums = [Variable((tile + k * vector).load(vector)) for k in range(rows * vectors)]
    with tile.code.loop(*taps) as tap:
        u_behind, v_behind = step.row("behind", tap, 2)
        columns = [(v + v_behind + k * vector).load(vector) for k in range(vectors)]
        if not is_boxcar:
            columns = [column * step.array("weights", tile.kind)[tap] for column in columns]
        for row in range(rows):
            factor = (u + u_behind)[row].spread(vector)
            for total, column in zip(sums[row * vectors :], columns, strict=False):
                total.value = factor.fma(column, total.value)
    for k, total in enumerate(sums):
        (tile + k * vector).store(total.value)
