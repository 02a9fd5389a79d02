"""The reference pages, as Markdown."""

from __future__ import annotations

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from .api import Entry, entries, internal, items, modules, sections

FOLDER = Path(__file__).resolve().parents[2] / "docs" / "reference"
_NOTICE = "<!-- Generated from the docstrings by `make reference`. Edit those, not this page. -->"
_LISTS = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


def pages() -> dict[str, str]:
    """The text of every file in the folder."""
    found = modules()
    rows = [f"| [`{m.__name__}`]({m.__name__}.md) | {_cell(_summary(m.__doc__ or ''))} |" for m in found]
    index = [_NOTICE, "# Reference", "\n".join(["| Module | Contents |", "|---|---|", *rows])]
    parts = {"README.md": index} | {f"{module.__name__}.md": list(_page(module)) for module in found}
    return {name: "\n\n".join(filter(None, blocks)) + "\n" for name, blocks in parts.items()}


def _page(module: ModuleType) -> Iterator[str]:
    yield from (_NOTICE, f"# `{module.__name__}`")
    yield from _docstring(inspect.getdoc(module) or "")
    listed, rows, anchors = list(entries(module)), [], [module.__name__.replace(".", "")]
    for entry in listed:
        anchor = entry.name.lower().replace(".", "")
        link = f"{anchor}-{anchors.count(anchor)}" if anchor in anchors else anchor
        anchors.append(anchor)
        if not entry.is_member:
            rows.append(f"| [`{entry.name}`](#{link}) | {_cell(_summary(entry.doc))} |")
    yield "\n".join(["| Name | Purpose |", "|---|---|", *rows])
    for entry in listed:
        yield f"{'###' if entry.is_member else '##'} `{entry.name}`"
        yield _usage(entry)
        yield from _docstring(entry.doc)
    if names := internal(module):
        yield "## Internal"
        yield "These are here for the library's other packages, and a block of your own needs none of them."
        yield ", ".join(f"`{name}`" for name in names)


def _usage(entry: Entry) -> str:
    """The signature, the members of an enumeration, or the value of a number."""
    if entry.signature is not None:
        shown = [
            p.replace(default=_Default(p.default)) if p.default is not p.empty else p
            for p in entry.signature.parameters.values()
        ]
        text = f"{entry.name}{inspect.Signature(shown)}"
        lines = textwrap.wrap(text, 100, subsequent_indent="    ", break_on_hyphens=False)
    elif isinstance(entry.value, enum.EnumMeta):
        members: dict[str, enum.Enum] = dict(entry.value.__members__)
        lines = [f"{entry.name}.{name} = {member.value!r}" for name, member in members.items()]
    elif isinstance(entry.value, int | float):
        lines = [f"{entry.name} = {entry.value}"]
    else:
        return ""
    return "\n".join(["```text", *lines, "```"])


class _Default:
    """A default value, written as a program would write it."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __repr__(self) -> str:
        if name := getattr(self.value, "__name__", None):
            return "np." * (getattr(self.value, "__module__", "") == "numpy") + str(name)
        return repr(self.value).replace("'", '"')


def _docstring(doc: str) -> Iterator[str]:
    for heading, text in sections(doc).items():
        if heading in _LISTS:
            rows = []
            for head, meaning in items(text):
                name, _, kind = head.partition(" : ")
                names = ", ".join(f"`{part.strip()}`" for part in name.split(","))
                named = kind or heading in ("Parameters", "Attributes")
                rows.append(
                    f"| {names if named else ''} | {_cell(kind if named else name)} | {_cell(meaning)} |"
                )
            yield "\n".join([f"| {heading} | Type | Meaning |", "|---|---|---|", *rows])
            continue
        yield f"**{heading}**" if heading not in ("", "Examples") else ""
        for paragraph in text.split("\n\n"):
            if paragraph.lstrip().startswith(">>>"):
                yield f"```pycon\n{textwrap.dedent(paragraph)}\n```"
            elif paragraph.startswith(" "):
                yield f"```text\n{textwrap.dedent(paragraph)}\n```"
            else:
                yield _prose(paragraph).replace("::\n", ":\n").removesuffix(":" * paragraph.endswith("::"))


def _summary(doc: str) -> str:
    """The first sentence."""
    return re.split(r"(?<=[.])\s+(?=[A-Z`])", doc.split("\n\n")[0])[0]


def _prose(text: str) -> str:
    """Outside code and titles, keep Markdown from reading mathematics as emphasis, links or tags."""
    parts = re.split(r"(`[^`]*`|(?<=\s)\*[A-Z][^*]+\*)", text.replace("``", "`"))
    parts[::2] = [re.sub(r"\*|(?<!\w)_|_(?!\w)|(?<=\])\(|<(?=\w)", r"\\\g<0>", part) for part in parts[::2]]
    return "".join(parts)


def _cell(text: str) -> str:
    return _prose(" ".join(text.split())).replace("|", "\\|")
