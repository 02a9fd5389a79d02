"""Spelling C: identifiers, comments, numbers, indices and braces."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from blocks.model import Array

Lines = list[str]

BYTES = {
    **{"float": 4, "double": 8, "int": 4},
    **{"int16_t": 2, "int32_t": 4, "int64_t": 8},
    **{"uint8_t": 1, "uint32_t": 4, "uint64_t": 8},
}
REALS = ("float", "double")

Offset = tuple[int, str] | int
"""One term of an index: a constant, or a factor and an expression."""

_WIDTH = 100  # characters in a line
_INDENT = 4
_SHORT_ROW = 2  # numbers that are sure to fit on one line
_SHORTEST_PIECE = 16  # characters of a statement that are left before a break
_FLOAT_OVERFLOW = 2.0**128 - 2.0**103  # from here on, a double is rounded to an infinite float
_LONGEST_NAME, _LONGEST_QUOTE = 32, 80
_IDENTIFIER = r"(?<![\w.])(?<!->)[A-Za-z_]\w*"  # other than a member of a struct
_SYMBOLS = {"−": "-", "–": "-", "→": "->", "↑": "up ", "↓": "down ", "×": "x", "·": "."}


def _ascii(name: str) -> str:
    def spelled(character: str) -> str:
        if " " <= character <= "~":
            return character
        if character.isspace():
            return " "
        words = unicodedata.name(character, "").split()
        if words[:1] == ["GREEK"]:
            return words[-1].lower()
        return _SYMBOLS.get(character, "" if unicodedata.combining(character) else "_")

    return "".join(map(spelled, unicodedata.normalize("NFKD", name)))


def identifier(name: str, otherwise: str) -> str:
    """Letters, digits and single underscores. It may be a keyword, so it needs a prefix or a suffix."""
    word = "_".join(re.findall("[A-Za-z0-9]+", _ascii(name))) or otherwise
    return word if word[0].isalpha() else f"{otherwise}_{word}"


def stem(name: str, otherwise: str = "block") -> str:
    """A short identifier for a name of the user's, in lower case since macros are not."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", "_", identifier(name, otherwise))
    return spaced.lower()[:_LONGEST_NAME].rstrip("_")


def plain(words: str) -> str:
    """Text for a comment, with nothing that could end or nest one, or join lines."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", _ascii(words)).replace("\\", "|")


def quoted(name: str) -> str:
    safe = plain(name)
    return f"'{safe}'" if len(safe) <= _LONGEST_QUOTE else f"'...{safe[-_LONGEST_QUOTE:]}'"


def comment(*paragraphs: str) -> Lines:
    """Lay out a comment. A paragraph that starts with a space is an item of a list, and is not set apart."""
    lines: Lines = []
    for text in paragraphs:
        is_item = text.startswith(" ")
        if lines and not is_item:
            lines.append("")
        hanging = "      " if is_item else ""
        lines += textwrap.wrap(
            text, _WIDTH - len("/*  */"), subsequent_indent=hanging, break_on_hyphens=False
        )
    if len(lines) == 1:
        return [f"/* {lines[0]} */"]
    return [f"/* {lines[0]}", *(f" * {line}".rstrip() for line in lines[1:]), " */"]


def words_in(lines: Iterable[str]) -> set[str]:
    """The identifiers that some code uses, other than as members of a struct."""
    code = re.sub(r"(?s)/\*.*?\*/", "", "\n".join(lines))
    return set(re.findall(_IDENTIFIER, code))


def substituted(lines: Iterable[str], places: Mapping[str, str]) -> Lines:
    """Some code with certain variables replaced by `places`, such as "state->x" or "state->x + 2".

    An offset goes inside the brackets, since a compiler can then still tell one array from another.
    """

    def replacement(match: re.Match[str]) -> str:
        if match["name"] not in places:
            return match[0]
        array, _, offset = places[match["name"]].partition(" + ")
        if not match["bracket"]:
            return grouped(places[match["name"]])
        if not offset:
            return array + match["bracket"]
        return f"{array}[{offset} {'-' if match['bracket'] == '[-' else '+'} "

    pattern = rf"/\*.*|^ +\* .*|(?P<name>{_IDENTIFIER})(?P<bracket>\[-?)?"  # comments are passed over
    return [re.sub(pattern, replacement, line) for line in lines]


def declared_once(lines: Lines, kinds: Mapping[str, str]) -> Lines:
    """Declare some variables once at the top, and not at each use. `kinds` has their types by name.

    A compiler that does not optimize gives every declaration a place of its own on the stack.
    No scope of one of the variables may lie inside another of the same name.
    """
    declarations = []
    for name, kind in kinds.items():
        bare = [re.sub(rf"\b{kind} {name} = ", f"{name} = ", line) for line in lines]
        if bare != lines:
            declarations.append(f"{kind} {name};")
        lines = bare
    return declarations + lines


def literal(value: Any, kind: str) -> str:
    if kind not in REALS:
        number, bits = int(value), 8 * BYTES[kind]
        assert number == value, f"{value} is not a whole number, so it cannot be written as {kind}"
        if kind.startswith("u"):
            return f"{number}u" if number < 1 << 32 else f"UINT64_C({number})"
        if bits >= 32 and number == -(1 << (bits - 1)):
            return f"INT{bits}_MIN"
        return str(number) if abs(number) < 1 << 31 else f"INT64_C({number})"
    if not abs(float(value)) < (_FLOAT_OVERFLOW if kind == "float" else math.inf):
        return "NAN" if math.isnan(value) else "-INFINITY" if value < 0 else "INFINITY"
    return f"{np.float32(value)!s}f" if kind == "float" else repr(float(value))


def narrowest(values: Array) -> str:
    """The smallest type of a table of whole numbers."""
    low, high = int(values.min(initial=0)), int(values.max(initial=0))
    return next(
        f"int{bits}_t" for bits in (16, 32, 64) if -(2 ** (bits - 1)) <= low and high < 2 ** (bits - 1)
    )


def initializer(values: Array, kind: str) -> Lines:
    """What stands between the outer braces of an array."""
    if values.ndim == 1:
        return _filled([literal(value, kind) for value in values.tolist()])
    if values.ndim == 2 and values.shape[1] <= _SHORT_ROW:
        return _filled(
            ["{" + ", ".join([literal(value, kind) for value in row]) + "}" for row in values.tolist()]
        )
    rows = [initializer(row, kind) for row in values]
    if all(len(row) == 1 for row in rows):
        return _filled(["{" + row[0].removesuffix(",") + "}" for row in rows])
    return [line for row in rows for line in ("{", *indented(row), "},")]


def _filled(items: Sequence[str]) -> Lines:
    """Lines with the same number of items each, and room to be indented."""
    each = max(1, (_WIDTH - 3 * _INDENT) // (max(map(len, items)) + len(", ")))
    return [", ".join(items[k : k + each]) + "," for k in range(0, len(items), each)]


def added(terms: Iterable[str]) -> str:
    """The sum of terms that may each start with a minus sign."""
    first, *rest = list(terms) or ["0"]
    return first + "".join(f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest)


def affine(*terms: Offset) -> str:
    """An index such as "2 * n - 1", from constants and from (factor, expression) pairs."""
    pairs = [term for term in terms if isinstance(term, tuple)]
    constant = sum(term for term in terms if not isinstance(term, tuple))
    products = [_times(int(factor), name) for factor, name in pairs if factor and name != "0"]
    return added([*products, str(constant)] if constant else products)


def _times(factor: int, expression: str) -> str:
    if factor == 1:
        return expression
    return f"-{grouped(expression)}" if factor == -1 else f"{factor} * {grouped(expression)}"


def stepping(count: int, index: str, step: int = 1) -> Offset:
    """The term for an `index` that counts up to `count`. A count of 1 has no loop, and so no term."""
    return (step, index) if count > 1 else 0


def grouped(expression: str) -> str:
    """An expression that can be an operand."""
    outside, changes = expression, 1
    while changes:
        outside, changes = re.subn(r"\([^()]*\)|\[[^\[\]]*\]", "", outside)
    return f"({expression})" if " " in outside or outside.startswith("-") else expression


def cast(expression: str, given: str, wanted: str) -> str:
    return expression if given == wanted else f"({wanted}){grouped(expression)}"


def indented(lines: Iterable[str]) -> Lines:
    return [" " * _INDENT + line if line else "" for line in lines]


def spaced(paragraphs: Iterable[Lines]) -> Lines:
    """Paragraphs, with a blank line between each and the next."""
    return [line for paragraph in paragraphs for line in ("", *paragraph)][1:]


def braced(head: str, lines: Iterable[str]) -> Lines:
    return [f"{head} {{".lstrip(), *indented(lines), "}"]


def counted(index: str, count: int | str, lines: Iterable[str]) -> Lines:
    return braced(f"for (int {index} = 0; {index} < {count}; {index}++)", lines)


def for_each(index: str, count: int, lines: Lines) -> Lines:
    """A loop, unless there is just one turn; see `stepping`."""
    return counted(index, count, lines) if count > 1 else lines


def unused(names: Iterable[str], body: Lines) -> Lines:
    """Statements that keep a compiler from warning of those parameters that a body does not use."""
    used = words_in(body)
    return [f"(void){name};" for name in names if name not in used]


def procedure(name: str, types: Mapping[str, str]) -> str:
    """The head of a private function with no result. Each parameter's type ends where its name begins."""
    return f"static void {name}({', '.join(kind + parameter for parameter, kind in types.items())})"


def function(head: str, lines: Iterable[str]) -> Lines:
    return [head, "{", *indented(lines), "}"]


def folded(lines: Iterable[str]) -> str:
    """The text of a file, with long statements broken before an operator or after a comma."""
    result: Lines = []
    for line in lines:
        if len(line) > _WIDTH:
            margin = " " * (len(line) - len(line.lstrip()) + 2 * _INDENT)
            while len(line) > _WIDTH and (end := _best_break(line, len(margin) + _SHORTEST_PIECE)):
                result.append(line[:end])
                line = margin + line[end + 1 :]
        result.append(line)
    return "\n".join(result) + "\n"


def _best_break(line: str, earliest: int) -> int | None:
    """The last of the least harmful places to break a statement. Comments, strings and macros have none."""

    def harm(place: re.Match[str]) -> int:
        before = line[: place.end()]
        brackets = 2 * (before.count("(") - before.count(")")) + 4 * (before.count("[") - before.count("]"))
        splits_product = line.startswith(" *", place.end())
        return brackets + (1 if place[0] == "=" else 0) + (9 if splits_product else 0)

    if re.match(r' *(/\*|\*[ /]|#)|.*(/\*|")', line):
        return None
    places = re.finditer(r",(?= )|\S(?= [-+?:*] )|(?<=[ +-])=(?= )", line[:_WIDTH])
    late_enough = [place for place in places if place.end() > earliest]
    return min(reversed(late_enough), key=harm).end() if late_enough else None
