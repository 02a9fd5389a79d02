"""What a refused graph raises."""

from __future__ import annotations

from collections.abc import Sequence


class GraphError(ValueError):
    """A graph cannot be built or run as wired.

    Attributes
    ----------
    blocks : tuple of str
        The names of the blocks at fault.
    """

    def __init__(self, message: str, blocks: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.blocks = tuple(blocks)


class DelayFreeLoopError(GraphError):
    """A loop has no delay in it. `blocks` lists the loop in signal order."""


class RateError(GraphError):
    """Wires at different rates meet. `blocks` names where."""
