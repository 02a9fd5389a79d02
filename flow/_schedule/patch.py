"""Give some blocks other coefficients by compiling only the steps that do their work.

Those steps' blocks are compiled as a graph of their own, before and after the change. If that changes
nothing but some kernels, and the old ones are the program's own, then the new ones can take their places.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from typing import NamedTuple

from blocks import Block
from blocks.model import Op
from flow._backend.native.emit.step import Kernel
from flow._check.flatten import Flat
from flow._ir.net import Node, Wire
from flow._passes.optimize import Options
from flow._schedule.program import Program, build_program


class _Compiled(NamedTuple):
    """A part of the graph, and its program."""

    key: list[tuple[Node[Block], int]]  # each node, and the identity of the block that it had
    part: Flat  # which keeps those blocks alive, so that no others get their identities
    program: Program


class Patcher:
    """Makes new kernels for the steps of one `program`, which was compiled from `flat`."""

    def __init__(self, flat: Flat, program: Program, channels: int, options: Options) -> None:
        self._flat, self._program, self._channels = flat, program, channels
        self._options = options._replace(bundle=program.bundle)
        self._place = {node.name: (k, node) for k, node in enumerate(flat.nodes)}
        self._last: _Compiled | None = None
        # The formats of words follow from the coefficients, all through the graph.
        self._in_words = not all(wire.format.plain for wire in program.net.wires())

    def kernels(self, blocks: Mapping[Node[Block], Block]) -> dict[Node[Op], Kernel] | None:
        """Return the steps that change and their new kernels, or None if all must be compiled again."""
        program = self._program
        steps = {step for node in blocks for step in program.steps_of.get(node.name, ())}
        if self._in_words or not steps or not all(itertools.starmap(_fits, blocks.items())):
            return None
        names = {name for step in steps for name in step.origins()} & self._place.keys()
        nodes = [node for _, node in sorted(self._place[name] for name in names)]
        old, new = self._compiled(nodes, {}), self._compiled(nodes, blocks)
        if old.recipes or new.recipes or _outline(old) != _outline(new):
            return None
        ours = {(_ports(program, step), program.kernels[step]): step for step in steps}
        found = {}
        for (node, before), after in zip(old.kernels.items(), new.kernels.values(), strict=True):
            if before != after:
                step = ours.get((_ports(old, node), before))
                if step is None or _needs_more_room(after, before):
                    return None
                found[step] = after
        return found

    def _compiled(self, nodes: list[Node[Block]], blocks: Mapping[Node[Block], Block]) -> Program:
        """Compile some nodes, with other `blocks`. This is kept, since the next change starts from it."""
        key = [(node, id(blocks.get(node, node.item))) for node in nodes]
        if self._last is None or self._last.key != key:
            part = self._part(nodes, blocks)
            self._last = _Compiled(key, part, build_program(part, self._channels, self._options))
        return self._last.program

    def _part(self, nodes: list[Node[Block]], blocks: Mapping[Node[Block], Block]) -> Flat:
        """Copy some nodes into a net of their own, with a port wherever a wire leaves or enters them."""
        part, inside = Flat(self._flat.diagram), set(nodes)
        twin = {wire: wire.twin() for node in nodes for wire in (*node.inputs, *node.outputs)}
        for node in nodes:
            part.add(
                node.name,
                blocks.get(node, node.item),
                map(twin.__getitem__, node.inputs),
                map(twin.__getitem__, node.outputs),
            )
        for wire, own in twin.items():
            if wire.source not in inside:
                part.inputs[wire.name] = own
            elif wire.exported or not inside.issuperset(wire.readers):
                part.export(wire.name, own)
        return part


def _needs_more_room(new: Kernel, old: Kernel) -> bool:
    return new.scratch > old.scratch or new.margin > old.margin or new.memory > old.memory


def _fits(node: Node[Block], new: Block) -> bool:
    """Whether a block can take another's place with no need to check the graph again."""
    old = node.item
    try:
        new.check(node.reads)
    except ValueError:
        return False
    ports = itertools.product(range(old.inputs), range(old.outputs))
    alike = new.rate == old.rate and all(new.feedthrough(*pair) == old.feedthrough(*pair) for pair in ports)
    return alike and list(new.shapes(node.reads)) == node.writes and type(new).screen is Block.screen


def _ports(program: Program, step: Node[Op]) -> Hashable:
    """Describe how a step's wires are held, so that it can be recognized in another program."""

    def held(wire: Wire) -> Hashable:
        return wire.name, wire.rate, wire.shape, wire.number, wire in program.net.registers

    reads = tuple((held(wire), step.item.history(read)) for read, wire in enumerate(step.inputs))
    return reads, tuple(map(held, step.outputs))


def _outline(program: Program) -> object:
    """Return all that must stay the same when kernels are swapped, in a form that compares."""
    state = {name: depth for name, (_, depth) in program.state.items()}
    return program.shapes, program.memory, state, [_ports(program, step) for step in program.kernels]
