"""Give some blocks other coefficients by compiling only the steps that do their work.

Those steps' blocks are compiled as a graph of their own, before and after the change. If that changes
nothing but some kernels, and the old ones are the program's own, then the new ones can take their places.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping

from blocks import Block
from blocks.model import Op
from flow._backend.native.emit.step import Kernel
from flow._check.flatten import Flat
from flow._ir.net import Node, Wire
from flow._passes.optimize import Options
from flow._schedule.program import Program, build_program


class Patcher:
    def __init__(self, flat: Flat, program: Program, channels: int, options: Options) -> None:
        self._flat, self._program, self._channels = flat, program, channels
        self._options = options._replace(bundle=program.bundle)
        self._place = {node.name: (k, node) for k, node in enumerate(flat.nodes)}
        self._last: tuple[object, Flat, Program] | None = None
        self._in_words = not all(
            wire.format.plain for wire in program.net.wires()
        )  # which depend on coefficients

    def kernels(self, blocks: Mapping[Node[Block], Block]) -> dict[Node[Op], Kernel] | None:
        """The steps that change and their new kernels; None if the whole graph must be compiled again."""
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
                needs = zip(*((k.scratch, k.margin, k.memory) for k in (after, before)), strict=True)
                if step is None or any(now > then for now, then in needs):
                    return None
                found[step] = after
        return found

    def _compiled(self, nodes: list[Node[Block]], blocks: Mapping[Node[Block], Block]) -> Program:
        """The last one is kept, since the next change to the same block starts from it."""
        key = [(node, id(blocks.get(node, node.item))) for node in nodes]
        if self._last is None or self._last[0] != key:
            part = self._part(nodes, blocks)
            self._last = key, part, build_program(part, self._channels, self._options)
        return self._last[2]

    def _part(self, nodes: list[Node[Block]], blocks: Mapping[Node[Block], Block]) -> Flat:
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
    def held(wire: Wire) -> Hashable:
        return wire.name, wire.rate, wire.shape, wire.number, wire in program.net.registers

    reads = tuple((held(wire), step.item.history(read)) for read, wire in enumerate(step.inputs))
    return reads, tuple(map(held, step.outputs))


def _outline(program: Program) -> object:
    state = {name: depth for name, (_, depth) in program.state.items()}
    return program.shapes, program.memory, state, [_ports(program, step) for step in program.kernels]
