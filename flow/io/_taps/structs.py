"""The arrays inside the initializer of a C or C++ struct, such as `{.length = 3, .taps = {1, 2, 1}}`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from flow.io._taps.variables import MAX_DEPTH

# What may stand before a member's braces: ".taps =", "[2] =" or "taps:", any casts, and then a type.
_LEAD = re.compile(
    r"\s*+(?:(?P<path>(?:\.\s*+\w++\s*+|\[[^\]]*+\]\s*+)++)=?|(?P<label>\w++)\s*+:(?!:))?"
    r"(?:\s*+\([^(){}]*+\)(?=\s*+[(&]))*+"
    r"\s*+&?\s*+(?P<type>\([^(){}]*+\)|[A-Za-z_][\w:]*+(?:<[^{};]*>)?)?\s*+(?=\{)"
)
_NAMED_MEMBER = re.compile(r"\s*+(?:\.\s*+[A-Za-z_]|[A-Za-z_]\w*+\s*+:(?!:))")
_DESIGNATED = re.compile(r"[{,]\s*+\.[A-Za-z_]\w*+\s*+=")
_NUMBER_TYPE = re.compile(r"\b(?:float|double|short|int|long|char|(?:u?int|float|q)\d++_t)\b")
_CONTAINER = re.compile(r"\b(?:array|vector|valarray|initializer_list|span|complex)\b")
_DEFINITION = re.compile(r"\b(?:struct|class)\b\s*+(\w*+)[^;{}()=]{0,80}+\{")
_ALIAS = re.compile(r"\s*+(\w*+)")
_LONGEST_DEFINITION = 10_000  # characters that are searched for a struct's fields


class Member(NamedTuple):
    """An array's path, such as "wide.taps", the type of its elements, and where its braces lie."""

    path: str
    kind: str
    start: int
    end: int


class _Field(NamedTuple):
    """A member as the definition of its struct declares it."""

    name: str
    kind: str
    is_array: bool


class Structs:
    """The initializers in C code. `closers` has the end of each bracket, by its start."""

    def __init__(self, code: str, closers: Mapping[int, int]) -> None:
        self._code, self._closers = code, closers
        self._definitions: dict[str, list[_Field]] = {}  # by a struct's tag, and by the name after its body
        for match in _DEFINITION.finditer(code):
            if end := closers.get(match.end() - 1):
                fields = _fields(code[match.end() : min(end, match.end() + _LONGEST_DEFINITION)])
                alias = _ALIAS.match(code, end)
                self._definitions[match[1]] = self._definitions[alias[1] if alias else ""] = fields
        self._kinds: dict[str, set[str]] = {}  # the types that are declared for each name of an array
        for fields in self._definitions.values():
            for field in fields:
                if field.is_array:
                    self._kinds.setdefault(field.name, set()).add(field.kind)

    def is_struct(self, start: int, kind: str, *, is_array: bool) -> bool:
        """Whether these braces hold a struct's members. `kind` and `is_array` are what was declared."""
        if _CONTAINER.search(kind) or _NUMBER_TYPE.search(re.sub(r"<.*>", "", kind)):
            return bool(_DESIGNATED.search(self._code, start, self._closers[start]))
        if not is_array and not re.search(r"[\[<*]|auto|var\b", kind):
            return True
        return not self._is_plain(start)

    def arrays(self, start: int, name: str, kind: str, *, is_array: bool) -> Iterator[Member]:
        """The arrays in the struct at `start`, however deep. A member of unknown name has its position."""
        return self._arrays(start, name, kind, _Field(name, f"{kind} {name}", is_array), 0)

    def _arrays(self, start: int, path: str, kind: str, owner: _Field, depth: int) -> Iterator[Member]:
        items = self._items(start) if depth < MAX_DEPTH else []
        fields = [] if owner.is_array else self._definition(owner.kind)
        for position, item in enumerate(items):
            lead = _LEAD.match(self._code, item)
            if not lead or lead.end() not in self._closers:
                continue
            if lead["label"] or lead["path"]:
                step = f".{lead['label']}" if lead["label"] else re.sub(r"\s", "", lead["path"])
            else:
                step = f".{fields[position].name}" if len(items) <= len(fields) else f"[{position}]"
            name, inner, cast = step.rpartition(".")[2], lead.end(), lead["type"] or ""
            element = _Field(name, owner.kind if owner.is_array else "", is_array=False)
            field = next((field for field in fields if field.name == name), element)
            if not self._is_plain(inner) or (cast.startswith("(") and "[" not in cast):
                yield from self._arrays(inner, path + step, kind, field, depth + 1)
                continue
            declared = {field.kind} if field.is_array else self._kinds.get(name, set())
            own = re.sub(r"[()]|\[.*\]", "", cast) or (next(iter(declared)) if len(declared) == 1 else "")
            yield Member((path + step).lstrip("."), own or kind, inner, self._closers[inner])

    def _definition(self, kind: str) -> Sequence[_Field]:
        """The fields of the struct that a type names, or none if the file does not define it."""
        words = re.findall(r"\w++", re.sub(r"<.*>", "", kind))
        return next((self._definitions[word] for word in words if word in self._definitions), [])

    def _items(self, start: int) -> list[int]:
        """Where each item between these braces begins."""
        items, at, end = [start + 1], start + 1, self._closers[start] - 1
        marks = re.compile(r"[,({\[]|<[\w\s:,<>]{1,80}>")
        while mark := marks.search(self._code, at, end):
            at = self._closers.get(mark.start(), mark.end())
            if mark[0] == ",":
                items.append(at)
        return items if self._code[items[-1] : end].strip() else items[:-1]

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


def _fields(body: str) -> list[_Field]:
    """The members that the body of a struct declares, in order. Methods and static members are left out."""
    fields = []
    for statement in re.sub(r"\{[^{}]*+\}", ";", body).split(";")[:-1]:
        statement = re.sub(r"<.*>", lambda arguments: arguments[0].replace(",", " "), statement[-200:])
        first, *others = re.sub(r"=[^,]*+", "", statement).split(",")
        head = re.fullmatch(r"(?s)(.*[\s*>])(\w++\s*+(?:\[.*)?)", first.strip())
        if not head or re.search(r"\(|\b(?:static|using|typedef)\b", head[1]):
            continue
        for declarator in head[2], *others:
            name = declarator.partition("[")[0].strip(" \t\n*")
            fields.append(_Field(name, head[1], "[" in declarator or bool(_CONTAINER.search(head[1]))))
    return fields
