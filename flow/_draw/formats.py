"""How numbers are held, for `draw(formats=True)`: words, tap counts, and the key to complex wires."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from blocks import FIR, SOS, Block, Quantizer
from flow._draw.figure import Figure, superscript

COMPLEX_KEY = "Double wires carry complex samples."
_PLAIN_SCALES = 1 / 4, 1024  # beyond these, a full scale is written as a power of two


def add_formats(figure: Figure) -> None:
    """Write the word over each quantizer's output, and the size under each filter."""
    for symbol in figure.symbols:
        if symbol.ghost or (block := symbol.block) is None:
            continue
        if isinstance(block, Quantizer):
            line, word = symbol.outputs[0], f"{_range(block.bits)} bit\n±{_range(block.full_scale)}"
            line.name = f"{line.name}\n{word}".strip()
        elif size := _size(block):
            symbol.caption = f"{symbol.caption}\n{size}".strip()


def _size(block: Block) -> str:
    if isinstance(block, FIR):
        count, unit = block.taps.shape[-1], "tap"
    elif isinstance(block, SOS):
        count, unit = block.sos.shape[-2], "section"
    else:
        return ""
    return f"{count} {unit}" if count == 1 else f"{count} {unit}s"


def _range(values: ArrayLike) -> str:
    """The one value that all lanes have, or else their least and greatest."""
    least, most = float(np.min(values)), float(np.max(values))
    return _number(least) if least == most else f"{_number(least)}…{_number(most)}"


def _number(value: float) -> str:
    mantissa, exponent = math.frexp(value)
    if mantissa == 0.5 and not _PLAIN_SCALES[0] <= value <= _PLAIN_SCALES[1]:
        return "2" + superscript(exponent - 1)
    return f"{value:g}"
