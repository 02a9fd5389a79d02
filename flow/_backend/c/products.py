"""The statements for one turn of a sparse matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Terms
from flow._backend.c import nests, text
from flow._backend.c.arithmetic import Accumulator, Product
from flow._backend.c.module import Module
from flow._backend.c.nests import Axis, Box
from flow._backend.c.text import REALS, Lines
from flow._ir.net import Node

_FEW = 6  # terms of one wire that are written out
_MOST_BOXES = 10  # for one wire; beyond that, tables of places are easier to read
_LONG_DOT = 16  # terms from which several partial sums are worth keeping
_WIDE = 8  # rows from which the loop over them is best innermost
_OUTER, _INNER = "ijlmpqrstuvw", "kabcdefgh"

_Offsets = tuple[tuple[int, str] | int, ...]
_Rows = tuple[int, tuple[tuple[int, int], ...]]
"""A first row, and the turns and the step of each loop over the rows."""


class Start(NamedTuple):
    """Where the present period begins in an array of some C type."""

    name: str
    kind: str
    offsets: _Offsets

    def at(self, *offsets: tuple[int, str] | int) -> str:
        return f"{self.name}[{text.affine(*self.offsets, *offsets)}]"


class _Nest(NamedTuple):
    """A box of the terms of one wire, whose loops over rows come first. Its weights start with the phase."""

    read: int
    row: int
    column: int
    across: tuple[Axis, ...]
    along: tuple[Axis, ...]
    weights: Array

    @property
    def rows(self) -> _Rows:
        return self.row, tuple(axis[:2] for axis in self.across)


def _nest(read: int, box: Box, weights: Array) -> _Nest:
    order = sorted(range(len(box.axes)), key=lambda k: not box.axes[k].rows)
    axes = [box.axes[k] for k in order]
    across, along = (tuple(axis for axis in axes if bool(axis.rows) == moves) for moves in (True, False))
    return _Nest(read, box.row, box.column, across, along, weights[:, box.terms.transpose(order)])


def _covered(rows: _Rows) -> Array:
    found = np.array([rows[0]])
    for turns, step in rows[1]:
        found = (found[:, None] + step * np.arange(turns)).ravel()
    return found


def _loops(names: str, turns: Sequence[int], lines: Lines) -> Lines:
    for name, count in reversed(list(zip(names, turns, strict=False))):
        lines = text.counted(name, count, lines)
    return lines


class Products:
    """Sums of products of the `sources`, for the rows of the `target`. `phase` is a variable, if any."""

    def __init__(
        self,
        module: Module,
        node: Node[Any],
        sums: Accumulator,
        sources: Sequence[Start],
        target: Start,
        phase: str = "0",
    ) -> None:
        self.module, self.node, self.sums = module, node, sums
        self.sources, self.target, self.phase = sources, target, phase

    def looped(self, rows: int, row: Array, read: Array, column: Array, weights: Array) -> Lines | None:
        """Nested loops, if a few will do. The terms are in order of rows, and have weights by phase."""
        groups: dict[_Rows, list[_Nest]] = {}
        for k in np.unique(read).tolist():
            mine = read == k
            found = _nests(k, row[mine], column[mine], weights[:, mine])
            if found is None:
                return None
            for nest in found:
                groups.setdefault(nest.rows, []).append(nest)
        hits = np.bincount(np.concatenate([np.zeros(0, int), *map(_covered, groups)]), minlength=rows)
        lines: Lines = []
        if hits.max() <= 1 and not any(self._scatters(nest) for group in groups.values() for nest in group):
            for place, group in groups.items():
                gathered = self._gathered(place, group)
                declares = len(groups) > 1 and not place[1] and " sum = " in gathered[0]
                lines += text.braced("", gathered) if declares else gathered
            return lines if hits.min() else self._cleared(self.target, rows, "0") + lines
        sums = self.target if self.sums.in_place else Start("sums", self.sums.kind, ())
        for nest in (nest for group in groups.values() for nest in group):
            lines += self._scattered(nest, sums)
        lines = self._cleared(sums, rows, self.sums.zero) + lines
        if self.sums.in_place:
            return lines
        storing = f"{self.target.at((1, 'i'))} = {self.sums.finish('sums[i]', 'i')};"
        return [f"{self.sums.kind} sums[{rows}];", *lines, *text.counted("i", rows, [storing])]

    def _cleared(self, array: Start, rows: int, zero: str) -> Lines:
        if rows == 1:
            return [f"{array.at()} = {zero};"]
        return text.counted("i", rows, [f"{array.at((1, 'i'))} = {zero};"])

    def _scatters(self, nest: _Nest) -> bool:
        """Whether to add to many rows at once, which a compiler can do in vectors."""
        wide = math.prod(axis.turns for axis in nest.across) >= _WIDE
        return wide and bool(nest.along) and self.sums.in_place and self.sums.kind in REALS

    def _product(self, nest: _Nest, rows_last: bool = False, whole_row: bool = False) -> Product:
        """One product of a nest; or with `whole_row`, the start of the last loop's weights and samples."""
        axes = [*zip(_OUTER, nest.across, strict=False), *zip(_INNER, nest.along, strict=False)]
        order = list(range(len(axes)))
        if rows_last:
            order = order[len(nest.across) :] + order[: len(nest.across)]
        weights, names = nest.weights.transpose(0, *(k + 1 for k in order)), [self.phase]
        names += [axes[k][0] for k in order]
        for k in reversed(range(weights.ndim - whole_row)):
            first = weights.take([0], k)
            if (weights == first).all():
                weights = first.squeeze(k)
                del names[k]
        about = "The weight of the oldest sample comes first." * (len(nest.along) == 1 > len(nest.across))
        indices = [*names[:-1], "0"] if whole_row else names
        weight = self.sums.weight(self.module, self.node, "taps", weights, indices, about)
        source = self.sources[nest.read]
        steps = [(axis.columns, name) for name, axis in axes[: len(axes) - whole_row]]
        return weight, source.at(*steps, nest.column), source.kind

    def _place(self, rows: _Rows) -> _Offsets:
        return *((step, name) for name, (_, step) in zip(_OUTER, rows[1], strict=False)), rows[0]

    def _gathered(self, rows: _Rows, group: Sequence[_Nest]) -> Lines:
        """Each of these rows in turn, as one sum."""
        sums, place = self.sums, self._place(rows)
        target, element = self.target.at(*place), text.affine(*place)
        if len(group) <= _FEW and not any(nest.along for nest in group):
            lines = sums.assign(target, element, [self._product(nest) for nest in group])
        elif len(group) == len(group[0].along) == 1 and (dot := self._dot(group[0])):
            lines = [f"{target} = {sums.finish(dot, element)};"]
        else:
            lines = [f"{sums.kind} sum = {sums.zero};"]
            for nest in group:
                dot, turns = self._dot(nest), [axis.turns for axis in nest.along]
                adding = f"sum += {dot};" if dot else sums.add("sum", self._product(nest))
                lines += _loops(_INNER, turns[: len(turns) - bool(dot)], [adding])
            lines.append(f"{target} = {sums.finish('sum', element)};")
        return _loops(_OUTER, [turns for turns, _ in rows[1]], lines)

    def _dot(self, nest: _Nest) -> str | None:
        """The innermost loop as a call, if it is a long one in floating point."""
        kind = self.sums.kind
        if not nest.along or kind not in REALS or kind != self.sources[nest.read].kind or self.sums.each:
            return None
        turns, _, stride = nest.along[-1]
        if turns < _LONG_DOT:
            return None
        weights, first, _ = self._product(nest, whole_row=True)
        return f"dot_{kind}(&{weights}, &{first}, {stride}, {turns})"

    def _scattered(self, nest: _Nest, sums: Start) -> Lines:
        adding = self.sums.add(sums.at(*self._place(nest.rows)), self._product(nest, rows_last=True))
        inner = _loops(_OUTER, [axis.turns for axis in nest.across], [adding])
        return _loops(_INNER, [axis.turns for axis in nest.along], inner)

    def listed(self, rows: int, terms: Terms) -> Lines:
        """Any matrix, from tables of the column of each term and of the first term of each row."""
        module, node, sums = self.module, self.node, self.sums
        terms = terms.select(terms.weight != 0)
        row = text.affine((rows, self.phase), (int(rows > 1), "i"))
        lines = [f"{sums.kind} sum = {sums.zero};"]
        for read in np.unique(terms.read).tolist():
            mine, source = terms.select(terms.read == read), self.sources[read]
            values = mine.weight if np.ptp(mine.weight) else mine.weight[0]
            weight = sums.weight(module, node, "taps", values, ["k"] * values.ndim)
            about = "Which number each term reads, counted from the start of the period."
            columns = module.table(node, "columns", mine.column, text.narrowest(mine.column), about)
            adding = sums.add("sum", (weight, source.at((1, f"{columns}[k]")), source.kind))
            starts = np.searchsorted(mine.row, np.arange(terms.rows + 1))
            if np.ptp(np.diff(starts)):
                table = module.table(node, "starts", starts, text.narrowest(starts), "Each row's first term.")
                first, last = f"{table}[{row}]", f"{table}[{text.affine((1, row), 1)}]"
            else:
                first, last = (text.affine((starts[1], row), k * int(starts[1])) for k in (0, 1))
            lines += text.braced(f"for (int k = {first}; k < {last}; k++)", [adding])
        place = (int(rows > 1), "i")
        lines.append(f"{self.target.at(place)} = {sums.finish('sum', text.affine(place))};")
        return text.counted("i", rows, lines) if rows > 1 else lines


def _nests(read: int, row: Array, column: Array, weights: Array) -> list[_Nest] | None:
    """The loops for one wire. Zero weights are left out, unless the loops are much simpler with them."""
    live = np.flatnonzero(weights.any(axis=0))
    if len(live) <= _FEW and len(weights) == 1 and len(np.unique(row[live])) <= 2:
        return [_nest(read, box, weights[:, live]) for box in nests.singly(row[live], column[live])]
    if not len(live):
        return []
    choices = []
    for chosen in [live] + [np.arange(len(row))] * (len(live) < len(row)):
        found = nests.boxes(row[chosen], column[chosen], _MOST_BOXES)
        if found is not None and all(len(box.axes) <= len(_INNER) for box in found):
            cost = len(chosen) * (1 + len(found) / 4)
            choices.append((cost, [_nest(read, box, weights[:, chosen]) for box in found]))
    return min(choices, key=lambda choice: choice[0])[1] if choices else None
