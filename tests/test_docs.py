"""The manual: its examples run, its links lead somewhere, and it names everything public."""

import importlib
import re
from pathlib import Path
from urllib.parse import unquote

import matplotlib
import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [
    "blocks",
    "flow",
    "flow.rewrite",
    "flow.plot",
    "flow.io",
    "flow.distributed",
    "graphs",
    "graphs.design",
]
FENCE = re.compile(r"^(?P<indent> *)```(?P<language>\w*).*\n(?P<code>(?s:.*?))^ *```", re.MULTILINE)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(text):
    """Each Python block, after enough blank lines that a traceback gives its line in the page."""
    for block in FENCE.finditer(text):
        if block["language"] == "python":
            code = re.sub(rf"(?m)^{block['indent']}", "", block["code"])
            yield "\n" * text.count("\n", 0, block.start("code")) + code


def anchors(text):
    """The fragment that GitHub gives each heading."""
    found = []
    for heading in re.findall(r"(?m)^#+ +(.*)", FENCE.sub("", text)):
        words = re.sub(r"\]\([^)]*\)", "", heading).strip().lower()
        found.append(re.sub(r"[^\w\- ]", "", words).replace(" ", "-"))
    return {name + (f"-{k}" if (k := found[:n].count(name)) else "") for n, name in enumerate(found)}


def broken_links(page):
    prose = re.sub(r"`[^`]*`", "code", FENCE.sub("", page.read_text("utf-8")))
    links = re.findall(r"\]\(([^)\s]+)[^)]*\)", prose) + re.findall(r'(?:src|href)="([^"]+)"', prose)
    broken = []
    for link in links + re.findall(r"(?m)^\[[^\]]+\]: +(\S+)", prose):
        if re.match(r"[a-z]+:", link):
            continue
        name, _, fragment = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            fragment and target.suffix == ".md" and fragment not in anchors(target.read_text("utf-8"))
        ):
            broken.append(link)
    return broken


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    try:
        for code in examples(page.read_text("utf-8")):
            exec(compile(code, str(page), "exec"), names)
    finally:
        importlib.import_module("matplotlib.pyplot").close("all")


@each_page
def test_links_and_images_resolve(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_is_documented(module):
    """A name counts only where it is set as code: "cost" or "responses" in a sentence does not."""
    code = []
    for text in (page.read_text("utf-8") for page in PAGES):
        code += [block["code"] for block in FENCE.finditer(text)] + re.findall("`[^`]+`", FENCE.sub("", text))
    words = set(re.findall(r"\w+", " ".join(code)))
    assert [name for name in importlib.import_module(module).__all__ if name not in words] == []


def test_the_checks_notice_faults(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`, c\n[good](#a-b-c) [bad](#d) ![gone](gone.png) `h[0](z)` [web](https://example.org)\n"
        "```sh\n# d\n```\n- item\n\n  ```python\n  x = 1\n  ```\n"
    )
    assert broken_links(page) == ["#d", "gone.png"]
    assert list(examples(page.read_text())) == ["\n" * 8 + "x = 1\n"]
