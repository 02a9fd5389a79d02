"""Find the taps among a file's named arrays."""

from __future__ import annotations

import re

import numpy as np

from blocks.model import MAX_SIZE, Array
from flow._errors import warn
from flow.io._taps.names import names_frequency, names_index, names_setting, names_taps

Variables = dict[str, Array | ValueError]
"""Arrays by their paths, such as "h", "design.h" or "bank{2}". An error stands for one that is unreadable."""

OPAQUE = np.empty(0)
"""Stands for an object that may hold taps, but in a form that only its own program can read."""

SECTIONS = "sections"
"""The name of second-order sections, in rows as SciPy has them."""

MAX_DEPTH = 32
_LONG_COUNT = {0: 4, 1: 8}  # values, by the first of them; a shorter ramp is likely enough as a filter

_NUMERATOR = re.compile(r"(?i)(?:.*\.)?(?:b|num|numerator)")
_DENOMINATOR = re.compile(r"(?i)(?:.*\.)?(?:a|den|denominator)")


def add(found: Variables, name: str, value: Array | ValueError) -> None:
    """Enter a variable. If the name is taken, number it, so that neither is lost."""
    found[f"{name}#{len(found) + 1}" if name in found else name] = value


def select(found: Variables, variable: str | None, column: str | int | None, table: bool) -> Array:
    """The array asked for, or else the only one that can be taps."""
    if variable is None and isinstance(column, str) and "" not in found:
        variable, column = column, None
    if not found:
        raise ValueError("it holds no array of numbers; save the taps as a plain vector")
    name = _only(found) if variable is None else _named(found, variable)
    array = found[name]
    if isinstance(array, ValueError):
        raise array
    if array is OPAQUE:
        raise ValueError(f"'{name}' is an object or a sparse matrix; save its taps as a plain vector")
    if array.size > MAX_SIZE:
        raise ValueError(f"'{name}' has more than {MAX_SIZE:,} values, which is the limit")
    if variable is None and not table:
        _check_neighbors(found, name, array)
        warn_of_count(name, array)
    if table:
        return np.atleast_2d(array)
    if column is not None:
        if array.ndim != 2 or isinstance(column, str) or not 0 <= column < array.shape[1]:
            raise ValueError(f"its array of shape {array.shape} has no column {column!r}")
        return array[:, column]
    if variable is None and name in ("Lattice", "Ladder"):
        raise ValueError(f"it holds a lattice's coefficients, not taps; read them with variable={name!r}")
    if name == SECTIONS and array.shape[1:] == (6,):
        raise ValueError("it holds second-order sections, not taps; read them with table=True")
    if np.squeeze(array).ndim > 1:
        raise ValueError(
            f"it holds a matrix of shape {array.shape}, with {array.shape[-2]} rows and {array.shape[-1]} "
            "columns, not one row or one column; pick a column=, or take all with table=True"
        )
    return array.ravel()


def warn_of_count(name: str, values: Array) -> None:
    """Warn if what is taken for the taps counts up from 0 or 1, unless its name says that it is taps."""
    if _is_count(values) and values.size >= _LONG_COUNT[values.flat[0]] and not names_taps(name):
        first, last = values.real.flat[[0, -1]]
        warn(f"the taps that were read count from {first:.0f} to {last:.0f}, so they may be only an index")


def _is_count(values: Array) -> bool:
    return values.size > 1 and values.flat[0] in (0, 1) and bool((np.diff(values.ravel() + 0.0) == 1).all())


def _named(found: Variables, variable: str) -> str:
    """The variable with this path, or with this start or end to its path."""
    if variable in found:
        return variable
    part = re.compile(rf"(?i)(?:^|\.){re.escape(variable)}(?:$|[.({{\[#])")
    matches = {name: value for name, value in found.items() if part.search(name)}
    if not matches and (numbered := re.fullmatch(r"(.+)#([1-9]\d{0,5})", variable)):  # as `add` numbers them
        place = int(numbered[2])
        matches = {name: found[name] for name in [*found][place - 1 : place] if name.endswith(numbered[1])}
    if not matches:
        known = f"it has {', '.join(found):.200}" if any(found) else "its one array has no name"
        raise ValueError(f"it has no array of numbers called {variable!r}; {known}")
    return next(iter(matches)) if len(matches) == 1 else _only(matches)


def _only(found: Variables) -> str:
    """The one array that may be the taps."""
    names = candidates(found)
    if not names:
        raise ValueError(
            f"nothing in it looks like taps ({', '.join(found):.200}); "
            "save them as a plain vector, or pick one with variable="
        )
    if len(names) > 1:
        raise ValueError(f"it holds several arrays ({', '.join(names):.200}); pick one with variable=")
    return names[0]


def candidates(found: Variables) -> list[str]:
    """The arrays that are more than a setting such as `fs`."""
    sizes = {name: MAX_SIZE if isinstance(x, ValueError) else x.size for name, x in found.items()}
    names = [name for name, x in found.items() if not _is_setting(name, x)]
    if len(found) > 1:
        names = [name for name in names if sizes[name] > 1] or [
            name
            for name in names
            if sizes[name] and names_taps(name) and getattr(found[name], "ndim", 0) == 1
        ]
    # A plain variable comes before what is kept in structs and cells, unless that may well be the taps.
    inner = [name for name in names if re.search(r"[.({\[]", name)]
    outer = sorted(set(names) - set(inner))
    if len(outer) == 1 and not any(map(names_taps, inner)):
        longest = all(sizes[name] < sizes[outer[0]] for name in inner)
        names = outer if longest or names_taps(outer[0]) else names
    if names and _DENOMINATOR.fullmatch(names[0]):  # a numerator may be one number
        names = [name for name in found if names_taps(name) and name not in names] + names
    return names


def _check_neighbors(found: Variables, name: str, taps: Array) -> None:
    """Object if another variable shows that the chosen one is not the whole filter, or not taps at all."""
    for other, value in found.items():
        if other == name or isinstance(value, ValueError):
            continue
        if names_frequency(other) and value.size == taps.size > 1 and not names_taps(name):
            raise ValueError(
                f"'{name}' has a value for each of '{other}', so it looks like a frequency response; "
                f"if it is taps, say variable={name!r}"
            )
        if (
            value.size == 1
            and value.item() != 1
            and _DENOMINATOR.fullmatch(other)
            and _NUMERATOR.fullmatch(name)
        ):
            warn(
                f"the taps '{name}' are not divided by '{other}', which is {value.item():g}; "
                f"say variable={name!r} if that is right"
            )


def _is_setting(name: str, value: Array | ValueError) -> bool:
    if names_index(name) and not isinstance(value, ValueError) and _is_count(value):
        return value.flat[0] == 0 or not names_taps(name)  # "tap" may name either
    return names_setting(name) and (isinstance(value, ValueError) or np.squeeze(value).ndim < 2)
