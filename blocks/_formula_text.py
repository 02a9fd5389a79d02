"""An expression as a textbook would print it."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from blocks.model import Array, Expression, short

_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(7)  # how tightly each binds
_INFIX = {
    "logical_or": (" or ", _OR),
    "logical_and": (" and ", _AND),
    "less": (" < ", _COMPARISON),
    "less_equal": (" ≤ ", _COMPARISON),
    "greater": (" > ", _COMPARISON),
    "greater_equal": (" ≥ ", _COMPARISON),
    "equal": (" = ", _COMPARISON),
    "not_equal": (" ≠ ", _COMPARISON),
    "add": (" + ", _SUM),
    "subtract": (" − ", _SUM),
    "multiply": ("·", _PRODUCT),
    "divide": ("/", _PRODUCT),
}
_NAMES = {
    "log": "ln",
    "log2": "log₂",
    "log10": "log₁₀",
    "minimum": "min",
    "maximum": "max",
    "sign": "sgn",
    "angle": "arg",
    "arctan": "atan",
    "arctan2": "atan2",
    "real": "Re",
    "imag": "Im",
    "logical_not": "not",
}
_RAISED = str.maketrans("0123456789-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Text = tuple[str, int]
"""Some text, and how tightly its outermost operation binds."""


def placeholders(letter: str, count: int) -> list[str]:
    """Return what a formula calls so many inputs: x alone, or x₀, x₁, ... for the `letter` x."""
    return [f"{letter}{k}".translate(_LOWERED) for k in range(count)] if count > 1 else [letter]


def typeset(
    expression: Expression, inputs: Sequence[str], values: Sequence[Array], names: Sequence[str]
) -> str:
    """Write out an expression of the `inputs`: shared constants by `values`, and per-lane ones by `names`."""

    def text(tree: Expression) -> Text:
        function, arguments, position = tree
        if function == "input":
            return inputs[position], _ATOM if re.fullmatch(r"\w+(\[\w+\])?", inputs[position]) else _OR
        if function == "parameter" and values[position].ndim:
            return names[position].translate(_LOWERED) + "[k]", _ATOM
        if function == "parameter" and values[position].dtype.kind == "O":
            symbolic = short(values[position])
            return symbolic, _ATOM if symbolic.isalnum() else _SUM
        if not arguments:
            return _number(values[position].item() if function == "parameter" else position)
        if function == "multiply" and arguments[0] == arguments[1]:
            return _bound(text(arguments[0]), _ATOM) + "²", _POWER
        if function == "power" and arguments[1].function == "integer":
            return _bound(text(arguments[0]), _ATOM) + f"{arguments[1].position}".translate(_RAISED), _POWER
        return _applied(function, [text(argument) for argument in arguments])

    return text(expression)[0]


def _applied(function: str, given: Sequence[Text]) -> Text:
    if function in _INFIX:
        sign, binding = _INFIX[function]
        associative = function in ("add", "multiply") and not given[1][0].startswith("−")
        right = _bound(given[1], binding + (not associative))
        if binding == _PRODUCT and re.fullmatch("−[^ +−]*", given[0][0]):  # −2·x needs no brackets
            return given[0][0] + sign + right, _SUM
        return _bound(given[0], binding + (binding == _COMPARISON)) + sign + right, binding
    if function == "power":
        return f"{_bound(given[0], _ATOM)}^{_bound(given[1], _ATOM)}", _POWER
    if function == "remainder":
        return f"{_bound(given[0], _POWER)} mod {_bound(given[1], _PRODUCT)}", _COMPARISON
    if function == "log1p":
        return f"ln(1 + {_bound(given[0], _PRODUCT)})", _ATOM
    if function == "negative":
        return "−" + _bound(given[0], _PRODUCT), _SUM
    if function == "conj":
        return _bound(given[0], _ATOM) + "*", _POWER
    if function == "sqrt":
        return "√" + _bound(given[0], _ATOM), _POWER
    if function == "abs":
        return f"|{given[0][0]}|", _ATOM
    return f"{_NAMES.get(function, function)}({', '.join(text for text, _ in given)})", _ATOM


def _bound(text: Text, binding: int) -> str:
    """Put brackets round the text unless it binds at least so tightly."""
    return text[0] if text[1] >= binding else f"({text[0]})"


def _number(value: complex) -> Text:
    """A number to four digits, or as a multiple of π, with powers of ten raised."""
    turns = (value.real or value.imag) / np.pi
    if not (value.real and value.imag) and turns in (-4, -2, -1, 1, 2, 4):
        text = re.sub("1", "", short(turns)) + ("πj" if value.imag else "π")
    else:
        text = re.sub(r"^(−?)1j$", r"\1j", short(value).removeprefix("−0+")).replace("inf", "∞")
        text = re.sub(
            r"e\+?(−?)0*(\d+)", lambda power: "·10" + "".join(power.groups()).translate(_RAISED), text
        )
        text = re.sub(r"^(−?)1·", r"\1", text)
    if re.search("[−+]", text):
        return text, _SUM
    return text, _ATOM if re.fullmatch(r"[\d.]+|\D", text, re.ASCII) else _PRODUCT
