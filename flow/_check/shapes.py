"""Give every wire its width, and say whether it is complex."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from blocks.model import MAX_SIZE, Shape
from flow._check.flatten import Flat
from flow._errors import GraphError, blaming, quoted

_MOST_VISITS = 4096  # times that one block's shape may change before its loop is taken to grow for ever


def solve_shapes(net: Flat, complex_inputs: Sequence[bool]) -> None:
    """Start every wire as a real scalar and widen until nothing changes; then check each block."""
    for port, is_complex in zip(net.diagram.inputs.values(), complex_inputs, strict=True):
        net.inputs[port.name].shape = Shape(port.width, is_complex)
    todo, waiting = deque(net.nodes), set(net.nodes)
    visits = dict.fromkeys(net.nodes, 0)
    while todo:
        node = todo.popleft()
        waiting.remove(node)
        for wire, shape in zip(node.outputs, node.item.shapes(node.reads), strict=True):
            if shape == wire.shape and shape.frames == wire.shape.frames:  # `==` overlooks frames
                continue
            wire.shape = shape
            if wire is node.outputs[0]:
                visits[node] += 1
            if shape.lanes > MAX_SIZE or visits[node] > _MOST_VISITS:
                raise GraphError(
                    f"the output of '{node.name}' grows past the limit of {MAX_SIZE:,} lanes, "
                    "or round a loop without end; select a fixed number of lanes",
                    [node.name],
                )
            todo.extend(reader for reader in wire.readers if reader not in waiting)
            waiting.update(wire.readers)
    own = [(net.name or "the graph", port, net.inputs[port.name]) for port in net.diagram.inputs.values()]
    for path, port, wire in own + net.declared:
        if port.real and wire.shape.complex:
            raise GraphError(
                f"input '{port.name}' of '{path}' takes real samples but is fed complex ones; "
                "use a form made for complex input, or take the real part",
                [path],
            )
        if port.width is not None and wire.shape.lanes != port.width * wire.shape.frames:
            raise GraphError(
                f"input '{port.name}' of '{path}' has width {port.width}, "
                f"but '{wire.name}' feeds it {wire.shape}",
                [path],
            )
    for node in net.nodes:
        with blaming(node.name):
            try:
                node.item.check(node.reads)
            except ValueError as error:
                sources = [x.source.name for x in node.inputs if x.source and x.shape.width]
                fed_by = f". Its lanes come from {quoted(sources)}" if sources else ""
                raise ValueError(f"{error}{fed_by}") from None
