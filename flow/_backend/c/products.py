"""The statements for one turn of a sparse matrix."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Terms
from flow._backend.c import nests, text
from flow._backend.c.arithmetic import WIDE, Accumulator, Product
from flow._backend.c.module import Module
from flow._backend.c.nests import Axis, Box
from flow._backend.c.text import REALS, Lines, Offset
from flow._ir.net import Node

_FEW = 6  # terms of one wire that are written out
_MOST_BOXES = 10  # for one wire; beyond that, tables of places are easier to read
_LONG_DOT = 16  # terms from which several partial sums are worth keeping
_MOST_SCOPES = 16  # nests that declare variables of their own
_WIDE = 8  # rows from which the loop over them is best innermost
_OUTER, _INNER = "ijlmpqrstuvw", "kabcdefgh"  # the indices of loops over rows, and of loops along a row
_LOOP_COST = 1 / 4  # how much worse each further nest makes the code, as a share of its terms


class _Rows(NamedTuple):
    """A `first` row, and the turns and the step of each of the `loops` that go on from it."""

    first: int
    loops: tuple[tuple[int, int], ...]

    def covered(self) -> Array:
        found = np.array([self.first])
        for turns, step in self.loops:
            found = (found[:, None] + step * np.arange(turns)).ravel()
        return found

    def offsets(self) -> tuple[Offset, ...]:
        """The terms of the index of the row that the loops are at."""
        return *((step, name) for name, (_, step) in zip(_OUTER, self.loops, strict=False)), self.first


class Start(NamedTuple):
    """Where the present period begins in an array of some C type."""

    name: str
    kind: str
    offsets: tuple[Offset, ...]

    def at(self, *offsets: Offset) -> str:
        return f"{self.name}[{text.affine(*self.offsets, *offsets)}]"


class _Nest(NamedTuple):
    """Nested loops over some terms of one wire: first `across` the rows, and then `along` each.

    Its weights have an axis for the phase, and then one for each loop.
    """

    read: int
    row: int
    column: int
    across: tuple[Axis, ...]
    along: tuple[Axis, ...]
    weights: Array

    @property
    def rows(self) -> _Rows:
        return _Rows(self.row, tuple((axis.turns, axis.rows) for axis in self.across))


def _nest(read: int, box: Box, weights: Array) -> _Nest:
    order = sorted(range(len(box.axes)), key=lambda k: not box.axes[k].rows)
    axes = [box.axes[k] for k in order]
    across = tuple(axis for axis in axes if axis.rows)
    along = tuple(axis for axis in axes if not axis.rows)
    return _Nest(read, box.row, box.column, across, along, weights[:, box.terms.transpose(order)])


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
        every_nest = [nest for group in groups.values() for nest in group]
        hits = np.zeros(rows, int)  # how many groups add to each row
        for place in groups:
            np.add.at(hits, place.covered(), 1)
        if hits.max() > 1 or any(map(self._scatters, every_nest)):
            return self._in_little_stack(self._accumulated(rows, every_nest), len(every_nest))
        lines = [] if hits.min() else self._cleared(self.target, rows, "0")
        for place, group in groups.items():
            gathered = self._gathered(place, group)
            needs_scope = len(groups) > 1 and not place.loops and " sum = " in gathered[0]
            lines += text.braced("", gathered) if needs_scope else gathered
        return self._in_little_stack(lines, len(every_nest))

    def _in_little_stack(self, lines: Lines, nests: int) -> Lines:
        """Where there are many `nests`, let them all use the same counters and the same sum."""
        if nests <= _MOST_SCOPES:
            return lines
        kinds = dict.fromkeys((*_OUTER, *_INNER), "int") | {"sum": self.sums.kind}
        return text.braced("", text.declared_once(lines, kinds))

    def _accumulated(self, rows: int, nests: Sequence[_Nest]) -> Lines:
        """Clear a sum for every row, and let one nest after another add to those."""
        sums = self.target if self.sums.in_place else Start("sums", self.sums.kind, ())
        lines = self._cleared(sums, rows, self.sums.zero)
        for nest in nests:
            lines += self._scattered(nest, sums)
        if self.sums.in_place:
            return lines
        storing = f"{self.target.at((1, 'i'))} = {self.sums.finish('sums[i]', 'i')};"
        return [*self._declared_sums(rows), *lines, *text.counted("i", rows, [storing])]

    def _declared_sums(self, rows: int) -> Lines:
        if self.sums.kind == WIDE:  # the header does not know this type, which is two words
            return [f"{WIDE} *const sums = ({WIDE} *){self.module.work('uint64_t', 2 * rows)};"]
        return self.module.temporaries(self.sums.kind, {"sums": rows})

    def _cleared(self, array: Start, rows: int, zero: str) -> Lines:
        if rows == 1:
            return [f"{array.at()} = {zero};"]
        return text.counted("i", rows, [f"{array.at((1, 'i'))} = {zero};"])

    def _scatters(self, nest: _Nest) -> bool:
        """Whether to add to many rows at once, which a compiler can do in vectors."""
        wide = math.prod(axis.turns for axis in nest.across) >= _WIDE
        return wide and bool(nest.along) and self.sums.in_place and self.sums.kind in REALS

    def _product(self, nest: _Nest, rows_last: bool = False, row_start: bool = False) -> Product:
        """The product inside a nest's loops; or with `row_start`, the first of its innermost loop.

        With `rows_last`, the table of weights is laid out for the loops over the rows to be innermost.
        """
        loops = [*zip(_OUTER, nest.across, strict=False), *zip(_INNER, nest.along, strict=False)]
        order = list(range(len(loops)))
        if rows_last:
            order = order[len(nest.across) :] + order[: len(nest.across)]
        weights = nest.weights.transpose(0, *(k + 1 for k in order))
        indices = [self.phase, *(loops[k][0] for k in order)]
        if row_start:
            indices[-1] = "0"
            loops.pop()
        for axis in reversed(range(1 + len(loops))):  # the table needs no axis along which it is constant
            first = weights.take([0], axis)
            if (weights == first).all():
                weights = first.squeeze(axis)
                del indices[axis]
        is_filter = len(nest.along) == 1 and not nest.across
        about = "The weight of the oldest sample comes first." if is_filter else ""
        weight = self.sums.weight(self.module, self.node, "taps", weights, indices, about)
        source = self.sources[nest.read]
        steps = [(loop.columns, name) for name, loop in loops]
        return Product(weight, source.at(*steps, nest.column), source.kind)

    def _gathered(self, rows: _Rows, group: Sequence[_Nest]) -> Lines:
        """Each of these rows in turn, as one sum."""
        sums, place = self.sums, rows.offsets()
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
                lines += _loops(_INNER, turns[:-1] if dot else turns, [adding])
            lines.append(f"{target} = {sums.finish('sum', element)};")
        return _loops(_OUTER, [turns for turns, _ in rows.loops], lines)

    def _dot(self, nest: _Nest) -> str | None:
        """The innermost loop as a call, if it is a long one in floating point."""
        kind = self.sums.kind
        if not nest.along or kind not in REALS or kind != self.sources[nest.read].kind or self.sums.each:
            return None
        last = nest.along[-1]
        if last.turns < _LONG_DOT:
            return None
        first = self._product(nest, row_start=True)
        function = "short_dot" if self.module.single else f"dot_{kind}"
        return f"{function}(&{first.weight}, &{first.sample}, {last.columns}, {last.turns})"

    def _scattered(self, nest: _Nest, sums: Start) -> Lines:
        """Add a nest's products to their rows of `sums`, with the loops over the rows innermost."""
        adding = self.sums.add(sums.at(*nest.rows.offsets()), self._product(nest, rows_last=True))
        inner = _loops(_OUTER, [axis.turns for axis in nest.across], [adding])
        return _loops(_INNER, [axis.turns for axis in nest.along], inner)

    def listed(self, rows: int, terms: Terms) -> Lines:
        """Any matrix, from tables of the column of each term and of the first term of each row."""
        module, node, sums = self.module, self.node, self.sums
        terms = terms.select(terms.weight != 0)
        row = text.affine((rows, self.phase), text.stepping(rows, "i"))
        lines = [f"{sums.kind} sum = {sums.zero};"]
        reads = np.unique(terms.read).tolist()
        for read in reads:
            mine, source = terms.select(terms.read == read), self.sources[read]
            if np.ptp(mine.weight):
                weight = sums.weight(module, node, "taps", mine.weight, ["k"])
            else:
                weight = sums.weight(module, node, "taps", mine.weight[0], [])
            about = "Which number each term reads, counted from the start of the period."
            columns = module.table(node, "columns", mine.column, text.narrowest(mine.column), about)
            adding = sums.add("sum", Product(weight, source.at((1, f"{columns}[k]")), source.kind))
            starts = np.searchsorted(mine.row, np.arange(terms.rows + 1))
            if np.ptp(np.diff(starts)):
                table = module.table(node, "starts", starts, text.narrowest(starts), "Each row's first term.")
                first, last = f"{table}[{row}]", f"{table}[{text.affine((1, row), 1)}]"
            else:
                first, last = (text.affine((starts[1], row), k * int(starts[1])) for k in (0, 1))
            lines += text.braced(f"for (int k = {first}; k < {last}; k++)", [adding])
        place = text.stepping(rows, "i")
        lines.append(f"{self.target.at(place)} = {sums.finish('sum', text.affine(place))};")
        return self._in_little_stack(text.for_each("i", rows, lines), len(reads))


def _nests(read: int, row: Array, column: Array, weights: Array) -> list[_Nest] | None:
    """The loops for one wire. Zero weights are left out, unless the loops are much simpler with them."""
    live = np.flatnonzero(weights.any(axis=0))
    if len(live) <= _FEW and len(weights) == 1 and len(np.unique(row[live])) <= 2:
        return [_nest(read, box, weights[:, live]) for box in nests.singly(row[live], column[live])]
    if not len(live):
        return []
    choices = []
    for chosen in [live, np.arange(len(row))] if len(live) < len(row) else [live]:
        found = nests.boxes(row[chosen], column[chosen], _MOST_BOXES)
        if found is not None and all(len(box.axes) <= len(_INNER) for box in found):
            cost = len(chosen) * (1 + len(found) * _LOOP_COST)
            choices.append((cost, [_nest(read, box, weights[:, chosen]) for box in found]))
    return min(choices, key=lambda choice: choice[0])[1] if choices else None
