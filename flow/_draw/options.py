"""The options of `Graph.draw` and `Graph.to_graphviz`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from blocks.model import whole
from flow._draw.figure import Cell, Limit
from flow._draw.scene import THEMES
from flow._wire.diagram import Diagram

FEW = Limit(most=8, first=3)
_POINTS = {"pt": 1, "px": 0.75, "in": 72, "cm": 72 / 2.54, "mm": 72 / 25.4}
_NARROWEST = 72
_LAST_CELL = 1000
_LEAST_DPI, _MOST_DPI = 10, 4800


class Options(NamedTuple):
    """What to show.

    Attributes
    ----------
    depth : int, optional
        How many levels of nested graphs to open. By default, as many as fit a page.
    lanes : bool
        Open vector wires into one branch per lane.
    branches : int, optional
        Most like branches to show. By default up to 8 are shown, and of more the first 3 and the last.
    before : Diagram, optional
        Drawn above, to show what a rewrite did.
    place : mapping, optional
        The (column, row) of some blocks, by name.
    width : float, optional
        The most that the page may measure across, in points.
    theme : str
        A key of `THEMES`.
    math : bool
        Set what names hold between dollar signs as mathematics.
    formats : bool
        Show words and tap counts, and draw complex wires double.
    dpi : float, optional
        The resolution of a PNG.
    """

    depth: int | None = None
    lanes: bool = False
    branches: int | None = None
    before: Diagram | None = None
    place: Mapping[str, Cell] | None = None
    width: float | None = None
    theme: str = "light"
    math: bool = False
    formats: bool = False
    dpi: float | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """The user's keyword arguments, checked."""
        for key in given.keys() - set(cls._fields):
            raise TypeError(
                f"there is no drawing option {key!r}; there are place, width, theme, math, "
                "formats, dpi, depth, lanes, branches and before"
            )
        depth, lanes, branches, before, place, width, theme, math, formats, dpi = cls(**given)
        if lanes not in (True, False):
            raise TypeError(f"lanes must be True or False, not {lanes!r}; branches= sets how many are shown")
        for name, switch in ("math", math), ("formats", formats):
            if switch not in (True, False):
                raise TypeError(f"{name} must be True or False, not {switch!r}")
        if dpi is not None and not (isinstance(dpi, Real) and _LEAST_DPI <= dpi <= _MOST_DPI):
            raise ValueError(f"dpi must be a number from {_LEAST_DPI} to {_MOST_DPI}, not {dpi!r}")
        if before is not None and not isinstance(before, Diagram):
            raise TypeError(f"before must be a graph, not {type(before).__name__}")
        if not isinstance(theme, str) or theme not in THEMES:
            raise ValueError(f"theme must be 'light', 'dark' or 'transparent', not {theme!r}")
        return cls(
            None if depth is None else whole(depth, "depth", 0),
            lanes,
            None if branches is None else whole(branches, "branches", 2),
            before,
            None if place is None else _cells(place),
            None if width is None else _points(width),
            theme,
            math,
            formats,
            None if dpi is None else float(dpi),
        )

    @property
    def limit(self) -> Limit:
        """When to leave like branches out."""
        return FEW if self.branches is None else Limit(self.branches, self.branches - 1)

    def parts(self, diagram: Diagram) -> dict[str, Diagram]:
        """The diagrams to draw, by heading."""
        return {"": diagram} if self.before is None else {"before": self.before, "after": diagram}


def _points(width: object) -> float:
    found = re.fullmatch(r"(\d+\.?\d*) *(pt|px|in|cm|mm)?", width.strip()) if isinstance(width, str) else None
    points = (
        float(found[1]) * _POINTS[found[2] or "pt"]
        if found
        else float(width)
        if isinstance(width, Real)
        else 0
    )
    if not points >= _NARROWEST:
        raise ValueError(
            f"width must be at least {_NARROWEST} points, as a number or like '12cm' or '5in', not {width!r}"
        )
    return points


def _cells(place: object) -> dict[str, Cell]:
    if not isinstance(place, Mapping) or not all(isinstance(name, str) for name in place):
        raise TypeError(
            f"place must map names to (column, row), such as {{'low': (1, 0)}}, not {place!r:.80}"
        )
    names: dict[Cell, str] = {}
    for name, given in place.items():
        try:
            column, row = given
        except (TypeError, ValueError):
            raise TypeError(f"the place of {name!r} must be (column, row), not {given!r:.80}") from None
        cell = (
            whole(column, f"the column of {name!r}", -_LAST_CELL),
            whole(row, f"the row of {name!r}", -_LAST_CELL),
        )
        if max(cell) > _LAST_CELL:
            raise ValueError(f"{name!r} is placed at {cell}, but columns and rows end at {_LAST_CELL}")
        if names.setdefault(cell, name) != name:
            raise ValueError(f"{names[cell]!r} and {name!r} are both placed at {cell}; move one of them")
    return {name: cell for cell, name in names.items()}
