"""HTML pieces. Every function takes plain text and escapes it, unless its argument is called `markup`."""

from __future__ import annotations

import base64
import html
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

_MOST_ROWS = 60
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: only light }
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 1120px;
       margin: 0 auto; padding: 16px 24px 48px; overflow-wrap: anywhere }
h1 { font-size: 1.7em; margin-bottom: .2em }
h2 { font-size: 1.25em; margin-top: 1.6em; border-bottom: 1px solid #ddd }
h3 { font-size: 1em; margin: 1em 0 .3em }
nav a { margin-right: 1em; color: #0063a0; text-decoration: none }
table { border-collapse: collapse; margin: .5em 0; font-variant-numeric: tabular-nums }
th, td { padding: 3px 20px 3px 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee }
th { overflow-wrap: normal }
summary { cursor: pointer; color: #0063a0 }
.matrix table { border: solid #1a1a1a; border-width: 0 2px; border-radius: 6px; border-collapse: separate }
.matrix td { border: none; padding: 4px 14px; text-align: center }
.diagram { overflow-x: auto }
.diagram svg { max-width: 100%; height: auto }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(460px, 100%), 1fr)); gap: 0 24px }
.plots .wide { grid-column: 1 / -1 }
.plots img { width: 100% }
.plots > div, .diagram, tr { break-inside: avoid }
.box { border-left: 4px solid #999; background: #f6f6f6; padding: 6px 12px; margin: 8px 0;
       white-space: pre-wrap }
.good { border-color: #00825e; background: #eef8f3 }
.bad { border-color: #c0392b; background: #fcf0ee }
"""


def text(value: object) -> str:
    """Any value as text that HTML shows literally. Characters with no glyph are spelled out."""
    return html.escape("".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(value)))


def element(tag: str, value: object) -> str:
    return f"<{tag}>{text(value)}</{tag}>"


def box(value: object, good: bool | None = None) -> str:
    """A verdict or remark; a verdict's first line is bold."""
    if good is None:
        return f'<div class="box">{text(value)}</div>'
    first, newline, rest = str(value).partition("\n")
    return f'<div class="box {"good" if good else "bad"}">{element("b", first)}{newline}{text(rest)}</div>'


def attempt(make: Callable[[], str], what: str = "Not available", show: Callable[[str], str] = box) -> str:
    """What `make` gives, or else the reason why it cannot, by default in a box."""
    try:
        return make()
    except (ValueError, ImportError, MemoryError) as error:  # a GraphError is a ValueError
        return show(f"{what}: {error}")


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A table, cut short if it is long."""
    lines = ["".join(element("th", cell) for cell in header)] if header else []
    lines += ["".join(element("td", cell) for cell in row) for row in rows[:_MOST_ROWS]]
    more = element("p", f"and {len(rows) - _MOST_ROWS:,} more") if len(rows) > _MOST_ROWS else ""
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>" + more


def folded(summary: str, markup: str) -> str:
    return f"<details>{element('summary', summary)}{markup}</details>"


def picture(draw: Callable[[Any], object], about: str, size: tuple[float, float]) -> str:
    """What `draw` puts on a pair of axes, as an embedded PNG. No window opens and pyplot is untouched."""
    from matplotlib.figure import Figure

    figure, data = Figure(figsize=size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such a name properly
        draw(figure.subplots())
        figure.savefig(
            data, format="png", dpi=150, metadata={"Software": None}, pil_kwargs={"compress_level": 4}
        )
    return (
        f'<img alt="{text(about)}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'
    )


def page(title: str, subtitle: str, markup: dict[str, str]) -> str:
    """The document, with a section for each heading in `markup`."""
    links = " ".join(f'<a href="#{text(name.lower())}">{text(name)}</a>' for name in markup)
    sections = "\n".join(
        f'<section id="{text(name.lower())}">{element("h2", name)}\n{body}</section>'
        for name, body in markup.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
{element("title", title)}
<style>{_STYLE}</style>
</head>
<body>
{element("h1", title)}
{element("p", subtitle)}
<nav>{links}</nav>
{sections}
</body>
</html>
"""
