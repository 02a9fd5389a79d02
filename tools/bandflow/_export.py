"""The way from floating point to integers, as `bandflow export --snr` and `--bits` take it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from bandflow._console import Result
from bandflow._options import Reading
from bandflow._recordings import open_source
from flow import Graph, rewrite, word_formats

_MOST_FRAMES = 1 << 22  # of a recording that are taken as the typical signal
_PORT_TYPES = ("int16", "int32", "int64")


class Conversion(NamedTuple):
    """A `graph` in words, whether its inputs are `complex`, the `dtype` of its ports, and a `report`."""

    graph: Graph
    complex: bool
    dtype: str
    report: Result


def converted(
    graph: Graph,
    snr: float | None,
    bits: int | None,
    input_bits: int,
    recordings: Sequence[str],
    iq: bool,
    dtype: str | None,
) -> Conversion:
    """Choose a graph's words. Its ports are 32 bits wide, unless `dtype` or its words say otherwise."""
    if dtype not in (None, *_PORT_TYPES):
        raise ValueError(
            f"--snr and --bits give integer code, so --dtype is int16, int32 or int64, not {dtype}; "
            "for complex inputs add --iq"
        )
    with ExitStack() as stack:
        sources = [open_source(name, stack, Reading(iq=iq or None)) for name in recordings]
        signal = tuple(source.read(_MOST_FRAMES) for source in sources)
    iq = iq or any(map(np.iscomplexobj, signal))
    fixed = rewrite.fixed_point(
        graph, snr=snr, bits=bits, input_bits=input_bits, signal=signal or None, complex=iq
    )
    table = word_formats(fixed, *signal, complex=iq)
    ports = [table[name].bits for name in (*fixed.inputs, *fixed.outputs) if name in table]
    widest = max((int(np.max(each)) for each in ports), default=0)
    data = {
        "steps": fixed.steps,
        "words": {name: row._asdict() for name, row in table.items()},
        "coefficients": table.coefficients,
    }
    report = Result(data, [*fixed.steps, "", repr(table), ""])
    return Conversion(fixed, iq, dtype or ("int32" if widest <= 32 else "int64"), report)
