"""Cutting a wired round trip into its analysis and its synthesis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from blocks import Block, Join, Split
from flow._analysis.banks.channels import downstream, find_channels, nested_border
from flow._analysis.model.view import Names, Subject, View
from flow._check import checked
from flow._check.flatten import Flat
from flow._errors import GraphError, quoted, warn
from flow._graph import Graph
from flow._ir.net import Node, Wire
from flow._ir.queries import reachable, upstream
from flow._wire.diagram import Diagram, Input, Part, Port, distinct
from flow._wire.names import wire_named


class Halves(NamedTuple):
    """The two halves of a round trip.

    Attributes
    ----------
    analysis, synthesis : Graph
        The `steps` of the analysis say where the cut was made, and if that is a guess.
    """

    analysis: Graph
    synthesis: Graph


def cut_round_trip(graph: Subject, channels: Names = None) -> Halves:
    """The halves of a wired bank, for `graphs.Bank.of`.

    Parameters
    ----------
    graph : Graph or Block
        The round trip.
    channels : str or sequence of str, optional
        The wires to cut. By default they are looked for.
    """
    diagram = Graph.of(graph)._diagram
    try:
        net = checked(diagram)
    except GraphError:  # it may need complex input
        net = checked(diagram, [True] * len(diagram.inputs))
    source = next(iter(net.inputs.values()))
    names = None if channels is None else [channels] if isinstance(channels, str) else list(channels)
    named = [wire_named(net, name) for name in names or ()]
    _keep_signal_output(net, source, named)
    if names is None:
        wires, doubt = find_channels(net, source)
        labels = {wire: name for name, wire in reversed(net.labels.items())}
        names = [labels.get(wire, wire.name) for wire in wires]
        outputs = [labels.get(wire, f"band{k}") for k, wire in enumerate(wires)]
    else:
        wires, doubt, outputs = named, None, names
        _require_cut(net, source, wires, names)
    steps = [f"cut at {', '.join(map(repr, names))}"]
    if doubt:
        steps.append(f"that is a guess, because {doubt}")
        warn(
            f"the cut of {net.diagram} at {quoted(names)} is a guess, because {doubt}; "
            "name the wires of its channels with Bank.of(graph, channels=...)"
        )
    if wires == nested_border(net):
        first, second = (item for item, _ in diagram.parts if isinstance(item, Diagram))
        if all(port.rate is not None for port in second.inputs.values()):
            return Halves(Graph._from(first, steps), Graph._from(second))
    analysis, synthesis = _halves(net, dict(zip(distinct(outputs), wires, strict=True)))
    return Halves(Graph._from(analysis, steps), Graph._from(synthesis))


def _alike(a: Wire, b: Wire) -> bool:
    return (a.rate, a.shape.lanes) == (b.rate, b.shape.lanes)


def _keep_signal_output(net: Flat, source: Wire, channels: Sequence[Wire]) -> None:
    """Prune the net down to the one output that is the input again. Others may show its inner wires."""
    like = {name: y for name, y in net.outputs.items() if _alike(y, source) and y not in channels}
    last = [name for name, wire in like.items() if set(like.values()) & downstream([wire]) == {wire}]
    if not last:
        raise GraphError(
            f"{net.diagram} is no round trip, since no output has the rate and shape of its input; "
            "for an analysis alone, use graphs.Bank(graph) or graphs.derive_synthesis(graph)"
        )
    if len(last) > 1:
        raise GraphError(f"{net.diagram} has several outputs like its input, {quoted(last)}; keep just one")
    net.outputs = {last[0]: like[last[0]]}
    net.prune()


def _require_cut(net: Flat, source: Wire, wires: Sequence[Wire], names: Sequence[str]) -> None:
    """Refuse wires that do not part the input from the output, with each of them needed."""
    if not wires:
        raise ValueError("channels must name at least one wire")
    if len(set(wires)) < len(wires):
        raise GraphError(f"{quoted(names)} name one wire twice; give each channel once", names)
    after = _made_after(net, wires)
    if source in after and source not in wires:
        around = reachable([source], lambda x: [y for n in x.readers for y in n.outputs if y not in wires])
        around &= after
        missed = min((wire for wire in net.wires()[::-1] if wire in around), key=lambda wire: wire.rate)
        raise GraphError(
            f"the signal gets round {quoted(names)} by way of '{missed.name}'; "
            "name a wire on every path from the input to the output",
            [missed.name],
        )
    if idle := [name for name, wire in zip(names, wires, strict=True) if wire not in after]:
        raise GraphError(
            f"{quoted(idle)} reaches the output only through other channels, or not at all; leave it out",
            idle,
        )
    if not upstream(wires).isdisjoint(set(net.outputs.values()) - set(wires)):
        raise GraphError(f"the output is fed back to {quoted(names)}; take the loop off the bank", names)


def _made_after(net: Flat, channels: Sequence[Wire]) -> set[Wire]:
    """Return the wires that the output is made from, going back no further than the channels."""
    stops = set(channels)
    return reachable(net.outputs.values(), lambda y: [] if y in stops or not y.source else y.source.inputs)


def _halves(net: Flat, channels: Mapping[str, Wire]) -> tuple[Diagram, Diagram]:
    """Return the two diagrams. As in every bank, like scalar channels travel as one vector."""
    wires = list(channels.values())
    before, after = upstream(wires), _made_after(net, wires)
    inputs = dict(zip(net.inputs.values(), net.diagram.inputs.values(), strict=True))
    sides = {port.name: wire for wire, port in inputs.items() if wire in after and wire not in wires}
    # An output that is called after a later input is a side stream to a `Bank`.
    names = distinct([*list(net.inputs)[1:], *channels])[len(inputs) - 1 :]
    alike = len({(wire.rate, *wire.shape) for wire in wires}) == 1 and wires[0].shape.width is None

    first = _Half(net, "analysis")
    for wire, port in inputs.items():
        first.add(port._replace(width=wire.shape.width, adaptive=False), [], [wire])
    first.copy([node for node in net.nodes if not before.isdisjoint(node.outputs)])
    second = _Half(net, "synthesis")
    ports = dict(zip(names, wires, strict=True))
    if joined := alike and len(wires) > 1:
        vector = wires[0].twin(shape=wires[0].shape._replace(width=len(wires)))
        first.add(Join(len(wires)), wires, [vector])
        ports = {"channels": vector}
    for name, wire in (ports | sides).items():
        second.add(Input(name, wire.shape.width, wire.rate), [], [wire])
    if joined:
        second.add(Split(len(wires)), [vector], wires)
    second.copy([node for node in net.nodes if not (after - set(wires)).isdisjoint(node.outputs)])
    return first.finished(ports | sides), second.finished(net.outputs)


class _Half:
    """A flat diagram that is put together from some blocks of a net."""

    def __init__(self, net: Flat, role: str) -> None:
        self._net = net
        self._name = net.name and f"{net.name.removesuffix(' round trip')} {role}"
        self._parts: list[tuple[Block | Input, Sequence[Wire]]] = []
        self._ports: dict[Wire, Port] = {}

    def add(self, item: Block | Input, inputs: Sequence[Wire], outputs: Sequence[Wire]) -> None:
        for k, wire in enumerate(outputs):
            self._ports.setdefault(wire, (len(self._parts), k))
        self._parts.append((item, inputs))

    def copy(self, nodes: Sequence[Node[Block]]) -> None:
        for node in nodes:
            block = node.item
            if block.name is not None and "/" in node.name:  # it keeps the path that it had
                block = block.replace(name=node.name)
            self.add(block, node.inputs, node.outputs)

    def finished(self, outputs: Mapping[str, Wire]) -> Diagram:
        ports, labels = self._ports, self._net.diagram.labels
        named = {name: self._net.labels[name] for name in labels if name not in outputs}
        return Diagram(
            self._name,
            tuple(Part(item, tuple(ports[x] for x in inputs)) for item, inputs in self._parts),
            {name: ports[wire] for name, wire in outputs.items()},
            {name: ports[wire] for name, wire in named.items() if wire in ports},
        )


def is_round_trip(graph: Subject) -> bool:
    """Whether a graph splits its input into channels and puts one signal like it together again.

    Without a lower rate that is only clear if it is two nested graphs, as a bank's round trip is.

    Parameters
    ----------
    graph : Graph or Block
    """
    try:
        return _goes_round(View(graph))
    except GraphError:  # it may need complex input
        return _goes_round(View(graph, dtype=complex))


def _goes_round(view: View) -> bool:
    source, net = view.source, view.blocks
    ends = [wire for wire in net.outputs.values() if _alike(wire, source)]
    if len(ends) != 1 or not (before := upstream(ends)).issuperset(net.outputs.values()):
        return False
    lowered = [y for y in before if y.source and y.source.item.rate < 1 and y.rate < source.rate]
    return sum(y.shape.lanes for y in lowered) > source.shape.lanes or nested_border(net) is not None


def warn_of_round_trip(view: View, output: Names, test: str) -> None:
    """Warn if a test that is meant for an analysis is given a round trip, and no `output` to look at."""
    if output is None and _goes_round(view):
        warn(
            f"{view.graph!r} is a round trip, so {test} judges it as one filter and says nothing of its "
            f"channels; pass graphs.Bank.of(graph) for those, "
            f"or output='{list(view.targets)[-1]}' if you mean the whole"
        )
