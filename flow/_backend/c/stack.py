"""A bound on the stack that exported code needs, worked out from its text.

The code is written so that this does not grow with the graph: long arrays are in the state, and long
lists of steps are cut into functions that the compiler may not merge.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Mapping

from flow._backend.c import text
from flow._backend.c.text import BYTES, Lines
from flow._integers import round_up

MOST_LOCAL_BYTES = 256
"""Of the arrays that one kernel keeps on the stack."""

SEPARATE = "OWN_FRAME"
"""The macro that marks a function which must not be inlined."""

SEPARATE_DEFINITION = [
    "/* A function that is never inlined, so that its stack does not add to that of others. */",
    "#if defined __GNUC__ || defined __clang__",
    f"#define {SEPARATE} __attribute__((noinline))",
    "#elif defined _MSC_VER",
    f"#define {SEPARATE} __declspec(noinline)",
    "#else",
    f"#define {SEPARATE}",
    "#endif",
]

_BYTES_OF_A_CALL = 128  # saved registers, the return address and alignment
_BYTES_OF_A_VARIABLE = 8
_SPARE_BYTES = 128  # for what a compiler keeps on the stack when it unrolls a loop
_ROUNDED_TO = 64
_KEYWORDS = {"const", "else", "for", "if", "inline", "restrict", "return", "sizeof", "static", "void", *BYTES}
_DECLARATION = re.compile(rf"\s*({'|'.join(BYTES)}) (.*);")


def stack_bytes(definitions: Mapping[str, Lines], public: Iterable[Lines]) -> int:
    """The most that a call of any `public` function needs, given the `definitions` that it may use."""
    functions = {name: lines for name, lines in definitions.items() if lines[-1] == "}"}

    def deepest(lines: Lines, own_name: str = "") -> int:
        words = text.words_in(lines) - _KEYWORDS - {own_name}
        variables = sum(word not in definitions for word in words)
        counters = sum(line.count("for (int ") for line in lines)  # each loop may have its own
        frame = _BYTES_OF_A_CALL + _BYTES_OF_A_VARIABLE * variables + BYTES["int"] * counters
        frame += sum(map(_array_bytes, lines))
        return frame + max((of_function(word) for word in words if word in functions), default=0)

    @functools.cache
    def of_function(name: str) -> int:
        return deepest(functions[name], name)

    return round_up(_SPARE_BYTES + max(map(deepest, public)), _ROUNDED_TO)


def _array_bytes(line: str) -> int:
    """The size of the arrays that a line declares."""
    declaration = _DECLARATION.fullmatch(line)
    if not declaration:
        return 0
    shapes = re.findall(r"(?:^|, )\w+((?:\[\d+\])+)", declaration[2])
    return BYTES[declaration[1]] * sum(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)
