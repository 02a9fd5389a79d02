"""The matrices of a block's linear equations, whose weights may be traced."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Equation, Shape, Terms


class Reading(NamedTuple):
    """A matrix, and the wires that it reads."""

    terms: Terms
    wires: Sequence[Any]


def matrix_of(equation: Equation, shapes: dict[str, Shape]) -> Terms:
    """Return the matrix of a linear equation, ordered by row, read and column, with like terms added."""
    terms = equation.op.terms([shapes[x] for x in equation.reads], [shapes[y] for y in equation.writes])
    if terms is None:
        raise ValueError("it repeats too seldom to be written as a matrix")
    order, starts = terms.like_terms()
    merged, counts = terms.select(order[starts]), np.diff(starts, append=len(order))
    for k in range(1, counts.max(initial=0)):  # `Terms.merged` would not take traced weights
        more = counts > k
        merged.weight[more] = merged.weight[more] + terms.weight[order[starts[more] + k]]
    return merged


def combination(parts: Sequence[tuple[float, Reading]]) -> Reading:
    """Return the sum of some matrices, each times a factor, without its zeros. They may read other wires."""
    total, wires = union(parts)
    return Reading(total.select(total.weight != 0), wires)


def union(parts: Sequence[tuple[float, Reading]]) -> Reading:
    """Return the same sum with every term that any of the matrices has, ordered as by `matrix_of`."""
    first = parts[0][1].terms
    strides: dict[Hashable, tuple[int, int]] = {}  # the samples in a period and the numbers in a sample
    for _, (terms, wires) in parts:
        for wire, stride in zip(wires, zip(terms.down, terms.in_elements, strict=True), strict=True):
            same_output = (terms.up, terms.out_elements) == (first.up, first.out_elements)
            if strides.setdefault(wire, stride) != stride or not same_output:
                raise ValueError("its rates or widths change with its coefficients")
    place = {wire: k for k, wire in enumerate(strides)}
    fields = [
        (terms.row, np.array([place[x] for x in wires])[terms.read], terms.column, factor * terms.weight)
        for factor, (terms, wires) in parts
    ]
    row, read, column, weight = map(np.concatenate, zip(*fields, strict=True))
    down, elements = zip(*strides.values(), strict=True)
    total = Terms(row, read, column, weight, first.up, down, first.out_elements, elements).merged()
    return Reading(total, list(strides))
