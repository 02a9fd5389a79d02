"""Find the taps in a table of cells."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._errors import warn
from flow.io._taps.names import indexed, names_frequency, names_index, names_setting, names_taps
from flow.io._taps.numbers import counts, finite, number
from flow.io._taps.tables import Table
from flow.io._taps.variables import warn_of_count

_REAL, _IMAGINARY = re.compile(r"(?i)re(al)?(\b|_).*|i"), re.compile(r"(?i)im(ag(inary)?)?(\b|_).*|q")
_TIME = re.compile(r"(?i)(?:t|time)(?:[ _]*+[(\[]?[mµun]?s(?:ec(?:onds)?)?[)\]]?)?")


class _Series(NamedTuple):
    """A column, or a row: its heading, and its cells with their line numbers."""

    heading: str
    cells: list[tuple[int, str]]
    decimal: str

    def parsed(self) -> list[complex | None]:
        return [number(cell, self.decimal) for _, cell in self.cells]

    def values(self) -> Array:
        cells = list(self.cells)
        while cells and not cells[-1][1]:  # a column may be shorter than its neighbors
            cells.pop()
        return np.array([finite(line, cell, self.decimal) for line, cell in cells])


def choose(table: Table, column: str | int | None) -> Array:
    """The column asked for, or else the table's only row or column of values."""
    table = _aligned(table)
    rows, width = table.rows, max(len(cells) for _, cells in table.rows)
    filled = [sum(map(bool, cells)) for _, cells in rows]
    for (line, cells), count in zip(rows, filled, strict=True):
        if len(cells) != len(rows[0][1]) and count != filled[0]:
            raise ValueError(
                f"line {line} has {count} value(s) but line {rows[0][0]} has {filled[0]}: "
                f"'{' '.join(cells):.40}'; put the taps in one row or one column"
            )
    if len(rows) * width > 4 * sum(len(cells) for _, cells in rows) + 1000:
        raise ValueError("its lines differ widely in length; put the taps in one row or one column")
    headings = table.headings + [""] * width
    columns = [
        _Series(
            headings[k], [(line, cells[k] if k < len(cells) else "") for line, cells in rows], table.decimal
        )
        for k in range(width)
    ]
    if column == "0" and width == 1 and rows[0][1] == ["0"] and len(rows) > 1:
        return columns[0].values()[1:]
    if column is not None:
        return _named(columns, column).values()
    series = _taps(table, columns)
    if len(series) == 1:
        _check_not_index(series[0], columns)
    if len(series) == 2:
        real, imaginary = (part.values() for part in series)
        if len(real) != len(imaginary):
            raise ValueError(f"line {rows[-1][0]}: a value is missing; write 0 if that part is zero")
        return np.asarray(real + 1j * imaginary)
    taps = series[0].values()
    if not table.known:
        _check_strays(series[0], taps, alone=width == 1)
    return taps


def _aligned(table: Table) -> Table:
    """The table with an empty heading for an index column that was printed without one."""
    rows, headings = table.rows, table.headings
    if not headings or not all(headings) or any(len(cells) != len(headings) + 1 for _, cells in rows):
        return table
    index = [number(cells[0]) for _, cells in rows]
    twice = counts([number(cells[1]) for _, cells in rows])  # the table's own index follows it
    headed = headings[0] == "0" or (len(rows) > 2 and (twice or not names_index(headings[0])))
    return (
        table._replace(headings=["", *headings]) if headed and counts(index) and index[0] in (0, 1) else table
    )


def _index_columns(table: Table) -> int:
    """How many columns at the left are an index of pandas or R: counting, and the only ones with no name."""
    count = 0
    for k, heading in enumerate(table.headings[:-1]):
        unnamed = heading.startswith("Unnamed: ") or (k == 0 and not heading and table.headings[1])
        if not unnamed or not counts([number("".join(cells[k : k + 1])) for _, cells in table.rows]):
            break
        count += 1
    return count


def _taps(table: Table, columns: list[_Series]) -> list[_Series]:
    """The table's only row or column of values, or its real and imaginary ones."""
    rows, skipped = table.rows, _index_columns(table)
    used = [k for k, series in enumerate(columns) if k >= skipped and any(cell for _, cell in series.cells)]
    if not used:
        raise ValueError("it holds an index column but no values" if skipped else "it holds no numbers")
    # Words to the left of the numbers are labels.
    labeled = len(used) > 1 and all(_label(cell) for _, cell in columns[used[0]].cells)
    across = [
        _Series(cells[used[0]] * labeled, [(line, cell) for cell in cells[used[labeled] :]], table.decimal)
        for line, cells in rows[:3]
        if used[0] < len(cells)
    ]
    down = [columns[k] for k in used[labeled:]]
    while len(rows) > 1 and len(down) > 1 and all(not cell or _label(cell) for _, cell in down[-1].cells):
        line, remark = max(down.pop().cells, key=lambda entry: bool(indexed(entry[1])))
        if (labeled and indexed(remark)) or (len(down) == 1 and _is_index(down[0])):
            raise ValueError(f"line {line}: '{remark:.40}' is not a number; correct it, or pick a column=")
    if len(rows) == 1:
        if _is_pair(down):
            return sorted(down, key=lambda series: not _REAL.fullmatch(series.heading))
        _check_row(rows[0][0], across[0].heading, down)
        return across[:1]
    if series := _only(down):
        if labeled:
            _check_labels(columns[used[0]])
        return series
    if len(across) == len(rows) == 2 and _index_row(across) and (series := _only(across)):
        return series
    names = ", ".join(repr(columns[k].heading or k) for k in used[:12])
    raise ValueError(
        f"it is ambiguous: a table of {len(rows)} rows and {len(used)} columns ({names}), not one row or one "
        "column; pick one with column=, or head two columns 'real' and 'imag'"
    )


def matrix(table: Table) -> Array:
    """Every row of the table, without an index column that has no name."""
    skipped = _index_columns(_aligned(table))
    rows = [
        _Series("", [(line, cell) for cell in cells[skipped:]], table.decimal).values()
        for line, cells in table.rows
    ]
    for (line, _), row in zip(table.rows, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(f"line {line} has {len(row)} value(s) but the first row has {len(rows[0])}")
    return np.array(rows)


def _label(cell: str) -> bool:
    spoiled = re.search(r"[.,]\d{3}|\b0[.,]\d", cell) or cell.lower() in ("na", "n/a")
    return bool(re.match(r"[^\W\d]", cell)) and number(cell) is None and not spoiled


def _check_not_index(series: _Series, columns: list[_Series]) -> None:
    """Object to a count, such as 0, 1, 2, that is left as the only series because the values are missing."""
    heading, cells = series.heading, [cell for cell in series.cells if cell[1]]
    if not cells or not _is_index(series._replace(cells=cells)):
        return
    emptied = any(other.heading and not any(cell for _, cell in other.cells) for other in columns)
    heading, *missing = re.split("[,;\t]", heading)  # the rows may lack the separator as well as the value
    emptied = emptied or any(missing)
    named = names_index(heading) or _TIME.fullmatch(heading)
    # "tap" may head an index or taps such as 1, 2, 3.
    if (named and (emptied or series.values()[0] == 0)) or ((emptied or named) and not names_taps(heading)):
        raise ValueError("it holds an index column but no values; if these are the taps, pick their column=")
    warn_of_count(heading, series.values())


def _check_labels(labels: _Series) -> None:
    """Labels beside the taps must be all alike, or count up as h0, h1, h2 do."""
    first = labels.cells[0][1]
    start = indexed(first)
    for k, (line, label) in enumerate(labels.cells):
        expected = (indexed(label) == (start[0], start[1] + k)) if start else label == first
        if not expected or names_setting(label):
            raise ValueError(
                f"line {line}: '{label:.40}' does not continue a series of labels such as h0, h1, h2, so "
                "its number may be no tap; correct it, or take every row with column="
            )


def _check_row(line: int, label: str, cells: list[_Series]) -> None:
    """Refuse a lone row if its label or headings say that it holds more or less than taps."""
    headings = [series.heading for series in cells]
    if len(cells) == 2 and all(headings) and cells[0].parsed() in ([0], [1]):
        raise ValueError(f"line {line} may be two taps, or an index and one tap; pick a column=")
    stem, _, last = label.partition(" ")
    if names_setting(label) or (names_taps(stem) and number(last) is not None):
        raise ValueError(f"line {line}: '{label:.40}' is no label for a row of taps; correct or delete it")
    stems = {entry[0] for entry in map(indexed, headings) if entry}
    if all(headings) and ({"a", "b"} <= stems or (stems and any(map(names_setting, headings)))):
        raise ValueError(f"line {line}: by its headings, this row is not all taps; take it with table=True")


def _check_strays(series: _Series, taps: Array, *, alone: bool) -> None:
    """Refuse a sample rate, a count or a pandas heading among the taps. `alone` is for a single column."""
    line, first = series.cells[0]
    if len(taps) == 1 and names_setting(series.heading):
        raise ValueError(f"line {line}: by its heading, '{first:.40}' is no tap; if it is, say column=0")
    if len(taps) < 3 or np.iscomplexobj(taps):
        return
    rest, size = taps[1:], np.abs(taps)
    symmetric = np.allclose(rest, rest[::-1], 1e-6, 1e-12 * size.max()) and rest[0] != taps[0]
    fractions = size[taps % 1 != 0]
    small = len(fractions) > 0 and fractions.max() < 2
    for k in 0, 1, len(taps) - 1:
        rate = small and not taps[k] % 1 and taps[k] >= {1: 100, 2: 1000}.get(int(np.sum(size >= 2)), np.inf)
        count = k == 0 and len(rest) > 2 and taps[0] in (len(rest), len(rest) - 1) and taps[0] > 2
        if rate or (count and ((small and size[1:].max() < 2) or (symmetric and len(rest) > 4))):
            raise ValueError(
                f"line {series.cells[k][0]}: '{series.cells[k][1]:.40}' looks like "
                f"{'a count of the taps, or their order' if count else 'a sample rate'}; "
                f"delete it, or if it is a tap say {'column=0' if alone else 'table=True'}"
            )
    if first == "0" and not series.heading:
        _check_zero(series, rest, symmetric, alone=alone)


def _check_zero(series: _Series, rest: Array, symmetric: bool, *, alone: bool) -> None:
    """Object to a leading "0". pandas writes a heading or an index so, but a tap as "0.0"."""
    line = series.cells[0][0]
    cells = (cell.replace(",", ".") for _, cell in series.cells[1:])
    floats = all(cell == repr(tap) for cell, tap in zip(cells, rest.tolist(), strict=False))
    if alone:
        doubt = f"line {line}: '0' may be a tap, or the heading that pandas writes; say column=0 for a tap, "
        doubt += "or column='0' for a heading"
        # Python needs up to 17 digits for a float, where MATLAB and Excel stop at 15.
        digits = max(len(re.sub(r"e.*|\D", "", repr(tap)).strip("0")) for tap in rest.tolist())
        if floats and (digits == 17 or (symmetric and digits != 15)):
            raise ValueError(doubt)
        if floats or (symmetric and len(rest) > 4):
            warn(doubt + ". It is taken as a tap.")
    elif floats and (symmetric or len(rest) > 3) and series.cells[1][0] == line:
        warn(f"line {line}: '0' is taken as a tap, and may be the row's index; delete it, or write 0.0")


def _index_row(across: list[_Series]) -> bool:
    """Whether two rows can be told from a small matrix of whole numbers, such as 1 2 3 over 4 5 6."""
    first, second = (series.parsed() for series in across)
    return bool(across[0].heading) or first[0] != 1 or any(x and x.real % 1 for x in second)


def _is_pair(candidates: list[_Series]) -> bool:
    headings = sorted((series.heading for series in candidates), key=lambda text: not _REAL.fullmatch(text))
    return len(headings) == 2 and bool(_REAL.fullmatch(headings[0]) and _IMAGINARY.fullmatch(headings[1]))


def _only(candidates: list[_Series]) -> list[_Series]:
    """The one series of values beside an index, or a real and an imaginary one; failing that, none."""
    candidates = sorted(candidates, key=lambda series: not names_index(series.heading))
    if len(candidates) > 1 and _is_index(candidates[0]):
        candidates, length = candidates[1:], len(candidates[0].cells)
        for series in candidates if len(candidates) == 1 else ():
            if len(series.values()) < length:
                raise ValueError(
                    f"line {series.cells[-1][0]}: a value is missing; write 0 if the tap is zero"
                )
    if len(candidates) == 1 or _is_pair(candidates):
        return sorted(candidates, key=lambda series: not _REAL.fullmatch(series.heading))
    return []


def _is_index(series: _Series) -> bool:
    values = series.parsed()
    if _TIME.fullmatch(series.heading) and _evenly_spaced(values):
        return True
    if not counts(values) or (_REAL.fullmatch(series.heading) and series.heading != "i"):
        return False
    if names_frequency(series.heading):
        return False
    named = names_index(series.heading)
    return named or (len(values) > 2 and values[0] in (0, 1, -(len(values) // 2)))


def _evenly_spaced(values: list[complex | None]) -> bool:
    """Whether the values rise in equal steps, but for their rounding."""
    steps = np.diff([np.nan if value is None else value.real for value in values])
    return len(steps) > 1 and bool(np.all(abs(steps - steps.mean()) < 0.1 * steps.mean()))


def _named(columns: list[_Series], column: str | int) -> _Series:
    if isinstance(column, str):
        found = [series for series in columns if series.heading == column]
        found = found or [series for series in columns if series.heading.casefold() == column.casefold()]
    else:
        found = columns[column : column + 1] if column >= 0 else []
    if len(found) != 1:
        names = ", ".join(repr(series.heading or k) for k, series in enumerate(columns[:12]))
        raise ValueError(f"it has {len(found) or 'no'} columns called {column!r}; its columns are {names}")
    return found[0]
