"""The texts of unnamed blocks that depend on the rest of the picture."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata

import numpy as np

from blocks import FIR, IIR, Block, Formula, Interpolator
from flow._draw.coefficients import with_symbols
from flow._draw.figure import Figure, Symbol, subscript, superscript

_LETTERS = "xuvwsq"  # for the signals that feed a formula and have no name, in order of preference
_LONGEST_ARGUMENT = 16  # characters in a name that is written into a formula


def is_unnamed_filter(block: Block) -> bool:
    """Whether it is left to `name_filters` to say what a block is called."""
    if block.name is not None or block._shown is not None or block.free_symbols:
        return False
    return block.label() in ("H(z)", "Hₖ(z)", "B(z)/A(z)")


def name_filters(figure: Figure) -> None:
    """Number the unnamed filters, and write one that has taps only at multiples of N in terms of z^N."""
    _number_filters(figure)
    for symbol in figure.symbols:
        if isinstance(block := symbol.block, FIR | IIR) and is_unnamed_filter(block):
            lags = [np.nonzero(taps)[-1] for taps in block.coefficients().values()]
            if (step := math.gcd(*np.concatenate(lags).tolist())) > 1:
                symbol.text = symbol.text.replace("(z)", f"(z{superscript(step)})")


def _number_filters(figure: Figure) -> None:
    """Call unnamed filters H₀(z), H₁(z), ..., or F₀(z), ... after ↑L. Equal ones share a name."""
    unnamed = [
        s for s in figure.symbols if s.block and s.text in ("H(z)", "Hₖ(z)") and is_unnamed_filter(s.block)
    ]
    sources, taken = figure.sources(), {symbol.text for symbol in set(figure.symbols) - set(unnamed)}
    is_alone = len({symbol.block for symbol in unnamed}) < 2 and "H(z)" not in taken
    if is_alone and all(symbol.text == "H(z)" for symbol in unnamed):
        return
    groups: dict[str, dict[Block | None, list[Symbol]]] = {}
    for symbol in unnamed:
        letter = "F" if isinstance(sources[symbol.inputs[0]].block, Interpolator) else "H"
        groups.setdefault(letter + symbol.text[1:-3], {}).setdefault(symbol.block, []).append(symbol)
    for stem, alike in groups.items():
        per_lane = ",ₖ" if len(stem) > 1 else ""
        names = (f"{stem[0]}{subscript(k)}{per_lane}(z)" for k in itertools.count())
        free = (name for name in names if name not in taken)
        for symbols in alike.values():
            text = next(free) if len(alike) > 1 or f"{stem}(z)" in taken else f"{stem}(z)"
            for symbol in symbols:
                symbol.text = text


def name_arguments(figure: Figure) -> None:
    """Write each formula in the signals that feed it, or in a letter that no signal in the picture has."""
    formulas = [symbol for symbol in figure.symbols if isinstance(symbol.block, Formula)]
    if not formulas:
        return
    names = {line: line.name for symbol in figure.symbols for line in symbol.outputs if line.name}
    for symbol in figure.symbols:
        if symbol.kind in ("input", "output"):
            names.setdefault((symbol.outputs or symbol.inputs)[0], symbol.text)
    taken = {re.sub(r"\d*(\[.*\])?$", "", unicodedata.normalize("NFKC", name)) for name in names.values()}
    letter = next((letter for letter in _LETTERS if letter not in taken), "·")
    usable = {
        line: name for line, name in names.items() if len(name) <= _LONGEST_ARGUMENT and "$" not in name
    }
    for symbol in formulas:
        block = symbol.block
        assert isinstance(block, Formula)
        if block.name is None and type(block).label is Formula.label:
            text = block._label_for([usable.get(line) for line in symbol.inputs], letter)
            symbol.text = with_symbols(text, block) if block.free_symbols else text
