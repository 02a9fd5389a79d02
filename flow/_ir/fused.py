"""The operations that the optimizer makes out of those of `blocks.model`. They too are plain data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from blocks.model import (
    Array,
    Formula,
    Function,
    Linear,
    Op,
    Rounding,
    Shape,
    Term,
    Terms,
    Transform,
    WeightedSum,
)
from flow._ir.net import Node, Wire, histories

_MOST_CARRIED = 4  # samples of a wire's past that a loop keeps at hand

COPY = WeightedSum([Term(0, 0, 1.0)], copies=True, tunable=False)


class OrderedSum(WeightedSum):
    """A sum that is to be rounded just as it was drawn, and so is fused with nothing."""


class Recode(Op):
    """The same numbers, in the type of the wire that it writes."""


@dataclass(eq=False)
class Quantize(Op):
    """`scale` times the `word` that a `total`, counted in steps, rounds to.

    With `slack`, a total is first moved to a whole or half number that it misses by no more than that
    and a rounding error. The parts marked `exact` are added up as integers, in units of 2^−`shift`.
    """

    word: Rounding
    total: WeightedSum
    scale: Array
    slack: Array | None
    exact: Sequence[bool]
    shift: int

    def history(self, read: int) -> int:
        return self.total.history(read)

    def instant(self, read: int) -> bool:
        return self.total.instant(read)


@dataclass(eq=False)
class Tuned(Op):
    """A linear map whose weights may be changed in `control` between calls.

    That holds a sample index `last`, then every weight of a block, then a slope for each. This map's
    begin at `first`. At sample n, each is its weight plus its slope times max(last − n, 0).
    """

    matrix: Terms  # in the order of its rows
    control: Array
    first: int
    late: Sequence[bool]  # for each input, whether the weights on its present sample stay zero

    def history(self, read: int) -> int:
        return self.matrix.memory[read].history

    def reach(self, read: int) -> Fraction:
        return self.matrix.memory[read].reach

    def instant(self, read: int) -> bool:
        return self.matrix.memory[read].instant and not self.late[read]


@dataclass(eq=False)
class TunedCarrier(Op):
    """A `Carrier` whose `control` holds a sample index `last`, and then (step, phase, a, b) for each lane.

    With r = max(last − n, 0), its angle is 2π·step·n/2⁶⁴ + phase + a·r − b·r·(r + 1). The step is an int64.
    """

    control: Array
    mixes: bool

    def instant(self, read: int) -> bool:
        return self.mixes


class TunedFunction(Function):
    """A `Function` whose `parameters` may be overwritten between calls."""


class Convolution(Linear):
    """The same map, computed by overlap-save."""


class Frames(NamedTuple):
    """Number `first + k` of frame m is weights[k] · wire[m·stride + offset + k]; the others are 0."""

    weights: Array
    stride: int
    elements: int  # numbers in a sample of the wire
    offset: int = 0
    first: int = 0


@dataclass(eq=False)
class Windowed(Op):
    """A transform of the `frames` that `first` would have made, times a `window`."""

    transform: Transform
    first: Op
    frames: Frames | None = None
    window: Array | None = None

    def history(self, read: int) -> int:
        return self.first.history(read)

    def reach(self, read: int) -> Fraction | int | None:
        return self.first.reach(read)


INPUT = -1

Recurrence = dict[tuple[int, int], Array]
"""The weight of each (wire, lag), lane by lane. Only `INPUT` appears at lag 0."""


@dataclass(eq=False)
class Cascade(Op):
    """Each section has a wire per recurrence, and hands wire `result` to the next.

    It reads the input and then every section's wires, and writes the output and those same wires,
    which are registers.
    """

    sections: int
    recurrences: Sequence[Recurrence]
    result: int

    @property
    def depth(self) -> int:
        return max(lag for recurrence in self.recurrences for _, lag in recurrence)

    def history(self, read: int) -> int:
        return self.depth


class Group(Op):
    """`members` in the order they run. Its inputs are all they read, their own wires included."""

    def __init__(self, members: Sequence[Node[Op]], states: set[Wire]) -> None:
        self.members = [Node(m.name, m.item, list(m.inputs), list(m.outputs)) for m in members]
        self.inputs = list(dict.fromkeys(wire for member in members for wire in member.inputs))
        self.outputs = [wire for member in members for wire in member.outputs]
        self.states = states.intersection(self.outputs)  # wires that stay in one place
        self.depth = histories(members)
        self.rates = list(dict.fromkeys(wire.rate for wire in (*self.outputs, *self.inputs)))

    def history(self, read: int) -> int:
        return self.depth[self.inputs[read]]


def lanes_apart(nodes: Sequence[Node[Op]]) -> bool:
    """Whether some operations all write as many lanes, and no lane depends on another."""
    lanes = nodes[0].writes[0].lanes
    return all(
        isinstance(node.item, WeightedSum | Formula | Rounding | Quantize | Recode)
        and node.writes[0].lanes == lanes
        and all(shape.lanes in (1, lanes) for shape in node.reads)
        for node in nodes
    )


class Loop(Group):
    """Feedback, gone round once per sample. Only its members see the `private` wires."""

    def __init__(
        self, members: Sequence[Node[Op]], states: set[Wire], private: set[Wire], called: Sequence[Node[Op]]
    ) -> None:
        super().__init__(members, states)
        stored = {w for m in called for w in (*m.inputs, *m.outputs)}
        stored |= {w for m in members if isinstance(m.item, Linear | Tuned) for w in m.inputs}
        short = {wire for wire in private - stored if self.depth.get(wire, 0) <= _MOST_CARRIED}
        self.carried = short if len(self.rates) == 1 else set()


class LongLoop(Group):
    """Feedback that takes at least `span` samples of its first wire to come round.

    Its members run in turn, each on a stretch of that length.
    """

    def __init__(self, members: Sequence[Node[Op]], states: set[Wire], time: Fraction) -> None:
        super().__init__(members, states)
        self.span = time * self.outputs[0].rate


@dataclass(eq=False)
class FunctionPart(Op):
    """Half of a `Function` that closes a loop, whose outputs are needed before all its inputs are there.

    With an `output`, it gives that one from the inputs that pass straight to it and then the state,
    which it leaves unchanged. Without, it reads the inputs and then, so that it runs after them, the
    outputs, and updates the state.
    """

    whole: Function
    reads: Sequence[Shape]  # of the whole function
    writes: Sequence[Shape]
    output: int | None = None
