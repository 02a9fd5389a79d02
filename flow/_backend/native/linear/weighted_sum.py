"""The kernel of a map made of whole diagonals with one weight each: the vector runs along the wire.

That is any filter or sum at one rate, and also such maps as overlap-add, which do the same to every
number of a long period. Terms a vector apart form a chain, in which each load serves them all.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array, Terms
from flow._backend.native.emit.code import POINTER, Code, Pointer, Value, Variable, kind_of
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import target, vector_lanes
from flow._backend.native.runtime.jit import compile_emitted
from flow._integers import ceil_div

CHAINS = (4, 3, 2, 1)
"""The lengths of chain for which there is code."""

_FIELDS = ("elements", "up", "reads", "ports", "terms", "weights", *(f"end{length}" for length in CHAINS))
_LEAST_PERIOD = 8  # vectors in a period, below which starting each period costs too much
_PERIODS = 16  # in a call, so that the past of a wire of frames is seldom moved
_LONG_PERIOD = 16 << 10  # bytes of input; so many such periods would crowd the second-level cache


class Summation:
    """How a sum takes in its products. It starts from `offset`, which is taken off at the end."""

    offset = 0.0

    def add(self, weight: Value, x: Value, total: Value, place: int, chain: int) -> Value:
        """Add one product, which has this `place` in a `chain` of so many."""
        return weight.fma(x, total)


def sizes() -> tuple[int, ...]:
    """How many vectors of output are summed at once."""
    return (16, 8, 2, 1) if target().registers > 16 else (10, 8, 2, 1)


def along_wire_kernel(
    diagonals: Array, weights: Array, elements: int, ports: Array, real: type, up: int = 0
) -> Kernel:
    """The kernel of y[n] = Σ weight · x_read[n + offset], with a (read, offset) for each diagonal.

    With `up`, n counts within each period of that many samples. `ports` has a row for each input:
    its numbers per sample and per period.
    """
    order, ends = chains(diagonals, vector_lanes(real))
    data = pack(
        _FIELDS,
        elements=elements,
        up=up,
        reads=len(ports),
        ports=ports,
        terms=diagonals[order],
        weights=weights[order].astype(real),
        **{f"end{length}": end for length, end in zip(CHAINS, ends, strict=True)},
    )
    periods = _PERIODS if ports[:, 1].sum() * np.dtype(real).itemsize < _LONG_PERIOD else _PERIODS // 2
    batch = periods * up or ceil_div(sizes()[0] * vector_lanes(real), elements)
    about = f"weighted sum of {len(diagonals)}"
    return Kernel(compile_emitted(_emit, real), data, scratch=8 * len(ports), batch=batch, about=about)


def diagonal_kernel(terms: Terms, real: type) -> Kernel | None:
    """The kernel of a merged map without zero weights, if this one suits it."""
    count, rest = divmod(len(terms.row), terms.rows)
    endless = terms.up == 1 and (terms.strides == terms.rows).all()
    long = terms.rows >= _LEAST_PERIOD * vector_lanes(real)
    if rest or not count or len(terms.out_elements) > 1 or not (endless or long):
        return None
    # It suits if every row has the same terms, moved along by one.
    read, offset, weight = (
        x.reshape(-1, count) for x in (terms.read, terms.column - terms.row, terms.weight)
    )
    if (terms.row != np.arange(terms.rows).repeat(count)).any():
        return None
    if any((field != field[0]).any() for field in (read, offset, weight)):
        return None
    diagonals = np.column_stack([read[0], offset[0]])
    ports, up = np.column_stack([terms.in_elements, terms.strides]), 0 if endless else terms.up
    return along_wire_kernel(diagonals, weight[0], terms.out_elements[0], ports, real, up)


def chains(diagonals: Array, vector: int) -> tuple[Array | slice, list[int]]:
    """An order that puts the diagonals in chains, the longest first, and where each length ends."""
    if len(diagonals) <= 4:
        return slice(None), [0, 0, 0, len(diagonals)]
    read, offset = diagonals.T
    order = np.lexsort((offset, offset % vector, read))
    new = (np.diff(read[order], prepend=-1) != 0) | (np.diff(offset[order], prepend=0) != vector)
    kind = chain_kinds(new)
    return order[np.argsort(kind, kind="stable")], np.bincount(kind, minlength=len(CHAINS)).cumsum().tolist()


def chain_kinds(new: Array) -> Array:
    """Cut runs of terms into chains, and give for each term the index in `CHAINS` of its chain's length.

    A run starts wherever `new` is true.
    """
    run, most = np.cumsum(new) - 1, CHAINS[0]
    place, length = np.arange(len(run)) - np.flatnonzero(new)[run], np.bincount(run)[run]
    return np.where(place < length // most * most, 0, most - length % most)


def store_sums(y: Pointer, sums: list[Variable], room: Value) -> None:
    """Store consecutive vectors, of which only the last can overshoot `room`."""
    vector = sums[0].value.lanes
    for k, total in enumerate(sums[:-1]):
        (y + k * vector).store(total.value)
    before = (len(sums) - 1) * vector
    with y.code.when(room >= before + vector):
        (y + before).store(sums[-1].value)
    with y.code.when(room < before + vector):
        (y + before).store(sums[-1].value, room - before)


def _emit(real: type) -> str:
    code, kind = Code(), kind_of(real)
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        reads, up, elements, ports = step["reads"], step["up"], step["elements"], step.array("ports")
        first, stop = step.first(reads), step.first(reads) + step.count(reads)
        done = Variable(first)
        with code.repeat(lambda: done.value < stop):
            start, end = done.value, Variable(stop)
            period = Variable(start)
            with code.when(up > 0):
                period.value = start // up
                end.value = stop.minimum((period.value + 1) * up)
            within = (up > 0).choose((start - period.value * up) * elements, 0)
            with code.loop(0, reads) as read:
                offset = period.value * ports[read * 2 + 1] - step.first(read) * ports[read * 2] + within
                step.scratch.of(POINTER)[read] = (step.samples(read, kind) + offset).address
            y = step.samples(reads, kind) + (start - first) * elements
            length = (end.value - start) * elements
            stretch(step, step.array("weights", kind), y, length, vector_lanes(real), Summation())
            done.value = end.value
    return str(code)


def stretch(step: StepView, weights: Pointer, y: Pointer, length: Value, vector: int, how: Summation) -> None:
    """Compute `length` numbers, with the address of each input's first in scratch."""
    code, kind, wires = y.code, y.kind, step.scratch.of(POINTER)
    terms = step.array("terms")
    ends = [code.constant(0), *(step[f"end{chain}"] for chain in CHAINS)]
    for start, size in code.sweep((length + (vector - 1)) // vector, sizes()):
        sums, at = [Variable(code.constant(how.offset, kind, vector)) for _ in range(size)], start * vector
        if size >= 8:
            step.fetch_ahead(ends[-1] * size)
        for chain, low, high in zip(CHAINS, ends, ends[1:], strict=False):
            with code.loop(low, high, chain) as term:
                x = wires[terms[term * 2]].array(kind) + (at + terms[term * 2 + 1])
                taps = [(weights + term)[k].spread(vector) for k in range(chain)]
                for row in range(size + chain - 1):
                    value = (x + row * vector).load(vector)
                    for k in range(max(row - size + 1, 0), min(row + 1, chain)):
                        sums[row - k].value = how.add(taps[k], value, sums[row - k].value, k, chain)
        if how.offset:
            for total in sums:
                total.value -= how.offset
        store_sums(y + at, sums, length - at)
