"""Which blocks of a graph are tunable, and which of those a loop relies on for its delay."""

from __future__ import annotations

from collections.abc import Container, Sequence

from blocks import Block
from flow._check.flatten import Flat
from flow._errors import GraphError, blaming
from flow._ir.net import Node
from flow._passes.tunable.form import Tunable, tunable_form
from flow._wire.names import BlockNames


def tunable_blocks(flat: Flat, names: Sequence[str]) -> dict[Node[Block], Tunable | None]:
    """Return the tunable form of each block that the names stand for, or None where it has none."""
    if not names:
        return {}
    known = BlockNames(flat.diagram)
    forms: dict[Node[Block], Tunable | None] = {}
    for name in names:
        nodes = [flat.node_at[address] for address in known.blocks(name)]
        nodes = [node for node in nodes if node.item.coefficients()]
        if not nodes:
            raise GraphError(f"'{name}' has no coefficients, so it cannot be tunable", [name])
        forms |= dict.fromkeys(nodes)
    for node in forms:
        with blaming(node.name):
            forms[node] = tunable_form(node.item, node.reads, _closes_loop(node, forms))
    return forms


def why_not_tunable(node: Node[Block]) -> str:
    """Say why a block has no tunable form."""
    kinds = dict.fromkeys(type(equation.op).__name__ for equation in node.item.equations(node.reads))
    return (
        "only the weights of sums and matrices and the numbers in formulas, carriers and functions can "
        f"change in place, and its coefficients cannot be followed to those in its {' and '.join(kinds)}"
    )


def _closes_loop(start: Node[Block], tunable: Container[Node[Block]]) -> bool:
    """Say whether a block has a delay that a loop relies on, even if other tunable blocks lose theirs."""
    block = start.item
    if all(block.feedthrough(k, j) for k in range(block.inputs) for j in range(block.outputs)):
        return False
    seen, todo = set(start.outputs), list(start.outputs)
    while todo:
        wire = todo.pop()
        for node in wire.readers:
            ports = [k for k, other in enumerate(node.inputs) if other is wire]
            for j, output in enumerate(node.outputs):
                at_once = node in tunable or any(node.item.feedthrough(k, j) for k in ports)
                if at_once and output not in seen:
                    seen.add(output)
                    todo.append(output)
    return not seen.isdisjoint(start.inputs)
