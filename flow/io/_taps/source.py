"""The arrays in source code or a console's output: `const float h[] = {...};`, `h = [...]`, `array([...])`.

Other statements are passed over, unless they change an array or compute the taps.
"""

from __future__ import annotations

import bisect
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocks.model import MAX_SIZE, Array
from flow._errors import warn
from flow.io._taps.constants import constant
from flow.io._taps.lines import blank, only_numbers, split_comment, without_block_comments
from flow.io._taps.literals import Style, read_literal
from flow.io._taps.names import names_taps
from flow.io._taps.numbers import counts, is_number, number
from flow.io._taps.structs import Structs
from flow.io._taps.variables import Variables, add, candidates

_C = re.compile(
    r"(?m)^ *+# *+(?:include *+[<\"]|define +\w+[ \t]+[-+.({\d\\])"
    r"|\w *+\[[^\[\]\n]{0,40}\][^=;\n]{0,80}=?\s*+\{|> *+\w++\s*+=?\s*+\{"
)
_STRUCT = re.compile(
    r"\{\s*+\.[A-Za-z_]\w*+\s*+=|\[\w*+\] *+\)\s*+\{|\bstruct\s[\w\s]{0,80}+\{"
    r"|\b(?:const|constexpr|static|struct) +\w++ +\w++\s*+=?\s*+\{"
)
_C_SUFFIXES = ".h", ".hh", ".hpp", ".c", ".cc", ".cpp", ".inc", ".inl", ".ino"
_MEMBERS = re.compile(r"\{[\s{]*+\.[A-Za-z_]")
_NESTED = re.compile(r"\{[^;{}]{0,1000}+\{")
_COMPOUND = re.compile(r"(?:\s*+\([\w\s]++\*\s*+\))*+\s*+&?\s*+\(([\w\s]++)(\[\w*+\])?\s*+\)\s*+")
_SCOPE = re.compile(r"\b(?:namespace|class|struct)\s++(\w++)[^;{}()=]{0,80}+\{")
_MACRO = re.compile(r"(?m)^[ \t]*+# *+define[ \t]++(\w++)((?:[ \t]|\\\n)++[-+]?\.?\d[^,\n]*+,(?:.*\\\n)*+.*)")
# The directives above a bare body, and the brace or #endif below it.
_AROUND_BODY = re.compile(
    r"\A(?:\s*+#(?:pragma|ifndef|define|include)\b.*+)++|(?:\}\s*+;?|#endif)\s*+(?:#endif\s*+)?\Z"
)
_C_NOISE = re.compile(
    r"(?m)\"(?:[^\"\\\n]|\\.)*+\"|//.*|/\*(?s:.*?)(?:\*/|\Z)"
    r"|\bPROGMEM\b|\b(?:__\w++|alignas)(?: *+\(++[^;=\[\n]{0,80}\))?"
)
_NUMERIC = re.compile(r"(?:[\s\[{(\"'+-]|[A-Za-z_][\w.:<> ]{0,30}+[()]){1,200}+\.?\d")
_WRAPPERS = re.compile(
    r"(?:(?:\w++\.)*+(?:(?:as)?array|Array|(?:new )?Float\d+Array|tensor|matrix|Series|list|tuple|single"
    r"|double|FIR|(?:float|u?int|complex)\d+)\s*+\(\s*+|new [\w ]*+(?:\[[\d,]*+\])++\s*+|\[\]float\d+"
    r"|vec!|&|\(\s*+|c$|std::\w++(?:<.*>)?)*+"
)
_TAIL = re.compile(
    r"(?:(?:\s*+,\s*+(?:\w++=(?:\([\d, ]*+\)|[^\s,()]++)|[a-z][\w.]*+|'\w++'))*+[\s,]*+\))*+"
    r"(?P<turn>\.?'|\.T\b)?(?: *+\.?/ *+(?P<divisor>\d[\d.]*+))?[ \t]*+(?:[;,}\n]|$)"
)
_ASSIGNMENT = re.compile(
    r"(?m)(?:^|(?<=[;{})]))[ \t]*+([A-Za-z_][\w.]*+) *+([\[(][^=\n;]{0,80}[\])])?"
    r" *+([-+*/]?)=(?!=) *+([^;\n]*+)"
)


def read(text: str, decimal: str | None, whole: bool, variable: str | None) -> Variables | None:
    """The arrays by name; None if there are none, or numbers stand outside them as in a table.

    `whole` says that the caller expects rows and columns, and `variable` is the name that was asked for.
    """
    is_c, has_struct = _C.search(text), _STRUCT.search(text)
    if is_c or has_struct:
        style, code = Style("", decimal, whole), _without_c_noise(text)
        # Failing any array, a macro may stand for the values of one.
        found = _read(_c_code(code), style) or _read(_c_code(_MACRO.sub(r";\1[] = {\2};", code)), style)
        if found or is_c:
            return found and _preferred(found, variable, code)
    found = _read(_script(text), Style(None, decimal, whole)) if re.search(r"[\[{(]", text) else None
    if found and has_struct:
        warn("the numbers that were read are not declared as an array, so they may be a struct's members")
    return found


def _preferred(found: Variables, variable: str | None, code: str) -> Variables:
    """Choose between the arrays of C code, with a warning, where earlier releases saw nothing to choose.

    They passed over a struct that names none of its members, and knew a member by its own name alone.
    """
    if variable is None:
        names = candidates(found)
        plain = [name for name in names if not re.search(r"[.\[]", name)]
        if len(plain) == 1 and len(names) > 1 and not _MEMBERS.search(code):
            warn(f"'{plain[0]}' was read, and not what the file's structs hold; say which with variable=")
            return {plain[0]: found[plain[0]]}
    elif variable not in found:
        names = [name for name in found if name.endswith("." + variable.removeprefix("."))]
        if len(names) > 1:
            warn(f"{variable!r} may mean any of {', '.join(names):.200}; the first was read")
        if names:
            return {variable: found[names[0]]}
    return found


def read_body(text: str, suffix: str) -> Variables | None:
    """Values with no braces round them, as in a file that is #included inside an array."""
    code = _without_c_noise(text)
    body = _AROUND_BODY.sub(lambda match: blank(match[0]), code).replace("\\\n", " \n")
    rows = [row.strip() for row in body.split("\n") if row.strip()]
    commas_lead = suffix in _C_SUFFIXES and all(row.startswith(",") for row in rows[1:])
    if "," not in body or not (commas_lead or all(row.endswith(",") for row in rows[:-1])):
        return None
    if re.search(r"[;=]|^\s*+(?:[A-Za-z_]\w*+\s*+,|[^\W\d][\w ]*+\n)", body):  # statements, or a heading
        return None
    # Rows of one length that all end in a comma may be a table, and "0,5," may have a decimal comma.
    like_c = suffix in _C_SUFFIXES or body != text or re.search(r"(?i)\.\d*+(?:e[-+]?\d++)?f|0x", body)
    ragged = len({row.count(",") for row in rows}) > 1 and ("." in body or not re.search(r"\d,\d", body))
    if not (like_c or ragged):
        return None
    return {"": _without_index(read_literal("{" + body + "}", 1, Style("unknown", None, False)))}


class _Literal(NamedTuple):
    """An array's name, declared type and sizes, what stands before it, and where its brackets lie."""

    name: str
    kind: str
    shape: list[str]
    before: str
    start: int
    end: int


def _read(code: str, style: Style) -> Variables | None:
    c = style.kind is not None
    breaks = [match.start() for match in re.finditer("\n", code)]
    sizes = dict(re.findall(r"\b(\w++) *+= *+\(?(\d{1,9})[uUlL]*+\)? *+[;\n]", code)) if c else {}
    closers, unclosed = _brackets(code)
    literals = list(_literals(code, closers, unclosed, c))
    found: Variables = {}
    ends: dict[str, int] = {}
    for name, kind, shape, before, start, end in _in_structs(literals, code, closers) if c else literals:
        line, ends[name] = bisect.bisect(breaks, start) + 1, end
        try:
            array = read_literal(code[start:end], line, style._replace(kind=kind + before) if c else style)
            if c and not array.any() and not names_taps(name):
                continue  # a buffer, cleared with {0}
            array = _sized(array, [sizes.get(size, size) for size in shape], kind, line)
            array = _finished(array, before, code, end, line)
            add(found, name, np.atleast_2d(array) if style.whole else _without_index(array))
        except ValueError as error:
            add(found, name, error)
    rest, done = [], 0
    for literal in literals:
        rest += [code[done : literal.start], "@" + blank(code[literal.start + 1 : literal.end])]
        done = ends[literal.name] = literal.end
    outside = "".join(rest) + code[done:]
    if not found or (not c and _has_data(outside)):
        return None
    _follow_assignments(outside, found, ends, breaks)
    return found


def _in_structs(literals: list[_Literal], code: str, closers: dict[int, int]) -> Iterator[_Literal]:
    """The arrays of C code, with each struct replaced by those that it holds.

    A name that is used twice gets that of its namespace or class before it.
    """
    structs, uses = Structs(code, closers), Counter(literal.name for literal in literals)
    scopes = {match.end() - 1: match[1] for match in _SCOPE.finditer(code) if match.end() - 1 in closers}
    for literal in literals:
        name, kind, start = literal.name, literal.kind + literal.before, literal.start
        if uses[name] > 1:
            name = ".".join([*(scope for at, scope in scopes.items() if at < start < closers[at]), name])
        is_array = bool(literal.shape) or not literal.kind.strip()
        if code[start] != "{" or not structs.is_struct(start, kind, is_array=is_array):
            yield literal._replace(name=name)
            continue
        for member in structs.arrays(start, name, kind, is_array=bool(literal.shape)):
            if _NUMERIC.match(code, member.start) or names_taps(member.path):
                yield _Literal(member.path, member.kind, [], "", member.start, member.end)


def _script(text: str) -> str:
    text = re.sub(r'(?ms)^ *+%\{ *+$.*?(?:^ *+%\}|\Z)|""".*?(?:"""|\Z)', lambda match: blank(match[0]), text)
    text = re.sub(r": *+&?\[\w++(?:; *+\w++)?\](?= *+=)", "", text)  # Rust's type of an array
    return "\n".join(split_comment(line)[0] for line in without_block_comments(text).split("\n"))


def _without_c_noise(text: str) -> str:
    """The text with its comments, strings and attributes blanked."""
    return _C_NOISE.sub(lambda match: blank(match[0]), text)


def _c_code(text: str) -> str:
    """C that is free of noise, with each #define as an assignment and other directives as "#;"."""
    text = re.sub(r"(?m)\\$", " ", text)
    text = re.sub(r"(?m)^ *+# *+if 0\b[^#]*+(?=# *+(?:else|endif))", lambda match: blank(match[0]), text)
    text = re.sub(r"(?m)^[ \t]*+# *+define[ \t]++(\w++)[ \t]", r";\1 = ", text)
    return re.sub(r"(?m)^[ \t]*+#.*", "#;", text)


def _brackets(code: str) -> tuple[dict[int, int], list[int]]:
    """The end of each bracket by its start, and the starts of those that are never closed."""
    closers, stack = {}, []
    for bracket in re.finditer(r"[\[{(]|([\]})])", code):
        if not bracket[1]:
            stack.append(bracket.start())
        elif stack:
            closers[stack.pop()] = bracket.end()
    return closers, stack


def _literals(code: str, closers: dict[int, int], unclosed: list[int], c: bool) -> Iterator[_Literal]:
    """Each outermost bracket of numbers, and in C each initializer that may hold some."""
    done = 0
    for start in sorted([*closers, *unclosed]):
        end, mark = closers.get(start), code[start]
        if start < done or (
            mark == "(" and not re.match(r"\((?:[^()\[,]|\([^()]*+\))*+,", code[start : start + 200])
        ):
            continue
        # The statement began on an earlier line only if that line asks for more.
        head = re.sub(r"(?<=[=(\]])\s++", " ", code[max(done, start - 300) : start])
        head = re.split(r"""[;\n{}]|,(?= *+(?:\.\w++ *+=|["']\w++["'] *+:))""", head)[-1]  # or a member
        parts = re.fullmatch(r"(.*?)(?:=|<-)(.*)", head) or re.fullmatch(r"(.*)(?<!:):(?!:)(.*)", head)
        target, before = parts.groups() if parts else (head, "") if mark == "{" else ("", head)
        if mark != "{" and re.search(r"[\w\])]$", head.rstrip() if c else head) and before.strip() != "c":
            continue  # a subscript or a call
        if (
            mark == "{"
            and not parts
            and re.search(r"(?:\)|\belse|\bdo)\s*+$", code[max(0, start - 80) : start])
        ):
            continue  # statements
        assigned = parts and (mark == "[" or "[" in target) and not before.strip()
        numeric = _NUMERIC.match(code, start) or (
            assigned and re.search(r"\d", code[start : min(end or 0, start + 200)])
        )
        struct = c and mark == "{" and (_MEMBERS.match(code, start) or (parts and _NESTED.match(code, start)))
        if not (numeric or (struct and code.find(";", start, end) < 0)):  # a class's body has statements
            continue
        if c and mark == "{" and (cast := _COMPOUND.fullmatch(before)):  # float *h = (float[]){...}
            target, before = f"{cast[1]} {_declared(target)[0]}{cast[2] or ''}", ""
        if "(" in before and not _WRAPPERS.fullmatch(before.strip()):
            continue  # an argument
        if end is None:
            if mark != "(" and (parts or struct or not head.strip()):
                line = code.count("\n", 0, start) + 1
                fault = f"line {line}: its '{mark}' is never closed; the file may be cut short"
                if numeric:
                    raise ValueError(fault)
                warn(fault)  # the arrays that the struct holds may well be whole
            continue
        if not parts and re.fullmatch(r"[^\W\d][\w ]*+ |[\s,]*+", before):  # print("taps", h)
            target, before = target or before.strip(", "), ""
        yield _Literal(*_declared(target), before.strip(), start, end)
        done = end


def _declared(target: str) -> tuple[str, str, list[str]]:
    """The name, type and sizes in the left side of an assignment."""
    target = re.split(r"(?<!:):(?!:)", target)[0].strip(" \t,\"'")
    match = re.search(r"(?<![\w.])([^\W\d][\w.]*+) *+((?:\[[^\]]*+\] *+)*+)$", target)
    if not match:
        return target, "", []
    return match[1], target[: match.start()], re.findall(r"\[ *([^\]]*?) *\]", match[2])


def _sized(array: Array, shape: list[str], kind: str, line: int) -> Array:
    """The array at its declared size, which C fills up with zeros."""
    if "complex" in kind.lower() and array.ndim > max(len(shape), 1) and array.shape[-1] == 2:
        array = array[..., 0] + 1j * array[..., 1]
    if not kind.strip() or not shape or not all(re.fullmatch("[0-9]{1,9}", size) for size in shape):
        return array
    sizes = [int(size) for size in shape]
    room = sizes if array.ndim == len(sizes) else [math.prod(sizes)]
    array = array if array.ndim == len(sizes) else array.ravel()
    if math.prod(sizes) > MAX_SIZE or any(np.greater(array.shape, room)):
        raise ValueError(
            f"line {line}: {array.size} values do not suit the declared size {sizes}; correct it"
        )
    return np.pad(array, [(0, size - given) for size, given in zip(room, array.shape, strict=True)]).reshape(
        sizes
    )


def _finished(array: Array, before: str, code: str, end: int, line: int) -> Array:
    """The array after the rest of its statement, which may only transpose it or divide it by a number."""
    tail = _TAIL.match(code, end)
    divisor = constant(line, tail["divisor"], None) if tail and tail["divisor"] else 1
    if not tail or not divisor or not _WRAPPERS.fullmatch(before):
        raise ValueError(f"line {line}: its array is only part of an expression; write out the result")
    if tail["turn"]:
        array = np.atleast_2d(array).T.conj() if tail["turn"] == "'" else np.atleast_2d(array).T
    return array if divisor == 1 else array / divisor


def _without_index(array: Array) -> Array:
    """The values in pairs of an index and a value, or else the array as it is."""
    if array.ndim == 2 and np.isrealobj(array):
        for pair in [array.T, array] if (array % 1).any() else [array.T]:
            if len(pair) == 2 and pair.shape[1] > 2 and pair[0, 0] in (0, 1) and counts(pair[0].tolist()):
                return np.asarray(pair[1])
    return array


def _has_data(outside: str) -> bool:
    """Whether a line between the arrays holds numbers and is neither a statement nor a title above them."""
    below = False
    for line in outside.split("\n"):
        words = re.findall(r"[^\s,;|@\"]+", line)
        stray = only_numbers(line.replace("@", " ")) or (below and not re.search("[=:(]", line))
        if stray and any(map(is_number, words)):
            return True
        below = below or "@" in line
    return False


def _follow_assignments(outside: str, found: Variables, ends: dict[str, int], breaks: list[int]) -> None:
    """Enter the scalars, and the arrays that a statement changes or computes."""
    written = any(map(names_taps, found))
    for match in _ASSIGNMENT.finditer(outside):
        name, subscript, operation, value = match.groups()
        plain = not subscript and not operation
        if "@" in value and (plain or match.start() < ends.get(name, 0)):
            continue
        if plain and name not in found and (scalar := number(value.strip())) is not None:
            found[name] = np.array(scalar)
        elif (
            match.start() >= ends[name]
            if name in found and name in ends
            else names_taps(name) and not written
        ):
            line = bisect.bisect(breaks, match.start(1)) + 1
            found[name] = ValueError(f"line {line} computes '{name}'; run the program and save its result")
