"""The kernel of a map that falls into many like blocks of a few vectors each, as a stage of butterflies does.

A block's inputs are loaded once for all of its outputs. The shuffles are written into the code, so each
pattern of block is compiled on its own. The places and the weights are data.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from blocks.model import Terms
from flow._backend.native.emit.code import POINTER, Code, Value, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.runtime.jit import compile_text

_FIELDS = ("blocks", "taken", "given", "offsets", "places", "weight_step", "weights")
_FEWEST_BLOCKS = 4
_MOST_VECTORS = 8  # that a block reads or writes, and terms in one of its rows


class _Pattern(NamedTuple):
    """For each vector that a block writes and each of its terms, the number that each lane `picks`.

    Numbers are counted through the vectors that the block `reads`, laid end to end.
    """

    reads: int
    picks: tuple[tuple[tuple[int, ...], ...], ...]


def small_blocks_kernel(terms: Terms, real: type) -> Kernel | None:
    """Return the kernel, or None unless the map has no memory and is made of such blocks."""
    vector = vector_lanes(real)
    if terms.up > 1 or terms.down != (1,) or len(terms.out_elements) > 1 or terms.rows % vector:
        return None
    terms = terms.merged()
    terms = terms.select(terms.weight != 0)
    counts = np.bincount(terms.row, minlength=terms.rows)
    if np.ptp(counts) or not 0 < counts[0] <= _MOST_VECTORS or terms.column.min() < 0:
        return None

    # The vectors of the output whose inputs begin at the same place are one block.
    shape = terms.rows // vector, vector, counts[0]
    columns, weights = (array.reshape(shape).swapaxes(1, 2) for array in (terms.column, terms.weight))
    starts = columns.min(axis=(1, 2))
    distinct, sizes = np.unique(starts, return_counts=True)
    if len(distinct) < _FEWEST_BLOCKS or np.ptp(sizes) or sizes[0] > _MOST_VECTORS:
        return None
    members = np.argsort(starts, kind="stable").reshape(len(distinct), -1)
    loads, lanes = np.divmod(columns[members] - distinct[:, None, None, None], vector)
    offsets, which = np.unique(loads[0], return_inverse=True)
    are_alike = (loads == loads[0]).all() and (lanes == lanes[0]).all()
    stays_inside = distinct[-1] + (offsets[-1] + 1) * vector <= terms.in_elements[0]
    if not (are_alike and stays_inside) or len(offsets) > _MOST_VECTORS:
        return None

    picks = (which.reshape(lanes[0].shape) * vector + lanes[0]).tolist()
    pattern = _Pattern(len(offsets), tuple(tuple(map(tuple, output)) for output in picks))
    weights = weights[members].astype(real)
    are_shared = (weights == weights[0]).all()
    data = pack(
        _FIELDS,
        blocks=len(members),
        taken=terms.in_elements[0],
        given=terms.rows,
        offsets=offsets.astype(np.int64) * vector,
        places=np.column_stack([distinct, members * vector]).astype(np.int64),
        weight_step=0 if are_shared else weights[0].size,
        weights=weights[0] if are_shared else weights,
    )
    compiled = compile_text(_emit(pattern, real, vector))
    about = f"{len(members)} like blocks, {counts[0]} products per output"
    return Kernel(compiled.address, data, about=about, generated=(compiled,))


@functools.lru_cache(64)
def _emit(pattern: _Pattern, real: type, vector: int) -> str:
    code, kind = Code(), kind_of(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        offsets = [step.array("offsets")[k] for k in range(pattern.reads)]
        blocks, weight_step, table = step["blocks"], step["weight_step"], step.array("weights", kind)
        all_places = step.array("places")
        with code.loop(0, step.count(1)) as n:
            x, y = step.samples(0, kind) + n * step["taken"], step.samples(1, kind) + n * step["given"]
            with code.loop(0, blocks) as block:
                places, weights = all_places + block * (1 + len(pattern.picks)), table + block * weight_step
                loaded = [(x + (places[0] + offset)).load(vector) for offset in offsets]
                for k, output in enumerate(pattern.picks):
                    total = code.constant(0, kind, vector)
                    for j, picks in enumerate(output):
                        weight = (weights + (k * len(output) + j) * vector).load(vector)
                        total = weight.fma(_picked(loaded, picks), total)
                    (y + places[1 + k]).store(total)
    return str(code)


def _picked(loaded: list[Value], picks: tuple[int, ...]) -> Value:
    """Return the vector of these numbers of the `loaded` vectors, taking in one of those at a time."""
    vector = len(picks)
    first, *others = sorted({pick // vector for pick in picks})
    result = loaded[first].shuffle([pick % vector for pick in picks])
    for source in others:
        lanes = [vector + pick % vector if pick // vector == source else k for k, pick in enumerate(picks)]
        result = result.shuffle(lanes, loaded[source])
    return result
