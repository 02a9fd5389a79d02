"""The pictures on offer, and the choices made when the user makes none."""

from __future__ import annotations

import base64
import contextlib
import functools
import math
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import graphviz

from blocks import Block
from blocks.model import printable
from flow._draw.build import MAX_CHECKED, Findings, build
from flow._draw.copies import arrange_with_copies
from flow._draw.dot import figure_graph
from flow._draw.elide import elide
from flow._draw.figure import Figure, Limit, TooLarge, set_as_math
from flow._draw.formats import COMPLEX_KEY, add_formats
from flow._draw.idioms import use_idioms
from flow._draw.ladders import form_ladders, open_ladders
from flow._draw.lanes import open_lanes
from flow._draw.layout import add_wiring
from flow._draw.options import FEW, Options
from flow._draw.oscillators import close_oscillators
from flow._draw.placement import find_placed, opens_a_placed_graph
from flow._draw.render import render
from flow._draw.scene import FAINT, INK, MARGIN, RED, Scene, paragraph
from flow._draw.stages import shorten_chains
from flow._draw.steps import schedule_figure
from flow._draw.wrap import wrap
from flow._files import replacing
from flow._wire.diagram import Diagram

_PAGE = 120
"""Nested graphs are opened by default while the picture has no more symbols than this."""
_LEAST_SCALE = 0.6
"""A picture is reduced this far before it is folded. The names of its blocks are then in 7-point type."""
_MAX_SYMBOLS = 600
_MAX_DEFAULT_DEPTH = 4
_MAX_DOT_DEPTH = 50  # Graphviz's parser has a small stack


class Picture:
    """A drawing. A notebook shows it, no wider than its cell.

    Attributes
    ----------
    svg : str
        An `<svg>` element, which can stand in an HTML page as it is.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene

    @functools.cached_property
    def svg(self) -> str:
        """The picture as the text of an SVG file."""
        return render(self._scene, "svg").decode()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as SVG, PNG, PDF or TikZ, by the suffix of `path`."""
        data = render(self._scene, _kind(path))
        with replacing(path) as temporary:
            temporary.write_bytes(data)

    def _repr_svg_(self) -> str:
        return self.svg.replace("<svg ", '<svg style="max-width:100%;height:auto" ', 1)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """Jupyter shows bare SVG at its own size, so it is offered as HTML too."""
        source = "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()
        image = f'<img alt="Block diagram" style="max-width:100%" src="{source}">'
        return {"text/html": image, "image/svg+xml": self._repr_svg_()}

    @printable
    def __repr__(self) -> str:
        width, height = (round(size * self._scene.scale) for size in self._scene.page[2:])
        return f"<Picture of {self._scene.name or 'a graph'}, {width} by {height} points>"


def to_graphviz(diagram: Diagram, **options: Any) -> graphviz.Digraph:
    """A node for every block, for Graphviz's `dot` to lay out.

    Nested graphs are all opened unless `depth` is given, and `branches` limits only opened lanes.
    """
    asked, figures = Options.of(options), {}
    for option in ("place", "width", "math", "formats", "dpi"):
        if getattr(asked, option):
            raise TypeError(
                f"{option}= is an option of draw() alone; Graphviz lays out and letters DOT itself"
            )
    for heading, shown in asked.parts(diagram).items():
        levels = _MAX_DOT_DEPTH if asked.depth is None else asked.depth
        figure = build(shown, Findings(shown), levels)
        try:
            figures[heading] = open_lanes(figure, asked.limit) if asked.lanes else figure
        except TooLarge:
            raise ValueError(f"{shown} has too many lanes to open; lower branches=") from None
    return figure_graph(figures, asked.theme)


def draw(diagram: Diagram, path: str | os.PathLike[str] | None, **options: Any) -> Picture | None:
    """Write the diagram to a file, or without one return it. See `Options`."""
    return _deliver(lambda: scene_of(diagram, **options), path)


def draw_schedule(schedule: Any, path: str | os.PathLike[str] | None, **options: Any) -> Picture | None:
    """Write a compiled schedule to a file with one box per step, or without a file return the picture."""
    for key in options.keys() - {"width", "theme", "dpi"}:
        raise TypeError(f"a schedule has no drawing option {key!r}; there are width, theme and dpi")
    return _deliver(lambda: schedule_scene(schedule, **options), path)


def _deliver(make: Callable[[], Scene], path: str | os.PathLike[str] | None) -> Picture | None:
    if path is None:
        return Picture(make())
    _kind(path)
    Picture(make()).save(path)
    return None


def schedule_scene(schedule: Any, **options: Any) -> Scene:
    """The picture of anything that has the `steps`, `inputs` and `outputs` of a schedule."""
    asked = Options.of(options)
    try:
        scene = _laid_out(_compact(schedule_figure(schedule), FEW), asked)
    except TooLarge:
        counts = Counter(step.kernel for step in schedule.steps)
        scene = _summary("The schedule", counts, "steps", "Print it to see every step.")
    return _on_page(scene, asked)


def scene_of(diagram: Diagram, **options: Any) -> Scene:
    """The finished picture."""
    asked = Options.of(options)
    if asked.before is None:
        return _on_page(_scene(diagram, asked), asked)
    page = Scene(diagram.name or "")
    for heading, shown in asked.parts(diagram).items():
        page.append(paragraph(heading, 360, FAINT), 24)
        page.append(_scene(shown, asked._replace(place=None) if heading == "before" else asked), 8)
    return _on_page(page, asked)


def _on_page(scene: Scene, asked: Options) -> Scene:
    """Give the scene its theme, and scale it down if it is still wider than the page after folding."""
    scale = min((asked.width or math.inf) / scene.page[2], 1)
    return replace(scene, theme=asked.theme, scale=scale, dpi=asked.dpi)


def _scene(diagram: Diagram, asked: Options) -> Scene:
    """Draw at the depth asked for, or the deepest that fits a page. Summarize what is too large to draw."""
    findings, depth, limit = Findings(diagram), asked.depth, asked.limit

    def figure(levels: int) -> Figure:
        if _size(diagram, levels) > MAX_CHECKED:
            raise TooLarge
        built = build(diagram, findings, levels, chains=depth is not None, formats=asked.formats)
        if not (depth or asked.lanes):
            close_oscillators(built, asked.formats)
        shown = _compact(open_lanes(built, limit) if asked.lanes else built, limit)
        shorten_chains(shown, limit, asked.place or {})
        return shown

    if not diagram.parts:
        return paragraph(f"{diagram} is empty", 360, FAINT)
    for levels in range(min(diagram.depth - 1, _MAX_DEFAULT_DEPTH) if depth is None else 0, 0, -1):
        with contextlib.suppress(TooLarge):
            opened = figure(levels)
            fits = sum(symbol.kind != "gate" for symbol in opened.symbols) <= _PAGE
            if fits and not opens_a_placed_graph(opened, asked.place or {}):
                return _laid_out(opened, asked)
    try:
        return _laid_out(figure(depth or 0), asked)
    except TooLarge:
        items = [item for item, _ in diagram.parts if isinstance(item, Block | Diagram)]
        counts = Counter("Graph" if isinstance(item, Diagram) else type(item).__name__ for item in items)
        hint = (
            "Group blocks into nested graphs and draw with depth=0, or lay out graph.to_dot() with Graphviz."
        )
        if depth or asked.lanes or limit.most > FEW.most:
            hint = "Try a smaller depth= or branches=, or lanes=False. " + hint
        scene = _summary(str(diagram)[0].upper() + str(diagram)[1:], counts, "blocks", hint)
        for error in findings.errors:
            scene.append(paragraph(str(error), 420, RED), 8)
        return scene


def _size(diagram: Diagram, levels: int) -> int:
    """How many parts show at this depth, counted no further than the limit."""
    size, level = 0, [diagram]
    for _ in range(min(levels + 1, diagram.depth)):
        size += sum(len(graph.parts) for graph in level)
        if size > MAX_CHECKED:
            break
        level = [item for graph in level for item, _ in graph.parts if isinstance(item, Diagram)]
    return size


def _compact(figure: Figure, limit: Limit) -> Figure:
    """Leave out the middle of each large set of like branches, and apply the textbook's idioms."""
    form_ladders(figure, limit.most)
    elide(figure, limit)
    open_ladders(figure)
    use_idioms(figure)
    return figure


def _laid_out(figure: Figure, asked: Options) -> Scene:
    """The figure, with the reason for a refusal underneath."""
    if len(figure.symbols) > _MAX_SYMBOLS:
        raise TooLarge
    pins = find_placed(figure, asked.place or {})
    if asked.formats:
        add_formats(figure)
    if asked.math:
        set_as_math(figure)
    scene = add_wiring(Scene(figure.name), arrange_with_copies(figure, pins))
    if asked.width is not None:
        scene = wrap(scene, asked.width / _LEAST_SCALE - 2 * MARGIN)
    if any(stroke.double for stroke in scene.strokes):
        scene.append(paragraph(COMPLEX_KEY, 360, FAINT), 10)
    if figure.error:
        width = min(max(scene.page[2], 360), 0.9 * (asked.width or math.inf))
        scene.append(paragraph(figure.error, width, RED), 18)
    return scene


def _summary(subject: str, counts: Counter[str], unit: str, hint: str) -> Scene:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common(12))
    scene = paragraph(
        f"{subject} is too large to draw. It has {counts.total():,} {unit}:\n{kinds}.", 420, INK
    )
    scene.append(paragraph(hint, 420, FAINT), 10)
    return scene


def _kind(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("svg", "png", "pdf", "tex"):
        raise ValueError(
            f"cannot draw to '{path}': the name must end in .svg, .png or .pdf, or .tex for TikZ; "
            "to_dot() gives DOT"
        )
    return kind
