"""What a picture calls a block that a rewrite has changed.

A block keeps its name, by which programs find it. Where that name would now state something false, the
block is given another text to be drawn with. An empty text has it drawn as if it had no name.
"""

from __future__ import annotations

import re
from fractions import Fraction

from blocks import Block, Delay, Mixer
from flow._check.flatten import Flat
from flow._draw.build import texts_of_blocks
from flow._draw.coefficients import label_of
from flow._draw.figure import superscript
from flow._draw.naming import is_unnamed_filter

_MOST_NUMBERED = 2000  # blocks; no picture of a larger graph shows the numbers of its filters
_Z = r"(?<![^\W\d])z"
_ANY_Z = re.compile(_Z + r"(?![a-zA-Z])")
_POWER_OF_Z = re.compile(
    _Z + r"(?:(?P<raised>⁻?[⁰¹²³⁴-⁹]+)|(?:\^|\*\*)(?:(?P<bare>[-−]?[0-9]+)"
    r"|[({](?P<bracketed>[-−]?[0-9]+(?:/[1-9][0-9]*)?)[)}]))?(?![\w^*⁻])"
)
_PLAIN_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--")
_FUNCTION_OF_Z = re.compile(r"(?P<stem>[^()\s$]+)(?P<argument>\([-−]?z[^()]*\))")


def text_of(block: Block) -> str:
    """Return what a picture calls a block."""
    return (block.name if block._shown is None else block._shown) or label_of(block)


def says_what_it_does(block: Block) -> bool:
    """Whether its own symbol is drawn whatever it is called, with any name beside that."""
    return block.rate != 1 or isinstance(block, Delay) or block.symbol not in ("box", "gain")


def keep_numbers(net: Flat) -> None:
    """Have unnamed filters go on being called what the picture of the original calls them, as in H₁(z)."""
    unnamed = [node for node in net.nodes if is_unnamed_filter(node.item)]
    if unnamed and net.diagram.size <= _MOST_NUMBERED:
        texts = texts_of_blocks(net.diagram)
        for node in unnamed:
            node.item = node.item._shown_as(texts.get(node.name))


def power_of_z(power: Fraction | int, *, tex: bool = False) -> str:
    """Write z to a power, as plain text or as TeX."""
    if power == 1:
        return "z"
    if tex:
        return f"z^{{{power}}}"
    return "z" + superscript(int(power)) if power.denominator == 1 else f"z^({power})".replace("-", "−")


def stretched_text(old: Block, new: Block | None, ratio: Fraction, *, delays: bool) -> str | None:
    """Return the text for `old` at another rate, or None if the label of the `new` block says it all.

    If it `delays`, z has become z^`ratio`. If not, only the time index of its carrier has changed.
    """
    text = text_of(old)
    if not (old._shown or old.name) and new is not None and label_of(new) != text:
        return old._shown

    def restated(match: re.Match[str]) -> str:
        power = match["raised"] or match["bare"] or match["bracketed"] or "1"
        return power_of_z(Fraction(power.translate(_PLAIN_DIGITS)) * ratio, tex="$" in text)

    if not delays:
        up, down = (factor if factor > 1 else "" for factor in ratio.as_integer_ratio())
        return f"{text}\n{up}n → {down}n"
    result, count = _POWER_OF_Z.subn(restated, text)
    if count and count == len(_ANY_Z.findall(text)):
        return result
    if says_what_it_does(old):
        return ""
    if re.fullmatch(r"[^\W\d][\d₀-₉ₖ_]*", text):  # a letter, such as h or H₀
        return f"{text}({power_of_z(ratio)})"
    return f"{text}\n{power_of_z(ratio.denominator)} → {power_of_z(ratio.numerator)}"


def transposed_text(old: Block, new: Block, conjugate: bool) -> str | None:
    """Return the text for `new`, which is the transpose of `old` and differs from it."""
    text = text_of(old)
    is_placeholder = old.symbol == "gain" or _ANY_Z.search(text)  # as gₖ and E(z) are, unlike "select"
    if not (old._shown or old.name) and (label_of(new) != text or not is_placeholder):
        return None
    if says_what_it_does(new) or isinstance(new, Mixer):
        return ""
    mark = "ᵀ" if not conjugate else "*" if old.lanewise and old.rate == 1 else "ᴴ"
    if call := _FUNCTION_OF_Z.fullmatch(text):
        stem = call["stem"]
        return (stem.removesuffix(mark) if stem.endswith(mark) else stem + mark) + call["argument"]
    if re.fullmatch(r"\w+", text.removesuffix(mark)):
        return text.removesuffix(mark) if text.endswith(mark) else text + mark
    return f"({text}){mark}"


def marked_as_rounded(old: Block, new: Block) -> Block:
    """Return `new`, whose coefficients are near those of `old`, marked if its text is a value or formula."""
    text = text_of(old)
    is_called = bool(old.name if old._shown is None else old._shown)
    states_value = old.symbol == "gain" or _ANY_Z.search(text)
    if is_called and states_value and not text.startswith("≈") and new != old:
        return new._shown_as(f"≈{text}")
    return new
