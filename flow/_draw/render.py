"""Have Graphviz turn a scene into SVG, PNG or PDF."""

from __future__ import annotations

import contextlib
import html
import math
import os
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from flow._draw.dot import scene_dot
from flow._draw.scene import Scene, font_folder, printable

_DPI = 192
_MAX_SIDE, _MAX_PIXELS = 30_000, 40e6
_LOCK = threading.Lock()  # Graphviz keeps global state


class NoRenderer(ImportError):
    """Neither pygraphviz nor a Graphviz program can be used."""


def render(scene: Scene, kind: str) -> bytes:
    """The bytes of an "svg", "png" or "pdf" file."""
    left, top, right, bottom = scene.bounds
    width, height = (right - left + 16) / 72, (bottom - top + 16) / 72
    dpi = min(_DPI, _MAX_SIDE / max(width, height), math.sqrt(_MAX_PIXELS / (width * height)))
    data = _graphviz(scene_dot(scene, dpi if kind == "png" else 72), kind)
    return _tidy(data.decode(), scene).encode() if kind == "svg" else data


def _graphviz(source: str, kind: str) -> bytes:
    try:
        import pygraphviz

        with _LOCK, _quiet(), _own_fonts():
            return bytes(pygraphviz.AGraph(string=source).draw(format=kind, prog="nop2"))
    except (ImportError, OSError, ValueError) as error:
        reason = str(error)
    program = shutil.which("dot") or shutil.which("neato")
    if program is not None:
        command = [program, "-Kneato", "-n2", f"-T{kind}"]
        done = subprocess.run(command, input=source.encode(), capture_output=True, check=False)
        if done.returncode == 0:
            return done.stdout
        reason += f"; {program} says: {done.stderr.decode(errors='replace').strip()}"
    raise NoRenderer(
        f"drawing needs Graphviz, which could not be loaded ({reason}). Run `pip install 'pygraphviz>=2'`, "
        "or install Graphviz so that `dot` is on PATH. graph.to_dot() works without it."
    )


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide what C code writes to stderr: the bundled Fontconfig grumbles at newer system files."""
    try:
        saved = os.dup(2)
    except OSError:  # there is no stderr
        yield
        return
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextlib.contextmanager
def _own_fonts() -> Iterator[None]:
    """Offer Fontconfig the DejaVu fonts that come with matplotlib, as a machine may have none."""
    given = os.environ.get("FONTCONFIG_FILE")
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "fonts.conf")
        usual, ours = html.escape(given or "/etc/fonts/fonts.conf"), html.escape(str(font_folder()))
        rules = f'<include ignore_missing="yes">{usual}</include><dir>{ours}</dir>'
        cache = '<cachedir prefix="xdg">fontconfig</cachedir>'
        settings.write_text(f"<fontconfig>{rules}{cache}</fontconfig>", "utf-8")
        os.environ["FONTCONFIG_FILE"] = str(settings)
        try:
            yield
        finally:
            del os.environ["FONTCONFIG_FILE"]
            os.environ.update({} if given is None else {"FONTCONFIG_FILE": given})


def _tidy(svg: str, scene: Scene) -> str:
    """Put parameters where Graphviz put its own names, and drop ids, which clash within a page."""

    def title(match: re.Match[str]) -> str:
        tip = scene.shapes[int(match[1])].tip if match[1] else ""
        return tip and f"<title>{html.escape(printable(tip))}</title>"

    svg = re.sub(r"<!--.*?-->\n?", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    svg = re.sub(r'<g id="\w+"', "<g", svg)
    svg = re.sub(r"<title>(?:s(\d+)|[^<]*)</title>", title, svg)
    name = scene.name and f"<title>{html.escape(printable(scene.name))}</title>"
    svg = svg.replace(">", f">{name}", 1).replace("&#45;", "-").replace("&#160;", " ")
    return re.sub(r"<text (?!xml:space)", '<text xml:space="preserve" ', svg)
