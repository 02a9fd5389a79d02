"""Questions about a net of operations, answered from what each operation says of itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

from blocks.model import Op, Role
from flow._ir.net import Net, Node, Wire, is_loop


def memory(net: Net[Op]) -> dict[Wire, Fraction | int | None]:
    """For how long an input sample can go on affecting each wire, in units of 1/rate.

    It is None, for ever, on and after anything recursive.
    """
    spans: dict[Wire, Fraction | int | None] = dict.fromkeys(net.inputs.values(), 0)

    def span_after(node: Node[Op]) -> Fraction | int | None:
        longest: Fraction | int = 0  # it stays an int while it can, since fractions are slow
        for read, wire in enumerate(node.inputs):
            before, reach = spans[wire], node.item.reach(read)
            if before is None or reach is None:
                return None
            longest = max(longest, before + (reach / wire.rate if reach and wire.rate != 1 else reach))
        return longest

    for component in net.components():
        span = None if is_loop(component) else span_after(component[0])
        spans.update({wire: span for node in component for wire in node.outputs})
    return spans


def private(node: Node[Op], wire: Wire) -> bool:
    """Whether only `node` sees the wire, and remembers none of it."""
    return len(wire.readers) == 1 and not wire.exported and not remembers(node, wire)


def remembers(node: Node[Op], wire: Wire) -> bool:
    """Whether a node needs any past sample of a wire."""
    return any(node.item.history(read) for read, other in enumerate(node.inputs) if other is wire)


def reachable(start: Iterable[Wire], following: Callable[[Wire], Iterable[Wire]]) -> set[Wire]:
    """The wires `start`, those `following` any of them, and so on."""
    found = set(start)
    todo = list(found)
    while todo:
        new = set(following(todo.pop())) - found
        found |= new
        todo += new
    return found


def upstream(wires: Iterable[Wire], roles: Sequence[Role] | None = None) -> set[Wire]:
    """The `wires` and all that they are made from; given `roles`, only through reads that have one."""

    def sources(wire: Wire) -> list[Wire]:
        node = wire.source
        if node is None:
            return []
        return [x for read, x in enumerate(node.inputs) if roles is None or node.item.role(read) in roles]

    return reachable(wires, sources)


def in_loops(net: Net[Op]) -> set[Node[Op]]:
    """The nodes that are part of some feedback loop."""
    return {node for group in net.components() if is_loop(group) for node in group}
