"""Let blocks refuse what a graph input brings them, before anything runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from blocks import Block
from blocks.model import Array
from flow._ir.net import Wire

_SHORT = 16  # numbers in a chunk whose verdict is worth remembering
_MOST_REMEMBERED = 1024


class Screens:
    """The blocks that screen each input. It is false if there are none.

    A side stream fed a frame at a time repeats itself, so short chunks that have passed are remembered.
    """

    def __init__(self, inputs: Mapping[str, Wire]) -> None:
        self._screened = [
            (k, name, nodes)
            for k, (name, wire) in enumerate(inputs.items())
            if (nodes := [node for node in wire.readers if type(node.item).screen is not Block.screen])
        ]
        self._passed: dict[tuple[object, ...], Array] = {}

    def __bool__(self) -> bool:
        return bool(self._screened)

    def latest(self, chunks: Sequence[Array], previous: Sequence[Array]) -> list[Array]:
        """Screen the chunks, which follow the samples `previous`, and return the last sample of each."""
        latest = list(previous)
        for k, name, nodes in self._screened:
            x, before = chunks[k], previous[k]
            key = (k, x.dtype, x.tobytes(), before.dtype, before.tobytes()) if x.size <= _SHORT else ()
            if key in self._passed:
                latest[k] = self._passed[key]
                continue
            for node in nodes:
                try:
                    node.item.screen(x, before)
                except ValueError as error:
                    raise ValueError(f"input '{name}' is refused by '{node.name}': {error}") from None
            latest[k] = np.concatenate([before, x[-1:]])[-1:]
            if key and len(self._passed) < _MOST_REMEMBERED:
                self._passed[key] = latest[k]
        return latest
