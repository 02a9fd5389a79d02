"""How the SymPy symbols in a block's coefficients are shown."""

from __future__ import annotations

import re

from blocks import Block
from blocks.model import short

_MOST_LISTED = 5


def label_of(block: Block) -> str:
    """Return its label, or the name of its class if a user's label needs the value of a symbol."""
    try:
        return block.label()
    except (TypeError, ValueError, AttributeError):
        if not block.free_symbols:
            raise
        return type(block).__name__


def with_symbols(text: str, block: Block) -> str:
    """Return a block's `text`, and what that leaves unsaid: its formula, or a list of its symbols."""
    names = sorted(map(short, block.free_symbols), key=lambda name: (len(name), name))

    def shows_all(label: str) -> bool:
        return set(names) <= set(re.findall(r"[^\W⁰¹²³⁴⁵⁶⁷⁸⁹]+", label))

    if (formula := block._spelled_out()) is not None:
        return (
            formula if text == formula or (block.name is None and "\n" in formula) else f"{text}\n{formula}"
        )
    if shows_all(text):
        return text
    if shows_all(label := label_of(block)):
        return f"{text} = {label}" if block.symbol == "gain" else f"{text}\n{label}"
    listed = ", ".join(names if len(names) <= _MOST_LISTED else [*names[:2], "…", names[-1]])
    return f"{text}({listed})" if block.symbol == "gain" else f"{text}\n{listed}"


def lane_text(block: Block, lane: int, text: str) -> str:
    """Return the text of one lane of a block that has symbols, which would otherwise be `text`."""
    own = {
        key: values[lane % len(values)]
        for key, values in block.parameters().items()
        if key in block.coefficient_axes and values.ndim > block.coefficient_axes[key]
    }
    if block.input_width is not None and len(own) == 1 and not any(block.coefficient_axes.values()):
        return short(*own.values())  # a window
    try:
        alone = block.replace(**own)
    except (TypeError, ValueError):
        return with_symbols(text, block)
    label = label_of(alone)
    says_all = block.symbol == "gain" or (alone.free_symbols and with_symbols(label, alone) == label)
    if says_all and block.name is None:
        return label
    return with_symbols(text, alone) if alone.free_symbols else text
