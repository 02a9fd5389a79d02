"""The arrays inside the initializer of a C or C++ struct, such as `{.length = 3, .taps = {1, 2, 1}}`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flow.io._taps.variables import MAX_DEPTH

# What may stand before a member's braces: ".taps =", "[2] =" or "taps:", and then a type.
_LEAD = re.compile(
    r"\s*+(?:(?P<path>(?:\.\s*+\w++\s*+|\[[^\]]*+\]\s*+)++)=?|(?P<label>\w++)\s*+:(?!:))?"
    r"\s*+&?\s*+(?P<type>\([^(){}]*+\)|[A-Za-z_][\w:]*+(?:<[^{};]*>)?)?\s*+(?=\{)"
)
_NAMED_MEMBER = re.compile(r"\s*+(?:\.\s*+[A-Za-z_]|[A-Za-z_]\w*+\s*+:(?!:))")
_NUMBER_TYPE = re.compile(r"\b(?:float|double|short|int|long|char|(?:u?int|float|q)\d++_t)\b")
_CONTAINER = re.compile(r"\b(?:array|vector|valarray|initializer_list|span|complex)\b")


class Member(NamedTuple):
    """An array's path, such as "wide.taps", the type of its elements, and where its braces lie."""

    path: str
    kind: str
    start: int
    end: int


class Structs:
    """The initializers in C code. `closers` has the end of each bracket, by its start."""

    def __init__(self, code: str, closers: Mapping[int, int]) -> None:
        self._code, self._closers = code, closers
        self._fields: dict[str, set[str]] = {}  # the types that are declared for each name of an array
        for kind, name in re.findall(
            r"(?<=[;{])\s*+([\w :<>]{1,80}?)[ *]++(\w++) *+(?:\[[^\]]*+\] *+)++;", code
        ):
            self._fields.setdefault(name, set()).add(kind)

    def is_struct(self, start: int, kind: str, *, is_array: bool) -> bool:
        """Whether these braces hold a struct's members. `kind` and `is_array` are what was declared."""
        if _CONTAINER.search(kind) or _NUMBER_TYPE.search(re.sub(r"<.*>", "", kind)):
            return not self._is_plain(start) and self._has_named_members(start)
        if not is_array and not re.search(r"[\[<*]|auto|var\b", kind):
            return True
        return not self._is_plain(start)

    def arrays(self, start: int, path: str, kind: str, depth: int = 0) -> Iterator[Member]:
        """The arrays in the struct at `start`, however deep. A member with no name has its position."""
        for position, item in enumerate(self._items(start) if depth < MAX_DEPTH else ()):
            lead = _LEAD.match(self._code, item)
            if not lead or lead.end() not in self._closers:
                continue
            step = (
                f".{lead['label']}" if lead["label"] else re.sub(r"\s", "", lead["path"] or f"[{position}]")
            )
            inner, cast = lead.end(), lead["type"] or ""
            if not self._is_plain(inner) or (cast.startswith("(") and "[" not in cast):
                yield from self.arrays(inner, path + step, kind, depth + 1)
                continue
            declared = self._fields.get(step.rpartition(".")[2], ())
            own = re.sub(r"[()]|\[.*\]", "", cast) or (next(iter(declared)) if len(declared) == 1 else "")
            yield Member((path + step).lstrip("."), own or kind, inner, self._closers[inner])

    def _items(self, start: int) -> list[int]:
        """Where each item between these braces begins."""
        items, at, end = [start + 1], start + 1, self._closers[start] - 1
        marks = re.compile(r"[,({\[]|<[\w\s:,<>]{1,80}>")
        while mark := marks.search(self._code, at, end):
            at = self._closers.get(mark.start(), mark.end())
            if mark[0] == ",":
                items.append(at)
        return items if self._code[items[-1] : end].strip() else items[:-1]

    def _has_named_members(self, start: int) -> bool:
        return bool(re.search(r"[{,]\s*+\.[A-Za-z_]\w*+\s*+=", self._code[start : self._closers[start]]))

    def _is_plain(self, start: int, depth: int = 0) -> bool:
        """Whether the braces hold only values, or only braces that are plain in their turn."""
        items = self._items(start)
        if any(_NAMED_MEMBER.match(self._code, item) for item in items):
            return False
        leads = [_LEAD.match(self._code, item) for item in items]
        if not any(leads) or depth == MAX_DEPTH:
            return True
        return all(
            lead
            and not lead["path"]
            and "[" not in (lead["type"] or "")
            and (lead.end() not in self._closers or self._is_plain(lead.end(), depth + 1))
            for lead in leads
        )
