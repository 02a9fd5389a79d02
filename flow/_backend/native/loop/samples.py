"""One sample of a wire in registers, and the arithmetic that generated code does on it."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Shape
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import DOUBLE, INT, WIDE, Pointer, Value, Variable
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._backend.native.emit.step import ALIGNMENT, aligned
from flow._backend.native.emit.target import target, vector_lanes
from flow._integers import ceil_div, round_up

Sample = Sequence[Number]
"""A scalar, or a vector cut into register-sized chunks. Lanes past its width hold anything."""

_CHAINS = 4  # partial sums kept apart, so that a long sum is not one chain of latencies
_LONGEST_CHAIN = 6  # products; a longer sum is split into `_CHAINS`


class Chunking(NamedTuple):
    """How a sample is cut up to fit the registers."""

    size: int  # lanes in a chunk, or 0 for a scalar
    chunks: int


class Product(NamedTuple):
    """A term of a sum: a `weight` times a sample `x` that has so many `lanes`."""

    weight: Sample
    x: Sample
    lanes: int


class Strip(NamedTuple):
    """The lanes of a wide loop that are being worked on."""

    first: Value
    lanes: int


class _Lazy(Sequence[Number]):
    """A sample whose chunks are emitted where they are used, which keeps few of them live."""

    def __init__(self, chunks: int, make: Callable[[int], Number]) -> None:
        self._chunks, self._make = range(chunks), make

    def __len__(self) -> int:
        return len(self._chunks)

    def __getitem__(self, index: Any) -> Any:
        return self._make(self._chunks[index])


def chunking(lanes: int) -> Chunking:
    if lanes == 1:
        return Chunking(0, 1)
    size = min(vector_lanes(np.float64), 1 << (lanes - 1).bit_length())
    return Chunking(size, ceil_div(lanes, size))


def chunk_of(sample: Sample, k: int) -> Number:
    """Chunk k of a sample. A scalar stands for every chunk."""
    return sample[k % len(sample)]


def room(shape: Shape) -> float:
    """The share of the registers that a sample takes."""
    return chunking(shape.lanes).chunks * (1 + shape.complex) / target().registers


def strip(remembered: int) -> int:
    """How many independent lanes to step at once, if each keeps so many real numbers at hand."""
    four_fit = 4 * remembered <= target().registers // 2  # leaving half of the registers to work in
    return vector_lanes(np.float64) * (4 if four_fit else 2)


def each(function: Callable[..., Value], *given: Number) -> Number:
    """Apply a function to real and imaginary parts alike."""
    return assemble([function(*values) for values in zip(*map(parts, given), strict=True)])


def load(at: Pointer, shape: Shape) -> Sample:
    size, chunks = chunking(shape.lanes)
    pieces = [(at + k * size * (1 + shape.complex), shape.lanes - k * size) for k in range(chunks)]
    kind = INT if at.kind == INT else DOUBLE
    return [numbers.load(p, shape.complex, size, left).to(kind) for p, left in pieces]


def store(at: Pointer, shape: Shape, sample: Sample) -> None:
    size = chunking(shape.lanes).size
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
        self._replaced: dict[int, Number] = {}  # the old values of the chunks overwritten in this turn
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
        self.strip: Strip | None = None

    def place(self, content: bytes, align: bool = True) -> Pointer:
        """Append bytes to the data, and return where the kernel finds them."""
        start = aligned(len(self.content)) if align else len(self.content)
        self.content += bytes(start - len(self.content))
        self.content += content.ljust(round_up(len(content), 8), b"\0")
        return (self._data + start).of(DOUBLE)

    def sample(self, values: Any, kind: str = DOUBLE) -> Sample:
        """A number, or an array with one for each lane."""
        array = np.ravel(values)
        size, chunks = chunking(len(array))
        given = [array.real, array.imag] if np.iscomplexobj(array) else [array]
        planes = np.zeros((len(given), chunks * size or 1), np.int64 if kind == INT else float)
        planes[:, : len(array)] = given
        places = [self.place(plane.tobytes(), plane.nbytes >= ALIGNMENT).of(kind) for plane in planes]
        if self.strip and size:
            places = [at + self.strip.first for at in places]
            size, chunks = chunking(self.strip.lanes)
        return _Lazy(chunks, lambda k: assemble([(at + k * size).load(size) for at in places]))

    def wide(self, values: Array) -> Sample:
        """Like `sample`, for whole numbers of up to 128 bits."""
        if np.abs(values).max() < 2.0**63:
            return [chunk.to(WIDE) for chunk in self.sample(values, INT)]
        high = np.round(values * 2.0**-62)
        halves = zip(self.wide(high), self.wide(values - high * 2.0**62), strict=True)
        return [each(lambda upper, lower: (upper << 62) + lower, *pair) for pair in halves]


def late_lanes(weights: Mapping[tuple[Any, int], Any]) -> set[tuple[Any, int]]:
    """The (wire, lag) of each term that lies within the leading zero weights of some of its lanes.

    In those lanes the zeros stand for a delay, so they must block a NaN.
    """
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
    return [each(functools.partial(mask.choose, no=0), chunk_of(x, k)) for k, mask in enumerate(used)]


def weighted_sum(products: Sequence[Product], y: Shape) -> Sample:
    """The sum of the products, as `WeightedSum` defines it for an output of shape `y`."""
    first = parts(products[0].x[0])[0]
    zero = first.code.constant(0, first.kind)
    if y.lanes == 1:
        return [_sum_of_all_lanes(products, y.complex, zero)]
    size, chunks = chunking(y.lanes)

    def chunk(k: int) -> Number:
        totals = _total([(chunk_of(weight, k), chunk_of(x, k)) for weight, x, _ in products], y.complex)
        return assemble([(value or zero).spread(size) for value in totals])

    return _Lazy(chunks, functools.cache(chunk))


def _sum_of_all_lanes(products: Sequence[Product], is_complex: bool, zero: Value) -> Number:
    """Chunks of one size are added up as vectors, and then the lanes of those."""
    by_size: dict[int, list[tuple[Number, Number]]] = {0: []}
    for product in products:
        size, x = chunking(product.lanes).size, list(product.x)
        used = zero.code.mask(size, product.lanes - (len(x) - 1) * size)
        if used is not None:
            x[-1] = each(functools.partial(used.choose, no=0), x[-1])
        by_size.setdefault(size, []).extend((chunk_of(product.weight, k), chunk) for k, chunk in enumerate(x))
    totals = [_total(pairs, is_complex) for pairs in by_size.values()]
    by_part = [[value.total() for value in part if value] for part in zip(*totals, strict=True)]
    return assemble([tree(values) if values else zero for values in by_part])


def _total(pairs: Sequence[tuple[Number, Number]], is_complex: bool) -> list[Value | None]:
    """The real part of Σ weight · x, and if `is_complex` the imaginary part. One with no terms is None."""
    count = _CHAINS if len(pairs) > _LONGEST_CHAIN else 1
    chains: list[list[Value | None]] = [[None] * (1 + is_complex) for _ in range(count)]
    for k, (weight, x) in enumerate(pairs):
        numbers.accumulate(chains[k % count], weight, x)
    sums = [[value for value in part if value is not None] for part in zip(*chains, strict=True)]
    return [tree(values) if values else None for values in sums]


def tree(values: list[Value]) -> Value:
    """Add values in pairs, then those in pairs, so that the additions do not wait for each other."""
    half = len(values) // 2
    return tree(values[:half]) + tree(values[half:]) if half else values[0]
