"""Code with no `double` in it, for a processor whose hardware has only single precision."""

from __future__ import annotations

import re

from blocks.model import Op, Rounding
from flow._backend.c import text
from flow._errors import GraphError
from flow._ir.net import Net

_LONGEST_WRAPPED = 23  # bits; a float holds the sum of two such words exactly
_LIBM = (
    "acos asin atan atan2 copysign cos cosh exp expm1 fabs floor fmax fmin fmod hypot ldexp log log10 log1p "
    "log2 pow rint round sin sinh sqrt tan tanh trunc"
)
_TOKENS = re.compile(
    r"(?P<comment>/\*.*?\*/)"
    r"|(?P<number>(?<![\w.])(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.]))"
    rf"|(?P<function>(?<![\w.>])(?:{_LIBM.replace(' ', '|')})(?=\())"
    r"|(?P<type>\b(?:saturate_|wrap_)?double\b)",
    re.DOTALL,
)


def narrowed(code: str) -> str:
    """Turn every type, constant and call of libm in some C to single precision.

    Wires and their kernels are in `float` already. This is for what is otherwise always wide: setters,
    users' functions, quantizers and complex functions.
    """

    def narrow(token: re.Match[str]) -> str:
        if token.lastgroup == "number":
            return text.literal(float(token[0]), "float")
        if token.lastgroup == "function":
            return token[0] + "f"
        return token[0].replace("double", "float") if token.lastgroup == "type" else token[0]

    return _TOKENS.sub(narrow, code)


def refuse_long_wrapping(drawn: Net[Op]) -> None:
    """A word that wraps is meant to be exact, as in a CIC, and rounding its sums would ruin it."""
    for node in drawn.nodes:
        op = node.item
        if isinstance(op, Rounding) and op.overflow == "wrap" and op.bits.max() > _LONGEST_WRAPPED:
            raise GraphError(
                f"'{node.name}' wraps words of {op.bits.max():.0f} bits, and a float keeps only those of up "
                f"to {_LONGEST_WRAPPED} exact; export it in integers, or leave out precision='single'",
                [node.name],
            )
