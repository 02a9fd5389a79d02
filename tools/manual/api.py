"""The public names, and what their docstrings say."""

from __future__ import annotations

import dataclasses
import enum
import functools
import importlib
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from blocks import Block


class Entry(NamedTuple):
    """A public function, class, method, property or constant."""

    name: str  # within its module, as in "Graph.run"
    value: Any
    doc: str

    @property
    def is_member(self) -> bool:
        return "." in self.name

    @property
    def fields(self) -> list[str]:
        """The names that a record holds."""
        if not inspect.isclass(self.value):
            return []
        own = vars(self.value).get("__annotations__", {}) if dataclasses.is_dataclass(self.value) else ()
        return [name for name in getattr(self.value, "_fields", own) if name[0] != "_"]

    @property
    def signature(self) -> inspect.Signature | None:
        """How it is called. A class that documents no parameters is one that the library makes for you."""
        if (
            not callable(self.value)
            or isinstance(self.value, enum.EnumMeta)
            or hasattr(self.value, "__origin__")
        ):
            return None
        is_called = "Parameters" in sections(self.doc)
        if inspect.isclass(self.value) and not (is_called or issubclass(self.value, Block)):
            return None
        parameters = inspect.signature(self.value).parameters.values()
        return inspect.Signature(
            [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"]
        )

    def undocumented(self) -> list[str]:
        """What its docstring leaves out. A method or a record may just mention a name, in backticks."""
        if not self.doc:
            return ["a docstring"]
        found = sections(self.doc)
        heads = [head for key in ("Parameters", "Attributes") for head, _ in items(found.get(key, ""))]
        listed = set(re.findall(r"\w+", " ".join(head.partition(" :")[0] for head in heads)))
        if self.is_member or self.fields:
            listed |= set(re.findall(r"`(\w+)", self.doc))
        wanted = [*(self.signature.parameters if self.signature else ()), *self.fields]
        return [name for name in dict.fromkeys(wanted) if name not in listed]


def modules() -> list[ModuleType]:
    """The three packages, each followed by its public modules."""
    found = []
    for name in "blocks", "flow", "graphs":
        found.append(package := importlib.import_module(name))
        inner = sorted(info.name for info in pkgutil.iter_modules(package.__path__) if info.name[0] != "_")
        found += [importlib.import_module(f"{name}.{part}") for part in inner]
    return found


def internal(module: ModuleType) -> list[str]:
    """The names that a module offers only to the library's other packages."""
    return sorted(getattr(module, "INTERNAL", ()), key=str.lower)


def entries(module: ModuleType) -> Iterator[Entry]:
    """The module's names in alphabetical order, each class followed by its members."""
    for name in sorted(set(module.__all__) - set(internal(module)), key=lambda name: (name.lower(), name)):
        value = getattr(module, name)
        if inspect.isclass(value) and not hasattr(value, "__origin__"):
            yield from _class(name, value)
        elif inspect.isroutine(inspect.unwrap(value)):
            yield Entry(name, value, inspect.getdoc(value) or "")
        elif not inspect.ismodule(value):
            yield Entry(name, value, _constant_doc(module, name))


def _class(name: str, kind: type) -> Iterator[Entry]:
    """The class and its members, leaving those of a public base class to that class."""
    yield Entry(name, kind, inspect.cleandoc(kind.__doc__ or ""))
    own = [base for base in kind.__mro__ if base is kind or base.__name__[0] == "_"]
    others = [base for base in kind.__mro__ if base not in own]
    for key, member in {key: member for base in own[::-1] for key, member in vars(base).items()}.items():
        if key[0] == "_" or any(hasattr(base, key) for base in others) or isinstance(member, enum.Enum):
            continue
        value = getattr(kind, key)
        if inspect.isclass(value):
            yield from _class(f"{name}.{key}", value)
        elif isinstance(member, property | functools.cached_property):
            yield Entry(f"{name}.{key}", None, inspect.cleandoc(member.__doc__ or ""))
        elif inspect.isfunction(getattr(value, "__func__", value)):
            yield Entry(f"{name}.{key}", value, inspect.getdoc(value) or "")


def _constant_doc(module: ModuleType, name: str) -> str:
    """The string that follows the assignment of a constant."""
    for path in sorted(Path(str(module.__file__)).parent.rglob("*.py")):
        if found := re.search(
            rf'(?m)^{name}\b[^\n=]*=.*\n(?:[ )\]}}].*\n)*"""((?s:.*?))"""', path.read_text("utf-8")
        ):
            return inspect.cleandoc(found[1])
    return ""


def sections(doc: str) -> dict[str, str]:
    """A NumPy-style docstring by its headings. What precedes the first is under the empty string."""
    first, *rest = re.split(r"(?m)^([A-Z][\w ]*)\n-{3,}\n", doc)
    return {"": first.strip()} | {
        key: text.strip("\n") for key, text in zip(rest[::2], rest[1::2], strict=True)
    }


def items(section: str) -> list[tuple[str, str]]:
    """Each unindented line of a section, with the indented text that follows it."""
    found = re.findall(r"(?m)^(\S.*)\n((?:(?: .*)?\n)*)", section + "\n")
    return [(head, textwrap.dedent(text).strip()) for head, text in found]
