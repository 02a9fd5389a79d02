"""Putting simpler blocks in the place of one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from blocks import Block
from flow._check import checked
from flow._check.lower import wire_shapes
from flow._errors import GraphError
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire
from flow.rewrite._edit import as_width, given_name, through, total
from flow.rewrite._equations import equations
from flow.rewrite._labels import text_of
from flow.rewrite._paths import Path

Filter = Callable[[Wire, Path, str], list[Wire]]
"""Wires a path's filter, with names that end in the given text, and returns the terms of its output."""


def rebuild(
    net: Net[Block], node: Node[Block], paths: Sequence[Path], wire_filter: Filter | None = None
) -> None:
    """Replace a block by its paths, and a summer wherever they meet."""

    def as_one_filter(x: Wire, path: Path, suffix: str) -> list[Wire]:
        is_a_part = len(paths) == 1 and bool(path.before() or path.after())
        shown = f"filter of\n{text_of(node.item)}" if is_a_part else None
        return [
            through(net, x, *path.filter(), name=given_name(node, suffix if len(paths) > 1 else "", shown))
        ]

    shapes, rate = wire_shapes(equations(node), node.reads, node.writes), node.outputs[0].rate
    wires = {name: Wire(node.name, rate, shape) for name, shape in shapes.items()}
    wires |= {f"x{k}": wire for k, wire in enumerate(node.inputs)}
    wires |= {f"y{k}": wire for k, wire in enumerate(node.outputs)}
    net.remove(node)
    targets = list(dict.fromkeys(path.target for path in paths))
    for k, target in enumerate(targets):
        terms = []
        for path in (path for path in paths if path.target == target):
            # As in SciPy, b is the forward part of a filter and a is its feedback.
            suffix = (f".{k}" if len(targets) > 1 else "") + (".a" if path.source == target else ".b")
            x = through(net, wires[path.source], *path.before())
            parts = (wire_filter or as_one_filter)(x, path, suffix)
            terms += [through(net, total(net, parts), *path.after())] if path.after() else parts
        old, new = wires[target], as_width(net, total(net, terms), shapes[target].width)
        net.redirect(old, new)
        wires = {name: new if wire is old else wire for name, wire in wires.items()}


def splice(net: Net[Block], node: Node[Block], wiring: Callable[..., Any] | None = None) -> bool:
    """Replace a block by `wiring(graph, *signals)`: by default the expansion it offers, if it does."""
    if wiring is None and type(node.item).expanded is Block.expanded:
        return False
    graph = Graph()
    signals = [graph.input(f"x{k}", width=x.shape.width, rate=x.rate) for k, x in enumerate(node.inputs)]
    result = (wiring or node.item.expanded)(graph, *signals)
    if result is None:
        return False
    for k, signal in enumerate(result if isinstance(result, list | tuple) else [result]):
        graph.output(f"y{k}", signal)
    inner = checked(graph._diagram, [x.complex for x in node.reads], loops=False, symbols=True)
    given = [(y.rate, y.shape.lanes) for y in inner.outputs.values()]
    if given != [(y.rate, y.shape.lanes) for y in node.outputs]:
        raise GraphError(
            f"block '{node.name}': expanded() gives other outputs, rates or widths than it has", [node.name]
        )
    for x, outer in zip(inner.inputs.values(), node.inputs, strict=True):
        inner.redirect(x, outer)
    for part in inner.nodes:
        name = given_name(node, f".{part.name}") if part.item.name else None
        part.item = name.given_to(part.item) if name else part.item.replace(name=None)
        part.name = part.item.name or type(part.item).__name__
        net.nodes[part] = None
    net.remove(node)
    for y, outer in zip(inner.outputs.values(), node.outputs, strict=True):
        y.exported = y in net.outputs.values()
        net.redirect(outer, as_width(net, y, outer.shape.width))
    return True
