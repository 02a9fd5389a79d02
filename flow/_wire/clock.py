"""The block with which an oscillator in integers begins. A rewrite makes it, and a diagram looks for it."""

from __future__ import annotations

from typing import NamedTuple

from blocks import Block, Formula

_ONE = Formula("(x == 0) | 1")  # whatever it is given, even a NaN
_MARK = "/clock of "


class Clock(NamedTuple):
    """The start of an oscillator, all of whose named blocks lie under `owner`, that makes this `carrier`."""

    owner: str
    carrier: str

    @property
    def block(self) -> Block:
        """A block that gives 1 for each sample, and whose name says what it drives."""
        return _ONE.replace(name=f"{self.owner}{_MARK}{self.carrier}")


def clock_of(block: Block | None) -> Clock | None:
    """Return the clock that a block was made from, if it was."""
    if block is None or block.name is None or _MARK not in block.name or block.replace(name=None) != _ONE:
        return None
    owner, _, carrier = block.name.rpartition(_MARK)
    return Clock(owner, carrier)
