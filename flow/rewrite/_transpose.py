"""Transposition: reversing every wire of a linear graph."""

from __future__ import annotations

import numpy as np

from blocks import (
    Block,
    Conjugate,
    Decimator,
    Gain,
    Interpolator,
    Join,
    LaneSum,
    Pad,
    Real,
    Select,
    Split,
    Summer,
)
from flow._check import checked
from flow._check.lower import wire_shapes
from flow._errors import GraphError
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, apply_rule
from flow._wire.diagram import Input
from flow.rewrite._diagram import signal_order, to_diagram
from flow.rewrite._edit import (
    add,
    as_width,
    given_name,
    opened,
    real_inputs,
    substitute,
    through,
    total,
    zeros,
)
from flow.rewrite._equations import equations
from flow.rewrite._labels import keep_numbers, transposed_text
from flow.rewrite._paths import Path, paths
from flow.rewrite._rebuild import rebuild


def transpose(graph: Graph | Block, *, conjugate: bool = False) -> Graph:
    """Reverse every wire: branch points and summers change places, and so do ↓M and ↑M.

    Each port keeps its name and changes direction. A transfer matrix H(z) becomes Hᵀ(z), so a
    single-rate filter keeps its response, and an analysis bank becomes a synthesis bank with the
    same filters. Delays stay delays: the result is causal.

    Parameters
    ----------
    graph : Graph or Block
        It must be linear.
    conjugate : bool
        Conjugate every coefficient too. That gives the adjoint, run backwards in time.

    Examples
    --------
    >>> from blocks import FIR
    >>> transpose(FIR([1, 2, 3]) >> Decimator(2)).run([1, 1]).tolist()
    [1.0, 2.0, 4.0, 2.0]
    """
    old = opened(graph, loops=False, symbols=True)
    keep_numbers(old)
    old.prune()
    series: dict[Node[Block], list[Block]] = {}
    opening = apply_rule(old, lambda node: _prepare(old, node, conjugate, series), repeat=True)
    old.prune()
    old.nodes = dict.fromkeys(signal_order(old))
    reverser = _Reverser(old, series, conjugate)
    steps = [f"made {_listed(old.outputs)} the input and {_listed(old.inputs)} the output", *opening]
    steps += apply_rule(old, reverser.reverse, backwards=True)
    steps += reverser.close()
    net = reverser.net
    apply_rule(net, lambda node: _drop_spread(net, node))
    declared = [*old.diagram.inputs.values(), *(port for _, port, _ in old.declared)]
    if any(port.real for port in declared) and any(
        wire.shape.complex for wire in checked(old.diagram, loops=False, symbols=True).wires()
    ):
        # Declaring an input real is like taking its real part, which is its own transpose.
        for name, real in zip(old.inputs, real_inputs(old.diagram), strict=True):
            if real:
                net.export(name, through(net, net.outputs[name], Real()))
                steps.append(f"took the real part of '{name}', which was a real input")
    if conjugate:
        steps.append("conjugated every coefficient")

    ports = old.diagram.inputs.values()
    timed = len(old.outputs) > 1 or any(port.rate is not None for port in ports)
    adaptive = all(port.adaptive for port in ports)
    inputs = [
        Input(name, w.shape.width, w.rate if timed else None, adaptive) for name, w in old.outputs.items()
    ]
    net.name = old.name and f"{old.name}, transposed"
    return Graph._from(to_diagram(net, inputs), steps)


def _listed(names: dict[str, Wire]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _prepare(
    net: Net[Block], node: Node[Block], conjugate: bool, series: dict[Node[Block], list[Block]]
) -> str | None:
    """Find the transpose of a block as blocks in `series`, or else open it into blocks that have one."""
    block = node.item
    if node in series or isinstance(block, Summer | Join | Split):  # these turn into wiring
        return None
    single = block.inputs == block.outputs == 1
    if single and (offered := block.transposed(node.reads, conjugate)) is not None:
        series[node] = offered
        return None
    found = paths(node)
    if found is None:
        problem = "offers no transposed(), and is not made of filters" if block.linear else "is not linear"
        raise GraphError(f"block '{node.name}' {problem}, so the graph cannot be transposed", [node.name])
    if single and (twin := _own_transpose(node, found, conjugate)) is not None:
        series[node] = [twin]
    elif single and len(found) == 1 and found[0].first is None:
        series[node] = _reversed(found[0], conjugate)
    else:
        rebuild(net, node, found)
        return f"opened '{node.name}' into filters and summers"
    return None


def _own_transpose(node: Node[Block], found: list[Path], conjugate: bool) -> Block | None:
    """A filter that treats each lane alone is its own transpose, whatever its structure."""
    block, (y,) = node.item, node.writes
    shapes = wire_shapes(equations(node), node.reads, node.writes)
    if block.rate != 1 or not block.lanewise or any(shapes[path.target].width != y.width for path in found):
        return None
    if not all(path.plain and path.weights.ndim < 3 for path in found):
        return None
    if not conjugate:
        return block
    twin = block.replace(**{key: value.conj() for key, value in block.coefficients().items()})
    theirs = paths(Node(node.name, twin, node.inputs, node.outputs)) or []
    same = all(np.array_equal(a.weights, b.weights.conj()) for a, b in zip(found, theirs, strict=False))
    return twin if same else None


def _reversed(path: Path, conjugate: bool) -> list[Block]:
    """The transpose of one path, as blocks in series."""
    weights = path.weights.swapaxes(0, 1) if path.weights.ndim == 3 else path.weights
    transposed = path._replace(weights=weights.conj() if conjugate else weights)
    series: list[Block] = [Real()] if path.real else []
    if path.down > 1:
        series.append(Interpolator(path.down))
    series += transposed.filter()
    if path.up > 1:
        series.append(Decimator(path.up))
    return [*series, Conjugate()] if path.conjugates else series


class _Reverser:
    """Builds the reversed net. Each old wire has a twin, the sum of what its readers send back."""

    def __init__(self, old: Net[Block], series: dict[Node[Block], list[Block]], conjugate: bool) -> None:
        self.series, self.conjugate, self.net = series, conjugate, Net[Block]()
        self.twins = {wire: Wire(wire.name, wire.rate, wire.shape) for wire in old.wires()}
        self.sent: dict[Wire, list[tuple[Wire, str]]] = {wire: [] for wire in self.twins}
        self.lanes: dict[Wire, dict[int, Wire]] = {w: {} for w in self.twins if _taken_apart(w)}
        self.net.labels = {name: self.twins[w] for name, w in old.labels.items() if w in self.twins}
        for name, wire in old.outputs.items():
            self.net.inputs[name] = Wire(name, wire.rate, wire.shape)
            self.sent[wire].append((self.net.inputs[name], "+"))
        for name, wire in old.inputs.items():
            self.net.export(name, self.twins[wire])

    def reverse(self, node: Node[Block]) -> str | None:
        net, block, name = self.net, node.item, given_name(node)
        x, back = node.inputs[0], [self.twins[wire] for wire in node.outputs]
        if isinstance(block, Summer):
            for wire, sign in zip(node.inputs, block.signs, strict=True):
                self._send(wire, back[0], sign)
            return f"summer '{node.name}' became a branch point"
        if isinstance(block, Join):
            widths = [wire.shape.lanes for wire in node.inputs]
            split = Split(widths if any(wire.shape.width for wire in node.inputs) else len(widths))
            for wire, piece in zip(
                node.inputs, add(net, split, back, given_name(node, shown="")), strict=True
            ):
                self._send(wire, piece)
            return f"'{node.name}' became Split"
        if isinstance(block, Split):
            self._unsplit(node, back)
            return f"'{node.name}' became Join"
        if isinstance(block, Select) and x in self.lanes:
            self.lanes[x][int(block.picked(x.shape.lanes)[0])] = back[0]
            return None
        series = self.series[node]
        wire = back[0]
        if series and not series[0].lanewise:
            wire = as_width(net, wire, wire.shape.lanes)
        drawn = series
        if series and [link.replace(name=None) for link in series] != [block.replace(name=None)]:
            shown = transposed_text(block, series[-1], self.conjugate)
            name = given_name(node, shown=shown)
            drawn = [series[0]._shown_as(shown)] if len(series) == 1 else series
        elif series:
            drawn = [series[0]._shown_as(block._shown)]
        self._send(x, through(net, wire, *drawn, name=name))
        if series == [block]:
            return None
        became = " >> ".join(repr(link.replace(name=None)) for link in series) or "a branch point"
        return f"'{node.name}' became {became}"

    def _unsplit(self, node: Node[Block], back: list[Wire]) -> None:
        """Join the twins of a `Split`'s outputs, with zeros in the place of those that nothing reads."""
        (x,), start = node.inputs, 0
        if all(wire.readers or wire.exported for wire in node.outputs):
            self._send(x, add(self.net, Join(len(back)), back, given_name(node, shown=""))[0])
            return
        for wire, twin in zip(node.outputs, back, strict=True):
            if wire.readers or wire.exported:
                self._send(x, through(self.net, twin, Pad(x.shape.lanes, start)))
            start += wire.shape.lanes

    def _send(self, wire: Wire, back: Wire, sign: str = "+") -> None:
        """Add `back` into the twin of `wire`. A scalar that was spread over lanes gets their sum."""
        if wire.shape.lanes == 1 < back.shape.lanes:
            back = through(self.net, back, LaneSum())
        self.sent[wire].append((as_width(self.net, back, wire.shape.width), sign))

    def close(self) -> list[str]:
        """Drive each twin, and say which branch points became summers."""
        net, steps = self.net, []
        for wire, lanes in self.lanes.items():
            self._send(wire, add(net, Join(len(lanes)), [lanes[k] for k in sorted(lanes)])[0])
        merged: dict[Wire, Wire] = {}
        for wire, sent in self.sent.items():
            if len(sent) > 1:
                steps.append(f"the branch point after '{wire.name}' became a summer")
            if sent:
                result = total(net, [back for back, _ in sent], "".join(sign for _, sign in sent))
            elif wire.source is None:
                result = self._silence(wire)
            else:
                continue
            merged[self.twins[wire]] = result
        for twin, result in merged.items():
            while result in merged:
                result = merged[result]
            net.redirect(twin, result)
        return steps

    def _silence(self, unread: Wire) -> Wire:
        """Zeros at the rate and width of an input that nothing reads, which is now an output."""
        clock = next(iter(self.net.inputs.values()))
        up, down = (unread.rate / clock.rate).as_integer_ratio()
        changers = [kind(factor) for kind, factor in ((Interpolator, up), (Decimator, down)) if factor > 1]
        return zeros(self.net, through(self.net, clock, *changers), unread.shape.width)


def _taken_apart(wire: Wire) -> bool:
    """Whether the readers of `wire` pick each lane once, as in `x[0]`, `x[1]`, ..."""
    picks = [reader.item.lanes if isinstance(reader.item, Select) else None for reader in wire.readers]
    lanes = {pick % wire.shape.lanes for pick in picks if isinstance(pick, int)}
    return len(picks) == len(lanes) == wire.shape.lanes


def _drop_spread(net: Net[Block], node: Node[Block]) -> str | None:
    """Drop the unit gains that spread a scalar over lanes, where each reader would spread it anyway."""
    block, (x, *_), y = node.item, node.inputs, node.outputs[0]
    if not isinstance(block, Gain) or block.name or x.shape.width or y.exported or (block.gain != 1).any():
        return None
    spreads = all(r.item.coefficient_lanes == y.shape.lanes and r.item.input_width is None for r in y.readers)
    if not spreads or y in net.labels.values():
        return None
    substitute(net, node, x)
    return f"dropped '{node.name}'"
