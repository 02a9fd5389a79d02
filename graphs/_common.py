"""What every family of banks uses: block names, a summer, and the warning about a poor design."""

from __future__ import annotations

import warnings

from blocks import Summer
from flow import Signal

_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPT = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def label(letter: str, index: int, of: str = "(z)") -> str:
    """A name as figures print it, such as H₀(z)."""
    return f"{letter}{str(index).translate(_SUBSCRIPT)}{of}"


def superscript(power: int) -> str:
    """An exponent as figures print it; nothing for 1."""
    return str(power).translate(_SUPERSCRIPT) if power != 1 else ""


def total(signals: list[Signal]) -> Signal:
    """The signals added in one summer."""
    result: Signal = signals >> Summer("+" * len(signals)) if len(signals) > 1 else signals[0]
    return result


def flag(bank: str, reason: str, depth: int = 1) -> str:
    """Warn the factory's caller, `depth` calls further up, that its bank will not reconstruct."""
    warnings.warn(f"{bank} does not reconstruct: {reason}", stacklevel=depth + 2)
    return reason
