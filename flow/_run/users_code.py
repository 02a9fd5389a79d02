"""Notice when a user's own code would no longer compile to the stream that it once did.

Blocks cannot change. But a `Custom` function, and the `equations` of a user's block, may read what does.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping

import numpy as np

from blocks import Custom
from flow._backend.native.runtime.frozen_function import FrozenFunction
from flow._check.flatten import Flat
from flow._passes.tunable.trace import is_built_in


class UsersCode:
    """What the user's own blocks in a checked graph compute, at the time when this is made."""

    def __init__(self, flat: Flat) -> None:
        distinct = {
            (id(node.item), *node.reads): node
            for node in flat.nodes
            if isinstance(node.item, Custom) or not is_built_in(node.item)
        }
        self._nodes = list(distinct.values())
        self._as_compiled = self._now()

    def has_changed(self) -> bool:
        return bool(self._nodes) and self._now() != self._as_compiled

    def _now(self) -> object:
        try:
            return _summary([node.item.equations(node.reads) for node in self._nodes])
        except ValueError:  # this equals nothing, so the graph is compiled again, which reports the fault
            return object()


def _summary(value: object) -> object:
    """Return a small copy of some equations, or of any part of them, that can be compared with `==`."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, list | tuple):
        return [_summary(item) for item in value]
    if isinstance(value, Mapping):
        return _summary(list(value.items()))
    if callable(value):
        return FrozenFunction(value).digest
    if dataclasses.is_dataclass(value):
        return type(value), [_summary(getattr(value, field.name)) for field in dataclasses.fields(value)]
    return value
