"""Write DOT: a figure for `dot` to lay out, or a scene with everything pinned in place."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from flow._draw.figure import Figure, Frame, Line, Symbol, around
from flow._draw.scene import FAINT, FONT, INK, RED, Point, Scene, Shape, Stroke, printable

_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": "\\n"})
_PIECE = 2000  # Graphviz refuses a quoted string of more than 16 KiB
_ARROW = 7.0
_PENS = {"wire": 0.9, "vector": 1.9, "slash": 0.9}
_OUTLINES: dict[str, dict[str, object]] = {
    "box": {"shape": "box", "style": "filled"},
    "bar": {"shape": "box", "style": "filled", "fillcolor": INK},
    "circle": {"shape": "circle", "style": "filled"},
    "right": {"shape": "triangle", "orientation": 270, "style": "filled"},
    "left": {"shape": "triangle", "orientation": 90, "style": "filled"},
    "dot": {"shape": "circle", "style": "filled", "fillcolor": INK, "penwidth": 0},
    "text": {"shape": "plaintext"},
    "frame": {"shape": "box", "style": "dashed", "penwidth": 0.6},
}
_PLAIN: dict[str, dict[str, object]] = {
    "input": {"shape": "plaintext", "width": 0},
    "output": {"shape": "plaintext", "width": 0},
    "gain": {"shape": "triangle", "orientation": 270, "margin": 0, "width": 0.4},
    "sum": {"shape": "circle", "fixedsize": "true", "width": 0.3},
    "product": {"shape": "circle", "fixedsize": "true", "width": 0.3},
    "gate": {"shape": "point", "width": 0.01},
}


def quoted(text: str) -> str:
    """A DOT string that Graphviz shows as `text`, reading no escape, entity or markup into it."""
    text = "\n".join(line or " " for line in printable(text).split("\n")) if text else ""  # "\n\n" crashes it
    pieces = [text[k : k + _PIECE].translate(_ESCAPES) for k in range(0, len(text) or 1, _PIECE)]
    return " + ".join(f'"{piece}"' for piece in pieces)


def _list(attributes: dict[str, object]) -> str:
    pairs = (
        f"{key}={quoted(v) if isinstance(v, str) else format(v, '.6f').rstrip('0').rstrip('.')}"
        for key, v in attributes.items()
    )
    return f"[{', '.join(pairs)}]"


def figure_dot(figures: dict[str, Figure]) -> str:
    """One node per block and a dot at each fan-out. Several figures stand in boxes, by heading."""
    name = next(reversed(figures.values())).name
    text = [
        f"digraph {quoted(name)} {{",
        f"graph {_list({'rankdir': 'LR', 'fontname': FONT, 'fontsize': 10, 'ranksep': 0.35})}",
        f"node {_list({'shape': 'box', 'fontname': FONT, 'fontsize': 12, 'height': 0.35, 'width': 0.45})}",
        f"edge {_list({'fontname': FONT, 'fontsize': 9, 'arrowsize': 0.6, 'labeldistance': 1.6})}",
    ]
    for k, (heading, figure) in enumerate(figures.items()):
        body = _statements(figure, "nm"[k])
        if figure.error:
            body.append(f"graph {_list({'label': f'{heading} {figure.error}'.strip(), 'fontcolor': RED})}")
        text += [f"subgraph cluster_{k} {{ label={quoted(heading)}", *body, "}"] if heading else body
    return "\n    ".join(text) + "\n}\n"


def _statements(figure: Figure, stem: str) -> list[str]:
    ids = {symbol: f"{stem}{k}" for k, symbol in enumerate(figure.symbols)}
    frames: dict[Frame, int] = {}
    text, edges = [], []
    readers = figure.readers()
    for symbol, name in ids.items():
        nodes = [f"{name} {_list(_plain(symbol))}"]
        for port, line in enumerate(symbol.outputs):
            tail, notes = name, _notes(line)
            if len(readers[line]) > 1:
                tail = f"{name}_{port}"
                nodes.append(f"{tail} {_list({'shape': 'point', 'width': 0.06})}")
                edges.append(
                    f"{name} -> {tail} {_list(_pen(line, line.fault) | notes | {'arrowhead': 'none'})}"
                )
                notes = {}
            for reader, k in readers[line]:
                style = _pen(line, line.fault and (reader.fault or reader.kind == "gate")) | notes
                if reader.kind == "gate":
                    style["arrowhead"] = "none"
                elif reader.signs and reader.signs[k]:
                    style["headlabel"] = reader.signs[k].replace("-", "−")
                edges.append(f"{tail} -> {ids[reader]} {_list(style)}")
        holders = around(symbol.frame)[::-1]
        opening = ""
        for frame in holders:
            style_of_frame = (
                ""
                if frame in frames
                else f"graph {_list({'label': frame.name, 'style': 'dashed', 'color': FAINT})} "
            )
            opening += f"subgraph cluster_{stem}{frames.setdefault(frame, len(frames))} {{ {style_of_frame}"
        text += [opening + node + " }" * len(holders) for node in nodes]
    return text + edges


def _plain(symbol: Symbol) -> dict[str, object]:
    if symbol.ghost:
        return {"shape": "plaintext", "label": "⋮"}
    label = symbol.family.lower() if symbol.kind == "bar" else symbol.text
    style = _PLAIN.get(symbol.kind, {}) | {"label": label}
    if symbol.caption:
        style["xlabel"] = symbol.caption
    if symbol.tip:  # Graphviz unescapes a tooltip twice
        style["tooltip"] = symbol.tip.replace("\\", "\\\\").replace("&", "&amp;")
    return style | ({"color": RED, "fontcolor": RED} if symbol.fault else {})


def _pen(line: Line, fault: bool) -> dict[str, object]:
    options = {"penwidth": 2 * (line.width is not None), "color": RED * fault, "style": "dotted" * line.ghost}
    return {key: value for key, value in options.items() if value}


def _notes(line: Line) -> dict[str, object]:
    notes = " ".join(filter(None, [line.name, f"/{line.width}" * line.shows_width, line.rate]))
    return {"label": notes} if notes else {}


def scene_dot(scene: Scene, dpi: float = 72) -> str:
    """DOT for `neato -n2`, which moves nothing. Node "s7" is `scene.shapes[7]`."""
    left, top, right, bottom = scene.bounds

    def at(point: Point) -> str:
        return f"{point[0] - left:.2f},{bottom - point[1]:.2f}"

    page = {"bb": f"0,0,{right - left:.2f},{bottom - top:.2f}", "pad": 0.1, "margin": 0, "dpi": dpi}
    hidden: dict[str, object] = {"style": "invis", "label": "", "width": 0.01, "height": 0.01}
    text = [
        "digraph {",
        f"graph {_list(page | {'outputorder': 'edgesfirst'})}",
        f"node {_list({'fontname': FONT, 'fixedsize': 'shape', 'margin': 0, 'fillcolor': 'white'})}",
        f"origin {_list(hidden | {'pos': '0,0'})}",
        f"corner {_list(hidden | {'pos': at((right, top))})}",
    ]
    text += [f"s{k} {_list(_pinned(shape, at))}" for k, shape in enumerate(scene.shapes)]
    for stroke in scene.strokes:
        points = _shortened(stroke)
        # A straight piece is a Bézier curve whose control points are its ends.
        curve = [points[0], *(p for a, b in itertools.pairwise(points) for p in (a, b, b))]
        route = f"e,{at(stroke.points[-1])} " * stroke.arrow + " ".join(map(at, curve))
        style: dict[str, object] = {"pos": route, "color": stroke.color, "penwidth": _PENS[stroke.style]}
        style |= {"arrowsize": 0.6} if stroke.arrow else {"arrowhead": "none"}
        text.append(f"origin -> corner {_list(style)}")
    return "\n".join(text) + "\n}\n"


def _pinned(shape: Shape, at: Callable[[Point], str]) -> dict[str, object]:
    x, width, height = shape.x, shape.width, shape.height
    if shape.kind in ("left", "right"):  # Graphviz gives the size of the ellipse through the corners
        x, width, height = x + width / (6 if shape.kind == "left" else -6), width * 4 / 3, height * 2 / 3**0.5
    place = {"pos": at((x, shape.y)), "width": width / 72, "height": height / 72, "fontsize": shape.size}
    return (
        _OUTLINES[shape.kind] | place | {"label": shape.text, "color": shape.color, "fontcolor": shape.color}
    )


def _shortened(stroke: Stroke) -> list[Point]:
    """The stroke's points, stopping short of the arrowhead."""
    *rest, (x, y) = stroke.points
    dx, dy = x - rest[-1][0], y - rest[-1][1]
    back = stroke.arrow * min(_ARROW / (math.hypot(dx, dy) or 1), 1)
    return [*rest, (x - back * dx, y - back * dy)]
