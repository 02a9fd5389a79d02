"""A finished picture: shapes and strokes at fixed places, in points, with y running down."""

from __future__ import annotations

import cmath
import functools
import itertools
import math
import re
import textwrap
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from flow._draw.mathematics import Math, outlines

Point = tuple[float, float]
Style = Literal["wire", "vector", "clock", "slash"]

NORMAL, SMALL = 12.0, 9.0
INK, FAINT, RED = "black", "#555555", "red"
LEADING = 1.2
MARGIN = 7.2
PENS = {"wire": 0.9, "vector": 1.9, "slash": 0.9, "clock": 0.7}
ARROW = 7.0
_DOUBLE_GAP = 0.65  # from the middle of a double wire to the ink on either side
FONT = "DejaVu Serif,Georgia,serif"

THEMES = {
    "light": {"paper": "#ffffff", INK: "black", FAINT: FAINT, RED: "red"},
    "dark": {"paper": "#111111", INK: "#e8e8e8", FAINT: "#a0a0a0", RED: "#ff6b6b"},
    "transparent": {"paper": "", INK: "black", FAINT: FAINT, RED: "red"},
}

_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Shape:
    """An outline or a piece of text, by its center. A triangle is turned clockwise by `angle` degrees."""

    kind: Literal["box", "bar", "circle", "triangle", "dot", "text", "frame"]
    x: float
    y: float
    width: float
    height: float
    text: str = ""
    tip: str = ""
    color: str = INK
    size: float = NORMAL
    inside: bool = False  # text that is meant to lie within a box
    angle: float = 0
    align: int = 0  # 1 for text that should keep its left edge in a narrower font, −1 its right

    @property
    def glyphs(self) -> list[Point]:
        """The outlines of mathematical text, joined into one polygon."""
        return [(self.x + self.size * x, self.y + self.size * y) for x, y in outlines(self.text)[0]]

    @property
    def corners(self) -> list[Point]:
        """Those of a triangle, starting at its tip."""
        turn = cmath.rect(self.width / 2, math.radians(self.angle))
        return [(self.x + z.real, self.y + z.imag) for z in (turn, turn * (-1 + 1j), turn * (-1 - 1j))]

    def holds(self, other: Shape) -> bool:
        """Whether the other lies wholly within its bounds."""
        return 2 * abs(self.x - other.x) + other.width <= self.width and (
            2 * abs(self.y - other.y) + other.height <= self.height
        )

    def overlaps(self, other: Shape) -> bool:
        """Whether their bounds have any area in common."""
        return 2 * abs(self.x - other.x) < self.width + other.width and (
            2 * abs(self.y - other.y) < self.height + other.height
        )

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
    style: Style = "wire"
    color: str = INK
    double: bool = False

    @property
    def shaft(self) -> list[Point]:
        """Its points, stopping short of the arrowhead."""
        *rest, (x, y) = self.points
        dx, dy = x - rest[-1][0], y - rest[-1][1]
        back = self.arrow * min(ARROW / (math.hypot(dx, dy) or 1), 1)
        return [*rest, (x - back * dx, y - back * dy)]

    @property
    def head(self) -> list[Point]:
        """The corners of its arrowhead."""
        base, tip = complex(*self.shaft[-1]), complex(*self.points[-1])
        return [(z.real, z.imag) for z in (tip, base + (tip - base) * 0.37j, base - (tip - base) * 0.37j)]

    def singles(self) -> list[Stroke]:
        """The single strokes that draw it: itself, or for a double one its two sides and its arrowhead."""
        if not self.double:
            return [self]
        points = [complex(*point) for point, _ in itertools.groupby(self.shaft)]
        ways = [(b - a) / abs(b - a) for a, b in itertools.pairwise(points)]
        if not ways:
            return [replace(self, double=False)]
        found = []
        for side in 1j, -1j:
            # At a corner, each side turns on the line that halves the angle.
            shifted = [
                point + side * (PENS[self.style] / 2 + _DOUBLE_GAP) * 2 / (before + after).conjugate()
                for point, before, after in zip(points, [ways[0], *ways], [*ways, ways[-1]], strict=True)
            ]
            found.append(Stroke(tuple((z.real, z.imag) for z in shifted), False, self.style, self.color))
        if self.arrow:
            tail = points[-1] - ways[-1] * _DOUBLE_GAP
            found.append(replace(self, points=((tail.real, tail.imag), self.points[-1]), double=False))
        return found


@dataclass
class Scene:
    """Everything on the page."""

    name: str = ""
    shapes: list[Shape] = field(default_factory=list)
    strokes: list[Stroke] = field(default_factory=list)
    theme: str = "light"
    scale: float = 1  # by which the page is reduced when it is written
    dpi: float | None = None  # of a PNG, if the user has asked for one

    def write(
        self, text: str, x: float, y: float, align: int = 0, size: float = NORMAL, **style: Any
    ) -> None:
        """Add text centered on (x, y), or starting (`align` 1) or ending (−1) there."""
        if text:
            width, height = measure(text, size)
            self.shapes.append(
                Shape("text", x + align * width / 2, y, width, height, text, size=size, align=align, **style)
            )

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, top, right and bottom of all that is drawn."""
        boxes = [shape.bounds for shape in self.shapes]
        boxes += [(x, y, x, y) for stroke in self.strokes for x, y in stroke.points]
        lefts, tops, rights, bottoms = zip(*boxes or [(0.0, 0.0, 0.0, 0.0)], strict=True)
        return min(lefts), min(tops), max(rights), max(bottoms)

    @property
    def page(self) -> tuple[float, float, float, float]:
        """Left, top, width and height, with the margins."""
        left, top, right, bottom = self.bounds
        return left - MARGIN, top - MARGIN, right - left + 2 * MARGIN, bottom - top + 2 * MARGIN

    def append(self, other: Scene, gap: float) -> None:
        """Add another scene underneath, flush left."""
        (left, _, _, bottom), (start, top, _, _) = self.bounds, other.bounds
        dx, dy = left - start, bottom + gap - top
        self.shapes += [replace(shape, x=shape.x + dx, y=shape.y + dy) for shape in other.shapes]
        self.strokes += [
            replace(s, points=tuple((x + dx, y + dy) for x, y in s.points)) for s in other.strokes
        ]


def paragraph(text: str, width: float, color: str) -> Scene:
    """Text broken into lines about `width` points long."""
    scene = Scene()
    lines = [
        part for line in text.split("\n") for part in textwrap.wrap(line, int(width / 5.4), max_lines=12)
    ]
    for k, line in enumerate(lines):
        scene.write(line, 0, 14 * k, 1, SMALL + 1, color=color)
    return scene


def printable(text: str) -> str:
    """The text with the characters that XML cannot hold replaced by visible stand-ins."""
    return _UNPRINTABLE.sub(lambda m: chr(0x2400 + ord(m[0])) if m[0] < " " else "\ufffd", text)


def measure(text: str, size: float = NORMAL) -> tuple[float, float]:
    """Width and height of the text. DejaVu Serif is wide, so the fonts that stand in for it fit too."""
    if not text:
        return 0.0, 0.0
    if isinstance(text, Math):
        _, width, height = outlines(text)
        return size * width, size * height
    lines = printable(text).split("\n")
    return size * max(sum(map(_advance, line)) for line in lines), size * (1 + LEADING * (len(lines) - 1))


@functools.cache
def _advance(character: str) -> float:
    from matplotlib.ft2font import LoadFlags

    if _font().get_char_index(ord(character)):
        return float(_font().load_char(ord(character), LoadFlags.NO_HINTING).linearHoriAdvance) / 65536 / 100
    return 1.3 if unicodedata.east_asian_width(character) in "WF" else 1.0


def missing_glyphs(scene: Scene) -> str:
    """The characters of the scene's text that none of the fonts which come with the package can show."""
    texts = (printable(shape.text) for shape in scene.shapes if not isinstance(shape.text, Math))
    characters = dict.fromkeys("".join(texts).replace("\n", ""))
    return "".join(
        character
        for character in characters
        if not any(_font(name).get_char_index(ord(character)) for name in ("DejaVuSerif", "DejaVuSans"))
    )


def font_folder() -> Path:
    """Where matplotlib keeps the DejaVu fonts."""
    import matplotlib

    return Path(matplotlib.get_data_path(), "fonts", "ttf")


@functools.cache
def _font(name: str = "DejaVuSerif") -> Any:
    from matplotlib.ft2font import FT2Font

    font = FT2Font(str(font_folder() / f"{name}.ttf"))
    font.set_size(100, 72)
    return font
