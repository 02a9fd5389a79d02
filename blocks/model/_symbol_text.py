"""SymPy expressions as the text of a diagram."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

from blocks.model._symbols import Array, exactly

_LONGEST_LINE = 36  # characters
_MOST_ROWS = 4
_RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def written(expression: Any) -> str:
    """Return an expression as a diagram shows it, such as "−√2·a₁²" or "cos(θ)"."""
    import sympy

    shown = {symbol: sympy.Symbol(_lettered(symbol.name)) for symbol in expression.free_symbols}
    shown |= {number: sympy.Float(number, 4) for number in expression.atoms(sympy.Float)}
    shown |= {sympy.pi: sympy.Symbol("π")}
    text = re.sub(r"\bI\b", "j", sympy.sstr(expression.xreplace(shown), full_prec=False))
    text = re.sub(r"\*\*(?:(\d+)|\((-\d+)\))(?![\d.])", lambda m: (m[1] or m[2]).translate(_RAISED), text)
    text = re.sub(r"sqrt\((\w+)\)", r"√\1", text).replace("sqrt", "√")
    return text.replace("**", "^").replace("*", "·").replace("-", "−")


def _lettered(name: str) -> str:
    """Return a symbol's name as it is typeset: "theta_1" and "theta1" are "θ₁"."""
    if not (found := re.fullmatch(r"([A-Za-z]+)_?(\d*)", name)):
        return name
    stem, number = found.groups()
    case = "SMALL" if stem.islower() else "CAPITAL"
    try:
        stem = unicodedata.lookup(f"GREEK {case} LETTER {stem.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        stem = found[1]
    return stem + number.translate(_LOWERED)


def _polynomial(taps: Array) -> str:
    """Return Σ taps[k]·z⁻ᵏ as a diagram shows it."""
    terms = []
    for lag, tap in enumerate(exactly(taps)):
        power = "z" + f"-{lag}".translate(_RAISED)
        text = f"({written(tap)})" if tap.is_Add and lag else written(tap)
        if lag:
            text = text.removesuffix("1") + power if tap in (1, -1) else f"{text}·{power}"
        if tap != 0:
            terms.append(text)
    return " + ".join(terms).replace("+ −", "− ") or "0"


def written_filter(*polynomials: Array) -> str | None:
    """Return the formula of a filter from its numerator and any denominator, if that is short."""
    if any(taps.ndim > 1 or len(taps) > _LONGEST_LINE for taps in polynomials):
        return None
    parts = list(map(_polynomial, polynomials))
    text = parts[0] if len(parts) == 1 else "/".join(f"({x})" if re.search("[ ·/]", x) else x for x in parts)
    return text if len(text) <= _LONGEST_LINE else None


def written_matrix(matrix: Array) -> str | None:
    """Return the rows of a small matrix, one on each line."""
    if max(matrix.shape) > _MOST_ROWS:
        return None
    rows = [",  ".join(map(written, row)) for row in exactly(matrix)]
    return "\n".join(rows) if max(map(len, rows)) <= _LONGEST_LINE else None
