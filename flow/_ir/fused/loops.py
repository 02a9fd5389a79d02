"""Feedback loops, each gathered into one operation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from blocks.model import NEVER, Array, Elementwise, Function, Op, Samples, Shape
from flow._ir.net import Node, Wire, histories

_MOST_CARRIED = 4  # samples of a wire's past that a loop keeps at hand

INPUT = -1
"""In a `Recurrence`, the wire that feeds the section."""

Recurrence = dict[tuple[int, int], Array]
"""The weight of each (wire, lag), lane by lane. Only `INPUT` appears at lag 0."""


class Recursion(Op):
    """An operation that goes round a loop by itself, so reading its own wires puts it on no other loop."""

    may_jump = False  # whether its state may be worked out many samples ahead, which rounds differently

    def reach(self, read: int) -> None:
        return None


@dataclass(eq=False)
class Cascade(Recursion):
    """Like recursive sections in series. Each has a wire per recurrence, and hands wire `result` on.

    It reads the input and then every section's wires, and writes the output and those same wires,
    which are registers. A weight holds the lanes of the first section, then those of the next.
    """

    sections: int
    recurrences: Sequence[Recurrence]
    result: int

    linear = True
    time_invariant = True

    @property
    def depth(self) -> int:
        """The longest lag."""
        return max(lag for recurrence in self.recurrences for _, lag in recurrence)

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True

    def lead(self, read: int) -> int:
        return 0 if read == 0 else 1

    def history(self, read: int) -> int:
        return self.depth

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        if not len(reads) == len(writes) == 1 + self.sections * len(self.recurrences):
            raise ValueError("it must read and write one wire more than its sections have")
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        assert len(times) == 1, "it reads its own wires, so it is evaluated one sample at a time"
        size = len(self.recurrences)
        feed, present, results = inputs[0], inputs[0].at(times), []
        for section in range(self.sections):
            own = inputs[1 + section * size :][:size]
            values = []
            for recurrence in self.recurrences:
                total = 0
                for (wire, lag), weights in recurrence.items():
                    samples = (feed if wire == INPUT else own[wire]).at(times - lag) if lag else present
                    total = total + weights.reshape(self.sections, -1)[section] * samples
                values.append(np.asarray(total))
            feed, present = own[self.result], values[self.result]
            results += values
        return [present, *results]


class Group(Recursion):
    """`members` in the order they run. Its inputs are all they read, their own wires included.

    What it computes is what they do: see `opened`.
    """

    def __init__(self, members: Sequence[Node[Op]], states: set[Wire]) -> None:
        self.members = [Node(m.name, m.item, list(m.inputs), list(m.outputs)) for m in members]
        self.inputs = list(dict.fromkeys(wire for member in members for wire in member.inputs))
        self.outputs = [wire for member in members for wire in member.outputs]
        self.states = states.intersection(self.outputs)  # wires that stay in one place
        self.depth = histories(members)
        self.rates = list(dict.fromkeys(wire.rate for wire in (*self.outputs, *self.inputs)))

    @property
    def linear(self) -> bool:
        return all(member.item.linear for member in self.members)

    @property
    def time_invariant(self) -> bool:
        return all(member.item.time_invariant for member in self.members)

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return all(member.item.lanewise(member.reads, member.writes) for member in self.members)

    def lead(self, read: int) -> Fraction | int:
        return self._leads[self.inputs[read]]

    @cached_property
    def _leads(self) -> dict[Wire, Fraction | int]:
        leads: dict[Wire, Fraction | int] = {}
        for member in self.members:
            for read, wire in enumerate(member.inputs):
                leads[wire] = min(leads.get(wire, NEVER), member.item.lead(read))
        return leads

    def history(self, read: int) -> int:
        return self.depth[self.inputs[read]]


class Loop(Group):
    """Feedback, gone round once per sample. Only its members see the `private` wires.

    Those that no member needs in memory, which are the `stored` ones, may be `carried` in registers.
    """

    def __init__(
        self, members: Sequence[Node[Op]], states: set[Wire], private: set[Wire], stored: set[Wire]
    ) -> None:
        super().__init__(members, states)
        short = {wire for wire in private - stored if self.depth.get(wire, 0) <= _MOST_CARRIED}
        self.carried = short if len(self.rates) == 1 else set()


class LongLoop(Group):
    """Feedback that takes at least `span` samples of its first wire to come round.

    Its members run in turn, each on a stretch of that length.
    """

    def __init__(self, members: Sequence[Node[Op]], states: set[Wire], time: Fraction) -> None:
        super().__init__(members, states)
        self.span = time * self.outputs[0].rate


def opened(nodes: Iterable[Node[Op]]) -> list[Node[Op]]:
    """The nodes, with each `Group` replaced by copies of its members on the wires that it now has."""
    found = []
    for node in nodes:
        group = node.item
        if not isinstance(group, Group):
            found.append(node)
            continue
        now = dict(zip([*group.inputs, *group.outputs], [*node.inputs, *node.outputs], strict=True))
        found += opened(
            Node(member.name, member.item, [now[x] for x in member.inputs], [now[y] for y in member.outputs])
            for member in group.members
        )
    return found


def lanes_apart(nodes: Sequence[Node[Op]]) -> bool:
    """Whether some operations all write as many lanes, and could be run on a few of those at a time."""
    lanes = nodes[0].writes[0].lanes
    return all(
        isinstance(node.item, Elementwise)
        and node.writes[0].lanes == lanes
        and node.item.lanewise(node.reads, node.writes)
        for node in nodes
    )


@dataclass(eq=False)
class FunctionPart(Op):
    """Half of a `Function` that closes a loop, whose outputs are needed before all its inputs are there.

    With an `output`, it gives that one from the inputs that pass straight to it and then the state,
    which it leaves unchanged. Without, it reads the inputs and then, so that it runs after them, the
    outputs, and updates the state.
    """

    function: Function
    reads: Sequence[Shape]  # of the undivided function
    writes: Sequence[Shape]
    output: int | None = None

    linear = False

    @property
    def time_invariant(self) -> bool:
        return self.function.time_invariant

    @property
    def given(self) -> list[int]:
        """The numbers of the function's inputs that it reads."""
        if self.output is None:
            return list(range(len(self.reads)))
        return [int(read) for read in np.flatnonzero(self.function.direct[self.output])]

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return self.function.lanewise(self.reads, self.writes)

    def lead(self, read: int) -> int:
        is_state = self.output is not None and read == len(self.given)
        return 1 if is_state else 0

    def history(self, read: int) -> int:
        return 0  # the state stays in one place

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        self.function.checked(self.reads, self.writes, ratios)
        return self

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        given = dict(zip(self.given, inputs, strict=False))
        state = outputs[0] if self.output is None else inputs[-1]
        results = self.function.evaluate(
            [given.get(read, Samples.silent(shape)) for read, shape in enumerate(self.reads)],
            [*map(Samples.silent, self.writes[:-1]), state],
            times,
        )
        return [results[-1 if self.output is None else self.output]]
