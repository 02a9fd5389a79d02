"""Let all graphs of one block or chain share their kept streams, for as long as the block lives.

`Graph.of(block).run(x)` in a loop thus compiles once, though it makes a new graph every time.
"""

from __future__ import annotations

import weakref

from blocks import Block
from flow._run.kept import Shelf
from flow._wire.diagram import Diagram
from flow._wire.signal import diagram_of

_by_identity: dict[int, tuple[Diagram, Shelf]] = {}


def kept_for(block: Block) -> tuple[Diagram, Shelf]:
    """Return the diagram that runs for this block, and the shelf of its streams."""
    kept = _by_identity.get(id(block))
    if kept is None:
        # The diagram must not hold the block itself, or the block would live for ever.
        kept = _by_identity[id(block)] = diagram_of(_stand_in(block)), Shelf()
        weakref.finalize(block, _by_identity.pop, id(block), None)
    return kept


def can_share(block: Block) -> bool:
    """Whether a block is known to behave just as a shallow copy of it does. A user's own may not."""
    return block._built_in


def _stand_in(block: Block) -> Block:
    """Return a shallow copy. `copy.copy` would run the constructor again, and repeat its warnings."""
    twin = object.__new__(type(block))
    vars(twin).update(vars(block))
    return twin
