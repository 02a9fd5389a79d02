"""Open every nested graph, and refuse open ports."""

from __future__ import annotations

from blocks import Block
from flow._errors import GraphError
from flow._ir.net import Net, Node, Wire
from flow._wire.diagram import Diagram, Input, Port, Unclosed, distinct

Place = tuple[tuple[int, ...], Port]
"""A port inside a nested graph, which is given as the part indices that lead down to it."""


class Flat(Net[Block]):
    """A net of blocks that remembers where in the diagram everything came from."""

    def __init__(self, diagram: Diagram) -> None:
        super().__init__(diagram.name)
        self.diagram = diagram
        self.wire_at: dict[Place, Wire] = {}
        self.node_at: dict[tuple[int, ...], Node[Block]] = {}
        self.declared: list[tuple[str, Input, Wire]] = []  # inputs of nested graphs, with their paths


def flatten(diagram: Diagram, *, partial: bool = False) -> Flat:
    """The diagram's blocks in one net. `partial` tolerates an unfinished graph, for drawing."""
    if not partial and not diagram.outputs:
        raise GraphError(f"{diagram} has no output; declare one with graph.output(name, signal)")
    net = Flat(diagram)
    same: dict[Place, Place] = {}
    found: list[tuple[tuple[int, ...], str, Block, tuple[Port, ...]]] = []
    labels: dict[str, Place] = {}
    declared: list[tuple[str, Input, Place]] = []
    stack: list[tuple[tuple[int, ...], str, Diagram, int]] = [((), "", diagram, 0)]
    while stack:
        scope, prefix, current, start = stack.pop()
        if start == 0:
            labels.update({prefix + name: (scope, port) for name, port in current.labels.items()})
        for index in range(start, len(current.parts)):
            (item, sources), path = current.parts[index], prefix + current.names[index]
            if isinstance(item, Block):
                found.append(((*scope, index), path, item, sources))
            elif isinstance(item, Diagram):
                inner = (*scope, index)
                for (k, port), source in zip(item.inputs.items(), sources, strict=True):
                    same[inner, (k, 0)] = scope, source
                    declared.append((path, port, (scope, source)))
                for k, (name, source) in enumerate(item.outputs.items()):
                    same[scope, (index, k)] = labels[f"{path}/{name}"] = inner, source
                    net.aliases[path if len(item.outputs) == 1 else f"{path}[{k}]"] = f"{path}/{name}"
                stack += [(scope, prefix, current, index + 1), (inner, path + "/", item, 0)]
                break
            elif isinstance(item, Unclosed):
                if not partial:
                    raise GraphError(
                        f"'{path}' in {diagram} is never closed; call its .close(signal)", [path]
                    )
                net.wire_at[scope, (index, 0)] = Wire(path)
            elif not scope:
                net.wire_at[scope, (index, 0)] = net.inputs[item.name] = Wire(item.name)
    if not partial and not net.inputs:
        raise GraphError(f"{diagram} has no input; declare one with graph.input(name)")

    names = distinct([*net.inputs, *(path for _, path, _, _ in found)])[len(net.inputs) :]
    for (address, _, block, _), name in zip(found, names, strict=True):
        wires = [Wire(name if block.outputs == 1 else f"{name}[{k}]") for k in range(block.outputs)]
        net.node_at[address] = net.add(name, block, [], wires)
        for k, wire in enumerate(wires):
            net.wire_at[address[:-1], (address[-1], k)] = wire
    for place in same:
        _resolve(net, same, place)
    for address, _, _, sources in found:
        net.rewire(net.node_at[address], [net.wire_at[address[:-1], source] for source in sources])
    for name, source in diagram.outputs.items():
        net.export(name, net.wire_at[(), source])
    net.labels = {name: net.wire_at[place] for name, place in labels.items()}
    net.declared = [(path, port, net.wire_at[place]) for path, port, place in declared]
    return net


def _resolve(net: Flat, same: dict[Place, Place], place: Place) -> None:
    """Follow a wire through the borders of nested graphs to the block that drives it."""
    trail: dict[Place, None] = {}
    while place not in net.wire_at:
        if place in trail:
            raise GraphError(f"{net.diagram} has a loop of bare wire that no block drives; put a Delay in it")
        trail[place] = None
        place = same[place]
    net.wire_at.update(dict.fromkeys(trail, net.wire_at[place]))
