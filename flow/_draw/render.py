"""Turn a scene into bytes. Graphviz renders SVG, PNG and PDF; without it, SVG is written directly."""

from __future__ import annotations

import contextlib
import html
import math
import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from flow._draw.pinned import scene_graph
from flow._draw.scene import Scene, font_folder, missing_glyphs, printable
from flow._draw.svg import scene_svg
from flow._draw.tikz import scene_tikz
from flow._errors import warn
from flow._forks import fork_safe_lock

_DPI = 192
_MAX_SIDE, _MAX_PIXELS = 30_000, 40e6
_LIBRARIES = (
    "Debian and Ubuntu: `apt install libglib2.0-0 libx11-6 libxext6 libxrender1 libexpat1`; "
    "Fedora: `dnf install glib2 libX11 libXext libXrender expat`"
)
_LOCK = fork_safe_lock()  # Graphviz keeps global state


class NoRenderer(ImportError):
    """Neither pygraphviz nor a Graphviz program can be used."""


def render(scene: Scene, kind: str) -> bytes:
    """The bytes of an "svg", "png", "pdf" or "tex" file."""
    scene = replace(scene, strokes=[single for stroke in scene.strokes for single in stroke.singles()])
    if kind == "tex":
        document = scene_tikz(scene)
        if foreign := "".join(dict.fromkeys(re.findall(r"\\foreign\{(.)\}", document))):
            warn(f"pdfLaTeX has no glyph for {foreign[:20]!r} and shows question marks; XeLaTeX may have one")
        return document.encode()
    width, height = (size * scene.scale / 72 for size in scene.page[2:])
    dpi = min(scene.dpi or _DPI, _MAX_SIDE / max(width, height), math.sqrt(_MAX_PIXELS / (width * height)))
    if kind == "png" and scene.dpi is not None and dpi < scene.dpi:
        warn(f"a PNG at dpi={scene.dpi:g} would be too large, so it has {dpi:.0f}; SVG and PDF have no limit")
    if kind != "svg" and (missing := missing_glyphs(scene)):
        warn(
            f"the diagram's font has no glyph for {missing[:20]!r}, so the {kind.upper()} shows empty boxes "
            "unless a font on this machine has one; rename the block or wire, or draw to .svg"
        )
    try:
        data = _graphviz(scene_graph(scene, dpi if kind == "png" else 72).source, kind)
    except NoRenderer:
        if kind != "svg":
            raise
        return scene_svg(scene).encode()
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
    cure = "Run `pip install 'pygraphviz>=2'`"
    if ".so" in reason:  # the wheel is there, but not the system libraries that it counts on
        cure = f"Install the libraries that pygraphviz needs ({_LIBRARIES})"
    cure += ", or the system's graphviz package"
    if sysconfig.get_platform() == "win-arm64":
        cure = "pygraphviz has no wheel for Windows on Arm, so install Graphviz itself"
    raise NoRenderer(
        f"{kind.upper()} needs Graphviz, which could not be loaded ({reason}). {cure}, "
        "so that `dot` is on PATH. Drawing to .svg or .tex needs no Graphviz."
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
