"""Formats for delays that still hold what other coefficients made, as they do just after a retune."""

from __future__ import annotations

import numpy as np

from blocks.model import BOUND_MARGIN, Array, Format, Term, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire

_FINEST_SHIFT = 48  # bits; values that need a finer unit than this are taken not to be words
_SCALING_ERROR = 2.0**-51  # relative, of a count multiplied and then divided by a unit such as 3.3/2048


def format_holding(own: Format, past: Array) -> Format:
    """The narrowest format that holds a wire's `own` words and its `past` values too.

    Each value is the sum along the first axis, since one double may be too short for it.
    """
    counts = np.where(np.isfinite(past), past, 0) / own.unit
    sizes = np.abs(counts).max(axis=0)
    errors = sizes * (0.0 if own.scale == 1 else _SCALING_ERROR)
    bound = own.bound
    if own.sure and (sizes - errors > bound).any():
        bound = float(sizes.max()) * BOUND_MARGIN
    for shift in range(_FINEST_SHIFT + 1):
        finer = counts * 2**shift
        if (np.abs(finer - np.rint(finer)) <= errors * 2**shift).all():
            return own._replace(unit=own.unit / 2**shift, bound=bound * 2**shift)
    return Format(own.scale, origin=own.origin, number=own.number)


def make_room(net: Lowered, wire: Wire, past: Array) -> None:
    """Give a wire a format that holds its past. Its source goes on writing its own, into a new wire."""
    source: Node[object] | None = wire.source
    assert source is not None
    own = wire.twin()
    source.outputs, own.source = [own], source
    net.add(source.name, WeightedSum([Term(0, 0, 1.0)], tunable=False), [own], [wire])
    wire.format = format_holding(own.format, past)
