"""Run each entry of entries.toml, and write its code, diagram and responses to the gallery."""

from __future__ import annotations

import contextlib
import io
import re
import textwrap
import tomllib
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

import flow.plot

from .notebook import NOTEBOOKS, notebook

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"


def code_of(entry: dict[str, Any]) -> str:
    """The code on the page. Running it is what makes the diagram."""
    options = "".join(f", {key}={value!r}" for key, value in entry.get("options", {}).items())
    return f'{entry["code"].strip()}\n{entry["drawn"]}.draw("{entry["name"]}.svg"{options})'


def plot(entry: dict[str, Any], names: dict[str, Any]) -> None:
    """Write the channel responses as a PNG of few colors, which keeps the repository small."""
    figure = Figure(figsize=(7, 2.6), layout="constrained")
    graph = eval(entry.get("plotted", "bank.analysis"), names)
    flow.plot.responses(graph, ax=figure.subplots(), **entry.get("plot", {}))
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    small = Image.open(image).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
    small.putpalette(
        [255 if level > 250 else level for level in small.getpalette() or []]
    )  # white stays white
    small.save(f"{entry['name']}.png", optimize=True)


def section(entry: dict[str, Any]) -> list[str]:
    """The paragraphs for one family."""
    title, name = entry["title"], entry["name"]
    paragraphs = [
        f"## {title}",
        textwrap.fill(entry["text"].strip(), 120, break_on_hyphens=False),
        f"```python\n{code_of(entry)}\n```",
        f"![{title}: diagram](gallery/{name}.svg)",
    ]
    return paragraphs + [f"![{title}: responses](gallery/{name}.png)"] * (entry.get("plotted") != "")


def redraw(page: Path) -> None:
    """Run a page's examples in the folder where it looks for their pictures."""
    examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    folder = DOCS / page.stem.lower()
    folder.mkdir(exist_ok=True)
    with contextlib.chdir(folder):
        exec("\n".join(examples), {})


def main() -> None:
    """Rebuild the page, every picture and the notebooks."""
    for illustrated in (
        DOCS.parent / "README.md",
        *(DOCS / f"{n}.md" for n in ("drawing", "exercises", "plots", "tutorial")),
    ):
        redraw(illustrated)
    for path in NOTEBOOKS:
        path.write_text(notebook(path), "utf-8")
    gallery = tomllib.loads((HERE / "entries.toml").read_text("utf-8"))
    page = ["# Gallery", gallery["introduction"].strip(), f"```python\n{gallery['imports'].strip()}\n```"]
    pictures = DOCS / "gallery"
    pictures.mkdir(exist_ok=True)
    names: dict[str, Any] = {}
    exec(gallery["imports"], names)
    with contextlib.chdir(pictures):
        for entry in gallery["entry"]:
            print(entry["title"])
            exec(code_of(entry), names)
            if entry.get("plotted") != "":
                plot(entry, names)
            page += section(entry)
    current = {entry["name"] for entry in gallery["entry"]}
    for path in pictures.iterdir():
        if path.suffix in (".svg", ".png") and path.stem not in current:
            path.unlink()
    (DOCS / "gallery.md").write_text("\n\n".join(page) + "\n", "utf-8")


if __name__ == "__main__":
    main()
