"""A finished picture: shapes and strokes at fixed places, in points, with y running down."""

from __future__ import annotations

import functools
import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

Point = tuple[float, float]

NORMAL, SMALL = 12.0, 9.0
INK, FAINT, RED = "black", "#555555", "red"
LEADING = 1.2
FONT = "DejaVu Serif,Georgia,serif"

_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Shape:
    """An outline or a piece of text, by its center. "right" and "left" are triangles."""

    kind: Literal["box", "bar", "circle", "right", "left", "dot", "text", "frame"]
    x: float
    y: float
    width: float
    height: float
    text: str = ""
    tip: str = ""
    color: str = INK
    size: float = NORMAL
    inside: bool = False  # text that is meant to lie within a box

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom."""
        return (
            self.x - self.width / 2,
            self.y - self.height / 2,
            self.x + self.width / 2,
            self.y + self.height / 2,
        )


@dataclass(frozen=True)
class Stroke:
    """A run of wire through `points`. A "slash" is the mark across a vector wire."""

    points: tuple[Point, ...]
    arrow: bool = False
    style: Literal["wire", "vector", "slash"] = "wire"
    color: str = INK


@dataclass
class Scene:
    """Everything on the page."""

    name: str = ""
    shapes: list[Shape] = field(default_factory=list)
    strokes: list[Stroke] = field(default_factory=list)

    def write(
        self, text: str, x: float, y: float, align: int = 0, size: float = NORMAL, **style: Any
    ) -> None:
        """Add text centered on (x, y), or starting (`align` 1) or ending (−1) there."""
        if text:
            width, height = measure(text, size)
            self.shapes.append(
                Shape("text", x + align * width / 2, y, width, height, text, size=size, **style)
            )

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of all that is drawn."""
        boxes = [shape.bounds for shape in self.shapes]
        boxes += [(x, y, x, y) for stroke in self.strokes for x, y in stroke.points]
        lefts, tops, rights, bottoms = zip(*boxes or [(0.0, 0.0, 0.0, 0.0)], strict=True)
        return min(lefts), min(tops), max(rights), max(bottoms)

    def append(self, other: Scene, gap: float) -> None:
        """Add another scene underneath, flush left."""
        (left, _, _, bottom), (start, top, _, _) = self.bounds, other.bounds
        dx, dy = left - start, bottom + gap - top
        self.shapes += [replace(shape, x=shape.x + dx, y=shape.y + dy) for shape in other.shapes]
        self.strokes += [
            replace(s, points=tuple((x + dx, y + dy) for x, y in s.points)) for s in other.strokes
        ]


def printable(text: str) -> str:
    """The text with the characters that XML cannot hold replaced by visible stand-ins."""
    return _UNPRINTABLE.sub(lambda m: chr(0x2400 + ord(m[0])) if m[0] < " " else "\ufffd", text)


def measure(text: str, size: float = NORMAL) -> tuple[float, float]:
    """Width and height of the text. DejaVu Serif is wide, so the fonts that stand in for it fit too."""
    if not text:
        return 0.0, 0.0
    lines = printable(text).split("\n")
    return size * max(sum(map(_advance, line)) for line in lines), size * (1 + LEADING * (len(lines) - 1))


@functools.cache
def _advance(character: str) -> float:
    from matplotlib.ft2font import LoadFlags

    if _font().get_char_index(ord(character)):
        return float(_font().load_char(ord(character), LoadFlags.NO_HINTING).linearHoriAdvance) / 65536 / 100
    return 1.3 if unicodedata.east_asian_width(character) in "WF" else 1.0


def font_folder() -> Path:
    """Where matplotlib keeps the DejaVu fonts."""
    import matplotlib

    return Path(matplotlib.get_data_path(), "fonts", "ttf")


@functools.cache
def _font() -> Any:
    from matplotlib.ft2font import FT2Font

    font = FT2Font(str(font_folder() / "DejaVuSerif.ttf"))
    font.set_size(100, 72)
    return font
