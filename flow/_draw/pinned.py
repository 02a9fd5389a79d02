"""A scene as a graph for `neato -n2`, which moves nothing."""

from __future__ import annotations

import itertools

import graphviz

from flow._draw.dot import attributes, continued
from flow._draw.mathematics import Math
from flow._draw.scene import FONT, MARGIN, PENS, THEMES, Point, Scene

_OUTLINES: dict[str, dict[str, object]] = {
    "box": {"shape": "box"},
    "bar": {"shape": "box"},
    "circle": {"shape": "circle"},
    "dot": {"shape": "circle", "penwidth": 0},
    "text": {"shape": "plaintext"},
    "triangle": {"shape": "plaintext"},
    "frame": {"shape": "box", "style": "dashed", "penwidth": 0.6},
}


def scene_graph(scene: Scene, dpi: float = 72) -> graphviz.Digraph:
    """Node "s7" is `scene.shapes[7]`. What Graphviz has no shape for is drawn as the background."""
    (left, top, right, bottom), colors = scene.bounds, THEMES[scene.theme]

    def at(point: Point, comma: str = ",") -> str:
        return f"{point[0] - left:.2f}{comma}{bottom - point[1]:.2f}"

    def polygon(points: list[Point], pen: str, fill: str | None = None) -> str:
        start = f"c {len(pen)} -{pen} " + ("p" if fill is None else f"C {len(fill)} -{fill} P")
        return f"{start} {len(points)} {' '.join(at(point, ' ') for point in points)}"

    graph = graphviz.Digraph(node_attr=attributes(fontname=FONT, fixedsize="shape", margin=0))
    for name, point in ("origin", (left, bottom)), ("corner", (right, top)):
        graph.node(name, **attributes(style="invis", label="", width=0.01, height=0.01, pos=at(point)))
    background = []
    for k, shape in enumerate(scene.shapes):
        color, is_math = colors[shape.color], isinstance(shape.text, Math)
        style = {"pos": at((shape.x, shape.y)), "width": shape.width / 72, "height": shape.height / 72}
        style |= {"label": "" if is_math else shape.text, "fontsize": shape.size, **_OUTLINES[shape.kind]}
        if shape.kind in ("bar", "dot"):
            style |= {"style": "filled", "fillcolor": color}
        elif shape.kind in ("box", "circle"):
            style |= {"style": "filled", "fillcolor": "#80808001"}  # unseen, but the pointer finds it
        graph.node(f"s{k}", **attributes(color=color, fontcolor=color, **style))
        if shape.kind == "triangle":
            background.append(polygon(shape.corners, color))
        elif is_math:
            background.append(polygon(shape.glyphs, "transparent", color))
    for stroke in scene.strokes:
        points = stroke.shaft
        # A straight piece is a Bézier curve whose control points are its ends.
        curve = [points[0], *(p for a, b in itertools.pairwise(points) for p in (a, b, b))]
        tip = f"e,{at(stroke.points[-1])} " if stroke.arrow else ""
        route = tip + " ".join(map(at, curve))
        style = {"pos": route, "color": colors[stroke.color], "penwidth": PENS[stroke.style]}
        style |= {"arrowsize": 0.6} if stroke.arrow else {"arrowhead": "none"}
        style |= {"style": "dotted"} if stroke.style == "clock" else {}
        graph.edge("origin", "corner", **attributes(**style))
    page = {"bb": f"0,0,{at((right, top))}", "pad": MARGIN / 72, "margin": 0, "dpi": dpi}
    if scene.scale < 1:
        page["size"] = f"{scene.page[2] * scene.scale / 72:.4f},{scene.page[3] / 72:.4f}"
    graph.graph_attr.update(
        attributes(bgcolor=colors["paper"] or "transparent", outputorder="edgesfirst", **page)
    )
    if background:
        graph.graph_attr["_background"] = continued(" ".join(background))
    return graph
