"""A figure as a graph for Graphviz's `dot` to lay out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import graphviz

from flow._draw.figure import Figure, Frame, Line, Symbol, around
from flow._draw.scene import FAINT, FONT, INK, RED, THEMES, printable

_PIECE = 2000
_PLAIN: dict[str, dict[str, object]] = {
    "input": {"shape": "plaintext", "width": 0},
    "output": {"shape": "plaintext", "width": 0},
    "gain": {"shape": "triangle", "orientation": 270, "margin": 0, "width": 0.4},
    "sum": {"shape": "circle", "fixedsize": "true", "width": 0.3},
    "product": {"shape": "circle", "fixedsize": "true", "width": 0.3},
    "gate": {"shape": "point", "width": 0.01},
}


def continued(characters: Iterable[str]) -> str:
    """The characters joined, with a line continuation now and then, as Graphviz reads only 16 KiB at once."""
    parts = list(characters)
    return "\\\n".join("".join(parts[k : k + _PIECE]) for k in range(0, len(parts), _PIECE))


def literal(text: str) -> str:
    """A value that Graphviz shows as `text`, reading no escape, entity or markup into it."""
    text = "\n".join(line or " " for line in printable(text).split("\n")) if text else ""  # "\n\n" crashes it
    special = {"&": "&amp;", "\n": "\\n", "\\": graphviz.escape("\\")}
    value: str = graphviz.nohtml(continued(special.get(c, c) for c in text))
    return value


def attributes(**given: object) -> dict[str, str]:
    """Attributes as the `graphviz` package takes them."""
    return {
        key: literal(value) if isinstance(value, str) else format(value, ".6f").rstrip("0").rstrip(".")
        for key, value in given.items()
    }


def figure_graph(figures: dict[str, Figure], theme: str) -> graphviz.Digraph:
    """One node per block and a dot at each fan-out. Several figures stand in boxes, by heading."""
    colors, name = THEMES[theme], next(reversed(figures.values())).name
    ink = {"fontname": FONT, "color": colors[INK], "fontcolor": colors[INK]}
    graph = graphviz.Digraph(
        literal(name) or None,
        graph_attr=attributes(
            rankdir="LR", fontsize=10, ranksep=0.35, bgcolor=colors["paper"] or "transparent", **ink
        ),
        node_attr=attributes(shape="box", fontsize=12, height=0.35, width=0.45, **ink),
        edge_attr=attributes(fontsize=9, arrowsize=0.6, labeldistance=1.6, **ink),
    )
    for k, (heading, figure) in enumerate(figures.items()):
        part = graphviz.Digraph(f"cluster_{k}", graph_attr=attributes(label=heading)) if heading else graph
        _fill(part, figure, "nm"[k], colors)
        if figure.error:
            part.graph_attr.update(
                attributes(label=f"{heading} {figure.error}".strip(), fontcolor=colors[RED])
            )
        if heading:
            graph.subgraph(part)
    return graph


def _fill(graph: graphviz.Digraph, figure: Figure, stem: str, colors: dict[str, str]) -> None:
    ids = {symbol: f"{stem}{k}" for k, symbol in enumerate(figure.symbols)}
    parts: dict[Frame | None, graphviz.Digraph] = {None: graph}
    inner: dict[int, list[Frame]] = defaultdict(list)
    for k, frame in enumerate(dict.fromkeys(frame for symbol in ids for frame in around(symbol.frame))):
        style = attributes(label=frame.name, style="dashed", color=colors[FAINT], fontcolor=colors[INK])
        parts[frame] = graphviz.Digraph(f"cluster_{stem}{k}", graph_attr=style)
        inner[len(around(frame))].append(frame)
    edges, readers = [], figure.readers()
    for symbol, name in ids.items():
        parts[symbol.frame].node(name, **attributes(**_plain(symbol, colors[RED])))
        for port, line in enumerate(symbol.outputs):
            tail, notes = name, _notes(line)
            if len(readers[line]) > 1:
                tail = f"{name}_{port}"
                parts[symbol.frame].node(tail, **attributes(shape="point", width=0.06))
                pen = _pen(line, colors[RED] if line.fault else None)
                edges.append((name, tail, pen | notes | {"arrowhead": "none"}))
                notes = {}
            for reader, k in readers[line]:
                faulty = line.fault and (reader.fault or reader.kind == "gate")
                pen = _pen(line, colors[RED] if faulty else None) | notes
                if reader.kind == "gate":
                    pen["arrowhead"] = "none"
                elif reader.signs and reader.signs[k]:
                    pen["headlabel"] = reader.signs[k].replace("-", "−")
                edges.append((tail, ids[reader], pen))
    for frame in (frame for depth in sorted(inner, reverse=True) for frame in inner[depth]):
        parts[frame.parent].subgraph(parts[frame])
    for tail, head, pen in edges:
        graph.edge(tail, head, **attributes(**pen))


def _plain(symbol: Symbol, red: str) -> dict[str, object]:
    if symbol.ghost:
        return {"shape": "plaintext", "label": "⋮"}
    label = symbol.family.lower() if symbol.kind == "bar" else symbol.text
    style = _PLAIN.get(symbol.kind, {}) | {"label": label}
    if symbol.caption:
        style["xlabel"] = symbol.caption
    if symbol.tip:  # Graphviz unescapes a tooltip twice
        style["tooltip"] = symbol.tip.replace("\\", "\\\\").replace("&", "&amp;")
    return style | ({"color": red, "fontcolor": red} if symbol.fault else {})


def _pen(line: Line, color: str | None) -> dict[str, object]:
    options: dict[str, object] = {}
    if line.width is not None:
        options["penwidth"] = 2
    if color:
        options["color"] = color
    if line.ghost:
        options["style"] = "dotted"
    return options


def _notes(line: Line) -> dict[str, object]:
    notes = " ".join(filter(None, [line.name, f"/{line.width}" if line.shows_width else "", line.rate]))
    return {"label": notes} if notes else {}
