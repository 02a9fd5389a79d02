"""A table read by a side stream, as codecs switch their windows."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from blocks._block import Block
from blocks.model import Array, Equation, Shape, Table, any_order, coefficients, equation

_MOST_ROWS = 1 << 20
_MOST_ORDERED_ROWS = 2048  # with `follows`, which has an entry for each pair of rows


class Lookup(Block):
    """y[n] = table[x[n]]: a side stream of indices picks a value, or a row, from a table.

    Parameters
    ----------
    table : array of shape (rows,) or (rows, width)
        The value, or the row of values, for each index. It may have up to 2²⁰ rows.
    follows : (rows, rows) array of bool, optional
        `follows[a, b]` says whether index b may come straight after index a. With it, the limit is
        2,048 rows.
    labels : sequence of str, optional
        What to call the rows in errors.
    name : str, optional

    Attributes
    ----------
    allowed : (rows, rows) array of bool
        `follows`, or all true if that was not given.

    Notes
    -----
    Fed straight from a graph input, it has a bad chunk refused before anything runs.
    """

    lanewise = False

    def __init__(
        self,
        table: ArrayLike,
        *,
        follows: ArrayLike | None = None,
        labels: Sequence[str] | None = None,
        name: str | None = None,
    ) -> None:
        self.table = coefficients(table, "Lookup table", (1, 2))
        rows, most = len(self.table), _MOST_ROWS if follows is None else _MOST_ORDERED_ROWS
        if rows > most:
            with_follows = "" if follows is None else " for one with follows"
            raise ValueError(f"Lookup table has {rows} rows, above the limit of {most:,}{with_follows}")
        self.follows = None if follows is None else coefficients(follows, "Lookup follows", (2,), real=True)
        self.labels = None if labels is None else tuple(map(str, labels))
        self.allowed = any_order(rows) if self.follows is None else self.follows != 0
        self.allowed.flags.writeable = False
        if self.allowed.shape != (rows, rows) or (self.labels is not None and len(self.labels) != rows):
            raise ValueError(
                f"Lookup has {rows} rows, so follows must be {rows}×{rows} and labels {rows} long"
            )
        super().__init__(name=name)

    def label(self) -> str:
        return "table"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (Shape(self.table.shape[1] if self.table.ndim == 2 else None, self.table.dtype.kind == "c"),)

    def check(self, inputs: Sequence[Shape]) -> None:
        if inputs[0].lanes != 1:
            raise ValueError(f"it takes a scalar index but is fed {inputs[0]}")

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return equation(Table(self.table, self.allowed))

    def rounded(self, rounding: Callable[[Array], Array]) -> Block:
        return self.replace(table=rounding(self.table))

    def screen(self, chunk: Array, previous: Array) -> None:
        rows = len(self.table)
        known = np.isin(chunk, np.arange(rows))
        if not known.all():
            raise ValueError(f"{chunk[~known][0]} is not an index from 0 to {rows - 1}")
        index = np.concatenate([previous, chunk]).real.astype(int)
        bad = np.argwhere(~self.allowed[index[:-1], index[1:]])
        if len(bad):
            labels = np.array(self.labels or [str(k) for k in range(rows)])
            before, now = index[:-1][tuple(bad[0])], index[1:][tuple(bad[0])]
            raise ValueError(
                f"{labels[now]} may not follow {labels[before]} (at position "
                f"{bad[0][0] + 1 - len(previous)}); use {' or '.join(labels[self.allowed[before]])}"
            )
