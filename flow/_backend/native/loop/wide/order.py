"""What each sweep of a wide loop does."""

from __future__ import annotations

from collections.abc import Sequence

from blocks.model import Expression, Formula, Op, Term, WeightedSum
from flow._ir.fused import Sliding, WideLoop
from flow._ir.net import Node, Wire

_INPUT, _TWO = Expression("input"), Expression("integer", position=2)
_SQUARE, _ENERGY = (Expression("power", (x, _TWO)) for x in (_INPUT, Expression("abs", (_INPUT,))))

Key = tuple[Wire, int]
"""The sample that was on a wire so many samples ago."""


class Order:
    """When in a turn each thing happens.

    Attributes
    ----------
    ready : dict
        For each of the loop's wires, how many sweeps must be over before its present sample is known.
    summed_in : dict
        For each member that adds up lanes, the number of the sweep that does so.
    kept : list of Wire
        The wide wires that are remembered or seen outside. The last sweep stores them.
    sweeps : int
    overlaps : bool
        Whether the last sweep of each turn also does the work of the first sweep of the next.
    """

    def __init__(self, loop: WideLoop) -> None:
        self.loop, self.is_wide = loop, loop.grid.is_wide
        self.frame_ops = dict(zip(loop.members, loop.frame_ops, strict=True))
        self.writer = {y: member for member in loop.members for y in member.outputs}
        self.ready: dict[Wire, int] = {}
        self.summed_in: dict[Node[Op], int] = {}
        for member in loop.members:
            present = [x for read, x in enumerate(member.inputs) if member.item.instant(read)]
            after = self._after(present)
            if loop.grid.touches(member) and not self.is_wide(member.outputs[0]):
                self.summed_in[member] = self._after(list(filter(self.is_wide, present)))
                after = max(after, self.summed_in[member] + 1)
            self.ready |= dict.fromkeys(member.outputs, after)
        wide = filter(self.is_wide, loop.outputs)
        self.kept = [y for y in wide if loop.depth.get(y) or y not in loop.carried]
        self.sweeps = 1 + max([self._after(self.kept), *self.summed_in.values()])
        self.overlaps = self.sweeps > 1 and all(map(self._is_known_early, self._used_first()))

    def _after(self, wires: Sequence[Wire]) -> int:
        return max((self.ready.get(wire, 0) for wire in wires), default=0)

    def _used_first(self) -> set[Key]:
        """Every sample that goes into the first sweep."""
        first = [member for member, sweep in self.summed_in.items() if sweep == 0]
        todo = [key for member in first for key in self.reads(member) if self.is_wide(key[0])]
        found: set[Key] = set()
        while todo:
            wire, lag = key = todo.pop()
            if key not in found and not lag and wire in self.writer:
                todo += self.reads(self.writer[wire])
            found.add(key)
        return found

    def _is_known_early(self, key: Key) -> bool:
        """Whether the last sweep of the turn before has each chunk of this sample at hand."""
        wire, lag = key
        if not self.is_wide(wire):
            return False
        if wire not in self.writer:
            return True
        member = self.writer[wire]
        if lag:
            return wire in self.loop.carried
        return not isinstance(self.frame_ops[member], Sliding) or member.inputs[0] not in self.writer

    def terms(self, member: Node[Op]) -> Sequence[Term]:
        """The terms of a member that adds up lanes."""
        op = self.frame_ops[member]
        assert isinstance(op, WeightedSum)
        return op.parts

    def reads(self, member: Node[Op]) -> list[Key]:
        """The sample for each input of a formula, or for each term of a sum, that works on wide wires."""
        op = self.frame_ops[member]
        if isinstance(op, Formula):
            return [(x, op.history(read)) for read, x in enumerate(member.inputs)]
        if isinstance(op, WeightedSum):
            return [(member.inputs[read], lag) for read, lag, _ in op.parts]
        return []

    def factors(self, key: Key) -> list[Key]:
        """The two samples of which this one is the product, if a sum may take that in without rounding it."""
        op = self._formula(key)
        return [self.reads(self.writer[key[0]])[read] for read in op.factors] if op else []

    def squared(self, key: Key) -> Key | None:
        """Likewise, the sample of which this one is the squared magnitude."""
        op = self._formula(key)
        if op is None:
            return None
        x = self.reads(self.writer[key[0]])[0]
        is_square = op.expression == _ENERGY or (op.expression == _SQUARE and not x[0].shape.complex)
        return x if is_square else None

    def _formula(self, key: Key) -> Formula | None:
        """The formula that gives this sample in a sweep, unless its last bits matter."""
        wire, lag = key
        if lag or wire not in self.writer or wire.format.last_bits_matter:
            return None
        op = self.frame_ops[self.writer[wire]]
        return op if isinstance(op, Formula) else None
