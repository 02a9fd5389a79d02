"""Make a `WideLoop` of each tight loop that works on frames, or on vectors too wide to be written inline.

The loop takes in the framers that feed it, and the lane-wise work on their frames, so that no frame
is ever written out.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from blocks.model import LinearMap, Op
from flow._ir.cycles import tight_loops
from flow._ir.fused import COPY, FrameOp, Grid, Recursion, Sliding, WideLoop, lanes_apart, on_one_lane
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import reachable, upstream
from flow._ir.sums import fusable_matrix, is_delay
from flow._passes.costs import Costs
from flow._passes.optimize.feedback import enclosed, in_memory, ordered, replace_all, split_function
from flow._passes.optimize.frame_ops import frame_op
from flow._passes.pipeline import Settings

_MOST_MEMBERS = 96  # which bounds the time to compile a loop
_MOST_ROOM = 3  # times the registers that its samples may take, for an ordinary loop to be the faster


def gather_wide_loops(net: Lowered, settings: Settings) -> None:
    """Make one node of each such loop, and of each framer that is left with only lane-wise work and sums."""
    loops = tight_loops(net)
    in_loops = {node for group in loops for node in group}
    for group in loops:
        _try(net, group, _grids(group), settings.costs, in_loops)
    for node in list(net.nodes):
        if node in net.nodes and node not in in_loops and (grid := _frames_of(node)):
            found = _Candidate(grid, grid.frames > 1, settings.costs, in_loops)
            members = found.with_readers([node], [node]) if found.slides(node) else []
            is_private = bool(members) and not _is_seen_outside(node, members)
            is_nonlinear = not all(member.item.linear for member in members)  # or one matrix does it all
            if is_private and is_nonlinear and not _between(members, members):
                _gather(net, members, found)
    net.prune()


def _try(
    net: Lowered, group: list[Node[Op]], grids: list[Grid], costs: Costs, in_loops: set[Node[Op]]
) -> None:
    """Gather a loop in the first way that fits it and gains."""
    for grid in grids:
        for frames_apart in [True, False] if grid.frames > 1 else [False]:
            found = _Candidate(grid, frames_apart, costs, in_loops)
            if found.fits(group) and found.gains(members := found.with_feeders(group)):
                return _gather(net, members, found)


def _frames_of(node: Node[Op]) -> Grid | None:
    """How a node's output would divide into frames, if it were a framer with a hop of 1."""
    if fusable_matrix(node) is None or not node.item.time_invariant or not node.item.history(0):
        return None
    frames, lanes = node.reads[0].lanes, node.writes[0].lanes
    return Grid(frames, lanes // frames) if lanes > frames and lanes % frames == 0 else None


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

    def __init__(self, grid: Grid, frames_apart: bool, costs: Costs, in_loops: set[Node[Op]]) -> None:
        self.grid, self.frames_apart, self.costs, self._in_loops = grid, frames_apart, costs, in_loops
        self.frame_op: Callable[[Node[Op]], FrameOp | None] = functools.cache(
            lambda node: frame_op(node, grid) if grid.touches(node) else None
        )

    def inlines(self, node: Node[Op]) -> bool:
        """Whether the loop would have a member written into its code."""
        if self.grid.touches(node):
            return self.frame_op(node) is not None
        if not self.frames_apart:
            return self.costs.inlines(node)
        per_frame = node.writes[0].lanes == self.grid.frames and lanes_apart([node])
        return per_frame and self.costs.inlines(on_one_lane(node))

    def fits(self, group: list[Node[Op]]) -> bool:
        """Whether a loop of these nodes can be swept. One whose frames run apart can call no kernel."""
        may_call = not self.frames_apart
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

    def is_copied(self, node: Node[Op], members: list[Node[Op]]) -> bool:
        """Whether a member is a framer of an outside wire, which stays outside too for its other readers."""
        return self.slides(node) and node.inputs[0].source not in members and _is_seen_outside(node, members)

    def with_feeders(self, group: list[Node[Op]]) -> list[Node[Op]]:
        """The loop, with the nodes that make its wide inputs of narrow wires and the others that use those.

        Whatever lies on a path from one of them to another must come in too. If it cannot, only
        the first kind is tried, and then neither.
        """
        wide = [wire for node in group for wire in node.inputs if self.grid.is_wide(wire)]
        makers = list(dict.fromkeys(node for x in wide for node in self._makers(x, _MOST_MEMBERS) or ()))
        if not makers or not self.gains(group + makers):
            return group
        for members in self.with_readers(group + makers, makers), group + makers:
            between = _between(members, [node for node in members if not self.is_copied(node, members)])
            if len(members) + len(between) <= _MOST_MEMBERS and all(map(self._is_movable, between)):
                return members + between
        return group

    def with_readers(self, members: list[Node[Op]], makers: list[Node[Op]]) -> list[Node[Op]]:
        """The `members`, with the lane-wise work that leads from the `makers`' wires to sums of lanes."""
        is_wide, readers = self.grid.is_wide, list[Node[Op]]()

        def has_inputs(node: Node[Op]) -> bool:
            return all(x.source in members or x.source in readers for x in node.inputs if is_wide(x))

        def is_needless(node: Node[Op]) -> bool:
            is_written_out = is_wide(node.outputs[0]) and _is_seen_outside(node, members + readers)
            return is_written_out or not has_inputs(node)

        todo = [node.outputs[0] for node in makers]
        while todo and len(members) + len(readers) < _MOST_MEMBERS:
            for node in list(wire.readers) if is_wide(wire := todo.pop(0)) else ():
                if node not in members + readers and has_inputs(node) and self._is_movable(node):
                    readers.append(node)
                    todo += node.outputs
        while needless := list(filter(is_needless, readers)):
            readers[:] = [node for node in readers if node not in needless]
        return members + readers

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
        if isinstance(op, LinearMap) and not op.fusable:  # it must be rounded just as it was drawn
            return False
        remembers = any(op.history(read) for read in range(len(node.inputs)))
        return self.inlines(node) and (not remembers or is_delay(node) or self.slides(node))


def _is_seen_outside(node: Node[Op], members: list[Node[Op]]) -> bool:
    y = node.outputs[0]
    return y.exported or any(reader not in members for reader in y.readers)


def _between(members: list[Node[Op]], starts: list[Node[Op]]) -> list[Node[Op]]:
    """The other nodes that lie on a path to one of the `members` from one of those that are `starts`."""
    before = upstream(wire for node in members for wire in node.inputs)
    written = [wire for node in starts for wire in node.outputs]
    found: dict[Node[Op], None] = {}

    def following(wire: Wire) -> list[Wire]:
        readers = [node for node in wire.readers if not before.isdisjoint(node.outputs)]
        found.update(dict.fromkeys(readers))
        return [y for node in readers for y in node.outputs]

    reachable(written, following)
    return sorted(found.keys() - members, key=lambda node: (node.name, node.outputs[0].name))


def _gather(net: Lowered, group: list[Node[Op]], found: _Candidate) -> None:
    grid = found.grid
    group = [_own_framer(net, node, group) if found.is_copied(node, group) else node for node in group]
    parts = [part for node in group for part in split_function(net, node)]
    members, private = enclosed(net, parts, found.inlines)
    members = ordered(net, members)
    stored = in_memory([node for node in members if not grid.touches(node)], found.inlines)
    strips_take_turns = grid.frames > 1 and not found.frames_apart  # each then loads its own narrow lanes
    for node in members:
        if found.slides(node) or (strips_take_turns and grid.is_wide(node.outputs[0])):
            stored.update(x for x in node.inputs if not grid.is_wide(x))
    frame_ops = list(map(found.frame_op, members))
    loop = WideLoop(members, net.states, private, stored, grid, frame_ops, found.frames_apart)
    net.registers |= loop.carried
    replace_all(net, members, loop, loop.inputs, loop.outputs)


def _own_framer(net: Lowered, framer: Node[Op], members: list[Node[Op]]) -> Node[Op]:
    """Add a copy of a framer, and let the `members` read that."""
    (x,), (y,) = framer.inputs, framer.outputs
    own = y.twin()
    for reader in [node for node in y.readers if node in members]:
        net.rewire(reader, [own if wire is y else wire for wire in reader.inputs])
    net.note_image(y, COPY, [own])
    return net.add(framer.name, framer.item, [x], [own])
