"""The pictures on offer, and the choices made when the user makes none."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from blocks import Block
from flow._draw.build import MAX_CHECKED, Findings, build
from flow._draw.dot import figure_dot
from flow._draw.elide import elide
from flow._draw.figure import Figure, Limit, TooLarge
from flow._draw.ladders import form_ladders
from flow._draw.lanes import open_lanes
from flow._draw.layout import lay_out, paragraph
from flow._draw.options import FEW, Options
from flow._draw.render import NoRenderer, render
from flow._draw.scene import FAINT, INK, RED, Scene
from flow._draw.steps import schedule_figure
from flow._files import replacing
from flow._wire.diagram import Diagram

_PAGE = 120
"""Nested graphs are opened by default while the picture has no more symbols than this."""
_MAX_SYMBOLS = 600
_MAX_DEFAULT_DEPTH = 4
_MAX_DOT_DEPTH = 50  # Graphviz's parser has a small stack


def to_dot(diagram: Diagram, **options: Any) -> str:
    """DOT text with a node for every block, for Graphviz's `dot` to lay out.

    Nested graphs are all opened unless `depth` is given, and `branches` limits only opened lanes.
    """
    asked, figures = Options.of(options), {}
    for heading, shown in asked.parts(diagram).items():
        levels = _MAX_DOT_DEPTH if asked.depth is None else asked.depth
        figure = build(shown, Findings(shown), levels)
        try:
            figures[heading] = open_lanes(figure, asked.limit) if asked.lanes else figure
        except TooLarge:
            raise ValueError(f"{shown} has too many lanes to open; lower branches=") from None
    return figure_dot(figures)


def draw(diagram: Diagram, path: str | os.PathLike[str], **options: Any) -> None:
    """Write the diagram as SVG, PNG or PDF, by suffix. See `Options`."""
    kind = _kind(path)
    _write(render(scene_of(diagram, **options), kind), path)


def svg(diagram: Diagram, **options: Any) -> str:
    """The diagram as an `<svg>` element, which can stand in an HTML page as it is."""
    return render(scene_of(diagram, **options), "svg").decode()


def notebook_svg(diagram: Diagram) -> str | None:
    """The diagram for a notebook. Without a renderer it warns, and the notebook shows text instead."""
    try:
        return svg(diagram)
    except NoRenderer as error:
        warnings.warn(str(error), stacklevel=3)
        return None


def draw_schedule(schedule: Any, path: str | os.PathLike[str]) -> None:
    """Write a compiled schedule, one box per step, as SVG, PNG or PDF."""
    kind = _kind(path)
    _write(render(schedule_scene(schedule), kind), path)


def schedule_scene(schedule: Any) -> Scene:
    """The picture of anything that has the `steps`, `inputs` and `outputs` of a schedule."""
    try:
        return _fitted(_compact(schedule_figure(schedule), FEW))
    except TooLarge:
        counts = Counter(step.kernel for step in schedule.steps)
        return _summary("The schedule", counts, "steps", "Print it to see every step.")


def scene_of(diagram: Diagram, **options: Any) -> Scene:
    """The finished picture."""
    asked = Options.of(options)
    if asked.before is None:
        return _scene(diagram, asked.depth, asked.lanes, asked.limit)
    page = Scene(diagram.name or "")
    for heading, shown in asked.parts(diagram).items():
        page.append(paragraph(heading, 360, FAINT), 24)
        page.append(_scene(shown, asked.depth, asked.lanes, asked.limit), 8)
    return page


def _scene(diagram: Diagram, depth: int | None, lanes: bool, limit: Limit) -> Scene:
    findings = Findings(diagram)

    def figure(levels: int) -> Figure:
        if _size(diagram, levels) > MAX_CHECKED:
            raise TooLarge
        built = build(diagram, findings, levels, chains=depth is not None)
        return _compact(open_lanes(built, limit) if lanes else built, limit)

    if not diagram.parts:
        return paragraph(f"{diagram} is empty", 360, FAINT)
    for levels in range(min(diagram.depth - 1, _MAX_DEFAULT_DEPTH) if depth is None else 0, 0, -1):
        with contextlib.suppress(TooLarge):
            opened = figure(levels)
            if sum(symbol.kind != "gate" for symbol in opened.symbols) <= _PAGE:
                return lay_out(opened)
    try:
        return _fitted(figure(depth or 0))
    except TooLarge:
        items = [item for item, _ in diagram.parts if isinstance(item, Block | Diagram)]
        counts = Counter("Graph" if isinstance(item, Diagram) else type(item).__name__ for item in items)
        hint = (
            "Group blocks into nested graphs and draw with depth=0, or lay out graph.to_dot() with Graphviz."
        )
        if depth or lanes or limit.most > FEW.most:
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
    form_ladders(figure)
    elide(figure, limit)
    return figure


def _fitted(figure: Figure) -> Scene:
    if len(figure.symbols) > _MAX_SYMBOLS:
        raise TooLarge
    return lay_out(figure)


def _summary(subject: str, counts: Counter[str], unit: str, hint: str) -> Scene:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common(12))
    scene = paragraph(
        f"{subject} is too large to draw. It has {counts.total():,} {unit}:\n{kinds}.", 420, INK
    )
    scene.append(paragraph(hint, 420, FAINT), 10)
    return scene


def _kind(path: str | os.PathLike[str]) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("svg", "png", "pdf"):
        raise ValueError(
            f"cannot draw to '{path}': the name must end in .svg, .png or .pdf; to_dot() gives DOT"
        )
    return kind


def _write(data: bytes, path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)
