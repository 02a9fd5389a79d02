"""A finite linear map between wires, as a sparse matrix over one period."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache, wraps
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from blocks.model._checks import MAX_DELAY, Array
from blocks.model._tracing import as_array

MAX_TERMS = 1 << 25
_PIECE = 1 << 20  # terms that are worked on at a time, where there may be too many to copy

Rest = ParamSpec("Rest")
Result = TypeVar("Result")


class Shape(NamedTuple):
    """One sample of a wire: a vector of `width` lanes, or a scalar if that is None; real or `complex`."""

    width: int | None = None
    complex: bool = False

    @property
    def lanes(self) -> int:
        """The width, or 1 for a scalar."""
        return self.width or 1

    @property
    def frames(self) -> int:
        """How many frames of equal width lie side by side in it: one for each lane that a framer was fed."""
        return 1

    @property
    def elements(self) -> int:
        """Real numbers per sample; a complex lane is a real part followed by an imaginary part."""
        return (self.width or 1) * (1 + self.complex)

    def __str__(self) -> str:
        return "a scalar" if self.width is None else f"a vector of width {self.width}"


class Memory(NamedTuple):
    """How a map looks back along one wire; see the methods of the same names on `Op`."""

    lead: Fraction
    history: int
    reach: Fraction


class Places(NamedTuple):
    """Where each term of a map writes and reads. Elements count real numbers within a sample."""

    phase: Array  # of the sample written, within the period
    out_element: Array
    sample: Array  # the index of the sample read, counted from the start of the period
    in_element: Array
    age: Array  # how much older that sample is than the one written, in units of 1/up of an input sample


def check_size(terms: int) -> None:
    """Raise ValueError if a linear map would be too large to hold.

    Parameters
    ----------
    terms : int
        The number of products in one period.
    """
    if terms > MAX_TERMS:
        raise ValueError(f"it has {terms:,} products per period, above the limit of {MAX_TERMS:,}")


def ranges(starts: Array, lengths: Array) -> Array:
    """arange(start, start + length) for each pair, end to end.

    Parameters
    ----------
    starts, lengths : array of int
    """
    ends = np.cumsum(lengths)
    steps = np.arange(ends[-1] if len(ends) else 0)
    return np.asarray(np.repeat(starts - ends + lengths, lengths) + steps)


def _joined(shape: tuple[int, ...], masks: Sequence[Array | None], parts: Sequence[Array]) -> Array:
    """Broadcast each part to `shape`, and lay them end to end. Where there is a mask, it picks entries."""
    pieces = []
    for mask, part in zip(masks, parts, strict=True):
        spread = part if part.shape == shape else np.broadcast_to(part, shape)
        pieces.append(spread.ravel() if mask is None else spread[mask])
    return np.concatenate(pieces)


@dataclass(eq=False)
class Terms:
    """y[t·rows + row] = Σ weight · x_read[t·stride + column], for every period t.

    Wires are seen as flat runs of real numbers, so lanes, complex parts and polyphase components
    are all just offsets. A period holds `up` output samples and `down[read]` samples of each input.
    A negative column reaches into earlier periods. With several outputs, the rows of each follow
    those of the one before. Zero weights are kept: they hold the place of a tap that may be retuned.

    Attributes
    ----------
    row, read, column, weight : array
        One entry for each product.
    out_elements, in_elements : tuple of int
        Real numbers in a sample of each output and each input.
    tunable : bool
        Whether the weights come from coefficients, which may change while it runs.
    """

    row: Array
    read: Array
    column: Array
    weight: Array
    up: int
    down: tuple[int, ...]
    out_elements: tuple[int, ...]
    in_elements: tuple[int, ...]
    tunable: bool = False

    @classmethod
    def of(
        cls,
        reads: Sequence[Shape],
        write: Shape,
        out_lane: ArrayLike,
        index: ArrayLike,
        in_lane: ArrayLike,
        weight: ArrayLike | None = None,
        *,
        read: ArrayLike = 0,
        phase: ArrayLike = 0,
        up: int = 1,
        down: int = 1,
    ) -> Terms:
        """Build y[t·up + phase, out_lane] = Σ weight · x_read[t·down + index, in_lane].

        The arguments broadcast against each other. A real `write` takes the real part.

        Parameters
        ----------
        reads, write : sequence of Shape, Shape
            The shapes of the inputs and of the output.
        out_lane, index, in_lane, weight, read, phase : array_like
            One entry for each product. Without a `weight`, each is 1 and cannot be retuned.
        up, down : int
            Samples of the output and of each input in one period.
        """
        phases, out_lanes, indices, in_lanes = map(np.asarray, (phase, out_lane, index, in_lane))
        source, weights = np.asarray(read).astype(np.int64), as_array(1.0 if weight is None else weight)
        shape = np.broadcast_shapes(
            *(x.shape for x in (phases, out_lanes, source, indices, in_lanes, weights))
        )
        check_size(max(math.prod(shape), up * write.elements))
        paired = np.array([x.complex for x in reads], bool)[source]
        elements = np.array([x.elements for x in reads], np.int64)
        row = phases * np.int64(write.elements) + out_lanes * np.int64(1 + write.complex)
        column = indices * elements[source] + in_lanes * (1 + paired)
        # A complex product is up to four real ones. Those with an imaginary input exist only where `paired`.
        some_paired = bool(paired.any())
        only_paired = np.broadcast_to(paired, shape) if some_paired and not paired.all() else None
        parts: list[tuple[Array | None, Array, Array, Array]] = [(None, row, column, weights.real)]
        if write.complex and some_paired:
            parts.append((only_paired, row + 1, column + 1, weights.real))
        if weights.dtype.kind == "c":
            if some_paired:
                parts.append((only_paired, row, column + 1, -weights.imag))
            if write.complex:
                parts.append((None, row + 1, column, weights.imag))
        masks, rows, columns, factors = zip(*parts, strict=True)
        # The fields are written out one by one, since a large matrix leaves little room for copies.
        weights = _joined(shape, masks, factors).astype(float)
        if len(weights) > _PIECE and not source.any():
            source = np.broadcast_to(np.int64(0), len(weights))
        else:
            source = _joined(shape, masks, [source] * len(parts))
        return cls(
            _joined(shape, masks, rows).astype(np.int64, copy=False),
            source,
            _joined(shape, masks, columns).astype(np.int64, copy=False),
            weights,
            up,
            (down,) * len(reads),
            (write.elements,),
            tuple(elements.tolist()),
            weight is not None,
        )

    @property
    def rows(self) -> int:
        """Real numbers per period on all outputs together."""
        return self.up * sum(self.out_elements)

    @cached_property
    def strides(self) -> Array:
        """Real numbers per period on each input."""
        return np.array(self.down, np.int64) * np.array(self.in_elements, np.int64)

    @cached_property
    def memory(self) -> list[Memory]:
        """How far it looks back along each input."""
        return _memory(self.pattern)

    @cached_property
    def pattern(self) -> Pattern:
        """The map apart from its weights."""
        return Pattern(self)

    @cached_property
    def routes(self) -> bool:
        """Whether it only moves samples about: each output is one input, or zero."""
        plain = not self.tunable and (self.weight == 1).all()
        return bool(plain and np.bincount(self.row, minlength=1).max() <= 1)

    def places(self) -> Places:
        """The rows and columns, told apart into samples and the elements of those."""
        sizes = np.array(self.out_elements)
        starts = self.up * (np.cumsum(sizes) - sizes)
        output = np.searchsorted(starts, self.row, side="right") - 1 if len(sizes) > 1 else 0
        phase, out_element = np.divmod(self.row - starts[output], sizes[output])
        index, in_element = np.divmod(self.column, np.array(self.in_elements, np.int64)[self.read])
        age = phase * np.array(self.down, np.int64)[self.read] - index * self.up
        return Places(phase, out_element, index, in_element, age)

    def select(self, chosen: Array | slice) -> Terms:
        """The terms that are `chosen`, by a mask, indices or a slice."""
        fields = self.row[chosen], self.read[chosen], self.column[chosen], self.weight[chosen]
        return Terms(*fields, self.up, self.down, self.out_elements, self.in_elements)

    def pieces(self) -> Iterator[Terms]:
        """Views of about a million terms at a time, for work that would otherwise copy them all."""
        for start in range(0, len(self.row), _PIECE):
            yield self.select(slice(start, start + _PIECE))

    def repeated(self, times: int) -> Terms:
        """The same map, of one output, written over a period so many `times` as long."""
        turn = np.arange(times)[:, None]
        row, column = self.row + turn * self.rows, self.column + turn * self.strides[self.read]
        fields = row.ravel(), np.tile(self.read, times), column.ravel(), np.tile(self.weight, times)
        down = tuple(n * times for n in self.down)
        return Terms(*fields, self.up * times, down, self.out_elements, self.in_elements)

    def weighted(self, weight: Array) -> Terms:
        """The same pattern with another `weight` for each term."""
        terms = Terms(
            self.row, self.read, self.column, weight, self.up, self.down, self.out_elements, self.in_elements
        )
        terms.pattern = self.pattern
        return terms

    def like_terms(self) -> tuple[Array, Array]:
        """The order by row, read and column, and where in it each run of like terms starts."""
        order = np.lexsort((self.column, self.read, self.row))
        new = np.ones(len(order), bool)
        new[1:] = (np.diff(self.row[order]) | np.diff(self.read[order]) | np.diff(self.column[order])) != 0
        return order, np.flatnonzero(new)

    def merged(self) -> Terms:
        """The same map in that order, with like terms added."""
        first, order, starts = _merging(self.pattern)
        weight = self.weight[order]
        return first.weighted(np.add.reduceat(weight, starts) if len(starts) < len(order) else weight)


class Pattern:
    """A map apart from its weights, as a cache key. Large graphs repeat a few patterns many times.

    Parameters
    ----------
    terms : Terms
    """

    SMALL = 2048  # terms; work on a larger pattern is not worth keeping

    def __init__(self, terms: Terms) -> None:
        self.terms = dataclasses.replace(terms)  # a copy, so that the two form no cycle
        self.small = len(terms.row) + terms.rows <= self.SMALL
        layout = terms.up, terms.down, terms.out_elements, terms.in_elements
        arrays = (terms.row, terms.read, terms.column)
        self._key = (layout, *(array.tobytes() for array in arrays)) if self.small else id(self)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


def by_pattern(
    function: Callable[Concatenate[Pattern, Rest], Result],
) -> Callable[Concatenate[Pattern, Rest], Result]:
    """Remember what a function gives for small patterns. It must not look at their weights.

    Parameters
    ----------
    function : callable
        Its first argument is a `Pattern`, and the others are hashable.
    """
    remembered: Callable[..., Result] = lru_cache(256)(function)

    @wraps(function)
    def wrapper(pattern: Pattern, /, *arguments: Rest.args, **options: Rest.kwargs) -> Result:
        return (remembered if pattern.small else function)(pattern, *arguments, **options)

    return wrapper


@by_pattern
def _merging(pattern: Pattern) -> tuple[Terms, Array, Array]:
    order, starts = pattern.terms.like_terms()
    return pattern.terms.select(order[starts]), order, starts


@by_pattern
def _memory(pattern: Pattern) -> list[Memory]:
    terms = pattern.terms
    newest, oldest = np.full(len(terms.down), MAX_DELAY * terms.up), np.zeros(len(terms.down), np.int64)
    for piece in terms.pieces():
        age = piece.places().age
        np.minimum.at(newest, piece.read, age)
        np.maximum.at(oldest, piece.read, age)
    leads, reaches = ([Fraction(ticks, terms.up) for ticks in ages.tolist()] for ages in (newest, oldest))
    return [Memory(lead, math.ceil(reach), reach) for lead, reach in zip(leads, reaches, strict=True)]
