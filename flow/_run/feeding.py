"""How far some samples take a stream's engine, and how it is fed them. Time is counted in ticks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocks.model import Array
from flow._integers import ceil_div
from flow._run.chunks import Port
from flow._run.engine import Engine

_CONVERTED_BYTES = 1 << 22  # how much of a chunk is converted at a time
_MOST_TICKS = 1 << 61  # in one call of the engine


def ends(engine: Engine, arrays: Sequence[Array]) -> list[int]:
    """Return, for each input, the tick of the first sample that it lacks once it has had these."""
    now = engine.ticks
    return [
        (ceil_div(now, spacing) + len(x)) * spacing
        for x, spacing in zip(arrays, engine.spacings, strict=False)
    ]


def advance(
    engine: Engine,
    ports: Sequence[Port],
    arrays: list[Array],
    results: list[Array],
    stop: int,
    divisible: bool,
) -> None:
    """Run the engine up to `stop`, converting the inputs a piece at a time if they are not as it needs them.

    `divisible` lets workers share the time between them.
    """
    start = engine.ticks
    stretch = min(max(stop - start, 1), _MOST_TICKS)
    for x, port, spacing in zip(arrays, ports, engine.spacings, strict=False):
        if len(x) and not (x.dtype == port.dtype and x.flags.c_contiguous):
            stretch = min(stretch, spacing * ceil_div(_CONVERTED_BYTES, x[0].size * port.dtype.itemsize))
    for low in range(start, stop, stretch):
        high = min(low + stretch, stop)
        bounds = zip(arrays + results, engine.counts(start, low), engine.counts(start, high), strict=True)
        pieces = [x[first:last] for x, first, last in bounds]
        for k, port in enumerate(ports):
            pieces[k] = np.ascontiguousarray(pieces[k], port.dtype)
        engine.run(pieces, low, high, divisible=divisible)


def flushing_zeros(engine: Engine, waiting: Sequence[Array], samples: int | None) -> list[Array]:
    """Return zeros for each input: enough to catch up with the others, and then `samples` of the first.

    With no `samples`, they go on until the last true sample has left a graph of finite memory.
    """
    lacking, spacings = ends(engine, waiting), engine.spacings[: len(waiting)]
    if samples is not None:
        stop = max(lacking) + spacings[0] * samples
    else:
        assert engine.program.memory is not None
        last = max(end - spacing for end, spacing in zip(lacking, spacings, strict=True))
        stop = max(last + engine.program.memory + 1, *lacking)
    return [
        np.broadcast_to(np.zeros((), x.dtype), (ceil_div(stop - end, spacing), *x.shape[1:]))
        for x, end, spacing in zip(waiting, lacking, spacings, strict=True)
    ]
