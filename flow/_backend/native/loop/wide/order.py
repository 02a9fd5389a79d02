"""What each sweep of a wide loop does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Expression, Formula, Op, OrderStatistic, WeightedSum
from flow._ir.fused import Sliding, WideLoop
from flow._ir.net import Node, Wire

_INPUT = Expression("input")
_ONE, _TWO = Expression("integer", position=1), Expression("integer", position=2)
_SQUARE, _ENERGY = (Expression("power", (x, _TWO)) for x in (_INPUT, Expression("abs", (_INPUT,))))

Key = tuple[Wire, int]
"""The sample that was on a wire so many samples ago."""


class WideTerm(NamedTuple):
    """The term of this `number` in a `member` that adds up the lanes of the sample `key`, in this `sweep`."""

    member: Node[Op]
    number: int
    key: Key
    sweep: int
    is_shared: bool  # whether all lanes have one weight, which is then applied to their sum
    is_complex: bool  # whether that sum is
    extreme: str | None = None  # "minimum" or "maximum", if it finds that in place of the sum


class Order:
    """When in a turn each thing happens.

    Attributes
    ----------
    ready : dict
        For each of the loop's wires, how many sweeps must be over before its present sample is known.
    wide_terms : list of WideTerm
    kept : list of Wire
        The wide wires that are remembered or seen outside. The last sweep stores them.
    sweeps : int
    overlaps : bool
        Whether the last sweep of each turn also does the work of the first sweep of the next.
    narrow_first : list of Key
        The narrow samples that go into the first sweep.
    """

    def __init__(self, loop: WideLoop) -> None:
        self.loop, self.is_wide = loop, loop.grid.is_wide
        self.frame_ops = dict(zip(loop.members, loop.frame_ops, strict=True))
        self.framers = [member for member, op in self.frame_ops.items() if isinstance(op, Sliding)]
        self.writer = {y: member for member in loop.members for y in member.outputs}
        self.ready: dict[Wire, int] = {}
        self.wide_terms: list[WideTerm] = []
        self._even: set[Wire] = set()  # the wide wires whose lanes are all alike within a frame
        self._fed_back: set[Wire] = set()  # the wires that depend on the loop's own past
        self._has_words = any(wire.format.last_bits_matter for wire in (*loop.inputs, *loop.outputs))
        for member in loop.members:
            if any(x in self._fed_back or (x in self.writer and loop.depth[x]) for x in member.inputs):
                self._fed_back.update(member.outputs)
            present = [x for read, x in enumerate(member.inputs) if member.item.instant(read)]
            after, y = self._after(present), member.outputs[0]
            if loop.grid.touches(member) and not self.is_wide(y):
                sweep = self._after(list(filter(self.is_wide, present)))
                self.wide_terms += self._wide_terms(member, sweep)
                after = max(after, sweep + 1)
            elif self._spreads(member):
                self._even.add(y)
            self.ready |= dict.fromkeys(member.outputs, after)
        wide = filter(self.is_wide, loop.outputs)
        self.kept = [y for y in wide if loop.depth.get(y) or y not in loop.carried]
        self.sweeps = 1 + max([self._after(self.kept), *(term.sweep for term in self.wide_terms)])
        used_first = self._used_first()
        self.overlaps = self.sweeps > 1 and all(map(self._is_known_early, used_first))
        self.narrow_first = [key for key in used_first if not self.is_wide(key[0])]

    def _after(self, wires: Sequence[Wire]) -> int:
        return max((self.ready.get(wire, 0) for wire in wires), default=0)

    def _wide_terms(self, member: Node[Op], sweep: int) -> list[WideTerm]:
        op, found = self.frame_ops[member], []
        if isinstance(op, OrderStatistic):
            return [WideTerm(member, 0, (member.inputs[0], 0), sweep, True, False, op.extreme)]
        for number, part in enumerate(self.sum_of(member).parts):
            x, is_shared = member.inputs[part.read], np.size(part.weight) == 1
            if self.is_wide(x):
                is_complex = x.shape.complex or (part.complex and not is_shared)
                found.append(WideTerm(member, number, (x, part.lag), sweep, is_shared, is_complex))
        return found

    def _spreads(self, member: Node[Op]) -> bool:
        op = self.frame_ops[member]
        is_even = isinstance(op, WeightedSum) and all(np.size(part.weight) == 1 for part in op.parts)
        return is_even and not any(map(self.is_wide, member.inputs))

    def _used_first(self) -> list[Key]:
        """Every sample that goes into the first sweep."""
        todo = [term.key for term in self.wide_terms if term.sweep == 0]
        found: dict[Key, None] = {}  # in a fixed order, so that the same loop gives the same code
        while todo:
            wire, lag = key = todo.pop()
            if key not in found and not lag and wire in self.writer:
                todo += self.reads(self.writer[wire])
            found[key] = None
        return list(found)

    def _is_known_early(self, key: Key) -> bool:
        """Whether the last sweep of the turn before has each chunk of this sample at hand."""
        wire, lag = key
        if wire not in self.writer:
            return True
        if not self.is_wide(wire):
            return False
        member = self.writer[wire]
        if lag:
            return wire in self.loop.carried
        return member not in self.framers or member.inputs[0] not in self.writer

    def sum_of(self, member: Node[Op]) -> WeightedSum:
        """What a member that adds up lanes does to each frame."""
        op = self.frame_ops[member]
        assert isinstance(op, WeightedSum)
        return op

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

    def with_reciprocals(self, member: Node[Op], op: Formula) -> Formula:
        """A member's formula, which multiplies by a reciprocal where that takes the division out of the way.

        In a sweep that is where a whole frame has one divisor. Between sweeps it is where the dividend waits
        for the turn before and the divisor does not.
        """
        is_wide = self.is_wide(member.outputs[0])

        def holds_up(tree: Expression) -> bool:
            leaves = list(tree.walk())
            wires = {member.inputs[leaf.position] for leaf in leaves if leaf.function == "input"}
            if not is_wide:
                return not wires.isdisjoint(self._fed_back)
            values = [op.parameters[leaf.position] for leaf in leaves if leaf.function == "parameter"]
            return any(map(self.is_wide, wires - self._even)) or any(np.size(value) > 1 for value in values)

        def rewritten(tree: Expression) -> Expression:
            arguments = tuple(map(rewritten, tree.arguments))
            if tree.function == "divide" and holds_up(arguments[0]) and not holds_up(arguments[1]):
                return Expression("multiply", (arguments[0], Expression("divide", (_ONE, arguments[1]))))
            return tree._replace(arguments=arguments)

        if self._has_words:  # a quotient that is a word, or a tie, must stay one
            return op
        return Formula(rewritten(op.expression), op.parameters, op.lags)

    def _formula(self, key: Key) -> Formula | None:
        """The formula that gives this sample in a sweep, unless its last bits matter."""
        wire, lag = key
        if lag or wire not in self.writer or wire.format.last_bits_matter:
            return None
        op = self.frame_ops[self.writer[wire]]
        return op if isinstance(op, Formula) else None
