"""Make a `WideLoop` of each tight loop that works on frames, or on vectors too wide to be written inline.

The loop takes in the framers that feed it, and the lane-wise work on their frames, so that no frame
is ever written out.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from blocks.model import Op
from flow._ir.cycles import tight_loops
from flow._ir.fused import FrameOp, Grid, Recursion, Sliding, WideLoop, lanes_apart, on_one_lane
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import reachable, upstream
from flow._ir.sums import is_delay
from flow._passes.costs import Costs
from flow._passes.optimize.feedback import enclosed, in_memory, ordered, replace_all, split_function
from flow._passes.optimize.frame_ops import frame_op
from flow._passes.pipeline import Settings

_MOST_MEMBERS = 96  # which bounds the time to compile a loop
_MOST_ROOM = 3  # times the registers that its samples may take, for an ordinary loop to be the faster


def gather_wide_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each such loop."""
    loops = tight_loops(net)
    in_loops = {node for group in loops for node in group}
    for group in loops:
        for grid in _grids(group):
            found = _Candidate(grid, settings.costs, in_loops)
            if found.fits(group):
                members = found.with_feeders(group)
                if found.gains(members):
                    _gather(net, members, found)
                    break


def _grids(group: list[Node[Op]]) -> list[Grid]:
    """The ways in which the widest wires of a loop might divide into frames."""
    wires = [wire for node in group for wire in (*node.inputs, *node.outputs)]
    if len(group) > _MOST_MEMBERS or len({wire.rate for wire in wires}) > 1:
        return []
    widths = {1, *(wire.shape.lanes for wire in wires)}
    widest = max(widths)
    return [Grid(n, widest // n) for n in sorted(widths) if n < widest and widest % n == 0]


class _Candidate:
    """Decides which nodes can be members of a loop with this `grid`."""

    def __init__(self, grid: Grid, costs: Costs, in_loops: set[Node[Op]]) -> None:
        self.grid, self.costs, self._in_loops = grid, costs, in_loops
        self.frame_op: Callable[[Node[Op]], FrameOp | None] = functools.cache(
            lambda node: frame_op(node, grid) if grid.touches(node) else None
        )

    def inlines(self, node: Node[Op]) -> bool:
        """Whether the loop would have a member written into its code."""
        if self.grid.touches(node):
            return self.frame_op(node) is not None
        if self.grid.frames == 1:
            return self.costs.inlines(node)
        per_frame = node.writes[0].lanes == self.grid.frames and lanes_apart([node])
        return per_frame and self.costs.inlines(on_one_lane(node))

    def fits(self, group: list[Node[Op]]) -> bool:
        """Whether a loop of these nodes can be swept. Only with a single frame can it call a kernel."""
        may_call = self.grid.frames == 1
        return all(self.inlines(node) or (may_call and not self.grid.touches(node)) for node in group)

    def gains(self, members: list[Node[Op]]) -> bool:
        """Whether sweeps are faster than an ordinary loop, which keeps its vectors in registers."""
        wide = list(filter(self.grid.touches, members))
        room = sum(self.costs.room(shape) for node in wide for shape in node.writes)
        spills = room > _MOST_ROOM and not lanes_apart(members)  # lanes that are apart are run in strips
        too_wide = spills or not all(map(self.costs.inlines, wide))
        return too_wide or self.grid.frames > 1 or any(map(self.slides, members))

    def slides(self, node: Node[Op]) -> bool:
        return isinstance(self.frame_op(node), Sliding)

    def with_feeders(self, group: list[Node[Op]]) -> list[Node[Op]]:
        """The loop, with the nodes that make its wide inputs of narrow wires and the others that use those.

        Whatever lies on a path from one of them to another must come in too. If it cannot, none does.
        """
        members = dict.fromkeys(group)
        for wire in [wire for node in group for wire in node.inputs if self.grid.is_wide(wire)]:
            members |= dict.fromkeys(self._makers(wire, _MOST_MEMBERS) or ())
        frames = [y for node in members if node not in group for y in node.outputs]
        if not frames:
            return group
        made = {y for node in members for y in node.outputs}
        for wire in frames:  # the list grows as readers are found
            for reader in wire.readers if self.grid.is_wide(wire) else ():
                has_frames = made.issuperset(filter(self.grid.is_wide, reader.inputs))
                if reader not in members and has_frames and self._is_movable(reader):
                    members[reader] = None
                    made.update(reader.outputs)
                    frames += reader.outputs
        between = _between(list(members))
        if len(members) + len(between) > _MOST_MEMBERS or not all(map(self._is_movable, between)):
            return group
        return [*members, *between]

    def _makers(self, wire: Wire, depth: int) -> list[Node[Op]] | None:
        """The nodes, at most `depth` in a row, that make a wide wire of narrow ones, if any do."""
        source = wire.source
        if source is None or not depth or not self._is_movable(source):
            return None
        found = [source]
        for x in dict.fromkeys(filter(self.grid.is_wide, source.inputs)):
            earlier = self._makers(x, depth - len(found))
            if earlier is None:
                return None
            found += earlier
        return found

    def _is_movable(self, node: Node[Op]) -> bool:
        """Whether a node can be moved into the loop.

        Only a framer or a delay may bring a memory. A sum may have crossed a delay, and the loop does
        not keep the longer past from which the crossed wire's is worked out.
        """
        op = node.item
        if node in self._in_loops or isinstance(op, Recursion) or not op.time_invariant:
            return False
        remembers = any(op.history(read) for read in range(len(node.inputs)))
        return self.inlines(node) and (not remembers or is_delay(node) or self.slides(node))


def _between(members: list[Node[Op]]) -> list[Node[Op]]:
    """The other nodes that lie on a path from one of the members to another."""
    before = upstream(wire for node in members for wire in node.inputs)
    written = [wire for node in members for wire in node.outputs]
    found: dict[Node[Op], None] = {}

    def following(wire: Wire) -> list[Wire]:
        readers = [node for node in wire.readers if not before.isdisjoint(node.outputs)]
        found.update(dict.fromkeys(readers))
        return [y for node in readers for y in node.outputs]

    reachable(written, following)
    return sorted(found.keys() - members, key=lambda node: (node.name, node.outputs[0].name))


def _gather(net: Lowered, group: list[Node[Op]], found: _Candidate) -> None:
    parts = [part for node in group for part in split_function(net, node)]
    members, private = enclosed(net, parts, found.inlines)
    members = ordered(net, members)
    stored = in_memory([node for node in members if not found.grid.touches(node)], found.inlines)
    stored.update(node.inputs[0] for node in members if found.slides(node))
    loop = WideLoop(members, net.states, private, stored, found.grid, list(map(found.frame_op, members)))
    net.registers |= loop.carried
    replace_all(net, members, loop, loop.inputs, loop.outputs)
