"""One sample of a wire in registers, and the arithmetic that generated code does on it."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from blocks.model import Array, Shape
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, WIDE, Pointer, Value, Variable
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._backend.native.emit.step import ALIGNMENT, aligned
from flow._backend.native.emit.target import target, vector_lanes

Sample = Sequence[Number]
"""A scalar, or a vector cut into register-sized chunks. Lanes past its width hold anything."""

_CHAINS = 4  # partial sums kept apart, so that a long sum is not one chain of latencies


class _Lazy(Sequence[Number]):
    """A sample whose chunks are emitted where they are used, which keeps few of them live."""

    def __init__(self, chunks: int, make: Callable[[int], Number]) -> None:
        self._chunks, self._make = range(chunks), make

    def __len__(self) -> int:
        return len(self._chunks)

    def __getitem__(self, index: Any) -> Any:
        return self._make(self._chunks[index])


def chunking(lanes: int) -> tuple[int, int]:
    """Lanes per chunk (0 for a scalar) and the number of chunks."""
    size = min(vector_lanes(np.float64), 1 << (lanes - 1).bit_length())
    return (0, 1) if lanes == 1 else (size, -(-lanes // size))


def room(shape: Shape) -> float:
    """The share of the registers that a sample takes."""
    return chunking(shape.lanes)[1] * (1 + shape.complex) / target().registers


def strip(remembered: int) -> int:
    """How many independent lanes to step at once, if each keeps so many real numbers at hand."""
    return vector_lanes(np.float64) * (4 if 8 * remembered <= target().registers else 2)


def each(function: Callable[..., Value], *given: Number) -> Number:
    """Apply a function to real and imaginary parts alike."""
    return assemble([function(*values) for values in zip(*map(parts, given), strict=True)])


def load(at: Pointer, shape: Shape) -> Sample:
    size, chunks = chunking(shape.lanes)
    pieces = [(at + k * size * (1 + shape.complex), shape.lanes - k * size) for k in range(chunks)]
    kind = INT if at.kind == INT else DOUBLE
    return [numbers.load(p, shape.complex, size, left).to(kind) for p, left in pieces]


def store(at: Pointer, shape: Shape, sample: Sample) -> None:
    size, _ = chunking(shape.lanes)
    for k, chunk in enumerate(sample):
        numbers.store(at + k * size * (1 + shape.complex), chunk, shape.lanes - k * size)


class Register:
    """A sample that is carried from one turn of a loop to the next."""

    def __init__(self, sample: Sample) -> None:
        self._slots = [[Variable(value) for value in parts(chunk)] for chunk in sample]

    def get(self) -> Sample:
        return [assemble([slot.value for slot in chunk]) for chunk in self._slots]

    def set(self, sample: Sample) -> None:
        for slots, chunk in zip(self._slots, sample, strict=True):
            for slot, value in zip(slots, parts(chunk), strict=True):
                slot.value = value


class Stacked:
    """A `Register` for a sample too wide for the CPU's. It is overwritten in place, chunk by chunk.

    Left to itself, LLVM would copy the chunks from one stack slot to another on every turn.
    """

    def __init__(self, sample: Sample) -> None:
        self._lanes, self._kind = parts(sample[0])[0].lanes, parts(sample[0])[0].kind
        self._slots = [[v.code.stack(v.kind, 1, v.lanes).address for v in parts(chunk)] for chunk in sample]
        self._replaced: dict[int, Number] = {}
        self.set(self.passing(sample))

    def _load(self, chunk: int, exact: bool) -> Number:
        return assemble([Pointer(slot, self._kind, exact).load(self._lanes) for slot in self._slots[chunk]])

    def get(self) -> Sample:
        return _Lazy(len(self._slots), lambda k: self._replaced.get(k) or self._load(k, True))

    def passing(self, sample: Sample) -> Sample:
        """The next sample, each chunk of which is stored as soon as it is worked out."""

        def chunk(k: int) -> Number:
            new, self._replaced[k] = sample[k], self._load(k, False)
            for slot, value in zip(self._slots[k], parts(new), strict=True):
                Pointer(slot, self._kind, exact=True).store(value)
            return new

        return _Lazy(len(sample), lambda k: self._load(k, False) if k in self._replaced else chunk(k))

    def set(self, sample: Sample) -> None:
        """End the turn, given what `passing` returned."""
        list(sample)
        self._replaced.clear()


class Constants:
    """Builds a kernel's data while emitting the code that reads it."""

    def __init__(self, data: Pointer) -> None:
        self._data, self.content = data, bytearray()
        self.strip: tuple[Value, int] | None = None  # the first lane in use, and how many

    def place(self, content: bytes, align: bool = True) -> Pointer:
        self.content += bytes(aligned(len(self.content)) - len(self.content) if align else 0)
        self.content += content + bytes(-len(content) % 8)
        return (self._data + (len(self.content) - len(content) - -len(content) % 8)).of(DOUBLE)

    def sample(self, values: Any, kind: str = DOUBLE) -> Sample:
        """A number, or an array with one for each lane."""
        array = np.ravel(values)
        size, chunks = chunking(len(array))
        planes = np.zeros(
            (1 + (array.dtype.kind == "c"), chunks * size or 1), np.int64 if kind == INT else float
        )
        planes[:, : len(array)] = [array.real, array.imag][: len(planes)]
        places = [self.place(plane.tobytes(), plane.nbytes >= ALIGNMENT).of(kind) for plane in planes]
        if self.strip and size:
            places, (size, chunks) = [at + self.strip[0] for at in places], chunking(self.strip[1])
        return _Lazy(chunks, lambda k: assemble([(at + k * size).load(size) for at in places]))

    def wide(self, values: Array) -> Sample:
        """The same for whole numbers, in 128 bits."""
        if np.abs(values).max() < 2.0**63:
            return [chunk.to(WIDE) for chunk in self.sample(values, INT)]
        high = np.round(values * 2.0**-62)
        halves = zip(self.wide(high), self.wide(values - high * 2.0**62), strict=True)
        return [each(lambda upper, lower: (upper << 62) + lower, *pair) for pair in halves]


def late_lanes(weights: Mapping[tuple[Any, int], Any]) -> set[tuple[Any, int]]:
    """The (wire, lag) at which some lanes, but not all, have yet to meet a weight on that wire."""
    met: dict[Any, Any] = {}
    late = set()
    for wire, lag in sorted(weights, key=lambda key: key[1]):
        met[wire] = met.get(wire, False) | (np.ravel(weights[wire, lag]) != 0)
        if len(met[wire]) > 1 and not met[wire].all():
            late.add((wire, lag))
    return late


def unless_zero(weight: Sample, x: Sample) -> Sample:
    """x with zeros where the weight is zero, so that a NaN does not come through before its time."""
    used = [functools.reduce(operator.or_, [part.differs(0) for part in parts(chunk)]) for chunk in weight]
    return [each(functools.partial(mask.choose, no=0), x[k % len(x)]) for k, mask in enumerate(used)]


def weighted_sum(terms: Sequence[tuple[Sample | None, Sample, int]], y: Shape) -> Sample:
    """Σ weight · x over (weight, x, lanes of x), as `WeightedSum` defines it; no weight is a copy."""
    size, chunks = chunking(y.lanes)
    if terms[0][0] is None:
        return terms[0][1]
    first = parts(terms[0][1][0])[0]
    zero = first.code.constant(0, first.kind)

    def total(pairs: Sequence[tuple[Number, Number]]) -> list[Value | None]:
        chains: list[list[Value | None]] = [
            [None] * (1 + y.complex) for _ in range(_CHAINS if len(pairs) > 6 else 1)
        ]
        for k, (weight, x) in enumerate(pairs):
            numbers.accumulate(chains[k % len(chains)], weight, x)
        sums = [[value for value in part if value is not None] for part in zip(*chains, strict=True)]
        return [_tree(values) if values else None for values in sums]

    def pick(sample: Sample | None, k: int) -> Number:
        assert sample is not None
        return sample[k % len(sample)]

    if y.lanes > 1:

        def chunk(k: int) -> Number:
            totals = total([(pick(w, k), pick(x, k)) for w, x, _ in terms])
            return assemble([(value or zero).spread(size) for value in totals])

        return _Lazy(chunks, functools.cache(chunk))
    by_size: dict[int, list[tuple[Number, Number]]] = {0: []}
    for weight, x, lanes in terms:
        width, x = chunking(lanes)[0], list(x)
        if (mask := zero.code.mask(width, lanes - (len(x) - 1) * width)) is not None:
            x[-1] = each(functools.partial(mask.choose, no=0), x[-1])
        by_size.setdefault(width, []).extend((pick(weight, k), value) for k, value in enumerate(x))
    partial = [
        [value.total() for value in part if value] for part in zip(*map(total, by_size.values()), strict=True)
    ]
    return [assemble([_tree(values) if values else zero for values in partial])]


def _tree(values: list[Value]) -> Value:
    half = len(values) // 2
    return _tree(values[:half]) + _tree(values[half:]) if half else values[0]
