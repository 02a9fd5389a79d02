"""The kernel of a sum whose products are each rounded to a whole number. The vector runs along time.

Unless a wire is a real scalar at the sum's own rate, it is first split into planes, one for each phase and
each real number of a sample. Each real number of the output is then summed by itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import Array, lowest_bits
from flow._backend.native.emit import transpose
from flow._backend.native.emit.code import DOUBLE, POINTER, Code, Value
from flow._backend.native.emit.step import ALIGNMENT, Kernel, aligned, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.linear.weighted_sum import CHAINS, Summation, chains, sizes, stretch
from flow._backend.native.math.rounding import rounded
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import RoundedProducts
from flow._ir.net import Node

_FIELDS = (
    *(
        "reads",
        "elements",
        "down",
        "piece",
        "gather",
        "source_count",
        "sources",
        "result",
        "terms",
        "weights",
    ),
    *(f"end{length}" for length in CHAINS),
)
_GAP = 256  # outputs between two taps, past which they are gathered apart

_OFFSET = 1.5 * 2.0**52  # doubles near this are whole numbers, so adding it to a product rounds that
_MOST_BESIDE_OFFSET = 2.0**50
_ROUND_DOWN = 9  # as an instruction of AVX-512 spells it


class _Sources(NamedTuple):
    """Stretches of the wires, each of which is split into planes. Every field has an entry for each."""

    read: Array
    width: Array  # real numbers in a sample
    lag: Array  # of the sample in the first planes
    phases: Array
    extra: Array  # how many older samples each plane needs
    pitch: Array  # from one plane to the next
    place: Array  # of the first plane in scratch, which starts with an address for each source


def rounded_products_kernel(node: Node[RoundedProducts], real: type) -> Kernel:
    op, (y,), vector = node.item, node.writes, vector_lanes(np.float64)
    read, lag = np.array([(part.read, part.lag) for part in op.total.parts], np.int64).T
    weights = np.array([np.broadcast_to(part.weight, y.lanes) for part in op.total.parts], float)
    piece = sizes()[0] * vector
    sources, diagonals, result = _sources(node, read, lag, piece)
    order, ends = chains(diagonals, vector)
    data = pack(
        _FIELDS,
        reads=len(node.inputs),
        elements=y.elements,
        down=op.down,
        piece=piece,
        gather=compile_emitted(transpose.emit, np.float64, True),
        source_count=len(sources.read),
        sources=np.column_stack(sources),
        result=result,
        terms=diagonals[order],
        weights=weights[order].T.repeat(1 + y.complex, axis=0),
        **{f"end{length}": end for length, end in zip(CHAINS, ends, strict=True)},
    )
    bounds = np.array([x.format.bound if x.format.exact and x.format.sure else np.inf for x in node.inputs])
    return Kernel(
        compile_emitted(_emit, op.word.rounding, _are_short(weights, bounds[read]), not weights.all()),
        data,
        scratch=8 * (result + piece),
        batch=piece,
        about=f"sum of {len(read)} rounded products" + (f", polyphase ×1/{op.down}" if op.down > 1 else ""),
        margin=8 * int((sources.phases * sources.width).max()) + 2 * ALIGNMENT,
    )


def _sources(node: Node[RoundedProducts], read: Array, lag: Array, piece: int) -> tuple[_Sources, Array, int]:
    """Lay out the planes for `piece` outputs, and return them with each term's (source, offset).

    The last result is where the planes end.
    """
    down, vector, order = node.item.down, vector_lanes(np.float64), np.lexsort((lag, read))
    read, lag = read[order], lag[order]
    new = (np.diff(read, prepend=-1) != 0) | (np.diff(lag, prepend=0) > _GAP * down)
    source, newest, oldest = np.cumsum(new) - 1, lag[new], np.maximum.reduceat(lag, np.flatnonzero(new))
    width = np.array([x.elements for x in node.reads])[read[new]]
    phases, extra = np.minimum(oldest - newest + 1, down), (oldest - newest) // down
    pitch = (
        (piece + extra) // vector + 1 | 1
    ) * vector  # an odd number of vectors spreads them over the cache
    lengths = np.where(width * down > 1, phases * width * pitch, 0)
    places = aligned(8 * len(width)) // 8 + np.cumsum([0, *lengths])
    age, phase = np.divmod(lag - newest[source], down)
    offset = (phases[source] - 1 - phase) * (width * pitch)[source] + extra[source] - age
    sources = _Sources(read[new], width, newest + phases - 1, phases, extra, pitch, places[:-1])
    return sources, np.column_stack([source, offset])[np.argsort(order)], int(places[-1])


def _are_short(weights: Array, bounds: Array) -> bool:
    """Whether a double holds each product exactly, and their sum is far below `_OFFSET`."""
    if not np.isfinite(bounds).all():
        return False
    sizes_of_products = abs(weights) * bounds[:, None]
    exact = (sizes_of_products <= _MOST_BESIDE_OFFSET * lowest_bits(weights)).all()
    return bool(exact and (sizes_of_products + 1).sum(axis=0).max() < _MOST_BESIDE_OFFSET)


class _Rounded(Summation):
    """Multiplies, rounds and adds, in three instructions."""

    def __init__(self, rounding: str) -> None:
        self._rounding = rounding

    def add(self, weight: Value, x: Value, total: Value, place: int, chain: int) -> Value:
        return total + rounded(self._rounding, weight * x)


class _Nearest(Summation):
    """Rounds as it multiplies, by adding the offset. The next product of a chain takes that off again."""

    def add(self, weight: Value, x: Value, total: Value, place: int, chain: int) -> Value:
        if place % 2:
            return total + weight.fma(x, -_OFFSET)
        total += weight.fma(x, _OFFSET)
        return total if place + 1 < chain else total - _OFFSET


class _Floor(Summation):
    """Keeps the offset in the sum, so that one instruction of AVX-512 multiplies, adds and rounds down."""

    offset = _OFFSET

    def add(self, weight: Value, x: Value, total: Value, place: int, chain: int) -> Value:
        arguments = [weight, x, total, x.code.constant(_ROUND_DOWN, "i32")]
        return x.code.intrinsic("x86.avx512.vfmadd.pd.512", DOUBLE, x.lanes, arguments)


class _Masked(Summation):
    """Another summation, in which a zero weight blocks a NaN."""

    def __init__(self, inner: Summation) -> None:
        self._inner, self.offset = inner, inner.offset

    def add(self, weight: Value, x: Value, total: Value, place: int, chain: int) -> Value:
        return self._inner.add(weight, weight.differs(0).choose(x, 0), total, place, chain)


def _summation(rounding: str, short: bool) -> Summation:
    if short and rounding == "nearest":
        return _Nearest()
    if short and rounding == "floor" and target().vector_bytes == 64:
        return _Floor()
    return _Rounded(rounding)


def _emit(rounding: str, short: bool, has_zeros: bool) -> str:
    code, how = Code(), _summation(rounding, short)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        port, elements, down = step["reads"], step["elements"], step["down"]
        scratch, count = step.scratch.of(DOUBLE), step.count(port)
        with code.loop(0, count, step["piece"]) as start, code.loop(0, elements) as element:
            length, time = (count - start).minimum(step["piece"]), (step.first(port) + start) * down
            with code.loop(0, step["source_count"]) as k:
                read, width, lag, phases, extra, pitch, place = step.row("sources", k, len(_Sources._fields))
                x = step.samples(read, DOUBLE) + (time - lag - extra * down - step.first(read)) * width
                is_split = width * down > 1
                with code.when(is_split & element.equals(0)):
                    arguments = x, width * down, phases * width, length + extra, scratch + place, pitch
                    code.call(step["gather"].to(POINTER), *arguments)
                planes = scratch + (place + element % width * pitch)
                step.scratch.of(POINTER)[k] = is_split.choose(planes.address, x.address)
            y, result = step.samples(port, DOUBLE) + (start * elements + element), scratch + step["result"]
            sums = (elements > 1).choose(result.address, y.address).array(DOUBLE)
            weights = step.array("weights", DOUBLE) + element * step[f"end{CHAINS[-1]}"]
            stretch(step, weights, sums, length, vector_lanes(np.float64), _Masked(how) if has_zeros else how)
            with code.when(elements > 1), code.loop(0, length) as n:
                y[n * elements] = result[n]
    return str(code)
