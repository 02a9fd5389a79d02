"""Operations unrolled over a period, which makes them one sparse, time-invariant system."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Op, Terms, WeightedSum
from flow._analysis.model.view import View
from flow._errors import GraphError, blaming
from flow._ir.net import Node, Wire
from flow._ir.sums import as_sum

MOST_TERMS = 1 << 24
"""The products, and the unknowns, that one period may hold."""

_ROUNDING = 2e-13  # of a complex weight: a real or imaginary part this small was meant to be zero
_MARGIN = 1e-13  # relative, on comparisons that rounding must not decide
_SHORT_PATH = 64  # steps without a lag that are quicker to follow one by one than to solve for
_PIECE = 1 << 20  # dense numbers handled at a time

Sparse = Any  # a scipy.sparse array


def sparse(weight: Array, row: Array, column: Array, shape: tuple[int, int]) -> Sparse:
    from scipy.sparse import csr_array

    return csr_array((weight, (row, column)), shape=shape)


def selector(chosen: Array, size: int) -> Sparse:
    """The matrix that picks these entries of a vector."""
    return sparse(np.ones(len(chosen)), np.arange(len(chosen)), chosen, (len(chosen), size))


def terms_of(node: Node[Op]) -> Terms:
    """A node's linear model without its zeros."""
    op, summed = node.item, as_sum(node)
    if summed and any(part.complex for part in summed.parts):
        op = WeightedSum([part._replace(weight=_snapped(part.weight)) for part in summed.parts])
    with blaming(node.name):  # a matrix that is too large is refused before it is built
        terms = op.terms(node.reads, node.writes)
    if terms is None:
        raise GraphError(
            f"'{node.name}' repeats only after {op.period:,} samples, too seldom to be analyzed exactly; "
            "use ratios and frequencies that are simple fractions, or analyze the parts before and after it",
            [node.name],
        )
    return terms if terms.weight.all() else terms.select(terms.weight != 0)


def _snapped(weight: Any) -> Any:
    """Drop a part that is only rounding, as in exp(jπ): it would wake a state that is never used."""
    if not np.iscomplexobj(weight):
        return weight
    real, imaginary = (
        np.where(np.abs(x) > _ROUNDING * np.abs(weight), x, 0.0) for x in (weight.real, weight.imag)
    )
    return real + 1j * imaginary if np.ndim(weight) else complex(real, imaginary)


def too_many_terms(node: Node[Op]) -> GraphError:
    return GraphError(
        f"at '{node.name}' one period of the graph comes to more than {MOST_TERMS:,} products, too many to "
        "be analyzed exactly; use fewer lanes or taps, or ratios and frequencies that are simple fractions",
        [node.name],
    )


def too_many_unknowns(view: View, period: Fraction | int) -> GraphError:
    reason = f"the wires hold more than {MOST_TERMS:,} numbers in one period"
    if period == 1:
        return view.too_large(reason, "use fewer lanes, or analyze the graph in parts")
    return view.too_large(
        f"{reason} of {float(period):,.0f} samples: the graph repeats too seldom to be analyzed exactly",
        "use ratios and frequencies that are simple fractions, or analyze the graph in parts",
    )


class Realization(NamedTuple):
    """The state, input, output and direct matrices of a state-space model."""

    a: Sparse
    b: Sparse
    c: Sparse
    d: Sparse


@dataclass(eq=False)
class System:
    """v[row] = Σ weight · z^−lag · v[column] + an input, with z advancing one period.

    The unknowns v are the real numbers on some wires during one period.
    """

    row: Array
    column: Array
    lag: Array
    weight: Array
    size: int

    def matrix(self, chosen: Array | slice = slice(None)) -> Sparse:
        """Some of the terms as a square matrix, whatever their lags."""
        return sparse(self.weight[chosen], self.row[chosen], self.column[chosen], (self.size, self.size))

    def transposed(self) -> System:
        return System(self.column, self.row, self.lag, self.weight, self.size)

    def reached(self, seeds: Array) -> Array:
        """A mask of the unknowns that the `seeds` affect."""
        from scipy.sparse.csgraph import breadth_first_order

        tails, heads = np.append(self.column, np.full(len(seeds), self.size)), np.append(self.row, seeds)
        graph = sparse(np.ones(len(tails)), tails, heads, (self.size + 1, self.size + 1))
        mask = np.zeros(self.size + 1, bool)
        mask[breadth_first_order(graph, self.size, return_predecessors=False)] = True
        return mask[:-1]

    def among(self, mask: Array) -> System:
        """The system of the masked unknowns alone, renumbered."""
        number, kept = np.cumsum(mask) - 1, mask[self.row] & mask[self.column]
        row, column = number[self.row[kept]], number[self.column[kept]]
        return System(row, column, self.lag[kept], self.weight[kept], int(mask.sum()))

    def cycles(self) -> Iterator[System]:
        """The parts within which every unknown feeds every other, renumbered. The poles are theirs."""
        from scipy.sparse.csgraph import connected_components

        graph = sparse(np.ones(len(self.row)), self.row, self.column, (self.size, self.size))
        label = connected_components(graph, connection="strong")[1] if self.size else self.row
        inside = np.flatnonzero(label[self.row] == label[self.column])
        inside = inside[np.argsort(label[self.row[inside]], kind="stable")]
        for own in np.split(inside, np.flatnonzero(np.diff(label[self.row[inside]])) + 1):
            if len(own):
                members, row = np.unique(self.row[own], return_inverse=True)
                column = np.searchsorted(members, self.column[own])
                yield System(row, column, self.lag[own], self.weight[own], len(members))

    def contracts(self, radius: float) -> bool:
        """Whether the gain round every cycle is under 1 for |z| ≥ radius, whatever the phases."""
        from scipy.sparse import identity
        from scipy.sparse.linalg import splu

        with np.errstate(over="ignore"):
            gains = sparse(np.abs(self.weight) / radius**self.lag, self.row, self.column, (self.size,) * 2)
        try:
            sizes = splu((identity(self.size) - gains).tocsc()).solve(np.ones(self.size))
        except RuntimeError:  # singular
            return False
        return bool((sizes > 0).all() and (gains @ sizes < sizes * (1 - _MARGIN)).all())

    def paired(self) -> System | None:
        """The same system over complex unknowns v[2k] + j·v[2k + 1], if it is linear in those."""
        lags, layer = np.unique(self.lag, return_inverse=True)
        half, odd = self.size // 2, self.column % 2 == 1
        weight = self.weight * np.where(self.row % 2, 1j, 1) * np.where(odd, -1j, 1)
        row, column = self.row // 2, layer * half + self.column // 2
        first, second = (sparse(weight[k], row[k], column[k], (half, len(lags) * half)) for k in (~odd, odd))
        if abs(first - second).sum() > _MARGIN * np.abs(weight).sum():
            return None
        terms = first.tocoo()
        weight = terms.data if terms.data.imag.any() else terms.data.real
        return System(terms.row.astype(np.int64), terms.col % half, lags[terms.col // half], weight, half)

    @cached_property
    def _depths(self) -> Array:
        """For each unknown, the greatest lag at which it is read."""
        depths = np.zeros(self.size, np.int64)
        np.maximum.at(depths, self.column, self.lag)
        return depths

    @property
    def order(self) -> int:
        """The number of states that `realize` gives."""
        return int(min(self._depths.sum(), self.transposed()._depths.sum()))

    @cached_property
    def _factors(self) -> Any:
        from scipy.sparse import identity
        from scipy.sparse.linalg import splu

        # With no delay-free loop the matrix is triangular in some order, so its diagonal will do for pivots.
        matrix = (identity(self.size) - self.matrix(self.lag == 0)).tocsc()
        return splu(matrix, diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def follow(self, inputs: Array) -> Array:
        """Carry `inputs`, one column each, along every path that has no lag."""
        if inputs.dtype.kind == "c" and self.weight.dtype.kind != "c":
            return np.ascontiguousarray(self.follow(inputs.view(float))).view(complex)
        return np.asarray(self._factors.solve(inputs))

    def spread(self, inputs: Sparse) -> Sparse:
        """`follow` for sparse inputs, a step at a time if the paths are short."""
        from scipy.sparse import csc_array, hstack

        instant, waves = self.matrix(self.lag == 0), [inputs.tocsr()]
        while waves[-1].nnz and len(waves) < _SHORT_PATH:
            waves.append(instant @ waves[-1])
        if not waves[-1].nnz:
            return sum(waves[1:], waves[0])
        parts, batch, columns = [], max(1, _PIECE // self.size), inputs.tocsc()
        for start in range(0, inputs.shape[1], batch):
            parts.append(csc_array(self.follow(columns[:, start : start + batch].toarray())))
            if sum(part.nnz for part in parts) > 2 * MOST_TERMS:
                raise GraphError(
                    f"a model of the graph would have more than {2 * MOST_TERMS:,} terms; analyze it in parts"
                )
        return hstack(parts, "csr")

    def realize(self, inputs: Sparse, outputs: Sparse) -> Realization:
        """A state-space model from u to `outputs` @ v, when `inputs` @ u is added to v.

        The states are past values of unknowns or, if that takes fewer, partial sums of future ones.
        """
        from scipy.sparse import hstack

        if self.order < self._depths.sum():
            a, b, c, d = self.transposed().realize(outputs.T, inputs.T)
            return Realization(a.T, c.T, b.T, d.T)
        depths, late = self._depths, self.lag > 0
        count, first, held = int(depths.sum()), np.cumsum(depths) - depths, np.flatnonzero(depths)
        older = np.setdiff1d(np.arange(count), first[held], assume_unique=True)
        shift = sparse(np.ones(len(older)), older, older - 1, (count, count))
        store = sparse(np.ones(len(held)), first[held], held, (count, self.size))
        state = first[self.column[late]] + self.lag[late] - 1
        recall = sparse(self.weight[late], self.row[late], state, (self.size, count))
        values = self.spread(hstack([recall, inputs]))
        kept, seen = store @ values, outputs @ values
        return Realization(shift + kept[:, :count], kept[:, count:], seen[:, :count], seen[:, count:])


def layout(view: View, wires: Iterable[Wire], period: Fraction | int) -> dict[Wire, Array]:
    """The numbers of each wire's unknowns, shape (samples in the period, real numbers in a sample)."""
    places, start = {}, 0
    for wire in wires:
        shape = int(period * view.rate(wire)), wire.shape.elements
        if start + math.prod(shape) > MOST_TERMS:
            raise too_many_unknowns(view, period)
        places[wire] = start + np.arange(math.prod(shape)).reshape(shape)
        start += math.prod(shape)
    return places


def lift(nodes: Sequence[Node[Op]], places: Mapping[Wire, Array]) -> System:
    """The system that `nodes` make of the wires in `places`; other wires are taken as silent."""
    none = np.zeros(0, np.int64)
    fields, total = [(none, none, none, np.zeros(0))], 0
    for node in nodes:
        terms, written = terms_of(node), places[node.outputs[0]]
        repeat = np.arange(len(written) // terms.up)[:, None]
        total += len(repeat) * len(terms.row)
        if total > MOST_TERMS:
            raise too_many_terms(node)
        for read, wire in enumerate(node.inputs):
            if wire in places:
                own = terms.read == read if len(node.inputs) > 1 else slice(None)
                ahead, position = np.divmod(
                    repeat * terms.strides[read] + terms.column[own], places[wire].size
                )
                row = written.ravel()[repeat * terms.rows + terms.row[own]]
                weight = np.tile(terms.weight[own], len(repeat))
                fields.append((row.ravel(), places[wire].ravel()[position.ravel()], -ahead.ravel(), weight))
    row, column, lag, weight = map(np.concatenate, zip(*fields, strict=True))
    return System(row, column, lag, weight, sum(place.size for place in places.values()))
