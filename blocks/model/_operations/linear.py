"""Finite linear maps with stored weights: sums of delayed wires, and sparse periodic matrices."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from blocks.model._checks import MAX_DELAY, Array, coefficients, whole
from blocks.model._format import Format, require_words, sum_format
from blocks.model._operations.base import (
    NEVER,
    Elementwise,
    Op,
    Restated,
    Samples,
    Work,
    check_lanes,
    check_one_rate,
    check_ratio,
    check_wires,
    picked,
    weighted,
)
from blocks.model._terms import Shape, Terms, check_size
from blocks.model._tracing import Traced, as_array

_ARRAYS = np.ndarray, Traced
_PRODUCTS_AT_ONCE = 1 << 20  # bounds the memory that evaluating a matrix takes


class LinearMap(Op):
    """A finite linear map whose weights are stored, so that it always has a matrix.

    Attributes
    ----------
    fusable : bool
        Whether a rewrite may multiply it with its neighbors.
    """

    linear = True
    fusable: ClassVar[bool] = True

    @property
    def routes(self) -> bool:
        """Whether it only moves samples about, with no arithmetic."""
        self._unanswered("whether it only moves samples")

    @property
    def weights(self) -> Array:
        """The real numbers that it multiplies by."""
        self._unanswered("what it multiplies by")

    def size(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> int:
        """About how many terms its matrix has for the shapes `reads` and `writes`, without building it."""
        self._unanswered("how large its matrix is")

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        self._unanswered("what its matrix is")

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        terms = self.terms(reads, writes)
        terms = terms.select(terms.weight != 0)
        multiplies = np.count_nonzero(np.abs(terms.weight) != 1)
        additions = len(terms.row) - len(np.unique(terms.row))
        return Work(multiplies / terms.up, additions / terms.up, _fewest_delays(terms))

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        require_words(given)
        return sum_format(self.terms(reads, writes), given)

    def on_counts(self, given: Sequence[Format], result: Format, reads: Sequence[Shape]) -> Restated:
        units = [x.unit for x in given]
        if all(unit == result.unit for unit in units):
            return Restated(self, units)
        return Restated(self.scaled([unit / result.unit for unit in units]), units)

    def scaled(self, factors: Sequence[float]) -> Self:
        """The map whose weights on each wire that it reads are so many `factors` times these."""
        self._unanswered("how its weights are scaled")


def _fewest_delays(terms: Terms) -> int:
    """A map can store either past inputs or partial sums of future outputs. Count the fewer."""
    where = terms.places()

    def stored(line: Array, ticks_per_sample: Array | int) -> int:
        deepest = np.zeros(line.max(initial=0) + 1, np.int64)
        np.maximum.at(deepest, line, np.ceil(where.age / ticks_per_sample).astype(np.int64))
        return int(deepest.sum())

    past_inputs = stored(where.in_element * len(terms.down) + terms.read, terms.up)
    partial_sums = stored(where.out_element, np.array(terms.down)[terms.read])
    return min(past_inputs, partial_sums)


class Term(NamedTuple):
    """`weight` times the wire number `read`, `lag` samples ago. An array weight has one value per lane."""

    read: int
    lag: int
    weight: Any

    @property
    def complex(self) -> bool:
        """Whether the weight is complex."""
        weight = self.weight
        return weight.dtype.kind == "c" if isinstance(weight, _ARRAYS) else isinstance(weight, complex)


@dataclass(eq=False)
class WeightedSum(LinearMap, Elementwise):
    """y[n] = Σ weight · x[n − lag], lane by lane and at one rate, with a `Term` in `parts` for each product.

    A scalar x is spread over the lanes of y. A scalar y sums the lanes of x, and a real y takes
    the real part. `copies` marks a plain delay, and `tunable` weights that come from coefficients.
    `kept` past samples of y are remembered though no term reads them, since a retuned one may.
    """

    parts: Sequence[Term]
    copies: bool = False
    tunable: bool = True
    kept: int = 0
    _lags: dict[int, tuple[int, int]] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        for read, lag, _ in self.parts:
            newest, oldest = self._lags.get(read, (lag, lag))
            self._lags[read] = min(newest, lag), max(oldest, lag)

    @property
    def routes(self) -> bool:
        return self.copies

    @property
    def weights(self) -> Array:
        return np.hstack([part.weight for part in self.parts]).astype(complex).view(float)

    def lead(self, read: int) -> int:
        return self._lags[read][0] if read in self._lags else NEVER

    def history(self, read: int) -> int:
        return self._lags[read][1] if read in self._lags else 0

    def size(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> int:
        return len(self.parts) * max(shape.elements for shape in (*reads, *writes))

    def for_lanes(self, lanes: Array) -> Self:
        parts = [Term(read, lag, picked(weight, lanes)) for read, lag, weight in self.parts]
        return dataclasses.replace(self, parts=parts)

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        (y,) = writes
        if y.elements == 1 and all(x == y for x in reads):  # real scalars, the common case, built quickly
            read, lag, weight = map(as_array, zip(*self.parts, strict=True))
            row, ones = np.zeros_like(read), (1,) * len(reads)
            return Terms(row, read, -lag, weight.real.astype(float), 1, ones, (1,), ones, self.tunable)
        by_width: dict[int, list[Term]] = {}
        for part in self.parts:
            by_width.setdefault(max(reads[part.read].lanes, y.lanes), []).append(part)
        pieces = [_lane_by_lane(parts, lanes, reads, y) for lanes, parts in by_width.items()]
        out_lane, index, in_lane, weight, read = map(np.concatenate, zip(*pieces, strict=True))
        terms = Terms.of(reads, y, out_lane, index, in_lane, weight, read=read)
        terms.tunable = self.tunable
        return terms

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        return given[0] if self.copies else super().word_format(given, reads, writes)

    def scaled(self, factors: Sequence[float]) -> Self:
        parts = [Term(read, lag, weight * factors[read]) for read, lag, weight in self.parts]
        return dataclasses.replace(self, parts=parts, copies=False)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes)
        parts = []
        for read, lag, weight in self.parts:
            if lag < 0:
                raise ValueError(f"a lag of {lag} reads ahead; lags count back in time, from 0")
            read = whole(read, "a term's read", 0, len(reads) - 1)
            values = coefficients(weight, "a weight", (0, 1))
            check_lanes([reads[read].lanes, values.size], y.lanes if y.lanes > 1 else reads[read].lanes)
            lag = whole(lag, "a lag", 0, MAX_DELAY)
            parts.append(Term(read, lag, values.item() if values.size == 1 else values))
        if {part.read for part in parts} != set(range(len(reads))):
            raise ValueError("every wire that it reads needs a term")
        copies = self.copies and len(parts) == 1 and reads[0] == y and np.array_equal(parts[0].weight, 1)
        kept = whole(self.kept, "a lag", 0, MAX_DELAY)
        return dataclasses.replace(self, parts=parts, copies=copies, kept=kept)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        y = outputs[0].shape
        total = np.zeros((len(times), y.lanes), complex if y.complex else float)
        for read, lag, weight in self.parts:
            product = weighted(weight, inputs[read].at(times - lag))
            if y.lanes == 1:
                product = product.sum(axis=1, keepdims=True)
            total += product if y.complex else product.real
        return [total]


def _lane_by_lane(parts: Sequence[Term], lanes: int, reads: Sequence[Shape], y: Shape) -> list[Array]:
    """The output lane, sample index, input lane, weight and read of each product, for parts of one width."""
    check_size(lanes * len(parts))
    if any(isinstance(part.weight, _ARRAYS) for part in parts):
        weight = as_array([np.broadcast_to(part.weight, lanes) for part in parts])
    else:
        weight = np.array([[part.weight] for part in parts])
    read = np.array([[part.read] for part in parts])
    lag = np.array([[part.lag] for part in parts])
    lane = np.arange(lanes)
    in_lane = lane % np.array([x.lanes for x in reads])[read]
    return [values.ravel() for values in np.broadcast_arrays(lane % y.lanes, -lag, in_lane, weight, read)]


@dataclass(eq=False)
class Linear(LinearMap):
    """Any finite, periodically time-varying linear map, given by its sparse `matrix`."""

    matrix: Terms

    @property
    def period(self) -> int:
        return self.matrix.up

    @property
    def routes(self) -> bool:
        return self.matrix.routes

    @property
    def weights(self) -> Array:
        return self.matrix.weight

    @property
    def time_invariant(self) -> bool:
        return self.matrix.up == 1 and set(self.matrix.down) <= {1}

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        if len(writes) > 1 or any(x.lanes not in (1, writes[0].lanes) for x in reads):
            return False
        where, read = self.matrix.places(), self.matrix.read
        out_lane = where.out_element // (1 + writes[0].complex)
        in_lane = where.in_element // np.array([1 + x.complex for x in reads])[read]
        return bool((in_lane == out_lane % np.array([x.lanes for x in reads])[read]).all())

    def lead(self, read: int) -> Fraction:
        return self.matrix.memory[read].lead

    def history(self, read: int) -> int:
        return self.matrix.memory[read].history

    def reach(self, read: int) -> Fraction:
        return self.matrix.memory[read].reach

    def size(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> int:
        return len(self.matrix.row)

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms:
        return self.matrix

    def scaled(self, factors: Sequence[float]) -> Self:
        weight = self.matrix.weight * np.array(factors)[self.matrix.read]
        return dataclasses.replace(self, matrix=dataclasses.replace(self.matrix, weight=weight))

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        given = self.matrix
        if not reads:
            raise ValueError("it must read at least one wire")
        up, down = whole(given.up, "up"), tuple(whole(count, "down", high=MAX_DELAY) for count in given.down)
        elements = tuple(x.elements for x in reads), tuple(y.elements for y in writes)
        if (given.in_elements, given.out_elements) != elements:
            raise ValueError(
                f"it was made for other widths or types than {list(reads)} in and {writes[0]} out; "
                "make it from the block's inputs, and see that shapes() agrees"
            )
        for count, ratio in zip(down, ratios, strict=True):
            check_ratio(Fraction(up, count), ratio)
        row, read, column = (
            np.asarray(x).astype(np.int64, casting="safe") for x in (given.row, given.read, given.column)
        )
        weight = as_array(given.weight).astype(float, casting="safe")
        one_each = {row.shape, read.shape, column.shape, weight.shape} == {(row.size,)}
        if not one_each or not (isinstance(weight, Traced) or np.isfinite(weight).all()):
            raise ValueError("each term needs one row, read, column and finite weight")
        terms = dataclasses.replace(given, row=row, read=read, column=column, weight=weight, up=up, down=down)
        if ((row < 0) | (row >= terms.rows) | (read < 0) | (read >= len(reads))).any():
            raise ValueError("a term names a lane, phase or wire that does not exist")
        where = terms.places()
        if (where.sample < -MAX_DELAY).any():
            raise ValueError(f"it reaches back more than the limit of {MAX_DELAY:,} samples")
        if (where.age < 0).any():
            raise ValueError("it reads ahead, a sample that comes after the one it writes; delay its output")
        return dataclasses.replace(self, matrix=terms)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        terms, where = self.matrix, self.matrix.places()
        periods = np.unique(times // terms.up)
        rows = np.zeros((terms.rows, len(periods)))
        stride = max(_PRODUCTS_AT_ONCE // max(len(periods), 1), 1)
        for read, x in enumerate(inputs):
            numbers = np.ascontiguousarray(x.values, complex if x.shape.complex else float).view(float)
            mine = np.flatnonzero(terms.read == read)
            for first in range(0, len(mine), stride):
                term = mine[first : first + stride, None]
                place = periods * terms.down[read] + where.sample[term] - x.start
                held = (place >= 0) & (place < len(numbers))
                element = np.broadcast_to(where.in_element[term], place.shape)
                samples = np.zeros(place.shape)
                samples[held] = numbers[place[held], element[held]]
                np.add.at(rows, terms.row[term[:, 0]], weighted(terms.weight[term], samples))
        wanted = np.searchsorted(periods, times // terms.up) * terms.up + times % terms.up
        results = []
        own_rows = np.split(rows, terms.up * np.cumsum(terms.out_elements[:-1], dtype=int))
        for y, own in zip(outputs, own_rows, strict=True):
            numbers = np.ascontiguousarray(own.T.reshape(-1, y.shape.elements)[wanted])
            results.append(numbers.view(complex) if y.shape.complex else numbers)
        return results
