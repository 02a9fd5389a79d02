"""The manual: its examples run, its links lead somewhere, and its reference and signatures are true."""

import ast
import importlib
import inspect
import re
from pathlib import Path
from urllib.parse import unquote

import matplotlib
import pytest

from manual.api import Entry, entries, modules
from manual.pages import FOLDER, pages

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [(module.__name__, entry) for module in modules() for entry in entries(module)]
FENCE = re.compile(r"^(?P<indent> *)```(?P<language>\w*).*\n(?P<code>(?s:.*?))^ *```", re.MULTILINE)
NEEDS_TORCH = "pytorch.md"  # `make test-torch` runs its examples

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


@pytest.mark.parametrize("page", [p for p in PAGES if p.name != NEEDS_TORCH], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    try:
        for code in examples(page.read_text("utf-8")):
            exec(compile(code, str(page), "exec"), names)
    finally:
        importlib.import_module("matplotlib.pyplot").close("all")


@pytest.mark.parametrize("page", [*PAGES, *sorted(FOLDER.glob("*.md"))], ids=lambda page: page.name)
def test_links_and_images_resolve(page):
    assert broken_links(page) == []


def test_the_reference_is_current():
    stored, wanted = {path.name: path.read_text("utf-8") for path in FOLDER.glob("*.md")}, pages()
    stale = [name for name in stored | wanted if stored.get(name) != wanted.get(name)]
    assert stale == [], "run `make reference`"


def test_every_name_of_the_block_model_is_public_or_marked_internal():
    model = importlib.import_module("blocks.model")
    assert {name for name in vars(model) if name[0] != "_"} == {*model.__all__, *model.INTERNAL, "INTERNAL"}


def test_every_public_name_and_parameter_is_documented():
    assert {entry.name: entry.undocumented() for _, entry in PUBLIC if entry.undocumented()} == {}


def fits(call, signature):
    """Whether the call binds, with any argument that is spelled as a parameter in that parameter's place."""
    given = [argument for argument in call.args if not isinstance(argument, ast.Starred)]
    names = [keyword.arg for keyword in call.keywords if keyword.arg]
    whole = len(given) + len(names) == len(call.args) + len(call.keywords)
    try:
        bound = (signature.bind if whole else signature.bind_partial)(*given, **dict.fromkeys(names))
    except TypeError:
        return False
    return all(
        value.id == name
        for name, value in bound.arguments.items()
        if isinstance(value, ast.Name) and value.id in signature.parameters
    )


def miscalls(text):
    """The calls of public functions that the prose shows, but that cannot be made as shown."""
    wrong = []
    for span in re.findall("`([^`]+)`", FENCE.sub("", text)):
        code = re.sub(r"(?<=[(,]) ?\.\.\.(?=\))", "**rest", " ".join(span.split()))
        code = re.sub(r"\*, (.*)", lambda rest: re.sub(r"(^|, )(\w+)(?=[,)])", r"\1\2=0", rest[1]), code)
        try:
            tree = ast.parse("it" * code.startswith(".") + code)
        except SyntaxError:
            continue
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            owner, _, name = ast.unparse(call.func).rpartition(".")
            meant = [
                entry.signature
                for module, entry in PUBLIC
                if entry.name.rpartition(".")[2] == name and entry.signature
                if (owner not in ("np", "signal") if entry.is_member else f".{module}".endswith(owner))
            ]
            if meant and not any(fits(call, signature) for signature in meant):
                wrong.append(span)
    return wrong


@each_page
def test_calls_can_be_made_as_shown(page):
    assert miscalls(page.read_text("utf-8")) == []


def test_the_checks_notice_wrong_calls_and_missing_parameters():
    good = [
        "Framer(size, hop)",
        "graphs.qmf(h0, ...)",
        ".flush(samples=None)",
        "Quantizer(bits, *, rounding)",
    ]
    bad = ["Framer(hop, size)", "design.resampling_filter(up, down, 0.8)", ".flush(count=3)", "FIR()"]
    assert miscalls(" ".join(f"`{span}`" for span in good + bad)) == bad
    doc = inspect.cleandoc("""Uses `b`.

        Parameters
        ----------
        a : int
            Unlike c.""")
    assert Entry("f", lambda a, b, c: None, doc).undocumented() == ["b", "c"]


def test_the_checks_notice_faults(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`, c\n[good](#a-b-c) [bad](#d) ![gone](gone.png) `h[0](z)` [web](https://example.org)\n"
        "```sh\n# d\n```\n- item\n\n  ```python\n  x = 1\n  ```\n"
    )
    assert broken_links(page) == ["#d", "gone.png"]
    assert list(examples(page.read_text())) == ["\n" * 8 + "x = 1\n"]
