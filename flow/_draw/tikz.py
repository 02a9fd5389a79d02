"""Write a scene as a stand-alone TikZ document that needs only LaTeX's basic packages and fonts."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Iterable

from flow._draw.mathematics import FORMULA, Math
from flow._draw.scene import FAINT, INK, LEADING, PENS, RED, THEMES, Point, Scene, Shape, printable

_LARGEST = 14_000
"""In points. TeX cannot measure much more."""
_ROLES = {INK: "ink", FAINT: "faint", RED: "fault", "paper": "paper"}
_TEXT = {
    **{c: "\\" + c for c in "#$%&"},
    **{c: rf"{{\ttfamily\char{ord(c)}}}" for c in '\\{}_^~"`'},
    **{c: f"{{{c}}}" for c in "[]*"},
    **{
        "-": "-{}",
        "'": "'{}",
        " ": "\\ ",
        "\xa0": "~",
        "…": r"\dots{}",
        "–": "--{}",
        "—": "---{}",
        "’": "'{}",
    },
    **{
        "ß": r"\ss{}",
        "ø": r"\o{}",
        "Ø": r"\O{}",
        "æ": r"\ae{}",
        "ł": r"\l{}",
        "⋮": r"\raisebox{-.15em}{\smash{$\vdots$}}",
    },
}
_SYMBOLS = {
    **{c: c for c in "<>|"},
    **{"−": "-", "′": "'", "°": r"{}^\circ", "µ": r"\mu", "ς": r"\varsigma", "ϕ": r"\phi", "φ": r"\varphi"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    **{
        pair[0]: "\\" + pair[1:]
        for pair in (  # noqa: SIM905
            "↓downarrow ↑uparrow →rightarrow ←leftarrow ×times ·cdot ±pm ∓mp ÷div ∼sim ≈approx ≤leq ≥geq "
            "≠neq ∞infty √surd ∑Sigma ∠angle ∗ast ⋯cdots ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ∂partial ∫smallint "
            "⊕oplus ⊗otimes †dagger ℓell"
        ).split()
    },
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327", "`'^~=u.\"rvc", strict=True)
)
_PREAMBLE = r"""\documentclass{article}
\usepackage{fix-cm,amsmath,amssymb,tikz}
\usepackage[paperwidth=%.2fbp,paperheight=%.2fbp,margin=0pt]{geometry}
%% A character that pdfLaTeX has no glyph for. XeLaTeX and LuaLaTeX set it if the font has it.
\newcommand\foreign[1]{\ifdefined\Umathchar#1\else?\fi}
\pagestyle{empty}
\begin{document}
\noindent"""


def scene_tikz(scene: Scene) -> str:
    """The document. Its `tikzpicture` can be copied into another."""
    left, top, width, height = scene.page
    scale, colors = min(scene.scale, _LARGEST / max(width, height)), THEMES[scene.theme]

    def path(points: Iterable[Point], joint: str = " -- ") -> str:
        return joint.join(f"({(x - left) * scale:.2f},{(y - top) * scale:.2f})" for x, y in points)

    page = path([(left, top), (left + width, top + height)], " rectangle ")
    lines = [
        _PREAMBLE % (width * scale + 0.1, height * scale + 0.1) + "%",
        rf"\begin{{tikzpicture}}[x=1bp, y=-1bp, line width={scale:.2f}bp, inner sep=0pt, align=center]",
    ]
    for role, name in _ROLES.items():
        code = {"black": "#000000", "red": "#ff0000"}.get(colors[role], colors[role])
        if code:
            lines.append(rf"\definecolor{{{name}}}{{HTML}}{{{code[1:].upper()}}}")
    lines.append(rf"\useasboundingbox {page};")
    if colors["paper"]:
        lines.append(rf"\fill[paper] {page};")
    for stroke in scene.strokes:
        color, dots = _ROLES[stroke.color], ", dotted" if stroke.style == "clock" else ""
        lines.append(
            rf"\draw[{color}, line width={PENS[stroke.style] * scale:.2f}bp{dots}] {path(stroke.shaft)};"
        )
        if stroke.arrow:
            lines.append(rf"\fill[{color}] {path(stroke.head)} -- cycle;")
    for shape in scene.shapes:
        color, bounds = _ROLES[shape.color], shape.bounds
        verb = rf"\fill[{color}]" if shape.kind in ("bar", "dot") else rf"\draw[{color}]"
        if shape.kind == "frame":
            verb = rf"\draw[{color}, dashed, thin]"
        if shape.kind in ("circle", "dot"):
            lines.append(
                f"{verb} {path([(shape.x, shape.y)])} circle[radius={shape.width * scale / 2:.2f}bp];"
            )
        elif shape.kind == "triangle":
            lines.append(f"{verb} {path(shape.corners)} -- cycle;")
        elif shape.kind != "text":
            lines.append(f"{verb} {path([bounds[:2], bounds[2:]], ' rectangle ')};")
        if shape.text:
            anchor, size = ("center", "west", "east")[shape.align], shape.size * scale
            style = (
                rf"{color}, anchor={anchor}, font=\fontsize{{{size:.3g}}}{{{size * LEADING:.3g}}}\selectfont"
            )
            at = path([(shape.x - shape.align * shape.width / 2, shape.y)])
            lines.append(rf"\node[{style}] at {at} {{{_label(shape)}}};")
    return "\n".join([*lines, r"\end{tikzpicture}", r"\end{document}", ""])


def _label(shape: Shape) -> str:
    lines = []
    for line in printable(shape.text).split("\n"):
        if isinstance(shape.text, Math):
            parts = enumerate(FORMULA.split(line))
            lines.append("".join(_formula(p) if k % 2 else _text(p.replace("\\$", "$")) for k, p in parts))
        else:
            lines.append(_text(line) or r"\mbox{}")
    return r"\\".join(lines)


def _formula(source: str) -> str:
    """Mathematics that mathtext has accepted. TeX differs from it over a few characters."""
    pieces = [
        "\\" + c if c in "#%&" and before != "\\" else c if c.isascii() else rf"\text{{{_text(c)}}}"
        for before, c in itertools.pairwise(" " + source)
    ]
    return f"${''.join(pieces)}$"


def _text(text: str) -> str:
    """Text that TeX shows as it is, with Unicode's subscripts, accents and symbols made from its own."""
    pieces = []
    for tag, run in itertools.groupby(text, lambda c: unicodedata.decomposition(c).partition(" ")[0]):
        characters = "".join(run)
        if tag in ("<sub>", "<super>"):
            pieces.append(rf"\text{tag[1:-1]}script{{{_text(unicodedata.normalize('NFKC', characters))}}}")
        else:
            pieces += map(_character, characters)
    return "".join(pieces)


def _character(c: str) -> str:
    name, (base, *marks) = unicodedata.name(c, "").split(), list(unicodedata.normalize("NFD", c))
    if c in _TEXT or c in _SYMBOLS:
        return _TEXT.get(c) or f"${{{_SYMBOLS[c]}}}$"
    if c.isascii():
        return c
    if "α" <= c <= "ω" or ("Α" <= c <= "Ω" and name):
        word = name[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{word.lower() if c.islower() else word.title()}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return rf"\foreign{{{c}}}"
